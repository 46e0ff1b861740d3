"""Which limits a solved pandapower net breaks.

`NetLimits` holds voltages, loadings and infeeds against the results that the net has. Voltage rise and short circuits
take a calculation of their own, on a copy of the net.
"""

from __future__ import annotations

import re
import warnings
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.shortcircuit import calc_sc

from pp_expansion.core.rules import Rules, level_of, most_rises
from pp_expansion.model.records import HIGHEST
from pp_expansion.network.kinds.regulator import are_regulators
from pp_expansion.network.read.columns import (
    EMERGENCY_LOADING,
    active,
    flags,
    infeed_limits,
    is_among,
    loading_limits,
    mv_branches,
    numbers,
    texts,
    voltage_limits,
)
from pp_expansion.network.read.demand import DEMAND_TABLES, GENERATORS
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.read.short_circuit import (
    CALC_SC_CASES,
    CURRENT_ANGLE,
    FAULT_LIMITS,
    NEW_ANGLE_DEGREE,
    has_angles,
    limited_extremes,
)
from pp_expansion.network.write.copies import working_copy
from pp_expansion.network.write.power_flow import converging_options, may_start_anywhere, with_z_ohm

BrokenLimit = tuple[Any, ...]
"""The table and index of an element, a quantity, its value, and the limit that it breaks."""

LOADING_PER_PU = 10.0
"""Makes voltages and loadings comparable: 0.01 pu to a limit weighs as much as 10 % of a rating."""
TOLERANCE = 1e-7
"""How far a limit may be passed, in pu of voltage or of a rating: ten times runpp's own tolerance."""
_PERCENT = 100
"""The scale of that tolerance for a quantity in percent."""
_CAPACITY_SCALE_MVA = (1, 1e3)
"""The scale of the tolerance for an infeed's capacity is that capacity, clipped to this range."""
_LEAST_POWER_SCALE_MW = 10
"""The scale of the tolerance for an infeed's min_p_mw."""
NOT_CONVERGED: BrokenLimit = ("net", -1, "converged", 0.0, 1.0)
_POWER_COLUMN = re.compile("(p|q|ps|qs|pn_mech|[pq]_[abc])_(mw|mvar)")

_SHORT_CIRCUIT_SCALE = 10.0
"""The scale of the tolerance for a short-circuit current, as a multiple of its limit."""


def result_of(net: pandapowerNet, table: str, column: str, suffix: str = "") -> np.ndarray:
    """Return a column of a table's results, in the order of the table."""
    values = net[f"res_{table}{suffix}"][column]
    if not values.index.equals(net[table].index):
        values = values.reindex(net[table].index)
    return values.to_numpy(float)


class NetLimits:
    """The limits of a net on voltages, loadings and infeeds.

    They are read once, and are good for as long as only the net's powers, taps and setpoints change.
    """

    def __init__(self, net: pandapowerNet) -> None:
        self._net = net
        self._normal_low, self._normal_high = voltage_limits(net)
        self._normal_loading = {
            table: loading_limits(net[table]) for table in BRANCH_TABLES if len(net[table])
        }
        # The limits in force, which `tighten` and `widen` derive from the normal ones.
        self._low, self._high = self._normal_low, self._normal_high
        self._loading = self._normal_loading
        self._is_mv = {table: mv_branches(net, table) for table in self._normal_loading}
        self._active = {table: active(net, table) for table in DEMAND_TABLES if len(net[table])}
        self.live_infeeds = active(net, "ext_grid")
        """The mask of the rows of net.ext_grid that are in service."""
        self._busbars, self._busbar_of = np.unique(_busbars(net, self.live_infeeds), return_inverse=True)
        self.capacity = self._per_busbar(numbers(net.ext_grid, "max_s_mva", np.inf))
        """The MVA of each busbar that has infeeds. The infeeds on one busbar share their limits."""
        self._least_mw = self._per_busbar(infeed_limits(net.ext_grid, "min_p_mw", -np.inf))
        self._slacks = flags(net.gen, "slack") & active(net, "gen")

    def tighten(
        self, max_loading_percent: float, min_vm_pu: float, max_vm_pu: float, max_mv_loading_percent: float
    ) -> None:
        """Put a scenario's limits in force where they are tighter than the normal ones; NaN stands for none."""
        is_outer = np.isin(texts(self._net.bus, "expansion_kind"), "")  # the others lie inside an asset
        self._low = np.fmax(self._normal_low, np.where(is_outer, min_vm_pu, np.nan))
        self._high = np.fmin(self._normal_high, np.where(is_outer, max_vm_pu, np.nan))
        self._loading = {}
        for table, normal in self._normal_loading.items():
            is_regulator = are_regulators(self._net[table])
            most = np.fmin(max_loading_percent, np.where(self._is_mv[table], max_mv_loading_percent, np.nan))
            self._loading[table] = np.fmin(normal, np.where(is_regulator, np.nan, most))

    def widen(self, max_loading_percent: float, min_vm_pu: float, max_vm_pu: float) -> None:
        """Put emergency limits in force where they are wider than the normal ones; 0 stands for none.

        An element's own limit for emergencies goes before `max_loading_percent`. A regulator is limited only by its
        line.
        """
        self._low = np.minimum(self._normal_low, min_vm_pu or np.inf)
        self._high = np.maximum(self._normal_high, max_vm_pu)
        self._loading = {}
        for table, normal in self._normal_loading.items():
            is_regulator = are_regulators(self._net[table])
            given = numbers(self._net[table], EMERGENCY_LOADING)
            most = np.where(given > 0, given, np.maximum(normal, max_loading_percent))
            self._loading[table] = np.where(is_regulator, np.inf, most)

    def _per_busbar(self, values: np.ndarray) -> np.ndarray:
        """Sum a value of each row of net.ext_grid over the infeeds in service on each busbar."""
        return np.bincount(self._busbar_of, values[self.live_infeeds], len(self._busbars))

    def infeed_power(self) -> np.ndarray:
        """Return the complex MVA of each busbar that has infeeds."""
        p_mw = np.nan_to_num(result_of(self._net, "ext_grid", "p_mw"))
        q_mvar = np.nan_to_num(result_of(self._net, "ext_grid", "q_mvar"))
        return self._per_busbar(p_mw) + 1j * self._per_busbar(q_mvar)

    def slack_power(self) -> np.ndarray:
        """Return the complex MVA of each gen that is a slack."""
        if not self._slacks.any():
            return np.zeros(0, complex)
        power = result_of(self._net, "gen", "p_mw") + 1j * result_of(self._net, "gen", "q_mvar")
        return power[self._slacks]

    def broken(self, needed_buses: list[int] | None = None) -> list[BrokenLimit]:
        """Return the limits that the solved net breaks.

        The `needed_buses` must have supply. If none are given, those are the buses that draw or inject power.
        """
        net = self._net
        buses = net.bus.index
        vm_pu = result_of(net, "bus", "vm_pu")
        broken = _below("bus", buses, "vm_pu", vm_pu, self._low)
        broken += _above("bus", buses, "vm_pu", vm_pu, self._high)
        dead = buses[np.isnan(vm_pu)]
        if len(dead):
            needed = np.array(needed_buses) if needed_buses else self._buses_with_power()
            broken += [("bus", int(bus), "supplied", 0.0, 1.0) for bus in needed[np.isin(needed, dead)]]
        for table, limits in self._loading.items():
            loading = result_of(net, table, "loading_percent")
            broken += _above(table, net[table].index, "loading_percent", loading, limits, _PERCENT)
        power = self.infeed_power()
        scale = np.clip(self.capacity, *_CAPACITY_SCALE_MVA)
        broken += _above("ext_grid", self._busbars, "s_mva", np.abs(power), self.capacity, scale)
        broken += _below("ext_grid", self._busbars, "p_mw", power.real, self._least_mw, _LEAST_POWER_SCALE_MW)
        return broken

    def broken_in_phases(self, solved: pandapowerNet, most_unbalance: float | None) -> list[BrokenLimit]:
        """Return the limits that are broken in any phase, given a copy of the net with the results of runpp_3ph."""
        buses = self._net.bus.index
        lowest, highest = phase_voltages(solved)
        unbalance = result_of(solved, "bus", "unbalance_percent", "_3ph")
        broken = _below("bus", buses, "phase_vm_pu", lowest, self._low)
        broken += _above("bus", buses, "phase_vm_pu", highest, self._high)
        broken += _above("bus", buses, "unbalance_percent", unbalance, most_unbalance or np.inf, _PERCENT)
        for table, loading in phase_loadings(solved).items():
            index = self._net[table].index
            broken += _above(table, index, "phase_loading_percent", loading, self._loading[table], _PERCENT)
        return broken

    def _buses_with_power(self) -> np.ndarray:
        buses = [np.zeros(0, np.int64)]
        for table, is_active in self._active.items():
            rows = self._net[table]
            columns = [name for name in rows if _POWER_COLUMN.fullmatch(str(name))]
            power = sum(np.abs(numbers(rows, name, 0.0)) for name in columns) * numbers(rows, "scaling", 1.0)
            buses.append(rows.bus.to_numpy(np.int64)[is_active & (power != 0)])
        return np.unique(np.concatenate(buses))


def phase_voltages(solved: pandapowerNet) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest phase voltage of each bus."""
    vm_pu = [result_of(solved, "bus", f"vm_{phase}_pu", "_3ph") for phase in "abc"]
    return np.fmin.reduce(vm_pu), np.fmax.reduce(vm_pu)


def phase_loadings(solved: pandapowerNet) -> dict[str, np.ndarray]:
    """Return by table the loading of each branch's fullest phase."""
    tables = [table for table in ("line", "trafo") if len(solved[table])]
    return {table: result_of(solved, table, "loading_percent", "_3ph") for table in tables}


def _above(
    table: str, index: Any, quantity: str, values: np.ndarray, limits: Any, scale: Any = 1.0
) -> list[BrokenLimit]:
    """Return the upper limits that the values pass by more than `scale` times the TOLERANCE. NaN passes none."""
    return _as_broken(table, index, quantity, values, limits, values - limits > TOLERANCE * scale)


def _below(
    table: str, index: Any, quantity: str, values: np.ndarray, limits: Any, scale: Any = 1.0
) -> list[BrokenLimit]:
    """Return the lower limits that the values pass by more than `scale` times the TOLERANCE. NaN passes none."""
    return _as_broken(table, index, quantity, values, limits, limits - values > TOLERANCE * scale)


def _as_broken(
    table: str, index: Any, quantity: str, values: np.ndarray, limits: Any, is_broken: np.ndarray
) -> list[BrokenLimit]:
    limits = np.broadcast_to(limits, len(values))
    return [
        (table, int(index[row]), quantity, float(values[row]), float(limits[row]))
        for row in np.flatnonzero(is_broken)
    ]


def _busbars(net: pandapowerNet, is_live: np.ndarray) -> np.ndarray:
    """Return for each infeed in service the index of the first infeed on its busbar."""
    infeeds = net.ext_grid.index.to_numpy(np.int64)[is_live]
    if len(infeeds) < 2:
        return infeeds
    switches = net.switch
    fusing = (switches.et == "b") & flags(switches, "closed") & ~(numbers(switches, "z_ohm") > 0)
    fused = nx.utils.UnionFind()
    for pair in zip(switches.bus[fusing].tolist(), switches.element[fusing].tolist(), strict=True):
        fused.union(*pair)
    buses = net.ext_grid.bus[is_live].tolist()
    first: dict[int, int] = {}
    return np.array([first.setdefault(fused[bus], index) for bus, index in zip(buses, infeeds, strict=True)])


def judge_flow_rules(net: pandapowerNet, rules: Rules) -> tuple[list[BrokenLimit], dict[str, float]]:
    """Return what a solved net breaks of the rules on its balanced power flow, and their columns of the AC check.

    The AC check and the plots both call this, so a new rule of that kind needs only a branch here.
    """
    broken: list[BrokenLimit] = []
    measures = {}
    if rules.max_voltage_rise_percent:
        rises, measures["max_voltage_rise_percent"] = _judge_rise(net, rules)
        broken += rises
    return broken, measures


def _judge_rise(net: pandapowerNet, rules: Rules) -> tuple[list[BrokenLimit], float]:
    """Return the voltage rises of a solved net that break their limits, and the highest that has a limit, in percent.

    The rise at a bus is by how much its voltage falls when the generators on its level and below are switched off.
    """
    levels = level_of(net.bus.vn_kv.astype(float))
    limit_of_level = 100 * most_rises(rules)
    rise_percent = np.where(limit_of_level[levels] > 0, 0.0, np.nan)
    rise_pu = np.zeros(len(levels))
    n_switched_off = 0
    for level in np.intersect1d(np.flatnonzero(limit_of_level), levels):
        generators = _generators_at(net, net.bus.index[levels <= level])
        count = sum(int(mask.sum()) for mask in generators.values())
        # A level without generators of its own has the power flow of the level below.
        if count > n_switched_off:
            n_switched_off = count
            if not _have_power(net, generators):
                continue
            without = _without(net, generators)
            if converging_options(without, from_results=may_start_anywhere(without)) is None:
                return [NOT_CONVERGED], np.nan
            rise_pu = result_of(net, "bus", "vm_pu") - result_of(without, "bus", "vm_pu")
        rise_percent[levels == level] = 100 * rise_pu[levels == level]
    if "expansion_kind" in net.bus:  # a bus that the plan added lies inside a regulator or a station
        rise_percent[net.bus.expansion_kind.notna()] = np.nan
    broken = _above(
        "bus", net.bus.index, "voltage_rise_percent", rise_percent, limit_of_level[levels], _PERCENT
    )
    return broken, float(np.fmax.reduce(rise_percent, initial=np.nan))


def _generators_at(net: pandapowerNet, buses: pd.Index) -> dict[str, np.ndarray]:
    """Return by table the mask of the generators at these buses that count for the rise."""
    masks = {}
    for table in GENERATORS:
        rows = net[table]
        if len(rows):
            counts = np.isin(texts(rows, "expansion_kind"), ("", "dg")) & ~flags(rows, "slack")
            masks[table] = counts & is_among(rows.bus, buses)
    return masks


def _have_power(net: pandapowerNet, generators: dict[str, np.ndarray]) -> bool:
    """Return whether taking these generators out of service can change the power flow."""
    is_idle = (numbers(net.sgen, "p_mw") == 0) & (numbers(net.sgen, "q_mvar") == 0)
    return any((mask & ~is_idle if table == "sgen" else mask).any() for table, mask in generators.items())


def _without(net: pandapowerNet, generators: dict[str, np.ndarray]) -> pandapowerNet:
    """Return a copy of the net in which these generators are out of service."""
    without = working_copy(net)
    for table, mask in generators.items():
        without[table]["in_service"] = flags(net[table], "in_service") & ~mask
    return without


def judge_short_circuits(net: pandapowerNet, rules: Rules) -> list[BrokenLimit]:
    """Return the limits on short-circuit currents that calc_sc finds broken."""
    broken = []
    for extreme in limited_extremes(net):
        faulted = working_copy(net)
        faulted["user_pf_options"] = {}
        faulted["switch"] = with_z_ohm(faulted.switch)
        faulted["sgen"] = net.sgen.assign(current_source=True).drop(columns=CURRENT_ANGLE, errors="ignore")
        if has_angles(net):
            faulted.sgen[CURRENT_ANGLE] = numbers(net.sgen, CURRENT_ANGLE, NEW_ANGLE_DEGREE)
        with warnings.catch_warnings(action="ignore"):
            calc_sc(faulted, case=CALC_SC_CASES[extreme], lv_tol_percent=rules.lv_tol_percent)
        currents = result_of(faulted, "bus", "ikss_ka", "_sc")
        limits = numbers(net.bus, FAULT_LIMITS[extreme])
        beyond = _above if extreme == HIGHEST else _below
        broken += beyond(
            "bus", net.bus.index, FAULT_LIMITS[extreme], currents, limits, _SHORT_CIRCUIT_SCALE * limits
        )
    return broken
