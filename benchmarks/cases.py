"""The shapes that are measured, and how a result is checked before its time counts."""

import numpy as np

# Each shape with the speed-ups over the fastest Householder QR that qr and rclupp aim for.
SHAPES = {
    (2_000, 50): (1.5, 1),
    (20_000, 50): (4.5, 3),
    (4_096, 256): (1.5, 1),
    (1_000_000, 16): (6, 4),
    (1_000_000, 64): (7, 4.5),
    (200_000, 256): (3.5, 2.4),
    (50_000, 1_024): (2, 1.3),
}
TINY, MAIN, WIDE, HUGE = (100, 5), (1_000_000, 64), (200_000, 256), (10_000_000, 64)
# Close contests are run twice, so that one slow spell of the machine does not decide them.
LAPS = (1, 2)
KERNEL_WIDTHS = (64, 256, 1_024)
# Awkward shapes, each with an ordinary neighbour.
CLIFFS = {
    (500_000, 63): (500_000, 64),
    (500_000, 65): (500_000, 64),
    (2**20, 64): (500_000, 64),
    (50_000, 512): (50_000, 500),
}


def label(shape):
    return f"{shape[0]:,}×{shape[1]:,}"


def assert_factors(x, q, r):
    """Check a QR cheaply, along one random direction."""
    v = np.random.default_rng(0).standard_normal(x.shape[1]).astype(x.dtype)
    limit = 1000 * np.finfo(x.dtype).eps * np.linalg.norm(v)
    assert np.linalg.norm(q @ (r @ v) - x @ v) <= limit * np.linalg.norm(r)
    assert np.linalg.norm(q.T @ (q @ v) - v) <= limit


def assert_triangle(x, r):
    """Check R alone: it has the column norms of X."""
    norms = np.sqrt(np.einsum("ij,ij->j", x, x))
    np.testing.assert_allclose(np.linalg.norm(r, axis=0), norms, rtol=1e-10)
