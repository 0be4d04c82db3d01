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

_COLOURS = {"qr": "#0072b2", "rclupp": "#e69f00"}
_BLOCK = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)


def _machine(info: Mapping[str, Any]) -> str:
    cpu = info["cpu"]
    versions = ", ".join(f"{name} {version}" for name, version in info["versions"].items())
    return (
        f"Measured on {info['threads']} threads of an {cpu['brand_raw']} (family "
        f"{cpu.get('family')}, model {cpu.get('model')}, {info['vector_bits']}-bit vectors), "
        f"{info['system']}, Python {info['python_version']}, {versions}."
    )


def _chart(everything: tables.Figures, path: Path) -> None:
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    ax = figure.subplots()
    for k, (method, colour) in enumerate(_COLOURS.items()):
        shapes = tables.by_shape(everything, method)
        low, median, high = np.array(
            [[f["low"], f["median"], f["high"]] for f in shapes.values()]
        ).T
        places, spread = np.arange(len(shapes)) + 0.38 * (k - 0.5), [median - low, high - median]
        bars = ax.bar(places, median, 0.36, yerr=spread, color=colour, label=method)
        ax.bar_label(bars, fmt="%.1f" if median.min() > 0.1 else "%.2f", fontsize=8)
        ax.set_xticks(range(len(shapes)), list(shapes), fontsize=8)
    ax.axhline(1, color="0.4", linestyle="--", linewidth=0.8, zorder=0)
    ax.set(xlabel="shape of X, float64, κ = 1e12", ylabel="speed-up over the\nfastest peer")
    ax.margins(y=0.1)
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Replace each marked block of the performance page, and draw its chart."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="JSON of a whole run of the benchmarks")
    parser.add_argument("docs", type=Path, nargs="?", default=Path("docs"))
    options = parser.parse_args()
    run = json.loads(options.run.read_text(encoding="utf-8"))
    sections: dict[str, list[Any]] = {}
    for benchmark in run["benchmarks"]:
        sections.setdefault(benchmark["group"], []).append(benchmark["extra_info"])
    everything = [figure for section in sections.values() for figure in section]
    blocks = {name: tables.figures(section) for name, section in sections.items()}
    blocks["machine"] = _machine(run["machine_info"])
    blocks["times"], blocks["losses"] = tables.times(everything), tables.losses(everything)

    page = options.docs / "performance.md"
    text = page.read_text(encoding="utf-8")
    if unmatched := sorted(blocks.keys() ^ set(_BLOCK.findall(text))):
        parser.error(f"the run and the page do not both have {unmatched}: give a whole run")
    _chart(everything, options.docs / "speed.png")
    text = _BLOCK.sub(lambda found: f"<!-- {found[1]} -->\n{blocks[found[1]]}\n<!-- end -->", text)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
