"""Ranges that the flows and voltages of every valid plan stay within. The tighter, the better the bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from pp_expansion.model.draws import device_draws, voltage_bands, voltage_dependence
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import current_limits, is_unusual, tap_ranges
from pp_expansion.solve.formulation.arcs import Arcs, possible_variants
from pp_expansion.solve.formulation.scope import Scope

_ANGLES = np.linspace(0, np.pi / 2, 7)
_IDEAL_PU = 1e-10
_ROOM = 1e-3
"""On each side of a range of voltages. Where one is as narrow as its tolerance, HiGHS can cut off the optimum."""


@dataclass(frozen=True)
class Envelope:
    """For one stage. The last axis is its cases; a leading axis of 2 is lowest and highest."""

    local: np.ndarray
    """(2, N, cases) complex power drawn at a supplied node, with all shunts."""
    power: np.ndarray
    """(2, arcs, cases) complex power at either end of an arc's series impedance."""
    current: np.ndarray
    """(arcs, cases) highest series current; apparent power for an infeed."""
    v: np.ndarray
    """(2, N, cases)"""
    may_invent_losses: np.ndarray
    """(cases,) whether losses could help to keep a limit or to lower the cost."""


def find_envelope(problem: Problem, scope: Scope, stage: int, arcs: Arcs) -> Envelope:
    cases = problem.cases_of(stage)
    flat = _Flat(problem, arcs)
    limits = voltage_bands(problem, cases)
    thermal = np.where(problem.cases["is_unlimited"][cases], np.inf, flat.highest(flat.thermal)[:, None])
    v, anywhere, is_infeed = limits, arcs.surely_behind + arcs.maybe_behind, arcs.start[:, None] < 0

    def at_ends(values: np.ndarray) -> np.ndarray:
        largest = np.zeros((len(problem.nodes), *values.shape[1:]))
        np.maximum.at(largest, arcs.end, values)
        return largest

    def behind(values: np.ndarray, side: np.ufunc) -> np.ndarray:
        return arcs.surely_behind @ values + arcs.maybe_behind @ side(values, 0)

    def at_or_above(own: np.ndarray) -> np.ndarray:
        nodes = problem.graph.nodes_at(arcs.edge[own]) | (problem.nodes["v_held"] > 0)
        return (own | (anywhere @ nodes.astype(float) > 0))[:, None]

    # The power of the nodes behind an arc bounds neither its current, if it is meshed, nor its power, if it is loose.
    is_meshed = at_or_above(arcs.is_chord)
    is_loose = at_or_above(arcs.is_chord | flat.highest(is_unusual(flat.variants)))

    for _ in range(2):  # the voltages of the first pass tighten the second
        # The cases merged into a mean can lie outside its range of voltages.
        v_any = np.where(problem.cases["merged"][cases], limits, v)
        local, peak = _local_power(problem, scope, stage, v_any)
        # By Kirchhoff's current law, no arc carries more than all the currents behind it.
        boost = np.exp(np.minimum(anywhere @ at_ends(flat.highest(np.log(flat.current_gain))), 50))[:, None]
        current = boost * (anywhere @ (peak / np.sqrt(v_any[0])))
        vm_high = np.sqrt(
            np.where(is_infeed, v_any[1][arcs.end], v_any[1][arcs.start] * flat.highest(flat.w_gain)[:, None])
        )
        if is_meshed.any():
            current = np.where(
                is_meshed, _meshed_currents(problem, arcs, flat, peak / np.sqrt(v_any[0])), current
            )
        current = np.minimum(current * np.where(is_infeed, vm_high, 1), thermal)
        apparent = current * np.where(is_infeed, 1, vm_high)
        losses = [at_ends(flat.highest(part)[:, None] * current**2) for part in (flat.r, flat.x)]
        along = [local[0].real * np.cos(angle) + local[0].imag * np.sin(angle) for angle in _ANGLES]
        least = np.concatenate(along, axis=1)
        least = _least_flows(arcs, least, behind(least, np.minimum)).reshape(-1, len(_ANGLES), len(cases))
        low = [np.maximum(least[:, at], -apparent) for at in (0, -1)]
        high = [
            np.minimum(behind(part, np.maximum) + anywhere @ loss, apparent)
            for part, loss in zip((local[1].real, local[1].imag), losses, strict=True)
        ]
        least_drop = flat.least_drop(least.swapaxes(0, 1))
        most_drop = 2 * (flat.r[:, None] * high[0][flat.arc] + flat.x[:, None] * high[1][flat.arc])
        if is_loose.any():
            low, high = (
                [np.where(is_loose, sign * apparent, part) for part in parts]
                for sign, parts in ((-1, low), (1, high))
            )
            swing = np.hypot(flat.r, flat.x)[:, None] * current[flat.arc]
            swing *= 2 * vm_high[flat.arc] + swing
            least_drop = np.where(is_loose[flat.arc], -swing, least_drop)
            most_drop = np.where(is_loose[flat.arc], swing, most_drop)
        source_v = problem.cases["source_v"][cases]
        upper = _walk(arcs, flat, 1, least_drop, limits[1], source_v)
        lower = _walk(arcs, flat, -1, most_drop, limits[0], source_v)
        reached = np.isfinite(upper)
        v = np.where(reached, [np.clip(lower, *limits), np.clip(upper, *limits)], limits)
        v[0] = np.minimum(v[0], v[1])

    power = np.array([low[0] + 1j * low[1], high[0] + 1j * high[1]])
    farthest = np.hypot(np.maximum(-low[0], high[0]), np.maximum(-low[1], high[1]))
    w_low = np.where(is_infeed, 1, v[0][arcs.start] * flat.lowest(flat.w_loss)[:, None])
    current = np.where(
        problem.cases["merged"][cases], current, np.minimum(current, farthest / np.sqrt(w_low))
    )
    prices = problem.cases["energy_price"][cases] + problem.cases["loss_price"][cases]
    inventive = (upper > limits[1] + 1e-9).any(axis=0) | (low[0] < -1e-9).any(axis=0) | (prices < 0)
    inventive |= np.any(problem.variants["p_min"] > 0) | is_loose.any()
    widened = np.clip([v[0] - _ROOM, v[1] + _ROOM], *limits)
    return Envelope(local, power, current, widened, inventive)


class _Flat:
    """The variants of all arcs in one array, arc by arc."""

    def __init__(self, problem: Problem, arcs: Arcs) -> None:
        count = (lambda numbers: len(problem.at_positions(numbers))) if len(problem.positions) else len
        sizes = np.array([count(numbers) for numbers in arcs.variants], np.int64)
        self._starts, self.arc = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        self.variants = variants = problem.at_positions(
            [number for numbers in arcs.variants for number in numbers]
        )
        self.r, self.x = variants["r"], variants["x"]
        sender, rows = arcs.sender[self.arc], np.arange(len(variants))
        taps = tap_ranges(variants)
        sending, self.receiving = (
            variants["ratio"][rows, end] * np.where(variants["tap_end"] == end, taps, 1)
            for end in (sender, 1 - sender)
        )
        self.w_loss, self.w_gain = 1 / sending[1], 1 / sending[0]
        self.current_gain = np.sqrt(np.maximum(self.w_gain, 1) * np.maximum(self.receiving[1], 1))
        self.current_gain *= np.maximum(abs(1 + variants["skew"]), 1 / abs(1 + variants["skew"]))

        ratios = np.sqrt(np.concatenate([sending, self.receiving]))
        self.widest_ratio = np.maximum(ratios, 1 / ratios).max(axis=0) * self.current_gain
        """Between the series current and that at either node, either way round."""

        w_high = np.append(problem.nodes["v_max"], 0)[arcs.start[self.arc]] * self.w_gain
        self.thermal = current_limits(problem.limits, variants, sender, w_high)

    def highest(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self._starts, axis=0)

    def lowest(self, values: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(values, self._starts, axis=0)

    def least_drop(self, along: np.ndarray) -> np.ndarray:
        """Bound 2(rP + xQ) from below, by the least flows along the two angles on either side of r + jx."""
        step, angle = _ANGLES[1], np.clip(np.arctan2(self.x, self.r), 0, np.pi / 2)
        below = np.minimum(angle // step, len(_ANGLES) - 2).astype(int)
        size = 2 * np.hypot(self.r, self.x) / np.sin(step)
        shares = size * np.sin(_ANGLES[below + 1] - angle), size * np.sin(angle - _ANGLES[below])
        return shares[0][:, None] * along[below, self.arc] + shares[1][:, None] * along[below + 1, self.arc]


def _meshed_currents(problem: Problem, arcs: Arcs, flat: _Flat, drawn: np.ndarray) -> np.ndarray:
    """Return (arcs, cases) currents that hold whatever the loops and the held voltages do.

    An impedance carries at most its rating, what its end voltages can drive, and what the others at its ends can.
    Switches and infeeds carry at most what enters and leaves the busbar that they make up.
    """
    z, ends, v_max = np.hypot(flat.r, flat.x), problem.edges["ends"], problem.nodes["v_max"]
    driving = np.sqrt(v_max[arcs.start[flat.arc]] * flat.w_gain) + np.sqrt(
        v_max[arcs.end[flat.arc]] / flat.receiving[0]
    )
    is_ideal = np.isin(np.arange(len(ends)), arcs.edge[flat.highest(z) < _IDEAL_PU])
    most, gain = np.zeros(len(ends)), np.ones(len(ends))
    np.maximum.at(most, arcs.edge[flat.arc], np.minimum(flat.thermal, driving / np.maximum(z, _IDEAL_PU)))
    np.maximum.at(gain, arcs.edge[flat.arc], flat.widest_ratio)
    most[is_ideal] = 0

    busbar = problem.graph.groups(is_ideal)
    is_source = np.bincount(busbar, problem.is_infeed | (problem.nodes["v_held"] > 0)) > 0
    own, at = np.bincount(busbar, drawn.max(axis=1)), busbar[ends]
    for _ in range(3):
        total = own + np.bincount(at.ravel(), np.repeat(most * gain, 2), len(own))
        others = np.where(is_source[at], np.inf, total[at] - (most * gain)[:, None]).min(axis=1)
        most = np.minimum(most, others * gain + 1e-9)
    return np.where(is_ideal, 2 * total[at[:, 1]], most)[arcs.edge][:, None]


def _least_flows(arcs: Arcs, local: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Raise a floor on the flows: a node that feeds in can be reached only through those before it."""
    later, earlier = arcs.turns
    onward = scipy.sparse.csr_array((np.ones(len(later)), (earlier, later)), shape=(len(arcs.end),) * 2)
    flows = np.zeros_like(floor)
    for _ in range(len(local)):  # no tree is deeper than that
        new = np.maximum(
            local[arcs.end] + onward @ np.where(arcs.is_certain[:, None], flows, np.minimum(flows, 0)), floor
        )
        if np.array_equal(new, flows):
            break
        flows = new
    return flows


def _walk(
    arcs: Arcs, flat: _Flat, sign: int, drop: np.ndarray, limit: np.ndarray, source_v: np.ndarray
) -> np.ndarray:
    """Return the highest (sign 1) or lowest (-1) squared voltage that any path from an infeed can give."""
    side, extreme = (1, flat.highest) if sign > 0 else (0, flat.lowest)
    gain = extreme(flat.receiving[side] * (flat.w_gain if sign > 0 else flat.w_loss))[:, None]
    rise = flat.highest(np.max(-sign * drop * flat.receiving[:, :, None], axis=0))
    setpoint = extreme(flat.variants["v_high" if sign > 0 else "v_low"])[:, None]
    # Everything is multiplied by the sign, so that the extreme is always a maximum.
    value = np.where(
        arcs.start[:, None] < 0, sign * np.where(np.isnan(source_v), setpoint, source_v), -np.inf
    )

    later, earlier = arcs.turns
    if later.size:
        fed, firsts = np.unique(later, return_index=True)
        ceiling = sign * limit[arcs.start[fed]]
        for _ in range(len(limit)):  # no path is longer than that
            sending = np.minimum(np.maximum.reduceat(value[earlier], firsts, axis=0), ceiling)
            new = gain[fed] * sending + rise[fed]
            if np.array_equal(new, value[fed]):
                break
            value[fed] = new
    at_nodes = np.full(limit.shape, -np.inf)
    np.maximum.at(at_nodes, arcs.end, value)
    return sign * at_nodes


def _local_power(problem: Problem, scope: Scope, stage: int, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the range of the complex power that each node draws, and its highest apparent power."""
    cases, nodes = problem.cases_of(stage), problem.nodes
    demand = np.array([problem.p[cases].T, problem.q[cases].T])
    extra = voltage_dependence(problem, cases, v)
    admittance = np.array([nodes["g"], -nodes["b"]])[None].repeat(2, axis=0)
    for edge in np.flatnonzero(np.append(scope.nodes, False)[problem.edges["ends"]].any(axis=1)).tolist():
        if edge < problem.n_sources:
            continue
        numbers = possible_variants(problem, scope, stage, edge)
        variants = problem.at_positions(numbers)
        states = []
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
