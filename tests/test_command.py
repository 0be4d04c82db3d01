import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rclupp_nb.__main__ import main
from rclupp_nb.matrix_files import read_matrix
from tests.support import METHODS, assert_qr, gaussian, run_python

SMALL = "%%MatrixMarket matrix coordinate real general\n% größe\n3 2 2\n1 1 1.5\n3 2 -2e1\n"


def test_the_default_run_compares_every_method_with_numpy(capsys):
    assert main([]) == 0
    rows = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()[2:]}
    assert set(rows) == {"qr", "numpy.linalg.qr", *METHODS}
    assert "breaks down at step E_2" in rows["choleskyqr2"]
    assert all(0 < float(number) < 600 * 2.0**-53 for number in rows["qr"].split()[2:])


@pytest.mark.parametrize("shape", [(40, 3), (3, 5)])
@pytest.mark.parametrize("suffix", ["npy", "mtx"])
def test_a_file_is_factored_and_saved_but_nothing_is_overwritten(tmp_path, capsys, suffix, shape):
    x, path, out = gaussian(*shape), tmp_path / f"x.{suffix}", tmp_path / "out.npz"
    np.save(path, x) if suffix == "npy" else scipy.io.mmwrite(path, scipy.sparse.coo_array(x))
    assert main([str(path), "--save", str(out)]) == 0
    with np.load(out) as saved:
        assert_qr(x, saved["Q"], saved["R"])
    before = path.read_bytes()
    assert main([str(path), "--save", str(path)]) == 1
    assert "choose a new file" in capsys.readouterr().err
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "data",
    [
        SMALL.encode("utf-8-sig"),
        SMALL.encode("utf-16"),
        SMALL.encode("cp1252"),
        SMALL.replace("\n", "\r\n").encode(),
        SMALL.replace("\n", "\r").encode(),
        gzip.compress(SMALL.encode(), mtime=0),
    ],
)
def test_matrix_market_as_editors_save_it(tmp_path, data):
    (tmp_path / "x").write_bytes(data)
    assert read_matrix(tmp_path / "x").tolist() == [[1.5, 0], [0, 0], [0, -20]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "not a .npy or Matrix Market"),
        (b"1,2\n3,4\n", "not a .npy or Matrix Market"),
        (b"\x93NUMPY\x01", "magic string"),
        (gzip.compress(SMALL.encode(), mtime=0)[:30], "cut short"),
        (SMALL[:-9].encode(), "Truncated"),
        (SMALL.replace("1.5", "1,5").encode(), "line 4 has ','"),
        (np.array([[1, np.nan]]), "NaN at (0, 1)"),
        (np.ones(3), "2-D"),
        (np.ones((2, 2), complex), "complex"),
    ],
)
def test_a_bad_file_is_answered_in_one_line(tmp_path, capsys, content, message):
    path = tmp_path / "bad.npy"
    if content is not None:
        path.write_bytes(content) if isinstance(content, bytes) else np.save(path, content)
    assert main([str(path)]) == 1
    (line,) = (x for x in capsys.readouterr().err.splitlines() if "compiling" not in x)
    assert line.startswith(f"error: {path}")
    assert message in line


def test_it_says_when_it_is_compiling(tmp_path):
    code = f"""
        import contextlib, io, numpy as np
        from rclupp_nb.__main__ import main
        np.save(r"{tmp_path}/x.npy", [[np.nan]])
        with contextlib.redirect_stderr(io.StringIO()) as said:
            main([r"{tmp_path}/x.npy"])
        print(said.getvalue().count("compiling"))
    """
    assert [run_python(code, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)] == ["1", "0"]
