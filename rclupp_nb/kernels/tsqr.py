"""Householder QR of any matrix, as a tree: leaves of rows, then the stack of their R factors.

A leaf's height is a multiple of n, so every leaf of a stack holds whole triangles. The stack's
Q then consists of triangles too, which saves half the work of forming Q.
"""

from typing import TypeVar

import numpy as np

from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arithmetic.vectors import strip_rows
from rclupp_nb.arrays import Array
from rclupp_nb.kernels import householder
from rclupp_nb.kernels.householder import expand, factor, new_work, safe_square
from rclupp_nb.kernels.launch import Plan, task
from rclupp_nb.kernels.panel import column_major, copy_block, fill, pack, padded_rows
from rclupp_nb.runtime import sizes
from rclupp_nb.runtime.jit import kernel

Arithmetic = TypeVar("Arithmetic", bound=KernelArithmetic)


def careful(arithmetic: Arithmetic, m: int, n: int) -> Arithmetic:
    """Return the arithmetic in which rounding errors cannot line up, for this shape.

    In a nearly square matrix too few terms of a sum can be negligible for that.
    """
    return arithmetic._replace(compensates=m >= 4 * n)  # type: ignore[return-value]


@kernel
def load_top(arithmetic: KernelArithmetic, top: Array, rows: int, c: Array) -> None:
    """Set `c` to `top` over zeros."""
    fill(c[:rows], 0)
    fill(c[rows : rows + strip_rows(c)], arithmetic.padding)
    copy_block(top, c, top.shape[0], top.shape[1])


@kernel
def _factor_leaf(
    arithmetic: KernelArithmetic,
    x: Array,
    b: Array,
    v: Array,
    coupling: Array,
    r: Array,
    safe: float,
    a: Array,
    work: Array,
) -> None:
    pack(arithmetic, x, a)
    pack(arithmetic, b, a[:, x.shape[1] :])
    factor(arithmetic, a, len(x), coupling[:, : len(r)], r, safe, work)
    copy_block(a, v, len(v), len(r))


def _factor_large_leaf(
    arithmetic: KernelArithmetic, x: Array, b: Array, v: Array, coupling: Array, r: Array, a: Array
) -> None:
    pack(arithmetic, x, a)
    pack(arithmetic, b, a[:, x.shape[1] :])
    householder.factor_in_parallel(arithmetic, a, len(x), coupling[:, : len(r)], r)
    copy_block(a, v, len(v), len(r))


@kernel
def _expand_leaf(
    arithmetic: KernelArithmetic, v: Array, coupling: Array, top: Array, both: Array, work: Array
) -> None:
    a, c = both[:, : v.shape[1]], both[:, v.shape[1] :]
    pack(arithmetic, v[:, : len(top)], a)
    load_top(arithmetic, top, len(v), c)
    expand(arithmetic, a, len(v), coupling[:, : len(top)], c, work)
    copy_block(c, v, v.shape[0], v.shape[1])


def _expand_large_leaf(
    arithmetic: KernelArithmetic, v: Array, coupling: Array, top: Array, both: Array
) -> None:
    a, c = both[:, : v.shape[1]], both[:, v.shape[1] :]
    pack(arithmetic, v[:, : len(top)], a)
    load_top(arithmetic, top, len(v), c)
    householder.expand_in_parallel(arithmetic, a, len(v), coupling[:, : len(top)], c)
    copy_block(c, v, v.shape[0], v.shape[1])


@task
def _factor_one_of_many(
    arithmetic: KernelArithmetic,
    leaf: int,
    worker: int,
    height: int,
    x: Array,
    b: Array,
    v: Array,
    couplings: Array,
    stack: Array,
    safe: float,
    scratch: Array,
    work: Array,
) -> None:
    rows, r = slice(leaf * height, (leaf + 1) * height), stack[leaf * x.shape[1] :][: x.shape[1]]
    buffers = scratch[worker], work[worker]
    _factor_leaf(arithmetic, x[rows], b[rows], v[rows], couplings[leaf], r, safe, *buffers)


@task
def _expand_one_of_many(
    arithmetic: KernelArithmetic,
    leaf: int,
    worker: int,
    height: int,
    v: Array,
    couplings: Array,
    tops: Array,
    scratch: Array,
    work: Array,
) -> None:
    rows, top = v[leaf * height :][:height], tops[leaf * v.shape[1] :][: v.shape[1]]
    _expand_leaf(arithmetic, rows, couplings[leaf], top, scratch[worker], work[worker])


class _Level:
    """One level of the tree: the leaves of ``[x b]``, reduced to the `stack` of their R's.

    The reflectors are kept in `v`, unless it has no rows.
    """

    def __init__(self, arithmetic: KernelArithmetic, x: Array, b: Array, v: Array) -> None:
        m, n = x.shape
        self.arithmetic, self.v, self.height = arithmetic, v, sizes.leaf_rows(n)
        if arithmetic.compensates and sizes.is_small_matrix(m, n):
            self.height = n * sizes.ceil_div(m, n)
        self.leaves = sizes.ceil_div(m, self.height)
        columns, rows, count = n + b.shape[1], min(m, self.height), min(m, n)
        self.padded_rows = padded_rows(x.dtype, rows)
        self.leaf_flops = 2 * rows * count * columns
        # Threads share the leaves, unless a leaf is alone or too long to wait for.
        limit = sizes.WAVE_FLOPS / 8 if self.leaves > 1 else 16 * sizes.PARALLEL_FLOPS
        self.is_large = self.leaf_flops * arithmetic.slowdown > limit

        self.couplings = column_major(x.dtype, self.leaves, sizes.FACTOR_COLUMNS, count)
        self.stack = np.zeros((m // self.height * n + min(m % self.height, n), columns), x.dtype)
        if self.is_large:
            a = self._scratch(1, columns)[0]
            for leaf, part, triangle in self._slices(n):
                coupling, r = self.couplings[leaf], self.stack[triangle]
                _factor_large_leaf(arithmetic, x[part], b[part], v[part], coupling, r, a)
        elif self.leaves == 1:
            buffers = self._scratch(1, columns)[0], new_work(arithmetic, 1)[0]
            safe = safe_square(arithmetic)
            _factor_leaf(arithmetic, x, b, v, self.couplings[0], self.stack, safe, *buffers)
        else:
            plan = Plan(arithmetic, self.leaves, self.leaves * self.leaf_flops)
            buffers = self._scratch(plan.workers, columns), new_work(arithmetic, plan.workers)
            outputs = v, self.couplings, self.stack
            plan.run(
                _factor_one_of_many, self.height, x, b, *outputs, safe_square(arithmetic), *buffers
            )

    def _scratch(self, workers: int, columns: int) -> Array:
        return column_major(self.v.dtype, workers, self.padded_rows, columns)

    def _slices(self, n: int) -> list[tuple[int, slice, slice]]:
        return [
            (
                leaf,
                slice(leaf * self.height, (leaf + 1) * self.height),
                slice(leaf * n, leaf * n + n),
            )
            for leaf in range(self.leaves)
        ]

    def expand(self, tops: Array) -> Array:
        """Overwrite the reflectors by this level's Q times `tops`, the Q of the stack."""
        arithmetic, v, n = self.arithmetic, self.v, self.v.shape[1]
        if self.is_large:
            both = self._scratch(1, 2 * n)[0]
            for leaf, part, triangle in self._slices(n):
                _expand_large_leaf(arithmetic, v[part], self.couplings[leaf], tops[triangle], both)
        elif self.leaves == 1:
            buffers = self._scratch(1, 2 * n)[0], new_work(arithmetic, 1)[0]
            _expand_leaf(arithmetic, v, self.couplings[0], tops, *buffers)
        else:
            plan = Plan(arithmetic, self.leaves, self.leaves * self.leaf_flops)
            buffers = self._scratch(plan.workers, 2 * n), new_work(arithmetic, plan.workers)
            plan.run(_expand_one_of_many, self.height, v, self.couplings, tops, *buffers)
        return v


@kernel
def make_diagonal_non_negative(r: Array, signs: Array) -> None:
    """Negate rows of `r` as needed, and record that on the diagonal of `signs`."""
    for i in range(len(r)):
        signs[i, i] = -1 if r[i, i].real < 0 else 1
        if r[i, i].real < 0:
            for j in range(i, r.shape[1]):
                r[i, j] = -r[i, j]


def _finish(r: Array) -> Array:
    signs = np.zeros((len(r), len(r)), r.dtype)
    make_diagonal_non_negative(r, signs)
    return signs


def householder_qr(
    arithmetic: KernelArithmetic, x: Array, out: Array | None = None
) -> tuple[Array, Array]:
    """Return the reduced Q and R of a matrix of any shape, R with a non-negative diagonal.

    Q is formed in `out`, which may be `x` itself.
    """
    m, n = x.shape
    out = np.empty((m, min(m, n)), x.dtype) if out is None else out
    level = _Level(arithmetic, x, x[:, :0], out)
    if level.leaves == 1:
        return level.expand(_finish(level.stack)), level.stack
    tops, r = householder_qr(arithmetic, level.stack, out=level.stack)
    return level.expand(tops), r


def householder_r(arithmetic: KernelArithmetic, x: Array, b: Array | None = None) -> Array:
    """Return ``[R  Qᵀb]``, with the bits of `householder_qr`, holding nothing as large as `x`."""
    m, n = x.shape
    b = x[:, :0] if b is None else b
    # A batch is a whole subtree, so taking one at a time changes no sum.
    batch = sizes.leaf_rows(n)
    while batch < sizes.ENOUGH_CHUNKS * sizes.leaf_rows(n):
        batch *= sizes.leaf_rows(n) // n
    if m > batch and not sizes.is_small_matrix(m, n):
        parts = [slice(top, top + batch) for top in range(0, m, batch)]
        stack = np.vstack([_reduce(arithmetic, x[part], b[part]) for part in parts])
        x, b = stack[:, :n], stack[:, n:]
    stack = _reduce(arithmetic, x, b)
    _finish(stack)
    return stack


def _reduce(arithmetic: KernelArithmetic, x: Array, b: Array) -> Array:
    n = x.shape[1]
    level = _Level(arithmetic, x, b, np.empty((0, n), x.dtype))
    if level.leaves == 1:
        return level.stack
    return _reduce(arithmetic, level.stack[:, :n], level.stack[:, n:])
