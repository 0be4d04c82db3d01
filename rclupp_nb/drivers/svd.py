"""The thin SVD, through QR and the SVD of the small R."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.arrays import Array
from rclupp_nb.drivers.route import factor, require_representable
from rclupp_nb.tall import InMemory, Tall
from rclupp_nb.validation import as_matrix, finite_peaks, require_flag


class SVDResult(NamedTuple):
    """The factors of ``X = (U * S) @ Vh``, as NumPy returns them."""

    U: Any
    S: Array
    Vh: Array


def svd(X: ArrayLike, full_matrices: bool = False, compute_uv: bool = True) -> Any:
    """Return the thin singular value decomposition of a real matrix.

    Parameters
    ----------
    X : array_like, shape (m, n)
        Real and finite.
    full_matrices : bool
        Must be False; it is there so that calls written for NumPy work.
    compute_uv : bool
        False returns the singular values alone, and stores nothing of the size of X.

    Returns
    -------
    U : ndarray, shape (m, k)
        k = min(m, n).
    S : ndarray, shape (k,)
        The singular values, largest first.
    Vh : ndarray, shape (k, n)

    Examples
    --------
    >>> U, s, Vh = svd([[3, 0], [0, 4], [0, 0]])
    >>> s
    array([4., 3.])
    """
    x = as_matrix(X)
    require_flag(compute_uv, "compute_uv")
    if full_matrices and compute_uv:
        raise ValueError(
            f"only the thin SVD is offered, got full_matrices={full_matrices!r}: pass False"
        )
    if x.shape[0] >= x.shape[1]:
        return svd_of(InMemory(x, keeps=compute_uv), compute_uv)
    finite_peaks(x)  # reports a position in X, not in its transpose
    flipped = svd_of(InMemory(x.T, keeps=compute_uv), compute_uv)
    return SVDResult(flipped.Vh.T, flipped.S, flipped.U.T) if compute_uv else flipped


def svd_of(x: Tall, compute_uv: bool) -> Any:
    """Do the work of `svd` on any tall matrix."""
    if 0 in x.shape:
        s = np.empty(0, x.dtype)
        return SVDResult(x.empty(), s, np.empty((0, x.shape[1]), x.dtype)) if compute_uv else s
    scaled = factor(x, rng=0, wants_q=compute_uv)
    r = scaled.unscaled_r()
    with np.errstate(over="ignore"):
        if not compute_uv or scaled.q is None:
            return require_representable(np.linalg.svd(r, compute_uv=False), "S")
        u, s, vh = np.linalg.svd(r, full_matrices=False)
    return SVDResult(scaled.q.times(u).result(), require_representable(s, "S"), vh)
