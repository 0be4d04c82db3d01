"""Inner products of columns: ``AᵀB`` and the Gram matrix ``AᵀA``.

Each lane of a vector sums its own share of one panel's rows, and the lanes are added at the
end of the panel. No running sum is long, which keeps the rounding error small.
"""

from typing import Any

from rclupp_nb.arithmetic.operations import KernelArithmetic, add, empty_sum, fma, lane_sum
from rclupp_nb.arithmetic.vectors import (
    address,
    entry,
    lanes,
    load,
    panel_rows,
    prefetch,
    set_entry,
)
from rclupp_nb.arrays import Array
from rclupp_nb.runtime.jit import helper, inline, kernel
from rclupp_nb.runtime.sizes import CACHED_COLUMNS, STRIP_VECTORS, TILE_COLUMNS


@inline
def _add_sums(arithmetic: KernelArithmetic, g: Array, i: int, j: int, sums: Any) -> None:
    """Add the lane-wise `sums` to ``g[i, j]`` and the entries below it."""
    for k in range(len(sums)):
        total = lane_sum(arithmetic, sums[k])
        set_entry(g, i + k, j, add(arithmetic, entry(g, i + k, j), total))


@helper
def _add_untiled(
    arithmetic: KernelArithmetic, g: Array, a: Array, b: Array, top: int, bottom: int
) -> None:
    """Do the edges that fill no tile, one column of `b` at a time."""
    height, width = g.shape
    zero = empty_sum(arithmetic)
    for j in range(width):
        for i in range(0, height - 3, 4):
            sums = (zero, zero, zero, zero)
            for k in range(top, bottom, lanes(a)):
                four = (load(a, k, i), load(a, k, i + 1), load(a, k, i + 2), load(a, k, i + 3))
                sums = fma(arithmetic, four, load(b, k, j), sums)
            _add_sums(arithmetic, g, i, j, sums)
        for i in range(height - height % 4, height):
            single = zero
            for k in range(top, bottom, lanes(a)):
                single = fma(arithmetic, load(a, k, i), load(b, k, j), single)
            _add_sums(arithmetic, g, i, j, (single,))


@helper
def add_inner_products(
    arithmetic: KernelArithmetic, g: Array, a: Array, b: Array, rows: int
) -> None:
    """Compute ``g += a[:rows].T @ b[:rows]`` for padded column-major `a` and `b`.

    `g` gives the number of columns of each.
    """
    height, width = g.shape
    tiled_height, tiled_width = height - height % STRIP_VECTORS, width - width % TILE_COLUMNS
    zero = empty_sum(arithmetic)
    for top in range(0, rows, panel_rows(a)):
        bottom = min(top + panel_rows(a), rows)
        for first in range(0, tiled_height, CACHED_COLUMNS):
            for j in range(0, tiled_width, TILE_COLUMNS):
                for i in range(first, min(first + CACHED_COLUMNS, tiled_height), STRIP_VECTORS):
                    for k in range(TILE_COLUMNS):
                        prefetch(address(g) + i * g.strides[0] + (j + k) * g.strides[1])
                    g0 = g1 = g2 = g3 = (zero, zero, zero)
                    for k in range(top, bottom, lanes(a)):
                        three = (load(a, k, i), load(a, k, i + 1), load(a, k, i + 2))
                        g0 = fma(arithmetic, three, load(b, k, j), g0)
                        g1 = fma(arithmetic, three, load(b, k, j + 1), g1)
                        g2 = fma(arithmetic, three, load(b, k, j + 2), g2)
                        g3 = fma(arithmetic, three, load(b, k, j + 3), g3)
                    _add_sums(arithmetic, g, i, j, g0)
                    _add_sums(arithmetic, g, i, j + 1, g1)
                    _add_sums(arithmetic, g, i, j + 2, g2)
                    _add_sums(arithmetic, g, i, j + 3, g3)
        if tiled_height < height:
            edge = g[tiled_height:, :tiled_width]
            _add_untiled(arithmetic, edge.T, b, a[:, tiled_height:], top, bottom)
        if tiled_width < width:
            _add_untiled(arithmetic, g[:, tiled_width:], a, b[:, tiled_width:], top, bottom)


@inline
def _add_diagonal_tile(
    arithmetic: KernelArithmetic, g: Array, a: Array, rows: int, j: int, ahead: int, stride: int
) -> None:
    zero = empty_sum(arithmetic)
    g0, g1, g2, g3 = (zero,), (zero, zero), (zero, zero, zero), (zero, zero, zero, zero)
    for k in range(0, rows, lanes(a)):
        for column in range(j, j + TILE_COLUMNS):
            prefetch(ahead + column * stride + k * a.itemsize)
        a0, a1, a2, a3 = load(a, k, j), load(a, k, j + 1), load(a, k, j + 2), load(a, k, j + 3)
        g0 = fma(arithmetic, (a0,), a0, g0)
        g1 = fma(arithmetic, (a0, a1), a1, g1)
        g2 = fma(arithmetic, (a0, a1, a2), a2, g2)
        g3 = fma(arithmetic, (a0, a1, a2, a3), a3, g3)
    _add_sums(arithmetic, g, j, j, g0)
    _add_sums(arithmetic, g, j, j + 1, g1)
    _add_sums(arithmetic, g, j, j + 2, g2)
    _add_sums(arithmetic, g, j, j + 3, g3)


@kernel
def add_gram(
    arithmetic: KernelArithmetic, g: Array, a: Array, rows: int, ahead: int, ahead_stride: int
) -> None:
    """Add the upper triangle of ``a[:rows].T @ a[:rows]`` to `g`, for one padded panel.

    Meanwhile fetch the next panel, as `solve_panel` does.
    """
    n = g.shape[0]
    untiled = n % TILE_COLUMNS
    for j in range(untiled):
        _add_untiled(arithmetic, g[: j + 1, j : j + 1], a, a[:, j:], 0, rows)
    for first in range(0, n, CACHED_COLUMNS):
        for j in range(first + untiled, n, TILE_COLUMNS):
            above = g[first : min(first + CACHED_COLUMNS, j), j : j + TILE_COLUMNS]
            add_inner_products(arithmetic, above, a[:, first:], a[:, j:], rows)
            if j < first + CACHED_COLUMNS:
                _add_diagonal_tile(arithmetic, g, a, rows, j, ahead, ahead_stride)
