"""The outages that no switching restores, each with the worst that its best restoration leaves."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pp_expansion.flow.restoring import Restorer
from pp_expansion.flow.securing import OutageCheck
from pp_expansion.model.outages import security_of
from pp_expansion.model.plan import Plan
from pp_expansion.model.security import Outage, Restoration
from pp_expansion.model.violations import FEASIBLE
from pp_expansion.network.customers import LoadsInStage
from pp_expansion.network.read.branches import Element
from pp_expansion.network.security.circuits import Circuits
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import scenario_labels

RESTORED = "restored"
"""The quantity of a violation by an outage."""
UNSUPPLIED, NO_SOLUTION = "unsupplied_mw", "converged"
_PU_AS_LOADING = 10.0
"""0.01 pu beyond a limit weighs as much as 10 % of a rating."""


class Failure(NamedTuple):
    outage: Outage
    failed: Element
    case: int
    breaks: str
    """The quantity of the next two."""
    value: float
    limit: float
    where: str


def when(study: Study, case: int) -> tuple:
    """Return the year and the scenario's label."""
    year, scenario = study.problem.cases[["year", "scenario"]][case].tolist()
    return year, scenario_labels(study)[scenario]


def failed_outages(study: Study, check: OutageCheck, plan: Plan, nets: StageNets) -> Iterator[Failure]:
    """Yield those that must be restored and are not."""
    if not security_of(study.problem).is_n_minus_1:
        return
    circuits, restorers, loads = (
        Circuits(study),
        cache(partial(check.restorer, plan)),
        cache(partial(LoadsInStage, study)),
    )
    for outage, best in (plan.restorations or {}).items():
        if best.violation > 0:
            restorer = restorers(outage.stage)
            failed = nets.element_of(circuits.failed_in(outage, restorer.normal.variants))
            yield Failure(
                outage, failed, best.worst_case, *_worst(restorer, loads(outage.stage), outage, best)
            )


def _worst(
    restorer: Restorer, loads: LoadsInStage, outage: Outage, best: Restoration
) -> tuple[str, float, float, str]:
    """Return the last four fields of a Failure."""
    normal, case = restorer.normal, best.worst_case
    problem, after = normal.problem, normal.after(outage)
    flows = restorer.flows(outage, after, best.steps, np.array([case]))
    if (is_dark := after.needed & np.isnan(flows.v[case])).any():
        return UNSUPPLIED, loads.most_mw(is_dark), 0.0, problem.names["node"][is_dark.argmax()]
    if flows.outcomes["collapsed"][case]:
        return NO_SOLUTION, 0.0, 1.0, "the grid"
    loadings, voltages = flows.flows["loading"][case], flows.voltages[case]
    beyond = np.nan_to_num(np.fmax(voltages["too_low"], voltages["too_high"]), nan=-1.0)
    edge, node = int(loadings.argmax()), int(beyond.argmax())
    if beyond[node] > FEASIBLE and _PU_AS_LOADING * beyond[node] / 2 > loadings[edge] - 1:
        v, too_low, too_high = voltages[node].tolist()
        limit = v + too_low if too_low > too_high else v - too_high
        return "vm_pu", v**0.5, round(limit**0.5, 10), problem.names["node"][node]
    variant = problem.all_variants[normal.remains(outage) if edge == outage.edge else normal.variants[edge]]
    if loadings[edge] > 1:
        limits = problem.limits[variant["first_limit"] : variant["stop_limit"]]
        share = np.where(limits["emergency_share"] > 0, limits["emergency_share"], limits["share"]).min()
        percent = round(100 * float(share or 1), 10)
        return "loading_percent", percent * float(loadings[edge]), percent, problem.names["edge"][edge]
    edge = int(flows.flows["shortfall"][case].argmax())
    power, shortfall = flows.flows[["P", "shortfall"]][case, edge].tolist()
    if shortfall > FEASIBLE:
        return "p_mw", power, round(power + shortfall, 10), problem.names["edge"][edge]
    return NO_SOLUTION, 0.0, 1.0, "the grid"
