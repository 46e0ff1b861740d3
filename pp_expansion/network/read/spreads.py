"""Margins for uncertainty that are independent of each other, and so add up at a bus by their squares.

A scenario's factor holds its whole margin, and its `_spread` column says how much that is. Margins m of several
factors at one bus would add up to sum(m), where sqrt(sum(m²)) is enough. So each keeps only the share sqrt(sum(m²))
/ sum(m).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.scenarios import SPREAD
from pp_expansion.network.read.columns import numbers


class ElementFactors(NamedTuple):
    """Which scenario factor each row of one table of elements follows, and at which bus and power."""

    columns: np.ndarray
    """The name of each row's factor."""
    buses: pd.Series
    base_mw: Callable[[int, int], np.ndarray]
    """By year and scenario: the demand of each row at a factor of 1."""


class Spreads:
    """The scenario columns that have a spread, and the margins that they make at each bus."""

    def __init__(self, scenarios: pd.DataFrame, buses: pd.Index, tables: dict[str, ElementFactors]) -> None:
        self.columns = pd.Index(
            [name for name in scenarios if f"{name}{SPREAD}" in scenarios and name != "price"]
        )
        """The factors that have a spread."""
        self.tables = tables if len(self.columns) else {}
        """The tables of elements that the spreads apply to; none if there is no spread."""
        self._buses = buses

        # The last column stands for all factors that have no spread, to which get_indexer gives -1.
        shape = (len(scenarios), len(self.columns) + 1)
        self._spreads = np.zeros(shape)
        factors = np.zeros(shape)
        for column, name in enumerate(self.columns):
            self._spreads[:, column] = numbers(scenarios, f"{name}{SPREAD}", 0.0)
            factors[:, column] = numbers(scenarios, name)
        self._relative_spreads = np.divide(self._spreads, factors, out=np.zeros(shape), where=factors != 0)
        self._positions = {
            table: (self.columns.get_indexer(elements.columns), buses.get_indexer(elements.buses))
            for table, elements in self.tables.items()
        }
        """By table, the position of each element's column and of its bus."""
        self._margins: dict[tuple[int, int], np.ndarray] = {}

    def multipliers(self, table: str, year: int, scenarios: np.ndarray) -> np.ndarray:
        """Return the (scenarios, rows) factors that take each element from its whole margin to its share of it."""
        columns, buses = self._positions[table]
        multipliers = np.ones((len(scenarios), len(buses)))
        for position in np.flatnonzero(self._spreads[scenarios].any(axis=1)):
            scenario = scenarios[position]
            margins = self._margins_mw(year, scenario)
            summed = margins.sum(axis=0)
            kept = np.divide(
                np.linalg.norm(margins, axis=0), summed, out=np.ones(len(summed)), where=summed > 0
            )
            multipliers[position] -= (1 - kept[buses]) * self._relative_spreads[scenario, columns]
        return multipliers

    def margin_reduction(self, column: str, bus: int, most_mw: float, cases: np.ndarray) -> np.ndarray:
        """Return, per case, what to take off the factor of new generators, of which a bus can get `most_mw`.

        With none and with all of them the bus then has its exact margin, and in between a little more.
        """
        reduction = np.zeros(len(cases))
        if column not in self.columns or not most_mw:
            return reduction
        column_position = self.columns.get_loc(column)
        bus_position = self._buses.get_loc(bus)
        for case in np.flatnonzero(self._spreads[cases["scenario"], column_position]):
            year, scenario = cases[["year", "scenario"]][case].tolist()
            spread = self._spreads[scenario, column_position]
            added_mw = abs(spread) * most_mw
            before = self._margins_mw(year, scenario)[:, bus_position]
            after = before.copy()
            after[column_position] += added_mw
            growth_mw = np.linalg.norm(after) - np.linalg.norm(before)
            reduction[case] = (1 - growth_mw / added_mw) * spread
        return reduction

    def _margins_mw(self, year: int, scenario: int) -> np.ndarray:
        """Return the (columns, buses) size of the margin that each factor makes at each bus."""
        if (year, scenario) not in self._margins:
            margins = np.zeros((self._spreads.shape[1], len(self._buses)))
            for table, (columns, buses) in self._positions.items():
                element_margins = (
                    self.tables[table].base_mw(year, scenario) * self._spreads[scenario, columns]
                )
                np.add.at(margins, (columns, buses), element_margins)
            self._margins[year, scenario] = np.abs(margins)
        return self._margins[year, scenario]
