import numpy as np
import pytest
from hypothesis import given

from rclupp_nb import RangeError, svd
from tests.drivers.strategies import matrices
from tests.support import errors_in_units, unit_roundoff


@given(matrices())
def test_svd_matches_lapack(x):
    u, s, vh = svd(x)
    k, tolerance = min(x.shape), 10 * x.shape[1] + 100
    assert (u.shape, s.shape, vh.shape) == ((len(x), k), (k,), (k, x.shape[1]))
    assert u.dtype == s.dtype == vh.dtype == x.dtype
    expected = np.linalg.svd(x.astype(float), compute_uv=False)
    limit = tolerance * unit_roundoff(x.dtype) * expected[0]
    assert abs(s - expected).max() <= limit
    assert abs(svd(x, compute_uv=False) - expected).max() <= limit
    assert abs(u.astype(float) * s @ vh - x).max() <= limit
    assert errors_in_units(u, u, np.eye(k))[0] <= tolerance
    assert errors_in_units(vh.T, vh.T, np.eye(k))[0] <= tolerance


def test_only_the_thin_svd_is_offered():
    assert svd(np.ones((3, 2)), full_matrices=False).U.shape == (3, 2)
    with pytest.raises(ValueError, match="full_matrices=True"):
        svd(np.ones((3, 2)), full_matrices=True)


def test_a_singular_value_beyond_the_range_is_reported():
    with pytest.raises(RangeError, match="overflows"):
        svd(np.full((2, 2), 1e308))
