"""The rest of a horizon, with what is left of its budgets and sites."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pp_expansion.core.horizon import Horizon, per_stage
from pp_expansion.network.advance.demand import grown_scenarios
from pp_expansion.network.advance.past import Past

Limit = float | Mapping[int, float] | None


def rest_of_horizon(past: Past, warnings: list[str]) -> Horizon:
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
        scenarios=grown_scenarios(horizon, year),
        budget=_as_before(horizon.budget, _budgets(past), years),
        co2_cap_t=_as_before(horizon.co2_cap_t, _by_year(horizon, horizon.co2_cap_t), years),
        max_sites=_sites_left(past),
    )


def _is_unchecked(past: Past) -> bool:
    return past.year not in past.study.horizon.years and not past.study.horizon.hold_through_stage


def _by_year(horizon: Horizon, limit: Limit) -> dict[int, float]:
    return dict(zip(horizon.years, per_stage(horizon, limit).tolist(), strict=True))


def _as_before(limit: Limit, by_year: dict[int, float], years: list[int]) -> Limit:
    """Return the limits of these years, as one number if they were that and still are."""
    kept = {year: by_year[year] for year in years if np.isfinite(by_year.get(year, np.inf))}
    return limit if kept == dict.fromkeys(years, limit) else kept or None


def _budgets(past: Past) -> dict[int, float]:
    """A year in which the plan could not build gets a budget of 0, so that it is no new chance to."""
    horizon, year = past.study.horizon, past.year
    budgets, left = _by_year(horizon, horizon.budget), 0.0
    spent = np.diff(past.decision.units @ [item.cost for item in past.items], prepend=0)
    for stage in range(past.stage + 1):
        carried = left if horizon.budget_carries_over and np.isfinite(left) else 0.0
        left = max(carried + budgets[horizon.years[stage]] - float(spent[stage]), 0.0)
    if _is_unchecked(past):
        return budgets | {year: left}
    later = [first for first in horizon.years if first >= year]
    if later and horizon.budget_carries_over and np.isfinite(left):
        budgets[later[0]] += left
    return budgets | {year: 0.0} if horizon.static or year not in horizon.years else budgets


def _sites_left(past: Past) -> dict[str, int] | None:
    """Devices that stand count against max_sites by themselves."""
    limits, plain = past.study.horizon.max_sites, []
    for number in (number for number in past.built if number not in past.devices):
        while number >= 0:
            plain.append(number)
            number = past.items[number].site
    if limits is None:
        return None
    return {
        name: max(most - past.study.investments.sites_among(name, plain), 0) for name, most in limits.items()
    }
