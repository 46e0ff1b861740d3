"""The squared voltages that each node may have."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import ANY_PU
from pp_expansion.solve.feeders.circuits import SLACK

_SLACKS = np.array([-SLACK, SLACK])


def voltage_bands(problem: Problem, cases: np.ndarray) -> np.ndarray:
    """Return the (cases, N, 2) band of each squared voltage."""
    nodes, rows = problem.nodes, problem.cases[cases]
    low = np.where(nodes["is_inner"], nodes["v_min"], np.maximum(nodes["v_min"], rows["v_min"][:, None]))
    high = np.where(nodes["is_inner"], nodes["v_max"], np.minimum(nodes["v_max"], rows["v_max"][:, None]))
    bands = np.stack([low, high], axis=-1) + _SLACKS
    infeeds = problem.edges[: problem.n_sources]
    variants = problem.variants[infeeds["first"]]
    setpoints = np.stack([variants["v_low"], variants["v_high"]], axis=-1)
    given = rows["source_v"][:, None, None]
    bands[:, infeeds["ends"][:, 1]] = np.where(np.isnan(given), setpoints, given) + _SLACKS
    return bands


def most_rises(problem: Problem, level: int) -> np.ndarray:
    """Return the limit of each node, not squared; 0 for one of another level, or with none."""
    limits = problem.nodes["most_rise"]
    return np.where((problem.nodes["level"] == level) & (limits > 0), limits + SLACK, 0.0)


def rise_bands(problem: Problem, case: int, level: int) -> np.ndarray:
    """Return the (N, 2) band of the squared voltage without a level's generators, less that with them."""
    highest, limits = voltage_bands(problem, np.array([case]))[0, :, 1], most_rises(problem, level)
    lowest = np.where(limits > 0, limits * (limits - 2 * np.sqrt(highest)), -highest)
    bands = np.stack([lowest, np.full(len(lowest), ANY_PU[1] ** 2)], axis=1)
    bands[problem.is_infeed] = _SLACKS
    return bands
