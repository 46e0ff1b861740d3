"""What a planner asks and is told about outages: which loads can have backup, and what security has cost."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import NMinus1
from pp_expansion.core.wording import SECURITY, money
from pp_expansion.model.outages import security_of
from pp_expansion.model.problem import Problem
from pp_expansion.network.customers import NEEDS_BACKUP, drawing_loads
from pp_expansion.network.kinds import KINDS
from pp_expansion.network.security.backup import weak_links
from pp_expansion.network.security.circuits import Circuits
from pp_expansion.solve.outcome import Outcome
from pp_expansion.solve.run import Run, Settings
from pp_expansion.study.inputs import private_inputs


def can_be_backed_up(
    net: pandapowerNet, horizon: Horizon, *, candidates: Iterable[str] | None = None
) -> pd.Series:
    """Find the loads that no single outage need cut off, given the switches and the candidates.

    Only connections count here. Whether they are strong enough is for `plan` to find.

    Parameters
    ----------
    net, horizon, candidates
        As for `plan`. The net is not changed.

    Returns
    -------
    pandas.Series
        True or False for each row of ``net.load``, ready to be set as its column ``needs_backup``.
    """
    inputs = private_inputs(net, horizon, candidates)
    for kind in KINDS:
        for table in kind.forecasts:  # demand that is yet to be placed has no bearing on the connections
            inputs.net.pop(table.name, None)
    study = replace(inputs, n_minus_1=NMinus1()).read()
    weak = weak_links(study, Circuits(study))
    drawing = drawing_loads(study)
    possible = drawing.any(axis=0) & ~(drawing & (weak != "")).any(axis=0)
    return pd.Series(possible, net.load.index, name=NEEDS_BACKUP)


def price_of_security(problem: Problem, settings: Settings, outcome: Outcome, cost: float) -> tuple[str, ...]:
    """Return a note that holds a plan's cost against that of the best plan found without outages."""
    plain = outcome.normal_plan
    if settings.without_outages is None or plain is None or not plain.is_valid:
        return ()
    without = plain.cost + settings.without_outages.fixed_cost
    if not security_of(problem).prices.any():
        without = min(without, cost)
        return (
            f"{SECURITY} costs {money(cost - without)}: the best plan found without it costs {money(without)}.",
        )
    interruptions = Run(problem).checked(plain).cost - plain.cost
    return (
        f"{SECURITY}: the best plan found without regard to it costs {money(without)}, and "
        f"{money(without + interruptions)} with its interruptions.",
    )
