"""The fields of a Problem by which it keeps the operator's rules."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_expansion.core.rules import Rules
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, OPEN
from pp_expansion.model.simultaneity import as_plain_demand, corrected
from pp_expansion.model.topology import Forest
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.read.grid import Grid


def rule_fields(rules: Rules, demand: Demand, cases: np.ndarray, grid: Grid) -> dict[str, Any]:
    """Return those for the phases and for the voltage rise, where they have a limit."""
    found, places = dict[str, Any](), (grid.node_of, len(grid.nodes))
    if rules.three_phase and (unbalance := demand.unbalance(cases, *places)).any():
        found |= {"unbalance": unbalance, "most_unbalance": (rules.max_unbalance_percent or np.inf) / 100}
    if grid.nodes["most_rise"].any():
        found["generation"] = demand.generation(cases, *places)
    return found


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
    """Correct the demand for today's switch states. Where those cannot change, that is all there is to it."""
    if not problem.customers.size:
        return problem
    edges = problem.edges
    rank = np.select([edges["mode"] == CLOSED, edges["closed_today"], ~edges["is_new"]], [0, 1, 2], 3)
    today = corrected(problem, [Forest(problem.graph, edges["mode"] != OPEN, rank)] * problem.n_stages)
    return today if len(problem.ring_switches) or has_outages else as_plain_demand(today)
