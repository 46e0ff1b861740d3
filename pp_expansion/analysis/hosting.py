"""`hosting_capacity`: the room for more generation and load at each bus."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.progress import Progress
from pp_expansion.network.study import read_problem
from pp_expansion.solve.dispatch import best_dispatch
from pp_expansion.solve.run import Run
from pp_expansion.study.hosting import Hosting, check_question
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.result import Result


def hosting_capacity(
    net: pandapowerNet | Result,
    horizon: Horizon | None = None,
    year: int | None = None,
    buses: Iterable[int] | None = None,
    *,
    power_factor: float = 1.0,
    time_limit_s: float | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Find how much more generation, and how much more load, each bus can take on its own.

    The new generator or load follows the scenario column ``sgen`` or ``load``, and does not grow. It must keep the
    limits and the horizon's rules in every scenario. Switches and devices stay as they are; taps may move.

    Parameters
    ----------
    net : pandapowerNet or Result
        A net is taken with nothing built, even if it holds a plan, and is not changed. A result has its plan.
    horizon : Horizon
        Needed for a net. A result has its own.
    year : int, optional
        By default the room must last through all years of the horizon.
    buses : list of int, optional
        By default all.
    power_factor : float
        Below 1 both the generator and the load draw reactive power.
    time_limit_s : float, optional
        The buses that it does not reach get NaN, with a warning. By default there is no limit. [s]
    progress : bool
        Whether to print how far it has got, if it takes long.

    Returns
    -------
    pandas.DataFrame
        By bus: ``generation_mw`` and ``load_mw``, infinite if nothing limits them [MW]. ``generation_limit`` and
        ``load_limit`` name the kind of limit that binds, and ``generation_where`` and ``load_where`` say
        where and when.

    Warns
    -----
    UserWarning
        If limits are broken already. They take the room only of buses in their own feeder, or behind them.
    """
    if isinstance(net, Result):
        if horizon is not None and horizon != net.horizon:
            raise InvalidInput("horizon: a result has its own. Give the year by name, as in year=2030.")
        return net.hosting_capacity(
            year, buses, power_factor=power_factor, time_limit_s=time_limit_s, progress=progress
        )
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    call = Progress.checked(progress, time_limit_s)
    inputs, faults = private_inputs(net, horizon), Faults()
    asked = check_question(inputs.net, horizon, year, buses, power_factor, faults)
    faults.raise_any()
    study = read_problem(inputs.net, horizon, (), False, None if year is None else [int(year)], as_it_is=True)
    run, all_years = Run(study.problem), study.problem.cases["year"]
    years = set(all_years.tolist()) if year is None else {int(year)}
    plan = best_dispatch(run, run.flow.run(run.untouched()), np.isin(all_years, list(years)))
    table, notes = Hosting(study, plan.decision, plan.dispatch).table(years, asked, power_factor, call)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return table
