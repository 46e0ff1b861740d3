"""The power of every load and generator in any year and scenario."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.network.read.columns import active, numbers, texts
from pp_expansion.network.tables.cells import Row

# Per table: sign as demand, growth rate, and the scenario column that applies unless a profile is named.
TABLES = {
    "load": (1, "load_growth", "load"),
    "motor": (1, "load_growth", "load"),
    "asymmetric_load": (1, "load_growth", "load"),
    "sgen": (-1, "sgen_growth", "sgen"),
    "asymmetric_sgen": (-1, "sgen_growth", "sgen"),
    "storage": (1, None, "storage"),
    "ward": (1, None, ""),
}
_WITH_POWER_COLUMNS = ("load", "sgen", "storage")


class Demand:
    """Applies growth, forecasts and scenario factors to a net's one-bus elements."""

    def __init__(self, net: pandapowerNet, horizon: Horizon, forecasts: list[Row]) -> None:
        self._horizon = horizon
        self.scenarios = scenario_table(horizon)
        self._rates = {
            table: numbers(self.scenarios, rate or "", getattr(horizon, rate) if rate else 0.0)
            for table, (_, rate, _) in TABLES.items()
        }
        self._tables = {table: net[table].copy() for table in TABLES if len(net[table])}
        self._active = {table: active(net, table) for table in self._tables}
        self._base = {table: _base_power(table, rows) for table, rows in self._tables.items()}
        self._factors = {table: self._element_factors(table) for table in self._tables}
        self._forecasts: dict[str, list[tuple[int, int, complex]]] = {table: [] for table in self._tables}
        for row in sorted(forecasts, key=lambda row: row.year):
            position = self._tables[row.element].index.get_loc(row.element_index)
            base = self._base[row.element][position]
            q_mvar = row.q_mvar if row.q_mvar is not None else row.p_mw * base.imag / (base.real or np.inf)
            self._forecasts[row.element].append((row.year, position, complex(row.p_mw, q_mvar)))
        self._by_year: dict[tuple[str, int, float], np.ndarray] = {}

    @property
    def forecast_years(self) -> set[int]:
        return {year for rows in self._forecasts.values() for year, _, _ in rows}

    def factor(self, *columns: str | None) -> np.ndarray:
        """Return, per scenario, the first of these columns that the scenario table has, or ones."""
        name = next((name for name in columns if name and name in self.scenarios), "")
        return numbers(self.scenarios, name, 1.0)

    def fingerprint(self, year: int) -> bytes:
        """Equal for two years in which every element has the same power."""
        return b"".join(
            self._in_year(table, year, rate)[self._active[table]].tobytes()
            for table in self._tables
            for rate in np.unique(self._rates[table])
        )

    def power(self, table: str, cases: np.ndarray) -> np.ndarray:
        """Return (cases, rows) complex MVA in the table's own sign, with scaling; 0 out of service."""
        if table not in self._tables:
            return np.zeros((len(cases), 0), complex)
        scaling = numbers(self._tables[table], "scaling", 1.0) * self._active[table]
        power = np.zeros((len(cases), len(scaling)), complex)
        rates = self._rates[table][cases["scenario"]]
        for year, rate in set(zip(cases["year"].tolist(), rates.tolist(), strict=True)):
            alike = (cases["year"] == year) & (rates == rate)
            power[alike] = self._unscaled(table, year, cases["scenario"][alike]) * scaling
        return power

    def at_nodes(
        self, cases: np.ndarray, node_of: dict[int, int], n_nodes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (cases, nodes) net demand in complex MVA, and whether any element there has power."""
        total, used = np.zeros((n_nodes, len(cases)), complex), np.zeros((n_nodes, len(cases)), bool)
        for table, rows in self._tables.items():
            power = self.power(table, cases).T[self._active[table]]
            nodes = [node_of[bus] for bus in rows.bus[self._active[table]]]
            np.add.at(total, nodes, TABLES[table][0] * power)
            np.logical_or.at(used, nodes, power != 0)
        return total.T.copy(), used.T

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
            elif table != "ward":
                factor = (
                    self._growth(year, self._rates[table][scenario])
                    * self._scenario_factors(table, scenario).real
                )
                columns = {"scaling": numbers(rows, "scaling", 1.0) * factor}
            else:
                continue
            for name, values in columns.items():
                column = numbers(net[table], name)
                column[: len(rows)] = values
                net[table][name] = column

    def _unscaled(self, table: str, year: int, scenarios: np.ndarray) -> np.ndarray:
        """Return (scenarios, rows) power, for scenarios that share a growth rate."""
        power = self._in_year(table, year, self._rates[table][scenarios[0]])
        factors = self._scenario_factors(table, scenarios)
        if table not in _WITH_POWER_COLUMNS:
            return power * factors.real
        return power.real * factors.real + 1j * power.imag * factors.imag

    def _growth(self, year: int, rate: float) -> float:
        return (1 + rate) ** (year - self._horizon.years[0])

    def _in_year(self, table: str, year: int, rate: float) -> np.ndarray:
        if (table, year, rate) not in self._by_year:
            power = self._base[table] * self._growth(year, rate)
            for start, position, value in self._forecasts[table]:
                if start <= year:
                    power[position] = value
            self._by_year[table, year, rate] = power
        return self._by_year[table, year, rate]

    def _scenario_factors(self, table: str, scenarios: int | np.ndarray) -> np.ndarray:
        factors, column_of = self._factors[table]
        return factors[scenarios][..., column_of]

    def _element_factors(self, table: str) -> tuple[np.ndarray, np.ndarray]:
        """Return (scenarios, columns) factors, for p and for q as a complex pair, and each row's column."""
        rows, default = self._tables[table], TABLES[table][2]
        names = []
        for profile, kind in zip(texts(rows, "profile"), texts(rows, "type"), strict=True):
            technology = [word for word in ("pv", "wind") if default == "sgen" and word in kind.lower()]
            technology += ["wind"] if default == "sgen" and kind == "WP" else []
            choices = (f"{table}.{profile}", profile, *technology, default) if default else ()
            names.append(next((name for name in choices if name in self.scenarios), default))
        distinct, column_of = np.unique(names, return_inverse=True)
        factors = [self.factor(name) + 1j * self.factor(f"{name}_q", name) for name in distinct.tolist()]
        return np.array(factors).T, column_of


def _base_power(table: str, rows: pd.DataFrame) -> np.ndarray:
    def column(name: str) -> np.ndarray:
        return numbers(rows, name, 0.0)

    if table in _WITH_POWER_COLUMNS:
        return column("p_mw") + 1j * column("q_mvar")
    if table == "ward":
        return column("ps_mw") + 1j * column("qs_mvar")
    if table == "motor":
        p_mw = column("pn_mech_mw") * column("loading_percent") / numbers(rows, "efficiency_percent", 100)
        return p_mw * (1 + 1j * np.tan(np.arccos(numbers(rows, "cos_phi", 1))))
    return np.sum([column(f"p_{phase}_mw") + 1j * column(f"q_{phase}_mvar") for phase in "abc"], axis=0)
