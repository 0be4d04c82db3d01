"""A new interpreter: its first call, and the command's answer to a file that lies."""

import bz2
import functools
import sys

import pytest

from benchmarks import timing
from benchmarks.cases import peak_resident_bytes, run_python

FIRST_CALL = """
import numpy, rclupp_nb
x = numpy.random.default_rng(0).standard_normal((20_000, 50))
assert abs(rclupp_nb.qr(x).R[0, 0] - numpy.linalg.norm(x[:, 0])) < 1e-10
"""
# The size line of each file, which a gigabyte of numbers follows.
BAD_FILES = {"declares too much": b"1000000 1000000\n", "holds too much": b"2 2\n"}


def seconds_of_first_call(**environment):
    return timing.timed(lambda: run_python(FIRST_CALL, **environment))[0]


def test_cold(report, tmp_path):
    empty_cache = {} if timing.quick else {"NUMBA_CACHE_DIR": str(tmp_path)}
    seconds = seconds_of_first_call(**empty_cache)
    report.cost("import and first `qr`, with nothing in the cache", seconds, " s", at_most=20)


def test_warm(report):
    run_python(FIRST_CALL)
    seconds = [seconds_of_first_call() for _ in timing.rounds(5)]
    report.cost("import and first `qr`, from the cache", seconds, " s", at_most=1.5)


@functools.cache
def refusals(fault, folder):
    path, header = folder / "bad.mtx.bz2", b"%%MatrixMarket matrix array real general\n"
    path.write_bytes(
        bz2.compress(header + BAD_FILES[fault]) + 1000 * bz2.compress(b"1\n" * 500_000)
    )
    program = f"""
import io, sys
from rclupp_nb.__main__ import main
sys.stderr = io.StringIO()
assert main([{str(path)!r}]) == 1 and "declares" in sys.stderr.getvalue()
"""
    runs = [timing.timed(lambda: peak_resident_bytes(program)) for _ in timing.rounds(3)]
    return {"time": [seconds for seconds, _ in runs], "memory": [size / 1e6 for _, size in runs]}


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(("cost", "unit", "target"), [("time", " s", 1), ("memory", " MB", 300)])
@pytest.mark.parametrize("fault", BAD_FILES)
def test_a_bad_file(report, tmp_path_factory, fault, cost, unit, target):
    samples = refusals(fault, tmp_path_factory.getbasetemp())[cost]
    report.cost(f"{cost} of the command to refuse a file that {fault}", samples, unit, target)
