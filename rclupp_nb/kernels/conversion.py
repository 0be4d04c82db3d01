"""Rounding data to a simulated format."""

import numpy as np
from numba import prange

from rclupp_nb.arithmetic.operations import KernelArithmetic, for_chunk
from rclupp_nb.arithmetic.scalar import round_value
from rclupp_nb.arithmetic.simulated import Simulated
from rclupp_nb.arithmetic.state import NEAREST
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.launch import Plan
from rclupp_nb.kernels.work_queue import claim
from rclupp_nb.runtime.jit import driver, kernel
from rclupp_nb.runtime.sizes import ceil_div

_CHUNK = 1 << 14


@kernel
def _round_chunk(state: Array, mode: int, values: Array) -> None:
    own = state[0]
    for i in range(len(values)):
        values[i] = round_value(own, mode, values[i])


@driver
def _round(workers: int, queue: Array, arithmetic: Simulated, mode: int, values: Array) -> None:
    for worker in prange(workers):
        chunk = claim(queue, worker)
        while chunk >= 0:
            own = for_chunk(arithmetic, worker, chunk)
            _round_chunk(own.state, mode, values[chunk * _CHUNK : (chunk + 1) * _CHUNK])
            chunk = claim(queue, worker)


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
