import copy
import functools
import gc
import logging

import pandapower as pp
import pandapower.networks as pn
import pytest
from simbench import get_simbench_net

from pp_expansion.core import clock
from pp_expansion.present.report import markup
from pp_expansion.solve.entry import compile_kernels
from pp_expansion.solve.run import FALSE_BOUNDS


def pytest_configure():
    """Compile before the workers start, or each would do all of it."""
    compile_kernels(progress=False)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("quick_for")
        if quick and any(item.callspec.params[name] not in values for name, values in quick.kwargs.items()):
            item.add_marker(pytest.mark.long)


def pytest_collection_finish():
    """Spare the garbage collector from going through the libraries' objects again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def make_each_empty_table_once():
    """pandapower takes a tenth of a second over the tables of each net that it makes or reads."""
    create, made = pp.pandapowerNet.create_dataframes, {}

    def from_copies(structure):
        for name, columns in structure.items():
            if isinstance(columns, dict):
                key = name, repr(columns)
                made[key] = made[key] if key in made else create({name: columns})[name]
                structure[name] = made[key].copy()
        return structure

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pp.pandapowerNet, "create_dataframes", from_copies)
        yield


@pytest.fixture(scope="module", autouse=True)
def render_pictures_only_for_their_own_tests(request):
    """The other tests' reports have them drawn, but not turned into pixels."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name != "present":
            patch.setattr(markup, "_as_png", lambda figure: b"")
        yield


@functools.cache
def _load(name):
    return get_simbench_net(name) if name.startswith("1-") else getattr(pn, name)()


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
