"""Householder QR without a tree: one reflector for each whole column, as LAPACK makes them."""

import numpy as np

from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arithmetic.vectors import strip_rows
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.householder import factor_in_parallel, new_work, reflect_columns
from rclupp_nb.kernels.launch import Plan, task
from rclupp_nb.kernels.panel import column_major, copy_block, fill, padded
from rclupp_nb.kernels.tsqr import careful
from rclupp_nb.runtime.jit import helper
from rclupp_nb.runtime.sizes import FACTOR_COLUMNS, GROUP_COLUMNS, ceil_div


@helper
def form_columns(
    arithmetic: KernelArithmetic,
    v: Array,
    coupling: Array,
    first: int,
    q: Array,
    c: Array,
    work: Array,
) -> None:
    """Set `q` to the columns of the reflectors' product from `first` on, by way of `c`."""
    rows, columns = q.shape
    c = c[:, :columns]
    fill(c[:rows], 0)
    fill(c[rows : rows + strip_rows(c)], arithmetic.padding)
    for j in range(columns):
        c[first + j, j] = 1
    # A reflector leaves the columns of the identity that come before its own as they are.
    last = min(coupling.shape[1], first + columns) - 1
    for left in range(last - last % FACTOR_COLUMNS, -1, -FACTOR_COLUMNS):
        reflect_columns(
            arithmetic, v, rows, left, coupling, c[:, max(left - first, 0) :], True, work
        )
    copy_block(c, q, rows, columns)


@task
def _form_group(
    arithmetic: KernelArithmetic,
    group: int,
    worker: int,
    v: Array,
    coupling: Array,
    q: Array,
    scratch: Array,
    work: Array,
) -> None:
    first = group * GROUP_COLUMNS
    columns = q[:, first : first + GROUP_COLUMNS]
    form_columns(arithmetic, v, coupling, first, columns, scratch[worker], work[worker])


class Reflectors:
    """The factorization of a matrix that is not empty. The diagonal of `r` has either sign."""

    def __init__(self, arithmetic: KernelArithmetic, x: Array) -> None:
        arithmetic = careful(arithmetic, *x.shape)
        self._arithmetic, self._rows, count = arithmetic, len(x), min(x.shape)
        self._v, self.r = padded(arithmetic, x), np.zeros((count, x.shape[1]), x.dtype)
        self._coupling = column_major(x.dtype, 1, FACTOR_COLUMNS, count)[0]
        factor_in_parallel(arithmetic, self._v, len(x), self._coupling, self.r)

    def vectors(self) -> Array:
        """Return a column-major matrix of the shape of X, with each v below its diagonal."""
        return np.array(self._v[: self._rows], order="F")

    def tau(self) -> Array:
        """Return each reflector's τ."""
        columns = np.arange(len(self.r))
        return self._coupling[columns % FACTOR_COLUMNS, columns]

    def write_q(self, q: Array) -> Array:
        """Fill `q` with as many columns of the complete Q as it has, and return it."""
        arithmetic, width = self._arithmetic, q.shape[1]
        plan = Plan(arithmetic, ceil_div(width, GROUP_COLUMNS), 4 * q.size * len(self.r))
        scratch = column_major(q.dtype, plan.workers, len(self._v), min(width, GROUP_COLUMNS))
        work = new_work(arithmetic, plan.workers)
        plan.run(_form_group, self._v, self._coupling, q, scratch, work)
        return q
