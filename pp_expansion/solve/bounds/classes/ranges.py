"""The flows and voltages that each choice can have in any radial plan. A choice that must break a limit is dropped.

`Choices` has the two tools: the range of a sum over all that a choice can feed, and the range of the voltage that can
reach it. `find_ranges` applies them in turns to one case, as a backward and forward sweep in interval arithmetic.

A range has a leading axis of 2 for lowest and highest. The kernels only minimise sums and maximise voltages, so the
other end is found with all signs turned. Powers are taken where they leave the series impedance. Their two parts are
rotated to lie along and across the usual power factor, since a class says much about the first.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from pp_expansion.model.ranges import (
    LIMIT_WIDENING,
    MOST_LOG_GAIN,
    demand_range,
    ratio_ranges,
    scaled_range,
    voltage_limits,
)
from pp_expansion.model.records import current_limits
from pp_expansion.solve.bounds.capacity import possible_device_draws
from pp_expansion.solve.bounds.classes.kernels import (
    cap_along_tree,
    fill_values,
    highest_voltages,
    sum_over_tree,
)
from pp_expansion.solve.bounds.classes.layout import Layout

HUGE = 1e30
"""In place of infinity, where that would be subtracted from itself."""
_SWEEPS = 3
"""Each sweep takes the losses and voltages of the one before into the flows."""


class Choices:
    """The choices of a Layout that are still thought possible, in order of their arc classes.

    `arc`, `arc_class`, `arc_variant` and `load_class` have an entry for each choice.
    """

    def __init__(self, layout: Layout, is_offered: np.ndarray) -> None:
        """`is_offered` is a mask of the arc variants."""
        self.layout = layout
        rings, n_bridges = layout.rings, layout.n_bridges
        self._ring_ends = ends = layout.end[n_bridges:]

        # An arc can be in a class only if some tree behind it has that weight.
        fill_values(rings, np.zeros(len(ends)), np.ones(len(ends)))
        all_classes = np.arange(layout.classes + 1)
        rows = rings.rows[: len(ends)]
        below = all_classes - rows["weight"][:, None]
        is_possible = (below >= 0) & np.isfinite(rings.values[rows["left"][:, None], np.maximum(below, 0)])
        is_possible[:, -1] = True
        is_possible &= all_classes <= layout.per_mesh(layout.weights)[ends][:, None]
        ring_arcs, ring_classes = np.nonzero(is_possible)

        self._arc_of_class = np.append(np.arange(n_bridges), n_bridges + ring_arcs)
        """The arc of each arc class."""
        self._cell = np.ravel_multi_index((ring_arcs, ring_classes), rings.steps.shape)
        """The place of each arc class of a ring in the kernels' flattened tables."""
        row_below = rows["left"][ring_arcs] % len(rings.rows)
        self._cell_below = row_below * len(all_classes) + below[ring_arcs, ring_classes]
        """The place in those tables of what the end of each arc class feeds."""
        self._is_last = ring_classes == layout.classes
        self._cell_below[self._is_last] = 0

        counts = np.diff(layout.first_arc_variant)[self._arc_of_class]
        self.arc_class = np.repeat(np.arange(len(counts)), counts)
        offsets = layout.first_arc_variant[self._arc_of_class] - np.cumsum(counts) + counts
        self.arc_variant = np.arange(len(self.arc_class)) + offsets[self.arc_class]
        self.load_class = np.append(np.zeros(n_bridges, np.int64), ring_classes)[self.arc_class]
        self.keep(is_offered[self.arc_variant])

    def __len__(self) -> int:
        return len(self.arc_class)

    def keep(self, mask: np.ndarray) -> None:
        """Drop all choices but the masked ones."""
        self.arc_class = self.arc_class[mask]
        self.arc_variant = self.arc_variant[mask]
        self.load_class = self.load_class[mask]
        self.arc = self._arc_of_class[self.arc_class]
        self._firsts = np.flatnonzero(np.diff(self.arc_class, prepend=-1))

    def _least(self, values: np.ndarray) -> np.ndarray:
        """Return the least value of each arc class's choices; inf if it has none."""
        least = np.full(len(self._arc_of_class), np.inf)
        least[self.arc_class[self._firsts]] = np.minimum.reduceat(values, self._firsts)
        return least

    def _as_table(self, values: np.ndarray, table: np.ndarray, missing: float) -> np.ndarray:
        """Write the values of the arc classes in rings into an (arcs, classes) table, and return that."""
        table[:] = missing
        table.reshape(-1)[self._cell] = values[self.layout.n_bridges :]
        return table

    def sums(self, at_nodes: np.ndarray, steps: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
        """Return, for each choice, the range of the sum at its end: that node's value, and all that it feeds.

        An arc hands on the sum at its end and its choice's step, times its factor. `at_nodes` is (2, N), `steps` is
        (2, choices), and `factors` is (arcs,).
        """
        low = self.least_sums(at_nodes[0], steps[0], factors)
        high = -self.least_sums(-at_nodes[1], -steps[1], factors)
        return np.array([low, high])

    def least_sums(self, at_nodes: np.ndarray, steps: np.ndarray, factors: np.ndarray | None) -> np.ndarray:
        """Return the lower end of `sums`, from the lower ends of its arguments."""
        layout, ends = self.layout, self._ring_ends
        rings, n_bridges, n_nodes = layout.rings, layout.n_bridges, len(at_nodes)
        if factors is None:
            factors = np.ones(len(layout.edge))
        ring_factors = factors[n_bridges:]
        steps = self._least(steps)
        step_of_node = np.zeros(n_nodes)
        step_of_node[layout.in_ring] = np.inf
        step_of_node[layout.bridged] = steps[:n_bridges]
        np.minimum.at(step_of_node, ends, self._as_table(steps, rings.steps, np.inf).min(axis=1))
        step_of_node[np.isinf(step_of_node)] = 0

        # For the bridges, the nodes of a ring hang on its entry, with the worst that its factors can do to them.
        logs = np.bincount(ends, np.log(np.maximum(ring_factors, 1)), n_nodes)
        gain = np.exp(np.minimum(layout.per_mesh(logs), MOST_LOG_GAIN))
        gain *= layout.per_mesh(np.bincount(ends, ring_factors, n_nodes)) > 0
        is_unscaled = layout.per_mesh(np.bincount(ends, ring_factors != 1, n_nodes)) == 0
        by_sign = np.array([gain, is_unscaled])
        by_sign[:, layout.bridged] = factors[:n_bridges]
        sums = at_nodes.copy()
        sum_over_tree(layout.forest.order, layout.above, by_sign, ~layout.needed, step_of_node, sums)
        if not len(ends):
            return sums[layout.bridged][self.arc_class]

        # No arc carries less than all that is negative in its mesh. The last class also has its weight to go by.
        def negatives(values: np.ndarray) -> np.ndarray:
            return gain * layout.per_mesh(np.minimum(values + np.minimum(step_of_node, 0), 0))

        mesh_weight = np.maximum(layout.per_mesh(layout.weights), 1)
        per_class = is_unscaled * np.maximum(layout.per_mesh(sums), 0) / mesh_weight
        floor = np.where(gain > 0, negatives(sums), sums)
        by_weight = negatives(sums - per_class * layout.weights) + per_class * layout.classes
        in_last_class = np.where(is_unscaled, np.maximum(floor, by_weight), floor)

        fill_values(rings, sums[ends], np.ascontiguousarray(ring_factors))
        nodes = layout.end[self._arc_of_class[n_bridges:]]
        in_rings = np.maximum(rings.values.reshape(-1)[self._cell_below] + sums[nodes], floor[nodes])
        in_rings = np.where(self._is_last, in_last_class[nodes], np.minimum(in_rings, HUGE))
        return np.append(sums[layout.bridged], in_rings)[self.arc_class]

    def voltages(self, limits: np.ndarray, gains: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """Return the range of each choice's voltage at its start, and narrow the nodes' (2, N) `limits` in place.

        The voltage at a choice's end is its gain times that at its start, plus its rise. Both are (2, choices).
        """
        minus_lowest, highest = -limits[0], limits[1].copy()
        low = -self._highest(minus_lowest, self._least(gains[0]), -self._least(rises[0]))
        high = self._highest(highest, -self._least(-gains[1]), -self._least(-rises[1]))
        limits[:] = np.clip([-minus_lowest, highest], limits[0], limits[1])
        return np.clip([low[self.arc_class], high[self.arc_class]], 0, HUGE)

    def _highest(self, highest: np.ndarray, gains: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """Return the highest voltage at the start of each arc class, and lower the nodes' `highest` in place."""
        layout = self.layout
        rings, n_bridges = layout.rings, layout.n_bridges
        gains[np.isinf(gains)] = 1
        bridge_gains, bridge_rises = np.zeros((2, len(highest)))
        bridge_gains[layout.bridged] = gains[:n_bridges]
        bridge_rises[layout.bridged] = np.maximum(rises[:n_bridges], -HUGE)
        cap_along_tree(layout.bridged, layout.above, bridge_gains, bridge_rises, highest)
        starts = np.empty(rings.steps.shape)
        if len(starts):
            self._as_table(rises, rings.steps, -np.inf)
            limits = np.append(highest, 0)[np.array([layout.start[n_bridges:], self._ring_ends])]
            highest_voltages(rings, self._as_table(gains, np.empty(starts.shape), 1), limits, starts)
            highest[layout.in_ring] = -HUGE
            np.maximum.at(highest, self._ring_ends, rings.values[: len(starts), 0])
            cap_along_tree(layout.bridged, layout.above, bridge_gains, bridge_rises, highest)
        of_bridges = np.append(highest, 0)[layout.start[:n_bridges]]
        return np.append(of_bridges, starts.reshape(-1)[self._cell])


@dataclass(frozen=True)
class Circuits:
    """The π circuits of arc variants or of choices, which are the last axis of each field. All is per unit."""

    z: np.ndarray
    """(2, ...) resistance and reactance; 0 in an infeed."""
    y_send: np.ndarray
    """(2, ...) the p and q that the shunt at the start draws at 1 pu."""
    y_receive: np.ndarray
    """(2, ...) the p and q that the shunt at the end draws at 1 pu."""
    send: np.ndarray
    """The range of the squared voltage going into the series impedance, over that at the start."""
    receive: np.ndarray
    """The range of the squared voltage at the end, over that coming out of the series impedance."""
    max_l: np.ndarray
    """The highest squared current that the ratings allow."""
    least_p: np.ndarray
    """The least power of an infeed; -inf elsewhere."""
    setpoint: np.ndarray
    """The range of an infeed's squared voltage."""
    is_infeed: np.ndarray
    has_tap: np.ndarray

    @staticmethod
    def of(layout: Layout) -> Circuits:
        """Return the circuits of all arc variants."""
        problem = layout.problem
        variants = problem.variants[layout.variant]
        sender, start = layout.sender[layout.arc], layout.start[layout.arc]
        rows = np.arange(len(variants))
        ends = sender, 1 - sender
        near, far = (ratio_ranges(variants, end) for end in ends)
        y_send, y_receive = (np.array([variants["g"][rows, end], -variants["b"][rows, end]]) for end in ends)
        w_high = np.append(problem.nodes["v_max"], 1.0)[start] / near[0]
        return Circuits(
            z=np.array([variants["r"], variants["x"]]) * (start >= 0),
            y_send=y_send,
            y_receive=y_receive,
            send=1 / near[::-1],
            receive=far,
            max_l=current_limits(problem.limits, variants, sender, w_high) ** 2 * (1 + LIMIT_WIDENING),
            least_p=np.where(start < 0, variants["p_min"] - LIMIT_WIDENING, -np.inf),
            setpoint=np.array([variants["v_low"], variants["v_high"]]),
            is_infeed=start < 0,
            has_tap=variants["tap_end"] >= 0,
        )

    def rotated(self, turn: np.ndarray) -> Circuits:
        """Return the circuits for powers that are rotated by this (2, 2) matrix."""
        return replace(self, z=turn @ self.z, y_send=turn @ self.y_send, y_receive=turn @ self.y_receive)

    def take(self, positions: np.ndarray) -> Circuits:
        return Circuits(*(getattr(self, item.name).take(positions, axis=-1) for item in fields(self)))


@dataclass(frozen=True)
class Ranges:
    """What each choice can carry in one case, in any valid plan that makes it. Voltages are squared."""

    turn: np.ndarray
    """(2, 2) the rotation from p and q to the two parts of a power."""
    circuits: Circuits
    """The circuit of each choice, rotated."""
    power: np.ndarray
    """(2, parts, choices) the power that leaves the series impedance."""
    max_l: np.ndarray
    """(choices,) the highest squared current."""
    v_start: np.ndarray
    """(2, choices)"""
    u: np.ndarray
    """(2, choices) the voltage where the power leaves the series impedance; 1 in an infeed."""
    v_end: np.ndarray
    """(2, choices)"""
    v_nodes: np.ndarray
    """(2, N) the voltage of each node, however it is fed."""


def squared_size(power: np.ndarray) -> np.ndarray:
    """Return the range of P² + Q², given the (2, parts, ...) range of a power."""
    nearest, farthest = np.maximum(np.maximum(power[0], -power[1]), 0), np.maximum(-power[0], power[1])
    return np.array([(nearest**2).sum(axis=0), (farthest**2).sum(axis=0)])


def usual_direction(loads: np.ndarray) -> complex:
    """Return the unit power along which these complex loads lie most, whether they consume or feed in."""
    return complex(np.exp(0.5j * np.angle(np.sum(loads**2 / np.maximum(np.abs(loads), 1e-12)))))


def _rotated(turn: np.ndarray, power_range: np.ndarray) -> np.ndarray:
    """Return the range of a rotated power, given its (2, parts, ...) range."""
    return np.stack(
        [scaled_range(row[0], power_range[:, 0]) + scaled_range(row[1], power_range[:, 1]) for row in turn],
        axis=1,
    )


def find_ranges(choices: Choices, all_circuits: Circuits, case: int) -> Ranges:
    """Return the ranges of one case, and drop from `choices` those that must break a limit in it."""
    layout = choices.layout
    problem = layout.problem
    v = voltage_limits(problem, case)
    along = usual_direction(problem.p[case] + 1j * problem.q[case])
    turn = np.array([[along.real, along.imag], [-along.imag, along.real]])
    draws, node_currents, stubs = _node_draws(layout, all_circuits, case, v)
    least_drops = 2 * _most_fed_in(all_circuits, draws, stubs, v) @ all_circuits.z
    draws, stubs = _rotated(turn, draws), _rotated(turn, stubs)
    all_circuits = all_circuits.rotated(turn)
    circuits = all_circuits.take(choices.arc_variant)
    start, end = layout.start[choices.arc], layout.end[choices.arc]

    # Each node draws as if all its edges were open, and an arc that is on takes its two stubs off again.
    np.add.at(draws.T, problem.edges["ends"].T, stubs.T)
    stub_at_start = stubs[..., layout.edge, layout.sender].take(choices.arc, axis=-1)
    stub_at_end = stubs[..., layout.edge, 1 - layout.sender].take(choices.arc, axis=-1)

    # By Kirchhoff's current law, no arc carries more than all the currents behind it.
    voltage_gains = all_circuits.send[1] * all_circuits.receive[1]
    current_gains = np.sqrt(np.maximum.reduceat(voltage_gains, layout.first_arc_variant[:-1]))
    l_behind = choices.least_sums(-node_currents, np.zeros(len(choices)), current_gains) ** 2
    max_l = np.minimum(
        circuits.max_l, l_behind * np.where(circuits.is_infeed, v[1, end], circuits.receive[1])
    )

    source_v = problem.cases["source_v"][case]
    setpoint = circuits.setpoint if np.isnan(source_v) else source_v
    gains = circuits.send * circuits.receive * ~circuits.is_infeed
    l = np.array([np.zeros(len(choices)), max_l])  # noqa: E741
    v_start = v[:, start]
    u = v[:, end] / circuits.receive[::-1]
    holds = np.ones(len(choices), bool)
    for _ in range(_SWEEPS):
        # Backward: the powers.
        at_end = scaled_range(circuits.y_receive, u) - stub_at_end
        steps = (
            at_end
            + scaled_range(circuits.z, l)
            + scaled_range(circuits.y_send, v_start * circuits.send)
            - stub_at_start
        )
        _empty_unless(holds, steps)
        power = np.stack([choices.sums(draws[:, part], steps[:, part]) for part in (0, 1)], axis=1) + at_end
        apparent = np.sqrt(max_l * np.where(circuits.is_infeed, 1, u[1]))
        fits = (
            np.maximum(power[0], -apparent)
            <= np.minimum(power[1], apparent) + LIMIT_WIDENING * apparent + 1e-9
        )
        holds &= fits.all(axis=0)
        power = np.clip(power, -apparent, apparent)

        # Forward: the voltages, with w - u = 2(rP + xQ) + |z|²·l.
        drop = 2 * scaled_range(circuits.z, power).sum(axis=1) + (circuits.z**2).sum(axis=0) * l
        drop[0] = np.maximum(drop[0], least_drops[choices.arc_variant])
        rises = np.where(circuits.is_infeed, setpoint, -circuits.receive * drop[::-1])
        _empty_unless(holds, rises)
        v_start = choices.voltages(v, gains, rises)
        v_end = gains * v_start + rises
        v_end = np.array([np.maximum(v_end[0], v[0, end]), np.minimum(v_end[1], v[1, end])])
        holds &= v_end[0] <= v_end[1] + 1e-9
        v_end, v_start = np.clip(v_end, *v[:, end]), np.clip(v_start, *v[:, start])
        u = np.clip(v_start * circuits.send - drop[::-1], *(v_end / circuits.receive[::-1]))
        u = np.where(circuits.is_infeed, 1, u)

        # The currents, with l = (P² + Q²) / u. In a mean of several cases, l may be higher than that.
        l[0] = squared_size(power)[0] / u[1]
        holds &= l[0] <= max_l * (1 + LIMIT_WIDENING) + 1e-12
        holds &= scaled_range(turn[:, :1], power)[1].sum(axis=0) >= circuits.least_p
        if not problem.cases["merged"][case]:
            l[1] = np.minimum(l[1], squared_size(power)[1] / u[0])
    choices.keep(holds)
    return Ranges(
        turn=turn,
        circuits=all_circuits.take(choices.arc_variant),
        power=power[..., holds],
        max_l=l[1, holds],
        v_start=v_start[:, holds],
        u=u[:, holds],
        v_end=v_end[:, holds],
        v_nodes=v,
    )


def _empty_unless(holds: np.ndarray, ranges: np.ndarray) -> None:
    """Make the ranges of the choices that do not hold empty, in place, so that they widen no other."""
    ranges[0] = np.where(holds, ranges[0], np.inf)
    ranges[1] = np.where(holds, ranges[1], -np.inf)


def _most_fed_in(circuits: Circuits, draws: np.ndarray, stubs: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return the p and q below which no flow can be. Where nothing feeds in, no voltage rises along a line."""
    shunts = (
        np.minimum(circuits.y_send, 0) * circuits.send[1]
        + np.minimum(circuits.y_receive, 0) / circuits.receive[0]
    )
    return (
        np.minimum(draws[0], 0).sum(axis=1)
        + np.minimum(stubs[0], 0).sum(axis=(1, 2))
        + shunts.sum(axis=1) * v.max()
    )


def _node_draws(
    layout: Layout, circuits: Circuits, case: int, v: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what is drawn at the nodes in one case, with voltages in the (2, N) range `v`.

    That is the (2, parts, N) range of each node's power, the (N,) highest current that it and its edges' shunts draw,
    and the (2, parts, edges, ends) range of what each edge draws while it is open.
    """
    problem = layout.problem
    nodes, variants = problem.nodes, problem.variants
    ends, first = problem.edges["ends"], problem.edges["first"]
    devices, device_peak = possible_device_draws(problem, case, v)
    demand = demand_range(problem, case, v)
    draws = demand + devices + scaled_range(np.array([nodes["g"], -nodes["b"]]), v)

    open_y = np.array([variants["stub_g"], -variants["stub_b"]])
    hanging = scaled_range(open_y, v[:, ends[problem.edge_of_variant]])
    stubs = np.array(
        [np.minimum.reduceat(hanging[0], first, axis=1), np.maximum.reduceat(hanging[1], first, axis=1)]
    )
    stubs[:, :, : problem.n_sources] = 0

    shunts = np.maximum.reduceat(np.hypot(*open_y), first)
    edge, sender = layout.edge[layout.arc], layout.sender[layout.arc]
    np.maximum.at(shunts, (edge, sender), np.hypot(*circuits.y_send) * circuits.send[1])
    np.maximum.at(shunts, (edge, 1 - sender), np.hypot(*circuits.y_receive) * (1 / circuits.receive[0]))
    shunts_at_nodes = np.bincount(ends.ravel() + 1, shunts.ravel(), len(nodes) + 1)[1:]
    admittance = np.hypot(nodes["g"], nodes["b"]) + shunts_at_nodes
    by_voltage = np.hypot(*np.abs(demand - [problem.p[case], problem.q[case]]).max(axis=0))
    peak = problem.s_peak[case] + by_voltage + device_peak
    return draws, peak / np.sqrt(v[0]) + admittance * np.sqrt(v[1]), stubs
