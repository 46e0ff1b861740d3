"""Ranges that the flows and voltages of every valid plan stay within. The tighter they are, the better the bound.

Currents and powers follow from what the nodes behind an arc can draw, and voltages from the best and the worst path
from an infeed. Above a chord or a held voltage the nodes behind say nothing, and ratings and impedances take over.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pp_expansion.model.problem import Problem
from pp_expansion.model.ranges import (
    MOST_LOG_GAIN,
    device_draws,
    ratio_ranges,
    voltage_bands,
    voltage_dependence,
)
from pp_expansion.model.records import current_limits, is_unusual, tap_ranges
from pp_expansion.solve.formulation.arcs import Arcs, possible_variants
from pp_expansion.solve.formulation.scope import Scope

_ANGLES = np.linspace(0, np.pi / 2, 7)
"""The least flow is found along each of these directions, from active to reactive power."""
_IDEAL_PU = 1e-10
"""An edge with less impedance counts as a switch."""
_SWEEPS = 2
"""The voltages of each sweep tighten the next."""
_BUSBAR_ROUNDS = 3
"""How often the currents in a mesh are tightened by those of their neighbours."""
_VOLTAGE_PADDING = 1e-3
"""Added on each side of a range of voltages. If one is as narrow as its tolerance, HiGHS can cut off the optimum."""


@dataclass(frozen=True)
class Envelope:
    """The ranges of one stage, per unit. The last axis is its cases; a leading axis of 2 is lowest and highest."""

    local: np.ndarray
    """(2, N, cases) complex power drawn at a supplied node, with all shunts."""
    power: np.ndarray
    """(2, arcs, cases) complex power at either end of an arc's series impedance."""
    current: np.ndarray
    """(arcs, cases) highest series current; apparent power for an infeed."""
    v: np.ndarray
    """(2, N, cases) squared voltage of a supplied node."""
    may_invent_losses: np.ndarray
    """(cases,) whether losses could help to keep a limit or to lower the cost."""


def find_envelope(problem: Problem, scope: Scope, stage: int, arcs: Arcs) -> Envelope:
    """Return the ranges of a stage's arcs and nodes, for all valid plans of the scope."""
    cases = problem.cases_of(stage)
    records = problem.cases[cases]
    sweep = _BackwardSweep(problem, arcs, records["is_unlimited"])
    arc_variants = sweep.arc_variants
    v = limits = voltage_bands(problem, cases)
    for _ in range(_SWEEPS):
        # The cases merged into a mean can lie outside its range of voltages.
        v_unmerged = np.where(records["merged"], limits, v)
        local, peak = _local_power(problem, scope, stage, v_unmerged)
        flows = sweep.run(local, peak, v_unmerged)
        highest = _extreme_voltages(arcs, arc_variants, 1, flows.least_drop, limits[1], records["source_v"])
        lowest = _extreme_voltages(arcs, arc_variants, -1, flows.most_drop, limits[0], records["source_v"])
        is_reached = np.isfinite(highest)
        v = np.where(is_reached, [np.clip(lowest, *limits), np.clip(highest, *limits)], limits)
        v[0] = np.minimum(v[0], v[1])

    (p_low, q_low), (p_high, q_high) = flows.low, flows.high
    most_power = np.hypot(np.maximum(-p_low, p_high), np.maximum(-q_low, q_high))
    least_send = arc_variants.lowest(arc_variants.send_low)[:, None]
    w_low = np.where(arcs.start[:, None] < 0, 1, v[0][arcs.start] * least_send)
    current = np.where(
        records["merged"], flows.current, np.minimum(flows.current, most_power / np.sqrt(w_low))
    )

    may_be_too_high = (highest > limits[1] + 1e-9).any(axis=0)
    may_flow_back = (p_low < -1e-9).any(axis=0)
    losses_pay = records["energy_price"] + records["loss_price"] < 0
    in_any_case = np.any(problem.variants["p_min"] > 0) or sweep.has_free_power.any()
    return Envelope(
        local=local,
        power=np.array([p_low + 1j * q_low, p_high + 1j * q_high]),
        current=current,
        v=np.clip([v[0] - _VOLTAGE_PADDING, v[1] + _VOLTAGE_PADDING], *limits),
        may_invent_losses=may_be_too_high | may_flow_back | losses_pay | in_any_case,
    )


class _FlowRanges(NamedTuple):
    """What one backward sweep finds."""

    current: np.ndarray
    """(arcs, cases) as in the Envelope."""
    low: list[np.ndarray]
    """The (arcs, cases) least p and q."""
    high: list[np.ndarray]
    least_drop: np.ndarray
    """(arc variants, cases) of the squared voltage across the series impedance."""
    most_drop: np.ndarray


class _BackwardSweep:
    """Finds the ranges of the arcs' currents, powers and voltage drops, given those of the nodes."""

    def __init__(self, problem: Problem, arcs: Arcs, is_unlimited: np.ndarray) -> None:
        """`is_unlimited` masks the stage's cases in which no rating holds."""
        self._problem = problem
        self._arcs = arcs
        self.arc_variants = arc_variants = _ArcVariants(problem, arcs)
        self._thermal = np.where(is_unlimited, np.inf, arc_variants.highest(arc_variants.thermal)[:, None])
        self._can_feed = arcs.surely_behind + arcs.maybe_behind
        self._is_infeed = arcs.start[:, None] < 0
        self._has_free_current = self._at_or_above(arcs.is_chord)
        """(arcs, 1) where what the nodes behind draw does not bound the current."""
        self.has_free_power = self._at_or_above(
            arcs.is_chord | arc_variants.highest(is_unusual(arc_variants.variants))
        )
        """(arcs, 1) where what the nodes behind draw does not bound the power."""

    def _at_or_above(self, marked: np.ndarray) -> np.ndarray:
        """Return which arcs are marked, or can feed an end of a marked one or a node whose voltage is held."""
        nodes = self._problem.graph.nodes_at(self._arcs.edge[marked]) | (self._problem.nodes["v_held"] > 0)
        return (marked | (self._can_feed @ nodes.astype(float) > 0))[:, None]

    def _largest_at_ends(self, values: np.ndarray) -> np.ndarray:
        """Return, for each node, the largest value of the arcs into it, and at least 0."""
        largest = np.zeros((len(self._problem.nodes), *values.shape[1:]))
        np.maximum.at(largest, self._arcs.end, values)
        return largest

    def _sum_behind(self, values: np.ndarray, extreme: np.ufunc) -> np.ndarray:
        """Return, for each arc, the least or the greatest sum of the values of the nodes that it feeds."""
        return self._arcs.surely_behind @ values + self._arcs.maybe_behind @ extreme(values, 0)

    def _most_currents(self, node_currents: np.ndarray) -> np.ndarray:
        """Return the highest currents by Kirchhoff's law: no arc carries more than all that is drawn behind it."""
        arc_variants = self.arc_variants
        log_gains = self._largest_at_ends(arc_variants.highest(np.log(arc_variants.current_gain)))
        gain = np.exp(np.minimum(self._can_feed @ log_gains, MOST_LOG_GAIN))[:, None]
        current = gain * (self._can_feed @ node_currents)
        if self._has_free_current.any():
            meshed = _meshed_currents(self._problem, self._arcs, arc_variants, node_currents)
            current = np.where(self._has_free_current, meshed, current)
        return current

    def run(self, local: np.ndarray, peak: np.ndarray, v: np.ndarray) -> _FlowRanges:
        """Return the ranges, given what `_local_power` returns for this range of voltages."""
        arcs, arc_variants, is_infeed = self._arcs, self.arc_variants, self._is_infeed
        arc, r, x = arc_variants.arc, arc_variants.r, arc_variants.x
        w_high = v[1][arcs.start] * arc_variants.highest(arc_variants.send_high)[:, None]
        vm_high = np.sqrt(np.where(is_infeed, v[1][arcs.end], w_high))
        current = self._most_currents(peak / np.sqrt(v[0]))
        current = np.minimum(current * np.where(is_infeed, vm_high, 1), self._thermal)
        apparent = current * np.where(is_infeed, 1, vm_high)

        # The least flows have no losses, and the greatest have the most of every arc behind.
        along = np.concatenate(
            [local[0].real * np.cos(angle) + local[0].imag * np.sin(angle) for angle in _ANGLES], axis=1
        )
        least = _least_flows(arcs, along, self._sum_behind(along, np.minimum))
        least = least.reshape(-1, len(_ANGLES), local.shape[-1])
        low = [np.maximum(least[:, 0], -apparent), np.maximum(least[:, -1], -apparent)]
        high = []
        for drawn, impedance in ((local[1].real, r), (local[1].imag, x)):
            losses = self._largest_at_ends(arc_variants.highest(impedance)[:, None] * current**2)
            high.append(np.minimum(self._sum_behind(drawn, np.maximum) + self._can_feed @ losses, apparent))
        least_drop = arc_variants.least_drop(least.swapaxes(0, 1))
        most_drop = 2 * (r[:, None] * high[0][arc] + x[:, None] * high[1][arc])

        is_free = self.has_free_power
        if is_free.any():
            low = [np.where(is_free, -apparent, part) for part in low]
            high = [np.where(is_free, apparent, part) for part in high]
            across = np.hypot(r, x)[:, None] * current[arc]
            widest_drop = across * (2 * vm_high[arc] + across)
            least_drop = np.where(is_free[arc], -widest_drop, least_drop)
            most_drop = np.where(is_free[arc], widest_drop, most_drop)
        return _FlowRanges(current, low, high, least_drop, most_drop)


class _ArcVariants:
    """The variants of all arcs in one array, arc by arc. A tabled tap has an entry for each position."""

    def __init__(self, problem: Problem, arcs: Arcs) -> None:
        if len(problem.positions):
            sizes = np.array([len(problem.at_positions(numbers)) for numbers in arcs.variants], np.int64)
        else:
            sizes = np.array([len(numbers) for numbers in arcs.variants], np.int64)
        self._starts = np.cumsum(sizes) - sizes
        self.arc = np.repeat(np.arange(len(sizes)), sizes)
        self.variants = variants = problem.at_positions(
            [number for numbers in arcs.variants for number in numbers]
        )
        self.r, self.x = variants["r"], variants["x"]

        sender = arcs.sender[self.arc]
        sending = ratio_ranges(variants, sender)
        self.send_low, self.send_high = 1 / sending[1], 1 / sending[0]
        """The range of w over the squared voltage at the start."""
        self.receiving = ratio_ranges(variants, 1 - sender)
        """The range of the squared voltage at the end over that behind the series impedance."""
        self.current_gain = np.sqrt(np.maximum(self.send_high, 1) * np.maximum(self.receiving[1], 1))
        """The most by which a current can grow on its way from the end towards the start."""
        self.current_gain *= np.maximum(abs(1 + variants["skew"]), 1 / abs(1 + variants["skew"]))
        ratios = np.sqrt(np.concatenate([sending, self.receiving]))
        self.widest_ratio = np.maximum(ratios, 1 / ratios).max(axis=0) * self.current_gain
        """The largest ratio between the series current and that at either node, either way round."""
        w_high = np.append(problem.nodes["v_max"], 0)[arcs.start[self.arc]] * self.send_high
        self.thermal = current_limits(problem.limits, variants, sender, w_high)
        """The highest series current that the ratings allow."""

    def highest(self, values: np.ndarray) -> np.ndarray:
        """Return the highest value of each arc's variants."""
        return np.maximum.reduceat(values, self._starts, axis=0)

    def lowest(self, values: np.ndarray) -> np.ndarray:
        """Return the lowest value of each arc's variants."""
        return np.minimum.reduceat(values, self._starts, axis=0)

    def least_drop(self, along: np.ndarray) -> np.ndarray:
        """Bound 2(rP + xQ) from below, by the least flows along the two angles on either side of r + jx."""
        step = _ANGLES[1]
        angle = np.clip(np.arctan2(self.x, self.r), 0, np.pi / 2)
        below = np.minimum(angle // step, len(_ANGLES) - 2).astype(int)
        size = 2 * np.hypot(self.r, self.x) / np.sin(step)
        shares = size * np.sin(_ANGLES[below + 1] - angle), size * np.sin(angle - _ANGLES[below])
        return shares[0][:, None] * along[below, self.arc] + shares[1][:, None] * along[below + 1, self.arc]


def _meshed_currents(
    problem: Problem, arcs: Arcs, arc_variants: _ArcVariants, drawn: np.ndarray
) -> np.ndarray:
    """Return (arcs, cases) currents that hold whatever the loops and the held voltages do.

    An impedance carries at most its rating, what its end voltages can drive, and what the others at its ends can.
    Switches and infeeds carry at most what enters and leaves the busbar that they make up.
    """
    ends, v_max = problem.edges["ends"], problem.nodes["v_max"]
    z = np.hypot(arc_variants.r, arc_variants.x)
    w_high = v_max[arcs.start[arc_variants.arc]] * arc_variants.send_high
    u_high = v_max[arcs.end[arc_variants.arc]] / arc_variants.receiving[0]
    driving = np.sqrt(w_high) + np.sqrt(u_high)
    is_ideal = np.isin(np.arange(len(ends)), arcs.edge[arc_variants.highest(z) < _IDEAL_PU])
    current, gain = np.zeros(len(ends)), np.ones(len(ends))
    np.maximum.at(
        current,
        arcs.edge[arc_variants.arc],
        np.minimum(arc_variants.thermal, driving / np.maximum(z, _IDEAL_PU)),
    )
    np.maximum.at(gain, arcs.edge[arc_variants.arc], arc_variants.widest_ratio)
    current[is_ideal] = 0

    busbar = problem.graph.groups(is_ideal)
    is_source = np.bincount(busbar, problem.is_infeed | (problem.nodes["v_held"] > 0)) > 0
    drawn_at_busbar = np.bincount(busbar, drawn.max(axis=1))
    busbars_of_edge = busbar[ends]
    for _ in range(_BUSBAR_ROUNDS):
        total = drawn_at_busbar + np.bincount(
            busbars_of_edge.ravel(), np.repeat(current * gain, 2), len(drawn_at_busbar)
        )
        others = np.where(
            is_source[busbars_of_edge], np.inf, total[busbars_of_edge] - (current * gain)[:, None]
        ).min(axis=1)
        current = np.minimum(current, others * gain + 1e-9)
    return np.where(is_ideal, 2 * total[busbars_of_edge[:, 1]], current)[arcs.edge][:, None]


def _least_flows(arcs: Arcs, local: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Raise a floor on the flows: a node that feeds in can be reached only through those before it."""
    later, earlier = arcs.turns
    onward = scipy.sparse.csr_array((np.ones(len(later)), (earlier, later)), shape=(len(arcs.end),) * 2)
    flows = np.zeros_like(floor)
    for _ in range(len(local)):  # no tree is deeper than that
        unless_off = np.where(arcs.is_certain[:, None], flows, np.minimum(flows, 0))
        new = np.maximum(local[arcs.end] + onward @ unless_off, floor)
        if np.array_equal(new, flows):
            break
        flows = new
    return flows


def _extreme_voltages(
    arcs: Arcs,
    arc_variants: _ArcVariants,
    sign: int,
    drop: np.ndarray,
    limit: np.ndarray,
    source_v: np.ndarray,
) -> np.ndarray:
    """Return the highest (sign 1) or lowest (-1) squared voltage that any path from an infeed can give."""
    if sign > 0:
        gain = arc_variants.highest(arc_variants.receiving[1] * arc_variants.send_high)[:, None]
        setpoint = arc_variants.highest(arc_variants.variants["v_high"])[:, None]
    else:
        gain = arc_variants.lowest(arc_variants.receiving[0] * arc_variants.send_low)[:, None]
        setpoint = arc_variants.lowest(arc_variants.variants["v_low"])[:, None]
    rise = arc_variants.highest(np.max(-sign * drop * arc_variants.receiving[:, :, None], axis=0))
    at_infeeds = np.where(np.isnan(source_v), setpoint, source_v)
    # Everything is multiplied by the sign, so that the extreme is always a maximum.
    at_ends = np.where(arcs.start[:, None] < 0, sign * at_infeeds, -np.inf)

    later, earlier = arcs.turns
    if later.size:
        fed, firsts = np.unique(later, return_index=True)
        ceiling = sign * limit[arcs.start[fed]]
        for _ in range(len(limit)):  # no path is longer than that
            sending = np.minimum(np.maximum.reduceat(at_ends[earlier], firsts, axis=0), ceiling)
            new = gain[fed] * sending + rise[fed]
            if np.array_equal(new, at_ends[fed]):
                break
            at_ends[fed] = new
    at_nodes = np.full(limit.shape, -np.inf)
    np.maximum.at(at_nodes, arcs.end, at_ends)
    return sign * at_nodes


def _local_power(problem: Problem, scope: Scope, stage: int, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the range of the complex power that each node draws, and its highest apparent power."""
    cases = problem.cases_of(stage)
    nodes = problem.nodes
    demand = np.array([problem.p[cases].T, problem.q[cases].T])
    extra = voltage_dependence(problem, cases, v)
    admittance = np.array([nodes["g"], -nodes["b"]])[None].repeat(2, axis=0)
    for edge in np.flatnonzero(np.append(scope.nodes, False)[problem.edges["ends"]].any(axis=1)).tolist():
        if edge < problem.n_sources:
            continue
        numbers = possible_variants(problem, scope, stage, edge)
        variants = problem.at_positions(numbers)
        states = []  # the edge's shunts: closed, at its extreme taps, and open
        if scope.may_close[stage, edge]:
            states.append(np.array([variants["g"], -variants["b"]]) / variants["ratio"])
            for factor in np.unique(tap_ranges(variants[variants["tap_end"] >= 0])):
                states.append(states[0] / factor)
        if not scope.must_close[stage, edge]:
            variants = problem.variants[numbers]
            states.append(np.array([variants["stub_g"], -variants["stub_b"]]))
        values = np.concatenate(states, axis=1)
        admittance[:, :, problem.edges["ends"][edge]] += [values.min(axis=1), values.max(axis=1)]
    drawn = admittance[None, :, :, :, None] * v[:, None, None]
    extra = extra + np.array([drawn[:, 0].min(axis=0), drawn[:, 1].max(axis=0)])

    peak = problem.s_peak[cases].T + np.hypot(*np.abs(extra).max(axis=0))
    of_devices, their_peak = device_draws(problem, cases, v, scope.low[stage], scope.high[stage])
    total = demand + extra + of_devices
    return total[:, 0] + 1j * total[:, 1], peak + their_peak
