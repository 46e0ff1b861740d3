"""Taps and setpoints are operated for cost, so allowing them never costs more."""

import copy
import itertools

import pandapower as pp
import pytest
from grids import THICK, cable, holds, losses_mw, one_year, plan, station

import pp_expansion as ppe


def hourly_cost(net, energy_price, loss_price):
    return (
        energy_price * net.res_ext_grid.p_mw.sum() + loss_price * losses_mw(net)
        if holds(net)
        else float("inf")
    )


@pytest.mark.parametrize(
    ("loads_mw", "z_percent", "energy_price", "loss_price", "factor"),
    [
        ((10, 0, 0), 50, 80, 0, 1),
        ((9, 2, 1), 0, 0, 80, 1),
        ((1, 0.2, 0), 0, 0, 80, 1),
        ((9, 2, 1), 0, 80, 0, -1),
    ],
    ids=["load goes with the voltage", "copper losses", "iron losses", "negative price"],
)
def test_a_tap_takes_its_cheapest_position(loads_mw, z_percent, energy_price, loss_price, factor):
    net = station(1.0, loads_mw, (0.95, 1.05), oltc=True)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = float(z_percent)
    costs, trial = [], copy.deepcopy(net)
    for position in range(-5, 5):
        trial.trafo["tap_pos"] = position
        costs.append(1000 * hourly_cost(trial, factor * energy_price, factor * loss_price))
    prices = {"energy_price_per_mwh": energy_price, "loss_price_per_mwh": loss_price}
    result = plan(net, one_year({"hours": [1000], "price": [factor]}, **prices), method="tabu")
    assert result.cost == pytest.approx(min(costs), rel=1e-7)


def test_a_tap_changer_and_a_regulator_behind_it_take_their_cheapest_pair():
    net = station(1.0, (2, 3, 4), (0.96, 1.04), oltc=True)
    net.trafo[["tap_min", "tap_max"]] = -3.0, 3.0
    net.load.loc[2, ["const_z_p_percent", "const_z_q_percent"]] = 100.0
    ppe.create_candidate_regulator(net, 1, 0.0, 5.0, steps=2, x_ohm=0.3, must_build=True)
    result = plan(
        net, one_year({"hours": [1]}, energy_price_per_mwh=10, loss_price_per_mwh=500), method="tabu"
    )
    trial, costs = result.net(2030), []
    for positions in itertools.product(range(-3, 2), range(-2, 3)):
        trial.trafo["tap_pos"] = positions
        costs.append(hourly_cost(trial, 10, 500))
    assert result.cost == pytest.approx(min(costs), rel=1e-7)


@pytest.mark.parametrize(("z_percent", "bus", "vm_pu"), [(0.0, 0, 1.05), (100.0, 1, 0.95)])
def test_a_free_setpoint_goes_to_the_cheaper_limit(z_percent, bus, vm_pu):
    net = cable(min_vm_pu=0.95, max_vm_pu=1.05)
    net.ext_grid["controllable"] = True
    pp.create_load(net, 1, 5.0, const_z_p_percent=z_percent, const_z_q_percent=z_percent)
    planned = plan(net, one_year(energy_price_per_mwh=80), gap=1e-3).net(2030)
    assert holds(planned) and planned.res_bus.vm_pu[bus] == pytest.approx(vm_pu, abs=1e-4)


def test_a_lower_tap_relieves_a_line_that_feeds_an_impedance():
    net = station(1.0, (0, 0, 8.9), (0.9, 1.05), oltc=True)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    net.line["max_loading_percent"] = 96.0
    ppe.create_candidate_line_upgrades(net, [0, 1], THICK, 300e3)
    assert not holds(copy.deepcopy(net))
    assert plan(net, one_year(loss_price_per_mwh=1), method="tabu").investments.empty


@pytest.mark.parametrize("is_new", [False, True])
def test_a_load_on_the_bus_of_an_infeed_is_bought_as_runpp_has_it(is_new):
    net = cable()
    net.ext_grid["vm_pu"] = 1.05
    pp.create_load(net, int(is_new), 9.5, const_z_p_percent=100, const_z_q_percent=100)
    net.line["switchable"] = True
    if is_new:
        ppe.create_candidate_substation(net, 1, 20.0, 1e3, vm_pu=1.04)
    result = plan(net, ppe.Horizon([2030], 2034, 0.0, 0.01, energy_price_per_mwh=10), gap=0.01)
    assert result.yearly_costs.energy.tolist() == pytest.approx(
        [87_600 * 9.5 * 1.01**n for n in range(4)], rel=1e-5
    )
    assert result.status == "optimal"
