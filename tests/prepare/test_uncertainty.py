"""Futures, risk and robustness, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from grids import built, feeder, one_year, plan, two_bus_loss_mw
from scipy.optimize import linprog

import pp_expansion as ppe
from pp_expansion.prepare.uncertainty import violation_bound, with_futures, with_risk, with_robustness

FUTURES = {"slow": {"probability": 0.75}, "fast": {"probability": 0.25, "load_growth": 0.5}}


def upgradable(p_mw):
    """The old line carries a little under 6.93 MW."""
    net = feeder([p_mw])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)
    return net


def span(horizon, column):
    return horizon.scenarios[column].min(), horizon.scenarios[column].max()


def test_futures_are_priced_by_probability():
    horizon = ppe.Horizon([2030, 2031], 2032, 0.0, 0.1, loss_price_per_mwh=10)
    result = plan(upgradable(4), with_futures(horizon, FUTURES))
    losses = two_bus_loss_mw(4) + 0.75 * two_bus_loss_mw(4.4) + 0.25 * two_bus_loss_mw(6)
    assert result.cost == pytest.approx(87600 * losses, rel=1e-6)


def test_a_future_without_probability_must_hold():
    futures = pd.DataFrame({"probability": [1, 0], "load_growth": [np.nan, 0.5]}, ["slow", "fast"])
    result = plan(upgradable(5), with_futures(ppe.Horizon([2030, 2031], 2032, 0.05), futures))
    assert built(result) == [(2031, "line", 0, 1)]


@pytest.mark.parametrize(("label", "count"), [("day", 4), ("block", 4), ("name", 2)])
def test_futures_share_no_cycle(label, count):
    table = with_futures(one_year({"hours": [10, 20, 30], label: ["a", "a", "b"]}), FUTURES).scenarios
    assert table["day" if label == "day" else "block"].nunique() == count
    assert table["hours"].tolist() == [7.5, 15, 22.5, 2.5, 5, 7.5]


@pytest.mark.parametrize(
    ("load", "distribution", "expected"),
    [
        ({"std": 0.1}, "gaussian", (1 - 0.1959964, 1 + 0.1959964)),
        ({"std": 0.1}, "any", (1 - 0.1 * 20**0.5, 1 + 0.1 * 20**0.5)),
        ({"std": 0.3}, "any", (0, 1 + 0.3 * 19**0.5)),
        ({"std": 0.1, "min": 0.9}, "gaussian", (0.9, 1 + 0.1644854)),
        ({"std": 0.1, "min": 0.8, "max": 1.2}, "any", (0.8, 1.2)),
        ({"std": (0.01, 0.1), "mean": (0.9, 1.1)}, "any", (0.9 - 0.1 * 19**0.5, 1.1 + 0.1 * 19**0.5)),
    ],
)
def test_margins_are_the_textbook_quantiles(load, distribution, expected):
    horizon = with_risk(one_year(), {"load": load}, 0.05, distribution)
    assert span(horizon, "load") == pytest.approx(expected, abs=1e-6)
    assert horizon.scenarios["hours"].tolist() == [8760, 0, 0]


@pytest.mark.parametrize("doubt", [0, 0.01, 0.02, 0.1])
def test_the_worst_distribution_just_reaches_the_risk(doubt):
    low, high = span(
        with_risk(one_year(), {"load": {"std": 0.1, "mean": (1 - doubt, 1 + doubt)}}, 0.05), "load"
    )
    x = np.r_[np.linspace(0, 2, 1001), low, high]
    outside = (x <= low) | (x >= high)
    worst = [
        -linprog(-1.0 * outside, A_eq=[x**0, x, (x - mean) ** 2], b_eq=[1, mean, 0.01]).fun
        for mean in np.linspace(1 - doubt, 1 + doubt, 5)
    ]
    assert max(worst) == pytest.approx(0.05, rel=1e-3)


def test_the_risk_is_shared_and_a_bounded_quantity_takes_none():
    both = with_risk(one_year(), {"load": {"std": 0.1}, "sgen": {"std": 0.1}}, 0.08)
    assert span(both, "load") == span(both, "sgen") == pytest.approx((0.5, 1.5))
    bounded = with_risk(one_year(), {"load": {"std": 0.1}, "wind": {"std": 0.5, "max": 2}}, 0.04)
    assert span(bounded, "load") == pytest.approx((0.5, 1.5))
    assert span(bounded, "wind") == (0, 2)


def test_a_lower_risk_never_shrinks_the_box():
    uncertainty = {"load": {"std": 0.2}, "wind": {"std": 0.4, "max": 2.2}}
    boxes = [with_risk(one_year(), uncertainty, risk) for risk in np.geomspace(0.9, 0.01, 25)]
    for column in uncertainty:
        low, high = np.array([span(box, column) for box in boxes]).T
        assert (np.diff(low) <= 1e-12).all() and (np.diff(high) >= -1e-12).all()


def test_margins_follow_the_rules_of_the_columns():
    table = {"hours": [1, 1], "day": [1, 1], "sgen": [0.2, 0.8], "load": [1, 2], "load_q": [0.5, 0.5]}
    uncertainty = {name: {"std": 1, "min": 0.5, "max": 1.5} for name in ("wind", "load")}
    scenarios = with_risk(one_year(table), uncertainty, 0.05).scenarios
    day = scenarios[scenarios["day"] == "1 | wind high, load low"]
    expected = [[0.2, 0.3, 0.5, 0.25], [0.8, 1.0, 1.0, 0.25]]
    assert day[["sgen", "wind", "load", "load_q"]].to_numpy() == pytest.approx(np.array(expected))


def test_profiles_can_be_grouped_and_are_not_forgotten():
    horizon = one_year({"hours": [1], **{f"home{n}": [1.0] for n in range(9)}})
    homes = {f"home{n}": {"std": 0.01} for n in range(9)}
    with pytest.raises(ppe.InvalidInput, match="group"):
        with_risk(horizon, homes, 0.09)
    grouped = with_risk(
        horizon, {name: quantity | {"group": "homes"} for name, quantity in homes.items()}, 0.09
    )
    assert grouped.scenarios["home3"].tolist() == pytest.approx([1, 1.1, 0.9])
    with pytest.warns(UserWarning, match="home0"):
        with_risk(horizon, {"load": {"std": 0.1}}, 0.05)


def test_only_the_distribution_free_margin_needs_the_upgrade():
    net, uncertainty = upgradable(5), {"load": {"std": 0.1}}
    assert plan(net, with_risk(one_year(), uncertainty, 0.05, "gaussian")).cost == 0
    assert plan(net, with_risk(one_year(), uncertainty, 0.05)).cost == 1e6


@pytest.mark.parametrize("budget", [0.4, 1, 1.5, 2, 2.7, 3])
def test_the_rows_hold_the_worst_case_of_any_linear_limit(budget):
    deviations = {"load": 0.1, "pv": 0.2, "wind": 0.4}
    rows = with_robustness(one_year(), deviations, budget).scenarios[list(deviations)].to_numpy() - 1
    for slopes in np.random.default_rng(0).normal(size=(5, 3)):
        worst = linprog(-np.abs(slopes) * [0.1, 0.2, 0.4], [[1, 1, 1]], [budget], bounds=(0, 1))
        assert (rows @ slopes).max() == pytest.approx(-worst.fun)


def test_cost_against_budget():
    net, horizon = upgradable(6), one_year(loss_price_per_mwh=10)
    deviations = {"load": 0.2, "price": 0.5}
    assert with_robustness(horizon, deviations, 0) == horizon
    costs = [plan(net, with_robustness(horizon, deviations, budget)).cost for budget in (0.5, 2)]
    old, new = two_bus_loss_mw(6), two_bus_loss_mw(6, r_ohm=0.125, x_ohm=0.075)
    assert costs == pytest.approx([87600 * 1.25 * old, 1e6 + 87600 * 1.5 * new], rel=1e-6)
    assert len(with_robustness(horizon, {"price": 0.5}, 1).scenarios) == 1


def test_violation_bound():
    four = {"load": 0.1, "pv": 0.1, "wind": 0.1, "ev": 0.1, "price": 0.1}
    bounds = [violation_bound(four, budget) for budget in (0, 2, 3, 4)]
    assert bounds == pytest.approx([11 / 16, 5 / 16, 3 / 16, 0])


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (with_futures, ({"a": {"probability": 0.5}},), "add up to 0.5"),
        (with_futures, ({"a": {"probability": 1, "load_grwth": 0}},), 'mean "load_growth"'),
        (with_futures, ({"a": {"probability": 1, "load_growth": 4}},), "futures a: load_growth"),
        (with_futures, ([0.1, 0.2],), "must be like"),
        (with_risk, ({"load": {"std": 0.1}}, 5), "0.05 is 5 %"),
        (with_risk, ({"laod": {"std": 0.1}}, 0.05), 'mean "load"'),
        (with_risk, ({"load": 0.1}, 0.05), '"std"'),
        (with_risk, ({"load": {"std": (0.2, 0.1)}}, 0.05), "a pair"),
        (with_risk, ({"load": {"std": 0.1, "max": 0.5}}, 0.05), "between min and max"),
        (with_risk, ({"load": {"std": 0.1}}, 0.05, "gauss"), 'mean "gaussian"'),
        (with_robustness, ({"load": 10}, 1), "0.1 is 10 %"),
        (with_robustness, ({"load": 0.1}, 2), "number of deviations"),
        (with_robustness, ({"hours": 0.1}, 1), "not one of the factors"),
    ],
)
def test_bad_input(function, arguments, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        function(one_year(), *arguments)
