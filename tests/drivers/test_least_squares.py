import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rclupp_nb import RangeError, gallery, lstsq
from tests.drivers.strategies import matrices
from tests.support import DTYPES, gaussian, unit_roundoff


@given(
    matrices(scaled=False),
    st.sampled_from([(), (1,), (11,)]),
    st.booleans(),
    st.sampled_from([None, 1e-4]),
)
def test_all_four_values_match_numpy(a, sides, refine, rcond):
    b = np.random.default_rng(0).standard_normal((len(a), *sides)).astype(a.dtype)
    x, residuals, rank, s = lstsq(a, b, rcond, refine=refine)
    expected = np.linalg.lstsq(a, b, rcond=1e-4)
    assert rank == expected[2]
    limit = 2000 * unit_roundoff(a.dtype)
    for ours, theirs in [(x, expected[0]), (residuals, expected[1]), (s, expected[3])]:
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert abs(ours - theirs).max(initial=0) <= limit * max(abs(theirs).max(initial=0), 1)


@pytest.mark.parametrize(("dtype", "kappa"), [(np.float64, 1e11), (np.float32, 1e4)])
@pytest.mark.parametrize("misfit", [0, 1e-4])
def test_refinement_reaches_the_exact_solution(dtype, kappa, misfit):
    a = gallery.svd(80, 6, kappa).astype(dtype)
    b = (a.sum(axis=1) + misfit * gaussian(80, 1, seed=5)[:, 0]).astype(dtype)
    with mpmath.workdps(80):
        exact = np.array(mpmath.lu_solve(mpmath.matrix(a.tolist()), b.tolist()).tolist(), float)[
            :, 0
        ]

    def error(**options):
        return (
            abs(lstsq(a, b, **options)[0] - exact).max() / abs(exact).max() / unit_roundoff(dtype)
        )

    assert error() <= 2
    assert error(refine=False) > 20


def test_the_default_cut_off_does_not_grow_with_m():
    a = gallery.svd(500_000, 2, 100).astype(np.float32)
    x, _, rank, _ = lstsq(a, a @ np.float32([1, 2]))
    assert rank == 2
    assert abs(x - [1, 2]).max() < 100 * 2.0**-24


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("m", [3, 1000, 300_000])
@pytest.mark.parametrize("n", [2, 7])
def test_constant_columns_have_rank_one(m, n, dtype):
    x, residuals, rank, _ = lstsq(np.full((m, n), 0.1, dtype), np.full(m, 0.1 * n, dtype))
    assert (rank, residuals.shape) == (1, (0,))
    assert abs(x - 1).max() < 100 * unit_roundoff(dtype)


@pytest.mark.parametrize("m", [50, 20_000])
def test_rank_is_judged_after_scaling_unless_rcond_is_given(m):
    base, scales = gaussian(m, 3), np.array([1e300, 1, 1e-300])
    with pytest.warns(np.exceptions.RankWarning, match="columns 1, 2 is too short"):
        x, _, rank, _ = lstsq(base * scales, base @ [1, 2, 3])
    assert rank == 3
    assert x * scales == pytest.approx([1, 2, 3], rel=1e-15)
    x, _, rank, _ = lstsq(base * scales, 5 * base[:, 0], rcond=1e-10)
    assert rank == 1
    assert x * 1e300 == pytest.approx([5, 0, 0], abs=1e-14)


@pytest.mark.filterwarnings("ignore:.*too short")
@pytest.mark.parametrize("scale", [1e-300, 1e-20, 1, 1e20, 1e300])
def test_minimum_norm_beside_a_column_of_another_size(scale):
    u, v = gaussian(40, 2).T
    a = np.column_stack([u * scale, v / scale, 2 * u * scale, 0 * u])
    x, _, rank, _ = lstsq(a, 5 * u + 3 * v)
    assert rank == 2
    assert x * [scale, 1 / scale, scale, 1] == pytest.approx([1, 3, 2, 0], abs=1e-14)


def test_a_huge_or_tiny_right_hand_side():
    a = gaussian(30, 2)
    b = np.outer(a @ [1, 2], [1e300, 1e-300, 0])
    assert lstsq(a, b)[0] / [1e300, 1e-300, 1] == pytest.approx(
        np.array([[1, 1, 0], [2, 2, 0]]), rel=1e-15
    )
    with pytest.raises(RangeError, match="solution"):
        lstsq(a * 1e-300, b)


@pytest.mark.parametrize(("m", "n", "k"), [(0, 2, 1), (3, 0, 2), (3, 2, 0), (0, 0, 1)])
def test_empty_shapes_match_numpy(m, n, k):
    a, b = gaussian(m, n), gaussian(m, k)
    for ours, theirs in zip(lstsq(a, b), np.linalg.lstsq(a, b), strict=True):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(2), [1, 2, 3]), r"\(2,\).*\(3,\)"),
        ((np.eye(2), np.ones((2, 1, 1))), r"\(2, 1, 1\)"),
        ((np.eye(2), [1, np.inf]), r"b must be finite.*\(1, 0\)"),
        (([[1, np.nan], [0, 1]], [1, 2]), r"A must be finite.*\(0, 1\)"),
        ((np.eye(2), [1, 2], "warn"), "'warn'"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        lstsq(*arguments)
