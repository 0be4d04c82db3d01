"""What people compute a tall QR for, against the counterparts in NumPy, SciPy and Dask."""

import functools

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg

from benchmarks import cases, peers
from benchmarks.cases import MAIN, assert_factors, gaussian, in_both_orders, label, matrix
from benchmarks.timing import race
from rclupp_nb import IncrementalQR, distributed, lstsq, orthonormalize, qr, svd
from rclupp_nb.interfaces import numpy_linalg

SHAPE = (100_000, 64)
UNCHECKED = {"check_finite": False}


def race_in_both_orders(function, x, theirs, check):
    """Race a function against others, which get Fortran order."""
    fortran = np.asfortranarray(x)
    calls = {name: functools.partial(peer, fortran) for name, peer in theirs.items()}
    return race(in_both_orders("ours", function, x), calls, check, seconds=1)


def test_r_alone(report):
    x = matrix(*SHAPE)
    ours = in_both_orders("ours", functools.partial(qr, mode="r"), x)
    found = race(ours, peers.factorizations(x, "r"), lambda _, r: cases.assert_triangle(x, r))
    report.over_peers(f"R alone, {label(SHAPE)}", found, *ours)


def test_pivoting(report):
    x = matrix(*SHAPE)
    found = race_in_both_orders(
        functools.partial(qr, pivoting=True),
        x,
        {"SciPy": functools.partial(scipy.linalg.qr, mode="economic", pivoting=True, **UNCHECKED)},
        lambda _, result: assert_factors(x[:, result[2]], *result[:2]),
    )
    report.over_peers(f"`qr` with pivoting, {label(SHAPE)}", found, "ours C", "ours F")


@pytest.mark.parametrize("vectors", [True, False])
def test_svd(report, vectors):
    x, options = matrix(*SHAPE), {"full_matrices": False, "compute_uv": vectors}
    theirs = {
        "NumPy": functools.partial(np.linalg.svd, **options),
        "SciPy": functools.partial(scipy.linalg.svd, **options, **UNCHECKED),
    }

    def check(name, result):
        cases.assert_singular_values(x, result[1] if vectors else result)
        if vectors:
            assert_factors(x, result[0], result[1][:, None] * result[2])

    found = race_in_both_orders(functools.partial(svd, **options), x, theirs, check)
    name = "`svd`" if vectors else "singular values"
    report.over_peers(f"{name}, {label(SHAPE)}", found, "ours C", "ours F")


@functools.cache
def regressions():
    a = matrix(*SHAPE)
    (b, check), fortran = cases.regression(a), np.asfortranarray(a)
    theirs = {"NumPy": lambda: np.linalg.lstsq(fortran, b, 1e-15)} | {
        name: functools.partial(scipy.linalg.lstsq, fortran, b, lapack_driver=name, **UNCHECKED)
        for name in ("gelsd", "gelsy", "gelss")
    }
    ours = in_both_orders("refined", lambda a: lstsq(a, b), a)
    ours |= in_both_orders("unrefined", lambda a: lstsq(a, b, refine=False), a)
    return race(ours, theirs, check)


@pytest.mark.parametrize("kind", ["refined", "unrefined"])
def test_lstsq(report, kind):
    report.over_peers(f"`lstsq`, {kind}, {label(SHAPE)}", regressions(), f"{kind} C", f"{kind} F")


@pytest.mark.parametrize(
    ("m", "n", "columns"), [(100_000, 50, (100,)), (5_000, 2_000, ())], ids=str
)
def test_lstsq_with_much_work_beside_the_factorization(report, m, n, columns):
    a = gaussian(m, n)
    b, check = cases.regression(a, columns)
    ours, theirs = {"ours": lambda: lstsq(a, b)}, {"NumPy": lambda: np.linalg.lstsq(a, b)}
    name = f"`lstsq`, Gaussian {label((m, n))}" + ", 100 right-hand sides" * len(columns)
    report.over_peers(name, race(ours, theirs, check, fewest=3), "ours", at_least=1)


def test_lapacks_signs(report):
    x = matrix(*MAIN)
    calls = {"plain": lambda: qr(x), "signed": lambda: numpy_linalg.qr(x)}
    found = race(calls, {}, lambda _, result: assert_factors(x, *result), seconds=4)
    name = f"`interfaces.numpy_linalg.qr`: time over `qr`'s, {label(MAIN)}"
    report.cost(name, found.speedup("plain", over="signed"), at_most=1.05)


@pytest.mark.parametrize("kind", ["Gaussian", "κ = 1e12"], ids=["easy", "hard"])
def test_incremental(report, kind):
    x = gaussian(*MAIN) if kind == "Gaussian" else matrix(*MAIN)

    def in_batches():
        fit = IncrementalQR()
        for top in range(0, len(x), 10_000):
            fit.update(x[top : top + 10_000])
        return fit.R

    calls = {"batches": in_batches, "whole": lambda: qr(x, "r")}
    found = race(calls, {}, lambda _, r: cases.assert_triangle(x, r))
    name = f'`IncrementalQR`, 10,000×64 batches: speed beside `qr(mode="r")`, {kind}'
    report.gain(name, 100 * found.speedup("batches", over="whole"), "%", at_least=50)


def test_orthonormalize(report):
    m, k, n = 500_000, 128, 16
    basis = np.asfortranarray(qr(gaussian(m, k)).Q)
    x = np.asfortranarray(np.random.default_rng(1).standard_normal((len(basis), n)))
    factors = {"SciPy's qr": peers.scipy_qr, "geqrt": functools.partial(peers.geqrt, block=n)}
    theirs = {
        f"block Gram-Schmidt twice ({name})": functools.partial(
            peers.block_gram_schmidt, x, basis, f
        )
        for name, f in factors.items()
    }

    def check(name, result):
        q, c, r = result
        assert_factors(x - basis @ c, q, r)
        assert abs(basis.T @ q).max() < 1e-13

    found = race({"ours": lambda: orthonormalize(x, basis)}, theirs, check)
    name = f"`orthonormalize`, {label((m, n))} against {k} columns"
    report.over_peers(name, found, "ours", at_least=2)


def test_dask(report):
    x = matrix(200_000, 64)
    lazy = da.from_array(x, chunks=(50_000, -1), name=False)
    # Persisting forms every chunk of Q without joining them into one array.
    ours = {"ours": lambda: dask.persist(*distributed.qr(lazy))}
    theirs = {"Dask's tsqr": lambda: dask.persist(*da.linalg.tsqr(lazy))}
    found = race(
        ours, theirs, lambda _, result: assert_factors(x, *dask.compute(*result)), fewest=3
    )
    report.over_peers("`distributed.qr` on threads, 200,000×64", found, "ours", at_least=3)
