"""The rank that `lstsq` chooses by default, and its warnings."""

import re

import dask.array as da
import numpy as np
import pytest
from numpy.exceptions import RankWarning

from rclupp_nb import distributed, gallery, lstsq
from tests.support import DTYPES, gaussian, unit_roundoff


def on_dask(a, b, *arguments, **options):
    chunks = len(a) // 3 + 1, -1
    return distributed.lstsq(da.from_array(a, chunks), b, *arguments, **options)


def temperatures(m, slope, offset, dtype, seed):
    rng = np.random.default_rng(seed)
    celsius = rng.normal(15, 5, m).astype(dtype)
    a = np.c_[celsius, slope * celsius + offset, rng.normal(size=m)].astype(dtype)
    b = (celsius[:, None] + rng.normal(size=(m, 2))).astype(dtype)
    return a - a.mean(0), b - b.mean(0)


def harmonics(m):
    """Monthly data with six harmonics, of which the last sine should be zero."""
    t = np.arange(float(m))
    waves = [f(np.pi * k * t / 6) for k in range(1, 7) for f in (np.cos, np.sin)]
    return np.column_stack([t**0, *waves])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("m", [12, 100, 3000, 60_000])
@pytest.mark.parametrize(("slope", "offset"), [(1.8, 32), (1, 273.15)])
@pytest.mark.parametrize("refine", [True, False])
def test_collinear_columns_stay_collinear_after_centring(m, slope, offset, dtype, refine):
    # NumPy's running sums make a float32 mean of many rows wrong by more than rounding.
    m = m if dtype is np.float64 else min(m, 500)
    for seed in range(3):
        a, b = temperatures(m, slope, offset, dtype, seed)
        x, _, rank, _ = lstsq(a, b, refine=refine)
        assert rank == 2
        expected = np.linalg.lstsq(a, b, 1e-4)[0]
        assert abs(x - expected).max() < 200 * np.finfo(dtype).eps


def test_the_rule_is_the_same_on_dask():
    a, b = temperatures(60_000, 1.8, 32, np.float64, 1)
    assert on_dask(a, b)[0] == pytest.approx(np.linalg.lstsq(a, b)[0], abs=1e-13)
    with pytest.warns(RankWarning, match="column 12") as caught:
        on_dask(harmonics(240), np.ones(240))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("others", [2, 200])
def test_float32_keeps_a_year_and_drops_a_one_hot_dependence(others):
    rng = np.random.default_rng(0)
    year, factor = rng.integers(2022, 2025, 5000), np.eye(4)[rng.integers(4, size=5000)]
    a = np.c_[np.ones(5000), year, factor, rng.random((5000, others))].astype("f4")
    x, _, rank, _ = lstsq(a, (year - 2023 + 0.1 * rng.normal(size=5000)).astype("f4"))
    assert rank == a.shape[1] - 1
    assert x[1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("m", [20, 100_000])
def test_timestamps_beside_an_intercept(m):
    seconds = np.arange(m) % 60
    x, _, rank, _ = lstsq(np.c_[np.ones(m), 1.7e9 + seconds], 3 + seconds / 4)
    assert rank == 2
    assert x == pytest.approx([3 - 1.7e9 / 4, 0.25], rel=1e-15)


@pytest.mark.parametrize("m", [2000, 40_000])
@pytest.mark.parametrize("refine", [True, False])
def test_a_doubtful_direction_is_kept_only_if_the_fit_needs_it(m, refine):
    a = gallery.svd(m, 8, 1e13)
    with pytest.warns(RankWarning, match="nearly rank deficient") as caught:
        x, _, rank, _ = lstsq(a, a.sum(axis=1), refine=refine)
    assert (rank, caught[0].filename) == (8, __file__)
    assert abs(x - 1).max() < (1e-3 if refine else 1e-2)
    noisy = a.sum(axis=1) + 1e-3 * gaussian(m, 1, seed=9)[:, 0]
    assert lstsq(a, noisy, refine=refine)[2] == np.linalg.lstsq(a, noisy)[2] < 8
    assert lstsq(a, a.sum(axis=1), 0, refine=refine)[2] == 8


def test_an_ill_conditioned_matrix_above_numpys_cut_off_is_solved_in_silence():
    assert lstsq(gallery.svd(40, 10, 3e13), gaussian(40, 1, seed=3))[2] == 10


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("m", [24, 240, 24_000])
def test_a_column_of_noise_is_named_with_an_rcond_that_drops_it(m, dtype):
    a = harmonics(m).astype(dtype)
    b = (a[:, 1] + 0.3 * gaussian(m, 1)[:, 0]).astype(dtype)
    with pytest.warns(RankWarning, match="column 12 is too short") as caught:
        assert lstsq(a, b)[2] == 13
    (warning,) = caught
    assert warning.filename == __file__
    assert str(warning.message).isascii()
    x, _, rank, _ = lstsq(a, b, float(re.search(r"rcond=(\S+) drops", str(warning.message))[1]))
    assert rank == 12
    expected = [*np.linalg.lstsq(a[:, :12], b)[0], 0]
    assert x == pytest.approx(expected, abs=max(200 * unit_roundoff(dtype), 1e-11))


def test_a_short_column_that_a_wide_matrix_does_without_is_not_named():
    a, b = gaussian(3, 6) * [1, 1, 1e-20, 1, 1, 0], gaussian(3, 2, seed=1)
    assert lstsq(a, b)[0] == pytest.approx(np.linalg.lstsq(a, b)[0], abs=1e-14)


@pytest.mark.filterwarnings("ignore::numpy.exceptions.RankWarning")
@pytest.mark.parametrize(("dtype", "reach"), [(np.float64, 290), (np.float32, 28)])
@pytest.mark.parametrize("shape", [(60, 20), (8, 20), (20_000, 8)])
@pytest.mark.parametrize("rcond", [None, 0, 1e-6])
def test_strict_floating_point_errors_do_not_fire(dtype, reach, shape, rcond):
    (m, n), a = shape, gaussian(*shape)
    for scales in np.logspace(0, -reach, n), 10.0 ** (-reach * (np.arange(m)[:, None] > 1)):
        graded = (a * scales).astype(dtype)
        b = graded[:, 0].copy()
        with np.errstate(all="raise"):
            x = lstsq(graded, b, rcond)[0]
        assert abs(graded @ x - b).max() <= 1e-5 * abs(b).max()
