"""Reduced batches of rows, and the order in which they are merged.

Only triangles of about equally many rows are merged, like the digits of a binary counter. So a
row takes part in few merges, and errors do not pile up as they would in one running triangle.
Rows of unlike size go to different *towers*, which keeps heavy rows from swamping the rest.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rclupp_nb.algorithms.accuracy import column_norms
from rclupp_nb.arrays import Array, ldexp
from rclupp_nb.batches.inputs import Regression
from rclupp_nb.drivers.heavy_rows import (
    HARMLESS_CONDITION,
    Grades,
    grade_of_size,
    has_heavy_rows,
    reduce_by_grades,
)
from rclupp_nb.drivers.reduced import Reduced, fold, reduce_rows, solve, stacked, triangular
from rclupp_nb.drivers.refinement import remaining_squares, squares_at
from rclupp_nb.drivers.route import Scaled, equilibrate, factor
from rclupp_nb.tall import InMemory, Tall

# The exponent of a zero column, which any other outweighs.
_NONE = -(1 << 14)
# A batch with fewer entries, or fewer rows for each column, has little to gain from the fast path.
_FEW_ENTRIES, _FEW_ROWS_EACH = 1 << 15, 4


class Block(NamedTuple):
    """A reduced problem whose b is divided by 2**shifts. Its columns all have moderate sizes."""

    problem: Reduced
    shifts: Array


# For each grade of the rows' size, blocks that each have at least twice the rows of the next.
Towers = dict[int, tuple[Block, ...]]


def _rescaled(block: Block, exponents: Array, shifts: Array) -> Reduced:
    r, qt_b, misfit, rows, own = block.problem
    change = block.shifts - shifts
    return Reduced(
        ldexp(r, own - exponents), ldexp(qt_b, change), np.ldexp(misfit, change), rows, exponents
    )


def as_block(problem: Reduced, shifts: Array, exponent: int = 0) -> Block:
    """Return the block of a problem whose rows are all still to be multiplied by 2**exponent."""
    block = Block(problem._replace(exponents=problem.exponents + exponent), shifts + exponent)
    peaks = np.abs(problem.r).max(axis=0), np.abs(problem.qt_b).max(axis=0) + problem.misfit
    exponents, shifts = (
        np.where(peak > 0, before + np.frexp(peak)[1], _NONE).astype(np.intc)
        for peak, before in zip(peaks, (block.problem.exponents, block.shifts), strict=True)
    )
    return Block(_rescaled(block, exponents, shifts), shifts)


def _in_one_scale(blocks: Sequence[Block]) -> tuple[list[Reduced], Array]:
    exponents = functools.reduce(np.maximum, [block.problem.exponents for block in blocks])
    shifts = functools.reduce(np.maximum, [block.shifts for block in blocks])
    return [_rescaled(block, exponents, shifts) for block in blocks], shifts


def _merged(blocks: Sequence[Block]) -> Block:
    problems, shifts = _in_one_scale(blocks)
    return Block(triangular(stacked(problems)), shifts)


def _grade(problem: Reduced) -> int:
    largest = int(problem.exponents.max())
    return 0 if largest == _NONE else int(grade_of_size(largest - problem.rows.bit_length() // 2))


def graded(blocks: Iterable[Block]) -> list[tuple[int, Block]]:
    """Return blocks that are fresh from `as_block`, each with the grade of its rows."""
    return [(_grade(block.problem), block) for block in blocks]


def with_blocks(towers: Towers, blocks: Iterable[tuple[int, Block]]) -> Towers:
    """Return the towers that hold these graded blocks too. The given ones stay as they are."""
    towers = dict(towers)
    for grade, block in blocks:
        tower = towers.get(grade, ())
        while tower and tower[-1].problem.rows < 2 * block.problem.rows:
            tower, block = tower[:-1], _merged([tower[-1], block])
        towers[grade] = (*tower, block)
    return towers


def as_grades(towers: Towers) -> tuple[Grades, Array]:
    """Return a problem for each tower, heaviest first and all in one scale, and the shifts."""
    order = sorted(towers, reverse=True)
    problems, shifts = _in_one_scale([_merged(towers[grade]) for grade in order])
    exponents = problems[0].exponents
    is_zero = exponents == _NONE
    exponents = np.where(is_zero, 0 if is_zero.all() else exponents.max(), exponents)
    problems = [problem._replace(exponents=exponents) for problem in problems]
    return dict(zip(order, problems, strict=True)), shifts


def _fast_r(x: InMemory) -> Array:
    return factor(x, rng=0, wants_q=False).unscaled_r()


def _reduce_with_b(exponents: Array, block: InMemory) -> Reduced:
    assert block.b is not None
    return reduce_rows(block.x, block.b, exponents, _fast_r)


def _with_misfit(scaled: Scaled, b: Tall, exponents: Array) -> Reduced:
    """Complete the factors of a batch by the norms of its residuals, as cheaply as is accurate."""
    squares = remaining_squares(b, scaled.qt_b) if b.shape[1] else np.empty(0)
    if squares is None:
        x = solve(scaled.r, scaled.qt_b)
        terms = column_norms(x * column_norms(scaled.r)[:, None])
        if not (terms <= HARMLESS_CONDITION * column_norms(scaled.qt_b)).all():
            # The batch's own solution is large and inexact, so b is factored as a part of A.
            operation = functools.partial(_reduce_with_b, exponents)
            return fold(scaled.x, "reduce", operation, lambda *parts: triangular(stacked(parts)))
        squares = squares_at(scaled.x, x)
    return Reduced(scaled.r, scaled.qt_b, np.sqrt(squares), b.shape[0], exponents)


def _is_ill_conditioned(r: Array, exponents: Array) -> bool:
    sizes = np.abs(ldexp(r, exponents - exponents.max()))
    return bool(sizes.max() > HARMLESS_CONDITION * sizes.diagonal().min())


def blocks_of(batch: Regression) -> list[tuple[int, Block]]:
    """Check a batch of rows in double precision, and return its graded blocks."""
    (m, n), k = batch.a.shape, batch.b.shape[1]
    if m == 0:
        return []
    b, shifts = equilibrate(batch.b, "b")
    a = batch.a.beside(b)
    if m * n < _FEW_ENTRIES or m < _FEW_ROWS_EACH * n:
        scaled, exponents = None, equilibrate(a, "A")[1]
    else:
        scaled = factor(a, rng=0, wants_q=False, name="A")
        exponents = scaled.exponents
    exponents = np.zeros(n, np.intc) if exponents is None else exponents
    shifts = np.zeros(k, np.intc) if shifts is None else shifts
    if scaled is None or (_is_ill_conditioned(scaled.r, exponents) and has_heavy_rows(a)):
        problems = list(reduce_by_grades(a, exponents).values())
    else:
        problems = [_with_misfit(scaled, b, exponents)]
    return graded(as_block(problem, shifts, batch.exponent) for problem in problems)


def ridge_block(ridge: float, n: int, k: int) -> list[tuple[int, Block]]:
    """Return the rows sqrt(ridge) I, with zeros for b."""
    zeros = np.zeros(n + k, np.intc)
    problem = Reduced(math.sqrt(ridge) * np.eye(n), np.zeros((n, k)), np.zeros(k), n, zeros[:n])
    return graded([as_block(problem, zeros[n:])])
