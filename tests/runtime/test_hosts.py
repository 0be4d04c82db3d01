"""The programs that we run inside: threads, forks and signals, each in a new interpreter."""

import signal
import sys
import time

import pytest

from rclupp_nb.runtime.threads import cpu_quota
from tests.support import finish, run_python, start_python

SETUP = """
import numba, numpy as np, rclupp_nb
from tests.support import assert_qr, assert_same, gaussian
x = gaussian(60_000, 12)
"""


def layer_is_installed(layer):
    probe = "import numba.np.ufunc.parallel as p; p._launch_threads()"
    process = start_python(probe, NUMBA_THREADING_LAYER=layer)
    process.communicate()
    return process.returncode == 0


@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_threads_and_child_processes(layer):
    if not layer_is_installed(layer):
        pytest.skip(f"the {layer} threading layer is not installed")
    code = """
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
expected = rclupp_nb.qr(x)
assert_qr(x, *expected)
with ThreadPoolExecutor(4) as pool:
    for result in pool.map(rclupp_nb.qr, [x] * 24):
        assert_same(result, expected)
for method in {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()):
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert_same(pool.apply_async(rclupp_nb.qr, [x]).get(300), expected)
assert_same(rclupp_nb.qr(x), expected)
print(numba.threading_layer())
"""
    assert run_python(SETUP + code, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS=3) == layer


def test_import_compiles_nothing_and_starts_no_threads():
    code = """
        import os, sys, numba, numba.core.event
        def threads():
            return len(os.listdir("/proc/self/task")) if sys.platform == "linux" else 0
        before = threads()
        with numba.core.event.install_recorder("numba:run_pass") as recorder:
            import rclupp_nb
        print(threads() - before, len(recorder.buffer), {"dask", "matplotlib"} & set(sys.modules))
        try:
            numba.threading_layer()
        except ValueError:
            print("no pool")
    """
    assert run_python(code).splitlines() == ["0 0 set()", "no pool"]


def test_the_callers_thread_setting_is_respected_and_kept():
    code = """
from rclupp_nb.runtime import threads
run, used, results = threads.run, [], []
threads.run = lambda job, workers, *rest: (used.append(workers), run(job, workers, *rest))
for count in (1, 2, 5):
    numba.set_num_threads(count)
    used.clear()
    results.append(rclupp_nb.qr(x))
    assert_same(results[0], results[-1])
    print(max(used), numba.get_num_threads())
"""
    assert run_python(SETUP + code, NUMBA_NUM_THREADS=5).splitlines() == ["1 1", "2 2", "5 5"]


def test_a_containers_cpu_quota_is_read(tmp_path):
    assert cpu_quota(tmp_path) is None
    (tmp_path / "cpu.max").write_text("max 100000\n")
    assert cpu_quota(tmp_path) is None
    (tmp_path / "cpu.max").write_text("250000 100000\n")
    assert cpu_quota(tmp_path) == 3


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "call",
    [
        "rclupp_nb.qr(large)",
        "rclupp_nb.householder_qr(large)",
        "rclupp_nb.blocks.gram(large[:, :200], arithmetic='fp64')",
        # One chunk of this is a minute's work.
        "rclupp_nb.blocks.gram(large[:2000], arithmetic='fp64')",
    ],
)
def test_ctrl_c_returns_within_two_seconds_and_the_next_call_works(call):
    code = f"""
import signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
large = gaussian(*{(500, 20) if "arithmetic" in call else (3700, 300)})
expected = rclupp_nb.qr(x)
{call}
large = np.random.default_rng(0).random((30_000, 2000))
try:
    print("started", flush=True)
    {call}
except KeyboardInterrupt:
    print("interrupted", flush=True)
assert_same(rclupp_nb.qr(x), expected)
for thread in set(threading.enumerate()) - {{threading.main_thread()}}:
    thread.join(20)
    assert not thread.is_alive()
print("works")
"""
    process = start_python(SETUP + code)
    assert process.stdout.readline() == "started\n", process.stderr.read()
    time.sleep(0.7)
    process.send_signal(signal.SIGINT)
    sent = time.perf_counter()
    assert process.stdout.readline() == "interrupted\n"
    assert time.perf_counter() - sent < 2
    assert process.stdout.readline() == "works\n"
    finish(process)


def test_long_work_can_be_done_while_the_interpreter_exits():
    code = """
import atexit
def gram():
    return rclupp_nb.blocks.gram(gaussian(240, 300), arithmetic="fp16")
expected = gram()
atexit.register(lambda: print(np.array_equal(gram(), expected)))
"""
    assert run_python(SETUP + code) == "True"
