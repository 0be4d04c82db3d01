"""What compiled threads need to work together: atomic integers, and Python's portable locks."""

import os
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _word(context: Any, builder: Any, words: Any, arguments: Any) -> Any:
    array = context.make_array(words)(context, builder, arguments[0])
    return cgutils.get_item_pointer(context, builder, words, array, [arguments[1]])


def _update(operation: str, words: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = _word(context, builder, words, arguments)
        return builder.atomic_rmw(operation, word, arguments[2], "seq_cst")

    return types.int64(words, types.intp, types.int64), emit


@intrinsic
def fetch_add(typing: Any, words: Any, index: Any, amount: Any) -> Any:
    """Add to ``words[index]``, and return what it was."""
    return _update("add", words)


@intrinsic
def exchange(typing: Any, words: Any, index: Any, value: Any) -> Any:
    """Set ``words[index]``, and return what it was."""
    return _update("xchg", words)


@intrinsic
def fetch(typing: Any, words: Any, index: Any) -> Any:
    """Return ``words[index]``, as the other threads have left it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_word(context, builder, words, arguments), "seq_cst", 8)

    return types.int64(words, types.intp), emit


# None of these needs the GIL, and any thread may release a lock.
new_lock = types.ExternalFunction("PyThread_allocate_lock", types.intp())
acquire = types.ExternalFunction("PyThread_acquire_lock", types.intc(types.intp, types.intc))
release = types.ExternalFunction("PyThread_release_lock", types.none(types.intp))
# Lets another thread have this core, if one wants it.
give_way = types.ExternalFunction(
    "SwitchToThread" if os.name == "nt" else "sched_yield", types.intc()
)
