"""The fields of a Problem by which it keeps the operator's rules. `Problem` says what each of them holds.

The rules are those on unbalance, voltage rise, short circuits and simultaneity. A study without a rule leaves its
fields empty.
"""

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
    """Return the Problem's fields for the phases and for the voltage rise, where those have a limit."""
    fields: dict[str, Any] = {}
    if rules.three_phase:
        unbalance = demand.unbalance(cases, grid.node_of, len(grid.nodes))
        if unbalance.any():
            fields["unbalance"] = unbalance
            fields["most_unbalance"] = (rules.max_unbalance_percent or np.inf) / 100
    if grid.nodes["most_rise"].any():
        fields["generation"] = demand.generation(cases, grid.node_of, len(grid.nodes))
    return fields


def later_converters(net: pandapowerNet, demand: Demand, cases: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the (cases, nodes) fault current of the sgens that are not installed yet; empty if there are none."""
    empty = np.zeros((0, 0), complex)
    if not grid.nodes["fault_mva"].any():
        return empty
    currents = converter_currents(net)
    by_case = np.zeros((len(cases), len(grid.nodes)), complex)
    for year in np.unique(cases["year"]).tolist():
        later = np.flatnonzero(demand.later_sgens(year))
        nodes = np.array([grid.node_of[bus] for bus in net.sgen.bus.iloc[later]], int)
        by_node = np.zeros(len(grid.nodes), complex)
        np.add.at(by_node, nodes, currents[later])
        by_case[cases["year"] == year] = by_node
    return by_case if by_case.any() else empty


def customer_fields(demand: Demand, cases: np.ndarray, grid: Grid) -> dict[str, Any]:
    """Return the Problem's fields for the simultaneity, before any correction."""
    if not demand.customers:
        return {}
    return {
        "customers": demand.customers.at_nodes(demand.power("load", cases), grid.node_of, len(grid.nodes)),
        "factors": demand.customers.factors,
        "corrections": np.zeros((len(cases), len(grid.nodes)), complex),
    }


def with_simultaneity(problem: Problem, has_outages: bool) -> Problem:
    """Correct the demand for the simultaneity in today's switch states.

    If neither switching, an outage nor a device can change the correction, it becomes part of the plain demand.
    """
    if not problem.customers.size:
        return problem
    edges = problem.edges
    # The forest takes the fixed edges first, then those closed today, the other existing ones, and new ones last.
    rank = np.select([edges["mode"] == CLOSED, edges["closed_today"], ~edges["is_new"]], [0, 1, 2], 3)
    forest = Forest(problem.graph, edges["mode"] != OPEN, rank)
    today = corrected(problem, [forest] * problem.n_stages)
    can_change = len(problem.ring_switches) or has_outages or turns_down_customers(problem)
    return today if can_change else as_plain_demand(today)
