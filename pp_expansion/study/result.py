"""The answer of `plan`: plain tables, and any year of it as a pandapower net."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion, warn_of
from pp_expansion.core.horizon import Horizon, year_fault
from pp_expansion.core.progress import Progress
from pp_expansion.network.kinds import input_tables
from pp_expansion.network.read.offer import OFFER
from pp_expansion.study import advancing, summary
from pp_expansion.study.hosting import Hosting, check_question
from pp_expansion.study.questions import at_hardest_steps, caveats_of
from pp_expansion.study.reasons import Reasons
from pp_expansion.study.record import (
    ResultRecord,
    Solution,
    checked_years,
    highest_load,
    later_tables,
    restore_solution,
    solution_of,
)
from pp_expansion.study.waiting import worth_of_waiting


@dataclass(frozen=True, repr=False, eq=False)
class Result(ResultRecord):
    """A plan, its cost and its AC check. `plan` makes it; print it for a summary.

    Money is a present value at the start of the first year, unless a column is called ``cost``.

    Attributes
    ----------
    status : str
        ``"optimal"`` if the requested gap is proven, else ``"feasible"``; both passed the AC check.
        A plan that was only evaluated, or that an error carries, can be ``"invalid"``.
    cost : float
        Present cost, from the AC power flows.
    bound : float or None
        No valid plan costs less. None if nothing was proven, if the gap would be 99.9 % or more, or if pandapower
        has disagreed with the power flow that the proof rests on.
    investments : pandas.DataFrame
        A row per decision: year, kind, candidate, units, cost, present_cost, the element built, and a
        description.
    costs : pandas.DataFrame
        The present cost by stage and component.
    yearly_costs : pandas.DataFrame
        The same by year. Empty in a result that was saved before it existed.
    switching : pandas.DataFrame
        The elements whose switches change at the start of each stage.
    dispatch : pandas.DataFrame
        Per year of different demand and scenario: power injected by each device [MW, Mvar], taps and setpoints [pu].
    validation : pandas.DataFrame
        Per scenario of each stage's first, last and tightest year, and per case that first breaks a
        limit: what runpp found, and how far the planner's own power flow was off.
    violations : pandas.DataFrame
        The limits that runpp found broken. Empty unless the status is ``"invalid"``.
    restorations : pandas.DataFrame
        With N-1, or a price or limit on interruptions: the switching after each outage. Otherwise empty.
    history : pandas.DataFrame
        The best cost and the bound over the seconds of the solve.
    steps : pandas.DataFrame
        A row per step that the method took: its name, when it started, the time limit and when it ended [s], the
        best cost and the bound then, and its work.
    notes : tuple of str
        What the user should know, such as input that had no effect.
    seconds : float
        Duration of the call.
    work : int or None
        How much work the run did, counted alike on every machine. As `work_limit`, it gives this plan again.
    stopped_by : str or None
        What ended the run: ``"gap"``, ``"time_limit"``, ``"work_limit"``, ``"ctrl_c"``, or ``"nothing_left"`` to
        try. This and `work` are None in a result that was saved before they existed.
    """

    def net(self, year: int, scenario: Hashable | None = None) -> pandapowerNet:
        """Return one year of the plan as an ordinary pandapower net, ready for runpp.

        Parameters
        ----------
        year : int
            Any year of the horizon.
        scenario : index label, optional
            A row of the horizon's scenarios. The default is the one with the highest load.

        Returns
        -------
        pandapowerNet
            A copy with that year's assets, switch states, demand and dispatch, and without candidates. Under
            a rule of simultaneity it has further loads, which take the customers' diversity off the flows.
        """
        if fault := year_fault(self.horizon, year):
            raise InvalidInput(f"year {fault}")
        solution, year = self._solution_in(int(year))
        study = solution.study
        labels = study.demand.scenarios.index
        if scenario is not None and (not isinstance(scenario, Hashable) or scenario not in labels):
            raise InvalidInput(
                f"scenario {scenario!r} is not one of {listing(labels)}.{suggestion(scenario, labels)}"
            )
        years_cases = np.flatnonzero(study.problem.cases["year"] == year)
        case = highest_load(study, years_cases) if scenario is None else years_cases[labels.get_loc(scenario)]
        net = solution.stages.net(study.problem.cases["stage"][case])
        solution.stages.operate(net, case, solution.dispatch)
        for name in (OFFER, *(table.name for table in input_tables())):
            net.pop(name, None)
        return net

    def _solution_in(self, year: int) -> tuple[Solution, int]:
        """Return a solution that has cases with this year's demand, and the year of those."""
        year = self._solution.study.operated_as(year)
        if year in self._solution.study.problem.cases["year"]:
            return self._solution, year
        return restore_solution(self, self._inputs, [year]), year

    def hosting_capacity(
        self,
        year: int | None = None,
        buses: Iterable[int] | None = None,
        *,
        power_factor: float = 1.0,
        time_limit_s: float | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Find how much more generation and load each bus can take once the plan is built [MW].

        The arguments and the table are those of the function `hosting_capacity`.
        """
        call = Progress.checked(progress, time_limit_s)
        faults = Faults()
        asked_buses = check_question(self._inputs.net, self.horizon, year, buses, power_factor, faults)
        faults.raise_any()
        asked_result = self._at_hardest_steps or self
        if year is None:
            solution = solution_of(asked_result)
            years = checked_years(self)
        else:
            solution, operated_year = asked_result._solution_in(int(year))
            years = [operated_year]
        hosting = Hosting(solution.study, solution.decision, solution.dispatch)
        table, notes = hosting.table(years, asked_buses, power_factor, call)
        warn_of([*notes, *caveats_of(self)])
        return table

    @cached_property
    def _at_hardest_steps(self) -> Result | None:
        """The result with the hardest steps of its series as further scenarios. None without a series."""
        return None if self._inputs.series is None else at_hardest_steps(self)

    def advance(self, year: int) -> tuple[pandapowerNet, Horizon]:
        """Return the study as it stands at the start of a year, before that year's investments, to plan on from.

        Parameters
        ----------
        year : int
            Any year of the horizon. One in which the plan could not build, such as one inside a stage, gets a
            budget of 0.

        Returns
        -------
        net : pandapowerNet
            A copy in which the assets of the earlier stages exist, with their switch states, the demand of `year`,
            and the candidates and forecasts that are left.
        horizon : Horizon
            From `year` to the same end, with the same scenarios, prices and rules, and the budgets that are left.

        Warns
        -----
        UserWarning
            For whatever a study cannot hold, such as the arguments `candidates` and `reconfigure` of `plan`.
        """
        return advancing.advance(self, year)

    def reasons(self, *, time_limit_s: float | None = None, progress: bool = True) -> pd.DataFrame:
        """Say why each investment is in the plan, by taking it out and running the power flows again.

        The other assets and the switches stay as planned, and the devices are operated anew. Only where a new
        line is missing are today's lines closed again.

        Parameters
        ----------
        time_limit_s : float, optional
            The investments that it does not reach say so, and the next call goes on with them. By default
            there is no limit. [s]
        progress : bool
            Whether to print how far it has got, if it takes long.

        Returns
        -------
        pandas.DataFrame
            `investments` with a ``reason`` in words, and the present ``saving`` of those that no limit needs.
        """
        return self._reasons.table(Progress.checked(progress, time_limit_s))

    @cached_property
    def _reasons(self) -> Reasons:
        return Reasons(self)

    def worth_of_waiting(
        self,
        names: Iterable[str] | str | None = None,
        *,
        time_limit_s: float | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Say for each job what putting it off by one year saves, and so the most that flexibility may cost.

        Each job is put off on its own, and the rest of the plan stays. The loads or generators that make a limit
        break without it are turned down, all by the same share.

        Parameters
        ----------
        names : str or list of str, optional
            Of rows of `projects`. By default all.
        time_limit_s : float, optional
            The jobs that it does not reach say so in their remark. By default there is no limit. [s]
        progress : bool
            Whether to print how far it has got, if it takes long.

        Returns
        -------
        pandas.DataFrame
            Per job the ``present_saving``, net of that year's higher losses and running costs, and the same as a
            ``max_payment`` at the end of the year. ``relief_mw`` and ``relief_mwh`` must be turned down for it, at no
            more than ``max_price_per_mw`` for the year or ``max_price_per_mwh``. Where that cannot stand in for the
            job, the numbers are NaN. The ``remark`` says what would break.
        """
        call = Progress.checked(progress, time_limit_s)
        projects = self._projects if names is None else self._projects_named(names)
        asked_result = self._at_hardest_steps or self
        warn_of(caveats_of(self))
        return worth_of_waiting(asked_result, projects, call)

    def _projects_named(self, names: Iterable[str] | str) -> pd.DataFrame:
        wanted = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
        known = self._projects["name"].tolist()
        for name in wanted:
            if name not in known:
                raise InvalidInput(f"names: {name!r} is not in result.projects.{suggestion(name, known)}")
        return self._projects[self._projects["name"].isin(wanted)]

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result into a folder, from which `load_result` reads it again.

        Parameters
        ----------
        folder : path
            Must be new or empty, unless `overwrite` is set.
        overwrite : bool
            Whether to replace a result that is there.
        """
        _savers[-1](self, folder, overwrite)

    def __getstate__(self) -> dict[str, Any]:
        cached = ("_solution", "_nothing_built", "_reasons", "_at_hardest_steps")
        return {name: value for name, value in vars(self).items() if name not in cached}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(later_tables() | state)
        vars(self).pop("_reasons", None)  # an earlier release has kept their table there

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


Saver = Callable[..., None]
_savers: list[Saver] = []


def saves_results(saver: Saver) -> Saver:
    """Name the function behind `Result.save`. A result folder holds reports, which a later layer makes."""
    _savers.append(saver)
    return saver
