"""Householder QR of a small matrix in one compiled call, with the bits of the tree's one leaf."""

import functools

import numpy as np

from rclupp_nb.arithmetic.native import Native, native
from rclupp_nb.arithmetic.vectors import address
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.householder import expand, factor, safe_square
from rclupp_nb.kernels.panel import copy_block, fill, pack, padded_rows
from rclupp_nb.kernels.peaks import MODERATE, column_peak
from rclupp_nb.kernels.tsqr import careful, load_top, make_diagonal_non_negative
from rclupp_nb.runtime.jit import kernel
from rclupp_nb.runtime.sizes import CACHE_LINE, FACTOR_COLUMNS, REFLECTED_COLUMNS


@kernel
def small_qr(
    arithmetic: Native, x: Array, q: Array, r: Array, room: Array, moderate: float, safe: float
) -> bool:
    """Fill `r`, and `q` unless it has no rows. Refuse columns that need scaling, or hold NaN."""
    (m, n), k = x.shape, len(r)
    room = room.T[-address(room) % CACHE_LINE // room.itemsize :]
    a, c, coupling = room[:, :n], room[:, n : n + k], room[:FACTOR_COLUMNS, n + k : n + 2 * k]
    work = room[:REFLECTED_COLUMNS, n + 2 * k :]
    pack(arithmetic, x, a)
    for j in range(n):
        peak = column_peak(a, j, m)
        if not (peak == 0 or 1 / moderate < peak < moderate):
            return False
    fill(r.T, 0)
    factor(arithmetic, a, m, coupling, r, safe, work)
    load_top(arithmetic, r[:0], m, c)
    make_diagonal_non_negative(r, c)
    if len(q):
        expand(arithmetic, a, m, coupling, c, work)
        copy_block(c, q, m, k)
    return True


@functools.lru_cache
def settings(dtype: np.dtype, m: int, n: int) -> tuple[Native, tuple[int, int], float, float]:
    """Return the arithmetic of `small_qr`, the shape of its room, and its last two arguments."""
    # One more line leaves room to start each column on a line.
    rows = padded_rows(dtype, max(m, REFLECTED_COLUMNS) + CACHE_LINE // dtype.itemsize)
    room, arithmetic = (n + 2 * min(m, n) + FACTOR_COLUMNS, rows), native(dtype)
    return careful(arithmetic, m, n), room, MODERATE[np.finfo(dtype).dtype], safe_square(arithmetic)


def factor_small(x: Array, wants_q: bool) -> tuple[Array, Array] | None:
    """Return Q (without rows if it is not wanted) and R, or None if `small_qr` refuses."""
    (m, n), dtype = x.shape, x.dtype
    arithmetic, room, moderate, safe = settings(dtype, m, n)
    k = min(m, n)
    q, r = np.empty((m * wants_q, k), dtype), np.empty((k, n), dtype)
    return (q, r) if small_qr(arithmetic, x, q, r, np.empty(room, dtype), moderate, safe) else None
