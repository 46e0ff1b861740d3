"""The net's `user_pf_options`. Of those that change the power flow, only enforce_q_lims is modelled."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.network.read.columns import active, flags, numbers

_MODELLED = {
    "ac": True,
    "mode": "pf",
    "trafo_model": "t",
    "trafo_loading": "current",
    "voltage_depend_loads": True,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "consider_line_temperature": False,
    "tdpf": False,
    "trafo3w_losses": "hv",
}
_NUMERICAL = (
    "algorithm",
    "calculate_voltage_angles",
    "init",
    "init_vm_pu",
    "init_va_degree",
    "max_iteration",
)


def check_options(net: pandapowerNet, faults: Faults) -> None:
    for option, value in net.get("user_pf_options", {}).items():
        if option in _MODELLED and value != _MODELLED[option]:
            faults.add("user_pf_options", None, f"{option}={value!r} is not modelled. Remove it.")
    for table in ("gen", "sgen") if enforces_q_limits(net) else ():
        for index in net[table].index[flags(net[table], "reactive_capability_curve") & active(net, table)]:
            message = "reactive_capability_curve is not modelled with enforce_q_lims. Use min_q_mvar and max_q_mvar."
            faults.add(table, index, message)


def enforces_q_limits(net: pandapowerNet) -> bool:
    return bool(net.get("user_pf_options", {}).get("enforce_q_lims"))


def reactive_limits(net: pandapowerNet, table: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the range of q that runpp keeps each gen or sgen in."""
    rows = net[table] if enforces_q_limits(net) else net[table][[]]
    return numbers(rows, "min_q_mvar", -np.inf), numbers(rows, "max_q_mvar", np.inf)


def numerical_options(net: pandapowerNet) -> dict[str, Any]:
    """Return those of the user's options that may make runpp converge. Old results are no start for a planned net."""
    given = net.get("user_pf_options", {})
    return {name: given[name] for name in _NUMERICAL if name in given and str(given[name]) != "results"}
