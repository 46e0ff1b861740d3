"""The injections of the devices in one stage, and what the devices state for themselves."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_expansion.core import meter
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.model.problem import Device
from pp_expansion.model.violations import FEASIBLE
from pp_expansion.solve.formulation.balance import Ledger
from pp_expansion.solve.formulation.parts import Model, Stage, is_number


@dataclass
class DeviceInModel:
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
    problem, scope, exact = model.hourly, model.scope, bool(model.anchor and model.anchor.exact)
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
        device.constrain(DeviceInModel(model, problem.cases[cases], units, most, powers, exact))
        if device.is_capped:
            _add_allowance(model, device, cases, powers)
        for case, p in zip(cases, powers, strict=True):
            pooled[case, device.pool].append(p)
            generated[case] += [p] * device.generates
        for ledger in ledgers:
            _connect(model, stage, ledger, number, most)
    for case in cases:
        if np.isfinite(room := float(problem.cases["dg_room"][case])):
            model.require("dg_share", sum(generated[case]) <= room + FEASIBLE)
        for pool, demand in enumerate(problem.pool_demand[case].tolist()):
            model.require("shared_demand", sum(pooled[case, pool]) == -demand)


def _running(model: Model, units: Any, most: int, supplied: Any) -> Any:
    """Return the units that run after an outage: all of them while their node has supply."""
    if is_number(supplied) or is_number(units):
        return units * supplied
    running = model.variable("running")
    model.require("running_if_built", running <= units)
    model.require("running_if_built", running >= units - most * (1 - supplied))
    return running


def _add_allowance(model: Model, device: Device, cases: list[int], powers: list[Any]) -> None:
    """A mean may span several years, so it is not counted."""
    own, margin = model.hourly.cases[cases], model.anchor.margin if model.anchor else 0.0
    hours = own["hours"] * ~own["merged"] * (-1 if device.profile["p_min"].any() else 1) / HOURS_PER_YEAR
    for year in np.unique(own["year"][hours != 0]):
        counted = np.flatnonzero(own["year"] == year).tolist()
        allowance = float(device.profile["allowance"][cases[counted[0]]]) * (1 - margin) / HOURS_PER_YEAR
        model.require("curtailed_energy", sum(float(hours[at]) * powers[at] for at in counted) <= allowance)


def _connect(model: Model, stage: Stage, ledger: Ledger, number: int, most: int) -> None:
    """Let a device inject into one case of the grid."""
    device = model.problem.devices[number]
    if model.coarse:
        own, hours = model.coarse.shares, slice(*model.coarse.shares.indptr[ledger.case : ledger.case + 2])
        parts = list(zip(own.data[hours].tolist(), own.indices[hours].tolist(), strict=True))
        p, q = (sum(share * model.injections[case, number][at] for share, case in parts) for at in (0, 1))
    else:
        p, q = model.injections[ledger.case, number]
    if device.is_shunt:
        q = _times_voltage(
            model, stage, ledger, device, q, float(device.profile["q_max"][ledger.case]) * most
        )
    ledger.p[device.node].append(p)
    ledger.q[device.node].append(q)
    ledger.consumed.append(-p)


def _add_output(model: Model, stage: Stage, at: int, number: int, units: Any, most: int) -> Any:
    """Add what a device does in one of its cases, with its cost, and return its p."""
    device, case = model.hourly.devices[number], model.hourly.cases[at]
    profile = dict(zip(device.profile.dtype.names or (), device.profile[at].tolist(), strict=True))
    exact = bool(model.anchor and model.anchor.exact)

    def within(name: str) -> Any:
        low, high = profile[f"{name}_min"], profile[f"{name}_max"]
        if low == high:
            return low * units
        if device.is_controlled and model.anchor and model.anchor.dispatch:
            return float(getattr(model.anchor.dispatch, name)[at, number])
        if name == "q" and device.q_step and exact:
            steps = model.variable("steps", 0, most, integer=True)
            model.require("device_range", steps <= units)
            return device.q_step * steps
        power = model.variable(f"device_{name}")
        model.between("device_range", low, power, high, units)
        return power

    p = within("p")
    q = profile["q_per_p"] * p + within("q")
    if not is_number(q) or not is_number(p):
        for a, b, c in device.capability:
            model.require("capability", a * p + b * q <= c * units)
    model.injections[at, number] = (p, q)
    model.running_costs[stage.number].append(profile["weight"] * profile["price"] * p)
    model.running_costs[stage.number].append(cycling_cost(model, device, profile["weight"], p))
    if case["capped_hours"] > 0:
        model.emissions[stage.number].append(float(case["capped_hours"]) * device.co2_t_per_mwh * p)
    if exact and not device.coupled and device.pool < 0:
        model.costs.append(model.tie * (-p if profile["price"] <= max(case["energy_price"], 0) else p))
    return p


def cycling_cost(model: Model, device: Device, weight: float, p: Any) -> Any:
    if not (weight and any(device.cycling_prices)):
        return 0.0
    hourly = model.variable("cycling")
    model.require("cycling_cost", hourly >= -device.cycling_prices[0] * p)
    model.require("cycling_cost", hourly >= device.cycling_prices[1] * p)
    return weight * hourly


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
