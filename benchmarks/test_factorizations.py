"""Q and R at κ = 1e12, against every peer and against the machine's limit."""

import functools
import math

import numpy as np
import pytest

from benchmarks import peers
from benchmarks.cases import assert_factors, identifier, in_both_orders, label, matrix, shrunk
from benchmarks.timing import race
from rclupp_nb import qr, rclupp

# Each shape with the speed-up over the fastest peer that qr aims for.
SHAPES = {
    (100, 5): None,
    (2_000, 50): 1.3,
    (20_000, 50): 2.5,
    (4_096, 256): 1.5,
    (1_000_000, 16): 4,
    (1_000_000, 64): 4,
    (200_000, 256): 1.6,
    (50_000, 1_024): 1.15,
}
AT_THE_LIMIT = list(SHAPES)[-3:]
dgemm = functools.cache(peers.Dgemm)


@functools.cache
def everyone(shape):
    x = matrix(*shape)
    ours = in_both_orders("qr", qr, x) | {"rclupp": lambda: rclupp(x, rng=0)}
    if shape in AT_THE_LIMIT:
        ours |= {"out": functools.partial(qr, x, out=np.empty_like(x)), "dgemm": dgemm()}

    def check(name, result):
        dgemm().check() if name == "dgemm" else assert_factors(x, *result)

    theirs = peers.factorizations(x)
    if shape[1] > 512:  # a round takes over ten seconds
        del ours["qr F"]
    return race(ours, theirs, check, seconds=3, fewest=3 if shape[1] > 512 else 5)


@pytest.mark.parametrize("shape", SHAPES, ids=identifier)
def test_qr(report, shape):
    name, facts = f"`qr`, {label(shape)}", {"method": "qr", "shape": label(shape)}
    orders = everyone(shape).times.keys() & {"qr C", "qr F"}
    report.over_peers(name, everyone(shape), *orders, at_least=SHAPES[shape], **facts)


@pytest.mark.parametrize("shape", SHAPES, ids=identifier)
def test_rclupp(report, shape):
    name, facts = f"`rclupp`, {label(shape)}", {"method": "rclupp", "shape": label(shape)}
    report.over_peers(name, everyone(shape), "rclupp", **facts)


@pytest.mark.parametrize("shape", AT_THE_LIMIT, ids=identifier)
@pytest.mark.parametrize(
    ("contender", "name", "passes", "target"),
    [("out", "`qr(X, out=Q)`", 3, 80), ("rclupp", "`rclupp`", 5, 70)],
    ids=["out", "rclupp"],
)
def test_share_of_dgemms_rate(report, shape, contender, name, passes, target):
    flops = passes * math.prod(shrunk(*shape)) * shrunk(*shape)[1]
    share = dgemm().share(everyone(shape), contender, flops)
    report.gain(f"{name}: {passes}mn² flops at dgemm's rate, {label(shape)}", share, "%", target)
