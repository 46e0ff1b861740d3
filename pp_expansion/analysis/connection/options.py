"""`connection_options`: the best few points for a request, each with its costs.

It checks the arguments, takes or makes a plan without the request, and shortlists buses near the site. Each is priced
with its own cable, with the reinforcement that it needs, and as a flexible connection.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.analysis.connection.flexible import curtail
from pp_expansion.analysis.connection.reinforcing import NO_REINFORCEMENT, Generate, as_planned, reinforce
from pp_expansion.analysis.connection.request import Cable, Position, Request, Site
from pp_expansion.core import clock
from pp_expansion.core.errors import (
    LARGEST,
    Faults,
    InvalidInput,
    is_number,
    is_whole,
    listing,
    suggestion,
    warn_of,
)
from pp_expansion.core.horizon import Horizon, purchase_factor, scenario_table
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import money
from pp_expansion.network.kinds import candidate_kinds
from pp_expansion.prepare.candidates.catalogue import read_catalogue
from pp_expansion.prepare.candidates.generate import renew_offer
from pp_expansion.prepare.candidates.streets import Way, read_streets
from pp_expansion.study.hosting import Hosting, Newcomer, check_question
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.planning import plan
from pp_expansion.study.questions import at_hardest_steps, caveats_of
from pp_expansion.study.record import inputs_of, solution_of
from pp_expansion.study.result import Result

_PLAN_SHARE = 0.3
"""The share of the time limit that goes to the plan without the request."""
_NEAREST_TRIED = 300
"""So many buses are asked whether the request fits, and all busbars."""
_NOTABLE_SAVING_SHARE = 0.1
"""A plan is warned of if it can be improved by more than this share of the cheapest option's cost."""
# Columns for the warnings alone.
_UNRELATED_SAVING = "unrelated_saving"
_OBSTACLE = "obstacle"


class _Point(NamedTuple):
    """A bus at which the request could be connected, with the customer's cable to it."""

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
    reporter = Progress(progress, time_limit_s if is_number(time_limit_s) else math.inf)
    if isinstance(net, Result) and horizon is not None and horizon != net.horizon:
        raise InvalidInput("horizon: a result has its own.")
    inputs = inputs_of(net) if isinstance(net, Result) else private_inputs(net, horizon)  # type: ignore[arg-type]
    horizon = inputs.ruling_horizon
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    faults = Faults()
    asked_buses = check_question(inputs.net, horizon, year, buses, power_factor, faults)
    if asked_buses.empty:
        faults.add("buses", None, "must name a bus, or be None.")
    site_position = _check_position(inputs.net, position, faults)
    _check_request(horizon, year, generation_mw, load_mw, profile, faults)
    _check_options(inputs.net, count, vn_kv, detour_factor, time_limit_s, seed, faults)
    faults.raise_any()
    newcomer = Newcomer(load_mw is None, power_factor, profile)
    request = Request(newcomer, float(generation_mw or load_mw or 0), int(year or horizon.years[0]))
    catalogue_rows = read_catalogue(catalogue)
    street_courses = read_streets(streets)

    def generate(private_net: pandapowerNet) -> None:
        # What the offer cannot mend shows as a plan, or a reinforcement, that is not found.
        renew_offer(
            private_net,
            horizon,
            catalogue,
            None,
            detour_factor,
            streets,
            sites=(),
            widenings=0,
            warn=lambda _: None,
        )

    result = (
        net if isinstance(net, Result) else _quick_plan(inputs.net, horizon, generate, time_limit_s, seed)
    )
    if result.status == "invalid":
        raise InvalidInput("net: this plan breaks limits without the request. Give a valid one.")
    caveats = caveats_of(result)
    result = at_hardest_steps(result, newcomer)
    horizon = inputs_of(result).ruling_horizon  # with the hardest steps of its series, if it has one
    solution = solution_of(result)
    hosting = Hosting(solution.study, solution.decision, solution.dispatch)
    cases = np.flatnonzero(request.connected_shares(hosting.study) > 0)
    if not newcomer.demand(hosting.study).real.any():
        raise InvalidInput(
            "profile: every scenario scales this request by 0. Name a column in which it has power."
        )

    site = Site(hosting.study.net, site_position, catalogue_rows, street_courses, detour_factor)
    chosen_buses = _supplied_buses(hosting, cases, asked_buses, must_all_be=buses is not None)
    if buses is None:
        on_level = _on_voltage_level(inputs.net, chosen_buses, request, vn_kv)
        chosen_buses = _shortlist(hosting, request, cases, site.by_distance(on_level), int(count))
    points = _with_cables(hosting, request, site, site.by_distance(chosen_buses))

    rows = _price_points(result, hosting, request, cases, points, generate, reporter, int(seed))
    warn_of([*_notes(horizon, catalogue is None, rows), *caveats])
    rows = rows.drop(columns=[_UNRELATED_SAVING, _OBSTACLE]).sort_values("present_cost", kind="stable")
    return rows.head(int(count)) if buses is None else rows


def _quick_plan(
    net: pandapowerNet, horizon: Horizon, generate: Generate, time_limit_s: float, seed: int
) -> Result:
    """Plan a private net without the request, with generated candidates if it has none."""
    if not any(len(net.get(table.name, ())) for table in candidate_kinds().values()):
        generate(net)
    seconds = _PLAN_SHARE * time_limit_s
    return plan(net, horizon, method="tabu", time_limit_s=seconds, inplace=False, progress=False, seed=seed)


def _supplied_buses(hosting: Hosting, cases: np.ndarray, buses: pd.Index, must_all_be: bool) -> list[int]:
    """Return the buses that have supply in all these cases."""
    node_of = hosting.study.grid.node_of
    is_live = ~np.isnan(hosting.plan.v[cases]).any(axis=0)
    supplied = [bus for bus in buses if bus in node_of and is_live[node_of[bus]]]
    if must_all_be and len(supplied) < len(buses):
        raise InvalidInput(f"buses: {listing(buses.difference(supplied))} has no supply from that year on.")
    return supplied


def _on_voltage_level(
    net: pandapowerNet, buses: list[int], request: Request, vn_kv: float | None
) -> list[int]:
    """Return the buses that have this voltage or, by default, that which suits the request."""
    bus_kv = net.bus.vn_kv[buses]
    wanted_kv = vn_kv or request.suitable_kv(bus_kv.to_numpy())
    on_level = bus_kv.index[np.isclose(bus_kv, wanted_kv)].tolist()
    if not on_level:
        raise InvalidInput(f"vn_kv: no bus of {vn_kv:g} kV has supply from that year on.")
    return on_level


def _shortlist(
    hosting: Hosting, request: Request, cases: np.ndarray, buses: list[int], count: int
) -> list[int]:
    """Of buses in order of distance, return the nearest, the nearest that has room, and the nearest of each feeder."""
    graph = hosting.study.problem.graph
    nodes = np.array([hosting.study.grid.node_of[bus] for bus in buses])
    asked_mw = np.zeros(graph.n_nodes)
    asked_mw[nodes[:_NEAREST_TRIED]] = request.p_mw
    asked_mw[nodes[hosting.busbars[nodes]]] = request.p_mw
    has_room = hosting.in_normal_operation(request.newcomer, asked_mw, cases).mw[nodes] >= request.p_mw
    first_with_room = np.flatnonzero(has_room)[:1].tolist()
    feeders = graph.feeders(hosting.plan.decision.closed[-1], hosting.busbars)[nodes]
    first_of_each_feeder = np.sort(np.unique(feeders, return_index=True)[1]).tolist()
    positions = list(dict.fromkeys([0, *first_with_room, *first_of_each_feeder]))
    # Even for one point, the nearest and the nearest with room are both priced.
    return [buses[position] for position in positions[: max(count, 2)]]


def _with_cables(hosting: Hosting, request: Request, site: Site, buses: list[int]) -> list[_Point]:
    """Return a point for each bus to which some cable takes the request."""
    points = []
    for bus in dict.fromkeys(buses):
        way = site.way(bus)
        cable = site.cable(request, bus, way.km)
        if cable:
            points.append(_Point(bus, hosting.study.grid.node_of[bus], way, cable))
    if not points:
        raise InvalidInput(
            f"No cable of the catalogue takes {request.p_mw:g} MW to bus {listing(buses)}. Give a higher vn_kv."
        )
    return points


def _price_points(
    result: Result,
    hosting: Hosting,
    request: Request,
    cases: np.ndarray,
    points: list[_Point],
    generate: Generate,
    reporter: Progress,
    seed: int,
) -> pd.DataFrame:
    """Return a row for each point. The time that is left is shared evenly among those that lack room."""
    study = hosting.study
    nodes = [point.node for point in points]
    asked_mw = np.zeros(len(study.problem.nodes))
    asked_mw[nodes] = np.inf
    rooms = hosting.rooms(request.newcomer, asked_mw, cases)
    searches_left = int((rooms.mw[nodes] < request.p_mw).sum())
    curtailments = curtail(hosting, request, nodes, rooms.mw[nodes])
    rows: dict[int, dict[str, Any]] = {}
    for (bus, node, way, cable), flexible in zip(points, curtailments, strict=True):
        reporter.show(lambda: f"{len(rows)} of {len(points)} points priced")
        now = clock.now()
        point_deadline = now + (reporter.deadline - now) / max(searches_left, 1)
        firm = None
        if rooms.mw[node] >= request.p_mw:
            firm = as_planned(result, request, bus)
        else:
            searches_left -= 1
        if firm is None:
            firm = reinforce(result, request, bus, generate, point_deadline, seed)
        is_reinforced = firm.description != NO_REINFORCEMENT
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
            "flexible_saving": firm.present_cost - flexible.present_cost if is_reinforced else 0.0,
            "curtailed_mwh": flexible.mwh,
            "curtailed_percent": flexible.percent,
            "most_curtailed_mw": flexible.most_mw,
            "geo": way.geo,
            _OBSTACLE: flexible.obstacle,
            _UNRELATED_SAVING: firm.unrelated_saving,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("bus")


def _notes(horizon: Horizon, has_default_prices: bool, rows: pd.DataFrame) -> list[str]:
    notes = []
    if has_default_prices:
        notes.append("The prices are the default catalogue's placeholders. Give your own as catalogue.")
    if horizon.scenarios is None and rows.curtailed_mwh.any():
        notes.append(
            "Without scenarios the request has its full power all year, beside the net's. That overstates what a "
            "flexible connection loses."
        )
    saving = rows[_UNRELATED_SAVING].max()
    if saving > _NOTABLE_SAVING_SHARE * rows.present_cost.abs().min():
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


def _check_position(net: pandapowerNet, position: Any, faults: Faults) -> Position:
    """Return the position as a bus or as coordinates, or record its fault."""
    if is_whole(position) and position in net.bus.index:
        return int(position)
    is_pair = np.shape(np.array(position, object)) == (2,)
    if is_pair and all(is_number(coordinate) and abs(coordinate) < LARGEST for coordinate in position):
        return float(position[0]), float(position[1])
    faults.add("position", None, f"must be x and y as in bus.geo, or an index of net.bus, not {position!r}.")
    return -1


def _check_request(
    horizon: Horizon, year: Any, generation_mw: Any, load_mw: Any, profile: Any, faults: Faults
) -> None:
    arguments = {"generation_mw": generation_mw, "load_mw": load_mw}
    sizes = {name: p_mw for name, p_mw in arguments.items() if p_mw is not None}
    if len(sizes) != 1:
        faults.add("generation_mw", None, "give either this or load_mw. For a battery, ask once for each.")
    for name, p_mw in sizes.items():
        if not is_number(p_mw) or p_mw <= 0:
            faults.add(name, None, f"must be a number above 0, not {p_mw!r}.")
        elif p_mw > LARGEST:
            faults.add(name, None, f"must be no larger than {LARGEST:g}, not {p_mw!r}.")
    if not horizon.hold_through_stage and year not in (None, *horizon.years):
        faults.add(
            "year", None, "must start a stage, since without hold_through_stage no other year is checked."
        )
    columns = scenario_table(horizon).columns
    table = "sgen" if load_mw is None else "load"
    if profile is not None and str(profile) not in columns and f"{table}.{profile}" not in columns:
        faults.add(
            "profile", None, f'"{profile}" is no column of the scenarios.{suggestion(profile, columns)}'
        )


def _check_options(
    net: pandapowerNet,
    count: Any,
    vn_kv: Any,
    detour_factor: Any,
    time_limit_s: Any,
    seed: Any,
    faults: Faults,
) -> None:
    for name, value, least in (("count", count, 1), ("seed", seed, 0)):
        if not is_whole(value) or value < least:
            faults.add(name, None, f"must be a whole number of {least} or more, not {value!r}.")
    if vn_kv is not None and not (is_number(vn_kv) and np.isclose(net.bus.vn_kv, vn_kv).any()):
        faults.add("vn_kv", None, f"must be one of {listing(sorted(set(net.bus.vn_kv)))}, not {vn_kv!r}.")
    if not is_number(detour_factor) or detour_factor < 1:
        faults.add("detour_factor", None, f"must be a number of 1 or more, not {detour_factor!r}.")
    if not is_number(time_limit_s) or time_limit_s <= 0:
        faults.add("time_limit_s", None, f"must be a number of seconds above 0, not {time_limit_s!r}.")
