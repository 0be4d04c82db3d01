"""Threads, awkward sizes, the serial share, and memory."""

import time
import tracemalloc

import numba
import numpy as np
import pytest

from benchmarks.cases import CLIFFS, HUGE, MAIN, WIDE, assert_factors, label
from rclupp_nb import lstsq, qr
from rclupp_nb.runtime import threads

MANY_CORES = 64


@pytest.mark.parametrize("count", [1, 2])
def test_threads(timed, matrix, count):
    if count > (before := numba.get_num_threads()):
        pytest.skip("needs two threads")
    x = matrix(*WIDE)
    numba.set_num_threads(count)
    try:
        assert_factors(x, *timed("threads", str(count), lambda: qr(x)))
    finally:
        numba.set_num_threads(before)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", sorted({*CLIFFS, *CLIFFS.values()}), ids=str)
def test_awkward_sizes(timed, matrix, shape, order):
    x = np.asarray(matrix(*shape), order=order)
    assert_factors(x, *timed(f"size {label(shape)}", order, lambda: qr(x)))


@pytest.mark.parametrize("shape", [MAIN, WIDE, (50_000, 1_024)], ids=str)
def test_serial_share(timed, benchmark, matrix, monkeypatch, shape):
    """Cut the work as for 64 cores, run it on one, and note how wide each launch could be."""
    x, launches = matrix(*shape), []

    def run_on_one_core(driver, workers, *arguments):
        started = time.perf_counter()
        driver.py_func(workers, *arguments)
        launches.append((workers, time.perf_counter() - started))

    monkeypatch.setattr(threads, "available", lambda: MANY_CORES)
    monkeypatch.setattr(threads, "run", run_on_one_core)
    qr(x)
    launches.clear()
    factors = timed("serial share", label(shape), lambda: qr(x), rounds=1)
    total = benchmark.stats["min"]
    assert_factors(x, *factors)
    serial = total - sum(seconds for workers, seconds in launches if workers > 1)
    shared = sum(seconds / workers for workers, seconds in launches if workers > 1)
    benchmark.extra_info.update(serial=serial / total, speedup=total / (serial + shared))


CALLS = {"qr": qr, "R alone": lambda x: qr(x, "r"), "lstsq": lambda x: lstsq(x, x[:, 0])}


@pytest.mark.parametrize(
    ("shape", "name"),
    [(WIDE, "qr"), *((MAIN, name) for name in CALLS), (HUGE, "qr")],
    ids=str,
)
def test_memory(timed, matrix, shape, name):
    x = matrix(*shape)
    CALLS[name](x)
    tracemalloc.start()  # sees every allocation, since kernels make none
    CALLS[name](x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak >= (x.nbytes if name == "qr" else 1)
    facts = {"peak": peak, "share": peak / x.nbytes}
    # These times are compared across sizes, so each is the best of as many rounds.
    timed(f"memory {label(shape)}", name, lambda: len(CALLS[name](x)), rounds=6, **facts)
