"""Operating cases have their own limits and switch states, and share what is built."""

from dataclasses import replace

import pandapower as pp
import pytest
from grids import feeder, one_year

import pp_expansion as ppe
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import violations_in
from pp_expansion.model.plan import Limit
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search


def searched(problem):
    run = Run(problem)
    search = Search(run)
    run.offer(search.construct(run.untouched()))
    search.converge([30] * 6, 3)
    return run.best


@pytest.mark.parametrize(
    ("field", "limit", "kind"), [("max_loading", 0.25, Limit.LOADING), ("v_min", 0.998**2, Limit.LOW_VOLTAGE)]
)
def test_a_light_case_with_tight_limits_calls_for_an_upgrade(field, limit, kind):
    net = feeder([4.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 100.0)
    problem = read_problem(net, one_year({"hours": [0, 0], "load": [1, 0.5]})).problem
    assert searched(problem).cost == 0
    cases = problem.cases.copy()
    cases[field][1] = limit
    problem = replace(problem, cases=cases)

    today = PowerFlow(problem).run(Run(problem).untouched())
    net.load["scaling"] = 0.5
    pp.runpp(net)
    expected = net.res_line.loading_percent[0] / limit if kind == Limit.LOADING else net.res_bus.vm_pu[1]
    assert violations_in(problem, today, 0) == []
    assert [(one.kind, one.value) for one in violations_in(problem, today, 1)] == [
        (kind, pytest.approx(expected))
    ]
    best = searched(problem)
    assert best.is_valid and best.cost == 100
