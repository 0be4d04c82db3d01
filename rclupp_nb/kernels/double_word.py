"""Sums of products in twice the working precision (Ogita, Rump and Oishi's Dot2).

A value is a pair ``high + low``. Iterative refinement and the measurement of rounding errors
both rest on these; they run in native arithmetic only.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rclupp_nb.arithmetic.bits import two_sum
from rclupp_nb.arithmetic.native import Native, native
from rclupp_nb.arithmetic.operations import (
    add,
    conj,
    fma,
    imaginary_part,
    is_complex,
    mul,
    real_part,
    sub,
    true_fms,
)
from rclupp_nb.arithmetic.vectors import (
    entry,
    lanes,
    load,
    load_strip,
    panel_rows,
    store,
    strip_rows,
)
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.launch import Plan, task
from rclupp_nb.kernels.panel import column_major, fill, pack, padded
from rclupp_nb.runtime import sizes
from rclupp_nb.runtime.jit import inline, kernel

_FLOPS_PER_TERM = 16
_RIGHT_HAND_SIDES_AT_ONCE = 8


@inline
def _two_sum(arithmetic: Native, a: Any, b: Any) -> tuple[Any, Any]:
    total = add(arithmetic, a, b)
    b_share = sub(arithmetic, total, a)
    a_error = sub(arithmetic, a, sub(arithmetic, total, b_share))
    return total, add(arithmetic, a_error, sub(arithmetic, b, b_share))


@inline
def _add_part(arithmetic: Native, high: Any, low: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """Return ``high + low + a * b`` for a real or imaginary `a`, whose product rounds once."""
    product = mul(arithmetic, a, b)
    total, error = _two_sum(arithmetic, high, product)
    return total, add(arithmetic, low, sub(arithmetic, error, true_fms(arithmetic, a, b, product)))


@inline
def _add_term(arithmetic: Native, high: Any, low: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """Return ``high + low + a * b``."""
    if is_complex(arithmetic):
        high, low = _add_part(arithmetic, high, low, imaginary_part(arithmetic, a), b)
    return _add_part(arithmetic, high, low, real_part(arithmetic, a), b)


@kernel
def _add_product_column(
    arithmetic: Native, high: Array, low: Array, a: Array, b: Array, j: int
) -> None:
    for k in range(len(b)):
        factor = entry(b, k, j)
        if factor != 0:
            for i in range(0, len(a), lanes(a)):
                pair = load(high, i, j), load(low, i, j)
                total, rest = _add_term(arithmetic, *pair, load(a, i, k), factor)
                store(high, i, j, total)
                store(low, i, j, rest)


@task
def _add_product(
    arithmetic: Native, index: int, _: int, high: Array, low: Array, a: Array, b: Array
) -> None:
    panel, j = divmod(index, b.shape[1])
    top = panel * panel_rows(a)
    _add_product_column(arithmetic, high[top:], low[top:], a[top : top + panel_rows(a)], b, j)


def product_minus(blocks: Iterable[tuple[Array, Array]], c: Array) -> Array:
    """Return the sum of ``a @ b`` over the blocks, minus `c`, rounded once at the end."""
    arithmetic, (m, n) = native(c.dtype), c.shape
    high, low = padded(arithmetic, -c), padded(arithmetic, np.zeros_like(c))
    rows = sizes.ceil_div(m, sizes.strip_rows(c.itemsize)) * sizes.strip_rows(c.itemsize)
    tasks = n * sizes.ceil_div(rows, sizes.panel_rows(c.itemsize))
    for a, b in blocks:
        plan = Plan(arithmetic, tasks, _FLOPS_PER_TERM * m * b.size)
        plan.run(_add_product, high, low, padded(arithmetic, a)[:rows], b)
    total: Array = high[:m] + low[:m]
    return total


@kernel
def _normal_residual_chunk(
    arithmetic: Native, a: Array, b: Array, negated: Array, sums: Array, scratch: Array
) -> None:
    n = a.shape[1]
    panel, residual = scratch[:, : n + 1], scratch[:, n:]
    for k in range(len(sums)):
        fill(sums[k], 0)
    for top in range(0, len(a), panel_rows(a)):
        rows = min(panel_rows(a), len(a) - top)
        pack(arithmetic, a[top : top + rows], panel)
        for k in range(b.shape[1]):
            x = negated[k]
            pack(arithmetic, b[top : top + rows, k : k + 1], residual)
            fill(residual[:, 1:], 0)
            for i in range(0, rows, strip_rows(a)):
                high, low = load_strip(residual, i, 0), load_strip(residual, i, 1)
                for j in range(n):
                    strip = load_strip(panel, i, j)
                    high, low = _add_term(arithmetic, high, low, strip, entry(x, j, 0))
                    low = fma(arithmetic, strip, entry(x, j, 1), low)
                high, low = _two_sum(arithmetic, high, low)
                store(residual, i, 0, high)
                store(residual, i, 1, low)
            # The residual is the panel's last column, so its own square comes out too.
            for j in range(n + 1):
                total, rest = load(sums[k], 0, 2 * j), load(sums[k], 0, 2 * j + 1)
                for i in range(0, rows, lanes(a)):
                    column = conj(arithmetic, load(panel, i, j))
                    total, rest = _add_term(arithmetic, total, rest, column, load(residual, i, 0))
                    rest = fma(arithmetic, column, load(residual, i, 1), rest)
                total, rest = _two_sum(arithmetic, total, rest)
                store(sums[k], 0, 2 * j, total)
                store(sums[k], 0, 2 * j + 1, rest)


@task
def _normal_residual(
    arithmetic: Native,
    chunk: int,
    worker: int,
    height: int,
    a: Array,
    b: Array,
    negated: Array,
    sums: Array,
    scratch: Array,
) -> None:
    rows = slice(chunk * height, (chunk + 1) * height)
    _normal_residual_chunk(arithmetic, a[rows], b[rows], negated, sums[chunk], scratch[worker])


def add_pairs(left: Array, right: Array) -> Array:
    """Add double-word numbers, which hold `high` and `low` along their last axis."""
    high, error = two_sum.py_func(left[..., 0], right[..., 0])  # type: ignore[attr-defined]
    return np.stack(two_sum.py_func(high, error + (left[..., 1] + right[..., 1])), axis=-1)  # type: ignore[attr-defined]


def sum_pairs(pairs: Array) -> Array:
    """Sum double-word numbers along the first axis, pairwise."""
    while len(pairs) > 1:
        half = len(pairs) // 2
        pairs = np.concatenate([add_pairs(pairs[:half], pairs[half : 2 * half]), pairs[2 * half :]])
    total: Array = pairs[0]
    return total


def normal_residual(a: Array, b: Array, x: Array) -> Array:
    """Return ``Aᴴr`` over a last row ``rᴴr``, for each column of ``r = b - A x``.

    `x` and the result are double-word numbers, as in `add_pairs`.
    """
    arithmetic, (m, n) = native(a.dtype), a.shape
    height, width = sizes.chunk_rows(m, a.itemsize), sizes.VECTOR_BYTES // a.itemsize
    chunks = sizes.ceil_div(m, height)
    result = np.empty((n + 1, b.shape[1], 2), a.dtype)
    for first in range(0, b.shape[1], _RIGHT_HAND_SIDES_AT_ONCE):
        part = slice(first, first + _RIGHT_HAND_SIDES_AT_ONCE)
        sides, negated = b[:, part], -x[:, part].transpose(1, 0, 2)
        count = len(negated)
        plan = Plan(arithmetic, chunks, 2 * _FLOPS_PER_TERM * m * n * count)
        sums = np.empty((chunks, count, 2 * (n + 1), width), a.dtype).transpose(0, 1, 3, 2)
        scratch = column_major(a.dtype, plan.workers, sizes.panel_rows(a.itemsize), n + 2)
        plan.run(_normal_residual, height, a, sides, negated, sums, scratch)
        by_lane = sum_pairs(sums.reshape(chunks, count, width, n + 1, 2))
        result[:, part] = sum_pairs(by_lane.transpose(1, 2, 0, 3))
    return result
