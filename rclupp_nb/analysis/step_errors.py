"""Each step's error matrix, and the paper's bound on it."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rclupp_nb.algorithms.accuracy import frobenius
from rclupp_nb.algorithms.runs import OPERATIONS
from rclupp_nb.algorithms.steps import shift_for
from rclupp_nb.analysis.measures import BLOCK, exact_difference
from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arrays import Array
from rclupp_nb.kernels.conversion import nearest
from rclupp_nb.kernels.double_word import product_minus
from rclupp_nb.sketches import Sketch

# The paper's stand-in for 1 / (1 - k u) in γ_k.
_GAMMA_FACTOR = 1.02
# The paper defines these as the computed result minus the product, the others the other way.
_RESULT_MINUS_PRODUCT = {"E_b", "E_c", "E_g", "E_1", "E_4", "E_5", "E_8"}

_FACTOR_NAMES = {
    "E_a": "X_s",
    "E_b": "M N P",
    "E_c": "Q_s R_0",
    "E_d": "R_1",
    "E_e": "Q_1",
    "E_g": "G_0",
    "E_h": "R_0",
    **{
        f"E_{k + 1}": name
        for k, name in enumerate(["G", "R_2", "Q_2", "R_3", "G_1", "R_4", "Q", "R"])
    },
}


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One step of a trace.

    Attributes
    ----------
    name, operation, arithmetic : str
        Such as "E_b", "lu" and "fp16 nearest".
    factors : dict of ndarray
        What the step computed, under the names that RCLUPP's analysis uses.
    error_matrix : ndarray
        The paper's E, for the operands as they were after rounding to the step's format.
    error, bound : float
        The Frobenius norms of E and of the paper's bound on it.
    ratio : float or None
        The largest entry of abs(E) over its bound; None where the bound is normwise.
    flops : int
        The textbook count, with a multiply-add as two.
    seconds : float
        The step alone. Untraced, a solve is fused with the next step and is faster.
    """

    name: str
    operation: str
    arithmetic: str
    factors: dict[str, Array] = dataclasses.field(repr=False)
    error_matrix: Array = dataclasses.field(repr=False)
    error: float
    bound: float
    ratio: float | None
    flops: int
    seconds: float


class _Error(NamedTuple):
    """A product minus its computed value, bounded by γ(terms) times `sizes`."""

    difference: Array
    terms: int
    sizes: Array | float
    flops: float


def sketch_blocks(s: Sketch, m: int) -> Iterator[tuple[slice, Array]]:
    """Yield the columns of S a block at a time, with the rows of X that they multiply."""
    for top in range(0, m, BLOCK):
        yield slice(top, top + BLOCK), s.toarray(min(BLOCK, m - top), top)


def _sketch_error(arithmetic: KernelArithmetic, s: Sketch, x: Array, x_s: Array) -> _Error:
    sizes, nonzeros = np.zeros(x_s.shape), 0

    def terms() -> Iterator[tuple[Array, Array]]:
        nonlocal sizes, nonzeros
        for rows, exact in sketch_blocks(s, len(x)):
            block = nearest(arithmetic, exact).astype(np.float64)
            sizes += np.abs(block) @ np.abs(x[rows])
            nonzeros += int(np.count_nonzero(block))
            yield x[rows].T, block.T

    difference = product_minus(terms(), x_s.T).T
    # The inner dimension is m, although the paper first prints n.
    return _Error(difference, len(x), sizes, 2 * nonzeros * x.shape[1])


def _product_error(a: Array, b: Array, c: Array, terms: int, flops: float) -> _Error:
    return _Error(exact_difference(a, b, c), terms, np.abs(a) @ np.abs(b), flops)


def _error(
    operation: str, arithmetic: KernelArithmetic, given: list[Any], made: list[Array]
) -> _Error:
    if operation == "sketch":
        return _sketch_error(arithmetic, given[0], given[1], made[0])
    x = given[0]
    m, n = x.shape
    if operation == "lu":
        return _product_error(made[0], made[1], x[made[2]], n, m * n**2 - n**3 / 3)
    if operation == "householder":
        # Normwise, as in the paper's Frobenius form: this error is nonzero where M is zero.
        return _Error(
            exact_difference(made[0], made[1], x), m * n, frobenius(x), 2 * m * n**2 - 2 * n**3 / 3
        )
    if operation == "product":
        return _product_error(x, given[1], made[0], n, n**3 / 3)
    if operation == "solve":
        return _product_error(made[0], given[1], x, n, m * n**2)
    if operation == "gram":
        return _product_error(x.T, x, made[0], m, m * n * (n + 1))
    r = made[0]
    if len(given) == 3:  # shifted: RᵀR - s I - G, with one more rounding on the diagonal
        shift = np.diag(shift_for(arithmetic, *given))
        return _product_error(
            np.hstack([r.T, np.eye(n)]), np.vstack([r, -shift]), x, n + 2, n**3 / 3
        )
    return _product_error(r.T, r, x, n + 1, n**3 / 3)


def measure(
    name: str,
    arithmetic: KernelArithmetic,
    label: str,
    u: float,
    given: list[Any],
    made: list[Array],
    seconds: float,
) -> Step:
    """Return the record of a step that turned the float64 operands `given` into `made`."""
    with np.errstate(all="ignore"):
        difference, terms, sizes, flops = _error(OPERATIONS[name], arithmetic, given, made)
        bound = _GAMMA_FACTOR * terms * u * np.asarray(sizes)
        ratio = float(np.where(difference == 0, 0, np.abs(difference) / bound).max())
    return Step(
        name,
        OPERATIONS[name],
        label,
        dict(zip(_FACTOR_NAMES[name].split(), made, strict=True)),
        -difference if name in _RESULT_MINUS_PRODUCT else difference,
        frobenius(difference),
        frobenius(np.atleast_2d(bound)),
        ratio if bound.ndim else None,
        round(flops),
        seconds,
    )
