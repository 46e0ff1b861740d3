"""The operating cases of a replay, from a year of series or from samples."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.core.scenarios import LIMIT_COLUMNS, OPTIONAL_FACTORS, SECURED
from pp_expansion.model.cases import cycles
from pp_expansion.network.read.cases import make_cases
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.demand import GROWN
from pp_expansion.prepare.scenarios.series import clean_series, year_hours
from pp_expansion.prepare.uncertainty.factors import (
    RATES,
    factor_columns,
    multiplied,
    read_keys,
    room,
    with_columns,
)


@dataclass(frozen=True)
class Steps:
    """A scenario table with a row per step. The arrays have an entry per row."""

    table: pd.DataFrame
    labels: pd.Index
    """The time, or the sample's label."""
    cycle: np.ndarray
    """Ascending. Rows with the same number are operated together."""
    counted: np.ndarray
    """False for a row that only completes the day or block of a sample."""
    share: np.ndarray
    """Probability of the row; 1 in all."""
    trial: np.ndarray
    """The day or the sample: what is taken to be independent of the others."""
    hours: float
    """A year, of all rows. NaN if they stand for no year."""
    notes: list[str]

    def only(self, rows: np.ndarray) -> Steps:
        """Return these rows, which must be ascending. They keep their shares."""
        arrays = (self.labels, self.cycle, self.counted, self.share, self.trial)
        labels, cycle, counted, share, trial = (array[rows] for array in arrays)
        table = self.table.iloc[rows].reset_index(drop=True)
        return Steps(table, labels, cycle, counted, share, trial, self.hours, self.notes)


def steps_of_series(horizon: Horizon, series: pd.DataFrame) -> Steps:
    """Return each step once per future."""
    frame, step_h, notes = clean_series(series)
    if rates := frame.columns.intersection(RATES).tolist():
        raise InvalidInput(f"series: {listing(rates)} is not a factor. Set it in the horizon.")
    scenarios, hours = scenario_table(horizon), year_hours(frame, step_h)
    frame, notes = _with_limits(_completed(frame, scenarios), frame.columns, scenarios, notes)
    day = pd.factorize(frame.index.tz_localize(None).normalize())[0]
    futures = _futures(scenarios)
    parts = [
        frame.assign(
            hours=probability * hours / len(frame),
            day=day + at * (day.max() + 1),
            duration_h=step_h,
            **future,
        )
        for at, (future, probability) in enumerate(futures)
    ]
    table = pd.concat(parts)
    return Steps(
        table.reset_index(drop=True),
        table.index,
        np.maximum.accumulate(table["day"].to_numpy()),
        np.ones(len(table), bool),
        table["hours"].to_numpy() / hours,
        np.tile(day, len(futures)),
        hours,
        notes,
    )


def _futures(scenarios: pd.DataFrame) -> list[tuple[dict[str, object], float]]:
    """Return the cells that tell each future from the others, and its probability."""
    columns = [name for name in ("future", *RATES, *GROWN.values()) if name in scenarios]
    if not columns:
        return [({}, 1.0)]
    hours = scenarios.groupby(columns, sort=False, dropna=False, as_index=False)["hours"].sum()
    weights = hours["hours"] if hours["hours"].any() else hours["hours"] + 1
    return list(zip(hours[columns].to_dict("records"), weights / weights.sum(), strict=True))


def _completed(frame: pd.DataFrame, scenarios: pd.DataFrame) -> pd.DataFrame:
    """Give the series the columns that only the scenarios have, where their value is beyond doubt."""
    priced, faults = scenarios[scenarios["hours"] > 0], Faults()
    wanted = [*factor_columns(scenarios), *scenarios.columns.intersection(["source_vm_pu"])]
    absent = [name for name in wanted if name not in frame]
    constant = {name: priced[name].iloc[0] for name in absent if priced[name].nunique(dropna=False) == 1}
    implied = with_columns(priced.drop(columns=absent), absent)
    for name in absent:
        if name in implied and np.allclose(implied[name], priced[name].astype(float), equal_nan=True):
            constant.pop(name, None)
        elif name not in constant:
            faults.add("series", None, f'the column "{name}" is missing, but varies in the scenarios.')
    faults.raise_any()
    return with_columns(frame.assign(**constant), absent)


def _with_limits(
    frame: pd.DataFrame, given: pd.Index, scenarios: pd.DataFrame, notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Give each step the limits of the scenario whose factors are nearest, unless the series has its own.

    `given` are the columns that the series came with.
    """
    names = [name for name in (*LIMIT_COLUMNS, SECURED) if name in scenarios and name not in frame]
    if not names:
        return frame, notes
    left_out = ("price", *(name for name in OPTIONAL_FACTORS if name not in given))
    shared, nearest = (
        [name for name in factor_columns(scenarios) if name in frame and name not in left_out],
        0,
    )
    if shared:
        nearest = KDTree(scenarios[shared].to_numpy(float)).query(frame[shared].to_numpy(float))[1]
    if len(scenarios[names].drop_duplicates()) > 1:
        notes = [*notes, f"Each step has the {listing(names)} of the scenario that is most like it."]
    return frame.assign(**{name: numbers(scenarios, name)[nearest] for name in names}), notes


def steps_of_samples(
    horizon: Horizon, samples: pd.DataFrame, scenario: Hashable | None, whole_cycles: bool, seed: int
) -> Steps:
    """Return each sample as multipliers on one scenario, and with `whole_cycles` on its day or block."""
    table = scenario_table(horizon)
    draws = _read_samples(samples, table)
    table, count = with_columns(table, draws), len(samples)
    hours = table["hours"].to_numpy(float)
    drawn = _draw(table, scenario, count, seed)

    mates = {at: np.array([at]) for at in range(len(table))}
    if whole_cycles:
        mates = {at: own for own in cycles(make_cases(horizon, {}, horizon.years[:1])) for at in own.tolist()}
    rows = np.concatenate([mates[at] for at in drawn.tolist()])
    sample = np.repeat(np.arange(count), [len(mates[at]) for at in drawn.tolist()])
    multipliers = {
        name: np.minimum(values[sample], room(table, name)[rows]) for name, values in draws.items()
    }
    steps = multiplied(table.iloc[rows], multipliers).reset_index(drop=True)
    cycle_hours = np.bincount(sample, hours[rows])[sample]
    steps["hours"] = hours[rows] / np.where(cycle_hours > 0, cycle_hours, 1) * hours.sum() / count
    if "day" in steps:
        if whole_cycles and (steps["day"].isna() & (steps["hours"] > 0)).any():
            raise InvalidInput('scenarios: to be sampled with storage, every row with hours needs its "day".')
        steps["day"] = np.where(steps["day"].notna(), sample, np.nan)
    else:
        steps["block"] = sample
    counted = rows == drawn[sample]
    total = hours.sum() if scenario is None else np.nan
    # Whole samples cannot match the hours exactly, so their weights make up for the rounding.
    weights = (hours[drawn] if scenario is None else 1.0) / np.bincount(drawn)[drawn]
    share = counted * weights[sample] / weights.sum()
    return Steps(steps, samples.index[sample], sample, counted, share, sample, total, [])


def _draw(table: pd.DataFrame, scenario: Hashable | None, count: int, seed: int) -> np.ndarray:
    """Return each sample's scenario. Each gets its share by hours, to within one sample."""
    labels, hours = table.index.tolist(), table["hours"].to_numpy(float)
    if scenario is not None:
        if scenario not in labels:
            hint = suggestion(scenario, labels)
            raise InvalidInput(f"scenario {scenario!r} is not one of {listing(labels)}.{hint}")
        return np.full(count, labels.index(scenario))
    if not hours.any():
        raise InvalidInput(f"No scenario has hours, so name the one to sample: scenario={labels[0]!r}, say.")
    random = np.random.default_rng(seed)
    marks = (random.permutation(count) + random.random()) / count
    return np.searchsorted(np.cumsum(hours) / np.cumsum(hours)[-1], marks, side="right")


def _read_samples(samples: pd.DataFrame, table: pd.DataFrame) -> dict[str, np.ndarray]:
    if not isinstance(samples, pd.DataFrame) or samples.empty:
        raise InvalidInput('samples: must be a DataFrame with a row per draw and columns such as "load".')
    faults, draws = Faults(), {}
    keys = read_keys(samples.columns, table, "samples", faults)
    for columns, (key, cells) in zip(keys, samples.items(), strict=True):
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        wrong = np.flatnonzero(~np.isfinite(values) | ((values < 0) & (key != "price")))
        if len(wrong):
            problem = (
                f"{key} must be a number of 0 or more, not {cells.iloc[wrong[0]]} ({len(wrong):,} in all)."
            )
            faults.add("samples", samples.index[wrong[0]], problem)
        draws.update(dict.fromkeys(columns, values))
    faults.raise_any()
    return draws
