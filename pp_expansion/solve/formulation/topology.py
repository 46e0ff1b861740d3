"""The yes-or-no part of the model: what is built when, and which arcs are on."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from pp_expansion.model.records import CLOSED
from pp_expansion.model.reduce import investment_nodes
from pp_expansion.solve.formulation.parts import Model, Stage, is_number

_LEAST_CONSUMPTION = 1e-5
"""A node that surely draws more MW in some case cannot be on a loop without an infeed."""


def add_investments(model: Model) -> None:
    """Add the units of each investment that are built by each stage, with their cost and their rules."""
    problem, scope, units = model.problem, model.scope, model.units
    in_scope = np.flatnonzero(scope.nodes[investment_nodes(problem)]).tolist()
    sites = problem.investments["site"].tolist()
    max_units = problem.investments["max_units"].tolist()
    for stage in range(problem.n_stages):
        low = scope.low[stage].tolist()
        high = scope.high[stage].tolist()
        prices = problem.ownership_cost[stage].tolist()
        owned = units[stage]
        for investment in in_scope:
            if low[investment] < high[investment]:
                owned[investment] = model.variable("units", low[investment], high[investment], integer=True)
            model.costs.append(prices[investment] * owned[investment])
            if stage > 0:
                added = owned[investment] - units[stage - 1][investment]
                model.require(
                    "assets_stay", added >= 0 if problem.buildable[stage, investment] else added == 0
                )
        for investment in in_scope:
            if sites[investment] >= 0:
                model.require(
                    "site_first", owned[investment] <= max_units[investment] * owned[sites[investment]]
                )
    _add_rules(model)


def _add_rules(model: Model) -> None:
    """Add the Problem's linear rules on the units, each scaled to a largest factor of 1."""
    rules = model.problem.rules
    n_investments = len(model.problem.investments)
    units = [owned for stage in model.units for owned in stage]
    for rule, limit in enumerate(model.problem.rule_limits.tolist()):
        entries = slice(rules.indptr[rule], rules.indptr[rule + 1])
        factors, columns = rules.data[entries], rules.indices[entries]
        scale = float(np.abs(factors).max())
        terms = zip((factors / scale).tolist(), columns, strict=True)
        model.require(
            "policy", sum(factor * units[column] for factor, column in terms) <= limit / scale + 1e-9
        )
        is_on_last_stage = columns.min() >= len(units) - n_investments
        if limit == 1 and is_on_last_stage and np.all(factors == 1):
            _share_sites(model, columns % n_investments)


def _share_sites(model: Model, exclusive: np.ndarray) -> None:
    """Let investments that exclude each other need their site together: half of each must not pass as half a site."""
    if not model.scope.nodes.all():
        return
    sites = model.problem.investments["site"][exclusive]
    for site in np.unique(sites[sites >= 0]):
        for units in model.units:
            model.require(
                "site_first", sum(units[number] for number in exclusive[sites == site]) <= units[site]
            )


def add_radial_topology(model: Model, stage: Stage) -> None:
    """Let exactly one arc feed each supplied node. Chords close the loops."""
    problem, scope, arcs = model.problem, model.scope, stage.arcs
    _add_arc_variables(model, stage)
    feeding = defaultdict(list)
    arcs_of_edge = defaultdict(list)
    for arc, on in enumerate(stage.arc_on):
        if not arcs.is_chord[arc]:
            feeding[int(arcs.end[arc])].append(on)
        arcs_of_edge[int(arcs.edge[arc])].append(arc)

    for node in np.flatnonzero(scope.nodes).tolist():
        n_feeders = sum(feeding[node])
        is_required = problem.required[stage.number, node]
        model.require("one_parent", n_feeders == 1 if is_required else n_feeders <= 1)
        if feeding[node]:
            stage.supplied[node] = 1 if is_required else n_feeders
    inside = np.append(scope.nodes, True)[problem.edges["ends"]].all(axis=1)
    for edge in np.flatnonzero(inside).tolist():
        _add_edge_state(model, stage, edge, arcs_of_edge[edge])
    for edge in np.flatnonzero(scope.nodes[problem.edges["ends"][:, 1]]).tolist():
        _link_variants(model, stage, edge, arcs_of_edge[edge])
    _add_connectivity(model, stage)


def _add_arc_variables(model: Model, stage: Stage) -> None:
    """Fill in `stage.on` and `stage.arc_on`."""
    for variants, is_certain in zip(stage.arcs.variants, stage.arcs.is_certain.tolist(), strict=True):
        ons: list[Any]
        if not is_certain:
            ons = [model.variable("on", 0, 1, integer=True) for _ in variants]
        elif len(variants) == 1:
            ons = [1]
        else:
            # An arc that is on for certain needs no binaries: the investments select its variant.
            ons = [model.variable("conductor", 0, 1) for _ in variants]
            model.require("one_variant", sum(ons) == 1)
        stage.on.append(ons)
        stage.arc_on.append(1 if is_certain else sum(ons))


def _add_edge_state(model: Model, stage: Stage, edge: int, arcs: list[int]) -> None:
    """Let an edge be closed only between supplied nodes, and open only where it can be switched."""
    edges = model.problem.edges
    closed = sum(stage.arc_on[arc] for arc in arcs)
    if arcs:
        stage.closed[edge] = closed
    supplies = [stage.supplied.get(node, 0) for node in edges["ends"][edge].tolist() if node >= 0]
    if model.scope.must_close[stage.number, edge]:
        model.require("fixed_edge", closed == 1)
    elif edges["mode"][edge] == CLOSED:
        for supplied in supplies:
            model.require("fixed_edge", closed == supplied)
    elif arcs:
        undecided = [supplied for supplied in supplies if not is_number(supplied)]
        for supplied in undecided or [1]:
            model.require("live_ends", closed <= supplied)
    switch = edges["switch"][edge]
    if switch >= 0:
        model.require("switch_first", closed + model.units[stage.number][switch] >= 1)


def _link_variants(model: Model, stage: Stage, edge: int, arcs: list[int]) -> None:
    """Let a variant be on only while exactly its investments are built.

    The nth option of the edge is bit n in the mask of a variant.
    """
    problem = model.problem
    options = problem.options_of(edge).tolist()
    units = [model.units[stage.number][option] for option in options]
    if all(is_number(owned) for owned in units):
        return
    built = problem.variants["built"]
    masks_and_ons = [
        (int(built[variant]), on)
        for arc in arcs
        for variant, on in zip(stage.arcs.variants[arc], stage.on[arc], strict=True)
    ]
    # At most one option of a slot is built, and none while a variant without any of them is on.
    slots = problem.investments["slot"][options]
    for slot in np.unique(slots):
        bits = np.flatnonzero(slots == slot).tolist()
        untouched = sum(on for mask, on in masks_and_ons if not any(mask >> bit & 1 for bit in bits))
        model.require("one_option", untouched + sum(units[bit] for bit in bits) <= 1)

    masks = built[problem.variants_of(edge)]
    known_masks = set(masks.tolist())
    standing_alone = [bit for bit in range(len(units)) if 1 << bit in known_masks]
    for bit, owned in enumerate(units):
        model.require("built_first", sum(on for mask, on in masks_and_ons if mask >> bit & 1) <= owned)
        if bit in standing_alone:
            continue
        # This option needs one that can stand alone, and all that every variant with it has.
        model.require("needs_a_line", owned <= sum(units[other] for other in standing_alone))
        companions = int(np.bitwise_and.reduce(masks[masks >> bit & 1 == 1])) & ~(1 << bit)
        for other in range(len(units)):
            if companions >> other & 1:
                model.require("follows", owned <= units[other])


def _add_connectivity(model: Model, stage: Stage) -> None:
    """Rule out loops that are cut off from every infeed, which one feeder for each node still allows.

    The power balance does so where the nodes consume. Each other node draws one token through a flow from the infeeds.
    """
    arcs = stage.arcs
    starts = arcs.start.tolist()
    n_feeders = np.bincount(arcs.end, minlength=len(model.problem.nodes))
    consumes = stage.envelope.local[0].real.max(axis=1) > _LEAST_CONSUMPTION
    passive = [node for node in stage.supplied if not consumes[node]]
    if not passive or n_feeders.max() <= 1:
        return
    is_passive = np.isin(np.arange(len(n_feeders)), passive).astype(float)
    most_tokens = ((arcs.surely_behind + arcs.maybe_behind) @ is_passive).tolist()
    net_inflow: dict[int, list[Any]] = defaultdict(list)
    for arc, end in enumerate(arcs.end.tolist()):
        if most_tokens[arc]:
            tokens = model.variable("tokens")
            model.between("connected", 0, tokens, most_tokens[arc], stage.arc_on[arc])
            net_inflow[end].append(tokens)
            net_inflow[starts[arc]].append(-tokens)
    for node, supplied in stage.supplied.items():
        model.require("connected", sum(net_inflow[node]) == (supplied if is_passive[node] else 0))


def add_switching_cost(model: Model) -> None:
    """Charge for each edge whose state differs from that of the stage before, or of today."""
    problem, edges = model.problem, model.problem.edges
    paying = np.flatnonzero(edges["pays_switching"] & model.scope.nodes[edges["ends"][:, 1]]).tolist()
    for stage in model.stages:
        price = float(problem.switching_cost[stage.number])
        if not price:
            continue
        for edge in paying:
            if stage.number == 0:
                before = int(edges["closed_today"][edge])
            else:
                before = model.stages[stage.number - 1].closed.get(edge, 0)
            change = stage.closed.get(edge, 0) - before
            if is_number(change):
                model.costs.append(price * abs(change))
                continue
            switched = model.variable("switched")
            model.require("switching", switched >= change)
            model.require("switching", switched >= -change)
            model.costs.append(price * switched)
