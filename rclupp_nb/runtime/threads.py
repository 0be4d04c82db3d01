"""When a ``prange`` loop may use Numba's threads, and how many.

Results never depend on these decisions, so every doubt is settled by running serially.
"""

import contextlib
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba

Result = TypeVar("Result")


def _pool_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


def _imported_in_forked_worker() -> bool:
    multiprocessing = sys.modules.get("multiprocessing")
    return multiprocessing is not None and multiprocessing.parent_process() is not None


# The workqueue layer aborts when two Python threads enter it at once.
_pool_lock = threading.Lock()
# GNU OpenMP kills a child that uses the pool it inherited.
_pool_inherited = _pool_started() and _imported_in_forked_worker()
_this_thread = threading.local()


def _after_fork() -> None:
    global _pool_lock, _pool_inherited
    _pool_lock = threading.Lock()
    _pool_inherited = _pool_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def cpu_quota(cgroup: Path = Path("/sys/fs/cgroup")) -> int | None:
    """Return the number of cores that a container allows, which Numba ignores."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroup / n).read_text() for n in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return None


@functools.cache
def most() -> int:
    """Return the most threads that a call can ever use in this process."""
    quota = None if "NUMBA_NUM_THREADS" in os.environ else cpu_quota()
    return min(numba.config.NUMBA_NUM_THREADS, quota or sys.maxsize)


def available() -> int:
    """Return the number of threads for a call made now, within the caller's Numba setting."""
    if _pool_inherited or getattr(_this_thread, "serial", False):
        return 1
    return min(numba.get_num_threads(), most())


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Keep this Python thread's kernels off the pool, as under a scheduler with its own."""
    before = getattr(_this_thread, "serial", False)
    _this_thread.serial = True
    try:
        yield
    finally:
        _this_thread.serial = before


def await_aside(call: Callable[..., Result], *arguments: Any) -> Result:
    """Make a call on another thread, so that this one can take signals while it waits."""
    if threading.current_thread() is not threading.main_thread():
        return call(*arguments)
    aside = ThreadPoolExecutor(1, "rclupp_nb")
    try:
        outcome = aside.submit(call, *arguments)
    except RuntimeError:  # the interpreter is shutting down, and starts no more threads
        return call(*arguments)
    aside.shutdown(wait=False)
    return outcome.result()


def run(driver: Callable[..., None], workers: int, *arguments: Any) -> None:
    """Run ``driver(workers, *arguments)`` on the pool if it is free, else as a Python loop."""
    lock = _pool_lock
    if workers > 1 and not lock.locked():
        with lock:
            driver(workers, *arguments)
    else:
        driver.py_func(workers, *arguments)  # type: ignore[attr-defined]
