"""The building blocks of the algorithms, each on its own and with its input checked.

Each takes real, finite matrices in any layout and leaves them unchanged. It computes in
float32 if all are float32, else in float64, or in the simulated `arithmetic` (an `Arithmetic`
or a format's name), in which case it returns float64. A failed pivot or an overflow raises
`BreakdownError`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.algorithms import steps
from rclupp_nb.algorithms.checked import QRResult
from rclupp_nb.algorithms.runs import convert, finish, start
from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arrays import Array
from rclupp_nb.simulation import as_arithmetic
from rclupp_nb.sketches import Sketch, as_sketch
from rclupp_nb.tall import InMemory
from rclupp_nb.validation import Seed, as_matrix, finite_peaks

__all__ = [
    "cholesky",
    "gram",
    "householder_qr",
    "lu",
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
    step: Callable[..., Any], arithmetic: Any, shapes: list[tuple[int, int]], *matrices: Array
) -> Any:
    """Return the results of ``step(arithmetic, *matrices)``, or zeros of `shapes` for no data."""
    choice, dtype = as_arithmetic(arithmetic), np.result_type(*matrices)
    returned = dtype if choice is None else np.dtype(np.float64)
    if matrices[0].size == 0:
        return [np.zeros(shape, returned) for shape in shapes]
    started = start(choice, dtype)
    results = finish(step(started, *(convert(started, matrix) for matrix in matrices)))
    parts = [x.result() if isinstance(x, InMemory) else x for x in results]
    return [x.astype(returned, copy=False) if x.dtype.kind == "f" else x for x in parts]


def _tall(arithmetic: KernelArithmetic, x: Array) -> InMemory:
    return InMemory(x, arithmetic=arithmetic)


def sketch(
    X: ArrayLike,
    sketch: str | Sketch | ArrayLike = "sparse",
    *,
    sketch_size: int | None = None,
    rng: Seed = None,
    arithmetic: Any = None,
) -> Array:
    """Return S X.

    Parameters
    ----------
    X : array_like, shape (m, n)
    sketch, sketch_size, rng
        As for `rclupp_nb.rclupp`, except that s may be below n.
    arithmetic : optional

    Examples
    --------
    >>> sketch([[1.0, 2.0], [3.0, 4.0]], [[1, -1]])
    array([[-2., -2.]])
    """
    x = _checked(X, "X")
    s = as_sketch(sketch, sketch_size, rng, x.shape)
    shapes = [(s.size, x.shape[1])]
    return _apply(lambda a, x: (steps.sketch(a, s, _tall(a, x)),), arithmetic, shapes, x)[0]


def _lu_of_any_shape(arithmetic: KernelArithmetic, x: Array) -> tuple[InMemory, Array, Array]:
    m = len(x)
    lower, upper, order = steps.lu(arithmetic, _tall(arithmetic, x[:, :m]))
    if x.shape[1] > m:
        rest = _tall(arithmetic, x[order, m:].T).solve(lower.result().T)
        upper = np.hstack([upper, finish(rest).result().T])
    return lower, upper, order


def lu(X: ArrayLike, *, arithmetic: Any = None) -> tuple[Array, Array, Array]:
    """Return L, U and the row order p of LU with partial pivoting: ``X[p] = L @ U``.

    Parameters
    ----------
    X : array_like, shape (m, n)
    arithmetic : optional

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
    lower, upper, *order = _apply(_lu_of_any_shape, arithmetic, [(m, 0), (0, n)], x)
    return lower, upper, order[0] if order else np.arange(m)


def householder_qr(X: ArrayLike, *, arithmetic: Any = None) -> QRResult:
    """Return the reduced Q and R, by blocked Householder reflections in a tree over the rows.

    Parameters
    ----------
    X : array_like, shape (m, n)
        Tall or wide.
    arithmetic : optional

    Examples
    --------
    >>> householder_qr([[3.0], [4.0]]).R
    array([[5.]])
    """
    x = _checked(X, "X")
    shapes = [(len(x), 0), (0, x.shape[1])]
    return QRResult(
        *_apply(lambda a, x: steps.householder_with_q(a, _tall(a, x)), arithmetic, shapes, x)
    )


def gram(X: ArrayLike, *, arithmetic: Any = None) -> Array:
    """Return the Gram matrix XᵀX, exactly symmetric.

    Parameters
    ----------
    X : array_like, shape (m, n)
    arithmetic : optional

    Examples
    --------
    >>> gram([[1, 2], [3, 4]])
    array([[10., 14.],
           [14., 20.]])
    """
    x = _checked(X, "X")
    shapes = [(x.shape[1], x.shape[1])]
    return _apply(lambda a, x: (steps.gram(a, _tall(a, x)),), arithmetic, shapes, x)[0]


def cholesky(G: ArrayLike, *, arithmetic: Any = None) -> Array:
    """Return the upper triangular R with RᵀR = G.

    Parameters
    ----------
    G : array_like, shape (n, n)
        Symmetric positive definite, or the upper triangle of such a matrix.
    arithmetic : optional

    Examples
    --------
    >>> cholesky([[4, 2], [2, 10]])
    array([[2., 1.],
           [0., 3.]])
    """
    g = _square(G, "G")
    if (
        np.tril(g, -1).any()
        and np.abs(g / 2 - g.conj().T / 2).max() > np.finfo(g.dtype).eps ** 0.5 * np.abs(g).max()
    ):
        raise ValueError("G is not symmetric: pass numpy.triu(G) to use its upper triangle alone")
    return _apply(lambda a, g: (steps.cholesky(a, g),), arithmetic, [g.shape], g)[0]


def solve_triangular(X: ArrayLike, R: ArrayLike, *, arithmetic: Any = None) -> Array:
    """Return X R⁻¹, by substitution along each row.

    Parameters
    ----------
    X : array_like, shape (m, n)
    R : array_like, shape (n, n)
        Upper triangular.
    arithmetic : optional

    Examples
    --------
    >>> solve_triangular([[2, 7]], [[2, 1], [0, 3]])
    array([[1., 2.]])
    """
    x = _checked(X, "X")
    r = _upper_triangular(R, "R", x.shape[1])
    return _apply(lambda a, x, r: (steps.solve(a, _tall(a, x), r),), arithmetic, [x.shape], x, r)[0]


def triangular_product(A: ArrayLike, B: ArrayLike, *, arithmetic: Any = None) -> Array:
    """Return A B for two upper triangular matrices.

    Parameters
    ----------
    A, B : array_like, shape (n, n)
    arithmetic : optional

    Examples
    --------
    >>> triangular_product([[1, 2], [0, 3]], [[4, 5], [0, 6]])
    array([[ 4., 17.],
           [ 0., 18.]])
    """
    left = _upper_triangular(A, "A")
    right = _upper_triangular(B, "B", len(left))
    return _apply(lambda *given: (steps.product(*given),), arithmetic, [left.shape], left, right)[0]
