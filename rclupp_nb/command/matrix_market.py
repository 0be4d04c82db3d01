"""The Matrix Market format: a checked header, then entries that must agree with it."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TextIO

import numpy as np

from rclupp_nb.arrays import Array
from rclupp_nb.command.memory import require_room
from rclupp_nb.command.number_lines import NumberLines, quoted

BANNER = "%%matrixmarket"
_VALUES: dict[str, tuple[str, ...]] = {
    "real": ("value",),
    "double": ("value",),
    "integer": ("value",),
    "unsigned-integer": ("value",),
    "complex": ("real", "imaginary"),
    "pattern": (),
}
# The entry across the diagonal from a stored one.
_MIRRORS: dict[str, Callable[[Array], Array]] = {
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}
_BANNER_WORDS = {
    "object": ("matrix",),
    "format": ("array", "coordinate"),
    "field": tuple(_VALUES),
    "symmetry": ("general", *_MIRRORS),
}
_COUNT = re.compile(r"\+?[0-9]{1,30}")
# An entry's place, line and value are held twice until the whole file has proved sound.
_BYTES_AN_ENTRY = 80


class _Header(NamedTuple):
    is_coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return np.dtype(np.complex128 if self.field == "complex" else np.float64)


def _banner(source: NumberLines) -> list[str]:
    text = source.next_line(comments=True)
    words = text.lower().split()
    if len(words) != 1 + len(_BANNER_WORDS) or words[0] != BANNER:
        raise ValueError(
            f"line {source.line} has {quoted(text.strip())}: "
            "write a banner like '%%MatrixMarket matrix array real general'"
        )
    for word, (name, choices) in zip(words[1:], _BANNER_WORDS.items(), strict=True):
        if word not in choices:
            raise ValueError(
                f"line {source.line} has the {name} {quoted(word)}: write {' or '.join(choices)}"
            )
    if words[2:4] == ["array", "pattern"]:
        raise ValueError(f"line {source.line} declares an array as a pattern: write coordinate")
    return words[2:]


def _header(source: NumberLines) -> _Header:
    layout, field, symmetry = _banner(source)
    names = ("rows", "columns", "entries")[: 3 if layout == "coordinate" else 2]
    text = source.next_line()
    if not text:
        raise ValueError(f"the file is cut short after line {source.line}, before its sizes")
    if len(words := text.split()) != len(names) or not all(map(_COUNT.fullmatch, words)):
        raise ValueError(
            f"line {source.line} has {quoted(text.strip())}: "
            f"write the whole numbers '{' '.join(names)}'"
        )
    m, n, *declared = map(int, words)
    if symmetry != "general" and m != n:
        raise ValueError(
            f"line {source.line} declares {m} x {n}, but a {symmetry} matrix is square: "
            "correct the sizes, or write general"
        )
    stored = {"general": m * n, "skew-symmetric": n * (n - 1) // 2}.get(symmetry, n * (n + 1) // 2)
    return _Header(bool(declared), field, symmetry, (m, n), declared[0] if declared else stored)


def _refuse_first(is_wrong: Array, lines: Array, complaint: str) -> None:
    if is_wrong.any():
        raise ValueError(f"line {lines[is_wrong.argmax()]} has {complaint}")


def _blocks(source: NumberLines, header: _Header) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the entries' places, counted from 0, their values and their lines."""
    place = ("row", "column") if header.is_coordinate else ()
    for table, lines in source.tables(place + _VALUES[header.field], header.entries):
        for indices, name, size in zip(table.T, place, header.shape, strict=False):
            is_wrong = (indices < 1) | (indices > size) | (indices != np.floor(indices))
            _refuse_first(is_wrong, lines, f"no {name} of the matrix: count from 1 to {size}")
        numbers = table[:, len(place) :]
        if header.field == "pattern":
            values = np.ones(len(table))
        else:
            values = numbers.copy().view(header.dtype)[:, 0]
        if header.field.endswith("integer"):
            complaint = "a fraction, but the header says integer: write real"
            _refuse_first(values != np.floor(values), lines, complaint)
        yield table[:, : len(place)].astype(np.intp) - 1, values, lines


def _check_diagonal(symmetry: str, values: Array, lines: Array) -> None:
    complaint = f"a diagonal entry that no {symmetry} matrix has: correct it, or write general"
    _refuse_first(_MIRRORS[symmetry](values) != values, lines, complaint)


def _array(source: NumberLines, header: _Header) -> Array:
    n, is_skew = header.shape[1], header.symmetry == "skew-symmetric"
    stored, filled = np.empty(header.entries, header.dtype), 0
    for _, values, lines in _blocks(source, header):
        stored[filled : filled + len(values)] = values
        if header.symmetry == "hermitian":
            j = np.arange(n)
            diagonal = j * n - j * (j - 1) // 2 - filled
            diagonal = diagonal[(diagonal >= 0) & (diagonal < len(values))]
            _check_diagonal(header.symmetry, values[diagonal], lines[diagonal])
        filled += len(values)
    if header.symmetry == "general":
        return stored.reshape(header.shape, order="F")
    # The lower triangle by columns is the upper one of the transpose by rows.
    matrix, upper = np.zeros((n, n), header.dtype), ~np.tri(n, k=is_skew - 1, dtype=bool)
    matrix[upper] = _MIRRORS[header.symmetry](stored)
    matrix.T[upper] = stored
    return matrix


def _coordinate(source: NumberLines, header: _Header) -> Array:
    # Scattered entries would touch every page of the matrix, so it waits until all are read.
    blocks = list(_blocks(source, header))
    matrix = np.zeros(header.shape, header.dtype)
    if not blocks:
        return matrix
    places, values, lines = map(np.concatenate, zip(*blocks, strict=True))
    i, j = places.T
    if mirror := _MIRRORS.get(header.symmetry):
        _check_diagonal(header.symmetry, values[i == j], lines[i == j])
        above, below, n = i < j, i > j, len(matrix)
        is_twice = np.isin(j[above] * n + i[above], i[below] * n + j[below], kind="sort")
        complaint = "an entry whose mirror image is given too: keep one triangle, or write general"
        _refuse_first(is_twice, lines[above], complaint)
        np.add.at(matrix, (j[i != j], i[i != j]), mirror(values[i != j]))
    np.add.at(matrix, (i, j), values)
    _refuse_first(~np.isfinite(matrix[i, j]), lines, "a repeated entry whose sum overflows")
    return matrix


def read_matrix_market(stream: TextIO, copies: int) -> Array:
    """Return the dense matrix of a stream, if memory can hold so many copies of it."""
    source = NumberLines(stream)
    header = _header(source)
    m, n = header.shape
    require_room(f"{m} x {n} numbers", copies * max(m, 1) * max(n, 1) * header.dtype.itemsize)
    if not header.is_coordinate:
        return _array(source, header)
    require_room(f"{header.entries} entries", header.entries * _BYTES_AN_ENTRY)
    with np.errstate(over="ignore", invalid="ignore"):
        return _coordinate(source, header)
