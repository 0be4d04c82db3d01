"""``python -m benchmarks.report RUN.json [DOCS]``: rewrite the performance tables and chart."""

import argparse
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import tables
from benchmarks.cases import SHAPES, label
from benchmarks.targets import HOUSEHOLDER, Results, speedup

_BARS = {"qr": ("qr", "#222222"), "rclupp": ("rclupp", "#d55e00")}
_BARS["blas"] = ("CholeskyQR2 on BLAS (needs a well-conditioned X)", "#999999")


def _machine(info: Mapping[str, Any]) -> str:
    cpu = info["cpu"]
    versions = ", ".join(f"{name} {version}" for name, version in info["versions"].items())
    return (
        f"Measured on {info['threads']} threads of an {cpu['brand_raw']} (family "
        f"{cpu.get('family')}, model {cpu.get('model')}, {info['vector_bits']}-bit vectors), "
        f"{info['system']}, Python {info['python_version']}, {versions}."
    )


def _chart(results: Results, path: Path) -> None:
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    ax, cases = figure.subplots(), [label(shape) for shape in SHAPES]
    for k, (name, (legend, colour)) in enumerate(_BARS.items()):
        ratios = [speedup(case, name, *HOUSEHOLDER)(results) for case in cases]
        bars = ax.bar(np.arange(len(cases)) + 0.28 * (k - 1), ratios, 0.27, color=colour)
        bars.set_label(legend)
        ax.bar_label(bars, fmt="%.1f", fontsize=8)
    ax.axhline(1, color="0.4", linestyle="--", linewidth=0.8, zorder=0)
    ax.set_xticks(range(len(cases)), cases, fontsize=8)
    ax.set(xlabel="shape of X, float64", ylabel="speed-up over the fastest\nHouseholder QR")
    ax.margins(y=0.1)
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Replace each marked block of the performance page, and draw its chart."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="JSON of a whole run of the benchmarks")
    parser.add_argument("docs", type=Path, nargs="?", default=Path("docs"))
    options = parser.parse_args()
    run = json.loads(options.run.read_text(encoding="utf-8"))
    results = tables.by_key(run["benchmarks"])
    blocks = {"machine": _machine(run["machine_info"])}
    for table in (tables.times, tables.targets, tables.rates, tables.serial_share):
        blocks[table.__name__] = table(results)

    _chart(results, options.docs / "speed.png")
    page = options.docs / "performance.md"
    text = re.sub(
        r"<!-- (\w+) -->.*?<!-- end -->",
        lambda block: f"<!-- {block[1]} -->\n{blocks[block[1]]}\n<!-- end -->",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
