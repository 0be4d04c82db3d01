"""How the time depends on the matrix: its condition, rank, type, width and number."""

import cProfile
import functools
import pstats

import numba
import numpy as np
import pytest

from benchmarks import cases, peers, timing
from benchmarks.cases import (
    MAIN,
    SMALL,
    assert_factors,
    gaussian,
    graded,
    identifier,
    label,
    matrix,
)
from benchmarks.timing import race
from rclupp_nb import lstsq, qr, svd
from rclupp_nb.algorithms import accuracy


def race_of_qr(matrices, theirs=None, peers_matrix=None, **options):
    """Race `qr` on several matrices."""
    ours = {name: functools.partial(qr, x) for name, x in matrices.items()}

    def check(name, result):
        assert_factors(matrices.get(name, peers_matrix), *result)

    return race(ours, theirs or {}, check, **options)


def task_on(task, x):
    """Return a call and its check."""
    if task == "unrefined `lstsq`":
        b, check = cases.regression(x)
        return lambda: lstsq(x, b, refine=False), lambda result: check(task, result)
    return {
        "Q and R": (lambda: qr(x), lambda result: assert_factors(x, *result)),
        "R alone": (lambda: qr(x, "r"), lambda r: cases.assert_triangle(x, r)),
        "singular values": (
            lambda: svd(x, compute_uv=False),
            lambda s: cases.assert_singular_values(x, s),
        ),
    }[task]


@pytest.mark.parametrize(
    ("task", "target"),
    [("Q and R", 1.25), ("R alone", 1.6), ("singular values", 1.6), ("unrefined `lstsq`", 1.6)],
)
def test_an_easy_matrix(report, task, target):
    tasks = {"easy": task_on(task, gaussian(*MAIN)), "hard": task_on(task, matrix(*MAIN))}
    calls = {name: call for name, (call, _) in tasks.items()}
    found = race(calls, {}, lambda name, result: tasks[name][1](result))
    name = f"{task}: speed on a Gaussian matrix over that at κ = 1e12"
    report.gain(name, found.speedup("easy", over="hard"), at_least=target)


def test_an_easy_matrix_against_choleskyqr2(report):
    x = gaussian(*MAIN)
    theirs = {
        f"CholeskyQR2 on BLAS ({k})": functools.partial(peers.choleskyqr2, np.asarray(x, order=k))
        for k in "CF"
    }
    found = race({"ours": lambda: qr(x)}, theirs, lambda _, result: assert_factors(x, *result))
    report.over_peers("`qr` of a Gaussian matrix", found, "ours")


DEFICIENCIES = ("an intercept with a one-hot factor", "zero columns", "rank n/2")


@functools.cache
def deficient():
    x = matrix(*MAIN)
    (m, n), rng = x.shape, np.random.default_rng(3)
    one_hot, zeros = x.copy(), x.copy()
    one_hot[:, 0], one_hot[:, 1:11] = 1, rng.integers(10, size=(m, 1)) == np.arange(10)
    zeros[:, [5, 40]] = 0
    half = gaussian(*MAIN)[:, : n // 2] @ rng.standard_normal((n // 2, n))
    return race_of_qr({"full": x, **dict(zip(DEFICIENCIES, (one_hot, zeros, half), strict=True))})


@pytest.mark.parametrize("kind", DEFICIENCIES)
def test_rank_deficient(report, kind):
    name = f"{kind}: time over that of full rank at κ = 1e12"
    report.cost(name, deficient().speedup("full", over=kind), at_most=1.8)


@pytest.mark.parametrize("kappa", ["1e4", "1e12"])
def test_float32(report, kappa):
    x = matrix(*MAIN, float(kappa))
    found = race_of_qr({"64": x, "32": x.astype(np.float32)})
    name = f"float32: speed over float64, κ = {kappa}"
    report.gain(name, found.speedup("32", over="64"), at_least=1.6)


def test_two_threads(report):
    if (before := numba.get_num_threads()) < 2:
        pytest.skip("needs two threads")
    x = matrix(100_000, 256)

    def on(count):
        numba.set_num_threads(count)
        try:
            return qr(x)
        finally:
            numba.set_num_threads(before)

    found = race({"1": lambda: on(1), "2": lambda: on(2)}, {}, lambda _, r: assert_factors(x, *r))
    report.gain("two threads: speed over one, 100,000×256", found.speedup("2", "1"), at_least=1.8)


@pytest.mark.parametrize(
    ("shape", "neighbour"),
    [
        ((125_000, 63), (125_000, 64)),
        ((125_000, 65), (125_000, 64)),
        ((2**17, 64), (125_000, 64)),
        ((10_000, 512), (10_000, 500)),
    ],
    ids=identifier,
)
def test_awkward_sizes(report, shape, neighbour):
    matrices = {
        f"{name} {order}": np.asarray(matrix(*sizes), order=order)
        for name, sizes in [("awkward", shape), ("plain", neighbour)]
        for order in "CF"
    }
    found = race_of_qr(matrices, seconds=1)
    awkward, plain = found.slowest("awkward C", "awkward F"), found.slowest("plain C", "plain F")
    flops = {name: x.size * x.shape[1] for name, x in matrices.items()}
    name = f"{label(shape)}: time for each flop over that of {label(neighbour)}"
    report.cost(name, found.speedup(plain, awkward) * flops[plain] / flops[awkward], at_most=1.25)


@pytest.mark.parametrize("shape", [SMALL, (100_000, 256)], ids=identifier)
def test_the_cost_of_the_check(report, shape):
    x = matrix(*shape)
    assert_factors(x, *qr(x))

    def share():
        with cProfile.Profile() as profile:
            seconds, _ = timing.timed(lambda: qr(x))
        entered = [
            inclusive
            for (file, _, _), (*_, callers) in pstats.Stats(profile).stats.items()
            for (calling_file, _, _), (*_, inclusive) in callers.items()
            if file == accuracy.__file__ != calling_file
        ]
        return 100 * sum(entered) / seconds

    name = f"share of `qr`'s time in its accuracy check, {label(shape)}"
    report.cost(name, [share() for _ in timing.rounds(7)], "%", at_most=5)


COMPLEX_SHAPES = (1_000_000, 8), (250_000, 32), (50_000, 128)


@functools.cache
def complex_and_real(m, n):
    g = gaussian(m, 2 * n)
    matrices = {
        f"{name} {order}": np.asarray(x, order=order)
        for name, x in [("complex", graded(g.view(complex))), ("real", graded(g))]
        for order in "CF"
    }
    x = matrices["complex F"]
    theirs = {
        f"zgeqrt ({block})": functools.partial(peers.geqrt, x, block)
        for block in peers.geqrt_blocks(x.shape[1])
    }
    return race_of_qr(matrices, theirs, peers_matrix=x)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", COMPLEX_SHAPES, ids=identifier)
def test_complex(report, shape, order):
    share = 100 * complex_and_real(*shape).speedup(f"complex {order}", over=f"real {order}")
    name = f"complex {label(shape)}: speed beside real m×2n, {order} order"
    report.gain(name, share, "%", at_least=80)


@pytest.mark.parametrize("shape", COMPLEX_SHAPES, ids=identifier)
def test_complex_against_zgeqrt(report, shape):
    found = complex_and_real(*shape)
    report.over_peers(f"complex `qr`, {label(shape)}", found, "complex C", "complex F")


@pytest.mark.parametrize("function", [qr, svd], ids=lambda function: function.__name__)
def test_a_stack(report, function):
    x = gaussian(500_000, 5).reshape(-1, 50, 5)
    numpys = (
        np.linalg.qr if function is qr else functools.partial(np.linalg.svd, full_matrices=False)
    )

    def check(name, result):
        left, right = result if function is qr else (result[0], result[1][..., None] * result[2])
        np.testing.assert_allclose(left @ right, x, atol=1e-12)
        assert abs(left.mT @ left - np.eye(5)).max() < 1e-13

    found = race({"ours": lambda: function(x)}, {"NumPy": lambda: numpys(x)}, check, seconds=1)
    report.over_peers(f"`{function.__name__}` of a stack, 10,000×50×5", found, "ours", at_least=1)
