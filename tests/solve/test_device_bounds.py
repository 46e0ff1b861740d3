"""Bounds for studies with devices and many hours."""

import dataclasses
import itertools

import numpy as np
import pytest
from grids import auto_with, built, feeder, one_year, plan

import pp_expansion as ppe
from pp_expansion.model.cases import ActiveCases, CoarseGrid
from pp_expansion.network.study import read_problem
from pp_expansion.solve.bounds.classes.prices import cheapest_units
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.searching import Searching


def hourly_study(seed):
    """Six hours, and a device of each kind that pays for some seeds."""
    random, net = np.random.default_rng(seed), feeder([2.0, 3.0], r_ohm=1.0)
    prices = random.uniform(0.2, 1.5, 5)
    ppe.create_candidate_storage(net, 2, 0.5, 1.0, 1e4 * prices[0], max_units=2, discharge_cost_per_mwh=5)
    ppe.create_candidate_dg(net, 2, 1.0, 4e4 * prices[1], "dispatchable", cost_per_mwh=95)
    ppe.create_candidate_dg(net, 1, 2.0, 2e5 * prices[2], "wind", min_power_factor=0.9)
    ppe.create_candidate_demand_response(net, 1, 0.5, 1e4 * prices[3])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e4 * prices[4])
    factors = {name: random.uniform(low, 1.5, 6) for name, low in (("load", 0.6), ("price", 0.3))}
    day = {"hours": [365] * 6, "day": [0] * 6, "wind": random.uniform(0, 1, 6)} | factors
    horizon = one_year(day, energy_price_per_mwh=100)
    return net, ppe.with_robustness(horizon, {"load": 0.1}, seed % 2)


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(3))
def test_each_relaxation_stays_just_below_the_whole_model(seed, monkeypatch):
    best = plan(*hourly_study(seed), method="milp", gap=1e-4)
    assert best.status == "optimal"
    for relax in (Proving.prove_quickly, Proving.relax_coarsely):
        auto_with(monkeypatch, Searching.construct, Searching.search_until_valid, relax)
        assert 0.97 * best.cost < plan(*hourly_study(seed)).bound <= best.cost, relax.__name__


def test_the_coarse_grid_carries_a_peak_and_a_mean_of_the_day():
    problem = read_problem(*hourly_study(1)).problem
    coarse = CoarseGrid.of(problem, ActiveCases(problem, 1, for_bound=True))
    assert (len(problem.cases), len(coarse.hourly.cases), len(coarse.grid.cases)) == (18, 7, 2)
    assert coarse.grid.p.sum(axis=1).max() == pytest.approx(problem.p.sum(axis=1).max())

    def energy_cost(some_problem):
        return some_problem.cases["weight"] * some_problem.cases["energy_price"] @ some_problem.p.sum(axis=1)

    assert energy_cost(coarse.grid) == pytest.approx(energy_cost(problem))


def test_the_load_classes_know_that_storage_must_be_charged(monkeypatch):
    auto_with(monkeypatch, Searching.construct, Proving.prove_quickly)
    net = feeder([2.0], r_ohm=1e-6, x_ohm=1e-6)
    ppe.create_candidate_storage(net, 1, 1.0, 0.5, 10.0, charge_efficiency=1, discharge_efficiency=1)
    result = plan(
        net, one_year({"hours": [1, 1], "day": [0, 0], "price": [0.5, 1.5]}, energy_price_per_mwh=100)
    )
    assert result.bound == pytest.approx(400 - 0.5 * 100 + 10, rel=1e-5)


def test_the_relaxation_places_generators_within_the_limit_on_sites(monkeypatch):
    auto_with(monkeypatch, Searching.construct, Proving.relax_coarsely)
    net = feeder([2.0, 2.0, 2.0], r_ohm=1e-6, x_ohm=1e-6)
    ppe.create_candidate_dgs(net, [1, 2, 3], [0.5, 1.0, 0.8], 10.0, "wind", max_units=2)
    result = plan(net, one_year(energy_price_per_mwh=100, max_sites={"wind": 2}))
    assert built(result) == [(2030, "dg", 1, 2), (2030, "dg", 2, 2)]


@pytest.mark.parametrize("seed", range(8))
def test_the_cheapest_units_at_shared_sites_against_enumeration(seed):
    random, net = np.random.default_rng(seed), feeder([1.0])
    columns = {"max_units": [2, 1], "earliest_year": [None, 2031], "must_build": [False, seed % 4 == 0]}
    ppe.create_candidate_dgs(net, 1, 1.0, 1.0, ["wind", "pv"], **columns)
    horizon = dataclasses.replace(ppe.Horizon([2030, 2031], 2032, 0.0), max_sites={"dg": 1, "wind": 1})
    problem = read_problem(net, horizon).problem
    investments, prices = problem.investments, random.uniform(-1, 0.7, problem.ownership_cost.shape)
    prices[:, investments["is_site"]] = np.abs(prices[:, investments["is_site"]])

    def is_allowed(units):
        at_sites = np.where(investments["site"] >= 0, units[:, investments["site"]], 1)
        added = np.diff(units, axis=0, prepend=0)
        return (
            np.all((units == 0) | (at_sites > 0))
            and np.all((added == 0) | ((added > 0) & problem.buildable))
            and np.all(units[-1] >= investments["must_build"])
        )

    counts = [range(most + 1) for most in investments["max_units"]] * 2
    plans = (np.reshape(units, prices.shape) for units in itertools.product(*counts))
    found = cheapest_units(problem, prices)
    assert is_allowed(found)
    assert (prices * found).sum() == pytest.approx(
        min((prices * one).sum() for one in plans if is_allowed(one))
    )
