"""How everything is timed. Each result is saved under a key "case/contender"."""

import functools
import time
from importlib import metadata

import numba
import pytest

from benchmarks import tables
from rclupp_nb import gallery
from rclupp_nb.runtime import sizes

SECONDS_EACH, IDLE_SECONDS = 1.5, 0.3


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="small sizes, whose times mean nothing")


@pytest.fixture(scope="session")
def quick(request):
    return request.config.getoption("--quick")


@pytest.fixture(scope="session")
def shrunk(quick):
    """Return the shape to use for a nominal one."""
    return lambda m, n: (min(m, 3000), min(n, 70)) if quick else (m, n)


@pytest.fixture(scope="session")
def matrix(shrunk):
    """Return a C-ordered matrix of the SVD family, keeping only the latest in memory."""
    latest = functools.lru_cache(1)(gallery.svd)
    return lambda m, n, kappa=1e12: latest(*shrunk(m, n), kappa)


@pytest.fixture
def timed(benchmark, quick):
    """Time a call after one warm-up, and return its result; `facts` are saved beside the time."""

    def run(case, contender, call, rounds=None, **facts):
        benchmark.group = case
        benchmark.extra_info.update(key=f"{case}/{contender}", **facts)
        time.sleep(0 if quick else IDLE_SECONDS)  # the last library's threads are still spinning
        if rounds is None:
            started = time.perf_counter()
            call()
            seconds = time.perf_counter() - started
            rounds = 2 if seconds > SECONDS_EACH else max(int(SECONDS_EACH / seconds), 5)
        return benchmark.pedantic(call, rounds=1 if quick else min(rounds, 2000))

    return run


def pytest_benchmark_update_machine_info(machine_info):
    installed = {found.name: found.version for found in metadata.distributions()}
    versions = {
        k: installed[k] for k in ("numba", "numpy", "scipy", "torch", "dask") if k in installed
    }
    machine_info.update(
        versions=versions, threads=numba.get_num_threads(), vector_bits=8 * sizes.VECTOR_BYTES
    )


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if not config.getoption("--quick"):
        done = [b.as_dict(include_data=False) for b in config._benchmarksession.benchmarks if b]
        terminalreporter.section("targets")
        terminalreporter.write_line(tables.targets(tables.by_key(done)))
