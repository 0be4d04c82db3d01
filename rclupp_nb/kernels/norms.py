"""The norms that the accuracy checks take of n×n matrices, in float64 whatever the data."""

import math

from rclupp_nb.arithmetic.vectors import entry
from rclupp_nb.arrays import Array
from rclupp_nb.runtime.jit import inline, kernel


@inline
def _square(x: complex) -> float:
    return (x.real * 1.0) ** 2 + (x.imag * 1.0) ** 2


@kernel
def upper_norm(a: Array, shift: float) -> float:
    """Return the Frobenius norm of the upper triangle of ``a - shift I``."""
    total = 0.0
    for j in range(len(a)):
        squares = _square(entry(a, j, j) - shift)
        for i in range(j):
            squares += _square(entry(a, i, j))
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
            peak = max(peak, abs(entry(after, i, j).real), abs(entry(after, i, j).imag))
        terms = squares = 0.0
        for i in range(j + 1):
            terms += entry(g, i, i).real * _square(entry(before, i, j) * (1 / peak))
            squares += _square(entry(after, i, j) * (1 / peak))
        if math.isnan(terms / squares):
            return math.inf
        largest = max(largest, terms / squares)
    return math.sqrt(largest)
