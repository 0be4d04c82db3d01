"""Iterative refinement of a least-squares solution, by the corrected seminormal equations."""

import itertools

import numpy as np

from rclupp_nb.algorithms.accuracy import column_norms
from rclupp_nb.arrays import Array
from rclupp_nb.drivers.pseudoinverse import Pseudoinverse
from rclupp_nb.kernels.refinement import DOUBT, PROGRESS_ROWS, SQUARES, advance
from rclupp_nb.tall import Tall

_HOPELESS = 16  # κ times epsilon, with room for a bound on κ that is too high


def _as_pairs(x: Array) -> Array:
    return np.stack([x, np.zeros_like(x)], axis=-1)


def can_refine(inverse: Pseudoinverse) -> bool:
    """Return whether a correction can have any right digit."""
    return inverse.growth * float(np.finfo(inverse.lengths.dtype).eps) < _HOPELESS


def refined(a: Tall, inverse: Pseudoinverse, start: Array) -> tuple[Array, Array, Array]:
    """Return a solution that is no worse than `start`, its squared residuals, and their error.

    Each step is one pass over A.
    """
    iterate, best = _as_pairs(start), np.empty_like(start)
    progress, eps = np.empty((PROGRESS_ROWS, start.shape[1])), float(np.finfo(start.dtype).eps)
    for step in itertools.count():
        sums = a.normal_residual(iterate)[..., 0]
        coordinates = inverse.from_at_b(sums[:-1])
        found = sums[-1], coordinates, inverse.solution(coordinates)
        if advance(
            step, iterate, start, best, progress, *found, inverse.lengths, inverse.growth, eps
        ):
            break
    return best, progress[SQUARES], progress[DOUBT]


def squared_residuals(a: Tall, b: Tall, qt_b: Array, inverse: Pseudoinverse) -> Array:
    """Return ‖b - A x‖² for the unrefined solution, with a pass over A only if the fit is close."""
    coordinates = inverse.from_qt_b(qt_b)
    if b.shape[1] <= a.shape[1]:  # or the Gram matrix of b would cost more than that of A
        total = b.gram().diagonal().real
        rest = total - column_norms(coordinates) ** 2
        if (rest >= float(np.finfo(qt_b.dtype).eps) ** 0.2 * total).all():
            return rest
    return a.normal_residual(_as_pairs(inverse.solution(coordinates)))[-1, :, 0].real
