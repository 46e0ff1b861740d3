"""Regrowing gives up a job for others, also where no single change would do that, and puts off what can wait."""

import math
from dataclasses import replace

import numpy as np
import pytest
from grids import one_year
from outages import ring, two_rings

import pp_expansion as ppe
from pp_expansion.core import meter
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.study import read_problem
from pp_expansion.solve.regrowing import Regrowing
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search

SECURE = ppe.Rules(n_minus_1=True)


def run_with_the_route(upgrade_cost, horizon=None, p_mw=2.5):
    """The ring is secure with a new route for a million, or with both of its ends upgraded."""
    net = ring((p_mw,) * 3, open_line=2)
    ppe.create_candidate_line_upgrades(net, [0, 3], "new", upgrade_cost)
    ppe.create_candidate_line_upgrades(net, [1, 2], "new", 1e4)
    ppe.create_candidate_line_upgrades(net, [1, 2], "old", 1e4, mode="add")
    ppe.create_candidate_line(net, 0, 2, 1.5, "old", 1e6)
    run = Run(with_security(read_problem(net, horizon or one_year(rules=SECURE))).problem)
    is_route = np.isclose(run.problem.ownership_cost.sum(axis=0), 1e6)
    run.offer(
        run.evaluate(
            replace(run.untouched(), units=np.tile(is_route, (run.problem.n_stages, 1)).astype(np.int64))
        )
    )
    assert run.has_plan and run.best.cost == pytest.approx(1e6)
    return run


@pytest.mark.parametrize(("upgrade_cost", "least"), [(1e5, 2e5), (6e5, 1e6)])
def test_it_is_given_up_only_if_that_pays(upgrade_cost, least):
    run = run_with_the_route(upgrade_cost)
    Regrowing(run).turn()
    assert run.best.is_valid and run.best.cost == pytest.approx(least)


def test_jobs_that_only_the_last_stage_needs_are_built_then():
    """The ring carries 6.9 MW after an outage, and its load passes that in the second stage."""
    run = run_with_the_route(1e5, ppe.Horizon([2030, 2032], 2034, 0.05, 0.05, rules=SECURE), p_mw=2.1)
    Regrowing(run).turn()
    assert run.best.is_valid and run.best.decision.units.sum(axis=1).tolist() == [0, 2]
    assert run.best.cost == pytest.approx(2e5 / 1.05**2)


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", [0, 1, 4])
def test_one_core_and_two_grow_the_same_plan(seed):
    def grown(threads):
        run = Run(with_security(read_problem(*two_rings(seed))).problem)
        with meter.Meter(None, math.inf, threads).running():
            run.offer(Search(run).construct(run.untouched()))
            Search(run).converge([5], 1)
            Regrowing(run).turn()
            return run.best.decision.key(), meter.done()

    assert grown(1) == grown(2)
