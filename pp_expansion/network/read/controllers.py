"""Which controllers of net.controller a plan obeys, and why not the others."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import (
    Characteristic,
    ContinuousTapControl,
    DERController,
    DiscreteTapControl,
    VmSetTapControl,
)
from pandapower.control.controller.shunt_control import DiscreteShuntController

from pp_expansion.core.errors import Faults, listing
from pp_expansion.model.controllers import MOST_POINTS
from pp_expansion.network.read.columns import cell, flags, numbers

TAP_CONTROLS = (DiscreteTapControl, ContinuousTapControl)
KNOWN = (*TAP_CONTROLS, VmSetTapControl, DiscreteShuntController, DERController)
SETPOINT_VARIABLES = ("p_hv_mw", "p_lv_mw", "q_hv_mvar", "q_lv_mvar", "i_hv_ka", "i_lv_ka", "loading_percent")
_MOST_LEVELS = 60
_STALE = "The toolbox leaves controllers behind when it drops, fuses or renumbers: drop this one, and create it anew."


class Obeyed(NamedTuple):
    """A controller that the plan runs."""

    row: int
    """Its index in net.controller."""
    controller: Any
    levels: int
    """A bit for each level in which it acts."""


def _in_service(net: pandapowerNet) -> dict[int, Any]:
    if not len(net.get("controller", ())):
        return {}
    return net.controller["object"][flags(net.controller, "in_service")].to_dict()


def acts_on(controller: Any) -> list[tuple[str, int]]:
    """Return the elements of a controller of a known class. For a setpoint they are those that it measures."""
    if type(controller) is DiscreteShuntController:
        table, indices = "shunt", controller.shunt_index
    elif type(controller) is VmSetTapControl:
        table, indices = controller.input_element.removeprefix("res_"), controller.input_element_index
    else:
        table, indices = controller.element, controller.element_index
    return [(table, int(index)) for index in np.atleast_1d(indices)]


def check_controllers(net: pandapowerNet, faults: Faults) -> None:
    """Record those that point at something which is no longer there."""
    for row, controller in _in_service(net).items():
        if type(controller) not in KNOWN:
            continue
        name, targets = type(controller).__name__, acts_on(controller)
        if type(controller) is DiscreteShuntController:
            targets.append(("bus", controller.controlled_bus))
        if type(controller) is VmSetTapControl:
            targets += [("controller", controller.output_element_index)]
            targets += [("characteristic", controller.characteristic_index)]
        missing = [
            (table, index) for table, index in targets if table not in net or index not in net[table].index
        ]
        for table, index in missing[:1]:
            faults.add(
                "controller", row, f"this {name} needs {table} {index}, which is not in net.{table}. {_STALE}"
            )
        if not missing and type(controller) is DERController:
            for (table, index), bus in zip(targets, controller.bus, strict=True):
                if bus != net[table].at[index, "bus"]:
                    message = f"this {name} measures at bus {bus}, but {table} {index} is not there. {_STALE}"
                    faults.add("controller", row, message)
    if len(net.get("controller", ())):
        for row in net.controller.index[net.controller.level.isna() & flags(net.controller, "in_service")]:
            faults.add("controller", row, "level is empty, which run_control refuses. The usual value is 0.")


def _why_not_run(net: pandapowerNet) -> dict[int, str]:
    """Return the reason for each controller in service that is not obeyed."""
    controllers = _in_service(net)
    reasons = {row: reason for row, one in controllers.items() if (reason := _fault_of(net, one))}
    sharing = defaultdict(list)
    for row, controller in controllers.items():
        if row not in reasons and type(controller) is not DERController:
            for element in acts_on(controller):
                sharing[element, type(controller) is VmSetTapControl].append(row)
    for ((table, index), _), rows in sharing.items():
        sides = {getattr(controllers[row], "side", row) for row in rows}
        if len(sides) > 1:
            reasons |= dict.fromkeys(rows, f"they would work against each other on {table} {index}")
    for row, controller in controllers.items():
        if row not in reasons and type(controller) is VmSetTapControl:
            led = controller.output_element_index
            if led not in controllers or led in reasons or type(controllers[led]) not in TAP_CONTROLS:
                reasons[row] = "the tap controller that it leads is not"
            elif controllers[led].vm_set_pu is None or acts_on(controllers[led]) != acts_on(controller):
                reasons[row] = "the tap controller that it leads has no vm_set_pu, or other transformers"
    return reasons


def _fault_of(net: pandapowerNet, controller: Any) -> str | None:
    """A subclass may do anything, so only the classes themselves count."""
    kind = type(controller)
    if kind not in KNOWN:
        return f"the plan obeys only {listing(known.__name__ for known in KNOWN)}"
    if kind is DERController:
        if any(isinstance(part, str) for part in (controller.q_model, controller.pqv_area)):
            return "pandapower.from_json has lost its q_model or pqv_area"
        if controller.element != "sgen" or not np.all(controller.sn_mva > 0):
            return "it needs sgens that have an sn_mva"
    if kind is VmSetTapControl:
        if controller.input_element != "res_trafo" or controller.input_variable not in SETPOINT_VARIABLES:
            return f"it must go by one of {listing(SETPOINT_VARIABLES, len(SETPOINT_VARIABLES))} in res_trafo"
        curve = characteristic_of(net, controller)
        if type(curve) is not Characteristic or len(curve.x_vals) > MOST_POINTS:
            return f"it needs a plain Characteristic of up to {MOST_POINTS} points"
        if np.any(np.diff(curve.x_vals) < 0):
            return "the x_values of its Characteristic do not ascend"
    if kind is DiscreteShuntController and controller.shunt_index in net.shunt.index:
        return _shunt_fault(net, controller)
    return None


def _shunt_fault(net: pandapowerNet, controller: Any) -> str | None:
    shunt = net.shunt.loc[controller.shunt_index].to_dict()
    counts = [controller.increment, shunt["step"], getattr(controller, "step_max", 0)]
    if not all(count >= 0 and count % 1 == 0 for count in counts) or not (
        controller.increment and shunt["q_mvar"]
    ):
        return "its shunt needs a q_mvar, and whole numbers for step, max_step and the increment"
    if cell(shunt, "step_dependency_table", False):
        table = net.get("shunt_characteristic_table")
        is_its = (
            [] if table is None else table.id_characteristic == cell(shunt, "id_characteristic_table", -1)
        )
        steps = set() if table is None else set(numbers(table[is_its], "step"))
        if not controller.check_step_bounds or not steps >= set(range(int(max(counts[1:])) + 1)):
            return "it can reach a step that shunt_characteristic_table lacks"
    return None


def characteristic_of(net: pandapowerNet, controller: Any) -> Any:
    return (
        net["characteristic"]["object"].get(controller.characteristic_index)
        if "characteristic" in net
        else None
    )


def obeyed(net: pandapowerNet) -> np.ndarray:
    """Return the mask of the rows of net.controller that the plan and its AC check run."""
    return _mask_without(net, _why_not_run(net))


def _mask_without(net: pandapowerNet, not_run: dict[int, str]) -> np.ndarray:
    if not len(net.get("controller", ())):
        return np.zeros(0, bool)
    return flags(net.controller, "in_service") & ~net.controller.index.isin(list(not_run))


class Controllers:
    """Which controllers of a net are run, and why the others are not."""

    def __init__(self, net: pandapowerNet) -> None:
        self._in_service, self._not_run = _in_service(net), _why_not_run(net)
        is_obeyed = _mask_without(net, self._not_run)
        self._obeyed = _in_order(net.controller[is_obeyed]) if is_obeyed.any() else []

    def obeyed(self, *classes: type) -> list[Obeyed]:
        """Return those of some classes, in the order in which run_control asks them."""
        return [one for one in self._obeyed if type(one.controller) in classes]

    @property
    def start_matters(self) -> bool:
        """Whether they may come to rest elsewhere if they start elsewhere. Plain inverters alone do not."""
        return any(
            type(one.controller) is not DERController or one.levels != 1 or saturates(one.controller)
            for one in self._obeyed
        )

    def notes(self) -> list[str]:
        """Return a note for each reason why some are not run."""
        names = defaultdict(list)
        for row, reason in sorted(self._not_run.items()):
            names[reason].append(f"{row} ({type(self._in_service[row]).__name__})")
        return [f"Controller {listing(alike)} is not run: {reason}." for reason, alike in names.items()]


def _in_order(table: pd.DataFrame) -> list[Obeyed]:
    table = table.iloc[np.argsort(numbers(table, "order", 0.0), kind="stable")]
    known = np.unique(np.concatenate([np.atleast_1d(levels) for levels in table.level]))
    found = []
    for row, controller, levels in zip(table.index, table["object"], table.level, strict=True):
        bits = np.minimum(np.searchsorted(known, np.atleast_1d(levels)), _MOST_LEVELS)
        found.append(Obeyed(row, controller, sum({1 << int(bit) for bit in bits})))
    return found


def saturates(controller: Any) -> bool:
    """Whether a DERController gives up active power for reactive."""
    return bool(controller.q_prio and np.isfinite(np.asarray(controller.saturate_sn_mva, float)).any())
