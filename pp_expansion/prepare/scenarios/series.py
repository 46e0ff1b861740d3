"""Checks and mends measured time series, before they are reduced to scenarios or a plan is replayed over them.

What has one harmless explanation is mended with a note: unsorted rows, a meter's small negative offset, a clock
change, a gap. Anything else is a fault that names the time and the column.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.core.scenarios import LABEL_COLUMNS

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)

_RESERVED = ("hours", "duration_h", *LABEL_COLUMNS)
_NOT_NEGATIVE = ("load", "sgen", "pv", "wind", "ev")
_METER_OFFSET = 0.01
"""A negative value up to this share of its column's peak is taken for a meter's offset."""
_LONGEST_INTERPOLATED_GAP = 2 * HOUR
_LONGEST_GAP = 7 * DAY
"""Up to this, a gap that is too long to interpolate is copied from other days."""
_MOST_MISSING_SHARE = 0.2
_LAST_CLOCK_CHANGE_HOUR = 3
"""Clocks go back between 23:00 and the end of this hour."""
_LEAST_BETWEEN_CLOCK_CHANGES = 300 * DAY
"""Clocks go back once a year."""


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
    _check_regular(frame.index, step)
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
        caveat = "" if whole_years else " The seasons are not covered evenly."
        notes.append(f"The series covers {days:g} days, and was weighted to a year of 8,760 hours.{caveat}")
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
    faults = Faults()
    columns = {}
    for name, cells in series.items():
        if cells.dtype.kind in "mMc":
            faults.add("series", None, f"{name} must hold real numbers, not {cells.dtype}.")
            continue
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        wrong = np.flatnonzero(~np.isfinite(values) & cells.notna().to_numpy())
        if len(wrong):
            problem = f'{name} must be a number, not "{cells.iloc[wrong[0]]}"{_rows_in_all(len(wrong))}.'
            faults.add("series", series.index[wrong[0]], problem)
        columns[name] = values
    faults.raise_any()
    return pd.DataFrame(columns, index=series.index)


def _rows_in_all(count: int) -> str:
    return f" ({count:,} such rows in all)" if count > 1 else ""


def _check_regular(index: pd.DatetimeIndex, step: pd.Timedelta) -> None:
    phases = pd.Series((index - index[0]) % step)
    off = index[(phases != phases.mode().iloc[0]).to_numpy()]
    if len(off):
        raise InvalidInput(
            f"series {off[0]}: this time lies between the steps of {step.total_seconds() / 60:g} minutes"
            f"{_rows_in_all(len(off))}. Resample the series first."
        )


def _without_negatives(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    faults = Faults()
    for name in frame.columns.intersection(_NOT_NEGATIVE):
        values = frame[name]
        wrong = values[values < -_METER_OFFSET * max(values.max(), 0)]
        if len(wrong):
            problem = f"{name} must not be negative, but is {wrong.iloc[0]:g}{_rows_in_all(len(wrong))}."
            faults.add("series", wrong.index[0], problem)
        elif count := int((values < 0).sum()):
            notes.append(f"{name}: slightly negative values were set to 0 ({count:,} steps).")
            frame[name] = values.clip(lower=0)
    if "source_vm_pu" in frame:
        times = frame.index[frame["source_vm_pu"] <= 0]
        if len(times):
            faults.add("series", times[0], f"source_vm_pu must be above 0{_rows_in_all(len(times))}.")
    faults.raise_any()
    return frame


def _without_repeats(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop rows that are exact copies, and average the hour that occurs twice when clocks go back."""
    if not frame.index.has_duplicates:
        return frame
    repeats = frame[frame.index.duplicated(keep=False)].groupby(level=0)
    differs = repeats.max() > repeats.min()
    counts = repeats.size()
    clashes = differs.index[differs.any(axis=1)]
    faults = Faults()
    last_change = None
    for day, times in clashes.groupby(clashes.normalize()).items():
        is_due = last_change is None or day - last_change > _LEAST_BETWEEN_CLOCK_CHANGES
        # An index with a time zone never repeats.
        if frame.index.tz is None and is_due and _could_be_clock_change(times) and (counts[times] == 2).all():
            last_change = day
            notes.append(f"The hour from {times[0]} occurs twice, as when clocks go back, and was averaged.")
        else:
            name = differs.loc[times[0]].idxmax()
            faults.add("series", times[0], f"this time occurs more than once, with different {name}.")
    faults.raise_any()
    copies = differs.index.difference(clashes)
    if len(copies):
        notes.append(f"Repeated rows were dropped at {listing(copies, 3)}.")
    return frame.groupby(level=0).mean()


def _could_be_clock_change(times: pd.DatetimeIndex) -> bool:
    """Whether the repeated times of a day lie within one hour of the night."""
    is_at_night = times[-1].hour <= _LAST_CLOCK_CHANGE_HOUR or times[0].hour == 23
    return is_at_night and times[-1] - times[0] < HOUR


def _without_gaps(frame: pd.DataFrame, step: pd.Timedelta, notes: list[str]) -> pd.DataFrame:
    """Interpolate the short gaps, and fill the longer ones from other days."""
    faults = Faults()
    per_day = DAY // step
    columns_by_note: dict[str, list[str]] = {}
    for name in frame.columns[frame.isna().any()]:
        values = frame[name].to_numpy(copy=True)
        missing = np.isnan(values)
        starts, ends = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
        lengths = ends - starts
        longest = np.argmax(lengths)
        if lengths[longest] > _LONGEST_GAP // step:
            problem = f"{name} is missing from here for {lengths[longest] / per_day:.4g} days"
            faults.add("series", frame.index[starts[longest]], f"{problem}; at most 7 can be filled.")
            continue
        if missing.mean() > _MOST_MISSING_SHARE:
            problem = f"{name} is missing here and in {100 * missing.mean():.0f} % of all steps"
            faults.add("series", frame.index[starts[0]], f"{problem}; at most 20 % can be filled.")
            continue

        gaps = np.flatnonzero(missing)
        is_short = np.repeat(lengths <= _LONGEST_INTERPOLATED_GAP // step, lengths)
        interpolated, copied = gaps[is_short], gaps[~is_short]
        values[copied] = _from_other_days(values, copied, per_day)
        values[interpolated] = np.interp(interpolated, np.flatnonzero(~missing), values[~missing])
        unfilled = frame.index[np.isnan(values)]
        if len(unfilled):
            faults.add("series", unfilled[0], f"{name} is missing, and no day within a week has this time.")
        for how, filled in (("interpolated", interpolated), ("copied from a nearby day", copied)):
            if len(filled):
                note = f"missing values were {how} ({len(filled):,} steps, first {frame.index[filled[0]]})."
                columns_by_note.setdefault(note, []).append(name)
        frame[name] = values
    faults.raise_any()
    notes += [f"{listing(names)}: {note}" for note, names in columns_by_note.items()]
    return frame


def _from_other_days(values: np.ndarray, gaps: np.ndarray, per_day: int) -> np.ndarray:
    """Return the values at the same time of the same weekday, or else of the nearest day that has one."""
    fillers = np.full(len(gaps), np.nan)
    for days in (7, 1, 2, 3, 4, 5, 6):
        for source in (gaps - days * per_day, gaps + days * per_day):
            usable = np.isnan(fillers) & (source >= 0) & (source < len(values))
            fillers[usable] = values[source[usable]]
    return fillers
