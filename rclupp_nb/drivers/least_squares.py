"""`lstsq`, the replacement for `numpy.linalg.lstsq`."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.arrays import Array
from rclupp_nb.batches.inputs import Solution, as_regression
from rclupp_nb.drivers.heavy_rows import has_heavy_rows, solve_by_grades
from rclupp_nb.drivers.pseudoinverse import Pseudoinverse
from rclupp_nb.drivers.rank import as_rcond, common_exponent, pseudoinverse, singular_values
from rclupp_nb.drivers.reduced import Reduced, ldexp
from rclupp_nb.drivers.refinement import can_refine, refined, squared_residuals
from rclupp_nb.drivers.route import equilibrate, factor, require_representable
from rclupp_nb.tall import Tall
from rclupp_nb.validation import require_flag

# Heavy rows that make A no more ill conditioned than this cost an unrefined solution little.
_HARMLESS_CONDITION = 256


def lstsq(
    A: ArrayLike,
    b: ArrayLike,
    rcond: float | None = None,
    *,
    refine: bool = True,
    weights: ArrayLike | None = None,
) -> Solution:
    """Return the shortest x that minimises ‖b - A x‖, without storing Q.

    Parameters
    ----------
    A : array_like or SciPy sparse matrix, shape (m, n)
    b : array_like, shape (m,) or (m, k)
        Both real and finite. The work is in float32 only if both are.
    rcond : float, optional
        If given, singular values of A up to `rcond` times the largest count as zero, as in
        NumPy. By default the columns are first scaled to equal length, and a direction that
        may be rounding noise is dropped unless the fit needs it.
    refine : bool
        Improve x with residuals in twice the working precision.
    weights : array_like, shape (m,), optional
        Minimise the sum of ``weights * abs(b - A @ x)**2``; all four results are then those of
        the rows times ``sqrt(weights)``. A weight of 0 drops its row.

    Returns
    -------
    x : ndarray, shape (n,) or (n, k)
    residuals : ndarray, shape (1,), (k,) or (0,)
        Each column's ‖b - A x‖². Empty if the rank is below n, or m ≤ n.
    rank : int
    s : ndarray, shape (min(m, n),)
        The singular values of A.

    Warns
    -----
    numpy.exceptions.RankWarning
        Without `rcond`, if a direction or a column that may be rounding noise is kept.

    Examples
    --------
    >>> x, residuals, rank, s = lstsq([[1, 0], [1, 1], [1, 2]], [1, 3, 5])
    >>> x, rank
    (array([1., 2.]), 2)
    """
    problem = as_regression(A, b, weights)
    return problem.unscaled(lstsq_of(problem.a, problem.b, rcond, refine, problem.is_vector))


def lstsq_of(a: Tall, b: Tall, rcond: Any, refine: bool, is_vector: bool) -> Solution:
    """Do the work of `lstsq` on any tall matrices."""
    require_flag(refine, "refine")
    rcond = as_rcond(rcond)
    (m, n), k = a.shape, b.shape[1]
    b, b_exponents = equilibrate(b, "b")
    shifts = np.zeros(k, np.intc) if b_exponents is None else b_exponents
    with np.errstate(all="ignore"):
        if m and n:
            x, residuals, rank, s = _solve(a, b, shifts, rcond, refine)
        else:
            real = np.finfo(a.dtype).dtype
            squares = b.gram().diagonal().real if m and k else np.empty(0, real)
            residuals = np.ldexp(squares, 2 * shifts[: len(squares)])
            x, rank, s = np.zeros((n, k), a.dtype), 0, np.empty(0, real)
    return x[:, 0] if is_vector else x, residuals, rank, s


def may_hide_heavy_rows(s: Array, refine: bool) -> bool:
    """Return whether A is as ill conditioned as it would be with rows heavy enough to do harm."""
    limit = float(np.finfo(s.dtype).eps) ** (-1 / 3) if refine else _HARMLESS_CONDITION
    return float(s[0]) > limit * float(s[-1])


def _solve(a: Tall, b: Tall, shifts: Array, rcond: float | None, refine: bool) -> Solution:
    (m, n), a = a.shape, a.beside(b)
    scaled = factor(a, rng=0, wants_q=False, name="A")
    exponents = np.zeros(n, np.intc) if scaled.exponents is None else scaled.exponents
    problem = Reduced(scaled.r, scaled.qt_b, np.full(b.shape[1], np.nan), m, exponents)
    s = singular_values(problem)
    measure = functools.partial(squared_residuals, scaled.x, b, scaled.qt_b)
    if is_graded := may_hide_heavy_rows(s, refine) and has_heavy_rows(a):
        problem, s, inverse = solve_by_grades(a, exponents, rcond)
    else:
        inverse = pseudoinverse(problem, s, rcond, measure)

    x, misfit = first_solution(problem, inverse), problem.misfit
    if inverse.rank and x.size:
        if refine and can_refine(inverse):
            x, squares, doubt = refined(scaled.x, inverse, x)
            # The rounding of x alone can leave residuals in heavy rows that swamp the true ones.
            is_swamped = is_graded & (doubt >= np.finfo(x.dtype).eps * squares)
            misfit = np.where(is_swamped, misfit, np.sqrt(squares))
        elif m > n == inverse.rank and not is_graded:
            misfit = np.sqrt(measure(inverse))
    return in_users_units(x, misfit, inverse.rank, s, m, exponents, shifts)


def first_solution(problem: Reduced, inverse: Pseudoinverse) -> Array:
    """Return the unrefined solution, for A and b as they are scaled."""
    if inverse.rank and problem.qt_b.size:
        return inverse.solution(inverse.from_qt_b(problem.qt_b))
    return np.zeros((len(inverse.lengths), problem.qt_b.shape[1]), problem.r.dtype)


def in_users_units(
    x: Array, misfit: Array, rank: int, s: Array, m: int, exponents: Array, shifts: Array
) -> Solution:
    """Return the results of `lstsq`, given those of A / 2**exponents and b / 2**shifts."""
    x = require_representable(ldexp(x, shifts - exponents[:, None]), "the solution")
    squares = np.ldexp(misfit, shifts, dtype=float) ** 2 if m > len(x) == rank else misfit[:0]
    return x, squares.astype(s.dtype), rank, np.ldexp(s, common_exponent(exponents))


def solve_reduced(problem: Reduced, shifts: Array, rcond: float | None) -> Solution:
    """Return the results of `lstsq` from the triangle alone; b was divided by 2**shifts."""
    with np.errstate(all="ignore"):
        s = singular_values(problem)
        inverse = pseudoinverse(problem, s, rcond)
        x = first_solution(problem, inverse)
        return in_users_units(
            x, problem.misfit, inverse.rank, s, problem.rows, problem.exponents, shifts
        )
