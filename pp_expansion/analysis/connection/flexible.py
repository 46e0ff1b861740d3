"""A flexible connection: nothing is reinforced for it, and it is turned down whenever it does not fit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_expansion.analysis.connection.request import Request
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.violations import Limit
from pp_expansion.study.hosting import Hosting


class Curtailment(NamedTuple):
    mwh: float
    """In the worst year. NaN, like the next, if no scenario has hours."""
    percent: float
    present_cost: float
    """What it adds to the plan's cost, with the compensation and without the price of its own energy."""
    most_mw: float
    """The most by which it is turned down, in a design case or after an outage too."""
    obstacle: str | None = None
    """A limit that turning it down does not keep. The numbers are NaN then."""


def curtail(hosting: Hosting, request: Request, nodes: list[int], rooms_mw: np.ndarray) -> list[Curtailment]:
    """Return what the request would lose at each of these nodes, given the room that they have at all times."""
    study, plan = hosting.study, hosting.plan
    problem, cases = study.problem, study.problem.cases
    shares, demand = request.shares(study), request.newcomer.demand(study)
    asked = np.where(np.isin(np.arange(len(problem.nodes)), nodes), request.p_mw, 0.0)
    allowed = np.zeros((len(cases), len(nodes)))
    for case in np.flatnonzero((shares > 0) & (cases["hours"] > 0)):
        allowed[case] = hosting.in_normal_operation(request.newcomer, asked, np.array([case])).mw[nodes]

    fitting_mw = hosting.by_rating_alone(request.newcomer, asked, np.flatnonzero(shares > 0)).mw
    most_mw = _most_curtailed(hosting, request, asked, nodes, rooms_mw)

    found, weights = [], cases["weight"] * shares
    year_of = np.unique(cases["year"], return_inverse=True)[1]
    mwh_per_mw = cases["hours"] * np.abs(demand.real) * (shares > 0)
    wanted = np.bincount(year_of, mwh_per_mw * request.p_mw)
    for node, mw, most in zip(nodes, allowed.T, most_mw, strict=True):
        p, q = problem.p.copy(), problem.q.copy()
        p[:, node] += mw * demand.real
        q[:, node] += mw * demand.imag
        connected = PowerFlow(replace(problem, p=p, q=q)).run(plan.decision, plan.dispatch)
        if fitting_mw[node] < request.p_mw:
            found.append(Curtailment(np.nan, np.nan, np.nan, np.nan, "max_ikss_ka"))
            continue
        if any(breach.kind == Limit.CO2 and breach.year >= request.year for breach in connected.breaches):
            found.append(Curtailment(np.nan, np.nan, np.nan, np.nan, "co2_cap_t"))
            continue
        added = shares @ (connected.outcomes["cost"] - plan.outcomes["cost"])
        added -= (weights * cases["energy_price"]) @ (mw * demand.real)
        if request.newcomer.generates:
            added += study.horizon.curtailment_price_per_mwh * weights @ ((request.p_mw - mw) * -demand.real)
        lost = np.bincount(year_of, mwh_per_mw * (request.p_mw - mw))
        worst = int(lost.argmax()) if lost.any() else int(wanted.argmax())
        mwh, percent = (lost[worst], 100 * lost[worst] / wanted[worst]) if wanted.any() else (np.nan, np.nan)
        found.append(Curtailment(mwh, percent, added, most))
    return found


def _most_curtailed(
    hosting: Hosting, request: Request, asked: np.ndarray, nodes: list[int], rooms_mw: np.ndarray
) -> np.ndarray:
    """Go through the cases by the request's power, the highest first, for as long as one could lose more."""
    factors = np.abs(request.newcomer.demand(hosting.study).real) * (request.shares(hosting.study) > 0)
    most_mw, lacking_mw = np.zeros(len(nodes)), np.maximum(request.p_mw - rooms_mw, 0)
    for factor in np.unique(factors)[::-1]:
        if (factor * lacking_mw <= most_mw).all():
            break
        allowed = hosting.rooms(request.newcomer, asked, np.flatnonzero(factors == factor)).mw[nodes]
        most_mw = np.maximum(most_mw, factor * (request.p_mw - allowed) * (lacking_mw > 0))
    return most_mw
