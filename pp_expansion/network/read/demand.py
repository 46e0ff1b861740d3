"""The power of every load and generator in any year and scenario.

An element's power is its value in the net, grown to the year or replaced by a forecast, times the factor in the
scenario column that it follows, times its `scaling`. A *trend* is one growth assumption; the scenarios of different
futures have different ones.

Many elements follow few columns. So the demand at the nodes is computed as a product of (cases, columns) factors
and sparse (columns, nodes) powers, without an array of all elements in all cases where that can be avoided.
"""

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
from pp_expansion.network.read.customers import SIMULTANEITY_GROUP, Customers
from pp_expansion.network.read.inverter_control import inverters
from pp_expansion.network.read.nodes import voltage_shares
from pp_expansion.network.read.options import reactive_limits
from pp_expansion.network.read.spreads import ElementFactors, Spreads
from pp_expansion.network.tables.cells import Row


class DemandTable(NamedTuple):
    """How the elements of one of pandapower's tables count in the demand."""

    sign: int
    """1 if their power is consumed, and -1 if it is generated."""
    growth: str | None
    """The name of their growth rate, in the horizon and in the scenarios; None if they do not grow."""
    column: str
    """The scenario column that they follow unless they name another; empty if they follow none."""


DEMAND_TABLES = {
    "load": DemandTable(1, "load_growth", "load"),
    "motor": DemandTable(1, "load_growth", "load"),
    "asymmetric_load": DemandTable(1, "load_growth", "load"),
    "sgen": DemandTable(-1, "sgen_growth", "sgen"),
    "asymmetric_sgen": DemandTable(-1, "sgen_growth", "sgen"),
    "storage": DemandTable(1, None, "storage"),
    "gen": DemandTable(-1, None, "gen"),
    "ward": DemandTable(1, None, ""),
    "xward": DemandTable(1, None, ""),
}
GROWN_COLUMNS = {"load_growth": "load_grown", "sgen_growth": "sgen_grown"}
"""For each rate, the scenario column with the factor by which a future has left the net's values behind already."""
GENERATORS = tuple(name for name, table in DEMAND_TABLES.items() if table.sign < 0)
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
_WARDS = ("ward", "xward")
_PHASE_VOLTAGES = np.exp(-2j * np.pi / 3 * np.arange(3))
_WITH_POWER_COLUMNS = ("load", "sgen", "storage")
"""The tables whose p_mw and q_mvar are set apart. Of the others, only the `scaling` follows a scenario."""


class _Term(NamedTuple):
    """What one table adds to the p, or to the q, of the nodes in some cases: `factors` times `powers`."""

    cases: np.ndarray | slice
    """The positions of the cases."""
    part: Callable[[np.ndarray], np.ndarray]
    """np.real for p, and np.imag for q."""
    factors: np.ndarray
    """(cases, columns)"""
    powers: scipy.sparse.coo_array
    """(columns, nodes) with an entry for each element."""


class _Forecast(NamedTuple):
    """The power of one element from a year on."""

    year: int
    position: int
    """The element's position in its table."""
    power: complex
    """In MVA, before scaling."""


class Demand:
    """Applies growth, forecasts and scenario factors to a net's one-bus elements."""

    def __init__(
        self,
        net: pandapowerNet,
        horizon: Horizon,
        forecasts: list[Row],
        controllers: Controllers | None = None,
    ) -> None:
        """`forecasts` are the checked rows of FORECAST. `controllers` are the net's, if they are read already."""
        self._horizon = horizon
        self.scenarios = scenario_table(horizon)

        # These are by table. All but the trends leave out the tables that have no rows.
        trends = {rate: _trends(self.scenarios, horizon, rate) for rate in (*GROWN_COLUMNS, None)}
        self._trends = {name: trends[table.growth][0] for name, table in DEMAND_TABLES.items()}
        self._trend_of = {name: trends[table.growth][1] for name, table in DEMAND_TABLES.items()}
        self._tables = {table: net[table].copy() for table in DEMAND_TABLES if len(net[table])}
        self._active = {table: active(net, table) for table in self._tables}
        self._base = {table: _base_power(table, rows) for table, rows in self._tables.items()}
        columns = {table: self._followed_columns(table) for table in self._tables}
        self._factors = {table: self._element_factors(columns[table]) for table in self._tables}
        self._forecasts = self._read_forecasts(forecasts)

        element_factors = {
            table: ElementFactors(columns[table], rows.bus, partial(self._base_mw, table))
            for table, rows in self._tables.items()
            if table in _WITH_POWER_COLUMNS
        }
        self.spreads = Spreads(self.scenarios, net.bus.index, element_factors)
        self.customers = Customers(net, horizon.rules)
        self._inverters = inverters(net, controllers or Controllers(net))
        self.device_inverters = [inverter for inverter in self._inverters if inverter.is_device]
        """The inverters for which a device adds what their controller does."""
        self._sgen_q_range = reactive_limits(net, "sgen")
        self._zip_factors = _zip_factors(net)
        self._charging = numbers(self.scenarios, STORAGE_CHARGING)
        self._by_year: dict[tuple[str, int, int], np.ndarray] = {}
        """The results of `_in_year`."""

    def _read_forecasts(self, rows: list[Row]) -> dict[str, list[_Forecast]]:
        """Return the forecasts of each table, in the order of their years."""
        forecasts: dict[str, list[_Forecast]] = {table: [] for table in self._tables}
        for row in sorted(rows, key=lambda row: row.year):
            position = self._tables[row.element].index.get_loc(row.element_index)
            q_mvar = row.q_mvar
            if q_mvar is None:  # keep today's power factor, or 1 if there is no active power today
                base = self._base[row.element][position]
                q_mvar = row.p_mw * base.imag / (base.real or np.inf)
            forecasts[row.element].append(_Forecast(row.year, position, complex(row.p_mw, q_mvar)))
        return forecasts

    @property
    def forecast_years(self) -> set[int]:
        """The years in which some forecast starts."""
        return {year for rows in self._forecasts.values() for year, _, _ in rows}

    def factor(self, *columns: str | None) -> np.ndarray:
        """Return, per scenario, the first of these columns that the scenario table has, or ones."""
        return numbers(self.scenarios, self.first_column(*columns), 1.0)

    def first_column(self, *columns: str | None) -> str:
        """Return the first of these names that the scenario table has as a column, or ""."""
        return next((name for name in columns if name and name in self.scenarios), "")

    def fingerprint(self, year: int) -> bytes:
        """Return a key that is equal for two years in which every element has the same power."""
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
        for year, selected in self._by_year_and_trend(table, cases):
            power[selected] = self._unscaled(table, year, cases["scenario"][selected]) * scaling
        return power

    def signs(self, table: str) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows in service have a p above 0, and which one below, today or by a forecast.

        Neither `scaling` nor the scenarios count.
        """
        if table not in self._tables:
            return np.zeros(0, bool), np.zeros(0, bool)
        is_positive = self._base[table].real > 0
        is_negative = self._base[table].real < 0
        for year, position, power in self._forecasts[table]:
            if year >= self._horizon.end_year:
                continue
            if power.real > 0:
                is_positive[position] = True
            elif power.real < 0:
                is_negative[position] = True
        return is_positive & self._active[table], is_negative & self._active[table]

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

    def coincident_load(self, cases: np.ndarray) -> np.ndarray:
        """Return the (cases, loads) power that every edge above a load carries, whatever the simultaneity."""
        return self.power("load", cases) * self.customers.least_factors

    def totals(self, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, per case, the MW of all that consumes and of all that generates. Storage is neither."""
        consumed = np.zeros(len(cases))
        generated = np.zeros(len(cases))
        for table in self._tables:
            if table == "load":
                consumed += self.coincident_load(cases).real.sum(axis=1)
            elif table in GENERATORS:
                generated += self.power(table, cases).real.sum(axis=1)
            elif table != "storage":
                consumed += self.power(table, cases).real.sum(axis=1)
        return consumed, generated

    def at_nodes(
        self, cases: np.ndarray, node_of: dict[int, int], n_nodes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (cases, nodes) net demand in complex MVA, and whether any element there has power."""
        total = np.zeros((len(cases), n_nodes), complex)
        has_power = np.zeros((len(cases), n_nodes), bool)
        for selected, part, factors, powers in self._terms(cases, node_of, n_nodes):
            part(total)[selected] += factors @ powers.tocsc()
            has_power[selected] |= (factors != 0) @ _nonzero(powers)
        return total, has_power

    def generation(self, cases: np.ndarray, node_of: dict[int, int], n_nodes: int) -> np.ndarray:
        """Return the (cases, nodes) complex MVA that the generators take off the net demand."""
        total = np.zeros((len(cases), n_nodes), complex)
        for selected, part, factors, powers in self._terms(cases, node_of, n_nodes, GENERATORS):
            part(total)[selected] -= factors @ powers.tocsc()
        return total

    def range_at_nodes(
        self, cases: np.ndarray, group: np.ndarray, years: list[int], node_of: dict[int, int], n_nodes: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (groups, nodes) bounds from below and above on the p and q of each group of cases in these years.

        `group` ascends from 0, and the cases of a group share their growth rates. The bounds come from interval
        arithmetic: within a group each factor lies in middle ± radius, so its product with a power P lies in
        middle · P ± radius · |P|.
        """
        cases = cases.copy()
        shape = (len(years), group[-1] + 1, n_nodes)
        least, most = np.zeros(shape, complex), np.zeros(shape, complex)
        for position, year in enumerate(years):
            cases["year"] = year
            for selected, part, factors, powers in self._terms(cases, node_of, n_nodes):
                groups, starts = np.unique(group[selected], return_index=True)
                low = np.minimum.reduceat(factors, starts)
                high = np.maximum.reduceat(factors, starts)
                middle = (high + low) / 2 @ powers.tocsc()
                radius = (high - low) / 2 @ abs(powers.tocsc())
                part(least)[position, groups] += middle - radius
                part(most)[position, groups] += middle + radius
        return (
            least.real.min(axis=0) + 1j * least.imag.min(axis=0),
            most.real.max(axis=0) + 1j * most.imag.max(axis=0),
        )

    def unbalance(
        self, cases: np.ndarray, node_of: dict[int, int], n_nodes: int, tables: tuple[str, ...] = ASYMMETRIC
    ) -> np.ndarray:
        """Return (cases, nodes, 3): three times each phase's demand, less the node's."""
        total = np.zeros((n_nodes, len(cases), 3), complex)
        for table in self._with_rows(tables):
            rows = self._tables[table]
            is_active = self._active[table]
            phases = phase_powers(rows) * self._signed_scaling(table)[:, None]
            growth = self._growth(table, cases["year"], self._trend_of[table][cases["scenario"]])
            factors = growth * self._scenario_factors(table, cases["scenario"]).real.T
            excess = factors[:, :, None] * (3 * phases - phases.sum(axis=1, keepdims=True))[:, None]
            np.add.at(total, [node_of[bus] for bus in rows.bus[is_active]], excess[is_active])
        return total.swapaxes(0, 1).copy()

    def elements_at(self, buses: list[int]) -> list[tuple[str, int]]:
        """Return the table and index of each element in service at these buses."""
        return [
            (table, index)
            for table, rows in self._tables.items()
            for index in rows.index[rows.bus.isin(buses) & self._active[table]]
        ]

    def write(self, net: pandapowerNet, year: int, scenario: int) -> None:
        """Set the user's elements in `net`, which may hold further rows after them, to a year and scenario."""
        for table, rows in self._tables.items():
            if table in _WARDS:  # they never change
                continue
            scaling = numbers(rows, "scaling", 1.0)
            if table in _WITH_POWER_COLUMNS:
                power = self._unscaled(table, year, np.array([scenario]))[0]
                _set_first_rows(net[table], "p_mw", power.real)
                _set_first_rows(net[table], "q_mvar", power.imag)
                _set_first_rows(net[table], "scaling", scaling)
            else:
                growth = self._growth(table, year, self._trend_of[table][scenario])
                factor = growth * self._scenario_factors(table, scenario).real
                _set_first_rows(net[table], "scaling", scaling * factor)
        if self._horizon.rules.short_circuit and self.later_sgens(self._horizon.years[0]).any():
            # An sgen that is not installed yet feeds no fault.
            is_installed = ~self.later_sgens(year)
            _set_first_rows(net.sgen, "k", numbers(self._tables["sgen"], "k") * is_installed)

    def _with_rows(self, tables: Iterable[str]) -> list[str]:
        return [table for table in tables if table in self._tables]

    def _terms(
        self, cases: np.ndarray, node_of: dict[int, int], n_nodes: int, tables: Iterable[str] = DEMAND_TABLES
    ) -> Iterator[_Term]:
        """Yield the products whose sum is the net demand of these tables at the nodes."""
        for table in self._with_rows(tables):
            live = np.flatnonzero(self._active[table])
            nodes = np.array([node_of[bus] for bus in self._tables[table].bus.iloc[live].tolist()], int)
            scaling = self._signed_scaling(table)
            if table == "gen":
                scaling = scaling / self._zip_factors
            for year, selected in self._by_year_and_trend(table, cases):
                factors, column_of, power = self._as_product(table, year, cases["scenario"][selected])
                coordinates = (column_of[live], nodes)
                shape = (factors.shape[1], n_nodes)
                for part in (np.real, np.imag):
                    values = part(power * scaling)[live]
                    if values.any():
                        powers = scipy.sparse.coo_array((values, coordinates), shape)
                        yield _Term(selected, part, part(factors), powers)

    def _by_year_and_trend(self, table: str, cases: np.ndarray) -> Iterator[tuple[int, np.ndarray | slice]]:
        """Yield the positions of the cases that share a year and a trend, with that year.

        Positions without a gap come as a slice, which numpy indexes without a copy.
        """
        trends = self._trend_of[table][cases["scenario"]]
        for year, trend in product(np.unique(cases["year"]).tolist(), np.unique(trends)):
            positions = np.flatnonzero((cases["year"] == year) & (trends == trend))
            if not len(positions):
                continue
            if positions[-1] - positions[0] == len(positions) - 1:
                yield year, slice(positions[0], positions[-1] + 1)
            else:
                yield year, positions

    def _as_product(
        self, table: str, year: int, scenarios: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `_unscaled` as (scenarios, columns) factors for p and q, and each row's column and power."""
        if not self._is_linear(table):  # each row is then a column, whose factor is its power
            n_rows = len(self._tables[table])
            return self._unscaled(table, year, scenarios), np.arange(n_rows), np.full(n_rows, 1 + 1j)
        all_factors, column_of = self._factors[table]
        factors = all_factors[scenarios]
        if table not in _WITH_POWER_COLUMNS:
            factors = factors.real * (1 + 1j)
        return factors, column_of, self._in_year(table, year, self._trend_of[table][scenarios[0]])

    def _is_linear(self, table: str) -> bool:
        """Whether the power of a table's rows is proportional to the scenario factors that they follow."""
        if table == "sgen" and (self._inverters or np.isfinite(self._sgen_q_range).any()):
            return False
        if table == "storage" and STORAGE_CHARGING in self.scenarios:
            return False
        return table not in self.spreads.tables

    def _unscaled(self, table: str, year: int, scenarios: np.ndarray) -> np.ndarray:
        """Return (scenarios, rows) complex MVA before `scaling`, for scenarios that share a trend."""
        power = self._in_year(table, year, self._trend_of[table][scenarios[0]])
        factors = self._scenario_factors(table, scenarios)
        if table not in _WITH_POWER_COLUMNS:
            return power * factors.real
        if table == "storage":
            # STORAGE_CHARGING sets the direction too, whichever sign the row has.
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

    def _signed_scaling(self, table: str) -> np.ndarray:
        """Return each row's `scaling`, negated for generators."""
        return DEMAND_TABLES[table].sign * numbers(self._tables[table], "scaling", 1.0)

    def _base_mw(self, table: str, year: int, scenario: int) -> np.ndarray:
        """Return the demand of each row at a scenario factor of 1. The scenario only picks the trend."""
        scaling = self._signed_scaling(table) * self._active[table]
        return scaling * self._in_year(table, year, self._trend_of[table][scenario]).real

    def _growth(self, table: str, year: int | np.ndarray, trend: int | np.ndarray) -> Any:
        """Return the factor by which a table's values in the net have grown by a year, under a trend."""
        rate, grown = self._trends[table][trend].T
        return grown * (1 + rate) ** (demand_year(self._horizon, year) - self._horizon.years[0])

    def _in_year(self, table: str, year: int, trend: int) -> np.ndarray:
        """Return each row's complex MVA in a year, before scaling and scenario factors. It is cached, so read only."""
        if (table, year, trend) not in self._by_year:
            power = self._base[table] * self._growth(table, year, trend)
            for start, position, value in self._forecasts[table]:
                if start <= demand_year(self._horizon, year):
                    power[position] = value
            self._by_year[table, year, trend] = power
        return self._by_year[table, year, trend]

    def _scenario_factors(self, table: str, scenarios: int | np.ndarray) -> np.ndarray:
        """Return the (..., rows) factors of these scenarios: the real part for p, and the imaginary part for q."""
        factors, column_of = self._factors[table]
        return factors[scenarios][..., column_of]

    def _followed_columns(self, table: str) -> np.ndarray:
        """Return the name of the scenario column that each row follows.

        That is the first which exists of: its profile within its table, its profile, its technology, and its table's.
        """
        rows = self._tables[table]
        default = DEMAND_TABLES[table].column
        if not default:
            return np.full(len(rows), "")
        keys = list(
            zip(texts(rows, "profile"), texts(rows, "type"), texts(rows, SIMULTANEITY_GROUP), strict=True)
        )
        column_of = {}
        for profile, element_type, group in set(keys):
            technologies = self._technologies(default, element_type, group)
            column = self.first_column(f"{table}.{profile}", profile, *technologies)
            column_of[profile, element_type, group] = column or default
        return np.array([column_of[key] for key in keys])

    def _technologies(self, default: str, element_type: str, group: str) -> list[str]:
        """Return the columns that an element's type or simultaneity group names, and that go before its `default`.

        Scenarios without a column "gen" leave every gen as it is.
        """
        if default == "load":
            words = element_type.lower().replace(" ", "_")
            return [device for device in HOME_DEVICES if device in words or device == group]
        if default == "sgen" or (default == "gen" and "gen" in self.scenarios):
            if element_type == "WP":
                return ["wind"]
            return [word for word in ("pv", "wind") if word in element_type.lower()]
        return []

    def _element_factors(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (scenarios, columns) factors, for p and for q as a complex pair, and each row's column."""
        distinct, column_of = np.unique(columns, return_inverse=True)
        factors = [self.factor(name) + 1j * self.factor(f"{name}_q", name) for name in distinct.tolist()]
        return np.array(factors).T, column_of


def _trends(scenarios: pd.DataFrame, horizon: Horizon, rate: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the (trends, 2) distinct pairs of a growth rate and its grown factor, and the trend of each scenario."""
    if rate is None:
        return np.array([[0.0, 1.0]]), np.zeros(len(scenarios), np.intp)
    rates = numbers(scenarios, rate, getattr(horizon, rate))
    grown = numbers(scenarios, GROWN_COLUMNS[rate], 1.0)
    pairs, trend_of = np.unique(rates + 1j * grown, return_inverse=True)  # a complex number holds one pair
    return np.column_stack([pairs.real, pairs.imag]), trend_of


def _set_first_rows(table: pd.DataFrame, column: str, values: np.ndarray) -> None:
    cells = numbers(table, column)
    cells[: len(values)] = values
    table[column] = cells


def _nonzero(powers: scipy.sparse.coo_array) -> scipy.sparse.csc_array:
    """Return the mask of the entries with power. Two elements at a node count even if their powers cancel."""
    return scipy.sparse.csc_array((powers.data != 0, (powers.row, powers.col)), powers.shape)


def _zip_factors(net: pandapowerNet) -> np.ndarray:
    """Return, per gen, the factor that the voltage-dependent loads of its bus put on the node's power.

    runpp spares a gen from that factor, so the gen's power is divided by it beforehand.
    """
    if net.gen.empty:
        return np.ones(0)
    vm_pu = numbers(net.gen, "vm_pu", 1.0)
    linear, square = voltage_shares(net).reindex(net.gen.bus, fill_value=0.0).to_numpy().T[:2]
    return 1 + linear * (vm_pu - 1) + square * (vm_pu**2 - 1)


def _base_power(table: str, rows: pd.DataFrame) -> np.ndarray:
    """Return each row's complex MVA as the net gives it, before scaling."""

    def column(name: str) -> np.ndarray:
        return numbers(rows, name, 0.0)

    if table in _WITH_POWER_COLUMNS:
        return column("p_mw") + 1j * column("q_mvar")
    if table == "gen":  # a slack takes whatever is left
        return np.where(flags(rows, "slack"), 0.0, column("p_mw")) + 0j
    if table in _WARDS:
        return column("ps_mw") + 1j * column("qs_mvar")
    if table == "motor":
        p_mw = column("pn_mech_mw") * column("loading_percent") / numbers(rows, "efficiency_percent", 100)
        return p_mw * (1 + 1j * np.tan(np.arccos(numbers(rows, "cos_phi", 1))))
    return phase_powers(rows).sum(axis=1)


def phase_powers(rows: pd.DataFrame) -> np.ndarray:
    """Return the (rows, 3) complex MVA of each phase of an asymmetric table.

    The power between two phases of a delta connection is shared out between them at nominal voltage.
    """
    by_phase = [
        numbers(rows, f"p_{phase}_mw", 0.0) + 1j * numbers(rows, f"q_{phase}_mvar", 0.0) for phase in "abc"
    ]
    power = np.array(by_phase).T
    # S / V is the conjugate current from each phase to the next.
    delta_currents = power / (_PHASE_VOLTAGES - np.roll(_PHASE_VOLTAGES, -1))
    line_currents = delta_currents - np.roll(delta_currents, 1, axis=1)
    is_delta = np.isin(texts(rows, "type"), "delta")[:, None]
    return np.where(is_delta, line_currents * _PHASE_VOLTAGES, power)
