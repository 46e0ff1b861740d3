"""Each kind of asset on a feeder whose optimum is known in closed form: chosen when cheap, not when just too dear."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import AUTO_AND_MILP, built, empty_net, feeder, holds, losses_mw, one_year, plan, two_bus_loss_mw

import pp_expansion as ppe

METHODS = pytest.mark.parametrize("method", AUTO_AND_MILP)
MARGINS = pytest.mark.parametrize("margin", [-0.002, 0.002])


def bought_mw(p_mw, q_mvar=0.0):
    return p_mw + two_bus_loss_mw(p_mw, q_mvar)


def kinds(result):
    return list(result.investments.kind)


@METHODS
@MARGINS
def test_dg_is_built_when_its_fuel_saving_pays(method, margin):
    net = feeder([4.0])
    saving = 8760 * (100 * (bought_mw(4) - bought_mw(2)) - 60 * 2)
    ppe.create_candidate_dg(net, 1, 2.0, saving * (1 + margin), "dispatchable", cost_per_mwh=60)
    result = plan(net, one_year(energy_price_per_mwh=100), method=method)
    assert kinds(result) == ["dg"] * (margin < 0)
    assert result.cost == pytest.approx(8760 * 100 * bought_mw(4) + saving * min(margin, 0), rel=1e-7)
    assert result.status == "optimal"


def test_dg_modules_follow_availability_and_never_export():
    net = feeder([4.0])
    net.ext_grid["min_p_mw"] = 0.0
    ppe.create_candidate_dg(net, 1, 3.0, 1e4, "pv", max_units=2)
    result = plan(net, one_year({"hours": [1000, 2000], "pv": [1.0, 0.25]}, energy_price_per_mwh=100))
    assert built(result) == [(2030, "dg", 0, 2)]
    assert [result.net(2030, s).sgen.p_mw.sum() for s in (0, 1)] == pytest.approx([4.0, 1.5], abs=1e-3)
    assert list(net.sgen.type) == ["pv"]
    assert result.cost == pytest.approx(2e4 + 2000 * 100 * bought_mw(2.5), rel=1e-4)


@pytest.mark.parametrize(
    ("columns", "q_mvar"),
    [
        ({}, 0.0),
        ({"power_factor": 0.8}, 0.75),
        ({"power_factor": -0.8}, -0.75),
        ({"min_power_factor": 0.8}, 0.75),
        ({"min_q_mvar": -0.5, "max_q_mvar": 0.4}, 0.4),
        ({"sn_mva": 2**0.5}, 1.0),
        ({"capability": "0 -1; 2 -0.2; 2 0.2; 0 1"}, 0.6),
    ],
)
def test_dg_supplies_the_reactive_power_that_it_may(columns, q_mvar):
    net = feeder([4.0])
    net.load["q_mvar"] = 3.0
    ppe.create_candidate_dg(net, 1, 1.0, 0.0, "wind", must_build=True, curtailable=False, **columns)
    result = plan(net, one_year(loss_price_per_mwh=100))
    assert net.sgen.q_mvar[0] == pytest.approx(q_mvar, abs=1e-5)
    assert result.cost == pytest.approx(876000 * two_bus_loss_mw(3, 3 - q_mvar), rel=1e-6)


@METHODS
@MARGINS
def test_curtailment_replaces_a_cable(method, margin):
    net = feeder([0.0], max_i_ka=0.1)
    pp.create_sgen(net, 1, 5.0, controllable=True)
    amps = np.sqrt(3) * 0.1
    most_mw = amps * (0.5 * amps + np.sqrt(400 - (0.3 * amps) ** 2))  # at unity power factor and 100 A
    curtailing = 500 * 80 * (5 - most_mw)
    ppe.create_candidate_line_upgrade(net, 0, "new", curtailing * (1 + margin))
    result = plan(net, one_year({"hours": [500]}, curtailment_price_per_mwh=80), method=method)
    assert kinds(result) == ["line"] * (margin < 0)
    assert result.cost == pytest.approx(curtailing * (1 + min(margin, 0)), rel=1e-4)
    assert ("curtailed" in "".join(result.notes)) == (margin > 0)
    assert holds(result.net(2030))
    assert net.sgen.p_mw[0] == 5.0


@METHODS
def test_a_pv_feeder_holds_its_upper_voltage_with_no_invented_losses(method):
    net = feeder([0.1] * 5, r_ohm=2.0, x_ohm=1.0, max_i_ka=0.6, vm_pu=1.02)
    net.bus["max_vm_pu"] = 1.05
    pp.create_sgens(net, [2, 3, 4, 5], 1.0)
    prices = [5e4, 4e4, 3.5e4, 2e4, 1e4]
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", prices)
    costs = []
    for mask in range(32):
        trial = feeder([0.1] * 5, r_ohm=2.0, x_ohm=1.0, max_i_ka=0.6, vm_pu=1.02)
        trial.bus["max_vm_pu"] = 1.05
        pp.create_sgens(trial, [2, 3, 4, 5], 1.0)
        chosen = [line for line in range(5) if mask >> line & 1]
        trial.line.loc[chosen, ["r_ohm_per_km", "x_ohm_per_km"]] /= 4
        if holds(trial):
            costs.append(sum(prices[line] for line in chosen) + 100 * 10 * losses_mw(trial))
    result = plan(net, one_year({"hours": [100]}, loss_price_per_mwh=10), method=method)
    assert result.cost == pytest.approx(min(costs), rel=1e-7)
    assert result.status == "optimal"
    stage = result.net(2030)
    assert holds(stage)
    assert result.validation.loss_mw[0] == pytest.approx(losses_mw(stage))


DAY = {"hours": [365 * 6] * 4, "day": "a", "duration_h": 6, "load": [0.5, 0.6, 1.0, 0.7]}
BLOCK = {"hours": [365 * 6] * 4, "load": DAY["load"]}


@METHODS
@pytest.mark.parametrize("scenarios", [DAY, BLOCK])
@MARGINS
def test_storage_defers_a_line(method, scenarios, margin):
    net = feeder([7.2])  # the line carries 6.9 MW
    ppe.set_forecast(net, "load", 0, 2035, 12.0)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)
    deferral = 1e6 * (1 - 1.1**-5)
    ppe.create_candidate_storage(net, 1, 0.5, 3.0, deferral * (1 + margin))
    result = plan(net, ppe.Horizon([2030, 2035], 2040, 0.1, scenarios=pd.DataFrame(scenarios)), method=method)
    expected = [(2030, "storage", 0, 1), (2035, "line", 0, 1)] if margin < 0 else [(2030, "line", 0, 1)]
    assert built(result) == expected
    assert result.cost == pytest.approx(1e6 + deferral * min(margin, 0))
    if margin < 0:
        charging = np.array([result.net(2030, s).storage.p_mw[0] for s in range(4)])
        assert charging[2] < -0.3
        assert np.where(charging > 0, 0.95 * charging, charging / 0.95).sum() == pytest.approx(0, abs=1e-6)


def test_storage_that_is_too_small_for_the_peak_is_no_help():
    net = feeder([7.2])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)
    ppe.create_candidate_storage(net, 1, 0.5, 3.0, 1.0, max_soc_percent=50)
    assert kinds(plan(net, one_year(DAY))) == ["line"]


def test_existing_storage_trades_within_its_energy():
    net = feeder([4.0], r_ohm=1e-4, x_ohm=1e-4)
    pp.create_storage(net, 1, 0.7, max_e_mwh=4, min_e_mwh=1, sn_mva=1, controllable=True, scaling=0.5)
    result = plan(net, one_year(DAY | {"load": 1, "price": [0.5, 1, 2, 1]}, energy_price_per_mwh=100))
    profit = 365 * 100 * (3 * 0.95 * 2 - 3 / 0.95 * 0.5)
    assert result.cost == pytest.approx(365 * 6 * 400 * 4.5 - profit, rel=1e-5)
    assert result.net(2030, 2).storage.p_mw[0] == pytest.approx(-3 * 0.95 / 6, rel=1e-4)


@pytest.mark.long
def test_storage_never_burns_energy_by_charging_and_discharging_at_once():
    net = feeder([0.0])
    pp.create_sgen(net, 1, 7.1)
    ppe.create_candidate_storage(net, 1, 5.0, 100.0, 1.0, charge_efficiency=0.5, discharge_efficiency=0.5)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)
    assert kinds(plan(net, one_year(DAY))) == ["line"]


@pytest.mark.parametrize(("oil_tank_m3", "mwh_a_day"), [(400, 4.257), (10, 1.077)])
def test_compressed_air_is_limited_by_its_air_and_by_its_heat(oil_tank_m3, mwh_a_day):
    # Air: 30 bar x 900 m3 / (287.05e-5 x 293.15 K) = 32,086 kg, at 2 x 1.005 x 272.19 K x 0.9 x 0.97 kJ/kg.
    # Heat: 10 m3 x 1,650 x 280 K, over 1.005 x (294.15 + 272.19) K per kg, is 8,117 kg.
    net = feeder([4.0])
    with pytest.warns(UserWarning, match="hot_oil_k"):
        ppe.create_candidate_compressed_air(net, 1, 1.0, ppe.CompressedAirPlant(oil_tank_m3=oil_tank_m3))
    result = plan(net, one_year(DAY | {"load": 1, "price": [0.3, 0.3, 2, 0.3]}, energy_price_per_mwh=100))
    assert 6 * result.dispatch.p_mw.max() == pytest.approx(mwh_a_day, rel=1e-3)


@METHODS
@pytest.mark.parametrize("constant_q", [True, False])
@MARGINS
def test_capacitor_modules_are_added_while_they_pay(method, constant_q, margin):
    def yearly(modules):
        trial = feeder([4.0])
        trial.load["q_mvar"] = 3.0
        (pp.create_sgen if constant_q else pp.create_shunt)(
            trial, 1, p_mw=0, q_mvar=modules * (1 if constant_q else -1)
        )
        assert holds(trial)
        return 876000 * losses_mw(trial)

    net = feeder([4.0])
    net.load["q_mvar"] = 3.0
    price, units = (yearly(1) - yearly(2)) * (1 + 10 * margin), 2 if margin < 0 else 1
    ppe.create_candidate_capacitor(net, 1, 1.0, price, max_units=4, site_cost=100, constant_q=constant_q)
    result = plan(net, one_year(loss_price_per_mwh=100), method=method)
    assert built(result) == [(2030, "capacitor", 0, units)]
    assert result.cost == pytest.approx(yearly(units) + 100 + units * price, rel=1e-7)
    assert len(net.shunt) == (not constant_q)


def test_capacitor_steps_follow_the_scenario_and_modules_the_stages():
    net = feeder([4.0])
    net.load["q_mvar"] = 1.0
    ppe.set_forecast(net, "load", 0, 2035, 4.0, 3.0)
    ppe.create_candidate_capacitor(net, 1, 1.0, 100, max_units=5, site_cost=50)
    scenarios = pd.DataFrame({"hours": [4000, 4000], "load": [1, 0.3]})
    horizon = ppe.Horizon([2030, 2035], 2040, 0.1, loss_price_per_mwh=100, scenarios=scenarios)
    result = plan(net, horizon, gap=1e-4)
    assert built(result) == [(2030, "capacitor", 0, 1), (2035, "capacitor", 0, 2)]
    assert list(result.investments.cost) == [150, 200]
    assert [result.net(year, s).shunt.step.sum() for year in (2030, 2035) for s in (0, 1)] == [1, 0, 3, 1]


@METHODS
@pytest.mark.parametrize("side", ["from", "to"])
@MARGINS
def test_a_regulator_replaces_reconductoring(method, side, margin):
    net = feeder([0.5, 3.0], r_ohm=4.0, x_ohm=2.0)
    net.bus["min_vm_pu"] = 0.95
    pp.create_switch(net, 1, 1, "l")
    ppe.create_candidate_line_upgrades(net, [0, 1], "new", 1e5)
    ppe.create_candidate_regulator(net, 1 if side == "to" else 0, 1e5 * (1 + margin), side=side)
    if side == "from":  # the line is entered backwards, so its from bus is the far one
        net.line.loc[0, ["from_bus", "to_bus"]] = 1, 0
    result = plan(net, one_year(), method=method)
    assert kinds(result) == (["regulator"] if margin < 0 else ["line"])
    stage = result.net(2030)
    assert holds(stage)
    assert result.validation.vm_error_pu.max() < 1e-7
    if margin < 0:
        assert stage.trafo.tap_pos[0] in range(1, 17)
        stage.trafo["tap_pos"] = 0
        assert not holds(stage)


def test_a_regulator_can_sit_on_a_new_route():
    net = feeder([0.5], r_ohm=4.0, x_ohm=2.0)
    net.bus["min_vm_pu"] = 0.95
    pp.create_load(net, pp.create_bus(net, 20.0, min_vm_pu=0.95), 3.0)
    route = ppe.create_candidate_line(net, 1, 2, 1.0, "old", 1e4)
    ppe.create_candidate_regulator(net, None, 1e3, route=route)
    result = plan(net, one_year())
    assert kinds(result) == ["line", "regulator"]
    assert holds(result.net(2030))


def low_voltage_grid():
    net = empty_net()
    high, low, far = pp.create_bus(net, 20), *pp.create_buses(net, 2, 0.4, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "0.4 MVA 20/0.4 kV")
    pp.create_line(net, low, far, 0.4, "NAYY 4x150 SE")
    pp.create_load(net, far, 0.11)
    pp.create_sgen(net, far, 0.11)
    ppe.create_candidate_line_upgrade(net, 0, "NAYY 4x150 SE", 3e4, mode="add")
    return net, one_year({"hours": [0, 0], "load": [1, 0], "sgen": [0, 1]})


@METHODS
@pytest.mark.parametrize("existing", [True, False])
def test_a_tap_changer_replaces_a_cable(method, existing):
    net, horizon = low_voltage_grid()
    assert kinds(plan(net, horizon, inplace=False)) == ["line"]
    if existing:
        net.trafo["oltc"] = True
    else:
        ppe.create_candidate_trafo(net, 0, 1, "0.4 MVA 20/0.4 kV", 2e4, replaces=0, oltc=True)
    result = plan(net, horizon, method=method)
    assert result.cost == (0 if existing else 2e4)
    stages = [result.net(2030, s) for s in (0, 1)]
    assert all(holds(stage) for stage in stages)
    assert [stage.trafo.tap_pos.iloc[-1] for stage in stages] == [-1, 1]


@METHODS
@MARGINS
def test_chargers_are_whole_and_share_a_site(method, margin):
    net = feeder([1.0, 1.0])
    ppe.set_ev_demand(net, 2030, 0.25)
    ppe.create_candidate_evcss(net, 1, [0.1, 0.05], [900, 500], max_units=[2, 5], site_cost=1000)
    ppe.create_candidate_evcs(net, 2, 0.3, 3300 * (1 + margin))
    result = plan(net, one_year({"hours": [10, 10], "ev": [1, 0.2]}), method=method)
    assert built(result) == (
        [(2030, "evcs", 2, 1)] if margin < 0 else [(2030, "evcs", 0, 2), (2030, "evcs", 1, 1)]
    )
    assert result.cost == pytest.approx(3300 * (1 + min(margin, 0)))
    assert [result.net(2030, s).load.p_mw.sum() for s in (0, 1)] == pytest.approx([2.25, 2.05])


def test_ev_demand_stays_in_its_zone_and_holds_through_the_stage():
    net = feeder([1.0, 1.0])
    ppe.set_ev_demand(net, [2030, 2030, 2033], [0.1, 0.1, 0.3], ["north", "south", "south"])
    ppe.create_candidate_evcss(net, [1, 2], 0.1, [100, 900], max_units=9, zone=["north", "south"])
    result = plan(net, ppe.Horizon([2030], 2035, 0.0))
    assert built(result) == [(2030, "evcs", 0, 1), (2030, "evcs", 1, 3)]
    assert [result.net(year).load.p_mw[3] for year in (2032, 2034)] == pytest.approx([0.1, 0.3])


@METHODS
@MARGINS
def test_smart_meters_are_rolled_out_when_the_shifted_energy_pays(method, margin):
    prices = np.array([0.5] * 12 + [1.5] * 12)
    deviation = prices - 1
    demand = 4 * (1 + 0.6 * (-0.4 * deviation + 0.01 * (deviation.sum() - deviation)))
    saving = 365 * 100 * prices @ (bought_mw(4.0) - bought_mw(demand))
    net = feeder([4.0])
    ppe.create_candidate_demand_responses(net, 1, [0.6, 0.4], [saving * (1 + margin), saving])
    result = plan(
        net,
        one_year({"hours": [365] * 24, "day": 1, "price": prices}, energy_price_per_mwh=100),
        method=method,
    )
    assert built(result) == [(2030, "demand_response", 0, 1)] * (margin < 0)
    assert result.net(2030, 23).load.p_mw.sum() == pytest.approx(demand[-1] if margin < 0 else 4)
