"""Multipliers on the factor columns of a scenario table, and the design rows that they give.

A *factor* is a scenario column that scales power or price. An uncertain quantity multiplies one or several of them.
A *corner* is the whole table at one extreme outcome. It is added as *design rows*: scenarios of 0 hours, in which the
limits must hold but which cost nothing.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.core.scenarios import (
    HOME_DEVICES,
    LABEL_COLUMNS,
    LIMIT_COLUMNS,
    SECURED,
    SPREAD,
    STORAGE_CHARGING,
    is_margin,
)
from pp_expansion.network.read.demand import GROWN_COLUMNS

Columns = tuple[str, ...]
"""The factor columns that share one multiplier."""

RATES = ("load_growth", "sgen_growth")
MAX_CORNERS = 256
"""The most design rows for each scenario."""
_STANDARD_FACTORS = ("load", "sgen", "pv", "wind", "gen", "storage", "ev", "price")
"""The factors that have a meaning even if the scenarios lack their column."""
_NOT_FACTORS = (
    "hours",
    "duration_h",
    "source_vm_pu",
    SECURED,
    STORAGE_CHARGING,
    *RATES,
    *GROWN_COLUMNS.values(),
    *LABEL_COLUMNS,
    *LIMIT_COLUMNS,
)
_WEATHER = ("pv", "wind")


def scenarios_of(horizon: Horizon) -> pd.DataFrame:
    """Return a copy of the scenarios of what a user gave as a horizon."""
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    return scenario_table(horizon)


def factor_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of the table's columns that are factors."""
    return [name for name in table.columns if name not in _NOT_FACTORS and not is_margin(name)]


def goes_with_load(table: pd.DataFrame, device: str) -> bool:
    """Whether a device's column only repeats "load", or switches the device off, as that of a standard does."""
    if device not in table:
        return False
    repeats_load = table[device] == table.get("load", 1.0)
    return bool((repeats_load | (table[device] == 0)).all())


def read_factor_keys(
    keys: Iterable[Any], table: pd.DataFrame, argument: str, faults: Faults
) -> list[Columns]:
    """Return the columns that each key of the user's `argument` names, and record those that cannot be multiplied.

    A key is a column or a tuple of columns. "load" takes the devices along whose column only repeats it.
    """
    groups = [key if isinstance(key, tuple) else (key,) for key in keys]
    names = [name for group in groups for name in group]
    active_factors = [name for name in factor_columns(table) if not _is_reactive(name, table)]
    known = list(dict.fromkeys([*_STANDARD_FACTORS, *active_factors]))
    if () in groups:
        faults.add(argument, None, "an empty tuple names no column.")
    for name in names:
        if name not in known:
            hint = suggestion(name, known) or " A profile needs its column in the scenarios first."
            faults.add(argument, None, f'"{name}" is not one of the factors {listing(known, 12)}.{hint}')
        elif names.count(name) > 1:
            faults.add(argument, None, f'"{name}" is named more than once.')
    with_load = [name for name in HOME_DEVICES if name not in names and goes_with_load(table, name)]
    groups = [(*group, *with_load) if "load" in group else group for group in groups]
    profiles = [name for name in active_factors if name not in (*_STANDARD_FACTORS, *with_load)]
    varies_power = any(name != "price" for name in names)
    if profiles and varies_power and set(names).isdisjoint(profiles) and not faults.messages:
        warnings.warn(
            f"{argument}: elements with a profile column of their own ({listing(profiles, 4)}) do not follow "
            f"{listing(names)}, and stay certain. Name those columns to vary them too.",
            UserWarning,
            stacklevel=3,
        )
    return groups


def _is_reactive(name: str, table: pd.DataFrame) -> bool:
    return str(name).endswith("_q") and (name[:-2] in table or name[:-2] in _STANDARD_FACTORS)


def with_columns(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Spell out absent columns at the values that they stand for. Those of a profile are not known."""
    table = table.copy()
    for name in sorted(set(names) - set(table.columns), key=str):
        if name in _WEATHER:
            table[name] = table.get("sgen", 1.0)
            if "sgen_q" in table and f"{name}_q" not in table:
                table[f"{name}_q"] = table["sgen_q"]
        elif name in table:
            continue
        elif name in HOME_DEVICES:
            table[name] = table.get("load", 1.0)
        elif name in _STANDARD_FACTORS:
            table[name] = 1.0
        elif name == "source_vm_pu":
            table[name] = np.nan
        elif _is_reactive(name, table):
            active = name.removesuffix("_q")
            table[name] = with_columns(table, [active])[active]
    return table


def _ceiling(table: pd.DataFrame, name: str) -> float:
    """Return the most that a factor can be.

    A pv or wind column is a share of the rating. One that is 1 throughout leaves the level to the net or to
    a candidate's availability, so that its ceiling is not known here.
    """
    if name not in _WEATHER or (table[name] == 1).all():
        return np.inf
    return max(1.0, float(table[name].max()))


def multiplier_to_ceiling(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return, per row, the multiplier that takes a factor to its ceiling."""
    values = table[name].to_numpy(float)
    return np.divide(_ceiling(table, name), values, out=np.full(len(values), np.inf), where=values > 0)


def multiplied(rows: pd.DataFrame, multipliers: Mapping[str, Any]) -> pd.DataFrame:
    """Return the rows with these columns multiplied, and their reactive columns and spreads alike."""
    rows = rows.copy()
    for name, multiplier in multipliers.items():
        affected = [name, f"{name}_q", f"{name}{SPREAD}"]
        if name == "storage":
            affected.append(STORAGE_CHARGING)
        for column in rows.columns.intersection(affected):
            rows[column] = rows[column].to_numpy(float) * multiplier
    return rows


def refuse_margins(table: pd.DataFrame) -> None:
    """Raise if the table has the columns that per-bus risks or price hours add."""
    margins = [name for name in table if is_margin(name)]
    if margins:
        raise InvalidInput(
            f"horizon: it has margins already, in {listing(margins)}. Start from the horizon without them."
        )


def lacks_days(table: pd.DataFrame) -> bool:
    """Whether a row with hours has no day, in a table with the column "day"."""
    return bool((table["day"].isna() & (table["hours"] > 0)).any())


def with_design_rows(table: pd.DataFrame, corners: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Append each named variation of the table as rows of 0 hours. Repeats are dropped, but no hour of a day."""
    parts = [table]
    for title, corner in corners.items():
        rows = corner.assign(hours=0.0)
        if "day" in rows:
            rows["day"] = [f"{day} | {title}" if pd.notna(day) else None for day in rows["day"]]
        parts.append(rows.set_axis([f"{label} | {title}" for label in table.index]))
    whole = pd.concat(parts)
    is_repeat = whole.drop(columns=["hours", *LABEL_COLUMNS], errors="ignore").duplicated().to_numpy()
    if not len(is_repeat):  # the table has no column beside its hours and labels
        whole = table
    else:
        is_in_day = table["day"].notna().to_numpy() if "day" in table else np.zeros(len(table), bool)
        is_original = np.arange(len(whole)) < len(table)
        whole = whole[is_original | np.tile(is_in_day, len(parts)) | ~is_repeat]
    if whole.index.has_duplicates:
        raise InvalidInput("horizon: it has these margins already. Start from the horizon without them.")
    return whole
