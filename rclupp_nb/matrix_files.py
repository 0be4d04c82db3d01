"""Reading the command's input: telling a file's compression, encoding and kind by its content."""

import bz2
import codecs
import contextlib
import gzip
import io
import zlib
from pathlib import Path
from typing import Any

from rclupp_nb.arrays import Array
from rclupp_nb.command import matrix_market, npy

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
# How a file starts, by its byte-order mark or else by the banner's first character.
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"%\0": "utf-16-le",
    b"\0%": "utf-16-be",
    b"": "utf-8-sig",
}
_START_BYTES = 4096


def _read(stream: Any, copies: int, length: int | None) -> Array:
    start = stream.peek(_START_BYTES)
    if start.startswith(npy.MAGIC):
        return npy.read_npy(stream, copies, length)
    # Only comments may hold more than ASCII, so a legacy code page can do no harm.
    encoding = next(name for mark, name in _ENCODINGS.items() if start.startswith(mark))
    if not start.decode(encoding, "replace").lstrip().lower().startswith(matrix_market.BANNER):
        raise ValueError("not a .npy or Matrix Market file: save the matrix with numpy.save")
    with io.TextIOWrapper(stream, encoding, "replace") as text:
        return matrix_market.read_matrix_market(text, copies)


def read_matrix(path: Path, copies: int = 1) -> Array:
    """Return the matrix in a file, or refuse it if memory cannot hold so many copies of it."""
    with contextlib.ExitStack() as files:
        stream = files.enter_context(path.open("rb"))
        length = path.stat().st_size if path.is_file() else None
        for magic, decompressor in _DECOMPRESSORS.items():
            if stream.peek(len(magic)).startswith(magic):
                try:
                    return _read(files.enter_context(decompressor(stream)), copies, None)
                except (EOFError, OSError, zlib.error) as error:
                    raise ValueError(
                        f"the file is damaged or cut short ({error}): compress or fetch it again"
                    ) from error
        return _read(stream, copies, length)
