"""The building blocks beside the rate of dgemm, and the paper's other algorithms beside qr."""

import functools

import numpy as np
import pytest

import rclupp_nb
from benchmarks import peers
from benchmarks.cases import assert_factors, gaussian, identifier, label, matrix
from benchmarks.timing import race
from rclupp_nb import GaussianSketch, blocks

SHAPES = (250_000, 64), (8_000, 1_024)
BLOCKS = "gram", "solve_triangular", "lu", "householder_qr", "sketch"
METHODS = "rclupp", "rcluppr", "rcholeskyqr", "lc2", "scholeskyqr3", "householder_qr"
dgemm = functools.cache(peers.Dgemm)


def assert_close(computed, expected):
    assert abs(computed - expected).max() <= 1e-11 * abs(expected).max()


def block_on(name, x):
    """Return a block's call, its flops and its check."""
    (m, n), top = x.shape, x[:100]
    r = np.triu(top[0] / n + np.eye(n))
    s = GaussianSketch(128, rng=0)
    return {
        "gram": (
            lambda: blocks.gram(x),
            m * n * (n + 1),
            lambda g: assert_close(g[0], x[:, 0] @ x),
        ),
        "solve_triangular": (
            lambda: blocks.solve_triangular(x, r),
            m * n**2,
            lambda q: assert_close(q[:100] @ r, top),
        ),
        "lu": (
            lambda: blocks.lu(x),
            m * n**2 - n**3 / 3,
            lambda found: assert_close(found[0][:100] @ found[1], x[found[2][:100]]),
        ),
        "householder_qr": (
            lambda: blocks.householder_qr(x),
            4 * m * n**2 - 4 * n**3 / 3,
            lambda found: assert_factors(x, *found),
        ),
        "sketch": (
            lambda: blocks.sketch(x, s),
            2 * s.size * m * n,
            lambda found: np.testing.assert_allclose(np.mean(found**2), m / s.size, rtol=0.1),
        ),
    }[name]


@functools.cache
def rates(shape):
    chosen = {name: block_on(name, gaussian(*shape)) for name in BLOCKS}

    def check(name, result):
        dgemm().check() if name == "dgemm" else chosen[name][2](result)

    calls = {name: call for name, (call, _, _) in chosen.items()} | {"dgemm": dgemm()}
    found = race(calls, {}, check, fewest=3)
    return {name: dgemm().share(found, name, flops) for name, (_, flops, _) in chosen.items()}


@pytest.mark.parametrize("shape", SHAPES, ids=identifier)
@pytest.mark.parametrize("name", BLOCKS)
def test_block(report, name, shape):
    kind = ", Gaussian of 128 rows" * (name == "sketch")
    report.gain(f"`blocks.{name}`{kind}, {label(shape)}", rates(shape)[name], "% of dgemm")


@functools.cache
def methods():
    x = matrix(*SHAPES[0], kappa=1e10)
    calls = {
        name: functools.partial(
            getattr(rclupp_nb, name), x, **({"rng": 0} if name[0] == "r" else {})
        )
        for name in ("qr", *METHODS)
    }
    return race(calls, {}, lambda _, result: assert_factors(x, *result))


@pytest.mark.parametrize("name", METHODS)
def test_method(report, name):
    times = methods().speedup("qr", over=name)
    report.cost(f"`{name}`: time over `qr`'s, {label(SHAPES[0])}, κ = 1e10", times)
