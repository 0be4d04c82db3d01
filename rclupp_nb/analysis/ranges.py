"""Whether a step stayed within the range of its format, outside which no bound applies."""

from collections.abc import Iterable

import numpy as np

from rclupp_nb.arithmetic.formats import Format
from rclupp_nb.arrays import Array


def may_underflow(format: Format, matrices: Iterable[Array]) -> bool:
    """Return False if a step with these operands and results cannot have underflowed.

    Its sums are multiples of the squared spacing at the smallest entry, and none is divided by
    more than the largest.
    """
    smallest = largest = 1.0
    for matrix in matrices:
        sizes = np.abs(matrix)
        smallest = min(smallest, float(sizes.min(initial=1, where=sizes > 0)))
        largest = max(largest, float(sizes.max(initial=1)))
    return smallest * smallest * format.unit_roundoff / largest < format.smallest_normal


def left_range(format: Format, given: Array, rounded: Array) -> bool:
    """Return whether rounding an operand to a format made any entry underflow or overflow."""
    if given is rounded:
        return False
    sizes = np.abs(given, dtype=np.float64)
    is_outside = (sizes < format.smallest_normal) | (sizes > format.largest)
    return bool((is_outside & (given != rounded)).any())


def has_subnormal_diagonal(format: Format, r: Array) -> bool:
    """Return whether a norm underflowed when Householder QR undid its scaling of a column."""
    sizes = np.abs(r.diagonal())
    return bool(((sizes > 0) & (sizes < format.smallest_normal)).any())
