"""The emission rate and the operating cost of each infeed: its own, or else the horizon's."""

from __future__ import annotations

import numpy as np

from pp_expansion.core.horizon import Horizon
from pp_expansion.network.read.corridors import Infeed
from pp_expansion.network.read.grid import Grid

RATES = ("co2_t_per_mwh", "cost_per_mva2h")
"""Columns of ext_grid and of candidate_substation."""


def price_infeeds(grid: Grid, horizon: Horizon, edges: np.ndarray, variants: np.ndarray) -> None:
    """Write them into the VARIANT records."""
    for corridor, first, stop in zip(grid.infeeds.values(), edges["first"], edges["stop"], strict=False):
        for variant in variants[first:stop]:
            parts = corridor.standing_in(variant["built"])
            variant["mva_price"] = _latest(parts, "cost_per_mva2h", horizon.substation_cost_per_mva2h)
            usual = horizon.grid_co2_t_per_mwh
            variant["extra_co2"] = _latest(parts, "co2_t_per_mwh", usual) - usual


def _latest(parts: list[Infeed], name: str, default: float) -> float:
    """A reinforcement that has a rate of its own sets that of the whole infeed."""
    return next((rate for part in reversed(parts) if (rate := getattr(part, name)) is not None), default)
