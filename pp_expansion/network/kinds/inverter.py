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
from pp_expansion.network.read.candidates import STANDING_UNITS, job_by_job
from pp_expansion.network.read.columns import active, flags, numbers, texts
from pp_expansion.network.read.controllers import Controllers
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.read.inverter_control import inverters
from pp_expansion.network.read.options import reactive_limits
from pp_expansion.network.read.reader import Reader, make_profile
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
"""What a cell of the column SETTING says for each control, before the power factor."""
_POWER_FACTOR_PATTERN = r"(1|0\.\d*[1-9]\d*)"
"""A number above 0 and at most 1."""
_LEAST_SCALING = 1e-9
"""Stands for a scaling of 0, which would turn an infinite reactive limit into NaN."""
_Q_OF_U = ((0.93, 1.0), (0.97, 0.0), (1.03, 0.0), (1.07, -1.0))
"""Assumed: voltages in pu, and the share of its most reactive power that an inverter supplies there."""


@documented(TABLE, plural=True)
def create_candidate_inverters(net: pp.pandapowerNet, sgens: Any, cost: Any, **columns: Any) -> np.ndarray:
    """Offer a fixed power factor or Q(U) on existing inverters. The settings of one exclude each other."""
    return add_rows(net, TABLE, {"sgen": sgens, "cost": cost} | columns)


def settable_sgens(net: pp.pandapowerNet) -> np.ndarray:
    """Return the mask of the sgens that can be given a setting: they have none, and nothing else operates them."""
    has_no_setting = np.array([_parse_setting(text) is None for text in texts(net.sgen, SETTING)], bool)
    return _unoperated_sgens(net) & has_no_setting


def _unoperated_sgens(net: pp.pandapowerNet) -> np.ndarray:
    """Return the mask of the sgens in service that neither a controller nor the plan operates."""
    is_free = (
        active(net, "sgen") & ~flags(net.sgen, "controllable") & np.isnan(numbers(net.sgen, STANDING_UNITS))
    )
    is_free[[inverter.position for inverter in inverters(net, Controllers(net))]] = False
    return is_free


class Inverters(Kind):
    """A device for each setting or controller, which adds to an sgen what that changes in its reactive power."""

    name = "inverter"
    table = TABLE

    def read(self, reader: Reader, rows: list[Row]) -> None:
        for device in inverter_devices(reader.net, reader.demand, reader.cases, reader.grid.node_of):
            reader.add_device(device)
        for index, text in zip(reader.net.sgen.index, texts(reader.net.sgen, SETTING), strict=True):
            if text and _parse_setting(text) is None:
                message = f'{SETTING} must be like "{_WORDS["fixed"]} 0.95" or "{_WORDS["q(u)"]} 0.95", not "{text}".'
                reader.faults.add("sgen", index, message)
        if rows:
            self._read_candidates(reader, rows)

    def _read_candidates(self, reader: Reader, rows: list[Row]) -> None:
        sgens = reader.net.sgen
        is_settable = settable_sgens(reader.net)
        powers = reader.demand.power("sgen", reader.cases)
        q_ranges = _q_ranges(reader.net)
        seen: set[tuple[int, int]] = set()
        for row in job_by_job(rows):
            position = sgens.index.get_loc(row.sgen)
            if not is_settable[position]:
                reason = f"sgen {row.sgen} is out of service, controllable or has a controller or a setting."
                reader.pass_over(TABLE.name, row, reason)
                continue
            investment = reader.investments.add(self.name, row, exclusive=f"one setting for sgen {row.sgen}")
            if (investment, position) in seen:
                reader.faults.add(TABLE.name, row.index, f"its job has another row for sgen {row.sgen}.")
            seen.add((investment, position))
            reader.add_device(
                Device(
                    self.name,
                    (TABLE.name, row.index),
                    reader.grid.node_of[sgens.bus.iloc[position]],
                    _profile(row, reader.cases, powers[:, position], q_ranges[:, position]),
                    investment,
                    is_inverter=True,
                    # The search buys a job through the device of its first row.
                    is_frozen=row is not reader.investments.items[investment].row,
                    curve=_curve(row),
                )
            )

    def describe(self, row: Row) -> str:
        return f"{_format_setting(row)} on sgen {row.sgen}"

    def build(self, net: pp.pandapowerNet, builds: list[Build]) -> list[Element]:
        sgens = net.sgen
        sgens[SETTING] = sgens.get(SETTING)
        for build in builds:
            row = build.row
            sgens.at[row.sgen, SETTING] = _format_setting(row)
            absorbed_mvar = 0.0
            if row.control == "fixed":
                absorbed_mvar = tangent(row.power_factor) * max(sgens.at[row.sgen, "p_mw"], 0)
            set_cell(sgens, row.sgen, "q_mvar", 0.0 - absorbed_mvar)
        return [("sgen", build.row.sgen) for build in builds]

    def dispatch(
        self, net: pp.pandapowerNet, device: Device, elements: list[Built], p_mw: float, q_mvar: float
    ) -> None:
        add_power(net, elements[0], p_mw, q_mvar)


def _format_setting(row: Row) -> str:
    return f"{_WORDS[row.control]} {row.power_factor:g}"


def _parse_setting(text: str) -> Row | None:
    """Return the control and power factor in a cell of the column SETTING; None if it holds no setting."""
    words, _, number = text.rpartition(" ")
    for control, control_words in _WORDS.items():
        if words == control_words and re.fullmatch(_POWER_FACTOR_PATTERN, number):
            return Row(control=control, power_factor=float(number))
    return None


def _q_ranges(net: pp.pandapowerNet) -> np.ndarray:
    """Return (2, sgens) the least and the most Mvar of each sgen, after its scaling."""
    scaling = np.maximum(numbers(net.sgen, "scaling", 1.0), _LEAST_SCALING)
    return np.multiply(reactive_limits(net, "sgen"), scaling)


def _profile(setting: Row, cases: np.ndarray, power: np.ndarray, q_range: np.ndarray) -> np.ndarray:
    """Return what a setting adds to the reactive power of an sgen that has this complex power in each case."""
    rated_mvar = tangent(setting.power_factor) * np.maximum(power.real, 0)
    absorbing = np.clip(-rated_mvar, *q_range) - power.imag
    supplying = np.clip(rated_mvar, *q_range) - power.imag
    q_max = absorbing if setting.control == "fixed" else supplying
    return make_profile(cases, q_min=absorbing, q_max=q_max, q_rated=rated_mvar, q_base=-power.imag)


def _curve(setting: Row) -> tuple[tuple[float, float], ...]:
    return () if setting.control == "fixed" else _Q_OF_U


def inverter_devices(
    net: pp.pandapowerNet, demand: Demand, cases: np.ndarray, node_of: dict[int, int]
) -> list[Device]:
    """Return the devices of the sgens that have a controller or a setting today.

    Such an sgen stays in the demand, and its device adds what the controller or setting changes.
    """
    return [*_controller_devices(net, demand, cases, node_of), *_setting_devices(net, demand, cases, node_of)]


def _setting_devices(
    net: pp.pandapowerNet, demand: Demand, cases: np.ndarray, node_of: dict[int, int]
) -> list[Device]:
    """Return a device for each sgen that an earlier plan has given a setting."""
    if SETTING not in net.sgen:
        return []
    powers = demand.power("sgen", cases)
    q_ranges = _q_ranges(net)
    settings = [_parse_setting(text) for text in texts(net.sgen, SETTING)]
    devices = []
    for position in np.flatnonzero(_unoperated_sgens(net)):
        if setting := settings[position]:
            element = ("sgen", int(net.sgen.index[position]))
            node = node_of[net.sgen.bus.iloc[position]]
            profile = _profile(setting, cases, powers[:, position], q_ranges[:, position])
            devices.append(
                Device(Inverters.name, element, node, profile, is_inverter=True, curve=_curve(setting))
            )
    return devices


def _controller_devices(
    net: pp.pandapowerNet, demand: Demand, cases: np.ndarray, node_of: dict[int, int]
) -> list[Device]:
    """Return a device for each sgen in service whose reactive power follows a controller."""
    if not demand.device_inverters:
        return []
    powers = demand.power("sgen", cases)
    q_ranges = _q_ranges(net)
    scalings = numbers(net.sgen, "scaling", 1.0) * active(net, "sgen")
    devices = []
    for inverter in demand.device_inverters:
        position = inverter.position
        scaling = scalings[position]
        if not scaling > 0:
            continue
        # The controller sees the sgen's power before its scaling.
        corners, unscaled = inverter.curve(powers[:, position] / scaling)
        fields = {name: value * scaling for name, value in unscaled.items()}
        for name in ("q_min", "q_max"):
            fields[name] = np.clip(fields[name] - fields["q_base"], *q_ranges[:, position]) + fields["q_base"]
        control = None
        if inverter.restarts:
            is_saturating = inverter.controller.q_prio and np.isfinite(inverter.most_mva)
            most_mva = inverter.most_mva * scaling if is_saturating else np.inf
            control = InverterControl(inverter.levels, 1 / inverter.controller.damping_coef, most_mva)
        devices.append(
            Device(
                Inverters.name,
                ("sgen", int(net.sgen.index[position])),
                node_of[net.sgen.bus.iloc[position]],
                make_profile(cases, **fields),
                is_inverter=True,
                curve=tuple(map(tuple, corners.tolist())),
                control=control,
            )
        )
    return devices
