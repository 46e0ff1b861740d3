"""The yes-or-no part of the model: what is built when, and which arcs are on."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from pp_expansion.model.records import CLOSED
from pp_expansion.model.reduce import investment_nodes
from pp_expansion.solve.formulation.parts import Model, Stage, is_number


def add_investments(model: Model) -> None:
    """units[t][c] counts what is built by stage t."""
    problem, scope, units = model.problem, model.scope, model.units
    own = np.flatnonzero(scope.nodes[investment_nodes(problem)]).tolist()
    sites, most = problem.investments["site"].tolist(), problem.investments["max_units"].tolist()
    for stage in range(problem.n_stages):
        low = scope.low[stage].tolist()
        high = scope.high[stage].tolist()
        prices = problem.own_cost[stage].tolist()
        for c in own:
            if low[c] < high[c]:
                units[stage][c] = model.variable("units", low[c], high[c], integer=True)
            model.costs.append(prices[c] * units[stage][c])
            if stage > 0:
                added = units[stage][c] - units[stage - 1][c]
                model.require("assets_stay", added >= 0 if problem.buildable[stage, c] else added == 0)
        for c in own:
            if sites[c] >= 0:
                model.require("site_first", units[stage][c] <= most[c] * units[stage][sites[c]])
    _add_rules(model)


def _add_rules(model: Model) -> None:
    rules, units = model.problem.rules, [owned for stage in model.units for owned in stage]
    for rule, limit in enumerate(model.problem.rule_limits.tolist()):
        terms = slice(rules.indptr[rule], rules.indptr[rule + 1])
        scale = float(np.abs(rules.data[terms]).max())
        factors = zip((rules.data[terms] / scale).tolist(), rules.indices[terms], strict=True)
        model.require("policy", sum(factor * units[at] for factor, at in factors) <= limit / scale + 1e-9)
        at_the_end = rules.indices[terms].min() >= len(units) - len(model.problem.investments)
        if limit == 1 and at_the_end and np.all(rules.data[terms] == 1):
            _share_sites(model, rules.indices[terms] % len(model.problem.investments))


def _share_sites(model: Model, exclusive: np.ndarray) -> None:
    """Rows that exclude each other need their site together; half of each must not pass as half a site."""
    sites = model.problem.investments["site"][exclusive]
    for site in np.unique(sites[sites >= 0]):
        for units in model.units if model.scope.nodes.all() else ():
            model.require("site_first", sum(units[row] for row in exclusive[sites == site]) <= units[site])


def add_radial_topology(model: Model, stage: Stage) -> None:
    """Every supplied node has exactly one arc on that feeds it. Chords close the loops."""
    problem, scope, arcs = model.problem, model.scope, stage.arcs
    into, on_edge = defaultdict(list), defaultdict(list)
    for arc, (variants, certain) in enumerate(zip(arcs.variants, arcs.is_certain.tolist(), strict=True)):
        if certain and len(variants) == 1:
            ons: list[Any] = [1]
        else:
            # An arc that is on for certain needs no binaries: the investments select its variant.
            ons = [
                model.variable("conductor" if certain else "on", 0, 1, integer=not certain) for _ in variants
            ]
            if certain:
                model.require("one_variant", sum(ons) == 1)
        stage.on.append(ons)
        stage.arc_on.append(1 if certain else sum(ons))
        if not arcs.is_chord[arc]:
            into[int(arcs.end[arc])].append(stage.arc_on[arc])
        on_edge[int(arcs.edge[arc])].append(arc)

    for node in np.flatnonzero(scope.nodes).tolist():
        parents, required = sum(into[node]), problem.required[stage.number, node]
        model.require("one_parent", parents == 1 if required else parents <= 1)
        if into[node]:
            stage.supplied[node] = 1 if required else parents
    inside = np.append(scope.nodes, True)[problem.edges["ends"]].all(axis=1)
    for edge in np.flatnonzero(inside).tolist():
        closed = sum(stage.arc_on[arc] for arc in on_edge[edge])
        if on_edge[edge]:
            stage.closed[edge] = closed
        supplies = [stage.supplied.get(node, 0) for node in problem.edges["ends"][edge].tolist() if node >= 0]
        if scope.must_close[stage.number, edge]:
            model.require("fixed_edge", closed == 1)
        elif problem.edges["mode"][edge] == CLOSED:
            for supplied in supplies:
                model.require("fixed_edge", closed == supplied)
        elif on_edge[edge]:
            for supplied in [s for s in supplies if not is_number(s)] or [1]:
                model.require("live_ends", closed <= supplied)
        if (switch := problem.edges["switch"][edge]) >= 0:
            model.require("switch_first", closed + model.units[stage.number][switch] >= 1)
    for edge in np.flatnonzero(scope.nodes[problem.edges["ends"][:, 1]]).tolist():
        _link_variants(model, stage, edge, on_edge[edge])
    _add_connectivity(model, stage)


def _link_variants(model: Model, stage: Stage, edge: int, arcs: list[int]) -> None:
    """A variant is on only while exactly its investments are built."""
    problem, options = model.problem, model.problem.options_of(edge).tolist()
    units = [model.units[stage.number][option] for option in options]
    if all(is_number(owned) for owned in units):
        return
    built = problem.variants["built"]
    ons = [
        (int(built[k]), on)
        for arc in arcs
        for k, on in zip(stage.arcs.variants[arc], stage.on[arc], strict=True)
    ]
    slots = problem.investments["slot"][options]
    for slot in np.unique(slots):
        bits = np.flatnonzero(slots == slot).tolist()
        untouched = sum(on for mask, on in ons if not any(mask >> bit & 1 for bit in bits))
        model.require("one_option", untouched + sum(units[bit] for bit in bits) <= 1)
    masks = built[problem.variants_of(edge)]
    alone = set(masks.tolist())
    for bit, owned in enumerate(units):
        model.require("built_first", sum(on for mask, on in ons if mask >> bit & 1) <= owned)
        if 1 << bit in alone:
            continue
        model.require("needs_a_line", owned <= sum(u for other, u in enumerate(units) if 1 << other in alone))
        needed = int(np.bitwise_and.reduce(masks[masks >> bit & 1 == 1])) & ~(1 << bit)
        for other in (other for other in range(len(units)) if needed >> other & 1):
            model.require("follows", owned <= units[other])


def _add_connectivity(model: Model, stage: Stage) -> None:
    """One parent each still allows a loop cut off from every infeed, unless its nodes all consume."""
    arcs, starts = stage.arcs, stage.arcs.start.tolist()
    feeders = np.bincount(arcs.end, minlength=len(model.problem.nodes))
    consumes = stage.envelope.local[0].real.max(axis=1) > 1e-5
    risky = [node for node in stage.supplied if not consumes[node]]
    if not risky or feeders.max() <= 1:
        return
    is_risky = np.isin(np.arange(len(feeders)), risky).astype(float)
    most = ((arcs.surely_behind + arcs.maybe_behind) @ is_risky).tolist()
    net_inflow: dict[int, list[Any]] = defaultdict(list)
    for arc, end in enumerate(arcs.end.tolist()):
        if most[arc]:
            tokens = model.variable("tokens")
            model.between("connected", 0, tokens, most[arc], stage.arc_on[arc])
            net_inflow[end].append(tokens)
            net_inflow[starts[arc]].append(-tokens)
    for node, supplied in stage.supplied.items():
        model.require("connected", sum(net_inflow[node]) == (supplied if is_risky[node] else 0))


def add_switching_cost(model: Model) -> None:
    problem, edges = model.problem, model.problem.edges
    paying = np.flatnonzero(edges["pays_switching"] & model.scope.nodes[edges["ends"][:, 1]]).tolist()
    for stage in model.stages:
        price = float(problem.switching_cost[stage.number])
        for edge in paying if price else []:
            earlier = model.stages[stage.number - 1]
            before = earlier.closed.get(edge, 0) if stage.number else int(edges["closed_today"][edge])
            change = stage.closed.get(edge, 0) - before
            if is_number(change):
                model.costs.append(price * abs(change))
                continue
            switched = model.variable("switched")
            model.require("switching", switched >= change)
            model.require("switching", switched >= -change)
            model.costs.append(price * switched)
