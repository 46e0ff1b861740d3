"""The net's `user_pf_options`. One that changes the power flow is refused; the others only help runpp to solve it."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing
from pp_expansion.network.read.columns import active, flags, numbers
from pp_expansion.network.read.demand import Demand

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


def check_reactive_limits(net: pandapowerNet, demand: Demand, cases: np.ndarray, faults: Faults) -> None:
    """With enforce_q_lims, runpp clips the reactive power of generators. That is refused where it would bite."""
    if not net.get("user_pf_options", {}).get("enforce_q_lims") or net.sgen.empty:
        return
    scaling = numbers(net.sgen, "scaling", 1.0)
    q_mvar = demand.power("sgen", cases).imag / np.where(scaling == 0, 1, scaling)
    least = np.where(flags(net.sgen, "controllable"), np.minimum(q_mvar, 0), q_mvar)
    most = np.where(flags(net.sgen, "controllable"), np.maximum(q_mvar, 0), q_mvar)
    is_clipped = (least < numbers(net.sgen, "min_q_mvar") - 1e-9) | (
        most > numbers(net.sgen, "max_q_mvar") + 1e-9
    )
    wrong = (is_clipped.any(axis=0) | flags(net.sgen, "reactive_capability_curve")) & active(net, "sgen")
    if wrong.any():
        message = (
            f"enforce_q_lims=True would clip the q_mvar of sgen {listing(net.sgen.index[wrong])}, which is not "
            "modelled. Remove it, or keep q_mvar within min_q_mvar and max_q_mvar in every year."
        )
        faults.add("user_pf_options", None, message)


def numerical_options(net: pandapowerNet) -> dict[str, Any]:
    """Return those of the user's options that may make runpp converge. Old results are no start for a planned net."""
    given = net.get("user_pf_options", {})
    return {name: given[name] for name in _NUMERICAL if name in given and str(given[name]) != "results"}
