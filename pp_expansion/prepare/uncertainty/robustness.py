"""Budgeted robustness, after Bertsimas and Sim."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.scalars import is_number, is_whole
from pp_expansion.prepare.uncertainty.factors import (
    MAX_CORNERS,
    multiplied,
    read_keys,
    room,
    table_of,
    with_columns,
    with_design_rows,
)
from pp_expansion.prepare.uncertainty.prices import at_worst_prices, check_price_hours, with_surcharge

_HALVINGS = 40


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
    table, faults = table_of(horizon), Faults()
    _check(deviations, budget)
    keys = read_keys(deviations, table, "deviations", faults)
    if any("price" in columns and len(columns) > 1 for columns in keys):
        faults.add("deviations", None, '"price" needs a deviation of its own.')
    if price_hours is not None:
        check_price_hours(table, price_hours, ("price",) in keys, faults)
    faults.raise_any()
    sizes = {columns: size for columns, size in zip(keys, deviations.values(), strict=True) if size > 0}
    if (budget == 0 and not price_hours) or not sizes:
        return horizon

    table = with_columns(table, [name for columns in sizes for name in columns])
    rise = sizes.pop(("price",), 0.0)
    if rise and price_hours is None:
        table["price"] = table["price"] + table["price"].abs() * rise * min(budget, 1)
    vertices = list(itertools.islice(_vertices(len(sizes), min(budget, len(sizes))), MAX_CORNERS + 1))
    if len(vertices) > MAX_CORNERS:
        raise InvalidInput(
            f"deviations: {len(sizes)} of them with a budget of {budget:g} give more than {MAX_CORNERS} rows "
            "for each scenario. Join columns that move as one in a tuple, or use a smaller or whole budget."
        )
    corners = {}
    for shares in vertices if sizes and budget else ():
        moves = [
            (key, size, share) for (key, size), share in zip(sizes.items(), shares, strict=True) if share
        ]
        title = ", ".join(f"{'+'.join(key)} {100 * size * share:+.4g}%" for key, size, share in moves)
        # Near a ceiling the upward deviation itself is smaller. Cutting the vertices off would lose outcomes.
        multipliers = {
            name: 1 + share * (np.minimum(size, room(table, name) - 1) if share > 0 else size)
            for key, size, share in moves
            for name in key
        }
        corners[title] = multiplied(table, multipliers)
    if rise and price_hours:
        corners = at_worst_prices(corners or {"": table}, rise, price_hours)
        table = with_surcharge(table, rise, price_hours)
    return replace(horizon, scenarios=with_design_rows(table, corners))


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
    return _binomial_bound(_count(deviations, budget), budget)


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
    n = _count(deviations, 0)
    if not is_number(risk) or not 0 <= risk <= 1:
        raise InvalidInput(f"risk must be a probability from 0 to 1 (0.05 is 5 %), not {risk!r}.")
    low, high = 0.0, 0.0 if _binomial_bound(n, 0) <= risk else float(n)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if _binomial_bound(n, middle) <= risk else (middle, high)
    return high


def _count(deviations: Any, budget: float) -> int:
    if is_whole(deviations) and deviations >= 1:
        deviations = dict.fromkeys(range(int(deviations)), 1.0)
    _check(deviations, budget)
    return sum(size > 0 and key not in ("price", ("price",)) for key, size in deviations.items())


def _binomial_bound(n: int, budget: float) -> float:
    if budget >= n:
        return 0.0
    whole, part = divmod((budget + n) / 2, 1)
    beyond = sum(math.comb(n, count) for count in range(int(whole) + 1, n + 1))
    return float((1 - part) * (math.comb(n, int(whole)) / 2**n) + beyond / 2**n)


def _vertices(n: int, budget: float) -> Iterator[list[float]]:
    """Yield the vertices of the set in which every |z| is at most 1, and their sum at most `budget`."""
    whole, part = divmod(round(budget, 9), 1)
    for full in itertools.combinations(range(n), int(whole)):
        for extra in [{at: part} for at in range(n) if at not in full] if part else [{}]:
            sizes = dict.fromkeys(full, 1.0) | extra
            for signs in itertools.product((1, -1), repeat=len(sizes)):
                signed = {at: sign * size for (at, size), sign in zip(sizes.items(), signs, strict=True)}
                yield [signed.get(at, 0.0) for at in range(n)]


def _check(deviations: Any, budget: float) -> None:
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
