"""Tap resets, inverter settings, stations, flexible loads and ageing, each with an optimum that is known."""

import copy
import itertools
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, THIN, built, cable, feeder, holds, one_year, plan, rises_percent, solved, street

import pp_expansion as ppe

TWO_STAGES = ppe.Horizon([2030, 2032], 2040, 0.05, 0.03)


def sagging():
    """Its end is at 0.89 pu."""
    return street(4, 0.0115, 0.2)


def test_one_step_of_the_tap_is_offered_and_saves_the_cable():
    net, horizon = sagging(), ppe.Horizon([2030], 2035, 0.05)
    ppe.generate_candidates(net, horizon)
    before = copy.deepcopy(net.trafo)
    result = plan(net, horizon)
    assert result.investments[["kind", "cost"]].values.tolist() == [["tap", 500]]
    assert net.trafo.tap_pos[0] < 0 and holds(copy.deepcopy(net)) and not holds(sagging())
    ppe.clear_plan(net)
    pd.testing.assert_frame_equal(net.trafo, before)


@pytest.mark.parametrize("sgen_mw", [0.0, 0.038, 0.05])
def test_a_reset_must_hold_in_every_case_as_enumeration_finds(sgen_mw):
    net, costs = sagging(), []
    pp.create_sgen(net, 5, sgen_mw)
    net.bus["max_vm_pu"] = 1.12
    for position, upgraded in itertools.product(range(-2, 1), (0, 1)):
        trial = copy.deepcopy(net)
        trial.trafo["tap_pos"] = position
        trial.line["parallel"] = 1 + upgraded * (trial.line.index < 2)
        feeding = copy.deepcopy(trial)
        trial.sgen["scaling"], feeding.load["scaling"] = 0.0, 0.1
        costs += [100 * -position + 5000 * upgraded] * (holds(trial) and holds(feeding))
    ppe.create_candidate_taps(net, 0, [-1, -2], [100, 200])
    ppe.create_candidate_line_upgrades(net, [0, 1], "NAYY 4x50 SE", 2500, "add", job="both")
    result = plan(net, one_year({"hours": [0, 0], "load": [1, 0.1], "sgen": [0, 1]}))
    assert result.cost == pytest.approx(min(costs)) and result.status == "optimal"


def test_a_transformer_that_comes_later_keeps_the_reset_ratio(tmp_path):
    net = sagging()
    net.trafo["tap_changer_type"] = None
    ppe.set_forecast(net, "load", pp.create_load(net, 1, 0.0), 2032, 0.22)
    ppe.create_candidate_tap(net, 0, -2, 500)
    ppe.create_candidate_trafo(net, 0, 1, "0.4 MVA 20/0.4 kV", 9e3, replaces=0)
    plan(net, ppe.Horizon([2030, 2032], 2034, 0.05)).save(tmp_path)
    result = ppe.load_result(tmp_path)
    assert built(result) == [(2030, "tap", 0, 1), (2032, "trafo", 0, 1)]
    for year in (2030, 2032):
        planned = result.net(year)
        assert planned.trafo.tap_pos[planned.trafo.in_service].tolist() == [-2] and holds(planned)


def test_a_reset_that_cannot_be_made_is_named():
    net = sagging()
    ppe.create_candidate_tap(net, 0, -3, 500)
    with pytest.raises(ppe.InvalidInput, match=r"candidate_tap 0: .*tap_pos is not between"):
        plan(net, one_year())
    net.candidate_tap["tap_pos"], net.trafo["oltc"] = -1, True
    assert any("moves under load" in note for note in plan(net, one_year()).notes)


def sunny(**columns):
    net = street(3, 0.001, 0.2, "NAYY 4x150 SE")
    pp.create_sgens(net, [3, 4], 0.035, 0.002, **columns)
    return net


@pytest.mark.quick_for(control=["q(u)"])
@pytest.mark.parametrize("control", ["fixed", "q(u)"])
def test_a_setting_on_the_inverters_saves_the_cable(control, tmp_path):
    net = sunny()
    net.bus["max_vm_pu"] = 1.046
    assert not holds(copy.deepcopy(net))
    ppe.create_candidate_inverters(net, [0, 1], 100, control=control, power_factor=0.9, job="both")
    ppe.create_candidate_line_upgrade(net, 0, "NAYY 4x150 SE", 15e3, "add")
    plan(net, one_year({"hours": [0, 0], "sgen": [1, 0.5]})).save(tmp_path)
    result = ppe.load_result(tmp_path)
    assert (result.cost, result.status, len(result.projects)) == (200, "optimal", 1)
    for scenario, p_mw in enumerate((0.035, 0.0175)):
        planned = solved(result.net(2030, scenario))
        vm_pu = planned.res_bus.vm_pu[[3, 4]].to_numpy()
        share = 1 if control == "fixed" else np.clip((vm_pu - 1.03) / 0.04, 0, 1)
        assert planned.res_sgen.q_mvar.to_numpy() == pytest.approx(-share * p_mw * 0.484322, abs=1e-7)
        assert holds(planned)
    assert net.sgen.expansion_q_control.str.contains("0.9").all()


def test_a_power_factor_is_offered_against_a_rise():
    net = sunny()
    horizon = one_year(rules=ppe.Rules(max_voltage_rise_percent=0.9 * rises_percent(net).max()))
    ppe.generate_candidates(net, horizon)
    result = plan(net, horizon)
    assert result.investments.kind.tolist() == ["inverter"] * 2
    assert rises_percent(result.net(2030)).max() <= horizon.rules.max_voltage_rise_percent
    assert ppe.assess(result, samples=pd.DataFrame({"sgen": [1.0, 1.5]})).probability == 0.5


def test_a_station_takes_over_the_far_end(tmp_path):
    net = street(4, 0.03, 0.2)
    ppe.create_candidate_switches(net, range(4), 1e3)
    for bus, cost in ((4, 50e3), (5, 40e3)):  # from bus 5 alone, three homes are too far
        ppe.create_candidate_station(net, 0, bus, "0.25 MVA 20/0.4 kV", THIN, 0.8, cost)
    net.bus["min_vm_pu"] = 0.94
    before = copy.deepcopy(net)
    plan(net, one_year()).save(tmp_path)
    result = ppe.load_result(tmp_path)
    assert built(result) == [(2030, "switch", 1, 1), (2030, "station", 0, 1)] and result.status == "optimal"
    planned = solved(result.net(2030))
    assert holds(planned) and -planned.res_trafo.p_lv_mw[1] == pytest.approx(0.09, rel=0.04)
    assert result.validation.vm_error_pu.max() < 1e-7
    ppe.clear_plan(net)
    assert all(net[name].equals(before[name]) for name in ("bus", "line", "trafo", "switch"))


def evening_peak(**columns):
    """8 MW on a line of 6.93 MVA for 100 h, and half of that for 8,000 h. The line has no impedance to speak of."""
    net = feeder((8.0,), 1e-4, 1e-4)
    net.load = net.load.assign(**columns)
    ppe.create_candidate_line_upgrade(net, 0, "new", 50e3)
    return net, one_year({"hours": [100, 8000], "load": [1, 0.5]})


LACKING_MW = 8 - 0.2 * 20 * 3**0.5


@pytest.mark.parametrize(
    ("columns", "cost"),
    [
        ({}, 100 * LACKING_MW * 200),
        ({"min_p_mw": 7.0}, 50e3),
        ({"max_curtailed_share": 0.0034}, 100 * LACKING_MW * 200),  # 107 of 32,800 MWh are 0.327 %
        ({"max_curtailed_share": 0.0032}, 50e3),
        ({"flexibility_price_per_mwh": 500}, 50e3),
    ],
)
def test_a_flexible_load_has_a_floor_a_price_and_a_cap(columns, cost):
    result = plan(*evening_peak(**{"flexibility_price_per_mwh": 200} | columns), gap=1e-3)
    assert result.cost == pytest.approx(cost, rel=1e-3) and result.status == "optimal"
    assert holds(result.net(2030, 0))
    assert result.costs.flexibility.sum() == pytest.approx(cost * (cost != 50e3), rel=1e-3)


def test_generators_share_the_curtailment_that_their_caps_allow():
    """Each may lose 60 MWh of 4,000. Together they must lose 107, until growth makes that 132 of 8,240."""
    net = feeder((0.0,), 1e-4, 1e-4)
    pp.create_sgens(
        net, [1, 1], 4.0, controllable=True, max_curtailed_share=0.015, curtailment_price_per_mwh=[1, 2]
    )
    ppe.create_candidate_line_upgrade(net, 0, "new", 50e3)
    cases = pd.DataFrame({"hours": [100, 1800], "sgen": [1, 0.5]})
    result = plan(net, ppe.Horizon([2030, 2031], 2032, 0.1, sgen_growth=0.03, scenarios=cases), gap=1e-4)
    assert built(result) == [(2031, "line", 0, 1)] and result.status == "optimal"
    lost = 100 * (4 - solved(result.net(2030, 0)).res_sgen.p_mw)
    assert lost.tolist() == pytest.approx([60, 100 * LACKING_MW - 60], rel=2e-3)
    sunnier = pd.DataFrame({"sgen": [1.0, 0.5] * 12}, pd.date_range("2030-06-01", periods=24, freq="h"))
    assert any("passes max_curtailed_share" in note for note in ppe.assess(result, sunnier, year=2030).notes)


def test_turning_a_wallbox_down_counts_only_with_its_groups_least_factor():
    net = street(4, 0.011, 0.01)
    net.load = net.load.assign(
        simultaneity_group="box", flexibility_price_per_mwh=100, min_p_mw=0.0042, q_mvar=0.0
    )
    rules = ppe.Rules(simultaneity={"box": {4: 0.5}})
    net.line.loc[0, "max_i_ka"] = 0.0125  # 8.7 kW, and four times half the floor are 8.4
    assert holds(plan(net, one_year(rules=rules), inplace=False).net(2030))
    net.line.loc[0, "max_i_ka"] = 0.012
    with pytest.raises((ppe.PlanningInfeasible, ppe.NoPlanFound)):
        plan(net, one_year(rules=rules))


@pytest.mark.quick_for(end_of_life=[2032])
@pytest.mark.parametrize(("p_mw", "price"), [(3.0, 500e3), (7.5, 600e3)])
@pytest.mark.parametrize("end_of_life", [2032, 2039])
def test_an_old_cable_is_renewed_in_the_cheapest_size_that_carries_the_load(p_mw, price, end_of_life):
    net = cable()
    pp.create_load(net, 1, p_mw)
    net.line["end_of_life_year"] = end_of_life
    ppe.create_candidate_line_upgrades(net, [0, 0], [THIN, THICK], [500e3, 600e3])
    assert ppe.check_limits(net, TWO_STAGES).query("cause == 'age'").first_year.tolist() == [end_of_life]
    result = plan(net, TWO_STAGES)
    assert (
        result.investments[["year", "cost"]].values.tolist() == [[2032, price]] and result.status == "optimal"
    )
    assert net.line.in_service.tolist() == [False, True] and np.isnan(
        float(net.line.end_of_life_year[1] or "nan")
    )
    assert "line 0 reaches its end of life" in result.reasons().reason[0]
    assert ppe.evaluate(net, TWO_STAGES, []).status == "invalid"


def spur(net):
    return pp.create_line(net, 1, pp.create_bus(net, 20.0), 1.0, THIN)


def second_circuit(net):
    return pp.create_line(net, 0, 1, 5.0, THIN)


def in_a_ring(net):
    pp.create_switch(net, 0, pp.create_line(net, 0, 1, 9.0, THIN), "l", closed=False)
    return 0


@pytest.mark.quick_for(old_line=[in_a_ring])
@pytest.mark.parametrize("old_line", [spur, second_circuit, in_a_ring])
def test_what_is_not_needed_is_retired(old_line, tmp_path):
    net = cable()
    pp.create_load(net, 1, 2.0)
    old = old_line(net)
    net.line.loc[old, ["end_of_life_year", "maintenance_per_year"]] = 2032, 100
    ppe.create_candidate_line_upgrade(net, old, THIN, 1e5)
    horizon = ppe.Horizon([2030, 2032], 2034, 0.0, switching_cost=10)
    plan(net, horizon).save(tmp_path)
    result = ppe.load_result(tmp_path)
    assert result.investments.empty and result.status == "optimal"
    assert result.costs.maintenance.tolist() == [200, 0]
    assert [result.net(year).line.in_service[old] for year in (2031, 2032)] == [True, False]
    assert holds(result.net(2033)) and any(
        f"nothing in its place: line {old}" in note for note in result.notes
    )


def test_an_end_of_life_without_a_renewal_is_named():
    net = cable()
    pp.create_load(net, 1, 2.0)
    net.line["end_of_life_year"] = 2033
    with pytest.raises(ppe.InvalidInput, match="The life of line 0 ends by then"):
        plan(net, TWO_STAGES)


def test_renewals_are_offered_in_smaller_sizes_too():
    net = street(3, 0.005, 0.02)
    pp.change_std_type(net, 0, "0.63 MVA 20/0.4 kV", "trafo")
    net.trafo["end_of_life_year"], net.line["end_of_life_year"] = 2033, 2035
    ppe.generate_candidates(net, TWO_STAGES)
    projects = plan(net, TWO_STAGES).projects
    assert projects[["year", "cost"]].values.ravel() == pytest.approx(
        [2032, 2000 + 0.06 * 70e3, 2032, 8000], abs=0.1
    )


def test_a_lead_time_holds_a_type_back():
    net, catalogue = feeder((8.0,)), ppe.default_catalogue()
    catalogue["lead_time_years"] = np.where(catalogue.name == "20 kV cable 150 Al", 1.5, 0)
    horizon = ppe.Horizon([2030, 2032], 2034, 0.05)
    ppe.generate_candidates(net, horizon, catalogue)
    assert set(net.candidate_line.earliest_year.dropna()) == {2032}
    assert "240 Al" in plan(net, horizon).investments.description[0]


@pytest.mark.parametrize(("carries_over", "years"), [(False, [2030, 2032]), (True, [2032, 2032])])
def test_an_unspent_budget_carries_over(carries_over, years):
    net = feeder((0.1, 6.5))
    ppe.create_candidate_line_upgrades(net, [0, 1], "new", 100)
    horizon = ppe.Horizon([2030, 2032], 2036, 0.05, 0.03, budget=100, budget_carries_over=carries_over)
    result = plan(net, horizon)
    assert result.investments.year.tolist() == years and result.status == "optimal"


def test_a_stored_study_with_jobs_settings_and_rules_opens_whole():
    net, horizon = ppe.read_study(Path(__file__).parents[1] / "samples" / "study_v1_measures")
    assert horizon.rules == ppe.Rules(max_voltage_rise_percent={"lv": 7}, simultaneity={"home": {4: 0.5}})
    assert horizon.budget_carries_over and len(net.candidate_station) == len(net.candidate_inverter) == 1
    result = plan(net, horizon, method="tabu")
    assert result.projects[["name", "cost"]].values.tolist() == [["Cable 1", 34e3], ["Tap 1", 500]]
    assert len(net.expansion_offer) and not any("sized before" in note for note in result.notes)
