"""The judge of the rules that take a calculation of their own: voltage rise and short circuits."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.shortcircuit import calc_sc

from pp_expansion.core.rules import Rules, level_of, most_rises
from pp_expansion.model.records import HIGHEST
from pp_expansion.network.read.columns import flags, is_among, numbers, texts
from pp_expansion.network.read.demand import GENERATORS
from pp_expansion.network.read.short_circuit import (
    ANGLE,
    CASES,
    LIMITS,
    NEW_ANGLE_DEGREE,
    has_angles,
    limited_extremes,
)
from pp_expansion.network.write.copies import working_copy
from pp_expansion.network.write.limits import NOT_CONVERGED, beyond, result_of
from pp_expansion.network.write.plain_dtypes import with_z_ohm
from pp_expansion.network.write.power_flow import converging_options, may_start_anywhere

_FAULT_TOLERANCE = 10.0
"""In the judge's tolerances, per kA of the limit."""


def judge_rise(net: pandapowerNet, rules: Rules) -> tuple[list[tuple], float]:
    """Return the rises of a solved net that are beyond their limits, and the highest that has a limit, in percent."""
    levels, most = level_of(net.bus.vn_kv.astype(float)), 100 * most_rises(rules)
    rise = np.where(most[levels] > 0, 0.0, np.nan)
    lifted, n_switched_off = np.zeros(len(levels)), 0
    for level in np.intersect1d(np.flatnonzero(most), levels):
        generators = _generators_at(net, net.bus.index[levels <= level])
        # A level without generators of its own has the power flow of the level below.
        if (count := sum(int(mask.sum()) for mask in generators.values())) > n_switched_off:
            n_switched_off = count
            if not _have_power(net, generators):
                continue
            without = _without(net, generators)
            if converging_options(without, from_results=may_start_anywhere(without)) is None:
                return [NOT_CONVERGED], np.nan
            lifted = result_of(net, "bus", "vm_pu") - result_of(without, "bus", "vm_pu")
        rise[levels == level] = 100 * lifted[levels == level]
    if "expansion_kind" in net.bus:  # a bus that the plan added lies inside a regulator or a station
        rise[net.bus.expansion_kind.notna()] = np.nan
    found = beyond("bus", net.bus.index, "voltage_rise_percent", rise, most[levels], 1, 100)
    return found, float(np.fmax.reduce(rise, initial=np.nan))


def _generators_at(net: pandapowerNet, buses: pd.Index) -> dict[str, np.ndarray]:
    """Return by table the mask of the generators at these buses that count for the rise."""
    found = {}
    for table in (table for table in GENERATORS if len(net[table])):
        rows = net[table]
        counts = np.isin(texts(rows, "expansion_kind"), ("", "dg")) & ~flags(rows, "slack")
        found[table] = counts & is_among(rows.bus, buses)
    return found


def _have_power(net: pandapowerNet, generators: dict[str, np.ndarray]) -> bool:
    """Whether taking them out of service can change anything."""
    is_idle = (numbers(net.sgen, "p_mw") == 0) & (numbers(net.sgen, "q_mvar") == 0)
    return any((mask & ~is_idle if table == "sgen" else mask).any() for table, mask in generators.items())


def _without(net: pandapowerNet, generators: dict[str, np.ndarray]) -> pandapowerNet:
    without = working_copy(net)
    for table, mask in generators.items():
        without[table]["in_service"] = flags(net[table], "in_service") & ~mask
    return without


def judge_short_circuits(net: pandapowerNet, rules: Rules) -> list[tuple]:
    """Return the short-circuit currents that are beyond their limits."""
    found = []
    for extreme in limited_extremes(net):
        faulted, limits = working_copy(net), numbers(net.bus, LIMITS[extreme])
        faulted["user_pf_options"] = {}
        faulted["switch"] = with_z_ohm(faulted.switch)
        faulted["sgen"] = net.sgen.assign(current_source=True).drop(columns=ANGLE, errors="ignore")
        if has_angles(net):
            faulted.sgen[ANGLE] = numbers(net.sgen, ANGLE, NEW_ANGLE_DEGREE)
        with warnings.catch_warnings(action="ignore"):
            calc_sc(faulted, case=CASES[extreme], lv_tol_percent=rules.lv_tol_percent)
        currents, sign = result_of(faulted, "bus", "ikss_ka", "_sc"), 1 if extreme == HIGHEST else -1
        found += beyond(
            "bus", net.bus.index, LIMITS[extreme], currents, limits, sign, _FAULT_TOLERANCE * limits
        )
    return found
