"""A new interpreter's first call, with and without compiled kernels on disk."""

import os
import subprocess
import sys

PROGRAM = """
import numpy, rclupp_nb
x = numpy.random.default_rng(0).standard_normal((20_000, 50))
assert abs(rclupp_nb.qr(x).R[0, 0] - numpy.linalg.norm(x[:, 0])) < 1e-10
"""


def first_call(cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    subprocess.run([sys.executable, "-c", PROGRAM], env=environment, check=True)


def test_cold(timed, tmp_path_factory):
    timed("start", "cold", lambda: first_call(tmp_path_factory.mktemp("cache")), rounds=2)


def test_warm(timed, tmp_path):
    first_call(tmp_path)
    timed("start", "warm", lambda: first_call(tmp_path), rounds=5)
