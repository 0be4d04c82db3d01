"""The test classes that ship in NumPy and SciPy, run against the interfaces."""

import warnings

import numpy as np
import pytest
import scipy.linalg

from rclupp_nb.interfaces import numpy_linalg, scipy_linalg

# They use marks that only their own projects register.
with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
    import numpy.linalg.tests.test_linalg as numpy_tests
    import scipy.linalg.tests.test_basic as scipy_basic
    import scipy.linalg.tests.test_decomp as scipy_decomp


@pytest.fixture(autouse=True)
def _ours_in_their_place(monkeypatch):
    # SciPy's qr_multiply keeps SciPy's qr, so its tests compare our signs with LAPACK's.
    for name in ("qr", "lstsq", "svd"):
        monkeypatch.setattr(np.linalg, name, getattr(numpy_linalg, name))
        for module in (scipy.linalg, scipy_basic, scipy_decomp):
            monkeypatch.setattr(module, name, getattr(scipy_linalg, name), raising=False)


class TestNumpyQR(numpy_tests.TestQR):
    pass


class TestNumpyLstsq(numpy_tests.TestLstsq):
    pass


class TestNumpySVD(numpy_tests.TestSVD):
    pass


class TestNumpySVDHermitian(numpy_tests.TestSVDHermitian):
    pass


class TestScipyQR(scipy_decomp.TestQR):
    pass


class TestScipyLstsq(scipy_basic.TestLstsq):
    pass


class TestScipySVD(scipy_decomp.TestSVD_GESDD):
    pass
