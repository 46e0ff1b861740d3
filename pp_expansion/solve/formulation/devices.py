"""The injections of the devices in one stage, and what the devices state for themselves."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_expansion.model.problem import Device
from pp_expansion.model.violations import FEASIBLE
from pp_expansion.solve.formulation.balance import Ledger
from pp_expansion.solve.formulation.parts import Model, Stage, is_number


@dataclass
class _Operating:
    """The Operating protocol."""

    model: Model
    cases: np.ndarray
    units: Any
    max_units: int
    p: list[Any]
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
        self.model.costs.append(self.model.tie * power)


def add_devices(model: Model, stage: Stage, ledgers: list[Ledger]) -> None:
    problem, scope = model.problem, model.scope
    cases = problem.cases[[ledger.case for ledger in ledgers]]
    exact, pooled = bool(model.anchor and model.anchor.exact), defaultdict(list)
    generated: dict[int, list[Any]] = defaultdict(list)
    for number, device in enumerate(problem.devices):
        units = 1 if device.investment < 0 else model.units[stage.number][device.investment]
        most = 1 if device.investment < 0 else int(scope.high[stage.number, device.investment])
        if not scope.nodes[device.node] or most == 0:
            continue
        model.require("supplied_first", units <= most * stage.supplied.get(device.node, 0))
        if device.node not in stage.supplied:
            continue
        powers = [_add_injection(model, stage, ledger, number, units, most) for ledger in ledgers]
        device.constrain(_Operating(model, cases, units, most, powers, exact))
        for ledger, p in zip(ledgers, powers, strict=True):
            pooled[ledger.case, device.pool].append(p)
            generated[ledger.case] += [p] * device.generates
    for ledger in ledgers:
        if np.isfinite(room := float(problem.cases["dg_room"][ledger.case])):
            model.require("dg_share", sum(generated[ledger.case]) <= room + FEASIBLE)
        for pool, demand in enumerate(problem.pool_demand[ledger.case].tolist()):
            model.require("shared_demand", sum(pooled[ledger.case, pool]) == -demand)


def _add_injection(model: Model, stage: Stage, ledger: Ledger, number: int, units: Any, most: int) -> Any:
    device, case = model.problem.devices[number], model.problem.cases[ledger.case]
    profile = dict(zip(device.profile.dtype.names or (), device.profile[ledger.case].tolist(), strict=True))
    exact = bool(model.anchor and model.anchor.exact)

    def within(name: str) -> Any:
        low, high = profile[f"{name}_min"], profile[f"{name}_max"]
        if low == high:
            return low * units
        if name == "q" and device.curve and model.anchor and exact:
            vm_pu = np.sqrt(np.nan_to_num(model.anchor.v[ledger.case, device.node], nan=1.0).clip(0))
            return float(
                np.clip(profile["q_rated"] * np.interp(vm_pu, *np.transpose(device.curve)), low, high)
            )
        if name == "q" and device.q_step and exact:
            steps = model.variable("steps", 0, most, integer=True)
            model.require("device_range", steps <= units)
            return device.q_step * steps
        power = model.variable(f"device_{name}")
        model.between("device_range", low, power, high, units)
        return power

    p = within("p")
    q = setting = profile["q_per_p"] * p + within("q")
    if not is_number(q) or not is_number(p):
        for a, b, c in device.capability:
            model.require("capability", a * p + b * q <= c * units)
    if device.is_shunt:
        q = _times_voltage(model, stage, ledger, device, setting, profile["q_max"] * most)
    model.injections[ledger.case, number] = (p, setting)
    ledger.p[device.node].append(p)
    ledger.q[device.node].append(q)
    ledger.consumed.append(-p)
    model.case_costs[ledger.case].append(profile["weight"] * profile["price"] * p)
    if any(device.cycling_prices) and profile["weight"]:
        cycling = model.variable("cycling")
        model.require("cycling_cost", cycling >= -device.cycling_prices[0] * p)
        model.require("cycling_cost", cycling >= device.cycling_prices[1] * p)
        model.case_costs[ledger.case].append(profile["weight"] * cycling)
    if case["capped_hours"] > 0:
        model.emissions[stage.number].append(float(case["capped_hours"]) * device.co2_t_per_mwh * p)
    if exact and not device.coupled and device.pool < 0:
        model.costs.append(model.tie * (-p if profile["price"] <= max(case["energy_price"], 0) else p))
    return p


def _times_voltage(model: Model, stage: Stage, ledger: Ledger, device: Device, b: Any, most: float) -> Any:
    """A shunt's output b·v, within McCormick's envelope, or at the AC voltage in an exact dispatch."""
    v, supplied = ledger.v[device.node], stage.supplied[device.node]
    if is_number(b):
        return b * v
    if model.anchor and model.anchor.exact:
        return b * float(model.anchor.v[ledger.case, device.node])
    low, high = stage.envelope.v[:, device.node, ledger.column].tolist()
    if model.problem.cases["merged"][ledger.case]:
        low, high = model.problem.nodes[["v_min", "v_max"]][device.node].tolist()
    q = model.variable("device_q")
    model.require("shunt", q >= low * b)
    model.require("shunt", q <= high * b)
    model.require("shunt", q <= low * b + most * (v - low * supplied))
    model.require("shunt", q >= high * b + most * (v - high * supplied))
    return q
