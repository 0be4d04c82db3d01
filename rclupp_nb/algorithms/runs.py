"""Running the steps of a listing: natively, or each in an arithmetic of the user's choice."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from rclupp_nb.algorithms.steps import in_range
from rclupp_nb.arithmetic.formats import Format
from rclupp_nb.arithmetic.native import native
from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arithmetic.simulated import Simulated
from rclupp_nb.errors import BreakdownError
from rclupp_nb.kernels.conversion import rounded
from rclupp_nb.simulation import Arithmetic, as_arithmetic
from rclupp_nb.tall import InMemory
from rclupp_nb.validation import require_choice, require_real

Operands = ParamSpec("Operands")
Result = TypeVar("Result")

# Steps go by the name of their error matrix. The paper has no names for E_g and E_h.
OPERATIONS = {
    "E_a": "sketch",
    "E_b": "lu",
    "E_c": "householder",
    "E_d": "product",
    "E_e": "solve",
    "E_g": "gram",
    "E_h": "cholesky",
    **{f"E_{k + 1}": name for k, name in enumerate(("gram", "cholesky", "solve", "product") * 2)},
}


class Run:
    """Runs every step in the native arithmetic, where solves are fused into the next pass."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.native = native(dtype)

    def __call__(
        self,
        name: str,
        step: Callable[Concatenate[KernelArithmetic, Operands], Result],
        /,
        *operands: Operands.args,
        **_: Operands.kwargs,
    ) -> Result:
        """Return the result of a step; a breakdown is given the step's name."""
        try:
            result: Result = self.perform(name, step, operands)
        except BreakdownError as error:
            raise BreakdownError(
                f"breakdown at step {name} ({OPERATIONS[name]}): {error}. Use rclupp_nb.qr, which "
                "factors every finite matrix",
                error.pivot,
                name,
            ) from None
        return result

    def perform(self, name: str, step: Callable[..., Any], operands: Sequence[Any]) -> Any:
        """Return the result of a step."""
        return step(self.native, *operands)

    def unit_roundoff(self, name: str) -> float:
        """Return the unit roundoff of a step."""
        return self.format(name).unit_roundoff

    def format(self, name: str) -> Format:
        """Return the format of a step."""
        return self.native.format


def assign(arithmetic: Any, names: Sequence[str]) -> dict[str, Arithmetic | None]:
    """Return each step's arithmetic, from one for all or from a mapping; None is native."""
    if not isinstance(arithmetic, Mapping):
        return dict.fromkeys(names, as_arithmetic(arithmetic))
    valid = [*names, *dict.fromkeys(OPERATIONS[name] for name in names), "default"]
    for key in arithmetic:
        require_choice(key, valid, "step")
    given = {key: as_arithmetic(value) for key, value in arithmetic.items()}
    return {
        name: given.get(name, given.get(OPERATIONS[name], given.get("default"))) for name in names
    }


class StepwiseRun(Run):
    """Finishes each step before the next, in its own arithmetic, on operands rounded to that."""

    def __init__(self, dtype: np.dtype[Any], choices: Mapping[str, Arithmetic | None]) -> None:
        super().__init__(dtype)
        self.choices = choices

    def unit_roundoff(self, name: str) -> float:
        return (self.choices[name] or self.native.format).unit_roundoff

    def format(self, name: str) -> Format:
        return (self.choices[name] or self.native).format

    def perform(self, name: str, step: Callable[..., Any], operands: Sequence[Any]) -> Any:
        arithmetic = start(self.choices[name], self.native.dtype)
        converted = [convert(arithmetic, operand) for operand in operands]
        return self.execute(name, step, arithmetic, converted)

    def execute(
        self, name: str, step: Callable[..., Any], arithmetic: KernelArithmetic, operands: list[Any]
    ) -> Any:
        """Return the finished result of a step on its rounded operands."""
        return finish(step(arithmetic, *operands))


def finish(result: Any) -> Any:
    """Return the result of a step with its pending work done, if that stays in range."""
    if isinstance(result, tuple):
        return tuple(map(finish, result))
    if isinstance(result, InMemory):
        return InMemory(in_range(result.result(), "the result"), arithmetic=result.arithmetic)
    return result


def start(choice: Arithmetic | None, dtype: np.dtype[Any]) -> KernelArithmetic:
    """Return the kernels' arithmetic for one step."""
    if choice is not None:
        require_real(dtype, "X", "a simulated arithmetic")
    return native(dtype) if choice is None else choice._start()


def convert(arithmetic: KernelArithmetic, operand: Any) -> Any:
    """Return a matrix operand as the kernels of `arithmetic` take it."""
    if isinstance(operand, InMemory):
        x = operand.result()
        is_ready = _numbers(operand.arithmetic) == _numbers(arithmetic)
        return InMemory(x if is_ready else convert(arithmetic, x), arithmetic=arithmetic)
    if not isinstance(operand, np.ndarray):
        return operand
    if isinstance(arithmetic, Simulated):
        operand = rounded(arithmetic, operand)
    with np.errstate(over="ignore", under="ignore"):
        return in_range(operand.astype(arithmetic.dtype, copy=False), "rounding an operand")


def _numbers(arithmetic: KernelArithmetic) -> tuple[Format, bool]:
    """Return what decides the set of numbers that an arithmetic has."""
    flushes = isinstance(arithmetic, Simulated) and arithmetic.flushes
    return arithmetic.format, flushes
