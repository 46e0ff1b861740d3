"""The outages that today's grid will not survive, as `check_limits` gives them."""

from __future__ import annotations

import html
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_expansion.flow.securing import EXHAUSTIVE, OutageCheck
from pp_expansion.model.outages import security_of
from pp_expansion.model.plan import Limit, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import only_cases
from pp_expansion.model.security import Outage
from pp_expansion.model.topology import Forest
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.security.restorations import (
    NO_SOLUTION,
    RESTORED,
    UNSUPPLIED,
    case_labels,
    failed_outages,
)
from pp_expansion.network.study import Study
from pp_expansion.network.write.limits import LOADING_PER_PU
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import VIOLATION_COLUMNS
from pp_expansion.study.hosting import busbars, feeder_heads

OUTAGE_COLUMNS = ("breaks", "where", "feeder")
_PRINTED_COLUMNS = {
    *OUTAGE_COLUMNS,
    *("element", "element_index", "quantity", "limit", "first_year", "worst_value", "worst_year"),
}
_RANKS = {UNSUPPLIED: 0, NO_SOLUTION: 1}
"""Outages that break these are worse than any that break a limit."""
_WORDS = {
    UNSUPPLIED: "{worst_value:.3g} MW have no supply, from {where} on",
    NO_SOLUTION: "the grid cannot carry the load",
    "vm_pu": "{where} is at {worst_value:.3f} pu against {limit:g} pu",
    "loading_percent": "{where} is at {worst_value:.0f} % against {limit:g} %",
    "p_mw": "{where} takes {worst_value:.3g} MW against at least {limit:g} MW",
}


def outage_violations(study: Study, plan: Plan, stages: StageNets) -> tuple[pd.DataFrame, list[tuple]]:
    """Return a row for each element whose outage cannot be restored, and the violations of the SAIDI."""
    study = with_security(study, to_plan=False)
    problem = study.problem
    check = OutageCheck(problem)
    checked = check.checked(plan, EXHAUSTIVE)
    saidi = [
        (breach.year, None, "net", -1, "saidi_h", breach.value, breach.limit)
        for breach in checked.breaches
        if breach.kind == Limit.SAIDI
    ]
    first_years = _first_years(problem, checked)
    feeders = _feeders(study, plan)
    rows = [
        (
            *case_labels(study, failure.case),
            *failure.failed,
            RESTORED,
            failure.value,
            failure.limit,
            first_years[failure.outage.edge, failure.outage.circuit],
            failure.breaks,
            failure.where,
            problem.names["edge"][feeders[failure.outage.edge]],
        )
        for failure in failed_outages(study, check, checked, stages)
    ]
    table = pd.DataFrame(rows, columns=[*VIOLATION_COLUMNS, "first_year", *OUTAGE_COLUMNS])
    return _worst_first(table, table.value).drop_duplicates(["element", "element_index"]), saidi


def _worst_first(outages: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    weights = np.where(outages.breaks == "vm_pu", 100 * LOADING_PER_PU, 1.0)  # loadings are in percent
    excess = (weights * (values - outages.limit).abs()).to_numpy(float)
    ranks = [_RANKS.get(quantity, len(_RANKS)) for quantity in outages.breaks]
    return outages.iloc[np.lexsort((-excess, ranks))]


def _feeders(study: Study, plan: Plan) -> np.ndarray:
    """Return for each edge the one at which its feeder leaves a busbar, by today's switching."""
    problem = study.problem
    forest = Forest(problem.graph, plan.decision.closed[0])
    heads = feeder_heads(forest, busbars(study, plan.decision))
    nodes = np.where(forest.fed >= 0, forest.fed, problem.edges["ends"][:, 1])
    return np.where(heads[nodes] >= 0, forest.feeder[heads[nodes]], np.arange(len(nodes)))


def _first_years(problem: Problem, plan: Plan) -> dict[tuple[int, int], int]:
    """Return, by edge and circuit, the year from which its outage cannot be restored."""
    restorations = plan.restorations or {}
    years = problem.cases["year"]
    first_outages: dict[tuple[int, int], Outage] = {}
    for outage in sorted(restorations):
        if restorations[outage].violation > 0:
            first_outages.setdefault((outage.edge, outage.circuit), outage)
    first_years = {key: int(years[restorations[outage].worst_case]) for key, outage in first_outages.items()}
    if not security_of(problem).is_n_minus_1:
        return first_years

    # An outage's worst case may be later in its stage than the first in which it fails.
    for stage in range(problem.n_stages):
        undated = [outage for outage in first_outages.values() if outage.stage == stage]
        for year in np.unique(years[problem.cases_of(stage)]).tolist():
            if not undated:
                break
            kept = np.flatnonzero((years <= year) | (problem.cases["stage"] > stage))
            check = OutageCheck(only_cases(problem, kept))
            for outage in check.failing(replace(plan, dispatch=plan.dispatch.at(kept)), stage, undated):
                first_years[outage.edge, outage.circuit] = year
                undated.remove(outage)
    return first_years


class LimitsByFeeder(pd.DataFrame):
    """A table of broken limits that prints its outages as a line for each feeder. Any part of it is a plain table."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _parts(self) -> tuple[pd.DataFrame, list[str]]:
        """Return the rows that are shown as they are, and the lines for the rest."""
        table = pd.DataFrame(self)
        if not _PRINTED_COLUMNS.issubset(table.columns):  # the user has changed them
            return table, []
        is_outage = table.quantity == RESTORED
        outages = _worst_first(table[is_outage], table.worst_value[is_outage])
        lines = [_feeder_line(rows) for _, rows in outages.groupby("feeder", sort=False)]
        lines.append(
            f"Each of these {len(outages):,} outages is a row: see .query(\"quantity == '{RESTORED}'\")"
        )
        return table[~is_outage].drop(columns=list(OUTAGE_COLUMNS)), lines

    def __repr__(self) -> str:
        rest, lines = self._parts()
        if len(rest) or not lines:
            lines.insert(0, repr(rest))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rest, lines = self._parts()
        shown = rest._repr_html_() if len(rest) or not lines else ""
        return f"<div>{shown or ''}<p>{'<br>'.join(map(html.escape, lines))}</p></div>"


def _feeder_line(outages: pd.DataFrame) -> str:
    """Sum up the failed outages of one feeder, of which the worst is the first."""
    worst = outages.iloc[0]
    count = "1 outage fails" if len(outages) == 1 else f"{len(outages):,} outages fail"
    return (
        f"Feeder of {worst.feeder}: {count} from {outages.first_year.min()}. Without {worst.element} "
        f"{worst.element_index}, {_WORDS[worst.breaks].format(**worst)} in {worst.worst_year}."
    )
