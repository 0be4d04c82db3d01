"""Tables of figures: the benchmarks' own output, and those of the performance page."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Figures = Sequence[Mapping[str, Any]]

_OURS = ("qr", "rclupp")
_PEERS = ("NumPy", "SciPy", "PyTorch", "geqrt", "TSQR", "randomized CholeskyQR")


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _number(value: float) -> str:
    if value >= 1e6:
        return f"{value:.0e}".replace("+0", "").replace("+", "")
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _family(contender: str) -> str:
    """Return a contender's name without its block sizes or layout."""
    return contender.partition(" (")[0]


def _cells(figure: Mapping[str, Any]) -> list[str]:
    spread = f"{_number(figure['low'])} to {_number(figure['high'])}"
    median = _number(figure["median"]) + figure["unit"]
    return [figure["name"], median, spread if figure["rounds"] > 1 else ""]


def figures(chosen: Figures) -> str:
    """Return each figure's median and spread, and the peer if it is a speed-up over one."""
    has_peers = any("peer" in figure for figure in chosen)
    rows = ([*_cells(f), *[_family(f.get("peer", ""))] * has_peers] for f in chosen)
    return _markdown(["", "median", "spread", *["fastest peer"] * has_peers], rows)


def losses(everything: Figures) -> str:
    """Return the figures in which a peer won a quarter or more of the rounds."""
    lost = [figure for figure in everything if "peer" in figure and figure["low"] < 1]
    return figures(lost) if lost else "No peer was faster in any case on this page."


def by_shape(everything: Figures, method: str) -> dict[str, Mapping[str, Any]]:
    """Return a method's figures against all peers."""
    return {figure["shape"]: figure for figure in everything if figure.get("method") == method}


def seconds_of(figure: Mapping[str, Any], name: str) -> float | None:
    """Return a contender's time: ours in its slower layout, a peer at its best."""
    seconds = figure["seconds"]
    if name in _OURS:
        return max(seconds.get(name + layout, 0) for layout in ("", " C", " F"))
    return min((seconds[k] for k in seconds if _family(k) == name), default=None)


def times(everything: Figures) -> str:
    """Return milliseconds by shape and contender."""
    shapes = by_shape(everything, "qr")
    names = [k for k in (*_OURS, *_PEERS) if all(seconds_of(f, k) for f in shapes.values())]
    rows = (
        [shape, *(_number(1e3 * (seconds_of(figure, name) or 0)) for name in names)]
        for shape, figure in shapes.items()
    )
    return _markdown(["ms", *(f"`{k}`" if k in _OURS else k for k in names)], rows)


def targets(everything: Figures) -> str:
    """Return every figure for a terminal, with its target and verdict if it has one."""
    rows, verdicts = [["figure", "median", "spread", "target", ""]], []
    for figure in everything:
        aim = ["", ""]
        if (limit := figure["target"]) is not None:
            is_cost, value = figure["is_cost"], figure["median"]
            verdicts.append(value <= limit if is_cost else value >= limit)
            bound = f"{'<=' if is_cost else '>='} {limit}{figure['unit']}"
            aim = [bound, "met" if verdicts[-1] else "MISSED"]
        rows.append([cell.replace("`", "") for cell in (*_cells(figure), *aim)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, f"{sum(verdicts)} of {len(verdicts)} targets are met"])
