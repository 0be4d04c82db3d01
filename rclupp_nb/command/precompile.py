"""``--compile``: filling the cache, in one new process for each kind of number.

Numba compiles on one core, and fixes its threads at import. New processes use all the cores,
and build the parallel loops even on a machine that has only one.
"""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from logging.handlers import BufferingHandler

from rclupp_nb.command import rehearsal
from rclupp_nb.runtime import cache_folders, linking, threads


def _work(kind: str) -> int:
    """Compile for one kind of number in this process, and return the exit status."""
    unstored = BufferingHandler(sys.maxsize)
    cache_folders.logger.setLevel(logging.INFO)
    cache_folders.logger.addHandler(unstored)
    started, total = time.perf_counter(), rehearsal.count(kind)
    for done, name in enumerate(rehearsal.rehearse(kind), start=1):
        if unstored.buffer:
            print(unstored.buffer[0].getMessage(), file=sys.stderr)
            return 1
        progress = f"{done:2}/{total} {time.perf_counter() - started:4.0f} s {linking.builds():4}"
        print(f"{kind:11}{progress} kernels  {name}", flush=True)
    return 0


def precompile(kinds: Sequence[str]) -> None:
    """Build and store every kernel for these kinds of number, and print the progress."""
    environment = os.environ | {"NUMBA_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}

    def run(kind: str) -> None:
        command = [sys.executable, "-m", __name__, kind]
        ended = subprocess.run(command, env=environment, stderr=subprocess.PIPE, text=True)
        if ended.returncode:
            cause = ended.stderr.strip().rpartition("\n")[2] or f"exit status {ended.returncode}"
            raise RuntimeError(f"cannot compile ahead for {kind}: {cause}")

    print(f"compiling for {', '.join(kinds)}; this takes a few minutes the first time", flush=True)
    with ThreadPoolExecutor(threads.most()) as pool:
        list(pool.map(run, kinds))
    print("done: later processes load these kernels from the cache")


if __name__ == "__main__":
    sys.exit(_work(sys.argv[1]))
