"""The table of scenarios: its columns, and what their cells may hold."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.core.scalars import LARGEST, is_number

LABEL_COLUMNS = ("name", "block", "day", "future")
"""Scenario columns that hold labels; all others hold numbers."""

SPREAD = "_spread"
"""Ends the name of a scenario column that says how much of a factor is a margin for uncertainty."""
PRICE_MARGINS = ("price_spread", "price_hours", "price_surcharge")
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


def is_margin(column: object) -> bool:
    """Whether a scenario column is one that describes a margin, and may be empty."""
    return column in PRICE_MARGINS or str(column).endswith(SPREAD)


def may_be_empty(column: object) -> bool:
    """Whether the cells of a scenario column need no number."""
    optional = ("source_vm_pu", STORAGE_CHARGING, SECURED, *LIMIT_COLUMNS, *OPTIONAL_FACTORS)
    return column in optional or is_margin(column)


def filled(scenarios: pd.DataFrame) -> pd.DataFrame:
    """Spell out the empty cells of the OPTIONAL_FACTORS, as a row that was added to a standard's cases has them."""
    for name in OPTIONAL_FACTORS:
        if name in scenarios and scenarios[name].hasnans:
            usual = scenarios.get("load", 1.0) if name in HOME_DEVICES else 1.0
            scenarios[name] = np.where(scenarios[name].isna(), usual, scenarios[name]).astype(float)
    if SECURED in scenarios:
        scenarios[SECURED] = [1.0 if pd.isna(cell) else float(cell) for cell in scenarios[SECURED]]
    return scenarios


def check_scenarios(scenarios: Any, faults: Faults) -> None:
    if not isinstance(scenarios, pd.DataFrame) or scenarios.empty or "hours" not in scenarios:
        faults.add("scenarios", None, 'must be a DataFrame with at least one row and a column "hours".')
        return
    if scenarios.columns.has_duplicates or scenarios.index.has_duplicates:
        faults.add("scenarios", None, "every row and every column needs a label of its own.")
        return
    if "day" in scenarios and "block" in scenarios:
        faults.add("scenarios", None, 'give either "day" (ordered rows) or "block" (unordered), not both.')
    for label, value in scenarios[SECURED].dropna().items() if SECURED in scenarios else ():
        if value not in (True, False):
            faults.add("scenarios", label, f"{SECURED} must be True or False, not {value!r}.")
    for column in scenarios.columns.difference([*LABEL_COLUMNS, SECURED]):
        cells = scenarios[column]
        if cells.dtype.kind in "fiu":  # a year has many rows, and these are sound in every column
            values = cells.to_numpy(float, na_value=np.nan)
            is_sound = (values > 0) & (values <= (1 if str(column).endswith("_growth") else 1e12))
            is_sound[np.flatnonzero(values == 0)[1:]] = True  # the first 0 speaks for all
            cells = cells[~is_sound]
        for label, value in cells.items():
            if may_be_empty(column) and pd.isna(value):
                continue
            if not is_number(value):
                faults.add("scenarios", label, f"{column} must be a number, not {value!r}.")
            elif abs(value) > LARGEST and column not in LIMIT_COLUMNS:
                faults.add("scenarios", label, f"{column} must be no larger than {LARGEST:g}, not {value}.")
            elif value < 0 and column in ("hours", "load", "sgen", "pv", "wind", "ev"):
                faults.add("scenarios", label, f"{column} must not be negative, but is {value}.")
            elif not -1 < value <= 1 and column in ("load_growth", "sgen_growth"):
                faults.add("scenarios", label, f"{column} must be a yearly rate (0.04 is 4 %), not {value}.")
            elif value <= 0 and column in ("source_vm_pu", "duration_h", *LIMIT_COLUMNS):
                faults.add("scenarios", label, f"{column} must be above 0, but is {value}.")
    limits = {
        name: pd.to_numeric(scenarios.get(name, pd.Series(np.nan, scenarios.index)), errors="coerce")
        for name in LIMIT_COLUMNS
    }
    for wrong, message in (
        (limits["min_vm_pu"] > limits["max_vm_pu"], "min_vm_pu is above max_vm_pu."),
        *(
            (limits[name].between(0, 1, "right"), f"{name} is in percent: write 50 for half the rating.")
            for name in LOADING_COLUMNS
        ),
    ):
        for label in scenarios.index[wrong.fillna(False).to_numpy(bool)]:
            faults.add("scenarios", label, message)
    total = pd.to_numeric(scenarios["hours"], errors="coerce").sum()
    if total > HOURS_PER_YEAR + 24.5:
        faults.add("scenarios", None, f"hours add up to {total:,.0f}, more than a year has.")
