"""The Householder tree across chunks, which `qr` ends at when its fast path fails."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from rclupp_nb.arrays import Array
from rclupp_nb.batches.parts import merge_qr, rows_of_q, share_of_q
from rclupp_nb.distributed.tasks import FAN_IN, map_chunks, task


def _up_and_down(triangles: Sequence[Any], heights: Sequence[int], n: int) -> tuple[Any, list[Any]]:
    """Return the delayed R of a stack of triangles, and each one's rows of the stack's Q."""
    groups = [slice(k, k + FAN_IN) for k in range(0, len(triangles), FAN_IN)]
    merged = [task("householder_tree", merge_qr, *triangles[group]) for group in groups]
    factors = [task("householder_tree", operator.itemgetter(1), pair) for pair in merged]
    r, above = factors[0], [None]
    if len(groups) > 1:
        r, above = _up_and_down(factors, [min(sum(heights[group]), n) for group in groups], n)
    return r, [
        task("householder_spread", share_of_q, pair, top, bottom, parent)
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


def lazy_q(x: Any, tops: Sequence[Array]) -> Any:
    """Return Q, for which each chunk factors its rows again."""
    heights, n, k = x.chunks[0], x.shape[1], tops[0].shape[1]
    stacked = np.zeros((len(heights), n, k), x.dtype)
    for chunk, top in zip(np.flatnonzero(heights), tops, strict=True):
        stacked[chunk, : len(top)] = top
    shares = da.from_array(stacked.reshape(-1, k), chunks=(n, k))
    return map_chunks("householder_q", rows_of_q, [x, shares], (heights, (k,)), x.dtype)
