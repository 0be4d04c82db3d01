"""Which threads do a job, and how many.

Results never depend on these decisions, so every doubt is settled by running serially.
"""

import contextlib
import ctypes
import functools
import importlib
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeVar

import numba

from rclupp_nb.arrays import Array
from rclupp_nb.runtime.crew import Crew
from rclupp_nb.runtime.work_queue import deal, work_alone, work_in_parallel

Result = TypeVar("Result")

# On Windows, only a wait that times out lets Ctrl-C through.
_WAIT_SECONDS = 0.1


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
    _crew.cache_clear()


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
    # The error of a bounds check would be lost on another thread.
    return 1 if numba.config.BOUNDSCHECK else min(numba.config.NUMBA_NUM_THREADS, quota or 2**31)


def available() -> int:
    """Return the number of threads for a call made now, within the caller's Numba setting."""
    if _pool_inherited or getattr(_this_thread, "serial", False):
        return 1
    # Asking Numba would start its pool, and until that runs nobody has changed the setting.
    return min(numba.get_num_threads(), most()) if _pool_started() else most()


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
    while not wait([outcome], _WAIT_SECONDS).done:
        pass
    return outcome.result()


@functools.cache
def _crew() -> Crew:
    return Crew(most())


def _start_pool() -> None:
    """Start Numba's threads, and undo what that does to other users of OpenMP."""
    with contextlib.ExitStack() as afterwards:
        with contextlib.suppress(ImportError, OSError, AttributeError):
            openmp = ctypes.CDLL(importlib.import_module("numba.np.ufunc.omppool").__file__)
            afterwards.callback(openmp.omp_set_num_threads, openmp.omp_get_max_threads())
        numba.get_num_threads()


def run(record: Array, workers: int, first: int, last: int, is_long: bool) -> None:
    """Do the tasks `first` to `last` of a job: on this thread alone if the others are taken."""
    lock = _pool_lock
    if workers < 2 or lock.locked():
        return work_alone(record, first, last)
    with lock:
        if not is_long:
            return _crew().run(record, workers, first, last)
        if not _pool_started():
            _start_pool()
        _crew().dismiss()
        queue = _crew().queue
        deal(queue, workers, first, last)
        setting = numba.get_num_threads()  # this thread's own
        try:
            numba.set_num_threads(workers)  # any more would only spin, and use up a CPU quota
            work_in_parallel(record.ctypes.data, queue, workers)
        finally:
            numba.set_num_threads(setting)
