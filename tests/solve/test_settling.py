"""The search ends where no single change pays, and exact sizing finds what enumeration does."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from grids import auto_with, built, feeder, holds, losses_mw, one_year, plan
from rings import all_plans, meshed_stage, region

import pp_expansion as ppe
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.solve.search import districts
from pp_expansion.solve.search.districts import Backbone, backbone_of
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.searching import Searching
from pp_expansion.solve.sizes import Sizes


def settled(problem):
    run = Run(problem)
    solver = Searching(run, Sizes(problem))
    solver.construct()
    solver.reach_local_optimum()
    return run.best_plan


@pytest.mark.quick_for(seed=range(100, 106))
@pytest.mark.parametrize("seed", range(100, 112))
def test_no_single_exchange_or_resizing_improves_a_settled_plan(seed):
    problem = meshed_stage(seed)
    found, edge_of = settled(problem), problem.investments["edge"]
    for other in all_plans(PowerFlow(problem)):
        switched = np.count_nonzero(other.decision.closed != found.decision.closed)
        resized = set(edge_of[(other.decision.units != found.decision.units)[0]])
        is_one_change = (switched <= 2 and not resized) or (not switched and len(resized) == 1)
        if is_one_change and other.is_valid:
            assert found.is_valid and found.cost <= other.cost + 1e-6 * abs(other.cost)


def sagging_feeder(seed):
    """Five lines whose far end needs some of them upgraded, at prices that mislead a choice line by line."""
    random = np.random.default_rng(seed)
    net = feeder(random.uniform(0.5, 1.5, 5), r_ohm=1.6, x_ohm=0.9, max_i_ka=0.4)
    net.bus["min_vm_pu"], net.line["length_km"] = 0.96, random.uniform(0.5, 1.5, 5)
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", random.uniform(2e4, 2e5, 5))
    return net, ppe.Horizon([2030, 2035], 2040, 0.06, 0.03, loss_price_per_mwh=10 * (seed % 2))


def add_loop(net):
    """At the end of the feeder, so that its sizes still decide the voltages."""
    last, buses = net.bus.index[-1], pp.create_buses(net, 2, 20.0)
    pp.create_lines(net, [last, *buses], [*buses, last], 0.1, "new", switchable=False)
    pp.create_loads(net, buses, 0.05)


def add_gen(net):
    bus = pp.create_bus(net, 20.0)
    pp.create_line(net, 0, bus, 1.0, "old")
    pp.create_gen(net, bus, 1.0, net.ext_grid.vm_pu[0])


@pytest.mark.quick_for(seed=[0, 1])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("add", [None, add_loop, add_gen])
def test_exact_sizing_finds_the_cheapest_sizes_and_years(seed, add):
    net, horizon = sagging_feeder(seed)
    if add:
        add(net)
    run = Run(read_problem(net, horizon).problem)
    today = run.untouched()
    plans = [
        run.flow.run(Decision(np.array(owned).T, today.closed))
        for owned in itertools.product([(0, 0), (0, 1), (1, 1)], repeat=5)
    ]
    search = Search(run)
    assert not search.sizing.is_sized(today)
    sized = search.sizing.size(search.construct(today).decision)
    assert not plans[0].is_valid and sized.is_valid
    assert sized.cost == pytest.approx(min(each.cost for each in plans if each.is_valid), rel=1e-6)


def test_a_budget_goes_to_the_generators_that_earn_most_together(monkeypatch):
    """The one that earns most for its price leaves no room for another. Two lesser ones earn more."""
    auto_with(
        monkeypatch, Searching.construct, lambda solver: solver.run.offer(sized_with_generators(solver.run))
    )
    net = feeder([2.0, 2.0], r_ohm=0.01, x_ohm=0.01)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)
    for bus, p_mw, cost in ((1, 0.7, 6e4), (2, 0.5, 5e4), (1, 0.5, 5e4)):
        ppe.create_candidate_dg(net, bus, p_mw, cost, "dispatchable")
    result = plan(net, one_year(energy_price_per_mwh=50, budget=1e5))
    assert [candidate for _, _, candidate, _ in built(result)] == [1, 2]


def sized_with_generators(run):
    return Search(run).sizing.size(run.untouched(), with_generators=True)


def test_the_backbone_alone_has_the_flows_of_the_whole():
    net, horizon = region(0)
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0  # the backbone sees the series flow into each branch
    run = Run(read_problem(net, horizon).problem)
    whole = Search(run).construct(run.untouched())
    nodes = backbone_of(run.problem, run.flow.forest(1, whole.decision.closed[1], True))
    backbone = Backbone(run.problem, whole, nodes, 0.0)
    assert PowerFlow(backbone.problem).run(backbone.start).v == pytest.approx(whole.v[:, nodes], abs=5e-6)
    assert backbone.put_back(backbone.start).key() == whole.decision.key()


@pytest.mark.long
def test_a_small_backbone_is_searched_alone_and_its_branches_are_sized(monkeypatch):
    run = Run(read_problem(*region(0)).problem)
    start = Search(run).construct(run.untouched())
    assert Search(run).search_backbone(start) == []  # this one has a third of the nodes
    monkeypatch.setattr(districts, "_SMALL_BACKBONE", 0.5)
    (found,) = Search(run).search_backbone(start)
    assert found.is_valid and found.cost < start.cost


def test_shaking_finds_the_published_least_loss(monkeypatch, public_net):
    auto_with(monkeypatch, Searching.construct, Searching.shake, closes=False)
    net = public_net("case33bw")
    net.line["switchable"] = True
    plan(net, one_year(loss_price_per_mwh=100))
    assert holds(net) and 1000 * losses_mw(net) == pytest.approx(139.55, abs=0.005)
