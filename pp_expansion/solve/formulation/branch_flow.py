"""The branch flow equations of each arc in one case, with its own copies of all quantities.

Every copy is zero while the arc is off, so the equations need no big-M.
"""

from __future__ import annotations

import cmath
import math
from typing import Any

import numpy as np

from pp_expansion.model.records import tap_ranges, tightening
from pp_expansion.solve.formulation.angles import note_angle
from pp_expansion.solve.formulation.balance import Ledger
from pp_expansion.solve.formulation.cone import add_limit
from pp_expansion.solve.formulation.parts import Flow, Model, Stage, is_number


def add_branch_flow(model: Model, stage: Stage, ledger: Ledger) -> None:
    for arc, variants in enumerate(stage.arcs.variants):
        add = _add_infeed if stage.arcs.start[arc] < 0 else _add_branch
        for number, on in zip(variants, stage.on[arc], strict=True):
            for variant, share in _positions(model, ledger, int(stage.arcs.edge[arc]), number, on):
                add(model, stage, ledger, arc, variant, share)


def _positions(model: Model, ledger: Ledger, edge: int, number: int, on: Any) -> list[tuple[np.void, Any]]:
    """A tabled tap is a mix of its positions, unless the anchor holds it at one."""
    variant = model.problem.variants[number]
    if not variant["is_tabled"]:
        return [(variant, on)]
    records = model.problem.at_positions([number])
    if model.anchor and model.anchor.taps is not None:
        return [(records[round(model.anchor.taps[ledger.case, edge]) - variant["tap_min"]], on)]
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
    ledger: Ledger,
    arc: int,
    variant: np.void,
    on: Any,
    w: Any,
    w_range: tuple[float, float],
) -> Flow:
    """Create P, Q and l within their envelope and within the variant's thermal limits."""
    problem, envelope, anchor = model.problem, stage.envelope, model.anchor
    case = problem.cases[ledger.case]
    sender, current = int(stage.arcs.sender[arc]), float(envelope.current[arc, ledger.column])
    scale = max(min(current, float(variant["rating"])), 1e-4)
    low, high = (complex(bound) / scale for bound in envelope.power[:, arc, ledger.column])
    span, slack = (low, high), 0.05 if anchor else 1e-7
    capped = bool(envelope.may_invent_losses[ledger.column]) or high.imag < 0.1 * high.real
    p, q = (
        _within(model, name, least - slack, most + slack, on, capped)
        for name, least, most in (("P", low.real, high.real), ("Q", low.imag, high.imag))
    )
    l = model.variable("l")  # noqa: E741

    limits: list[tuple[float, ...]] = []
    for limit in (
        () if case["is_unlimited"] else problem.limits[variant["first_limit"] : variant["stop_limit"]]
    ):
        by_l, by_w, by_p, by_q = limit["terms"][sender].tolist()
        allowed = (
            _tap_factors(model, ledger, stage, arc, variant)[1] if limit["end"] == variant["tap_end"] else 1.0
        )
        allowed *= float(tightening(limit["share"], case["max_loading"][limit["is_mv"]])) ** 2
        if (math.sqrt(by_l) * current + math.sqrt(by_w * w_range[1])) ** 2 > allowed - 1e-3:
            terms = (
                by_l * scale**2,
                by_w,
                by_p * scale,
                by_q * scale,
                -allowed + (anchor.margin if anchor else 0),
            )
            limits.append(terms)
    # The two ends of a line carry nearly the same current, so the others wait until they are broken.
    towards = (low + high) / (abs(low + high) or 1)
    limits.sort(
        key=lambda terms: terms[0] + terms[1] + terms[2] * towards.real + terms[3] * towards.imag + terms[4]
    )
    is_limited = bool(limits)
    if not anchor and not case["merged"] and envelope.may_invent_losses[ledger.column]:
        # P² + Q² lies below its chord, which caps the losses that the relaxation can invent.
        chord = (low.real + high.real) * p + (low.imag + high.imag) * q
        offset = low.real * high.real + low.imag * high.imag
        model.require("loss_chord", w_range[0] * l <= chord - (offset - 1e-5) * on)
    elif not is_limited:
        model.between("flow_range", 0, l, (current / scale + slack) ** 2, on)

    price = float(case["weight"] * (case["energy_price"] + case["loss_price"]) * variant["r"]) * scale**2
    flow = Flow(
        ledger.case,
        int(stage.arcs.edge[arc]),
        sender,
        on,
        p,
        q,
        l,
        w,
        scale,
        price,
        is_limited,
        span,
        limits,
    )
    for _ in limits[: None if anchor else 1]:
        add_limit(model, flow, flow.limits.pop())
    model.flows.append(flow)
    return flow


def _add_infeed(model: Model, stage: Stage, ledger: Ledger, arc: int, variant: np.void, on: Any) -> None:
    """An infeed is an arc with no impedance, whose l is its squared apparent power."""
    problem, node, edge = model.problem, int(stage.arcs.end[arc]), int(stage.arcs.edge[arc])
    case = problem.cases[ledger.case]
    flow = _add_flow(model, stage, ledger, arc, variant, on, on, (1.0, 1.0))
    p, q = flow.scale * flow.P, flow.scale * flow.Q
    low, high = (
        float(variant[name] if np.isnan(case["source_v"]) else case["source_v"])
        for name in ("v_low", "v_high")
    )
    if low < high and model.anchor and model.anchor.v_risen is not None:
        low = high = float(model.anchor.v[ledger.case, node])
    setpoint = low * on
    if low < high:
        setpoint = model.setpoints[ledger.case, edge] = model.variable("setpoint")
        model.between("voltage_limit", low, setpoint, high, on)
    if np.isfinite(variant["p_min"]) and not case["is_unlimited"]:
        margin = model.anchor.margin if model.anchor else 0.0
        model.require("least_power", p >= float(variant["p_min"]) * on + margin * flow.l)
    flow.price = float(case["weight"] * variant["mva_price"]) * flow.scale**2
    model.running_costs[stage.number].append(flow.price * flow.l)
    if extra_co2 := float(variant["extra_co2"]):
        model.running_costs[stage.number].append(float(case["weight"] * case["co2_price"]) * extra_co2 * p)
        model.emissions[stage.number].append(float(case["capped_hours"]) * extra_co2 * p)
    ledger.infeeds[node].append((on, low, high))
    ledger.v_fed[node].append(setpoint)
    ledger.p[node].append(p)
    ledger.q[node].append(q)


def _tap_factors(
    model: Model, ledger: Ledger, stage: Stage, arc: int, variant: np.void
) -> tuple[float, float]:
    if model.anchor is None or model.anchor.taps is None:
        low, high = tap_ranges(variant).tolist()
        return low, high
    factor = float(1 + model.anchor.taps[ledger.case, stage.arcs.edge[arc]] * variant["tap_step"]) ** 2
    return factor, factor


def _add_branch(model: Model, stage: Stage, ledger: Ledger, arc: int, variant: np.void, on: Any) -> None:
    arcs = stage.arcs
    edge, sender, start, end = (int(values[arc]) for values in (arcs.edge, arcs.sender, arcs.start, arcs.end))
    r, x, ratio, g, b = (variant[name].tolist() for name in ("r", "x", "ratio", "g", "b"))
    taps = _tap_factors(model, ledger, stage, arc, variant)
    ranges = stage.envelope.v[:, :, ledger.column]
    low, high = ranges[:, start].tolist()

    v_start = ledger.v[start]
    if not is_number(on):
        sag = model.variable("v_sent")
        model.require("voltage_copy", sag <= (high - low + 2e-9) * on)
        v_start = (high + 1e-9) * on - sag
    w, w_range = v_start * (1 / ratio[sender]), (low / ratio[sender], high / ratio[sender])
    if variant["tap_end"] == sender:
        w_range = (w_range[0] / taps[1], w_range[1] / taps[0])
        w = _tapped(model, w, 1 / taps[1], 1 / taps[0])
    flow = _add_flow(model, stage, ledger, arc, variant, on, w, w_range)
    if variant["tap_end"] == sender and taps[0] < taps[1] and flow.is_limited:
        _limit_power_at_tap(model, flow, variant, high / ratio[sender], w_range[1])
    p, q = flow.scale * flow.P, flow.scale * flow.Q
    priced_l = l = flow.scale**2 * flow.l  # noqa: E741
    if model.anchor and stage.envelope.may_invent_losses[ledger.column]:
        # The grid sees the tangent at the AC solution. It is exact there, and leaves nothing to invent.
        seen = model.anchor.flows[ledger.case, edge]
        known = seen["w"] > 0 and (seen["sender"] == sender or model.problem.edges["may_loop"][edge])
        way = 1 if seen["sender"] == sender else -1
        a, c = (way * float(seen[name] / seen["w"]) if known else 0.0 for name in "PQ")
        l = 2 * a * p + 2 * c * q - (a * a + c * c) * w  # noqa: E741
        priced_l = l if flow.price < 0 else priced_l

    u = w - 2 * r * p - 2 * x * q + (r * r + x * x) * l
    v_end = ratio[1 - sender] * u
    if variant["tap_end"] == 1 - sender:
        v_end = _tapped(model, v_end, *taps)
    if not arcs.is_chord[arc]:
        ledger.v_fed[end].append(v_end)
    ledger.v_at[edge, start].append(v_start)
    ledger.v_at[edge, end].append(ledger.v[end] if is_number(on) and not arcs.is_chord[arc] else v_end)
    received_p, received_q = p - r * l, q - x * l
    if skew := complex(variant["skew"]).conjugate():
        active, reactive, way = (received_p, received_q, 1) if sender else (p, q, -1)
        ledger.p[end if sender else start].append(gained := way * (skew.real * active - skew.imag * reactive))
        ledger.q[end if sender else start].append(way * (skew.real * reactive + skew.imag * active))
        ledger.losses.append(-gained)
    if model.problem.edges["may_loop"][edge]:
        u_range = (
            ranges[:, end]
            / ratio[1 - sender]
            / (np.array(taps[::-1]) if variant["tap_end"] == 1 - sender else 1)
        )
        note_angle(
            model,
            ledger,
            flow,
            variant,
            np.sqrt(u_range * w_range),
            float(stage.envelope.current[arc, ledger.column]),
        )
    ledger.p[start].append(-p - g[sender] * w)
    ledger.q[start].append(-q + b[sender] * w)
    ledger.p[end].append(received_p - g[1 - sender] * u)
    ledger.q[end].append(received_q + b[1 - sender] * u)
    ledger.losses.append(r * priced_l + g[sender] * w + g[1 - sender] * u)


def _limit_power_at_tap(model: Model, flow: Flow, variant: np.void, v_high: float, w_high: float) -> None:
    """No tap lowers the current on its own side, which the loading limit at the extreme tap would allow.

    That limit times w, with l·w >= P² + Q², caps the apparent power; a polygon around the circle states it.
    """
    most = math.inf
    for limit in model.problem.limits[variant["first_limit"] : variant["stop_limit"]]:
        by_l, _, by_p, by_q = limit["terms"][flow.sender].tolist()
        if limit["end"] == flow.sender:
            cross = math.hypot(by_p, by_q) * w_high / 2
            most = min(most, (cross + math.sqrt(cross**2 + by_l * v_high)) / by_l)
    for degrees in range(-36, 60, 6) if most < math.inf else ():
        for sign in (1, -1) if flow.span[0].real < 0 else (1,):
            side = sign * cmath.rect(flow.scale / most, math.radians(degrees))
            add_limit(model, flow, (0.0, 0.0, side.real, side.imag, -1.0))


def _tapped(model: Model, v: Any, low: float, high: float) -> Any:
    """Whole tap steps are relaxed to their range; the AC step rounds them."""
    if low == high:
        return low * v
    tapped = model.variable("v_tapped")
    model.require("tap_range", tapped >= low * v)
    model.require("tap_range", tapped <= high * v)
    return tapped
