"""Simulated arithmetic: the format and the rounding are run-time values, so it compiles once."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from rclupp_nb.arithmetic import state as layout
from rclupp_nb.arithmetic.formats import MOST_CUSTOM_BITS, Format
from rclupp_nb.arithmetic.scalar import operate_address
from rclupp_nb.arithmetic.shortcuts import SHORTCUTS, Nearest, field
from rclupp_nb.arithmetic.vectors import BYTE_POINTER, INT32, INT64, splat
from rclupp_nb.runtime import threads

_DOUBLE = ir.DoubleType()
_REQUESTS = {kind: code for code, kind in enumerate(layout.KINDS)} | {"merge": layout.MERGE}
_PADDING = np.int64(layout.PADDING_BITS).view(np.float64)
_SLOWDOWN = 500


class Simulated(NamedTuple):
    """The `arithmetic` argument that makes a kernel round, count and log as `state` says.

    It has the properties of `Native`.
    """

    padding: np.floating[Any]
    state: np.ndarray[Any, Any]
    compensates: bool = False

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the arrays that kernels take."""
        return self.padding.dtype

    @property
    def format(self) -> Format:
        """The format that results are rounded to."""
        row = self.state[0]
        return Format(row["precision"], row["emin"], row["emax"], math.isinf(row["overflow"]))

    @property
    def slowdown(self) -> int:
        """Roughly how much longer than a native one an operation takes."""
        return _SLOWDOWN

    @property
    def is_sequential(self) -> bool:
        """Whether chunks must run one after the other, which a log needs."""
        return bool(self.state["log"][0])

    def begin_launch(self) -> None:
        """Give the next set of chunks random streams of their own."""
        self.state["launches"][0] += 1

    def abandon(self) -> None:
        """Make every further operation do nothing, so that running kernels end soon."""
        self.state["abandoned"], self.state["has_shortcut"] = True, False

    def log_to(self, log: np.ndarray[Any, Any]) -> None:
        """Write each observed operation into `log`, which the caller keeps alive."""
        self.state["log"], self.state["log_capacity"] = log.ctypes.data, len(log)
        # Serial kernels and the one worker take turns, so they share a position.
        self.state["log_position"] = self.state["logged"].ctypes.data


def simulated(format: Format, rounding: str, subnormals: bool, fused: bool, key: int) -> Simulated:
    """Return a fresh simulated arithmetic whose random stream is `key`."""
    products_are_exact = (
        format.precision <= MOST_CUSTOM_BITS and format.emin >= -400 and format.emax <= 400
    )
    settings = {
        "operate": operate_address(),
        "has_shortcut": products_are_exact and rounding == "nearest" and subnormals and fused,
        "smallest_normal": format.smallest_normal,
        "largest": format.largest,
        "unit_roundoff": format.unit_roundoff,
        "overflow": math.inf if format.infinities else math.nan,
        "precision": format.precision,
        "emin": format.emin,
        "emax": format.emax,
        "rounding": layout.ROUNDINGS.index(rounding),
        "subnormals": subnormals,
        "fused": fused,
        "key": key,
    }
    state = np.zeros(1 + threads.most(), layout.STATE)
    for name, value in settings.items():
        state[name] = value
    # Held in float32 where that is exact, so that "fp32" sums in the order of native float32.
    fits_float32 = format.precision <= 24 and format.emin >= -126 and format.emax <= 127
    return Simulated(np.float32(_PADDING) if fits_float32 else _PADDING, state)


class SimulatedEmitter:
    """Emits LLVM IR for simulated operations, as calls to one shared routine for each shape."""

    def __init__(self, builder: Any, state: Any) -> None:
        self.builder, self.state = builder, builder.bitcast(state, BYTE_POINTER)

    def operate(self, kind: str, *operands: Any) -> Any:
        """Emit one operation on operands of one shape."""
        if kind == "empty":
            builder, (a,) = self.builder, operands
            empty = builder.fneg(ir.Constant(a.type, None))
            return builder.select(builder.fcmp_unordered("uno", a, a), a, empty)
        return self._request(_REQUESTS[kind], *operands)

    def lane_sum(self, vector: Any) -> Any:
        """Emit the sum of a vector's lanes, in the order of the native arithmetic."""
        return self.builder.extract_element(self._request(layout.LANE_SUM, vector), INT32(0))

    def convert(self, value: Any, target: Any) -> Any:
        """Emit a float64 rounded to the nearest value of the format, held in type `target`."""
        rounded = self._request(layout.CONVERT, value)
        return rounded if target == _DOUBLE else self.builder.fptrunc(rounded, target)

    def _request(self, request: int, *operands: Any) -> Any:
        builder = self.builder
        is_scalar = not isinstance(operands[0].type, ir.VectorType)
        vectors = [splat(builder, x, 1) if is_scalar else x for x in operands]
        vectors += [ir.Constant(vectors[0].type, None)] * (3 - len(vectors))
        routine = _routine(builder.module, vectors[0].type, request)
        result = builder.call(routine, [self.state, INT64(request), *vectors])
        return builder.extract_element(result, INT32(0)) if is_scalar else result


def _routine(module: Any, vector: Any, code: int) -> Any:
    """Return the function ``(state, request, a, b, c)``, kept out of line to keep kernels small."""
    shortcut = SHORTCUTS.get(code)
    name = f"simulate_{code if shortcut else 'any'}_{vector.count}{vector.element.intrinsic_name}"
    signature = ir.FunctionType(vector, [BYTE_POINTER, INT64, vector, vector, vector])
    function = cgutils.get_or_insert_function(module, signature, name)
    if not function.is_declaration:
        return function
    function.linkage = "linkonce_odr"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    state, request, *given = function.args
    wide = ir.VectorType(_DOUBLE, vector.count)
    lanes = builder.alloca(_DOUBLE, 3 * vector.count)
    operands = given if vector == wide else [builder.fpext(x, wide) for x in given]

    def finish(result: Any) -> None:
        builder.ret(result if vector == wide else builder.fptrunc(result, vector))

    if shortcut:
        with builder.if_then(builder.trunc(field(builder, state, "has_shortcut"), ir.IntType(1))):
            result, is_right = shortcut(Nearest(builder, state), *operands)
            with builder.if_then(is_right, likely=True):
                finish(result)

    slots = [builder.gep(lanes, [INT64(k * vector.count)]) for k in range(3)]
    slots = [builder.bitcast(slot, wide.as_pointer()) for slot in slots]
    for operand, slot in zip(operands, slots, strict=True):
        builder.store(operand, slot, align=8)
    general = ir.FunctionType(BYTE_POINTER, [INT64] * 4).as_pointer()
    state_address, lanes_address = (builder.ptrtoint(x, INT64) for x in (state, lanes))
    builder.call(
        builder.inttoptr(field(builder, state, "operate"), general),
        [state_address, request, lanes_address, INT64(vector.count)],
    )
    finish(builder.load(slots[0], align=8))
    return function
