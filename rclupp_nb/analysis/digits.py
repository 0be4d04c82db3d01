"""Estimating correct digits from the spread of stochastically rounded runs."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.algorithms.checked import QRResult
from rclupp_nb.algorithms.runs import StepwiseRun
from rclupp_nb.analysis.study import Study
from rclupp_nb.arithmetic.native import native
from rclupp_nb.errors import BreakdownError
from rclupp_nb.simulation import Arithmetic
from rclupp_nb.validation import Seed, as_count, as_generator


def significant_digits(
    X: ArrayLike,
    method: str = "rclupp",
    samples: int = 16,
    *,
    format: Any = None,
    rng: Seed = None,
    **options: Any,
) -> QRResult:
    """Estimate the correct decimal digits of each entry of Q and R.

    The method is run `samples` times with stochastic rounding and one fixed sketch. An entry
    has -log10(standard deviation / magnitude) digits, from 0 up to those of the format.

    Parameters
    ----------
    X, method, **options
        As for `trace`.
    samples : int
        At least 2.
    format : optional
        What `Arithmetic` takes; by default the format of X.
    rng : optional
        Seeds the sketch and the rounding.

    Returns
    -------
    Q, R : ndarray
        The digits, in the shapes of the factors.

    Raises
    ------
    BreakdownError
        If any sample breaks down, since the survivors would flatter the method.

    Examples
    --------
    >>> from rclupp_nb import gallery
    >>> digits = significant_digits(gallery.svd(200, 4, kappa=1e9), rng=0)
    >>> bool(digits.R[0, 0] > 14 and 6 < digits.R[3, 3] < 10)
    True
    """
    samples, generator = as_count(samples, "samples", least=2), as_generator(rng)
    study = Study(X, method, None, options | {"rng": generator})
    format = native(study.x.dtype).format if format is None else format
    arithmetic = Arithmetic(format, "stochastic", rng=generator)
    run = StepwiseRun(study.x.dtype, dict.fromkeys(study.choices, arithmetic))

    def sample() -> Any:
        if isinstance(outcome := study.run(run), BreakdownError):
            raise outcome
        return np.vstack([outcome.q.result(), outcome.r], dtype=np.float64)

    # Deviations from the first sample, relative to it, neither cancel nor leave the range.
    first = sample()
    scale = np.where(first == 0, 1, np.abs(first))
    total, squares = np.zeros_like(first), np.zeros_like(first)
    with np.errstate(all="ignore"):
        for _ in range(samples - 1):
            deviation = (sample() - first) / scale
            total += deviation
            squares += deviation**2
        spread = np.sqrt((squares - total**2 / samples) / (samples - 1))
        relative = np.where(spread == 0, 0, spread / np.abs(first / scale + total / samples))
        most = arithmetic.format.precision * math.log10(2)
        digits = np.clip(np.nan_to_num(-np.log10(relative), nan=0), 0, most)
    return QRResult(digits[: len(study.x)], digits[len(study.x) :])
