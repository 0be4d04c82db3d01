"""What observing costs, and what a sketch in lower precision gains."""

import functools
import warnings

import gfloat
import gfloat.formats
import numpy as np
import pytest

from benchmarks import timing
from benchmarks.cases import SMALL, assert_factors, label, matrix, shrunk
from benchmarks.timing import race
from rclupp_nb import (
    AccuracyWarning,
    Arithmetic,
    BreakdownError,
    gallery,
    orthogonality,
    rclupp,
    residual,
    trace,
)
from rclupp_nb.arithmetic.state import ROUNDINGS

# Each setting of fp16, with the most time over native arithmetic to aim for.
SETTINGS = [
    *(({"rounding": mode}, 15 if mode == "nearest" else 60) for mode in ROUNDINGS),
    ({"subnormals": False}, 60),
    ({"fused": False}, 60),
    ({"accumulate": "fp32"}, None),
]


@pytest.mark.filterwarnings("ignore::rclupp_nb.AccuracyWarning")
@pytest.mark.parametrize(("options", "target"), SETTINGS, ids=str)
def test_simulated_rclupp(report, options, target):
    x = 100 * matrix(*SMALL, kappa=10)  # within the range of fp16
    simulated = Arithmetic("fp16", rng=0, **options)
    calls = {
        name: functools.partial(rclupp, x, rng=0, arithmetic=arithmetic)
        for name, arithmetic in [("native", None), ("fp16", simulated)]
    }

    def check(name, result):
        if name == "native":
            return assert_factors(x, *result)
        assert np.array_equal(result.Q, result.Q.astype(np.float16))
        assert residual(x, *result) < 0.1 * np.linalg.norm(x)

    times = race(calls, {}, check, seconds=0.5).speedup("native", over="fp16")
    setting = ", ".join(f"{option}={value!r}" for option, value in options.items())
    report.cost(f"`rclupp` in fp16, `{setting}`: time over native", times, at_most=target)


def with_an_fp32_sketch(x, seed=0):
    return rclupp(x, sketch="gaussian", rng=seed, arithmetic={"sketch": "fp32"})


def test_the_gain_of_an_fp32_sketch(report):
    x = matrix(250_000, 64, kappa=1e6)
    calls = {
        "32": lambda: with_an_fp32_sketch(x),
        "64": lambda: rclupp(x, sketch="gaussian", rng=0),
    }
    found = race(calls, {}, lambda _, result: assert_factors(x, *result))
    name = "`rclupp` with an fp32 Gaussian sketch: speed over float64, 250,000×64"
    report.gain(name, found.speedup("32", over="64"), at_least=1)


def test_how_far_an_fp32_sketch_is_safe(report):
    m, n = shrunk(*SMALL)
    tolerance = (10 * n + 100) * 2.0**-53

    def is_safe(kappa, seed):
        x = gallery.svd(m, n, kappa, rng=seed)
        try:
            with warnings.catch_warnings(action="error", category=AccuracyWarning):
                q, r = with_an_fp32_sketch(x, seed)
        except (AccuracyWarning, BreakdownError):
            return False
        return max(orthogonality(q), residual(x, q, r) / np.linalg.norm(x)) <= tolerance

    power = 6
    assert is_safe(10.0**power, 0)
    while power < 16 and all(is_safe(10.0 ** (power + 1), seed) for seed in timing.rounds(3)):
        power += 1
    report.gain("that sketch: largest κ within `qr`'s tolerance for three seeds", 10.0**power, "")


def test_round(report):
    x = matrix(*SMALL)
    found = race(
        {"ours": lambda: Arithmetic("fp16").round(x)},
        {"gfloat": lambda: gfloat.round_ndarray(gfloat.formats.format_info_binary16, x)},
        lambda _, rounded: np.testing.assert_array_equal(rounded, x.astype(np.float16)),
        seconds=0.5,
    )
    report.over_peers("`Arithmetic.round`", found, "ours", at_least=1)


def test_trace(report):
    x = matrix(*SMALL)

    def check(name, text):
        assert "E_8" in text

    found = race({"trace": lambda: str(trace(x, rng=0))}, {}, check, seconds=0, fewest=3)
    report.cost(f"`trace` of {label(SMALL)}, printed", found.times["trace"], " s", at_most=3)
