"""The small part of least squares: the rank of R, and how to apply its pseudoinverse."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rclupp_nb.algorithms.accuracy import column_norms
from rclupp_nb.arithmetic.native import native
from rclupp_nb.arrays import Array
from rclupp_nb.drivers.route import Scaled
from rclupp_nb.drivers.svd import svd
from rclupp_nb.kernels.pivoting import pivoted_qr
from rclupp_nb.tall import InMemory


class Pseudoinverse(NamedTuple):
    """Solutions of the least-squares problem of A = Q R, from Qᵀb or from Aᵀb.

    They are ``solution(y)``, where y holds coordinates in an orthonormal basis of A's range.
    """

    rank: int
    from_qt_b: Callable[[Array], Array]
    from_at_b: Callable[[Array], Array]
    solution: Callable[[Array], Array]


def _inner(a: Array, b: Array) -> Array:
    """Return aᵀb."""
    return InMemory(a).adjoint_times(b)


def _times(a: Array, b: Array) -> Array:
    return InMemory(a).times(b).result()


def _solve_transposed(r: Array, b: Array) -> Array:
    """Return R⁻ᵀb."""
    return InMemory(b.T).solve(r).result().T


def _solve(r: Array, b: Array) -> Array:
    """Return R⁻¹b: with rows and columns reversed, Rᵀ is upper triangular."""
    return _solve_transposed(r.T[::-1, ::-1], b[::-1])[::-1]


def _full_rank(r: Array) -> Pseudoinverse:
    return Pseudoinverse(
        len(r), lambda c: c, lambda g: _solve_transposed(r, g), lambda y: _solve(r, y)
    )


def _from_basis(u: Array, preimage: Array) -> Pseudoinverse:
    """Return the pseudoinverse of a truncated R for which ``R @ preimage = u``."""
    return Pseudoinverse(
        u.shape[1],
        lambda c: _inner(u, c),
        lambda g: _inner(preimage, g),
        lambda y: _times(preimage, y),
    )


def _shortest_preimage(rows: Array, norms: Array, exponents: Array, noise: float) -> Array:
    """Return the right inverse of ``rows * norms`` whose solutions are shortest for the user.

    The user's columns are 2**exponents times longer still, and may differ by hundreds of
    orders of magnitude, so rounding noise in a long column must not pass for a short one.
    """
    rank = len(rows)
    fractions, sizes = np.frexp(norms)
    sizes += exponents
    q, r, order = pivoted_qr(native(rows.dtype), rows, sizes, noise)
    fractions, sizes = fractions[order], sizes[order]
    basic, dependent = r[:, :rank], np.where(np.abs(r[:, rank:]) > noise, r[:, rank:], 0)
    # Entry (i, j) of these is the length of column j over that of basic column i.
    ratios, shifts = fractions / fractions[:rank, None], sizes - sizes[:rank, None]

    # The longest columns were taken as the basis, so these constraints are well conditioned.
    combinations = np.hstack([np.eye(rank, dtype=r.dtype), _solve(basic, dependent)])
    constraints_q, constraints_r = InMemory(
        np.ldexp(combinations * ratios, shifts).T
    ).householder_qr()
    shortest = np.ldexp(_solve(constraints_r, constraints_q.result().T) * ratios, shifts).T
    preimage = np.empty_like(shortest)
    preimage[order] = _times(shortest, _solve(basic, q.T))
    return preimage / norms[:, None]


def pseudoinverse(scaled: Scaled, singular_values: Array, rcond: float | None) -> Pseudoinverse:
    """Decide the rank, by NumPy's rule if `rcond` is given, and return the pseudoinverse."""
    r, n = scaled.r, scaled.r.shape[1]
    exponents = np.zeros(n, np.intc) if scaled.exponents is None else scaled.exponents
    eps = float(np.finfo(r.dtype).eps)
    norms = column_norms(r).astype(r.dtype)
    norms[norms == 0] = 1
    if rcond is None:
        judged, rcond = r / norms, max(min(r.shape), 16) * eps
        singular_values = svd(judged, compute_uv=False)
    else:
        judged, rcond = None, eps if rcond < 0 else rcond
    cutoff = rcond * float(singular_values[0])
    rank = int(np.count_nonzero(singular_values > cutoff))

    if rank == n and r.diagonal().all():
        return _full_rank(r)
    u, s, vh = svd(np.ldexp(r, exponents) if judged is None else judged)
    rank = min(rank, n - 1, int(np.count_nonzero(s)))
    u, s, vh = u[:, :rank], s[:rank, None], vh[:rank]
    if judged is None or rank == 0:
        fractions, sizes = np.frexp(s)
        return _from_basis(u, np.ldexp(vh / fractions, exponents - sizes).T)
    return _from_basis(u, _shortest_preimage(s * vh, norms, exponents, cutoff / math.sqrt(n)))
