"""Translates the obeyed controllers of each transformer's tap into TAP_CONTROLLER records."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np
from pandapower import pandapowerNet
from pandapower.control import ContinuousTapControl, VmSetTapControl

from pp_expansion.model.controllers import (
    ACTIVE_POWER,
    CONTINUOUS,
    CURRENT,
    DISCRETE,
    REACTIVE_POWER,
    SETPOINT,
    TAP_CONTROLLER,
)
from pp_expansion.network.read.branches import Control, Element
from pp_expansion.network.read.columns import Cells, cell
from pp_expansion.network.read.controllers import (
    TAP_CONTROLS,
    Controllers,
    Obeyed,
    acts_on,
    characteristic_of,
)
from pp_expansion.network.read.transformers import tap_fault

_FARTHEST_PERCENT = 45.0
"""A controller that does not check the tap's bounds is followed until it has moved the ratio so far."""


def is_continuous(controller: Any) -> bool:
    return type(controller) is ContinuousTapControl


def controlled_tap_fault(trafo: Cells) -> str | None:
    """Say why a controller cannot move this tap, or None. Unlike a plan, it may start beyond the tap's bounds."""
    position, low, high = (cell(trafo, name, None) for name in ("tap_pos", "tap_min", "tap_max"))
    if None in (position, low, high):
        return tap_fault(trafo)
    return tap_fault(trafo | {"tap_min": min(low, position), "tap_max": max(high, position)})


class TapControllers:
    """Collects the records in `table` as the transformers, and the candidates that replace them, are read."""

    def __init__(self, net: pandapowerNet, controllers: Controllers) -> None:
        self._net = net
        self.table = np.zeros(0, TAP_CONTROLLER)
        self._first_row_of: dict[bytes, int] = {}
        self._controllers_of: dict[Element, list[Obeyed]] = defaultdict(list)
        for entry in controllers.obeyed(*TAP_CONTROLS, VmSetTapControl):
            for element in acts_on(entry.controller):
                self._controllers_of[element].append(entry)

    def __contains__(self, element: Element) -> bool:
        return element in self._controllers_of

    def moving(self, element: Element) -> list[Any]:
        """Return the controllers that move a transformer's tap. All watch the same side."""
        return [
            entry.controller
            for entry in self._controllers_of.get(element, ())
            if type(entry.controller) in TAP_CONTROLS
        ]

    def read(
        self, element: Element, trafo: Cells, vn_kv: dict[int, float], node_of: dict[int, int]
    ) -> Control:
        """Add the records of what the element's controllers do with `trafo`: its row, or that of its replacement."""
        controllers = self._controllers_of[element]
        side = self.moving(element)[0].side
        setpoints = [entry.controller for entry in controllers if type(entry.controller) is VmSetTapControl]
        rows = np.zeros(len(controllers), TAP_CONTROLLER)
        for row, entry in zip(rows, controllers, strict=True):
            row["levels"] = entry.levels
            if type(entry.controller) is VmSetTapControl:
                self._describe_setpoint(row, entry.controller, side, trafo, vn_kv)
            else:
                _describe_tap_control(row, entry.controller, element, trafo, vn_kv)
                row["follows_setpoint"] = any(
                    leader.output_element_index == entry.row for leader in setpoints
                )
        # Equal runs of records are stored once.
        first = self._first_row_of.setdefault(rows.tobytes(), len(self.table))
        if first == len(self.table):
            self.table = np.append(self.table, rows)
        settings = tuple(rows[name].tobytes() for name in ("kind", "levels", "band", "target", "gain"))
        return Control(
            watched=node_of.get(trafo[f"{side}_bus"], -1),
            settings=(*settings, element if setpoints else None),
            rows=(first, first + len(rows)),
            reach=(math.floor(min(rows["low"].min(), 0)), math.ceil(max(rows["high"].max(), 0))),
        )

    def _describe_setpoint(
        self, row: Any, controller: Any, side: str, trafo: Cells, vn_kv: dict[int, float]
    ) -> None:
        """Fill in the record of a VmSetTapControl. `side` is the one that its tap controller watches."""
        curve = characteristic_of(self._net, controller)
        variable = controller.input_variable
        row["kind"] = SETPOINT
        row["tolerance"] = controller.tol
        row["n_points"] = len(curve.x_vals)
        row["points"][: len(curve.x_vals)] = np.column_stack([curve.x_vals, curve.y_vals])
        row["measures"] = {"p": ACTIVE_POWER, "q": REACTIVE_POWER}.get(variable[0], CURRENT)

        # The weights turn per-unit values at the watched end, and at the other, into the variable's unit.
        other_side = "lv" if side == "hv" else "hv"
        for position, end in enumerate((side, other_side)):
            bus_kv = vn_kv[trafo[f"{end}_bus"]]
            if variable == "loading_percent":
                rating = trafo["sn_mva"] * cell(trafo, "parallel", 1) * cell(trafo, "df", 1)
                row["weights"][position] = 100 * trafo[f"vn_{end}_kv"] / bus_kv / rating
            elif f"_{end}_" in variable:
                row["weights"][position] = 1 / (math.sqrt(3) * bus_kv) if variable.endswith("_ka") else 1.0


def _describe_tap_control(
    row: Any, controller: Any, element: Element, trafo: Cells, vn_kv: dict[int, float]
) -> None:
    """Fill in the record of a discrete or continuous tap controller, for one of its transformers."""
    elements = acts_on(controller)

    def setting(name: str) -> float:
        """Return this transformer's value of an attribute, which may be a scalar or have one for each."""
        return float(np.broadcast_to(getattr(controller, name), len(elements))[elements.index(element)])

    step_percent = trafo["tap_step_percent"]
    direction = _lowering_direction(trafo, controller.side)
    row["low"] = trafo["tap_min"] - trafo["tap_pos"]
    row["high"] = trafo["tap_max"] - trafo["tap_pos"]
    if not is_continuous(controller):
        row["kind"] = DISCRETE
        row["gain"] = direction
        row["band"] = setting("vm_lower_pu"), setting("vm_upper_pu")
        row["tolerance"] = abs(step_percent) / 200 + setting("tol")  # half a step in pu, and tol
        return

    target = setting("vm_set_pu")
    tolerance = setting("tol")
    lower_side = "mv" if controller.side == "mv" else "lv"
    rated_ratio = trafo[f"vn_{lower_side}_kv"] / trafo["vn_hv_kv"]
    ratio_pu = rated_ratio * vn_kv[trafo["hv_bus"]] / vn_kv[trafo[f"{lower_side}_bus"]]
    row["kind"] = CONTINUOUS
    row["gain"] = direction * 100 / step_percent / ratio_pu
    row["target"] = target
    row["tolerance"] = tolerance
    row["band"] = target / (1 + tolerance), target / (1 - tolerance)
    if not controller.check_tap_bounds:
        most_steps = _FARTHEST_PERCENT / abs(step_percent)
        neutral = trafo["tap_neutral"] - trafo["tap_pos"]
        row["low"] = neutral - most_steps
        row["high"] = neutral + most_steps


def _lowering_direction(trafo: Cells, watched_side: str) -> float:
    """Return 1 if a higher tap position lowers the voltage on the watched side, and -1 if it raises it."""
    by_tap_side = 1 if trafo["tap_side"] == "hv" else -1
    by_watched_side = -1 if watched_side == "hv" else 1
    by_angle = np.sign(math.cos(math.radians(cell(trafo, "tap_step_degree", 0))))
    return by_tap_side * by_watched_side * np.sign(trafo["tap_step_percent"]) * by_angle
