"""The operations on a tall matrix that algorithms are written over, and their in-memory form."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from rclupp_nb.arithmetic.native import native
from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arrays import Array
from rclupp_nb.kernels import tsqr
from rclupp_nb.kernels.double_word import normal_residual
from rclupp_nb.kernels.panel import symmetric
from rclupp_nb.kernels.sweep import as_rows, new_panels, sweep
from rclupp_nb.sketches import Sketch
from rclupp_nb.validation import finite_peaks


class Tall(ABC):
    """A matrix X, with right-hand sides b beside it for least squares.

    `solve` and `times` only note their work, so that it is done in the next pass over the
    data. Their result allows `gram`, `cross`, `result` and (before `times`) more of the same.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    can_sample = False  # whether some of the rows are cheaper to read than all
    _sums: Array | None = None

    def gram(self) -> Array:
        """Return XᵀX."""
        return symmetric(self._gram_and_cross()[:, : self.shape[1]])

    def cross(self) -> Array:
        """Return Xᵀb, from the same pass as `gram`."""
        return self._gram_and_cross()[:, self.shape[1] :]

    def _gram_and_cross(self) -> Array:
        if self._sums is None:
            self._sums = self.inner_products()
        return self._sums

    @abstractmethod
    def inner_products(self) -> Array:
        """Return the upper triangle of ``[XᵀX  Xᵀb]``."""

    @abstractmethod
    def sketch(self, s: Sketch) -> Array:
        """Return S X."""

    @abstractmethod
    def solve(self, r: Array) -> Self:
        """Return X R⁻¹ for an upper triangular R."""

    @abstractmethod
    def times(self, multiplier: Array) -> Self:
        """Return X times a small matrix."""

    @abstractmethod
    def peaks(self, name: str = "X") -> Array:
        """Return each column's largest magnitude; NaN or Inf is a ValueError."""

    @abstractmethod
    def scaled(self, factors: Array) -> Self:
        """Return X with its columns multiplied by powers of two."""

    @abstractmethod
    def beside(self, b: Self) -> Self:
        """Return X with these right-hand sides."""

    @abstractmethod
    def householder_qr(self) -> tuple[Self, Array]:
        """Return Q and R by Householder reflections."""

    @abstractmethod
    def householder_r(self) -> Array:
        """Return ``[R  Qᵀb]`` by Householder reflections."""

    @abstractmethod
    def normal_residual(self, solution: Array) -> Array:
        """Return `kernels.double_word.normal_residual` of X, b and a solution."""

    def empty(self) -> Any:
        """Return a `result` with the rows of X and no columns."""
        return np.empty((self.shape[0], 0), self.dtype)

    @abstractmethod
    def result(self) -> Any:
        """Return the matrix as the user gets it."""


@dataclasses.dataclass(eq=False)
class InMemory(Tall):
    """A tall matrix held as an array, or as rows `offset` onward of a larger one.

    If it `keeps`, a pass leaves its solves done in the buffer that becomes Q, so each matrix
    must be finished with before the next one derived from it is used. Otherwise every pass
    starts from `x` again and stores nothing.
    """

    x: Array
    keeps: bool = True
    arithmetic: KernelArithmetic = None  # type: ignore[assignment]
    offset: int = 0
    b: Array | None = None
    triangles: tuple[Array, ...] = ()
    multiplier: Array | None = None
    panels: Array | None = None
    is_ours: bool = False  # whether `x` may be overwritten
    can_sample = True

    def __post_init__(self) -> None:
        m, n = self.x.shape
        self.shape = m, n if self.multiplier is None else self.multiplier.shape[1]
        self.dtype = self.x.dtype
        self.arithmetic = self.arithmetic or native(self.dtype)

    def _sweep(self, **requests: Any) -> Array:
        requests = {"kept": self.panels, "from_kept": self.panels is not None} | requests
        return sweep(self.arithmetic, self.x, self.triangles, **requests)

    def inner_products(self) -> Array:
        if not (self.keeps and self.triangles):
            return self._sweep(gram=True, b=self.b)
        panels = new_panels(self.x) if self.panels is None else self.panels
        sums = self._sweep(gram=True, b=self.b, kept=panels)
        self.panels, self.triangles = panels, ()
        return sums

    def sketch(self, s: Sketch) -> Array:
        return s._apply(self.arithmetic, self.x, self.offset)

    def solve(self, r: Array) -> Self:
        return dataclasses.replace(self, triangles=(*self.triangles, r))

    def times(self, multiplier: Array) -> Self:
        return dataclasses.replace(self, multiplier=multiplier)

    def adjoint_times(self, b: Array) -> Array:
        """Return Xᴴb, in a pass of its own."""
        return self._sweep(b=b)

    def peaks(self, name: str = "X") -> Array:
        return finite_peaks(self.x, name, self.offset)

    def scaled(self, factors: Array) -> Self:
        with np.errstate(under="ignore"):
            return dataclasses.replace(self, x=self.x * factors)

    def beside(self, b: Self) -> Self:
        return dataclasses.replace(self, b=b.x)

    def householder_qr(self) -> tuple[Self, Array]:
        q, r = tsqr.householder_qr(self.arithmetic, self.x)
        return type(self)(q, arithmetic=self.arithmetic, is_ours=True), r

    def householder_r(self) -> Array:
        return tsqr.householder_r(self.arithmetic, self.x, self.b)

    def normal_residual(self, solution: Array) -> Array:
        assert self.b is not None
        return normal_residual(self.x, self.b, solution)

    def result(self) -> Array:
        if self.panels is None and self.multiplier is None and not self.triangles:
            return self.x
        if self.shape == self.x.shape and self.panels is not None:
            out = as_rows(self.panels, len(self.x))
        else:
            fits = self.is_ours and self.shape == self.x.shape
            out = self.x if fits else np.empty(self.shape, self.dtype)
        self._sweep(multiplier=self.multiplier, out=out)
        self.x, self.panels, self.triangles, self.multiplier = out, None, (), None
        return out
