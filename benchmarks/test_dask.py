"""On Dask's threaded scheduler. Memory is the peak resident size of a new interpreter."""

import shutil
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest

from benchmarks.cases import assert_factors, assert_triangle
from rclupp_nb import distributed

CHUNK_ROWS = 50_000
PEAK = """
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")


def peak_bytes(program):
    imports = "import dask.array as da, numpy as np\nfrom rclupp_nb import distributed\n"
    return 1024 * int(subprocess.check_output([sys.executable, "-c", imports + program + PEAK]))


@pytest.mark.parametrize("contender", ["tsqr", "ours"])
def test_q_and_r(timed, matrix, contender):
    x = matrix(4_000_000, 64)
    lazy = da.from_array(x, chunks=(CHUNK_ROWS, -1), name=False)
    function = distributed.qr if contender == "ours" else da.linalg.tsqr
    # Persisting forms every chunk of Q without joining them into one array.
    assert_factors(
        x, *dask.compute(*timed("dask", contender, lambda: dask.persist(*function(lazy))))
    )


@needs_linux
def test_r_of_fifty_gigabytes(timed, benchmark, shrunk):
    m, n = shrunk(100_000_000, 64)
    program = f"""
x = da.random.default_rng(0).random(({m}, {n}), chunks=({CHUNK_ROWS}, -1))
r = distributed.qr(x, mode="r")
assert np.allclose((r * r).sum(axis=0), {m} / 3, rtol=6 / {m} ** 0.5)
"""
    benchmark.extra_info["peak"] = timed("dask", "50 GB", lambda: peak_bytes(program), rounds=1)


@needs_linux
def test_disk_to_disk(timed, benchmark, shrunk, tmp_path):
    shape, source, target = shrunk(8_000_000, 64), tmp_path / "x.zarr", tmp_path / "q.zarr"
    da.random.default_rng(0).random(shape, chunks=(CHUNK_ROWS, -1)).to_zarr(source)
    program = f"""
q, r = distributed.qr(da.from_zarr({str(source)!r}))
q.to_zarr({str(target)!r})
np.save({str(tmp_path / "r.npy")!r}, r)
"""
    try:
        peak = timed("dask", "disk", lambda: peak_bytes(program), rounds=1)
        x, q, r = da.from_zarr(source), da.from_zarr(target), np.load(tmp_path / "r.npy")
        benchmark.extra_info.update(peak=peak, share=peak / x.nbytes)
        assert_triangle(x[-100:].compute(), q[-100:].compute() @ r)
    finally:
        shutil.rmtree(tmp_path)  # gigabytes, which pytest would keep
