"""The devices in the model: their injections in each case, their costs, and what each kind states for itself.

`least_cycle_costs` builds a small model of devices alone, for bounds that put a price on power instead of a grid.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_expansion.core import meter
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.model.plan import FEASIBILITY_TOL
from pp_expansion.model.problem import Device, Problem
from pp_expansion.solve.formulation.balance import CaseTerms
from pp_expansion.solve.formulation.highs import Program, Request
from pp_expansion.solve.formulation.parts import Model, Stage, is_number, value
from pp_expansion.solve.formulation.scope import Scope


@dataclass
class DeviceInModel:
    """What a device sees of the model in one stage. It implements the `Operating` protocol."""

    model: Model
    cases: np.ndarray
    """The records of the cases that it runs in."""
    units: Any
    """The units that stand: a variable or a number."""
    max_units: int
    p: list[Any]
    """The MW that it injects in each case."""
    exact: bool

    @property
    def points(self) -> np.ndarray:
        """Another name for `cases`, which custom kinds may use."""
        return self.cases

    def variable(self, high: float, integer: bool = False) -> Any:
        return self.model.variable("device_state", 0, None if np.isinf(high) else high, integer)

    def require(self, relation: Any) -> None:
        self.model.require("device", relation)

    def prefer_less(self, power: Any) -> None:
        self.model.costs.append(self.model.tie_breaker * power)


def add_devices(model: Model, stage: Stage, all_case_terms: list[CaseTerms]) -> None:
    """Add all devices of a stage, and the limits that they share: on generation, and the demand of each pool."""
    problem, scope = model.hourly, model.scope
    cases = problem.cases_of(stage.number).tolist()
    pooled: dict[tuple[int, int], list[Any]] = defaultdict(list)
    generated: dict[int, list[Any]] = defaultdict(list)
    for number, device in enumerate(problem.devices):
        units = 1 if device.investment < 0 else model.units[stage.number][device.investment]
        most = 1 if device.investment < 0 else int(scope.high[stage.number, device.investment])
        if not scope.nodes[device.node] or most == 0:
            continue
        meter.checkpoint()
        supplied = stage.supplied.get(device.node, 0)
        if problem.cases["is_emergency"][cases].any():
            units = _running(model, units, most, supplied)
        model.require("supplied_first", units <= most * supplied)
        if device.node not in stage.supplied:
            continue
        powers = [_add_output(model, stage, case, number, units, most) for case in cases]
        device.constrain(DeviceInModel(model, problem.cases[cases], units, most, powers, model.is_exact))
        if device.is_capped:
            _add_allowance(model, device, cases, powers)
        for case, p in zip(cases, powers, strict=True):
            pooled[case, device.pool].append(p)
            if device.generates:
                generated[case].append(p)
        for case_terms in all_case_terms:
            _connect(model, stage, case_terms, number, most)
    for case in cases:
        room = float(problem.cases["dg_room"][case])
        if np.isfinite(room):
            model.require("dg_share", sum(generated[case]) <= room + FEASIBILITY_TOL)
        for pool, demand in enumerate(problem.pool_demand[case].tolist()):
            model.require("shared_demand", sum(pooled[case, pool]) == -demand)


def _running(model: Model, units: Any, max_units: int, supplied: Any) -> Any:
    """Return the units that run after an outage: all of them while their node has supply."""
    if is_number(supplied) or is_number(units):
        return units * supplied
    running = model.variable("running")
    model.require("running_if_built", running <= units)
    model.require("running_if_built", running >= units - max_units * (1 - supplied))
    return running


def _add_allowance(model: Model, device: Device, cases: list[int], powers: list[Any]) -> None:
    """Limit the energy that a device moves in each year. A mean may span several years, so it is not counted."""
    records = model.hourly.cases[cases]
    sign = -1 if device.profile["p_min"].any() else 1  # it only draws, or only injects
    shares = records["hours"] * ~records["merged"] * sign / HOURS_PER_YEAR
    for year in np.unique(records["year"][shares != 0]):
        counted = np.flatnonzero(records["year"] == year).tolist()
        allowance = (
            float(device.profile["allowance"][cases[counted[0]]]) * (1 - model.margin) / HOURS_PER_YEAR
        )
        mean_power = sum(float(shares[column]) * powers[column] for column in counted)
        model.require("curtailed_energy", mean_power <= allowance)


def _connect(model: Model, stage: Stage, case_terms: CaseTerms, number: int, max_units: int) -> None:
    """Let a device inject into one case of the grid."""
    device = model.problem.devices[number]
    if model.coarse:
        # A case of a coarse grid sees a weighted mean of the device's hours.
        shares = model.coarse.shares
        entries = slice(shares.indptr[case_terms.case], shares.indptr[case_terms.case + 1])
        hours = list(zip(shares.data[entries].tolist(), shares.indices[entries].tolist(), strict=True))
        p = sum(share * model.injections[case, number][0] for share, case in hours)
        q = sum(share * model.injections[case, number][1] for share, case in hours)
    else:
        p, q = model.injections[case_terms.case, number]
    if device.is_shunt:
        most_q = float(device.profile["q_max"][case_terms.case]) * max_units
        q = _times_voltage(model, stage, case_terms, device, q, most_q)
    case_terms.p[device.node].append(p)
    case_terms.q[device.node].append(q)
    case_terms.consumed.append(-p)


def _add_output(model: Model, stage: Stage, case_number: int, number: int, units: Any, max_units: int) -> Any:
    """Add what a device does in one of its cases, with its cost, and return its p."""
    device, case = model.hourly.devices[number], model.hourly.cases[case_number]
    profile = dict(zip(device.profile.dtype.names or (), device.profile[case_number].tolist(), strict=True))

    def within(name: str) -> Any:
        """Return the device's "p" or "q" within its range."""
        low, high = profile[f"{name}_min"], profile[f"{name}_max"]
        if low == high:
            return low * units
        if device.is_controlled and model.anchor and model.anchor.dispatch:
            return float(getattr(model.anchor.dispatch, name)[case_number, number])
        if name == "q" and device.q_step and model.is_exact:
            steps = model.variable("steps", 0, max_units, integer=True)
            model.require("device_range", steps <= units)
            return device.q_step * steps
        power = model.variable(f"device_{name}")
        model.between("device_range", low, power, high, units)
        return power

    p = within("p")
    q = profile["q_per_p"] * p + within("q")
    if not is_number(q) or not is_number(p):
        for by_p, by_q, limit in device.capability:
            model.require("capability", by_p * p + by_q * q <= limit * units)
    model.injections[case_number, number] = (p, q)
    model.running_costs[stage.number].append(profile["weight"] * profile["price"] * p)
    model.running_costs[stage.number].append(_cycling_cost(model, device, profile["weight"], p))
    if case["capped_hours"] > 0:
        model.emissions[stage.number].append(float(case["capped_hours"]) * device.co2_t_per_mwh * p)
    if model.is_exact and not device.coupled and device.pool < 0:
        is_cheap = profile["price"] <= max(case["energy_price"], 0)
        model.costs.append(model.tie_breaker * (-p if is_cheap else p))
    return p


def _cycling_cost(model: Model, device: Device, weight: float, p: Any) -> Any:
    """Return the present cost of the wear from drawing or delivering p, in a case of this weight."""
    if not (weight and any(device.cycling_prices)):
        return 0.0
    hourly = model.variable("cycling")
    model.require("cycling_cost", hourly >= -device.cycling_prices[0] * p)
    model.require("cycling_cost", hourly >= device.cycling_prices[1] * p)
    return weight * hourly


def _times_voltage(
    model: Model, stage: Stage, case_terms: CaseTerms, device: Device, b: Any, most_b: float
) -> Any:
    """Return a shunt's output b·v: within McCormick's envelope, or at the AC voltage in an exact dispatch."""
    v, supplied = case_terms.v[device.node], stage.supplied[device.node]
    if is_number(b):
        return b * v
    if model.anchor and model.anchor.exact:
        return b * float(model.anchor.v[case_terms.case, device.node])
    low, high = stage.envelope.v[:, device.node, case_terms.column].tolist()
    if model.problem.cases["merged"][case_terms.case]:
        low, high = model.problem.nodes[["v_min", "v_max"]][device.node].tolist()
    q = model.variable("device_q")
    model.require("shunt", q >= low * b)
    model.require("shunt", q <= high * b)
    model.require("shunt", q <= low * b + most_b * (v - low * supplied))
    model.require("shunt", q >= high * b + most_b * (v - high * supplied))
    return q


def least_cycle_costs(
    problem: Problem, devices: list[Device], cases: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Return the least cost of one unit of each device, at these (devices, cases) prices per MW that it injects.

    Devices such as storage keep their own constraints over their cycles. The cost is convex in the units, so more of
    them cost at least as much each. It is -inf if it could not be found.
    """
    model = Model(problem, Scope.whole(problem), None)
    costs = []
    for device, device_prices in zip(devices, prices.tolist(), strict=True):
        profile = device.profile[cases]
        powers = [model.variable("device_p", low, high) for low, high in profile[["p_min", "p_max"]].tolist()]
        max_units = 1 if device.investment < 0 else int(problem.investments["max_units"][device.investment])
        device.constrain(DeviceInModel(model, problem.cases[cases], 1, max_units, powers, exact=False))
        terms = zip(device_prices, profile["weight"].tolist(), powers, strict=True)
        costs.append(sum(price * p + _cycling_cost(model, device, weight, p) for price, weight, p in terms))
    model.pyomo.cost = pyo.Objective(expr=sum(costs))
    if Program(model.pyomo).solve(Request(0.0), relax=True).objective is None:
        return np.full(len(devices), -np.inf)
    return np.array([value(cost) for cost in costs])
