"""In a large grid a move sweeps only what it touches. What it finds must be what a whole sweep finds."""

import dataclasses

import numpy as np
import pandapower as pp
import pytest
from grids import auto_with, empty_net, holds, plan
from pandapower.control import DiscreteTapControl
from rings import region

import pp_expansion as ppe
from pp_expansion.flow.data import LARGE_GRID
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.chain import Chain, choices_at
from pp_expansion.solve.searching import Searching


def meshed_region(seed):
    """The ring is closed, has a second infeed and a generator, and may be opened. The first tap has a controller."""
    net, horizon = region(seed)
    net.switch["closed"] = True
    pp.create_ext_grid(net, 4, vm_pu=1.01, va_degree=-151)
    pp.create_gen(net, 6, 1.0, 1.005)
    DiscreteTapControl(net, 0, 1.0, 1.025)
    return net, dataclasses.replace(horizon, rules=ppe.Rules(meshed=True))


@pytest.mark.quick_for(seed=[1], sample=[1])
@pytest.mark.parametrize(
    ("make", "seed", "sample"),
    [
        (region, 0, 1),
        (region, 1, 8),
        (region, 2, 8),
        (region, 3, 1),
        (meshed_region, 1, 1),
        (meshed_region, 2, 8),
    ],
)
def test_a_long_walk_ends_where_a_whole_sweep_says(make, seed, sample):
    run = Run(read_problem(*make(seed)).problem)
    assert len(run.problem.nodes) > LARGE_GRID and run.flow.data.bays.max() > 0
    chain = Chain(run.flow, seed, run.scale, 0.0)
    chain.start(run.untouched(), mend=True)
    start = chain.cost
    for temperature in (1.0, 0.0):
        chain.improve(choices_at(run.problem), 600 if seed else 4000, temperature, sample)
        assert np.array_equal(chain._drafts.trial.memory, chain._drafts.accepted.memory)
    exact = run.flow.run(chain.best())
    assert exact.is_valid and chain.violation == 0
    assert chain.cost == pytest.approx(exact.cost, rel=1e-4)
    assert exact.cost < start


@pytest.mark.long
def test_a_budget_holds_across_a_large_grid(monkeypatch):
    """The grid needs little in the first stage, but dear losses make much more worth building then."""
    net, horizon = region(0)
    horizon = dataclasses.replace(horizon, loss_price_per_mwh=1500)

    auto_with(monkeypatch, Searching.construct, Searching.search)

    def first_stage(horizon):
        result = plan(net, horizon, inplace=False, gap=0.5)
        assert holds(result.net(2034)) and holds(result.net(2039))
        return result.investments.query("year == 2030").cost.sum()

    budget = 0.7 * first_stage(horizon)
    assert 0.9 * budget < first_stage(dataclasses.replace(horizon, budget={2030: budget})) <= budget


def test_a_large_tree_is_searched_move_by_move(monkeypatch):
    """Sixteen equal LV grids on a stiff busbar cost sixteen times what one does."""

    def grid(count):
        net = empty_net()
        pp.create_ext_grid(net, pp.create_bus(net, 20.0))
        for _ in range(count):
            buses = pp.create_buses(net, 30, 0.4)
            pp.create_transformer(net, 0, buses[0], "0.4 MVA 20/0.4 kV")
            pp.create_lines(
                net, buses[:-1], buses[1:], [0.02 + 0.001 * (7 * n % 11) for n in range(29)], "NAYY 4x50 SE"
            )
            pp.create_loads(net, buses[1:], 0.003)
        for parallel, price in ((1, 8e4), (2, 1.1e5)):
            ppe.create_candidate_line_upgrades(
                net, net.line.index, "NAYY 4x150 SE", net.line.length_km * price, parallel=parallel
            )
        return net

    horizon = ppe.Horizon([2030], 2031, 0.0)
    one = plan(grid(1), horizon, gap=1e-4)
    assert one.status == "optimal"
    auto_with(monkeypatch, Searching.construct, Searching.search)
    assert plan(grid(16), horizon).cost == pytest.approx(16 * one.cost, rel=0.01)
