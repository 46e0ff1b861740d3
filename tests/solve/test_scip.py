"""SCIP leaves other threads running, and stops when it is told to."""

import threading

import numpy as np
import pyomo.environ as pyo
import pytest

from pp_expansion.core import meter
from pp_expansion.solve.formulation import solvers
from pp_expansion.solve.formulation.highs import Request


def endless():
    """Six sums that must each be halved at once: hours of branching."""
    model, weights = pyo.ConcreteModel(), np.random.default_rng(5).integers(1, 200, (6, 50)).tolist()
    model.taken, model.halves = pyo.Var(range(50), within=pyo.Binary), pyo.ConstraintList()
    for row in weights:
        model.halves.add(pyo.sum_product(row, model.taken, index=range(50)) == sum(row) // 2)
    model.cost = pyo.Objective(expr=7 + model.taken[0])
    return model


def test_another_thread_stops_it(capfd):
    with meter.until(meter.clock.now() + 3600) as running, pytest.raises(meter.Stopped):
        threading.Timer(0.3, running.stop).start()
        solvers.solve("scip", endless(), None, Request(0.0))
    assert not capfd.readouterr().out


def test_it_ends_at_its_share_of_the_time_with_a_bound(stopped_clock):
    with meter.until(stopped_clock() + 0.2):
        answer = solvers.solve("scip", endless(), None, Request(0.0))
    assert answer.objective is None and answer.bound <= 8
