"""The power flow of a design, by the evaluator. It gives an answer even where the grid would collapse.

Voltages are squared, and arrays are (sections, cases).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import EDGE, HIGHEST, LIMIT, LOWEST, SWITCHABLE, VARIANT
from pp_expansion.model.reduce import fixed_grid
from pp_expansion.model.violations import FEASIBLE
from pp_expansion.network.read.corridors import describe_parts
from pp_expansion.prepare.candidates.choices import Choice
from pp_expansion.prepare.candidates.tree import Tree

TOO_LOW, TOO_HIGH, RISEN, TOO_WEAK, TOO_STRONG = range(5)
"""What can be wrong at a node: three things with its voltage, and two with its short-circuit current."""
_SAGGING = 0.5
"""Below this voltage the losses say more about the collapse than about the need."""
_MOST_HALVINGS = 30
_RISE_PER_MARGIN = 8.0
"""The share of its limit by which the rise is kept lower, per unit of a margin in squared voltage."""


@dataclass(frozen=True)
class Cases:
    """The operating cases that the grid is sized for."""

    demand: np.ndarray
    """Complex MVA."""
    records: np.ndarray
    """CASE"""
    further: dict[str, Any]
    """Other fields of their Problem: the inverters, the unbalance and the generation."""
    resets: np.ndarray | None = None
    """Per section, a factor on the squared voltage below it, as from another position of an off-load tap."""


@dataclass(frozen=True)
class Flow:
    v: np.ndarray
    excess: dict[int, np.ndarray]
    """By what is limited, how far it is beyond that; negative where it is not. For short circuits, in impedance."""
    lift: np.ndarray
    """Complex MVA that the generators take off the section."""
    power: np.ndarray
    """Complex MVA that arrives at the lower end."""
    current: np.ndarray
    """On the scale of the section's rating."""
    can_raise: np.ndarray
    """Whether the section's tap or setpoint could still raise the voltage."""
    can_lower: np.ndarray
    is_unbalanced: bool

    def breaks(self, breach: int) -> np.ndarray:
        """Return the mask of the sections at whose node any case is beyond this limit."""
        return self.excess[breach].max(axis=1) > FEASIBLE

    @property
    def off_band(self) -> np.ndarray:
        return self.breaks(TOO_LOW) | self.breaks(TOO_HIGH)


def drop(z: np.ndarray | complex, power: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Return the fall of the squared voltage along an impedance."""
    return 2 * (np.conj(z) * power).real + np.abs(z) ** 2 * current**2


def solve(tree: Tree, built: list[Choice], cases: Cases, margin: float = 0.0) -> Flow:
    """Run all cases, with the voltage limits tighter by `margin`.

    A tree that would collapse is run at a share of its demand, and its flows and voltage drops are scaled up.
    """
    problem = _problem(tree, built, cases, margin)
    flow, share = PowerFlow(problem), np.ones(problem.p.shape)
    everything = Decision(np.zeros((1, 0), int), np.ones((1, len(problem.edges)), bool))
    grid_of = problem.graph.groups(everything.closed[0])
    in_grid = scipy.sparse.csr_array((np.ones(len(grid_of)), (np.arange(len(grid_of)), grid_of)))

    def at_share(share: np.ndarray | float) -> PowerFlow:
        unbalance = problem.unbalance * (np.expand_dims(share, -1) if problem.unbalance.size else 1)
        generation = problem.generation * (share if problem.generation.size else 1)
        scaled = replace(
            problem, p=problem.p * share, q=problem.q * share, unbalance=unbalance, generation=generation
        )
        return PowerFlow(scaled, like=flow)

    plan = flow.run(everything)
    for _ in range(_MOST_HALVINGS):
        is_off = ~((plan.v > _SAGGING) & (plan.v < 1 / _SAGGING))
        sagging = (is_off @ in_grid)[:, grid_of] > 0
        sagging |= (plan.outcomes["collapsed"] & ~sagging.any(axis=1))[:, None]
        if not sagging.any():
            break
        share[sagging] /= 2
        plan = at_share(share).run(everything)
    rise = (
        (plan.v - at_share(0.0).run(everything, plan.dispatch).v) * (1 / share - 1)
        if share.min() < 1
        else 0.0
    )

    flows, variants = plan.flows[:, : len(built)], problem.variants[: len(built)]
    power = flows["P"] + 1j * flows["Q"] - (variants["r"] + 1j * variants["x"]) * flows["l"]
    is_rated = np.isfinite(variants["rating"])
    current = np.where(
        is_rated, flows["loading"] * np.where(is_rated, variants["rating"], 0), np.sqrt(flows["l"])
    )
    excess = dict.fromkeys((RISEN, TOO_WEAK, TOO_STRONG), np.full(share.shape, -1.0))
    excess |= {TOO_LOW: plan.voltages["too_low"] - rise, TOO_HIGH: plan.voltages["too_high"] + rise}
    lift = np.zeros(share.shape, complex)
    if plan.rises.size:
        allowed = 2 * problem.nodes["most_rise"]
        excess[RISEN], lift = (plan.rises["too_high"] + allowed) / share - allowed, plan.rises["lift"] / share
    for breach, extreme in ((TOO_WEAK, LOWEST), (TOO_STRONG, HIGHEST)) if plan.faults.size else ():
        z = problem.nodes["voltage_factor"][:, extreme] / np.maximum(plan.faults["mva"][:, :, extreme], 1e-9)
        excess[breach] = z * (plan.faults["excess"][:, :, extreme] + margin)
    can_raise, can_lower = _steps_left(problem, plan, len(built))
    return Flow(
        (plan.v + rise).T,
        {breach: values.T for breach, values in excess.items()},
        lift.T,
        (power / share).T,
        (current / share).T,
        can_raise.T,
        can_lower.T,
        problem.unbalance.size > 0,
    )


def _problem(tree: Tree, built: list[Choice], cases: Cases, margin: float) -> Problem:
    """Node n and edge n are those of section n. The last edges join the chords to their twins."""
    joints = np.column_stack([np.flatnonzero(~tree.is_real), tree.twins])
    built = [*built, *[Choice([])] * len(joints)]
    nodes, edges = tree.node_records.copy(), np.zeros(len(built), EDGE)
    room = np.where(
        (tree.parent < 0) | (nodes["v_held"] > 0),
        0,
        np.minimum(margin, (nodes["v_max"] - nodes["v_min"]) / 4),
    )
    nodes["v_min"], nodes["v_max"] = nodes["v_min"] + room, nodes["v_max"] - room
    nodes["most_rise"] *= 1 - _RISE_PER_MARGIN * margin
    edges["ends"], edges["closed_today"] = np.vstack([tree.forest.graph.ends, joints]), True
    edges["mode"][len(nodes) :], edges["may_loop"] = SWITCHABLE, len(joints) > 0
    variants = np.frombuffer(bytearray().join(choice.records[0] for choice in built), VARIANT)
    variants["stop_limit"] = (ends := np.cumsum(variants["stop_limit"]))
    variants["first_limit"] = [0, *ends[:-1]]
    for number, infeed in enumerate(tree.infeeds):
        variants[number] = tuple(
            describe_parts(
                [replace(infeed, max_s_mva=np.inf, min_p_mw=-np.inf)], [], with_faults=True
            ).values()
        )
    if cases.resets is not None:
        variants["ratio"][: len(nodes), 0] /= np.where(variants["tap_end"][: len(nodes)] < 0, cases.resets, 1)
    variants["watched"] = np.append(tree.section_of, -1)[variants["watched"]]
    limits = np.frombuffer(bytearray().join(choice.records[1] for choice in built), LIMIT)
    problem = fixed_grid(nodes, edges, variants, limits, cases.records, cases.demand.T)
    return replace(problem, tap_controllers=tree.grid.controllers.table, **cases.further)


def _steps_left(problem: Problem, plan: Plan, count: int) -> tuple[np.ndarray, np.ndarray]:
    variants, setting = problem.variants[:count], plan.dispatch.setting[:, :count]
    is_free = np.isnan(problem.cases["source_v"])[:, None] & (variants["v_low"] < variants["v_high"])
    up, down = setting < variants["tap_max"], setting > variants["tap_min"]
    has_tap, rises = variants["tap_end"] >= 0, (variants["tap_step"] > 0) == (variants["tap_end"] == 1)
    return (
        np.where(has_tap, np.where(rises, up, down), is_free & (setting < variants["v_high"])),
        np.where(has_tap, np.where(rises, down, up), is_free & (setting > variants["v_low"])),
    )
