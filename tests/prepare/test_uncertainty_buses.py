"""Chance constraints for each bus, and a budget of hours for the price."""

import itertools
from math import comb

import numpy as np
import pandapower as pp
import pytest
from grids import AUTO_AND_MILP, built, feeder, one_year, plan
from scipy.stats import norm

import pp_expansion as ppe

UNCERTAINTY = {"load": {"std": 0.1}, "wind": {"std": 0.15}}
WINDY = {"hours": [8760], "wind": [0.5]}
PEAK = "0 | load high, wind low"


def demand_by_bus(result, scenario):
    net = result.net(2030, scenario)
    pp.runpp(net)
    return net.res_bus.p_mw[1:].to_numpy()


@pytest.mark.parametrize(("distribution", "k"), [("any", 3.0), ("gaussian", norm.ppf(0.9))])
def test_independent_margins_add_up_by_their_squares(distribution, k):
    net = feeder([2.0, 1.0])
    pp.create_sgen(net, 1, 4.0, type="wind")
    result = plan(net, ppe.with_risk(one_year(WINDY), UNCERTAINTY, 0.1, distribution, per_bus=True))
    margins = k * np.array([np.hypot(0.2, 0.3), 0.1])
    assert demand_by_bus(result, PEAK) == pytest.approx(np.add([0, 1], margins))
    assert demand_by_bus(result, "0 | load low, wind high") == pytest.approx(np.subtract([0, 1], margins))
    assert result.validation.vm_error_pu.max() < 1e-8
    assert not any("No element names" in note for note in result.notes)


def test_a_quantity_at_its_bound_or_in_a_group_keeps_its_whole_margin():
    net = feeder([2.0])
    pp.create_sgen(net, 1, 4.0, type="wind")
    bounded = UNCERTAINTY | {"wind": {"std": 0.15, "min": 0.7}}
    grouped = {name: moments | {"group": "weather"} for name, moments in UNCERTAINTY.items()}
    for uncertainty, scenario, expected in (
        (bounded, PEAK, 2.6 - 1.4),
        (grouped, "0 | weather high", 2.6 - 2.9),
    ):
        result = plan(net, ppe.with_risk(one_year(WINDY), uncertainty, 0.1, per_bus=True))
        assert demand_by_bus(result, scenario) == pytest.approx([expected])


@pytest.mark.parametrize("method", AUTO_AND_MILP)
@pytest.mark.parametrize("slack", [-0.01, 0.01])
def test_a_new_generator_relieves_its_bus_by_all_but_the_joint_margin(method, slack):
    need = 5 - 2 + 3 * np.hypot(0.5, 0.3)
    net = feeder([5.0], r_ohm=1e-6, x_ohm=1e-6, max_i_ka=(need + slack) / 20 / np.sqrt(3))
    ppe.create_candidate_dg(net, 1, 4.0, 10.0, "wind", curtailable=False)
    ppe.create_candidate_line_upgrade(net, 0, "new", 100.0)
    result = plan(net, ppe.with_risk(one_year(WINDY), UNCERTAINTY, 0.1, per_bus=True), method=method)
    assert built(result) == [(2030, "dg" if slack > 0 else "line", 0, 1)]


def test_a_limit_holds_with_the_stated_probability_and_no_more():
    net = feeder([5.0])
    pp.create_sgen(net, 1, 4.0, type="wind")
    horizon = ppe.with_risk(one_year(WINDY), UNCERTAINTY, 0.1, "gaussian", per_bus=True)
    random = np.random.default_rng(0)
    demand = 5 * random.normal(1, 0.1, 100_000) - 2 * random.normal(1, 0.15, 100_000)
    assert np.mean(demand > demand_by_bus(plan(net, horizon), PEAK)) == pytest.approx(0.1, abs=0.003)


def test_margins_are_not_stacked_and_survive_a_study_folder(tmp_path):
    horizon = ppe.with_risk(one_year(WINDY), UNCERTAINTY, 0.1, per_bus=True)
    with pytest.raises(ppe.InvalidInput, match="it has margins already"):
        ppe.with_risk(horizon, UNCERTAINTY, 0.2, per_bus=True)
    ppe.write_study(feeder(), horizon, tmp_path)
    assert ppe.read_study(tmp_path)[1].scenarios.load_spread.tolist() == pytest.approx(
        horizon.scenarios.load_spread.tolist(), nan_ok=True
    )


PRICES, LOADS = np.array([0.6, 1.4, 1.2, 0.8]), np.array([0.5, 0.7, 1.0, 0.9])
DAY = {"hours": [365] * 4, "day": [0] * 4, "price": PRICES, "load": LOADS}


def price_outcomes(hours):
    """Every corner of the prices that are off by up to 20 % in so many hours, which may end in a half."""
    shares = np.array(list(itertools.product((-1, -0.5, 0, 0.5, 1), repeat=4)))
    return PRICES * (1 + 0.2 * shares[np.abs(shares).sum(axis=1) <= hours])


@pytest.mark.parametrize("hours", [0.5, 1, 2.5, 4])
def test_demand_response_meets_the_worst_prices_of_the_budget(hours):
    net = feeder([2.0], r_ohm=1e-6, x_ohm=1e-6)
    ppe.create_candidate_demand_response(net, 1, 0.5, 0.0, cross_elasticity=0.3, must_build=True)
    result = plan(net, ppe.with_robustness(one_year(DAY), {"price": 0.2}, 0, price_hours=hours))
    off = price_outcomes(hours) - 1
    demand = 2 * LOADS * (1 + 0.5 * (-0.4 * off + 0.3 * (off.sum(axis=1, keepdims=True) - off)))
    imports = result.validation.set_index("scenario").import_mw
    for side, extreme in (("high", demand.max(axis=0)), ("low", demand.min(axis=0))):
        assert [imports[f"{hour} | response {side}"] for hour in range(4)] == pytest.approx(extreme)


@pytest.mark.parametrize("hours", [0, 1.5, 4])
def test_energy_costs_what_it_does_in_the_worst_hours(hours):
    horizon = ppe.with_robustness(
        one_year(DAY, energy_price_per_mwh=10), {"price": 0.2}, 1, price_hours=hours
    )
    result = plan(feeder([2.0], r_ohm=1e-6, x_ohm=1e-6), horizon)
    assert result.cost == pytest.approx(365 * 10 * 2 * (price_outcomes(hours) @ LOADS).max())


@pytest.mark.parametrize(("hours", "kind"), [(0.1, "demand_response"), (1, "line")])
def test_uncertain_prices_can_call_for_a_line_in_place_of_meters(hours, kind):
    # The peak of 2 MW falls to 1.918 MW at the expected prices, and to 2.014 MW if its own price is 20 % lower.
    net = feeder([2.0], r_ohm=1e-6, x_ohm=1e-6, max_i_ka=1.95 / 20 / np.sqrt(3))
    ppe.create_candidate_demand_response(net, 1, 0.5, 10.0)
    ppe.create_candidate_line_upgrade(net, 0, "new", 100.0)
    result = plan(net, ppe.with_robustness(one_year(DAY), {"price": 0.2}, 0, price_hours=hours))
    assert built(result) == [(2030, kind, 0, 1)]


@pytest.mark.parametrize(
    ("scenarios", "deviations", "hours", "message"),
    [
        (DAY, {"load": 0.1}, 2, 'needs a deviation for "price"'),
        (WINDY, {"price": 0.1}, 2, 'has its "day"'),
        (DAY, {"price": 0.1}, -1, "0 or more"),
    ],
)
def test_faulty_price_hours_are_named(scenarios, deviations, hours, message):
    with pytest.raises(ppe.InvalidInput, match=f"price_hours.*{message}"):
        ppe.with_robustness(one_year(scenarios), deviations, 1, price_hours=hours)


def test_a_risk_gives_the_least_budget_that_meets_it():
    tail = sum(comb(24, count) for count in range(17, 25)) / 2**24
    assert ppe.budget_for(24, tail) == pytest.approx(2 * 17 - 24)
    assert ppe.budget_for({"load": 0.1, "wind": 0.2, "price": 0.3}, 0.05) == 2
    assert ppe.budget_for(24, 0.9) == 0
    for count, risk in itertools.product((5, 24, 100), (0.01, 0.05, 0.3)):
        budget = ppe.budget_for(count, risk)
        assert ppe.violation_bound(count, budget) <= risk < ppe.violation_bound(count, budget - 1e-6)
    with pytest.raises(ppe.InvalidInput, match="risk must be a probability"):
        ppe.budget_for(24, 5)
