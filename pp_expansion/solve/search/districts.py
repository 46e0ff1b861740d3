"""Cuts a large grid into a backbone and districts, which are searched apart.

A chain keeps only its best plan as a whole. Annealed all at once, a large grid would lose a gain in one place with a
loss in another. So the *backbone*, whose edges each feed a large grid, is searched first, if possible as a small
Problem of its own. The *branches* that hang on it are then annealed one district of neighbouring nodes at a time.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.flow.data import LARGE_GRID
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Device, Problem
from pp_expansion.model.records import OPEN
from pp_expansion.model.reduce import Subgrid, is_coupled
from pp_expansion.model.topology import BlockTree, Forest
from pp_expansion.solve.resizing import Resizing
from pp_expansion.solve.search.chain import choices_at
from pp_expansion.solve.search.exact_sizing import can_all_be_sized
from pp_expansion.solve.search.memory import Choices

_DISTRICT_NODES = 100
"""The size of a district, roughly."""
_SMALL_BACKBONE = 0.1
"""Share of the nodes. A larger backbone gains too little speed alone to make up for not seeing its branches."""


def backbone_of(problem: Problem, forest: Forest) -> np.ndarray:
    """Return the mask of the backbone: the nodes in blocks through which a forest feeds a large grid."""
    is_linked = np.bincount(problem.leads)[problem.leads] > 1
    # A station that is not used must not join a branch to the backbone.
    is_unused = is_linked & problem.edges["is_new"] & (forest.fed < 0)
    blocks = problem.blocks
    if is_unused.any():
        blocks = BlockTree(problem.graph, (problem.edges["mode"] != OPEN) & ~is_unused)
    in_backbone = (blocks.reach(forest) > LARGE_GRID) & (forest.feeder >= 0)
    while True:  # linked edges stay together
        is_inside = np.append(in_backbone, True)[problem.edges["ends"]].all(axis=1)
        is_left_out = ~is_inside & np.isin(problem.leads, problem.leads[is_inside & is_linked])
        if not is_left_out.any():
            return in_backbone
        in_backbone |= problem.graph.nodes_at(is_left_out)


def stands_alone(problem: Problem, in_backbone: np.ndarray) -> bool:
    """Whether the backbone is better searched without its branches."""
    is_small = 0 < in_backbone.mean() < _SMALL_BACKBONE
    is_separable = not (is_coupled(problem, rules=False) or problem.needs_whole_trees)
    return is_small and can_all_be_sized(problem) and is_separable


class Backbone:
    """The backbone of a plan as a small Problem, in which each branch is a load that needs some voltage."""

    def __init__(self, problem: Problem, plan: Plan, in_backbone: np.ndarray, upgrade_share: float) -> None:
        """The nodes `in_backbone` are whole blocks.

        The backbone may count on the branches to win `upgrade_share` of the voltage that their upgrades could.
        """
        self._part = Subgrid(problem, in_backbone)
        self._whole_decision = plan.decision
        ends = problem.edges["ends"]
        is_inside = in_backbone[ends]
        branch_edges = np.flatnonzero((is_inside[:, 0] != is_inside[:, 1]) & (ends[:, 0] >= 0))
        junctions = ends[branch_edges, is_inside[branch_edges].argmax(axis=1)]
        flows = plan.flows[:, branch_edges]
        demand = problem.p + 1j * problem.q
        np.add.at(demand.T, junctions, (flows["P"] + 1j * flows["Q"]).T)
        required = problem.required.copy()
        np.logical_or.at(required.T, junctions, plan.decision.closed[:, branch_edges].T)

        def is_unbought_setting(device: Device) -> bool:
            """Only the sizing of the whole sees what an inverter setting does to the cost of the branches."""
            is_on_offer = device.is_inverter and device.investment >= 0
            return is_on_offer and not plan.decision.units[-1, device.investment]

        with_branches_as_loads = replace(
            problem,
            nodes=_with_branch_limits(problem, plan, in_backbone, upgrade_share),
            p=demand.real.copy(),
            q=demand.imag.copy(),
            s_peak=np.abs(demand),
            required=required,
            devices=tuple(device for device in problem.devices if not is_unbought_setting(device)),
        )
        self.problem = self._part.problem(with_branches_as_loads, plan.decision.units)
        self.start = Decision(
            plan.decision.units[:, self._part.investments], plan.decision.closed[:, self._part.edges]
        )
        """The backbone's part of the plan."""

    def put_back(self, backbone_decision: Decision) -> Decision:
        """Return the Decision of the whole grid, with another for its backbone."""
        units = self._whole_decision.units.copy()
        units[:, self._part.investments] = backbone_decision.units
        closed = self._whole_decision.closed.copy()
        closed[:, self._part.edges] = backbone_decision.closed
        return Decision(units, closed)


def _with_branch_limits(
    problem: Problem, plan: Plan, in_backbone: np.ndarray, upgrade_share: float
) -> np.ndarray:
    """Return the node records with the voltage limits that keep the branches within theirs in the last stage."""
    resizing = Resizing(problem, plan, problem.n_stages - 1)
    records = problem.nodes.copy()
    junctions = resizing.forest.nearest(in_backbone)[resizing.nodes]
    is_in_branch = ~in_backbone[resizing.nodes] & (junctions >= 0)
    junctions = junctions[is_in_branch]
    junction_v = plan.v[resizing.cases][:, junctions]
    is_standing = resizing.variants == resizing.standing[resizing.edges]
    counted_shares = np.where(is_standing, 1, upgrade_share)
    for limit, excess, sign, tightest in (
        ("v_min", "too_low", 1, np.fmax),
        ("v_max", "too_high", -1, np.fmin),
    ):
        tap_gains = (sign * resizing.tap_shifts).max(axis=0)
        variant_gains = (sign * resizing.v_change + tap_gains) * counted_shares
        edge_gains = np.zeros((len(problem.edges), len(resizing.cases)))
        np.maximum.at(edge_gains, resizing.edges, variant_gains.T)
        room = resizing.along(edge_gains[resizing.edges].T * is_in_branch) - resizing.voltages[excess]
        needed_v = tightest.reduce(junction_v - sign * room[:, is_in_branch])
        tightest.at(records[limit], junctions, needed_v)
    return records


def deal_districts(
    problem: Problem, nodes: np.ndarray, on_backbone: bool, n_chains: int, random: np.random.Generator
) -> list[list[Choices]]:
    """Return the choices in each district of each chain.

    The `nodes` are in an order that keeps neighbours together, which is cut at other places each time. If they are
    few, every chain gets them all.
    """
    nodes = np.roll(nodes, random.integers(len(nodes)))
    if len(nodes) > n_chains * _DISTRICT_NODES:
        shares = np.array_split(nodes, n_chains)
        districts_by_chain = [np.array_split(share, len(share) // _DISTRICT_NODES) for share in shares]
    else:
        districts_by_chain = [[nodes]] * n_chains
    is_sized_exactly = can_all_be_sized(problem)
    choices_by_chain = []
    for districts in districts_by_chain:
        masks = (np.bincount(district, minlength=len(problem.nodes)) > 0 for district in districts)
        dealt = [choices_at(problem, mask, on_backbone) for mask in masks]
        if is_sized_exactly:  # which does better where sizes are the only choice
            dealt = [choices for choices in dealt if len(choices.switches) or len(choices.devices)]
        choices_by_chain.append(dealt)
    return choices_by_chain


def combine(problem: Problem, start: Decision, first: Decision, second: Decision) -> Decision:
    """Add up the changes to `start` of two chains that worked on different districts. Where they meet, `first` wins."""
    edge_of = problem.investments["edge"]
    takes_first = (first.units != start.units).any(axis=0)
    takes_first |= np.isin(edge_of, edge_of[takes_first & (edge_of >= 0)])  # an edge's options go together
    return Decision(
        np.where(takes_first, first.units, second.units),
        np.where(first.closed != start.closed, first.closed, second.closed),
    )
