"""The one call of pandapower.runpp, and the one of runpp_3ph."""

from __future__ import annotations

import copy
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged

from pp_expansion.network.read.columns import active, flags, numbers, texts
from pp_expansion.network.read.controllers import obeyed
from pp_expansion.network.read.demand import ASYMMETRIC
from pp_expansion.network.read.options import enforces_q_limits, numerical_options, obeyed_options
from pp_expansion.network.write.copies import working_copy
from pp_expansion.network.write.plain_dtypes import use_plain_dtypes, with_z_ohm
from pp_expansion.network.write.rows import adding_rows

_JUMPER_TOLERANCES_MVA = (1e-6, 1e-4)
"""Rounding keeps the mismatch at a line of a micro-ohm above runpp's own tolerance."""
_MOST_CONTROL_STEPS = 100
_NO_SOLUTION = (pp.LoadflowNotConverged, NetCalculationNotConverged, UserWarning)
"""runpp raises the last where a closed coupler joins different setpoints."""


def converging_options(
    net: pp.pandapowerNet, with_controllers: bool = False, from_results: bool = False
) -> dict[str, Any] | None:
    """Solve the net, and return what runpp needed beyond its defaults; None if it does not converge.

    The defaults go first, then the user's numerical options, then looser tolerances. numba stays off, as compiling
    would take longer than it saves. `from_results` tries the defaults from the net's results before all else.
    """
    use_plain_dtypes(net)
    own, always = numerical_options(net), obeyed_options(net) | {"numba": False}
    attempts = [{}, *[own] * bool(own), *(own | {"tolerance_mva": mva} for mva in _JUMPER_TOLERANCES_MVA)]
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
                pp.runpp(net, **always, **(options if "init" in options else _default_start(net) | options))
                return options
        return None
    except ControllerNotConverged:  # no option of runpp mends that
        return None
    finally:
        net.update(kept)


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
    """Where controllers act, or gens meet their limits, the solution may depend on the way there."""
    return not (obeyed(net).any() or (enforces_q_limits(net) and len(net.gen)))


def _default_start(net: pp.pandapowerNet) -> dict[str, float]:
    """runpp's own: the mean setpoint. It would spend a third of a small net's time on finding that."""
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
        if (is_active := active(copied, table)).any():
            power = (
                copied[table][["ps_mw", "qs_mvar"]]
                if table == "ward"
                else net[f"res_{table}"][["p_mw", "q_mvar"]]
            )
            with adding_rows(copied):
                pp.create_loads(
                    copied, copied[table].bus[is_active].to_numpy(), *power[is_active].fillna(0).to_numpy().T
                )
    for table in ("load", "sgen", *ASYMMETRIC):
        copied[table]["type"] = np.where(np.isin(texts(copied[table], "type"), "delta"), "delta", "wye")
    try:
        with warnings.catch_warnings(action="ignore"):
            pp.runpp_3ph(copied, numba=False, max_iteration=_MOST_CONTROL_STEPS)
    except (pp.LoadflowNotConverged, np.linalg.LinAlgError):
        return None
    is_solved = copied.res_bus_3ph.vm_a_pu.reindex(net.bus.index).notna() | net.res_bus.vm_pu.isna()
    return copied if is_solved.all() else None
