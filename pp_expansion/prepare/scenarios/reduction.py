"""`scenarios_from_series`: from a year of time steps to a few weighted scenarios and the extremes.

1. The series is mended by `series`, and its columns are weighed by the power that follows them.
2. One of the methods in `grouping` sorts the steps into groups.
3. Each group becomes a scenario, with values that keep the means and nearly the covariances of the series.
4. The steps that stress the grid most are added as they were measured, with 0 hours.
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, is_whole, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.model.records import CASE
from pp_expansion.network.read.demand import DEMAND_TABLES, Demand
from pp_expansion.prepare.scenarios.grouping import Influence, by_days, by_kmeans, by_levels, day_layout
from pp_expansion.prepare.scenarios.series import clean_series, year_hours

_METHODS = {"kmeans": (by_kmeans, 40), "levels": (by_levels, 36), "days": (by_days, 8)}
"""Per method: the grouping, and the default n."""
_GENERATION = ("sgen", "pv", "wind")
_CONSUMPTION = ("load", "ev")
_NOT_POWER = ("price", "source_vm_pu")
_FOLLOWED_BY_CANDIDATES = ("pv", "wind", "ev")
_UNFOLLOWED_WEIGHT = 0.2
"""The weight of a column that no element follows, over the heaviest. So prices and candidates' profiles still count."""
_MAJOR_SHARE = 0.1
"""A column's peak is kept as an extreme if its range of power is above this share of the sum of all."""
_SPREADING_ROUNDS = 30
"""How often the scenarios are moved apart, and clipped to their ranges again."""
_NEGLIGIBLE_SINGULAR_VALUE = 1e-6
"""Directions with a smaller share of the largest singular value are left out."""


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
    influence = _influence(frame, net, notes)
    grouping, default_n = _METHODS[method]
    groups = grouping(frame, influence, int(n or default_n), np.random.default_rng(int(seed)))
    is_used = groups.of_step >= 0
    if not is_used.all():
        notes.append(f"Typical days leave out an incomplete day of {step_h * (~is_used).sum():g} hours.")

    labels = groups.labels
    group = groups.of_step[is_used]
    hours = year_hours(frame, step_h)
    block = pd.factorize(labels["block"])[0] if "block" in labels else np.zeros(len(labels), int)
    values = _group_values(frame.to_numpy()[is_used], group, block, influence)
    typical = labels.join(pd.DataFrame(values, labels.index, frame.columns))
    typical.insert(0, "hours", np.bincount(group) * (hours / len(group)))

    steps = _extreme_steps(frame, influence, by_column=method != "days")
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
    table.attrs = {
        "notes": notes,
        "extremes": {label: str(frame.index[step]) for label, step in steps.items()},
    }
    return table


def _influence(frame: pd.DataFrame, net: pandapowerNet | None, notes: list[str]) -> Influence:
    """Weigh the columns by the power that follows them in `net`, or all alike without one."""
    names = frame.columns
    peaks = frame.abs().max().to_numpy()
    peaks = np.where(peaks > 0, peaks, 1.0)
    if net is not None:
        load, generation, mva = _power_by_column(names, net)
        if mva.any():
            range_mw = (np.abs(load) + np.abs(generation)) * np.ptp(frame.to_numpy(), axis=0)
            weight = np.where(mva > 0, mva, _UNFOLLOWED_WEIGHT * (mva * peaks).max() / peaks)
            is_major = (range_mw > _MAJOR_SHARE * range_mw.sum()) | names.isin(_FOLLOWED_BY_CANDIDATES)
            return Influence(load, generation, weight, is_major)
        notes.append("No element of the net follows a column of the series, so all columns count alike.")
    return Influence(
        load=names.isin(_CONSUMPTION).astype(float),
        generation=names.isin(_GENERATION).astype(float),
        weight=1 / peaks,
        is_major=~names.isin(_NOT_POWER) & ~names.str.endswith("_q"),
    )


def _power_by_column(names: pd.Index, net: pandapowerNet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return per column the MW of load, the MW of generation and the MVA of all that follow it.

    Power is linear in the factors, so a scenario per column with only that one at 1 measures it.
    """
    factors = np.flatnonzero(~names.isin(_NOT_POWER))
    probes = pd.DataFrame(np.eye(len(factors) + 1, len(factors), k=-1), columns=names[factors])
    demand = Demand(net, Horizon([0], 1, 0.0, scenarios=probes.assign(hours=0.0)), [])
    cases = np.zeros(len(probes), CASE)
    cases["scenario"] = np.arange(len(probes))
    load, generation, mva = np.zeros((3, len(names)))
    for table, (sign, _, default) in DEMAND_TABLES.items():
        power = demand.power(table, cases)
        response = power[1:] - power[0]
        mva[factors] += np.abs(response).sum(axis=1)
        if default == "load":
            load[factors] += response.real.sum(axis=1)
        else:
            generation[factors] -= sign * response.real.sum(axis=1)
    return load, generation, mva


def _group_values(
    values: np.ndarray, group: np.ndarray, block: np.ndarray, influence: Influence
) -> np.ndarray:
    """Return (groups, columns) factors, given (steps, columns) values, each step's group and each group's block.

    Losses are quadratic in the factors, so they depend on the factors' means and covariances alone. Group means keep
    the former, but lack the covariance within the groups and so always understate the losses. They are therefore
    moved apart, to restore that.

    Every block keeps its means exactly. Every factor stays within the range it has in its group, and the
    net load within its range in the series, so that no scenario is harsher than the extremes.
    """
    grouped = pd.DataFrame(values).groupby(group)
    low, high = grouped.min().to_numpy(), grouped.max().to_numpy()
    means = grouped.mean().to_numpy().clip(low, high)
    share = np.bincount(group) / len(group)
    is_in_block = (block[:, None] == np.arange(block.max() + 1)).astype(float)
    to_block_mean = (is_in_block * share[:, None] / (share @ is_in_block)).T

    def block_mean(rows: np.ndarray) -> np.ndarray:
        return (to_block_mean @ rows)[block]

    centre = block_mean(means)
    deviations = (values - centre[group]) * influence.weight
    variances, axes = np.linalg.eigh(deviations.T @ deviations / len(values))
    covariance_root = (axes * np.sqrt(variances.clip(0))) @ axes.T
    share_root = np.sqrt(share)[:, None]

    rows = means
    for _ in range(_SPREADING_ROUNDS):
        # The nearest rows with the covariance of the series solve an orthogonal Procrustes problem.
        weighted = share_root * (rows - centre) * influence.weight
        left, singular, right = np.linalg.svd(weighted @ covariance_root, full_matrices=False)
        kept = singular > _NEGLIGIBLE_SINGULAR_VALUE * singular[0]
        spread = left[:, kept] @ right[kept] @ covariance_root / share_root / influence.weight
        rows = (centre + spread).clip(low, high)
        # Clipping shifts the means; each row gives back in proportion to the room it has.
        error = centre - block_mean(rows)
        room = np.where(error > 0, high - rows, rows - low)
        rows = rows + error * room / np.maximum(block_mean(room), np.abs(error) + 1e-300)

    allowed_share = _allowed_share_of_move(values, means, rows - means, block, influence)
    return (means + allowed_share[block, None] * (rows - means)).clip(low, high)


def _allowed_share_of_move(
    values: np.ndarray, means: np.ndarray, moves: np.ndarray, block: np.ndarray, influence: Influence
) -> np.ndarray:
    """Return, per block, how much of their `moves` the group means can make within the series' range of net load."""
    net_load = values @ influence.net_load
    start = means @ influence.net_load
    change = moves @ influence.net_load
    room = np.where(change > 0, net_load.max() - start, start - net_load.min()).clip(0)
    goes_too_far = np.abs(change) > room + 1e-12 * np.abs(net_load).max()
    allowed_share = np.ones(block.max() + 1)
    np.minimum.at(allowed_share, block[goes_too_far], room[goes_too_far] / np.abs(change[goes_too_far]))
    return allowed_share


def _extreme_steps(frame: pd.DataFrame, influence: Influence, *, by_column: bool) -> dict[str, int]:
    """Return the position of each extreme by its label; a step that is several has the first label.

    With `by_column`, the peaks of the generation and of the major columns are among them.
    """
    values = frame.to_numpy()
    net_load = values @ influence.net_load
    # Each extreme is a quantity and a tie-break: of many steps at rated wind, that with the least load.
    criteria = {}
    if influence.net_load.any():
        criteria["max_net_load"] = (net_load, net_load)
        criteria["min_net_load"] = (-net_load, net_load)
    if influence.load.any():
        criteria["max_load"] = (values @ influence.load, net_load)
    if by_column or not criteria:
        if influence.generation.any():
            criteria["max_generation"] = (values @ influence.generation, -net_load)
        for column in np.flatnonzero(influence.is_major & (np.ptp(values, axis=0) > 0)):
            name = frame.columns[column]
            feeds_in = influence.net_load[column] < 0 or name in _GENERATION
            label = f"max_{name}_factor" if f"max_{name}" in criteria else f"max_{name}"
            criteria[label] = (values[:, column], -net_load if feeds_in else net_load)
    labels: dict[int, str] = {}
    for label, (quantity, tie_break) in criteria.items():
        highest = np.flatnonzero(quantity == quantity.max())
        labels.setdefault(int(highest[np.argmax(tie_break[highest])]), label)
    return {label: step for step, label in labels.items()}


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
    faults = Faults()
    caller = "scenarios_from_series"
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
