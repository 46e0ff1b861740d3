"""A flexible connection: nothing is reinforced for it, and it is turned down whenever it does not fit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_expansion.analysis.connection.request import Request
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Limit, Plan
from pp_expansion.study.hosting import Hosting


class Curtailment(NamedTuple):
    """What a flexible connection loses and costs at one bus."""

    mwh: float
    """The energy that it loses in its worst year. NaN if no scenario with hours gives it power."""
    percent: float
    """That energy, over what it would have had in that year."""
    present_cost: float
    """What it adds to the plan's cost, with the compensation and without the price of its own energy."""
    most_mw: float
    """The most by which it is turned down, in a design case or after an outage too."""
    obstacle: str | None = None
    """A limit that turning it down does not keep. The numbers are NaN then."""

    @staticmethod
    def barred_by(obstacle: str) -> Curtailment:
        return Curtailment(np.nan, np.nan, np.nan, np.nan, obstacle)


def curtail(hosting: Hosting, request: Request, nodes: list[int], rooms_mw: np.ndarray) -> list[Curtailment]:
    """Return what the request would lose at each of these nodes, given the room that they have at all times."""
    problem = hosting.study.problem
    shares = request.connected_shares(hosting.study)
    demand = request.newcomer.demand(hosting.study)
    asked_mw = np.zeros(len(problem.nodes))
    asked_mw[nodes] = request.p_mw

    # In each case with hours, the request runs as if it had the largest size that fits then.
    allowed_mw = np.zeros((len(problem.cases), len(nodes)))
    for case in np.flatnonzero((shares > 0) & (problem.cases["hours"] > 0)):
        allowed_mw[case] = hosting.in_normal_operation(request.newcomer, asked_mw, np.array([case])).mw[nodes]
    fault_room_mw = hosting.by_rating_alone(request.newcomer, asked_mw, np.flatnonzero(shares > 0)).mw
    most_curtailed_mw = _most_curtailed(hosting, request, asked_mw, nodes, rooms_mw)

    curtailments = []
    for node, size_mw, most_mw in zip(nodes, allowed_mw.T, most_curtailed_mw, strict=True):
        connected = _with_connection(hosting, node, size_mw, demand)
        if fault_room_mw[node] < request.p_mw:
            curtailments.append(Curtailment.barred_by("max_ikss_ka"))
        elif any(breach.kind == Limit.CO2 and breach.year >= request.year for breach in connected.breaches):
            curtailments.append(Curtailment.barred_by("co2_cap_t"))
        else:
            mwh, percent = _lost_in_worst_year(problem.cases, request, size_mw, shares, demand)
            cost = _added_cost(hosting, connected, request, size_mw, shares, demand)
            curtailments.append(Curtailment(mwh, percent, cost, most_mw))
    return curtailments


def _with_connection(hosting: Hosting, node: int, size_mw: np.ndarray, demand: np.ndarray) -> Plan:
    """Return the plan's power flow with the request at a node.

    Per case, `size_mw` is the size that it is held to, and `demand` the complex MVA that one MW of it draws.
    """
    problem = hosting.study.problem
    p, q = problem.p.copy(), problem.q.copy()
    p[:, node] += size_mw * demand.real
    q[:, node] += size_mw * demand.imag
    return PowerFlow(replace(problem, p=p, q=q)).run(hosting.plan.decision, hosting.plan.dispatch)


def _added_cost(
    hosting: Hosting,
    connected: Plan,
    request: Request,
    size_mw: np.ndarray,
    shares: np.ndarray,
    demand: np.ndarray,
) -> float:
    """Return `Curtailment.present_cost`. `shares` are the request's `connected_shares`."""
    cases = hosting.study.problem.cases
    weights = cases["weight"] * shares
    cost = shares @ (connected.outcomes["cost"] - hosting.plan.outcomes["cost"])
    cost -= (weights * cases["energy_price"]) @ (size_mw * demand.real)
    if request.newcomer.generates:
        curtailed_mw = (request.p_mw - size_mw) * -demand.real
        cost += hosting.study.horizon.curtailment_price_per_mwh * weights @ curtailed_mw
    return cost


def _lost_in_worst_year(
    cases: np.ndarray, request: Request, size_mw: np.ndarray, shares: np.ndarray, demand: np.ndarray
) -> tuple[float, float]:
    """Return `Curtailment.mwh` and `Curtailment.percent`."""
    year_of_case = np.unique(cases["year"], return_inverse=True)[1]
    full_load_hours = np.where(shares > 0, cases["hours"] * np.abs(demand.real), 0.0)
    wanted_mwh = np.bincount(year_of_case, full_load_hours * request.p_mw)
    if not wanted_mwh.any():
        return np.nan, np.nan
    lost_mwh = np.bincount(year_of_case, full_load_hours * (request.p_mw - size_mw))
    worst = lost_mwh.argmax() if lost_mwh.any() else wanted_mwh.argmax()
    return lost_mwh[worst], 100 * lost_mwh[worst] / wanted_mwh[worst]


def _most_curtailed(
    hosting: Hosting, request: Request, asked_mw: np.ndarray, nodes: list[int], rooms_mw: np.ndarray
) -> np.ndarray:
    """Return `Curtailment.most_mw` for each node.

    The cases are taken by the request's factor in them, the highest first. In none is it turned down by more than that
    factor times what the node lacks, so the rest can be skipped once that is no more than what has been found.
    """
    is_connected = request.connected_shares(hosting.study) > 0
    factors = np.where(is_connected, np.abs(request.newcomer.demand(hosting.study).real), 0.0)
    lacking_mw = np.maximum(request.p_mw - rooms_mw, 0)
    most_mw = np.zeros(len(nodes))
    for factor in np.unique(factors)[::-1]:
        if (factor * lacking_mw <= most_mw).all():
            break
        allowed_mw = hosting.rooms(request.newcomer, asked_mw, np.flatnonzero(factors == factor)).mw[nodes]
        curtailed_mw = np.where(lacking_mw > 0, factor * (request.p_mw - allowed_mw), 0.0)
        most_mw = np.maximum(most_mw, curtailed_mw)
    return most_mw
