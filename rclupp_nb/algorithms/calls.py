"""A call of a building block as a step: on its own, or in a function that is being studied."""

import collections
import contextlib
import contextvars
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rclupp_nb.algorithms.runs import StepwiseRun, finish
from rclupp_nb.algorithms.steps import operation_of
from rclupp_nb.arithmetic.native import native
from rclupp_nb.errors import BreakdownError
from rclupp_nb.simulation import Arithmetic, as_arithmetic
from rclupp_nb.validation import require_choice, require_real


class Call(NamedTuple):
    """A step with its checked operands, their type, and the options that every block takes."""

    step: Callable[..., Any]
    operands: tuple[Any, ...]
    dtype: np.dtype[Any]
    choice: Arithmetic | None
    name: str | None


class Names:
    """Keeps the names of a run's steps apart: the second "E_1" is "E_1#2"."""

    def __init__(self) -> None:
        self._uses: collections.Counter[str] = collections.Counter()

    def next(self, name: str) -> str:
        """Return the name of one more step that is called `name`."""
        self._uses[name] += 1
        return name if self._uses[name] == 1 else f"{name}#{self._uses[name]}"


class Listener:
    """Makes each block call of a user's function a step of a run."""

    def __init__(self, run: StepwiseRun, arithmetic: Any) -> None:
        given = arithmetic if isinstance(arithmetic, Mapping) else {"default": arithmetic}
        self._given = {key: as_arithmetic(value) for key, value in given.items()}
        self._run, self._names, self._keys = run, Names(), dict[str, None]()
        self.count = 0

    def perform(self, call: Call) -> tuple[Any, Arithmetic | None]:
        """Return the result of a call, and the arithmetic that it was given."""
        require_real(call.dtype, "an operand", "the laboratory")
        self.count, operation = self.count + 1, operation_of(call.step)
        shared = call.name or f"{operation}_{self.count}"
        name = self._names.next(shared)
        self._keys.update(dict.fromkeys([name, shared, operation]))
        choices = [self._given[key] for key in (name, shared, operation) if key in self._given]
        choice = choices[0] if choices else call.choice or self._given.get("default")
        self._run.native, self._run.choices[name] = native(call.dtype), choice
        return self._run(name, call.step, *call.operands), choice

    def require_keys_used(self) -> None:
        """Refuse a mapping that names a step which the finished function did not have."""
        for key in self._given:
            require_choice(key, [*self._keys, "default"], "step")

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Take the block calls that are made meanwhile, in this thread."""
        token = _listener.set(self)
        try:
            yield
        finally:
            _listener.reset(token)


_listener = contextvars.ContextVar[Listener | None]("listener", default=None)


def perform(call: Call) -> tuple[Any, Arithmetic | None]:
    """Return the finished result of a call, and the arithmetic that it was given."""
    if listener := _listener.get():
        return listener.perform(call)
    run = StepwiseRun(call.dtype, {"": call.choice})
    try:
        return finish(run.native, run.perform("", call.step, call.operands)), call.choice
    except BreakdownError as error:
        error.step = call.name
        raise
