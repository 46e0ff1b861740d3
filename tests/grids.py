"""Small nets for the tests."""

import copy
import functools
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_expansion as ppe
from pp_expansion.solve import strategy
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.scheduler import Method, Step
from pp_expansion.solve.searching import Searching

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
AUTO_AND_MILP = ["auto", pytest.param("milp", marks=pytest.mark.long)]
"""On nets this small, `auto` ends with the same MILP."""
ONE_YEAR = {"years": [2030], "end_year": 2031, "discount_rate": 0.0}
PLACES = {0: (0, 0), 1: (3000, 0), 2: (6000, 0), 3: (0, 2000), 4: (6000, 2000)}
SITE = (6000, 500)
"""Of `two_feeders`, and of a request beside them."""


def copy_of(net):
    """A deep copy of a net without controllers, in half the time. pandapower never changes its templates."""
    assert net.controller.empty
    copied = copy.copy(net)
    for name, value in net.items():
        if not isinstance(value, pd.DataFrame):
            copied[name] = pickle.loads(pickle.dumps(value))
        elif not name.startswith("_empty_res_"):
            copied[name] = value.copy()
    return copied


def made_once(make):
    """Each call gets a copy of the net that these arguments gave the first time. pandapower is slow to make one."""
    made = {}

    @functools.wraps(make)
    def copy_of_the_first(*arguments, **options):
        key = pickle.dumps((arguments, options))
        if key not in made:
            made[key] = make(*arguments, **options)
        if isinstance(made[key], tuple):
            net, horizon = made[key]
            return copy_of(net), horizon
        return copy_of(made[key])

    return copy_of_the_first


@made_once
def empty_net():
    return pp.create_empty_network()


def plan(net, horizon, **options):
    """The time limit is so long that no test depends on the speed of the machine."""
    return ppe.plan(net, horizon, **({"progress": False, "gap": 1e-6, "time_limit_s": 600} | options))


def auto_with(monkeypatch, *tasks, closes=True):
    """Make `auto` take these steps and no others, the proofs after the searches. `closes` adds its end."""
    steps = [
        Step(task.__name__, Proving if task in vars(Proving).values() else Searching, task) for task in tasks
    ]
    closing = strategy.METHODS["auto"].closing if closes else ()
    monkeypatch.setitem(strategy.METHODS, "auto", Method(steps, closing, thins=closes))


def one_year(scenarios=None, **fields):
    return ppe.Horizon(**ONE_YEAR, scenarios=scenarios and pd.DataFrame(scenarios), **fields)


@made_once
def feeder(loads_mw=(4.0,), r_ohm=0.5, x_ohm=0.3, max_i_ka=0.2, vm_pu=1.0):
    """A 20 kV chain with no capacitance: infeed at bus 0, line n - 1 and load n - 1 at bus n."""
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0), vm_pu=vm_pu)
    for name, share in (("old", 1), ("new", 4)):
        data = {"r_ohm_per_km": r_ohm / share, "x_ohm_per_km": x_ohm / share, "max_i_ka": max_i_ka * share}
        pp.create_std_type(net, data | {"c_nf_per_km": 0.0}, name)
    for p_mw in loads_mw:
        bus = pp.create_bus(net, 20.0)
        pp.create_line(net, bus - 1, bus, 1.0, "old")
        pp.create_load(net, bus, p_mw)
    return net


def two_bus_loss_mw(p_mw, q_mvar=0.0, r_ohm=0.5, x_ohm=0.3):
    """Closed form for one line from a 20 kV infeed."""
    half = 200 - (r_ohm * p_mw + x_ohm * q_mvar)
    squared_kv = half + np.sqrt(half**2 - (r_ohm**2 + x_ohm**2) * (p_mw**2 + q_mvar**2))
    return r_ohm * (p_mw**2 + q_mvar**2) / squared_kv


@made_once
def random_study(seed, generation=False):
    """A transformer and a ring of four cables, with a new route, upgrades and two stages."""
    random = np.random.default_rng(seed)
    net = empty_net()
    high = pp.create_bus(net, 110.0, index=50)
    pp.create_buses(net, 4, 20.0, index=[3, 7, 8, 12], min_vm_pu=0.93, max_vm_pu=1.06)
    pp.create_ext_grid(net, high, vm_pu=1.02)
    for sn_mva in (10, 20):
        data = net.std_types["trafo"]["25 MVA 110/20 kV"] | {"sn_mva": sn_mva, "vk_percent": 8}
        pp.create_std_type(net, data, f"{sn_mva} MVA", "trafo")
    pp.create_transformer(net, high, 3, "10 MVA", tap_pos=-int(random.integers(2)), index=4)
    for index, (one, other) in zip((2, 5, 6, 9), ((3, 7), (7, 8), (12, 8), (12, 3)), strict=True):
        pp.create_line(net, one, other, random.uniform(2, 9), THIN, index=index)
        if index in (5, 6):
            pp.create_switch(net, one, index, "l")
            pp.create_switch(net, other, index, "l", closed=index == 5)
    for bus in (7, 8, 12):
        p_mw = random.uniform(1.5, 3.8)
        pp.create_load(net, bus, p_mw, p_mw * random.uniform(0.1, 0.4))
    scenarios = None
    if generation:
        pp.create_sgen(net, 8, random.uniform(5, 8.5))
        scenarios = pd.DataFrame({"hours": [4000, 0], "load": [1, 0.2], "sgen": [0, 1]})
    prices = random.uniform(0.3, 1.5, 3)
    ppe.create_candidate_line_upgrade(net, 2, THICK, 2e5 * prices[0], mode=("replace", "add")[seed % 2])
    ppe.create_candidate_line(net, 3, 8, random.uniform(3, 6), THICK, 3e5 * prices[1])
    ppe.create_candidate_trafo(net, high, 3, "20 MVA", 4e5 * prices[2], replaces=4)
    growth, price = random.uniform(0.01, 0.06), random.uniform(30, 150)
    return net, ppe.Horizon([2030, 2034], 2040, 0.06, growth, loss_price_per_mwh=price, scenarios=scenarios)


@made_once
def ladder(rungs=12):
    """Two feeders with a tie between each pair of buses, and so many plans of nearly the same cost."""
    random, net = np.random.default_rng(0), feeder([0.2] * rungs)
    other = pp.create_buses(net, rungs, 20.0)
    pp.create_lines(net, [0, *other[:-1]], other, random.uniform(0.5, 1.5, rungs), "old")
    pp.create_lines(net, range(1, rungs + 1), other, 0.5, "old", in_service=False)
    pp.create_loads(net, other, random.uniform(0.1, 0.8, rungs))
    net.line["switchable"] = True
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", random.uniform(2e3, 3e4, len(net.line)))
    return net, one_year(loss_price_per_mwh=100)


@made_once
def two_feeders(p_mw=6.0):
    """In metres. Feeder 0-1-2 is nearly full and passes the site; feeder 0-3-4 is idle and further off."""
    net = empty_net()
    for bus, xy in PLACES.items():
        pp.create_bus(net, 20.0, name=f"Bus {bus}", geodata=xy)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 0, 3], [1, 2, 3, 4], [3.0, 3.0, 2.0, 6.0], THIN)
    pp.create_loads(net, [1, 4], [p_mw, 0.5])
    return net


def holds(net, **options):
    """Whether runpp finds every load supplied and every limit kept."""
    try:
        pp.runpp(net, init_vm_pu=1.0, **options)  # a given start saves a third of the time
    except pp.LoadflowNotConverged:
        return False

    def limit(table, column, default, placeholder=0):
        values = net[table].get(column, pd.Series(np.nan, net[table].index)).astype(float)
        return values.replace(placeholder, np.nan).fillna(default)

    vm_pu, infeeds = net.res_bus.vm_pu, net.res_ext_grid
    return not (
        vm_pu[net.load.bus[net.load.p_mw != 0]].isna().any()
        or (vm_pu < limit("bus", "min_vm_pu", 0.9) - 1e-6).any()
        or (vm_pu > limit("bus", "max_vm_pu", 1.1, 2) + 1e-6).any()
        or (net.res_line.loading_percent > limit("line", "max_loading_percent", 100) + 1e-4).any()
        or (net.res_trafo.loading_percent > limit("trafo", "max_loading_percent", 100) + 1e-4).any()
        or (np.hypot(infeeds.p_mw, infeeds.q_mvar) > limit("ext_grid", "max_s_mva", np.inf) + 1e-5).any()
    )


def losses_mw(net):
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def built(result):
    return [
        tuple(row) for row in result.investments[["year", "kind", "candidate", "units"]].to_numpy().tolist()
    ]


@made_once
def cable(km=5.0, **bus):
    """Two 20 kV buses with the infeed at bus 0, and a thin cable between them unless `km` is 0."""
    net = empty_net()
    pp.create_buses(net, 2, 20.0, **bus)
    pp.create_ext_grid(net, 0)
    if km:
        pp.create_line(net, 0, 1, km, THIN)
    return net


@made_once
def station(vm_pu=1.02, loads_mw=(17, 6, 4), band=(0.9, 1.1), **trafo):
    """A 25 MVA transformer from bus 0 to bus 1, and a thin cable on to buses 2 and 3."""
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1), vm_pu)
    buses = pp.create_buses(net, 3, 20.0, min_vm_pu=band[0], max_vm_pu=band[1])
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", **trafo)
    pp.create_lines(net, buses[:-1], buses[1:], [3.0, 2.0], THIN)
    pp.create_loads(net, buses, loads_mw, 0.2 * np.array(loads_mw))
    return net


@made_once
def street(homes=6, p_mw=0.02, km=0.12, conductor="NAYY 4x50 SE"):
    """A 0.25 MVA transformer from bus 0 to bus 1, and a chain of LV lines with a load at each further bus."""
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    buses = pp.create_buses(net, homes + 1, 0.4)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, buses[:-1], buses[1:], km, conductor)
    pp.create_loads(net, buses[1:], p_mw, 0.2 * p_mw)
    return net


def solved(net):
    net = copy.deepcopy(net)
    pp.runpp(net)
    return net


def rises_percent(net):
    """By runpp alone: each bus's voltage less that without the generators of its level and below."""
    levels = np.searchsorted([1, 60], net.bus.vn_kv)
    rises, vm_pu = pd.Series(0.0, net.bus.index), solved(net).res_bus.vm_pu
    for level in np.unique(levels):
        without = copy.deepcopy(net)
        for table in ("sgen", "gen"):
            without[table].loc[without[table].bus.isin(net.bus.index[levels <= level]), "in_service"] = False
        rises[levels == level] = 100 * (vm_pu - solved(without).res_bus.vm_pu)[levels == level]
    return rises
