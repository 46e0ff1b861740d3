"""The flows and voltages that each option can have in one case. Those that must break a limit are dropped.

Powers are taken where they leave the series impedance. An axis of 2 is lowest and highest, and then the two parts of
a power. Those are turned to lie along and across the usual power factor, since a class says much about the first.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from pp_expansion.model.draws import SLACK, demand_range, device_draws, scaled, voltage_limits
from pp_expansion.model.records import current_limits, tap_ranges
from pp_expansion.solve.bounds.classes.layout import Layout
from pp_expansion.solve.bounds.classes.spans import Spans

_PASSES = 3
"""Each takes the losses and voltages of the one before into the flows."""


@dataclass(frozen=True)
class Circuits:
    """The last axis is that of the ways, or of the options."""

    z: np.ndarray
    y_send: np.ndarray
    """What its shunt draws at 1 pu."""
    y_receive: np.ndarray
    send: np.ndarray
    """The range of the squared voltage at the series impedance, over that at the start."""
    receive: np.ndarray
    """And of that at the end, over that at the series impedance."""
    most_l: np.ndarray
    least_p: np.ndarray
    setpoint: np.ndarray
    is_infeed: np.ndarray
    has_tap: np.ndarray

    @staticmethod
    def of(layout: Layout) -> Circuits:
        problem, variants = layout.problem, layout.problem.variants[layout.variant]
        sender, start = layout.sender[layout.arc_of_way], layout.start[layout.arc_of_way]
        ways, taps = np.arange(len(variants)), tap_ranges(variants)
        ends = sender, 1 - sender
        near, far = (
            variants["ratio"][ways, end] * np.where(variants["tap_end"] == end, taps, 1) for end in ends
        )
        w_high = np.append(problem.nodes["v_max"], 1.0)[start] / near[0]
        y_send, y_receive = (np.array([variants["g"][ways, end], -variants["b"][ways, end]]) for end in ends)
        return Circuits(
            np.array([variants["r"], variants["x"]]) * (start >= 0),
            y_send,
            y_receive,
            1 / near[::-1],
            far,
            current_limits(problem.limits, variants, sender, w_high) ** 2 * (1 + SLACK),
            np.where(start < 0, variants["p_min"] - SLACK, -np.inf),
            np.array([variants["v_low"], variants["v_high"]]),
            start < 0,
            variants["tap_end"] >= 0,
        )

    def turned(self, turn: np.ndarray) -> Circuits:
        return replace(self, z=turn @ self.z, y_send=turn @ self.y_send, y_receive=turn @ self.y_receive)

    def at(self, ways: np.ndarray) -> Circuits:
        return Circuits(*(getattr(self, item.name).take(ways, axis=-1) for item in fields(self)))


@dataclass(frozen=True)
class Ranges:
    """Per option."""

    turn: np.ndarray
    """(2, 2) from p and q to the parts of a power."""
    circuits: Circuits
    power: np.ndarray
    most_l: np.ndarray
    v_start: np.ndarray
    u: np.ndarray
    """Squared voltage where the power leaves the series impedance; 1 in an infeed."""
    v_end: np.ndarray
    v_nodes: np.ndarray
    """(2, N)"""


def squared_size(power: np.ndarray) -> np.ndarray:
    nearest, farthest = np.maximum(np.maximum(power[0], -power[1]), 0), np.maximum(-power[0], power[1])
    return np.array([(nearest**2).sum(axis=0), (farthest**2).sum(axis=0)])


def usual_direction(loads: np.ndarray) -> complex:
    """Return the unit power along which these complex loads lie most, whether they consume or feed in."""
    return complex(np.exp(0.5j * np.angle(np.sum(loads**2 / np.maximum(np.abs(loads), 1e-12)))))


def _turned(turn: np.ndarray, span: np.ndarray) -> np.ndarray:
    return np.stack([scaled(row[0], span[:, 0]) + scaled(row[1], span[:, 1]) for row in turn], axis=1)


def find_ranges(spans: Spans, ways: Circuits, case: int) -> Ranges:
    layout, problem = spans.layout, spans.layout.problem
    v = voltage_limits(problem, case)
    along = usual_direction(problem.p[case] + 1j * problem.q[case])
    turn = np.array([[along.real, along.imag], [-along.imag, along.real]])
    local, current, stubs = _local(layout, ways, case, v)
    least_drops = 2 * _most_fed_in(ways, local, stubs, v) @ ways.z
    local, stubs, ways = _turned(turn, local), _turned(turn, stubs), ways.turned(turn)
    np.add.at(local.T, problem.edges["ends"].T, stubs.T)
    gains = np.sqrt(np.maximum.reduceat(ways.send[1] * ways.receive[1], layout.first_way[:-1]))
    most = spans.least_sums(-current, np.zeros(len(spans.way)), gains) ** 2
    own, arc = ways.at(spans.way), spans.arc
    start, end = layout.start[arc], layout.end[arc]
    most_l = np.minimum(own.most_l, most * np.where(own.is_infeed, v[1, end], own.receive[1]))
    source_v = problem.cases["source_v"][case]
    setpoint = own.setpoint if np.isnan(source_v) else source_v
    near, far = (
        stubs[..., layout.edge, side].take(arc, axis=-1) for side in (layout.sender, 1 - layout.sender)
    )

    l = np.array([np.zeros(len(arc)), most_l])  # noqa: E741
    v_start, u, holds = v[:, start], v[:, end] / own.receive[::-1], np.ones(len(arc), bool)
    for _ in range(_PASSES):
        at_end = scaled(own.y_receive, u) - far
        steps = at_end + scaled(own.z, l) + scaled(own.y_send, v_start * own.send) - near
        steps[0], steps[1] = np.where(holds, steps[0], np.inf), np.where(holds, steps[1], -np.inf)
        power = np.stack([spans.sums(local[:, part], steps[:, part]) for part in (0, 1)], axis=1) + at_end
        apparent = np.sqrt(most_l * np.where(own.is_infeed, 1, u[1]))
        holds &= (
            np.maximum(power[0], -apparent) <= np.minimum(power[1], apparent) + SLACK * apparent + 1e-9
        ).all(axis=0)
        power = np.clip(power, -apparent, apparent)

        drop = 2 * scaled(own.z, power).sum(axis=1) + (own.z**2).sum(axis=0) * l
        drop[0] = np.maximum(drop[0], least_drops[spans.way])
        rises = np.where(own.is_infeed, setpoint, -own.receive * drop[::-1])
        rises[0], rises[1] = np.where(holds, rises[0], np.inf), np.where(holds, rises[1], -np.inf)
        gains = own.send * own.receive * ~own.is_infeed
        v_start = spans.voltages(v, gains, rises)
        v_end = np.array(
            [
                np.maximum(gains[0] * v_start[0] + rises[0], v[0, end]),
                np.minimum(gains[1] * v_start[1] + rises[1], v[1, end]),
            ]
        )
        holds &= v_end[0] <= v_end[1] + 1e-9
        v_end, v_start = np.clip(v_end, *v[:, end]), np.clip(v_start, *v[:, start])
        u = np.clip(v_start * own.send - drop[::-1], *(v_end / own.receive[::-1]))
        u = np.where(own.is_infeed, 1, u)
        l[0] = squared_size(power)[0] / u[1]
        holds &= l[0] <= most_l * (1 + SLACK) + 1e-12
        holds &= scaled(turn[:, :1], power)[1].sum(axis=0) >= own.least_p
        if not problem.cases["merged"][case]:
            l[1] = np.minimum(l[1], squared_size(power)[1] / u[0])
    spans.keep(holds)
    return Ranges(
        turn,
        ways.at(spans.way),
        power[..., holds],
        l[1, holds],
        v_start[:, holds],
        u[:, holds],
        v_end[:, holds],
        v,
    )


def _most_fed_in(ways: Circuits, local: np.ndarray, stubs: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return the p and q below which no flow can be. Where nothing feeds in, no voltage rises along a line."""
    shunts = np.minimum(ways.y_send, 0) * ways.send[1] + np.minimum(ways.y_receive, 0) / ways.receive[0]
    return (
        np.minimum(local[0], 0).sum(axis=1)
        + np.minimum(stubs[0], 0).sum(axis=(1, 2))
        + shunts.sum(axis=1) * v.max()
    )


def _local(
    layout: Layout, ways: Circuits, case: int, v: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what each node draws, and the highest current that it and its edges' shunts draw.

    The third is what each (edge, end) draws while it is open.
    """
    problem, nodes, variants = layout.problem, layout.problem.nodes, layout.problem.variants
    stage, ends, first = problem.cases["stage"][case], problem.edges["ends"], problem.edges["first"]
    most = problem.buildable[: stage + 1].any(axis=0) * problem.investments["max_units"]
    devices, peak = device_draws(problem, np.array([case]), v[:, :, None], 0 * most, most)
    demand = demand_range(problem, case, v)
    local = demand + devices[..., 0] + scaled(np.array([nodes["g"], -nodes["b"]]), v)
    open_y = np.array([variants["stub_g"], -variants["stub_b"]])
    hanging = scaled(open_y, v[:, ends[problem.edge_of_variant]])
    stubs = np.array(
        [np.minimum.reduceat(hanging[0], first, axis=1), np.maximum.reduceat(hanging[1], first, axis=1)]
    )
    stubs[:, :, : problem.n_sources] = 0

    shunts = np.maximum.reduceat(np.hypot(*open_y), first)
    for y, factor, side in ((ways.y_send, ways.send[1], 0), (ways.y_receive, 1 / ways.receive[0], 1)):
        at = layout.edge[layout.arc_of_way], layout.sender[layout.arc_of_way] ^ side
        np.maximum.at(shunts, at, np.hypot(*y) * factor)
    admittance = (
        np.hypot(nodes["g"], nodes["b"]) + np.bincount(ends.ravel() + 1, shunts.ravel(), len(nodes) + 1)[1:]
    )
    extra = np.hypot(*np.abs(demand - [problem.p[case], problem.q[case]]).max(axis=0))
    return (
        local,
        (problem.s_peak[case] + extra + peak[:, 0]) / np.sqrt(v[0]) + admittance * np.sqrt(v[1]),
        stubs,
    )
