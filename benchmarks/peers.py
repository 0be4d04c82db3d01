"""What we are compared with. Each takes a Fortran-ordered matrix, the layout that suits it."""

import functools
import importlib.util

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

GEQRT_BLOCKS = (16, 32, 128)
HAS_TORCH = importlib.util.find_spec("torch") is not None


def geqrt(x, block, mode="reduced"):
    m, n = x.shape
    reflectors, t, _ = lapack.dgeqrt(min(block, n), x)
    r = np.triu(reflectors[:n])
    if mode == "r":
        return r
    return lapack.dgemqrt(reflectors, t, np.eye(m, n, order="F"), overwrite_c=True)[0], r


def scipy_qr(x, mode="reduced"):
    if mode == "r":  # SciPy's own "r" would build an m×n triangle
        return scipy.linalg.qr(x, mode="raw", check_finite=False)[1]
    return scipy.linalg.qr(x, mode="economic", check_finite=False)


def torch_qr(x, mode="reduced"):
    import torch

    q, r = torch.linalg.qr(torch.from_numpy(x), mode=mode)
    return r.numpy() if mode == "r" else (q.numpy(), r.numpy())


def blas_choleskyqr2(x):
    first = lapack.dpotrf(blas.dsyrk(1.0, x, trans=1))[0]
    q = blas.dtrsm(1.0, first, x, side=1)
    second = lapack.dpotrf(blas.dsyrk(1.0, q, trans=1))[0]
    return blas.dtrsm(1.0, second, q, side=1, overwrite_b=True), blas.dtrmm(1.0, second, first)


HOUSEHOLDER = {
    "numpy": np.linalg.qr,
    "scipy": scipy_qr,
    **{f"geqrt {block}": functools.partial(geqrt, block=block) for block in GEQRT_BLOCKS},
    **({"torch": torch_qr} if HAS_TORCH else {}),
}
