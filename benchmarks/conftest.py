"""How a figure is saved. Each test reports one, with a sample for each round.

pytest-benchmark stores and compares times, and on a shared machine only ratios hold still. So
it is given a clock that replays the samples, inverted where more is better: its medians are then
the figures, and ``--benchmark-compare-fail`` fails when one has become worse.
"""

from importlib import metadata

import numba
import numpy as np
import pytest

from benchmarks import tables, timing
from rclupp_nb.runtime import sizes

_VERSIONED = ("numba", "numpy", "scipy", "scikit-learn", "torch", "dask")
_readings = []


def _replayed_clock():
    return _readings.pop(0)


class Report:
    """Saves the one figure of a test."""

    def __init__(self, benchmark, section):
        self._benchmark, self._section = benchmark, section

    def _save(self, name, samples, unit, is_cost, target, facts):
        samples = np.atleast_1d(np.asarray(samples, float))
        assert ((samples > 0) & np.isfinite(samples)).all()
        low, median, high = np.percentile(samples, [25, 50, 75]).tolist()
        self._benchmark.group = self._section
        self._benchmark.extra_info.update(
            facts, name=name, unit=unit, is_cost=is_cost, target=target
        )
        self._benchmark.extra_info.update(median=median, low=low, high=high, rounds=len(samples))
        costs = samples if is_cost else 1 / samples
        _readings[:] = [reading for cost in costs.tolist() for reading in (0.0, cost)]
        self._benchmark.pedantic(lambda: None, rounds=len(samples))

    def gain(self, name, samples, unit="×", at_least=None, **facts):
        """Save a figure of which more is better."""
        self._save(name, samples, unit, False, at_least, facts)

    def cost(self, name, samples, unit="×", at_most=None):
        """Save a figure of which less is better."""
        self._save(name, samples, unit, True, at_most, {})

    def over_peers(self, name, race, *ours, at_least=None, **facts):
        """Save the speed-up of the slowest of `ours` over the fastest peer."""
        peer = race.fastest_peer()
        samples = race.speedup(race.slowest(*ours), over=peer)
        self.gain(name, samples, at_least=at_least, peer=peer, seconds=race.seconds(), **facts)


@pytest.fixture
def report(benchmark, request):
    return Report(benchmark, request.path.stem.removeprefix("test_"))


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="small sizes, whose times mean nothing")
    parser.addoption("--most-rounds", type=int, default=timing.most_rounds, help="of one figure")


def pytest_configure(config):
    timing.quick = config.getoption("--quick")
    timing.most_rounds = max(config.getoption("--most-rounds"), 1)


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.benchmark(timer=_replayed_clock))


def pytest_benchmark_update_machine_info(machine_info):
    installed = {found.name: found.version for found in metadata.distributions()}
    machine_info.update(
        versions={name: installed[name] for name in _VERSIONED if name in installed},
        threads=numba.get_num_threads(),
        vector_bits=8 * sizes.VECTOR_BYTES,
    )


@pytest.hookimpl(tryfirst=True)
def pytest_terminal_summary(terminalreporter, config):
    figures = [done.extra_info for done in config._benchmarksession.benchmarks if done]
    if figures and not timing.quick:
        terminalreporter.section("figures and targets")
        terminalreporter.write_line(tables.targets(figures))
