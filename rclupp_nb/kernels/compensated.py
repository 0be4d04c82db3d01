"""Inner products that keep what their additions lose, so that rounding errors cannot line up.

A sum is held as ``high + low``. Its error is about one rounding of each term, however many
terms there are, at four times the cost of a plain sum.
"""

from typing import Any

from rclupp_nb.arithmetic.operations import (
    KernelArithmetic,
    add,
    conj_fma,
    empty_sum,
    lane_sum,
    sub,
)
from rclupp_nb.arithmetic.vectors import entry, lanes, load, set_entry
from rclupp_nb.arrays import Array
from rclupp_nb.runtime.jit import helper, inline


@inline
def _add_term(arithmetic: KernelArithmetic, high: Any, low: Any, a: Any, b: Any) -> Any:
    total = conj_fma(arithmetic, a, b, high)
    return total, add(arithmetic, low, conj_fma(arithmetic, a, b, sub(arithmetic, high, total)))


@helper
def _add_lanes(
    arithmetic: KernelArithmetic, highs: Array, lows: Array, i: int, j: int, high: Any, low: Any
) -> None:
    before, term = entry(highs, i, j), lane_sum(arithmetic, high)
    total = add(arithmetic, before, term)
    lost = add(arithmetic, sub(arithmetic, before, total), term)
    set_entry(highs, i, j, total)
    lost = add(arithmetic, lost, lane_sum(arithmetic, low))
    set_entry(lows, i, j, add(arithmetic, entry(lows, i, j), lost))


@inline
def _four_sums(arithmetic: KernelArithmetic, a: Array, b: Array, i: Any, j: Any, rows: int) -> Any:
    """Return the lane-wise sums for four columns `i` of `a` and four columns `j` of `b`."""
    zero = empty_sum(arithmetic)
    high = low = (zero, zero, zero, zero)
    for k in range(0, rows, lanes(a)):
        left = (load(a, k, i[0]), load(a, k, i[1]), load(a, k, i[2]), load(a, k, i[3]))
        right = (load(b, k, j[0]), load(b, k, j[1]), load(b, k, j[2]), load(b, k, j[3]))
        high, low = _add_term(arithmetic, high, low, left, right)
    return high, low


@helper
def add_compensated(
    arithmetic: KernelArithmetic, highs: Array, lows: Array, a: Array, b: Array, rows: int
) -> None:
    """Add ``a[:rows].conj().T @ b[:rows]`` to ``highs + lows``, which may be one array."""
    height, width = highs.shape
    for j in range(width):
        for i in range(0, height - 3, 4):
            high, low = _four_sums(arithmetic, a, b, (i, i + 1, i + 2, i + 3), (j, j, j, j), rows)
            for k in range(4):
                _add_lanes(arithmetic, highs, lows, i + k, j, high[k], low[k])
        for i in range(height - height % 4, height):
            total = rest = empty_sum(arithmetic)
            for k in range(0, rows, lanes(a)):
                total, rest = _add_term(arithmetic, total, rest, load(a, k, i), load(b, k, j))
            _add_lanes(arithmetic, highs, lows, i, j, total, rest)


@helper
def add_chosen(
    arithmetic: KernelArithmetic, sums: Array, a: Array, pairs: Array, rows: int
) -> None:
    """Add the inner product of the two columns ``pairs[p]`` to ``sums[p, 0] + sums[p, 1]``."""
    last = len(pairs) - 1
    for first in range(0, len(pairs), 4):
        p = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        i = pairs[p[0], 0], pairs[p[1], 0], pairs[p[2], 0], pairs[p[3], 0]
        j = pairs[p[0], 1], pairs[p[1], 1], pairs[p[2], 1], pairs[p[3], 1]
        high, low = _four_sums(arithmetic, a, a, i, j, rows)
        for k in range(min(4, len(pairs) - first)):
            _add_lanes(arithmetic, sums, sums[:, 1:], first + k, 0, high[k], low[k])
