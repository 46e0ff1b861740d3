"""What holds at the nodes in one case: their voltages, their power balance and their voltage rise; and the case's cost.

For the limit on the voltage rise, a case is modelled once more without its generators, as its *reference*, and the two
are compared. Taps and the other devices are free to differ between the two, which only relaxes the limit.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.ranges import voltage_bands
from pp_expansion.model.reduce import only_cases
from pp_expansion.solve.formulation.arcs import possible_variants
from pp_expansion.solve.formulation.parts import Model, Reference, Stage, is_number

_RISE_TANGENTS_PU = (0.92, 0.96, 1.0, 1.04)
"""The voltages at which the limit on the rise is exact."""
_ROOT_TANGENTS = 5
"""The number of tangents on the root of a squared voltage, for loads that go with the voltage."""
_lists: Any = partial(defaultdict, list)


@dataclass
class CaseTerms:
    """The terms of one case, collected by node while the arcs and devices are added."""

    case: int
    column: int
    """The case's position among those of its stage, which is its column in the envelope."""
    v: dict[int, Any] = field(default_factory=dict)
    """By node: its squared voltage, which is 0 while it is dark."""
    p: dict[int, list[Any]] = field(default_factory=_lists)
    """By node: the MW that arrive from arcs and devices."""
    q: dict[int, list[Any]] = field(default_factory=_lists)
    """By node: the Mvar that arrive."""
    v_fed: dict[int, list[Any]] = field(default_factory=_lists)
    """By node: the voltage that each variant of its arcs gives it while that is on, else 0."""
    v_at: dict[tuple[int, int], list[Any]] = field(default_factory=_lists)
    """By edge and node: the node's voltage while the edge is closed, else 0."""
    infeeds: dict[int, list[tuple[Any, float, float]]] = field(default_factory=_lists)
    """By node: whether each variant of its infeed is on, and the range of its setpoint."""
    lags: dict[int, list[tuple[Any, Any]]] = field(default_factory=_lists)
    """By edge that may loop: each flow's part of the angle across it, and by how much that may be off."""
    losses: list[Any] = field(default_factory=list)
    """In MW."""
    consumed: list[Any] = field(default_factory=list)
    """Demand less generation, in MW."""


def add_voltages(model: Model, stage: Stage, case_terms: CaseTerms) -> None:
    """Add the squared voltage of each node, which is within its range while the node is supplied."""
    anchor = model.anchor
    if anchor is None:
        low, high = stage.envelope.v[:, :, case_terms.column]
        low, high = low - 1e-9, high + 1e-9
    else:
        # A corrected model may stray from the envelope, which holds for exact flows.
        low, high = voltage_bands(model.problem, np.array([case_terms.case]))[:, :, 0]
        if anchor.v_rise_limit is not None:
            high = np.fmin(high, anchor.v_rise_limit[case_terms.case])
        is_infeed = np.isin(np.arange(len(low)), stage.arcs.end[stage.arcs.start < 0])
        margins = np.where(is_infeed, 0.0, anchor.margin)
        low, high = low + margins, high - margins
    for node, supplied in stage.supplied.items():
        case_terms.v[node] = model.variable("v")
        model.between("voltage_limit", float(low[node]), case_terms.v[node], float(high[node]), supplied)


def add_open_lines(model: Model, stage: Stage, case_terms: CaseTerms) -> None:
    """Tie each edge's copies of the voltages to the nodes, and let what hangs open at a node charge."""
    problem = model.problem
    low, high = stage.envelope.v[:, :, case_terms.column].tolist()
    for edge, ends in enumerate(problem.edges["ends"].tolist()):
        closed = stage.closed.get(edge, 0)
        for end, node in enumerate(ends):
            if ends[0] < 0 or node not in case_terms.v:
                continue
            copies = case_terms.v_at[edge, node]
            if len(copies) == 1 and copies[0] is case_terms.v[node]:
                continue
            v_open = case_terms.v[node] - sum(copies)
            is_open = stage.supplied[node] - closed
            if model.scope.must_close[stage.number, edge] or (is_number(is_open) and is_open == 0):
                model.require("voltage_copy", v_open == 0)
                continue
            if copies:
                model.require("voltage_copy", v_open >= low[node] * is_open)
                model.require("voltage_copy", v_open <= high[node] * is_open)
            _add_stub(model, stage, case_terms, edge, end, v_open, high[node])


def _add_stub(
    model: Model, stage: Stage, case_terms: CaseTerms, edge: int, end: int, v_open: Any, v_high: float
) -> None:
    """Add what an open edge draws at one end. `v_open` is that node's voltage while the edge is open, else 0."""
    problem = model.problem
    node = int(problem.edges["ends"][edge, end])
    if not problem.variants["stub_b"][problem.variants_of(edge), end].any():
        return
    variants = problem.variants[possible_variants(problem, model.scope, stage.number, edge)]
    upgraded = sum(model.units[stage.number][option] for option in problem.options_of(edge))
    for name, terms, sign in (("stub_g", case_terms.p, -1), ("stub_b", case_terms.q, 1)):
        values = variants[name][:, end].tolist()
        power = values[0] * v_open
        if max(values) - min(values) > 1e-9:
            # Which cable hangs open is known only to lie between the options; this errs on the bound's side.
            extra = model.variable("stub_extra", None)
            for share in (v_open, v_high * upgraded):
                model.require("stub", extra >= (min(values) - values[0]) * share)
                model.require("stub", extra <= (max(values) - values[0]) * share)
            power = power + extra
        terms[node].append(sign * power)
        if sign < 0:
            case_terms.losses.append(power)


def add_power_balance(model: Model, stage: Stage, case_terms: CaseTerms) -> None:
    """Let what arrives at each node meet its demand, and let it have the voltage that its feeder gives it.

    Each balance is divided by the highest current into its node, which keeps the rows of all voltage levels alike.
    """
    problem, nodes, arcs = model.problem, model.problem.nodes, stage.arcs
    demand_p, demand_q = problem.p[case_terms.case].tolist(), problem.q[case_terms.case].tolist()
    scales = np.full(len(nodes), 1e-4)
    np.maximum.at(scales, arcs.end, stage.envelope.current[:, case_terms.column])
    for node, v in case_terms.v.items():
        p, q = demand_p[node], demand_q[node]
        if problem.cases["is_emergency"][case_terms.case]:  # only then may a node with demand be dark
            p, q = p * stage.supplied[node], q * stage.supplied[node]
        if nodes["has_zip"][node] and (p or q):
            vm = _square_root(model, v, *stage.envelope.v[:, node, case_terms.column].tolist())
            p = p * _demand_factor(model, case_terms, node, vm, nodes["zip_p"][node].tolist())
            q = q * _demand_factor(model, case_terms, node, vm, nodes["zip_q"][node].tolist())
        p = p + float(nodes["g"][node]) * v
        q = q - float(nodes["b"][node]) * v
        if nodes["v_held"][node]:
            q = q - _held_voltage(model, stage, case_terms, node)
        lost = float(nodes["g_lost"][node]) * v
        case_terms.consumed.append(p - lost)
        case_terms.losses.append(lost)
        scale = float(scales[node])
        model.require("active_balance", (sum(case_terms.p[node]) - p) / scale == 0)
        model.require("reactive_balance", (sum(case_terms.q[node]) - q) / scale == 0)
        fed = case_terms.v_fed[node]
        if len(fed) > 1 or fed[0] is not v:
            model.require("voltage", v == sum(fed))


def _held_voltage(model: Model, stage: Stage, case_terms: CaseTerms, node: int) -> Any:
    """Return the reactive power of a node's generators. If it has limits, a bound takes it as free within them."""
    held, low, high = model.problem.nodes[["v_held", "q_low", "q_high"]][node].tolist()
    is_held = math.isinf(low) and math.isinf(high)
    if model.anchor and model.anchor.exact:
        at_anchor = float(model.anchor.v[case_terms.case, node])
        is_held = not abs(at_anchor - held) > 1e-7
        limit = high if at_anchor < held else low
        if not is_held and math.isfinite(limit):
            return limit * stage.supplied[node]
    if is_held and not case_terms.infeeds[node]:
        model.require("held_voltage", case_terms.v[node] == held * stage.supplied[node])
    least = min(low, 0.0) if low > -math.inf else None
    most = max(high, 0.0) if high < math.inf else None
    return model.variable("q_held", least, most)


def _demand_factor(model: Model, case_terms: CaseTerms, node: int, vm: Any, shares: list[float]) -> Any:
    """Return the factor on a demand of which these shares have a constant current and a constant impedance."""
    v = case_terms.v[node]
    return 1 + shares[0] * (vm - 1) + shares[1] * (v - 1) - _at_infeed(model, case_terms, node, shares)


def _at_infeed(model: Model, case_terms: CaseTerms, node: int, shares: list[float]) -> Any:
    """Return the share that the voltage adds to a node's demand while it has an infeed on, which runpp ignores."""
    total = 0
    for on, *setpoints in case_terms.infeeds[node]:
        parts = np.array([shares[0] * (np.sqrt(setpoints) - 1), shares[1] * (np.array(setpoints) - 1)])
        share = model.variable("ignored_share")
        model.between(
            "voltage_dependence", float(parts.min(axis=1).sum()), share, float(parts.max(axis=1).sum()), on
        )
        total += share
    return total


def _square_root(model: Model, v: Any, low: float, high: float) -> Any:
    """Return a variable between the chord and the tangents of the root of v, for v from low to high."""
    vm = model.variable("vm")
    vm_low, vm_high = math.sqrt(low), math.sqrt(high)
    for point in np.linspace(vm_low, vm_high, _ROOT_TANGENTS).tolist():
        model.require("voltage_dependence", vm <= (v / point + point) / 2)
    model.require("voltage_dependence", vm >= (v + vm_low * vm_high) / (vm_low + vm_high) - 1e-9)
    return vm


def add_operating_cost(model: Model, stage: Stage, case_terms: CaseTerms) -> None:
    """Add a case's cost and emissions. The demand and the losses are priced in place of what the infeeds deliver."""
    case = model.problem.cases[case_terms.case]
    weight, energy_price, loss_price = (
        float(case[name]) for name in ("weight", "energy_price", "loss_price")
    )
    losses, consumed = sum(case_terms.losses), sum(case_terms.consumed)
    costs = model.running_costs[stage.number]
    costs += [weight * (energy_price + loss_price) * losses, weight * energy_price * consumed]
    if case["capped_hours"] > 0:
        model.emissions[stage.number].append(
            float(case["capped_hours"]) * model.problem.grid_co2 * (losses + consumed)
        )


def with_references(problem: Problem) -> tuple[Problem, list[Reference]]:
    """Append the cases without generators. Only a plain Problem gets any, and none in which devices tie the cases."""
    nodes = problem.nodes
    n_cases = len(problem.cases)
    is_tied = problem.pool_demand.size or any(device.coupled for device in problem.devices)
    if not problem.generation.size or is_tied or not problem.is_plain:
        return problem, []
    generating = problem.generation != 0
    for device in problem.devices:
        if device.generates:
            generating[:, device.node] |= device.profile["p_max"] > 0
    references: list[Reference] = []
    for level in np.unique(nodes["level"][nodes["most_rise"] > 0]):
        can_rise = generating[:, nodes["level"] <= level].any(axis=1) & ~problem.cases["merged"]
        for case in np.flatnonzero(can_rise):
            references.append(Reference(int(case), n_cases + len(references), int(level)))

    extended = only_cases(problem, np.array([*range(n_cases), *(reference.case for reference in references)]))
    levels = np.array([-1] * n_cases + [reference.level for reference in references])
    is_off = nodes["level"] <= levels[:, None]
    demand = extended.p + 1j * extended.q + extended.generation * is_off
    cases = extended.cases.copy()
    added = cases[n_cases:]  # they cost nothing, and need keep no limit
    added["hours"] = added["weight"] = added["capped_hours"] = 0
    added["dg_room"] = np.inf
    added["is_unlimited"] = True
    for device in extended.devices:
        device.profile["weight"][n_cases:] = 0
        if device.generates or device.is_inverter:
            for name in ("p_min", "p_max", "q_min", "q_max"):
                device.profile[name][is_off[:, device.node]] = 0
    s_peak = np.maximum(extended.s_peak, np.abs(demand))
    return replace(
        extended, cases=cases, p=demand.real.copy(), q=demand.imag.copy(), s_peak=s_peak
    ), references


def add_rise_limits(model: Model, stage: Stage, all_case_terms: list[CaseTerms]) -> None:
    """Require v <= (sqrt(v of the reference) + most rise)², with the root replaced by tangents, which lie above it."""
    problem = model.problem
    by_case = {case_terms.case: case_terms for case_terms in all_case_terms}
    for case, without, level in model.references:
        if case not in by_case:
            continue
        for infeed in range(problem.n_sources):
            if (case, infeed) in model.setpoints and problem.edges["stop"][infeed] == infeed + 1:
                model.require(
                    "held_setpoint", model.setpoints[case, infeed] == model.setpoints[without, infeed]
                )
        for node, supplied in stage.supplied.items():
            if problem.nodes["level"][node] != level:
                continue
            rise = float(problem.nodes["most_rise"][node])
            for vm_pu in _RISE_TANGENTS_PU:
                allowed = (1 + rise / vm_pu) * by_case[without].v[node] + rise * (vm_pu + rise) * supplied
                model.require("voltage_rise", by_case[case].v[node] <= allowed)
