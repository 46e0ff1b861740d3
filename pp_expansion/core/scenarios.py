"""The table of scenarios: its columns, what their cells may hold, and the worst case within a budget of hours."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import LARGEST, Faults, is_number
from pp_expansion.core.rules import HOURS_PER_YEAR

LABEL_COLUMNS = ("name", "block", "day", "future")
"""Scenario columns that hold labels; all others hold numbers."""

SPREAD = "_spread"
"""Ends the name of a scenario column that says how much of a factor is a margin for uncertainty."""
PRICE_MARGINS = ("price_spread", "price_hours", "price_surcharge")
"""Scenario columns that describe the margin for uncertain prices."""
LIMIT_COLUMNS = ("max_loading_percent", "min_vm_pu", "max_vm_pu", "max_mv_loading_percent")
"""Scenario columns that tighten the net's limits. Their cells may be empty."""
LOADING_COLUMNS = ("max_loading_percent", "max_mv_loading_percent")
SECURED = "n_minus_1"
"""The scenario column that says whether a row must hold after outages too. An empty cell says that it must."""
STORAGE_CHARGING = "storage_charging"
"""The scenario column that makes all storage charge or discharge, whichever it does in the net."""
HOME_DEVICES = ("heat_pump", "wallbox")
"""Loads that follow a scenario column of their name, or else "load"."""
OPTIONAL_FACTORS = ("gen", "ev", *HOME_DEVICES)
"""Scenario columns in which an empty cell stands for what would hold without the column."""

_MAX_TOTAL_HOURS = HOURS_PER_YEAR + 24.5
"""A leap year, and a little for rounding."""


def is_margin(column: object) -> bool:
    """Whether a scenario column is one that describes a margin, and may be empty."""
    return column in PRICE_MARGINS or str(column).endswith(SPREAD)


def may_be_empty(column: object) -> bool:
    """Whether the cells of a scenario column need no number."""
    optional = ("source_vm_pu", STORAGE_CHARGING, SECURED, *LIMIT_COLUMNS, *OPTIONAL_FACTORS)
    return column in optional or is_margin(column)


def fill_defaults(scenarios: pd.DataFrame) -> pd.DataFrame:
    """Fill the empty cells of the OPTIONAL_FACTORS and of SECURED, in place.

    A row that a user adds to the cases of a planning standard has such cells.
    """
    for name in OPTIONAL_FACTORS:
        if name in scenarios and scenarios[name].hasnans:
            default = scenarios.get("load", 1.0) if name in HOME_DEVICES else 1.0
            scenarios[name] = np.where(scenarios[name].isna(), default, scenarios[name]).astype(float)
    if SECURED in scenarios:
        scenarios[SECURED] = [1.0 if pd.isna(cell) else float(cell) for cell in scenarios[SECURED]]
    return scenarios


def check_scenarios(scenarios: Any, faults: Faults) -> None:
    """Record every fault of a table of scenarios."""
    if not isinstance(scenarios, pd.DataFrame) or scenarios.empty or "hours" not in scenarios:
        faults.add("scenarios", None, 'must be a DataFrame with at least one row and a column "hours".')
        return
    if scenarios.columns.has_duplicates or scenarios.index.has_duplicates:
        faults.add("scenarios", None, "every row and every column needs a label of its own.")
        return
    if "day" in scenarios and "block" in scenarios:
        faults.add("scenarios", None, 'give either "day" (ordered rows) or "block" (unordered), not both.')
    if SECURED in scenarios:
        for label, value in scenarios[SECURED].dropna().items():
            if value not in (True, False):
                faults.add("scenarios", label, f"{SECURED} must be True or False, not {value!r}.")
    for column in scenarios.columns.difference([*LABEL_COLUMNS, SECURED]):
        for label, value in _cells_to_check(column, scenarios[column]).items():
            if fault := _cell_fault(column, value):
                faults.add("scenarios", label, fault)
    _check_limit_columns(scenarios, faults)
    total = pd.to_numeric(scenarios["hours"], errors="coerce").sum()
    if total > _MAX_TOTAL_HOURS:
        faults.add("scenarios", None, f"hours add up to {total:,.0f}, more than a year has.")


def _cells_to_check(column: object, cells: pd.Series) -> pd.Series:
    """Leave out the cells that are valid in any column, since a year has too many rows to check one by one."""
    if cells.dtype.kind not in "fiu":
        return cells
    values = cells.to_numpy(float, na_value=np.nan)
    highest = 1 if str(column).endswith("_growth") else 1e12
    is_skipped = (values > 0) & (values <= highest)
    is_skipped[np.flatnonzero(values == 0)[1:]] = True  # checking the first 0 is enough
    return cells[~is_skipped]


def _cell_fault(column: object, value: Any) -> str | None:
    if may_be_empty(column) and pd.isna(value):
        return None
    if not is_number(value):
        return f"{column} must be a number, not {value!r}."
    if abs(value) > LARGEST and column not in LIMIT_COLUMNS:
        return f"{column} must be no larger than {LARGEST:g}, not {value}."
    if value < 0 and column in ("hours", "load", "sgen", "pv", "wind", "ev"):
        return f"{column} must not be negative, but is {value}."
    if not -1 < value <= 1 and column in ("load_growth", "sgen_growth"):
        return f"{column} must be a yearly rate (0.04 is 4 %), not {value}."
    if value <= 0 and column in ("source_vm_pu", "duration_h", *LIMIT_COLUMNS):
        return f"{column} must be above 0, but is {value}."
    return None


def _check_limit_columns(scenarios: pd.DataFrame, faults: Faults) -> None:
    def limits(name: str) -> pd.Series:
        return pd.to_numeric(scenarios.get(name, pd.Series(np.nan, scenarios.index)), errors="coerce")

    def report(is_wrong: pd.Series, message: str) -> None:
        for label in scenarios.index[is_wrong.fillna(False).to_numpy(bool)]:
            faults.add("scenarios", label, message)

    report(limits("min_vm_pu") > limits("max_vm_pu"), "min_vm_pu is above max_vm_pu.")
    for name in LOADING_COLUMNS:
        report(limits(name).between(0, 1, "right"), f"{name} is in percent: write 50 for half the rating.")


def allocate_hours(effects: np.ndarray, lengths: np.ndarray, budget: float) -> np.ndarray:
    """Share a budget of hours out among scenarios where it has the most effect, and return the hours of each.

    `effects` are per hour, and a scenario takes no more than its entry in `lengths`. This is a fractional knapsack, for
    which the greedy choice is the best.
    """
    order = np.argsort(-effects, kind="stable")
    taken = np.zeros(len(lengths))
    taken_before = np.cumsum(lengths[order]) - lengths[order]
    taken[order] = np.clip(budget - taken_before, 0, lengths[order])
    return taken
