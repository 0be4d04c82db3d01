"""The Householder tree across chunks, which `qr` ends at when its fast path fails."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from rclupp_nb.arrays import Array
from rclupp_nb.distributed.tasks import FAN_IN, serially, task
from rclupp_nb.tall import InMemory


def merge_r(n: int, *triangles: Array) -> Array:
    """Return ``[R  Qᵀb]`` of a stack of such blocks."""
    stack = np.vstack(triangles)
    return InMemory(stack[:, :n], b=stack[:, n:]).householder_r()


def _merge(*triangles: Array) -> tuple[Array, Array]:
    q, r = InMemory(np.vstack(triangles)).householder_qr()
    return q.result(), r


def _share(merged: tuple[Array, Array], top: int, bottom: int, above: Array | None) -> Array:
    rows = merged[0][top:bottom]
    return rows if above is None else InMemory(rows).times(above).result()


def _up_and_down(triangles: Sequence[Any], heights: Sequence[int], n: int) -> tuple[Any, list[Any]]:
    """Return the delayed R of a stack of triangles, and each one's rows of the stack's Q."""
    groups = [slice(k, k + FAN_IN) for k in range(0, len(triangles), FAN_IN)]
    merged = [task("householder_tree", _merge, *triangles[group]) for group in groups]
    factors = [task("householder_tree", operator.itemgetter(1), pair) for pair in merged]
    r, above = factors[0], [None]
    if len(groups) > 1:
        r, above = _up_and_down(factors, [min(sum(heights[group]), n) for group in groups], n)
    return r, [
        task("householder_spread", _share, pair, top, bottom, parent)
        for group, pair, parent in zip(groups, merged, above, strict=True)
        for top, bottom in itertools.pairwise(itertools.accumulate(heights[group], initial=0))
    ]


def tree(triangles: Sequence[Any], heights: Sequence[int], n: int) -> tuple[Array, list[Array]]:
    """Return R, and the small block that turns each chunk's own Q into its rows of the whole.

    The blocks are computed now: left lazy, they would make the scheduler hold every chunk of
    X until the root is done.
    """
    r, tops = dask.compute(*_up_and_down(triangles, heights, n))
    return r, tops


def _rows_of_q(block: Array, top: Array) -> Array:
    if len(block) == 0:
        return np.empty((0, top.shape[1]), block.dtype)
    q, r = InMemory(block).householder_qr()
    return q.times(top[: len(r)]).result()


def lazy_q(x: Any, tops: Sequence[Array]) -> Any:
    """Return Q, for which each chunk factors its rows again."""
    heights, n, k = x.chunks[0], x.shape[1], tops[0].shape[1]
    stacked = np.zeros((len(heights), n, k), x.dtype)
    for chunk, top in zip(np.flatnonzero(heights), tops, strict=True):
        stacked[chunk, : len(top)] = top
    return da.map_blocks(
        functools.partial(serially, _rows_of_q),
        x,
        da.from_array(stacked.reshape(-1, k), chunks=(n, k)),
        chunks=(heights, (k,)),
        meta=np.empty((0, 0), x.dtype),
        token="rclupp_householder_q",
    )
