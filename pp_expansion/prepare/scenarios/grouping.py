"""The three ways to sort the steps of a series into the groups that become scenarios."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

from pp_expansion.prepare.scenarios.influence import Influence
from pp_expansion.prepare.scenarios.series import DAY, HOUR

_SUMMER_MONTHS, _DAY_HOURS = range(4, 10), range(7, 19)
_LEVELS = 3
_ITERATIONS = 25


@dataclass(frozen=True)
class Groups:
    """The scenario of every step, and the label columns of every scenario."""

    of_step: np.ndarray  # position in `rows`; -1 for a step that is left out
    rows: pd.DataFrame


def by_kmeans(frame: pd.DataFrame, influence: Influence, n: int, rng: np.random.Generator) -> Groups:
    """Cluster within each half of the year, by day and by night.

    The block is the season alone, so that storage can carry energy from day to night.
    """
    season = np.where(frame.index.month.isin(_SUMMER_MONTHS), "apr_sep", "oct_mar")
    part = np.char.add(season, np.where(frame.index.hour.isin(_DAY_HOURS), "_day", "_night"))
    if n < len(np.unique(season)):
        season = np.full(len(frame), "year")
    if n < len(np.unique(part)):
        part = season
    features, net_load = _features(frame, influence), frame.to_numpy() @ influence.net_load
    members = {name: np.flatnonzero(part == name) for name in np.unique(part).tolist()}
    scatter = np.array([features[steps].var(axis=0).sum() * len(steps) for steps in members.values()])
    counts = np.ones(len(members), int)
    for _ in range(min(n, len(frame)) - len(members)):
        counts[np.argmax(scatter / counts**2)] += 1

    of_step = np.zeros(len(frame), int)
    blocks: dict[str, str] = {}
    for (name, steps), count in zip(members.items(), counts.tolist(), strict=True):
        cluster = _clusters(features[steps], count, net_load[steps], rng)
        of_step[steps] = len(blocks) + cluster
        blocks.update({f"{name}_{number + 1}": str(season[steps[0]]) for number in range(cluster.max() + 1)})
    return Groups(of_step, pd.DataFrame({"block": blocks}))


def by_levels(frame: pd.DataFrame, influence: Influence, n: int, rng: np.random.Generator) -> Groups:
    """Cut the load's duration curve into blocks, and cross levels of load and of generation in each.

    A crossing has the hours in which both levels did occur together, which keeps their correlation.
    """
    values = frame.to_numpy()
    by_weight = np.argsort(-values.std(axis=0) * influence.weight, kind="stable")
    others = [values[:, at] for at in by_weight if not influence.load[at]]
    drivers = [d for d in (values @ influence.load, values @ influence.generation, *others) if np.ptp(d) > 0]
    first = drivers[0] if drivers else values[:, 0]
    second = next((driver for driver in drivers[1:] if abs(np.corrcoef(first, driver)[0, 1]) < 0.999), None)
    levels = min(_LEVELS, math.isqrt(n))

    cells = np.zeros((len(frame), 3), int)
    cells[:, 0] = _levels(first, n // levels**2)
    for block in np.unique(cells[:, 0]):
        steps = cells[:, 0] == block
        cells[steps, 1] = _levels(first[steps], levels**2 if second is None else levels)
        cells[steps, 2] = 0 if second is None else _levels(second[steps], levels)
    found, of_step = np.unique(cells + 1, axis=0, return_inverse=True)
    blocks = {f"block_{block}_{one}_{two}": f"block_{block}" for block, one, two in found.tolist()}
    return Groups(of_step.ravel(), pd.DataFrame({"block": blocks}))


def by_days(frame: pd.DataFrame, influence: Influence, n: int, rng: np.random.Generator) -> Groups:
    """Cluster whole days, and make a scenario of each hour of each cluster."""
    per_day, midnight = day_layout(frame.index)
    # The steps before the first midnight complete the last day.
    steps = np.roll(np.arange(len(frame)), -midnight)[: len(frame) // per_day * per_day]
    steps = steps.reshape(-1, 24, per_day // 24)
    features = _features(frame, influence)[steps].mean(axis=2).reshape(len(steps), -1)
    net_load = (frame.to_numpy() @ influence.net_load)[steps].mean(axis=(1, 2))
    cluster = _clusters(features, n, net_load, rng)
    of_step = np.full(len(frame), -1)
    of_step[steps] = (24 * cluster[:, None] + np.arange(24))[:, :, None]
    days = {
        f"day_{d + 1}_{hour:02d}:00": f"day_{d + 1}" for d in range(cluster.max() + 1) for hour in range(24)
    }
    return Groups(of_step, pd.DataFrame({"day": days, "duration_h": 1.0}))


def day_layout(index: pd.DatetimeIndex) -> tuple[int, int]:
    """Return the steps in a day, and the position of the first midnight; later clock changes are ignored."""
    step, start = index[1] - index[0], index[0].tz_localize(None)
    per_day = 24 * (HOUR // step)
    return per_day, math.ceil((start.normalize() + DAY - start) / step) % per_day


def _features(frame: pd.DataFrame, influence: Influence) -> np.ndarray:
    """The weighted columns, which stand for the feeders' flows, and their sum, which the trunk carries."""
    values = frame.to_numpy()
    weighted = values * influence.weight
    return np.column_stack([weighted, weighted @ (influence.net_load / influence.weight).clip(-1, 1)])


def _clusters(features: np.ndarray, count: int, rank: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each row's cluster, numbered from the highest mean `rank` down. There may be fewer."""
    distinct, labels = np.unique(features.round(10), axis=0, return_inverse=True)
    if len(distinct) > count:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            labels = kmeans2(features, count, _ITERATIONS, minit="++", seed=rng)[1]
    labels = np.unique(labels.ravel(), return_inverse=True)[1]
    order = np.argsort(-np.bincount(labels, rank) / np.bincount(labels), kind="stable")
    return np.argsort(order)[labels]


def _levels(values: np.ndarray, count: int) -> np.ndarray:
    """Return each value's level, 0 for the highest. Levels are equally long, but equal values share one."""
    duration = (pd.Series(values).rank(ascending=False).to_numpy() - 0.5) / len(values)
    return np.unique(np.floor(duration * count), return_inverse=True)[1]
