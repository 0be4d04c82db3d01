"""The command's file formats: every number as written, or a refusal that names the line."""

import bz2
import gzip
import io
import random
import re
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rclupp_nb.command import memory, number_lines
from rclupp_nb.matrix_files import read_matrix
from tests.support import gaussian, public_data

BANNER = "%%MatrixMarket matrix "
SMALL = BANNER + "coordinate real general\n% größe\n3 2 2\n1 1 1.5\n3 2 -2e1\n"


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "x").write_bytes((BANNER + data).encode() if isinstance(data, str) else data)
        with np.errstate(all="raise"):
            return read_matrix(tmp_path / "x")

    return read


def as_npy(x, **options):
    np.lib.format.write_array(stream := io.BytesIO(), x, **options)
    return stream.getvalue()


def npy_header(**changes):
    header = {"descr": "<f8", "fortran_order": False, "shape": (2, 2)} | changes
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue()


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("field", ["real", "integer", "complex"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_what_scipy_writes_comes_back_exactly(read, monkeypatch, layout, field, symmetry):
    monkeypatch.setattr(number_lines, "_BLOCK", 100)  # so that entries straddle many blocks
    x = gaussian(9, 9) * (gaussian(9, 9, seed=1) > 0)
    x = {"real": x, "integer": (99 * x).astype(int), "complex": x + 1j * x[::-1]}[field]
    mirrored = {"symmetric": x + x.T, "skew-symmetric": x - x.T, "hermitian": x + x.conj().T}
    x = mirrored.get(symmetry, x[:, :4])
    scipy.io.mmwrite(stream := io.BytesIO(), layout(x), field=field, symmetry=symmetry)
    np.testing.assert_array_equal(read(stream.getvalue()), x * 1.0, strict=True)


def test_public_matrices_are_read_as_by_scipy():
    paths = sorted(public_data("mtx").glob("*.mtx"))
    assert paths
    for path in paths:
        np.testing.assert_array_equal(read_matrix(path), dense(scipy.io.mmread(path)))


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("array real general\n1 3\n+1.5\n.5\n5.", [[1.5, 0.5, 5]]),
        ("array real general\n1 3\n1.5D+3\n0.15-100\n-.25+101\n", [[1500, 0.15e-100, -0.25e101]]),
        ("array real general\n1 2\n1d-2\n4.9e-324\n", [[0.01, 5e-324]]),
        ("ARRAY Integer General\n\n 2\t1\n2e3\n\n  % note\n \n-7\n\n", [[2000], [-7]]),
        ("array real general\n0 3\n", np.zeros((0, 3))),
        ("coordinate real general\n1 2 0\n", [[0, 0]]),
        ("coordinate real general\n1 2 2\n1 2 3\n1 2 4\n", [[0, 7]]),
        ("coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n", [[1, 1], [1, 0]]),
        ("coordinate complex hermitian\n2 2 1\n1 2 1 2\n", [[0, 1 + 2j], [1 - 2j, 0]]),
    ],
)
def test_every_number_is_read_as_written(read, text, right):
    np.testing.assert_array_equal(read(text), right)


@pytest.mark.parametrize(
    "word",
    [
        *("1.234.567", "1,5", "1e", "1-2", "1.5-3", "1_0", "0x10", "nan", "inf", "1e999", "--1"),
        *("1.5f", "1 2", "1 % note", ".", ".-100", "1\0", "#1"),
        *("\N{MINUS SIGN}1", "\N{FULLWIDTH DIGIT ONE}"),
    ],
)
def test_what_is_no_number_is_refused_with_its_line(read, word):
    with pytest.raises(ValueError, match=r"^line 5 has [ -~]+$"):
        read(f"array real general\n3 1\n1\n% note\n{word}\n3\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("array real\n1 1\n1\n", "line 1 .* banner"),
        ("array quaternion general\n1 1\n1\n", "line 1 has the field"),
        ("array pattern general\n1 1\n", "line 1 .* pattern"),
        ("array real general\n% nothing\n", "cut short after line 2"),
        ("array real general\n-1 1\n", "line 2 .* whole numbers"),
        ("array real general\n1 1 1\n1\n", "line 2 .* 'rows columns'"),
        ("array real symmetric\n2 400\n" + "1\n" * 700, "line 2 .* square"),
        ("array real symmetric\n3 3\n1\n2\n", "line 4 with 2 of the 6"),
        ("array real general\n1 1\n1\n2\n", "line 4 .* beyond the 1 "),
        ("array integer general\n1 1\n1.5\n", "line 3 has a fraction"),
        ("array complex general\n1 1\n1.5\n", "line 3 .* 'real imaginary'"),
        ("array complex hermitian\n2 2\n1 0\n2 3\n4 5\n", "line 5 has a diagonal"),
        ("coordinate real general\n2 2 1\n0 1 1\n", "line 3 has no row"),
        ("coordinate real general\n2 2 2\n1 1 1\n1 3 1\n", "line 4 has no column"),
        ("coordinate real general\n2 2 1\n1.5 1 1\n", "line 3 has no row"),
        ("coordinate real general\n1 1 2\n1 1 1e308\n1 1 1e308\n", "line 3 .* overflows"),
        ("coordinate real skew-symmetric\n2 2 1\n1 1 1\n", "line 3 has a diagonal"),
        ("coordinate real symmetric\n2 2 2\n2 1 5\n1 2 5\n", "line 4 .* mirror image"),
    ],
    ids=lambda value: value[:40],
)
def test_the_header_and_the_counts_are_checked(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_matrix_market_as_editors_save_it(read, pack):
    encodings = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    texts = [SMALL.replace("\n", "\r\n"), SMALL.replace("\n", "\r"), "\n " + SMALL.rstrip()]
    for data in [*map(SMALL.encode, encodings), *map(str.encode, texts)]:
        assert read(pack(data)).tolist() == [[1.5, 0], [0, 0], [0, -20]]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_npy_of_any_type_order_and_version(read, pack):
    x = 9 * gaussian(700, 5)
    for array in x, x.T, x.astype(">f4"), x.astype("i2"), x > 0, x + 1j, x[:0]:
        for version in (1, 0), (2, 0), (3, 0):
            found = read(pack(as_npy(array, version=version)))
            np.testing.assert_array_equal(found, array, strict=True)


@pytest.mark.parametrize(
    ("start", "filler", "message"),
    [
        ("array real general\n100000 100000\n", b"1\n", "80 GB, but memory holds 16 GB"),
        ("coordinate real general\n9 9 10000000000\n", b"1 1 1\n", "memory holds"),
        ("coordinate real general\n0 99999999999999999999 0\n", b"\n", "memory holds"),
        ("coordinate real general\n30000 30000 1\n", b"1 1 1\n", "line 4 .* beyond"),
        ("array real general\n2 2\n", b"1\n", "line 7 .* beyond"),
        ("array real general\n2 2\n", b"1", "line 3 is over"),
        ("array real general\n2 2\n", b"% note" * 9 + b"\n", "comments or blanks"),
        ("array real general\n1 1\n1\n", b" " * 50 + b"\n", "comments or blanks"),
        ("array real general\n", b"% note" * 9 + b"\n", "comments or blanks"),
        ("array real general", b" ", "line 1 is over"),
        (npy_header(shape=(10**5, 10**5)), b"\0", "memory holds"),
        (npy_header(), b"\0", "holds more than the 32 bytes"),
        (b"\x93NUMPY\2\0\xff\xff\xff\xff", b" ", "header is damaged"),
    ],
    ids=range(13),
)
def test_a_bomb_is_refused_unread(read, monkeypatch, start, filler, message):
    monkeypatch.setattr(memory, "memory_capacity", lambda: 16 * 10**9)
    start = (BANNER + start).encode() if isinstance(start, str) else start
    # A reader that went through the 100 MB would stumble over the end, and say so instead.
    bomb = gzip.compress(start) + 100 * gzip.compress(filler * (10**6 // len(filler))) + b"damage"
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read(bomb)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (npy_header() + bytes(31), "31 of the 32 bytes"),
        (npy_header() + bytes(33), "holds more"),
        (npy_header(shape=(-2, -2)) + bytes(32), "header is damaged"),
        (npy_header(shape=(4,)) + bytes(32), "2-D"),
        (npy_header(descr="|O") + bytes(32), "array of numbers"),
    ],
    ids=range(5),
)
def test_an_npy_header_that_lies(read, data, message):
    for pack in bytes, gzip.compress:
        with pytest.raises((ValueError, TypeError), match=message):
            read(pack(data))


def mutated(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(data))
        words = [*re.findall(b".", b"0123456789+-.eD%, \n\r\0\xff", re.S), b"", b"9" * 12]
        data[at : at + chance.choice([0, 1, 1, 4])] = chance.choice(words)
    return bytes(data)


def plainly_read(data):
    """Return a general real matrix by the format's definition, with Python's own numbers."""
    banner, *lines = data.decode("latin-1").replace("\r", "\n").strip().split("\n")
    sizes, *rows = (line.split() for line in lines if line.strip()[:1] not in "%")

    def number(word):
        return float(re.sub(r"(?<=[\d.])(?=[+-])|D", "e", word))

    x = np.zeros((int(sizes[0]), int(sizes[1])))
    if "array" in banner:
        return np.reshape([number(word) for (word,) in rows], x.shape, order="F")
    assert len(rows) == int(sizes[2])
    for i, j, word in rows:
        x[int(number(i)) - 1, int(number(j)) - 1] += number(word)
    return x


def test_mutated_files_are_read_rightly_or_refused_in_one_line(read, monkeypatch):
    monkeypatch.setattr(memory, "memory_capacity", lambda: 10**7)
    general = [
        BANNER + "array real general\n3 2\n1.25\n-2.5e10\n0.15-100\n4\n5.5D+3\n+6.125\n",
        BANNER + "coordinate real general\n% note\n30 20 3\n1 1 1.5\n13 12 -2e1\n30 2 0.0625\n",
    ]
    others = [
        (BANNER + "array complex hermitian\n2 2\n1 0\n2 3\n4 0\n").encode(),
        (BANNER + "coordinate pattern skew-symmetric\n3 3 2\n2 1\n3 2\n").encode(),
        SMALL.encode("utf-16"),
        gzip.compress(SMALL.encode(), mtime=0),
        bz2.compress(SMALL.encode()),
        as_npy(gaussian(3, 2)),
    ]
    chance, compared, refusals = random.Random(0), 0, []
    for original in [*map(str.encode, general), *others] * 250:
        data = mutated(original, chance)
        try:
            x = read(data)
        except (ValueError, TypeError) as error:
            refusals.append(str(error))
            continue
        assert x.ndim == 2
        if original not in others:
            np.testing.assert_array_equal(x, plainly_read(data), err_msg=repr(data))
            compared += 1
    assert compared > 20
    ours = r"(line \d|the |not a \.npy)[ -~]{20,300}"
    assert [message for message in refusals if not re.fullmatch(ours, message)] == []
