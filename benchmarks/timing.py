"""Races: contenders take turns, so that a slow spell of the machine meets them all alike."""

import dataclasses
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Calls = Mapping[str, Callable[[], Any]]

# Set by --quick: small sizes and one round, whose times mean nothing.
quick = False
# Set by --most-rounds.
most_rounds = 15

_FEWEST_ROUNDS = 5
_TURN_SECONDS = 0.02
# The second best peer races too if its probe is this close: brief calls vary more than long ones.
_REACH_OF_BRIEF, _REACH_OF_LONG, _BRIEF_SECONDS = 1.4, 1.15, 0.3
_IDLE_STEP = 0.012


def rounds(count: int) -> range:
    """Return the rounds of a measurement, within the options of this run."""
    return range(1 if quick else min(count, most_rounds))


def settle(most_seconds: float = 0.4) -> None:
    """Wait until no thread of this process works or spins, as the last library's do for a while."""
    for _ in range(int(most_seconds / _IDLE_STEP)):
        used = time.process_time()
        time.sleep(_IDLE_STEP)
        if time.process_time() - used < _IDLE_STEP / 5:
            break


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds of one call, and its result."""
    started = time.perf_counter()
    result = call()
    return time.perf_counter() - started, result


def _turn(call: Callable[[], Any], pauses: bool) -> float:
    if pauses and not quick:
        settle()
    times, started = [timed(call)[0]], time.perf_counter()
    while not quick and times[0] + time.perf_counter() - started < _TURN_SECONDS:
        times.append(timed(call)[0])
    return statistics.median(times)


def _probe(name: str, call: Callable[[], Any], check: Callable[[str, Any], Any]) -> float:
    if not quick:
        settle()
    seconds, result = timed(call)
    check(name, result)
    del result
    # A first call that is short says more about caches than about the contender.
    return min(_turn(call, pauses=True), seconds) if seconds < _BRIEF_SECONDS else seconds


@dataclasses.dataclass
class Race:
    """Each contender's seconds, round by round; a peer that was out of reach has only its probe."""

    times: dict[str, np.ndarray]
    probes: dict[str, float]

    def seconds(self) -> dict[str, float]:
        """Return the median time of everyone."""
        return self.probes | {name: float(np.median(times)) for name, times in self.times.items()}

    def fastest_peer(self) -> str:
        """Return the name of the peer with the best median."""
        return min(self.probes.keys() & self.times.keys(), key=self.seconds().__getitem__)

    def slowest(self, *names: str) -> str:
        """Return the name with the worst median."""
        return max(names, key=self.seconds().__getitem__)

    def speedup(self, name: str, over: str) -> np.ndarray:
        """Return how many times as fast one contender was as another, in each round."""
        return self.times[over] / self.times[name]


def race(
    ours: Calls,
    peers: Calls,
    check: Callable[[str, Any], Any],
    *,
    seconds: float = 2.0,
    fewest: int = _FEWEST_ROUNDS,
    pauses: bool = True,
) -> Race:
    """Check everyone's result, then race ours and the fastest peers for about `seconds`."""
    probes = {name: _probe(name, call, check) for name, call in peers.items()}
    best = sorted(probes, key=probes.__getitem__)[:2]
    reach = _REACH_OF_BRIEF if best and probes[best[0]] < _BRIEF_SECONDS else _REACH_OF_LONG
    calls = {name: peers[name] for name in best if probes[name] <= reach * probes[best[0]]}
    for name, call in ours.items():
        check(name, call())
    calls |= ours

    times: dict[str, list[float]] = {name: [] for name in calls}
    deadline = time.perf_counter() + seconds
    for done in rounds(most_rounds):
        if done >= fewest and time.perf_counter() > deadline:
            break
        for name in reversed(calls) if done % 2 else calls:
            times[name].append(_turn(calls[name], pauses))
    return Race({name: np.array(found) for name, found in times.items()}, probes)
