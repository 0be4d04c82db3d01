"""Sketch matrices S, which exist as a rule for their entries and are never stored."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arrays import Array, adjoint
from rclupp_nb.kernels.conversion import nearest
from rclupp_nb.kernels.count_sketch import count_sketch, count_sketch_columns
from rclupp_nb.kernels.gaussian import gaussian_columns, gaussian_sketch
from rclupp_nb.kernels.stages import InnerProducts, ReadRows
from rclupp_nb.kernels.sweep import sweep
from rclupp_nb.validation import (
    Seed,
    as_count,
    as_matrix,
    draw_key,
    finite_peaks,
    require_choice,
    require_real,
)

KINDS = ("sparse", "gaussian", "countsketch")
# With fewer, an identity stacked over zeros makes a small sketch singular now and then.
SPARSE_NONZEROS = 8
_SPARE_ROWS = 64
_COUNTSKETCH_ENTRIES = 1 << 24
_MOST_ROWS = 2**31


class Sketch(ABC):
    """A matrix S of `size` rows, and as many columns as X has rows."""

    size: int

    @abstractmethod
    def _apply(self, arithmetic: KernelArithmetic, x: Array, offset: int) -> Array:
        """Return ``S[:, offset:offset + len(x)] @ x``."""

    @abstractmethod
    def _columns(self, start: int, count: int) -> Array:
        """Return ``S[:, start:start + count]`` in float64."""

    def toarray(self, m: int, start: int = 0) -> Array:
        """Return m columns of S, from column `start` on, as a dense matrix.

        Examples
        --------
        >>> GaussianSketch(3, rng=0).toarray(5).shape
        (3, 5)
        """
        return self._columns(as_count(start, "start", 0), as_count(m, "m", 0))


class GaussianSketch(Sketch):
    """The paper's sketch: independent normal entries of variance ``1 / size``.

    Parameters
    ----------
    size : int
        The number of rows, s.
    rng : optional
        What `numpy.random.default_rng` takes. The object is one fixed matrix from then on.

    Examples
    --------
    >>> from rclupp_nb import gallery, rclupp
    >>> Q, R = rclupp(gallery.svd(500, 10), sketch=GaussianSketch(20, rng=1))
    """

    def __init__(self, size: int, *, rng: Seed = None) -> None:
        self.size, self._key = as_count(size, "size"), draw_key(rng)

    def __repr__(self) -> str:
        return f"GaussianSketch({self.size})"

    def _apply(self, arithmetic: KernelArithmetic, x: Array, offset: int) -> Array:
        return gaussian_sketch(arithmetic, x, self.size, self._key, offset)

    def _columns(self, start: int, count: int) -> Array:
        return gaussian_columns(self.size, self._key, start, count)


class CountSketch(Sketch):
    """A sparse sketch: each column holds `nonzeros` entries ``±1 / sqrt(nonzeros)``.

    Parameters
    ----------
    size : int
        The number of rows, s.
    nonzeros : int
        Nonzeros in each column, at most `size`. One is the classic CountSketch.
    rng : optional
        What `numpy.random.default_rng` takes. The object is one fixed matrix from then on.

    Examples
    --------
    >>> S = CountSketch(16, nonzeros=4, rng=1).toarray(3)
    >>> (S != 0).sum(axis=0)
    array([4, 4, 4])
    """

    _spacing = 1

    def __init__(self, size: int, nonzeros: int = 1, *, rng: Seed = None) -> None:
        self.size, self.nonzeros = as_count(size, "size"), as_count(nonzeros, "nonzeros")
        if not self.nonzeros <= self.size < _MOST_ROWS:
            raise ValueError(f"size must be from nonzeros={nonzeros} up to 2**31, got {size}")
        self._key = draw_key(rng)

    def __repr__(self) -> str:
        return f"CountSketch({self.size}, nonzeros={self.nonzeros})"

    def _apply(self, arithmetic: KernelArithmetic, x: Array, offset: int) -> Array:
        return count_sketch(
            arithmetic, x, self.size, self.nonzeros, self._key, offset, self._spacing
        )

    def _columns(self, start: int, count: int) -> Array:
        return count_sketch_columns(
            self.size, self.nonzeros, self._key, start, count, self._spacing
        )


class SampledSketch(CountSketch):
    """A CountSketch of a random sample of the rows, one in `spacing`.

    It can miss the rows that matter, so only a caller that checks its result may use it.
    """

    def __init__(self, size: int, nonzeros: int, spacing: int, rng: Seed) -> None:
        super().__init__(size, nonzeros, rng=rng)
        self._spacing = spacing

    def __repr__(self) -> str:
        return f"{super().__repr__()} of 1 row in {self._spacing}"


class DenseSketch(Sketch):
    """A user's own S."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.size = matrix, len(matrix)

    def _apply(self, arithmetic: KernelArithmetic, x: Array, offset: int) -> Array:
        if x.dtype.kind != "c":
            require_real(self.matrix.dtype, "sketch", "a sketch of a real X")
        columns = nearest(arithmetic, self.matrix[:, offset : offset + len(x)])
        product = adjoint(sweep(arithmetic, ReadRows(x), InnerProducts(adjoint(columns))))
        if not np.isfinite(product).all():  # every entry of S reaches the product
            finite_peaks(self.matrix, "sketch")
        return product

    def _columns(self, start: int, count: int) -> Array:
        return self.matrix[:, start : start + count].astype(np.result_type(self.matrix, float))


def default_size(kind: str, m: int, n: int) -> int:
    """Return the number of rows that suits a kind of sketch."""
    if kind == "gaussian":
        return max(2 * n, 1)
    if kind == "sparse":
        return 2 * n + _SPARE_ROWS
    # One nonzero needs of the order of n² rows to keep n heavy rows of X apart.
    return min(4 * n * n + _SPARE_ROWS, max(m, 2 * n, _COUNTSKETCH_ENTRIES // max(n, 1)))


def as_sketch(sketch: Any, size: int | None, rng: Seed, shape: tuple[int, ...]) -> Sketch:
    """Return the sketch that the arguments `sketch`, `sketch_size` and `rng` describe."""
    m, n = shape
    if size is not None:
        size = as_count(size, "sketch_size")
    if sketch is None or np.isscalar(sketch):
        require_choice(sketch, KINDS, "sketch")
        sketch = str(sketch)
        size = size or default_size(sketch, m, n)
        if sketch == "gaussian":
            return GaussianSketch(size, rng=rng)
        return CountSketch(size, min(SPARSE_NONZEROS, size) if sketch == "sparse" else 1, rng=rng)

    if not isinstance(sketch, Sketch):
        matrix = as_matrix(sketch, "sketch")
        if matrix.shape[1] != m or len(matrix) == 0:
            raise ValueError(f"sketch must have shape (s, {m}) to multiply X, got {matrix.shape}")
        sketch = DenseSketch(matrix)
    if size not in (None, sketch.size):
        raise ValueError(f"sketch_size={size} contradicts the sketch's {sketch.size} rows: omit it")
    return sketch
