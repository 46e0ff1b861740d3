"""The outages that today's grid will not survive, as `check_limits` gives them."""

from __future__ import annotations

import html
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_expansion.flow.securing import EXHAUSTIVE, OutageCheck
from pp_expansion.model.outages import security_of
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases
from pp_expansion.model.security import Outage
from pp_expansion.model.topology import Forest
from pp_expansion.model.violations import Limit
from pp_expansion.network.security.failures import NO_SOLUTION, RESTORED, UNSUPPLIED, failed_outages, when
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import VIOLATION_COLUMNS
from pp_expansion.study.hosting import busbars

OUTAGE_COLUMNS = ("breaks", "where", "feeder")
_WORST_FIRST = (UNSUPPLIED, NO_SOLUTION)
_WORDS = {
    UNSUPPLIED: "{worst_value:.3g} MW have no supply, from {where} on",
    NO_SOLUTION: "the grid cannot carry the load",
    "vm_pu": "{where} is at {worst_value:.3f} pu against {limit:g} pu",
    "loading_percent": "{where} is at {worst_value:.0f} % against {limit:g} %",
    "p_mw": "{where} takes {worst_value:.3g} MW against at least {limit:g} MW",
}


def insecure(study: Study, plan: Plan, stages: StageNets) -> tuple[pd.DataFrame, list[tuple]]:
    """Return a row for each element whose outage cannot be restored, and the violations of the SAIDI."""
    study = with_security(study, to_plan=False)
    problem = study.problem
    check = OutageCheck(problem)
    checked = check.checked(plan, EXHAUSTIVE)
    saidi = [
        (one.year, None, "net", -1, "saidi_h", one.value, one.limit)
        for one in checked.breaches
        if one.kind == Limit.SAIDI
    ]
    first_years, feeders = _first_years(problem, checked), _feeders(study, plan)
    rows = [
        (
            *when(study, one.case),
            *one.failed,
            RESTORED,
            one.value,
            one.limit,
            first_years[one.outage[1:]],
            one.breaks,
            one.where,
            problem.names["edge"][feeders[one.outage.edge]],
        )
        for one in failed_outages(study, check, checked, stages)
    ]
    table = pd.DataFrame(rows, columns=[*VIOLATION_COLUMNS, "first_year", *OUTAGE_COLUMNS])
    return _worst_first(table, table.value).drop_duplicates(["element", "element_index"]), saidi


def _worst_first(outages: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    """Load without supply goes before all else. 0.01 pu counts like 10 % of a rating."""
    weights = outages.breaks.map({"vm_pu": 1000.0}).fillna(1.0)
    excess = (weights * (values - outages.limit).abs()).to_numpy(float)
    ranks = [(*_WORST_FIRST, name).index(name) for name in outages.breaks]
    return outages.iloc[np.lexsort((-excess, ranks))]


def _feeders(study: Study, plan: Plan) -> np.ndarray:
    """Return for each edge the one at which its feeder leaves a busbar."""
    problem, is_busbar = study.problem, busbars(study, plan.decision)
    forest = Forest(problem.graph, plan.decision.closed[0])
    heads = forest.nearest(is_busbar | np.append(is_busbar, True)[forest.above])
    nodes = np.where(forest.fed >= 0, forest.fed, problem.edges["ends"][:, 1])
    return np.where(heads[nodes] >= 0, forest.feeder[heads[nodes]], np.arange(len(nodes)))


def _first_years(problem: Problem, plan: Plan) -> dict[tuple[int, int], int]:
    """Return the year from which each edge and circuit fails."""
    restorations, years = plan.restorations or {}, problem.cases["year"]
    found: dict[tuple[int, int], int] = {}
    first: dict[tuple[int, int], Outage] = {}
    for outage in sorted(outage for outage, best in restorations.items() if best.violation > 0):
        first.setdefault(outage[1:], outage)
        found.setdefault(outage[1:], int(years[restorations[outage].worst_case]))
    for stage in range(problem.n_stages if security_of(problem).is_n_minus_1 else 0):
        open_outages = [outage for outage in first.values() if outage.stage == stage]
        for year in np.unique(years[problem.cases_of(stage)]).tolist():
            if not open_outages:
                break
            kept = np.flatnonzero((years <= year) | (problem.cases["stage"] > stage))
            check = OutageCheck(only_cases(problem, kept))
            for outage in check.failing(replace(plan, dispatch=plan.dispatch.at(kept)), stage, open_outages):
                found[outage[1:]] = year
                open_outages.remove(outage)
    return found


class LimitsByFeeder(pd.DataFrame):
    """A table of broken limits that prints its outages as a line for each feeder. Any part of it is a plain table."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _parts(self) -> tuple[pd.DataFrame, list[str]]:
        """Return the rows that are shown as they are, and the lines for the rest."""
        table = pd.DataFrame(self)
        try:
            is_outage = table.quantity == RESTORED
            outages = _worst_first(table[is_outage], table.worst_value[is_outage])
            lines = [_feeder_line(own) for _, own in outages.groupby("feeder", sort=False)]
            lines.append(
                f"Each of these {len(outages):,} outages is a row: see .query(\"quantity == '{RESTORED}'\")"
            )
            return table[~is_outage].drop(columns=list(OUTAGE_COLUMNS)), lines
        except (AttributeError, KeyError):  # the user has changed its columns
            return table, []

    def __repr__(self) -> str:
        rest, lines = self._parts()
        return "\n".join([repr(rest)] * bool(len(rest) or not lines) + lines)

    def _repr_html_(self) -> str:
        rest, lines = self._parts()
        shown = rest._repr_html_() if len(rest) or not lines else ""
        return f"<div>{shown or ''}<p>{'<br>'.join(map(html.escape, lines))}</p></div>"


def _feeder_line(outages: pd.DataFrame) -> str:
    """The worst is the first."""
    worst = outages.iloc[0]
    count = "1 outage fails" if len(outages) == 1 else f"{len(outages):,} outages fail"
    return (
        f"Feeder of {worst.feeder}: {count} from {outages.first_year.min()}. Without {worst.element} "
        f"{worst.element_index}, {_WORDS[worst.breaks].format(**worst)} in {worst.worst_year}."
    )
