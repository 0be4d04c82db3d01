import numpy as np
import pytest
import scipy.stats

from rclupp_nb import CountSketch, GaussianSketch, blocks
from rclupp_nb.sketches import SampledSketch
from rclupp_nb.tall import InMemory
from tests.support import DTYPES, gaussian, unit_roundoff

SKETCHES = [
    GaussianSketch(53, rng=0),
    CountSketch(19, rng=0),
    CountSketch(20, 3, rng=0),
    CountSketch(11, 11, rng=0),
]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 1), (250, 3), (1001, 65), (500, 135), (20_001, 8)])
@pytest.mark.parametrize("sketch", [*SKETCHES, SampledSketch(20, 2, 3, rng=0)], ids=repr)
def test_applying_equals_multiplying_by_the_dense_matrix(sketch, shape, dtype, order):
    x, s = np.array(gaussian(*shape, dtype), order=order), sketch.toarray(shape[0])
    error = abs(blocks.sketch(x, sketch) - s @ x)
    assert (error <= 10 * unit_roundoff(dtype) * (abs(s) @ abs(x))).all()


def test_gaussian_entries_are_independent_standard_normals():
    s = GaussianSketch(100, rng=0).toarray(20_000) * 10
    assert scipy.stats.kstest(s.ravel(), "norm").pvalue > 0.01
    for edge in (3, 4):  # beyond 3.65 the generator takes another path
        expected = 2 * scipy.stats.norm.sf(edge) * s.size
        assert abs((abs(s) > edge).sum() - expected) < 4 * expected**0.5
    assert abs(np.corrcoef(s) - np.eye(100)).max() < 5 / 20_000**0.5
    assert abs((s[:, 1:] * s[:, :-1]).mean()) < 4 / s.size**0.5


def test_sparse_columns_have_their_nonzeros_spread_evenly():
    s = CountSketch(40, 4, rng=0).toarray(20_000)
    assert ((s != 0).sum(axis=0) == 4).all()
    assert set(np.unique(s)) == {-0.5, 0, 0.5}
    assert scipy.stats.chisquare([*(s > 0).sum(axis=1), *(s < 0).sum(axis=1)]).pvalue > 0.01


def test_a_sample_takes_one_block_of_each_stratum_and_keeps_lengths():
    s = SampledSketch(40, 2, 5, rng=0).toarray(1000 * 5 * 16)
    taken = s.any(axis=0).reshape(1000, 5, 16)
    assert (taken.all(axis=2) == taken.any(axis=2)).all()
    assert (taken.sum(axis=(1, 2)) == 16).all()
    assert scipy.stats.chisquare(taken[:, :, 0].sum(axis=0)).pvalue > 0.01
    assert (s**2).sum() == pytest.approx(s.shape[1], rel=100 * unit_roundoff(float))


@pytest.mark.parametrize("sketch", SKETCHES, ids=repr)
def test_row_offsets_past_2_32_neither_overflow_nor_repeat(sketch):
    offsets = [0, 2**31, 2**32, 2**33, 2**40]
    windows = [sketch.toarray(64, start) for start in offsets]
    assert len({window.tobytes() for window in windows}) == len(offsets)
    assert np.array_equal(sketch.toarray(96, 2**32 - 32)[:, 32:], windows[2])
    assert np.array_equal(InMemory(np.eye(64), offset=2**40).sketch(sketch), windows[4])


def test_bad_sizes_are_refused():
    with pytest.raises(ValueError, match="nonzeros=5"):
        CountSketch(4, 5)
    with pytest.raises(ValueError, match=r"2\.5"):
        GaussianSketch(2.5)
