"""Lines of numbers in a text stream, each read as it is written or refused by its line."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from rclupp_nb.arrays import Array

# Characters read at a time, and the most that a line may have.
_BLOCK = 1 << 20
# Characters allowed for comments, and for each row beside. More is taken for a compression bomb.
_SPARE_CHARACTERS, _CHARACTERS_A_ROW = 1 << 21, 1024
_DECIMAL = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
# To make room for a third digit of the exponent, Fortran drops its letter.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]*+\.[0-9]*+)([+-][0-9]{3})")


def quoted(text: str) -> str:
    """Return the start of some text from a file, fit for a message."""
    escaped = ascii(text[:72])
    return escaped if len(escaped) <= 72 else escaped[:69] + "..."


def _holds_data(line: str) -> bool:
    return line.lstrip()[:1] not in "%"


def _without_d(text: str) -> str:
    return text.replace("D", "e").replace("d", "e")


def _number(word: str, line: int) -> float:
    text = _without_d(word)
    if bare := _BARE_EXPONENT.fullmatch(text):
        text = "e".join(bare.groups())
    if not _DECIMAL.fullmatch(text):
        stray = "','" if "," in word else quoted(word)
        raise ValueError(f"line {line} has {stray}: write finite numbers like -1.5e3")
    if math.isinf(value := float(text)):
        raise ValueError(f"line {line} has {quoted(word)}, beyond float64: scale the matrix down")
    return value


def _row(text: str, line: int, fields: tuple[str, ...]) -> list[float]:
    words = text.split(maxsplit=len(fields))
    values = [_number(word, line) for word in words[: len(fields)]]
    if len(words) != len(fields):
        raise ValueError(f"line {line} has {quoted(text.strip())}: write '{' '.join(fields)}'")
    return values


def _table(texts: list[str], lines: Array, fields: tuple[str, ...]) -> Array:
    # NumPy's parser is fast and takes nothing by halves, but needs an e and names no line.
    with contextlib.suppress(ValueError):
        table = np.loadtxt(_without_d("\n".join(texts)).split("\n"), comments=None, ndmin=2)
        if table.shape == (len(texts), len(fields)) and np.isfinite(table).all():
            return table
    rows = zip(texts, lines.tolist(), strict=True)
    return np.array([_row(text, line, fields) for text, line in rows])


class NumberLines:
    """A stream that is read in bounded pieces; blank lines and ``%`` comments are passed over."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._allowance = stream, _SPARE_CHARACTERS
        self.line = 0

    def _charge(self, text: str, rows: int) -> None:
        self._allowance += rows * _CHARACTERS_A_ROW - len(text)
        if self._allowance < 0:
            raise ValueError(
                f"up to line {self.line} the file has megabytes of comments or blanks: remove them"
            )

    def _rest_of_line(self, line: int) -> str:
        text = self._stream.readline(_BLOCK)
        if len(text) == _BLOCK:
            raise ValueError(f"line {line} is over {_BLOCK:,} characters long: one entry a line")
        return text

    def next_line(self, *, comments: bool = False) -> str:
        """Return the next line that is not blank, or "" at the end."""
        while text := self._rest_of_line(self.line + 1):
            self.line += 1
            if _holds_data(text) or (comments and text.strip()):
                break
            self._charge(text.ljust(8), 0)
        return text

    def tables(self, fields: tuple[str, ...], count: int) -> Iterator[tuple[Array, Array]]:
        """Yield the remaining `count` rows in blocks, each with the numbers of its lines."""
        found = 0
        while text := self._stream.read(_BLOCK):
            text += self._rest_of_line(self.line + text.count("\n") + 1)
            texts = text.removesuffix("\n").split("\n")
            lines = np.arange(self.line + 1, self.line + 1 + len(texts))
            self.line += len(texts)
            if "%" in text or not all(map(str.strip, texts)):
                kept = [k for k, line in enumerate(texts) if _holds_data(line)]
                texts, lines = [texts[k] for k in kept], lines[kept]
            self._charge(text, len(texts))
            wanted = count - found
            if texts and wanted:
                yield _table(texts[:wanted], lines[:wanted], fields), lines[:wanted]
            if len(texts) > wanted:
                raise ValueError(
                    f"line {lines[wanted]} has {quoted(texts[wanted].strip())}, beyond the "
                    f"{count:,} entries that the header declares: correct the header"
                )
            found += len(texts)
        if found < count:
            raise ValueError(
                f"the file ends at line {self.line} with {found:,} of the {count:,} entries that "
                "its header declares: it is cut short, or the header is wrong"
            )
