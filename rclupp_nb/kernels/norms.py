"""The norms that the accuracy checks take of n×n matrices, in float64 whatever the data."""

import math

from rclupp_nb.arithmetic.vectors import entry
from rclupp_nb.arrays import Array
from rclupp_nb.runtime.jit import kernel


@kernel
def upper_norm(a: Array, shift: float) -> float:
    """Return the Frobenius norm of the upper triangle of ``a - shift I``."""
    total = 0.0
    for j in range(len(a)):
        squares = (entry(a, j, j) - shift) ** 2
        for i in range(j):
            squares += (entry(a, i, j) * 1.0) ** 2
        total += squares
    return math.sqrt(total)


@kernel
def largest_growth(g: Array, before: Array, after: Array) -> float:
    """Return the largest ratio of a column's norm in ``sqrt(diag(g)) before`` to that in `after`.

    Both are upper triangular. A ratio that cannot be evaluated counts as infinite.
    """
    largest = 0.0
    for j in range(len(g)):
        peak = 0.0
        for i in range(j + 1):
            peak = max(peak, abs(entry(after, i, j)))
        terms = squares = 0.0
        for i in range(j + 1):
            terms += entry(g, i, i) * (entry(before, i, j) / peak) ** 2
            squares += (entry(after, i, j) / peak) ** 2
        if math.isnan(terms / squares):
            return math.inf
        largest = max(largest, terms / squares)
    return math.sqrt(largest)
