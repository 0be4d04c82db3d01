"""The building blocks of the algorithms, each on its own and with its input checked.

Each takes finite real or complex matrices in any layout, and leaves them unchanged. It computes
in single precision if all are single, else in double. A failed pivot or an overflow raises
`BreakdownError`. Transposes are conjugate ones. All take two options:

arithmetic
    An `Arithmetic` or a format's name, for real matrices. The result is then float64.
name
    What a breakdown calls this step, and so does `rclupp_nb.trace`, which takes any function
    from X to (Q, R) that is written with these blocks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.algorithms import steps
from rclupp_nb.algorithms.calls import Call, perform
from rclupp_nb.algorithms.checked import QRResult
from rclupp_nb.arrays import Array
from rclupp_nb.arrays import adjoint as _adjoint
from rclupp_nb.simulation import as_arithmetic
from rclupp_nb.sketches import SketchLike, SketchSize, as_sketch
from rclupp_nb.tall import InMemory
from rclupp_nb.validation import Seed, as_matrix, finite_peaks, require_flag

__all__ = [
    "cholesky",
    "givens_qr",
    "gram",
    "householder_qr",
    "lu",
    "product",
    "sketch",
    "solve_triangular",
    "triangular_product",
]


def _checked(data: ArrayLike, name: str) -> Array:
    matrix = as_matrix(data, name)
    finite_peaks(matrix, name)
    return matrix


def _square(data: ArrayLike, name: str, n: int | None = None) -> Array:
    matrix = _checked(data, name)
    n = len(matrix) if n is None else n
    if matrix.shape != (n, n):
        raise ValueError(f"{name} must have the square shape {(n, n)}, got {matrix.shape}")
    return matrix


def _upper_triangular(data: ArrayLike, name: str, n: int | None = None) -> Array:
    matrix = _square(data, name, n)
    for i, j in np.argwhere(np.tril(matrix, -1))[:1]:
        raise ValueError(
            f"{name} must be upper triangular, but entry ({i}, {j}) is {matrix[i, j]}: "
            f"pass numpy.triu({name}) to ignore the lower part"
        )
    return matrix


def _apply(
    step: Callable[..., Any], arithmetic: Any, name: Any, empty: list[Any], *operands: Any
) -> Any:
    """Return the results of a step as arrays; for no data, the `empty` arrays or shapes."""
    if not (name is None or (isinstance(name, str) and name and "#" not in name)):
        raise ValueError(f"name must be a string that is not empty and has no '#', got {name!r}")
    matrices = [x for x in operands if isinstance(x, np.ndarray | InMemory)]
    choice, dtype = as_arithmetic(arithmetic), np.result_type(*(x.dtype for x in matrices))
    if any(0 in x.shape for x in matrices):
        parts = [np.zeros(x, dtype) if isinstance(x, tuple) else x.copy() for x in empty]
    else:
        result, choice = perform(Call(step, operands, dtype, choice, name))
        parts = list(result) if isinstance(result, tuple) else [result]
        parts = [x.result() if isinstance(x, InMemory) else x for x in parts]
    returned = dtype if choice is None else np.result_type(dtype, np.float64)
    return [x.astype(returned, copy=False) if x.ndim == 2 else x for x in parts]


def sketch(
    X: ArrayLike,
    sketch: SketchLike = "sparse",
    *,
    sketch_size: SketchSize = None,
    rng: Seed = None,
    arithmetic: Any = None,
    name: str | None = None,
) -> Array:
    """Return S X.

    Parameters
    ----------
    X : array_like, shape (m, n)
    sketch, sketch_size, rng
        As for `rclupp_nb.rclupp`, except that s may be below n.
    arithmetic, name : optional

    Examples
    --------
    >>> sketch([[1.0, 2.0], [3.0, 4.0]], [[1, -1]])
    array([[-2., -2.]])
    """
    x = _checked(X, "X")
    s = as_sketch(sketch, sketch_size, rng, x.shape)
    shapes = [(s.size, x.shape[1])]
    return _apply(steps.sketch, arithmetic, name, shapes, s, InMemory(x))[0]


def lu(
    X: ArrayLike, *, arithmetic: Any = None, name: str | None = None
) -> tuple[Array, Array, Array]:
    """Return L, U and the row order p of LU with partial pivoting: ``X[p] = L @ U``.

    Parameters
    ----------
    X : array_like, shape (m, n)
    arithmetic, name : optional

    Returns
    -------
    L : ndarray, shape (m, k)
        Unit lower trapezoidal, with no entry above 1 in magnitude; k = min(m, n).
    U : ndarray, shape (k, n)
    p : ndarray, shape (m,)

    Examples
    --------
    >>> L, U, p = lu([[1, 1], [2, 4]])
    >>> L[1, 0].item(), U[1, 1].item(), p
    (0.5, -1.0, array([1, 0]))
    """
    x = _checked(X, "X")
    m, n = x.shape
    step, empty = steps.wide_lu if m < n else steps.lu, [(m, 0), (0, n), np.arange(m * (n == 0))]
    return tuple(_apply(step, arithmetic, name, empty, InMemory(x)))


def householder_qr(X: ArrayLike, *, arithmetic: Any = None, name: str | None = None) -> QRResult:
    """Return the reduced Q and R, by blocked Householder reflections in a tree over the rows.

    Parameters
    ----------
    X : array_like, shape (m, n)
        Tall or wide.
    arithmetic, name : optional

    Examples
    --------
    >>> householder_qr([[3.0], [4.0]]).R
    array([[5.]])
    """
    x = _checked(X, "X")
    shapes = [(len(x), 0), (0, x.shape[1])]
    return QRResult(*_apply(steps.householder_with_q, arithmetic, name, shapes, InMemory(x)))


def givens_qr(X: ArrayLike, *, arithmetic: Any = None, name: str | None = None) -> QRResult:
    """Return the reduced Q and R, by Givens rotations of adjacent rows, from the bottom up.

    It runs on one thread, so it suits a sketch better than a large X.

    Parameters
    ----------
    X : array_like, shape (m, n)
        Tall or wide.
    arithmetic, name : optional

    Examples
    --------
    >>> givens_qr([[3.0], [4.0]]).Q
    array([[0.6],
           [0.8]])
    """
    x = _checked(X, "X")
    return QRResult(*_apply(steps.givens, arithmetic, name, [(len(x), 0), (0, x.shape[1])], x))


def gram(X: ArrayLike, *, arithmetic: Any = None, name: str | None = None) -> Array:
    """Return the Gram matrix XᵀX, exactly symmetric.

    Parameters
    ----------
    X : array_like, shape (m, n)
    arithmetic, name : optional

    Examples
    --------
    >>> gram([[1, 2], [3, 4]])
    array([[10., 14.],
           [14., 20.]])
    """
    x = _checked(X, "X")
    shapes = [(x.shape[1], x.shape[1])]
    return _apply(steps.gram, arithmetic, name, shapes, InMemory(x))[0]


def cholesky(G: ArrayLike, *, arithmetic: Any = None, name: str | None = None) -> Array:
    """Return the upper triangular R with RᵀR = G.

    Parameters
    ----------
    G : array_like, shape (n, n)
        Symmetric positive definite, or the upper triangle of such a matrix.
    arithmetic, name : optional

    Examples
    --------
    >>> cholesky([[4, 2], [2, 10]])
    array([[2., 1.],
           [0., 3.]])
    """
    g = _square(G, "G")
    with np.errstate(all="ignore"):
        skew, size = (np.abs(a).max(initial=0) for a in (g / 2 - _adjoint(g) / 2, g))
        is_skew = skew > np.finfo(g.dtype).eps ** 0.5 * size
    if is_skew and np.tril(g, -1).any():
        raise ValueError("G is not symmetric: pass numpy.triu(G) to use its upper triangle alone")
    return _apply(steps.cholesky, arithmetic, name, [g.shape], g)[0]


def solve_triangular(
    X: ArrayLike, R: ArrayLike, *, arithmetic: Any = None, name: str | None = None
) -> Array:
    """Return X R⁻¹, by substitution along each row.

    Parameters
    ----------
    X : array_like, shape (m, n)
    R : array_like, shape (n, n)
        Upper triangular.
    arithmetic, name : optional

    Examples
    --------
    >>> solve_triangular([[2, 7]], [[2, 1], [0, 3]])
    array([[1., 2.]])
    """
    x = _checked(X, "X")
    r = _upper_triangular(R, "R", x.shape[1])
    return _apply(steps.solve, arithmetic, name, [x.shape], InMemory(x), r)[0]


def product(
    A: ArrayLike,
    B: ArrayLike,
    *,
    adjoint: bool = False,
    subtract_from: ArrayLike | None = None,
    arithmetic: Any = None,
    name: str | None = None,
) -> Array:
    """Return A B, AᵀB, or a matrix minus either.

    Parameters
    ----------
    A : array_like, shape (p, k), or (k, p) if `adjoint`
    B : array_like, shape (k, q)
    adjoint : bool
        Whether to take the transpose of A, conjugated if it is complex.
    subtract_from : array_like, shape (p, q), optional
        C, for C - A B.
    arithmetic, name : optional

    Examples
    --------
    >>> q, x = [[1.0], [0.0]], [[3.0], [4.0]]
    >>> r = product(q, x, adjoint=True)
    >>> r, product(q, r, subtract_from=x).T
    (array([[3.]]), array([[0., 4.]]))
    """
    require_flag(adjoint, "adjoint")
    a, b = _checked(A, "A"), _checked(B, "B")
    if a.shape[0 if adjoint else 1] != len(b):
        raise ValueError(
            f"A of shape {a.shape} must have as many {'rows' if adjoint else 'columns'} as B of "
            f"shape {b.shape} has rows, since adjoint={adjoint}"
        )
    a = _adjoint(a) if adjoint else a
    shape = len(a), b.shape[1]
    if subtract_from is None:
        return _apply(steps.general_product, arithmetic, name, [shape], a, b)[0]
    c = _checked(subtract_from, "subtract_from")
    if c.shape != shape:
        raise ValueError(f"subtract_from must have the product's shape {shape}, got {c.shape}")
    return _apply(steps.general_product, arithmetic, name, [c], a, b, c)[0]


def triangular_product(
    A: ArrayLike, B: ArrayLike, *, arithmetic: Any = None, name: str | None = None
) -> Array:
    """Return A B for two upper triangular matrices.

    Parameters
    ----------
    A, B : array_like, shape (n, n)
    arithmetic, name : optional

    Examples
    --------
    >>> triangular_product([[1, 2], [0, 3]], [[4, 5], [0, 6]])
    array([[ 4., 17.],
           [ 0., 18.]])
    """
    left = _upper_triangular(A, "A")
    right = _upper_triangular(B, "B", len(left))
    return _apply(steps.product, arithmetic, name, [left.shape], left, right)[0]
