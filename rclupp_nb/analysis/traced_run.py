"""The run behind a trace, which times each step, watches its range and measures its error."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rclupp_nb.algorithms import steps
from rclupp_nb.algorithms.runs import StepwiseRun, convert, finish
from rclupp_nb.analysis import ranges
from rclupp_nb.analysis.step_errors import Roundoff, Step, factor_names, measure
from rclupp_nb.analysis.study import Study, simulation_of
from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.arithmetic.simulated import Simulated
from rclupp_nb.errors import BreakdownError
from rclupp_nb.runtime import linking
from rclupp_nb.sketches import DenseSketch, Sketch
from rclupp_nb.tall import InMemory


def _entries(value: Any) -> Any:
    return value.result() if isinstance(value, InMemory) else value


def _is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2


def _plain(value: Any, copy: bool = False) -> Any:
    """Return a matrix of any kind as a float64 array, and anything else as it is."""
    value = _entries(value)
    if not isinstance(value, np.ndarray):
        return value
    return value.astype(np.float64 if value.ndim == 2 else value.dtype, copy=copy)


def _timed(step: Callable[..., Any], arithmetic: KernelArithmetic, operands: list[Any]) -> Any:
    """Return the finished result of a step, and its seconds."""
    state = arithmetic.state if isinstance(arithmetic, Simulated) else np.empty(0)
    initial = state.copy()
    # A run that waited for the compiler is repeated, with the same random numbers.
    while True:
        state[:] = initial
        fresh = [x.afresh() if isinstance(x, InMemory) else x for x in operands]
        builds, started = linking.builds(), time.perf_counter()
        result = finish(arithmetic, step(arithmetic, *fresh))
        seconds = time.perf_counter() - started
        if linking.builds() == builds:
            return result, seconds


def _native_events(
    step: Callable[..., Any], arithmetic: KernelArithmetic, operands: list[Any], made: list[Any]
) -> tuple[bool, bool]:
    """Return whether a native step underflowed and overflowed; if in doubt, simulate it to see."""
    matrices = [x for x in (*map(_entries, operands), *made) if _is_matrix(x)]
    for s in (x for x in operands if isinstance(x, Sketch)):
        matrices += [part.matrix for part in s._parts if isinstance(part, DenseSketch)]
    if not ranges.may_underflow(arithmetic.format, matrices):
        return False, False
    watched = simulation_of(arithmetic.dtype)
    watched.watch_range()
    finish(watched, step(watched, *(convert(watched, x) for x in operands)))
    return watched.take_range_events()


class TracedRun(StepwiseRun):
    """Finishes and measures each step before the next."""

    def __init__(self, study: Study) -> None:
        super().__init__(study.x.dtype, {})
        self._is_listing, self._has_paper_names = study.is_listing, study.has_paper_names
        self.steps: dict[str, Step] = {}
        self.operands: dict[str, list[Any]] = {}  # those that the diagnostics need
        self.failed_step_underflowed = False

    def _label(self, name: str) -> str:
        if (choice := self.choices[name]) is None:
            return str(self.format(name))
        wider = f", sums in {choice.accumulate}" if choice.accumulate else ""
        order = ", recursive" if choice.summation == "recursive" else ""
        return f"{choice.format} {choice.rounding}{wider}{order}"

    def _roundoff(self, name: str) -> Roundoff:
        u, choice = self.unit_roundoff(name), self.choices[name]
        if choice is None or choice.accumulate in (None, choice.format):
            return Roundoff(u, 0.0)
        return Roundoff(u * 2.0 ** (choice.format.precision - choice._settings.summed.precision), u)

    def perform(self, name: str, step: Callable[..., Any], operands: Sequence[Any]) -> Any:
        arithmetic = self.start(name)
        rounded = [convert(arithmetic, operand) for operand in operands]
        pairs = zip(map(_entries, operands), map(_entries, rounded), strict=True)
        left_range = any(
            ranges.left_range(arithmetic.format, *x) for x in pairs if _is_matrix(x[0])
        )
        if isinstance(arithmetic, Simulated):
            arithmetic.watch_range()
            arithmetic.take_range_events()
            initial = arithmetic.state.copy()
        try:
            result, seconds = _timed(step, arithmetic, rounded)
        except BreakdownError:
            if isinstance(arithmetic, Simulated):
                self.failed_step_underflowed = arithmetic.take_range_events()[0]
            raise

        # A user's function may go on to change what it gets.
        parts = result if isinstance(result, tuple) else [result]
        made = [_plain(part, copy=not self._is_listing) for part in parts]
        if isinstance(arithmetic, Simulated):
            underflowed, overflowed = arithmetic.take_range_events()
            arithmetic.state[:] = initial
        else:
            underflowed, overflowed = _native_events(step, arithmetic, rounded, made)
        operation = steps.operation_of(step)
        if operation == "householder":
            underflowed |= ranges.has_subnormal_diagonal(arithmetic.format, made[-1])
        if step is steps.householder:  # the algorithms never form Q_s, but E_c needs it
            q = _plain(rounded[0].householder_qr()[0])
            made.insert(0, q * np.where(result.diagonal() < 0, -1, 1))

        given = list(map(_plain, rounded))
        if self._is_listing and name in ("E_a", "E_b"):
            self.operands[name] = given
        paper_name = name.partition("#")[0] if self._has_paper_names else None
        self.steps[name] = Step(
            name,
            operation,
            self._label(name),
            dict(zip(factor_names(paper_name, operation), made, strict=True)),
            *measure(paper_name, step, arithmetic, self._roundoff(name), given, made),
            seconds,
            underflowed,
            overflowed,
            left_range,
        )
        return result
