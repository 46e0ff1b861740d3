"""The power of every load and generator in any year and scenario."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon, demand_year, scenario_table
from pp_expansion.core.scenarios import HOME_DEVICES, STORAGE_CHARGING
from pp_expansion.network.read.columns import active, flags, numbers, texts
from pp_expansion.network.read.controllers import Controllers
from pp_expansion.network.read.customers import GROUP, Customers
from pp_expansion.network.read.inverter_control import inverters
from pp_expansion.network.read.nodes import voltage_shares
from pp_expansion.network.read.options import reactive_limits
from pp_expansion.network.read.spreads import Followers, Spreads
from pp_expansion.network.tables.cells import Row

# Per table: sign as demand, growth rate, and the scenario column that applies unless a profile is named.
TABLES = {
    "load": (1, "load_growth", "load"),
    "motor": (1, "load_growth", "load"),
    "asymmetric_load": (1, "load_growth", "load"),
    "sgen": (-1, "sgen_growth", "sgen"),
    "asymmetric_sgen": (-1, "sgen_growth", "sgen"),
    "storage": (1, None, "storage"),
    "gen": (-1, None, "gen"),
    "ward": (1, None, ""),
    "xward": (1, None, ""),
}
GROWN = {"load_growth": "load_grown", "sgen_growth": "sgen_grown"}
"""For each rate, the scenario column with the factor by which a future has left the net's values behind already."""
GENERATORS = tuple(table for table, (sign, _, _) in TABLES.items() if sign < 0)
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
_WARDS = ("ward", "xward")
_PHASE_VOLTAGES = np.exp(-2j * np.pi / 3 * np.arange(3))
_WITH_POWER_COLUMNS = ("load", "sgen", "storage")


class _Term(NamedTuple):
    """What one table adds to the p, or to the q, of the nodes in some cases: `factors` times `powers`."""

    cases: np.ndarray | slice
    part: Callable[[np.ndarray], np.ndarray]
    """np.real for p, and np.imag for q."""
    factors: np.ndarray
    """(cases, columns)"""
    powers: scipy.sparse.coo_array
    """(columns, nodes) with an entry for each element."""


class Demand:
    """Applies growth, forecasts and scenario factors to a net's one-bus elements."""

    def __init__(
        self,
        net: pandapowerNet,
        horizon: Horizon,
        forecasts: list[Row],
        controllers: Controllers | None = None,
    ) -> None:
        """`controllers` are the net's, for a caller that has read them already."""
        self._horizon = horizon
        self.scenarios = scenario_table(horizon)
        trends = {rate: _trends(self.scenarios, horizon, rate) for rate in (*GROWN, None)}
        self._trends = {table: trends[rate][0] for table, (_, rate, _) in TABLES.items()}
        self._trend_of = {table: trends[rate][1] for table, (_, rate, _) in TABLES.items()}
        self._tables = {table: net[table].copy() for table in TABLES if len(net[table])}
        self._active = {table: active(net, table) for table in self._tables}
        self._base = {table: _base_power(table, rows) for table, rows in self._tables.items()}
        columns = {table: self._followed_columns(table) for table in self._tables}
        self._factors = {table: self._element_factors(own) for table, own in columns.items()}
        followers = {
            table: Followers(columns[table], rows.bus, partial(self._base_mw, table))
            for table, rows in self._tables.items()
            if table in _WITH_POWER_COLUMNS
        }
        self.spreads = Spreads(self.scenarios, net.bus.index, followers)
        self._forecasts: dict[str, list[tuple[int, int, complex]]] = {table: [] for table in self._tables}
        for row in sorted(forecasts, key=lambda row: row.year):
            position = self._tables[row.element].index.get_loc(row.element_index)
            base = self._base[row.element][position]
            q_mvar = row.q_mvar if row.q_mvar is not None else row.p_mw * base.imag / (base.real or np.inf)
            self._forecasts[row.element].append((row.year, position, complex(row.p_mw, q_mvar)))
        self.customers = Customers(net, horizon.rules)
        self._inverters = inverters(net, controllers or Controllers(net))
        self.following = [inverter for inverter in self._inverters if inverter.is_device]
        """The inverters for which a device adds what their controller does."""
        self._sgen_q_range = reactive_limits(net, "sgen")
        self._zip_factors = _zip_factors(net)
        self._charging = numbers(self.scenarios, STORAGE_CHARGING)
        self._by_year: dict[tuple[str, int, int], np.ndarray] = {}

    @property
    def forecast_years(self) -> set[int]:
        return {year for rows in self._forecasts.values() for year, _, _ in rows}

    def factor(self, *columns: str | None) -> np.ndarray:
        """Return, per scenario, the first of these columns that the scenario table has, or ones."""
        return numbers(self.scenarios, self.first_column(*columns), 1.0)

    def first_column(self, *columns: str | None) -> str:
        return next((name for name in columns if name and name in self.scenarios), "")

    def fingerprint(self, year: int) -> bytes:
        """Equal for two years in which every element has the same power."""
        return b"".join(
            self._in_year(table, year, trend)[self._active[table]].tobytes()
            for table in self._tables
            for trend in range(len(self._trends[table]))
        )

    def power(self, table: str, cases: np.ndarray) -> np.ndarray:
        """Return (cases, rows) complex MVA in the table's own sign, with scaling; 0 out of service."""
        if table not in self._tables:
            return np.zeros((len(cases), 0), complex)
        scaling = numbers(self._tables[table], "scaling", 1.0) * self._active[table]
        power = np.zeros((len(cases), len(scaling)), complex)
        for year, alike in self._alike(table, cases):
            power[alike] = self._unscaled(table, year, cases["scenario"][alike]) * scaling
        return power

    def signs(self, table: str) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows in service have a p above 0, and which one below, today or by a forecast.

        Neither `scaling` nor the scenarios count.
        """
        if table not in self._tables:
            return np.zeros(0, bool), np.zeros(0, bool)
        above, below = self._base[table].real > 0, self._base[table].real < 0
        for year, position, power in self._forecasts[table]:
            if year < self._horizon.end_year:
                above[position] |= power.real > 0
                below[position] |= power.real < 0
        return above & self._active[table], below & self._active[table]

    def later_sgens(self, year: int) -> np.ndarray:
        """Return the mask of the rows of net.sgen that have no power today, and get their first after this year."""
        if "sgen" not in self._tables:
            return np.zeros(0, bool)
        first_years = np.full(len(self._base["sgen"]), np.inf)
        for start, position, power in self._forecasts["sgen"]:
            if power:
                first_years[position] = min(first_years[position], start)
        comes_later = np.isfinite(first_years) & (first_years > demand_year(self._horizon, year))
        return comes_later & (self._base["sgen"] == 0) & self._active["sgen"]

    def factor_range(self, table: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest size of each row's factor over the scenarios."""
        if table not in self._tables:
            return np.zeros(0), np.zeros(0)
        factors, column_of = self._factors[table]
        sizes = abs(factors.real)
        return sizes.min(axis=0)[column_of], sizes.max(axis=0)[column_of]

    def sure_load(self, cases: np.ndarray) -> np.ndarray:
        """Return the part of the loads' power that every edge above them carries, whatever the simultaneity."""
        return self.power("load", cases) * self.customers.least_factors

    def totals(self, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, per case, the MW of all that consumes and of all that generates. Storage is neither."""
        sums = np.zeros((2, len(cases)))
        for table in (table for table in self._tables if table != "storage"):
            power = self.sure_load(cases) if table == "load" else self.power(table, cases)
            sums[int(TABLES[table][0] < 0)] += power.real.sum(axis=1)
        return sums[0], sums[1]

    def at_nodes(
        self, cases: np.ndarray, node_of: dict[int, int], n_nodes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (cases, nodes) net demand in complex MVA, and whether any element there has power."""
        total, used = np.zeros((len(cases), n_nodes), complex), np.zeros((len(cases), n_nodes), bool)
        for alike, part, factors, powers in self._terms(cases, node_of, n_nodes):
            part(total)[alike] += factors @ powers.tocsc()
            used[alike] |= (factors != 0) @ _nonzero(powers)
        return total, used

    def generation(self, cases: np.ndarray, node_of: dict[int, int], n_nodes: int) -> np.ndarray:
        """Return what the generators take off that."""
        total = np.zeros((len(cases), n_nodes), complex)
        for alike, part, factors, powers in self._terms(cases, node_of, n_nodes, GENERATORS):
            part(total)[alike] -= factors @ powers.tocsc()
        return total

    def range_at_nodes(
        self, cases: np.ndarray, group: np.ndarray, years: list[int], node_of: dict[int, int], n_nodes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (groups, nodes) bounds from below and above on the p and q of each group of cases in these years.

        `group` ascends from 0, and the cases of a group share their growth rates.
        """
        cases, shape = cases.copy(), (len(years), group[-1] + 1, n_nodes)
        least, most = np.zeros(shape, complex), np.zeros(shape, complex)
        for number, year in enumerate(years):
            cases["year"] = year
            for alike, part, factors, powers in self._terms(cases, node_of, n_nodes):
                own, starts = np.unique(group[alike], return_index=True)
                low, high = (extreme.reduceat(factors, starts) for extreme in (np.minimum, np.maximum))
                middle, spread = (high + low) / 2 @ powers.tocsc(), (high - low) / 2 @ abs(powers.tocsc())
                part(least)[number, own] += middle - spread
                part(most)[number, own] += middle + spread
        return (
            least.real.min(axis=0) + 1j * least.imag.min(axis=0),
            most.real.max(axis=0) + 1j * most.imag.max(axis=0),
        )

    def _terms(
        self, cases: np.ndarray, node_of: dict[int, int], n_nodes: int, tables: Iterable[str] = TABLES
    ) -> Iterator[_Term]:
        for table, rows in ((table, self._tables[table]) for table in tables if table in self._tables):
            live = np.flatnonzero(self._active[table])
            nodes = np.array([node_of[bus] for bus in rows.bus.iloc[live].tolist()], int)
            signed = TABLES[table][0] * numbers(rows, "scaling", 1.0)
            signed = signed / self._zip_factors if table == "gen" else signed
            for year, alike in self._alike(table, cases):
                factors, column_of, power = self._as_product(table, year, cases["scenario"][alike])
                places, shape = (column_of[live], nodes), (factors.shape[1], n_nodes)
                for part in (np.real, np.imag):
                    if (own := part(power * signed)[live]).any():
                        yield _Term(alike, part, part(factors), scipy.sparse.coo_array((own, places), shape))

    def _alike(self, table: str, cases: np.ndarray) -> Iterator[tuple[int, np.ndarray | slice]]:
        """Yield the cases that share a year and a growth rate, with that year."""
        trends = self._trend_of[table][cases["scenario"]]
        for year, trend in product(np.unique(cases["year"]).tolist(), np.unique(trends)):
            if len(own := np.flatnonzero((cases["year"] == year) & (trends == trend))):
                is_a_run = own[-1] - own[0] == len(own) - 1
                yield year, slice(own[0], own[-1] + 1) if is_a_run else own

    def _as_product(
        self, table: str, year: int, scenarios: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `_unscaled` as (scenarios, columns) factors for p and q, and each row's column and power."""
        is_limited = table == "sgen" and (self._inverters or np.isfinite(self._sgen_q_range).any())
        is_turned = table == "storage" and STORAGE_CHARGING in self.scenarios
        if is_limited or is_turned or table in self.spreads.tables:
            count = len(self._tables[table])  # not linear in the factors, so each row is a column
            return self._unscaled(table, year, scenarios), np.arange(count), np.full(count, 1 + 1j)
        factors, column_of = self._factors[table]
        own = factors[scenarios] if table in _WITH_POWER_COLUMNS else factors[scenarios].real * (1 + 1j)
        return own, column_of, self._in_year(table, year, self._trend_of[table][scenarios[0]])

    def unbalance(
        self, cases: np.ndarray, node_of: dict[int, int], n_nodes: int, tables: tuple[str, ...] = ASYMMETRIC
    ) -> np.ndarray:
        """Return (cases, nodes, 3): three times each phase's demand, less the node's."""
        total = np.zeros((n_nodes, len(cases), 3), complex)
        for table in (table for table in tables if table in self._tables):
            rows, is_active = self._tables[table], self._active[table]
            phases = phase_powers(rows) * numbers(rows, "scaling", 1.0)[:, None] * TABLES[table][0]
            growth = self._growth(table, cases["year"], self._trend_of[table][cases["scenario"]])
            factors = growth * self._scenario_factors(table, cases["scenario"]).real.T
            excess = factors[:, :, None] * (3 * phases - phases.sum(axis=1, keepdims=True))[:, None]
            np.add.at(total, [node_of[bus] for bus in rows.bus[is_active]], excess[is_active])
        return total.swapaxes(0, 1).copy()

    def elements_at(self, buses: list[int]) -> list[tuple[str, int]]:
        return [
            (table, index)
            for table, rows in self._tables.items()
            for index in rows.index[rows.bus.isin(buses) & self._active[table]]
        ]

    def write(self, net: pandapowerNet, year: int, scenario: int) -> None:
        """Set the user's elements in `net`, which may hold further rows, to a year and scenario."""
        for table, rows in self._tables.items():
            if table in _WITH_POWER_COLUMNS:
                power = self._unscaled(table, year, np.array([scenario]))[0]
                columns = {"p_mw": power.real, "q_mvar": power.imag, "scaling": numbers(rows, "scaling", 1.0)}
            elif table not in _WARDS:
                factor = (
                    self._growth(table, year, self._trend_of[table][scenario])
                    * self._scenario_factors(table, scenario).real
                )
                columns = {"scaling": numbers(rows, "scaling", 1.0) * factor}
            else:
                continue
            for name, values in columns.items():
                column = numbers(net[table], name)
                column[: len(rows)] = values
                net[table][name] = column
        if self._horizon.rules.short_circuit and self.later_sgens(self._horizon.years[0]).any():
            today, k = self._tables["sgen"], numbers(net.sgen, "k")
            k[: len(today)] = numbers(today, "k") * ~self.later_sgens(year)
            net.sgen["k"] = k

    def _unscaled(self, table: str, year: int, scenarios: np.ndarray) -> np.ndarray:
        """Return (scenarios, rows) power, for scenarios that share a growth rate."""
        power = self._in_year(table, year, self._trend_of[table][scenarios[0]])
        factors = self._scenario_factors(table, scenarios)
        if table not in _WITH_POWER_COLUMNS:
            return power * factors.real
        if table == "storage":
            charging = self._charging[scenarios, None]
            factors = np.where(np.isnan(charging), factors, charging * np.sign(power.real) * (1 + 1j))
        power = power.real * factors.real + 1j * power.imag * factors.imag
        if table in self.spreads.tables:
            power *= self.spreads.multipliers(table, year, scenarios)
        if table == "sgen":
            for inverter in self._inverters:
                power[:, inverter.position] = inverter.in_demand(power[:, inverter.position])
            power.imag = np.clip(power.imag, *self._sgen_q_range)
        return power

    def _base_mw(self, table: str, year: int, scenario: int) -> np.ndarray:
        signed = TABLES[table][0] * numbers(self._tables[table], "scaling", 1.0) * self._active[table]
        return signed * self._in_year(table, year, self._trend_of[table][scenario]).real

    def _growth(self, table: str, year: int | np.ndarray, trend: int | np.ndarray) -> Any:
        rate, grown = self._trends[table][trend].T
        return grown * (1 + rate) ** (demand_year(self._horizon, year) - self._horizon.years[0])

    def _in_year(self, table: str, year: int, trend: int) -> np.ndarray:
        if (table, year, trend) not in self._by_year:
            power = self._base[table] * self._growth(table, year, trend)
            for start, position, value in self._forecasts[table]:
                if start <= demand_year(self._horizon, year):
                    power[position] = value
            self._by_year[table, year, trend] = power
        return self._by_year[table, year, trend]

    def _scenario_factors(self, table: str, scenarios: int | np.ndarray) -> np.ndarray:
        factors, column_of = self._factors[table]
        return factors[scenarios][..., column_of]

    def _followed_columns(self, table: str) -> np.ndarray:
        rows, default = self._tables[table], TABLES[table][2]
        labels = list(zip(texts(rows, "profile"), texts(rows, "type"), texts(rows, GROUP), strict=True))
        names = {}
        for profile, kind, group in set(labels):
            technologies = self._technologies(default, kind, group)
            choices = (f"{table}.{profile}", profile, *technologies, default) if default else ()
            names[profile, kind, group] = self.first_column(*choices) or default
        return np.array([names[label] for label in labels])

    def _technologies(self, default: str, kind: str, group: str) -> list[str]:
        """Return the columns that an element's type or simultaneity group names, and that go before its `default`.

        Scenarios without a column "gen" leave every gen as it is.
        """
        if default == "load":
            words = kind.lower().replace(" ", "_")
            return [device for device in HOME_DEVICES if device in words or device == group]
        if default == "sgen" or (default == "gen" and "gen" in self.scenarios):
            return ["wind"] if kind == "WP" else [word for word in ("pv", "wind") if word in kind.lower()]
        return []

    def _element_factors(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (scenarios, columns) factors, for p and for q as a complex pair, and each row's column."""
        distinct, column_of = np.unique(columns, return_inverse=True)
        factors = [self.factor(name) + 1j * self.factor(f"{name}_q", name) for name in distinct.tolist()]
        return np.array(factors).T, column_of


def _trends(scenarios: pd.DataFrame, horizon: Horizon, rate: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct pairs of a growth rate and its GROWN factor, and which of them each scenario has."""
    rates = numbers(scenarios, rate or "", getattr(horizon, rate) if rate else 0.0)
    grown = numbers(scenarios, GROWN[rate] if rate else "", 1.0)
    pairs, trend_of = np.unique(rates + 1j * grown, return_inverse=True)
    return np.column_stack([pairs.real, pairs.imag]), trend_of


def _nonzero(powers: scipy.sparse.coo_array) -> scipy.sparse.csc_array:
    """Two elements at a node count even if their powers cancel."""
    return scipy.sparse.csc_array((powers.data != 0, (powers.row, powers.col)), powers.shape)


def _zip_factors(net: pandapowerNet) -> np.ndarray:
    """Return, per gen, what its bus's loads' voltage shares would make of its power. runpp spares it from them."""
    if net.gen.empty:
        return np.ones(0)
    vm_pu = numbers(net.gen, "vm_pu", 1.0)
    linear, square = voltage_shares(net).reindex(net.gen.bus, fill_value=0.0).to_numpy().T[:2]
    return 1 + linear * (vm_pu - 1) + square * (vm_pu**2 - 1)


def _base_power(table: str, rows: pd.DataFrame) -> np.ndarray:
    def column(name: str) -> np.ndarray:
        return numbers(rows, name, 0.0)

    if table in _WITH_POWER_COLUMNS:
        return column("p_mw") + 1j * column("q_mvar")
    if table == "gen":  # a slack takes whatever is left
        return column("p_mw") * ~flags(rows, "slack") + 0j
    if table in _WARDS:
        return column("ps_mw") + 1j * column("qs_mvar")
    if table == "motor":
        p_mw = column("pn_mech_mw") * column("loading_percent") / numbers(rows, "efficiency_percent", 100)
        return p_mw * (1 + 1j * np.tan(np.arccos(numbers(rows, "cos_phi", 1))))
    return phase_powers(rows).sum(axis=1)


def phase_powers(rows: pd.DataFrame) -> np.ndarray:
    """Return (rows, 3) of an asymmetric table. Power between two phases is shared out at nominal voltage."""
    power = np.array(
        [numbers(rows, f"p_{n}_mw", 0.0) + 1j * numbers(rows, f"q_{n}_mvar", 0.0) for n in "abc"]
    ).T
    across = power / (_PHASE_VOLTAGES - np.roll(_PHASE_VOLTAGES, -1))
    is_delta = np.isin(texts(rows, "type"), "delta")[:, None]
    return np.where(is_delta, (across - np.roll(across, 1, axis=1)) * _PHASE_VOLTAGES, power)
