import math
from fractions import Fraction

import gfloat
import gfloat.formats
import ml_dtypes
import numba
import numpy as np
import pytest

from rclupp_nb import Arithmetic, Format, blocks
from rclupp_nb.arithmetic import operations
from tests.arithmetic.oracle import FORMATS, exact_result, hard_operands, round_rational
from tests.support import gaussian, one_thread

MODES = ["nearest", "nearest_away", "up", "down", "zero", "odd"]
KINDS = ["add", "sub", "mul", "div", "fma", "sqrt"]


def every_operation(arithmetic, operands, results):
    for i in range(len(operands)):
        a, b, c = operands[i, 0], operands[i, 1], operands[i, 2]
        results[i, 0] = operations.add(arithmetic, a, b)
        results[i, 1] = operations.sub(arithmetic, a, b)
        results[i, 2] = operations.mul(arithmetic, a, b)
        results[i, 3] = operations.div(arithmetic, a, b)
        results[i, 4] = operations.fma(arithmetic, a, b, c)
        results[i, 5] = operations.sqrt(arithmetic, abs(a))


@pytest.fixture(scope="module")
def operate():
    compiled = numba.njit(every_operation)

    def run(arithmetic, operands):
        started = arithmetic._start()
        results = np.empty((len(operands), len(KINDS)), started.dtype)
        compiled(started, np.array(operands, started.dtype), results)
        return results.astype(float)

    return run


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("format", FORMATS, ids=str)
def test_every_operation_is_rounded_once_from_its_exact_result(operate, format, mode):
    arithmetic = Arithmetic(format, mode)
    operands = hard_operands(arithmetic.format)
    expected = [
        [
            round_rational(
                exact_result(kind, abs(a) if kind == "sqrt" else a, b, c), arithmetic.format, mode
            )
            for kind in KINDS
        ]
        for a, b, c in operands
    ]
    np.testing.assert_array_equal(operate(arithmetic, operands), expected)


def test_there_is_no_double_rounding(operate):
    assert operate(Arithmetic("fp32", "up"), [[1, 2.0**-60, 0]])[0, 0] == 1 + 2.0**-23
    assert operate(Arithmetic("fp64", "down"), [[1, -1e-300, 0]])[0, 0] == 1 - 2.0**-53
    # The product is a tie in fp32, which an addend too small for float64 to see must break.
    a = 1 + 2.0**-12
    assert operate(Arithmetic("fp32"), [[a, a, 2.0**-100]])[0, 4] == 1 + 2.0**-11 + 2.0**-23


def test_unfused_rounds_the_product_first(operate):
    a = 1 + 2.0**-10
    operands = [[a, a, -(1 + 2.0**-9)]]
    assert operate(Arithmetic("fp16"), operands)[0, 4] == 2.0**-20
    assert operate(Arithmetic("fp16", fused=False), operands)[0, 4] == 0


def test_special_values_follow_ieee(operate):
    values = [0.0, -0.0, 1.0, -1.0, math.inf, -math.inf, math.nan]
    a, b = np.array([(a, b) for a in values for b in values]).T
    with np.errstate(all="ignore"):
        expected = np.array([a + b, a - b, a * b, a / b, a * b + a, np.sqrt(abs(a))]).T
    results = operate(Arithmetic("fp16"), np.array([a, b, a]).T)
    np.testing.assert_array_equal(results, expected)
    assert (np.signbit(results) == np.signbit(expected))[~np.isnan(expected)].all()
    assert np.signbit(operate(Arithmetic("fp16", "down"), [[1, 1, 0]])[0, 1])


@pytest.mark.parametrize("subnormals", [True, False])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("format", FORMATS, ids=str)
def test_round_matches_exact_rationals(format, mode, subnormals):
    arithmetic = Arithmetic(format, mode, subnormals=subnormals)
    f = arithmetic.format
    finer = Format(
        53 if f.precision > 24 else f.precision + 2, max(f.emin - 3, -1022), min(f.emax + 1, 1023)
    )
    values = [*hard_operands(finer, 60).ravel(), 5e-324, -1.7e308]
    expected = [round_rational(Fraction(value), f, mode, subnormals) for value in values]
    np.testing.assert_array_equal(arithmetic.round(values), expected)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("fp16", np.float16),
        ("bf16", ml_dtypes.bfloat16),
        ("e4m3", ml_dtypes.float8_e4m3fn),
        ("e5m2", ml_dtypes.float8_e5m2),
    ],
)
def test_round_matches_ml_dtypes(name, dtype):
    values = (np.arange(1 << 20, dtype=np.uint32) << 12).view(np.float32)
    with np.errstate(all="ignore"):
        expected = values.astype(dtype).astype(np.float64)
        np.testing.assert_array_equal(Arithmetic(name).round(values), expected)


@pytest.mark.parametrize(
    ("mode", "theirs"),
    [
        ("nearest_away", "TiesToAway"),
        ("up", "TowardPositive"),
        ("down", "TowardNegative"),
        ("zero", "TowardZero"),
    ],
)
def test_directed_rounding_matches_gfloat(mode, theirs):
    values = np.linspace(-520, 520, 8321) * np.array([[1], [2.0**-14], [128]])
    for name, info in [
        ("e4m3", gfloat.formats.format_info_ocp_e4m3),
        ("e5m2", gfloat.formats.format_info_ocp_e5m2),
    ]:
        expected = gfloat.round_ndarray(info, values, gfloat.RoundMode[theirs])
        np.testing.assert_array_equal(Arithmetic(name, mode).round(values), expected)


def test_stochastic_rounding_is_unbiased(operate):
    count = 40_000
    margin = 4 * math.sqrt(0.25 / count)
    rounded = Arithmetic("fp16", "stochastic", rng=0).round(np.full(count, -1 - 0.3 * 2.0**-10))
    assert set(rounded) == {-1, -1 - 2.0**-10}
    assert abs((rounded < -1).mean() - 0.3) < margin
    # In fp64 the decision rests on bits that no float64 holds, on both sides of a power of two.
    results = operate(Arithmetic("fp64", "stochastic", rng=0), [[1, 0.1 * 2.0**-52, 0]] * count)
    assert abs((results[:, 0] > 1).mean() - 0.1) < margin
    assert abs((results[:, 1] < 1).mean() - 0.2) < margin


def test_stochastic_rounding_is_seeded_and_the_same_on_any_thread_count():
    x = gaussian(30_000, 3)

    def run(seed):
        arithmetic = Arithmetic("bf16", "stochastic", rng=seed)
        return arithmetic.round(x), arithmetic.round(x), blocks.gram(x, arithmetic=arithmetic)

    with one_thread():
        serial = run(1)
    assert all(map(np.array_equal, serial, run(1)))
    assert not np.array_equal(serial[0], serial[1])
    assert not np.array_equal(serial[0], run(2)[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fp8",), "'fp8'.*'e4m3'"),
        (("fp16", "even"), "'even'.*'nearest_away'"),
        ((27,), "26.*27"),
        (((11, 5, -5),), "emin=5"),
        (((11.5, -5, 5),), "integers"),
    ],
)
def test_unknown_settings_list_the_valid_ones(arguments, message):
    with pytest.raises(ValueError, match=message):
        Arithmetic(*arguments)


def test_round_takes_any_shape_and_layout():
    x = gaussian(301, 7, np.float32)
    for values in (x, x.T, x[::-2, ::3], x[0, 0], x[:0], np.broadcast_to(x[0], (2, 3, 7))):
        expected = np.asarray(values).astype(np.half).astype(float)
        np.testing.assert_array_equal(Arithmetic("fp16").round(values), expected, strict=True)
