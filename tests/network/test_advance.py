"""Planning on from `result.advance(year)` gives the rest of the first plan, as runpp and the cost tables show."""

import copy
import warnings
from dataclasses import replace
from pathlib import Path

import grids
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, THIN, built, cable, feeder, random_study, solved, station
from pp_expansion.kinds.base import Kind
from pp_expansion.problem import Device
from pp_expansion.tables.rows import add_row
from pp_expansion.tables.schema import Column, bus_column, candidate_table, max_units_column

import pp_expansion as ppe
from pp_expansion import kinds
from pp_expansion.present.folder import save_result

pytestmark = pytest.mark.filterwarnings("error::UserWarning:test_advance")

MIDDLE = "NA2XS2Y 1x150 RM/25 12/20 kV"
DAY_AND_NIGHT = pd.DataFrame(
    {"hours": [4380, 4380], "load": [1, 0.4], "pv": [0.1, 0.6], "price": [1.6, 0.4]}, ["evening", "noon"]
)
EARLY, LATE = {"must_build": True, "latest_year": 2030}, {"must_build": True, "earliest_year": 2032}


def plan(net, horizon, **options):
    """These grids are so small that a search finds the best plan, and a proof would take most of the time."""
    return grids.plan(net, horizon, **({"method": "tabu", "threads": 1} | options))


def two_stages(growth=0.03, **fields):
    return ppe.Horizon([2030, 2032], 2034, 0.05, growth, **({"loss_price_per_mwh": 60} | fields))


def cost_from(result, year):
    """What is left to pay, valued in that year. An earlier asset's renewals and residual value stay in its own."""
    left = result.yearly_costs.total[result.yearly_costs.year >= year].sum()
    return left * (1 + result.horizon.discount_rate) ** (year - result.horizon.years[0])


def assert_is_the_rest(again, first, year):
    assert built(again) == [row for row in built(first) if row[0] >= year]
    assert again.investments.cost.tolist() == first.investments.cost[first.investments.year >= year].tolist()
    assert again.cost == pytest.approx(cost_from(first, year), rel=1e-5)
    flows = ["min_vm_pu", "max_vm_pu", "max_line_loading_percent", "import_mw", "loss_mw"]
    one, other = (outcome.validation.groupby("scenario")[flows].last() for outcome in (first, again))
    np.testing.assert_allclose(other, one, rtol=1e-5, atol=1e-6)
    assert again.validation.vm_error_pu.max() < 1e-7


def carries_on(net, horizon, year=2032):
    """Return the first plan, the advanced net and horizon, and the second plan."""
    first = plan(net, horizon, inplace=False)
    later, rest = first.advance(year)
    again = plan(later, rest, inplace=False)
    assert_is_the_rest(again, first, year)
    return first, later, rest, again


def test_growing_pv_still_needs_its_cable_a_year_later():
    net = cable()
    pp.create_load(net, 1, 1.0)
    pp.create_sgen(net, 1, 7.5)
    scenarios = pd.DataFrame({"hours": [0, 0], "load": [1, 0.2], "sgen": [0, 1]})
    horizon = ppe.Horizon(range(2030, 2036), 2036, 0.05, sgen_growth=0.05, scenarios=scenarios)
    ppe.generate_candidates(net, horizon)
    first, later, _, again = carries_on(net, horizon, 2031)
    assert len(again.investments) == 1 and later.sgen.p_mw[0] == pytest.approx(7.875)
    assert not any("generate_candidates again" in note or "advance" in note for note in again.notes)

    shortcut = plan(first.net(2031), replace(horizon, years=range(2031, 2036)))
    assert any("result.advance(year)" in note for note in shortcut.notes)


@pytest.mark.quick_for(seed=[1])
@pytest.mark.parametrize(("seed", "year"), [(0, 2034), (1, 2032), (2, 2036)])
def test_random_rings(seed, year):
    net, horizon = random_study(seed, generation=seed % 3 == 0)
    first, *_, again = carries_on(net, replace(horizon, switching_cost=500), year)
    np.testing.assert_allclose(solved(again.net(year)).res_line, solved(first.net(year)).res_line, atol=1e-6)


def test_the_first_year_gives_the_same_study_and_others_are_refused():
    net, horizon = random_study(1)
    given = copy.deepcopy(net)
    result = plan(net, horizon)
    before = result.net(2039)
    same, rest = result.advance(2030)
    assert rest == horizon and pp.toolbox.nets_equal(same, given)
    for year in (2030, 2035):
        later, _ = result.advance(year)
        later.load["p_mw"] = 0.0
    assert pp.toolbox.nets_equal(result.net(2039), before) and result.advance(2030)[0].load.equals(given.load)
    for year in (2029, 2040, 2031.5, "2031"):
        with pytest.raises(ppe.InvalidInput, match="from 2030 to 2039"):
            result.advance(year)


def test_every_element_grows_and_a_forecast_holds():
    net = feeder((1.0, 1.0, 1.0))
    net.load["q_mvar"] = 0.2
    pp.create_motor(net, 1, 0.3, 0.9)
    pp.create_asymmetric_load(net, 2, 0.1, 0.1, 0.1, 0.02, 0.02, 0.02)
    pp.create_asymmetric_sgen(net, 2, 0.05, 0.05, 0.05)
    pp.create_sgen(net, 3, 0.5, 0.1, scaling=0.8)
    pp.create_storage(net, 3, 0.1, 1.0)
    ppe.set_forecast(net, "load", 1, [2030, 2031, 2033], [0.5, 0.0, 1.5])
    ppe.set_forecast(net, "load", 2, [2031, 2033], [0.7, 0.9], [0.0, None])
    ppe.set_forecast(net, "storage", 0, 2032, 0.3)
    horizon = two_stages(sgen_growth=0.1, loss_price_per_mwh={2030: 60, 2033: 90})
    first, later, _, _ = carries_on(net, horizon)
    assert later.load.p_mw.tolist() == pytest.approx([1.03**2, 0.0, 0.7])
    np.testing.assert_allclose(solved(later).res_bus, solved(first.net(2032)).res_bus, atol=1e-9)


def test_each_future_goes_on_from_its_own_demand(tmp_path):
    net = feeder((3.0, 1.0))
    ppe.set_forecast(net, "load", 1, 2031, 1.2)
    futures = {
        "slow": {"probability": 0.75, "load_growth": 0.0},
        "fast": {"probability": 0.25, "load_growth": 0.1},
    }
    first, later, _, again = carries_on(net, ppe.with_futures(two_stages(), futures))
    assert later.load.p_mw[0] == pytest.approx(3 * (0.75 + 0.25 * 1.21))
    ppe.write_study(*again.advance(2033), tmp_path)
    assert_is_the_rest(plan(*ppe.read_study(tmp_path)), first, 2033)
    with pytest.raises(ppe.InvalidInput, match='beside a column "load_growth"'):
        plan(net, two_stages(scenarios=pd.DataFrame({"hours": [8760], "load_grown": [0.04]})))
    series = pd.DataFrame({"load": 1.0}, pd.date_range("2030", periods=24, freq="h"))
    one, other = (ppe.assess(result, series, year=2033).years for result in (first, again))
    assert other.loss_mwh.tolist() == pytest.approx(one.loss_mwh.tolist())


@pytest.mark.parametrize(
    "fields",
    [
        {"static": True},
        {"static": "last_demand"},
        {"hold_through_stage": False},
        {"end_of_horizon": "perpetual"},
    ],
    ids=str,
)
def test_other_horizons(fields):
    net = feeder((3.0, 3.4))
    ppe.create_candidate_line_upgrades(
        net, [0, 1], "new", [9e4, 3e4], lifetime_years=40, maintenance_per_year=200
    )
    first, *_ = carries_on(net, two_stages(0.05, **fields))
    assert len(first.investments)


def test_a_year_inside_a_stage_is_no_new_chance_to_build():
    net = feeder((3.0,))
    ppe.set_forecast(net, "load", 0, 2031, 6.0)
    ppe.create_candidate_line_upgrade(net, 0, "new", 2.5e5, lifetime_years=40)
    _, later, rest, again = carries_on(net, two_stages(loss_price_per_mwh=90, co2_cap_t=1e6), 2031)
    assert (rest.years, rest.budget, rest.co2_cap_t) == ((2031, 2032), {2031: 0}, {2032: 1e6})
    assert again.investments.year.tolist() == [2032] and any("budget of 2031" in note for note in again.notes)
    assert plan(later, replace(rest, budget=None)).investments.year.tolist() == [2031]


def test_what_is_left_of_budgets_and_sites():
    net = feeder((2.0, 2.0, 2.0))
    ppe.create_candidate_line_upgrades(net, [0, 1, 2], "new", [800, 1100, 10])
    horizon = two_stages(budget=1000, budget_carries_over=True, max_sites={"line": 2})
    _, _, rest, again = carries_on(net, horizon)
    assert (rest.budget, rest.max_sites) == ({2032: 1200}, {"line": 1})
    assert again.investments.cost.tolist() == [1100]


def test_rivals_go_and_followers_point_at_what_was_built():
    net = station(loads_mw=(5, 2, 1))
    net.ext_grid["max_s_mva"] = 30.0
    farm = pp.create_bus(net, 20.0)
    pp.create_load(net, farm, 0.5)
    upgrade = ppe.create_candidate_line_upgrade(
        net, 0, MIDDLE, 1e4, group="north", maintenance_per_year=50, **EARLY
    )
    second = ppe.create_candidate_line_upgrade(net, 0, THICK, 2e4, follows=upgrade, **LATE)
    third = ppe.create_candidate_line_upgrade(net, 0, THICK, 9e6, "add", follows=second)
    rival = ppe.create_candidate_line_upgrade(net, 0, THICK, 9e6, "add")
    ppe.create_candidate_line_upgrade(net, 0, THICK, 9e6, follows=rival)
    ppe.create_candidate_line_upgrades(net, [0, 1], THICK, 9e6, job="street")
    ppe.create_candidate_line_upgrade(net, 0, THICK, 1, in_service=False)
    route = ppe.create_candidate_line(net, 3, farm, 1.0, THIN, 1e4, **EARLY)
    beside = ppe.create_candidate_line(net, farm, 3, 1.0, THIN, 1e4, follows=route, mode="add", **LATE)
    ppe.create_candidate_capacitor(net, 2, 0.5, 1, group="north")
    trafo = ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 1e5, replaces=0, **EARLY)
    ppe.create_candidate_trafo(net, 0, 1, "63 MVA 110/20 kV", 1e5, follows=trafo, **LATE)
    more = ppe.create_candidate_substation(net, 0, 10, 1e4, maintenance_per_year=70, **EARLY)
    ppe.create_candidate_substation(net, 0, 5, 1e4, follows=more, **LATE)
    ppe.create_candidate_tap(net, 0, -1, 100, **LATE)
    ppe.create_candidate_switch(net, 0, 100, side="to", **LATE)
    _, later, rest, _ = carries_on(net, two_stages())
    assert later.candidate_line.index.tolist() == [second, third, beside] and later.candidate_capacitor.empty
    assert later.ext_grid.max_s_mva[0] == 40

    lines = later.line.copy()
    plan(later, rest)
    ppe.clear_plan(later)
    assert later.line.equals(lines) and lines.in_service.tolist() == [False, True, True, True]
    pp.toolbox.reindex_elements(later, "line", lookup={2: 3, 3: 2})
    with pytest.raises(ppe.InvalidInput, match="stale"):
        plan(later, rest)


def test_generating_again_leaves_the_switches_that_were_built():
    net = cable(0)
    pp.create_load(net, 1, 1.0)
    ppe.create_candidate_line(net, 0, 1, 2.0, THIN, 1e4, name="generated: tie")
    later, rest = plan(net, two_stages()).advance(2032)
    ppe.generate_candidates(later, rest, measures=["tap_reset"])
    assert later.switch.name.tolist() == ["built in 2030: tie"] * 2


def test_a_retired_line_can_be_renewed_later():
    net = cable()
    spare = pp.create_bus(net, 20.0)
    pp.create_line(net, 1, spare, 2.0, THIN, end_of_life_year=2031)
    pp.create_loads(net, [1, spare], [1.0, 0.0])
    net.line.loc[0, "end_of_life_year"] = 2033
    ppe.set_forecast(net, "load", 1, 2032, 0.5)
    ppe.create_candidate_line_upgrades(net, [0, 1], THICK, 5e5)
    *_, again = carries_on(net, two_stages())
    assert len(again.investments) == 2 and not any("switchable" in note for note in again.notes)


@pytest.mark.quick_for(on_route=[True])
@pytest.mark.parametrize("on_route", [False, True])
def test_regulators_keep_regulating(on_route):
    net = cable(0 if on_route else 22, min_vm_pu=0.95)
    end = pp.create_bus(net, 20.0, min_vm_pu=0.95)
    pp.create_line(net, 1, end, 1.0, THIN)
    pp.create_load(net, end, 4.0, 1.0)
    if on_route:
        route = ppe.create_candidate_line(net, 0, 1, 22, THIN, 1e4)
        ppe.create_candidate_line(net, 1, 0, 22, MIDDLE, 1e4, follows=route, **LATE)
    else:
        ppe.create_candidate_line(net, 1, 0, 22, MIDDLE, 1e4, **LATE)
    ppe.create_candidate_regulator(net, None if on_route else 0, 5e4, route=0 if on_route else None, **EARLY)
    ppe.create_candidate_regulator(net, 0 if on_route else 1, 5e4, 2.0, steps=1, **LATE)
    scenarios = pd.DataFrame({"hours": [8760], "min_vm_pu": [0.97]})
    carries_on(net, two_stages(scenarios=scenarios))


def test_a_station_a_switch_and_a_three_winding_transformer():
    net = cable(0)
    high, *low = pp.create_bus(net, 110.0), *pp.create_buses(net, 2, 0.4)
    net.ext_grid["bus"] = high
    pp.create_transformer3w(net, high, 0, pp.create_bus(net, 10.0), "63/25/38 MVA 110/20/10 kV")
    pp.create_line(net, 0, 1, 1.0, THIN)
    pp.create_transformer(net, 1, low[0], "0.25 MVA 20/0.4 kV")
    lv_line = pp.create_line(net, *low, 0.2, "NAYY 4x150 SE")
    pp.create_loads(net, low, [0.2, 0.15])
    ppe.create_candidate_station(
        net, 1, low[1], "0.25 MVA 20/0.4 kV", THIN, 0.3, 4e4, maintenance_per_year=300
    )
    ppe.create_candidate_switch(net, lv_line, 500, maintenance_per_year=20)
    ppe.create_candidate_trafo3w(net, 0, "63/25/38 MVA 110/20/10 kV", 1e5, **EARLY)
    ppe.create_candidate_trafo3w(net, 0, "63/25/38 MVA 110/20/10 kV", 1)
    first, later, *_ = carries_on(net, two_stages())
    assert len(first.investments) == 3 and later.candidate_trafo3w.empty


@pytest.mark.parametrize("control", ["fixed", "q(u)"])
def test_an_inverter_keeps_its_setting(control):
    net = cable(15)
    pp.create_sgen(net, 1, 4.0, type="pv")
    pp.create_load(net, 1, 0.5)
    ppe.create_candidate_inverters(
        net, [0], 100, control=control, power_factor=0.9, maintenance_per_year=5, **EARLY
    )
    ppe.create_candidate_inverters(net, [0], 1, power_factor=1)
    horizon = two_stages(sgen_growth=0.1, scenarios=DAY_AND_NIGHT.assign(pv=[0.1, 1.0], sgen_q=0.5))
    _, later, _, again = carries_on(net, horizon)
    assert again.net(2033, "noon").sgen.q_mvar[0] < -0.5 and later.candidate_inverter.empty


def with_devices():
    net = feeder((2.0, 2.0))
    net.load["q_mvar"] = 1.5
    upkeep = {"maintenance_per_year": 100}
    ppe.create_candidate_dg(net, 2, 0.4, 1e3, "pv", max_units=2, power_factor=0.95, **upkeep)
    ppe.create_candidate_dg(
        net, 1, 0.3, 1e3, "dispatchable", max_units=2, cost_per_mwh=70, co2_t_per_mwh=0.5, sn_mva=0.4
    )
    ppe.create_candidate_storage(
        net, 2, 0.1, 0.3, 500, max_units=3, site_cost=200, discharge_cost_per_mwh=4, **upkeep
    )
    ppe.create_candidate_capacitor(net, 2, 0.3, 50, max_units=3, **upkeep)
    ppe.create_candidate_demand_responses(net, [2, 2], [0.3, 0.1], 100, **upkeep)
    ppe.set_ev_demand(net, [2030, 2032], [0.25, 0.45])
    ppe.create_candidate_evcss(net, [1, 2], 0.1, 4e3, max_units=6, site_cost=[5e3, 6e3], **upkeep)
    fields = {"energy_price_per_mwh": 80, "co2_price_per_t": 20, "max_sites": {"evcs": 1, "pv": 1}}
    return net, two_stages(sgen_growth=0.2, scenarios=DAY_AND_NIGHT, **fields)


@pytest.fixture(scope="module")
def devices():
    return carries_on(*with_devices())


def test_devices_are_operated_and_priced_as_before(devices):
    first, later, _, again = devices
    assert set(first.investments.kind[first.investments.year == 2030]) == {
        "dg",
        "storage",
        "capacitor",
        "demand_response",
        "evcs",
    }
    assert again.investments[["kind", "units", "cost"]].to_numpy().tolist() == [["evcs", 2, 8e3]]
    assert later.sgen.p_mw[later.sgen.type == "pv"].tolist() == [0.8]
    assert solved(later).res_load.p_mw[later.load.type == "evcs"].sum() == pytest.approx(0.25)


def test_devices_stand_whatever_may_be_built(devices):
    first, later, rest, again = devices
    typed = ppe.evaluate(later, rest, again.investments)
    assert typed.status == "feasible" and typed.cost == pytest.approx(again.cost, rel=1e-3)
    later_net = copy.deepcopy(later)
    later_net.candidate_dg["in_service"] = False
    assert_is_the_rest(plan(later_net, rest, candidates=["evcs"]), first, 2032)
    assert later_net.sgen.p_mw.equals(later.sgen.p_mw) and later_net.sgen.in_service.all()

    later_net.line["max_i_ka"] = 0.125
    assert ppe.check_limits(later_net, rest).empty
    later_net.sgen["in_service"] = False
    with pytest.warns(UserWarning, match="no generator feeds in"):
        assert not ppe.check_limits(later_net, rest).empty


@pytest.mark.parametrize(
    ("table", "column", "value", "words"),
    [
        ("candidate_storage", "bus", 1, "that row is at bus 1"),
        ("storage", "expansion_candidate", 7, "candidate_storage 7 says, but that row is missing"),
        ("storage", "expansion_units", 0.5, "whole number"),
        ("sgen", "expansion_q_control", "on", "must be like"),
    ],
)
def test_a_device_that_has_lost_its_row_is_refused(devices, table, column, value, words):
    later, rest = copy.deepcopy(devices[1]), devices[2]
    later[table][column] = value
    with pytest.raises(ppe.InvalidInput, match=words):
        plan(later, rest)


def test_through_files_and_a_second_time(devices, tmp_path):
    first, later, rest, _ = devices
    ppe.write_study(later, rest, tmp_path / "study")
    net, horizon = ppe.read_study(tmp_path / "study")
    save_result(
        plan(pp.from_json_string(pp.to_json(net)), horizon), tmp_path / "result", False, reports=False
    )
    last, rest = ppe.load_result(tmp_path / "result").advance(2033)
    assert_is_the_rest(plan(last, rest), first, 2033)


def test_a_stored_advanced_net_keeps_its_devices(devices):
    net = pp.from_json(Path(__file__).parents[1] / "samples" / "advanced_net_v1.json")
    assert_is_the_rest(plan(net, devices[2]), devices[0], 2032)


def test_a_kind_of_ones_own():
    rating = Column("q_mvar", float, "Rating.", required=True)
    statcoms = candidate_table("statcom", "Compensators.", bus_column(), rating, max_units_column("modules"))

    class Statcom(Kind):
        name, table = "statcom", statcoms

        def read(self, reader, rows):
            for row in rows:
                number = reader.investments.add(self.name, row, bus=row.bus, max_units=row.max_units)
                profile, node = (
                    reader.profile(q_min=row.q_mvar, q_max=row.q_mvar),
                    reader.grid.node_of[row.bus],
                )
                reader.add_device(Device(self.name, (statcoms.name, row.index), node, profile, number))

        def build(self, net, builds):
            return [("sgen", pp.create_sgen(net, build.row.bus, 0.0)) for build in builds]

    net = feeder((3.0,))
    ppe.set_forecast(net, "load", 0, [2030, 2032], 3.0, [1.0, 2.0])
    kinds.KINDS.append(Statcom())
    try:
        add_row(net, statcoms, {"bus": 1, "q_mvar": 0.5, "cost": 10, "max_units": 5})
        first, *_ = carries_on(net, two_stages())
    finally:
        kinds.KINDS.pop()
    assert first.investments.units.tolist() == [2, 2]


def test_outages_are_judged_as_before():
    net = feeder((1.0, 1.0))
    net.load["needs_backup"] = True
    ppe.create_candidate_line(net, 0, 2, 2.0, "old", 1e4)
    ppe.create_candidate_regulator(net, 0, 1e3, steps=2, **EARLY)
    net.line["switchable"] = [True, None]
    first = plan(net, two_stages(outage_price_per_mwh=5000), n_minus_1=True)
    later, rest = first.advance(2032)
    again = plan(later, rest)
    assert rest.rules.n_minus_1 and len(again.restorations.groupby("outage_index")) == 3
    assert_is_the_rest(again, first, 2032)


def test_what_cannot_be_carried_is_said():
    net = feeder((3.0,))
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e3, lifetime_years=3, **EARLY)
    ppe.create_candidate_substation(net, 1, 10, 1e3, vm_pu=0.99, **EARLY)
    net.line["switchable"] = True
    ppe.set_forecast(net, "load", 0, 2032, 30.0)
    net.candidate_substation["sn_mva"], net.candidate_substation["cost_per_mva2h"] = 40.0, 5.0
    result = plan(
        net, two_stages(hold_through_stage=False, switching_cost=1), candidates=["line", "substation"]
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        result.advance(2031)
    said = " ".join(str(warning.message) for warning in caught)
    for words in (
        "candidates=['line', 'substation']",
        "life of what was built from candidate_line 0",
        "neither checked nor priced in 2031",
        "cannot switch the infeed at bus 1",
        "switches the infeed at bus 1 for free",
    ):
        assert words in said
