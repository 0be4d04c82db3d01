"""Rounding data to a simulated format."""

import numpy as np

from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arithmetic.scalar import round_value
from rclupp_nb.arithmetic.simulated import Simulated
from rclupp_nb.arithmetic.state import NEAREST
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.launch import Plan, task
from rclupp_nb.runtime.sizes import ceil_div

_CHUNK = 1 << 14


@task
def _round(arithmetic: Simulated, chunk: int, _: int, mode: int, values: Array) -> None:
    state = arithmetic.state[0]
    for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(values))):
        values[i] = round_value(state, mode, values[i])


def rounded(arithmetic: Simulated, values: Array, mode: int | None = None) -> Array:
    """Return a float64 copy of `values`, rounded in the arithmetic's own mode by default."""
    copy = np.array(values, np.float64, order="C")
    mode = int(arithmetic.state["rounding"][0]) if mode is None else mode
    Plan(arithmetic, ceil_div(copy.size, _CHUNK), copy.size).run(_round, mode, copy.reshape(-1))
    return copy


def nearest(arithmetic: KernelArithmetic, values: Array) -> Array:
    """Return the nearest numbers of the format, as kernels take them.

    A sketch's entries are rounded so whatever the mode, which keeps S one fixed matrix.
    """
    if isinstance(arithmetic, Simulated):
        values = rounded(arithmetic, values, NEAREST)
    return values.astype(arithmetic.dtype, copy=False)
