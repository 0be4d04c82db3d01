import itertools

import numpy as np
import pytest
import scipy.linalg

from rclupp_nb.tall import InMemory
from tests.support import gaussian, unit_roundoff


def assert_close(computed, expected):
    assert abs(computed - expected).max() <= 200 * unit_roundoff(float) * abs(expected).max()


@pytest.mark.parametrize("out", [None, "C", "F"])
@pytest.mark.parametrize("shape", [(100, 5), (480, 17), (1000, 130)])
def test_derived_matrices_can_be_used_in_any_order(shape, out):
    x, n = gaussian(*shape), shape[1]
    r, multiplier = np.eye(n) + np.triu(gaussian(n, n)) / n, gaussian(n, n)
    once = scipy.linalg.solve_triangular(r, x.T, trans="T").T
    twice, thrice = once @ multiplier, np.linalg.solve(r.T, (once @ multiplier).T).T
    for order in itertools.permutations(range(3)):
        first = InMemory(x, out=out and np.empty(shape, order=out)).solve(r)
        second = first.times(multiplier)
        cases = [(first, once), (second, twice), (second.solve(r), thrice)]
        for tall, expected in (cases[k] for k in order):
            assert_close(tall.gram(), expected.T @ expected)
        results = [(cases[k][0].result(), cases[k][1]) for k in reversed(order)]
        for result, expected in results:
            assert_close(result, expected)


def test_a_matrix_that_was_overwritten_cannot_be_used():
    x = gaussian(300, 4)
    expected, tall = 2 * x, InMemory(x, out=x)
    assert tall.times(2 * np.eye(4)).result() is x
    assert np.array_equal(x, expected)
    for use in (tall.gram, tall.result, tall.householder_r, tall.solve(np.eye(4)).result):
        with pytest.raises(RuntimeError, match="overwritten"):
            use()


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x.solve(np.eye(5)).result(),
        lambda x: x.solve(np.eye(4, dtype="f4")).result(),
        lambda x: x.times(np.ones((3, 4))).result(),
        lambda x: x.adjoint_times(np.ones((299, 1))),
    ],
)
def test_no_stage_takes_an_operand_that_does_not_fit(use):
    with pytest.raises(ValueError, match="does not fit"):
        use(InMemory(gaussian(300, 4)))
