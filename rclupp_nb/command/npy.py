"""NumPy's .npy format, read without trusting its header."""

import io
import math
import warnings
from typing import Any

import numpy as np

from rclupp_nb.arrays import Array
from rclupp_nb.command.memory import require_room
from rclupp_nb.validation import require_matrix

MAGIC = b"\x93NUMPY"
# NumPy refuses a longer header too, but only after it has read all that it claims to be.
_MOST_HEADER_BYTES = 1 << 14
_BLOCK = 1 << 22


def _header(start: io.BytesIO) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    formats = np.lib.format
    try:
        major, minor = formats.read_magic(start)
        if (major, minor) not in [(1, 0), (2, 0), (3, 0)]:
            raise ValueError(f"unknown version {major}.{minor}")
        with warnings.catch_warnings(action="ignore"):  # of how Python 2 wrote it
            read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
            shape, is_fortran, dtype = read(start)
        if not all(type(size) is int and 0 <= size < 10**30 for size in shape):
            raise ValueError("impossible shape")
    except Exception as error:  # the header is Python text, and its parsers raise many kinds
        cause = ascii(str(error)[:80])
        raise ValueError(f"the .npy header is damaged ({cause}): save the matrix again") from error
    return shape, is_fortran, dtype


def _require_length(held: int, declared: int) -> None:
    if held < declared:
        raise ValueError(
            f"the file is cut short, with {held:,} of the {declared:,} bytes of numbers that its "
            "header declares: save the matrix again"
        )
    if held > declared:
        raise ValueError(
            f"the file holds more than the {declared:,} bytes of numbers that its header "
            "declares: save one matrix to a file"
        )


def read_npy(stream: io.BufferedIOBase, copies: int, length: int | None) -> Array:
    """Return the matrix in a stream of `length` bytes, if known, and if `copies` of it fit."""
    start = io.BytesIO(stream.read(_MOST_HEADER_BYTES))
    shape, is_fortran, dtype = _header(start)
    if dtype.kind not in "biufc":
        raise TypeError(f"the file holds {str(dtype)[:40]!a} data: save an array of numbers")
    require_matrix(shape, "the array")
    working_size = 8 if dtype.kind in "biu" else max(dtype.itemsize, 4)
    m, n = shape
    require_room(f"{m} x {n} numbers", copies * max(m, 1) * max(n, 1) * working_size)
    declared = math.prod(shape) * dtype.itemsize
    if length is not None:
        _require_length(length - start.tell(), declared)

    data, held = np.empty(declared + 1, np.uint8), 0
    for source in start, stream:
        while count := source.readinto(data[held : held + _BLOCK].data):
            held += count
    _require_length(held, declared)
    return data[:declared].view(dtype).reshape(shape, order="F" if is_fortran else "C")
