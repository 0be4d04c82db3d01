"""What people compute a tall QR for, against NumPy's and SciPy's counterparts."""

import functools

import numpy as np
import pytest
import scipy.linalg

import rclupp_nb
from benchmarks import peers
from benchmarks.cases import MAIN, assert_factors, assert_triangle

UNCHECKED = {"check_finite": False}


def with_ours(function, **theirs):
    return pytest.mark.parametrize(
        ("contender", "function"),
        (everyone := theirs | {"ours C": function, "ours F": function}).items(),
        ids=everyone,
    )


@pytest.fixture
def x(matrix, contender):
    return np.array(matrix(*MAIN), order="C" if contender.endswith(" C") else "F")


@with_ours(rclupp_nb.qr, **peers.HOUSEHOLDER)
def test_r_alone(timed, x, contender, function):
    assert_triangle(x, timed("R alone", contender, lambda: function(x, mode="r")))


@with_ours(rclupp_nb.qr, scipy=functools.partial(scipy.linalg.qr, mode="economic", **UNCHECKED))
def test_pivoting(timed, x, contender, function):
    q, r, p = timed("pivoting", contender, lambda: function(x, pivoting=True))
    assert_factors(x[:, p], q, r)


@with_ours(rclupp_nb.qr, scipy=peers.scipy_qr)
@pytest.mark.parametrize("case", ["zero column", "repeated column"])
def test_rank_deficient(timed, x, case, contender, function):
    x[:, 40] = 0 if case == "zero column" else x[:, 3]
    assert_factors(x, *timed(case, contender, lambda: function(x)))


@with_ours(
    rclupp_nb.svd, numpy=np.linalg.svd, scipy=functools.partial(scipy.linalg.svd, **UNCHECKED)
)
@pytest.mark.parametrize("case", ["svd", "singular values"])
def test_svd(timed, x, case, contender, function):
    options = {"full_matrices": False, "compute_uv": case == "svd"}
    result = timed(case, contender, lambda: function(x, **options))
    s = result[1] if case == "svd" else result
    np.testing.assert_allclose(s, np.geomspace(1, 1e-12, len(s)), rtol=0, atol=1e-13)


LEAST_SQUARES = {
    "numpy": functools.partial(np.linalg.lstsq, rcond=1e-15),
    **{
        driver: functools.partial(scipy.linalg.lstsq, lapack_driver=driver, **UNCHECKED)
        for driver in ("gelsd", "gelsy", "gelss")
    },
    **{f"ours {order}": functools.partial(rclupp_nb.lstsq, refine=False) for order in "CF"},
    **{f"refined {order}": rclupp_nb.lstsq for order in "CF"},
}


@pytest.mark.parametrize("contender", LEAST_SQUARES)
def test_least_squares(timed, x, contender):
    misfit = 1e-12 * np.random.default_rng(1).standard_normal(len(x))
    b = x.sum(axis=1) + misfit
    solution = timed("lstsq", contender, lambda: LEAST_SQUARES[contender](x, b))[0]
    assert np.linalg.norm(x @ solution - b) < 1.01 * np.linalg.norm(misfit)
