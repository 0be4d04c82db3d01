"""The exceptions and warnings of the package."""

import sys
import warnings

import numpy as np

LinAlgError = np.linalg.LinAlgError


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rclupp_nb."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class BreakdownError(LinAlgError):
    """A factorization met a pivot that it cannot divide by, or left the number range.

    Attributes
    ----------
    step : str or None
        The step of the algorithm, such as ``"E_2"``; None for a building block on its own.
    pivot : int or None
        The index, from 0, of the pivot or column at fault.

    Examples
    --------
    >>> import numpy as np
    >>> from rclupp_nb import choleskyqr
    >>> try:
    ...     choleskyqr(np.ones((4, 2)))
    ... except BreakdownError as error:
    ...     print(error.step, error.pivot)
    E_2 1
    """

    def __init__(self, message: str, pivot: int | None = None, step: str | None = None) -> None:
        super().__init__(message)
        self.pivot, self.step = pivot, step


class RangeError(LinAlgError, OverflowError):
    """The input is finite, but the result is too large for its floating-point type.

    Examples
    --------
    >>> import numpy as np
    >>> from rclupp_nb import qr
    >>> try:
    ...     qr(np.full((4, 1), 1e308))
    ... except RangeError as error:
    ...     print(error)
    R cannot be represented in float64: column 0 overflows. Scale the input down.
    """


class AccuracyWarning(RuntimeWarning):
    """The factors that were returned are less accurate than the working precision allows.

    Examples
    --------
    >>> import warnings
    >>> from rclupp_nb import choleskyqr, gallery
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     Q, R = choleskyqr(gallery.svd(200, 5, kappa=1e6))
    >>> caught[0].category.__name__
    'AccuracyWarning'
    """
