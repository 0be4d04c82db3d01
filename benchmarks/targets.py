"""What the project aims for, as figures computed from one run's results."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from benchmarks.cases import CLIFFS, HUGE, KERNEL_WIDTHS, MAIN, SHAPES, TINY, WIDE, label

Results = Mapping[str, Mapping[str, Any]]
Figure = Callable[[Results], float]

HOUSEHOLDER = ("numpy", "scipy", "geqrt", "torch")


class Target(NamedTuple):
    """A figure and its limit. The figure raises LookupError if it was not measured."""

    name: str
    figure: Figure
    limit: float
    unit: str = "×"
    is_ceiling: bool = False


def seconds(results: Results, case: str, *names: str) -> dict[str, float]:
    """Return the times of a case's contenders whose first word is one of `names`."""
    found = {
        contender: facts["seconds"]
        for key, facts in results.items()
        for own_case, contender in [key.split("/")]
        if own_case == case and (contender in names or contender.split()[0] in names)
    }
    if not found:
        raise LookupError(case)
    return found


def speedup(case: str, ours: str, *theirs: str) -> Figure:
    """Return the time of the fastest of theirs over ours in its slower layout."""
    return lambda r: min(seconds(r, case, *theirs).values()) / max(seconds(r, case, ours).values())


def _fact(key: str, fact: str, scale: float = 1) -> Figure:
    return lambda r: scale * r[key][fact]


def _growth(fact: str) -> Figure:
    return lambda r: r[f"memory {label(HUGE)}/qr"][fact] / r[f"memory {label(MAIN)}/qr"][fact]


def rate_share(results: Results, key: str) -> float:
    """Return a result's rate as a percentage of dgemm's, or of a copy's if it counts bytes."""
    work, peer = ("flops", "dgemm") if "flops" in results[key] else ("bytes", "copy")
    ours, theirs = results[key], results[f"reference/{peer}"]
    return 100 * (ours[work] / ours["seconds"]) / (theirs[work] / theirs["seconds"])


def _cliff(shape: tuple[int, int], neighbour: tuple[int, int]) -> Figure:
    def cost(results: Results, of: tuple[int, int]) -> float:
        return max(seconds(results, f"size {label(of)}", "C", "F").values()) / math.prod(of) / of[1]

    return lambda r: cost(r, shape) / cost(r, neighbour)


def _against_peers() -> Iterator[Target]:
    main = label(MAIN)
    for shape, limits in SHAPES.items():
        for name, limit in zip(("qr", "rclupp"), limits, strict=True):
            figure = speedup(label(shape), name, *HOUSEHOLDER)
            yield Target(f"`{name}` over Householder, {label(shape)}", figure, limit)
    for case in map(label, SHAPES):
        yield Target(f"`qr` over CholeskyQR2 on BLAS, {case}", speedup(case, "qr", "blas"), 1)
    yield Target(f"`qr` over NumPy, {label(TINY)}", speedup(label(TINY), "qr", "numpy"), 0.5)
    yield Target("`qr` over SciPy, Fortran order", speedup(main, "qr F", "scipy"), 4)
    for name, limit in [("rcluppr", 2), ("lc2", 2), ("householder_qr", 1.5)]:
        yield Target(f"`{name}` over Householder", speedup(main, name, *HOUSEHOLDER), limit)
    for case in ("R alone", "pivoting", "svd", "singular values"):
        yield Target(f"{case} over the fastest peer", speedup(case, "ours", *HOUSEHOLDER), 4)
    for name, ours, limit in [("unrefined", "ours", 4), ("refined", "refined", 2)]:
        figure = speedup("lstsq", ours, "numpy", "gelsd", "gelsy", "gelss")
        yield Target(f"`lstsq`, {name}, over the fastest peer", figure, limit)
    for case in ("zero column", "repeated column"):
        yield Target(f"`qr` with a {case} over SciPy", speedup(case, "ours", "scipy"), 1)
    for kappa in ("1e12", "1e4"):
        figure = speedup(f"kappa {kappa}", "float32", "float64")
        yield Target(f"float32 over float64, κ = {kappa}", figure, 1.6)
    yield Target("Gaussian sketch over NumPy's", speedup(f"kernel {main}", "Gaussian", "NumPy"), 2)


def _scaling() -> Iterator[Target]:
    for n in KERNEL_WIDTHS:
        for kernel in ("Gram", "solve"):
            key = f"kernel n = {n}/{kernel}"
            name = f"{kernel} kernel's share of dgemm's rate, n = {n}"
            yield Target(name, lambda r, key=key: rate_share(r, key), 85, "%")
    yield Target(f"two threads over one, {label(WIDE)}", speedup("threads", "2", "1"), 1.8)
    for shape, neighbour in CLIFFS.items():
        name = f"time for each flop, {label(shape)} over {label(neighbour)}"
        yield Target(name, _cliff(shape, neighbour), 1.25, is_ceiling=True)
    for shape, name in [(WIDE, "qr"), (MAIN, "qr"), (MAIN, "R alone"), (MAIN, "lstsq")]:
        figure = _fact(f"memory {label(shape)}/{name}", "share", 100)
        limit = 110 if name == "qr" else 10
        yield Target(f"peak memory of {name}, {label(shape)}", figure, limit, "% of X", True)
    for name, fact in [("time", "seconds"), ("memory", "peak")]:
        yield Target(f"{name}, {label(HUGE)} over {label(MAIN)}", _growth(fact), 12, "×", True)
    yield Target(
        "import and first `qr`, cold cache", _fact("start/cold", "seconds"), 20, " s", True
    )
    yield Target("the same, warm cache", _fact("start/warm", "seconds"), 1.5, " s", True)


def _laboratory_and_dask() -> Iterator[Target]:
    figure = speedup("simulation", "native", "fp16")
    yield Target("time of simulated fp16 `rclupp` over native, 20,000×50", figure, 30, "×", True)
    yield Target("`Arithmetic.round` over gfloat", speedup("round", "ours", "gfloat"), 1)
    yield Target("`trace` of 20,000×50, printed", _fact("trace/printed", "seconds"), 3, " s", True)
    yield Target("Dask `qr` over `tsqr`, 4,000,000×64", speedup("dask", "ours", "tsqr"), 3)
    yield Target("Dask: memory for R of 51 GB", _fact("dask/50 GB", "peak", 1e-9), 2, " GB", True)
    figure = _fact("dask/disk", "share", 100)
    yield Target("Dask: memory for 4 GB, from Zarr to Zarr", figure, 25, "% of X", True)


TARGETS = [*_against_peers(), *_scaling(), *_laboratory_and_dask()]
