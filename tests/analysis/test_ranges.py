"""Underflow and overflow: traces own up to them, and NumPy's traps never see them."""

import numpy as np
import pytest

import rclupp_nb
from rclupp_nb import Arithmetic, blocks, bounds, count_operations, gallery, trace
from tests.support import METHODS, gaussian, seed_for


@pytest.mark.parametrize(
    ("x", "method", "arithmetic"),
    [
        (gallery.svd(2000, 20, kappa=10), "rclupp", "fp16"),
        (gallery.svd(100, 4, kappa=10), "rclupp", Arithmetic("fp16", "up", subnormals=False)),
        (gaussian(50, 3) * 1e-158, "choleskyqr2", None),
        (gaussian(50, 3, np.float32) * 1e-20, "choleskyqr2", None),
        (gaussian(50, 3) * 1e-20, "choleskyqr2", "fp32"),
        (gaussian(50, 1) * 100, "choleskyqr", {"gram": Arithmetic("fp16", "zero")}),
    ],
)
def test_exactly_the_steps_that_left_the_range_say_so(x, method, arithmetic):
    traced = trace(x, method, arithmetic=arithmetic, rng=0)
    counts = count_operations(x, method, arithmetic=arithmetic, rng=0)
    lines = {line.split()[0]: line for line in str(traced).splitlines()}
    for name, step in traced.steps.items():
        events = counts[name]["underflows"] > 0, counts[name]["overflows"] > 0
        assert (step.underflowed, step.overflowed) == events
        assert ("underflowed" in lines[name], "overflowed" in lines[name]) == events
        assert any(events) or step.ratio is None or step.ratio < 1
    assert "bound does not apply" in traced._repr_html_()
    assert "does not apply" in lines["orthogonality"]


def test_an_operand_that_left_the_range_is_told_from_an_operation():
    x = np.array([[1.0, 0], [0, 1], [1e-9, 0]])
    step = trace(x, "choleskyqr", arithmetic="fp16").steps["E_1"]
    assert (step.underflowed, step.note) == (False, "operands left the range")
    assert "E_1 underflowed" not in str(trace(x, "choleskyqr"))


def test_an_overall_bound_above_one_does_not_apply():
    x = gallery.svd(2000, 20, kappa=10)
    coarse, fine = (str(trace(1e20 * x, arithmetic=bits, rng=0)) for bits in (11, 53))
    assert coarse.count("does not apply: it allows a relative error above 1") == 2
    assert "does not apply" not in fine


def test_traces_and_warnings_are_ascii():
    x = gallery.svd(200, 5, 1e6)
    with pytest.warns(rclupp_nb.AccuracyWarning) as caught:
        rclupp_nb.choleskyqr(x)
    assert str(caught[0].message).isascii()
    assert all(str(trace(x, method)).isascii() for method in METHODS)


@pytest.mark.filterwarnings("ignore::rclupp_nb.AccuracyWarning")
@pytest.mark.parametrize(("dtype", "tiny"), [(np.float64, 1e-310), (np.float32, 1e-42)])
def test_numpy_traps_nothing(dtype, tiny):
    x = gaussian(60, 3, dtype)
    x[::2, 1], x[1, :] = tiny, 3 * tiny
    g = np.array([[1, tiny], [tiny, 1]], dtype)
    dense = gaussian(9, 60) * np.geomspace(1, 1e-300, 60)
    with np.errstate(all="raise"):
        for arithmetic in (None, "fp32", "bf16", Arithmetic("fp16", accumulate="fp32")):
            options = {"arithmetic": arithmetic}
            for method in METHODS:
                getattr(rclupp_nb, method)(x, **options, **seed_for(method))
                str(trace(x, method, **options, rng=0))
            (
                blocks.cholesky(g, **options),
                blocks.givens_qr(x, **options),
                blocks.lu(x[2:4], **options),
            )
            blocks.product(g, g, subtract_from=g, **options), blocks.householder_qr(x, **options)
            for sketch in ("gaussian", dense, ["srht", "gaussian"]):
                str(trace(x, sketch=sketch, rng=0, **options))
        rclupp_nb.record_operations(x, rng=0), rclupp_nb.significant_digits(x, samples=2, rng=0)
        rclupp_nb.orthogonality(x), rclupp_nb.residual(g, g, g), Arithmetic("e4m3").round(x)
        gallery.vandermonde(300, 200), gallery.kahan(300, 300, 0.01), gallery.svd(9, 9, 1e308)
        gallery.krylov(9, 9), gallery.coherent(9, 2, 1e-310), gallery.arrowhead(9, 2, 1e-310)
        assert bounds.delta(9, dtype(1e-30), dtype(1e-30)) == pytest.approx(
            1e-30 * bounds.delta(9, 1, 1), rel=1e-6, abs=0
        )
        bounds.lc2_residual(9, np.float64(1e-300))
