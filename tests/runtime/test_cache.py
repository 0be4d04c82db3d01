"""Compiled code on disk, each case on its own copy of the package."""

import os
import shutil

import pytest

from tests.support import ROOT, finish, run_python, start_python

# `pack` calls kernels that call helpers, as every factorization does, but compiles quickly.
PROGRAM = """
    import logging, os, numpy as np
    compiled = []
    logging.getLogger("rclupp_nb.compile").setLevel(logging.DEBUG)
    logging.getLogger("rclupp_nb.compile").addFilter(compiled.append)
    from rclupp_nb.arithmetic.native import native
    from rclupp_nb.kernels import panel
    assert panel.__file__.startswith(os.getcwd())
    x = np.arange(200.0).reshape(20, 10)
    padded = panel.padded(native(x.dtype), x)
    assert np.array_equal(padded[:20], x)
    print("compiled" if compiled else "cached", padded[20, 0])
"""


@pytest.fixture
def install(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "rclupp_nb", tmp_path / "rclupp_nb", ignore=ignored)
    home = tmp_path / "home"
    return {"cwd": tmp_path, "NUMBA_CACHE_DIR": None, "XDG_CACHE_HOME": None, "HOME": home}


def test_four_cold_processes_then_damage_then_an_edit(install):
    for process in [start_python(PROGRAM, **install) for _ in range(4)]:
        assert finish(process).endswith(" 0.0")
    assert run_python(PROGRAM, **install) == "cached 0.0"

    # One is called by others, which are intact and must find its new build.
    for damaged in ("copy_block", "pack"):
        (path,) = install["cwd"].rglob(f"*.{damaged}-*.bin")
        path.write_bytes(path.read_bytes()[:1000])
    assert run_python(PROGRAM, **install) == "compiled 0.0"
    (path,) = install["cwd"].rglob("*._copy_transposed-*.bin")
    path.write_bytes(b"")
    assert run_python(PROGRAM, **install) == "compiled 0.0"
    assert run_python(PROGRAM, **install) == "cached 0.0"

    # The edited helper is in another file than the kernel that uses it.
    helper = install["cwd"] / "rclupp_nb/arithmetic/vectors.py"
    filling = "splat(builder, given[1], "
    assert filling in helper.read_text()
    helper.write_text(helper.read_text().replace(filling, "splat(builder, given[1].type(7), "))
    assert run_python(PROGRAM, **install) == "compiled 7.0"


def test_a_read_only_install_with_and_without_a_home(install):
    # Files where the folders would go stop root too, which permissions do not.
    (install["cwd"] / "rclupp_nb/__pycache__").touch()
    install["HOME"].touch()
    assert run_python(PROGRAM, **install) == "compiled 0.0"
    assert not list(install["cwd"].rglob("*.bin"))
    os.remove(install["HOME"])
    assert run_python(PROGRAM, **install) == "compiled 0.0"
    assert run_python(PROGRAM, **install) == "cached 0.0"
