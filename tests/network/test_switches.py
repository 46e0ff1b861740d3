"""A line without a switch is opened only if the plan pays for one."""

import copy
from pathlib import Path

import pandapower as pp
import pytest
from grids import THICK, THIN, auto_with, built, cable, holds, one_year, plan

import pp_expansion as ppe
from pp_expansion.solve import sizes
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.searching import Searching

HORIZON = ppe.Horizon([2030, 2033], 2036, 0.05, 0.04)


def two_feeders(p_mw=1.9):
    """Buses 1 to 4 on lines 0 to 3 carry `p_mw` each. Line 8 is an open tie to the light feeder."""
    net = cable(0.0)
    net.bus = net.bus.iloc[:1].assign(geo='{"coordinates": [0, 0], "type": "Point"}')
    for y, load_mw in ((400, p_mw), (-400, 0.6)):
        buses = [pp.create_bus(net, 20.0, geodata=(1000 * k, y)) for k in range(1, 5)]
        pp.create_lines(net, [0, *buses[:-1]], buses, 1.1, THIN)
        pp.create_loads(net, buses, load_mw)
    pp.create_switch(net, 4, pp.create_line(net, 4, 8, 0.9, THIN), "l", closed=False)
    return net


def offered(cost=8e3, **columns):
    net = two_feeders()
    ppe.create_candidate_line_upgrade(net, 0, THICK, 100e3)
    ppe.create_candidate_switch(net, 3, cost, **columns)
    return net


@pytest.mark.quick_for(method=["milp", "tabu"])
@pytest.mark.parametrize("method", ["auto", "milp", "tabu", "vnd", "benders"])
def test_a_switch_is_bought_when_it_is_first_needed(method):
    result = plan(offered(side="to"), HORIZON, method=method)
    assert built(result) == [(2033, "switch", 0, 1)] and result.cost == pytest.approx(8e3 / 1.05**3)
    before, after = result.net(2032), result.net(2035)
    assert len(before.switch) == 1 and holds(before) and holds(after)
    assert after.switch[["bus", "element", "closed"]].values.tolist() == [[4, 8, True], [4, 3, False]]
    assert result.validation.vm_error_pu.max() < 1e-8


def test_the_open_points_price_a_switch(monkeypatch):
    auto_with(monkeypatch, Searching.construct, Proving.prove_by_open_points)
    monkeypatch.setattr(sizes, "SMALL", 0)
    result = plan(offered(), HORIZON, gap=1e-3)
    assert result.status == "optimal" and built(result) == [(2033, "switch", 0, 1)]


@pytest.mark.parametrize(
    ("columns", "options", "expected"),
    [
        ({"cost": 200e3}, {}, [(2033, "line", 0, 1)]),
        ({"latest_year": 2030}, {}, [(2030, "switch", 0, 1)]),
        ({}, {"reconfigure": False}, [(2033, "line", 0, 1)]),
        ({}, {"candidates": ["line"]}, [(2033, "line", 0, 1)]),
    ],
)
def test_a_switch_competes_under_the_rules_of_any_candidate(columns, options, expected):
    assert built(plan(offered(**columns), HORIZON, method="tabu", **options)) == expected


def test_a_typed_plan_cannot_use_a_switch_that_it_lacks():
    assert ppe.evaluate(offered(), HORIZON, []).status == "invalid"
    result = ppe.evaluate(offered(), HORIZON, [{"year": 2030, "kind": "switch", "candidate": 0}])
    assert result.status == "feasible" and result.cost == pytest.approx(8e3)
    assert "line 0 would be at" in result.reasons().reason[0]


def test_a_switch_goes_onto_the_cable_that_has_replaced_its_line():
    net = offered(earliest_year=2033)
    ppe.create_candidate_line_upgrade(net, 3, THICK, 1.0, must_build=True, latest_year=2030)
    given = copy.deepcopy(net)
    result = plan(net, HORIZON)
    assert net.switch.element.tolist() == [8, 9] and holds(result.net(2035))
    assert result.validation.vm_error_pu.max() < 1e-8
    ppe.clear_plan(net)
    assert net.switch.equals(given.switch) and net.line.equals(given.line)


def test_a_restoration_opens_no_line_whose_switch_was_not_bought():
    net = two_feeders(1.0)
    net.load["needs_backup"] = net.load.bus == 4
    ppe.create_candidate_switches(net, [1, 2], 8e3)
    result = plan(net, one_year(), n_minus_1=True)
    steps = result.restorations[result.restorations.action == "open"]
    # The switch on line 2 parts bus 4 from all that the one on line 1 could.
    assert result.investments.candidate.tolist() == [1] and set(steps.element_index) & {1, 2} == {2}


def test_switches_that_cannot_be_used_are_reported():
    net = offered()
    ppe.create_candidate_switch(net, 8, 1.0)
    assert (
        "candidate_switch 1 is not used, because line 8 can be opened already." in plan(net, one_year()).notes
    )
    ppe.create_candidate_switch(net, 3, 1.0)
    with pytest.raises(ppe.InvalidInput, match="row 0 offers a switch for line 3 too"):
        plan(net, one_year())


def test_the_generator_offers_its_switches_at_their_price():
    net, horizon = two_feeders(2.4), ppe.Horizon([2030], 2035, 0.05)
    ppe.generate_candidates(net, horizon)
    assert len(net.switch) == 1
    assert plan(net, horizon).investments[["kind", "cost"]].values.tolist() == [["switch", 8000]]


def test_a_free_switch_from_an_earlier_release_gets_a_note():
    net = two_feeders(2.4)
    pp.create_switch(net, 3, 3, "l", name="generated: switch")
    assert any("opens line 3 at a generated switch" in note for note in plan(net, one_year()).notes)


def test_a_stored_net_with_a_bought_switch_opens_and_clears():
    net = pp.from_json(str(Path(__file__).parents[1] / "samples" / "planned_net_v1_switch.json"))
    stored = net.res_expansion_yearly_costs.total.sum()
    assert plan(net, HORIZON, inplace=False).cost == pytest.approx(stored)
    ppe.clear_plan(net)
    assert len(net.switch) == 1 and list(net.group.element_index[0]) == [3]
