"""What we are compared with, each in the layout and at the block sizes that suit it."""

import ctypes
import functools
import importlib.util
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import blas, lapack

from benchmarks import timing

_SKETCH_NONZEROS = 2
_TSQR_ROUTINES = ("dlatsqr", "dorgtsqr_row")


def geqrt(x, block, mode="reduced"):
    """LAPACK's Householder QR with recursive panels, real or complex."""
    m, n = x.shape
    factor, expand = lapack.get_lapack_funcs(("geqrt", "gemqrt"), (x,))
    reflectors, t, _ = factor(block, x)
    r = np.triu(reflectors[:n])
    if mode == "r":
        return r
    return expand(reflectors, t, np.eye(m, n, dtype=x.dtype, order="F"), overwrite_c=True)[0], r


def scipy_qr(x, mode="reduced"):
    if mode == "r":  # SciPy's own "r" would build an m×n triangle
        return scipy.linalg.qr(x, mode="raw", check_finite=False)[1]
    return scipy.linalg.qr(x, mode="economic", check_finite=False)


def torch_qr(x, mode="reduced"):
    import torch

    q, r = torch.linalg.qr(torch.from_numpy(x), mode=mode)
    return r.numpy() if mode == "r" else (q.numpy(), r.numpy())


@functools.cache
def _tsqr_routines():
    """Find them in the OpenBLAS of SciPy's wheels, since SciPy does not wrap them."""
    package = Path(scipy.__file__).parent
    for folder in package.with_name("scipy.libs"), package / ".dylibs":
        for path in folder.glob("libscipy_openblas*"):
            library = ctypes.CDLL(str(path))
            if all(found := [getattr(library, f"scipy_{k}_", None) for k in _TSQR_ROUTINES]):
                return found
    warnings.warn("LAPACK's TSQR is skipped: this SciPy bundles no OpenBLAS with it", stacklevel=1)
    return None


def lapack_tsqr(x, rows, block, mode="reduced"):
    """LAPACK's own tall-skinny QR, which takes `rows` rows at a time."""
    a = np.array(x, order="F")
    m, n = a.shape
    t = np.empty((block, n * (m // (rows - n) + 1)), order="F")
    work, status = np.empty(block * n), np.zeros(1, np.intc)

    def call(routine):
        given = m, n, rows, block, a, m, t, block, work, work.size, status
        arrays = [k if isinstance(k, np.ndarray) else np.array(k, np.intc) for k in given]
        routine(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        assert status[0] == 0

    factor, expand = _tsqr_routines()
    call(factor)
    r = np.triu(a[:n])
    if mode == "r":
        return r
    call(expand)
    return a, r


def _triangular(routine, x, r, overwrite):
    """Return X R⁻¹ by trsm, or X R by trmm, in the layout of X."""
    if x.flags.f_contiguous:
        return routine(1.0, r, x, side=1, overwrite_b=overwrite)
    return routine(1.0, r, x.T, trans_a=1, overwrite_b=overwrite).T


def _choleskyqr(x, overwrite, mode="reduced"):
    gram = blas.dsyrk(1.0, x, trans=1) if x.flags.f_contiguous else blas.dsyrk(1.0, x.T)
    r = lapack.dpotrf(gram, overwrite_a=True)[0]
    if mode == "r":
        return None, r
    # This R is well conditioned, so its inverse is safe, and trmm is faster than trsm.
    return _triangular(blas.dtrmm, x, lapack.dtrtri(r)[0], overwrite), r


def choleskyqr2(x):
    """CholeskyQR2 on BLAS, for a well-conditioned X only."""
    q, first = _choleskyqr(x, overwrite=False)
    q, second = _choleskyqr(q, overwrite=True)
    return q, blas.dtrmm(1.0, second, first)


def randomized_choleskyqr(x, mode="reduced"):
    """Randomized CholeskyQR on BLAS: a sparse sketch, its Householder QR, one CholeskyQR pass."""
    m, n = x.shape
    size, count = 2 * n + 16, _SKETCH_NONZEROS * m
    draws = np.random.default_rng(0).integers(2 * size, size=count, dtype=np.int32)
    starts = np.arange(0, count + 1, _SKETCH_NONZEROS, dtype=np.int32)
    s = scipy.sparse.csc_array(((draws & 1) - 0.5, draws >> 1, starts), shape=(size, m))
    # SciPy would copy a whole Fortran-ordered X.
    sketch = np.array([s @ column for column in x.T]).T if x.flags.f_contiguous else s @ x
    first = geqrt(sketch, min(n, 64), "r")
    q, second = _choleskyqr(_triangular(blas.dtrsm, x, first, False), True, mode)
    r = blas.dtrmm(1.0, second, first)
    return r if mode == "r" else (q, r)


def geqrt_blocks(n):
    """Return the block sizes that can be the best at this width."""
    blocks = (16, 32) if n < 128 else (32, 128) if n < 512 else (128,)
    return sorted({min(n, block) for block in blocks})


def _tsqr_blocks(n):
    """Return the rows and columns of the blocks that won a search at widths near this."""
    if n < 128:
        return [(8192, min(n, 8)), (2**17 // n, 16 if n > 16 else min(n, 4))]
    return [(4096, 32), (16384, 64)] if n < 512 else [(16 * n, 128)]


def factorizations(x, mode="reduced"):
    """Return the call of every peer that can factor an ill-conditioned float64 matrix."""
    n, fortran = x.shape[1], np.array(x, order="F")
    functions = {"NumPy": np.linalg.qr, "SciPy": scipy_qr}
    for block in geqrt_blocks(n):
        functions[f"geqrt ({block})"] = functools.partial(geqrt, block=block)
    for rows, block in _tsqr_blocks(n) if _tsqr_routines() else ():
        functions[f"TSQR ({rows}, {block})"] = functools.partial(
            lapack_tsqr, rows=rows, block=block
        )
    if importlib.util.find_spec("torch"):
        functions["PyTorch"] = torch_qr
    functions["randomized CholeskyQR (F)"] = randomized_choleskyqr
    calls = {name: functools.partial(f, fortran, mode=mode) for name, f in functions.items()}
    return calls | {"randomized CholeskyQR (C)": functools.partial(randomized_choleskyqr, x, mode)}


def block_gram_schmidt(x, basis, factor):
    """Twice-repeated block Gram-Schmidt, with a QR after each projection; X = basis C + Q R."""
    q, steps = np.array(x, order="F"), []
    for _ in range(2):
        c = blas.dgemm(1.0, basis, q, trans_a=1)
        q, r = factor(blas.dgemm(-1.0, basis, c, 1.0, q, overwrite_c=True))
        steps += [c, r]
    c_1, r_1, c_2, r_2 = steps
    return q, c_1 + c_2 @ r_1, r_2 @ r_1


class Dgemm:
    """A large square product, which runs at the machine's limit."""

    def __init__(self):
        order = 64 if timing.quick else 2048
        self._a, self._b, self._product = np.random.default_rng(0).random((3, order, order))
        self._flops = 2 * order**3

    def __call__(self):
        return np.matmul(self._a, self._b, out=self._product)

    def check(self):
        np.testing.assert_allclose(self._product[0], self._a[0] @ self._b)

    def share(self, race, name, flops):
        """Return a contender's rate as a percentage of that of the contender "dgemm"."""
        return 100 * flops / self._flops * race.speedup(name, over="dgemm")
