import numpy as np
import pytest

from rclupp_nb import gallery
from tests.support import unit_roundoff

U = unit_roundoff(float)


def test_svd_has_the_papers_singular_values():
    s = np.linalg.svd(gallery.svd(2000, 50, 1e10), compute_uv=False)
    assert abs(s - 1e-10 ** (np.arange(50) / 49)).max() < 20 * U


def test_lower_triangular_is_ill_conditioned_only_with_a_unit_diagonal():
    x = gallery.lower_triangular(a=-0.6)
    assert x.shape == (20_000, 50)
    assert np.array_equal(x[:50], x[-50:])
    assert 1e10 < np.linalg.cond(x) < np.linalg.cond(gallery.lower_triangular(a=-0.7))
    assert np.linalg.cond(gallery.lower_triangular(a=-1, diagonal=100)) < 1.4


def test_arrowhead_follows_the_papers_formula():
    expected = np.eye(200, 50) * ([1] * 49 + [1e-20]) - 5 * np.outer(np.eye(200)[0], [0] + [1] * 49)
    assert np.array_equal(gallery.arrowhead(200, 50, 1e-20), expected)


def test_kahan_has_unit_columns_and_hides_its_smallest_singular_value():
    x = gallery.kahan()
    assert abs(np.linalg.norm(x, axis=0) - 1).max() < 20 * U
    assert (
        np.linalg.svd(x, compute_uv=False)[-1] < 1e-5 * abs(np.linalg.qr(x, "r").diagonal()).min()
    )


def test_krylov_columns_are_successive_products():
    x = gallery.krylov(30, 4)
    products = (2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)) @ x[:, :-1]
    assert abs(products / np.linalg.norm(products, axis=0) - x[:, 1:]).max() < 10 * U


@pytest.mark.parametrize("name", gallery.__all__)
def test_shapes_are_checked(name):
    assert getattr(gallery, name)(7, 3).shape == (7, 3)
    with pytest.raises(ValueError, match=r"\(3, 7\)"):
        getattr(gallery, name)(3, 7)
