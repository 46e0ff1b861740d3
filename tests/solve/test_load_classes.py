"""The bound by load classes against enumeration, and its ranges against the power flow."""

import math

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from grids import auto_with, feeder, one_year, plan, two_bus_loss_mw
from meshes import enumerate_small_mesh, small_mesh
from rings import all_plans, meshed_stage, region

import pp_expansion as ppe
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.cases import ActiveCases
from pp_expansion.network.study import read_problem
from pp_expansion.solve.bounds.classes.layout import Layout
from pp_expansion.solve.bounds.classes.proof import LoadClasses
from pp_expansion.solve.bounds.classes.ranges import Choices, Circuits, find_ranges
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.run import Run, Settings
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.searching import Searching


def bound_from(problem, start, classes):
    run = Run(problem, Settings(gap=0.0))
    run.offer(start)
    proof = LoadClasses(run)
    proof.prove(classes)
    return proof.bound


def assert_within_ranges(flow, found, stage, classes):
    """Every live arc of a valid plan keeps its option, and its flow and voltage lie in that option's ranges."""
    problem, closed = flow.problem, found.decision.closed[stage]
    cases, standing = problem.cases_of(stage), problem.variants_built(found.decision.units)[stage]
    layout = Layout(problem, stage, problem.blocks.forest, problem.p[cases[0]], classes)
    choices, forest = (
        Choices(layout, problem.variants["present"][layout.variant]),
        flow.forest(stage, closed, False),
    )
    loads = layout.weights.copy()
    for node in forest.order[::-1]:
        if layout.in_ring[node] and forest.above[node] != layout.above[node]:
            loads[forest.above[node]] += loads[node]
    for case in cases:
        ranges = find_ranges(choices, Circuits.of(layout), case)
        ends = layout.end[choices.arc]
        is_used = layout.variant[choices.arc_variant] == standing[forest.feeder[ends]]
        is_used &= (forest.feeder[ends] >= 0) & (choices.load_class == np.minimum(loads[ends], classes))
        assert sorted(ends[is_used]) == sorted(forest.order)
        edges = forest.feeder[ends[is_used]]
        flows, variants = found.flows[case, edges], problem.variants[standing[edges]]
        power = ranges.turn @ [
            flows["P"] - variants["r"] * flows["l"],
            flows["Q"] - variants["x"] * flows["l"],
        ]
        for (low, high), value in ((ranges.power, power), (ranges.v_end, found.v[case, ends[is_used]])):
            assert np.all((low[..., is_used] - 1e-7 <= value) & (value <= high[..., is_used] + 1e-7))


@pytest.mark.quick_for(seed=range(100, 104))
@pytest.mark.parametrize("seed", range(100, 116))
def test_the_bound_is_never_above_the_best_plan(seed):
    """It is priced from the best plan, from the worst and from none."""
    flow = PowerFlow(meshed_stage(seed))
    plans = sorted(all_plans(flow), key=flow_rank)
    valid = [each for each in plans if each.is_valid]
    best = valid[0].cost if valid else math.inf
    for start, classes in zip((plans[0], [plans[0], *valid][-1], plans[-1]), (256, 8, 64), strict=True):
        assert bound_from(flow.problem, start, classes) <= best + 1e-9 * abs(best)
    for each in valid[:: max(len(valid) // 4, 1)]:
        assert_within_ranges(flow, each, 0, 3 + seed % 4 * 20)


def flow_rank(found):
    return found.violation, found.cost


@pytest.mark.quick_for(seed=[3])
@pytest.mark.parametrize("seed", range(4))
def test_a_region_with_taps_devices_and_merged_years(seed):
    run = Run(read_problem(*region(seed)).problem)
    search = Search(run)
    found = search.descend(search.construct(run.untouched()).decision, fully=False)
    assert found.is_valid
    assert 0.5 * found.cost < bound_from(run.problem, found, 64) <= found.cost
    flow = PowerFlow(ActiveCases(run.problem, 1, for_bound=True).problem())
    assert_within_ranges(flow, flow.run(found.decision), 1, 16)


def test_a_radial_grid_is_proven_at_once(monkeypatch):
    auto_with(monkeypatch, Searching.construct, Proving.prove_quickly)
    net = feeder()
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e3)
    result = plan(net, one_year(loss_price_per_mwh=100), gap=1e-4)
    assert result.status == "optimal"
    assert result.bound == pytest.approx(1e3 + 8760 * 100 * two_bus_loss_mw(4.0, 0, 0.125, 0.075), rel=1e-4)


def test_more_classes_close_in_on_the_published_least_loss(monkeypatch):
    """Baran and Wu's feeder loses 139.55 kW at best."""
    auto_with(
        monkeypatch,
        Searching.construct,
        Searching.reach_local_optimum,
        Proving.prove_quickly,
        Proving.prove_by_classes,
    )
    net = pn.case33bw()
    net.line["switchable"] = True
    result = plan(net, one_year(loss_price_per_mwh=1e3 / 8760), gap=0.03)
    assert 0.97 * 139.55 <= result.bound <= 139.55


@pytest.mark.parametrize("has_ring", [False, True])
def test_a_limit_that_nothing_can_keep_is_proven_so(monkeypatch, has_ring):
    auto_with(monkeypatch, Searching.construct, Proving.prove_quickly)
    net = feeder((0.5, 9.0))
    if has_ring:
        pp.create_line(net, 0, 2, 1.0, "old", in_service=False, switchable=True)
        net.line["switchable"] = True
    with pytest.raises(ppe.PlanningInfeasible):
        plan(net, one_year())


@pytest.mark.parametrize("seed", range(2))
def test_a_closed_mesh_gets_a_bound_too(monkeypatch, seed):
    auto_with(monkeypatch, Searching.construct, Searching.search_until_valid, Proving.prove_quickly)
    net, horizon = small_mesh(seed)
    assert 0 <= plan(net, horizon, inplace=False).bound <= enumerate_small_mesh(net, horizon)
