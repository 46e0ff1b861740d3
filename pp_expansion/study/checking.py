"""Judging without optimising: the net with nothing built, or a plan that the user typed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, check_seed, warn_of
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.progress import Progress
from pp_expansion.flow.securing import EXHAUSTIVE
from pp_expansion.model.plan import Decision
from pp_expansion.model.reduce import with_units
from pp_expansion.network.read.ageing import ends_of_life
from pp_expansion.network.read.checks import END_OF_LIFE
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.tables import read_units
from pp_expansion.network.write.validate import validate
from pp_expansion.solve.entry import Limits, solve
from pp_expansion.solve.outcome import Stop
from pp_expansion.solve.run import Run, Settings
from pp_expansion.solve.strategy import QUICK
from pp_expansion.study.check_time import CheckTime
from pp_expansion.study.failed_outages import OUTAGE_COLUMNS, LimitsByFeeder, outage_violations
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.judge import judge
from pp_expansion.study.nothing_built import operate_with_nothing_built, read_with_nothing_built
from pp_expansion.study.record import with_outcome
from pp_expansion.study.result import Result

_LIMIT_KEYS = ["element", "element_index", "quantity", "limit"]
"""The columns that tell one limit from another."""


def check_limits(net: pandapowerNet, horizon: Horizon) -> pd.DataFrame:
    """Find the limits that break, where and from which year, if nothing is built or switched.

    Every scenario is run in pandapower for every year of the horizon.
    Taps, setpoints and controllable elements are operated as a plan would operate them. With N-1 among the rules,
    each outage that no switching restores is a row of the quantity "restored".

    Parameters
    ----------
    net : pandapowerNet
        Not changed. A plan that it holds is left out.
    horizon : Horizon

    Returns
    -------
    pandas.DataFrame
        A row per broken limit, earliest first: ``element``, ``element_index``, ``name``, ``quantity``,
        ``limit``, ``first_year``, ``cause`` ("today", "growth" or "age"), and the ``worst_value`` with its
        ``worst_year`` and ``worst_scenario``. Empty if all limits hold. For an outage, the value and the limit are
        the worst that its best restoration leaves; the further columns say which quantity ``breaks`` and ``where``,
        and name the ``feeder``. Such a table prints as a line for each feeder.

    Warns
    -----
    UserWarning
        For each column, option or controller that is not obeyed, and each rule that has nothing to act on.
    """
    inputs = private_inputs(net, horizon)
    years = range(horizon.years[0], horizon.end_year) if isinstance(horizon, Horizon) else ()
    study = read_with_nothing_built(inputs.net, horizon, years)
    plan = operate_with_nothing_built(study)
    stages = StageNets(study, plan.decision)
    check = validate(study, plan, stages)
    warn_of(study.notes)
    if check.disagreement:
        warn_of([check.disagreement])

    outages = pd.DataFrame()
    further_rows: list[tuple] = []
    if horizon.rules.n_minus_1 or horizon.rules.max_saidi_h:
        outages, further_rows = outage_violations(study, plan, stages)
    for (table, index), end in ends_of_life(study.net, study.grid, horizon).items():
        further_rows.append((max(end, years[0]), None, table, index, END_OF_LIFE, years[-1], end))
    violations = check.violations
    if further_rows:
        violations = pd.DataFrame(
            [*violations.itertuples(index=False), *further_rows], columns=violations.columns
        )
    return _limits_table(inputs.net, horizon, _worst_of_each_limit(violations), outages)


def _worst_of_each_limit(violations: pd.DataFrame) -> pd.DataFrame:
    violations = violations.assign(first_year=violations.groupby(_LIMIT_KEYS).year.transform("min"))
    excess = (violations.value - violations.limit).abs().to_numpy(float)
    return violations.iloc[np.argsort(-excess, kind="stable")].drop_duplicates(_LIMIT_KEYS)


def _limits_table(
    net: pandapowerNet, horizon: Horizon, worst: pd.DataFrame, outages: pd.DataFrame
) -> pd.DataFrame:
    """Join the broken limits and the failed outages into the table that `check_limits` returns."""
    if len(outages):
        worst = pd.concat([worst, outages]) if len(worst) else outages
    worst = worst.sort_values(["first_year", *_LIMIT_KEYS], ignore_index=True)
    worst["cause"] = np.where(worst.first_year == horizon.years[0], "today", "growth")
    worst.loc[worst.quantity == END_OF_LIFE, "cause"] = "age"
    elements = zip(worst.element, worst.element_index, strict=True)
    worst["name"] = [net.get(table, {}).get("name", {}).get(index) for table, index in elements]
    renamed = {name: f"worst_{name}" for name in ("value", "year", "scenario")}
    columns = ["element", "element_index", "name", "quantity", "limit", "first_year", "cause", *renamed]
    table = worst[columns].rename(columns=renamed)
    if outages.empty:
        return table
    return LimitsByFeeder(table.join(worst[list(OUTAGE_COLUMNS)]))


def evaluate(
    net: pandapowerNet,
    horizon: Horizon,
    investments: pd.DataFrame,
    *,
    reconfigure: bool = True,
    seed: int = 0,
    time_limit_s: float | None = None,
    progress: bool = True,
) -> Result:
    """Price and check a plan of your own, on the same terms as `plan`.

    Parameters
    ----------
    net : pandapowerNet
        With the candidates that the plan names. Not changed.
    horizon : Horizon
    investments : pandas.DataFrame
        A row per decision with ``year``, ``kind``, ``candidate`` and optionally ``units``, as in a
        result's ``investments``. A list of such dicts works too.
    reconfigure : bool
        Whether to search for the best switch states. If False, existing lines stay as they are today.
    seed : int
        Of that search.
    time_limit_s : float, optional
        For the whole call. By default that search goes on until it finds nothing better. [s]
    progress : bool
        Whether to print the time and the best cost, if it takes long.

    Returns
    -------
    Result
        With status ``"feasible"``, or ``"invalid"`` and its ``violations``. It has no bound.
    """
    call = Progress.checked(progress, time_limit_s)
    faults = Faults()
    check_seed(seed, faults)
    faults.raise_any()
    inputs = private_inputs(net, horizon, None, reconfigure)
    study = with_security(inputs.read(), to_plan=False)
    try:
        table = pd.DataFrame(investments)
    except (TypeError, ValueError):
        raise InvalidInput("investments must be a DataFrame with year, kind and candidate.") from None
    units = read_units(study, table)
    run = Run(study.problem)
    settings = Settings(QUICK, seed=int(seed), starts=(Decision(units, run.untouched().closed),))
    limits = Limits(deadline=call.deadline, seconds_after=CheckTime(study, call))
    outcome = solve(with_units(study.problem, units), settings, limits, call)
    plan = run.flow.run(outcome.best.decision, outcome.best.dispatch)
    if run.check:
        plan = run.check.checked(plan, EXHAUSTIVE)
    result = with_outcome(judge(inputs, study, plan).result, outcome, call)
    if outcome.stopped_by == Stop.TIME_LIMIT:
        note = "The time limit ended the search for switch states. With more time, these investments may do better."
        result = replace(result, notes=(*result.notes, note))
    return result
