"""What observing costs."""

import gfloat
import gfloat.formats
import numpy as np
import pytest

from rclupp_nb import Arithmetic, orthogonality, rclupp, trace

SHAPE = (20_000, 50)


@pytest.mark.parametrize("contender", ["native", "fp16"])
def test_simulated_rclupp(timed, matrix, contender):
    x = 100 * matrix(*SHAPE, kappa=10)  # within the range of fp16
    arithmetic = None if contender == "native" else contender
    q, _ = timed("simulation", contender, lambda: rclupp(x, rng=0, arithmetic=arithmetic))
    assert orthogonality(q) < (1e-13 if contender == "native" else 0.05)


@pytest.mark.parametrize("contender", ["ours", "gfloat"])
def test_round(timed, matrix, contender):
    x = matrix(*SHAPE)
    call = {
        "ours": lambda: Arithmetic("fp16").round(x),
        "gfloat": lambda: gfloat.round_ndarray(gfloat.formats.format_info_binary16, x),
    }[contender]
    assert np.array_equal(timed("round", contender, call), x.astype(np.float16))


def test_trace(timed, matrix):
    x = matrix(*SHAPE)
    assert "E_8" in timed("trace", "printed", lambda: str(trace(x, rng=0)))
