"""Dealing chunks of work to threads, in waves short enough for Ctrl-C."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from rclupp_nb.arithmetic.operations import KernelArithmetic
from rclupp_nb.kernels.work_queue import new_queue
from rclupp_nb.runtime import sizes, threads

# Random streams follow the launches, so simulated waves are sized for a fixed number of workers.
_SIMULATED_WORKERS = 4

Result = TypeVar("Result")


def interruptibly(
    arithmetic: KernelArithmetic, flops: float, call: Callable[..., Result], *arguments: Any
) -> Result:
    """Return ``call(*arguments)``, which does `flops` on each thread, without delaying Ctrl-C."""
    # A log is small, and must not be written to after its owner has gone.
    if flops * arithmetic.slowdown <= 2 * sizes.WAVE_FLOPS or arithmetic.is_sequential:
        return call(*arguments)
    try:
        return threads.await_aside(call, *arguments)
    except KeyboardInterrupt:
        arithmetic.abandon()
        raise


def is_small(arithmetic: KernelArithmetic, flops: float) -> bool:
    """Return whether work is done sooner than the other threads could be woken for it."""
    return flops * arithmetic.slowdown < sizes.PARALLEL_FLOPS


def planned_workers(arithmetic: KernelArithmetic) -> int:
    """Return the number of workers to cut work for."""
    return threads.available() if arithmetic.slowdown == 1 else _SIMULATED_WORKERS


class Plan:
    """How many workers take `chunks` chunks, `flops` in all, and how many chunks at a time.

    `wave` is a power of two, so that each wave's partial sums of `chunk_bytes` each form a
    subtree of the one fixed summation tree. A driver may cut each chunk into `parts` tasks.
    """

    def __init__(
        self,
        arithmetic: KernelArithmetic,
        chunks: int,
        flops: float,
        chunk_bytes: int = 0,
        parts: int = 1,
    ) -> None:
        self.arithmetic, self.chunks, self.flops = arithmetic, chunks, flops
        slowdown = arithmetic.slowdown
        work = max(flops * slowdown, 1)
        self.parts = parts
        alone = chunks * parts < 2 or is_small(arithmetic, flops) or arithmetic.is_sequential
        self.workers = 1 if alone else min(threads.available(), chunks * parts)
        planned = self.workers if slowdown == 1 else planned_workers(arithmetic)
        held = max(sizes.WAVE_BYTES / max(chunk_bytes, 1), chunks / (planned * sizes.FEW_WAVES))
        each = min(sizes.WAVE_FLOPS * chunks / work, held)
        at_once = sizes.ceil_div(planned * max(int(min(each, chunks)), 1), parts)
        self.wave = 1 << (at_once - 1).bit_length()

    def waves(self) -> Iterator[tuple[int, int]]:
        """Yield the range of chunks of each wave."""
        for first in range(0, self.chunks, self.wave):
            yield first, min(first + self.wave, self.chunks)

    def launch(self, driver: Callable[..., None], first: int, last: int, *arguments: Any) -> None:
        """Call ``driver(workers, queue, arithmetic, *arguments)`` for chunks `first` to `last`."""
        self.arithmetic.begin_launch()
        workers = min(self.workers, (last - first) * self.parts)
        each = self.flops * (last - first) / (self.chunks * workers)
        queue = new_queue(workers, first * self.parts, last * self.parts)
        arguments = driver, workers, queue, self.arithmetic, *arguments
        interruptibly(self.arithmetic, each, threads.run, *arguments)

    def run(self, driver: Callable[..., None], *arguments: Any) -> None:
        """Launch every wave."""
        for first, last in self.waves():
            self.launch(driver, first, last, *arguments)
