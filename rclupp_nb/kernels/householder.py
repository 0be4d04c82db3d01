"""Blocked Householder QR of one padded column-major matrix: a leaf of the tree in `tsqr`."""

from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.gram import add_inner_products
from rclupp_nb.kernels.launch import Plan, interruptibly, task
from rclupp_nb.kernels.panel import column_major, copy_block, fill
from rclupp_nb.kernels.reflectors import make_reflector, reflect
from rclupp_nb.runtime import sizes
from rclupp_nb.runtime.jit import helper, kernel
from rclupp_nb.runtime.sizes import FACTOR_COLUMNS, REFLECTED_COLUMNS


def new_work(arithmetic: KernelArithmetic, workers: int) -> Array:
    """Return the workspace of `reflect` for each worker."""
    return column_major(arithmetic.dtype, workers, REFLECTED_COLUMNS, FACTOR_COLUMNS)


def safe_square(arithmetic: KernelArithmetic) -> float:
    """Return the smallest sum of squares to which underflow has done no harm."""
    format = arithmetic.format
    return format.smallest_normal / format.unit_roundoff**2


@helper
def finish_column(
    arithmetic: KernelArithmetic,
    a: Array,
    rows: int,
    j: int,
    coupling: Array,
    r: Array,
    safe: float,
    work: Array,
) -> None:
    """Turn column j, which has met all earlier reflectors, into its own and a column of R."""
    p = j % FACTOR_COLUMNS
    for i in range(j):
        r[i, j], a[i, j] = a[i, j], arithmetic.padding
    coupling[p, j], r[j, j] = make_reflector(arithmetic, a[j:, j:], rows - j, safe, work)
    left, overlaps = j - p, coupling[:p, j : j + 1]
    fill(overlaps, 0)
    add_inner_products(arithmetic, overlaps, a[left:, left:], a[left:, j:], rows - left)


@kernel
def factor_block(
    arithmetic: KernelArithmetic,
    a: Array,
    rows: int,
    left: int,
    coupling: Array,
    r: Array,
    safe: float,
    work: Array,
) -> None:
    """Make the block of reflectors that starts at column `left`, and its columns of R."""
    for j in range(left, min(left + FACTOR_COLUMNS, coupling.shape[1])):
        column = a[left:, j : j + 1]
        reflect(arithmetic, a[left:, left:], coupling[:, left:j], column, rows - left, False, work)
        finish_column(arithmetic, a, rows, j, coupling, r, safe, work)


@kernel
def reflect_columns(
    arithmetic: KernelArithmetic,
    a: Array,
    rows: int,
    left: int,
    coupling: Array,
    c: Array,
    backward: bool,
    work: Array,
) -> None:
    """Apply the block of reflectors that starts at column `left` to the columns `c`."""
    block = coupling[:, left : left + FACTOR_COLUMNS]
    reflect(arithmetic, a[left:, left:], block, c[left:], rows - left, backward, work)


@task
def _reflect_group(
    arithmetic: KernelArithmetic,
    group: int,
    worker: int,
    a: Array,
    rows: int,
    left: int,
    coupling: Array,
    c: Array,
    backward: bool,
    work: Array,
) -> None:
    columns = c[:, group * sizes.GROUP_COLUMNS : (group + 1) * sizes.GROUP_COLUMNS]
    reflect_columns(arithmetic, a, rows, left, coupling, columns, backward, work[worker])


def _reflect_in_parallel(
    arithmetic: KernelArithmetic,
    a: Array,
    rows: int,
    left: int,
    coupling: Array,
    c: Array,
    backward: bool,
) -> None:
    flops = 4 * (rows - left) * FACTOR_COLUMNS * c.shape[1]
    plan = Plan(arithmetic, sizes.ceil_div(c.shape[1], sizes.GROUP_COLUMNS), flops)
    work = new_work(arithmetic, plan.workers)
    plan.run(_reflect_group, a, rows, left, coupling, c, backward, work)


@kernel
def factor(
    arithmetic: KernelArithmetic,
    a: Array,
    rows: int,
    coupling: Array,
    r: Array,
    safe: float,
    work: Array,
) -> None:
    """Overwrite `a` by one reflector for each row of the zeroed `r`, and fill `r`."""
    count = len(r)
    for left in range(0, count, FACTOR_COLUMNS):
        factor_block(arithmetic, a, rows, left, coupling, r, safe, work)
        later = a[:, min(left + FACTOR_COLUMNS, count) :]
        reflect_columns(arithmetic, a, rows, left, coupling, later, False, work)
    copy_block(a[:, count:], r[:, count:], count, a.shape[1] - count)


def factor_in_parallel(
    arithmetic: KernelArithmetic, a: Array, rows: int, coupling: Array, r: Array
) -> None:
    """Do what `factor` does, with the threads sharing the columns."""
    count, safe, work = len(r), safe_square(arithmetic), new_work(arithmetic, 1)[0]
    for left in range(0, count, FACTOR_COLUMNS):
        arguments = arithmetic, a, rows, left, coupling, r, safe, work
        interruptibly(arithmetic, 3 * rows * FACTOR_COLUMNS**2, factor_block, *arguments)
        later = a[:, min(left + FACTOR_COLUMNS, count) :]
        _reflect_in_parallel(arithmetic, a, rows, left, coupling, later, False)
    r[:, count:] = a[:count, count:]


@kernel
def expand(
    arithmetic: KernelArithmetic, a: Array, rows: int, coupling: Array, c: Array, work: Array
) -> None:
    """Multiply `c`, which is zero below its diagonal, by the Q of the factored `a`."""
    for left in range(
        (coupling.shape[1] - 1) // FACTOR_COLUMNS * FACTOR_COLUMNS, -1, -FACTOR_COLUMNS
    ):
        reflect_columns(arithmetic, a, rows, left, coupling, c[:, left:], True, work)


def expand_in_parallel(
    arithmetic: KernelArithmetic, a: Array, rows: int, coupling: Array, c: Array
) -> None:
    """Do what `expand` does, with the threads sharing the columns."""
    for left in reversed(range(0, coupling.shape[1], FACTOR_COLUMNS)):
        _reflect_in_parallel(arithmetic, a, rows, left, coupling, c[:, left:], True)
