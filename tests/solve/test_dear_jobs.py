"""A job that is far dearer than the rest is given up for others, also where no single change would do that."""

from dataclasses import replace

import numpy as np
import pytest
from grids import one_year
from outages import ring

import pp_expansion as ppe
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.dear_jobs import DearJobs


def run_with_the_route(upgrade_cost):
    """The ring is secure with a new route for a million, or with both of its ends upgraded."""
    net = ring((2.5, 2.5, 2.5), open_line=2)
    ppe.create_candidate_line_upgrades(net, [0, 3], "new", upgrade_cost)
    ppe.create_candidate_line_upgrades(net, [1, 2], "new", 1e4)
    ppe.create_candidate_line_upgrades(net, [1, 2], "old", 1e4, mode="add")
    ppe.create_candidate_line(net, 0, 2, 1.5, "old", 1e6)
    run = Run(with_security(read_problem(net, one_year(rules=ppe.Rules(n_minus_1=True)))).problem)
    is_route = run.problem.own_cost.sum(axis=0) == 1e6
    run.offer(run.evaluate(replace(run.untouched(), units=is_route[None].astype(np.int64))))
    assert run.has_plan and run.best.cost == pytest.approx(1e6)
    return run


@pytest.mark.parametrize(("upgrade_cost", "least"), [(1e5, 2e5), (6e5, 1e6)])
def test_it_is_given_up_only_if_that_pays(upgrade_cost, least):
    run = run_with_the_route(upgrade_cost)
    DearJobs(run).try_all()
    assert run.best.is_valid and run.best.cost == pytest.approx(least)
