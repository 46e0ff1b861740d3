"""The operator's rules: limits by scenario, voltage rise and simultaneity. pandapower alone judges each."""

import copy
import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import (
    THICK,
    THIN,
    built,
    cable,
    feeder,
    holds,
    one_year,
    plan,
    rises_percent,
    solved,
    station,
    street,
)

import pp_expansion as ppe

RESERVE = {"hours": [0, 0], "load": [1, 0.1], "sgen": [0, 1], "max_loading_percent": [50, 100]}
RISE = ppe.Rules(max_voltage_rise_percent=2)
HOMES = ppe.Rules(simultaneity={"home": 0.07})


def offered_cable(load_mw=0.0, sgen_mw=0.0):
    net = cable()
    pp.create_load(net, 1, load_mw)
    pp.create_sgen(net, 1, sgen_mw)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 500e3)
    return net


def days(**columns):
    """One day of hours. The last values hold to its end."""
    hours = pd.date_range("2030-01-01", periods=24, freq="h")
    return pd.DataFrame(columns).reindex(range(24)).ffill().set_axis(hours)


@pytest.mark.parametrize(("load_mw", "cost"), [(6.0, 500e3), (4.0, 0)])
def test_half_the_rating_holds_under_load_and_all_of_it_under_feed_in(load_mw, cost):
    result = plan(offered_cable(load_mw, 8.0), one_year(RESERVE))
    loadings = [solved(result.net(2030, row)).res_line.loading_percent.max() for row in (0, 1)]
    assert (result.cost, result.status) == (cost, "optimal")
    assert loadings[0] <= 50 < loadings[1] <= 100


@pytest.mark.parametrize(("line_percent", "cost"), [(80, 0), (40, 500e3)])
def test_the_lower_of_a_lines_own_limit_and_the_scenarios_holds(line_percent, cost):
    net = offered_cable(4.0)
    assert 40 < solved(net).res_line.loading_percent[0] < 50
    net.line["max_loading_percent"] = line_percent
    assert plan(net, one_year(RESERVE)).cost == cost


@pytest.mark.parametrize("column", ["min_vm_pu", "max_vm_pu"])
def test_a_scenario_narrows_the_band(column):
    net, limit = offered_cable(6.0, 7.0), 0.985 if column == "min_vm_pu" else 1.015
    cases = {"hours": [0, 0], "load": [1, 0], "sgen": [0, 1]}
    horizon = one_year(cases | {column: [limit, None] if column == "min_vm_pu" else [None, limit]})
    assert ppe.check_limits(net, horizon)[["quantity", "limit"]].values.tolist() == [["vm_pu", limit]]
    assert ppe.evaluate(net, horizon, []).status == "invalid"
    result = plan(net, horizon)
    assert result.status == "optimal" and result.cost == 500e3
    assert all(0.985 < solved(result.net(2030, row)).res_bus.vm_pu[1] < 1.015 for row in (0, 1))


def test_curtailment_keeps_a_scenarios_limit_and_goes_no_further():
    net = cable()
    pp.create_sgen(net, 1, 8.0, controllable=True)
    result = plan(net, one_year({"hours": [100], "max_loading_percent": [60]}, curtailment_price_per_mwh=50))
    assert solved(result.net(2030)).res_line.loading_percent[0] == pytest.approx(60, abs=0.05)


def test_a_step_of_a_series_has_the_limits_of_the_scenario_most_like_it():
    result = plan(offered_cable(4.0, 8.0), one_year(RESERVE))
    found = ppe.assess(result, days(load=[1.0, 1.2, 0.1, 0.2], sgen=[0, 0, 1.0, 0.9]))
    assert found.violations.step.dt.hour.tolist() == [1] and found.validation.agrees.all()


def test_a_series_adds_its_steps_with_their_limits():
    horizon = one_year(RESERVE | {"hours": [4380, 4380]})
    assert plan(offered_cable(4.0, 8.0), horizon, series=days(load=[1.2, 0.1], sgen=[0, 1.0])).cost == 500e3


def test_the_offer_is_sized_for_the_scenarios_limits():
    net, horizon = cable(), one_year(RESERVE)
    pp.create_load(net, 1, 6.0)
    pp.create_sgen(net, 1, 8.0)
    ppe.generate_candidates(net, horizon)
    assert solved(plan(net, horizon).net(2030, 0)).res_line.loading_percent.max() <= 50


@pytest.mark.parametrize("load_mw", [0.0, 9.0])
def test_a_rise_inside_the_band_needs_the_thicker_cable(load_mw):
    """With 9 MW of load the power flows forwards, and the rise is as high."""
    net, horizon = offered_cable(load_mw, 7.0), one_year(rules=RISE)
    today = rises_percent(net)[1]
    assert today > 2 and holds(copy.deepcopy(net))
    assert ppe.check_limits(net, horizon).worst_value.tolist() == [pytest.approx(today)]
    result = plan(net, horizon)
    assert (result.cost, result.status) == (500e3, "optimal")
    assert result.validation.max_voltage_rise_percent[0] == pytest.approx(
        rises_percent(result.net(2030)).max()
    )
    assert f"by {today:.2f} % against a limit of 2 %" in result.reasons().reason[0]


def two_levels(lv_mw=0.04, mv_mw=5.0):
    net = street(2, 0.005, 0.1)
    far = pp.create_bus(net, 20.0)
    pp.create_line(net, far, 0, 5.0, THIN)
    net.ext_grid["bus"] = far
    pp.create_sgens(net, [3, 0], [lv_mw, mv_mw])
    return net


def test_an_lv_bus_counts_only_lv_generators_and_an_mv_bus_all():
    net = two_levels()
    rises = rises_percent(net)
    rules = ppe.Rules(max_voltage_rise_percent={"lv": 1, "mv": 1.5})
    found = ppe.check_limits(net, one_year(rules=rules)).set_index("element_index")
    assert found.worst_value.to_dict() == pytest.approx(rises[[0, 2, 3]].to_dict())
    assert found.limit.to_dict() == {0: 1.5, 2: 1, 3: 1}
    assert len(ppe.check_limits(net, one_year(rules=ppe.Rules(max_voltage_rise_percent={"mv": 1.5})))) == 1


@pytest.mark.parametrize("trait", ["radial", "meshed", "gen", "oltc"])
def test_the_planners_own_rise_is_runpps(trait):
    net = station(loads_mw=(3, 1, 1), oltc=trait == "oltc")
    pp.create_sgen(net, 3, 6.0, -0.5)
    if trait == "meshed":
        pp.create_line(net, 1, 3, 4.0, THIN)
    if trait == "gen":
        pp.create_gen(net, 2, 2.0, 1.03)
    horizon = one_year(rules=ppe.Rules(max_voltage_rise_percent=0.01), loss_price_per_mwh=50)
    result = ppe.evaluate(net, horizon, [])
    found = ppe.assess(result, samples=pd.DataFrame({"load": [1.0]})).places
    assert found.set_index("element_index").worst_value.to_dict() == pytest.approx(
        rises_percent(result.net(2030)).loc[lambda rise: rise > 0.01].to_dict(), abs=1e-5
    )


def test_no_tap_mends_a_rise():
    net = station(loads_mw=(3, 0, 0), oltc=True)
    pp.create_sgen(net, 3, 7.0)
    with pytest.raises((ppe.NoPlanFound, ppe.PlanningInfeasible), match="No tap mends a voltage rise"):
        plan(net, one_year(rules=RISE))


def test_a_generator_is_curtailed_down_to_the_allowed_rise():
    net = cable()
    pp.create_sgen(net, 1, 7.0, controllable=True)
    result = plan(net, one_year({"hours": [100]}, rules=RISE, curtailment_price_per_mwh=50), gap=0.02)
    assert rises_percent(result.net(2030))[1] == pytest.approx(2, abs=2e-3)
    assert result.status == "optimal"


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(4))
def test_the_plan_under_a_rise_limit_equals_enumeration(seed):
    random = np.random.default_rng(seed)
    net, prices = feeder(random.uniform(0.2, 1.5, 3), r_ohm=1.0), random.uniform(1, 3, 3)
    pp.create_sgens(net, [1, 2, 3], random.uniform(1, 2, 3))
    most = random.uniform(0.4, 0.9) * rises_percent(net).max()
    costs = []
    for chosen in itertools.product((False, True), repeat=3):
        trial = copy.deepcopy(net)
        trial.line.loc[list(chosen), ["r_ohm_per_km", "x_ohm_per_km"]] /= 4
        costs += [prices @ chosen] * bool(rises_percent(trial).max() <= most)
    ppe.create_candidate_line_upgrades(net, range(3), "new", prices)
    result = plan(net, one_year(rules=ppe.Rules(max_voltage_rise_percent=most)))
    assert result.cost == pytest.approx(min(costs)) and result.status == "optimal"


def test_the_offer_is_sized_for_the_rise():
    net = two_levels(0.06, 0.0)
    horizon = one_year(rules=ppe.Rules(max_voltage_rise_percent={"lv": 3}))
    ppe.generate_candidates(net, horizon)
    assert (
        rises_percent(plan(net, horizon, gap=0.05).net(2030)).max()
        <= 3
        < rises_percent(two_levels(0.06, 0)).max()
    )


def homes(count=10, km=0.002):
    net = street(count, 0.03, km, "NAYY 4x150 SE")
    net.load["simultaneity_group"] = "home"
    return net


def together_mw(count, least=0.07):
    return 0.03 * count * (least + (1 - least) * count**-0.75)


def test_each_line_carries_what_the_homes_behind_it_draw_together():
    net = homes()
    result = plan(net, one_year(rules=HOMES))
    flows = solved(result.net(2030)).res_line
    assert flows.p_from_mw.tolist() == pytest.approx([together_mw(n) for n in range(10, 0, -1)], rel=5e-3)
    assert flows.p_from_mw[0] == pytest.approx(0.0706, rel=0.01)
    assert len(net.load) == 10 and result.validation.vm_error_pu.max() < 1e-7
    assert ppe.check_limits(net, one_year(rules=HOMES)).empty and len(ppe.check_limits(net, one_year()))


def test_groups_count_apart_with_their_tables_and_customers():
    net = homes(2)
    net.load["customers"] = [1, 4]
    pp.create_loads(net, [2, 3, 3], 0.011, simultaneity_group="wallbox")
    pp.create_load(net, 3, 0.005)
    late = pp.create_load(net, 3, 0.0, simultaneity_group="wallbox")
    ppe.set_forecast(net, "load", late, 2031, 0.011)
    rules = ppe.Rules(simultaneity={"home": 0.2, "wallbox": {2: 0.9, 4: 0.7}})
    result = plan(net, ppe.Horizon([2030], 2032, 0.0, rules=rules))
    for year, wallboxes_mw in ((2030, 0.8 * 0.033), (2031, 0.7 * 0.044)):
        expected = 0.06 * (0.2 + 0.8 * 5**-0.75) + wallboxes_mw + 0.005
        assert solved(result.net(year)).res_line.p_from_mw[0] == pytest.approx(expected, rel=2e-3)


def ring_of_homes():
    """Eight homes on a ring that is open at its last line, so that the first carries them all."""
    net = homes(8, 0.02)
    pp.create_line(net, 9, 1, 0.02, "NAYY 4x150 SE")
    pp.create_switches(net, net.line.from_bus, net.line.index, "l", closed=[True] * 8 + [False])
    return net


def test_the_simultaneity_follows_the_switching():
    net = ring_of_homes()
    net.line["max_i_ka"] = 0.08  # for five homes
    result = plan(net, one_year(rules=HOMES, loss_price_per_mwh=80))
    flows = solved(result.net(2030)).res_line.p_from_mw.abs()
    assert flows[[0, 8]].tolist() == pytest.approx([together_mw(4)] * 2, rel=0.01)
    assert result.validation.vm_error_pu.max() < 1e-7
    assert 0.99 * result.cost < result.bound <= result.cost
    assert ppe.assess(result, days(load=[1.0, 1.2, 1.0])).violations.step.dt.hour.tolist() == [1]


def test_without_a_bound_that_sees_the_simultaneity_none_is_given():
    net = ring_of_homes()
    net.load["const_z_p_percent"] = 50.0
    result = plan(net, one_year(rules=HOMES, loss_price_per_mwh=80))
    assert result.bound is None and any("simultaneity" in note for note in result.notes)


def test_behind_a_closed_loop_the_transformer_carries_the_diversity_of_all():
    net = ring_of_homes()
    net.switch["closed"] = True
    net.load["const_z_p_percent"] = [0.0] * 7 + [40.0]
    result = plan(net, one_year(rules=replace(HOMES, meshed=True)), reconfigure=False)
    assert -solved(result.net(2030)).res_trafo.p_lv_mw[0] == pytest.approx(together_mw(8), rel=0.04)
    assert result.validation.vm_error_pu.max() < 1e-7


def test_the_offer_and_the_proof_see_the_simultaneity():
    net, horizon = homes(10, 0.05), one_year(rules=HOMES)
    assert ppe.generate_candidates(net, horizon).candidates.sum() == 0
    net.line.loc[0, "max_i_ka"] = 0.1
    ppe.create_candidate_line_upgrades(net, [0, 1], "NAYY 4x150 SE", 1000)
    result = plan(net, horizon)
    assert built(result) == [(2030, "line", 0, 1)] and result.status == "optimal"


def test_rules_are_stored_and_cannot_be_changed(tmp_path):
    given = {"home": 0.07, "wallbox": {1: 1.0, 10: 0.5}}
    rules = ppe.Rules(simultaneity=given, max_voltage_rise_percent={"lv": 3})
    given["wallbox"][10] = 0.1
    with pytest.raises(TypeError):
        rules.simultaneity["wallbox"][10] = 0.1
    assert rules.simultaneity["wallbox"][10] == 0.5 and hash(rules) == hash(pickle.loads(pickle.dumps(rules)))
    horizon = one_year(RESERVE | {"min_vm_pu": [0.92, np.nan]}, rules=rules, budget_carries_over=True)
    ppe.write_study(homes(), horizon, tmp_path / "study")
    net, read = ppe.read_study(tmp_path / "study")
    assert read == horizon
    result = plan(net, read)
    result.save(tmp_path / "result")
    loaded = ppe.load_result(tmp_path / "result")
    assert loaded.horizon == horizon and loaded.net(2030).load.equals(result.net(2030).load)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ppe.Rules(max_voltage_rise_percent={"low": 3}), "'low', which is not one of lv, mv, hv"),
        (lambda: ppe.Rules(max_voltage_rise_percent=0), "above 0"),
        (lambda: ppe.Rules(simultaneity=0.2), "must be like"),
        (lambda: ppe.Rules(simultaneity={"home": 7}), "at most 1"),
        (lambda: ppe.Rules(simultaneity={"home": {1.5: 0.5}}), "whole numbers"),
        (lambda: one_year({"hours": [0], "max_loading_percent": [0.5]}), "write 50"),
        (lambda: one_year({"hours": [0], "min_vm_pu": [1.0], "max_vm_pu": [0.9]}), "min_vm_pu is above"),
        (lambda: plan(street(), one_year(rules=HOMES)), 'needs the column "simultaneity_group"'),
        (
            lambda: plan(homes(), one_year(rules=ppe.Rules(simultaneity={"homes": 0.1}))),
            'load 0: .*mean "homes"',
        ),
        (lambda: ppe.planning_standard("german"), 'Did you mean "german_lv"'),
    ],
)
def test_faulty_rules_are_named(make, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        make()


def test_a_column_without_its_rule_is_noted():
    assert any("simultaneity_group has no effect" in note for note in plan(homes(2), one_year()).notes)


def test_a_named_standard_keeps_half_the_rating_under_load():
    rules, cases = ppe.planning_standard("german_mv_rings")
    result = plan(offered_cable(6.0), ppe.Horizon([2030], 2031, 0.0, scenarios=cases, rules=rules))
    assert solved(result.net(2030, "load case")).res_line.loading_percent.max() <= 50
    assert result.cost == 500e3 and "eDisGo" in cases.attrs["source"]
