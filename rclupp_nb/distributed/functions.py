"""The public functions on Dask: the in-memory drivers and listings, given an `OnDask` matrix."""

from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.algorithms.checked import QRResult, factor
from rclupp_nb.algorithms.runs import Run
from rclupp_nb.distributed.tall import OnDask, as_dask_array
from rclupp_nb.drivers.least_squares import Solution, lstsq_of, require_right_hand_side
from rclupp_nb.drivers.qr import qr_of
from rclupp_nb.drivers.svd import svd_of
from rclupp_nb.sketches import Sketch
from rclupp_nb.validation import Seed, as_real_array, require_flag, working_dtype


def qr(x: Any, mode: str = "reduced", *, pivoting: bool = False, rng: Seed = 0) -> Any:
    """Return a lazy Q and R, or R alone, with the guarantee of `rclupp_nb.qr`.

    Parameters
    ----------
    x : dask.array.Array, shape (m, n)
    mode, pivoting, rng
        As for `rclupp_nb.qr`.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.random.default_rng(0).standard_normal((1000, 4), chunks=(250, 4))
    >>> Q, R = qr(x)
    >>> Q.chunks == x.chunks, R.shape
    (True, (4, 4))
    """
    return qr_of(OnDask.wrap(x), mode, pivoting, rng)


def svd(x: Any, *, compute_uv: bool = True) -> Any:
    """Return the thin SVD: a lazy U, the singular values and Vh.

    Parameters
    ----------
    x : dask.array.Array, shape (m, n)
    compute_uv : bool
        False returns the singular values alone.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.random.default_rng(0).standard_normal((1000, 4), chunks=(250, 4))
    >>> U, s, Vh = svd(x)
    >>> U.shape, s.shape
    ((1000, 4), (4,))
    """
    require_flag(compute_uv, "compute_uv")
    return svd_of(OnDask.wrap(x), compute_uv)


def lstsq(a: Any, b: Any, rcond: float | None = None, *, refine: bool = True) -> Solution:
    """Return the four values of `rclupp_nb.lstsq`.

    Parameters
    ----------
    a : dask.array.Array, shape (m, n)
    b : dask.array.Array or array_like, shape (m,) or (m, k)
    rcond, refine
        As for `rclupp_nb.lstsq`.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.random.default_rng(0).standard_normal((1000, 4), chunks=(250, 4))
    >>> lstsq(x, 2 * x[:, 0] + x[:, 1] - x[:, 2] + 3 * x[:, 3])[0].round(12)
    array([ 2.,  1., -1.,  3.])
    """
    a = as_dask_array(a, "a")
    b = as_dask_array(b, "b") if isinstance(b, da.Array) else as_real_array(b, "b")
    dtype = np.result_type(working_dtype(a.dtype, "a"), working_dtype(b.dtype, "b"))
    matrix = OnDask.wrap(a, "a", dtype)
    require_right_hand_side(a.shape, b.shape)
    columns, chunks = b[:, None] if b.ndim == 1 else b, (a.chunks[0], -1)
    columns = columns.rechunk(chunks) if isinstance(b, da.Array) else da.from_array(columns, chunks)
    return lstsq_of(matrix, OnDask.wrap(columns, "b", dtype), rcond, refine, is_vector=b.ndim == 1)


def _factor(name: str, x: Any, **options: Any) -> QRResult:
    tall = OnDask.wrap(x)
    return factor(name, tall, Run(tall.dtype), options)


def choleskyqr2(x: Any) -> QRResult:
    """Return a lazy Q and R by `rclupp_nb.choleskyqr2`, with its errors and warnings.

    Parameters
    ----------
    x : dask.array.Array, shape (m, n)
        With m ≥ n.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.random.default_rng(0).standard_normal((1000, 4), chunks=(250, 4))
    >>> Q, R = choleskyqr2(x)
    >>> Q.chunks == x.chunks, R.shape
    (True, (4, 4))
    """
    return _factor("choleskyqr2", x)


def scholeskyqr3(x: Any, shift: float | None = None) -> QRResult:
    """Return a lazy Q and R by `rclupp_nb.scholeskyqr3`, with its errors and warnings.

    Parameters
    ----------
    x : dask.array.Array, shape (m, n)
        With m ≥ n.
    shift
        As in memory.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.random.default_rng(0).standard_normal((1000, 4), chunks=(250, 4))
    >>> Q, R = scholeskyqr3(x)
    >>> Q.chunks == x.chunks, R.shape
    (True, (4, 4))
    """
    return _factor("scholeskyqr3", x, shift=shift)


def rcholeskyqr(
    x: Any,
    *,
    sketch: str | Sketch | ArrayLike = "sparse",
    sketch_size: int | None = None,
    rng: Seed = None,
) -> QRResult:
    """Return a lazy Q and R by `rclupp_nb.rcholeskyqr`, with its errors and warnings.

    Parameters
    ----------
    x : dask.array.Array, shape (m, n)
        With m ≥ n.
    sketch, sketch_size, rng
        As in memory.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.random.default_rng(0).standard_normal((1000, 4), chunks=(250, 4))
    >>> Q, R = rcholeskyqr(x)
    >>> Q.chunks == x.chunks, R.shape
    (True, (4, 4))
    """
    return _factor("rcholeskyqr", x, sketch=sketch, sketch_size=sketch_size, rng=rng)


def rclupp(
    x: Any,
    *,
    sketch: str | Sketch | ArrayLike = "sparse",
    sketch_size: int | None = None,
    rng: Seed = None,
) -> QRResult:
    """Return a lazy Q and R by `rclupp_nb.rclupp`, with its errors and warnings.

    Parameters
    ----------
    x : dask.array.Array, shape (m, n)
        With m ≥ n.
    sketch, sketch_size, rng
        As in memory.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.random.default_rng(0).standard_normal((1000, 4), chunks=(250, 4))
    >>> Q, R = rclupp(x)
    >>> Q.chunks == x.chunks, R.shape
    (True, (4, 4))
    """
    return _factor("rclupp", x, sketch=sketch, sketch_size=sketch_size, rng=rng)
