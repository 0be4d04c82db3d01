"""`Arithmetic`: the user's description of a simulated arithmetic."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.arithmetic.formats import FORMATS, Format
from rclupp_nb.arithmetic.simulated import Settings, Simulated, simulated
from rclupp_nb.arithmetic.state import ROUNDINGS
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.conversion import rounded
from rclupp_nb.runtime.sizes import HAS_FMA
from rclupp_nb.validation import (
    Seed,
    as_generator,
    as_real_array,
    draw_key,
    require_choice,
    require_flag,
)

SUMMATIONS = ("blocked", "recursive")
_NATIVE_DTYPES: dict[Settings, np.dtype[Any]] = {
    Settings(FORMATS[name], FORMATS[name], "nearest", True, HAS_FMA, False): np.dtype(dtype)
    for name, dtype in (("fp64", np.float64), ("fp32", np.float32))
}


def _as_format(format: Any, name: str) -> Format:
    if isinstance(format, Format):
        return format
    if isinstance(format, numbers.Integral):
        return Format(int(format))
    if isinstance(format, tuple) and len(format) == 3:
        return Format(*format)
    require_choice(format, FORMATS, f"{name} (a name, a precision or (precision, emin, emax))")
    return FORMATS[format]


class Arithmetic:
    """A simulated floating-point arithmetic, to pass as ``arithmetic=``.

    Every addition, multiplication, fused multiply-add, division and square root is rounded
    once from its exact result. Operands are first rounded to the format, and results come
    back as float64 arrays that hold numbers of the format. Plain "fp32" and "fp64" run at
    native speed.

    Parameters
    ----------
    format : str, int, tuple or Format
        "fp64", "fp32", "tf32", "fp16", "bf16", "e4m3" or "e5m2"; or a precision of up to 26
        bits, with float64's exponents; or ``(precision, emin, emax)``.
    rounding : str
        "nearest" (ties to even), "nearest_away", "up", "down", "zero", "odd" or "stochastic".
    subnormals : bool
        False flushes to zero each result that is still subnormal after rounding.
    fused : bool
        False rounds the product and the sum of a multiply-add separately.
    accumulate : optional
        A wider format for products and sums, as in a matrix unit. Factors, divisors, quotients,
        roots and results are still rounded to `format`. The other settings apply to both.
    summation : {"blocked", "recursive"}
        "blocked" is the order of the fast kernels. "recursive" is the textbook's, one term after
        another, and gives the same bits on every processor.
    rng : optional
        Seeds stochastic rounding. Like a generator, the object moves on with each use: build
        a new one from the same seed to repeat a run.

    Examples
    --------
    >>> Arithmetic("fp16").round([0.1, 1e5])
    array([0.09997559,        inf])
    >>> from rclupp_nb import gallery, rclupp
    >>> X = gallery.svd(500, 8, kappa=100)
    >>> Q, R = rclupp(X, arithmetic={"sketch": Arithmetic("bf16", "stochastic", rng=1)}, rng=0)
    """

    accumulate: Format | None = None
    summation = "blocked"

    def __init__(
        self,
        format: str | int | tuple[int, int, int] | Format,
        rounding: str = "nearest",
        *,
        subnormals: bool = True,
        fused: bool = True,
        accumulate: str | int | tuple[int, int, int] | Format | None = None,
        summation: str = "blocked",
        rng: Seed = None,
    ) -> None:
        self.format = _as_format(format, "format")
        if accumulate is not None:
            self.accumulate = _as_format(accumulate, "accumulate")
            if not self.accumulate._holds(self.format):
                raise ValueError(
                    f"accumulate ({self.accumulate}) must have at least the precision and the "
                    f"range of the format ({self.format}): choose a wider one, such as 'fp64'"
                )
        require_choice(summation, SUMMATIONS, "summation")
        self.summation = summation
        require_choice(rounding, ROUNDINGS, "rounding")
        require_flag(subnormals, "subnormals")
        require_flag(fused, "fused")
        self.rounding, self.subnormals, self.fused = rounding, bool(subnormals), bool(fused)
        self._generator = as_generator(rng)

    def __repr__(self) -> str:
        def spelled(format: Format) -> str:
            return repr(format.name or (format.precision, format.emin, format.emax))

        words = [spelled(self.format), repr(self.rounding)]
        words += [f"{name}=False" for name in ("subnormals", "fused") if not getattr(self, name)]
        if self.accumulate:
            words.append(f"accumulate={spelled(self.accumulate)}")
        if self.summation != "blocked":
            words.append(f"summation={self.summation!r}")
        return f"Arithmetic({', '.join(words)})"

    @property
    def unit_roundoff(self) -> float:
        """The bound on one operation's relative error: twice the format's, unless to nearest."""
        return self.format.unit_roundoff * (1 if self.rounding.startswith("nearest") else 2)

    def round(self, array: ArrayLike) -> Array:
        """Return a float64 copy of an array of any shape, rounded to the format.

        Examples
        --------
        >>> Arithmetic("e4m3", "zero").round([1.99, 1000.0])
        array([  1.875, 448.   ])
        """
        return rounded(self._start(), as_real_array(array, "array"), dtype=np.float64)

    @property
    def _settings(self) -> Settings:
        formats = self.format, self.accumulate or self.format
        is_recursive = self.summation == "recursive"
        return Settings(*formats, self.rounding, self.subnormals, self.fused, is_recursive)

    @property
    def _native_dtype(self) -> np.dtype[Any] | None:
        """The type in which the processor gives this arithmetic's bits, if there is one."""
        return _NATIVE_DTYPES.get(self._settings)

    def _start(self) -> Simulated:
        """Return the kernels' form of this arithmetic, with a new random stream."""
        return simulated(self._settings, draw_key(self._generator))


def as_arithmetic(arithmetic: Any) -> Arithmetic | None:
    """Return the `Arithmetic` that a format's name stands for; None means native."""
    return (
        arithmetic
        if arithmetic is None or isinstance(arithmetic, Arithmetic)
        else Arithmetic(arithmetic)
    )
