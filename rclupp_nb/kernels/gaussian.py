"""The Gaussian sketch, drawn a panel at a time from (key, row of S, row of X)."""

import math

import numpy as np

from rclupp_nb.arithmetic.bits import random_bits, random_uniform
from rclupp_nb.arithmetic.native import native
from rclupp_nb.arithmetic.operations import KernelArithmetic, convert
from rclupp_nb.arithmetic.vectors import panel_rows, set_entry, strip_rows
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.gram import add_inner_products
from rclupp_nb.kernels.launch import Plan, task
from rclupp_nb.kernels.panel import column_major, fill, pack
from rclupp_nb.kernels.summation import slots_needed, tree_sum
from rclupp_nb.runtime import sizes
from rclupp_nb.runtime.jit import helper, inline, kernel

# Marsaglia and Tsang's ziggurat: 256 layers of equal area, with a tail from _TAIL on.
_LAYERS = 256
_TAIL = 3.6541528853610088
_DRAW_FLOPS = 100


def _layer_widths() -> Array:
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


@helper
def _redraw(bits: int) -> float:
    """Finish a draw that fell outside its layer's rectangle, with `bits` as a new key."""
    while True:
        layer = bits & (_LAYERS - 1)
        x: float = (bits >> 11) * 2.0**-52 * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        attempt = 0
        while layer == 0:
            beyond = -math.log(1 - random_uniform(bits, attempt)) / _TAIL
            if -2 * math.log(1 - random_uniform(bits, attempt + 1)) > beyond * beyond:
                return math.copysign(_TAIL + beyond, x)
            attempt += 2
        y = _HEIGHTS[layer] + random_uniform(bits, 0) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if y < math.exp(-x * x / 2):
            return x
        bits = random_bits(bits, 1)


@inline
def _normal(key: int, counter: int) -> float:
    bits = random_bits(key, counter)
    layer = bits & (_LAYERS - 1)
    x: float = (bits >> 11) * 2.0**-52 * _WIDTHS[layer]
    return x if abs(x) < _WIDTHS[layer + 1] else _redraw(bits)


@kernel
def _draw(
    arithmetic: KernelArithmetic, panel: Array, offset: int, first: int, size: int, key: int
) -> None:
    """Fill `panel` with the block of Sᵀ whose corner is at ``(offset, first)``."""
    scale = 1 / math.sqrt(size)
    for j in range(panel.shape[1]):
        stream = random_bits(key, first + j)
        for i in range(panel.shape[0]):
            set_entry(panel, i, j, convert(arithmetic, scale * _normal(stream, offset + i)))


@kernel
def _sketch_rows(
    arithmetic: KernelArithmetic, x: Array, offset: int, key: int, sketch: Array, scratch: Array
) -> None:
    size, n = sketch.shape
    drawn = scratch[:, n:]
    fill(sketch, 0)
    for top in range(0, len(x), panel_rows(x)):
        rows = min(panel_rows(x), len(x) - top)
        pack(arithmetic, x[top : top + rows], scratch)
        fill(drawn[rows : rows + strip_rows(x)], arithmetic.padding)
        for first in range(0, size, drawn.shape[1]):
            block = sketch[first : first + drawn.shape[1]]
            _draw(arithmetic, drawn[:rows, : len(block)], offset + top, first, size, key)
            add_inner_products(arithmetic, block, drawn, scratch, rows)


@task
def _sketch_chunk(
    arithmetic: KernelArithmetic,
    chunk: int,
    worker: int,
    first: int,
    sums: Array,
    height: int,
    x: Array,
    offset: int,
    key: int,
    scratch: Array,
) -> None:
    top = chunk * height
    rows, sketch = x[top : top + height], sums[chunk - first]
    _sketch_rows(arithmetic, rows, offset + top, key, sketch, scratch[worker])


def gaussian_sketch(
    arithmetic: KernelArithmetic, x: Array, size: int, key: int, offset: int
) -> Array:
    """Return ``S[:, offset:offset + m] @ x``, where S has normal entries of variance 1/size."""
    m, n = x.shape
    height = sizes.chunk_rows(m, x.itemsize)
    flops = m * size * (2 * n + _DRAW_FLOPS)
    plan = Plan(arithmetic, sizes.ceil_div(m, height), flops, size * n * x.itemsize)
    slots = column_major(x.dtype, slots_needed(plan), size, n)
    columns = n + sizes.REFLECTED_COLUMNS
    scratch = column_major(x.dtype, plan.workers, sizes.panel_rows(x.itemsize), columns)
    return tree_sum(plan, _sketch_chunk, slots, height, x, offset, key, scratch)


def gaussian_columns(size: int, key: int, offset: int, count: int) -> Array:
    """Return ``S[:, offset:offset + count]`` in float64."""
    s = np.empty((size, count))
    _draw(native(s.dtype), s.T, offset, 0, size, key)
    return s
