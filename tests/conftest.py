import copy
import functools

import pandapower.networks as pn
import pytest
import simbench


@functools.cache
def _load(name):
    return simbench.get_simbench_net(name) if name.startswith("1-") else getattr(pn, name)()


@pytest.fixture(scope="session")
def public_net():
    """A fresh copy of a pandapower or SimBench net, by its function's name or its code."""
    return lambda name: copy.deepcopy(_load(name))
