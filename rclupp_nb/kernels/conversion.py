"""Rounding data to a simulated format."""

import numpy as np

from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arithmetic.simulated import Simulated, convert_vector, finish_vector, round_vector
from rclupp_nb.arithmetic.state import CONVERT, FINISH, ROUND
from rclupp_nb.arithmetic.vectors import lanes, load, store
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.launch import Plan, task
from rclupp_nb.runtime.sizes import CACHE_LINE, ceil_div

_CHUNK = 1 << 14


@task
def _round(arithmetic: Simulated, chunk: int, _: int, request: int, values: Array) -> None:
    for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(values)), lanes(values)):
        if request == ROUND:
            store(values, i, 0, round_vector(arithmetic, load(values, i, 0)))
        elif request == FINISH:
            store(values, i, 0, finish_vector(arithmetic, load(values, i, 0)))
        else:
            store(values, i, 0, convert_vector(arithmetic, load(values, i, 0)))


def rounded(arithmetic: Simulated, values: Array, request: int = ROUND) -> Array:
    """Return a float64 copy of `values` in the arithmetic's format, rounded as `request` says."""
    line = CACHE_LINE // 8
    column = np.empty((line * ceil_div(values.size, line), 1))
    copy = column[: values.size].reshape(values.shape)
    copy[...], column[values.size :] = values, 0
    Plan(arithmetic, ceil_div(copy.size, _CHUNK), copy.size).run(_round, request, column)
    return copy


def nearest(arithmetic: KernelArithmetic, values: Array) -> Array:
    """Return the nearest numbers of the format, as kernels take them.

    A sketch's entries are rounded so whatever the mode, which keeps S one fixed matrix.
    """
    if isinstance(arithmetic, Simulated):
        values = rounded(arithmetic, values, CONVERT)
    with np.errstate(over="ignore", under="ignore"):
        return values.astype(arithmetic.dtype, copy=False)
