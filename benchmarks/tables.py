"""The Markdown tables of the performance page, from one run's results."""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from benchmarks.cases import SHAPES, TINY, label
from benchmarks.targets import TARGETS, Results, rate_share, seconds

_COLUMNS = {
    "`qr`": "qr",
    "`rclupp`": "rclupp",
    "NumPy": "numpy",
    "SciPy": "scipy",
    "geqrt": "geqrt",
    "PyTorch": "torch",
    "CholeskyQR2 on BLAS": "blas",
}


def by_key(benchmarks: Iterable[Mapping[str, Any]]) -> Results:
    """Return each benchmark's facts and best time, by its key."""
    results: dict[str, dict[str, Any]] = {}
    for benchmark in benchmarks:
        facts = benchmark["extra_info"] | {"seconds": benchmark["stats"]["min"]}
        if facts["seconds"] < results.get(facts["key"], {}).get("seconds", math.inf):
            results[facts["key"]] = facts
    return results


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def times(results: Results) -> str:
    """Return milliseconds by shape: ours in the slower layout, geqrt at its best block size."""

    def cell(case: str, name: str) -> str:
        with contextlib.suppress(LookupError):
            pick = min if name == "geqrt" else max
            return _figure(1e3 * pick(seconds(results, case, name).values()))
        return "–"

    cases = map(label, [TINY, *SHAPES])
    rows = ([case, *(cell(case, name) for name in _COLUMNS.values())] for case in cases)
    return _table(["ms", *_COLUMNS], rows)


def targets(results: Results) -> str:
    """Return each target that was measured, with its verdict."""
    rows = []
    for name, figure, limit, unit, is_ceiling in TARGETS:
        with contextlib.suppress(LookupError):
            value = figure(results)
            is_met = value <= limit if is_ceiling else value >= limit
            aim = f"{'≤' if is_ceiling else '≥'} {limit}{unit}"
            rows.append([name, _figure(value) + unit, aim, "met" if is_met else "**missed**"])
    return _table(["figure", "measured", "target", ""], rows)


def rates(results: Results) -> str:
    """Return the rate of each kernel and stage."""
    rows = []
    for key, facts in results.items():
        for work, unit, peer in [("flops", "GFLOP/s", "dgemm"), ("bytes", "GB/s", "copy")]:
            if work in facts:
                rate = f"{facts[work] / facts['seconds'] / 1e9:.1f} {unit}"
                share = f"{rate_share(results, key):.0f}% of {peer}"
                rows.append([key.replace("/", ": "), _figure(1e3 * facts["seconds"]), rate, share])
    return _table(["", "ms", "rate", "share"], rows)


def serial_share(results: Results) -> str:
    """Return the serial share of `qr`, and the speed-up that it would allow."""
    rows = (
        [key.split("/")[1], f"{facts['serial']:.1%}", f"{facts['speedup']:.0f}×"]
        for key, facts in results.items()
        if "serial" in facts
    )
    return _table(["shape", "serial share", "ceiling on 64 cores (model)"], rows)
