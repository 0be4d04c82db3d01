"""The general routine of the simulated arithmetic: perform, round, count and log."""

import math
from typing import Any

from numba import types

from rclupp_nb.arithmetic.bits import fused, to_bits
from rclupp_nb.arithmetic.exact import exact_fma, exact_quotient, exact_root
from rclupp_nb.arithmetic.rounding import round_exact, scaled
from rclupp_nb.arithmetic.state import (
    ADD,
    CONVERT,
    DIV,
    DOWN,
    FMA,
    LANE_SUM,
    LOG_ENTRY,
    MERGE,
    MUL,
    NEAREST,
    PADDING_BITS,
    SQRT,
    STATE,
    SUB,
)
from rclupp_nb.arithmetic.vectors import intrinsic
from rclupp_nb.runtime.jit import c_address, helper, inline

_NEGATIVE_ZERO_BITS = -(2**63)
_LOG_ENTRY_BYTES = LOG_ENTRY.itemsize


@intrinsic
def _at(typing: Any, location: Any, kind: Any) -> Any:
    """Return the record of a dtype, or a pointer to numbers of a class, at an address."""
    result = kind.dtype if isinstance(kind.dtype, types.Record) else types.CPointer(kind.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(types.int64, kind), emit


@helper
def round_value(state: Any, mode: int, value: float) -> float:
    """Round any float64 to the format."""
    if math.isinf(value):
        return math.copysign(state.overflow, value)
    if value == 0.0 or math.isnan(value):
        return value
    return round_exact(state, mode, value, 0.0, 0)[0]


@helper
def _log(state: Any, kind: int, a: float, b: float, c: float, result: float, error: float) -> None:
    position = _at(state.log_position, types.int64)
    if position[0] < state.log_capacity:
        entry = _at(state.log + position[0] * _LOG_ENTRY_BYTES, LOG_ENTRY)
        entry.kind, entry.a, entry.result, entry.error = kind, a, result, error
        entry.b = math.nan if kind == SQRT else b
        entry.c = c if kind == FMA else math.nan
        position[0] += 1


@helper
def _operate(state: Any, kind: int, a: float, b: float, c: float) -> float:
    """Perform one operation, rounded once from its exact result."""
    # Sums and products are the special cases of a * factor + addend.
    factor, addend = b, c
    if kind in (ADD, SUB):
        factor, addend = 1.0, (b if kind == ADD else -b)
    elif kind == MUL:
        addend = -0.0

    finite = math.isfinite(a) and math.isfinite(factor) and math.isfinite(addend)
    if kind == DIV:
        high, low, scale = exact_quotient(a, b) if finite and b != 0.0 else (a / b, 0.0, 0)
    elif kind == SQRT:
        high, low, scale = exact_root(a) if finite and a > 0.0 else (math.sqrt(a), 0.0, 0)
    elif finite:
        high, low, scale = exact_fma(a, factor, addend)
        if high == 0.0 and state.rounding == DOWN and kind != MUL:
            high = -fused(-a, factor, -addend)  # an exact zero sum is negative in this mode
    else:
        high, low, scale = fused(a, factor, addend), 0.0, 0

    result, overflowed = high, False
    if math.isinf(high):
        result = math.copysign(state.overflow, high)
    elif high != 0.0 and math.isfinite(high):
        result, overflowed = round_exact(state, state.rounding, high, low, scale)

    if state.observed:
        scaled_error = (scaled(result, -scale) - high) - low
        size = abs(scaled(high, scale))
        is_sum = kind in (ADD, SUB, FMA)
        state.counts[kind] += 1
        state.overflows += overflowed
        state.underflows += size < state.smallest_normal and scaled_error != 0.0
        state.cancellations += is_sum and size < abs(addend) * math.sqrt(state.unit_roundoff)
        error = scaled(scaled_error, scale)
        if not math.isfinite(error):
            error = (
                result - scaled(high, scale) if math.isfinite(result) or not overflowed else result
            )
        elif is_sum and result == addend:
            error = -(a * factor)  # the whole term was lost, however small
        elif is_sum and result == a * factor and fused(a, factor, -result) == 0.0:
            error = -addend
        if state.log:
            _log(state, kind, a, b, c, result, error)
    return result


@inline
def _merge(state: Any, a: float, b: float) -> float:
    # Sums start from -0, so a lane that still holds it saw nothing but padding.
    if to_bits(a) == _NEGATIVE_ZERO_BITS:
        return b
    if to_bits(b) == _NEGATIVE_ZERO_BITS or _is_padding(a):
        return a
    return _operate(state, ADD, a, b, 0.0)


def _operate_on_lanes(state_address: int, kind: int, lanes_address: int, count: int) -> None:
    """Replace the operands `a` by the results; `b` and `c` follow them in memory."""
    state = _at(state_address, STATE)
    lanes = _at(lanes_address, types.float64)
    if state.abandoned:
        return
    if kind == CONVERT:
        lanes[0] = round_value(state, NEAREST, lanes[0])
    elif kind == MERGE:
        for lane in range(count):
            lanes[lane] = _merge(state, lanes[lane], lanes[count + lane])
    elif kind == LANE_SUM:
        half = count // 2
        while half > 0:
            for lane in range(half):
                lanes[lane] = _merge(state, lanes[lane], lanes[lane + half])
            half //= 2
    else:
        for lane in range(count):
            a, b, c = lanes[lane], lanes[count + lane], lanes[2 * count + lane]
            if _is_padding(a) or _is_padding(b) or _is_padding(c):
                result = c if kind == FMA else (a if _is_padding(a) else b)
            elif kind == FMA and not state.fused:
                result = _operate(state, ADD, _operate(state, MUL, a, b, 0.0), c, 0.0)
            else:
                result = _operate(state, kind, a, b, c)
            lanes[lane] = result


@inline
def _is_padding(value: float) -> bool:
    return to_bits(value) & (2**63 - 1) == PADDING_BITS


operate_address = c_address(_operate_on_lanes, (types.int64,) * 4)
