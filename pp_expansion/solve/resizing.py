"""What other sizes of its edges would do to a plan, and the cheapest sequence of sizes over the stages.

`Resizing` linearises the branch flow equations at a plan's flows, so that each variant of an edge gets a cost, a
loading and a change of voltage that do not depend on the other edges. Given such costs for each stage,
`cheapest_sequences` chooses the variants of all edges by dynamic programming. Exact sizing and the bounds use both.

P, Q, l, w, v, r, x, g and b are the symbols of docs/internals/formulation.md.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pp_expansion.flow.data import Data
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.topology import Forest


class Resizing:
    """The first-order effects of having each variant in place of the one that a plan has, in one switch state.

    A *table* has a row for each of `cases`, and a column for each of `variants`.
    """

    def __init__(self, problem: Problem, plan: Plan, state: int) -> None:
        self.cases = problem.cases_of(state)
        # After an outage, only the flows tell which edges are closed.
        is_normal = state < problem.n_stages
        closed = plan.decision.closed[state] if is_normal else plan.flows["w"][self.cases[0]] != 0
        self.forest = Forest(problem.graph, closed)
        self.standing = problem.variants_built(plan.decision.units)[problem.state_stages[state]]
        """(edges,) the variant that the plan has."""
        self.is_nonlinear = _is_nonlinear(problem, closed, self.forest)
        """Mask of the closed edges of which the tables say too little."""
        self.variants = np.flatnonzero((self.forest.fed >= 0)[problem.edge_of_variant])
        """All variants of the edges of the forest."""
        self.edges = problem.edge_of_variant[self.variants]
        """The edge of each of `variants`."""
        self.nodes = self.forest.fed[self.edges]
        """The node that each of those edges feeds."""
        self.new = problem.all_variants[problem.variants_in(state, self.variants)]
        """The record of each of `variants` in this switch state."""
        self.old = problem.all_variants[problem.variants_in(state, self.standing[self.edges])]
        """The record of the variant that each would replace."""
        self.flows = plan.flows[np.ix_(self.cases, self.edges)]
        """Table of the plan's flows in the edge."""
        self.voltages = plan.voltages[np.ix_(self.cases, self.nodes)]
        """Table of the plan's voltages at the node."""
        self._receiver = 1 - self.flows["sender"][0]

        self.v_change = self._v_change()
        """Table of the change of the squared voltages behind the edge."""
        self.rise_change = self._rise_change(plan)
        """Table of the change of that part of them which is due to generators. Without a limit on it, one row of 0."""
        self.tap_shifts = self._tap_shifts(problem, plan)
        """Two tables: the least and the most that moving a tap or a setpoint adds to those voltages."""
        with np.errstate(invalid="ignore", divide="ignore"):  # an infeed may have no rating
            rating_ratio = np.nan_to_num(self.old["rating"] / self.new["rating"], nan=1.0)
            self.loading = self.flows["loading"] * rating_ratio
            """Table of the loading, as a share of its limit."""
        self._price_losses(problem)

    def _added(self, name: str) -> np.ndarray:
        return self.new[name] - self.old[name]

    def _v_change(self) -> np.ndarray:
        def squared_ratio(variants: np.ndarray) -> np.ndarray:
            at_receiver = variants["ratio"][np.arange(len(variants)), self._receiver]
            return at_receiver**2 / variants["ratio"].prod(axis=1)

        by_ratio = (squared_ratio(self.new) / squared_ratio(self.old) - 1) * self.voltages["v"]
        return by_ratio - 2 * (self._added("r") * self.flows["P"] + self._added("x") * self.flows["Q"])

    def _rise_change(self, plan: Plan) -> np.ndarray:
        lift = plan.rises["lift"][np.ix_(self.cases, self.nodes)] if plan.rises.size else np.zeros((1, 1))
        return 2 * (self._added("r") * lift.real + self._added("x") * lift.imag)

    def _tap_shifts(self, problem: Problem, plan: Plan) -> np.ndarray:
        new = self.new
        setting = plan.dispatch.setting[np.ix_(self.cases, self.edges)]
        factor_now = _tap_factor(self.old, self._receiver, setting)
        at_ends = [
            _tap_factor(new, self._receiver, new[end]) / factor_now - 1 for end in ("tap_min", "tap_max")
        ]
        by_tap = np.sort(at_ends, axis=0) * self.voltages["v"]
        by_setpoint = np.array([new["v_low"] - setting, new["v_high"] - setting])
        is_infeed = self.edges < problem.n_sources
        has_free_setpoint = is_infeed & np.isnan(problem.cases["source_v"][self.cases, None])
        return np.where(has_free_setpoint, by_setpoint, by_tap) * ~self.is_nonlinear[self.edges]

    def _price_losses(self, problem: Problem) -> None:
        """Work out the marginal costs of power and of voltage at the end of each edge, and with them each variant's."""
        old = self.old
        flows = self.flows
        cases = problem.cases[self.cases]
        loss_price = (cases["weight"] * (cases["energy_price"] + cases["loss_price"]))[:, None]
        # An edge loses r * (P^2 + Q^2) / w, so one more unit of P adds 2 * r * P / w in each edge on its way.
        self.power_price = loss_price * self.along(2 * old["r"] * flows["P"] / flows["w"])
        """Table of what a MW at the edge's end costs in losses."""
        q_price = loss_price * self.along(2 * old["r"] * flows["Q"] / flows["w"])
        p_price = self.power_price + loss_price
        saving_by_v = (p_price * old["r"] + q_price * old["x"]) * flows["l"] / flows["w"]
        self.voltage_price = saving_by_v - self.behind(saving_by_v)
        """Table of what a unit more of squared voltage behind the edge costs in losses. It is usually negative."""

        added_p = self._added("r") * flows["l"] + self._added("g").sum(axis=1) * flows["w"]
        added_q = self._added("x") * flows["l"] - self._added("b").sum(axis=1) * flows["w"]
        cost_change = p_price * added_p
        cost_change += q_price * added_q + self.voltage_price * self.v_change
        self.cost = cost_change.sum(axis=0)
        """For each of `variants`, the change of the present cost of operation."""

    def along(self, table: np.ndarray) -> np.ndarray:
        """Sum a table that is the same for all variants of an edge, over the edge and those that feed it."""
        return self._summed(self.forest.sum_along, table)

    def behind(self, table: np.ndarray) -> np.ndarray:
        """Sum a table that is the same for all variants of an edge, over the edge and those that it feeds."""
        return self._summed(self.forest.sum_behind, table)

    def _summed(self, add_up: Callable[[np.ndarray], np.ndarray], table: np.ndarray) -> np.ndarray:
        by_node = np.zeros((len(self.forest.feeder), len(table)))
        by_node[self.nodes] = table.T
        return add_up(by_node)[self.nodes].T


def _is_nonlinear(problem: Problem, closed: np.ndarray, forest: Forest) -> np.ndarray:
    """Return the mask of the closed edges that are unusual, or whose size shifts the flows.

    It does so in a closed loop, and between an infeed and a voltage that is held.
    """
    if problem.is_plain:
        return np.zeros_like(closed)
    n_held_behind = forest.sum_behind((problem.nodes["v_held"] > 0).astype(int))
    feeds_held = np.append(n_held_behind, 0)[forest.fed] > 0
    in_loop = problem.graph.on_loops(closed & problem.edges["may_loop"])
    return closed & (problem.unusual_edges | in_loop | feeds_held)


def _tap_factor(variants: np.ndarray, receiver: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return the factor of a tap position on the squared voltage at the receiving end; 1 without a tap."""
    exponent = np.where(variants["tap_end"] == receiver, 2, -2) * (variants["tap_end"] >= 0)
    return (1 + position * variants["tap_step"]) ** exponent


def resizing_costs(problem: Problem, plan: Plan) -> np.ndarray:
    """Return, for each variant, the operating cost of having it in place of that of a valid one-stage plan.

    It is inf unless the plan is likely to stay valid, whichever of the other edges are resized too. The cost of linked
    edges is in their lead.
    """
    costs = np.zeros(len(problem.variants))
    standing = problem.variants_built(plan.decision.units)[0]
    if not plan.decision.closed[0].any():
        return costs
    if not problem.is_plain or problem.needs_whole_trees:
        return np.where(np.isin(np.arange(len(costs)), standing), 0.0, np.inf)
    resizing = Resizing(problem, plan, 0)
    costs[resizing.variants] = np.where(_stays_valid(problem, resizing), resizing.cost, np.inf)
    costs[standing] = 0.0
    return problem.summed_in_leads(costs)


def _stays_valid(problem: Problem, resizing: Resizing) -> np.ndarray:
    """Return the mask of a Resizing's variants that keep the limits, even with the worst such variant on every edge."""
    keeps_tap = (resizing.new["tap_end"] >= 0) | (resizing.old["tap_end"] < 0)
    holds = (resizing.loading <= 1).all(axis=0) & resizing.new["present"] & keeps_tap
    voltages = resizing.voltages
    # A lower voltage means a higher current, too.
    room_below = np.minimum(-voltages["too_low"], voltages["v"] * (1 - resizing.flows["loading"] ** 2))
    room_above = -voltages["too_high"]
    for shift, room in ((-resizing.v_change, room_below), (resizing.v_change, room_above)):
        worst_shifts = np.zeros((len(problem.edges), len(shift)))
        np.maximum.at(worst_shifts, resizing.edges[holds], shift.T[holds])
        may_break = resizing.along(worst_shifts[resizing.edges].T) > room
        feeds_breach = resizing.behind(may_break.astype(float)) > 0.5
        holds &= ~(feeds_breach & (shift > 0)).any(axis=0)
    return holds


def cheapest_sequences(data: Data, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose each edge's variant in each stage for the least sum of the (T, variants) costs. What is built stays.

    Returns the (T, edges) variants, and each edge's sum, which is inf if it has no sequence.
    """
    offers = data.offers
    built = data.variants["built"][: offers.shape[1]]
    # A transition leads from the variant data.before[i] to the variant targets[i]. Those to a variant lie together.
    starts = offers["first_before"][0]
    targets = np.repeat(np.arange(len(built)), offers["stop_before"][0] - starts)
    added = built[targets] & ~built[data.before]

    path_costs = np.where(built & ~offers["new_bits"][0], np.inf, costs[0])
    predecessors = []
    for stage in range(1, len(costs)):
        is_barred = added & ~offers["new_bits"][stage, targets]
        by_transition = np.where(is_barred, np.inf, path_costs[data.before])
        best_transitions = argmin_per_segment(by_transition, starts)
        path_costs = by_transition[best_transitions] + costs[stage]
        predecessors.append(data.before[best_transitions])

    last_variants = argmin_per_segment(path_costs, data.edges["first"])
    backwards = [last_variants]
    for predecessor in reversed(predecessors):
        backwards.append(predecessor[backwards[-1]])
    return np.array(backwards[::-1]), path_costs[last_variants]


def argmin_per_segment(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the position of the first least value in each segment. The segments begin at `starts`."""
    least = np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=len(values)))
    return np.minimum.reduceat(np.where(values == least, np.arange(len(values)), len(values)), starts)
