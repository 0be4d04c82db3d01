"""The route of `qr`: the fast path if it checks out, Householder QR if not."""

import logging
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rclupp_nb.algorithms import accuracy
from rclupp_nb.algorithms.listings import FIRST_PASS, Factors, cholesky_pass, rclupp_preconditioner
from rclupp_nb.algorithms.runs import Run
from rclupp_nb.algorithms.steps import solve
from rclupp_nb.arrays import Array, adjoint, ldexp
from rclupp_nb.errors import AccuracyWarning, BreakdownError, RangeError
from rclupp_nb.sketches import SPARSE_NONZEROS, CountSketch, SampledSketch
from rclupp_nb.tall import InMemory, Tall
from rclupp_nb.validation import Seed

logger = logging.getLogger("rclupp_nb")

# Every result is checked, so the first sketch can be cheaper than a safe one: it has few
# nonzeros, and samples a matrix that has many rows for each of its own.
_FIRST_NONZEROS, _WIDEST_SPACING, _LEAST_ROWS_EACH = 2, 8, 16
_MOST_PASSES = 3
# Householder QR is faster below either of these.
_LEAST_ASPECT, _LEAST_WORK = 4, 1_500_000
# Columns within 2**±this need no scaling: their squares and products stay far inside the range.
_MODERATE_EXPONENT = {np.dtype(np.float64): 255, np.dtype(np.float32): 32}


class Scaled(NamedTuple):
    """X = q r 2**exponents, where `x` is X with its columns divided by 2**exponents."""

    x: Tall
    exponents: Array | None  # None if X needed no scaling
    q: Tall | None
    r: Array
    qt_b: Array

    def unscaled_r(self) -> Array:
        """Return the R of X, or say why the floating-point type cannot hold it."""
        if self.exponents is None:
            return self.r
        with np.errstate(over="ignore", under="ignore"):
            r: Array = ldexp(self.r, self.exponents)
            lost = accuracy.column_norms(ldexp(r, -self.exponents) - self.r)
        require_representable(r, "R")
        half_tolerance = accuracy.tolerance(r.shape[1]) * np.finfo(r.dtype).eps / 4
        if (spoiled := lost > half_tolerance * accuracy.column_norms(self.r)).any():
            warnings.warn(
                f"R cannot be represented accurately in {r.dtype}: column {np.argmax(spoiled)} "
                "underflows. Q is accurate; for R, scale the input up",
                AccuracyWarning,
                stacklevel=4,
            )
        return r


def require_representable(result: Array, name: str) -> Array:
    """Return a result, unless it has overflowed."""
    if not (finite := np.isfinite(np.atleast_2d(result)).all(axis=0)).all():
        raise RangeError(
            f"{name} cannot be represented in {result.dtype}: column {np.argmin(finite)} "
            "overflows. Scale the input down."
        )
    return result


def _is_moderate(peaks: Array) -> bool:
    limit = 2.0 ** _MODERATE_EXPONENT[peaks.dtype]
    return all(peak == 0 or 1 / limit < peak < limit for peak in peaks.tolist())


def equilibrate(x: Tall, name: str) -> tuple[Tall, Array | None]:
    """Refuse NaN and Inf; if any column is extreme, scale all to about 1 by powers of two."""
    peaks = x.peaks(name)
    if _is_moderate(peaks):
        return x, None
    reach = np.finfo(x.dtype).maxexp - 2  # the factors themselves must be normal numbers
    exponents = np.clip(np.frexp(peaks)[1], -reach, reach)
    logger.debug("scaling the columns of %s by powers of two", name)
    return x.scaled(np.ldexp(peaks.dtype.type(1), -exponents)), exponents


def sketch_size(m: int, n: int) -> int:
    """Return the rows of the sketch: more cost nothing to apply, but something to factor."""
    return (4 if m >= 64 * n else 2) * n + 64


def sketches(x: Tall, rng: Seed) -> Iterator[CountSketch]:
    """Yield the sketches to try, the cheapest first."""
    size = sketch_size(*x.shape)
    spacing = min(x.shape[0] // (_LEAST_ROWS_EACH * size), _WIDEST_SPACING)
    if x.can_sample and spacing > 1:
        yield SampledSketch(size, _FIRST_NONZEROS, spacing, rng)
    else:
        yield CountSketch(size, _FIRST_NONZEROS, rng=rng)
    yield CountSketch(size, SPARSE_NONZEROS, rng=rng)


def _passes(run: Run, x: Tall, x_s: Array) -> Factors | None:
    """Precondition X, and make CholeskyQR passes until the check is satisfied, if it can be."""
    tolerance = accuracy.tolerance(x.shape[1])
    r_1 = rclupp_preconditioner(run, InMemory(x_s))
    factors = Factors(run("E_e", solve, x, r_1), r_1)
    for _ in range(_MOST_PASSES):
        factors = cholesky_pass(run, FIRST_PASS, *factors)
        if accuracy.residual_loss(factors) > tolerance:
            break  # no later pass can mend this
        if accuracy.orthogonality_loss(factors.passes[-1], run.native.format) <= tolerance:
            return factors
    return None


def _missed_extreme_rows(sketch: CountSketch, r: Array) -> bool:
    return isinstance(sketch, SampledSketch) and not _is_moderate(np.abs(r).max(axis=0))


def factor(x: Tall, rng: Seed, wants_q: bool, name: str = "X") -> Scaled:
    """Factor any finite, non-empty matrix to the tolerance, in a bounded number of passes."""
    m, n = x.shape
    if m < _LEAST_ASPECT * n or m * n * (n + 16) < _LEAST_WORK:
        return _householder(*equilibrate(x, name), wants_q, "it is faster at this shape")

    run, exponents = Run(x.dtype), None
    for sketch in sketches(x, rng):
        x_s = x.sketch(sketch)
        # This finds NaN and Inf without a pass of its own. Any that a sample misses break down
        # its attempt, and every entry of X reaches the next sketch.
        if exponents is None and not _is_moderate(np.abs(x_s).max(axis=0)):
            x, exponents = equilibrate(x, name)
            x_s = x.sketch(sketch)
        try:
            factors = _passes(run, x, x_s)
        except BreakdownError as error:
            logger.debug("%r failed at step %s, pivot %s", sketch, error.step, error.pivot)
            continue
        if factors is not None and not _missed_extreme_rows(sketch, factors.r):
            last = factors.passes[-1]
            count = len(factors.passes)
            logger.info("%d×%d: RCLUPP with %r and %d CholeskyQR pass(es)", m, n, sketch, count)
            qt_b = last.q.cross()
            if qt_b.size:
                qt_b = adjoint(InMemory(adjoint(qt_b)).solve(last.z).result())
            return Scaled(x, exponents, factors.q, factors.r, qt_b)
        logger.debug("%r failed the accuracy check", sketch)
    if exponents is None:
        x, exponents = equilibrate(x, name)
    return _householder(x, exponents, wants_q, "the fast path failed its checks")


def _householder(x: Tall, exponents: Array | None, wants_q: bool, reason: str) -> Scaled:
    m, n = x.shape
    logger.info("%d×%d: Householder QR, since %s", m, n, reason)
    q, r = x.householder_qr() if wants_q else (None, x.householder_r())
    return Scaled(x, exponents, q, r[:, :n], r[:, n:])
