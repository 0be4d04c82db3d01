"""Column pivoting, done after the factorization."""

import numpy as np

from rclupp_nb.algorithms.accuracy import column_norms
from rclupp_nb.arithmetic.native import native
from rclupp_nb.arrays import Array, ldexp
from rclupp_nb.drivers.scaling import Scaled
from rclupp_nb.kernels.pivoting import pivoted_qr


def pivoted(scaled: Scaled) -> tuple[Scaled, Array]:
    """Pivot the small R, whose columns have the lengths and angles of those of X."""
    exponents = np.frexp(column_norms(scaled.r))[1]
    with np.errstate(under="ignore"):
        unit = ldexp(scaled.r, -exponents)
    if scaled.exponents is not None:
        exponents += scaled.exponents
    rotation, r, order = pivoted_qr(native(unit.dtype), unit, exponents)
    q = None if scaled.q is None else scaled.q.times(rotation)
    return scaled._replace(q=q, r=r, exponents=exponents[order]), order
