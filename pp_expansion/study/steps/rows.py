"""Steps of a series as design rows of a scenario table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import InvalidInput, listing
from pp_expansion.core.scenarios import STORAGE_CHARGING, is_margin
from pp_expansion.prepare.uncertainty.factors import with_columns
from pp_expansion.study.steps.reading import Steps


def aligned(table: pd.DataFrame, steps: Steps) -> pd.DataFrame:
    """Return the scenarios with every column of the series, so that steps can be appended."""
    table = with_columns(table, steps.table.columns)
    table = table if "duration_h" in table else table.assign(duration_h=1.0)
    absent = steps.table.columns.difference([*table.columns, "day"]).tolist()
    own = table.columns.difference([*steps.table.columns, "block", "name", STORAGE_CHARGING])
    absent += [name for name in own if not is_margin(name)]
    if absent:
        raise InvalidInput(
            f"series: it and the horizon's scenarios must both have the columns {listing(absent)}. "
            "Add them, or leave the scenarios out to have them made from the series."
        )
    return table


def design_rows(steps: Steps, added: np.ndarray, in_days: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """Return the masked steps as rows to append to `table`. Those `in_days` are operated with their day."""
    rows, times = steps.table[added].assign(hours=0.0), steps.labels[added]
    futures = [f"{name} | " for name in rows["future"]] if "future" in rows else [""] * len(rows)
    labels = pd.Series([f"{future}{time}" for future, time in zip(futures, times, strict=True)])
    days = [f"{future}{time:%Y-%m-%d}" for future, time in zip(futures, times, strict=True)]
    # A horizon that was planned like this before has such labels already.
    while labels.isin(table.index).any() or labels.duplicated().any():
        labels = labels.mask(labels.isin(table.index) | labels.duplicated(), labels + "'")
    while "day" in table and table["day"].isin(days).any():
        days = [f"{day}'" for day in days]
    rows["day"] = np.where(in_days[added], np.array(days, object), np.array(None))
    return (rows if in_days.any() else rows.drop(columns="day")).set_axis(labels.tolist())
