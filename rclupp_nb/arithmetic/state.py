"""The memory that a simulated arithmetic reads and writes while kernels run."""

import numpy as np

ROUNDINGS = ("nearest", "nearest_away", "up", "down", "zero", "odd", "stochastic")
NEAREST, NEAREST_AWAY, UP, DOWN, ZERO, ODD, STOCHASTIC = range(len(ROUNDINGS))

KINDS = ("add", "sub", "mul", "div", "fma", "sqrt")
ADD, SUB, MUL, DIV, FMA, SQRT = range(len(KINDS))
# Requests that are not operations of their own.
MERGE, LANE_SUM, CONVERT = range(len(KINDS), len(KINDS) + 3)

# Padding lanes hold this NaN, whose payload survives conversion to float32 and back.
# An operation that meets it does nothing and is not observed.
PADDING_BITS = 0x7FFC_0DE0_0000_0000

# Row 0 of the state serves serial kernels and row 1 + w serves worker w.
STATE = np.dtype(
    [
        ("operate", np.int64),  # address of the general routine
        ("has_shortcut", np.int64),  # whether the vector shortcuts are valid
        ("smallest_normal", np.float64),
        ("largest", np.float64),
        ("unit_roundoff", np.float64),
        ("overflow", np.float64),  # what a result beyond `largest` becomes
        ("precision", np.int64),
        ("emin", np.int64),
        ("emax", np.int64),
        ("rounding", np.int64),
        ("subnormals", np.int64),
        ("fused", np.int64),
        ("key", np.int64),  # random stream
        ("draws", np.int64),
        ("launches", np.int64),
        ("abandoned", np.int64),  # set after Ctrl-C
        ("observed", np.int64),
        ("counts", np.int64, (len(KINDS),)),
        ("overflows", np.int64),
        ("underflows", np.int64),
        ("cancellations", np.int64),
        ("log", np.int64),  # address of the log, which holds `log_capacity` entries
        ("log_capacity", np.int64),
        ("log_position", np.int64),  # address of `logged` in row 0
        ("logged", np.int64),
        ("gap", np.int64, (16,)),  # keeps the workers off each other's cache lines
    ],
    align=True,
)

LOG_ENTRY = np.dtype(
    [("kind", np.int64)] + [(name, np.float64) for name in ("a", "b", "c", "result", "error")],
    align=True,
)
