"""Cheap checks, on n×n matrices alone, of whether CholeskyQR passes gave an accurate result.

All figures are in units of roundoff, and do not change when columns of X are scaled.
"""

import math

import numpy as np

from rclupp_nb.algorithms.listings import Factors, Pass
from rclupp_nb.arithmetic.formats import Format
from rclupp_nb.arithmetic.native import native
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.sweep import sweep

# The error in a Gram matrix with unit diagonal: independent errors of this size in every entry,
# plus a bias of this size, such as a sum of equal terms gathers.
_GRAM_NOISE, _GRAM_BIAS = 2, 16
# A solve and the product that follows it, with a margin for errors that line up.
_SOLVE_NOISE = 4


def tolerance(n: int) -> int:
    """Return the bound that `qr` keeps on orthogonality and on each column's residual."""
    return 10 * n + 100


def column_norms(a: Array) -> Array:
    """Return the 2-norms of the columns in float64, without overflow and without BLAS."""
    with np.errstate(all="ignore"):
        exponents = np.frexp(np.abs(a).max(axis=0, initial=0))[1]
        moderate = np.ldexp(a, -exponents, dtype=np.float64)
        norms: Array = np.ldexp(np.sqrt(np.einsum("ij,ij->j", moderate, moderate)), exponents)
    return norms


def frobenius(a: Array) -> float:
    """Return the Frobenius norm, as `column_norms` would."""
    return float(column_norms(column_norms(a)[:, None])[0])


def orthogonality_loss(last: Pass, format: Format) -> float:
    """Return a pessimistic estimate of ‖QᵀQ - I‖_F after a pass.

    If E is the error in G and in its Cholesky factor Z, then QᵀQ - I ≈ Z⁻ᵀ E Z⁻¹.
    """
    m, n = last.q.shape
    squares = last.g.diagonal()
    with np.errstate(all="ignore"):
        scaled = last.z / np.sqrt(squares)
        # Has the eigenvalues of the inverse of G scaled to a unit diagonal.
        upper = sweep(native(scaled.dtype), np.eye(n, dtype=scaled.dtype), [scaled], gram=True)
        trace, size = float(upper.trace()), math.sqrt(2) * frobenius(upper)
    underflow = m * format.smallest_normal / max(float(squares.min()), math.ulp(0))
    loss = (_GRAM_NOISE + underflow) * trace + _GRAM_BIAS * size
    return math.inf if math.isnan(loss) else loss


def residual_loss(factors: Factors) -> float:
    """Return a pessimistic estimate of the largest ‖(QR - X)ⱼ‖ / ‖Xⱼ‖.

    A solve X = Q₁ R₁ errs in proportion to |Q₁| |R₁|, which exceeds X if the sum cancels.
    """
    norms, growth = column_norms(factors.r), 1.0
    with np.errstate(all="ignore"):
        for earlier in factors.passes:
            if earlier.r is not None:
                terms = column_norms(np.sqrt(earlier.g.diagonal())[:, None] * earlier.r)
                growth = max(growth, float(np.nan_to_num(terms / norms, nan=np.inf).max()))
    return _SOLVE_NOISE * math.sqrt(len(norms)) * growth
