"""A relaxation for many hours: the devices run in each of them, and the grid carries only a few means of their powers.

The relaxed power flow is convex, so the mean of any valid flows is valid for the mean powers, at no higher losses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from pp_expansion.model.cases import ActiveCases
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import averaging, condense, price_levels


@dataclass(frozen=True)
class CoarseGrid:
    grid: Problem
    """In the cases that the grid carries."""
    hourly: Problem
    """In those that the devices run in."""
    shares: scipy.sparse.csr_array
    """(grid's cases, hourly cases)"""
    groups: list[np.ndarray]
    """The cases of the whole Problem that each of the grid's stands for."""

    @staticmethod
    def of(problem: Problem, active: ActiveCases) -> CoarseGrid:
        """`active` is for a bound. The grid gets its binding cases, and as few means of the rest as can be."""
        is_priced = problem.cases["weight"] > 0
        in_priced_cycle = np.isin(problem.cases["cycle"], problem.cases["cycle"][is_priced])
        kept = [own for own in active.groups() if (in_priced_cycle | active.binding)[own[0]]]
        hourly, firsts = condense(problem, kept), [own[0] for own in kept]
        cases = hourly.cases.copy()
        # Of a day that is only checked, the binding hours stand alone.
        cases["cycle"][~in_priced_cycle[firsts]], cases["ordered"][~in_priced_cycle[firsts]] = -1, False
        hourly = replace(hourly, cases=cases)

        wires = replace(hourly, devices=())
        of_grid, levels = ActiveCases(wires, 1, for_bound=True), price_levels(wires)
        of_grid.binding[:] = active.binding[firsts]
        groups = of_grid.groups()
        return CoarseGrid(
            condense(hourly, groups, levels),
            hourly,
            averaging(groups, cases["weight"] * levels),
            [np.concatenate([kept[at] for at in group]) for group in groups],
        )
