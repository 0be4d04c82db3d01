"""Memory beyond the input. On Dask it is the peak resident size of a new interpreter."""

import functools
import shutil
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import zarr

from benchmarks import cases, timing
from benchmarks.cases import MAIN, WIDE, assert_factors, gaussian, label, matrix, shrunk
from benchmarks.timing import race
from rclupp_nb import lstsq, qr, svd

CHUNK_ROWS = 50_000
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")


def peak(call):
    """Return the most bytes that a call holds; tracemalloc sees all, as kernels allocate none."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def call_of(name, x):
    """Return a call that is compiled and has its other arguments ready."""
    b = np.linspace(1, 2, x.shape[0])
    out = np.empty(x.shape) if "out=" in name else None
    call = {
        "`qr`": lambda: qr(x),
        "`qr(X, out=Q)`": lambda: qr(x, out=out),
        "R alone": lambda: qr(x, "r"),
        "singular values": lambda: svd(x, compute_uv=False),
        "`lstsq`": lambda: lstsq(x, b),
        "`lstsq` with weights": lambda: lstsq(x, b, weights=b),
    }[name]
    call()
    return call


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *(
            (k, MAIN)
            for k in ("`qr`", "`qr(X, out=Q)`", "R alone", "`lstsq`", "`lstsq` with weights")
        ),
        ("`qr`", WIDE),
    ],
    ids=lambda value: value if isinstance(value, str) else cases.identifier(value),
)
def test_dense(report, name, shape):
    x = matrix(*shape)
    share = 100 * peak(call_of(name, x)) / x.nbytes
    report.cost(f"{name}, {label(shape)}", share, "% of X", at_most=110 if name == "`qr`" else 10)


@pytest.mark.parametrize("name", ["`qr`", "R alone", "singular values", "`lstsq`"])
def test_sparse(report, name):
    m, n = shrunk(400_000, 100)
    x = scipy.sparse.random_array((m, n), density=0.005, format="csr", rng=0)
    share = 100 * peak(call_of(name, x)) / (8 * m * n)
    limit = 110 if name == "`qr`" else 10
    report.cost(f"{name}, CSR 400,000×100, 0.5% full", share, "% of dense X", at_most=limit)


@functools.cache
def ten_times_the_rows():
    x = matrix(*MAIN)
    matrices = {"once": x, "ten times": np.tile(x, (10, 1))}
    calls = {name: functools.partial(qr, a) for name, a in matrices.items()}
    found = race(calls, {}, lambda name, result: assert_factors(matrices[name], *result), fewest=3)
    memory = peak(calls["ten times"]) / peak(calls["once"])
    return {"memory": memory, "time": found.speedup("once", over="ten times")}


@pytest.mark.parametrize("cost", ["memory", "time"])
def test_growth(report, cost):
    name = f"{cost} of `qr`, 10,000,000×64 over {label(MAIN)}"
    report.cost(name, ten_times_the_rows()[cost], at_most=12)


@needs_linux
def test_dask_r_of_fifty_gigabytes(report):
    rows, chunks = (500, 4) if timing.quick else (CHUNK_ROWS, 2_000)
    # Each chunk is new memory, but far cheaper to make than new random numbers.
    program = f"""
import dask.array as da, numpy as np
from rclupp_nb import distributed
first, scales = np.random.default_rng(0).random(({rows}, 64)), np.linspace(1, 2, {chunks})
x = da.from_array(scales[:, None], chunks=1).map_blocks(
    lambda scale: scale[0, 0] * first, chunks=first.shape, meta=np.empty((0, 0))
)
r = distributed.qr(x, mode="r")
assert np.allclose(r.T @ r, (scales @ scales) * (first.T @ first), rtol=1e-12)
"""
    gigabytes = cases.peak_resident_bytes(program) / 1e9
    report.cost("Dask: R of 100,000,000×64, which is 51 GB", gigabytes, " GB", at_most=2)


@needs_linux
def test_dask_from_disk_to_disk(report, tmp_path):
    first, chunks = gaussian(CHUNK_ROWS, 64), 2 if timing.quick else 160
    layout = {"shape": (chunks * len(first), 64), "chunks": first.shape, "compressors": None}
    x, q = (zarr.create_array(tmp_path / name, dtype="f8", **layout) for name in "xq")
    program = f"""
import dask.array as da, numpy as np, os, zarr
from rclupp_nb import distributed
os.chdir({str(tmp_path)!r})
q, r = distributed.qr(da.from_zarr("x"))
q.store(zarr.open_array("q"), lock=False)
np.save("r.npy", r)
"""
    try:
        x.blocks[0] = first
        for k in range(1, chunks):  # links spare us writing the input, which is not measured
            (folder := tmp_path / f"x/c/{k}").mkdir()
            (folder / "0").hardlink_to(tmp_path / "x/c/0/0")
        share = 100 * cases.peak_resident_bytes(program) / x.nbytes
        np.testing.assert_allclose(q[-100:] @ np.load(tmp_path / "r.npy"), first[-100:], atol=1e-12)
    finally:
        shutil.rmtree(tmp_path)  # gigabytes, which pytest would keep
    report.cost("Dask: Q and R of 4 GB, from Zarr to Zarr", share, "% of X", at_most=25)
