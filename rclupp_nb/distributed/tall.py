"""The operations on a tall matrix, for a Dask array: serial kernels on chunks, then a tree."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import dask.array as da
import numpy as np

from rclupp_nb.arithmetic.native import native
from rclupp_nb.arrays import Array
from rclupp_nb.distributed import householder
from rclupp_nb.distributed.tasks import reduce_in_tree, serially
from rclupp_nb.kernels.double_word import sum_pairs
from rclupp_nb.kernels.summation import fold
from rclupp_nb.sketches import Sketch
from rclupp_nb.tall import InMemory, Tall
from rclupp_nb.validation import as_matrix, require_matrix, working_dtype


def as_dask_array(data: Any, name: str) -> Any:
    """Return a Dask array of known chunk sizes, or say how to get one."""
    if not isinstance(data, da.Array):
        raise TypeError(
            f"{name} must be a Dask array, got {type(data).__name__}: wrap it with "
            "dask.array.from_array or from_zarr, or use a frame's to_dask_array(lengths=True)"
        )
    if np.isnan(data.shape).any():
        raise ValueError(
            f"{name} has chunks of unknown size: call {name}.compute_chunk_sizes() first"
        )
    return data


def _as_chunk(block: Any, name: str, dtype: np.dtype[Any]) -> Array:
    return as_matrix(block, name).astype(dtype, copy=False)


def _on_chunk(
    operation: Callable[[InMemory], Any],
    pending: dict[str, Any],
    block: Array,
    offset: Array,
    b: Array | None = None,
) -> Any:
    chunk = InMemory(block, keeps=False, offset=int(offset.item()), b=b, **pending)
    return serially(operation, chunk) if len(block) else np.empty(chunk.shape, chunk.dtype)


def _sum(*terms: Array) -> Array:
    stack = np.array([term.T for term in terms], order="C").transpose(0, 2, 1)
    fold(native(stack.dtype), stack)
    total: Array = stack[0].copy()
    return total


@dataclasses.dataclass(eq=False)
class OnDask(Tall):
    """A tall matrix whose chunks hold whole rows. Each pass reads them anew and stores nothing."""

    x: Any
    column_chunks: tuple[int, ...]
    b: Any = None
    triangles: tuple[Array, ...] = ()
    multiplier: Array | None = None

    def __post_init__(self) -> None:
        m, n = self.x.shape
        self.shape = m, n if self.multiplier is None else self.multiplier.shape[1]
        self.dtype = self.x.dtype

    @classmethod
    def wrap(cls, data: Any, name: str = "x", dtype: np.dtype[Any] | None = None) -> Self:
        """Return the user's Dask array, checked, in whole rows and in the working type."""
        array = as_dask_array(data, name)
        require_matrix(array.shape, name)
        dtype = working_dtype(array.dtype, name) if dtype is None else dtype
        rows = array.rechunk({1: -1}) if array.numblocks[1] > 1 else array
        convert = functools.partial(_as_chunk, name=name, dtype=dtype)
        checked = rows.map_blocks(convert, meta=np.empty((0, 0), dtype), token="rclupp_read")
        return cls(checked, array.chunks[1])

    def _map(self, stage: str, operation: Callable[[InMemory], Any]) -> Any:
        """Return the lazy array of an operation's result on each chunk."""
        heights = self.x.chunks[0]
        offsets = da.from_array(np.cumsum((0, *heights[:-1]))[:, None], chunks=1)
        pending = {"triangles": self.triangles, "multiplier": self.multiplier}
        return da.map_blocks(
            functools.partial(_on_chunk, operation, pending),
            *(self.x, offsets, *([] if self.b is None else [self.b])),
            chunks=(heights, (self.shape[1],)),
            meta=np.empty((0, 0), self.dtype),
            token=f"rclupp_{stage}",
        )

    def _parts(self, stage: str, operation: Callable[[InMemory], Any]) -> list[Any]:
        """Return the delayed results of the chunks that have rows."""
        parts = self._map(stage, operation).to_delayed().ravel()
        return [part for part, height in zip(parts, self.x.chunks[0], strict=True) if height]

    def _reduce(
        self, stage: str, operation: Callable[[InMemory], Any], combine: Callable[..., Array]
    ) -> Array:
        result: Array = reduce_in_tree(stage, combine, self._parts(stage, operation)).compute()
        return result

    def inner_products(self) -> Array:
        return self._reduce("gram", InMemory.inner_products, _sum)

    def sketch(self, s: Sketch) -> Array:
        return self._reduce("sketch", functools.partial(InMemory.sketch, s=s), _sum)

    def solve(self, r: Array) -> Self:
        return dataclasses.replace(self, triangles=(*self.triangles, r))

    def times(self, multiplier: Array) -> Self:
        return dataclasses.replace(self, multiplier=multiplier)

    def peaks(self, name: str = "X") -> Array:
        if 0 in self.shape:
            return np.zeros(self.shape[1], self.dtype)
        operation = functools.partial(InMemory.peaks, name=name)
        return self._reduce("check", operation, lambda *peaks: np.max(peaks, axis=0))

    def scaled(self, factors: Array) -> Self:
        return dataclasses.replace(
            self, x=self.x.map_blocks(np.multiply, factors, meta=self.x._meta)
        )

    def beside(self, b: Self) -> Self:
        return dataclasses.replace(self, b=b.x)

    def householder_r(self) -> Array:
        merge = functools.partial(householder.merge_r, self.shape[1])
        return self._reduce("householder", InMemory.householder_r, merge)

    def householder_qr(self) -> tuple[Self, Array]:
        heights, n = self.x.chunks[0], self.shape[1]
        triangles = self._parts("householder", InMemory.householder_r)
        r, tops = householder.tree(triangles, [min(height, n) for height in heights if height], n)
        return dataclasses.replace(self, x=householder.lazy_q(self.x, tops)), r

    def normal_residual(self, solution: Array) -> Array:
        operation = functools.partial(InMemory.normal_residual, solution=solution)
        return self._reduce("refine", operation, lambda *pairs: sum_pairs(np.stack(pairs)))

    def empty(self) -> Any:
        return da.empty((self.shape[0], 0), chunks=(self.x.chunks[0], (0,)), dtype=self.dtype)

    def result(self) -> Any:
        q = self._map("form_q", InMemory.result)
        is_split = len(self.column_chunks) > 1 and sum(self.column_chunks) == self.shape[1]
        return q.rechunk({1: self.column_chunks}) if is_split else q
