"""The lossless check proves a plain lack of capacity, and never where a plan exists."""

from dataclasses import replace

import pandapower as pp
import pytest
from grids import feeder, one_year
from rings import all_plans, meshed_stage

import pp_expansion as ppe
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.reduce import single_stage
from pp_expansion.network.study import read_problem
from pp_expansion.solve.bounds.capacity import lacks_capacity
from pp_expansion.solve.run import Run


def is_refuted(net, horizon):
    return lacks_capacity(Run(read_problem(net, horizon).problem))


@pytest.mark.parametrize(("p_mw", "lacks"), [(3.0, False), (4.5, True)])
def test_three_loads_do_not_go_into_two_feeders(p_mw, lacks):
    """Each feeder carries 6.9 MW, or 7.6 MW at the highest voltage. Both together would be enough."""
    net = feeder([p_mw] * 3)
    pp.create_line(net, 3, 0, 1.0, "old", in_service=False)
    net.line["switchable"] = True
    assert is_refuted(net, one_year()) == lacks


def two_upgrades(budget):
    net = feeder([0.1, 9.0])
    ppe.create_candidate_line_upgrades(net, [0, 1], "new", 100.0)
    return net, ppe.Horizon([2030, 2031], 2032, 0.05, budget=budget)


@pytest.mark.parametrize(("budget", "lacks"), [(100, False), (99, True)])
def test_the_budgets_of_all_stages_count_together(budget, lacks):
    assert is_refuted(*two_upgrades(budget)) == lacks
    last = single_stage(read_problem(*two_upgrades(budget)).problem, 1)
    assert last.rule_limits[0] / last.rules.toarray()[0] == pytest.approx([2 * budget / 100] * 2)


def test_a_generator_that_could_be_built_counts():
    net = feeder([9.0])
    assert is_refuted(net, one_year())
    ppe.create_candidate_dg(net, 1, 3.0, 1e6, "dispatchable")
    assert not is_refuted(net, one_year())


@pytest.mark.parametrize("seed", range(100, 108))
def test_it_refutes_only_studies_without_a_plan(seed):
    problem = meshed_stage(seed)
    for factor in (1.0, 1.4, 2.0, 3.0, 6.0):
        heavier = replace(problem, p=factor * problem.p, q=factor * problem.q, s_peak=factor * problem.s_peak)
        if lacks_capacity(Run(heavier)):
            assert not any(each.is_valid for each in all_plans(PowerFlow(heavier)))
            return
    pytest.fail("Six times the load is beyond every rating.")
