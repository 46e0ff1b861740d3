"""The voltage angles around closed loops, without which power could take any way through a mesh.

Across a series impedance, sin(angle) = (xP - rQ) / sqrt(w·u). The model holds the angle within a band around a line
through that curve, wide enough for any voltage in the envelope. A corrected model uses the tangent at its anchor.
"""

from __future__ import annotations

import math
from typing import Any

import networkx as nx
import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.solve.formulation.balance import Ledger
from pp_expansion.solve.formulation.parts import Flow, Model, Stage

_ANY_ANGLE = 2 * math.pi


def note_angle(
    model: Model, ledger: Ledger, flow: Flow, variant: np.void, product: np.ndarray, current: float
) -> None:
    """Record by how much end 1 of a flow's edge lags end 0, give or take. `product` is the range of sqrt(w·u)."""
    r, x, way = float(variant["r"]), float(variant["x"]), 1 - 2 * flow.sender
    across = way * flow.scale * (x * flow.P - r * flow.Q)
    if model.anchor:
        seen = model.anchor.flows[ledger.case, flow.edge]
        known = float((1 - 2 * seen["sender"]) * (x * seen["P"] - r * seen["Q"]))
        is_known = model.anchor.exact and seen["w"] > 0
        lag, slack = ((across - known * flow.on) / float(seen["w"]), 0.0) if is_known else (0.0, _ANY_ANGLE)
        ledger.lags[flow.edge].append((lag, slack * flow.on))
        return
    # |xP - rQ| is at most |z|·current times the root of the smaller of w and u.
    most = math.hypot(r, x) * current * math.sqrt(product[1]) + 1e-15
    if most >= product[0]:
        ledger.lags[flow.edge].append((0.0, _ANY_ANGLE * flow.on))
        return
    low, high = 1 / float(product[1]), math.asin(most / product[0]) / most
    shift = _beyond_nominal(model, flow.edge, float(variant["shift"]))
    ledger.lags[flow.edge].append(
        ((low + high) / 2 * across + shift * flow.on, ((high - low) / 2 * most + 1e-9) * flow.on)
    )


def nominal_angles(problem: Problem) -> dict[int, float]:
    """Return the angle that the phase shifts alone give each node of a loop. Node -1 is the reference."""
    graph, angles = nx.Graph(), dict[int, float]()
    for edge in problem.edges[problem.edges["may_loop"]]:
        graph.add_edge(
            *edge["ends"].tolist(),
            start=edge["ends"][0],
            shift=float(problem.variants["shift"][edge["first"]]),
        )
    for nodes in nx.connected_components(graph):
        angles[min(nodes)] = 0.0
        for one, other in nx.bfs_edges(graph, min(nodes)):
            link = graph.edges[one, other]
            angles[other] = angles[one] - link["shift"] * (1 if link["start"] == one else -1)
    return angles


def _beyond_nominal(model: Model, edge: int, shift: float) -> float:
    one, other = (model.nominal_angles[end] for end in model.problem.edges["ends"][edge].tolist())
    return math.remainder(shift - (one - other), 2 * math.pi)


def add_angles(model: Model, stage: Stage, ledger: Ledger) -> None:
    """Angles count from the nominal ones, or from the anchor's."""
    problem, angles = model.problem, dict[int, Any]()
    for edge in np.flatnonzero(problem.edges["may_loop"][: problem.n_sources]).tolist():
        shift = float(problem.variants["shift"][problem.edges["first"][edge]])
        angles[int(problem.edges["ends"][edge, 1])] = (
            0.0 if model.anchor else -_beyond_nominal(model, edge, shift)
        )
    for edge, parts in ledger.lags.items():
        ends = problem.edges["ends"][edge].tolist()
        for end in ends:
            if end not in angles:
                angles[end] = model.variable("angle", -_ANY_ANGLE, _ANY_ANGLE)
        miss = angles[ends[0]] - angles[ends[1]] - sum(lag for lag, _ in parts)
        slack = sum(slack for _, slack in parts) + _ANY_ANGLE * (1 - stage.closed[edge])
        model.require("loop_angle", miss <= slack)
        model.require("loop_angle", -miss <= slack)
