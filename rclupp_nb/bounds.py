"""The bounds of Fan, Guan and Qiao, "A new randomized CholeskyQR based on LU decomposition
with partial pivoting", as functions of the unit roundoff `u` too.

Orthogonality is ‖QᵀQ - I‖_F and the residual is ‖QR - X‖_F. A limit is the largest condition
number for which a result is proved. A bound whose constants need a smaller ε is infinite.

Parameters have one meaning throughout:

m, n, s
    The shape of X, and the rows of the sketch S.
norm_2, norm_f, norm_g
    ‖X‖₂, ‖X‖_F and the largest column norm of X.
kappa, sketch_norm
    κ₂(X) and ‖S‖_F.
epsilon
    The distortion of S as an embedding, in [0, 1).
k, k1
    ‖E_a‖_F / ‖X‖₂, and ‖M‖_F / ‖M‖₂ for the L factor M.
kappa_m, kappa_n
    The condition numbers of the L and U factors.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

__all__ = [
    "choleskyqr2_limit",
    "choleskyqr2_orthogonality",
    "choleskyqr2_residual",
    "choleskyqr_orthogonality",
    "delta",
    "delta_1",
    "h",
    "lc2_limit",
    "lc2_limit_m",
    "lc2_orthogonality",
    "lc2_residual",
    "p2",
    "rcholeskyqr_limit",
    "rcholeskyqr_orthogonality",
    "rcholeskyqr_residual",
    "rclupp_experimental_limit_mn",
    "rclupp_hypotheses",
    "rclupp_limit",
    "rclupp_limit_m",
    "rclupp_limit_mn",
    "rclupp_orthogonality",
    "scholeskyqr3_limit",
    "scholeskyqr3_orthogonality",
    "scholeskyqr3_residual",
    "scholeskyqr3_shift",
]

U = 2.0**-53

Sizes = ParamSpec("Sizes")
Bound = TypeVar("Bound")


def _in_python_numbers(formula: Callable[Sizes, Bound]) -> Callable[Sizes, Bound]:
    """NumPy's scalars would bring their own precision and range, and trap on underflow."""

    def plain(value: Any) -> Any:
        return value.item() if isinstance(value, np.generic) else value

    @functools.wraps(formula)
    def evaluate(*given: Sizes.args, **named: Sizes.kwargs) -> Bound:
        return formula(*map(plain, given), **{k: plain(value) for k, value in named.items()})

    return evaluate


def _gram_error(m: int, n: int, u: float) -> float:
    return (m * n + n * (n + 1)) * u


def _over(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else math.inf


def _roots(epsilon: float) -> tuple[float, float]:
    """Return √(1 - ε) and √(1 + ε)."""
    if not 0 <= epsilon < 1:
        raise ValueError(f"epsilon must lie in [0, 1), got {epsilon!r}")
    return math.sqrt(1 - epsilon), math.sqrt(1 + epsilon)


@_in_python_numbers
def choleskyqr_orthogonality(m: int, n: int, kappa: float, *, u: float = U) -> float:
    """Return (5/64) δ² with δ = 8 κ √(mn u + n(n+1) u), for one CholeskyQR.

    Examples
    --------
    >>> f"{choleskyqr_orthogonality(2000, 50, kappa=100):.2e}"
    '5.69e-07'
    """
    return 5 * kappa * kappa * _gram_error(m, n, u)


@_in_python_numbers
def choleskyqr2_limit(m: int, n: int, *, u: float = U) -> float:
    """Return CholeskyQR2's limit on κ(X), which is also LC2's on κ(M).

    Examples
    --------
    >>> f"{choleskyqr2_limit(2000, 50):.2e}"
    '3.70e+04'
    """
    return 1 / (8 * math.sqrt(_gram_error(m, n, u)))


@_in_python_numbers
def choleskyqr2_orthogonality(m: int, n: int, *, u: float = U) -> float:
    """Return 6 (mn u + n(n+1) u), which holds for SCholeskyQR3 and RCLUPP too.

    Examples
    --------
    >>> f"{choleskyqr2_orthogonality(2000, 50):.2e}"
    '6.83e-11'
    """
    return 6 * _gram_error(m, n, u)


@_in_python_numbers
def choleskyqr2_residual(n: int, norm_2: float, *, u: float = U) -> float:
    """Return 5 n² √n u ‖X‖₂.

    Examples
    --------
    >>> f"{choleskyqr2_residual(50, norm_2=1):.2e}"
    '9.81e-12'
    """
    return 5 * n**2.5 * u * norm_2


@_in_python_numbers
def scholeskyqr3_shift(m: int, n: int, norm_g: float, *, u: float = U) -> float:
    """Return the shift 11 (mn u + n(n+1) u) ‖X‖_g².

    Examples
    --------
    >>> f"{scholeskyqr3_shift(2000, 50, norm_g=1):.2e}"
    '1.25e-10'
    """
    return 11 * _gram_error(m, n, u) * norm_g * norm_g


@_in_python_numbers
def scholeskyqr3_limit(m: int, n: int, norm_2: float, norm_g: float, *, u: float = U) -> float:
    """Return SCholeskyQR3's limit on κ(X), 1 / (86 p (mn u + n(n+1) u)) with p = ‖X‖_g / ‖X‖₂.

    Examples
    --------
    >>> f"{scholeskyqr3_limit(2000, 50, norm_2=1, norm_g=0.5):.2e}"
    '2.04e+09'
    """
    return norm_2 / (86 * norm_g * _gram_error(m, n, u))


@_in_python_numbers
def scholeskyqr3_orthogonality(m: int, n: int, *, u: float = U) -> float:
    """Return 6 (mn u + n(n+1) u).

    Examples
    --------
    >>> f"{scholeskyqr3_orthogonality(2000, 50):.2e}"
    '6.83e-11'
    """
    return choleskyqr2_orthogonality(m, n, u=u)


@_in_python_numbers
def scholeskyqr3_residual(n: int, norm_2: float, norm_g: float, *, u: float = U) -> float:
    """Return B = n² u (6.57 ‖X‖_g + 4.81 ‖X‖₂).

    Examples
    --------
    >>> f"{scholeskyqr3_residual(50, norm_2=1, norm_g=0.5):.2e}"
    '2.25e-12'
    """
    return n**2 * u * (6.57 * norm_g + 4.81 * norm_2)


@_in_python_numbers
def lc2_limit(n: int, theta: float = 1.0, *, u: float = U) -> float:
    """Return θ / (64 n² u): LC2's limit on κ(M) κ(N) for θ = 1, and on κ(X) for a small θ ≥ 1.

    Examples
    --------
    >>> f"{lc2_limit(50):.2e}"
    '5.63e+10'
    """
    return theta / (64 * n**2 * u)


@_in_python_numbers
def lc2_limit_m(m: int, n: int, *, u: float = U) -> float:
    """Return LC2's limit on κ(M).

    Examples
    --------
    >>> f"{lc2_limit_m(2000, 50):.2e}"
    '3.70e+04'
    """
    return choleskyqr2_limit(m, n, u=u)


@_in_python_numbers
def lc2_orthogonality(m: int, n: int, *, u: float = U) -> float:
    """Return 6.5 (mn u + n(n+1) u).

    Examples
    --------
    >>> f"{lc2_orthogonality(2000, 50):.2e}"
    '7.40e-11'
    """
    return 6.5 * _gram_error(m, n, u)


@_in_python_numbers
def lc2_residual(n: int, norm_2: float, *, u: float = U) -> float:
    """Return 4.09 n² u ‖X‖₂.

    Examples
    --------
    >>> f"{lc2_residual(50, norm_2=1):.2e}"
    '1.14e-12'
    """
    return 4.09 * n**2 * u * norm_2


@_in_python_numbers
def rcholeskyqr_limit(
    m: int, n: int, s: int, sketch_norm: float, epsilon: float = 0.5, *, u: float = U
) -> float:
    """Return K, RCholeskyQR's limit on κ(X). The paper's table prints 1/K by a slip.

    Examples
    --------
    >>> f"{rcholeskyqr_limit(2000, 50, 100, sketch_norm=45):.2e}"
    '2.44e+07'
    """
    low, high = _roots(epsilon)
    return low / (383 * (s * n**1.5 + math.sqrt(n) * (s**1.5 * high + m * sketch_norm)) * u)


@_in_python_numbers
def rcholeskyqr_orthogonality(m: int, n: int, epsilon: float = 0.5, *, u: float = U) -> float:
    """Return O = 5445 (mn u + n(n+1) u) / (25 √((1-ε)/(1+ε)) - 3)².

    Examples
    --------
    >>> f"{rcholeskyqr_orthogonality(2000, 50):.2e}"
    '4.74e-10'
    """
    low, high = _roots(epsilon)
    return _over(5445 * _gram_error(m, n, u), max(25 * low / high - 3, 0) ** 2)


@_in_python_numbers
def rcholeskyqr_residual(
    m: int, n: int, s: int, norm_2: float, sketch_norm: float, epsilon: float = 0.5, *, u: float = U
) -> float:
    """Return the residual bound R of RCholeskyQR's lemma, in which δ = κ / K.

    Examples
    --------
    >>> f"{rcholeskyqr_residual(2000, 50, 100, norm_2=1, sketch_norm=45):.2e}"
    '4.09e-09'
    """
    low, high = _roots(epsilon)
    # δ times the smallest singular value of X, in which κ cancels.
    slack = norm_2 / rcholeskyqr_limit(m, n, s, sketch_norm, epsilon, u=u)
    q_norm = math.sqrt(1 + rcholeskyqr_orthogonality(m, n, epsilon, u=u))
    factor = _over(56, 25 * low**2 / high - 3 * low) + 1.5 / low * q_norm
    return factor * (high * norm_2 + low**2 / 12 * slack) * n**2 * u + slack / 10


@_in_python_numbers
def h(epsilon: float = 0.5) -> float:
    """Return the theorem's h = 1 / (0.78 / √(1+ε) - 0.1 / √(1-ε)).

    Examples
    --------
    >>> f"{h(0.5):.2e}"
    '2.02e+00'
    """
    low, high = _roots(epsilon)
    return _over(1, 0.78 / high - 0.1 / low)


@_in_python_numbers
def p2(n: int, k: float, k1: float, epsilon: float = 0.5, *, u: float = U) -> float:
    """Return p₂ = max(k₁ n √n u, k / (√(1-ε) - k)).

    Examples
    --------
    >>> f"{p2(50, k=1e-15, k1=2):.2e}"
    '7.85e-14'
    """
    return max(k1 * n**1.5 * u, _over(k, _roots(epsilon)[0] - k))


@_in_python_numbers
def rclupp_limit_mn(n: int, k: float, k1: float, epsilon: float = 0.5, *, u: float = U) -> float:
    """Return 1 / (21.4 p₂), RCLUPP's limit on κ(M) κ(N).

    Examples
    --------
    >>> f"{rclupp_limit_mn(50, k=1e-15, k1=2):.2e}"
    '5.95e+11'
    """
    return 1 / (21.4 * p2(n, k, k1, epsilon, u=u))


@_in_python_numbers
def rclupp_experimental_limit_mn(
    n: int, k: float, k1: float, epsilon: float = 0.5, *, u: float = U
) -> float:
    """Return √n / (21.4 p₂), the paper's rule of thumb for κ(M) κ(N).

    Examples
    --------
    >>> f"{rclupp_experimental_limit_mn(50, k=1e-15, k1=2):.2e}"
    '4.21e+12'
    """
    return math.sqrt(n) * rclupp_limit_mn(n, k, k1, epsilon, u=u)


@_in_python_numbers
def rclupp_limit_m(n: int, s: int, k1: float | None = None, *, u: float = U) -> float:
    """Return 1 / (25.5 s n k₁ u), RCLUPP's limit on κ(M); by default k₁ is its largest, √n.

    Examples
    --------
    >>> f"{rclupp_limit_m(50, 100):.2e}"
    '9.99e+09'
    """
    return 1 / (25.5 * s * n * (math.sqrt(n) if k1 is None else k1) * u)


@_in_python_numbers
def rclupp_limit(
    n: int, k: float, k1: float, epsilon: float = 0.5, alpha_beta: float = 1.0, *, u: float = U
) -> float:
    """Return αβ √((1+ε)/(1-ε)) / (21.4 p₂), RCLUPP's limit on κ(X), for a small αβ ≥ 1.

    Examples
    --------
    >>> f"{rclupp_limit(50, k=1e-15, k1=2):.2e}"
    '1.03e+12'
    """
    low, high = _roots(epsilon)
    return alpha_beta * high / low * rclupp_limit_mn(n, k, k1, epsilon, u=u)


@_in_python_numbers
def rclupp_orthogonality(m: int, n: int, *, u: float = U) -> float:
    """Return 6 (mn u + n(n+1) u).

    Examples
    --------
    >>> f"{rclupp_orthogonality(2000, 50):.2e}"
    '6.83e-11'
    """
    return choleskyqr2_orthogonality(m, n, u=u)


@_in_python_numbers
def delta(n: int, norm_2: float, norm_f: float, epsilon: float = 0.5, *, u: float = U) -> float:
    """Return Δ = h n √n u (4.36 ‖X‖_F + 3.02 √n ‖X‖₂) / √(1-ε), RCLUPP's residual bound.

    Examples
    --------
    >>> f"{delta(64, norm_2=1, norm_f=1.986):.2e}"
    '5.33e-12'
    """
    norms = 4.36 * norm_f + 3.02 * math.sqrt(n) * norm_2
    return h(epsilon) * n**1.5 * u * norms / _roots(epsilon)[0]


@_in_python_numbers
def delta_1(n: int, norm_2: float, epsilon: float = 0.5, *, u: float = U) -> float:
    """Return Δ₁ = 7.38 h n² u ‖X‖₂ / √(1-ε), which is Δ with √n ‖X‖₂ for ‖X‖_F.

    Examples
    --------
    >>> f"{delta_1(64, norm_2=1):.2e}"
    '9.58e-12'
    """
    return delta(n, norm_2, math.sqrt(n) * norm_2, epsilon, u=u)


@_in_python_numbers
def rclupp_hypotheses(
    m: int,
    n: int,
    s: int,
    *,
    norm_2: float,
    norm_f: float,
    sketch_norm: float,
    kappa_m: float,
    kappa_n: float,
    k: float,
    k1: float,
    epsilon: float = 0.5,
    u: float = U,
) -> dict[str, bool]:
    """Return whether each hypothesis of RCLUPP's theorem holds.

    Returns
    -------
    dict
        "embedding": ε is small enough. "sketch_error": √(1-ε) exceeds the bound on k.
        "dimensions": n ≤ s ≤ m, and u is small for these sizes. "kappa_m" and "kappa_mn":
        κ(M) and κ(M) κ(N) are within their limits.

    Examples
    --------
    >>> sizes = dict(norm_2=1, norm_f=2, sketch_norm=45, k=1e-15, k1=2)
    >>> holds = rclupp_hypotheses(2000, 50, 100, kappa_m=30, kappa_n=1e12, **sizes)
    >>> [name for name in holds if not holds[name]]
    ['kappa_mn']
    """
    low, high = _roots(epsilon)
    root_n = math.sqrt(n)
    largest_u = min(
        1 / (64 * max(root_n, sketch_norm) * m * root_n),
        1 / (64 * s * n * root_n),
        _over(low, 1.02 * norm_f / norm_2 * m * sketch_norm),
    )
    return {
        "embedding": max(40 / 3 * math.sqrt(_gram_error(m, n, u)) + 0.1, 5 / 39) < low / high,
        "sketch_error": low > 1.02 * m * root_n * u * sketch_norm,
        "dimensions": n <= s <= m and u <= largest_u,
        "kappa_m": kappa_m <= rclupp_limit_m(n, s, k1, u=u),
        "kappa_mn": kappa_m * kappa_n <= rclupp_limit_mn(n, k, k1, epsilon, u=u),
    }
