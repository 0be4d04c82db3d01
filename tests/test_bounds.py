"""The bounds against the paper's formulas, worked out by hand at one point."""

import inspect
import math

import pytest

from rclupp_nb import bounds

U = 2.0**-53
# m = 95 and n = 4 make mn + n(n+1) = 400; ε = 0.28 makes √((1-ε)/(1+ε)) = 0.75.
POINT = {
    **{"m": 95, "n": 4, "s": 9, "epsilon": 0.28, "sketch_norm": 10, "kappa": 3},
    **{"norm_2": 2, "norm_f": 3, "norm_g": 1.5, "k": 0.0, "k1": 1.5},
}
LOW, HIGH = math.sqrt(0.72), math.sqrt(1.28)
H = 1 / (0.78 / HIGH - 0.1 / LOW)
K = LOW / (383 * (72 + 2 * (27 * HIGH + 950)) * U)
ORTHOGONALITY = 5445 * 400 * U / 15.75**2
EXPECTED = {
    "choleskyqr_orthogonality": 5 / 64 * (8 * 3 * 20) ** 2 * U,
    "choleskyqr2_limit": 1 / (160 * U**0.5),
    "choleskyqr2_orthogonality": 2400 * U,
    "choleskyqr2_residual": 320 * U,
    "scholeskyqr3_shift": 9900 * U,
    "scholeskyqr3_limit": 1 / (25_800 * U),
    "scholeskyqr3_orthogonality": 2400 * U,
    "scholeskyqr3_residual": 311.6 * U,
    "lc2_limit": 1 / (1024 * U),
    "lc2_limit_m": 1 / (160 * U**0.5),
    "lc2_orthogonality": 2600 * U,
    "lc2_residual": 130.88 * U,
    "rcholeskyqr_limit": K,
    "rcholeskyqr_orthogonality": ORTHOGONALITY,
    "rcholeskyqr_residual": (56 / 15.75 + 1.5) / LOW * (2 * HIGH + 0.12 / K) * 16 * U + 0.2 / K,
    "h": H,
    "p2": 12 * U,
    "rclupp_limit_mn": 1 / (256.8 * U),
    "rclupp_experimental_limit_mn": 2 / (256.8 * U),
    "rclupp_limit_m": 1 / (1377 * U),
    "rclupp_limit": 1 / (0.75 * 256.8 * U),
    "rclupp_orthogonality": 2400 * U,
    "delta": H / LOW * (4.36 * 24 + 3.02 * 32) * U,
    "delta_1": H / LOW * 7.38 * 32 * U,
}


@pytest.mark.parametrize("name", sorted(set(bounds.__all__) - {"rclupp_hypotheses"}))
def test_each_bound(name):
    function = getattr(bounds, name)
    parameters = inspect.signature(function).parameters
    arguments = {key: value for key, value in POINT.items() if key in parameters}
    assert function(**arguments) == pytest.approx(EXPECTED[name], rel=1e-11, abs=0)
    if "u" in parameters:
        power = math.log(function(**arguments, u=4 * U) / function(**arguments), 4)
        expected = (-0.5, -1) if "limit" in name else (1,)
        assert any(abs(power - value) < 1e-9 for value in expected)


def test_h_is_the_theorems_and_a_large_epsilon_gives_no_bound():
    assert round(bounds.h(0.5), 3) == 2.018
    assert bounds.delta(4, 1, 1, epsilon=0.99) == math.inf
    assert bounds.p2(4, k=0.25, k1=1, epsilon=0.75) == 1
    with pytest.raises(ValueError, match=r"1\.5"):
        bounds.h(1.5)


@pytest.mark.parametrize(
    ("change", "failing"),
    [
        ({}, []),
        ({"epsilon": 0.98}, ["embedding"]),
        ({"s": 96}, ["dimensions"]),
        ({"sketch_norm": 1e14}, ["sketch_error", "dimensions"]),
        ({"kappa_m": 1e13}, ["kappa_m"]),
        ({"kappa_n": 1e14}, ["kappa_mn"]),
    ],
)
def test_each_hypothesis_can_fail(change, failing):
    arguments = {k: v for k, v in POINT.items() if k not in ("kappa", "norm_g")}
    holds = bounds.rclupp_hypotheses(**arguments | {"kappa_m": 2, "kappa_n": 2} | change)
    assert [name for name in holds if not holds[name]] == failing
