"""`qr`, the replacement for `numpy.linalg.qr`."""

from typing import Any, Literal, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.algorithms.accuracy import column_norms
from rclupp_nb.algorithms.checked import QRResult
from rclupp_nb.arithmetic.native import native
from rclupp_nb.arrays import Array, ldexp
from rclupp_nb.drivers.output import as_output
from rclupp_nb.drivers.route import FASTER, Scaled, factor, log_householder
from rclupp_nb.kernels.pivoting import pivoted_qr
from rclupp_nb.kernels.small import factor_small
from rclupp_nb.runtime.sizes import is_small_matrix
from rclupp_nb.tall import InMemory, Tall
from rclupp_nb.validation import (
    Seed,
    as_generator,
    as_matrix,
    require_choice,
    require_flag,
    require_matrix,
    working_dtype,
)

MODES = ("reduced", "r")


class PivotedQRResult(NamedTuple):
    """The factors of ``X[:, p] = Q @ R``."""

    Q: Array
    R: Array
    p: Array


@overload
def qr(
    X: ArrayLike,
    mode: Literal["reduced"] = ...,
    *,
    pivoting: Literal[False] = ...,
    rng: Seed = ...,
    out: Array | None = ...,
) -> QRResult: ...
@overload
def qr(
    X: ArrayLike,
    mode: Literal["reduced"] = ...,
    *,
    pivoting: Literal[True],
    rng: Seed = ...,
    out: Array | None = ...,
) -> PivotedQRResult: ...
@overload
def qr(
    X: ArrayLike, mode: Literal["r"], *, pivoting: Literal[False] = ..., rng: Seed = ...
) -> Array: ...
@overload
def qr(
    X: ArrayLike, mode: Literal["r"], *, pivoting: Literal[True], rng: Seed = ...
) -> tuple[Array, Array]: ...
@overload
def qr(
    X: ArrayLike, mode: str = ..., *, pivoting: bool = ..., rng: Seed = ..., out: Array | None = ...
) -> Any: ...
def qr(
    X: ArrayLike,
    mode: str = "reduced",
    *,
    pivoting: bool = False,
    rng: Seed = 0,
    out: Array | None = None,
) -> Any:
    """Factor a matrix as ``Q @ R``, accurately at any condition number and rank.

    With T = 10 n + 100, tests find ‖QᴴQ - I‖_F ≤ T u and ‖(QR - X)ⱼ‖ ≤ T u ‖Xⱼ‖ for each column,
    also on matrices built to make rounding errors line up. What is proved, to first order in u,
    is n (3 n + d + 1) T u / 16 and 2 n^1.5 T u, where d ≤ 36 + log₂ m is the depth of a sum.
    The route taken is reported to the logger "rclupp_nb" at level INFO.

    Parameters
    ----------
    X : array_like, shape (m, n)
        Finite. float32 and complex64 keep their type, float16 becomes float32, and all else is
        factored in float64 or complex128.
    mode : {"reduced", "r"}
        "r" returns R alone, and never stores Q.
    pivoting : bool
        Reorder the columns so that R's diagonal does not increase, which reveals the rank.
    rng : optional
        Seeds the sketch. One seed gives the same bits on any number of threads.
    out : ndarray, shape (m, k), optional
        Receives Q, and is returned as Q. It has Q's type and any layout, and does not overlap X.

    Returns
    -------
    Q : ndarray, shape (m, k)
        k = min(m, n). Absent for ``mode="r"``.
    R : ndarray, shape (k, n)
        Upper triangular, with a real, non-negative diagonal.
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
    if out is not None:
        result = qr_of(_forming_q_in(out, X, mode, pivoting, rng), mode, pivoting, rng)
        return result._replace(Q=out)
    x = as_matrix(X)
    is_plain = pivoting is False and type(rng) is int and rng >= 0 and type(mode) is str
    is_small = is_plain and mode in MODES and x.size and is_small_matrix(*x.shape)
    if is_small and (factors := factor_small(x, mode != "r")):
        log_householder(x.shape, FASTER)
        return factors[1] if mode == "r" else QRResult(*factors)
    return qr_of(InMemory(x, keeps=mode != "r"), mode, pivoting, rng)


def _checked_seed(mode: str, pivoting: bool, rng: Seed) -> Seed:
    """Check the options, and return the seed."""
    require_choice(mode, MODES, "mode")
    require_flag(pivoting, "pivoting")
    # A small matrix cannot afford to build a generator.
    return rng if type(rng) is int and rng >= 0 else as_generator(rng)


def _forming_q_in(out: Array, data: ArrayLike, mode: str, pivoting: bool, rng: Seed) -> Tall:
    _checked_seed(mode, pivoting, rng)
    if mode == "r":
        raise ValueError("out receives Q, which mode='r' does not form: omit one of them")
    x = np.asarray(data) if type(data) in (np.ndarray, np.memmap) else as_matrix(data)
    require_matrix(x.shape, "X")
    dtype = working_dtype(x.dtype, "X")
    q = as_output(out, (len(x), min(x.shape)), dtype, X=x)
    if x.shape == q.shape and not (x.dtype == dtype and x.flags.aligned):
        q[...] = x  # converted there, and not in a copy
        return InMemory(q, out=q)
    return InMemory(as_matrix(x), out=q)


def qr_of(x: Tall, mode: str, pivoting: bool, rng: Seed) -> Any:
    """Do the work of `qr` on any tall matrix."""
    rng = _checked_seed(mode, pivoting, rng)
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
