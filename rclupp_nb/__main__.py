"""``python -m rclupp_nb [FILE]``: factor a matrix by every method, beside NumPy."""

import argparse
import functools
import logging
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import rclupp_nb
from rclupp_nb.algorithms.accuracy import frobenius
from rclupp_nb.algorithms.listings import METHODS
from rclupp_nb.arrays import Array
from rclupp_nb.matrix_files import read_matrix


class _CompileNotice(logging.Handler):
    """Says once that the wait is for the compiler."""

    def emit(self, record: logging.LogRecord) -> None:
        print("compiling kernels (first run only, under a minute) ...", file=sys.stderr, flush=True)
        self.setLevel(logging.CRITICAL)


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m rclupp_nb",
        description="Factor a matrix by every method, and compare time and accuracy with NumPy's.",
    )
    parser.add_argument(
        "file", nargs="?", type=Path, help=".npy or Matrix Market; default: a gallery matrix"
    )
    parser.add_argument(
        "--save", type=Path, metavar="OUT.npz", help="write qr's Q and R to a new file"
    )
    return parser.parse_args(arguments)


def _row(factor: Callable[[Array], Any], x: Array) -> str:
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            factor(x)  # compiles, and warms the caches
            started = time.perf_counter()
            q, r = factor(x)
            seconds = time.perf_counter() - started
    except rclupp_nb.BreakdownError as error:
        return f"  breaks down at step {error.step}, pivot {error.pivot}"
    if not (np.isfinite(q).all() and np.isfinite(r).all()):
        return "  overflows"
    relative = rclupp_nb.residual(x, q, r) / (frobenius(x) or 1)
    warned = any(issubclass(item.category, rclupp_nb.AccuracyWarning) for item in caught)
    row = f"{1e3 * seconds:10.2f}{rclupp_nb.orthogonality(q):15.1e}{relative:19.1e}"
    return row + "  AccuracyWarning" * warned


def _compare(x: Array) -> None:
    methods: dict[str, Callable[[Array], Any]] = {"qr": rclupp_nb.qr}
    for name, method in METHODS.items() if x.shape[0] >= x.shape[1] else ():
        seed = {"rng": 0} if "rng" in method.options else {}
        methods[name] = functools.partial(getattr(rclupp_nb, name), **seed)
    methods["numpy.linalg.qr"] = np.linalg.qr  # last, since its threads keep spinning afterwards
    print(f"{'method':16}{'ms':>10}{'orthogonality':>15}{'relative residual':>19}", flush=True)
    for name, factor in methods.items():
        print(f"{name:16}{_row(factor, x)}", flush=True)


def _run(file: Path | None, save: Path | None) -> None:
    if save is not None and (save.exists() or not save.parent.is_dir()):
        raise ValueError(f"cannot save to {save}: choose a new file in an existing folder")
    x = rclupp_nb.gallery.svd(20000, 50, kappa=1e12) if file is None else read_matrix(file)
    q, r = rclupp_nb.qr(x)
    print(f"{file or 'gallery.svd, condition number 1e12'}: {x.shape[0]} x {x.shape[1]}, {x.dtype}")
    if save is not None:
        with save.open("xb") as stream:
            np.savez(stream, Q=q, R=r)
        print(f"saved Q and R to {save}")
    _compare(x)


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parse(arguments)
    compiler_log = logging.getLogger("rclupp_nb.compile")
    compiler_log.setLevel(logging.DEBUG)
    compiler_log.addHandler(_CompileNotice())
    try:
        _run(options.file, options.save)
    except (OSError, ValueError, TypeError, MemoryError) as error:
        cause = " ".join(str(error).split())
        print(
            f"error: {options.file}: {cause}" if options.file else f"error: {cause}",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
