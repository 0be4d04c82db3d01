import numpy as np
import pytest
import scipy.linalg

from rclupp_nb.arithmetic.native import native
from rclupp_nb.kernels.sweep import as_rows, new_panels, sweep
from tests.support import gaussian, unit_roundoff


@pytest.mark.parametrize("solves", [0, 1, 2])
@pytest.mark.parametrize("shape", [(100, 5), (480, 17), (1000, 130)])
def test_the_result_may_overwrite_the_panels_that_it_is_read_from(shape, solves):
    x, n = gaussian(*shape), shape[1]
    r, panels = np.eye(n) + np.triu(gaussian(n, n)) / n, new_panels(x)
    sweep(native(x.dtype), x, kept=panels)
    out = as_rows(panels, len(x))
    sweep(native(x.dtype), x, [r] * solves, kept=panels, from_kept=True, out=out)
    for _ in range(solves):
        x = scipy.linalg.solve_triangular(r, x.T, trans="T").T
    assert abs(out - x).max() <= solves * 50 * unit_roundoff(float) * abs(x).max()
