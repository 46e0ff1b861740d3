"""The branch flow equations of each arc in one case, its loading limits, and the angles around closed loops.

Each variant of an arc has its own copies of P, Q, l and the voltage at its start. Every copy is zero while that
variant is off, so the equations need no big-M.

Without angles, power could take any way through a mesh. Across a series impedance, sin(angle) = (xP - rQ) / sqrt(w·u).
The model holds the angle within a band around a line through that curve, wide enough for any voltage in the envelope.
A corrected model uses the tangent at its anchor.
"""

from __future__ import annotations

import cmath
import math
from typing import Any

import networkx as nx
import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import tap_ranges, tightening
from pp_expansion.solve.formulation.balance import CaseTerms
from pp_expansion.solve.formulation.cone import add_limit
from pp_expansion.solve.formulation.parts import Anchor, Flow, Model, Stage, is_number

_ANY_ANGLE = 2 * math.pi
"""A band of this width leaves an angle free."""
_ANCHORED_SLACK = 0.05
"""By this share of its scale, a flow of a corrected model may leave the envelope, which holds for exact flows."""
_POLYGON_DEGREES = range(-36, 60, 6)
"""The directions of power in which the apparent power at a tap changer is limited."""


def add_branch_flow(model: Model, stage: Stage, case_terms: CaseTerms) -> None:
    """Add a flow for each variant of each arc, and enter its terms at its two nodes."""
    for arc, variants in enumerate(stage.arcs.variants):
        add = _add_infeed if stage.arcs.start[arc] < 0 else _add_branch
        for number, on in zip(variants, stage.on[arc], strict=True):
            for variant, share in _positions(model, case_terms, int(stage.arcs.edge[arc]), number, on):
                add(model, stage, case_terms, arc, variant, share)


def _positions(
    model: Model, case_terms: CaseTerms, edge: int, number: int, on: Any
) -> list[tuple[np.void, Any]]:
    """Return the circuits of a variant, each with its share of `on`.

    A tabled tap is a mix of its positions, unless the anchor holds it at one.
    """
    variant = model.problem.variants[number]
    if not variant["is_tabled"]:
        return [(variant, on)]
    records = model.problem.at_positions([number])
    if model.anchor and model.anchor.taps is not None:
        return [(records[round(model.anchor.taps[case_terms.case, edge]) - variant["tap_min"]], on)]
    shares = [model.variable("tap_position", 0, 1) for _ in records]
    model.require("one_position", sum(shares) == on)
    return list(zip(records, shares, strict=True))


def _within(model: Model, name: str, low: float, high: float, on: Any, capped: bool) -> Any:
    """Return a quantity between low·on and high·on.

    It is counted from `low`, which then needs no row. Unless `capped`, `high` gets none either: the cone
    and the limit on l hold it at 0 while the arc is off.
    """
    if is_number(on):
        return model.variable(name, low, max(low, high))
    excess = model.variable(name)
    if capped:
        model.require("flow_range", excess <= (high - low) * on)
    return low * on + excess


def _add_flow(
    model: Model,
    stage: Stage,
    case_terms: CaseTerms,
    arc: int,
    variant: np.void,
    on: Any,
    w: Any,
    w_range: tuple[float, float],
) -> Flow:
    """Create P, Q and l within their envelope and within the variant's thermal limits."""
    envelope, column = stage.envelope, case_terms.column
    case = model.problem.cases[case_terms.case]
    current = float(envelope.current[arc, column])
    scale = max(min(current, float(variant["rating"])), 1e-4)
    low, high = (complex(bound) / scale for bound in envelope.power[:, arc, column])
    slack = _ANCHORED_SLACK if model.anchor else 1e-7
    may_invent_losses = bool(envelope.may_invent_losses[column])
    capped = may_invent_losses or high.imag < 0.1 * high.real
    p = _within(model, "P", low.real - slack, high.real + slack, on, capped)
    q = _within(model, "Q", low.imag - slack, high.imag + slack, on, capped)
    l = model.variable("l")  # noqa: E741

    limits = _loading_limits(model, stage, case_terms, arc, variant, scale, w_range[1])
    usual = (low + high) / (abs(low + high) or 1)
    limits.sort(
        key=lambda terms: terms[0] + terms[1] + terms[2] * usual.real + terms[3] * usual.imag + terms[4]
    )
    if not model.anchor and not case["merged"] and may_invent_losses:
        # P² + Q² lies below its chord, which caps the losses that the relaxation can invent.
        chord = (low.real + high.real) * p + (low.imag + high.imag) * q
        offset = low.real * high.real + low.imag * high.imag
        model.require("loss_chord", w_range[0] * l <= chord - (offset - 1e-5) * on)
    elif not limits:
        model.between("flow_range", 0, l, (current / scale + slack) ** 2, on)

    flow = Flow(
        case=case_terms.case,
        edge=int(stage.arcs.edge[arc]),
        sender=int(stage.arcs.sender[arc]),
        on=on,
        P=p,
        Q=q,
        l=l,
        w=w,
        scale=scale,
        price=float(case["weight"] * (case["energy_price"] + case["loss_price"]) * variant["r"]) * scale**2,
        is_limited=bool(limits),
        power_range=(low, high),
        limits=limits,
    )
    # The two ends of a line carry nearly the same current, so all limits but the tightest wait until they are broken.
    n_stated = len(limits) if model.anchor else min(len(limits), 1)
    for _ in range(n_stated):
        add_limit(model, flow, flow.limits.pop())
    model.flows.append(flow)
    return flow


def _loading_limits(
    model: Model, stage: Stage, case_terms: CaseTerms, arc: int, variant: np.void, scale: float, w_high: float
) -> list[tuple[float, ...]]:
    """Return those loading limits of a variant that can bind within the envelope, in the form of `Flow.limits`."""
    case = model.problem.cases[case_terms.case]
    if case["is_unlimited"]:
        return []
    sender = int(stage.arcs.sender[arc])
    current = float(stage.envelope.current[arc, case_terms.column])
    limits: list[tuple[float, ...]] = []
    for limit in model.problem.limits[variant["first_limit"] : variant["stop_limit"]]:
        by_l, by_w, by_p, by_q = limit["terms"][sender].tolist()
        allowed = 1.0
        if limit["end"] == variant["tap_end"]:
            allowed = _tap_factors(model, case_terms, stage, arc, variant)[1]
        allowed *= float(tightening(limit["share"], case["max_loading"][limit["is_mv"]])) ** 2
        highest = (math.sqrt(by_l) * current + math.sqrt(by_w * w_high)) ** 2
        if highest > allowed - 1e-3:
            limits.append((by_l * scale**2, by_w, by_p * scale, by_q * scale, -allowed + model.margin))
    return limits


def _add_infeed(
    model: Model, stage: Stage, case_terms: CaseTerms, arc: int, variant: np.void, on: Any
) -> None:
    """Add an infeed, which is an arc with no impedance whose l is its squared apparent power."""
    node, edge = int(stage.arcs.end[arc]), int(stage.arcs.edge[arc])
    case = model.problem.cases[case_terms.case]
    flow = _add_flow(model, stage, case_terms, arc, variant, on, on, (1.0, 1.0))
    p, q = flow.scale * flow.P, flow.scale * flow.Q
    if np.isnan(case["source_v"]):
        low, high = float(variant["v_low"]), float(variant["v_high"])
    else:
        low = high = float(case["source_v"])
    if low < high and model.anchor and model.anchor.v_rise_limit is not None:
        low = high = float(model.anchor.v[case_terms.case, node])
    setpoint = low * on
    if low < high:
        setpoint = model.setpoints[case_terms.case, edge] = model.variable("setpoint")
        model.between("voltage_limit", low, setpoint, high, on)
    if np.isfinite(variant["p_min"]) and not case["is_unlimited"]:
        model.require("least_power", p >= float(variant["p_min"]) * on + model.margin * flow.l)
    flow.price = float(case["weight"] * variant["mva_price"]) * flow.scale**2
    model.running_costs[stage.number].append(flow.price * flow.l)
    if extra_co2 := float(variant["extra_co2"]):
        model.running_costs[stage.number].append(float(case["weight"] * case["co2_price"]) * extra_co2 * p)
        model.emissions[stage.number].append(float(case["capped_hours"]) * extra_co2 * p)
    case_terms.infeeds[node].append((on, low, high))
    case_terms.v_fed[node].append(setpoint)
    case_terms.p[node].append(p)
    case_terms.q[node].append(q)


def _tap_factors(
    model: Model, case_terms: CaseTerms, stage: Stage, arc: int, variant: np.void
) -> tuple[float, float]:
    """Return the lowest and highest factor of a tap on the squared ratio; the same twice if the anchor holds it."""
    if model.anchor is None or model.anchor.taps is None:
        low, high = tap_ranges(variant).tolist()
        return low, high
    factor = float(1 + model.anchor.taps[case_terms.case, stage.arcs.edge[arc]] * variant["tap_step"]) ** 2
    return factor, factor


def _add_branch(
    model: Model, stage: Stage, case_terms: CaseTerms, arc: int, variant: np.void, on: Any
) -> None:
    """Add one variant of a line or transformer: a ratio and a shunt at each end, and r + jx between them."""
    arcs, envelope, column = stage.arcs, stage.envelope, case_terms.column
    edge, sender, start, end = (int(values[arc]) for values in (arcs.edge, arcs.sender, arcs.start, arcs.end))
    receiver = 1 - sender
    r, x, ratio, g, b = (variant[name].tolist() for name in ("r", "x", "ratio", "g", "b"))
    taps = _tap_factors(model, case_terms, stage, arc, variant)
    low, high = envelope.v[:, start, column].tolist()

    # From the node at the start to the series impedance.
    v_start = case_terms.v[start]
    if not is_number(on):
        below_highest = model.variable("v_sent")
        model.require("voltage_copy", below_highest <= (high - low + 2e-9) * on)
        v_start = (high + 1e-9) * on - below_highest
    w = v_start * (1 / ratio[sender])
    w_range = (low / ratio[sender], high / ratio[sender])
    if variant["tap_end"] == sender:
        w_range = (w_range[0] / taps[1], w_range[1] / taps[0])
        w = _tapped(model, w, 1 / taps[1], 1 / taps[0])

    # Through the series impedance.
    flow = _add_flow(model, stage, case_terms, arc, variant, on, w, w_range)
    if variant["tap_end"] == sender and taps[0] < taps[1] and flow.is_limited:
        _limit_power_at_tap(model, flow, variant, high / ratio[sender], w_range[1])
    p, q = flow.scale * flow.P, flow.scale * flow.Q
    priced_l = l = flow.scale**2 * flow.l  # noqa: E741
    if model.anchor and envelope.may_invent_losses[column]:
        # The grid sees the tangent at the AC solution. It is exact there, and leaves nothing to invent.
        p_per_w, q_per_w = _anchored_point(model.problem, model.anchor, flow)
        l = 2 * p_per_w * p + 2 * q_per_w * q - (p_per_w * p_per_w + q_per_w * q_per_w) * w  # noqa: E741
        if flow.price < 0:
            priced_l = l
    u = w - 2 * r * p - 2 * x * q + (r * r + x * x) * l
    received_p, received_q = p - r * l, q - x * l

    # From there to the node at the end.
    v_end = ratio[receiver] * u
    if variant["tap_end"] == receiver:
        v_end = _tapped(model, v_end, *taps)
    if not arcs.is_chord[arc]:
        case_terms.v_fed[end].append(v_end)
    case_terms.v_at[edge, start].append(v_start)
    always_feeds = is_number(on) and not arcs.is_chord[arc]
    case_terms.v_at[edge, end].append(case_terms.v[end] if always_feeds else v_end)

    skew = complex(variant["skew"]).conjugate()
    if skew and sender == 0:
        _add_skew(case_terms, start, skew, p, q, -1)
    elif skew:
        _add_skew(case_terms, end, skew, received_p, received_q, 1)
    if model.problem.edges["may_loop"][edge]:
        u_range = envelope.v[:, end, column] / ratio[receiver]
        if variant["tap_end"] == receiver:
            u_range = u_range / np.array(taps[::-1])
        current = float(envelope.current[arc, column])
        case_terms.lags[edge].append(_angle_term(model, flow, variant, np.sqrt(u_range * w_range), current))
    case_terms.p[start].append(-p - g[sender] * w)
    case_terms.q[start].append(-q + b[sender] * w)
    case_terms.p[end].append(received_p - g[receiver] * u)
    case_terms.q[end].append(received_q + b[receiver] * u)
    case_terms.losses.append(r * priced_l + g[sender] * w + g[receiver] * u)


def _anchored_point(problem: Problem, anchor: Anchor, flow: Flow) -> tuple[float, float]:
    """Return P/w and Q/w of the anchor in a flow's direction; 0 if the anchor does not use the edge so."""
    anchored = anchor.flows[flow.case, flow.edge]
    is_same_direction = anchored["sender"] == flow.sender
    if not (anchored["w"] > 0 and (is_same_direction or problem.edges["may_loop"][flow.edge])):
        return 0.0, 0.0
    sign = 1 if is_same_direction else -1
    return sign * float(anchored["P"] / anchored["w"]), sign * float(anchored["Q"] / anchored["w"])


def _add_skew(case_terms: CaseTerms, node: int, skew: complex, p: Any, q: Any, sign: int) -> None:
    """Add sign·skew·(p + jq) at end 0 of an edge whose current there differs from that in its series impedance."""
    gained = sign * (skew.real * p - skew.imag * q)
    case_terms.p[node].append(gained)
    case_terms.q[node].append(sign * (skew.real * q + skew.imag * p))
    case_terms.losses.append(-gained)


def _limit_power_at_tap(model: Model, flow: Flow, variant: np.void, v_high: float, w_high: float) -> None:
    """Cap the apparent power at a tap changer.

    No tap lowers the current on its own side, which the loading limit at the extreme tap would allow. That limit times
    w, with l·w >= P² + Q², gives a circle, which is stated by a polygon around it.
    """
    most = math.inf
    for limit in model.problem.limits[variant["first_limit"] : variant["stop_limit"]]:
        by_l, _, by_p, by_q = limit["terms"][flow.sender].tolist()
        if limit["end"] == flow.sender:
            cross = math.hypot(by_p, by_q) * w_high / 2
            most = min(most, (cross + math.sqrt(cross**2 + by_l * v_high)) / by_l)
    if most == math.inf:
        return
    signs = (1, -1) if flow.power_range[0].real < 0 else (1,)
    for degrees in _POLYGON_DEGREES:
        for sign in signs:
            side = sign * cmath.rect(flow.scale / most, math.radians(degrees))
            add_limit(model, flow, (0.0, 0.0, side.real, side.imag, -1.0))


def _tapped(model: Model, v: Any, low: float, high: float) -> Any:
    """Return v times a factor from low to high. Whole tap steps are relaxed to their range; the AC step rounds them."""
    if low == high:
        return low * v
    tapped = model.variable("v_tapped")
    model.require("tap_range", tapped >= low * v)
    model.require("tap_range", tapped <= high * v)
    return tapped


def _angle_term(
    model: Model, flow: Flow, variant: np.void, product: np.ndarray, current: float
) -> tuple[Any, Any]:
    """Return by how much end 1 of a flow's edge lags end 0, and by how much that may be off.

    `product` is the range of sqrt(w·u), and `current` the highest series current.
    """
    r, x = float(variant["r"]), float(variant["x"])
    sign = 1 - 2 * flow.sender
    across = sign * flow.scale * (x * flow.P - r * flow.Q)
    if model.anchor:
        anchored = model.anchor.flows[flow.case, flow.edge]
        if not (model.anchor.exact and anchored["w"] > 0):
            return 0.0, _ANY_ANGLE * flow.on
        across_at_anchor = float((1 - 2 * anchored["sender"]) * (x * anchored["P"] - r * anchored["Q"]))
        return (across - across_at_anchor * flow.on) / float(anchored["w"]), 0.0 * flow.on
    # |xP - rQ| is at most |z|·current times the root of the smaller of w and u.
    most_across = math.hypot(r, x) * current * math.sqrt(product[1]) + 1e-15
    if most_across >= product[0]:
        return 0.0, _ANY_ANGLE * flow.on
    # The angle is xP - rQ times a slope between these two.
    low = 1 / float(product[1])
    high = math.asin(most_across / product[0]) / most_across
    shift = _beyond_nominal(model, flow.edge, float(variant["shift"]))
    return (low + high) / 2 * across + shift * flow.on, ((high - low) / 2 * most_across + 1e-9) * flow.on


def nominal_angles(problem: Problem) -> dict[int, float]:
    """Return the angle that the phase shifts alone give each node of a loop. Node -1 is the reference."""
    graph = nx.Graph()
    angles: dict[int, float] = {}
    for edge in problem.edges[problem.edges["may_loop"]]:
        graph.add_edge(
            *edge["ends"].tolist(),
            start=edge["ends"][0],
            shift=float(problem.variants["shift"][edge["first"]]),
        )
    for nodes in nx.connected_components(graph):
        angles[min(nodes)] = 0.0
        for known, new in nx.bfs_edges(graph, min(nodes)):
            link = graph.edges[known, new]
            angles[new] = angles[known] - link["shift"] * (1 if link["start"] == known else -1)
    return angles


def _beyond_nominal(model: Model, edge: int, shift: float) -> float:
    """Return what is left of a phase shift across an edge once the nominal angles of its ends are taken off."""
    at_first, at_second = (model.nominal_angles[end] for end in model.problem.edges["ends"][edge].tolist())
    return math.remainder(shift - (at_first - at_second), 2 * math.pi)


def add_angles(model: Model, stage: Stage, case_terms: CaseTerms) -> None:
    """Let the angles at each closed edge's ends differ by its lag. They count from the nominal or the anchor's."""
    problem = model.problem
    angles: dict[int, Any] = {}
    for edge in np.flatnonzero(problem.edges["may_loop"][: problem.n_sources]).tolist():
        shift = float(problem.variants["shift"][problem.edges["first"][edge]])
        node = int(problem.edges["ends"][edge, 1])
        angles[node] = 0.0 if model.anchor else -_beyond_nominal(model, edge, shift)
    for edge, parts in case_terms.lags.items():
        ends = problem.edges["ends"][edge].tolist()
        for end in ends:
            if end not in angles:
                angles[end] = model.variable("angle", -_ANY_ANGLE, _ANY_ANGLE)
        miss = angles[ends[0]] - angles[ends[1]] - sum(lag for lag, _ in parts)
        slack = sum(slack for _, slack in parts) + _ANY_ANGLE * (1 - stage.closed[edge])
        model.require("loop_angle", miss <= slack)
        model.require("loop_angle", -miss <= slack)
