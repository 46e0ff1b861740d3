"""The search over open points against enumeration."""

import itertools
import math

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from grids import THICK, THIN, auto_with, plan, random_study
from rings import all_plans, meshed_stage

import pp_expansion as ppe
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision
from pp_expansion.model.reduce import independent_grids
from pp_expansion.network.study import read_problem
from pp_expansion.solve import sizes
from pp_expansion.solve.bounds.rings.data import empty_memory
from pp_expansion.solve.bounds.rings.explore import explore
from pp_expansion.solve.bounds.rings.pack import base_cost, merge_chains, openings, pack
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.resizing import resizing_costs
from pp_expansion.solve.searching import Searching
from pp_expansion.study.record import solution_of


def count_configurations(ends, switchable):
    chains = merge_chains(ends, np.ones(len(ends), bool), switchable)
    opened = openings(chains, 10**5)
    assert len({frozenset(way) for way in opened.tolist()}) == len(opened)
    return chains.switches[opened].prod(axis=1).sum()


@pytest.mark.parametrize("seed", range(20))
def test_every_radial_configuration_comes_up_once(seed):
    """Kirchhoff's theorem counts them, once the fixed edges are contracted."""
    random = np.random.default_rng(seed)
    tree = [(int(random.integers(max(node - 4, -1), node)), node) for node in range(14)]
    ends = np.array(tree + [np.sort(random.choice(15, 2, replace=False)) - 1 for _ in range(seed % 6)])
    switchable = (random.random(len(ends)) < 0.7) | (np.arange(len(ends)) >= len(tree))
    fused = nx.utils.UnionFind()
    for one, other in ends[~switchable].tolist():
        fused.union(one, other)
    graph = nx.MultiGraph([(fused[one], fused[other]) for one, other in ends[switchable].tolist()])
    expected = np.linalg.det(nx.laplacian_matrix(graph).toarray()[1:, 1:])
    assert count_configurations(ends, switchable) == round(expected)


def test_too_many_openings_are_refused():
    ends = np.array([(-1, 0), *itertools.combinations(range(7), 2)])
    chains = merge_chains(ends, np.ones(len(ends), bool), np.ones(len(ends), bool))
    assert len(openings(chains, 7**5)) == 7**5  # Cayley's formula
    assert openings(chains, 7**5 - 1) is None


def proven(flow, goal, step_limit):
    """The bound of one pass. A plan that is found does not lower the goal, so that it cannot hide a wrong cut."""
    costs = flow.data.offers["cost"][0]
    grid, base = (
        pack(flow.problem, costs, np.ones(len(flow.problem.nodes), bool), 1000),
        base_cost(flow.problem, costs),
    )
    memory, floors = empty_memory(grid), np.full(len(grid.openings), -math.inf)
    progress = memory.progress[0]
    progress["goal"], progress["tolerance"], progress["step_limit"] = goal - base, -1e3, step_limit
    explore(grid, memory, np.arange(len(floors)), floors, 10**6)
    return base + floors.min()


@pytest.mark.quick_for(seed=range(11))
@pytest.mark.parametrize("seed", range(30))
def test_the_bound_is_never_above_the_best_plan_and_comes_close(seed):
    flow = PowerFlow(meshed_stage(seed))
    best = min((each.cost for each in all_plans(flow) if each.is_valid), default=math.inf)
    if best == math.inf:
        assert flow.problem.is_dispatched or proven(flow, 1e9, 10**5) >= 1e9
        return
    for above, step_limit in itertools.product((1.0, 1e3, 1e5), (0, 20, 10**5)):
        assert proven(flow, best + above, step_limit) <= best + 1e-8 * abs(best) + 1e-6
    if not flow.problem.is_dispatched:  # the enumeration sets taps by rules, which need not be best
        assert proven(flow, best + 1.0, 10**5) >= best - 1e-3 * abs(best) - 1.0


@pytest.mark.parametrize("seed", range(4))
def test_resizing_costs_match_the_power_flow(seed):
    net, _ = random_study(seed)
    net.load["scaling"] = 0.6
    flow = PowerFlow(read_problem(net, ppe.Horizon([2030], 2031, 0.0, loss_price_per_mwh=80)).problem)
    problem, closed = flow.problem, flow.problem.edges["closed_today"][None]
    today = flow.run(Decision(np.zeros((1, 3), int), closed))
    estimates = resizing_costs(problem, today)
    for units in np.eye(3, dtype=int)[:, None]:
        exact = flow.run(Decision(units, closed)).cost - problem.ownership_cost[0] @ units[0] - today.cost
        assert estimates[problem.variants_built(units)[0]].sum() == pytest.approx(exact, rel=0.1, abs=1e-6)


@pytest.mark.long
def test_independent_grids_add_up(monkeypatch):
    """Two unconnected grids are proven apart. Their bound and plan are those of each alone, added up."""

    def grid(*loads_mw):
        net = pp.create_empty_network()
        for p_mw in loads_mw:
            buses = pp.create_buses(net, 5, 20.0)
            pp.create_ext_grid(net, buses[0])
            lines = pp.create_lines(net, buses, np.roll(buses, 1), [3, 1, 4, 2, 5], THIN, switchable=True)
            net.line.at[lines[1], "in_service"] = False
            pp.create_loads(net, buses[1:], p_mw)
            ppe.create_candidate_line_upgrades(net, lines, THICK, 1.5e5)
        return net

    horizon = ppe.Horizon([2030, 2035], 2040, 0.05, 0.03, loss_price_per_mwh=90)
    alone = sum(plan(grid(p_mw), horizon, method="milp", gap=1e-5).cost for p_mw in (2.2, 3.4))
    monkeypatch.setattr(sizes, "SMALL", 0)
    auto_with(monkeypatch, Searching.construct, Searching.search_by_tabu, Proving.prove_by_open_points)
    result = plan(grid(2.2, 3.4), horizon, gap=1e-4)
    assert len(independent_grids(solution_of(result).study.problem)) == 2 and len(result.investments)
    assert result.cost == pytest.approx(alone, rel=1e-5)
    assert 0.999 * alone <= result.bound <= alone
