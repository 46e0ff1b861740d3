"""What another size of each edge would do to a plan's operating cost, to first order."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from pp_expansion.flow.evaluator import Plan
from pp_expansion.model.problem import Problem


def resizing_costs(problem: Problem, plan: Plan) -> np.ndarray:
    """Return, for each variant, the cost of having it instead of the one that a valid one-stage plan has.

    It is inf unless the plan is likely to stay valid, whichever of the other edges are resized too.
    """
    variants, cases, edge_of = problem.variants, problem.cases, problem.edge_of_variant
    standing, live = problem.variants_built(plan.decision.units)[0], np.flatnonzero(plan.decision.closed[0])
    if not len(live):
        return np.zeros(len(variants))
    flows, old = plan.flows[:, live], variants[standing[live]]
    sender = flows["sender"][0]
    start, end = (problem.edges["ends"][live, side] for side in (sender, 1 - sender))
    place = np.full(len(problem.nodes) + 1, -1)
    place[end] = np.arange(len(live))
    fed = np.flatnonzero(start >= 0)
    feeding = scipy.sparse.csc_array((np.ones(len(fed)), (place[start[fed]], fed)), shape=(len(live),) * 2)
    tree = splu(scipy.sparse.eye_array(len(live), format="csc") - feeding)

    def behind(values: np.ndarray) -> np.ndarray:
        return tree.solve(values.T).T

    def along(values: np.ndarray) -> np.ndarray:
        return tree.solve(values.T, "T").T

    # The marginal costs of power and of voltage at the end of each live edge.
    price = (cases["weight"] * (cases["energy_price"] + cases["loss_price"]))[:, None]
    on_p, on_q = (price * along(2 * old["r"] * flows[name] / flows["w"]) for name in "PQ")
    on_p += price
    heat = (on_p * old["r"] + on_q * old["x"]) * flows["l"] / flows["w"]
    on_v = heat - behind(heat)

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
    nodes = problem.nodes[end]
    # A lower voltage means a higher current, too.
    rooms = np.minimum(v - nodes["v_min"], v * (1 - flows["loading"] ** 2)), nodes["v_max"] - v
    for shift, room in zip((-rise, rise), rooms, strict=True):
        worst = np.zeros(v.shape)
        np.maximum.at(worst.T, at[holds], shift.T[holds])
        holds &= ~((behind(1.0 * (along(worst) > room)) > 0.5)[:, at] & (shift > 0)).any(axis=0)

    costs = np.zeros(len(variants))
    costs[number] = np.where(holds, change.sum(axis=0), np.inf)
    costs[standing] = 0.0
    return costs
