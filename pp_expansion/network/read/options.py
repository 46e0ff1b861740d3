"""The net's `user_pf_options`. Each that changes the power flow is obeyed, or refused by name."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.network.read.columns import active, cell, flags, numbers

OBEYED = {
    "enforce_q_lims": False,
    "voltage_depend_loads": True,
    "consider_line_temperature": False,
    "trafo3w_losses": "hv",
}
"""The options that a plan obeys, with runpp's defaults."""
ONLY_AS_DEFAULT = {
    "ac": True,
    "mode": "pf",
    "trafo_model": "t",
    "trafo_loading": "current",
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "tdpf": False,
    "delta": 0,
    "delta_q": 0,
}
"""The options that are refused unless they have this value."""
NUMERICAL = ("algorithm", "calculate_voltage_angles", "init", "init_vm_pu", "init_va_degree", "max_iteration")
"""The options that are passed on to help runpp converge."""
_TEMPERATURE = "temperature_degree_celsius"
LINE_TEMPERATURE = (_TEMPERATURE, "alpha")
"""The columns that consider_line_temperature reads."""
_DEFAULT_ALPHA = 4e-3
"""runpp's temperature coefficient of resistance, per kelvin, for a net without the column alpha."""


def option(net: pandapowerNet, name: str) -> Any:
    """Return the net's value of one of the OBEYED options."""
    return net.get("user_pf_options", {}).get(name, OBEYED[name])


def obeyed_options(net: pandapowerNet) -> dict[str, Any]:
    return {name: option(net, name) for name in OBEYED}


def check_options(net: pandapowerNet, faults: Faults) -> None:
    """Record the options that are not modelled, and the data that an obeyed option lacks or cannot work with."""
    for name, value in net.get("user_pf_options", {}).items():
        if name in ONLY_AS_DEFAULT and value != ONLY_AS_DEFAULT[name]:
            default = ONLY_AS_DEFAULT[name]
            message = (
                f"{name}={value!r} is not modelled. Remove it only if the plan may go by {name}={default!r}."
            )
            faults.add("user_pf_options", None, message)

    losses_at = option(net, "trafo3w_losses")
    if str(losses_at).lower() not in ("hv", "mv", "lv", "star"):
        message = f'trafo3w_losses={losses_at!r} must be "hv", "mv", "lv" or "star".'
        faults.add("user_pf_options", None, message)

    if option(net, "consider_line_temperature"):
        for index in net.line.index[~np.isfinite(numbers(net.line, _TEMPERATURE))]:
            faults.add("line", index, f"consider_line_temperature=True needs a number in {_TEMPERATURE}.")

    if enforces_q_limits(net):
        message = (
            "reactive_capability_curve is not modelled with enforce_q_lims. Use min_q_mvar and max_q_mvar."
        )
        for table in ("gen", "sgen"):
            has_curve = flags(net[table], "reactive_capability_curve") & active(net, table)
            for index in net[table].index[has_curve]:
                faults.add(table, index, message)


def enforces_q_limits(net: pandapowerNet) -> bool:
    return bool(option(net, "enforce_q_lims"))


def reactive_limits(net: pandapowerNet, table: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most Mvar between which runpp keeps each gen or sgen."""
    rows = net[table]
    if not enforces_q_limits(net):
        return np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    return numbers(rows, "min_q_mvar", -np.inf), numbers(rows, "max_q_mvar", np.inf)


def temperature_factor(net: pandapowerNet, line: dict[str, Any]) -> float:
    """Return the factor that a line's temperature puts on its resistance in runpp."""
    if not option(net, "consider_line_temperature"):
        return 1.0
    alpha = cell(line, "alpha", 0.0) if "alpha" in net.line else _DEFAULT_ALPHA
    return float(1 + alpha * (cell(line, _TEMPERATURE, 20.0) - 20))


def numerical_options(net: pandapowerNet) -> dict[str, Any]:
    """Return those of the user's options that may make runpp converge. Old results are no start for a planned net."""
    given = net.get("user_pf_options", {})
    return {name: given[name] for name in NUMERICAL if name in given and str(given[name]) != "results"}
