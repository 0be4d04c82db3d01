"""The two orders of summation, and the one place where a step's arithmetic chooses between them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arithmetic.simulated import Simulated
from rclupp_nb.arrays import Array, adjoint
from rclupp_nb.kernels import textbook
from rclupp_nb.kernels.cholesky import cholesky
from rclupp_nb.kernels.conversion import nearest
from rclupp_nb.kernels.givens import givens_qr
from rclupp_nb.kernels.lu import lu
from rclupp_nb.kernels.panel import column_major
from rclupp_nb.kernels.product import triangular_product
from rclupp_nb.kernels.summation import fold
from rclupp_nb.sketches import Sketch
from rclupp_nb.tall import InMemory

# A pass holds panels of all the columns that it makes.
_MOST_COLUMNS = 1024


def _blocked_product(
    arithmetic: KernelArithmetic, a: Array, b: Array, c: Array | None = None
) -> Array:
    """Return ``a @ b``, or ``c - a @ b``, in a pass along the longer side of `a`."""
    if c is not None:
        terms = column_major(c.dtype, 2, *c.shape)
        terms[0], terms[1] = c, _blocked_product(arithmetic, a, -b)
        fold(arithmetic, terms)
        return terms[0].copy()
    if b.shape[1] > _MOST_COLUMNS:
        parts = np.split(b, range(_MOST_COLUMNS, b.shape[1], _MOST_COLUMNS), axis=1)
        return np.hstack([_blocked_product(arithmetic, a, part) for part in parts])
    if len(a) < a.shape[1]:
        return InMemory(adjoint(a), arithmetic=arithmetic).adjoint_times(b).copy()
    return InMemory(a, arithmetic=arithmetic).times(b).result()


class _Textbook(InMemory):
    """A matrix whose operations are the textbook's loops, each done at once."""

    arithmetic: Simulated

    def inner_products(self) -> Array:
        return textbook.upper_gram(self.arithmetic, self.x)

    def sketch(self, s: Sketch) -> Array:
        total = None
        for rows, columns in s._blocks(len(self.x)):
            columns = nearest(self.arithmetic, columns)
            total = textbook.add_sketch(self.arithmetic, columns, self.x[rows], total)
        assert total is not None
        return total

    def solve(self, r: Array) -> Self:
        return type(self)(textbook.solve(self.arithmetic, self.x, r), arithmetic=self.arithmetic)

    def householder_qr(self) -> tuple[Self, Array]:
        q, r = textbook.householder_qr(self.arithmetic, self.x, wants_q=True)
        return type(self)(q, arithmetic=self.arithmetic), r

    def householder_r(self) -> Array:
        return textbook.householder_qr(self.arithmetic, self.x, wants_q=False)[1]


class Kernels(NamedTuple):
    """All that steps compute with, in one order of summation."""

    tall: type[InMemory]
    lu: Callable[..., tuple[Array, Array, Array]]
    cholesky: Callable[..., Array]
    triangular_product: Callable[..., Array]
    product: Callable[..., Array]
    givens_qr: Callable[..., tuple[Array, Array]]


_BLOCKED = Kernels(InMemory, lu, cholesky, triangular_product, _blocked_product, givens_qr)
_RECURSIVE = Kernels(
    _Textbook,
    textbook.lu,
    textbook.cholesky,
    textbook.triangular_product,
    textbook.product,
    functools.partial(givens_qr, by_vectors=False),
)


def kernels(arithmetic: KernelArithmetic) -> Kernels:
    """Return the kernels that sum in the order that an arithmetic asks for."""
    return _RECURSIVE if isinstance(arithmetic, Simulated) and arithmetic.is_recursive else _BLOCKED


def held(arithmetic: KernelArithmetic, x: Array) -> InMemory:
    """Return an array of the arithmetic's numbers as a tall matrix that computes in it."""
    return kernels(arithmetic).tall(x, arithmetic=arithmetic)
