"""The loads as outages see them: which need backup, how many customers they are, and what they would miss.

These are questions to a finished `Study`, which `security/` and the reliability analysis ask.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, suggestion
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.customers import outage_prices
from pp_expansion.network.study import Study

NEEDS_BACKUP = "needs_backup"
"""The column of net.load that marks the loads which N-1 must keep supplied."""
HOW_TO_MARK = f'net.load["{NEEDS_BACKUP}"] = can_be_backed_up(net, horizon)'
"""The line of code that messages suggest for filling that column."""


def marked_loads(loads: pd.DataFrame) -> np.ndarray:
    """Return which rows of net.load need backup."""
    if NEEDS_BACKUP not in loads:
        near = [name for name in loads.columns if suggestion(name, [NEEDS_BACKUP])]
        hint = f' Is "{near[0]}" meant to be it?' if near else ""
        raise InvalidInput(
            f'load: N-1 needs the column "{NEEDS_BACKUP}".{hint} To mark all that can have backup: {HOW_TO_MARK}'
        )
    faults = Faults()
    values = loads[NEEDS_BACKUP].dropna()
    for index, value in values.items():
        if value not in (True, False):
            faults.add("load", index, f"{NEEDS_BACKUP} must be True or False, not {value!r}.")
    faults.raise_any()
    return np.asarray(loads.index.isin(values.index[values.astype(bool)]))


def drawing_loads(study: Study) -> np.ndarray:
    """Return the (stages, loads) mask of the loads that are in service and have power in some case of the stage."""
    problem = study.problem
    has_power = study.demand.power("load", problem.cases) != 0
    return np.array([has_power[problem.cases_of(stage)].any(axis=0) for stage in range(problem.n_stages)])


def load_nodes(study: Study) -> np.ndarray:
    """Return the node of each load, or -1 if its bus is out of service."""
    return np.array([study.grid.node_of.get(bus, -1) for bus in study.net.load.bus], np.int64)


def at_nodes(study: Study, values: np.ndarray) -> np.ndarray:
    """Sum (rows, loads) values to (rows, nodes). Loads whose bus is out of service are left out."""
    bins = load_nodes(study) + 1  # bin 0 takes the loads without a node
    n_bins = len(study.problem.nodes) + 1
    return np.array([np.bincount(bins, row, n_bins)[1:] for row in values], float)


def customer_counts(study: Study) -> np.ndarray:
    """Return the (stages, nodes) number of customers that draw power."""
    return at_nodes(study, numbers(study.net.load, "customers", 1.0) * drawing_loads(study))


class LoadsInStage:
    """The loads of one stage, for asking what a part of the grid draws at most."""

    def __init__(self, study: Study, stage: int) -> None:
        problem = study.problem
        cases = problem.cases_of(stage)
        self._mw = at_nodes(study, study.demand.power("load", problem.cases[cases]).real)
        self._customers = problem.customers[cases] if problem.customers.size else None
        self._factors = problem.factors

    def most_mw(self, nodes: np.ndarray) -> float:
        """Return the most that the loads at the masked nodes draw together, in any year and scenario."""
        mw = self._mw[:, nodes].sum(axis=1)
        if self._customers is not None:
            by_group = self._customers[:, nodes].sum(axis=1).transpose(1, 2, 0)
            for (counts, peaks_mw, _), factors in zip(by_group, self._factors, strict=False):
                simultaneity = np.interp(counts, np.arange(len(factors)), factors)
                mw -= (1 - simultaneity) * peaks_mw
        return float(mw.max())


def mean_demand(study: Study, year: int, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Return each node's mean MW of load over the scenarios' hours, or over the scenarios if none has hours.

    With simultaneity, a customer draws on average the share of its peak that its whole group does. Each load counts
    with its factor in `weights`.
    """
    cases = study.problem.cases[study.problem.cases["year"] == study.priced_at[year]]
    power = np.maximum(study.demand.power("load", cases).real, 0) * study.demand.customers.least_factors
    power *= weights
    hours = cases["hours"] if cases["hours"].any() else None
    mean_mw = np.average(power, axis=0, weights=hours)
    return at_nodes(study, mean_mw[None])[0]


def hourly_outage_costs(study: Study) -> dict[int, np.ndarray]:
    """Return, for each year, the present cost of an hour without supply at each node."""
    prices = outage_prices(study.net, study.horizon)
    return {year: weight * mean_demand(study, year, prices) for year, weight in study.year_weights.items()}
