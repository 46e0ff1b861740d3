"""The package's one call of pandapower.runpp and its one call of runpp_3ph, with what a net needs to get through."""

from __future__ import annotations

import copy
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged

from pp_expansion.network.read.columns import active, flags, numbers, texts
from pp_expansion.network.read.controllers import obeyed
from pp_expansion.network.read.demand import ASYMMETRIC
from pp_expansion.network.read.options import enforces_q_limits, numerical_options, obeyed_options
from pp_expansion.network.read.ranges import BUS_COLUMNS, POWER_FLOW, SHORT_CIRCUIT, THREE_PHASE
from pp_expansion.network.write.copies import working_copy
from pp_expansion.network.write.rows import adding_rows

_JUMPER_TOLERANCES_MVA = (1e-6, 1e-4)
"""Looser tolerances to try in turn: rounding keeps the mismatch at a line of a micro-ohm above runpp's own."""
_MOST_CONTROL_STEPS = 100
"""The rounds after which run_control gives up."""
_MOST_3PH_ITERATIONS = 100
"""The max_iteration of runpp_3ph."""
_NO_SOLUTION = (pp.LoadflowNotConverged, NetCalculationNotConverged, UserWarning)
"""What runpp raises for a net that it cannot solve; the last where a closed coupler joins different setpoints."""

_NULLABLE_COLUMN = "id_characteristic_table"
"""The column that pandapower itself keeps as Int64."""


def converging_options(
    net: pp.pandapowerNet, with_controllers: bool = False, from_results: bool = False
) -> dict[str, Any] | None:
    """Solve the net, and return what runpp needed beyond its defaults; None if it does not converge.

    The defaults go first, then the user's numerical options, then looser tolerances. numba stays off, as compiling
    would take longer than it saves. `from_results` tries the defaults from the net's results before all else.
    """
    use_plain_dtypes(net)
    attempts = _attempts(numerical_options(net))
    always = obeyed_options(net) | {"numba": False}
    kept = {name: net[name] for name in ("user_pf_options", "switch", "controller") if name in net}
    net["user_pf_options"] = {}
    net["switch"] = with_z_ohm(net.switch)
    if with_controllers and (is_run := obeyed(net)).any():
        net["controller"] = _fresh_controllers(net, is_run)
        always |= {"run_control": True, "max_iter": _MOST_CONTROL_STEPS}
    try:
        if from_results:
            with suppress(*_NO_SOLUTION):
                pp.runpp(net, **always, init="results")
                return {}
        for options in attempts:
            with suppress(*_NO_SOLUTION):
                start = {} if "init" in options else _default_start(net)
                pp.runpp(net, **always, **(start | options))
                return options
        return None
    except ControllerNotConverged:  # no option of runpp mends that
        return None
    finally:
        net.update(kept)


def _attempts(users_options: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the numerical options to try runpp with, in turn."""
    attempts: list[dict[str, Any]] = [{}]
    if users_options:
        attempts.append(users_options)
    return attempts + [users_options | {"tolerance_mva": mva} for mva in _JUMPER_TOLERANCES_MVA]


def _fresh_controllers(net: pp.pandapowerNet, is_run: np.ndarray) -> pd.DataFrame:
    """Return copies of the masked controllers, which remember no earlier run and leave nothing to a later one."""
    table = net.controller[is_run]
    controllers = [copy.copy(controller) for controller in table["object"]]
    for controller in controllers:
        vars(controller).pop("p_series_mw", None)  # left by a time series, it would overrule the sgen's power
        if hasattr(controller, "shunt_index"):
            controller.step = net.shunt.at[controller.shunt_index, "step"]
    return table.assign(object=pd.Series(controllers, table.index, object), initial_run=True)


def may_start_anywhere(net: pp.pandapowerNet) -> bool:
    """Return whether runpp's start leaves its solution as it is: not where controllers act, or gens meet limits."""
    return not (obeyed(net).any() or (enforces_q_limits(net) and len(net.gen)))


def _default_start(net: pp.pandapowerNet) -> dict[str, float]:
    """Return runpp's default start, the mean setpoint, on which it would spend a third of a small net's time."""
    setpoints = np.concatenate(
        [numbers(net[table], "vm_pu")[flags(net[table], "in_service")] for table in ("ext_grid", "gen")]
    )
    return {"init_vm_pu": float(setpoints.mean())} if len(setpoints) else {}


def run_power_flow(net: pp.pandapowerNet) -> bool:
    """Solve the net with its taps and inverters as they are set, and return whether runpp converges."""
    return converging_options(net) is not None


def solve_in_phases(net: pp.pandapowerNet) -> pp.pandapowerNet | None:
    """Return a copy of a solved net with the results of runpp_3ph, or None if that does not converge.

    runpp_3ph passes over storage, motors and wards, and over loads and generators whose type is neither wye nor
    delta. In the copy they all count, as balanced.
    """
    copied = working_copy(net)
    copied["user_pf_options"] = {}
    copied["switch"] = with_z_ohm(copied.switch)
    for table in ("storage", "motor", "ward"):
        is_active = active(copied, table)
        if not is_active.any():
            continue
        power = (
            copied.ward[["ps_mw", "qs_mvar"]] if table == "ward" else net[f"res_{table}"][["p_mw", "q_mvar"]]
        )
        p_mw, q_mvar = power[is_active].fillna(0).to_numpy().T
        with adding_rows(copied):
            pp.create_loads(copied, copied[table].bus[is_active].to_numpy(), p_mw, q_mvar)
    for table in ("load", "sgen", *ASYMMETRIC):
        copied[table]["type"] = np.where(np.isin(texts(copied[table], "type"), "delta"), "delta", "wye")
    try:
        with warnings.catch_warnings(action="ignore"):
            pp.runpp_3ph(copied, numba=False, max_iteration=_MOST_3PH_ITERATIONS)
    except (pp.LoadflowNotConverged, np.linalg.LinAlgError):
        return None
    is_solved = copied.res_bus_3ph.vm_a_pu.reindex(net.bus.index).notna() | net.res_bus.vm_pu.isna()
    return copied if is_solved.all() else None


def use_plain_dtypes(net: pandapowerNet) -> None:
    """Give the columns that pandapower reads the dtypes that it needs; spreadsheets and databases often give others.

    The net must be checked, and not the user's. No value changes, but an empty flag gets its default.
    """
    for table, bus_columns in BUS_COLUMNS.items():
        rows = net[table]
        if not len(rows):
            continue
        ranges = {**SHORT_CIRCUIT.get(table, {}), **THREE_PHASE.get(table, {}), **POWER_FLOW[table]}
        converted = {}
        for column, dtype in zip(rows.columns.tolist(), rows.dtypes.tolist(), strict=True):
            kind = dtype.kind if isinstance(dtype, np.dtype) else "O"
            if column in bus_columns:
                if kind not in "iu":
                    converted[column] = numbers(rows, column).astype(np.int64)
            elif column in ranges and ranges[column].is_flag:
                if kind != "b":
                    converted[column] = flags(rows, column, default=column == "current_source")
            elif column in ranges and column != _NULLABLE_COLUMN and kind not in "fiu":
                converted[column] = numbers(rows, column)
        if converted:
            net[table] = rows.assign(**converted)


def with_z_ohm(switches: pd.DataFrame) -> pd.DataFrame:
    """Return the switches with 0 for an empty z_ohm. Without numba, runpp would take such a coupler for open."""
    if "z_ohm" in switches and switches.z_ohm.dtype == float and not switches.z_ohm.isna().any():
        return switches
    return switches.assign(z_ohm=numbers(switches, "z_ohm", 0.0))
