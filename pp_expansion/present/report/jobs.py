"""The jobs of a plan as the reports give them: with their reasons, and the elements that they build."""

from __future__ import annotations

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.study.result import Result
from pp_expansion.study.solution import solution_of

_BRANCH_KINDS = (*BRANCH_TABLES, "station", "substation")


def jobs_with_reasons(result: Result) -> pd.DataFrame:
    """Return `result.projects` with the distinct ``reasons`` of each one's investments."""
    jobs = result.projects
    reasons = result.reasons(progress=False).reason if len(jobs) else pd.Series()
    distinct = [list(dict.fromkeys(reasons[list(labels)])) for labels in jobs.investments]
    return jobs.assign(reasons=pd.Series(distinct, jobs.index, object))


def job_of_investments(result: Result) -> dict[int, int]:
    """Return the row of `result.projects` for each label of `result.investments`."""
    return {label: job for job, labels in result.projects.investments.items() for label in labels}


def last_net(result: Result) -> pandapowerNet:
    """Return the net of the last stage, which has every element that ever stands."""
    return solution_of(result).stages.working_net(len(result.horizon.years) - 1)


def built_branches(result: Result, net: pandapowerNet) -> dict[Element, int]:
    """Return the label of the investment that builds each new line, transformer and infeed of the `last_net`."""
    found: dict[Element, int] = {}
    today = solution_of(result).study.net
    for built in result.investments[result.investments.kind.isin(_BRANCH_KINDS)].itertuples():
        if built.element_index not in today[built.element].index:  # else it only reinforces an infeed
            found.setdefault((built.element, built.element_index), built.Index)
        if built.kind == "station":
            is_cable = (net.line.expansion_kind == "station") & (
                net.line.expansion_candidate == built.candidate
            )
            found |= {("line", int(line)): built.Index for line in net.line.index[is_cable]}
    return found
