"""Discounting. Every present value refers to the start of the horizon's first year."""

from __future__ import annotations

import math

import numpy as np

from pp_expansion.core.horizon import Horizon, stage_spans


def discount(horizon: Horizon, year: float) -> float:
    """Present value of 1 paid at the start of `year`."""
    return float((1 + horizon.discount_rate) ** -(year - horizon.years[0]))


def annuity(horizon: Horizon, first: int, end: float) -> float:
    """Present value of 1 paid at the end of each year from `first` until before `end`."""
    if horizon.discount_rate == 0:
        return end - first
    return (discount(horizon, first) - discount(horizon, end)) / horizon.discount_rate


def year_weights(horizon: Horizon) -> dict[int, float]:
    """Present value of a cost of 1 in each year. In a perpetual horizon the last year stands for all after it."""
    weights = {year: annuity(horizon, year, year + 1) for year in range(horizon.years[0], horizon.end_year)}
    if horizon.end_of_horizon == "perpetual":
        weights[horizon.end_year - 1] = annuity(horizon, horizon.end_year - 1, math.inf)
    return weights


def stage_annuities(horizon: Horizon) -> np.ndarray:
    """Present value of a yearly cost of 1 in each stage."""
    weights = year_weights(horizon)
    return np.array([sum(weights[year] for year in range(*span)) for span in stage_spans(horizon)])


def purchase_factor(horizon: Horizon, year: int, lifetime_years: float | None) -> float:
    """Present cost of buying for 1 in `year`, with renewals, less the life left at the end."""
    first = discount(horizon, year)
    if lifetime_years is None:
        return first
    if horizon.end_of_horizon == "perpetual":
        return first / (1 - (1 + horizon.discount_rate) ** -lifetime_years)
    lives = (horizon.end_year - year) / lifetime_years
    purchases = math.ceil(lives - 1e-9)
    paid = sum(discount(horizon, year + number * lifetime_years) for number in range(purchases))
    return paid - (purchases - lives) * discount(horizon, horizon.end_year)
