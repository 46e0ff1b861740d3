"""Small parts of a large tree that hang on one edge, such as LV grids. Each is searched on its own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from pp_expansion.model.problem import CLOSED, EDGE, OPEN, VARIANT, Decision, Problem
from pp_expansion.model.reduce import components, is_coupled
from pp_expansion.solve.formulation.scope import investment_nodes

_LARGE_TREE = 400
_SIZES = range(8, 200)


@dataclass(frozen=True)
class Pocket:
    """The numbers, in the whole Problem, of a pocket's parts. Its first node lies outside and feeds it."""

    nodes: np.ndarray
    edges: np.ndarray
    investments: np.ndarray

    def problem(self, whole: Problem, v: np.ndarray) -> Problem:
        """Return the pocket as a Problem whose infeed has the squared voltages `v` at the whole's cases."""
        node_at, investment_at = (
            _positions(self.nodes, len(whole.nodes)),
            _positions(self.investments, len(whole.investments)),
        )
        edges, infeed, source = whole.edges[self.edges], np.zeros(1, EDGE), np.zeros(1, VARIANT)
        variants = np.concatenate([np.arange(*span) for span in edges[["first", "stop"]].tolist()])
        options = np.concatenate([whole.options_of(edge) for edge in self.edges])
        for first, stop, offset in (("first", "stop", 1), ("first_option", "stop_option", 0)):
            sizes = edges[stop] - edges[first]
            edges[stop] = offset + np.cumsum(sizes)
            edges[first] = edges[stop] - sizes
        edges["ends"] = node_at[edges["ends"]]
        infeed["ends"], infeed["mode"], infeed["closed_today"], infeed["stop"] = (-1, 0), CLOSED, True, 1
        for name, setting in {
            "present": True,
            "ratio": 1,
            "rating": np.inf,
            "tap_end": -1,
            "p_min": -np.inf,
        }.items():
            source[name] = setting

        nodes, cases, investments = (
            whole.nodes[self.nodes],
            whole.cases.copy(),
            whole.investments[self.investments],
        )
        nodes["v_min"][0], nodes["v_max"][0], cases["source_v"] = 0, np.inf, np.nan_to_num(v, nan=1)
        investments["site"] = investment_at[investments["site"]]
        investments["edge"] = np.where(
            investments["edge"] < 0, -1, _positions(self.edges, len(whole.edges))[investments["edge"]] + 1
        )
        inside = np.arange(len(nodes)) > 0
        return replace(
            whole,
            nodes=nodes,
            edges=np.concatenate([infeed, edges], dtype=EDGE),
            variants=np.concatenate([source, whole.variants[variants]], dtype=VARIANT),
            options=investment_at[options],
            cases=cases,
            **{
                name: getattr(whole, name)[:, self.nodes] * inside
                for name in ("p", "q", "s_peak", "required")
            },
            investments=investments,
            **{name: getattr(whole, name)[:, self.investments] for name in ("own_cost", "buildable")},
            rules=scipy.sparse.csr_array((0, whole.n_stages * len(investments))),
            devices=tuple(
                replace(
                    device, node=int(node_at[device.node]), investment=int(investment_at[device.investment])
                )
                for device in whole.devices
                if node_at[device.node] > 0
            ),
            substation_cost=0.0,
        )

    def cut(self, whole: Decision) -> Decision:
        return Decision(
            whole.units[:, self.investments], np.insert(whole.closed[:, self.edges], 0, True, axis=1)
        )

    def paste(self, part: Decision, whole: Decision) -> None:
        whole.units[:, self.investments], whole.closed[:, self.edges] = part.units, part.closed[:, 1:]


def _positions(chosen: np.ndarray, count: int) -> np.ndarray:
    """Map old numbers to positions among the chosen. The others, and -1, map to -1."""
    positions = np.full(count + 1, -1)
    positions[chosen] = np.arange(len(chosen))
    return positions


def find_pockets(problem: Problem, parent: np.ndarray, on_loops: np.ndarray) -> list[Pocket]:
    """Return the largest pockets of the trees that are too large to sweep for every move.

    `parent` is any spanning forest, and `on_loops` are the edges that can be exchanged.
    """
    edges, n_nodes = problem.edges, len(problem.nodes)
    if is_coupled(problem) or n_nodes < _LARGE_TREE:
        return []
    trees = components(problem, np.isin(np.arange(len(edges)), parent))
    above = np.where(parent < 0, -1, edges["ends"][parent].sum(axis=1) - np.arange(n_nodes))
    looped = np.isin(np.arange(len(edges)), on_loops) | (
        (edges["mode"] == OPEN) & (edges["stop"] - edges["first"] > 1)
    )
    behind: list[list[int]] = [[] for _ in range(n_nodes)]
    for node in range(n_nodes):
        at = node
        while at >= 0:
            behind[at].append(node)
            at = above[at]

    homes = investment_nodes(problem)
    pockets, taken = [], np.zeros(n_nodes + 1, bool)
    for top in np.argsort([-len(nodes) for nodes in behind], kind="stable"):
        if (
            len(behind[top]) not in _SIZES
            or taken[top]
            or above[top] < 0
            or np.sum(trees == trees[top]) < _LARGE_TREE
        ):
            continue
        inside = np.zeros(n_nodes + 1, bool)
        inside[behind[top]] = True
        ends = inside[edges["ends"]]
        if not np.any(looped & (ends.sum(axis=1) == 1)) and not ends[: problem.n_sources].any():
            taken |= inside
            own = np.append(np.flatnonzero(ends.all(axis=1)), parent[top])
            on_edge = problem.investments["edge"]
            investments = np.flatnonzero(np.where(on_edge >= 0, np.isin(on_edge, own), inside[homes]))
            pockets.append(Pocket(np.array([above[top], *behind[top]]), own, investments))
    return pockets
