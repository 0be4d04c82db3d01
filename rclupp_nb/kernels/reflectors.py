"""Householder reflectors ``I - τ v vᴴ``: making one, and applying a block of them.

A factored matrix holds each v in full, with its leading 1 and with padding above it, so a
block of reflectors is an ordinary operand of the product kernels. Beside it, `coupling` holds
each τ and the inner products of the v's of a block.
"""

import math

from rclupp_nb.arithmetic.operations import (
    KernelArithmetic,
    conj,
    conj_fma,
    convert,
    div,
    fms,
    is_complex,
    mul,
    sqrt,
    sub,
)
from rclupp_nb.arithmetic.vectors import entry, load_strip, store, strip_rows
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.gram import add_inner_products
from rclupp_nb.kernels.panel import fill
from rclupp_nb.kernels.product import SUM_FIRST, subtract_product
from rclupp_nb.runtime.jit import helper, kernel
from rclupp_nb.runtime.sizes import REFLECTED_COLUMNS


@helper
def sum_of_squares(arithmetic: KernelArithmetic, column: Array, rows: int, work: Array) -> float:
    """Return the sum of the squares of ``column[:rows, 0]``."""
    work[0, 0] = 0
    add_inner_products(arithmetic, work[:1, :1], column, column, rows)
    return work[0, 0].real


@helper
def _rescale(arithmetic: KernelArithmetic, column: Array, rows: int) -> int:
    """Divide a column by the power of two that brings it near 1, and return the exponent."""
    largest = 0.0
    for i in range(rows):
        largest = max(largest, abs(column[i, 0].real), abs(column[i, 0].imag))
    exponent = math.frexp(largest)[1]
    # Each of the two factors is within the range, which their product may not be.
    first, second = math.ldexp(1.0, -exponent // 2), math.ldexp(1.0, -(exponent // 2))
    for i in range(rows):
        column[i, 0] = convert(arithmetic, column[i, 0] * first * second)
    return exponent


@helper
def make_reflector(
    arithmetic: KernelArithmetic, column: Array, rows: int, safe: float, work: Array
) -> tuple[float, float]:
    """Overwrite a column by v, and return τ and the real entry β that the reflector leaves of it.

    Sums of squares between `safe` and its reciprocal are trusted not to have left the range.
    """
    tail, exponent = column[1:], 0
    for is_rescaled in range(2):
        alpha = column[0, 0]
        tail_squares = sum_of_squares(arithmetic, tail, rows - 1, work)
        squares = conj_fma(arithmetic, alpha, alpha, tail_squares).real
        if is_rescaled or safe < squares < 1 / safe:
            break
        exponent = _rescale(arithmetic, column, rows)

    tau, beta = convert(arithmetic, 0.0), alpha
    if tail_squares != 0 or alpha.imag != 0:
        norm = sqrt(arithmetic, squares)
        beta = norm if alpha.real < 0 else -norm
        head = sub(arithmetic, alpha, beta)
        tau = div(arithmetic, head, -beta)
        for i in range(0, rows - 1, strip_rows(tail)):
            store(tail, i, 0, div(arithmetic, load_strip(tail, i, 0), head))
    column[0, 0] = 1
    return tau, convert(arithmetic, math.ldexp(beta.real * 1.0, exponent))


@kernel
def reflect(
    arithmetic: KernelArithmetic,
    v: Array,
    coupling: Array,
    c: Array,
    rows: int,
    backward: bool,
    work: Array,
) -> None:
    """Apply a block of reflectors to ``c[:rows]``, last to first (`backward`), or undo that.

    ``coupling[p, p]`` is τ of reflector p, and ``coupling[p, q]`` is v_pᴴ v_q.
    """
    count = coupling.shape[1]
    for left in range(0, c.shape[1], REFLECTED_COLUMNS):
        columns = min(REFLECTED_COLUMNS, c.shape[1] - left)
        block, w = c[:, left:], work[:columns, :count]
        fill(w, 0)
        fill(work[columns : columns + strip_rows(c), :count], arithmetic.padding)
        add_inner_products(arithmetic, w, block, v, rows)
        # Each reflector meets the columns as the ones before it have left them. Until all are
        # known, the weights are held as their conjugates.
        for step in range(count):
            p = count - 1 - step if backward else step
            for i in range(0, columns, strip_rows(c)):
                weights = load_strip(work, i, p)
                for q in range(p + 1, count) if backward else range(p):
                    overlap = (
                        entry(coupling, p, q).conjugate() if backward else entry(coupling, q, p)
                    )
                    weights = fms(arithmetic, load_strip(work, i, q), overlap, weights)
                tau = coupling[p, p].conjugate() if backward else coupling[p, p]
                store(work, i, p, mul(arithmetic, weights, tau))
        for p in range(count if is_complex(arithmetic) else 0):
            for i in range(0, columns, strip_rows(c)):
                store(work, i, p, conj(arithmetic, load_strip(work, i, p)))
        subtract_product(arithmetic, block, v, w.T, rows, SUM_FIRST)
