"""What every instrument starts from: a checked matrix, a method and its options."""

from typing import Any

from numpy.typing import ArrayLike

from rclupp_nb.algorithms.checked import listing_arguments
from rclupp_nb.algorithms.listings import METHODS, Factors
from rclupp_nb.algorithms.runs import Run, assign
from rclupp_nb.errors import BreakdownError
from rclupp_nb.tall import InMemory
from rclupp_nb.validation import as_matrix, finite_peaks, require_choice, require_real


class Study:
    """One method on one matrix, with its sketch drawn, ready to run any number of times."""

    def __init__(
        self, data: ArrayLike, method: str, arithmetic: Any, options: dict[str, Any]
    ) -> None:
        require_choice(method, METHODS, "method")
        self.x, self.method = as_matrix(data), METHODS[method]
        require_real(self.x.dtype, "X", "the laboratory")
        if self.x.size == 0:
            raise ValueError(f"X has shape {self.x.shape}: there are no operations to study")
        finite_peaks(self.x)
        self.arguments = listing_arguments(self.method, self.x.shape, options)
        self.choices = assign(arithmetic, self.method.steps)

    def run(self, run: Run) -> Factors | BreakdownError:
        """Return the factors, or the breakdown that stopped the method."""
        try:
            return self.method.listing(run, InMemory(self.x), *self.arguments)
        except BreakdownError as error:
            return error
