"""Named Dask tasks that run serial kernels, and the tree that combines their results."""

import functools
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask

from rclupp_nb.runtime import threads

FAN_IN = 8


def serially(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function without Numba's threads, since the scheduler has its own."""
    with threads.serial():
        return function(*arguments)


def task(stage: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a delayed call, which the dashboard shows under the stage's name."""
    call = dask.delayed(functools.partial(serially, function))
    return call(*arguments, dask_key_name=f"rclupp_{stage}-{uuid.uuid4().hex}")


def reduce_in_tree(stage: str, combine: Callable[..., Any], parts: Sequence[Any]) -> Any:
    """Combine delayed parts in a tree that their number alone decides, so a rerun has its bits."""
    while len(parts) > 1:
        groups = [parts[k : k + FAN_IN] for k in range(0, len(parts), FAN_IN)]
        parts = [task(f"{stage}_tree", combine, *group) for group in groups]
    return parts[0]
