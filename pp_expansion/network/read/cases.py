"""Makes the operating cases: which scenarios are priced or checked in which years.

A case is one scenario in one year. Years of a stage with the same demand and prices share their cases, whose weight
is then the sum of theirs. `priced_at` maps every year of the horizon to the year whose cases stand for it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from pp_expansion.core.horizon import Horizon, prices_of, scenario_table, stage_spans, year_weights
from pp_expansion.core.scenarios import LOADING_COLUMNS, SECURED
from pp_expansion.model.records import CASE
from pp_expansion.network.read.columns import numbers


def pricing_years(horizon: Horizon, fingerprint: Callable[[int], bytes]) -> dict[int, int]:
    """Return, for every year, the year whose cases price it.

    That is the first of its stage with the same demand and prices or, without `hold_through_stage`, its stage's first.
    `fingerprint` is equal for years with the same demand.
    """
    priced_at = {}
    for first, end in stage_spans(horizon):
        first_year_with: dict[Hashable, int] = {}
        for year in range(first, end):
            key = (fingerprint(year), prices_of(horizon, year)) if horizon.hold_through_stage else ()
            priced_at[year] = first_year_with.setdefault(key, year)
    return priced_at


def outer_years(horizon: Horizon, priced_at: dict[int, int]) -> set[int]:
    """Return the years that stand for the first and the last of each stage."""
    return {priced_at[year] for first, end in stage_spans(horizon) for year in (first, end - 1)}


def stage_of(stage_years: Sequence[int], year: int) -> int:
    """Return the stage that a year belongs to, or -1 for a year before the first."""
    return int(np.searchsorted(stage_years, year, side="right")) - 1


def make_cases(horizon: Horizon, priced_at: dict[int, int], years: Iterable[int] | None = None) -> np.ndarray:
    """Return a CASE for every scenario in each of these years; by default in those that price any."""
    if years is None:
        years = priced_at.values()
    scenarios = scenario_table(horizon)
    template = _cases_without_year(horizon, scenarios)
    hours = numbers(scenarios, "hours")
    price_factor = numbers(scenarios, "price", 1.0) + numbers(scenarios, "price_surcharge", 0.0)
    cycle = _cycles(scenarios)
    weights = year_weights(horizon)

    by_year = []
    for position, year in enumerate(sorted(set(years))):
        energy_price, loss_price, co2_price = prices_of(horizon, year)
        cases = template.copy()
        cases["year"] = year
        cases["stage"] = cases["state"] = stage_of(horizon.years, year)
        cases["co2_price"] = co2_price
        cases["energy_price"] = energy_price * price_factor + co2_price * horizon.grid_co2_t_per_mwh
        cases["loss_price"] = loss_price * price_factor
        cases["cycle"] = np.where(
            cycle < 0, -1, cycle + position * (cycle.max() + 1)
        )  # no two years share one
        cases["weight"] = hours * sum(weights[other] for other in priced_at if priced_at[other] == year)
        if year in horizon.years:
            cases["capped_hours"] = hours
        by_year.append(cases)
    return np.concatenate(by_year)


def _cases_without_year(horizon: Horizon, scenarios: pd.DataFrame) -> np.ndarray:
    """Return a CASE for each scenario, with the fields that are the same in every year."""
    cases = np.zeros(len(scenarios), CASE)
    cases["scenario"] = np.arange(len(scenarios))
    cases["hours"] = numbers(scenarios, "hours")
    cases["duration"] = numbers(scenarios, "duration_h", 1.0)
    cases["source_v"] = numbers(scenarios, "source_vm_pu") ** 2
    cases["v_min"] = numbers(scenarios, "min_vm_pu", 0.0) ** 2
    cases["v_max"] = numbers(scenarios, "max_vm_pu", np.inf) ** 2
    anywhere, in_mv = (numbers(scenarios, name, np.inf) / 100 for name in LOADING_COLUMNS)
    cases["max_loading"] = np.column_stack([anywhere, np.minimum(anywhere, in_mv)])
    cases["dg_room"] = np.inf
    if horizon.rules.n_minus_1:
        cases["is_exempt"] = numbers(scenarios, SECURED, 1.0) == 0
    if "day" in scenarios:
        cases["ordered"] = scenarios["day"].notna()
    return cases


def _cycles(scenarios: pd.DataFrame) -> np.ndarray:
    """Number the groups of scenarios that share an energy balance: each day, or else each block.

    The other scenarios with hours share cycle 0. A scenario without hours has -1, unless it belongs to a day.
    """
    has_hours = numbers(scenarios, "hours") > 0
    if "day" in scenarios:
        day = pd.factorize(scenarios["day"])[0]
        return np.where(day >= 0, day + 1, np.where(has_hours, 0, -1))
    block = pd.factorize(scenarios["block"])[0] + 1 if "block" in scenarios else 0
    return np.where(has_hours, block, -1)
