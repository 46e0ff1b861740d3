"""The power flow of a design on today's tree. It gives an answer even where the grid would collapse.

The design is put to the package's one evaluator as a Problem with nothing to decide. Voltages are squared, and
arrays are (sections, cases).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
import scipy.sparse

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import FEASIBILITY_TOL, Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import EDGE, HIGHEST, LIMIT, LOWEST, SWITCHABLE, VARIANT
from pp_expansion.model.reduce import fixed_grid
from pp_expansion.network.read.corridors import describe_parts
from pp_expansion.prepare.candidates.choices import Choice
from pp_expansion.prepare.candidates.tree import Tree

SAGGING_V = 0.5
"""Below this squared voltage, the losses say more about the collapse than about what the grid needs. [pu²]"""
_MOST_HALVINGS = 30
"""How often the demand of a collapsing tree is halved at most."""
_RISE_PER_MARGIN = 8.0
"""The share of its limit by which the voltage rise is kept lower, per unit of a margin in squared voltage."""


class NodeLimit(IntEnum):
    """What is limited at a node: three things about its voltage, and two about its short-circuit current."""

    MIN_VOLTAGE = 0
    MAX_VOLTAGE = 1
    VOLTAGE_RISE = 2
    MIN_FAULT_CURRENT = 3
    MAX_FAULT_CURRENT = 4


@dataclass(frozen=True)
class DesignCases:
    """The operating cases that the grid is sized for."""

    demand: np.ndarray
    """(sections, cases), complex. [MVA]"""
    records: np.ndarray
    """A CASE record for each case."""
    problem_fields: dict[str, Any]
    """Further fields of their Problem, by name: the devices, the unbalance and the generation."""
    tap_gains: np.ndarray | None = None
    """Per section, a factor on the squared voltage below it, as from another position of an off-load tap."""


@dataclass(frozen=True)
class TreeFlow:
    """The power flow of a design in all its cases. Each array is (sections, cases)."""

    v: np.ndarray
    """Squared voltage at the section's node. [pu²]"""
    excess: dict[NodeLimit, np.ndarray]
    """How far the node is beyond each limit; negative within it. In pu², or for short circuits in pu of impedance."""
    generated: np.ndarray
    """Complex power that the generators take off the section. [MVA]"""
    power: np.ndarray
    """Complex power that arrives at the lower end. [MVA]"""
    current: np.ndarray
    """On the scale of `Choice.rating`. [pu]"""
    can_raise: np.ndarray
    """Whether the section's tap or setpoint could still raise the voltage."""
    can_lower: np.ndarray
    """Whether the section's tap or setpoint could still lower the voltage."""
    is_unbalanced: bool

    def breaks(self, limit: NodeLimit) -> np.ndarray:
        """Return the mask of the sections at whose node any case is beyond this limit."""
        return self.excess[limit].max(axis=1) > FEASIBILITY_TOL

    @property
    def off_band(self) -> np.ndarray:
        """The mask of the sections whose voltage is too low or too high in any case."""
        return self.breaks(NodeLimit.MIN_VOLTAGE) | self.breaks(NodeLimit.MAX_VOLTAGE)

    @property
    def peak_current(self) -> np.ndarray:
        """Per section, the highest current of all cases. [pu]"""
        return self.current.max(axis=1)


def voltage_drop(z: np.ndarray | complex, power: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Return the fall of the squared voltage along an impedance, from the power at its lower end."""
    return 2 * (np.conj(z) * power).real + np.abs(z) ** 2 * current**2


def tree_flow(tree: Tree, built: list[Choice], cases: DesignCases, margin: float = 0.0) -> TreeFlow:
    """Run all cases with a choice `built` in each section, and the voltage limits tighter by `margin` in pu².

    A tree that would collapse is run at a share of its demand, and its flows and voltage drops are scaled up.
    """
    problem = _as_problem(tree, built, cases, margin)
    plan, share, v_correction = _run_without_collapse(problem)

    flows, variants = plan.flows[:, : len(built)], problem.variants[: len(built)]
    power = flows["P"] + 1j * flows["Q"] - (variants["r"] + 1j * variants["x"]) * flows["l"]
    is_rated = np.isfinite(variants["rating"])
    rating = np.where(is_rated, variants["rating"], 0)
    current = np.where(is_rated, flows["loading"] * rating, np.sqrt(flows["l"]))
    generated = plan.rises["lift"] / share if plan.rises.size else np.zeros(share.shape, complex)
    excess = _excesses(problem, plan, share, v_correction, margin)
    can_raise, can_lower = _can_raise_and_lower(problem, plan, len(built))
    return TreeFlow(
        v=(plan.v + v_correction).T,
        excess={limit: values.T for limit, values in excess.items()},
        generated=generated.T,
        power=(power / share).T,
        current=(current / share).T,
        can_raise=can_raise.T,
        can_lower=can_lower.T,
        is_unbalanced=problem.unbalance.size > 0,
    )


def _run_without_collapse(problem: Problem) -> tuple[Plan, np.ndarray, np.ndarray | float]:
    """Halve the demand of each tree in each case until its voltages are sound.

    Returns the power flow, the (cases, nodes) share of the demand that it has, and what to add to its squared
    voltages to extrapolate them to the whole demand.
    """
    evaluator = PowerFlow(problem)
    all_closed = Decision(np.zeros((1, 0), int), np.ones((1, len(problem.edges)), bool))
    tree_of = problem.graph.groups(all_closed.closed[0])
    is_in_tree = scipy.sparse.csr_array((np.ones(len(tree_of)), (np.arange(len(tree_of)), tree_of)))

    def at_share(share: np.ndarray | float) -> PowerFlow:
        unbalance = problem.unbalance * (np.expand_dims(share, -1) if problem.unbalance.size else 1)
        generation = problem.generation * (share if problem.generation.size else 1)
        scaled = replace(
            problem, p=problem.p * share, q=problem.q * share, unbalance=unbalance, generation=generation
        )
        return PowerFlow(scaled, like=evaluator)

    share = np.ones(problem.p.shape)
    plan = evaluator.run(all_closed)
    for _ in range(_MOST_HALVINGS):
        is_sound = (plan.v > SAGGING_V) & (plan.v < 1 / SAGGING_V)
        must_halve = (~is_sound @ is_in_tree)[:, tree_of] > 0
        # Where the voltages of a collapsed case do not show which tree is at fault, all are halved.
        must_halve[plan.outcomes["collapsed"] & ~must_halve.any(axis=1)] = True
        if not must_halve.any():
            break
        share[must_halve] /= 2
        plan = at_share(share).run(all_closed)
    if share.min() == 1:
        return plan, share, 0.0
    no_load_v = at_share(0.0).run(all_closed, plan.dispatch).v
    return plan, share, (plan.v - no_load_v) * (1 / share - 1)


def _excesses(
    problem: Problem, plan: Plan, share: np.ndarray, v_correction: np.ndarray | float, margin: float
) -> dict[NodeLimit, np.ndarray]:
    """Return the (cases, nodes) excess over each limit at the whole demand; -1 for a limit that the study lacks."""
    excess = dict.fromkeys(NodeLimit, np.full(share.shape, -1.0))
    excess[NodeLimit.MIN_VOLTAGE] = plan.voltages["too_low"] - v_correction
    excess[NodeLimit.MAX_VOLTAGE] = plan.voltages["too_high"] + v_correction
    if plan.rises.size:
        allowed = 2 * problem.nodes["most_rise"]
        excess[NodeLimit.VOLTAGE_RISE] = (plan.rises["too_high"] + allowed) / share - allowed
    if plan.faults.size:
        for limit, extreme in ((NodeLimit.MIN_FAULT_CURRENT, LOWEST), (NodeLimit.MAX_FAULT_CURRENT, HIGHEST)):
            fault_mva = np.maximum(plan.faults["mva"][:, :, extreme], 1e-9)
            impedance = problem.nodes["voltage_factor"][:, extreme] / fault_mva
            excess[limit] = impedance * (plan.faults["excess"][:, :, extreme] + margin)
    return excess


def _as_problem(tree: Tree, built: list[Choice], cases: DesignCases, margin: float) -> Problem:
    """Return the design as a Problem, in which node n and edge n are those of section n.

    The further edges have no impedance, and join the dummy node of each chord to its true end.
    """
    joints = np.column_stack([np.flatnonzero(~tree.is_real), tree.chord_ends])
    built = built + [Choice([])] * len(joints)
    nodes = _nodes_with_margin(tree, margin)
    n_sections = len(nodes)

    edges = np.zeros(len(built), EDGE)
    edges["ends"] = np.vstack([tree.forest.graph.ends, joints])
    edges["closed_today"] = True
    edges["mode"][n_sections:] = SWITCHABLE
    edges["may_loop"] = len(joints) > 0

    variants = np.frombuffer(bytearray().join(choice.records[0] for choice in built), VARIANT)
    limits = np.frombuffer(bytearray().join(choice.records[1] for choice in built), LIMIT)
    stops = np.cumsum(variants["stop_limit"])
    variants["stop_limit"] = stops
    variants["first_limit"] = [0, *stops[:-1]]
    for section, infeed in enumerate(tree.infeeds):
        unlimited = replace(infeed, max_s_mva=np.inf, min_p_mw=-np.inf)
        variants[section] = tuple(describe_parts([unlimited], [], with_faults=True).values())
    if cases.tap_gains is not None:
        is_off_load = variants["tap_end"][:n_sections] < 0
        variants["ratio"][:n_sections, 0] /= np.where(is_off_load, cases.tap_gains, 1)
    variants["watched"] = np.append(tree.section_of, -1)[variants["watched"]]

    problem = fixed_grid(nodes, edges, variants, limits, cases.records, cases.demand.T)
    return replace(problem, tap_controllers=tree.grid.controllers.table, **cases.problem_fields)


def _nodes_with_margin(tree: Tree, margin: float) -> np.ndarray:
    """Return the NODE records with tighter limits. Each keeps half of its band, and one with a set voltage all."""
    nodes = tree.node_records.copy()
    has_set_voltage = (tree.parent < 0) | (nodes["v_held"] > 0)
    narrowing = np.where(has_set_voltage, 0, np.minimum(margin, (nodes["v_max"] - nodes["v_min"]) / 4))
    nodes["v_min"] += narrowing
    nodes["v_max"] -= narrowing
    nodes["most_rise"] *= 1 - _RISE_PER_MARGIN * margin
    return nodes


def _can_raise_and_lower(problem: Problem, plan: Plan, n_sections: int) -> tuple[np.ndarray, np.ndarray]:
    """Return two (cases, sections) masks: where a tap or an infeed could still raise the voltage, and lower it."""
    variants, setting = problem.variants[:n_sections], plan.dispatch.setting[:, :n_sections]
    has_free_setpoint = np.isnan(problem.cases["source_v"])[:, None] & (
        variants["v_low"] < variants["v_high"]
    )
    infeed_can_raise = has_free_setpoint & (setting < variants["v_high"])
    infeed_can_lower = has_free_setpoint & (setting > variants["v_low"])

    has_tap = variants["tap_end"] >= 0
    can_step_up = setting < variants["tap_max"]
    can_step_down = setting > variants["tap_min"]
    up_raises = (variants["tap_step"] > 0) == (variants["tap_end"] == 1)
    return (
        np.where(has_tap, np.where(up_raises, can_step_up, can_step_down), infeed_can_raise),
        np.where(has_tap, np.where(up_raises, can_step_down, can_step_up), infeed_can_lower),
    )
