"""In a large grid a move sweeps only what it touches. What it finds must be what a whole sweep finds."""

import dataclasses

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, THIN, auto_with, holds, plan
from pandapower.control import DiscreteTapControl

import pp_expansion as ppe
from pp_expansion.flow.features import LARGE_GRID
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.chain import Chain, choices_at
from pp_expansion.solve.steps import Solver


def region(seed):
    """An MV ring with 30 LV grids on its busbar and 6 along it. Taps, devices and ties depend on the seed."""
    random, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0), vm_pu=1.02)
    mv = pp.create_buses(net, 7, 20.0)
    pp.create_transformer(net, 0, mv[0], "25 MVA 110/20 kV", oltc=seed % 2 == 1)
    ring = pp.create_lines(net, mv, np.roll(mv, -1), random.uniform(1, 4, 7), THIN)
    pp.create_switches(net, mv, ring, "l", closed=np.arange(7) != 3)
    pp.create_loads(net, mv[1:], 0.8, 0.2)
    ppe.create_candidate_line_upgrades(net, ring, THICK, 1e5)
    for station in [mv[0]] * 30 + list(mv[1:]):
        lv = pp.create_buses(net, 9, 0.4)
        pp.create_transformer(net, station, lv[0], "0.25 MVA 20/0.4 kV")
        above = [lv[random.integers(max(at - 2, 0), at)] for at in range(1, 9)]
        pp.create_lines(net, above, lv[1:], random.uniform(0.04, 0.12, 8), "NAYY 4x50 SE", switchable=True)
        pp.create_loads(net, lv[1:], random.uniform(0.003, 0.014, 8), 0.002)
        if random.random() < 0.3:
            neighbour = lv[0] - 1 if lv[0] > 8 else lv[1]
            pp.create_line(net, lv[8], neighbour, 0.2, "NAYY 4x50 SE", in_service=False, switchable=True)
        if seed >= 2 and random.random() < 0.3:
            pp.create_sgen(net, lv[7], random.uniform(0.03, 0.12), controllable=True)
            ppe.create_candidate_capacitor(net, lv[6], 0.01, 300.0)
    low = net.line[net.line.std_type == "NAYY 4x50 SE"]
    for parallel, price in ((1, 6e4), (2, 1e5)):
        ppe.create_candidate_line_upgrades(
            net, low.index, "NAYY 4x150 SE", low.length_km * price, parallel=parallel
        )
    scenarios = pd.DataFrame({"hours": [3000, 500], "load": [1, 0.2], "sgen": [0, 1]})
    prices = {"loss_price_per_mwh": 80, "curtailment_price_per_mwh": 100}
    return net, ppe.Horizon([2030, 2035], 2040, 0.05, 0.03, scenarios=scenarios, **prices)


def meshed_region(seed):
    """The ring is closed, has a second infeed and a generator, and may be opened. The first tap has a controller."""
    net, horizon = region(seed)
    net.switch["closed"] = True
    pp.create_ext_grid(net, 4, vm_pu=1.01, va_degree=-151)
    pp.create_gen(net, 6, 1.0, 1.005)
    DiscreteTapControl(net, 0, 1.0, 1.025)
    return net, dataclasses.replace(horizon, rules=ppe.Rules(meshed=True))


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
        chain.improve(choices_at(run.problem), 600 if seed else 4000, temperature, lambda: False, sample)
        assert np.array_equal(chain._drafts.trial.memory, chain._drafts.accepted.memory)
    exact = run.flow.run(chain.best())
    assert exact.is_valid and chain.violation == 0
    assert chain.cost == pytest.approx(exact.cost, rel=1e-4)
    assert exact.cost < start


def test_a_budget_holds_across_a_large_grid(monkeypatch):
    """The grid needs little in the first stage, but dear losses make much more worth building then."""
    net, horizon = region(0)
    horizon = dataclasses.replace(horizon, loss_price_per_mwh=1500)

    auto_with(monkeypatch, Solver.construct, Solver.search)

    def first_stage(horizon):
        result = plan(net, horizon, inplace=False, gap=0.5)
        assert holds(result.net(2034)) and holds(result.net(2039))
        return result.investments.query("year == 2030").cost.sum()

    budget = 0.7 * first_stage(horizon)
    assert 0.9 * budget < first_stage(dataclasses.replace(horizon, budget={2030: budget})) <= budget
