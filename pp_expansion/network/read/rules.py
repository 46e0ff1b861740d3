"""The fields of a Problem by which it keeps the operator's rules."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.rules import Rules
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.model.simultaneity import as_plain_demand, corrected, turns_down_customers
from pp_expansion.model.topology import Forest
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.short_circuit import converter_currents


def rule_fields(rules: Rules, demand: Demand, cases: np.ndarray, grid: Grid) -> dict[str, Any]:
    """Return those for the phases and for the voltage rise, where they have a limit."""
    found, places = dict[str, Any](), (grid.node_of, len(grid.nodes))
    if rules.three_phase and (unbalance := demand.unbalance(cases, *places)).any():
        found |= {"unbalance": unbalance, "most_unbalance": (rules.max_unbalance_percent or np.inf) / 100}
    if grid.nodes["most_rise"].any():
        found["generation"] = demand.generation(cases, *places)
    return found


def later_converters(net: pandapowerNet, demand: Demand, cases: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the Problem's field of that name."""
    if not grid.nodes["fault_mva"].any():
        return np.zeros((0, 0), complex)
    found, currents = np.zeros((len(cases), len(grid.nodes)), complex), converter_currents(net)
    for year in np.unique(cases["year"]).tolist():
        later = np.flatnonzero(demand.later_sgens(year))
        at_nodes = np.zeros(len(grid.nodes), complex)
        np.add.at(
            at_nodes, np.array([grid.node_of[bus] for bus in net.sgen.bus.iloc[later]], int), currents[later]
        )
        found[cases["year"] == year] = at_nodes
    return found if found.any() else found[:0, :0]


def customer_fields(demand: Demand, cases: np.ndarray, grid: Grid) -> dict[str, Any]:
    """Return those for the simultaneity, before any correction."""
    if not demand.customers:
        return {}
    return {
        "customers": demand.customers.at_nodes(demand.power("load", cases), grid.node_of, len(grid.nodes)),
        "factors": demand.customers.factors,
        "corrections": np.zeros((len(cases), len(grid.nodes)), complex),
    }


def with_simultaneity(problem: Problem, has_outages: bool) -> Problem:
    """Correct the demand for today's switch states. Where nothing can change that, it is all there is to it."""
    if not problem.customers.size:
        return problem
    edges = problem.edges
    rank = np.select([edges["mode"] == CLOSED, edges["closed_today"], ~edges["is_new"]], [0, 1, 2], 3)
    today = corrected(problem, [Forest(problem.graph, edges["mode"] != OPEN, rank)] * problem.n_stages)
    can_change = len(problem.ring_switches) or has_outages or turns_down_customers(problem)
    return today if can_change else as_plain_demand(today)
