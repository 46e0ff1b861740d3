"""One thread's search: a plan in the kernels' memory, and the walks that improve it."""

from __future__ import annotations

import time
from collections.abc import Callable

import networkx as nx
import numpy as np

from pp_expansion.flow.data import Data, empty_state, empty_work
from pp_expansion.model.problem import CLOSED, OPEN, SWITCHABLE, Decision, Problem
from pp_expansion.model.topology import grow_forest
from pp_expansion.solve.search.moves import Focus
from pp_expansion.solve.search.walk import Memory, load, walk

_SWEEP_ONLY, _RESIZE_ALL = -1, -2
_SLICE_S = 0.05


def free_switches(problem: Problem) -> np.ndarray:
    """Return the switchable edges that lie on a loop, the only ones that an exchange can involve."""
    edges, fused = problem.edges, nx.utils.UnionFind()
    for one, other in edges["ends"][edges["mode"] == CLOSED].tolist():
        fused.union(one, other)
    pairs = {
        edge: frozenset(fused[end] for end in edges["ends"][edge].tolist())
        for edge in np.flatnonzero(edges["mode"] == SWITCHABLE).tolist()
    }
    graph = nx.MultiGraph([tuple(pair) for pair in pairs.values() if len(pair) == 2])
    bridges = {frozenset(pair) for pair in nx.bridges(graph)}
    return np.array(
        [edge for edge, pair in pairs.items() if len(pair) == 2 and pair not in bridges], np.int64
    )


def make_focus(problem: Problem, switches: np.ndarray, nodes: np.ndarray | None = None) -> Focus:
    """Return the moves that there are at these nodes, given as a mask; by default at all."""
    nodes = np.ones(len(problem.nodes), bool) if nodes is None else nodes
    edges = problem.edges
    near = np.append(nodes, False)[edges["ends"]].any(axis=1)
    switches = switches[near[switches]]
    sizable = np.flatnonzero(near & (edges["stop"] - edges["first"] > 1) & (edges["mode"] != OPEN))
    devices = np.array(
        [
            at
            for at, d in enumerate(problem.devices)
            if d.investment >= 0 and not d.is_frozen and nodes[d.node]
        ],
        np.int64,
    )
    weights = np.array([3.0, 1.0, 2.0]) * [min(len(items), 8) for items in (switches, sizable, devices)]
    return Focus(switches, sizable, devices, np.cumsum(weights) / max(weights.sum(), 1))


def count_choices(focus: Focus) -> int:
    return len(focus.switches) + len(focus.sizable) + len(focus.devices)


class Chain:
    """Holds a current and a best plan. Its results depend on the seed, and never on the clock."""

    def __init__(self, problem: Problem, data: Data, seed: int, scale: float, tie: float) -> None:
        """`scale` is the price of a typical change, and `tie` the cost that counts as none."""
        self.problem, self._data, self.scale = problem, data, scale
        self._state, self._work = empty_state(problem), empty_work(problem, seed)
        self._empty = self._state.memory.copy()
        keys = len(problem.edges) + len(problem.devices)
        self._memory = Memory(
            self._empty.copy(), self._empty.copy(), self._empty.copy(), np.zeros(keys, np.int64)
        )
        self._control = self._work.control[0]
        self._control["tolerance"], self._control["tie"] = 3e-7, tie
        self._control["least_penalty"] = scale
        self._control["highest_penalty"] = max(
            1e4 * scale, 1e3 * np.abs(problem.own_cost).sum(axis=0).max(initial=0)
        )
        self._nothing = make_focus(problem, np.zeros(0, np.int64), np.zeros(len(problem.nodes), bool))

    @property
    def score(self) -> tuple[float, float]:
        """Violation and cost of the best plan."""
        return float(self._control["best_violation"]), float(self._control["best_cost"])

    def start(self, decision: Decision, mend: bool) -> None:
        """Begin at a Decision, which need not be valid. With `mend`, size every edge for its flows."""
        problem, state = self.problem, self._state
        state.memory[:] = self._empty
        for stage, closed in enumerate(decision.closed):
            state.parent[stage] = grow_forest(problem, self._data, stage, closed, complete=True)
        units = decision.units.astype(np.int64)
        load(self._data, state, self._work, problem.variants_built(units), units)
        self._control["best_violation"] = self._control["best_cost"] = np.inf
        self._control["penalty"] = self._control["highest_penalty"]
        self._walk(self._nothing, _SWEEP_ONLY)
        if mend:
            self._walk(self._nothing, _RESIZE_ALL)

    def improve(
        self, focus: Focus, moves: int, heat: float, stop: Callable[[], bool], sample: int = 1
    ) -> None:
        """Walk from the best plan, cooling from `heat` times the scale. `sample` above 1 is tabu search."""
        if count_choices(focus) == 0:
            return
        self._state.memory[:] = self._memory.current[:] = self._memory.best
        if self.score[0] == 0:
            self._control["penalty"] = min(self._control["penalty"], 100 * self.scale)
        steps, done, size = max(moves // sample, 1), 0, 8
        cooling, temperature = 0.003 ** (1 / steps), heat * self.scale
        while done < steps and not stop():
            size, began = min(size, steps - done), time.perf_counter()
            temperature = self._walk(focus, size, temperature, cooling, sample)
            done += size
            size = max(int(size * min(_SLICE_S / (time.perf_counter() - began + 1e-9), 4)), 1)

    def best(self) -> Decision:
        self._state.memory[:] = self._memory.best
        return Decision(self._state.units["built"].astype(np.int64), self._state.edges["live"].copy())

    def _walk(
        self, focus: Focus, moves: int, temperature: float = 0.0, cooling: float = 1.0, sample: int = 1
    ) -> float:
        return walk(
            self._data, self._state, self._work, self._memory, focus, moves, temperature, cooling, sample
        )
