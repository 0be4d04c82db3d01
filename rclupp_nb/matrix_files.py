"""Reading the command's input: .npy and Matrix Market files."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

import numpy as np

from rclupp_nb.arrays import Array
from rclupp_nb.validation import as_matrix

_NOT_IN_A_NUMBER = re.compile(r"[^0-9eE.+\- \t\n]")


def read_matrix(path: Path) -> Array:
    """Return the matrix in a file, whose kind is told by its content."""
    with path.open("rb") as stream:
        start = stream.read(6)
    try:
        if start == b"\x93NUMPY":
            return as_matrix(np.load(path, allow_pickle=False))
        data = path.read_bytes()
        return _matrix_market(gzip.decompress(data) if start.startswith(b"\x1f\x8b") else data)
    except (EOFError, OverflowError, zlib.error) as error:
        raise ValueError(f"the file is damaged or cut short ({error})") from error


def _matrix_market(data: bytes) -> Array:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace").strip()
    if not text.startswith("%%MatrixMarket"):
        raise ValueError("not a .npy or Matrix Market file: save the matrix with numpy.save")
    lines = io.StringIO(text, newline=None).readlines()
    # SciPy stops at the first character that it cannot read, so it would take 1,5 for 1.
    for number, line in enumerate(lines, start=1):
        if not line.lstrip().startswith("%") and (stray := _NOT_IN_A_NUMBER.search(line)):
            raise ValueError(f"line {number} has {stray[0]!r}: write finite numbers like -1.5e3")
    try:
        from scipy.io import mmread
    except ImportError as error:
        raise ValueError("Matrix Market files need SciPy: install the extra 'mtx'") from error
    return as_matrix(mmread(io.StringIO("".join(lines) + "\n")))
