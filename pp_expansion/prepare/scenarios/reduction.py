"""From a year of time steps to a few weighted scenarios and the extremes."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing, suggestion
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.core.scalars import is_whole
from pp_expansion.prepare.scenarios.grouping import by_days, by_kmeans, by_levels, day_layout
from pp_expansion.prepare.scenarios.influence import extreme_steps, influence_of
from pp_expansion.prepare.scenarios.moments import group_values
from pp_expansion.prepare.scenarios.series import clean_series, year_hours

# Per method: the grouping, and the default n.
_METHODS = {"kmeans": (by_kmeans, 40), "levels": (by_levels, 36), "days": (by_days, 8)}


def scenarios_from_series(
    series: pd.DataFrame,
    n: int | None = None,
    method: str = "kmeans",
    *,
    net: pandapowerNet | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Reduce time series to a scenario table for `Horizon`.

    The weighted rows have the annual energy of every column exactly, and nearly its variance and
    correlations. The extremes, such as peak load and peak reverse flow, follow as they were measured,
    with 0 hours.

    Parameters
    ----------
    series : pandas.DataFrame
        Factors on a DatetimeIndex, hourly or finer, ideally for a year. Columns are named as in a
        scenario table: ``load``, ``pv``, ``wind``, ``price``, an element's profile, and so on.
    n : int, optional
        Most weighted scenarios, or most days for ``"days"``; the extremes come on top. By default 40
        for ``"kmeans"``, 36 for ``"levels"`` and 8 for ``"days"``.
    method : {"kmeans", "levels", "days"}
        ``"kmeans"`` clusters by season and by day and night. ``"levels"`` crosses levels of load and
        generation in blocks of the load's duration curve. ``"days"`` gives typical days of 24 ordered
        hours, for storage and demand response.
    net : pandapowerNet, optional
        Weighs each column by the power that follows it, which is needed to find the net's true peak
        load and reverse flow. Without it all columns count alike. The net is not changed.
    seed : int
        Of the clustering.

    Returns
    -------
    pandas.DataFrame
        ``hours`` [h a year], ``block`` or else ``day`` and ``duration_h`` [h], and the series' columns.
        ``.attrs["notes"]`` lists what was done to the series, and ``.attrs["extremes"]`` has the time of
        each extreme.

    Warns
    -----
    UserWarning
        If the series was mended, or is not one year long.

    Raises
    ------
    InvalidInput
        If the series cannot be mended, naming the time and column.
    """
    _check_arguments(n, method, net, seed)
    frame, step_h, notes = clean_series(series)
    influence = influence_of(frame, net, notes)
    grouping, default_n = _METHODS[method]
    groups = grouping(frame, influence, int(n or default_n), np.random.default_rng(int(seed)))
    used = groups.of_step >= 0
    if not used.all():
        notes.append(f"Typical days leave out an incomplete day of {step_h * (~used).sum():g} hours.")

    rows, group, hours = groups.rows, groups.of_step[used], year_hours(frame, step_h)
    block = pd.factorize(rows["block"])[0] if "block" in rows else np.zeros(len(rows), int)
    values = group_values(frame.to_numpy()[used], group, block, influence)
    typical = rows.join(pd.DataFrame(values, rows.index, frame.columns))
    typical.insert(0, "hours", np.bincount(group) * (hours / len(group)))

    steps = extreme_steps(frame, influence, by_column=method != "days")
    if method == "days":
        extremes = _extreme_days(frame, steps, step_h)
    else:
        extremes = [frame.iloc[[step]].set_axis([label]) for label, step in steps.items()]
    table = pd.concat([typical, *(part.assign(hours=0.0) for part in extremes)])

    if notes:
        warnings.warn("series: " + " ".join(notes), UserWarning, stacklevel=2)
    if hours > HOURS_PER_YEAR:
        notes.append(
            f"The series is longer than 365 days, as a leap year is, and keeps its {hours:,g} hours."
        )
    table.attrs = {"notes": notes, "extremes": {label: str(frame.index[at]) for label, at in steps.items()}}
    return table


def _extreme_days(frame: pd.DataFrame, steps: dict[str, int], step_h: float) -> list[pd.DataFrame]:
    """Return the day around each step, in the series' own resolution so that no peak is averaged."""
    per_day, midnight = day_layout(frame.index)
    days: dict[int, pd.DataFrame] = {}
    for label, step in steps.items():
        start = int(np.clip(step - (step - midnight) % per_day, 0, len(frame) - per_day))
        seconds = np.rint((np.arange(start, start + per_day) - midnight) % per_day * step_h * 3600)
        times = pd.to_datetime(seconds, unit="s").strftime("%H:%M" if per_day <= 1440 else "%H:%M:%S")
        day = frame.iloc[start : start + per_day].set_axis(f"{label}_" + times)
        days.setdefault(start, day.assign(day=label, duration_h=step_h))
    return list(days.values())


def _check_arguments(n: int | None, method: str, net: pandapowerNet | None, seed: int) -> None:
    faults, caller = Faults(), "scenarios_from_series"
    if n is not None and not (is_whole(n) and n >= 1):
        faults.add(caller, None, f"n must be a whole number of 1 or more, not {n!r}.")
    if not isinstance(method, str) or method not in _METHODS:
        hint = suggestion(method, _METHODS)
        faults.add(caller, None, f"method must be one of {listing(_METHODS)}, not {method!r}.{hint}")
    if net is not None and not isinstance(net, pandapowerNet):
        faults.add(caller, None, f"net must be a pandapower net, not a {type(net).__name__}.")
    if not is_whole(seed) or seed < 0:
        faults.add(caller, None, f"seed must be a whole number of 0 or more, not {seed!r}.")
    faults.raise_any()
