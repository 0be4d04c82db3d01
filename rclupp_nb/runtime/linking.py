"""Separate compilation: a kernel calls another by its address, as in a C program.

Left alone, Numba copies a callee's code into each caller and optimises it again there, level
upon level. That multiplies the time to compile by five and gains nothing for long loops.
"""

import importlib
from typing import Any, NamedTuple

import llvmlite.binding as llvm


class Callee(NamedTuple):
    """What a cached caller needs to find a kernel again in another process."""

    symbol: str
    module: str
    name: str
    signature: tuple[Any, ...]


_published: dict[str, Callee] = {}


def _define(symbol: str, built: Any) -> None:
    llvm.add_symbol(symbol, built.library.get_pointer_to_function(built.fndesc.mangled_name))


def publish(function: Any, signature: tuple[Any, ...], built: Any) -> None:
    """Make later callers of this build link to it instead of copying it."""
    symbol = built.fndesc.mangled_name
    if symbol not in _published:
        _published[symbol] = Callee(symbol, function.__module__, function.__name__, signature)
        _define(symbol, built)
        built.library._get_module_for_linking = lambda: llvm.parse_assembly("")


def builds() -> int:
    """Return how many kernels this process has compiled or loaded."""
    return len(_published)


def callees(built: Any) -> list[Callee]:
    """Return the published kernels that a fresh build calls."""
    declared = (f.name for f in built.library._final_module.functions if f.is_declaration)
    return [_published[symbol] for symbol in declared if symbol in _published]


def resolve(callee: Callee) -> None:
    """Load or compile a callee, under the symbol that its cached caller expects."""
    dispatcher = getattr(importlib.import_module(callee.module), callee.name)
    dispatcher.compile(callee.signature)
    _define(callee.symbol, dispatcher.overloads[callee.signature])
