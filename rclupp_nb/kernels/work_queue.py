"""Handing out tasks: a worker takes those of its own share in order, then helps the others.

Who does a task changes no result, and a core that the system slows down holds nobody up.
"""

from typing import Any

import numpy as np
from numba import types

from rclupp_nb.arithmetic.vectors import INT64, address, intrinsic
from rclupp_nb.arrays import Array
from rclupp_nb.runtime.jit import kernel

# A worker's row of the queue is long enough to keep it off the others' cache lines.
_NEXT, _STOP, _ROW_LENGTH = 0, 1, 16


@intrinsic
def _count_up(typing: Any, location: Any) -> Any:
    """Add 1 to the integer at an address, atomically, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], INT64.as_pointer())
        return builder.atomic_rmw("add", pointer, INT64(1), "monotonic")

    return types.int64(types.int64), emit


@kernel
def _deal(queue: Array, first: int, count: int) -> None:
    workers = len(queue)
    for worker in range(workers):
        queue[worker, _NEXT] = first + count * worker // workers
        queue[worker, _STOP] = first + count * (worker + 1) // workers


def new_queue(workers: int, first: int, last: int) -> Array:
    """Return a queue of the tasks `first` to `last`, in equal shares."""
    queue = np.empty((workers, _ROW_LENGTH), np.int64)
    _deal(queue, first, last - first)
    return queue


@kernel
def claim(queue: Array, worker: int) -> int:
    """Return a task that no worker has taken yet, or -1."""
    for turn in range(len(queue)):
        share = queue[(np.int64(worker) + turn) % len(queue)]
        if share[_NEXT] < share[_STOP]:
            task: int = _count_up(address(share[_NEXT:]))
            if task < share[_STOP]:
                return task
    return -1
