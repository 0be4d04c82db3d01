"""The exact result of one operation on finite float64 operands.

A result is ``(high + low) * 2**scale``. `high` is the nearest float64 to the scaled value and
`low` has the sign of the remainder, is zero only if that is, and can pass for half a unit of
`high` only if the remainder is exactly that. This is all that any rounding needs to know.
"""

import math

from rclupp_nb.arithmetic.bits import from_bits, fused, to_bits, two_product, two_sum
from rclupp_nb.runtime.jit import inline

Exact = tuple[float, float, int]

# Between these magnitudes no error term of a product overflows or underflows.
_SMALL, _LARGE = 2.0**-300, 2.0**300
# A term this many binades below the other affects rounding by its sign alone.
_FAR_BELOW = -900


@inline
def _is_moderate(x: float) -> bool:
    return x == 0.0 or _SMALL < abs(x) < _LARGE


@inline
def _moderate_fma(a: float, b: float, c: float) -> tuple[float, float]:
    """Boldo and Muller's exact error of an FMA, with its two terms rounded to odd into one."""
    high = fused(a, b, c)
    product, product_error = two_product(a, b)
    tail, tail_error = two_sum(c, product_error)
    head, head_error = two_sum(product, tail)
    low, rest = two_sum((head - high) + head_error, tail_error)
    if rest != 0.0 and to_bits(low) & 1 == 0:
        low = from_bits(to_bits(low) + (1 if (rest > 0.0) == (low > 0.0) else -1))
    return high, low


@inline
def exact_fma(a: float, b: float, c: float) -> Exact:
    """Return ``a * b + c``."""
    scale = 0
    if a == 0.0 or b == 0.0:
        return a * b + c, 0.0, 0
    if not (_is_moderate(a) and _is_moderate(b) and _is_moderate(c)):
        a, a_exponent = math.frexp(a)
        b, b_exponent = math.frexp(b)
        c, c_exponent = math.frexp(c)
        product_exponent = a_exponent + b_exponent
        scale = product_exponent if c == 0.0 else max(product_exponent, c_exponent)
        a = math.ldexp(a, max(product_exponent - scale, _FAR_BELOW))
        c = math.ldexp(c, max(c_exponent - scale, _FAR_BELOW))
    high, low = _moderate_fma(a, b, c)
    return high, low, scale


@inline
def exact_quotient(a: float, b: float) -> Exact:
    """Return ``a / b`` for nonzero b."""
    scale = 0
    if not (_is_moderate(a) and _is_moderate(b)):
        a, a_exponent = math.frexp(a)
        b, b_exponent = math.frexp(b)
        scale = a_exponent - b_exponent
    high = a / b
    return high, _short_of_a_tie(fused(-high, b, a) / b), scale


@inline
def exact_root(a: float) -> Exact:
    """Return the square root of a positive number."""
    fraction, exponent = math.frexp(a)
    a = fraction * (1 + (exponent & 1))
    high = math.sqrt(a)
    return high, _short_of_a_tie(fused(-high, high, a) / (2.0 * high)), exponent >> 1


@inline
def _short_of_a_tie(low: float) -> float:
    """No quotient or root lies halfway between floats, so its rounded remainder may not."""
    is_power_of_two = low != 0.0 and to_bits(low) & (2**52 - 1) == 0
    return from_bits(to_bits(low) - 1) if is_power_of_two else low
