"""Budgeted robustness, after Bertsimas and Sim.

Each factor may be off by a share z of its largest deviation, with every |z| at most 1 and their sum at most the budget.
That set is a polytope, and a limit that is linear in z holds in all of it if it holds at the vertices. So the vertices
become design rows. The price is apart, since it enters the cost, and may have a budget of hours in each day.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, is_number, is_whole
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.scenarios import allocate_hours
from pp_expansion.network.read.columns import numbers
from pp_expansion.prepare.uncertainty.factors import (
    MAX_CORNERS,
    Columns,
    lacks_days,
    multiplied,
    multiplier_to_ceiling,
    read_factor_keys,
    refuse_margins,
    scenarios_of,
    with_columns,
    with_design_rows,
)

_BISECTIONS = 40


def with_robustness(
    horizon: Horizon, deviations: Mapping[Any, float], budget: float, *, price_hours: float | None = None
) -> Horizon:
    """Return a horizon whose plan holds when up to `budget` factors are off by their whole deviation.

    The limits must hold for all deviations whose shares of their maximum add up to at most `budget`. The
    extreme ones are added to every scenario as rows of 0 hours. ``price`` enters the cost and not the
    limits: it rises by its deviation times ``min(budget, 1)``, which is the worst case unless the grid
    earns more from exports than it pays. With that proviso the least cost cannot fall as `budget` rises.

    Parameters
    ----------
    horizon : Horizon
    deviations : dict
        By factor column, or by tuple of columns that move as one: the largest deviation either way, as a
        share of the factor, such as ``{"load": 0.1, "wind": 0.3, "price": 0.2}``.
    budget : float
        From 0, which returns an equal horizon, to the number of deviations, which guards against all at
        once. It need not be whole. `violation_bound` turns it into a probability, and `budget_for` back.
    price_hours : float, optional
        A budget of its own for ``price``: in how many hours of a day it may be off. Demand response must then keep
        the limits at the worst such prices, and the cost is that of a rise in the hours with the highest price
        times load. The scenarios need a ``day`` column. [h]

    Returns
    -------
    Horizon
        With added rows labelled like ``"<scenario> | load +10%, wind -15%"``.
    """
    table = scenarios_of(horizon)
    _check_deviations(deviations, budget)
    faults = Faults()
    keys = read_factor_keys(deviations, table, "deviations", faults)
    if any("price" in columns and len(columns) > 1 for columns in keys):
        faults.add("deviations", None, '"price" needs a deviation of its own.')
    if price_hours is not None:
        _check_price_hours(table, price_hours, ("price",) in keys, faults)
    faults.raise_any()
    sizes = {columns: size for columns, size in zip(keys, deviations.values(), strict=True) if size > 0}
    if (budget == 0 and not price_hours) or not sizes:
        return horizon

    table = with_columns(table, [name for columns in sizes for name in columns])
    price_deviation = sizes.pop(("price",), 0.0)
    if price_deviation and price_hours is None:
        table["price"] = table["price"] + table["price"].abs() * price_deviation * min(budget, 1)
    corners = _corners(table, sizes, budget)
    if price_deviation and price_hours:
        corners = _at_worst_prices(corners or {"": table}, price_deviation, price_hours)
        table = _with_surcharge(table, price_deviation, price_hours)
    return replace(horizon, scenarios=with_design_rows(table, corners))


def _corners(table: pd.DataFrame, sizes: dict[Columns, float], budget: float) -> dict[str, pd.DataFrame]:
    """Return the table at each vertex, by its title. `sizes` has the largest deviations."""
    if not sizes or not budget:
        return {}
    vertices = list(itertools.islice(_vertices(len(sizes), min(budget, len(sizes))), MAX_CORNERS + 1))
    if len(vertices) > MAX_CORNERS:
        raise InvalidInput(
            f"deviations: {len(sizes)} of them with a budget of {budget:g} give more than {MAX_CORNERS} rows "
            "for each scenario. Join columns that move as one in a tuple, or use a smaller or whole budget."
        )
    corners = {}
    for vertex in vertices:
        titles = []
        multipliers = {}
        for (columns, size), share in zip(sizes.items(), vertex, strict=True):
            if not share:
                continue
            titles.append(f"{'+'.join(columns)} {100 * size * share:+.4g}%")
            for name in columns:
                # Near a ceiling the upward deviation itself is smaller. Cutting the vertices off would lose outcomes.
                deviation = np.minimum(size, multiplier_to_ceiling(table, name) - 1) if share > 0 else size
                multipliers[name] = 1 + share * deviation
        corners[", ".join(titles)] = multiplied(table, multipliers)
    return corners


def _vertices(n: int, budget: float) -> Iterator[list[float]]:
    """Yield the vertices of the set in which each of n shares |z| is at most 1, and their sum at most `budget`."""
    whole, fraction = divmod(round(budget, 9), 1)
    for at_full in itertools.combinations(range(n), int(whole)):
        # What is left of the budget goes to any one of the others.
        remainders = [{other: fraction} for other in range(n) if other not in at_full] if fraction else [{}]
        for remainder in remainders:
            shares = dict.fromkeys(at_full, 1.0) | remainder
            for signs in itertools.product((1, -1), repeat=len(shares)):
                vertex = [0.0] * n
                for (position, share), sign in zip(shares.items(), signs, strict=True):
                    vertex[position] = sign * share
                yield vertex


def _at_worst_prices(
    corners: Mapping[str, pd.DataFrame], deviation: float, hours: float
) -> dict[str, pd.DataFrame]:
    """Return each corner twice: with the prices at which demand response draws most, and least."""
    doubled = {}
    for title, rows in corners.items():
        for response, sign in (("response high", 1), ("response low", -1)):
            spread = sign * deviation * rows["price"].abs()
            doubled[f"{title}, {response}" if title else response] = rows.assign(
                price_spread=spread, price_hours=float(hours)
            )
    return doubled


def _with_surcharge(table: pd.DataFrame, deviation: float, hours: float) -> pd.DataFrame:
    """Let energy cost more in the hours of each day in which that weighs most. Demand response does not see it."""
    rises = deviation * np.abs(numbers(table, "price"))
    duration_h = numbers(table, "duration_h", 1.0)
    cost_per_hour = rises * numbers(table, "load", 1.0) * numbers(table, "hours") / duration_h
    surcharge = np.zeros(len(table))
    for day in table.groupby("day").indices.values():
        raised_h = allocate_hours(cost_per_hour[day], duration_h[day], hours)
        surcharge[day] = rises[day] * raised_h / duration_h[day]
    return table.assign(price_surcharge=surcharge)


def violation_bound(deviations: Mapping[Any, float] | int, budget: float) -> float:
    """Return the most probability with which a plan from `with_robustness` breaks any one given limit.

    This is the binomial bound of Bertsimas and Sim. It assumes that the deviations are independent,
    symmetric and never larger than stated, and that the limit is linear in them, as it nearly is in a
    power flow. It is for each limit on its own, in one scenario and year, and is weak for few deviations.

    Parameters
    ----------
    deviations : dict or int
        As for `with_robustness`, where ``price`` does not count. Or their number, such as 24 for `price_hours`.
    budget : float
        As for `with_robustness`.

    Returns
    -------
    float
        A probability; 0 once the budget covers all deviations.
    """
    return _binomial_bound(_count_deviations(deviations, budget), budget)


def budget_for(deviations: Mapping[Any, float] | int, risk: float) -> float:
    """Return the least budget for `with_robustness` whose `violation_bound` is at most `risk`.

    Parameters
    ----------
    deviations : dict or int
        As for `violation_bound`.
    risk : float
        A probability; 0.05 is 5 %.

    Returns
    -------
    float
        The budget. For a few deviations and a low risk it is their number.
    """
    n = _count_deviations(deviations, 0)
    if not is_number(risk) or not 0 <= risk <= 1:
        raise InvalidInput(f"risk must be a probability from 0 to 1 (0.05 is 5 %), not {risk!r}.")
    if _binomial_bound(n, 0) <= risk:
        return 0.0
    low, high = 0.0, float(n)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if _binomial_bound(n, middle) <= risk:
            high = middle
        else:
            low = middle
    return high


def _count_deviations(deviations: Any, budget: float) -> int:
    """Check the arguments, and return how many deviations bear on the limits."""
    if is_whole(deviations) and deviations >= 1:
        deviations = dict.fromkeys(range(int(deviations)), 1.0)
    _check_deviations(deviations, budget)
    return sum(size > 0 and key not in ("price", ("price",)) for key, size in deviations.items())


def _binomial_bound(n: int, budget: float) -> float:
    """Return the chance of (budget + n) / 2 or more heads in n tosses, interpolated between whole numbers."""
    if budget >= n:
        return 0.0
    whole, part = divmod((budget + n) / 2, 1)
    beyond = sum(math.comb(n, count) for count in range(int(whole) + 1, n + 1))
    return float((1 - part) * (math.comb(n, int(whole)) / 2**n) + beyond / 2**n)


def _check_deviations(deviations: Any, budget: float) -> None:
    if not isinstance(deviations, Mapping) or not deviations:
        raise InvalidInput('deviations must be a dict such as {"load": 0.1, "wind": 0.3}.')
    faults = Faults()
    for key, size in deviations.items():
        if not is_number(size) or not 0 <= size <= 1:
            faults.add("deviations", key, f"must be a share from 0 to 1 (0.1 is 10 %), not {size!r}.")
    if not is_number(budget) or not 0 <= budget <= len(deviations):
        problem = f"must be from 0 to the number of deviations, {len(deviations)}, not {budget!r}."
        faults.add("budget", None, problem)
    faults.raise_any()


def _check_price_hours(table: pd.DataFrame, hours: float, has_price: bool, faults: Faults) -> None:
    refuse_margins(table)
    if not is_number(hours) or hours < 0:
        faults.add("price_hours", None, f"must be a number of 0 or more, not {hours!r}.")
    if not has_price:
        faults.add("price_hours", None, 'needs a deviation for "price".')
    if "day" not in table or lacks_days(table):
        faults.add("price_hours", None, 'needs scenarios in which every row with hours has its "day".')
