"""Margins for uncertainty that are independent of each other, and so add up at a bus by their squares.

A scenario's factor holds its whole margin, and its `_spread` column says how much that is. At a bus with several
such margins, each keeps only a share.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.scenarios import SPREAD
from pp_expansion.network.read.columns import numbers


class Followers(NamedTuple):
    """The rows of one table of elements."""

    columns: np.ndarray
    """The name of each row's factor."""
    buses: pd.Series
    base_mw: Callable[[int, int], np.ndarray]
    """By year and scenario: the demand of each row at a factor of 1."""


class Spreads:
    def __init__(self, scenarios: pd.DataFrame, buses: pd.Index, tables: dict[str, Followers]) -> None:
        self.columns = pd.Index(
            [name for name in scenarios if f"{name}{SPREAD}" in scenarios and name != "price"]
        )
        self._buses, self.tables = buses, tables if len(self.columns) else {}
        # The last column stands for all factors that have no spread.
        self._spreads, factors = np.zeros((2, len(scenarios), len(self.columns) + 1))
        for at, name in enumerate(self.columns):
            self._spreads[:, at] = numbers(scenarios, f"{name}{SPREAD}", 0.0)
            factors[:, at] = numbers(scenarios, name)
        self._shares = np.divide(self._spreads, factors, out=np.zeros(factors.shape), where=factors != 0)
        self._places = {
            name: (self.columns.get_indexer(own.columns), buses.get_indexer(own.buses))
            for name, own in self.tables.items()
        }
        self._margins: dict[tuple[int, int], np.ndarray] = {}

    def multipliers(self, table: str, year: int, scenarios: np.ndarray) -> np.ndarray:
        """Return (scenarios, rows) what takes each element from its whole margin to its share."""
        columns, buses = self._places[table]
        found = np.ones((len(scenarios), len(buses)))
        for at in np.flatnonzero(self._spreads[scenarios].any(axis=1)):
            margins = self._margins_mw(year, scenarios[at])
            whole = margins.sum(axis=0)
            kept = np.divide(np.linalg.norm(margins, axis=0), whole, out=np.ones(len(whole)), where=whole > 0)
            found[at] -= (1 - kept[buses]) * self._shares[scenarios[at], columns]
        return found

    def spared_by_new(self, column: str, bus: int, most_mw: float, cases: np.ndarray) -> np.ndarray:
        """Return, per case, what to take off the factor of new generators, of which a bus can get `most_mw`.

        With none and with all of them the bus then has its exact margin, and in between a little more.
        """
        spared = np.zeros(len(cases))
        if column not in self.columns or not most_mw:
            return spared
        own, place = self.columns.get_loc(column), self._buses.get_loc(bus)
        for at in np.flatnonzero(self._spreads[cases["scenario"], own]):
            spread = self._spreads[cases["scenario"][at], own]
            margins, added = (
                self._margins_mw(*cases[["year", "scenario"]][at].tolist())[:, place],
                abs(spread) * most_mw,
            )
            growth = np.linalg.norm(margins + added * (np.arange(len(margins)) == own)) - np.linalg.norm(
                margins
            )
            spared[at] = (1 - growth / added) * spread
        return spared

    def _margins_mw(self, year: int, scenario: int) -> np.ndarray:
        """(columns, buses) the size of each."""
        if (year, scenario) not in self._margins:
            margins = np.zeros((self._spreads.shape[1], len(self._buses)))
            for name, (columns, buses) in self._places.items():
                own = self.tables[name].base_mw(year, scenario) * self._spreads[scenario, columns]
                np.add.at(margins, (columns, buses), own)
            self._margins[year, scenario] = np.abs(margins)
        return self._margins[year, scenario]
