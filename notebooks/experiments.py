"""What the notebooks share: running the paper's six methods over many cases, and drawing them."""

import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import rclupp_nb

QUICK = bool(os.environ.get("RCLUPP_NB_QUICK"))

# A method's name in the paper, with its colour and marker in every figure.
STYLES = {
    "CholeskyQR2": ("#999999", "s"),
    "SCholeskyQR3": ("#e69f00", "D"),
    "LC2": ("#009e73", "^"),
    "RCholeskyQR": ("#0072b2", "v"),
    "RCLUPP": ("#d55e00", "o"),
    "RCLUPPr": ("#cc79a7", "P"),
}

# Errors below this, exact zeros included, are drawn at it.
SMALLEST_SHOWN = 1e-18

# Maps the value that varies to a matrix and the number of rows of its sketch.
Case = Callable[[Any], tuple[np.ndarray, int]]

plt.rcParams.update(
    {
        "figure.dpi": 80,
        "figure.constrained_layout.use": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
    }
)
# The experiments measure the loss that these warn of.
warnings.simplefilter("ignore", rclupp_nb.AccuracyWarning)


def some(values: Iterable[Any]) -> list[Any]:
    """Return all the values, or the first two in a quick run."""
    return list(values)[: 2 if QUICK else None]


def _is_randomized(method: str) -> bool:
    return method.startswith("R")


def _factor(method: str, x: np.ndarray, **sketch: Any) -> Any:
    """Return Q and R, or None after a breakdown."""
    try:
        return getattr(rclupp_nb, method.lower())(x, **sketch if _is_randomized(method) else {})
    except rclupp_nb.BreakdownError:
        return None


def accuracy(case: Case, values: Sequence[Any], seeds: int) -> pd.DataFrame:
    """Return the mean errors of the runs that finish, and the percentage that break down."""
    rows = []
    for value in some(values):
        x, s = case(value)
        for method in STYLES:
            for seed in some(range(seeds if _is_randomized(method) else 1)):
                factors = _factor(method, x, sketch="gaussian", sketch_size=s, rng=seed)
                row = {"method": method, "value": value, "breakdowns": 100 * (factors is None)}
                if factors is not None:
                    row["orthogonality"] = rclupp_nb.orthogonality(factors.Q)
                    row["residual"] = rclupp_nb.residual(x, *factors)
                rows.append(row)
    return pd.DataFrame(rows).groupby(["method", "value"], sort=False).mean()


def timing(case: Case, values: Sequence[Any], rounds: int = 7) -> pd.DataFrame:
    """Return the best milliseconds with each way of getting the sketch."""
    rows, cases = [], {value: case(value) for value in some(values)}
    # Cases and methods take turns, so that a slow spell of the machine falls on all of them.
    for _, (value, (x, s)) in itertools.product(some(range(rounds)), cases.items()):
        sketches = {
            "beforehand": {"sketch": rclupp_nb.GaussianSketch(s, rng=0).toarray(len(x))},
            "drawn": {"sketch": "gaussian", "sketch_size": s, "rng": 0},
            "sparse": {"sketch_size": s, "rng": 0},
        }
        for method in STYLES:
            row: dict[str, Any] = {"method": method, "value": value}
            for way, options in sketches.items():
                started = time.perf_counter()
                factors = _factor(method, x, **options)
                row[way] = np.nan if factors is None else 1e3 * (time.perf_counter() - started)
            rows.append(row)
    return pd.DataFrame(rows).groupby(["method", "value"], sort=False).min()


def _draw(results: pd.DataFrame, labels: dict[str, str], xlabel: str, title: str) -> None:
    """Draw a panel for each column; a cross along the top marks where every run broke down."""
    figure, axes = plt.subplots(1, len(labels), figsize=(12, 3.2))
    for ax, (column, ylabel) in zip(axes, labels.items(), strict=True):
        shown = results[column].clip(lower=SMALLEST_SHOWN)
        for k, (method, (colour, marker)) in enumerate(STYLES.items()):
            line = shown.loc[method]
            # Markers shrink from one method to the next, so that equal results stay visible.
            ax.plot(line, marker=marker, color=colour, label=method, ms=9 - k, lw=1.2)
            for value in line.index[line.isna()]:
                place = {"transform": ax.get_xaxis_transform(), "markeredgewidth": 2}
                ax.plot(value, 0.97 - 0.05 * k, "x", color=colour, **place)
        values = results.index.unique("value")
        ax.set(xlabel=xlabel, ylabel=ylabel, xscale="log" if values.min() > 0 else "linear")
        if values.dtype.kind == "i":
            ax.set_xticks(values, values.map("{:,}".format))
            ax.xaxis.minorticks_off()
        if column == "breakdowns":
            ax.set_ylim(-5, 105)
        else:
            spanned = results.stack() if ylabel.startswith("ms") else shown  # times share a scale
            low, high = np.log10([spanned.min(), spanned.max()])
            top = high + 0.2 * (high - low + 1)  # leaves room for the crosses
            ax.set(yscale="log", ylim=(10 ** np.floor(low - 0.05), 10 ** np.ceil(top)))
            ax.tick_params(axis="y", which="minor", labelleft=False)
    if results.isna().any(axis=None):
        axes[0].plot([], [], "kx", markeredgewidth=2, label="every run broke down")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(title)
    plt.show()


def draw_accuracy(results: pd.DataFrame, xlabel: str, title: str) -> None:
    """Draw the result of `accuracy`."""
    labels = {
        "orthogonality": r"mean $\|Q^TQ-I\|_F$",
        "residual": r"mean $\|QR-X\|_F$",
        "breakdowns": "breakdowns, % of runs",
    }
    _draw(results, labels, xlabel, title)


def draw_timing(results: pd.DataFrame, xlabel: str, title: str) -> None:
    """Draw the result of `timing`."""
    labels = {
        "beforehand": "ms, Gaussian S made beforehand",
        "drawn": "ms, Gaussian S drawn in the call",
        "sparse": "ms, sparse S (the default)",
    }
    _draw(results, labels, xlabel, title)


def table(results: pd.DataFrame) -> pd.DataFrame:
    """Return the mean orthogonality, with the breakdown rate beside it."""
    mean = results["orthogonality"].map("{:.1e}".format).replace("nan", "–")
    cells = mean + results["breakdowns"].map(" ({:.0f}%)".format)
    return cells.unstack("method", sort=False).rename("{:g}".format).rename_axis(None)
