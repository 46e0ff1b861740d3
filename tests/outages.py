"""Outages carried out in pandapower alone: a replay of a result's restorations, and all plans of a small net."""

import copy
import functools
import itertools
import math

import numpy as np
import pandapower as pp
from grids import empty_net, feeder, holds, losses_mw, one_year

import pp_expansion as ppe


def take_out(net, table, index):
    if net[table].parallel[index] > 1:
        net[table].at[index, "parallel"] -= 1
    else:
        net[table].at[index, "in_service"] = False


def switch(net, table, index, closed):
    if table == "switch":
        net.switch.at[index, "closed"] = closed
        return
    is_at_element = (net.switch.et == {"line": "l", "trafo": "t"}.get(table)) & (net.switch.element == index)
    net.switch.loc[is_at_element, "closed"] = closed
    if closed or not is_at_element.any():
        net[table].at[index, "in_service"] = closed


def is_radial(net):
    """In a solved net: no supplied bus has two ways to an infeed, but by elements side by side."""
    graph = pp.topology.create_nxgraph(net).subgraph(net.res_bus.vm_pu.dropna().index)
    return len({frozenset(ends) for ends in graph.edges()}) == len(graph) - net.ext_grid.in_service.sum()


def assert_secure(result, percent=100, band=(0.9, 1.1), steps=math.inf, radial=True):
    """Take out every line and transformer of every stage, and do what the table says. Returns how many."""
    table, count = result.restorations, 0
    outages = dict(list(table.groupby(["year", "outage_element", "outage_index"])))
    for year in result.horizon.years:
        normal, nets = result.net(year), {}
        assert holds(normal)
        for element in ("line", "trafo"):
            regulators = normal[element].get("vkr_percent", 1) == 0
            for index in normal[element].index[normal[element].in_service & np.logical_not(regulators)]:
                rows = outages[year, element, index]
                first = rows.iloc[0]
                assert (first.action, first.element, first.element_index) == ("fail", element, index)
                point = (first.worst_year, first.worst_scenario)
                net = nets[point] = nets.get(point) or result.net(*point)
                saved = {name: net[name].copy() for name in {"line", "trafo", "switch", *rows.element}}
                for row in rows.iloc[1:].itertuples():
                    if row.action == "set":
                        net[row.element].at[row.element_index, row.column] = row.setting
                    else:
                        switch(net, row.element, row.element_index, row.action == "close")
                take_out(net, element, index)
                pp.runpp(net)
                _assert_holds(net, rows, percent, band)
                assert is_radial(net) or not radial, rows
                counted = rows[rows.action.isin(["open", "close"]) & ~rows.isolates]
                assert len({_ends(net, row) for row in counted.itertuples()}) <= steps, rows
                net.update(saved)
                count += 1
    return count


def _ends(net, row):
    """Lines side by side are switched in one step."""
    return (
        frozenset(net.line.loc[row.element_index, ["from_bus", "to_bus"]])
        if row.element == "line"
        else row.Index
    )


def _assert_holds(net, rows, percent, band):
    vm_pu, first = net.res_bus.vm_pu, rows.iloc[0]
    assert vm_pu[net.load.bus[net.load.needs_backup.eq(True)]].notna().all(), rows
    customers = vm_pu[net.load.bus]
    assert band[0] - 1e-6 <= customers.min() <= customers.max() <= band[1] + 1e-6, rows
    assert first.min_vm_pu <= vm_pu.min() + 1e-6
    for name in ("line", "trafo"):
        worst = net[f"res_{name}"].loading_percent.max()
        assert not worst > min(percent, first[f"max_{name}_loading_percent"]) + 1e-4, rows


def switch_both_ends(net, open_lines=()):
    for end in ("from_bus", "to_bus"):
        pp.create_switches(net, net.line[end], net.line.index, "l", closed=~net.line.index.isin(open_lines))


def ring(loads_mw=(2.5, 2.5, 2.5), open_line=None, **line):
    """A feeder whose last line leads back to the infeed. That one is open unless another is named."""
    net = feeder(loads_mw, **line)
    last = pp.create_line(net, len(loads_mw), 0, 1.0, "old")
    switch_both_ends(net, [last if open_line is None else open_line])
    net.load["needs_backup"] = True
    return net


def two_rings(seed):
    """Two feeders of two loads with a tie at their ends. Ratings bind for even seeds, and voltages for odd ones."""
    random = np.random.default_rng(seed)
    net = feeder(random.uniform(1.2, 2.9, 4) / (1 + seed % 2), r_ohm=(0.5, 4.5)[seed % 2])
    pp.create_line(net, 4, 0, 1.0, "old")
    switch_both_ends(net, [2])
    net.load["needs_backup"] = [True, *(random.random(3) < 0.7)]
    ppe.create_candidate_line_upgrades(net, [0, 4, 3], "new", random.uniform(1e5, 2e5, 3))
    ppe.create_candidate_line_upgrade(
        net, int(random.integers(2)), "old", random.uniform(5e4, 2e5), mode="add"
    )
    ppe.create_candidate_line(net, 0, int(random.integers(2, 4)), 1.5, "old", random.uniform(1.5e5, 4e5))
    rules = ppe.Rules(n_minus_1=ppe.NMinus1(max_steps=int(random.choice([1, 2, 6]))))
    return net, one_year(loss_price_per_mwh=float(random.choice([0, 60])), rules=rules)


def two_busbars():
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    for bus in pp.create_buses(net, 2, 20.0):
        pp.create_transformer(net, 0, bus, "25 MVA 110/20 kV")
        pp.create_load(net, bus, 9.0, needs_backup=True)
    return net


def least_secure_cost(net, loss_price_per_mw, most_steps):
    """Try all candidate lines, all radial states and all restorations of a one-year study with an infeed at bus 0."""
    offers, net = net.candidate_line, copy.deepcopy(net)
    net.switch["closed"], existing = True, frozenset(net.line.index)
    routes = {
        index: pp.create_line(net, int(row.from_bus), int(row.to_bus), row.length_km, row.std_type)
        for index, row in offers[offers.line.isna()].iterrows()
    }
    ends = dict(zip(net.line.index, zip(net.line.from_bus, net.line.to_bus, strict=True), strict=True))
    marked, everything = set(net.load.bus[net.load.needs_backup]), set(net.bus.index)

    def reached(lines):
        found = {0}
        for _ in lines:
            found |= {bus for line in lines if found & set(ends[line]) for bus in ends[line]}
        return found

    @functools.cache
    def losses(tree, replaced, doubled):
        for line in existing:
            pp.change_std_type(net, line, "new" if line in replaced else "old")
        net.line["parallel"], net.line["in_service"] = (
            1 + net.line.index.isin(doubled),
            net.line.index.isin(tree),
        )
        net.load["scaling"], net.load["in_service"] = 1.0, net.load.bus.isin(reached(tree))
        net.load["p_mw"] = powers * net.load.in_service
        return losses_mw(net) if holds(net) else math.inf

    powers, subsets = net.load.p_mw.copy(), (itertools.combinations(ends, n) for n in range(1, len(net.bus)))
    trees = [frozenset(edges) for edges in itertools.chain(*subsets) if len(reached(edges)) == len(edges) + 1]

    def survives(normal, failed, standing, replaced, doubled):
        needed, twin = marked | reached(normal - {failed}), {failed} & doubled
        for tree in (
            edges for edges in trees if edges <= standing - {failed} | twin and needed <= reached(edges)
        ):
            opened = {line for line in normal - tree - {failed} if reached(tree) & set(ends[line])}
            is_short = len(tree - normal) + len(opened) <= most_steps
            if is_short and losses(tree, replaced & tree, (doubled - twin) & tree) < math.inf:
                return True
        return False

    least = math.inf
    choices = (edges for n in range(len(offers) + 1) for edges in itertools.combinations(offers.index, n))
    for chosen in sorted((offers.loc[list(edges)] for edges in choices), key=lambda edges: edges.cost.sum()):
        standing = existing | {routes[index] for index in chosen.index if index in routes}
        replaced, doubled = (frozenset(chosen.line[chosen["mode"] == mode]) for mode in ("replace", "add"))
        for normal in (edges for edges in trees if edges <= standing and reached(edges) == everything):
            if chosen.cost.sum() < least and not replaced & doubled:
                lost = losses(normal, replaced & normal, doubled & normal)
                cost = chosen.cost.sum() + loss_price_per_mw * lost if lost < math.inf else lost
                if cost < least and all(
                    survives(normal, line, standing, replaced, doubled) for line in normal
                ):
                    least = cost
    return least
