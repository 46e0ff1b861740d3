"""The Problem with all its stand-ins. It has the same nodes, edges, variants and investments, and no plan is dearer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.simultaneity import turns_down_customers
from pp_expansion.solve.feeders.bands import voltage_bands
from pp_expansion.solve.feeders.intervals import product, times, with_zero
from pp_expansion.solve.feeders.powers import power_ranges
from pp_expansion.solve.feeders.stand_ins import devices, edges
from pp_expansion.solve.feeders.stand_ins.capacities import Capacities


def has_unusual_flows(problem: Problem) -> bool:
    """Whether any edge needs a stand-in, or any node has a power that goes by its voltage."""
    nodes = problem.nodes
    return bool(edges.needs_stand_in(problem).any() or nodes["v_held"].any() or nodes["has_zip"].any())


def with_stand_ins(problem: Problem) -> Problem:
    """Return the same object if it needs none."""
    is_unusual = has_unusual_flows(problem)
    if not (is_unusual or devices.needs_stand_in(problem).any()):
        return problem
    if turns_down_customers(problem):
        problem = devices.with_floors(problem)
    by_case = voltage_bands(problem, np.arange(len(problem.cases)))
    bands = np.stack([by_case[..., 0].min(axis=0), by_case[..., 1].max(axis=0)], axis=-1)
    ranges = devices.widest_ranges(problem, bands)
    relaxed = devices.with_free_devices(problem, ranges)
    if is_unusual or any(device.is_shunt for device in problem.devices):
        relaxed = _without_rises(relaxed)
    return _with_usual_flows(relaxed, bands, ranges) if is_unusual else relaxed


def _without_rises(problem: Problem) -> Problem:
    """No limit holds the flow without generators, so a stand-in's range says nothing of that."""
    nodes = problem.nodes.copy()
    nodes["most_rise"] = 0
    return replace(problem, nodes=nodes)


def _with_usual_flows(problem: Problem, bands: np.ndarray, device_ranges: np.ndarray) -> Problem:
    nodes = problem.nodes
    demands = power_ranges(problem, np.arange(len(problem.cases))).swapaxes(0, 1).copy()
    np.add.at(demands, np.array([device.node for device in problem.devices], np.int64), device_ranges)
    by_voltage = with_zero(product(demands, _zip_factors(nodes, bands)[:, None]))

    own_mva = np.abs(demands + by_voltage).max(axis=-1).sum(axis=-1).max(axis=1)
    own_mva += np.hypot(nodes["g"], nodes["b"]) * bands[:, 1]
    held_mvar = with_zero(np.stack([-nodes["q_high"], -nodes["q_low"]], axis=-1))
    held_mvar[nodes["v_held"] == 0] = 0
    capacities = Capacities(problem, bands, own_mva + np.abs(held_mvar).max(axis=1))
    most_mvar = (own_mva + capacities.of_edges_at_nodes())[:, None]
    by_voltage[:, :, 1] += (
        np.clip(held_mvar, -most_mvar, most_mvar)[:, None] * ~problem.is_infeed[:, None, None]
    )

    relaxed, lost = edges.with_ideal_edges(problem, bands, capacities)
    further = [
        devices.free_range(problem, node, drawn, prices)
        for by_node, prices in ((by_voltage, 0.0), (lost, problem.cases["loss_price"]))
        for node, drawn in enumerate(by_node)
        if drawn.any()
    ]
    return replace(relaxed, nodes=_plain_nodes(problem), devices=(*problem.devices, *further))


def _zip_factors(nodes: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return the (N, p or q, 2) share by which a node's demand differs from that at 1 pu."""
    shares = np.stack([nodes["zip_p"], nodes["zip_q"]], axis=1) * nodes["has_zip"][:, None, None]
    return times(np.sqrt(bands)[:, None] - 1, shares[..., 0]) + times(bands[:, None] - 1, shares[..., 1])


def _plain_nodes(problem: Problem) -> np.ndarray:
    """A generator with no limit on its reactive power always holds its voltage."""
    nodes = problem.nodes.copy()
    is_held = (
        (nodes["v_held"] > 0) & np.isinf(nodes["q_low"]) & np.isinf(nodes["q_high"]) & ~problem.is_infeed
    )
    nodes["v_min"][is_held] = nodes["v_max"][is_held] = nodes["v_held"][is_held]
    nodes["v_held"] = nodes["has_zip"] = 0
    return nodes
