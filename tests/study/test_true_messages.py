"""What an error, a note or a table says of a failure is so in pandapower."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from grids import feeder, holds, one_year, plan, solved, street

import pp_expansion as ppe
from pp_expansion.flow.findings import broken_limits
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.study.phrases import LIMIT_TERMS

GROWING = ppe.Horizon([2030], 2038, 0.05, 0.04)
SECURE = ppe.Rules(n_minus_1=True)


def error_of(net, horizon, **options):
    with pytest.raises((ppe.PlanningInfeasible, ppe.NoPlanFound)) as caught:
        plan(net, horizon, **options)
    return str(caught.value)


def first_overloads(net):
    """By runpp: the first year of GROWING in which each line is above its rating."""
    net, first = copy.deepcopy(net), {}
    for year in range(2030, 2038):
        net.load["scaling"] = 1.04 ** (year - 2030)
        holds(net)
        first = dict.fromkeys(net.line.index[net.res_line.loading_percent > 100], year) | first
    return first


def with_a_route(*loads_mw):
    net = feeder(loads_mw)
    ppe.create_candidate_line(net, 0, len(loads_mw), 1.0, "old", 5000.0)
    return net


def test_each_line_is_named_with_the_first_year_that_it_fails():
    net = feeder([5.2, 0.6, 1.0])
    pp.create_line_from_parameters(net, 2, 3, 1.0, 0.5, 0.3, 0.0, 0.0185)
    net.line.loc[[1, 2], "max_i_ka"] = 0.053, 0.0162
    first = first_overloads(net)
    assert len(set(first.values())) == 4 and max(first.values()) < 2037
    lines = str(ppe.evaluate(net, GROWING, [])).splitlines()
    for index, year in first.items():
        assert any(f"line {index} is at" in line and f"(first in {year})" in line for line in lines)


def test_check_limits_gives_the_first_year_that_an_outage_fails():
    net = feeder([6.3])
    pp.create_line(net, 0, 1, 1.0, "old")
    net.load["needs_backup"] = True
    found = ppe.check_limits(net, replace(GROWING, rules=SECURE))
    year = first_overloads(feeder([6.3]))[0]
    assert 2030 < year < 2037 and found.first_year.tolist() == [year, year]
    net.load["p_mw"] = 7.5
    assert set(ppe.check_limits(net, replace(GROWING, rules=SECURE)).cause) == {"today"}


def test_a_route_that_cannot_be_closed_asks_for_the_switch_that_mends_it():
    net = with_a_route(4.0, 4.0)
    message = error_of(net, one_year())
    assert "create_candidate_switch" in message and "If line 1 could be opened" in message
    assert "no allowed candidate" not in message
    ppe.create_candidate_switch(net, 1, 100.0)
    assert plan(net, one_year()).cost == 5100 and holds(net)


@pytest.mark.long
def test_a_switch_in_the_wrong_place_is_told_from_a_lack_of_candidates():
    net = with_a_route(4.0, 4.0)
    pp.create_switch(net, 0, 0, "l")
    assert "If line 1 could be opened" in error_of(net, one_year())


def test_a_candidate_that_would_do_is_not_called_too_weak():
    net = feeder([1.0, 8.0])
    ppe.create_candidate_line_upgrades(net, [0, 1], ["new", "old"], 1000.0, earliest_year=2030)
    message = error_of(net, one_year(budget=500))
    assert "candidate_line 0 is on offer, and would do" in message
    assert "candidate_line 1 is not enough" in message


def test_a_power_flow_without_a_solution_gives_no_figure():
    net = feeder([300.0])
    assert not holds(net) and not net.converged
    assert "more capacity" not in error_of(net, one_year(), method="tabu")


def test_a_backup_that_is_built_is_not_called_unusable():
    net = with_a_route(1.0, 1.0)
    net.load["needs_backup"] = True
    jobs = [{"year": 2030, "kind": "line", "candidate": 0}]
    secured = ppe.evaluate(net, one_year(rules=SECURE), jobs)
    assert secured.status == "feasible" and "No plan can use" not in " ".join(secured.notes)
    assert "No plan can use candidate_line 0" in " ".join(ppe.evaluate(net, one_year(), []).notes)


def test_an_added_transformer_stands_beside_the_old_one():
    net = street(1)
    ppe.create_candidate_trafo(net, 0, 1, "0.4 MVA 20/0.4 kV", 9e3)
    result = ppe.evaluate(net, one_year(), [{"year": 2030, "kind": "trafo", "candidate": 0}])
    assert result.investments.description[0] == "0.4 MVA 20/0.4 kV beside trafo 0"
    assert (solved(result.net(2030)).res_trafo.p_hv_mw > 0).tolist() == [True, True]


def test_every_kind_of_broken_limit_has_its_terms():
    run = Run(read_problem(feeder(), one_year()).problem)
    kinds = broken_limits(run.problem, run.flow.run(run.untouched()), np.arange(1))
    assert set(kinds) == set(LIMIT_TERMS)


def test_the_outage_of_one_of_two_circuits_does_not_read_like_that_of_both():
    net = feeder((8.0,))
    net.line["parallel"], net.load["needs_backup"] = 2, True
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e5, parallel=2)
    (reason,) = plan(net, one_year(rules=ppe.Rules(n_minus_1=True))).reasons().reason
    assert "after an outage of one circuit of line 0, the rest would be at" in reason
