"""`lstsq`, the replacement for `numpy.linalg.lstsq`."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.algorithms.accuracy import column_norms
from rclupp_nb.arrays import Array
from rclupp_nb.drivers.pseudoinverse import Pseudoinverse, pseudoinverse
from rclupp_nb.drivers.route import equilibrate, factor, require_representable
from rclupp_nb.drivers.svd import svd
from rclupp_nb.kernels.double_word import add_pairs
from rclupp_nb.tall import InMemory, Tall
from rclupp_nb.validation import as_matrix, as_real_array, require_flag

Solution = tuple[Array, Array, int, Array]

_MOST_REFINEMENTS = 10


def lstsq(
    A: ArrayLike, b: ArrayLike, rcond: float | None = None, *, refine: bool = True
) -> Solution:
    """Return the shortest x that minimises ‖b - A x‖, without storing Q.

    Parameters
    ----------
    A : array_like, shape (m, n)
    b : array_like, shape (m,) or (m, k)
        Both real and finite. The work is in float32 only if both are.
    rcond : float, optional
        If given, singular values of A up to `rcond` times the largest count as zero, as in
        NumPy. By default the columns are first scaled to equal length, and the cut-off is
        ``max(min(m, n), 16)`` times the machine epsilon.
    refine : bool
        Improve x with residuals in twice the working precision.

    Returns
    -------
    x : ndarray, shape (n,) or (n, k)
    residuals : ndarray, shape (1,), (k,) or (0,)
        Each column's ‖b - A x‖². Empty if the rank is below n, or m ≤ n.
    rank : int
    s : ndarray, shape (min(m, n),)
        The singular values of A.

    Examples
    --------
    >>> x, residuals, rank, s = lstsq([[1, 0], [1, 1], [1, 2]], [1, 3, 5])
    >>> x, rank
    (array([1., 2.]), 2)
    """
    a, sides = as_matrix(A, "A"), as_real_array(b, "b")
    require_right_hand_side(a.shape, sides.shape)
    dtype = np.result_type(a, sides)
    columns = sides[:, None] if sides.ndim == 1 else sides
    a_tall, b_tall = (InMemory(x.astype(dtype, copy=False), keeps=False) for x in (a, columns))
    return lstsq_of(a_tall, b_tall, rcond, refine, is_vector=sides.ndim == 1)


def require_right_hand_side(a_shape: tuple[int, ...], b_shape: tuple[int, ...]) -> None:
    """Refuse a b that does not fit A."""
    if len(b_shape) not in (1, 2) or b_shape[0] != a_shape[0]:
        m = a_shape[0]
        raise ValueError(f"b must have shape ({m},) or ({m}, k) to match A, got {b_shape}")


def lstsq_of(a: Tall, b: Tall, rcond: Any, refine: bool, is_vector: bool) -> Solution:
    """Do the work of `lstsq` on any tall matrices."""
    require_flag(refine, "refine")
    if not (rcond is None or (isinstance(rcond, numbers.Real) and math.isfinite(rcond))):
        raise ValueError(f"rcond must be None or a finite number, got {rcond!r}")
    (m, n), k = a.shape, b.shape[1]
    b, b_exponents = equilibrate(b, "b")
    x, squares = np.zeros((n, k), a.dtype), np.zeros(k, a.dtype)
    rank, s, shifts = 0, np.empty(0, a.dtype), 0 if b_exponents is None else b_exponents

    with np.errstate(all="ignore"):
        if m and n:
            scaled = factor(a.beside(b), rng=0, wants_q=False, name="A")
            s = svd(scaled.unscaled_r(), compute_uv=False)
            inverse = pseudoinverse(scaled, s, None if rcond is None else float(rcond))
            rank = inverse.rank
            if rank and k:
                x = inverse.solution(inverse.from_qt_b(scaled.qt_b))
                if refine or m > n == rank:
                    x, squares = _refined(scaled.x, inverse, x, _MOST_REFINEMENTS * refine)
            x = np.ldexp(x, shifts - (0 if scaled.exponents is None else scaled.exponents[:, None]))
            require_representable(x, "the solution")
        elif m and k:
            squares = b.gram().diagonal()
        residuals = np.ldexp(squares, 2 * shifts) if m > n == rank else squares[:0]
    return x[:, 0] if is_vector else x, residuals, rank, s


def _refined(a: Tall, inverse: Pseudoinverse, x: Array, steps: int) -> tuple[Array, Array]:
    """Return the best iterate of the corrected seminormal equations, and its squared residuals.

    Each step is one pass over A. The iterate is kept in twice the working precision, or its
    own rounding would come back amplified by κ².
    """
    iterate = np.stack([x, np.zeros_like(x)], axis=-1)
    best, squares = x.copy(), np.full(x.shape[1], np.inf, x.dtype)
    least_error, going = np.full(x.shape[1], np.inf), np.ones(x.shape[1], bool)
    for _ in range(steps + 1):
        sums = a.normal_residual(iterate)[..., 0]
        coordinates = inverse.from_at_b(sums[:-1])
        correction, error = inverse.solution(coordinates), column_norms(coordinates)

        improved = going & (error < least_error)
        best[:, improved], squares[improved] = iterate[:, improved, 0], sums[-1, improved]
        iterate = add_pairs(iterate, np.stack([correction, np.zeros_like(x)], axis=-1))
        going &= (error < least_error / 2) & (iterate[..., 0] != best).any(axis=0)
        least_error = np.minimum(least_error, error)
        if not going.any():
            break
    return best, squares
