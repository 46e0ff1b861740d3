"""`connection_options`: the best few points for a request, each with its costs."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.analysis.connection.arguments import check_options, check_position, check_request
from pp_expansion.analysis.connection.flexible import curtail
from pp_expansion.analysis.connection.points import Cable, Site, level_for
from pp_expansion.analysis.connection.reinforcing import NONE, as_planned, reinforce
from pp_expansion.analysis.connection.request import Request
from pp_expansion.core import clock
from pp_expansion.core.errors import Faults, InvalidInput, listing, warn_of
from pp_expansion.core.finance import purchase_factor
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.progress import Progress
from pp_expansion.core.scalars import is_number
from pp_expansion.core.wording import money
from pp_expansion.network.kinds import candidate_kinds
from pp_expansion.prepare.candidates.catalogue import read_catalogue
from pp_expansion.prepare.candidates.generate import renew_offer
from pp_expansion.prepare.candidates.streets import Way, read_streets
from pp_expansion.study.hosting import Hosting, Newcomer, check_question
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.planning import plan
from pp_expansion.study.questions import at_hardest_steps, caveats_of
from pp_expansion.study.result import Result
from pp_expansion.study.solution import inputs_of, solution_of

_PLAN_SHARE = 0.3
"""Of the time limit, for the plan without the request."""
_NEAREST_TRIED = 300
"""So many buses are asked whether the request fits, and all busbars."""
_UNRELATED, _OBSTACLE = "unrelated_saving", "obstacle"
"""Columns for the warnings alone."""
_NOTABLE_SHARE = 0.1
"""Of the cheapest option. A plan that can be improved by more is a shaky ground for its price."""


class _Point(NamedTuple):
    bus: int
    node: int
    way: Way
    cable: Cable


def connection_options(
    net: pandapowerNet | Result,
    horizon: Horizon | None = None,
    *,
    position: Sequence[float] | int,
    generation_mw: float | None = None,
    load_mw: float | None = None,
    year: int | None = None,
    profile: str | None = None,
    power_factor: float = 1.0,
    count: int = 3,
    vn_kv: float | None = None,
    buses: Iterable[int] | None = None,
    catalogue: pd.DataFrame | str | os.PathLike[str] | None = None,
    streets: Any = None,
    detour_factor: float = 1.3,
    time_limit_s: float = 20,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Find the best few points at which a new plant or load can be connected, and what each costs.

    Parameters
    ----------
    net : pandapowerNet or Result
        The plan that the request adds to. A net is planned quickly first, with generated candidates if it has
        none, and is not changed.
    horizon : Horizon
        Needed for a net. A result has its own.
    position : (float, float) or int
        The site's x and y as in ``bus.geo``, so the longitude first, or the bus at which it lies.
    generation_mw, load_mw : float
        Its size. Give one of the two. [MW]
    year : int, optional
        From which it is connected. By default the horizon's first.
    profile : str, optional
        The scenario column that it follows, such as ``"pv"``. By default ``sgen`` or ``load``.
    power_factor : float
        Below 1 it draws reactive power.
    count : int
        How many points to price.
    vn_kv : float, optional
        The voltage to connect at. By default LV up to 0.25 MW, MV up to 20 MW and HV above. [kV]
    buses : list of int, optional
        Price exactly these points.
    catalogue, streets, detour_factor
        As for `generate_candidates`, for the site's own cable and for the reinforcement.
    time_limit_s : float
        For the searches. The checks in runpp are never cut short. [s]
    seed : int
        Of the searches.
    progress : bool
        Whether to print how far it has got, if it takes long.

    Returns
    -------
    pandas.DataFrame
        A row per bus, the least ``present_cost`` first. ``length_km``, ``cable``, ``connection_cost`` and ``geo`` are
        of the site's own cable. ``room_mw`` is what fits without reinforcement, up to its ``limit``.
        ``reinforcement`` says what the plan needs more, for ``reinforcement_cost``. A flexible connection does without
        that. It has a present ``flexible_saving``, and in its worst year loses ``curtailed_mwh``, which is
        ``curtailed_percent`` of its energy. At the worst moment it is turned down by ``most_curtailed_mw``. These four
        are NaN where it is no substitute, as against a short-circuit limit.

    Warns
    -----
    UserWarning
        If the prices are placeholders, the scenarios cannot tell how much is curtailed, or the plan is a poor one.
    """
    call = Progress(progress, time_limit_s if is_number(time_limit_s) else math.inf)
    if isinstance(net, Result) and horizon is not None and horizon != net.horizon:
        raise InvalidInput("horizon: a result has its own.")
    inputs = inputs_of(net) if isinstance(net, Result) else private_inputs(net, horizon)  # type: ignore[arg-type]
    if not isinstance(horizon := inputs.ruling_horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    faults = Faults()
    asked = check_question(inputs.net, horizon, year, buses, power_factor, faults)
    if asked.empty:
        faults.add("buses", None, "must name a bus, or be None.")
    place = check_position(inputs.net, position, faults)
    check_request(horizon, year, generation_mw, load_mw, profile, faults)
    check_options(inputs.net, count, vn_kv, detour_factor, time_limit_s, seed, faults)
    faults.raise_any()
    newcomer = Newcomer(load_mw is None, power_factor, profile)
    request = Request(newcomer, float(generation_mw or load_mw or 0), int(year or horizon.years[0]))
    types, courses = read_catalogue(catalogue), [] if streets is None else read_streets(streets)

    def generate(own: pandapowerNet) -> None:
        # What the offer cannot mend shows as a plan, or a reinforcement, that is not found.
        renew_offer(own, horizon, catalogue, None, detour_factor, streets, (), 0, lambda warning: None)

    result = (
        net if isinstance(net, Result) else _quick_plan(inputs.net, horizon, generate, time_limit_s, seed)
    )
    if result.status == "invalid":
        raise InvalidInput("net: this plan breaks limits without the request. Give a valid one.")
    caveats, result = caveats_of(result), at_hardest_steps(result, newcomer)
    horizon, solution = inputs_of(result).ruling_horizon, solution_of(result)
    hosting = Hosting(solution.study, solution.decision, solution.dispatch)
    cases = np.flatnonzero(request.shares(hosting.study) > 0)
    if not newcomer.demand(hosting.study).real.any():
        raise InvalidInput(
            "profile: every scenario scales this request by 0. Name a column in which it has power."
        )
    site = Site(hosting.study.net, place, types, courses, detour_factor)
    supplied = _supplied(hosting, cases, asked, must_all_be=buses is not None)
    if buses is None:
        levels = inputs.net.bus.vn_kv[supplied]
        level = levels.index[np.isclose(levels, vn_kv or level_for(request, levels.to_numpy()))].tolist()
        if not level:
            raise InvalidInput(f"vn_kv: no bus of {vn_kv:g} kV has supply from that year on.")
        supplied = _shortlist(hosting, request, cases, site.nearest(level), int(count))
    points = _with_cables(hosting, request, site, site.nearest(supplied))

    rows = _price(result, hosting, request, cases, points, generate, call, int(seed))
    warn_of([*_notes(horizon, catalogue is None, rows), *caveats])
    rows = rows.drop(columns=[_UNRELATED, _OBSTACLE]).sort_values("present_cost", kind="stable")
    return rows.head(int(count)) if buses is None else rows


def _quick_plan(
    net: pandapowerNet, horizon: Horizon, generate: Callable, seconds: float, seed: int
) -> Result:
    if not any(len(net.get(table.name, ())) for table in candidate_kinds().values()):
        generate(net)
    limit = _PLAN_SHARE * seconds
    return plan(net, horizon, method="tabu", time_limit_s=limit, inplace=False, progress=False, seed=seed)


def _supplied(hosting: Hosting, cases: np.ndarray, buses: pd.Index, must_all_be: bool) -> list[int]:
    """Return those of the buses that have supply in all these cases."""
    is_live, node_of = ~np.isnan(hosting.plan.v[cases]).any(axis=0), hosting.study.grid.node_of
    found = [bus for bus in buses if bus in node_of and is_live[node_of[bus]]]
    if must_all_be and len(found) < len(buses):
        raise InvalidInput(f"buses: {listing(buses.difference(found))} has no supply from that year on.")
    return found


def _shortlist(
    hosting: Hosting, request: Request, cases: np.ndarray, buses: list[int], count: int
) -> list[int]:
    """Of buses in order of distance, return the nearest that has room, and the nearest of each feeder."""
    graph, nodes = hosting.study.problem.graph, np.array([hosting.study.grid.node_of[bus] for bus in buses])
    asked = np.zeros(graph.n_nodes)
    asked[nodes[:_NEAREST_TRIED]] = asked[nodes[hosting.busbars[nodes]]] = request.p_mw
    has_room = hosting.in_normal_operation(request.newcomer, asked, cases).mw[nodes] >= request.p_mw
    feeders = graph.feeders(hosting.plan.decision.closed[-1], hosting.busbars)[nodes]
    nearest = np.sort(np.unique(feeders, return_index=True)[1]).tolist()
    order = dict.fromkeys([nearest[0], *np.flatnonzero(has_room)[:1].tolist(), *nearest])
    # Even for one point, the nearest and the nearest with room are both priced.
    return [buses[at] for at in list(order)[: max(count, 2)]]


def _with_cables(hosting: Hosting, request: Request, site: Site, buses: list[int]) -> list[_Point]:
    ways = {bus: site.way(bus) for bus in buses}
    points = [
        _Point(bus, hosting.study.grid.node_of[bus], way, cable)
        for bus, way in ways.items()
        if (cable := site.cable(request, bus, way.km))
    ]
    if not points:
        raise InvalidInput(
            f"No cable of the catalogue takes {request.p_mw:g} MW to bus {listing(buses)}. Give a higher vn_kv."
        )
    return points


def _price(
    result: Result,
    hosting: Hosting,
    request: Request,
    cases: np.ndarray,
    points: list[_Point],
    generate: Callable,
    call: Progress,
    seed: int,
) -> pd.DataFrame:
    study, nodes, rows = hosting.study, [point.node for point in points], dict[int, Any]()
    asked = np.where(np.isin(np.arange(len(study.problem.nodes)), nodes), np.inf, 0.0)
    rooms = hosting.rooms(request.newcomer, asked, cases)
    lacking = int((rooms.mw[nodes] < request.p_mw).sum())
    curtailments = curtail(hosting, request, nodes, rooms.mw[nodes])
    for (bus, node, way, cable), flexible in zip(points, curtailments, strict=True):
        call.show(lambda: f"{len(rows)} of {len(points)} points priced")
        now, fits = clock.now(), rooms.mw[node] >= request.p_mw
        own_deadline = now + (call.deadline - now) / max(lacking, 1)
        firm = as_planned(result, request, bus) if fits else None
        firm = firm or reinforce(result, request, bus, generate, own_deadline, seed)
        lacking -= not fits
        cable_cost = cable.cost * purchase_factor(study.horizon, request.year, cable.type.lifetime_years)
        rows[bus] = {
            "name": study.net.bus.name[bus] if "name" in study.net.bus else None,
            "length_km": way.km,
            "cable": cable.name,
            "connection_cost": cable.cost,
            "reinforcement_cost": firm.cost,
            "present_cost": cable_cost + firm.present_cost,
            "room_mw": rooms.mw[node],
            "limit": rooms.limit[node] and f"{rooms.limit[node]}: {rooms.where[node]}",
            "reinforcement": firm.description,
            "flexible_saving": 0.0 if firm.description == NONE else firm.present_cost - flexible.present_cost,
            "curtailed_mwh": flexible.mwh,
            "curtailed_percent": flexible.percent,
            "most_curtailed_mw": flexible.most_mw,
            "geo": way.geo,
            _OBSTACLE: flexible.obstacle,
            _UNRELATED: firm.unrelated_saving,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("bus")


def _notes(horizon: Horizon, has_default_prices: bool, rows: pd.DataFrame) -> list[str]:
    notes = [
        "The prices are the default catalogue's placeholders. Give your own as catalogue."
    ] * has_default_prices
    if horizon.scenarios is None and rows.curtailed_mwh.any():
        notes.append(
            "Without scenarios the request has its full power all year, beside the net's. That overstates what a "
            "flexible connection loses."
        )
    if (saving := rows[_UNRELATED].max()) > _NOTABLE_SHARE * rows.present_cost.abs().min():
        notes.append(
            f"Even without the request, the search has found a plan that is {money(saving)} cheaper, and has "
            "compared with that. For firmer figures, generate candidates, plan with more time, and pass the result."
        )
    if horizon.budget is not None and rows.present_cost.isna().any():
        notes.append("A reinforcement must keep the horizon's budget, which may be why none was found.")
    for obstacle, barred in rows.groupby(_OBSTACLE):
        notes.append(
            f"At bus {listing(barred.index)} a flexible connection cannot stand in for the reinforcement: turning it "
            f"down when the grid is full does not keep {obstacle}."
        )
    if (rows.curtailed_mwh.eq(0) & (rows.most_curtailed_mw > 0)).any():
        notes.append(
            "A flexible connection would be turned down only in scenarios of 0 hours or after outages. So "
            "curtailed_mwh is 0, though it does lose energy then; see most_curtailed_mw."
        )
    if (rows.curtailed_mwh.isna() & rows[_OBSTACLE].isna()).any():
        notes.append("No scenario with hours gives the request power, so its curtailed energy is unknown.")
    return notes
