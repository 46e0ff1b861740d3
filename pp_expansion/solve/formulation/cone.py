"""The three ways to state l·w >= P² + Q². Each only relaxes the AC equation, so bounds stay valid.

The rotated cone itself needs a conic solver. A polyhedron around it is linear, with a known error. Tangents are the
default: a few are laid at the start, and `refine` adds more wherever a solution understates l. A *point* of the cone
is the complex ratio (P + jQ) / w, in the flow's scale.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pp_expansion.solve.formulation.parts import Flow, Model, is_number, value

FLOW_MODELS = ("tangents", "polyhedral", "cone")
_TANGENT_RATIO = 0.55
"""Ratio of neighbouring starting tangents. Refinement adds more where solutions fall between them."""
_PRICED_TANGENTS = 4
"""The most starting tangents in each direction of a flow whose losses have a price."""
_UNPRICED_TANGENTS = 2
"""The most starting tangents in each direction of a flow whose losses have no price."""
_NARROW_RANGE = 0.3
"""A range of power that is narrower than this share of its middle starts with one tangent there."""
_MOST_Q_PER_P = 0.45
"""The starting tangents of a wide range lie at no more reactive power per active than this."""
_NEAR_LIMIT = 0.8
"""A limited flow above this share of its scale is refined to the full tolerance."""
_LOOSER_TOLERANCE = 20
"""Factor on the tolerance of a flow that is not near a limit."""


def add_cones(model: Model, flow_model: str, accuracy: int = 0) -> None:
    """State the cone of each flow in one of the `FLOW_MODELS`. `accuracy` is the levels of a polyhedron."""
    for flow in model.flows:
        if flow_model == "cone":
            w = model.variable("w_cone")
            model.require("cone_voltage", w == flow.w)
            model.require("cone", flow.l * w >= flow.P**2 + flow.Q**2)
        elif flow_model == "polyhedral":
            apparent = model.variable("polygon")
            _add_polygon(model, flow.P, flow.Q, apparent, accuracy)
            _add_polygon(model, apparent, (flow.l - flow.w) / 2, (flow.l + flow.w) / 2, accuracy)
        else:
            _add_starting_tangents(model, flow)
            # Only a tangent that rises with both P and Q keeps them out of an arc that is off.
            if not is_number(flow.on) and not any(min(point) >= 0.1 for point in flow.tangents):
                add_tangent(model, flow, 0.7 + 0.3j)


def _add_polygon(model: Model, x: Any, y: Any, radius: Any, levels: int) -> None:
    """Add Ben-Tal and Nemirovski's hull of x² + y² <= radius², in which each level folds the circle in half."""
    along, across = model.variable("polygon"), model.variable("polygon")
    for size, term in ((along, x), (across, y)):
        model.require("cone", size >= term)
        model.require("cone", size >= -term)
    for level in range(1, levels + 1):
        cos, sin = math.cos(math.pi / 2 ** (level + 1)), math.sin(math.pi / 2 ** (level + 1))
        turned = cos * across - sin * along
        along, across = cos * along + sin * across, model.variable("polygon")
        model.require("cone", across >= turned)
        model.require("cone", across >= -turned)
    model.require("cone", along <= radius)
    model.require("cone", across <= math.tan(math.pi / 2 ** (levels + 1)) * along)


def add_tangent(model: Model, flow: Flow, point: complex, digits: int = 2) -> bool:
    """Add l >= 2aP + 2bQ - (a² + b²)w for the point a + jb, unless there is one equal to `digits`; return if added."""
    key = (round(point.real, digits), round(point.imag, digits))
    if key in flow.tangents or key == (0, 0):
        return False
    flow.tangents.add(key)
    model.require(
        "cone", flow.l >= 2 * point.real * flow.P + 2 * point.imag * flow.Q - abs(point) ** 2 * flow.w
    )
    return True


def add_limit(model: Model, flow: Flow, terms: tuple[float, ...]) -> None:
    """Add a loading limit, given as in `Flow.limits`."""
    quantities = (flow.l, flow.w, flow.P, flow.Q, flow.on)
    model.require(
        "loading_limit", sum(term * quantity for term, quantity in zip(terms, quantities, strict=True)) <= 0
    )


def _add_starting_tangents(model: Model, flow: Flow) -> None:
    """Add a geometric series of tangents for each direction in which the active power can flow."""
    low, high = flow.power_range
    middle = (low + high) / 2
    if abs(high - low) < _NARROW_RANGE * abs(middle):
        add_tangent(model, flow, middle)
        return
    forward_q = middle.imag if high.imag < -low.imag else min(high.imag, _MOST_Q_PER_P * high.real)
    has_one_direction = low.real * high.real > 0
    n_tangents = _PRICED_TANGENTS if flow.price > 0 else _UNPRICED_TANGENTS
    for extreme in (complex(high.real, forward_q), complex(low.real, 0)):
        direction = 1 if extreme.real == high.real else -1
        if extreme.real * direction <= 0:
            continue
        point = extreme * min(1, 1 / abs(extreme))
        for _ in range(n_tangents):
            add_tangent(model, flow, point)
            if has_one_direction and abs(point.real) * _TANGENT_RATIO < min(abs(low.real), abs(high.real)):
                break  # the next would lie outside the range
            point *= _TANGENT_RATIO


def add_tangents_at(
    model: Model, flows: np.ndarray, factors: tuple[float, ...] = (1.0,), digits: int = 2
) -> None:
    """Add tangents at an AC solution, given as FLOW records in the model's cases.

    A flow whose losses have a price, or whose limit can bind, gets one at each of these multiples of it.
    """
    for flow in model.flows:
        if flow.case >= len(flows):  # the references and the outages come after the model's cases
            continue
        exact = flows[flow.case, flow.edge]
        if not (exact["w"] > 0 and exact["sender"] == flow.sender):
            continue
        multiples = factors if flow.price > 0 or flow.is_limited else (1.0,)
        for factor in multiples:
            point = factor * complex(exact["P"], exact["Q"]) / float(exact["w"]) / flow.scale
            add_tangent(model, flow, point, digits)


def add_tangents_at_solution(model: Model) -> None:
    """Add a tangent at the solution that is loaded, for each flow that is on in it."""
    for flow in model.flows:
        if value(flow.on) > 1e-3 and (w := value(flow.w)) > 1e-6:
            add_tangent(model, flow, complex(value(flow.P), value(flow.Q)) / w)


class _Shortfall(NamedTuple):
    """A flow whose l lies below its cone in the solution."""

    flow: Flow
    point: complex
    cost: float
    """The cost of the losses that this hides."""
    is_beyond_tolerance: bool


def refine(
    model: Model, allowed_error: float, tolerance: float = 1e-3, spread: bool = False
) -> tuple[int, float]:
    """Cut off the model's solution where it understates l. Returns the cuts added and the cost that it hid.

    Arcs are cut in order of their hidden cost until `allowed_error` is left, and wherever l is short by
    more than `tolerance`. With `spread`, an arc's other variants get the same cut. Loading limits that were
    held back are added where they are broken.
    """
    shortfalls = []
    n_added = 0
    for flow in model.flows:
        on = value(flow.on)
        if on > 1e-4 and (w := value(flow.w)) > 1e-6:
            point = complex(value(flow.P), value(flow.Q)) / w
            n_added += _add_broken_limits(model, flow, point, w, on)
            missing = abs(point) ** 2 * w - (flow.l.value or 0.0)
            if missing > 1e-8:
                is_near_limit = flow.is_limited and abs(point) > _NEAR_LIMIT
                allowed = tolerance if is_near_limit else _LOOSER_TOLERANCE * tolerance
                shortfalls.append(
                    _Shortfall(flow, point, max(flow.price, 0) * missing, missing / allowed > 1)
                )
    shortfalls.sort(key=lambda shortfall: -shortfall.cost)

    variants_of_arc = defaultdict(list)
    if spread:
        for flow in model.flows:
            variants_of_arc[flow.case, flow.edge, flow.sender].append(flow)
    hidden_cost = sum(shortfall.cost for shortfall in shortfalls)
    still_hidden = hidden_cost
    for flow, point, cost, is_beyond_tolerance in shortfalls:
        if still_hidden > allowed_error or is_beyond_tolerance:
            n_added += add_tangent(model, flow, point, digits=5)
            for other in variants_of_arc[flow.case, flow.edge, flow.sender]:
                if other is not flow:
                    add_tangent(model, other, point * flow.scale / other.scale)
        still_hidden -= cost
    return n_added, hidden_cost


def _add_broken_limits(model: Model, flow: Flow, point: complex, w: float, on: float) -> int:
    """Add the limits of a flow that its solution breaks once l is lifted onto the cone, and return their number."""
    if not flow.limits:
        return 0
    solution = (max(value(flow.l), abs(point) ** 2 * w), w, point.real * w, point.imag * w, on)
    broken = [terms for terms in flow.limits if np.dot(terms, solution) > 1e-7]
    for terms in broken:
        flow.limits.remove(terms)
        add_limit(model, flow, terms)
    return len(broken)
