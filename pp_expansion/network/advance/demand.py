"""Grows the demand of a net to a later year."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.demand import GROWN, TABLES
from pp_expansion.network.read.standing import UNITS
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.rows import read_rows

_PHASE_POWERS = tuple(name.format(phase) for name in ("p_{}_mw", "q_{}_mvar") for phase in "abc")
_GROWING = {
    "load": ("p_mw", "q_mvar"),
    "sgen": ("p_mw", "q_mvar"),
    "motor": ("scaling",),  # its rating says what it feeds into a short circuit
    "asymmetric_load": _PHASE_POWERS,
    "asymmetric_sgen": _PHASE_POWERS,
}


def grow(net: pandapowerNet, horizon: Horizon, year: int) -> None:
    """Give the net the values of `year`. Where futures grow at different rates, they are the expected ones."""
    forecasts = read_rows(net, FORECAST, Faults())
    ratios = {row.index: _q_per_p(net, row) for row in forecasts}
    for table, columns in _GROWING.items():
        rows = net[table]
        factors = np.where(
            np.isfinite(numbers(rows, UNITS)), 1.0, _growth(horizon, str(TABLES[table][1]), year)[0]
        )
        for column in columns if (factors != 1).any() else ():
            rows[column] = numbers(rows, column) * factors
    _apply_forecasts(net, forecasts, ratios, year)


def grown_scenarios(horizon: Horizon, year: int) -> pd.DataFrame | None:
    """Return the scenarios, with how far each future is from the net's values in `year`."""
    scenarios = horizon.scenarios
    if scenarios is None:
        return None
    for rate, column in GROWN.items():
        expected, own = _growth(horizon, rate, year)
        if column in scenarios or (own != expected).any():
            scenarios[column] = own / expected
    return scenarios


def _growth(horizon: Horizon, rate: str, year: int) -> tuple[float, np.ndarray]:
    """Return the expected factor on the first year's values, and that of each scenario."""
    scenarios = scenario_table(horizon)
    rates, hours = numbers(scenarios, rate, getattr(horizon, rate)), numbers(scenarios, "hours")
    own = numbers(scenarios, GROWN[rate], 1.0) * (1 + rates) ** (year - horizon.years[0])
    expected = own[0] if (own == own[0]).all() else np.average(own, weights=hours if hours.any() else None)
    return float(expected), own


def _q_per_p(net: pandapowerNet, forecast: Row) -> float:
    p_mw, q_mvar = net[forecast.element].loc[forecast.element_index, ["p_mw", "q_mvar"]].astype(float)
    return q_mvar / p_mw if p_mw else 0.0


def _apply_forecasts(net: pandapowerNet, forecasts: list[Row], ratios: dict[int, float], year: int) -> None:
    """The one in force keeps its row, so that its element does not start to grow. Those before it go."""
    past = [row for row in sorted(forecasts, key=lambda row: row.year) if row.year <= year]
    in_force = {(row.element, row.element_index): row for row in past}
    if not in_force:
        return
    for row in in_force.values():
        q_mvar = row.p_mw * ratios[row.index] if row.q_mvar is None else row.q_mvar
        rows = net[row.element]
        for column, value in (("p_mw", row.p_mw), ("q_mvar", q_mvar)):
            rows[column] = np.where(rows.index == row.element_index, value, numbers(rows, column))
    table = net[FORECAST.name]
    table["q_mvar"] = numbers(table, "q_mvar")
    for row in (row for row in forecasts if row.q_mvar is None):
        # An empty cell means the element's power factor, which the forecast in force may have changed.
        now = in_force.get((row.element, row.element_index))
        if now and (now.q_mvar is not None or now.p_mw == 0):
            table.at[row.index, "q_mvar"] = row.p_mw * ratios[row.index]
    net[FORECAST.name] = table.drop(
        [row.index for row in past if in_force[row.element, row.element_index] is not row]
    )
