"""Random grids with rings: stages small enough to try all their plans, and a region."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from grids import THICK, THIN, random_study

import pp_expansion as ppe
from pp_expansion.model.plan import Decision
from pp_expansion.model.records import CLOSED, SWITCHABLE
from pp_expansion.network.study import read_problem

START = random_study(0)[0]


def meshed_stage(seed):
    """Two or three rings in one stage, with a random mix of all that the search supports."""
    random, net = np.random.default_rng(seed), copy.deepcopy(START)
    for table in ("candidate_line", "candidate_trafo"):
        net[table] = net[table].iloc[:0]

    def sometimes(share=0.35):
        return random.random() < share

    far, empty = pp.create_buses(net, 2, 20.0)
    net.bus.loc[net.bus.vn_kv < 100, ["min_vm_pu", "max_vm_pu"]] = (
        random.uniform(0.9, 0.97),
        random.uniform(1.04, 1.1),
    )
    net.line["length_km"], net.line["switchable"] = random.uniform(1, 7, 4), random.random(4) < 0.7
    net.load["p_mw"], net.load["q_mvar"] = random.uniform(0.5, 3.5, 3), random.uniform(-0.3, 1.2, 3)
    pp.create_load(net, far, random.uniform(0, 2))
    pp.create_line(net, 7, far, random.uniform(1, 6), THIN, switchable=True)
    tie = pp.create_line(net, far, 12, random.uniform(1, 6), THIN)
    pp.create_switch(net, random.choice([far, 12]), tie, "l", closed=False)
    for line in random.choice(net.line.index, 2, replace=False):
        mode = random.choice(["add", "replace"])
        ppe.create_candidate_line_upgrade(net, line, THICK, 10 ** random.uniform(2, 5.5), mode=mode)
    if sometimes(0.6):
        ppe.create_candidate_trafo(net, 50, 3, "20 MVA", random.uniform(1e4, 4e5), replaces=4)
    if sometimes():
        for bus in (3, 8):
            ppe.create_candidate_line(net, bus, empty, random.uniform(1, 4), THICK, random.uniform(1e3, 8e4))
    elif sometimes():
        ppe.create_candidate_substation(net, 8, 4, random.uniform(1e4, 3e5), vm_pu=1.03)
    elif sometimes():
        ppe.create_candidate_regulator(net, 2, random.uniform(1e3, 5e4))
    if sometimes(0.2):
        pp.create_shunt(net, 8, q_mvar=-1.0, p_mw=0.05)
    net.trafo["oltc"], net.ext_grid["controllable"] = sometimes(0.15), sometimes(0.1)
    scenarios = None
    if sometimes(0.5):
        pp.create_sgen(net, random.choice([8, far]), random.uniform(3, 9))
        scenarios = pd.DataFrame(
            {"hours": [3000, random.choice([0, 2000])], "load": [1, 0.2], "sgen": [0, 1]}
        )
        scenarios["price"] = 1, -0.3 if sometimes(0.2) else 0.5
    prices = {"loss_price_per_mwh": 90 * sometimes(0.7), "energy_price_per_mwh": 60 * sometimes()}
    prices["switching_cost"] = 8000 * sometimes()
    return read_problem(net, ppe.Horizon([2030], 2035, 0.05, 0.02, scenarios=scenarios, **prices)).problem


def all_plans(flow):
    problem, edges = flow.problem, flow.problem.edges
    switches = np.flatnonzero(edges["mode"] == SWITCHABLE)
    forests = []
    for states in itertools.product((False, True), repeat=len(switches)):
        closed = edges["mode"] == CLOSED
        closed[switches] = states
        graph = nx.MultiGraph(edges["ends"][closed].tolist())
        if nx.is_tree(graph) and set(graph) >= set(np.flatnonzero(problem.required[0])):
            forests.append(closed[None])
    for units in itertools.product((0, 1), repeat=len(problem.investments)):
        yield from (flow.run(Decision(np.array([units]), closed)) for closed in forests)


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
