"""The shares of homes that have each device, as given and in every year."""

from __future__ import annotations

import os
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.scenarios import HOME_DEVICES
from pp_expansion.files.tables import read_frame
from pp_expansion.network.tables.cells import check_rows
from pp_expansion.network.tables.schema import Column, Table

PV = "pv"
DEVICES = (*HOME_DEVICES, PV)
"""In the order in which their lots are drawn. A new one goes last, so that a seed keeps its meaning."""
SHARES = Table(
    "shares",
    "The share of homes that have each device.",
    (
        Column("year", int, "The year in which the shares are reached.", required=True),
        *(Column(device, float, "From 0 to 1.", minimum=0) for device in DEVICES),
    ),
)
_YEARS = range(1900, 2200)
"""Anything else is taken for a row number."""

Shares: TypeAlias = Mapping[str, Mapping[int, float]] | pd.DataFrame | str | os.PathLike[str]


def read_shares(shares: Shares) -> dict[str, dict[int, float]]:
    """Return the checked shares of each device that has any, by ascending year."""
    frame, faults = _as_frame(shares), Faults()
    for name in frame.columns.difference(DEVICES):
        faults.add("shares", None, f'"{name}" is not one of {listing(DEVICES)}.{suggestion(name, DEVICES)}')
    if wrong := [label for label in frame.index if label not in _YEARS]:
        faults.add("shares", None, f"{wrong[0]!r} is not a year. Give a row for each year, such as 2030.")
    faults.raise_any()
    rows = check_rows(pandapowerNet({}), SHARES, frame.sort_index().assign(year=lambda f: f.index), faults)
    found = {}
    for device in DEVICES:
        by_year = {row.year: share for row in rows if (share := getattr(row, device)) is not None}
        if too_high := [(year, share) for year, share in by_year.items() if share > 1]:
            year, share = too_high[0]
            faults.add("shares", year, f"{device} must be from 0 to 1 (0.3 is 30 %), not {share:g}.")
        for (_, before), (year, share) in pairwise(by_year.items()):
            if share < before:
                hint = "Give all that have one by then, and not those of that year alone."
                faults.add("shares", year, f"{device} falls from {before:g} to {share:g}. {hint}")
        if by_year:
            found[device] = by_year
    faults.raise_any()
    if not found:
        raise InvalidInput(f"shares: there are none. Give them for any of {listing(DEVICES)}.")
    return found


def yearly_shares(given: dict[int, float], years: range, today: float) -> np.ndarray:
    """Return straight lines between the given shares, from `today` if they start late, and level after the last."""
    if min(given) > years[0]:
        given = {years[0]: min(today, *given.values())} | given
    return np.interp(years, list(given), list(given.values()))


def _as_frame(shares: Any) -> pd.DataFrame:
    """Return a column for each device, with the years as the index."""
    if isinstance(shares, str | os.PathLike):
        shares = read_frame(shares, SHARES)
    if isinstance(shares, pd.DataFrame):
        if shares.columns.has_duplicates:
            raise InvalidInput("shares: every column needs a name of its own.")
        return shares.set_index("year") if "year" in shares else shares
    if isinstance(shares, Mapping) and all(isinstance(own, Mapping | pd.Series) for own in shares.values()):
        return pd.DataFrame({device: pd.Series(own, dtype=object) for device, own in shares.items()})
    raise InvalidInput(
        'shares must be like {"heat_pump": {2030: 0.2, 2040: 0.6}}, a DataFrame with a row for each year, or the '
        "path of such a table."
    )
