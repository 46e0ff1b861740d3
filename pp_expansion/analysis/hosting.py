"""`hosting_capacity`: the room for more generation and load at each bus.

`study/hosting.py` finds the room of a given grid. A Result asks it directly; this module asks it for a net with nothing
built, whose elements may reach their end of life within the horizon.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import reduce
from itertools import pairwise

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing, warn_of
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.progress import Progress
from pp_expansion.network.kinds.base import take_out
from pp_expansion.network.read.ageing import ends_of_life
from pp_expansion.network.read.branches import Element
from pp_expansion.study.hosting import Hosting, check_question
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.judge import disagreement_on
from pp_expansion.study.nothing_built import operate_with_nothing_built, read_with_nothing_built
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
        Also if a net's line or transformer reaches its end of life, from which year it counts as gone.
    """
    if isinstance(net, Result):
        if horizon is not None and horizon != net.horizon:
            raise InvalidInput("horizon: a result has its own. Give the year by name, as in year=2030.")
        return net.hosting_capacity(
            year, buses, power_factor=power_factor, time_limit_s=time_limit_s, progress=progress
        )
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    reporter = Progress.checked(progress, time_limit_s)
    inputs = private_inputs(net, horizon)
    faults = Faults()
    asked_buses = check_question(inputs.net, horizon, year, buses, power_factor, faults)
    faults.raise_any()
    table, notes = _with_nothing_built(inputs.net, horizon, year, asked_buses, power_factor, reporter)
    warn_of(notes)
    return table


def _with_nothing_built(
    net: pandapowerNet,
    horizon: Horizon,
    year: int | None,
    buses: pd.Index,
    power_factor: float,
    reporter: Progress,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table and its warnings. Each period between two ends of life has a grid of its own."""
    wanted = range(horizon.years[0], horizon.end_year) if year is None else range(int(year), int(year) + 1)
    intact = read_with_nothing_built(net, horizon, None if year is None else wanted)
    end_years = {
        element: end
        for element, end in ends_of_life(intact.net, intact.grid, horizon).items()
        if end < wanted.stop
    }
    period_starts = sorted({wanted.start, *(end for end in end_years.values() if end in wanted)})

    tables = []
    notes = list(intact.not_obeyed)
    for start, stop in pairwise([*period_starts, wanted.stop]):
        # Of the years that repeat each other's demand, only the first is asked.
        first_by_demand = {intact.priced_at[each]: each for each in reversed(range(start, stop))}
        years = first_by_demand.values()
        gone = [element for element, end in end_years.items() if end <= start]
        study = read_with_nothing_built(_without(net, gone), horizon, years) if gone else intact
        plan = operate_with_nothing_built(study, years)
        hosting = Hosting(study, plan.decision, plan.dispatch)
        table, table_notes = hosting.table(years, buses, power_factor, reporter)
        tables.append(table)
        if disagreement := disagreement_on(study, plan):
            notes.append(disagreement)
        notes += table_notes
    if end_years:
        names = listing(f"{table} {index} in {end}" for (table, index), end in end_years.items())
        notes.append(
            f"With nothing built, these are gone at their end of life: {names}. What they alone supply has no room, "
            "and draws no power. For the room after their renewal, ask a plan."
        )
    return reduce(_smaller_rooms, tables), list(dict.fromkeys(notes))


def _without(net: pandapowerNet, gone: list[Element]) -> pandapowerNet:
    """Return a copy of the net with these elements out of service."""
    net = copy.deepcopy(net)
    for table, index in gone:
        take_out(net[table], [index])
    return net


def _smaller_rooms(table: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    """Return the smaller room of each bus, with its limit. One that either table leaves unanswered stays so."""
    table = table.copy()
    for name in ("generation", "load"):
        is_less = (later[f"{name}_mw"] < table[f"{name}_mw"]) | later[f"{name}_mw"].isna()
        for column in (f"{name}_mw", f"{name}_limit", f"{name}_where"):
            table.loc[is_less, column] = later.loc[is_less, column]
    return table
