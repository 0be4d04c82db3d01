"""Rounding whole vectors to nearest, for formats whose products are exact in float64.

Rounding a float64 result a second time is wrong only if it was inexact and landed on a tie.
Each shortcut also says whether it is right in every lane. Such ties, overflow and padding are
left to the general routine.
"""

from typing import Any

from llvmlite import ir

from rclupp_nb.arithmetic import state as layout
from rclupp_nb.arithmetic.vectors import INT64, call_llvm, fold_lanes, splat

_DOUBLE = ir.DoubleType()
_EXPONENT_BITS = 0x7FF << 52


def field(builder: Any, state: Any, name: str) -> Any:
    """Emit the load of one field of the state."""
    dtype, offset = layout.STATE.fields[name][:2]  # type: ignore[index]
    pointer = (_DOUBLE if dtype.kind == "f" else INT64).as_pointer()
    return builder.load(builder.bitcast(builder.gep(state, [INT64(offset)]), pointer))


class Nearest:
    """Emits the shortcuts; each takes the operands a, b and c as float64 vectors."""

    def __init__(self, builder: Any, state: Any) -> None:
        self.builder, self.state = builder, state

    def _round(self, value: Any, is_exact: Any = None) -> tuple[Any, Any]:
        builder, count = self.builder, value.type.count
        smallest_normal, largest, unit_roundoff = (
            splat(builder, field(builder, self.state, name), count)
            for name in ("smallest_normal", "largest", "unit_roundoff")
        )
        bits = builder.bitcast(value, ir.VectorType(INT64, count))
        exponent = builder.and_(bits, splat(builder, INT64(_EXPONENT_BITS), count))
        binade = builder.bitcast(exponent, value.type)
        is_normal = builder.fcmp_ordered(">", binade, smallest_normal)
        half_spacing = builder.fmul(
            builder.select(is_normal, binade, smallest_normal), unit_roundoff
        )
        # Adding a number whose last bit is worth one spacing pushes the lower bits out.
        shifter = builder.fmul(half_spacing, splat(builder, _DOUBLE(3.0 * 2**52), count))
        rounded = builder.fsub(builder.fadd(value, shifter), shifter)

        moved = call_llvm(builder, "fabs", builder.fsub(rounded, value))
        is_right = builder.fcmp_ordered("<", moved, half_spacing)
        if is_exact is not None:
            is_right = builder.or_(is_right, is_exact)
        in_range = builder.fcmp_ordered("<=", call_llvm(builder, "fabs", rounded), largest)
        mask = builder.bitcast(builder.and_(is_right, in_range), ir.IntType(count))
        result = call_llvm(builder, "copysign", rounded, value)
        return result, builder.icmp_signed("==", mask, mask.type(-1))

    def add(self, a: Any, b: Any, c: Any = None) -> tuple[Any, Any]:
        """Emit ``a + b``."""
        builder = self.builder
        total = builder.fadd(a, b)
        undone = (
            builder.fcmp_ordered("==", builder.fsub(total, x), y) for x, y in [(a, b), (b, a)]
        )
        return self._round(total, builder.and_(*undone))

    def fma(self, a: Any, b: Any, c: Any) -> tuple[Any, Any]:
        """Emit ``a * b + c``."""
        return self.add(self.builder.fmul(a, b), c)

    def div(self, a: Any, b: Any, c: Any) -> tuple[Any, Any]:
        """Emit ``a / b``."""
        return self._round(self.builder.fdiv(a, b))

    def lane_sum(self, a: Any, b: Any, c: Any) -> tuple[Any, Any]:
        """Emit the sum of the lanes of `a`, in every lane."""
        builder, all_right = self.builder, ir.IntType(1)(1)

        def add_halves(low: Any, high: Any) -> Any:
            nonlocal all_right
            total, is_right = self.add(low, high)
            all_right = builder.and_(all_right, is_right)
            return total

        total = fold_lanes(builder, a, add_halves)
        return splat(builder, total, a.type.count), all_right


SHORTCUTS: dict[int, Any] = {
    layout.ADD: Nearest.add,
    layout.MERGE: Nearest.add,
    layout.FMA: Nearest.fma,
    layout.DIV: Nearest.div,
    layout.LANE_SUM: Nearest.lane_sum,
}
