"""Decides which controllers of net.controller a plan obeys, and says why it does not obey the others.

`tap_control.py` and `inverter_control.py` translate the obeyed controllers of taps and inverters, and
`flow/controllers.py` runs them.
"""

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
"""The classes of controller that a plan can obey."""
SETPOINT_VARIABLES = ("p_hv_mw", "p_lv_mw", "q_hv_mvar", "q_lv_mvar", "i_hv_ka", "i_lv_ka", "loading_percent")
"""The columns of res_trafo that a VmSetTapControl may go by."""
_HIGHEST_LEVEL_BIT = 60
"""A controller's levels must fit into the bits of an int64. Any further levels share this bit."""
_STALE_REMEDY = (
    "The toolbox leaves controllers behind when it drops, fuses or renumbers: "
    "drop this one, and create it anew."
)


class Obeyed(NamedTuple):
    """A controller that the plan runs."""

    row: int
    """Its index in net.controller."""
    controller: Any
    levels: int
    """A bit for each level in which it acts."""


def _in_service(net: pandapowerNet) -> dict[int, Any]:
    """Return the controllers that are in service, by their index in net.controller."""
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
    """Record the controllers that point at something which is no longer there, or that have no level."""
    if not len(net.get("controller", ())):
        return
    for row, controller in _in_service(net).items():
        if type(controller) in KNOWN:
            _check_targets(net, row, controller, faults)
    has_no_level = net.controller.level.isna() & flags(net.controller, "in_service")
    for row in net.controller.index[has_no_level]:
        faults.add("controller", row, "level is empty, which run_control refuses. The usual value is 0.")


def _check_targets(net: pandapowerNet, row: int, controller: Any, faults: Faults) -> None:
    """Record the first missing row that a controller needs, or else each of its sgens that is at another bus."""
    name = type(controller).__name__
    targets = acts_on(controller)
    if type(controller) is DiscreteShuntController:
        targets.append(("bus", controller.controlled_bus))
    if type(controller) is VmSetTapControl:
        targets.append(("controller", controller.output_element_index))
        targets.append(("characteristic", controller.characteristic_index))
    for table, index in targets:
        if table not in net or index not in net[table].index:
            message = f"this {name} needs {table} {index}, which is not in net.{table}."
            faults.add("controller", row, f"{message} {_STALE_REMEDY}")
            return
    if type(controller) is DERController:
        for (table, index), bus in zip(targets, controller.bus, strict=True):
            if bus != net[table].at[index, "bus"]:
                message = f"this {name} measures at bus {bus}, but {table} {index} is not there."
                faults.add("controller", row, f"{message} {_STALE_REMEDY}")


def _why_not_run(net: pandapowerNet) -> dict[int, str]:
    """Return the reason for each controller in service that is not obeyed, by its index."""
    controllers = _in_service(net)
    reasons = {}
    for row, controller in controllers.items():
        if reason := _why_unsupported(net, controller):
            reasons[row] = reason
    reasons |= _conflicts({row: controllers[row] for row in controllers if row not in reasons})

    # A setpoint is run only together with the tap controller that it leads.
    for row, controller in controllers.items():
        if row in reasons or type(controller) is not VmSetTapControl:
            continue
        led = controller.output_element_index
        if led not in controllers or led in reasons or type(controllers[led]) not in TAP_CONTROLS:
            reasons[row] = "the tap controller that it leads is not"
        elif controllers[led].vm_set_pu is None or acts_on(controllers[led]) != acts_on(controller):
            reasons[row] = "the tap controller that it leads has no vm_set_pu, or other transformers"
    return reasons


def _conflicts(controllers: dict[int, Any]) -> dict[int, str]:
    """Return a reason for the controllers that share a tap or a shunt, unless all watch the same side."""
    sharing = defaultdict(list)
    for row, controller in controllers.items():
        if type(controller) is not DERController:
            is_setpoint = type(controller) is VmSetTapControl
            for element in acts_on(controller):
                sharing[element, is_setpoint].append(row)
    reasons: dict[int, str] = {}
    for ((table, index), _), rows in sharing.items():
        # A controller that has no side agrees with no other.
        sides = {getattr(controllers[row], "side", row) for row in rows}
        if len(sides) > 1:
            reasons |= dict.fromkeys(rows, f"they would work against each other on {table} {index}")
    return reasons


def _why_unsupported(net: pandapowerNet, controller: Any) -> str | None:
    """Say why a controller cannot be modelled, or None if it can. A subclass may do anything, so none is known."""
    kind = type(controller)
    if kind not in KNOWN:
        return f"the plan obeys only {listing(known.__name__ for known in KNOWN)}"
    if kind is DERController:
        return _inverter_fault(controller)
    if kind is VmSetTapControl:
        return _setpoint_fault(net, controller)
    if kind is DiscreteShuntController and controller.shunt_index in net.shunt.index:
        return _shunt_fault(net, controller)
    return None


def _inverter_fault(controller: Any) -> str | None:
    if isinstance(controller.q_model, str) or isinstance(controller.pqv_area, str):
        return "pandapower.from_json has lost its q_model or pqv_area"
    if controller.element != "sgen" or not np.all(controller.sn_mva > 0):
        return "it needs sgens that have an sn_mva"
    return None


def _setpoint_fault(net: pandapowerNet, controller: Any) -> str | None:
    if controller.input_element != "res_trafo" or controller.input_variable not in SETPOINT_VARIABLES:
        return f"it must go by one of {listing(SETPOINT_VARIABLES, len(SETPOINT_VARIABLES))} in res_trafo"
    curve = characteristic_of(net, controller)
    if type(curve) is not Characteristic or len(curve.x_vals) > MOST_POINTS:
        return f"it needs a plain Characteristic of up to {MOST_POINTS} points"
    if np.any(np.diff(curve.x_vals) < 0):
        return "the x_values of its Characteristic do not ascend"
    return None


def _shunt_fault(net: pandapowerNet, controller: Any) -> str | None:
    shunt = net.shunt.loc[controller.shunt_index].to_dict()
    step_max = getattr(controller, "step_max", 0)
    counts = (controller.increment, shunt["step"], step_max)
    are_whole = all(count >= 0 and count % 1 == 0 for count in counts)
    if not (are_whole and controller.increment and shunt["q_mvar"]):
        return "its shunt needs a q_mvar, and whole numbers for step, max_step and the increment"
    if not cell(shunt, "step_dependency_table", False):
        return None
    tabled_steps = set()
    table = net.get("shunt_characteristic_table")
    if table is not None:
        rows = table[table.id_characteristic == cell(shunt, "id_characteristic_table", -1)]
        tabled_steps = set(numbers(rows, "step"))
    highest_step = int(max(shunt["step"], step_max))
    if not controller.check_step_bounds or not tabled_steps >= set(range(highest_step + 1)):
        return "it can reach a step that shunt_characteristic_table lacks"
    return None


def characteristic_of(net: pandapowerNet, controller: Any) -> Any:
    """Return the curve of a VmSetTapControl, or None if the net lacks it."""
    if "characteristic" not in net:
        return None
    return net["characteristic"]["object"].get(controller.characteristic_index)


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
        self._in_service = _in_service(net)
        self._not_run = _why_not_run(net)
        is_obeyed = _mask_without(net, self._not_run)
        self._obeyed = _in_order(net.controller[is_obeyed]) if is_obeyed.any() else []

    def obeyed(self, *classes: type) -> list[Obeyed]:
        """Return the obeyed controllers of these classes, in the order in which run_control asks them."""
        return [entry for entry in self._obeyed if type(entry.controller) in classes]

    @property
    def start_matters(self) -> bool:
        """Whether the state in which the controllers come to rest may depend on where they start.

        It does not if all are inverter controllers of the first level that keep their active power.
        """
        return any(
            type(entry.controller) is not DERController or entry.levels != 1 or _saturates(entry.controller)
            for entry in self._obeyed
        )

    def notes(self) -> list[str]:
        """Return a note for each reason why controllers are not run."""
        by_reason = defaultdict(list)
        for row, reason in sorted(self._not_run.items()):
            by_reason[reason].append(f"{row} ({type(self._in_service[row]).__name__})")
        return [f"Controller {listing(names)} is not run: {reason}." for reason, names in by_reason.items()]


def _in_order(table: pd.DataFrame) -> list[Obeyed]:
    """Return rows of net.controller by their `order`. The nth lowest level that occurs becomes bit n."""
    table = table.iloc[np.argsort(numbers(table, "order", 0.0), kind="stable")]
    all_levels = np.unique(np.concatenate([np.atleast_1d(levels) for levels in table.level]))
    entries = []
    for row, controller, levels in zip(table.index, table["object"], table.level, strict=True):
        bits = np.minimum(np.searchsorted(all_levels, np.atleast_1d(levels)), _HIGHEST_LEVEL_BIT)
        entries.append(Obeyed(row, controller, sum({1 << int(bit) for bit in bits})))
    return entries


def _saturates(controller: Any) -> bool:
    """Whether a DERController gives up active power for reactive."""
    return bool(controller.q_prio and np.isfinite(np.asarray(controller.saturate_sn_mva, float)).any())
