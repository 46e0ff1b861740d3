"""Operating cases have their own limits and switch states, and share what is built."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from grids import feeder, holds, one_year

import pp_expansion as ppe
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import violations_in
from pp_expansion.model.records import OUTAGE
from pp_expansion.model.reduce import only_cases
from pp_expansion.model.violations import Limit
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search


def searched(problem):
    run = Run(problem)
    search = Search(run)
    run.offer(search.construct(run.untouched()))
    search.converge([30] * 6, 3, run.offer)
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
    pp.runpp(net, numba=False)
    expected = net.res_line.loading_percent[0] / limit if kind == Limit.LOADING else net.res_bus.vm_pu[1]
    assert violations_in(problem, today, 0) == []
    assert [(one.kind, one.value) for one in violations_in(problem, today, 1)] == [
        (kind, pytest.approx(expected))
    ]
    best = searched(problem)
    assert best.is_valid and best.cost == 100


def test_an_outage_has_its_own_switch_state_and_shares_the_investments():
    """A ring of lines for 6.9 MVA. Without line 0, lines 3 and 2 carry 9 and 7.5 MW, and line 1 only 4 MW."""
    net = feeder([4.0, 3.5, 1.5])
    pp.create_line(net, 3, 0, 1.0, "old", in_service=False)
    net.line["switchable"] = True
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", [1.0, 10.0, 100.0, 1000.0])
    study = read_problem(net, one_year())
    edge_of = {edge.members[0].element[1]: at for at, edge in enumerate(study.grid.edges) if at}
    problem = only_cases(study.problem, np.array([0, 0]))
    cases = problem.cases.copy()
    cases["state"][1], cases["weight"][1] = 1, 0
    best = searched(replace(problem, cases=cases, outages=np.array([(0, edge_of[0])], OUTAGE)))
    assert best.is_valid and best.cost == 1100

    for line in (2, 3):
        pp.change_std_type(net, line, "new")
    for state, closed in enumerate(best.decision.closed):
        net.line["in_service"] = [closed[edge_of[line]] for line in net.line.index]
        assert holds(net) and not (state and net.line.in_service[0])
        np.testing.assert_allclose(np.sqrt(best.v[state]), net.res_bus.vm_pu, atol=1e-8)
