"""The operating cases: which scenarios are priced or checked in which years."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from pp_expansion.core.finance import stage_annuities
from pp_expansion.core.horizon import Horizon, scenario_table, stage_spans
from pp_expansion.model.problem import CASE
from pp_expansion.network.read.columns import numbers


def checked_years(horizon: Horizon, changes: set[int], fingerprint: Callable[[int], bytes]) -> list[int]:
    """Return each stage's first year, and the later ones in which demand can be at an extreme.

    Between two forecasts demand moves one way, so those are the years on either side of each change and
    the last. Years that repeat an earlier one of the stage are left out.
    """
    years: list[int] = []
    for first, end in stage_spans(horizon):
        later = {end - 1, *changes, *(year - 1 for year in changes)} if horizon.hold_through_stage else set()
        distinct: dict[bytes, int] = {}
        for year in sorted({first, *(year for year in later if first < year < end)}):
            distinct.setdefault(fingerprint(year), year)
        years += distinct.values()
    return years


def stage_of(horizon: Horizon, year: int) -> int:
    return int(np.searchsorted(horizon.years, year, side="right")) - 1


def make_cases(horizon: Horizon, years: list[int]) -> np.ndarray:
    """Return a CASE for every scenario in each of these ascending years."""
    scenarios = scenario_table(horizon)
    one_year = np.zeros(len(scenarios), CASE)
    one_year["scenario"] = np.arange(len(scenarios))
    one_year["hours"] = hours = numbers(scenarios, "hours")
    price = numbers(scenarios, "price", 1.0)
    one_year["energy_price"] = horizon.energy_price_per_mwh * price
    one_year["energy_price"] += horizon.co2_price_per_t * horizon.grid_co2_t_per_mwh
    one_year["loss_price"] = horizon.loss_price_per_mwh * price
    one_year["source_v"] = numbers(scenarios, "source_vm_pu") ** 2
    one_year["v_max"], one_year["max_loading"] = np.inf, 1.0
    one_year["duration"] = numbers(scenarios, "duration_h", 1.0)
    if "day" in scenarios:
        day = pd.factorize(scenarios["day"])[0]
        one_year["ordered"] = day >= 0
        cycle = np.where(day >= 0, day + 1, np.where(hours > 0, 0, -1))
    else:
        block = pd.factorize(scenarios["block"])[0] + 1 if "block" in scenarios else 0
        cycle = np.where(hours > 0, block, -1)

    annuities, parts = stage_annuities(horizon), []
    for number, year in enumerate(years):
        cases = one_year.copy()
        cases["year"], cases["stage"] = year, stage_of(horizon, year)
        cases["state"] = cases["stage"]
        cases["cycle"] = np.where(cycle < 0, -1, cycle + number * (cycle.max() + 1))
        if year in horizon.years:
            cases["weight"] = hours * annuities[stage_of(horizon, year)]
        parts.append(cases)
    return np.concatenate(parts)
