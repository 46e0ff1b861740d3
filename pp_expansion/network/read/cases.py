"""The operating cases: which scenarios are priced or checked in which years."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable

import numpy as np
import pandas as pd

from pp_expansion.core.finance import year_weights
from pp_expansion.core.horizon import Horizon, prices_of, scenario_table, stage_spans
from pp_expansion.core.scenarios import LOADING_COLUMNS, SECURED
from pp_expansion.model.records import CASE
from pp_expansion.network.read.columns import numbers


def stand_ins(horizon: Horizon, fingerprint: Callable[[int], bytes]) -> dict[int, int]:
    """Return, for every year, the year whose cases price it.

    That is the first of its stage with the same demand and prices or, without `hold_through_stage`, its stage's first.
    """
    priced_at = {}
    for first, end in stage_spans(horizon):
        distinct: dict[Hashable, int] = {}
        for year in range(first, end):
            traits = (fingerprint(year), prices_of(horizon, year)) if horizon.hold_through_stage else ()
            priced_at[year] = distinct.setdefault(traits, year)
    return priced_at


def outer_years(horizon: Horizon, priced_at: dict[int, int]) -> set[int]:
    """Return the years that stand for the first and the last of each stage."""
    return {priced_at[year] for first, end in stage_spans(horizon) for year in (first, end - 1)}


def stage_of(horizon: Horizon, year: int) -> int:
    return int(np.searchsorted(horizon.years, year, side="right")) - 1


def make_cases(horizon: Horizon, priced_at: dict[int, int], years: Iterable[int] | None = None) -> np.ndarray:
    """Return a CASE for every scenario in each of these years; by default in those that price any."""
    scenarios = scenario_table(horizon)
    one_year = np.zeros(len(scenarios), CASE)
    one_year["scenario"] = np.arange(len(scenarios))
    one_year["hours"] = hours = numbers(scenarios, "hours")
    price = numbers(scenarios, "price", 1.0) + numbers(scenarios, "price_surcharge", 0.0)
    one_year["source_v"] = numbers(scenarios, "source_vm_pu") ** 2
    one_year["v_min"] = numbers(scenarios, "min_vm_pu", 0.0) ** 2
    one_year["v_max"] = numbers(scenarios, "max_vm_pu", np.inf) ** 2
    anywhere, in_mv = (numbers(scenarios, name, np.inf) / 100 for name in LOADING_COLUMNS)
    one_year["max_loading"] = np.column_stack([anywhere, np.minimum(anywhere, in_mv)])
    one_year["is_exempt"] = bool(horizon.rules.n_minus_1) & (numbers(scenarios, SECURED, 1.0) == 0)
    one_year["dg_room"] = np.inf
    one_year["duration"] = numbers(scenarios, "duration_h", 1.0)
    if "day" in scenarios:
        day = pd.factorize(scenarios["day"])[0]
        one_year["ordered"] = day >= 0
        cycle = np.where(day >= 0, day + 1, np.where(hours > 0, 0, -1))
    else:
        block = pd.factorize(scenarios["block"])[0] + 1 if "block" in scenarios else 0
        cycle = np.where(hours > 0, block, -1)

    weights, parts = year_weights(horizon), []
    for number, year in enumerate(sorted(set(priced_at.values() if years is None else years))):
        cases = one_year.copy()
        cases["year"], cases["stage"] = year, stage_of(horizon, year)
        cases["state"] = cases["stage"]
        energy_price, loss_price, cases["co2_price"] = prices_of(horizon, year)
        cases["energy_price"] = energy_price * price + cases["co2_price"] * horizon.grid_co2_t_per_mwh
        cases["loss_price"] = loss_price * price
        cases["cycle"] = np.where(cycle < 0, -1, cycle + number * (cycle.max() + 1))
        cases["weight"] = hours * sum(weights[other] for other in priced_at if priced_at[other] == year)
        cases["capped_hours"] = hours * (year in horizon.years)
        parts.append(cases)
    return np.concatenate(parts)
