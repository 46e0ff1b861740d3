"""Checking and mending of measured time series."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.core.scenarios import LABEL_COLUMNS

HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)

_RESERVED = ("hours", "duration_h", *LABEL_COLUMNS)
_NOT_NEGATIVE = ("load", "sgen", "pv", "wind", "ev")
_NOISE = 0.01  # share of a column's peak up to which a negative value is a meter's offset
_INTERPOLATED, _LONGEST_GAP = 2 * HOUR, 7 * DAY
_MOST_MISSING = 0.2
_LAST_CLOCK_CHANGE_HOUR = 3


def clean_series(series: pd.DataFrame | pd.Series) -> tuple[pd.DataFrame, float, list[str]]:
    """Return the series as floats on a regular index, the length of a step in hours, and what was mended.

    The index keeps its time zone. Nothing is warned of here: the caller passes the notes on. A step
    stands for ``year_hours(frame, step_h) / len(frame)`` hours of a year.
    """
    notes: list[str] = []
    frame = _as_numbers(_as_frame(series))
    if not frame.index.is_monotonic_increasing:
        # The repeated hour of a clock change also steps back, but is reported on its own.
        if not frame.index.drop_duplicates().is_monotonic_increasing:
            notes.append("The rows were sorted by time.")
        frame = frame.sort_index(kind="stable")
    step = time_step(frame.index, "series")
    _check_grid(frame.index, step)
    frame = _without_negatives(frame, notes)
    frame = _without_repeats(frame, notes)
    frame = frame.reindex(pd.date_range(frame.index[0], frame.index[-1], freq=step, name=frame.index.name))
    frame = _without_gaps(frame, step, notes)

    step_h = step / HOUR
    days = len(frame) * step_h / 24
    if days < 1:
        raise InvalidInput(f"series: it covers {24 * days:g} hours, but at least a whole day is needed.")
    if not _is_one_year(len(frame) * step_h):
        whole_years = days > 365 and abs(days - 365.25 * round(days / 365.25)) <= 1
        doubt = "" if whole_years else " The seasons are not covered evenly."
        notes.append(f"The series covers {days:g} days, and was weighted to a year of 8,760 hours.{doubt}")
    return frame, step_h, notes


def year_hours(frame: pd.DataFrame, step_h: float) -> float:
    """Return the hours of the year that a cleaned series stands for: its own if it is one year long."""
    return round(len(frame) * step_h, 6) if _is_one_year(len(frame) * step_h) else HOURS_PER_YEAR


def time_step(index: pd.DatetimeIndex, name: str) -> pd.Timedelta:
    """Return the most common distance between the times of an index."""
    distances = index.unique().sort_values().to_series().diff().dropna()
    if distances.empty:
        raise InvalidInput(f"{name}: at least two different times are needed.")
    step = distances.mode().iloc[0]
    if HOUR % step:
        raise InvalidInput(
            f"{name}: the time step must be an hour or an even part of one, such as 15 minutes, "
            f"but is {step.total_seconds() / 60:g} minutes."
        )
    return step


def _is_one_year(hours: float) -> bool:
    return HOURS_PER_YEAR - 1e-6 <= hours <= HOURS_PER_YEAR + 24 + 1e-6


def _as_frame(series: pd.DataFrame | pd.Series) -> pd.DataFrame:
    if isinstance(series, pd.Series) and series.name is not None:
        series = series.to_frame()
    if not isinstance(series, pd.DataFrame) or series.empty:
        raise InvalidInput('series: must be a DataFrame with a row per time and columns such as "load".')
    if not isinstance(series.index, pd.DatetimeIndex):
        raise InvalidInput(
            "series: the index must be a DatetimeIndex. Set one with series.index = pd.to_datetime(...), "
            "with utc=True if the times have different offsets."
        )
    faults = Faults()
    for position in np.flatnonzero(series.index.isna()):
        faults.add("series", None, f"the row at position {position} has no time.")
    for name in series.columns[series.columns.duplicated()]:
        faults.add("series", None, f'there is more than one column "{name}".')
    for name in series.columns:
        if not isinstance(name, str):
            faults.add("series", None, f'the column {name!r} needs a name in text, such as "load".')
        elif name in _RESERVED:
            faults.add("series", None, f'"{name}" is not a factor. Drop or rename that column.')
    faults.raise_any()
    return series


def _as_numbers(series: pd.DataFrame) -> pd.DataFrame:
    faults, columns = Faults(), {}
    for name, cells in series.items():
        if cells.dtype.kind in "mMc":
            faults.add("series", None, f"{name} must hold real numbers, not {cells.dtype}.")
            continue
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        wrong = np.flatnonzero(~np.isfinite(values) & cells.notna().to_numpy())
        if len(wrong):
            problem = f'{name} must be a number, not "{cells.iloc[wrong[0]]}"{_others(len(wrong))}.'
            faults.add("series", series.index[wrong[0]], problem)
        columns[name] = values
    faults.raise_any()
    return pd.DataFrame(columns, index=series.index)


def _others(count: int) -> str:
    return f" ({count:,} such rows in all)" if count > 1 else ""


def _check_grid(index: pd.DatetimeIndex, step: pd.Timedelta) -> None:
    phases = pd.Series((index - index[0]) % step)
    off = index[(phases != phases.mode().iloc[0]).to_numpy()]
    if len(off):
        raise InvalidInput(
            f"series {off[0]}: this time lies between the steps of {step.total_seconds() / 60:g} minutes"
            f"{_others(len(off))}. Resample the series first."
        )


def _without_negatives(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    faults = Faults()
    for name in frame.columns.intersection(_NOT_NEGATIVE):
        values = frame[name]
        wrong = values[values < -_NOISE * max(values.max(), 0)]
        if len(wrong):
            problem = f"{name} must not be negative, but is {wrong.iloc[0]:g}{_others(len(wrong))}."
            faults.add("series", wrong.index[0], problem)
        elif count := int((values < 0).sum()):
            notes.append(f"{name}: slightly negative values were set to 0 ({count:,} steps).")
            frame[name] = values.clip(lower=0)
    if "source_vm_pu" in frame and len(wrong := frame.index[frame["source_vm_pu"] <= 0]):
        faults.add("series", wrong[0], f"source_vm_pu must be above 0{_others(len(wrong))}.")
    faults.raise_any()
    return frame


def _without_repeats(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    if not frame.index.has_duplicates:
        return frame
    repeats = frame[frame.index.duplicated(keep=False)].groupby(level=0)
    differs, counts = repeats.max() > repeats.min(), repeats.size()
    clashes = differs.index[differs.any(axis=1)]
    faults, last_change = Faults(), None
    for day, times in clashes.groupby(clashes.normalize()).items():
        # Clocks go back once a year, by an hour, in the night; an index with a time zone never repeats.
        if (
            frame.index.tz is None
            and times[-1] - times[0] < HOUR
            and (times[-1].hour <= _LAST_CLOCK_CHANGE_HOUR or times[0].hour == 23)
            and (counts[times] == 2).all()
            and (last_change is None or day - last_change > 300 * DAY)
        ):
            last_change = day
            notes.append(f"The hour from {times[0]} occurs twice, as when clocks go back, and was averaged.")
        else:
            name = differs.loc[times[0]].idxmax()
            faults.add("series", times[0], f"this time occurs more than once, with different {name}.")
    faults.raise_any()
    if len(copies := differs.index.difference(clashes)):
        notes.append(f"Repeated rows were dropped at {listing(copies, 3)}.")
    return frame.groupby(level=0).mean()


def _without_gaps(frame: pd.DataFrame, step: pd.Timedelta, notes: list[str]) -> pd.DataFrame:
    faults, per_day = Faults(), DAY // step
    mended: dict[str, list[str]] = {}
    for name in frame.columns[frame.isna().any()]:
        values = frame[name].to_numpy(copy=True)
        missing = np.isnan(values)
        starts, ends = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
        lengths, longest = ends - starts, np.argmax(ends - starts)
        if lengths[longest] > _LONGEST_GAP // step:
            problem = f"{name} is missing from here for {lengths[longest] / per_day:.4g} days"
            faults.add("series", frame.index[starts[longest]], f"{problem}; at most 7 can be filled.")
            continue
        if missing.mean() > _MOST_MISSING:
            problem = f"{name} is missing here and in {100 * missing.mean():.0f} % of all steps"
            faults.add("series", frame.index[starts[0]], f"{problem}; at most 20 % can be filled.")
            continue

        gaps = np.flatnonzero(missing)
        short = np.repeat(lengths <= _INTERPOLATED // step, lengths)
        values[gaps[~short]] = _from_other_days(values, gaps[~short], per_day)
        values[gaps[short]] = np.interp(gaps[short], np.flatnonzero(~missing), values[~missing])
        if len(left := frame.index[np.isnan(values)]):
            faults.add("series", left[0], f"{name} is missing, and no day within a week has this time.")
        for how, filled in (("interpolated", gaps[short]), ("copied from a nearby day", gaps[~short])):
            if len(filled):
                note = f"missing values were {how} ({len(filled):,} steps, first {frame.index[filled[0]]})."
                mended.setdefault(note, []).append(name)
        frame[name] = values
    faults.raise_any()
    notes += [f"{listing(names)}: {note}" for note, names in mended.items()]
    return frame


def _from_other_days(values: np.ndarray, gaps: np.ndarray, per_day: int) -> np.ndarray:
    """Return the values at the same time of the same weekday, or else of the nearest day that has one."""
    found = np.full(len(gaps), np.nan)
    for days in (7, 1, 2, 3, 4, 5, 6):
        for source in (gaps - days * per_day, gaps + days * per_day):
            usable = np.isnan(found) & (source >= 0) & (source < len(values))
            found[usable] = values[source[usable]]
    return found
