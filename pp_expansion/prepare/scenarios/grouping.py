"""The three ways to sort the steps of a series into the groups that become scenarios."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

from pp_expansion.prepare.scenarios.series import DAY, HOUR

_SUMMER_MONTHS = range(4, 10)
_DAY_HOURS = range(7, 19)
_MOST_LEVELS = 3
"""So many levels of load are crossed with as many of generation in each block."""
_SAME_CORRELATION = 0.999
"""Two quantities that correlate as strongly as this are not worth crossing."""
_KMEANS_ITERATIONS = 25


@dataclass(frozen=True)
class Influence:
    """How much each column of a series matters to the grid. Powers are in MW if a net was given, else plain numbers."""

    load: np.ndarray
    """Per column, the load that follows a factor of 1."""
    generation: np.ndarray
    """Per column, the generation that follows a factor of 1. Charging storage counts as negative."""
    weight: np.ndarray
    """Per column, a scale above 0 that makes the columns comparable."""
    is_major: np.ndarray
    """Per column, whether its peak is an extreme."""

    @property
    def net_load(self) -> np.ndarray:
        return self.load - self.generation


@dataclass(frozen=True)
class Groups:
    """The steps of a series, sorted into scenarios."""

    of_step: np.ndarray
    """Per step, its position in `labels`; -1 for a step that is left out."""
    labels: pd.DataFrame
    """A row per scenario, with its block or with its day and duration."""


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
    features = _features(frame, influence)
    net_load = frame.to_numpy() @ influence.net_load
    members = {name: np.flatnonzero(part == name) for name in np.unique(part).tolist()}

    # Each part gets one cluster, and the further ones go where the scatter is largest.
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
    first, second = _quantities_to_cross(frame.to_numpy(), influence)
    levels = min(_MOST_LEVELS, math.isqrt(n))

    # Per step: its block, its level of the first quantity, and its level of the second.
    cells = np.zeros((len(frame), 3), int)
    cells[:, 0] = _levels(first, n // levels**2)
    for block in np.unique(cells[:, 0]):
        in_block = cells[:, 0] == block
        if second is None:
            cells[in_block, 1] = _levels(first[in_block], levels**2)
        else:
            cells[in_block, 1] = _levels(first[in_block], levels)
            cells[in_block, 2] = _levels(second[in_block], levels)
    occurring, of_step = np.unique(cells + 1, axis=0, return_inverse=True)
    blocks = {
        f"block_{block}_{first_level}_{second_level}": f"block_{block}"
        for block, first_level, second_level in occurring.tolist()
    }
    return Groups(of_step.ravel(), pd.DataFrame({"block": blocks}))


def _quantities_to_cross(values: np.ndarray, influence: Influence) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the load and the generation at each step.

    Where one does not vary, or only repeats the other, the weightiest other column takes its place, if there is any.
    """
    by_weight = np.argsort(-values.std(axis=0) * influence.weight, kind="stable")
    others = [values[:, column] for column in by_weight if not influence.load[column]]
    quantities = [values @ influence.load, values @ influence.generation, *others]
    varying = [quantity for quantity in quantities if np.ptp(quantity) > 0]
    if not varying:
        return values[:, 0], None
    first = varying[0]
    distinct = (other for other in varying[1:] if abs(np.corrcoef(first, other)[0, 1]) < _SAME_CORRELATION)
    return first, next(distinct, None)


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
        f"day_{day}_{hour:02d}:00": f"day_{day}" for day in range(1, cluster.max() + 2) for hour in range(24)
    }
    return Groups(of_step, pd.DataFrame({"day": days, "duration_h": 1.0}))


def day_layout(index: pd.DatetimeIndex) -> tuple[int, int]:
    """Return the steps in a day, and the position of the first midnight; later clock changes are ignored."""
    step = index[1] - index[0]
    start = index[0].tz_localize(None)
    per_day = 24 * (HOUR // step)
    return per_day, math.ceil((start.normalize() + DAY - start) / step) % per_day


def _features(frame: pd.DataFrame, influence: Influence) -> np.ndarray:
    """Return the weighted columns, which stand for the feeders' flows, and their sum, which the trunk carries."""
    weighted = frame.to_numpy() * influence.weight
    return np.column_stack([weighted, weighted @ (influence.net_load / influence.weight).clip(-1, 1)])


def _clusters(features: np.ndarray, count: int, rank: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each row's cluster, numbered from the highest mean `rank` down. There may be fewer."""
    distinct, labels = np.unique(features.round(10), axis=0, return_inverse=True)
    if len(distinct) > count:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            labels = kmeans2(features, count, _KMEANS_ITERATIONS, minit="++", seed=rng)[1]
    labels = np.unique(labels.ravel(), return_inverse=True)[1]
    order = np.argsort(-np.bincount(labels, rank) / np.bincount(labels), kind="stable")
    return np.argsort(order)[labels]


def _levels(values: np.ndarray, count: int) -> np.ndarray:
    """Return each value's level, 0 for the highest. Levels are equally long, but equal values share one."""
    duration = (pd.Series(values).rank(ascending=False).to_numpy() - 0.5) / len(values)
    return np.unique(np.floor(duration * count), return_inverse=True)[1]
