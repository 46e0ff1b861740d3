"""A quick plan with the offer so far, to see whether it leans on the offer's edge."""

from __future__ import annotations

from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.network.study import read_problem
from pp_expansion.solve.entry import Limits, solve
from pp_expansion.solve.run import Settings
from pp_expansion.solve.strategy import START

_MOST_BUSES, _MOST_CELLS = 1000, 200_000
"""The second is buses times scenarios times years. Beyond either, such a plan is no longer quick."""


def quickly_built(net: pandapowerNet, horizon: Horizon, kinds: list[str]) -> set[tuple[str, int]] | None:
    """Return the kind and index of the rows that a valid plan builds, or None if there is none at once."""
    cells = len(net.bus) * len(scenario_table(horizon)) * (horizon.end_year - horizon.years[0])
    if len(net.bus) > _MOST_BUSES or cells > _MOST_CELLS:
        return None
    try:
        study = read_problem(net, horizon, kinds)
    except InvalidInput:  # `plan` will say what is wrong with the user's own rows
        return None
    outcome = solve(study.problem, Settings(START), Limits(threads=1))
    if not outcome.has_plan:
        return None
    units = outcome.best.decision.units[-1]
    return {key for key, (number, _) in study.investments.by_row.items() if units[number]}
