"""Tells which paths from a busbar are too long to carry the load that must hang on them, whatever is built."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.bands import voltage_bands
from pp_expansion.solve.feeders.circuits import most_injected
from pp_expansion.solve.feeders.devices import device_ranges
from pp_expansion.solve.feeders.layout import Layout
from pp_expansion.solve.feeders.powers import power_ranges
from pp_expansion.solve.feeders.watched import heaviest_case


class Path(NamedTuple):
    """What is left at the end of a path, at best."""

    v: float
    r: float
    """By twice this, v falls for each further MW."""
    room_mw: float


class PathLimits:
    """It goes by the lightest of the stages' peaks, and takes all generation and charging of a part as relief."""

    def __init__(self, problem: Problem, layout: Layout, circuits: np.ndarray) -> None:
        self._layout, circuits = layout, circuits.reshape(-1, 2)
        peaks = np.array([heaviest_case(problem, stage) for stage in range(problem.n_stages)])
        bands = voltage_bands(problem, peaks)
        v_high = bands[..., 1].max(axis=0)
        self._v_low, self._v_high = bands[..., 0].min(axis=0).tolist(), v_high.tolist()
        least_p = power_ranges(problem, peaks)[:, :, 0, 0].min(axis=0)
        self._loads = self._forced_loads(np.maximum(least_p, 0).tolist())

        def of_arcs(extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
            return extreme.reduceat(values, problem.edges["first"]).ravel()

        relief = self._relief(problem, circuits.ravel(), peaks, v_high)[:, layout.parts[layout.receivers]]
        lifts = 2 * (
            of_arcs(np.maximum, circuits["r"]) * relief[0] + of_arcs(np.maximum, circuits["x"]) * relief[1]
        )
        self._lifts, self._relief_mw = lifts.tolist(), relief[0].tolist()
        self._is_plain = of_arcs(np.logical_and, circuits["is_plain"]).tolist()
        self._r = of_arcs(np.minimum, circuits["r"]).tolist()
        self._currents = of_arcs(
            np.maximum, circuits["most_current"] / np.sqrt(circuits["receive"][..., 0])
        ).tolist()
        self._receivers = layout.receivers.tolist()

    def _relief(
        self, problem: Problem, circuits: np.ndarray, peaks: np.ndarray, v_high: np.ndarray
    ) -> np.ndarray:
        """Return the (p or q, parts) most that is injected in each."""
        nodes, ends = problem.nodes, problem.edges["ends"]
        drawn = power_ranges(problem, peaks)[..., 0].min(axis=0).T
        injected = np.maximum(-drawn, 0) + np.maximum([-nodes["g"], nodes["b"]], 0) * v_high
        by_device = np.maximum(-device_ranges(problem)[:, peaks][..., 0].min(axis=1), 0)
        np.add.at(injected.T, np.array([device.node for device in problem.devices], np.int64), by_device)
        by_edge = most_injected(problem, circuits, v_high[ends].max(axis=1)[problem.edge_of_variant])
        far_ends = np.where(self._layout.is_busbar[ends[:, 1]], ends[:, 0], ends[:, 1])
        np.add.at(injected.T, far_ends[problem.n_sources :], by_edge.T[problem.n_sources :])
        return np.array([np.bincount(self._layout.parts, row) for row in injected])

    def _forced_loads(self, loads: list[float]) -> list[float]:
        """Return what lies behind each arc within the group of its receiver."""
        layout = self._layout
        found = [0.0] * len(layout.senders)
        totals = np.bincount(layout.groups, loads)
        for arc in np.flatnonzero(layout.groups[layout.senders] != layout.groups[layout.receivers]).tolist():
            found[arc] = totals[layout.groups[layout.receivers[arc]]]
        behind, order, is_seen = list(loads), list[int](), layout.is_busbar.copy()
        for start in range(len(loads)):
            waiting = [] if is_seen[start] else [start]
            for node in waiting:
                is_seen[node] = True
                arcs = [
                    arc
                    for arc in layout.arcs_from[node]
                    if layout.is_forced[arc // 2] and not is_seen[layout.receivers[arc]]
                ]
                order += arcs
                waiting += layout.receivers[arcs].tolist()
        for arc in reversed(order):
            receiver = layout.receivers[arc]
            behind[layout.senders[arc]] += behind[receiver]
            found[arc], found[arc ^ 1] = behind[receiver], totals[layout.groups[receiver]] - behind[receiver]
        return found

    def start(self, busbar: int) -> Path:
        return Path(self._v_high[busbar], 0.0, np.inf)

    def extended(self, path: Path, arc: int, enters_group: bool) -> Path | None:
        """Return None if it fails. The load of a group weighs on the path from where that enters it."""
        (v, r, room_mw), load, receiver = path, self._loads[arc], self._receivers[arc]
        if enters_group:
            v, room_mw = v - 2 * r * load, room_mw - load
        if self._is_plain[arc]:
            v, r = v - 2 * self._r[arc] * load + self._lifts[arc], r + self._r[arc]
        else:
            v, r = self._v_high[receiver], 0.0
        if v < self._v_low[receiver]:
            return None
        room_mw = min(room_mw, self._currents[arc] * v**0.5 + self._relief_mw[arc] - load)
        return Path(v, r, room_mw) if room_mw >= 0 else None
