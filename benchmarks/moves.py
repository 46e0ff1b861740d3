"""What one move of the search costs, within the same 150 buses of a small and of a large tree.

python benchmarks/moves.py
"""

import time

import numpy as np
import pandapower as pp

import pp_expansion as ppe
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.chain import Chain, choices_at

LV_BUSES, WINDOW, STATIONS_ON_A_FEEDER = 30, 5, 16
MOVES, REPEATS = 20_000, 5


def tree(stations, shape):
    """Equal LV grids, all on one busbar or along MV feeders. Those of the window come first."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    lv = pp.create_buses(net, stations * LV_BUSES, 0.4).reshape(stations, LV_BUSES)
    mv = np.zeros(stations, int) if shape == "busbar" else pp.create_buses(net, stations, 20.0)
    lengths = np.tile([0.02 + 0.001 * (7 * n % 11) for n in range(LV_BUSES - 1)], stations)
    lines = pp.create_lines(net, lv[:, :-1].ravel(), lv[:, 1:].ravel(), lengths, "NAYY 4x50 SE")
    pp.create_loads(net, lv[:, 1:].ravel(), 0.002)
    pp.create_transformers_from_parameters(net, mv, lv[:, 0], 0.4, 20, 0.4, 1.4, 6, 1.35, 0.34)
    if shape == "feeders":
        is_first = np.arange(stations) % STATIONS_ON_A_FEEDER == 0
        pp.create_lines(net, np.where(is_first, 0, mv - 1), mv, 0.5, "NA2XS2Y 1x95 RM/25 12/20 kV")
    for parallel, price in ((1, 8e4), (2, 1.1e5)):
        ppe.create_candidate_line_upgrades(net, lines, "NAYY 4x150 SE", lengths * price, parallel=parallel)
    return net, lv[:WINDOW].ravel()


def microseconds_a_move(stations, shape, budget):
    net, window = tree(stations, shape)
    horizon = ppe.Horizon([2027, 2032, 2037], 2042, 0.05, 0.03, loss_price_per_mwh=80, budget=budget)
    study = read_problem(net, horizon)
    run, nodes = Run(study.problem), [study.grid.node_of[bus] for bus in window]
    choices = choices_at(study.problem, np.isin(np.arange(len(study.problem.nodes)), nodes))
    chain, seconds = Chain(run.flow, 0, 2000.0, 1e-3), []
    chain.start(run.untouched(), mend=True)
    assert chain.violation == 0
    for _ in range(REPEATS):
        began = time.perf_counter()
        chain.improve(choices, MOVES, 1.0)
        seconds.append(time.perf_counter() - began)
    return len(net.bus), 1e6 * np.median(seconds) / MOVES


if __name__ == "__main__":
    print("| shape | budget | small tree | large tree | ratio |\n" + "|---" * 5 + "|")
    for shape, budget in (("busbar", None), ("feeders", None), ("feeders", 1e8)):
        small, large = (microseconds_a_move(stations, shape, budget) for stations in (16, 666))
        cells = (f"{cost:.0f} µs in {buses:,} buses" for buses, cost in (small, large))
        print(f"| {shape} | {'yes' if budget else 'no'} | {' | '.join(cells)} | {large[1] / small[1]:.2f} |")
