"""A price that may be off in only some hours of a day."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pp_expansion.core.budgets import spend
from pp_expansion.core.errors import Faults
from pp_expansion.core.scalars import is_number
from pp_expansion.network.read.columns import numbers
from pp_expansion.prepare.uncertainty.factors import refuse_margins


def check_price_hours(table: pd.DataFrame, hours: float, has_price: bool, faults: Faults) -> None:
    refuse_margins(table)
    if not is_number(hours) or hours < 0:
        faults.add("price_hours", None, f"must be a number of 0 or more, not {hours!r}.")
    if not has_price:
        faults.add("price_hours", None, 'needs a deviation for "price".')
    if "day" not in table or (table["day"].isna() & (table["hours"] > 0)).any():
        faults.add("price_hours", None, 'needs scenarios in which every row with hours has its "day".')


def with_surcharge(table: pd.DataFrame, size: float, hours: float) -> pd.DataFrame:
    """Let energy cost more in the hours of each day in which that weighs most. Demand response does not see it."""
    rises, lengths = size * np.abs(numbers(table, "price")), numbers(table, "duration_h", 1.0)
    effects = rises * numbers(table, "load", 1.0) * numbers(table, "hours") / lengths
    surcharge = np.zeros(len(table))
    for day in table.groupby("day").indices.values():
        surcharge[day] = rises[day] * spend(effects[day], lengths[day], hours) / lengths[day]
    return table.assign(price_surcharge=surcharge)


def at_worst_prices(
    corners: Mapping[str, pd.DataFrame], size: float, hours: float
) -> dict[str, pd.DataFrame]:
    """Return each corner twice: with the prices at which demand response draws most, and least."""
    return {
        ", ".join(filter(None, (title, f"response {side}"))): rows.assign(
            price_spread=sign * size * rows["price"].abs(), price_hours=float(hours)
        )
        for title, rows in corners.items()
        for side, sign in (("high", 1), ("low", -1))
    }
