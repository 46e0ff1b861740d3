"""Moves a study on in time: the rest of its horizon, and the demand of the later year.

The net gets that year's expected demand. Where futures grow at different rates, the scenarios keep how far each is from
it, so that every case has the demand that it had in the first study.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.horizon import Horizon, per_stage, scenario_table
from pp_expansion.network.advance.past import Past
from pp_expansion.network.read.candidates import STANDING_UNITS
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.demand import DEMAND_TABLES, GROWN_COLUMNS
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.rows import read_rows

StageLimit = float | Mapping[int, float] | None
"""A limit as a Horizon takes it: one number for every stage, a number by first year, or none."""

_PHASE_POWERS = ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar")
_GROWING = {
    "load": ("p_mw", "q_mvar"),
    "sgen": ("p_mw", "q_mvar"),
    "motor": ("scaling",),  # its rating says what it feeds into a short circuit
    "asymmetric_load": _PHASE_POWERS,
    "asymmetric_sgen": _PHASE_POWERS,
}
"""The columns that growth multiplies, by table."""


def rest_of_horizon(past: Past, warnings: list[str]) -> Horizon:
    """Return the horizon from the later year on, which starts a stage, with what is left of budgets and sites."""
    horizon, year = past.study.horizon, past.year
    if _is_unchecked(past):
        warnings.append(
            f"Without hold_through_stage the plan was neither checked nor priced in {year}, which starts a stage "
            "now. The next plan may build in that year, and differ."
        )
    years = [year, *(later for later in horizon.years if later > year)]
    return replace(
        horizon,
        years=years,
        scenarios=_grown_scenarios(horizon, year),
        budget=_in_given_form(horizon.budget, _budgets(past), years),
        co2_cap_t=_in_given_form(horizon.co2_cap_t, _by_year(horizon, horizon.co2_cap_t), years),
        max_sites=_sites_left(past),
    )


def _is_unchecked(past: Past) -> bool:
    """Return whether the later year is one in which the plan did not have to hold."""
    return past.year not in past.study.horizon.years and not past.study.horizon.hold_through_stage


def _by_year(horizon: Horizon, limit: StageLimit) -> dict[int, float]:
    """Return a limit by the first year of each stage; infinite where there is none."""
    return dict(zip(horizon.years, per_stage(horizon, limit).tolist(), strict=True))


def _in_given_form(limit: StageLimit, by_year: dict[int, float], years: list[int]) -> StageLimit:
    """Return the limits of these years, as one number if they were that and still are."""
    kept = {year: by_year[year] for year in years if np.isfinite(by_year.get(year, np.inf))}
    if kept == dict.fromkeys(years, limit):
        return limit
    return kept or None


def _budgets(past: Past) -> dict[int, float]:
    """Return the budget by the first year of each stage, with what the past has left over.

    A year in which the plan had to hold but could not build gets a budget of 0, so that it is no new chance to.
    """
    horizon, year = past.study.horizon, past.year
    budgets = _by_year(horizon, horizon.budget)
    spent = np.diff(past.decision.units @ [item.cost for item in past.items], prepend=0)
    left = 0.0
    for stage in range(past.stage + 1):
        carried = left if horizon.budget_carries_over and np.isfinite(left) else 0.0
        left = max(carried + budgets[horizon.years[stage]] - float(spent[stage]), 0.0)
    if _is_unchecked(past):
        return budgets | {year: left}
    coming = [first_year for first_year in horizon.years if first_year >= year]
    if coming and horizon.budget_carries_over and np.isfinite(left):
        budgets[coming[0]] += left
    if horizon.static or year not in horizon.years:
        budgets[year] = 0.0
    return budgets


def _sites_left(past: Past) -> dict[str, int] | None:
    """Return max_sites less the sites that are used up. Devices that stand count against it in the next study."""
    limits = past.study.horizon.max_sites
    if limits is None:
        return None
    used = []
    for number in past.built_without_device:
        while number >= 0:
            used.append(number)
            number = past.items[number].site
    return {
        name: max(most - past.study.investments.sites_among(name, used), 0) for name, most in limits.items()
    }


def grow(net: pandapowerNet, horizon: Horizon, year: int) -> None:
    """Give the net the demand and generation of `year`. Where futures grow at different rates, it is their mean."""
    forecasts = read_rows(net, FORECAST, Faults())
    q_per_p = {row.index: _q_per_p(net, row) for row in forecasts}
    for table, columns in _GROWING.items():
        rows = net[table]
        rate = str(DEMAND_TABLES[table][1])
        expected, _ = _growth(horizon, rate, year)
        is_device = np.isfinite(numbers(rows, STANDING_UNITS))
        factors = np.where(is_device, 1.0, expected)
        if (factors != 1).any():
            for column in columns:
                rows[column] = numbers(rows, column) * factors
    _apply_forecasts(net, forecasts, q_per_p, year)


def _grown_scenarios(horizon: Horizon, year: int) -> pd.DataFrame | None:
    """Return the scenarios, with how far each future is from the net's values in `year`."""
    scenarios = horizon.scenarios
    if scenarios is None:
        return None
    for rate, column in GROWN_COLUMNS.items():
        expected, by_scenario = _growth(horizon, rate, year)
        if column in scenarios or (by_scenario != expected).any():
            scenarios[column] = by_scenario / expected
    return scenarios


def _growth(horizon: Horizon, rate: str, year: int) -> tuple[float, np.ndarray]:
    """Return the expected factor on the first year's values, and that of each scenario. `rate` names the growth."""
    scenarios = scenario_table(horizon)
    rates = numbers(scenarios, rate, getattr(horizon, rate))
    factors = numbers(scenarios, GROWN_COLUMNS[rate], 1.0) * (1 + rates) ** (year - horizon.years[0])
    if (factors == factors[0]).all():
        return float(factors[0]), factors
    hours = numbers(scenarios, "hours")
    return float(np.average(factors, weights=hours if hours.any() else None)), factors


def _q_per_p(net: pandapowerNet, forecast: Row) -> float:
    """Return the ratio of reactive to active power that the element of a forecast has in the net."""
    p_mw, q_mvar = net[forecast.element].loc[forecast.element_index, ["p_mw", "q_mvar"]].astype(float)
    return q_mvar / p_mw if p_mw else 0.0


def _apply_forecasts(net: pandapowerNet, forecasts: list[Row], q_per_p: dict[int, float], year: int) -> None:
    """Write the forecast that is in force in `year` into each element, and drop the forecasts before it.

    The one in force keeps its row, so that its element does not start to grow. `q_per_p` is by forecast, as its element
    had it in the first year.
    """
    started = [row for row in sorted(forecasts, key=lambda row: row.year) if row.year <= year]
    in_force = {(row.element, row.element_index): row for row in started}
    if not in_force:
        return
    for row in in_force.values():
        q_mvar = row.p_mw * q_per_p[row.index] if row.q_mvar is None else row.q_mvar
        rows = net[row.element]
        for column, value in (("p_mw", row.p_mw), ("q_mvar", q_mvar)):
            rows[column] = np.where(rows.index == row.element_index, value, numbers(rows, column))
    table = net[FORECAST.name]
    table["q_mvar"] = numbers(table, "q_mvar")
    for row in forecasts:
        # An empty q_mvar means the element's power factor, which the forecast in force may have changed.
        current = in_force.get((row.element, row.element_index))
        if row.q_mvar is None and current and (current.q_mvar is not None or current.p_mw == 0):
            table.at[row.index, "q_mvar"] = row.p_mw * q_per_p[row.index]
    superseded = [row.index for row in started if in_force[row.element, row.element_index] is not row]
    net[FORECAST.name] = table.drop(superseded)
