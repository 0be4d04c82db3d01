"""Rounding in exact rational arithmetic."""

import math
from fractions import Fraction


def round_rational(value, format, mode, subnormals=True):
    if value == 0:
        return 0.0
    size, sign = abs(value), -1 if value < 0 else 1
    exponent = size.numerator.bit_length() - size.denominator.bit_length()
    exponent -= Fraction(2) ** exponent > size
    spacing = Fraction(2) ** (max(exponent, format.emin) - format.precision + 1)
    whole, part = divmod(size / spacing, 1)
    outward = mode == ("up" if sign > 0 else "down")
    if part:
        whole += {
            "nearest": 2 * part > 1 or (2 * part == 1 and whole % 2 == 1),
            "nearest_away": 2 * part >= 1,
            "odd": whole % 2 == 0,
        }.get(mode, outward)
    result = whole * spacing
    if result > Fraction(format.largest):
        if outward or mode.startswith("nearest"):
            return sign * math.inf if format.infinities else math.nan
        return sign * format.largest
    if result < Fraction(format.smallest_normal) and not subnormals:
        return 0.0
    return sign * float(result)


def exact_result(kind, a, b, c):
    a = Fraction(a)
    if kind == "sqrt":
        bits = 1300  # the root is exact, or strictly between two multiples of 2**-1300
        scaled = a * 4**bits
        root = math.isqrt(int(scaled))
        return (root + Fraction(root * root != scaled, 2)) / 2**bits
    b = Fraction(b)
    if kind == "fma":
        return a * b + Fraction(c)
    return a / b if kind == "div" else {"add": a + b, "sub": a - b, "mul": a * b}[kind]
