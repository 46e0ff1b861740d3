"""What another size of each edge would do to a plan's operating cost, loading and voltages, to first order."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.topology import Forest


class Resizing:
    """Of one switch state. Tables have a row per case, and a column for each of `numbers`."""

    def __init__(self, problem: Problem, plan: Plan, state: int) -> None:
        self.cases = problem.cases_of(state)
        closed = (
            plan.decision.closed[state] if state < problem.n_stages else plan.flows["w"][self.cases[0]] != 0
        )
        self.forest = Forest(problem.graph, closed)
        self.standing = problem.variants_built(plan.decision.units)[problem.state_stages[state]]
        self.is_beyond = _beyond_first_order(problem, closed, self.forest)
        """Mask of the live edges of which the tables say too little."""
        self.numbers = np.flatnonzero((self.forest.fed >= 0)[problem.edge_of_variant])
        """The variants of the edges of the forest."""
        self.edges = problem.edge_of_variant[self.numbers]
        self.nodes = self.forest.fed[self.edges]
        """Those that they feed."""
        self.flows = flow = plan.flows[np.ix_(self.cases, self.edges)]
        self.voltages = plan.voltages[np.ix_(self.cases, self.nodes)]
        self.new, self.old = new, old = (
            problem.all_variants[problem.variants_in(state, self.numbers)],
            problem.all_variants[problem.variants_in(state, self.standing[self.edges])],
        )

        r, x, g, b = (new[name] - old[name] for name in "rxgb")
        receiver = 1 - flow["sender"][0]
        gain, had = (
            side["ratio"][np.arange(len(side)), receiver] ** 2 / side["ratio"].prod(axis=1)
            for side in (new, old)
        )
        self.rise = (gain / had - 1) * self.voltages["v"] - 2 * (r * flow["P"] + x * flow["Q"])
        """Of the squared voltages behind the edge."""
        lift = plan.rises["lift"][np.ix_(self.cases, self.nodes)] if plan.rises.size else np.zeros((1, 1))
        self.lift = 2 * (r * lift.real + x * lift.imag)
        """Of the part of those that is due to generators."""
        cases, setting = problem.cases[self.cases], plan.dispatch.setting[np.ix_(self.cases, self.edges)]
        now = _tap_factor(old, receiver, setting)
        taps = np.sort(
            [_tap_factor(new, receiver, new[name]) / now - 1 for name in ("tap_min", "tap_max")], axis=0
        )
        is_free = (self.edges < problem.n_sources) & np.isnan(cases["source_v"][:, None])
        setpoints = np.array([new["v_low"] - setting, new["v_high"] - setting])
        self.shifts = np.where(is_free, setpoints, taps * self.voltages["v"]) * ~self.is_beyond[self.edges]
        """The least and the most that a tap or a setpoint adds to that."""
        with np.errstate(invalid="ignore", divide="ignore"):  # an infeed may have no rating
            self.loading = flow["loading"] * np.nan_to_num(old["rating"] / new["rating"], nan=1.0)

        # The marginal costs of power and of voltage at the end of each edge.
        price = (cases["weight"] * (cases["energy_price"] + cases["loss_price"]))[:, None]
        on_p, on_q = (price * self.along(2 * old["r"] * flow[name] / flow["w"]) for name in "PQ")
        self.power_price = on_p.copy()
        """What a MW at the edge's end costs in losses."""
        on_p += price
        loss_cost = (on_p * old["r"] + on_q * old["x"]) * flow["l"] / flow["w"]
        self.voltage_price = loss_cost - self.behind(loss_cost)
        change = on_p * (r * flow["l"] + g.sum(axis=1) * flow["w"])
        change += on_q * (x * flow["l"] - b.sum(axis=1) * flow["w"]) + self.voltage_price * self.rise
        self.cost = change.sum(axis=0)

    def along(self, values: np.ndarray) -> np.ndarray:
        """Sum a table that is the same for all variants of an edge, over the edge and those that feed it."""
        return self._summed(self.forest.sum_along, values)

    def behind(self, values: np.ndarray) -> np.ndarray:
        return self._summed(self.forest.sum_behind, values)

    def _summed(self, add_up: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        by_node = np.zeros((len(self.forest.feeder), len(values)))
        by_node[self.nodes] = values.T
        return add_up(by_node)[self.nodes].T


def _beyond_first_order(problem: Problem, closed: np.ndarray, forest: Forest) -> np.ndarray:
    """Another size shifts the flows of a closed loop, and those between an infeed and a voltage that is held."""
    if problem.is_plain:
        return np.zeros_like(closed)
    feeds_held = np.append(forest.sum_behind(1 * (problem.nodes["v_held"] > 0)), 0)[forest.fed] > 0
    in_loop = problem.graph.on_loops(closed & problem.edges["may_loop"])
    return closed & (problem.unusual_edges | in_loop | feeds_held)


def _tap_factor(variants: np.ndarray, receiver: np.ndarray, position: np.ndarray) -> np.ndarray:
    power = np.where(variants["tap_end"] == receiver, 2, -2) * (variants["tap_end"] >= 0)
    return (1 + position * variants["tap_step"]) ** power


def resizing_costs(problem: Problem, plan: Plan) -> np.ndarray:
    """Return, for each variant, the cost of having it instead of the one that a valid one-stage plan has.

    It is inf unless the plan is likely to stay valid, whichever of the other edges are resized too.
    That of linked edges is in their lead.
    """
    costs, standing = np.zeros(len(problem.variants)), problem.variants_built(plan.decision.units)[0]
    if not plan.decision.closed[0].any():
        return costs
    if not problem.is_plain or problem.needs_whole_trees:
        return np.where(np.isin(np.arange(len(costs)), standing), 0.0, np.inf)
    own = Resizing(problem, plan, 0)
    holds = (own.loading <= 1).all(axis=0) & own.new["present"]
    holds &= (own.new["tap_end"] >= 0) | (own.old["tap_end"] < 0)
    # A lower voltage means a higher current, too.
    room_below = np.minimum(-own.voltages["too_low"], own.voltages["v"] * (1 - own.flows["loading"] ** 2))
    for shift, room in ((-own.rise, room_below), (own.rise, -own.voltages["too_high"])):
        worst = np.zeros((len(problem.edges), len(shift)))
        np.maximum.at(worst, own.edges[holds], shift.T[holds])
        holds &= ~((own.behind(1.0 * (own.along(worst[own.edges].T) > room)) > 0.5) & (shift > 0)).any(axis=0)
    costs[own.numbers] = np.where(holds, own.cost, np.inf)
    costs[standing] = 0.0
    return problem.summed_in_leads(costs)
