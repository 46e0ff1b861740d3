import copy
import functools
import gc
import logging

import pandapower.networks as pn
import pytest
import simbench

from pp_expansion.core import clock
from pp_expansion.solve.run import FALSE_BOUNDS
from pp_expansion.solve.warm_up import compile_kernels


def pytest_configure():
    """Compile before the workers start, or each would do all of it."""
    compile_kernels(progress=False)


def pytest_collection_finish():
    """Spare the garbage collector from going through the libraries' objects again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@functools.cache
def _load(name):
    return simbench.get_simbench_net(name) if name.startswith("1-") else getattr(pn, name)()


@pytest.fixture(scope="session")
def public_net():
    """A fresh copy of a pandapower or SimBench net, by its function's name or its code."""
    return lambda name: copy.deepcopy(_load(name))


class StoppedClock:
    """Time passes only when a test says so, and by a microsecond with each reading."""

    seconds = 0.0

    def __call__(self):
        self.seconds += 1e-6
        return self.seconds


@pytest.fixture
def stopped_clock(monkeypatch):
    """For the tests of time limits. All others run on the real clock."""
    monkeypatch.setattr(clock, "now", StoppedClock())
    return clock.now


@pytest.fixture(scope="session", autouse=True)
def false_bounds():
    """The bounds that were found above the cost of a valid plan."""
    found, handler = [], logging.Handler()
    handler.emit = lambda record: found.append(record.getMessage())
    FALSE_BOUNDS.addHandler(handler)
    FALSE_BOUNDS.setLevel(logging.INFO)
    return found


@pytest.fixture(autouse=True)
def fail_on_a_false_bound(false_bounds):
    yield
    found, false_bounds[:] = list(false_bounds), []
    assert not found
