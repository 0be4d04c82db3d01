"""Cheap checks, on n×n matrices alone, of whether CholeskyQR passes gave an accurate result.

All figures are in units of roundoff, and do not change when columns of X are scaled.
"""

import math

import numpy as np

from rclupp_nb.algorithms.listings import Factors, Pass
from rclupp_nb.arithmetic.formats import Format
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.norms import largest_growth, upper_norm
from rclupp_nb.tall import InMemory

# The error in a Gram matrix with unit diagonal: independent errors of this size in every entry,
# plus a bias of this size, such as a sum of equal terms gathers.
_GRAM_NOISE, _GRAM_BIAS = 2, 16
# A solve and the product that follows it, with a margin for errors that line up.
_SOLVE_NOISE = 4
# Underflow has taken nothing from a sum of squares this large.
_SAFE_SQUARE = 2.0**-900
# So near the identity, a Gram matrix need not be inverted to bound its inverse.
_NEAR_IDENTITY = 0.1


def tolerance(n: int) -> int:
    """Return the bound that `qr` keeps on orthogonality and on each column's residual."""
    return 10 * n + 100


def column_norms(a: Array) -> Array:
    """Return the 2-norms of the columns in float64, without overflow and without BLAS."""
    if a.dtype.kind == "c":
        a = np.vstack([a.real, a.imag])
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->j", a, a, dtype=np.float64)
        if squares.size and _SAFE_SQUARE < squares.min() <= squares.max() < math.inf:
            return np.sqrt(squares)
        exponents = np.frexp(np.abs(a).max(axis=0, initial=0))[1]
        moderate = np.ldexp(a, -exponents, dtype=np.float64)
        norms: Array = np.ldexp(np.sqrt(np.einsum("ij,ij->j", moderate, moderate)), exponents)
    return norms


def frobenius(a: Array) -> float:
    """Return the Frobenius norm, as `column_norms` would."""
    return math.hypot(*column_norms(a).tolist())


def _inverse_sizes(last: Pass) -> tuple[float, float]:
    """Bound the trace and the Frobenius norm of the inverse of G scaled to a unit diagonal."""
    n, squares = len(last.g), last.g.diagonal().real
    if (distance := math.sqrt(2) * upper_norm(last.g, 1.0)) < _NEAR_IDENTITY:
        largest = (1 + distance) / (1 - distance)
        return n * largest, math.sqrt(n) * largest
    # The Gram matrix of sqrt(diag(G)) Z⁻¹ has the eigenvalues of that inverse.
    upper = (
        InMemory(np.diag(np.sqrt(squares)).astype(last.g.dtype).T, keeps=False)
        .solve(last.z)
        .inner_products()
    )
    return sum(upper.diagonal().real.tolist()), math.sqrt(2) * upper_norm(upper, 0.0)


def orthogonality_loss(last: Pass, format: Format) -> float:
    """Return a pessimistic estimate of ‖QᵀQ - I‖_F after a pass.

    If E is the error in G and in its Cholesky factor Z, then QᵀQ - I ≈ Z⁻ᵀ E Z⁻¹.
    """
    m, squares = last.q.shape[0], last.g.diagonal().real
    trace, size = _inverse_sizes(last)
    underflow = m * format.smallest_normal / max(min(squares.tolist()), math.ulp(0))
    loss = (_GRAM_NOISE + underflow) * trace + _GRAM_BIAS * size
    return math.inf if math.isnan(loss) else loss


def residual_loss(factors: Factors) -> float:
    """Return a pessimistic estimate of the largest ‖(QR - X)ⱼ‖ / ‖Xⱼ‖.

    A solve X = Q₁ R₁ errs in proportion to |Q₁| |R₁|, which exceeds X if the sum cancels.
    """
    growths = [largest_growth(p.g, p.r, factors.r) for p in factors.passes if p.r is not None]
    return _SOLVE_NOISE * math.sqrt(len(factors.r)) * max([1.0, *growths])
