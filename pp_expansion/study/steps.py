"""The steps of a year of series, or samples, as rows of a scenario table, so that a Study can read them as cases."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.core.scenarios import LIMIT_COLUMNS, OPTIONAL_FACTORS, SECURED, STORAGE_CHARGING, is_margin
from pp_expansion.model.cases import cycles
from pp_expansion.model.plan import Plan
from pp_expansion.network.read.cases import make_cases
from pp_expansion.network.read.checks import CURTAILED_SHARE
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.demand import GROWN_COLUMNS
from pp_expansion.network.study import Study
from pp_expansion.prepare.scenarios.series import clean_series, year_hours
from pp_expansion.prepare.uncertainty.factors import (
    RATES,
    factor_columns,
    multiplied,
    multiplier_to_ceiling,
    read_factor_keys,
    with_columns,
)

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Steps:
    """A scenario table with a row per step. The arrays have an entry per row."""

    table: pd.DataFrame
    labels: pd.Index
    """The time, or the sample's label."""
    cycle: np.ndarray
    """The number of the row's day or block, in ascending order. Rows with the same number are operated together."""
    counted: np.ndarray
    """False for a row that only completes the day or block of a sample."""
    share: np.ndarray
    """Probability of the row; 1 in all."""
    trial: np.ndarray
    """The day or the sample: what is taken to be independent of the others."""
    hours: float
    """The hours a year of all rows together. NaN if they stand for no year."""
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
    scenarios = scenario_table(horizon)
    hours = year_hours(frame, step_h)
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
    columns = [name for name in ("future", *RATES, *GROWN_COLUMNS.values()) if name in scenarios]
    if not columns:
        return [({}, 1.0)]
    hours = scenarios.groupby(columns, sort=False, dropna=False, as_index=False)["hours"].sum()
    weights = hours["hours"] if hours["hours"].any() else hours["hours"] + 1
    return list(zip(hours[columns].to_dict("records"), weights / weights.sum(), strict=True))


def _completed(frame: pd.DataFrame, scenarios: pd.DataFrame) -> pd.DataFrame:
    """Give the series the columns that only the scenarios have, where their value is certain."""
    faults = Faults()
    priced = scenarios[scenarios["hours"] > 0]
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
    shared = [name for name in factor_columns(scenarios) if name in frame and name not in left_out]
    nearest = 0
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
    table = with_columns(table, draws)
    count = len(samples)
    hours = table["hours"].to_numpy(float)
    drawn = _draw(table, scenario, count, seed)

    cycle_of = {row: np.array([row]) for row in range(len(table))}
    if whole_cycles:
        cases = make_cases(horizon, {}, horizon.years[:1])
        cycle_of = {row: cycle for cycle in cycles(cases) for row in cycle.tolist()}
    drawn_cycles = [cycle_of[row] for row in drawn.tolist()]
    rows = np.concatenate(drawn_cycles)
    sample = np.repeat(np.arange(count), [len(cycle) for cycle in drawn_cycles])
    multipliers = {
        name: np.minimum(values[sample], multiplier_to_ceiling(table, name)[rows])
        for name, values in draws.items()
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
    labels = table.index.tolist()
    hours = table["hours"].to_numpy(float)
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
    faults = Faults()
    draws = {}
    keys = read_factor_keys(samples.columns, table, "samples", faults)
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


def aligned(table: pd.DataFrame, steps: Steps) -> pd.DataFrame:
    """Return the scenarios with every column of the series, so that steps can be appended."""
    table = with_columns(table, steps.table.columns)
    if "duration_h" not in table:
        table = table.assign(duration_h=1.0)
    absent = steps.table.columns.difference([*table.columns, "day"]).tolist()
    only_in_scenarios = table.columns.difference([*steps.table.columns, "block", "name", STORAGE_CHARGING])
    absent += [name for name in only_in_scenarios if not is_margin(name)]
    if absent:
        raise InvalidInput(
            f"series: it and the horizon's scenarios must both have the columns {listing(absent)}. "
            "Add them, or leave the scenarios out to have them made from the series."
        )
    return table


def design_rows(steps: Steps, added: np.ndarray, in_days: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """Return the masked steps as rows to append to `table`. Those `in_days` are operated with their day."""
    rows = steps.table[added].assign(hours=0.0)
    times = steps.labels[added]
    futures = [f"{name} | " for name in rows["future"]] if "future" in rows else [""] * len(rows)
    labels = pd.Series([f"{future}{time}" for future, time in zip(futures, times, strict=True)])
    days = [f"{future}{time:%Y-%m-%d}" for future, time in zip(futures, times, strict=True)]
    # A horizon that was planned like this before has such labels already.
    while labels.isin(table.index).any() or labels.duplicated().any():
        labels = labels.mask(labels.isin(table.index) | labels.duplicated(), labels + "'")
    while "day" in table and table["day"].isin(days).any():
        days = [f"{day}'" for day in days]
    rows["day"] = np.where(in_days[added], np.array(days, object), np.array(None))
    if not in_days.any():
        rows = rows.drop(columns="day")
    return rows.set_axis(labels.tolist())


class _Cap(NamedTuple):
    """The cap on what one load or generator may lose in one year."""

    year: int
    table: str
    element_index: int
    share: float


class LiftedCaps:
    """Caps on a year's curtailed energy. A replay runs a part of a year at a time, so it lifts them and adds up."""

    def __init__(self) -> None:
        self._capped_devices: list[int] = []
        self._lost_mwh: defaultdict[_Cap, float] = defaultdict(float)
        self._available_mwh: defaultdict[_Cap, float] = defaultdict(float)

    def lift(self, study: Study) -> Study:
        devices = study.problem.devices
        self._capped_devices = [number for number, device in enumerate(devices) if device.is_capped]
        if not self._capped_devices:
            return study
        lifted = tuple(replace(device, is_capped=False) for device in devices)
        return replace(study, problem=replace(study.problem, devices=lifted))

    def count(self, study: Study, plan: Plan, hours: np.ndarray) -> None:
        """Add the cases of the study that was lifted last, each for so many hours a year."""
        if not self._capped_devices:
            return
        cases = study.problem.cases
        powers = {"sgen": study.demand.power("sgen", cases), "load": study.demand.coincident_load(cases)}
        for device in self._capped_devices:
            table, index = study.problem.devices[device].element
            available_mw = np.maximum(powers[table][:, study.net[table].index.get_loc(index)].real, 0)
            for year in np.unique(cases["year"]).tolist():
                cap = _Cap(year, table, index, float(study.net[table].at[index, CURTAILED_SHARE]))
                hours_in_year = hours * (cases["year"] == year)
                self._lost_mwh[cap] += hours_in_year @ np.abs(plan.dispatch.p[:, device])
                self._available_mwh[cap] += hours_in_year @ available_mw

    def notes(self) -> list[str]:
        """Return the note on the caps that the whole year breaks."""
        lost_shares = {
            cap: lost / self._available_mwh[cap]
            for cap, lost in self._lost_mwh.items()
            if self._available_mwh[cap] > 0
        }
        broken = [cap for cap, share in lost_shares.items() if share > cap.share + _ROUNDING]
        if not broken:
            return []
        worst = max(broken, key=lambda cap: lost_shares[cap] - cap.share)
        n_elements = len({(cap.table, cap.element_index) for cap in broken})
        return [
            f"The replay passes {CURTAILED_SHARE} for {n_elements} of the loads and generators. {worst.table} "
            f"{worst.element_index} loses {lost_shares[worst]:.2%} of its energy in {worst.year}, against "
            f"{worst.share:.2%}."
        ]
