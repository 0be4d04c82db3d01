"""`qr`, the replacement for `numpy.linalg.qr`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.algorithms.accuracy import column_norms
from rclupp_nb.algorithms.checked import QRResult
from rclupp_nb.arithmetic.native import native
from rclupp_nb.arrays import Array, ldexp
from rclupp_nb.drivers.route import Scaled, factor
from rclupp_nb.kernels.pivoting import pivoted_qr
from rclupp_nb.tall import InMemory, Tall
from rclupp_nb.validation import Seed, as_generator, as_matrix, require_choice, require_flag

MODES = ("reduced", "r")


class PivotedQRResult(NamedTuple):
    """The factors of ``X[:, p] = Q @ R``."""

    Q: Array
    R: Array
    p: Array


def qr(X: ArrayLike, mode: str = "reduced", *, pivoting: bool = False, rng: Seed = 0) -> Any:
    """Factor a real matrix as ``Q @ R``, accurately at any condition number and rank.

    With tol = (10 n + 100) u, ‖QᵀQ - I‖_F ≤ tol and ‖(QR - X)ⱼ‖ ≤ tol ‖Xⱼ‖ for each column.
    The route taken is reported to the logger "rclupp_nb" at level INFO.

    Parameters
    ----------
    X : array_like, shape (m, n)
        Real and finite. float32 and float16 are factored in float32, all else in float64.
    mode : {"reduced", "r"}
        "r" returns R alone, and never stores Q.
    pivoting : bool
        Reorder the columns so that R's diagonal does not increase, which reveals the rank.
    rng : optional
        Seeds the sketch. One seed gives the same bits on any number of threads.

    Returns
    -------
    Q : ndarray, shape (m, k)
        k = min(m, n). Absent for ``mode="r"``.
    R : ndarray, shape (k, n)
        Upper triangular, with a non-negative diagonal.
    p : ndarray, shape (n,)
        Only with `pivoting`: ``X[:, p] = Q @ R``.

    Raises
    ------
    RangeError
        If a column's norm is beyond the largest floating-point number.

    Examples
    --------
    >>> Q, R = qr([[3, 1], [4, 2], [0, 0]])
    >>> R.round(12)
    array([[5. , 2.2],
           [0. , 0.4]])
    >>> qr([[1, 3], [1, 4]], pivoting=True).p
    array([1, 0])
    """
    return qr_of(InMemory(as_matrix(X), keeps=mode != "r"), mode, pivoting, rng)


def qr_of(x: Tall, mode: str, pivoting: bool, rng: Seed) -> Any:
    """Do the work of `qr` on any tall matrix."""
    require_choice(mode, MODES, "mode")
    require_flag(pivoting, "pivoting")
    if not (type(rng) is int and rng >= 0):  # a small matrix cannot afford to build a generator
        rng = as_generator(rng)
    n = x.shape[1]
    if 0 in x.shape:
        q, r, order = x.empty(), np.empty((0, n), x.dtype), np.arange(n)
    else:
        scaled = factor(x, rng, wants_q=mode != "r")
        if pivoting:
            scaled, order = _pivoted(scaled)
        r = scaled.unscaled_r()
        if pivoting:
            # Columns that tie for a pivot can come out a rounding error in the wrong order.
            np.fill_diagonal(r, np.minimum.accumulate(r.diagonal().real))
        q = None if mode == "r" or scaled.q is None else scaled.q.result()
    if mode == "r":
        return (r, order) if pivoting else r
    return PivotedQRResult(q, r, order) if pivoting else QRResult(q, r)


def _pivoted(scaled: Scaled) -> tuple[Scaled, Array]:
    """Pivot the small R, whose columns have the lengths and angles of those of X."""
    exponents = np.frexp(column_norms(scaled.r))[1]
    with np.errstate(under="ignore"):
        unit = ldexp(scaled.r, -exponents)
    if scaled.exponents is not None:
        exponents += scaled.exponents
    rotation, r, order = pivoted_qr(native(unit.dtype), unit, exponents)
    q = None if scaled.q is None else scaled.q.times(rotation)
    return scaled._replace(q=q, r=r, exponents=exponents[order]), order
