"""What a sketch says to do to X before CholeskyQR: nothing, a solve, or noise and a solve."""

import math
from typing import NamedTuple

import numpy as np

from rclupp_nb.algorithms import accuracy
from rclupp_nb.algorithms.listings import rclupp_preconditioner
from rclupp_nb.algorithms.runs import Run
from rclupp_nb.algorithms.steps import solve
from rclupp_nb.arrays import Array
from rclupp_nb.errors import BreakdownError
from rclupp_nb.kernels.guards import AddNoise
from rclupp_nb.kernels.norms import estimate_inverse_trace, inverse_sizes
from rclupp_nb.sketches import CountSketch, SampledSketch
from rclupp_nb.tall import InMemory, Tall

# X needs no preconditioner if the sketch predicts a loss below this share of the tolerance.
_EASY_SHARE = 0.9
# A column this many times the noise level from the span of the others is left as it is.
INDEPENDENT = 1024
# An R that is nearer than this to singular, in units of the noise, is no guide to another matrix.
_CLEAR_OF_NOISE = 0.1


class Start(NamedTuple):
    """X + noise = q r, where `r` is None if X needs no preconditioner.

    `noise` has the norm of what was added to each column. One that `is_zero` was replaced.
    """

    sketch: CountSketch | None
    q: Tall
    r: Array | None
    noise: Array | None = None
    is_zero: Array | None = None


def noise_level(n: int, dtype: np.dtype) -> float:
    """Return the relative size of noise that outweighs a solve's rounding errors."""
    return (math.sqrt(n) + 2) * float(np.finfo(dtype).eps)


def _is_easy(r: Array, trace: float, size: int) -> bool:
    """Predict the check of X itself: a sketch of this size inflates the inverse Gram matrix."""
    limit = _EASY_SHARE * accuracy.tolerance(len(r)) / (1 - len(r) / size)
    return (
        accuracy.noise_and_bias(trace, 0) <= limit
        and accuracy.noise_and_bias(*inverse_sizes(r, accuracy.column_norms(r))) <= limit
    )


def start(run: Run, x: Tall, sketch: CountSketch, x_s: Array, margin: float) -> Start:
    """Return the start that suits X, given its sketch `x_s`.

    Columns are dependent if they come within `margin` times the noise level of being so.
    """
    try:
        r = rclupp_preconditioner(run, InMemory(x_s))
        trace = estimate_inverse_trace(r)
    except BreakdownError:
        if not margin:
            raise
        trace = math.inf
    if not margin or math.sqrt(trace) * margin * noise_level(x.shape[1], x.dtype) < 1:
        if _is_easy(r, trace, sketch.size):
            return Start(sketch, x, None)
        return Start(sketch, run("E_e", solve, x, r), r)
    if isinstance(sketch, SampledSketch):  # the columns may be dependent only within the sample
        whole = CountSketch(sketch.size, sketch.nonzeros, rng=sketch._key)
        return start(run, x, whole, run.sketch(whole, x), margin)
    return _noisy_start(run, x, sketch, x_s)


def start_like(x: Tall, r: Array) -> Start | None:
    """Return the start that would suit a matrix with this R, unless that is nearly singular."""
    n = len(r)
    trace = estimate_inverse_trace(r) if r.diagonal().all() else math.inf
    if not math.sqrt(trace) * noise_level(n, x.dtype) < _CLEAR_OF_NOISE:
        return None
    is_easy = accuracy.noise_and_bias(trace, 2 * trace / math.sqrt(n)) < accuracy.tolerance(n)
    return Start(None, x, None) if is_easy else Start(None, x.solve(r), r)


def _noisy_start(run: Run, x: Tall, sketch: CountSketch, x_s: Array) -> Start:
    """Make dependent columns independent by a little noise.

    That is a backward error within the tolerance, and it gives Q fresh directions. Every column
    in a dependence gets some, since the rounding errors of the longest must be outweighed.
    """
    level, key = noise_level(x.shape[1], x.dtype), sketch._key ^ sketch.nonzeros
    norms = accuracy.column_norms(x_s)
    is_zero = norms == 0
    noise = np.where(is_zero, 1, level * norms)
    # The sketch of noise is noise, so it is drawn and not computed.
    noisy_sketch = InMemory(x_s).then(AddNoise(noise / math.sqrt(len(x_s)), is_zero, ~key))
    r = rclupp_preconditioner(run, noisy_sketch)
    # The norm of row j of this is one over column j's relative distance from the others.
    inverse = InMemory(np.diag(norms.astype(r.dtype))).solve(r).result()
    noise *= is_zero | (accuracy.column_norms(inverse.T) * INDEPENDENT * level > 1)
    noisy = x.then(AddNoise(noise / math.sqrt(x.shape[0]), is_zero, key))
    return Start(sketch, run("E_e", solve, noisy, r), r, noise, is_zero)
