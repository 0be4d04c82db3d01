"""Each kernel and each stage of qr, beside the rates of dgemm and of a plain copy."""

import numpy as np
import pytest

from benchmarks.cases import KERNEL_WIDTHS, LAPS, MAIN, WIDE, assert_factors, label
from rclupp_nb import CountSketch, GaussianSketch
from rclupp_nb.algorithms import accuracy, listings
from rclupp_nb.algorithms.runs import Run
from rclupp_nb.arithmetic.native import native
from rclupp_nb.drivers.route import sketches
from rclupp_nb.kernels.cholesky import cholesky
from rclupp_nb.kernels.lu import lu
from rclupp_nb.kernels.product import triangular_product
from rclupp_nb.kernels.sweep import new_panels, sweep
from rclupp_nb.kernels.tsqr import householder_qr
from rclupp_nb.tall import InMemory

NATIVE = native(np.dtype(float))
PANEL_ROWS = 32_640


def gaussian(m, n):
    return np.random.default_rng(0).standard_normal((m, n))


def assert_close(computed, expected):
    assert abs(computed - expected).max() <= 1e-11 * abs(expected).max()


def test_copy(timed, matrix):
    x = matrix(*MAIN)
    target = np.empty_like(x)
    timed("reference", "copy", lambda: np.copyto(target, x), bytes=2 * x.nbytes)
    assert_close(target, x)


@pytest.mark.parametrize("lap", LAPS)
def test_dgemm(timed, shrunk, lap):
    n = min(shrunk(2048, 2048))
    a, out = gaussian(n, n), np.empty((n, n))
    b = a.copy()
    timed("reference", "dgemm", lambda: np.matmul(a, b, out=out), flops=2 * n**3)
    assert_close(out[0], a[0] @ b)


@pytest.mark.parametrize("kernel", ["Gram", "solve"])
@pytest.mark.parametrize("width", KERNEL_WIDTHS)
@pytest.mark.parametrize("lap", LAPS)
def test_on_packed_panels(timed, shrunk, kernel, width, lap):
    x = gaussian(*shrunk(PANEL_ROWS, width))
    (m, n), panels = x.shape, new_panels(x)
    sweep(NATIVE, x, kept=panels)
    # This triangle only flips signs, so the panels can be solved over and over.
    work = {"gram": True} if kernel == "Gram" else {"triangles": [-np.eye(n)]}
    timed(
        f"kernel n = {width}",
        kernel,
        lambda: sweep(NATIVE, x, kept=panels, from_kept=True, **work),
        flops=m * n * (n + (kernel == "Gram")),
    )
    assert_close(sweep(NATIVE, x, kept=panels, from_kept=True, gram=True)[0], x[:, 0] @ x)


def test_cholesky(timed, shrunk):
    x = gaussian(*shrunk(2048, 1024))
    g, n = x.T @ x, x.shape[1]
    r = timed("kernel n = 1024", "Cholesky", lambda: cholesky(NATIVE, g), flops=n**3 / 3)
    assert_close(r.T @ r, g)


def test_triangular_product(timed, shrunk):
    n = min(shrunk(1024, 1024))
    r = np.triu(gaussian(n, n))
    case = "kernel n = 1024", "triangular product"
    assert_close(timed(*case, lambda: triangular_product(NATIVE, r, r), flops=n**3 / 3), r @ r)


def test_lu(timed, matrix):
    x = matrix(*MAIN)
    flops = x.size * x.shape[1]
    lower, upper, p = timed(f"kernel {label(MAIN)}", "LU", lambda: lu(NATIVE, x), flops=flops)
    assert_close(lower[:500] @ upper, x[p[:500]])


def test_householder(timed, matrix):
    x = matrix(*MAIN)
    case, flops = (f"kernel {label(MAIN)}", "Householder"), 4 * x.size * x.shape[1]
    assert_factors(x, *timed(*case, lambda: householder_qr(NATIVE, x), flops=flops))


@pytest.mark.parametrize("kind", ["CountSketch", "sparse", "Gaussian", "NumPy Gaussian"])
def test_sketch(timed, matrix, kind):
    x = matrix(*MAIN)
    (m, n), size = x.shape, 2 * x.shape[1]
    if kind.endswith("Gaussian"):
        sketch, facts = GaussianSketch(size, rng=0), {"flops": 2 * size * x.size}
    else:
        sketch, facts = CountSketch(size + 64, 8 if kind == "sparse" else 1), {"bytes": x.nbytes}

    def apply():
        if kind == "NumPy Gaussian":
            return np.random.default_rng(0).standard_normal((size, m)) @ x / np.sqrt(size)
        return InMemory(x).sketch(sketch)

    sketched = timed(f"kernel {label(MAIN)}", f"{kind} sketch", apply, **facts)
    assert sketched.shape[1] == n
    assert 0.7 < np.linalg.norm(sketched) / np.linalg.norm(x) < 1.3


@pytest.mark.parametrize("stage", ["sketch", "precondition", "solve and Gram", "check", "form Q"])
@pytest.mark.parametrize("shape", [MAIN, WIDE], ids=str)
def test_stage_of_qr(timed, matrix, shape, stage):
    x = matrix(*shape)
    (m, n), run = x.shape, Run(x.dtype)
    sketch = next(sketches(InMemory(x), rng=0))
    x_s = InMemory(x).sketch(sketch)

    def precondition():
        return listings.rclupp_preconditioner(run, InMemory(x), InMemory(x_s))

    q_1, r_1 = precondition()
    factors = listings.cholesky_pass(run, listings.FIRST_PASS, q_1, r_1)
    last, q = factors.passes[0], factors.q.result()
    assert_factors(x, q, factors.r)

    call, facts = {
        "sketch": (lambda: InMemory(x).sketch(sketch), {"bytes": x.nbytes / sketch._spacing}),
        "precondition": (precondition, {"flops": 3 * sketch.size * n**2 - 2 * n**3 / 3}),
        "solve and Gram": (lambda: InMemory(x).solve(r_1).gram(), {"flops": m * n * (2 * n + 1)}),
        "check": (
            lambda: (
                accuracy.orthogonality_loss(last, NATIVE.format),
                accuracy.residual_loss(factors),
            ),
            {"flops": 2 * n**3},
        ),
        "form Q": (
            lambda: sweep(NATIVE, x, [np.eye(n)], kept=q_1.panels, from_kept=True, out=q),
            {"flops": m * n**2},
        ),
    }[stage]
    timed(f"stage {label(shape)}", stage, call, **facts)
