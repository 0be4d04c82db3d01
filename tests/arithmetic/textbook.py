"""The loops of docs/rounding.md, in exact rationals that are rounded after each operation."""

import math
from fractions import Fraction

import numpy as np

from tests.arithmetic.oracle import exact_result, round_rational


class Loops:
    """Each method takes float64 arrays, and returns a tuple of what the block should."""

    def __init__(self, arithmetic):
        self.arithmetic = arithmetic
        self.stored, self.summed = arithmetic.format, arithmetic.accumulate or arithmetic.format

    def _round(self, value, format, mode=None):
        mode = mode or self.arithmetic.rounding
        return round_rational(Fraction(value), format, mode, self.arithmetic.subnormals)

    def keep(self, values, mode=None):
        return np.vectorize(lambda x: self._round(x, self.stored, mode), otypes=[float])(values)

    def _product(self, a, b):
        exact = Fraction(self._round(a, self.stored)) * Fraction(self._round(b, self.stored))
        return exact if self.arithmetic.fused else Fraction(self._round(exact, self.summed))

    def plus(self, c, a, b):
        return self._round(Fraction(c) + self._product(a, b), self.summed)

    def minus(self, c, a, b):
        return self._round(Fraction(c) - self._product(a, b), self.summed)

    def sub(self, a, b):
        return self._round(Fraction(a) - Fraction(b), self.summed)

    def div(self, a, b):
        return self._round(Fraction(a) / Fraction(self._round(b, self.stored)), self.stored)

    def sqrt(self, a):
        return self._round(exact_result("sqrt", a, None, None), self.stored)

    def _sum(self, start, left, right, operation):
        for a, b in zip(left, right, strict=True):
            start = operation(start, a, b)
        return start

    def product(self, a, b, subtract_from=None):
        a, b = self.keep(a), self.keep(b)
        c = np.zeros((len(a), b.shape[1])) if subtract_from is None else self.keep(subtract_from)
        operation = self.plus if subtract_from is None else self.minus
        for i, j in np.ndindex(c.shape):
            c[i, j] = self._sum(c[i, j], a[i], b[:, j], operation)
        return (self.keep(c),)

    triangular_product = product

    def gram(self, x):
        return self.product(x.T, x)

    def sketch(self, x, *sketches):
        for s in sketches:
            (x,) = self.product(self.keep(s.toarray(len(x)), "nearest"), x)
        return (x,)

    def solve_triangular(self, x, r):
        y, r = self.keep(x), self.keep(r)
        for i, j in np.ndindex(y.shape):
            y[i, j] = self.div(self._sum(y[i, j], y[i, :j], r[:j, j], self.minus), r[j, j])
        return (y,)

    def cholesky(self, g):
        r = np.triu(self.keep(g))
        for i, j in zip(*np.triu_indices(len(r)), strict=True):
            rest = self._sum(r[i, j], r[:i, i], r[:i, j], self.minus)
            r[i, j] = self.sqrt(rest) if i == j else self.div(rest, r[i, i])
        return (r,)

    def lu(self, x):
        a, order, (m, n) = self.keep(x), np.arange(len(x)), x.shape
        for k in range(min(m, n)):
            swap = [k + np.argmax(abs(a[k:, k])), k]
            a[swap[::-1]], order[swap[::-1]] = a[swap], order[swap]
            for i in range(k + 1, m):
                a[i, k] = self.div(a[i, k], a[k, k])
                for j in range(k + 1, n):
                    a[i, j] = self.minus(a[i, j], a[i, k], a[k, j])
        k = min(m, n)
        return np.tril(a[:, :k], -1) + np.eye(m, k), self.keep(np.triu(a[:k])), order

    def _with_signs(self, q, a):
        signs = np.where(a.diagonal() < 0, -1, 1)
        return self.keep(q * signs), self.keep(np.triu(a[: len(signs)] * signs[:, None]))

    def householder_qr(self, x):
        a, q, reflectors = self.keep(x), np.eye(len(x), min(x.shape)), []

        def reflect(v, tau, columns):
            for c in columns.T:
                w = self.plus(0, tau, self._sum(c[0], v, c[1:], self.plus))
                c[0], c[1:] = self.sub(c[0], w), [*map(self.minus, c[1:], v, [w] * len(v))]

        for k in range(q.shape[1]):
            if not (column := a[k:, k].copy())[1:].any():
                continue
            scale, squares = 1, self._sum(0, column, column, self.plus)
            if not self.stored.smallest_normal <= squares < self.stored.largest:
                scale = 2.0 ** math.frexp(abs(column).max())[1]
                column = self.keep(column / scale, "nearest")
                squares = self._sum(0, column, column, self.plus)
            beta = self.sqrt(squares) * (1 if column[0] < 0 else -1)
            head = self.sub(column[0], beta)
            reflectors.append((k, [self.div(c, head) for c in column[1:]], self.div(head, -beta)))
            a[k, k] = self.keep(beta * scale, "nearest")
            reflect(*reflectors[-1][1:], a[k:, k + 1 :])
        for k, v, tau in reversed(reflectors):
            reflect(v, tau, q[k:, k:])
        return self._with_signs(q, a)

    def givens_qr(self, x):
        a, q, rotations = self.keep(x), np.eye(len(x), min(x.shape)), []

        def rotate(c, s, rows):
            for pair in rows.T:
                x, y = pair
                pair[:] = self.plus(self.plus(0, c, x), s, y), self.plus(self.plus(0, -s, x), c, y)

        for k in range(q.shape[1]):
            for i in range(len(x) - 1, k, -1):
                if a[i, k] != 0:
                    order = -1 if abs(a[i, k]) > abs(a[i - 1, k]) else 1
                    longer, shorter = a[i - 1 : i + 1, k][::order]
                    t = self.div(shorter, longer)
                    first = self.div(1, self.sqrt(self.plus(1, t, t)))
                    c, s = (first, self.plus(0, first, t))[::order]
                    rotate(c, s, a[i - 1 : i + 1, k:])
                    rotations.append((k, i, c, s))
        for k, i, c, s in reversed(rotations):
            rotate(c, -s, q[i - 1 : i + 1, k:])
        return self._with_signs(q, a)
