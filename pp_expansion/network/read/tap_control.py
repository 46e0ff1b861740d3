"""The controllers of each tap, as rows of TAP_CONTROLLER."""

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
from pp_expansion.network.read.columns import cell
from pp_expansion.network.read.controllers import (
    TAP_CONTROLS,
    Controllers,
    Obeyed,
    acts_on,
    characteristic_of,
)
from pp_expansion.network.read.transformers import Cells, tap_fault

_FARTHEST_PERCENT = 45.0
"""A controller that does not check the tap's bounds is followed until it has moved the ratio so far."""


def is_continuous(controller: Any) -> bool:
    return type(controller) is ContinuousTapControl


def controlled_tap_fault(trafo: Cells) -> str | None:
    """Unlike a plan, a controller also starts from a tap that stands beyond its bounds."""
    position, low, high = (cell(trafo, name, None) for name in ("tap_pos", "tap_min", "tap_max"))
    if None in (position, low, high):
        return tap_fault(trafo)
    return tap_fault(trafo | {"tap_min": min(low, position), "tap_max": max(high, position)})


class TapControllers:
    """Collects the rows as the transformers, and the candidates that replace them, are read."""

    def __init__(self, net: pandapowerNet, controllers: Controllers) -> None:
        self._net = net
        self.table = np.zeros(0, TAP_CONTROLLER)
        self._first_of: dict[bytes, int] = {}
        self._of: dict[Element, list[Obeyed]] = defaultdict(list)
        for one in controllers.obeyed(*TAP_CONTROLS, VmSetTapControl):
            for element in acts_on(one.controller):
                self._of[element].append(one)

    def __contains__(self, element: Element) -> bool:
        return element in self._of

    def moving(self, element: Element) -> list[Any]:
        """Return the controllers that move a transformer's tap. All watch the same side."""
        return [one.controller for one in self._of.get(element, ()) if type(one.controller) in TAP_CONTROLS]

    def read(
        self, element: Element, trafo: Cells, vn_kv: dict[int, float], node_of: dict[int, int]
    ) -> Control:
        """Describe what the element's controllers do with this row, which may be its replacement."""
        controllers, side = self._of[element], self.moving(element)[0].side
        setpoints = [one.controller for one in controllers if type(one.controller) is VmSetTapControl]
        rows = np.zeros(len(controllers), TAP_CONTROLLER)
        for row, one in zip(rows, controllers, strict=True):
            row["levels"] = one.levels
            if type(one.controller) is VmSetTapControl:
                self._describe_setpoint(row, one.controller, side, trafo, vn_kv)
            else:
                _describe_tap_control(row, one.controller, element, trafo, vn_kv)
                row["follows_setpoint"] = any(leader.output_element_index == one.row for leader in setpoints)
        first = self._first_of.setdefault(rows.tobytes(), len(self.table))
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
        curve, variable = characteristic_of(self._net, controller), controller.input_variable
        row["kind"], row["tolerance"], row["n_points"] = SETPOINT, controller.tol, len(curve.x_vals)
        row["points"][: len(curve.x_vals)] = np.column_stack([curve.x_vals, curve.y_vals])
        row["measures"] = {"p": ACTIVE_POWER, "q": REACTIVE_POWER}.get(variable[0], CURRENT)
        for at, end in enumerate((side, "lv" if side == "hv" else "hv")):
            bus_kv = vn_kv[trafo[f"{end}_bus"]]
            if variable == "loading_percent":
                rating = trafo["sn_mva"] * cell(trafo, "parallel", 1) * cell(trafo, "df", 1)
                row["weights"][at] = 100 * trafo[f"vn_{end}_kv"] / bus_kv / rating
            elif f"_{end}_" in variable:
                row["weights"][at] = 1 / (math.sqrt(3) * bus_kv) if variable.endswith("_ka") else 1.0


def _describe_tap_control(
    row: Any, controller: Any, element: Element, trafo: Cells, vn_kv: dict[int, float]
) -> None:
    elements = acts_on(controller)

    def setting(name: str) -> float:
        return float(np.broadcast_to(getattr(controller, name), len(elements))[elements.index(element)])

    side, step_percent = controller.side, trafo["tap_step_percent"]
    sign = (1 if trafo["tap_side"] == "hv" else -1) * (-1 if side == "hv" else 1) * np.sign(step_percent)
    sign *= np.sign(math.cos(math.radians(cell(trafo, "tap_step_degree", 0))))
    row["low"], row["high"] = trafo["tap_min"] - trafo["tap_pos"], trafo["tap_max"] - trafo["tap_pos"]
    if not is_continuous(controller):
        row["kind"], row["gain"] = DISCRETE, sign
        row["band"] = setting("vm_lower_pu"), setting("vm_upper_pu")
        row["tolerance"] = abs(step_percent) / 200 + setting("tol")
        return
    target, tolerance, below = setting("vm_set_pu"), setting("tol"), "mv" if side == "mv" else "lv"
    nominal = (
        trafo[f"vn_{below}_kv"] / trafo["vn_hv_kv"] * vn_kv[trafo["hv_bus"]] / vn_kv[trafo[f"{below}_bus"]]
    )
    row["kind"], row["gain"] = CONTINUOUS, sign * 100 / step_percent / nominal
    row["target"], row["tolerance"] = target, tolerance
    row["band"] = target / (1 + tolerance), target / (1 - tolerance)
    if not controller.check_tap_bounds:
        farthest, neutral = _FARTHEST_PERCENT / abs(step_percent), trafo["tap_neutral"] - trafo["tap_pos"]
        row["low"], row["high"] = neutral - farthest, neutral + farthest
