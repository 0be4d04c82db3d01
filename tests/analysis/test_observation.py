from fractions import Fraction

import pytest

import rclupp_nb
from rclupp_nb import Arithmetic, count_operations, gallery, record_operations
from tests.arithmetic.oracle import exact_result, round_rational
from tests.support import METHODS, gaussian, seed_for


@pytest.mark.parametrize(
    ("format", "mode"), [("fp64", "nearest"), ("fp16", "nearest"), ("fp32", "odd")]
)
@pytest.mark.parametrize("method", METHODS)
def test_each_recorded_operation_is_right_and_has_its_exact_error(method, format, mode):
    arithmetic, options = Arithmetic(format, mode), seed_for(method) | {"sketch_size": 12}
    options = options if "rng" in options else {}
    x = gallery.svd(13, 5, 2)
    record = record_operations(x, method, arithmetic=arithmetic, **options)
    for _, kind, a, b, c, result, error in record.tolist():
        exact = exact_result(kind, a, b, c)
        assert result == round_rational(exact, arithmetic.format, mode)
        assert error == pytest.approx(float(Fraction(result) - exact), rel=1e-14, abs=0)
    # The watched run takes no vector shortcut, and must still arrive at the same Q.
    q, _ = getattr(rclupp_nb, method)(x, arithmetic=arithmetic, **options)
    assert set(abs(q).ravel()) <= set(abs(record["result"]))
    counts = count_operations(x, method, arithmetic=arithmetic, **options)
    assert list(record["step"]) == [k for k, v in counts.items() for _ in range(v["operations"])]


@pytest.mark.parametrize(("m", "n"), [(7, 1), (13, 5), (1001, 19), (300, 126)])
def test_counts_are_the_textbooks_with_no_padding(m, n):
    counts = count_operations(gaussian(m, n), rng=0, sketch_size=(s := 2 * n + 9))
    pairs = n * (n - 1) // 2
    assert counts["E_a"]["fma"] == 8 * m * n
    assert counts["E_b"]["div"] == sum(s - j - 1 for j in range(n))
    assert counts["E_b"]["fma"] == sum((s - j - 1) * (n - j - 1) for j in range(n))
    assert counts["E_d"]["operations"] == n * (n + 1) * (n + 2) // 6
    assert (counts["E_e"]["fma"], counts["E_e"]["div"]) == (m * pairs, m * n)
    assert counts["E_1"]["fma"] == m * (pairs + n)
    cholesky = counts["E_2"]
    assert (cholesky["sqrt"], cholesky["div"], cholesky["fma"]) == (n, pairs, (n**3 - n) // 6)


def test_overflows_underflows_and_cancellations_are_counted():
    with pytest.warns(RuntimeWarning, match="ends early"):
        assert count_operations([[300.0]], "choleskyqr", arithmetic="fp16")["E_1"]["overflows"] == 1
    assert (
        count_operations([[1], [1e-5]], "choleskyqr", arithmetic="fp16")["E_1"]["underflows"] == 1
    )
    counts = count_operations([[1, 1], [0, 1e-6]], "choleskyqr")
    assert [step["cancellations"] for step in counts.values()] == [0, 1, 1]
    assert sum(step["overflows"] + step["underflows"] for step in counts.values()) == 0


def test_a_record_beyond_its_limit_is_refused():
    x = gaussian(10, 3)
    size = len(record_operations(x, "choleskyqr2"))
    assert len(record_operations(x, "choleskyqr2", limit=size)) == size
    with pytest.raises(ValueError, match=f"limit={size - 1}.*count_operations"):
        record_operations(x, "choleskyqr2", limit=size - 1)
    with pytest.raises(ValueError, match="limit=1,000,000"):
        record_operations(gaussian(20_000, 50))
