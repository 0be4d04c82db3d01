"""The norms that the accuracy checks take of n×n matrices, in float64 whatever the data."""

import math

import numpy as np

from rclupp_nb.arithmetic.bits import random_bits
from rclupp_nb.arithmetic.native import Native, native
from rclupp_nb.arithmetic.operations import mul
from rclupp_nb.arithmetic.vectors import entry, lanes, random_signs, store
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.gram import add_gram
from rclupp_nb.kernels.panel import column_major, fill
from rclupp_nb.kernels.triangular import solve_panel
from rclupp_nb.runtime.jit import inline, kernel
from rclupp_nb.runtime.sizes import panel_rows

_PROBES = 48  # a whole number of strips
_INVERSE_ROWS = 120  # no more than a panel has


@inline
def _square(x: complex) -> float:
    return (x.real * 1.0) ** 2 + (x.imag * 1.0) ** 2


@kernel
def upper_norm(a: Array) -> float:
    """Return the Frobenius norm of the upper triangle."""
    total = 0.0
    for j in range(len(a)):
        for i in range(j + 1):
            total += _square(entry(a, i, j))
    return math.sqrt(total)


@kernel
def _trace_and_norm(g: Array) -> tuple[float, float]:
    """Return the trace and the Frobenius norm of the Hermitian matrix with this upper triangle."""
    trace = total = 0.0
    for j in range(len(g)):
        squares = 0.0
        for i in range(j):
            squares += _square(entry(g, i, j))
        trace += entry(g, j, j).real
        total += 2 * squares + _square(entry(g, j, j))
    return trace, math.sqrt(total)


@kernel
def scaled_distance(g: Array, inverse_squares: Array) -> float:
    """Return ‖Ĝ - I‖_F, where Ĝ is G scaled to a unit diagonal, given the inverse of G's."""
    total = 0.0
    for j in range(len(g)):
        squares = 0.0
        for i in range(j):
            squares += _square(entry(g, i, j) * math.sqrt(inverse_squares[j])) * inverse_squares[i]
        total += squares
    return math.sqrt(2 * total)


@kernel
def unexplained_error(g: Array, pairs: Array, witnesses: Array, u: float) -> float:
    """Return the root mean square error in some entries of Ĝ, beyond two roundings of each."""
    total = 0.0
    for p in range(len(pairs)):
        i, j = pairs[p, 0], pairs[p, 1]
        excess = abs((entry(g, i, j) - witnesses[p, 0]) - witnesses[p, 1]) / u - 2 * abs(g[i, j])
        total += (max(excess, 0.0) / math.sqrt(g[i, i].real) / math.sqrt(g[j, j].real)) ** 2
    return math.sqrt(total / max(len(pairs), 1))


@kernel
def largest_growth(g: Array, before: Array, after: Array) -> float:
    """Return the largest ratio of a column's norm in ``sqrt(diag(g)) before`` to that in `after`.

    Both are upper triangular. A ratio that cannot be evaluated counts as infinite.
    """
    largest = 0.0
    for j in range(len(g)):
        peak = 0.0
        for i in range(j + 1):
            peak = max(peak, abs(entry(after, i, j).real), abs(entry(after, i, j).imag))
        scale = math.ldexp(1.0, min(-math.frexp(peak)[1], 1023))
        terms = squares = 0.0
        for i in range(j + 1):
            terms += entry(g, i, i).real * _square(entry(before, i, j) * scale)
            squares += _square(entry(after, i, j) * scale)
        if math.isnan(terms / squares):
            return math.inf
        largest = max(largest, terms / squares)
    return math.sqrt(largest)


@kernel
def _probe_inverse(arithmetic: Native, r: Array, probes: Array) -> float:
    for j in range(len(r)):
        squares = 0.0
        for i in range(j + 1):
            squares += _square(entry(r, i, j))
        for i in range(0, len(probes), lanes(r)):
            store(
                probes,
                i,
                j,
                mul(arithmetic, random_signs(r, random_bits(j, i)), math.sqrt(squares)),
            )
    solve_panel(arithmetic, probes, probes, r, len(probes), 0, 0)
    total = 0.0
    for j in range(len(r)):
        for i in range(len(probes)):
            total += _square(entry(probes, i, j))
    return total / len(probes)


def estimate_inverse_trace(r: Array) -> float:
    """Estimate the trace of Ĝ⁻¹ for G = RᴴR, from a few random rows (Hutchinson); R is moderate."""
    return _probe_inverse(native(r.dtype), r, np.empty((_PROBES, len(r)), r.dtype, order="F"))


@kernel
def _add_inverse_rows(arithmetic: Native, r: Array, norms: Array, g: Array, panel: Array) -> None:
    rows = min(len(r), _INVERSE_ROWS)
    fill(panel, 0)
    for i in range(rows):
        panel[i, i] = norms[i]
    solve_panel(arithmetic, panel, panel, r, rows, 0, 0)
    add_gram(arithmetic, g, panel, rows, 0, 0)


def inverse_sizes(r: Array, norms: Array) -> tuple[float, float]:
    """Return the trace and the Frobenius norm of Ĝ⁻¹, for G = RᴴR and the column norms of R."""
    # The Gram matrix of diag(norms) R⁻¹, a triangle, has the eigenvalues of that inverse.
    n, norms = len(r), norms.astype(float, copy=False)
    g, panel = (
        np.zeros((n, n), r.dtype, "F"),
        column_major(r.dtype, 1, panel_rows(r.itemsize), n)[0],
    )
    for top in range(0, n, _INVERSE_ROWS):
        rest = r[top:, top:], norms[top:], g[top:, top:], panel[:, top:]
        _add_inverse_rows(native(r.dtype), *rest)
    return _trace_and_norm(g)
