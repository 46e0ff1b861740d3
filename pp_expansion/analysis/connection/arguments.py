"""Checks of the arguments of `connection_options`."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.analysis.connection.points import Position
from pp_expansion.core.errors import Faults, listing, suggestion
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.core.scalars import LARGEST, is_number, is_whole


def check_position(net: pandapowerNet, position: Any, faults: Faults) -> Position:
    if is_whole(position) and position in net.bus.index:
        return int(position)
    if np.shape(np.array(position, object)) == (2,) and all(
        is_number(one) and abs(one) < LARGEST for one in position
    ):
        return float(position[0]), float(position[1])
    faults.add("position", None, f"must be x and y as in bus.geo, or an index of net.bus, not {position!r}.")
    return -1


def check_request(
    horizon: Horizon, year: Any, generation_mw: Any, load_mw: Any, profile: Any, faults: Faults
) -> None:
    sizes = {
        name: own
        for name, own in {"generation_mw": generation_mw, "load_mw": load_mw}.items()
        if own is not None
    }
    if len(sizes) != 1:
        faults.add("generation_mw", None, "give either this or load_mw. For a battery, ask once for each.")
    for name, p_mw in sizes.items():
        if not is_number(p_mw) or p_mw <= 0:
            faults.add(name, None, f"must be a number above 0, not {p_mw!r}.")
        elif p_mw > LARGEST:
            faults.add(name, None, f"must be no larger than {LARGEST:g}, not {p_mw!r}.")
    if not horizon.hold_through_stage and year not in (None, *horizon.years):
        faults.add(
            "year", None, "must start a stage, since without hold_through_stage no other year is checked."
        )
    columns, table = scenario_table(horizon).columns, "sgen" if load_mw is None else "load"
    if profile is not None and str(profile) not in columns and f"{table}.{profile}" not in columns:
        faults.add(
            "profile", None, f'"{profile}" is no column of the scenarios.{suggestion(profile, columns)}'
        )


def check_options(
    net: pandapowerNet,
    count: Any,
    vn_kv: Any,
    detour_factor: Any,
    time_limit_s: Any,
    seed: Any,
    faults: Faults,
) -> None:
    for name, value, least in (("count", count, 1), ("seed", seed, 0)):
        if not is_whole(value) or value < least:
            faults.add(name, None, f"must be a whole number of {least} or more, not {value!r}.")
    if vn_kv is not None and not (is_number(vn_kv) and np.isclose(net.bus.vn_kv, vn_kv).any()):
        faults.add("vn_kv", None, f"must be one of {listing(sorted(set(net.bus.vn_kv)))}, not {vn_kv!r}.")
    if not is_number(detour_factor) or detour_factor < 1:
        faults.add("detour_factor", None, f"must be a number of 1 or more, not {detour_factor!r}.")
    if not is_number(time_limit_s) or time_limit_s <= 0:
        faults.add("time_limit_s", None, f"must be a number of seconds above 0, not {time_limit_s!r}.")
