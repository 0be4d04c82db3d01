"""Each building block against LAPACK or its textbook error bound, across the block edges."""

import numpy as np
import pytest
import scipy.linalg

from rclupp_nb import BreakdownError, blocks
from tests.support import DTYPES, assert_qr, gaussian, unit_roundoff

SHAPES = [(1, 1), (7, 1), (5, 5), (13, 3), (239, 17), (240, 4), (241, 63), (481, 65)]
SHAPES += [(700, 121), (300, 247), (1500, 130), (70_001, 6)]

every_case = pytest.mark.parametrize(
    ("shape", "dtype", "order"),
    [(shape, dtype, order) for shape in SHAPES for dtype in DTYPES for order in "CF"],
)


@pytest.fixture(autouse=True)
def junk_in_workspaces(monkeypatch):
    """Nothing may depend on what uninitialised memory holds."""
    empty = np.empty

    def poisoned(*arguments, **options):
        array = empty(*arguments, **options)
        if array.dtype.kind == "f":
            array[...] = np.nan
        return array

    monkeypatch.setattr(np, "empty", poisoned)


def matrix(shape, dtype, order):
    x = np.array(gaussian(*shape, dtype), order=order)
    x.flags.writeable = False
    return x


def triangle(n, dtype, order, seed=1):
    return np.array(np.linalg.qr(gaussian(2 * n, n, seed=seed), mode="r"), dtype, order=order)


def assert_product(a, b, c, terms):
    """Check |a b - c| ≤ terms u |a| |b|, with as much again for the float64 oracle."""
    u = unit_roundoff(c.dtype) + unit_roundoff(np.float64)
    a, b = a.astype(float), b.astype(float)
    assert (abs(a @ b - c) <= terms * u * (abs(a) @ abs(b))).all()


@every_case
def test_gram(shape, dtype, order):
    x = matrix(shape, dtype, order)
    g = blocks.gram(x)
    assert g.dtype == dtype
    assert np.array_equal(g, g.T)
    assert_product(x.T, x, g, min(shape[0], 40))


@every_case
def test_solve(shape, dtype, order):
    x, r = matrix(shape, dtype, order), triangle(shape[1], dtype, order)
    assert_product(blocks.solve_triangular(x, r), r, x, shape[1])


@every_case
def test_triangular_product(shape, dtype, order):
    a, b = (triangle(shape[1], dtype, order, seed) for seed in (1, 2))
    assert_product(a, b, blocks.triangular_product(a, b), shape[1])


@every_case
def test_cholesky(shape, dtype, order):
    r = triangle(shape[1], dtype, order)
    g = np.array(r.T @ r, order=order)
    factor = blocks.cholesky(g)
    assert not np.tril(factor, -1).any()
    assert_product(factor.T, factor, g, shape[1] + 1)


@every_case
@pytest.mark.parametrize("wide", [False, True])
def test_lu(shape, dtype, order, wide):
    x = matrix(shape[::-1] if wide else shape, dtype, order)
    lower, upper, p = blocks.lu(x)
    assert sorted(p) == list(range(len(x)))
    assert abs(lower).max() == 1
    assert np.array_equal(np.triu(lower), np.eye(*lower.shape))
    assert not np.tril(upper, -1).any()
    assert_product(lower, upper, x[p], min(shape))
    if dtype is np.float64:
        expected = np.arange(len(x))
        for i, swapped in enumerate(scipy.linalg.lapack.dgetrf(x)[1]):
            expected[[i, swapped]] = expected[[swapped, i]]
        assert np.array_equal(p, expected)


@every_case
@pytest.mark.parametrize("wide", [False, True])
def test_householder(shape, dtype, order, wide):
    x = matrix(shape[::-1] if wide else shape, dtype, order)
    assert_qr(x, *blocks.householder_qr(x))


@pytest.mark.parametrize("shape", [(1020 + 3, 20), (1020 * 51 + 1, 20), (3700, 300)])
def test_householder_tree_with_a_last_leaf_shorter_than_n(shape):
    x = gaussian(*shape)
    x[:, 3] = x[:, 1]
    assert_qr(x, *blocks.householder_qr(x))


@every_case
def test_dense_sketch(shape, dtype, order):
    x, s = matrix(shape, dtype, order), matrix((11, shape[0]), dtype, order)
    assert_product(s, x, blocks.sketch(x, s), min(shape[0], 40))


def test_failed_pivots_are_named():
    with pytest.raises(BreakdownError, match="pivot 130 is -1"):
        blocks.cholesky(np.diag([1.0] * 130 + [-1.0]))
    with pytest.raises(BreakdownError, match="pivot 1 is 0"):
        blocks.lu(np.ones((4, 3)))
    with pytest.raises(BreakdownError, match="pivot 1"):
        blocks.solve_triangular(np.ones((4, 2)), np.diag([1, 0]))
    with pytest.raises(BreakdownError, match="overflow"):
        blocks.gram([[1e200]])
    with pytest.raises(BreakdownError, match="overflow"):
        blocks.solve_triangular([[1e200]], [[1e-200]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: blocks.cholesky(np.ones((2, 3))), r"square.*\(2, 3\)"),
        (lambda: blocks.cholesky([[4, 0], [1, 4]]), "not symmetric"),
        (lambda: blocks.solve_triangular(np.ones((4, 2)), np.eye(3)), r"\(3, 3\)"),
        (lambda: blocks.triangular_product(np.eye(2), np.ones((2, 2))), r"B.*\(1, 0\)"),
        (lambda: blocks.gram([[1, np.nan]]), r"NaN at \(0, 1\)"),
        (lambda: blocks.sketch(np.ones((4, 2)), np.ones((2, 3))), r"\(s, 4\)"),
    ],
)
def test_bad_operands_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_empty_operands_give_empty_sums():
    assert np.array_equal(blocks.gram(np.ones((0, 2))), np.zeros((2, 2)))
    assert [part.shape for part in blocks.lu(np.ones((3, 0)))] == [(3, 0), (0, 0), (3,)]


@pytest.mark.parametrize(("name", "dtype"), [("fp64", np.float64), ("fp32", np.float32)])
def test_blocks_take_an_arithmetic(name, dtype):
    x, r = gaussian(50, 7, dtype), triangle(7, dtype, "C")
    for block, operands in [
        (blocks.gram, [x]),
        (blocks.cholesky, [r.T @ r]),
        (blocks.solve_triangular, [x, r]),
        (blocks.triangular_product, [r, r]),
        (blocks.sketch, [x, x.T]),
        (lambda x, **options: blocks.lu(x, **options)[1], [x.T]),
        (lambda x, **options: blocks.householder_qr(x, **options).Q, [x]),
    ]:
        np.testing.assert_array_equal(block(*operands, arithmetic=name), block(*operands))
        half = block(*operands, arithmetic="fp16")
        assert np.array_equal(half, half.astype(np.float16))


ALL_DTYPES = [*DTYPES, np.complex128, np.complex64]


def any_gaussian(m, n, dtype, seed=0):
    x = gaussian(m, n, seed=seed)
    return (x + 1j * gaussian(m, n, seed=seed + 9) if np.dtype(dtype).kind == "c" else x).astype(
        dtype
    )


@pytest.mark.parametrize("dtype", ALL_DTYPES)
@pytest.mark.parametrize(
    ("p", "k", "q"), [(1, 1, 1), (700, 5, 3), (3, 9001, 2), (250, 130, 7), (2, 2, 2500), (5, 0, 2)]
)
def test_product(p, k, q, dtype):
    a, b, c = (
        any_gaussian(*shape, dtype, 1 + seed) for seed, shape in enumerate([(p, k), (k, q), (p, q)])
    )
    exact, sizes = a.astype(complex) @ b, abs(a) @ abs(b)
    tolerance = (min(k, 40) + 2) * (unit_roundoff(dtype) + unit_roundoff(float))
    for left, adjoint in [(a, False), (a.conj().T.copy(), True)]:
        product = blocks.product(left, b, adjoint=adjoint)
        difference = blocks.product(left, b, adjoint=adjoint, subtract_from=c)
        assert product.dtype == difference.dtype == dtype
        assert (abs(product - exact) <= tolerance * sizes).all()
        assert (abs(difference - (c - exact)) <= tolerance * (sizes + abs(c))).all()
        assert not np.shares_memory(difference, c)


def test_product_checks_its_shapes_and_joins_its_types():
    with pytest.raises(ValueError, match=r"\(4, 2\).*as many columns"):
        blocks.product(np.ones((4, 2)), np.ones((4, 2)))
    with pytest.raises(ValueError, match=r"subtract_from.*\(2, 2\), got \(1, 2\)"):
        blocks.product(np.eye(2), np.eye(2), subtract_from=np.ones((1, 2)))
    with pytest.raises(BreakdownError, match="overflow"):
        blocks.product([[1e200]], [[1e200]])
    assert blocks.product(np.float32([[2]]), [[1j]], subtract_from=[[1]]) == 1 - 2j


@pytest.mark.parametrize("dtype", ALL_DTYPES)
@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (5, 5), (3, 40), (150, 37)])
def test_givens(shape, dtype):
    x = any_gaussian(*shape, dtype)
    assert_qr(x, *blocks.givens_qr(x))
    x[len(x) // 2 :, 0] = x[:, shape[1] // 2] = 0
    for scale in (1, np.finfo(dtype).max / 100, np.finfo(dtype).smallest_normal * 1e9):
        assert_qr(x * scale, *blocks.givens_qr(x * scale))
