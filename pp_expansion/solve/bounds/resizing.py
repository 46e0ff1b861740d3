"""What another size of each edge would do to a plan's operating cost, to first order."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.topology import Forest


def resizing_costs(problem: Problem, plan: Plan) -> np.ndarray:
    """Return, for each variant, the cost of having it instead of the one that a valid one-stage plan has.

    It is inf unless the plan is likely to stay valid, whichever of the other edges are resized too.
    """
    variants, cases, edge_of = problem.variants, problem.cases, problem.edge_of_variant
    standing, live = problem.variants_built(plan.decision.units)[0], np.flatnonzero(plan.decision.closed[0])
    if not len(live):
        return np.zeros(len(variants))
    if not problem.is_plain:
        return np.where(np.isin(np.arange(len(variants)), standing), 0.0, np.inf)
    flows, old = plan.flows[:, live], variants[standing[live]]
    sender = flows["sender"][0]
    end, forest = problem.edges["ends"][live, 1 - sender], Forest(problem.graph, plan.decision.closed[0])

    def summed(add_up: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        by_node = np.zeros((len(problem.nodes), len(values)))
        by_node[end] = values.T
        return add_up(by_node)[end].T

    behind, along = partial(summed, forest.sum_behind), partial(summed, forest.sum_along)
    # The marginal costs of power and of voltage at the end of each live edge.
    price = (cases["weight"] * (cases["energy_price"] + cases["loss_price"]))[:, None]
    on_p, on_q = (price * along(2 * old["r"] * flows[name] / flows["w"]) for name in "PQ")
    on_p += price
    loss_cost = (on_p * old["r"] + on_q * old["x"]) * flows["l"] / flows["w"]
    on_v = loss_cost - behind(loss_cost)

    number = np.flatnonzero(plan.decision.closed[0, edge_of])
    at, new = np.searchsorted(live, edge_of[number]), variants[number]
    flow, was, v = flows[:, at], old[at], plan.v[:, end]
    r, x, g, b = (new[name] - was[name] for name in "rxgb")
    gain, had = (
        side["ratio"][np.arange(len(at)), 1 - sender[at]] ** 2 / side["ratio"].prod(axis=1)
        for side in (new, was)
    )
    rise = (gain / had - 1) * v[:, at] - 2 * (r * flow["P"] + x * flow["Q"])
    change = on_p[:, at] * (r * flow["l"] + g.sum(axis=1) * flow["w"])
    change += on_q[:, at] * (x * flow["l"] - b.sum(axis=1) * flow["w"]) + on_v[:, at] * rise

    with np.errstate(invalid="ignore"):  # an infeed may have no rating
        holds = (flow["loading"] * np.nan_to_num(was["rating"] / new["rating"], nan=1.0) <= 1).all(axis=0)
    holds &= new["present"] & ((new["tap_end"] >= 0) | (was["tap_end"] < 0))
    voltages = plan.voltages[:, end]
    # A lower voltage means a higher current, too.
    rooms = np.minimum(-voltages["too_low"], v * (1 - flows["loading"] ** 2)), -voltages["too_high"]
    for shift, room in zip((-rise, rise), rooms, strict=True):
        worst = np.zeros(v.shape)
        np.maximum.at(worst.T, at[holds], shift.T[holds])
        holds &= ~((behind(1.0 * (along(worst) > room)) > 0.5)[:, at] & (shift > 0)).any(axis=0)

    costs = np.zeros(len(variants))
    costs[number] = np.where(holds, change.sum(axis=0), np.inf)
    costs[standing] = 0.0
    return costs
