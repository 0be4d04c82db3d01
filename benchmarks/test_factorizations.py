"""Q and R, against every peer. Contenders at one shape run next to each other."""

import functools

import numpy as np
import pytest

import rclupp_nb
from benchmarks import peers
from benchmarks.cases import LAPS, MAIN, SHAPES, TINY, assert_factors, label

OURS = {
    "qr": rclupp_nb.qr,
    "rclupp": functools.partial(rclupp_nb.rclupp, rng=0),
    "rcluppr": functools.partial(rclupp_nb.rcluppr, rng=0),
    "lc2": rclupp_nb.lc2,
    "householder_qr": rclupp_nb.householder_qr,
}


def contenders(shape):
    ours = OURS if shape == MAIN else ("qr", "rclupp")
    return [*peers.HOUSEHOLDER, *(f"{name} {order}" for name in ours for order in "CF"), "blas"]


@pytest.mark.parametrize(
    ("shape", "contender", "lap"),
    [
        pytest.param(shape, contender, lap, id=f"{shape[0]}x{shape[1]}-{contender}-{lap}")
        for shape in [TINY, *SHAPES]
        for lap in LAPS
        for contender in contenders(shape)
    ],
)
def test_q_and_r(timed, matrix, shape, contender, lap):
    if contender == "blas":  # CholeskyQR2 needs a well-conditioned X
        function, x = peers.blas_choleskyqr2, np.asfortranarray(matrix(*shape, kappa=10))
    elif contender in peers.HOUSEHOLDER:
        function, x = peers.HOUSEHOLDER[contender], np.asfortranarray(matrix(*shape))
    else:
        name, order = contender.split()
        function, x = OURS[name], np.asarray(matrix(*shape), order=order)
    assert_factors(x, *timed(label(shape), contender, lambda: function(x)))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("lap", LAPS)
@pytest.mark.parametrize("kappa", ["1e12", "1e4"])
def test_precisions(timed, matrix, kappa, dtype, lap):
    x = matrix(*MAIN, float(kappa)).astype(dtype)
    assert_factors(x, *timed(f"kappa {kappa}", dtype, lambda: rclupp_nb.qr(x)))
