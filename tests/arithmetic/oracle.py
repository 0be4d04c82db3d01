"""Rounding in exact rational arithmetic, and the operands that test it."""

import math
from fractions import Fraction

import numpy as np

from rclupp_nb import Arithmetic

NAMES = ["fp64", "fp32", "tf32", "fp16", "bf16", "e4m3", "e5m2"]
FORMATS = [*NAMES, (26, -1022, 1023), (2, -2, 3), (25, 900, 1000), (7, -1022, -990)]


def hard_operands(format, count=240):
    """Numbers of the format over its whole range, with many ties and cancellations."""
    rng = np.random.default_rng(1)
    p, lowest = format.precision, format.emin - format.precision + 1
    short = 2 ** (p - 1) + 2 ** rng.integers(0, p - 1, (count, 3)) - rng.integers(0, 2, (count, 3))
    digits = np.where(rng.random((count, 3)) < 0.5, short, rng.integers(1, 2**p - 1, (count, 3)))
    anywhere = rng.integers(lowest, format.emax - p + 2, (count, 3))
    near_one = np.clip(rng.integers(-2 * p - 2, 3, (count, 3)), lowest, format.emax - p + 1)
    exponents = np.where(rng.random((count, 1)) < 0.4, anywhere, near_one)
    operands = np.ldexp(digits * rng.choice([-1.0, 1.0], (count, 3)), exponents)
    with np.errstate(all="ignore"):
        operands[::5, 2] = Arithmetic(format, "zero").round(
            np.nan_to_num(-operands[::5, 0] * operands[::5, 1])
        )
    return operands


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
