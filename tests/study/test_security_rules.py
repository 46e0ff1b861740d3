"""N-1 with simultaneity, by scenario, and with switches that are for emergencies only."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import built, feeder, holds, one_year, plan
from outages import assert_secure, ring, switch_both_ends, two_busbars

import pp_expansion as ppe

SECURE = ppe.Rules(n_minus_1=True)
RATING_MVA = 0.2 * 20 * 3**0.5


def with_upgrades(net):
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", 1e5)
    return net


def factor(least, customers):
    return least + (1 - least) * customers**-0.75


@pytest.mark.parametrize(("least", "n_upgrades"), [(0.4, 0), (0.6, 2)])
def test_a_restored_line_carries_what_all_customers_behind_it_draw_together(least, n_upgrades):
    """Three customers of 3.2 MW draw 6.4 or 7.4 MW together, and a line carries 6.9."""
    net = with_upgrades(ring((3.2, 3.2, 3.2), open_line=2))
    net.load["simultaneity_group"] = "works"
    result = plan(net, one_year(rules=ppe.Rules(n_minus_1=True, simultaneity={"works": least})))
    assert len(result.investments) == n_upgrades
    assert assert_secure(result) == 4
    if not n_upgrades:
        together_mw = 9.6 * factor(least, 3)
        worst = result.restorations.max_line_loading_percent.max()
        assert worst == pytest.approx(100 * together_mw / RATING_MVA, rel=0.02)


def test_customers_meet_at_a_bus_that_feeds_none_in_normal_operation():
    """After the outage of line 0, the loads of two feeders' ends are fed through the empty bus 3."""
    net = feeder((2.0, 2.0))
    pp.create_bus(net, 20.0)
    pp.create_lines(net, [0, 3, 3], [3, 1, 2], 1.0, "old")
    switch_both_ends(net, [3, 4])
    net.load["needs_backup"], net.load["simultaneity_group"] = True, "works"
    rules = ppe.Rules(n_minus_1=True, simultaneity={"works": 0.2})
    result = plan(net, one_year(rules=rules), reconfigure=False)
    assert_secure(result)
    worst = result.restorations.max_line_loading_percent.max()
    assert worst == pytest.approx(100 * 4.0 * factor(0.2, 2) / RATING_MVA, rel=0.01)


def test_interruptions_are_priced_at_what_customers_draw_together():
    def interruption_cost(**rules):
        net = feeder((1.0, 1.0))
        net.load["simultaneity_group"], net.load["customers"] = "homes", 8
        return plan(net, one_year(outage_price_per_mwh=1000, rules=ppe.Rules(**rules))).cost

    assert interruption_cost(simultaneity={"homes": 0.2}) == pytest.approx(
        factor(0.2, 16) * interruption_cost()
    )


def ring_with_spur():
    net = ring((1.0, 1.0, 1.0))
    pp.create_line(net, 0, pp.create_bus(net, 20.0), 1.0, "new")
    pp.create_load(net, 4, 10.0, needs_backup=False)
    net.load["profile"] = ["works"] * 3 + ["town"]
    return net


def test_the_load_left_dark_is_the_most_of_any_scenario():
    scenarios = pd.DataFrame({"hours": [4380, 4380], "works": [1, 0.3], "town": [0.3, 1]})
    result = plan(ring_with_spur(), ppe.Horizon([2030], 2031, 0.0, scenarios=scenarios, rules=SECURE))
    assert result.restorations.groupby("outage_index").unsupplied_mw.max().tolist() == [0, 0, 0, 0, 10]
    assert "at most 10 MW" in str(result)


def test_the_load_left_dark_is_what_its_customers_draw_together():
    net = ring_with_spur()
    net.load["simultaneity_group"], net.load["customers"] = "all", 16
    result = plan(net, one_year(rules=ppe.Rules(n_minus_1=True, simultaneity={"all": 0.2})))
    assert result.restorations.unsupplied_mw.max() == pytest.approx(10 * factor(0.2, 16))


def windy_ring(is_secured):
    """Fed from one end, the ring carries its load of 3 MW, but not its 9 MW of wind."""
    net = with_upgrades(ring((1.0, 1.0, 1.0), open_line=2))
    pp.create_sgens(net, [1, 2, 3], 3.0)
    scenarios = pd.DataFrame(
        {"hours": 0, "load": [1, 0.1], "sgen": [0, 1], "n_minus_1": is_secured}, ["peak", "wind"]
    )
    return net, ppe.Horizon([2030], 2032, 0.0, 0.01, scenarios=scenarios, rules=SECURE)


@pytest.mark.quick_for(wind=[False, True])
@pytest.mark.parametrize(("wind", "cost"), [(False, 0), (0, 0), (True, 2e5), (None, 2e5)])
def test_a_scenario_can_be_exempt_from_outages(wind, cost):
    net, horizon = windy_ring([True, wind])
    assert ppe.check_limits(net, horizon).empty == (cost == 0)
    result = plan(net, horizon)
    assert result.cost == pytest.approx(cost) and result.status == "optimal"
    assert_secure(result)
    assert any("not asked of the scenario wind" in note for note in result.notes) == (cost == 0)


def test_an_exempt_scenario_lifts_no_bound_and_limits_no_room():
    net, horizon = windy_ring([True, False])
    net.load["p_mw"], net.candidate_line["cost"] = 2.4, [1e5, 9e5, 9e5, 1e5]
    net.sgen["p_mw"] = 3.45
    result = plan(net, horizon)
    assert result.cost == pytest.approx(2e5) and result.bound == pytest.approx(2e5)
    net, horizon = windy_ring([True, False])
    assert ppe.hosting_capacity(net, horizon).generation_mw[3] > 3


def test_the_exemption_is_kept_by_files(tmp_path):
    net, horizon = windy_ring([True, False])
    ppe.write_study(net, horizon, tmp_path / "study")
    assert ppe.read_study(tmp_path / "study")[1] == horizon
    (tmp_path / "cases.csv").write_text("hours,load,n_minus_1\n0,1,yes\n0,0.5,FALSE\n0,0.2,\n")
    scenarios = ppe.read_scenarios(tmp_path / "cases.csv")
    assert ppe.Horizon([2030], 2031, 0.0, scenarios=scenarios).scenarios.n_minus_1.tolist() == [1, 0, 1]


def test_a_stored_study_keeps_its_exemption_and_its_switches_for_emergencies():
    net, horizon = ppe.read_study(Path(__file__).parents[1] / "samples" / "study_v1_exemptions")
    assert horizon == windy_ring([True, False])[1] and net.switch.emergency_only.sum() == 2
    assert plan(net, horizon).cost == 0


def test_a_faulty_or_idle_exemption_is_named():
    with pytest.raises(ppe.InvalidInput, match="scenarios wind: n_minus_1 must be True or False, not 2"):
        windy_ring([1, 2])
    with pytest.raises(ppe.InvalidInput, match="n_minus_1 is False in every row"):
        plan(*windy_ring([False, False]))
    net, horizon = windy_ring([True, False])
    result = plan(net, ppe.Horizon([2030], 2031, 0.0, scenarios=horizon.scenarios))
    assert any("n_minus_1 has no effect" in note for note in result.notes)
    all_exempt = ppe.Horizon([2030], 2031, 0.0, scenarios=horizon.scenarios.assign(n_minus_1=False))
    pd.testing.assert_frame_equal(ppe.reliability(plan(net, all_exempt)), ppe.reliability(result))


def beside_a_neighbour():
    """Line 0 is too weak for both loads, unless the neighbour's line 2 takes one."""
    net = feeder((4.0, 4.0))
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    pp.create_line(net, 2, 3, 1.0, "new")
    switch_both_ends(net, [2])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e5)
    net.load["needs_backup"] = True
    return net


@pytest.mark.parametrize("rules", [ppe.Rules(), SECURE], ids=["normal", "n_minus_1"])
def test_a_line_for_emergencies_is_closed_only_after_an_outage(rules):
    assert plan(beside_a_neighbour(), one_year()).cost == 0
    net = beside_a_neighbour()
    net.switch["emergency_only"] = (net.switch.element == 2) & (net.switch.bus == 3)
    result = plan(net, one_year(rules=rules))
    assert built(result) == [(2030, "line", 0, 1)] and result.switching.empty
    if rules.n_minus_1:
        assert assert_secure(result) == 3


def test_a_line_for_emergencies_stays_one_when_it_is_replaced():
    net = beside_a_neighbour()
    pp.change_std_type(net, 2, "old")
    ppe.create_candidate_line_upgrade(net, 2, "new", 1e3)
    net.switch["emergency_only"] = net.switch.element == 2
    horizon = ppe.Horizon([2030, 2032], 2034, 0.0, loss_price_per_mwh=50, rules=SECURE)
    result = plan(net, horizon)
    assert len(result.investments) == 2
    assert plan(*result.advance(2032)).switching.empty


def test_a_coupler_for_emergencies_is_not_closed_to_save_losses():
    net = two_busbars()
    net.load["p_mw"] = 18.0, 1.0
    pp.create_switch(net, 1, 2, "b", closed=False, switchable=True)
    horizon = one_year(loss_price_per_mwh=80, rules=SECURE)
    assert len(plan(net, horizon, inplace=False).switching)
    net.switch["emergency_only"] = True
    result = plan(net, horizon)
    assert result.switching.empty and assert_secure(result) == 2


def test_a_transformer_for_emergencies_stands_by():
    net = two_busbars()
    pp.create_switch(net, 1, 2, "b")
    pp.create_switch(net, 2, 1, "t", closed=False, emergency_only=True)
    result = plan(net, one_year(loss_price_per_mwh=500, rules=SECURE))
    assert result.switching.empty and holds(net)
    assert np.isclose(result.restorations.max_trafo_loading_percent.max(), 100 * 18 / 25, rtol=0.03)
    assert_secure(result)


def test_a_closed_switch_cannot_be_for_emergencies():
    net = beside_a_neighbour()
    net.switch["emergency_only"] = net.switch.index == 0
    with pytest.raises(ppe.InvalidInput, match="switch 0: emergency_only is True, but it is closed"):
        plan(net, one_year())
