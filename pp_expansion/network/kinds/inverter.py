"""The reactive power of existing inverters: what their controllers do, and the settings that a plan may give them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandapower as pp

from pp_expansion.model.controllers import InverterControl
from pp_expansion.model.problem import Device
from pp_expansion.network.kinds.base import Build, Built, Kind, add_power, set_cell, tangent
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import active, flags, numbers, texts
from pp_expansion.network.read.controllers import Controllers
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.read.inverter_control import inverters
from pp_expansion.network.read.jobs import job_by_job
from pp_expansion.network.read.options import reactive_limits
from pp_expansion.network.read.reader import Reader, make_profile
from pp_expansion.network.read.standing import UNITS
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.rows import add_rows
from pp_expansion.network.tables.schema import JOB, START_PLAN, Column, candidate_table, documented

CONTROL = Column(
    "control",
    str,
    "Whether it always absorbs at that power factor, or goes from supplying to absorbing as its voltage rises.",
    default="fixed",
    choices=("fixed", "q(u)"),
)
POWER_FACTOR = Column("power_factor", float, "The lowest at which it runs.", default=0.95, above=0, maximum=1)
TABLE = candidate_table(
    "inverter",
    "New settings for the reactive power of existing sgens, in place of their own q_mvar.",
    Column("sgen", int, "The existing generator.", required=True, refers_to="sgen"),
    CONTROL,
    POWER_FACTOR,
    START_PLAN,
    JOB,
)
SETTING = "expansion_q_control"
"""The column of net.sgen that says in words what a plan has set. An sgen keeps to it in later studies."""
_WORDS = {"fixed": "power factor", "q(u)": "Q(U) down to power factor"}
_SHARE = r"(1|0\.\d*[1-9]\d*)"
_Q_OF_U = ((0.93, 1.0), (0.97, 0.0), (1.03, 0.0), (1.07, -1.0))
"""Assumed: voltages in pu, and the share of its most reactive power that an inverter supplies there."""


@documented(TABLE, plural=True)
def create_candidate_inverters(net: pp.pandapowerNet, sgens: Any, cost: Any, **columns: Any) -> np.ndarray:
    """Offer a fixed power factor or Q(U) on existing inverters. The settings of one exclude each other."""
    return add_rows(net, TABLE, {"sgen": sgens, "cost": cost} | columns)


def settable_sgens(net: pp.pandapowerNet) -> np.ndarray:
    """Return the mask of those in service that have no setting, and that neither a controller nor the plan operates."""
    return _unoperated(net, Controllers(net)) & np.array(
        [_read_setting(text) is None for text in texts(net.sgen, SETTING)], bool
    )


def _unoperated(net: pp.pandapowerNet, controllers: Controllers) -> np.ndarray:
    is_free = active(net, "sgen") & ~flags(net.sgen, "controllable") & np.isnan(numbers(net.sgen, UNITS))
    is_free[[inverter.position for inverter in inverters(net, controllers)]] = False
    return is_free


class Inverters(Kind):
    name = "inverter"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        for device in inverter_devices(reader.net, reader.demand, reader.cases, reader.grid.node_of):
            reader.add_device(device)
        for index, text in zip(reader.net.sgen.index, texts(reader.net.sgen, SETTING), strict=True):
            if text and _read_setting(text) is None:
                message = f'{SETTING} must be like "{_WORDS["fixed"]} 0.95" or "{_WORDS["q(u)"]} 0.95", not "{text}".'
                reader.faults.add("sgen", index, message)
        if not rows:
            return
        sgens, is_settable, seen = reader.net.sgen, settable_sgens(reader.net), set[tuple[int, int]]()
        power, q_range = reader.demand.power("sgen", reader.cases), _q_range(reader.net)
        for row in job_by_job(rows):
            at = sgens.index.get_loc(row.sgen)
            if not is_settable[at]:
                reader.pass_over(
                    TABLE.name,
                    row,
                    f"sgen {row.sgen} is out of service, controllable or has a controller or a setting.",
                )
                continue
            number = reader.investments.add(self.name, row, exclusive=f"one setting for sgen {row.sgen}")
            if (number, at) in seen:
                reader.faults.add(TABLE.name, row.index, f"its job has another row for sgen {row.sgen}.")
            seen.add((number, at))
            reader.add_device(
                Device(
                    self.name,
                    (TABLE.name, row.index),
                    reader.grid.node_of[sgens.bus.iloc[at]],
                    _profile(row, reader.cases, power[:, at], q_range[:, at]),
                    number,
                    is_inverter=True,
                    is_frozen=row is not reader.investments.items[number].row,
                    curve=_curve(row),
                )
            )

    def describe(self, row: Row) -> str:
        return f"{_setting(row)} on sgen {row.sgen}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        sgens = net.sgen
        sgens[SETTING] = sgens.get(SETTING)
        for row in (build.row for build in builds):
            sgens.at[row.sgen, SETTING] = _setting(row)
            absorbed = (
                tangent(row.power_factor) * max(sgens.at[row.sgen, "p_mw"], 0) * (row.control == "fixed")
            )
            set_cell(sgens, row.sgen, "q_mvar", 0.0 - absorbed)
        return [("sgen", build.row.sgen) for build in builds]

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        add_power(net, elements[0], p_mw, q_mvar)


def _setting(row: Row) -> str:
    return f"{_WORDS[row.control]} {row.power_factor:g}"


def _read_setting(text: str) -> Row | None:
    """Return the control and power factor of which `_setting` makes these words, if there are any."""
    words, _, number = text.rpartition(" ")
    controls = [control for control, own in _WORDS.items() if own == words]
    if not controls or not re.fullmatch(_SHARE, number):
        return None
    return Row(control=controls[0], power_factor=float(number))


def _q_range(net: pp.pandapowerNet) -> np.ndarray:
    return np.multiply(reactive_limits(net, "sgen"), np.maximum(numbers(net.sgen, "scaling", 1.0), 1e-9))


def _profile(setting: Row, cases: np.ndarray, power: np.ndarray, q_range: np.ndarray) -> np.ndarray:
    """Return what a setting adds to the reactive power of an sgen that has this complex power in each case."""
    most, own = tangent(setting.power_factor) * np.maximum(power.real, 0), power.imag
    low, high = (np.clip(sign * most, *q_range) - own for sign in (-1, 1))
    is_fixed = setting.control == "fixed"
    return make_profile(cases, q_min=low, q_max=low if is_fixed else high, q_rated=most, q_base=-own)


def _curve(setting: Row) -> tuple[tuple[float, float], ...]:
    return () if setting.control == "fixed" else _Q_OF_U


def inverter_devices(
    net: pp.pandapowerNet, demand: Demand, cases: np.ndarray, node_of: dict[int, int]
) -> list[Device]:
    """These sgens stay in the demand, and a device adds what their setting or controller changes."""
    return [*_controlled(net, demand, cases, node_of), *_set_earlier(net, demand, cases, node_of)]


def _set_earlier(
    net: pp.pandapowerNet, demand: Demand, cases: np.ndarray, node_of: dict[int, int]
) -> list[Device]:
    if SETTING not in net.sgen:
        return []
    devices, power, q_range = [], demand.power("sgen", cases), _q_range(net)
    settings = [_read_setting(text) for text in texts(net.sgen, SETTING)]
    for at in np.flatnonzero(_unoperated(net, Controllers(net))):
        if setting := settings[at]:
            element, node = ("sgen", int(net.sgen.index[at])), node_of[net.sgen.bus.iloc[at]]
            profile = _profile(setting, cases, power[:, at], q_range[:, at])
            devices.append(
                Device(Inverters.name, element, node, profile, is_inverter=True, curve=_curve(setting))
            )
    return devices


def _controlled(
    net: pp.pandapowerNet, demand: Demand, cases: np.ndarray, node_of: dict[int, int]
) -> list[Device]:
    if not demand.following:
        return []
    devices, power, q_range = [], demand.power("sgen", cases), _q_range(net)
    scaling = numbers(net.sgen, "scaling", 1.0) * active(net, "sgen")
    for inverter in (one for one in demand.following if scaling[one.position] > 0):
        at, controller = inverter.position, inverter.controller
        corners, unscaled = inverter.curve(power[:, at] / scaling[at])
        values = {name: value * scaling[at] for name, value in unscaled.items()}
        for name in ("q_min", "q_max"):
            values[name] = np.clip(values[name] - values["q_base"], *q_range[:, at]) + values["q_base"]
        control = None
        if inverter.restarts:
            is_saturating = controller.q_prio and np.isfinite(inverter.most_mva)
            most_mva = inverter.most_mva * scaling[at] if is_saturating else np.inf
            control = InverterControl(inverter.levels, 1 / controller.damping_coef, most_mva)
        devices.append(
            Device(
                Inverters.name,
                ("sgen", int(net.sgen.index[at])),
                node_of[net.sgen.bus.iloc[at]],
                make_profile(cases, **values),
                is_inverter=True,
                curve=tuple(map(tuple, corners.tolist())),
                control=control,
            )
        )
    return devices
