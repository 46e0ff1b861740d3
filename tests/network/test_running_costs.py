"""Yearly prices, the rates of single infeeds, wear, maintenance and the share of generation, against closed forms."""

import dataclasses
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import AUTO_AND_MILP, auto_with, built, feeder, holds, one_year, plan, two_bus_loss_mw

import pp_expansion as ppe
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.searching import Searching

METHODS = pytest.mark.parametrize("method", AUTO_AND_MILP)
MARGINS = pytest.mark.parametrize("margin", [-0.01, 0.01])


def lossless(*loads_mw):
    return feeder(loads_mw, r_ohm=1e-6, x_ohm=1e-6)


@METHODS
def test_each_year_has_its_own_prices(method):
    horizon = ppe.Horizon(
        [2030],
        2034,
        0.1,
        energy_price_per_mwh={2025: 50, 2032: 70},
        loss_price_per_mwh={2030: 0, 2033: 900},
        co2_price_per_t={2030: 10, 2031: 30},
        grid_co2_t_per_mwh=0.5,
    )
    result, loss = plan(feeder([4.0]), horizon, method=method), two_bus_loss_mw(4.0)
    hours = 8760 / 1.1 ** np.arange(1, 5)
    yearly = result.yearly_costs
    assert list(yearly.energy) == pytest.approx(hours * (4 + loss) * [50, 50, 70, 70])
    assert list(yearly.losses) == pytest.approx(hours * loss * [0, 0, 0, 900])
    assert list(yearly.co2) == pytest.approx(hours * (4 + loss) * 0.5 * [10, 30, 30, 30])
    assert result.status == "optimal"


@METHODS
def test_a_generator_comes_when_the_prices_make_it_pay(method):
    net = lossless(1.0)
    ppe.create_candidate_dg(net, 1, 1.0, 1e4, "dispatchable", cost_per_mwh=60, co2_t_per_mwh=0.2)
    prices = {"energy_price_per_mwh": {2030: 50, 2032: 70}, "co2_price_per_t": {2030: 0, 2033: 100}}
    result = plan(net, ppe.Horizon([2030, 2031, 2032], 2034, 0.1, **prices), method=method)
    assert built(result) == [(2032, "dg", 0, 1)]
    energy = 8760 * np.array([50, 50, 60, 70]) @ 1.1 ** -np.arange(1.0, 5)
    assert result.cost == pytest.approx(energy + 1e4 / 1.1**2)


@pytest.mark.parametrize("prove", [Proving.prove_quickly, Proving.solve_whole_model])
def test_years_of_other_prices_and_demand_are_merged_without_a_false_bound(prove, monkeypatch):
    """Load falls as its price rises, so a plain mean of the years would overstate the losses."""
    auto_with(monkeypatch, Searching.construct, prove)
    prices = {year: 10.0 * 2 ** (year - 2030) for year in range(2030, 2038)}
    result = plan(feeder([6.0]), ppe.Horizon([2030], 2038, 0.0, -0.2, loss_price_per_mwh=prices))
    cost = sum(8760 * price * two_bus_loss_mw(6 * 0.8 ** (year - 2030)) for year, price in prices.items())
    assert result.cost == pytest.approx(cost)
    assert 0.85 * cost < result.bound <= cost


def test_prices_that_a_stage_does_not_see_get_a_note():
    horizon = ppe.Horizon(
        [2030], 2032, 0.0, energy_price_per_mwh={2030: 1, 2031: 2}, hold_through_stage=False
    )
    result = plan(lossless(1.0), horizon)
    assert result.cost == pytest.approx(2 * 8760)
    assert any("The prices of 2031 are not used" in note for note in result.notes)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"energy_price_per_mwh": {2031: 5}}, "energy_price_per_mwh needs a price for 2030"),
        ({"loss_price_per_mwh": {}}, "loss_price_per_mwh needs a price for 2030"),
        ({"co2_price_per_t": {"2030": 5}}, "co2_price_per_t names '2030', which is not a year"),
        ({"co2_price_per_t": {2030: -5}}, "co2_price_per_t must be a number of 0 or more, not -5"),
        ({"max_dg_share": 25}, "max_dg_share must be from 0 to 1"),
        ({"static": "last"}, 'static must be True or False, or "last_demand"'),
    ],
)
def test_faulty_settings_are_named(fields, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        one_year(**fields)


def test_the_settings_survive_files_and_older_pickles(tmp_path):
    fields = {"energy_price_per_mwh": {2030: 5.0, 2031: 6.0}, "max_dg_share": 0.5, "static": "last_demand"}
    horizon = ppe.Horizon([2030], 2032, 0.0, **fields)
    ppe.write_study(feeder(), horizon, tmp_path / "study")
    assert ppe.read_study(tmp_path / "study")[1] == horizon
    plan(feeder(), horizon).save(tmp_path / "result")
    assert ppe.load_result(tmp_path / "result").horizon == horizon
    assert "2030: 5, 2031: 6" in (tmp_path / "result" / "report.html").read_text(encoding="utf-8")

    older = one_year(loss_price_per_mwh=7.0)
    vars(older)["loss_price_per_mwh"] = vars(older).pop("_loss_price_per_mwh")
    del vars(older)["max_dg_share"]
    assert pickle.loads(pickle.dumps(older)) == one_year(loss_price_per_mwh=7.0)


@METHODS
def test_the_last_demand_holds_in_every_year(method):
    net = lossless(4.0, 1.0)
    ppe.set_forecast(net, "load", 0, 2033, 9.0)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1000.0)
    horizon = ppe.Horizon([2030, 2033], 2035, 0.0, 0.1, energy_price_per_mwh=1, static="last_demand")
    result = plan(net, horizon, method=method)
    assert built(result) == [(2030, "line", 0, 1)]
    assert result.cost == pytest.approx(1000 + 5 * 8760 * (9 + 1.1**4))
    assert list(result.net(2030).load.p_mw) == pytest.approx([9, 1.1**4])


@METHODS
@MARGINS
def test_storage_cycles_only_if_the_spread_pays_for_its_wear(method, margin):
    net = lossless(2.0)
    # Of 1 MWh bought at 50, 0.8 are sold at 150: that gains 70, less the wear.
    wear = {"charge_cost_per_mwh": 30, "discharge_cost_per_mwh": 50 * (1 + margin)}
    efficiencies = {"charge_efficiency": 0.8, "discharge_efficiency": 1.0}
    ppe.create_candidate_storage(net, 1, 1.0, 5.0, 0.0, must_build=True, **wear, **efficiencies)
    scenarios = {"hours": [365, 365], "price": [0.5, 1.5], "day": [0, 0]}
    result = plan(net, one_year(scenarios, energy_price_per_mwh=100), method=method)
    assert list(result.dispatch.p_mw) == pytest.approx([-1, 0.8] if margin < 0 else [0, 0], abs=1e-5)
    assert result.costs.fuel[0] == pytest.approx(365 * (30 + 0.8 * 49.5) * (margin < 0), abs=0.01)
    assert result.cost == pytest.approx(365 * (400 + 40 * min(margin, 0)))
    assert result.status == "optimal"


def test_existing_storage_wears_too():
    net = lossless(2.0)
    columns = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0, "discharge_cost_per_mwh": 20.0}
    pp.create_storage(net, 1, 0.0, 5.0, sn_mva=1.0, controllable=True, **columns)
    result = plan(
        net, one_year({"hours": [1, 1], "price": [0.5, 1.5], "day": [0, 0]}, energy_price_per_mwh=100)
    )
    assert result.cost == pytest.approx(400 - 100 + 20)


def two_infeeds(cost, **rates):
    net = lossless(3.0, 3.0)
    net.line["switchable"] = True
    ppe.create_candidate_substation(net, 2, 10.0, cost, **rates)
    return net


@METHODS
@MARGINS
def test_a_cleaner_infeed_is_built_if_its_co2_pays(method, margin):
    saving = 8760 * 6 * (0.9 - 0.1) * 20
    net = two_infeeds(saving * (1 + margin), co2_t_per_mwh=0.1)
    net.ext_grid["co2_t_per_mwh"] = 0.9
    result = plan(net, one_year(co2_price_per_t=20, grid_co2_t_per_mwh=0.5), method=method)
    assert result.cost == pytest.approx(8760 * 6 * 0.9 * 20 + saving * min(margin, 0))
    assert result.validation.co2_t_per_h[0] == pytest.approx(0.6 if margin < 0 else 5.4)
    assert list(net.ext_grid.co2_t_per_mwh) == [0.9, 0.1][: 1 + (margin < 0)]
    assert result.status == "optimal"


@METHODS
def test_a_co2_cap_counts_each_infeed_at_its_own_rate(method):
    horizon = one_year(grid_co2_t_per_mwh=0.5, co2_cap_t=8760 * 2.0, switching_cost=1.0)
    result = plan(two_infeeds(100.0, co2_t_per_mwh=0.1), horizon, method=method)
    assert built(result) == [(2030, "substation", 0, 1)]
    assert result.cost == pytest.approx(101)
    assert result.validation.co2_t_per_h[0] <= 2.0


@METHODS
def test_each_infeed_has_its_own_operating_cost(method):
    result = plan(two_infeeds(10.0, cost_per_mva2h=0.2), one_year(substation_cost_per_mva2h=2), method=method)
    assert result.costs.substation[0] == pytest.approx(8760 * min(2 * 36, 2 * 9 + 0.2 * 9, 0.2 * 36))
    assert result.status == "optimal"


def test_a_reinforcement_sets_the_rates_of_its_infeed():
    net = lossless(3.0)
    net.ext_grid["max_s_mva"], net.ext_grid["cost_per_mva2h"] = 5.0, 2
    ppe.create_candidate_substation(net, 0, 1.0, 10.0, cost_per_mva2h=0.5)
    assert plan(net, one_year()).cost == pytest.approx(10 + 8760 * 0.5 * 9)
    assert list(net.ext_grid.cost_per_mva2h) == [0.5]
    ppe.clear_plan(net)
    assert list(net.ext_grid.cost_per_mva2h) == [2]


@pytest.mark.parametrize("co2_t_per_mwh", [0.0, 0.9])
@pytest.mark.parametrize("sgen_mw", [0.0, 8.0])
def test_the_load_classes_price_each_infeed(co2_t_per_mwh, sgen_mw, monkeypatch):
    auto_with(monkeypatch, Searching.construct, Proving.prove_quickly)
    net = feeder([3.0])
    pp.create_sgen(net, 1, sgen_mw)
    net.ext_grid["co2_t_per_mwh"], net.ext_grid["cost_per_mva2h"] = co2_t_per_mwh, 0.1
    result = plan(net, one_year(co2_price_per_t=20, grid_co2_t_per_mwh=0.5, energy_price_per_mwh=10))
    assert holds(net)
    p, q = net.res_ext_grid.loc[0]
    assert result.cost == pytest.approx(8760 * (p * (10 + 20 * co2_t_per_mwh) + 0.1 * (p**2 + q**2)))
    assert result.bound == pytest.approx(result.cost, rel=0.01)


@METHODS
@MARGINS
def test_a_line_is_replaced_if_that_ends_enough_maintenance(method, margin):
    net = feeder([1.0, 1.0])
    net.line["maintenance_per_year"], net.ext_grid["maintenance_per_year"] = [300, None], 50.0
    annuity = sum(1.05**-year for year in range(1, 11))
    ppe.create_candidate_line_upgrade(net, 0, "new", 280 * annuity * (1 + margin), maintenance_per_year=20)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0, mode="add")
    result = plan(net, ppe.Horizon([2030], 2040, 0.05), method=method)
    assert built(result) == [(2030, "line", 0, 1)] * (margin < 0)
    assert result.costs.maintenance[0] == pytest.approx((70 if margin < 0 else 350) * annuity)
    assert result.cost == pytest.approx((350 + 280 * min(margin, 0)) * annuity)
    assert [result.bound, result.history.cost.iloc[-1]] == pytest.approx([result.cost] * 2, rel=1e-5)
    assert net.line.maintenance_per_year[net.line.in_service].sum() == (20 if margin < 0 else 300)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("line", "maintenance_per_year", -1),
        ("ext_grid", "co2_t_per_mwh", "low"),
        ("ext_grid", "cost_per_mva2h", np.inf),
    ],
)
def test_faulty_rates_on_the_net_are_named(table, column, value):
    net = feeder()
    net[table][column] = value
    with pytest.raises(ppe.InvalidInput, match=f"{table}.* 0.*{column} must be"):
        plan(net, one_year())


@pytest.mark.quick_for(method=["auto", "tabu"])
@pytest.mark.parametrize("method", ["auto", "milp", "tabu", "vnd", "benders"])
def test_generators_supply_at_most_their_share(method):
    net = lossless(4.0, 2.0)
    pp.create_sgen(net, 1, 0.5)
    ppe.create_candidate_dgs(net, [1, 2], 1.0, 100.0, "dispatchable", cost_per_mwh=[60, 40])
    horizon = one_year({"hours": [100, 100], "load": [1, 0.5]}, energy_price_per_mwh=100, max_dg_share=0.3)
    result = plan(net, horizon, method=method)
    # Beside the existing 0.5 MW there is room for 1.3 MW at the peak, and for 0.4 MW at half of it.
    assert list(result.dispatch.p_mw) == pytest.approx([0.3, 1.0, 0.0, 0.4], abs=1e-5)
    assert result.cost == pytest.approx(200 + 100 * (100 * 0.7 * 9 + 60 * 0.3 + 40 * 1.4))


@METHODS
def test_a_generator_that_cannot_be_turned_down_must_fit_its_share(method):
    net = lossless(4.0)
    ppe.create_candidate_dg(net, 1, 0.5, 1.0, "wind", max_units=8, curtailable=False)
    horizon = one_year({"hours": [100, 0], "load": [1, 0.55]}, energy_price_per_mwh=100, max_dg_share=0.5)
    result = plan(net, horizon, method=method)
    assert built(result) == [(2030, "dg", 0, 2)]
    series = pd.DataFrame({"load": [1, 0.4]}, pd.date_range("2030", periods=2, freq="h"))
    replayed = ppe.assess(
        result, series.reindex(pd.date_range("2030", periods=8760, freq="h"), fill_value=1.0)
    )
    assert replayed.violations[["element", "value"]].to_numpy().tolist() == [
        ["max_dg_share", pytest.approx(0.2)]
    ]


def test_existing_generation_above_its_share_is_curtailed_or_reported():
    net, horizon = lossless(4.0), one_year(max_dg_share=0.25, curtailment_price_per_mwh=10)
    pp.create_sgen(net, 1, 3.0)
    with pytest.raises(ppe.PlanningInfeasible, match="supply 2 MW more than max_dg_share allows in 2030"):
        plan(net, horizon)
    net.sgen["controllable"] = True
    assert plan(net, horizon).cost == pytest.approx(8760 * 2 * 10)
    assert plan(net, dataclasses.replace(horizon, max_dg_share=1)).cost == 0


@pytest.mark.quick_for(seed=range(6))
@pytest.mark.parametrize("seed", range(12))
def test_lines_of_almost_no_impedance_do_not_mislead_the_solver(seed):
    """Their voltages are known to within its tolerance."""
    random = np.random.default_rng(seed)
    ohm, loads = 10 ** random.uniform(-5, -1), random.uniform(1, 2.2, 3)
    net = feeder(loads, ohm, ohm)
    net.line["switchable"], net.ext_grid["co2_t_per_mwh"] = True, 0.9
    ppe.create_candidate_substation(net, 3, 10.0, 8760 * loads.sum() * 0.8 * 20 * 1.02, co2_t_per_mwh=0.1)
    result = plan(net, one_year(co2_price_per_t=20, grid_co2_t_per_mwh=0.5), method="milp")
    assert result.investments.empty and result.status == "optimal"
