"""The matrices that are measured, and how a result is checked before its time counts."""

import functools
import os
import subprocess
import sys

import numpy as np

from benchmarks import timing

MAIN, WIDE, SMALL = (1_000_000, 64), (200_000, 256), (20_000, 50)
_PRINT_PEAK = """
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def label(shape):
    return "×".join(f"{size:,}" for size in shape)


def identifier(shape):
    """Return a shape as it is written after pytest's -k."""
    return "x".join(map(str, shape))


def shrunk(m, n):
    """Return the shape to use for a nominal one."""
    return (min(m, 3000), min(n, 66)) if timing.quick else (m, n)


def _frozen(x):
    x.flags.writeable = False  # it is shared, and no contender may work in place
    return x


@functools.lru_cache(2)
def gaussian(m, n):
    return _frozen(np.random.default_rng(0).standard_normal(shrunk(m, n)))


def graded(g, kappa=1e12):
    """Return a tall Gaussian matrix times a small one, with singular values near 1 to 1/kappa."""
    m, n = g.shape
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((n, n)))[0]
    return g @ (np.geomspace(1, 1 / kappa, n)[:, None] * rotation / np.sqrt(m))


@functools.lru_cache(2)
def matrix(m, n, kappa=1e12):
    return _frozen(graded(gaussian(m, n), kappa))


def _direction(x):
    return np.random.default_rng(0).standard_normal(x.shape[1]).astype(x.dtype)


def assert_factors(x, q, r):
    """Check a QR cheaply, along one random direction."""
    v = _direction(x)
    limit = 1000 * np.finfo(x.dtype).eps * np.linalg.norm(v)
    image = q @ v
    assert np.linalg.norm(q @ (r @ v) - x @ v) <= limit * np.linalg.norm(r)
    assert np.linalg.norm((image.conj() @ q).conj() - v) <= limit


def assert_triangle(x, r):
    """Check R alone: it stretches a random direction as X does."""
    v = _direction(x)
    assert not np.tril(r, -1).any()
    np.testing.assert_allclose(np.linalg.norm(r @ v), np.linalg.norm(x @ v), rtol=1e-10)


def assert_singular_values(x, s):
    """Check those that the Gram matrix resolves."""
    squares = np.linalg.eigvalsh(x.T @ x)[::-1]
    np.testing.assert_allclose(s**2, squares, rtol=0, atol=1e-11 * squares[0])


def regression(a, columns=()):
    """Return a right-hand side, and the check that a solution fits it as well as the true one."""
    rng = np.random.default_rng(2)
    exact = a @ rng.standard_normal((a.shape[1], *columns))
    misfit = 1e-3 * exact.std() * rng.standard_normal(exact.shape)
    b = exact + misfit

    def check(name, result):
        assert np.linalg.norm(a @ result[0] - b) < 1.001 * np.linalg.norm(misfit)

    return b, check


def in_both_orders(name, function, x):
    """Return the calls of a function on a matrix in C and in Fortran order."""
    return {f"{name} {k}": functools.partial(function, np.asarray(x, order=k)) for k in "CF"}


def run_python(program, **environment):
    """Run a program in a new interpreter, and return what it prints."""
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def peak_resident_bytes(program):
    """Run a program in a new interpreter on Linux, and return the most memory that it held."""
    return 1024 * int(run_python(program + _PRINT_PEAK).split()[-1])
