"""Chance constraints, as a box of outcomes in whose corners the plan must hold.

Each uncertain multiplier gets an interval of k standard deviations around its mean. The chance that any leaves its
interval is at most the sum of the single chances, however they are correlated. So k is the least for which that sum
is within the risk. A single chance is the normal distribution's, or else a bound that holds for every distribution.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pp_expansion.core.errors import Faults, InvalidInput, is_number, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.scenarios import SPREAD
from pp_expansion.prepare.uncertainty.factors import (
    MAX_CORNERS,
    Columns,
    multiplied,
    multiplier_to_ceiling,
    read_factor_keys,
    refuse_margins,
    scenarios_of,
    with_columns,
    with_design_rows,
)

_DISTRIBUTIONS = ("any", "gaussian")
_FIELDS = ("mean", "std", "min", "max", "group")
_GENERATION = {"sgen", "pv", "wind"}
_BISECTIONS = 100
_LOW, _HIGH = 0, 1
"""The sides of an interval, as positions in a pair."""


@dataclass(frozen=True)
class _Quantity:
    """A random multiplier."""

    columns: Columns
    mean: tuple[float, float]
    """The interval in which its mean lies."""
    std: float
    """Its highest standard deviation."""
    least: float
    """It is never below this."""
    most: float
    """It is never above this."""
    group: str
    """The quantities of a group are high together and low together."""

    def interval(self, k: float) -> tuple[float, float]:
        """Return the interval of k standard deviations around every allowed mean."""
        return max(self.mean[0] - k * self.std, self.least), min(self.mean[1] + k * self.std, self.most)

    def tail_probability(self, k: float, distribution: str) -> float:
        """Return the most probability that can lie outside the interval for k."""
        low, high = self.interval(k)
        open_sides = (low > self.least) + (high < self.most)
        if not self.std or not open_sides:
            return 0.0
        # The worst mean is at an end of its interval, this many deviations from the middle.
        offset = (self.mean[1] - self.mean[0]) / 2 / self.std
        if distribution == "gaussian":
            far_tail = ndtr(-k - 2 * offset) if open_sides == 2 else 0.0
            return float(ndtr(-k) + far_tail)
        if open_sides == 1 or offset * k >= 1:
            return 1 / (1 + k * k)  # Cantelli
        return (1 + offset**2) / (k + offset) ** 2  # Selberg, which is Chebyshev for a known mean


def with_risk(
    horizon: Horizon,
    uncertainty: Mapping[Any, Mapping[str, Any]],
    risk: float,
    distribution: str = "any",
    *,
    per_bus: bool = False,
) -> Horizon:
    """Return a horizon whose plan breaks a limit with a probability of at most `risk`.

    Each uncertain quantity is a random multiplier on a factor column. All get the same margin in standard
    deviations: the least for which the chance that any leaves its interval is at most `risk`, however they
    are correlated. The corners of that box are added to every scenario as rows of 0 hours.

    The guarantee is for all limits together, in one scenario and year. It assumes that limits which hold
    in the corners hold between them, and that the dispatch is chosen once the outcome is known. Costs stay
    those of the scenarios as given.

    Parameters
    ----------
    horizon : Horizon
    uncertainty : dict
        By factor column, or by tuple of columns that share a multiplier, such as ``{"load": {"std": 0.1}}``:

        - ``std`` and ``mean`` (default 1) of the multiplier, each a number or an interval ``(low, high)``;
        - ``min`` (default 0) and ``max`` (default none), which the multiplier never passes;
        - ``group``: quantities that strain the grid in the same way, such as several loads, may share a
          name here. They are then high together and low together, which needs fewer rows.
    risk : float
        Above 0 and below 1; 0.05 is 5 %.
    distribution : {"any", "gaussian"}
        ``"any"`` holds for every distribution with such a mean and standard deviation.
    per_bus : bool
        If True, `risk` is the chance that the demand of one bus is above what the plan allows for, and likewise
        below. The quantities must be independent. The margins are smaller, and so is the guarantee: it is for
        each limit on its own.

    Returns
    -------
    Horizon
        With added rows labelled like ``"<scenario> | load high, wind low"``.
    """
    table = scenarios_of(horizon)
    faults = Faults()
    if not isinstance(uncertainty, Mapping) or not uncertainty:
        raise InvalidInput('uncertainty must be a dict such as {"load": {"mean": 1.0, "std": 0.1}}.')
    if not is_number(risk) or not 0 < risk < 1:
        faults.add("risk", None, f"must be a probability above 0 and below 1 (0.05 is 5 %), not {risk!r}.")
    if distribution not in _DISTRIBUTIONS:
        hint = suggestion(distribution, _DISTRIBUTIONS)
        faults.add("distribution", None, f'must be "any" or "gaussian", not {distribution!r}.{hint}')
    if not isinstance(per_bus, bool | np.bool_):
        faults.add("per_bus", None, f"must be True or False, not {per_bus!r}.")
    keys = read_factor_keys(uncertainty, table, "uncertainty", faults)
    read = [
        _read_quantity(columns, given, faults)
        for columns, given in zip(keys, uncertainty.values(), strict=True)
    ]
    faults.raise_any()
    quantities = [quantity for quantity in read if quantity]
    groups = list(dict.fromkeys(quantity.group for quantity in quantities))
    if 2 ** len(groups) > MAX_CORNERS:
        raise InvalidInput(
            f"uncertainty: {len(groups)} quantities give {2 ** len(groups):,} rows per scenario, and the "
            f'limit is {MAX_CORNERS}. Give those that act alike, such as all loads, the same "group".'
        )

    if per_bus:
        refuse_margins(table)
        k = _one_sided_margin(risk, distribution)
    else:
        k = _joint_margin(quantities, risk, distribution)
    table = with_columns(table, [name for columns in keys for name in columns])
    corners = {}
    for side_of in _corner_sides(quantities, groups):
        title = ", ".join(f"{group} {'high' if side == _HIGH else 'low'}" for group, side in side_of.items())
        corners[title] = _corner(table, quantities, side_of, k, per_bus)
    return replace(horizon, scenarios=with_design_rows(table, corners))


def _corner_sides(quantities: list[_Quantity], groups: list[str]) -> list[dict[str, int]]:
    """Return, for each corner of the box, the side at which each group is.

    The corners of the highest load and of the highest generation lead, since the search starts from the first of the
    rows with equal demand.
    """
    generating = {quantity.group for quantity in quantities if set(quantity.columns) <= _GENERATION}
    peak_load = tuple(_LOW if group in generating else _HIGH for group in groups)
    peak_generation = tuple(_HIGH if group in generating else _LOW for group in groups)
    all_corners = itertools.product((_HIGH, _LOW), repeat=len(groups))
    return [
        dict(zip(groups, sides, strict=True))
        for sides in dict.fromkeys([peak_load, peak_generation, *all_corners])
    ]


def _corner(
    table: pd.DataFrame, quantities: list[_Quantity], side_of: dict[str, int], k: float, per_bus: bool
) -> pd.DataFrame:
    """Return the table with each quantity at an end of its interval; `per_bus`, with the margins in spread columns."""
    multipliers = {
        name: np.minimum(quantity.interval(k)[side_of[quantity.group]], multiplier_to_ceiling(table, name))
        for quantity in quantities
        for name in quantity.columns
    }
    corner = multiplied(table, multipliers)
    if not per_bus:
        return corner
    for quantity in _independent(quantities):
        name = quantity.columns[0]
        side = side_of[quantity.group]
        margin = (k if side == _HIGH else -k) * quantity.std
        # A multiplier that stops at its bound is certain not to pass it, and shares no risk with the others.
        is_unbounded = np.isclose(multipliers[name], quantity.mean[side] + margin, rtol=1e-12)
        corner[f"{name}{SPREAD}"] = table[name] * margin * is_unbounded
    return corner


def _independent(quantities: list[_Quantity]) -> list[_Quantity]:
    """Return the quantities that multiply one column of power, and are alone in their group."""
    groups = [quantity.group for quantity in quantities]
    return [
        quantity
        for quantity in quantities
        if len(quantity.columns) == 1 and quantity.columns != ("price",) and groups.count(quantity.group) == 1
    ]


def _one_sided_margin(risk: float, distribution: str) -> float:
    """Return the standard deviations beyond which one side has at most this risk; Cantelli's for any distribution."""
    return max(float(ndtri(1 - risk)), 0.0) if distribution == "gaussian" else math.sqrt(1 / risk - 1)


def _joint_margin(quantities: list[_Quantity], risk: float, distribution: str) -> float:
    """Bisect for the least k whose tails add up to `risk`. One k for all nests the boxes of all risks."""
    low, high = 0.0, math.sqrt(len(quantities) / risk) + 1
    for _ in range(_BISECTIONS):
        k = (low + high) / 2
        if sum(quantity.tail_probability(k, distribution) for quantity in quantities) <= risk:
            high = k
        else:
            low = k
    return high


def _read_quantity(columns: Columns, given: Any, faults: Faults) -> _Quantity | None:
    """Return one entry of the argument `uncertainty`, and record its faults."""
    name = "+".join(map(str, columns))
    faults_before = len(faults.messages)
    if not isinstance(given, Mapping) or "std" not in given:
        faults.add("uncertainty", name, f'must be a dict with a "std", like {{"std": 0.1}}, not {given!r}.')
        return None
    for field in given:
        if field not in _FIELDS:
            hint = suggestion(field, _FIELDS)
            faults.add("uncertainty", name, f'"{field}" is not one of {listing(_FIELDS)}.{hint}')
    intervals = {}
    for field in ("mean", "std"):
        value = given.get(field, 1.0)
        pair = tuple(value) if isinstance(value, tuple | list | np.ndarray) else (value, value)
        if len(pair) != 2 or not all(map(is_number, pair)) or not 0 <= pair[0] <= pair[1]:
            problem = f"{field} must be a number of 0 or more, or a pair (low, high), not {value!r}."
            faults.add("uncertainty", name, problem)
        intervals[field] = pair
    least, most = given.get("min", 0.0), given.get("max", math.inf)
    if not is_number(least) or not (is_number(most) or most == math.inf) or not 0 <= least <= most:
        faults.add("uncertainty", name, f"needs numbers with 0 <= min <= max, not {least!r} and {most!r}.")
    if len(faults.messages) > faults_before:
        return None
    low, high = intervals["mean"]
    if low < least or high > most:
        faults.add("uncertainty", name, f"mean must lie between min and max, {least:g} and {most:g}.")
    return _Quantity(columns, (low, high), intervals["std"][1], least, most, str(given.get("group", name)))
