"""The one call of pandapower.runpp."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import pandapower as pp

from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.options import numerical_options

_JUMPER_TOLERANCES_MVA = (1e-6, 1e-4)
"""Rounding keeps the mismatch at a line of a micro-ohm above runpp's own tolerance."""


def converging_options(net: pp.pandapowerNet) -> dict[str, Any] | None:
    """Solve the net, and return what runpp needed beyond its defaults; None if it does not converge.

    The defaults go first, then the user's numerical options, then looser tolerances. numba stays off, as compiling
    would take longer than it saves.
    """
    own = numerical_options(net)
    attempts = [{}, *[own] * bool(own), *(own | {"tolerance_mva": mva} for mva in _JUMPER_TOLERANCES_MVA)]
    kept = {name: net[name] for name in ("user_pf_options", "switch") if name in net}
    net["user_pf_options"], net["switch"] = {}, net.switch.assign(z_ohm=numbers(net.switch, "z_ohm", 0.0))
    try:
        for options in attempts:
            with suppress(pp.LoadflowNotConverged):
                pp.runpp(net, numba=False, **options)
                return options
        return None
    finally:
        net.update(kept)


def run_power_flow(net: pp.pandapowerNet) -> bool:
    """Solve the net, and return whether runpp converges."""
    return converging_options(net) is not None
