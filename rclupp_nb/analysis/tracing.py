"""`trace`: a run of one of the paper's algorithms, with every step's error measured."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rclupp_nb.algorithms import steps as algorithm_steps
from rclupp_nb.algorithms.runs import StepwiseRun
from rclupp_nb.analysis import display
from rclupp_nb.analysis.diagnostics import Diagnostics, diagnose
from rclupp_nb.analysis.measures import orthogonality, residual
from rclupp_nb.analysis.step_errors import Step, measure
from rclupp_nb.analysis.study import Study
from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arithmetic.simulated import Simulated
from rclupp_nb.arrays import Array
from rclupp_nb.errors import BreakdownError
from rclupp_nb.runtime import linking
from rclupp_nb.tall import InMemory

_RECORD_FIELDS = ("operation", "arithmetic", "error", "bound", "ratio", "flops", "seconds")


def _plain(value: Any) -> Any:
    """Return a matrix of any kind as a float64 array, and anything else as it is."""
    value = value.result() if isinstance(value, InMemory) else value
    is_matrix = isinstance(value, np.ndarray) and value.ndim == 2
    return value.astype(np.float64, copy=False) if is_matrix else value


class _TracedRun(StepwiseRun):
    def __init__(self, study: Study) -> None:
        super().__init__(study.x.dtype, study.choices)
        self.steps: dict[str, Step] = {}
        self.operands: dict[str, list[Any]] = {}

    def execute(
        self, name: str, step: Callable[..., Any], arithmetic: KernelArithmetic, operands: list[Any]
    ) -> Any:
        state = arithmetic.state if isinstance(arithmetic, Simulated) else np.empty(0)
        initial = state.copy()
        # A run that waited for the compiler is repeated, with the same random numbers.
        while True:
            state[:] = initial
            fresh = [x.afresh() if isinstance(x, InMemory) else x for x in operands]
            builds, started = linking.builds(), time.perf_counter()
            result = super().execute(name, step, arithmetic, fresh)
            seconds = time.perf_counter() - started
            if linking.builds() == builds:
                break

        made = list(result) if isinstance(result, tuple) else [result]
        if step is algorithm_steps.householder:  # the algorithms never form Q_s, but E_c needs it
            state[:] = initial
            q = operands[0].householder_qr()[0].result()
            made.insert(0, q * np.where(result.diagonal() < 0, -1, 1))
        choice = self.choices[name]
        label = str(self.format(name)) + (f" {choice.rounding}" if choice else "")
        given = self.operands[name] = list(map(_plain, operands))
        made = list(map(_plain, made))
        u = self.unit_roundoff(name)
        self.steps[name] = measure(name, arithmetic, label, u, given, made, seconds)
        return result


class Trace:
    """What `trace` returns. It prints as a table, in a terminal and in Jupyter.

    Attributes
    ----------
    method : str
    q, r : ndarray or None
        The factors, with the bits of the untraced call; None after a breakdown.
    orthogonality, residual : float or None
        ‖QᵀQ - I‖_F and ‖QR - X‖_F, for X as it was given.
    steps : dict of Step
        The finished steps in running order, by the name of their error matrix.
    breakdown : BreakdownError or None
        What stopped the run.
    diagnostics : Diagnostics
        The quantities of the paper's analysis, and which of its hypotheses hold.

    Examples
    --------
    >>> from rclupp_nb import gallery
    >>> failed = trace(gallery.svd(500, 20, kappa=1e14), "choleskyqr2")
    >>> list(failed.steps), failed.breakdown.step
    (['E_1'], 'E_2')
    """

    def __init__(self, study: Study, is_simulated: bool) -> None:
        run = _TracedRun(study)
        outcome = study.run(run)
        self.method: str = study.method.listing.__name__
        self.steps = run.steps
        self.breakdown = outcome if isinstance(outcome, BreakdownError) else None
        self.q: Array | None = None
        self.r: Array | None = None
        self.orthogonality: float | None = None
        self.residual: float | None = None
        if not isinstance(outcome, BreakdownError):
            dtype = np.float64 if is_simulated else study.x.dtype
            self.q, self.r = q, r = outcome.q.result().astype(dtype), outcome.r.astype(dtype)
            self.orthogonality, self.residual = orthogonality(q), residual(study.x, q, r)

        # Diagnostics come later, if at all, and the user may have changed X by then.
        x = study.x.astype(np.float64)
        operands = {
            name: [x if operand is study.x else operand for operand in run.operands[name]]
            for name in run.operands.keys() & {"E_a", "E_b"}
        }
        u = max(map(run.unit_roundoff, study.method.steps))
        self._diagnose = functools.partial(diagnose, self.method, x, self.steps, operands, u)
        self._title = f"{self.method} of a {x.shape[0]}×{x.shape[1]} matrix"

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        """The quantities of the paper's analysis, computed when first asked for."""
        return self._diagnose()

    def _notes(self) -> list[str]:
        found = dataclasses.asdict(self.diagnostics)
        notes = [str(self.breakdown)] if self.breakdown else []
        for name in ("orthogonality", "residual"):
            value, bound = getattr(self, name), found.pop(f"{name}_bound")
            if value is not None:
                notes.append(f"{name} {value:.1e}" + (f" (bound {bound:.1e})" if bound else ""))
        hypotheses = found.pop("hypotheses")
        numbers = [f"{name} {value:.2g}" for name, value in found.items() if value is not None]
        notes += [", ".join(numbers[k : k + 5]) for k in range(0, len(numbers), 5)]
        if hypotheses:
            failing = ", ".join(name for name, holds in hypotheses.items() if not holds)
            notes.append(f"hypotheses of the theorem that fail: {failing or 'none'}")
        return notes

    def __repr__(self) -> str:
        return display.as_text(self._title, list(self.steps.values()), self._notes())

    def _repr_html_(self) -> str:
        return display.as_html(self._title, list(self.steps.values()), self._notes())

    def plot(self, ax: Any = None) -> Any:
        """Draw each step's error against its bound, and return the matplotlib axes.

        Examples
        --------
        >>> trace([[1.0], [2.0]], "choleskyqr").plot().get_xlabel()
        'step'
        """
        failed_step = self.breakdown.step if self.breakdown else None
        return display.as_chart(self._title, list(self.steps.values()), failed_step, ax)

    def to_records(self) -> list[dict[str, Any]]:
        """Return a dict of plain values for each step, for pandas or JSON.

        Examples
        --------
        >>> trace([[1.0], [2.0]], "choleskyqr").to_records()[0]["step"]
        'E_1'
        """
        return [
            {"step": name} | {field: getattr(step, field) for field in _RECORD_FIELDS}
            for name, step in self.steps.items()
        ]


def trace(X: ArrayLike, method: str = "rclupp", *, arithmetic: Any = None, **options: Any) -> Trace:
    """Run one of the paper's algorithms, and measure each step's error against its bound.

    Parameters
    ----------
    X : array_like, shape (m, n)
    method : str
        The name of one of the paper's algorithms.
    arithmetic, **options
        As that algorithm takes them.

    Returns
    -------
    Trace
        A breakdown is recorded in it, not raised.

    Examples
    --------
    >>> from rclupp_nb import gallery
    >>> result = trace(gallery.svd(500, 10, kappa=1e8), rng=0)
    >>> list(result.steps)[:6]
    ['E_a', 'E_b', 'E_c', 'E_d', 'E_e', 'E_1']
    >>> all(step.error < step.bound for step in result.steps.values())
    True
    """
    return Trace(Study(X, method, arithmetic, options), is_simulated=arithmetic is not None)
