"""The limits of a net, held against what runpp has found."""

from __future__ import annotations

import re
from typing import Any

import networkx as nx
import numpy as np
from pandapower import pandapowerNet

from pp_expansion.network.kinds.regulator import are_regulators
from pp_expansion.network.read.columns import (
    EMERGENCY_LOADING,
    active,
    flags,
    infeed_limits,
    loading_limits,
    mv_branches,
    numbers,
    texts,
    voltage_limits,
)
from pp_expansion.network.read.demand import TABLES as DEMAND_TABLES
from pp_expansion.network.read.grid import BRANCH_TABLES

TOLERANCE = 1e-7
"""In pu of voltage or of a rating: ten times runpp's own."""
NOT_CONVERGED = ("net", -1, "converged", 0.0, 1.0)
_POWER_COLUMN = re.compile("(p|q|ps|qs|pn_mech|[pq]_[abc])_(mw|mvar)")


def result_of(net: pandapowerNet, table: str, column: str, suffix: str = "") -> np.ndarray:
    """Return a column of a table's results, in the order of the table."""
    values, index = net[f"res_{table}{suffix}"][column], net[table].index
    return (values if values.index.equals(index) else values.reindex(index)).to_numpy(float)


class NetLimits:
    """Read once, and good for as long as only the net's powers, taps and setpoints change."""

    def __init__(self, net: pandapowerNet) -> None:
        self._net = net
        self._own_band = self._low, self._high = voltage_limits(net)
        self._own_loading = {table: loading_limits(net[table]) for table in BRANCH_TABLES if len(net[table])}
        self._loading = self._own_loading
        self._is_mv = {table: mv_branches(net, table) for table in self._own_loading}
        self._active = {table: active(net, table) for table in DEMAND_TABLES if len(net[table])}
        self.live_infeeds = active(net, "ext_grid")
        self._busbars, self._busbar_of = np.unique(_busbars(net, self.live_infeeds), return_inverse=True)
        self.capacity = self._per_busbar(numbers(net.ext_grid, "max_s_mva", np.inf))
        """Of each busbar that has infeeds. Those on one busbar share their limits."""
        self._least_mw = self._per_busbar(infeed_limits(net.ext_grid, "min_p_mw", -np.inf))
        self._slacks = flags(net.gen, "slack") & active(net, "gen")

    def tighten(
        self, max_loading_percent: float, min_vm_pu: float, max_vm_pu: float, max_mv_loading_percent: float
    ) -> None:
        """Take on a scenario's limits, in place of those of the last; NaN for none."""
        is_outer = np.isin(texts(self._net.bus, "expansion_kind"), "")  # the others lie inside an asset
        self._low = np.fmax(self._own_band[0], np.where(is_outer, min_vm_pu, np.nan))
        self._high = np.fmin(self._own_band[1], np.where(is_outer, max_vm_pu, np.nan))
        self._loading = {}
        for table, own in self._own_loading.items():
            is_regulator = are_regulators(self._net[table])
            most = np.fmin(max_loading_percent, np.where(self._is_mv[table], max_mv_loading_percent, np.nan))
            self._loading[table] = np.fmin(own, np.where(is_regulator, np.nan, most))

    def widen(self, max_loading_percent: float, min_vm_pu: float, max_vm_pu: float) -> None:
        """Take on emergency limits; 0 for none. A regulator then goes by the limit of its line.

        An element's own limit for emergencies goes before `max_loading_percent`.
        """
        self._low = np.minimum(self._own_band[0], min_vm_pu or np.inf)
        self._high = np.maximum(self._own_band[1], max_vm_pu)
        self._loading = {}
        for table, own in self._own_loading.items():
            is_regulator = are_regulators(self._net[table])
            given = numbers(self._net[table], EMERGENCY_LOADING)
            most = np.where(given > 0, given, np.maximum(own, max_loading_percent))
            self._loading[table] = np.where(is_regulator, np.inf, most)

    def _per_busbar(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._busbar_of, values[self.live_infeeds], len(self._busbars))

    def infeed_power(self) -> np.ndarray:
        """Return the complex MVA of each busbar that has infeeds."""
        p, q = (np.nan_to_num(result_of(self._net, "ext_grid", name)) for name in ("p_mw", "q_mvar"))
        return self._per_busbar(p) + 1j * self._per_busbar(q)

    def slack_power(self) -> np.ndarray:
        """Return that of each gen that is a slack."""
        if not self._slacks.any():
            return np.zeros(0, complex)
        return (result_of(self._net, "gen", "p_mw") + 1j * result_of(self._net, "gen", "q_mvar"))[
            self._slacks
        ]

    def broken(self, needed_buses: list[int] | None = None) -> list[tuple]:
        """Return (element, index, quantity, value, limit) for each limit that the solved net breaks."""
        net, buses = self._net, self._net.bus.index
        vm_pu, power = result_of(net, "bus", "vm_pu"), self.infeed_power()
        found = beyond("bus", buses, "vm_pu", vm_pu, self._low, -1)
        found += beyond("bus", buses, "vm_pu", vm_pu, self._high, 1)
        if len(dead := buses[np.isnan(vm_pu)]):
            needed = np.array(needed_buses) if needed_buses else self._buses_with_power()
            found += [("bus", int(bus), "supplied", 0.0, 1.0) for bus in needed[np.isin(needed, dead)]]
        for table, limits in self._loading.items():
            loading = result_of(net, table, "loading_percent")
            found += beyond(table, net[table].index, "loading_percent", loading, limits, 1, 100)
        unit = np.clip(self.capacity, 1, 1e3)
        found += beyond("ext_grid", self._busbars, "s_mva", np.abs(power), self.capacity, 1, unit)
        return found + beyond("ext_grid", self._busbars, "p_mw", power.real, self._least_mw, -1, 10)

    def broken_in_phases(self, solved: pandapowerNet, most_unbalance: float | None) -> list[tuple]:
        """The same for its copy with the results of runpp_3ph."""
        buses, (lowest, highest) = self._net.bus.index, phase_voltages(solved)
        unbalance = result_of(solved, "bus", "unbalance_percent", "_3ph")
        found = beyond("bus", buses, "phase_vm_pu", lowest, self._low, -1)
        found += beyond("bus", buses, "phase_vm_pu", highest, self._high, 1)
        found += beyond("bus", buses, "unbalance_percent", unbalance, most_unbalance or np.inf, 1, 100)
        for table, loading in phase_loadings(solved).items():
            index, limits = self._net[table].index, self._loading[table]
            found += beyond(table, index, "phase_loading_percent", loading, limits, 1, 100)
        return found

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


def beyond(
    table: str, index: Any, quantity: str, values: np.ndarray, limits: Any, sign: int, unit: Any = 1.0
) -> list[tuple]:
    limits = np.broadcast_to(limits, len(values))
    return [
        (table, int(index[at]), quantity, float(values[at]), float(limits[at]))
        for at in np.flatnonzero(sign * (values - limits) > TOLERANCE * unit)
    ]


def _busbars(net: pandapowerNet, is_live: np.ndarray) -> np.ndarray:
    """For each infeed in service, the first one on its busbar."""
    infeeds = net.ext_grid.index.to_numpy(np.int64)[is_live]
    if len(infeeds) < 2:
        return infeeds
    switches = net.switch
    fusing = (switches.et == "b") & flags(switches, "closed") & ~(numbers(switches, "z_ohm") > 0)
    fused, first = nx.utils.UnionFind(), dict[int, int]()
    for pair in zip(switches.bus[fusing].tolist(), switches.element[fusing].tolist(), strict=True):
        fused.union(*pair)
    buses = net.ext_grid.bus[is_live].tolist()
    return np.array([first.setdefault(fused[bus], index) for bus, index in zip(buses, infeeds, strict=True)])
