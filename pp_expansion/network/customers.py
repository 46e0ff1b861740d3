"""The loads as outages see them: which need backup, how many customers they are, and what they would miss."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, suggestion
from pp_expansion.core.finance import year_weights
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.outage_prices import outage_prices
from pp_expansion.network.study import Study

MARK = "needs_backup"
HOW_TO_MARK = f'net.load["{MARK}"] = can_be_backed_up(net, horizon)'


def marked_loads(loads: pd.DataFrame) -> np.ndarray:
    """Return which rows of net.load need backup."""
    if MARK not in loads:
        near = [name for name in loads.columns if suggestion(name, [MARK])]
        hint = f' Is "{near[0]}" meant to be it?' if near else ""
        raise InvalidInput(
            f'load: N-1 needs the column "{MARK}".{hint} To mark all that can have backup: {HOW_TO_MARK}'
        )
    faults, values = Faults(), loads[MARK].dropna()
    for index, value in values.items():
        if value not in (True, False):
            faults.add("load", index, f"{MARK} must be True or False, not {value!r}.")
    faults.raise_any()
    return np.asarray(loads.index.isin(values.index[values.astype(bool)]))


def drawing_loads(study: Study) -> np.ndarray:
    """Return (T, loads): whether the load is in service and has power in some case of the stage."""
    problem = study.problem
    has_power = study.demand.power("load", problem.cases) != 0
    return np.array([has_power[problem.cases_of(stage)].any(axis=0) for stage in range(problem.n_stages)])


def load_nodes(study: Study) -> np.ndarray:
    """Return the node of each load, or -1 if its bus is out of service."""
    return np.array([study.grid.node_of.get(bus, -1) for bus in study.net.load.bus], np.int64)


def at_nodes(study: Study, values: np.ndarray) -> np.ndarray:
    """Sum (rows, loads) values by node."""
    nodes, count = load_nodes(study), len(study.problem.nodes)
    return np.array([np.bincount(nodes + 1, row, count + 1)[1:] for row in values], float)


def customer_counts(study: Study) -> np.ndarray:
    """Return (T, N)."""
    return at_nodes(study, numbers(study.net.load, "customers", 1.0) * drawing_loads(study))


class LoadsInStage:
    def __init__(self, study: Study, stage: int) -> None:
        problem, cases = study.problem, study.problem.cases_of(stage)
        self._mw = at_nodes(study, study.demand.power("load", problem.cases[cases]).real)
        self._customers = problem.customers[cases] if problem.customers.size else None
        self._factors = problem.factors

    def most_mw(self, nodes: np.ndarray) -> float:
        """Return the most that those at the masked nodes draw together, in any year and scenario."""
        mw = self._mw[:, nodes].sum(axis=1)
        groups = () if self._customers is None else self._customers[:, nodes].sum(axis=1).transpose(1, 2, 0)
        for (counts, peaks, _), table in zip(groups, self._factors, strict=False):
            mw -= (1 - np.interp(counts, np.arange(len(table)), table)) * peaks
        return float(mw.max())


def mean_demand(study: Study, year: int, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Return each node's MW of load over the scenarios' hours, or over the scenarios if none has hours.

    With simultaneity, a customer draws on average the share of its peak that its whole group does. Each load counts
    with its factor in `weights`.
    """
    cases = study.problem.cases[study.problem.cases["year"] == study.priced_at[year]]
    power = np.maximum(study.demand.power("load", cases).real, 0) * study.demand.customers.least_factors
    power *= weights
    return at_nodes(study, np.average(power, 0, cases["hours"] if cases["hours"].any() else None)[None])[0]


def hourly_outage_costs(study: Study) -> dict[int, np.ndarray]:
    """Return, for each year, the present cost of an hour without supply at each node."""
    prices = outage_prices(study.net, study.horizon)
    return {
        year: weight * mean_demand(study, year, prices)
        for year, weight in year_weights(study.horizon).items()
    }
