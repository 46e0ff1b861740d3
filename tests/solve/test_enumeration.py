"""The plan against every possible plan, each run in pandapower."""

import copy
import functools
import itertools
import math

import pandapower as pp
import pytest
from grids import THICK, auto_with, holds, losses_mw, plan, random_study

from pp_expansion.solve import sizes
from pp_expansion.solve.bounds import session
from pp_expansion.solve.proving import Proving


def stage_cost(net, horizon, stage, upgrade, trafo, closed_line):
    """Present loss cost of one stage with these upgrades, and bus 8 fed by this line; inf if it fails."""
    net = copy.deepcopy(net)
    if upgrade:
        pp.create_line(net, 3, 7, net.line.length_km[2], THICK)
        net.line.at[2, "in_service"] = net.candidate_line["mode"][0] == "add"
    if closed_line == "route":
        pp.create_line(net, 3, 8, net.candidate_line.length_km[1], THICK)
    if trafo:
        net.trafo.at[4, "sn_mva"] = 20
    if closed_line != 5:
        net.switch.loc[net.switch.element == 5, "closed"] = False
    if closed_line == 6:
        net.switch.loc[net.switch.element == 6, "closed"] = True

    first, end = [*horizon.years, horizon.end_year][stage : stage + 2]
    scenarios = [(8760, 1, 1)] if horizon.scenarios is None else horizon.scenarios.to_numpy()
    cost = 0.0
    for year, (hours, load, sgen) in itertools.product(reversed(range(first, end)), scenarios):
        net.load["scaling"], net.sgen["scaling"] = load * (1 + horizon.load_growth) ** (year - 2030), sgen
        if not holds(net):
            return math.inf
        cost += hours * horizon.loss_price_per_mwh * losses_mw(net) / 1.06 ** (year + 1 - 2030)
    return cost


@functools.cache
def enumerated(seed, generation):
    net, horizon = random_study(seed, generation)
    prices = [*net.candidate_line.cost, *net.candidate_trafo.cost]
    states = list(itertools.product((0, 1), repeat=3))
    cost = functools.cache(functools.partial(stage_cost, net, horizon))
    cheapest = {
        (stage, (upgrade, route, trafo)): min(
            cost(stage, upgrade, trafo, line) for line in ((5, 6, "route") if route else (5, 6))
        )
        for stage in (0, 1)
        for upgrade, route, trafo in states
    }
    return min(
        cheapest[0, early]
        + cheapest[1, late]
        + sum(price * (a + (b - a) * 1.06**-4) for price, a, b in zip(prices, early, late, strict=True))
        for early, late in itertools.product(states, states)
        if all(a <= b for a, b in zip(early, late, strict=True))
    )


STUDIES = [(1, False), (3, True), (4, True)]


@pytest.mark.quick_for(seed=[4], solver=["highs"])
@pytest.mark.parametrize(
    ("method", "solver"),
    [
        ("auto", "highs"),
        ("milp", "highs"),
        ("auto", "cbc"),
        pytest.param("milp", "cbc", marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize(("seed", "generation"), STUDIES)
def test_every_method_and_solver_finds_the_enumerated_optimum(seed, generation, method, solver):
    best = enumerated(seed, generation)
    result = plan(*random_study(seed, generation), method=method, solver=solver, gap=1e-5)
    assert result.cost == pytest.approx(best, rel=1e-6)
    assert best * (1 - 1e-4) <= result.bound <= best


@pytest.mark.quick_for(seed=[4])
@pytest.mark.parametrize("method", ["tabu", "vnd"])
@pytest.mark.parametrize(("seed", "generation"), STUDIES)
def test_the_methods_without_a_proof_find_it_too(seed, generation, method):
    result = plan(*random_study(seed, generation), method=method)
    assert result.cost == pytest.approx(enumerated(seed, generation), rel=1e-6)
    assert (result.status, result.bound, result.gap) == ("feasible", None, None)


def build_everything(solver):
    """A valid but dear plan, so that a proof has to find the best one itself."""
    run = solver.run
    start = run.untouched()
    start.units[:] = 1
    run.offer(run.flow.run(start))
    if not run.has_plan:
        solver.search_by_tabu()


# With the share of the optimum that each must prove. Multipliers and relaxations cannot close every gap.
ROUTES = {
    "open points": (Proving.prove_by_open_points, 0.99),
    "stages": (Proving.prove_by_stages, 0.99),
    "whole MILP": (Proving.prove_by_milp, 0.9998),
    "Benders": (Proving.decompose, 0.9998),
    "tangents": (Proving.relax, 0.5),
    "cones": (Proving.relax, 0.5),
}


@pytest.mark.quick_for(seed=[4])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("seed", "generation"), STUDIES)
def test_each_route_to_a_bound_stays_below_the_enumerated_optimum(seed, generation, route, monkeypatch):
    best, (work, share) = enumerated(seed, generation), ROUTES[route]
    monkeypatch.setattr(sizes, "SMALL", 0)
    monkeypatch.setattr(session, "_CONIC_FROM", 0 if route == "cones" else math.inf)
    auto_with(monkeypatch, build_everything, work)
    result = plan(*random_study(seed, generation), gap=1e-4)
    assert share * best <= result.bound <= best
    if work is not Proving.relax:
        assert result.cost == pytest.approx(best, rel=1e-4 if route != "open points" else 1e-6)


@pytest.mark.quick_for(seed=[4], way=[{"flow_model": "polyhedral"}])
@pytest.mark.parametrize("way", [{"flow_model": "polyhedral"}, {"flow_model": "cone", "solver": "scip"}])
@pytest.mark.parametrize(("seed", "generation"), STUDIES)
def test_the_other_flow_models_find_and_prove_the_enumerated_optimum(seed, generation, way):
    best, result = (
        enumerated(seed, generation),
        plan(*random_study(seed, generation), method="milp", gap=1e-3, **way),
    )
    assert result.status == "optimal" and result.cost == pytest.approx(best, rel=1e-3)
    assert 0.999 * best <= result.bound <= best
