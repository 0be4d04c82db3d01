"""The stages that keep `qr` accurate where rounding errors line up or columns are dependent."""

import functools

import numpy as np

from rclupp_nb.arithmetic.bits import random_bits
from rclupp_nb.arithmetic.operations import KernelArithmetic, fma
from rclupp_nb.arithmetic.vectors import lanes, load, random_signs, store
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.compensated import add_chosen, add_compensated
from rclupp_nb.kernels.panel import fill
from rclupp_nb.kernels.peaks import column_peak
from rclupp_nb.kernels.stages import packed, passed_on
from rclupp_nb.kernels.sweep import Panel, Stage, stage


@functools.lru_cache
def witnessed_entries(n: int) -> Array:
    """Return the row and column of a few entries above the diagonal, spread at random.

    There are as many as cost about a hundredth of a solve and a Gram matrix.
    """
    generator, count = np.random.default_rng(n), min(4 * (1 + n * n // 1024), n, n * (n - 1) // 2)
    rows = generator.permutation(n)[:count]
    columns = (rows + generator.integers(1, max(n, 2), count)) % n
    return np.sort(np.column_stack([rows, columns]))


@stage
def _witness(arithmetic: KernelArithmetic, panel: Panel, pairs: Array) -> Panel:
    entries = packed(arithmetic, panel).entries
    add_chosen(arithmetic, panel.sums, entries, pairs, panel.rows)
    return passed_on(panel, entries, 2)


class Witnesses(Stage):
    """Add up the `witnessed_entries` of XᴴX with compensation: two columns, high and low."""

    def bind(self, record: Array, arithmetic: KernelArithmetic, m: int, n: int) -> None:
        _witness(record, arithmetic, witnessed_entries(n))

    def sum_columns(self, n: int) -> int:
        return 2


@stage
def _compensated_gram(arithmetic: KernelArithmetic, panel: Panel) -> Panel:
    a, n = packed(arithmetic, panel).entries, panel.entries.shape[1]
    for j in range(n):
        highs, lows = panel.sums[: j + 1, j : j + 1], panel.sums[:, n + j :]
        add_compensated(arithmetic, highs, lows, a, a[:, j:], panel.rows)
    return passed_on(panel, a, 2 * n)


class CompensatedGram(Stage):
    """Add up the upper triangle of XᴴX with compensation: n high columns, then n low ones."""

    def bind(self, record: Array, arithmetic: KernelArithmetic, m: int, n: int) -> None:
        _compensated_gram(record, arithmetic)

    def flops(self, n: int) -> float:
        return 4 * n * n

    def sum_columns(self, n: int) -> int:
        return 2 * n


@stage
def _add_noise(
    arithmetic: KernelArithmetic, panel: Panel, sizes: Array, is_zero: Array, key: int
) -> Panel:
    panel = packed(arithmetic, panel)
    a, top = panel.entries, panel.offset + panel.top
    for j in range(len(sizes)):
        size = np.nan if is_zero[j] and column_peak(a, j, panel.rows) != 0 else sizes[j]
        stream = random_bits(key, j)
        for i in range(0, panel.rows if size else 0, lanes(a)):
            signs = random_signs(a, random_bits(stream, top + i))
            store(a, i, j, fma(arithmetic, signs, size, load(a, i, j)))
    fill(a[panel.rows :], 0)
    return panel


class AddNoise(Stage):
    """Add ``±sizes[j]`` to each entry of column j, with signs drawn from the key and the position.

    If a column that `is_zero` turns out not to be, it gets a NaN, so that no result hides that.
    """

    def __init__(self, sizes: Array, is_zero: Array, key: int) -> None:
        self.sizes, self.is_zero, self.key = sizes, is_zero, key

    def bind(self, record: Array, arithmetic: KernelArithmetic, m: int, n: int) -> None:
        _add_noise(record, arithmetic, self.sizes.reshape(n), self.is_zero.reshape(n), self.key)
