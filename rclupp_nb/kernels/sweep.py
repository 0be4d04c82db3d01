"""One pass over a tall matrix, which does all that is asked of a panel while it is in cache."""

from collections.abc import Sequence

import numpy as np
from numba import prange

from rclupp_nb.arithmetic.operations import KernelArithmetic, for_chunk
from rclupp_nb.arithmetic.vectors import address, panel_rows
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.gram import add_gram, add_inner_products
from rclupp_nb.kernels.launch import Plan
from rclupp_nb.kernels.panel import (
    column_major,
    copy_block,
    fill,
    fill_below_diagonal,
    location,
    pack,
)
from rclupp_nb.kernels.product import SUM_FIRST, subtract_product
from rclupp_nb.kernels.summation import slots_needed, tree_sum
from rclupp_nb.kernels.triangular import solve_panel
from rclupp_nb.kernels.work_queue import claim
from rclupp_nb.runtime import sizes
from rclupp_nb.runtime.jit import driver, kernel


@kernel
def _sweep_chunk(
    arithmetic: KernelArithmetic,
    top: int,
    bottom: int,
    sums: Array,
    x: Array,
    kept: Array,
    from_kept: bool,
    triangles: Array,
    b: Array,
    negated: Array,
    out: Array,
    scratch: Array,
) -> None:
    n, extra = x.shape[1], b.shape[1]
    gram_columns = sums.shape[1] - extra
    beside = scratch[:, n:]
    for j in range(0, sums.shape[1], sizes.FACTOR_COLUMNS):
        right = j + sizes.FACTOR_COLUMNS
        fill(sums[: right if gram_columns else n, j:right], 0)
    for row in range(top, bottom, panel_rows(x)):
        rows, index = min(panel_rows(x), bottom - row), row // panel_rows(x)
        # The output overwrites the kept panels, so it is computed in the scratch panel.
        target = kept[index] if len(kept) > 0 and len(out) == 0 else scratch
        panel, (ahead, stride) = x[row : row + rows], location(x, row + rows)
        if from_kept:
            panel, stride = kept[index], kept.strides[2]
            ahead = address(panel) + kept.strides[0]
        # A solve can read a whole column-major panel where it lies.
        is_read_in_place = len(triangles) > 0 and len(panel) == panel_rows(x)
        if not (is_read_in_place and panel.strides[0] == x.itemsize):
            if address(panel) != address(target):
                pack(arithmetic, panel[:rows], target)
            panel = target

        for k in range(len(triangles)):
            solve_panel(arithmetic, panel, target, triangles[k], rows, ahead, stride)
            panel = target
        if gram_columns > 0:
            add_gram(arithmetic, sums, panel, rows, ahead, stride)
        if extra > 0:
            pack(arithmetic, b[row : row + rows], beside)
            add_inner_products(arithmetic, sums[:, gram_columns:], panel, beside, rows)
        if len(negated) > 0:
            fill(beside, 0)
            subtract_product(arithmetic, beside, panel, negated, rows, SUM_FIRST)
            panel = beside
        if len(out) > 0:
            copy_block(panel, out[row:], rows, out.shape[1])


@driver
def _sweep(
    workers: int,
    queue: Array,
    arithmetic: KernelArithmetic,
    first: int,
    sums: Array,
    height: int,
    x: Array,
    kept: Array,
    from_kept: bool,
    triangles: Array,
    b: Array,
    negated: Array,
    out: Array,
    scratch: Array,
) -> None:
    for worker in prange(workers):
        chunk = claim(queue, worker)
        while chunk >= 0:
            _sweep_chunk(
                for_chunk(arithmetic, worker, chunk),
                chunk * height,
                min((chunk + 1) * height, len(x)),
                sums[chunk - first],
                *(x, kept, from_kept, triangles, b, negated, out),
                scratch[worker],
            )
            chunk = claim(queue, worker)


def new_panels(x: Array) -> Array:
    """Return room for all the panels of `x`."""
    rows = sizes.panel_rows(x.itemsize)
    return column_major(x.dtype, sizes.ceil_div(len(x), rows), rows, x.shape[1])


def as_rows(panels: Array, m: int) -> Array:
    """Return the row-major matrix that occupies the memory of the panels, panel for panel."""
    return panels.transpose(0, 2, 1).reshape(-1, panels.shape[2])[:m]


def _stack(triangles: Sequence[Array], dtype: np.dtype, n: int) -> Array:
    if len(triangles) == 1 and triangles[0].flags.f_contiguous:
        return triangles[0][None]
    stacked = column_major(dtype, len(triangles), n, n)
    for triangle, copy in zip(triangles, stacked, strict=True):
        copy_block(triangle, copy, n, n)
    return stacked


def sweep(
    arithmetic: KernelArithmetic,
    x: Array,
    triangles: Sequence[Array] = (),
    *,
    kept: Array | None = None,
    from_kept: bool = False,
    gram: bool = False,
    b: Array | None = None,
    multiplier: Array | None = None,
    out: Array | None = None,
) -> Array:
    """Solve `x` against each upper triangle in turn, giving Y, and return ``[YᵀY  Yᵀb]``.

    Only the upper triangle of YᵀY is computed, and only if `gram`. Y is left in the panels
    `kept`, or Y (times `multiplier`) in `out`. With `from_kept` the panels stand in for `x`.
    """
    m, n = x.shape
    nothing = np.empty((0, 0), x.dtype)
    b = nothing if b is None else b
    negated = nothing if multiplier is None else np.negative(multiplier, order="F")
    stacked = _stack(triangles, x.dtype, n)

    extra, width = b.shape[1] + negated.shape[1], gram * n + b.shape[1]
    height = sizes.chunk_rows(m, x.itemsize)
    flops = m * n * (n * (len(triangles) + gram) + 2 * extra + sizes.COPY_FLOPS)
    plan = Plan(arithmetic, sizes.ceil_div(m, height), flops, n * width * x.itemsize)
    slots = column_major(x.dtype, slots_needed(plan), n, width)
    arguments = (
        *(height, x, nothing[None][:0] if kept is None else kept, from_kept, stacked, b, negated),
        nothing if out is None else out,
        column_major(x.dtype, plan.workers, sizes.panel_rows(x.itemsize), n + extra),
    )
    sums = tree_sum(plan, _sweep, slots, *arguments, upper=gram)
    if gram:
        fill_below_diagonal(sums, x.dtype.type(0))
    return sums
