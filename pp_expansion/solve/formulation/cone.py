"""The three ways to state l·w >= P² + Q². Each only relaxes the AC equation, so bounds stay valid."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np

from pp_expansion.solve.formulation.parts import Flow, Model, is_number, value

FLOW_MODELS = ("tangents", "polyhedral", "cone")
_LADDER = 0.55
"""Ratio of neighbouring starting tangents. Refinement adds more where solutions fall between them."""


def add_cones(model: Model, flow_model: str, accuracy: int = 0) -> None:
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
            if not is_number(flow.on) and not any(min(at) >= 0.1 for at in flow.tangents):
                add_tangent(model, flow, 0.7 + 0.3j)


def _add_polygon(model: Model, x: Any, y: Any, radius: Any, levels: int) -> None:
    """Ben-Tal and Nemirovski's hull of x² + y² <= radius²: each level folds the circle in half."""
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


def add_tangent(model: Model, flow: Flow, at: complex, digits: int = 2) -> bool:
    """Add l >= 2aP + 2bQ - (a² + b²)w for (P + jQ)/w = a + jb, unless there is one equal to `digits`."""
    key = (round(at.real, digits), round(at.imag, digits))
    if key in flow.tangents or key == (0, 0):
        return False
    flow.tangents.add(key)
    model.require("cone", flow.l >= 2 * at.real * flow.P + 2 * at.imag * flow.Q - abs(at) ** 2 * flow.w)
    return True


def add_limit(model: Model, flow: Flow, terms: tuple[float, ...]) -> None:
    quantities = (flow.l, flow.w, flow.P, flow.Q, flow.on)
    model.require(
        "loading_limit", sum(term * quantity for term, quantity in zip(terms, quantities, strict=True)) <= 0
    )


def _add_starting_tangents(model: Model, flow: Flow) -> None:
    low, high = flow.span
    middle = (low + high) / 2
    if abs(high - low) < 0.3 * abs(middle):
        add_tangent(model, flow, middle)
        return
    for extreme in (
        complex(high.real, middle.imag if high.imag < -low.imag else min(high.imag, 0.45 * high.real)),
        complex(low.real, 0),
    ):
        if extreme.real * (1 if extreme.real == high.real else -1) <= 0:
            continue
        at = extreme * min(1, 1 / abs(extreme))
        for _ in range(4 if flow.price > 0 else 2):
            add_tangent(model, flow, at)
            if abs(at.real) * _LADDER < min(abs(low.real), abs(high.real)) and low.real * high.real > 0:
                break
            at *= _LADDER


def add_tangents_at(
    model: Model, flows: np.ndarray, factors: tuple[float, ...] = (1.0,), digits: int = 2
) -> None:
    """Add tangents at an AC solution, given as FLOW records in the model's cases."""
    for flow in (flow for flow in model.flows if flow.case < len(flows)):  # the references come after them
        seen = flows[flow.case, flow.edge]
        if seen["w"] > 0 and seen["sender"] == flow.sender:
            for factor in factors if flow.price > 0 or flow.is_limited else (1.0,):
                add_tangent(
                    model,
                    flow,
                    factor * complex(seen["P"], seen["Q"]) / float(seen["w"]) / flow.scale,
                    digits,
                )


def add_tangents_at_solution(model: Model) -> None:
    for flow in model.flows:
        if value(flow.on) > 1e-3 and (w := value(flow.w)) > 1e-6:
            add_tangent(model, flow, complex(value(flow.P), value(flow.Q)) / w)


def refine(
    model: Model, allowed_error: float, tolerance: float = 1e-3, spread: bool = False
) -> tuple[int, float]:
    """Cut off the model's solution where it understates l. Returns the cuts added and the cost it hid.

    Arcs are cut in order of their hidden cost until `allowed_error` is left, and wherever l is short by
    more than `tolerance`. With `spread`, an arc's other variants get the same cut.
    """
    short, added = [], 0
    for flow in model.flows:
        on = value(flow.on)
        if on > 1e-4 and (w := value(flow.w)) > 1e-6:
            at = complex(value(flow.P), value(flow.Q)) / w
            for terms in list(flow.limits):
                if (
                    np.dot(terms, (max(value(flow.l), abs(at) ** 2 * w), w, at.real * w, at.imag * w, on))
                    > 1e-7
                ):
                    flow.limits.remove(terms)
                    add_limit(model, flow, terms)
                    added += 1
            if (missing := abs(at) ** 2 * w - (flow.l.value or 0.0)) > 1e-8:
                near_limit = flow.is_limited and abs(at) > 0.8
                short.append(
                    (
                        max(flow.price, 0) * missing,
                        missing / (tolerance if near_limit else 20 * tolerance),
                        at,
                        flow,
                    )
                )
    short.sort(key=lambda entry: -entry[0])
    siblings = defaultdict(list)
    for flow in model.flows if spread else []:
        siblings[flow.case, flow.edge, flow.sender].append(flow)
    left = hidden = sum(entry[0] for entry in short)
    for cost, excess, at, flow in short:
        if left > allowed_error or excess > 1:
            added += add_tangent(model, flow, at, 5)
            for other in siblings[flow.case, flow.edge, flow.sender]:
                if other is not flow:
                    add_tangent(model, other, at * flow.scale / other.scale)
        left -= cost
    return added, hidden
