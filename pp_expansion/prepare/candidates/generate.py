"""`generate_candidates`: work out the offer on a copy of the net, then put it into the net."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_expansion.core.errors import Faults, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.core.scalars import is_number, is_whole
from pp_expansion.network.collector import collector_paused
from pp_expansion.network.read.checks import check_size
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.offer import OFFER, offer_stamp
from pp_expansion.network.read.outage_prices import has_outages
from pp_expansion.network.tables.version import VERSION_TABLE, check_version
from pp_expansion.network.write.copies import deep_copy
from pp_expansion.network.write.undo import clear_plan
from pp_expansion.prepare.candidates.backup import Backup
from pp_expansion.prepare.candidates.catalogue import read_catalogue
from pp_expansion.prepare.candidates.choices import MEASURES, Choices, Job
from pp_expansion.prepare.candidates.design import Design, design
from pp_expansion.prepare.candidates.flow import RISEN, TOO_STRONG, TOO_WEAK, solve
from pp_expansion.prepare.candidates.ladder import Ladder
from pp_expansion.prepare.candidates.need import Need, read_need
from pp_expansion.prepare.candidates.routes import Routes
from pp_expansion.prepare.candidates.runs import find_runs
from pp_expansion.prepare.candidates.settings import inverter_settings, tap_resets
from pp_expansion.prepare.candidates.sites import primary_substations, secondary_stations
from pp_expansion.prepare.candidates.stock import Stock
from pp_expansion.prepare.candidates.streets import read_streets
from pp_expansion.prepare.candidates.tree import Tree
from pp_expansion.prepare.candidates.upgrades import wished_upgrades, with_weaker_sources
from pp_expansion.prepare.candidates.widening import quickly_built
from pp_expansion.prepare.candidates.writing import KINDS, TABLES, drop_generated, used_types, write_jobs

_CHANGED = (*TABLES, "bus", "line", "trafo", "trafo3w", "switch", "sgen", VERSION_TABLE)
_WIDENINGS = 2
_TO_THE_CALLER = 4
"""Frames between a warning and the user's code."""
_SUMMARY = (*MEASURES[: MEASURES.index("tie") + 1], "switch", *MEASURES)
"""The order of its rows."""


def generate_candidates(
    net: pp.pandapowerNet,
    horizon: Horizon | None = None,
    catalogue: pd.DataFrame | str | os.PathLike[str] | None = None,
    *,
    measures: Iterable[str] | None = None,
    detour_factor: float = 1.3,
    streets: Any = None,
    sites: Iterable[int] = (),
) -> pd.DataFrame:
    """Offer the settings, lines, transformers and stations that a plan for this net may need.

    The rows go into the net's candidate tables, and their types into ``net.std_types``. The names of all these rows
    start with ``"generated: "``, and the next call replaces such rows and no others.

    Parameters
    ----------
    net : pandapowerNet
        Changed in place. A plan that it holds is cleared. An error leaves it unchanged, and Ctrl-C
        leaves it unchanged or with the whole offer.
    horizon : Horizon, optional
        The offer is sized for its years, scenarios and rules. Without one it is sized for today, for up to
        twice the load and for up to twice the generation.
    catalogue : pandas.DataFrame or path, optional
        Types and prices with the columns of `default_catalogue`, or a CSV or Excel file of them.
    measures : list of str, optional
        What may be offered: ``"tap_reset"``, ``"inverter"``, ``"larger_line"``, ``"parallel_line"``,
        ``"larger_trafo"``, ``"parallel_trafo"``, ``"tap_changer"``, ``"renewal"``, ``"split"``, ``"tie"``,
        ``"station"``, ``"substation"`` and, for outages, ``"coupler"`` and ``"remote_control"``. By default all.
    detour_factor : float
        Length over the straight distance, for a new route that can follow no line and no street. [km/km]
    streets : optional
        Where new routes may run, beside the routes of existing lines, in the coordinates of ``bus.geo``: GeoJSON
        lines or their file, a GeoDataFrame, a networkx graph whose nodes have ``x`` and ``y``, or lists of points.
    sites : list of int
        The MV buses at which a new primary substation could stand. One that has no line yet needs a ``geo``.

    Returns
    -------
    pandas.DataFrame
        Per measure the number of ``candidates``, and their ``min_cost`` and ``max_cost`` [money]. The rows of a job
        count as one. The row ``"switch"`` is for the switches that new routes, stations and outages need.

    Raises
    ------
    InvalidInput
        Listing the faults of the net, the catalogue or the arguments.

    Warns
    -----
    UserWarning
        If the upgrades on offer cannot keep every limit with today's switch states, or a bus cannot be supplied.
    """
    warn = partial(warnings.warn, stacklevel=_TO_THE_CALLER)
    return renew_offer(net, horizon, catalogue, measures, detour_factor, streets, sites, _WIDENINGS, warn)


@collector_paused()
def renew_offer(
    net: pp.pandapowerNet,
    horizon: Horizon | None,
    catalogue: pd.DataFrame | str | os.PathLike[str] | None,
    measures: Iterable[str] | None,
    detour_factor: float,
    streets: Any,
    sites: Iterable[int],
    widenings: int,
    warn: Callable[[str], object],
) -> pd.DataFrame:
    """The work of `generate_candidates`. Each of the `widenings` takes a quick plan."""
    check_version(net)
    check_size(net)
    sites = list(sites) if isinstance(sites, Iterable) else [sites]
    allowed = _check_arguments(horizon, measures, detour_factor, sites)
    types = read_catalogue(catalogue)
    copied = deep_copy(net)
    clear_plan(copied)
    drop_generated(copied)

    need = read_need(copied, horizon, [] if streets is None else read_streets(streets), detour_factor)
    offer = _Offer(need, Stock(copied, types), allowed, sites)
    rests_on_settings = offer.write(copied, horizon, widenings)
    shortfall = _shortfall(need.tree, offer.reference, offer.weakened)
    if shortfall and not rests_on_settings:
        warn(shortfall)
    if horizon is None and any(job[0].type.lead_time_years for job in offer.jobs):
        warn("lead_time_years has no effect without a horizon.")
    if need.cut_off:
        message = (
            f"Bus {listing(need.cut_off)} has power but no supply, and no route to it can be offered. plan needs a "
            "candidate line to it, a switch that is marked switchable, or its elements out of service."
        )
        warn(message)

    with uninterrupted():
        clear_plan(net)
        net.update({name: copied[name] for name in _CHANGED if name in copied})
        net[OFFER] = offer_stamp(net, horizon)
        for table, name in sorted(used_types(offer.jobs)):
            net.std_types.setdefault(table, {}).setdefault(name, copied.std_types[table][name])
    return _summary(offer.jobs)


class _Offer:
    def __init__(self, need: Need, stock: Stock, measures: list[str], sites: list[int]) -> None:
        choices, net = Choices(need.tree, stock, need.streets, need.aged, measures), stock.net
        today = solve(need.tree, choices.today, need.cases)
        resets, gains = tap_resets(choices, today)
        self._settings = inverter_settings(choices, today)
        wishes, self.reference = wished_upgrades(need, choices, today, gains)
        self.weakened = with_weaker_sources(need, choices, self.reference)
        backup = (
            Backup(need, choices, self.reference, measures)
            if has_outages(choices.stock.net, need.horizon)
            else None
        )
        wishes += backup.wishes if backup else []
        wished = {number for wish in wishes for number in wish}
        least_current = solve(need.tree, self.reference.built, need.early).current.max(axis=1)
        self._ladders = [
            Ladder(choices, run, wishes, least_current)
            for run in find_runs(choices, _offered_lines(net, "line") | _offered_lines(net, "regulator"))
            if not wished.isdisjoint(run)
        ]

        if set(measures) != set(MEASURES):
            choices = Choices(need.tree, stock, need.streets, need.aged, MEASURES)
        routes = Routes(choices, need, today, design(choices, need.cases))
        routes.joined |= backup.joined if backup else set()
        self._others = [
            *routes.new_lines(measures),
            *(secondary_stations(routes) if "station" in measures else ()),
            *primary_substations(routes, sites),
            *routes.switches(_offered_lines(net, "switch")),
            *(choices.spare_renewals() if "renewal" in measures else ()),
            *resets,
        ]
        if backup:
            own = (
                net.get("candidate_switch", pd.DataFrame())
                .reindex(columns=["line", "side"])
                .fillna({"side": "from"})
            )
            offered = {
                (dict(job[0].place)["line"], "from") for job in self._others if job[0].table == "switch"
            }
            self._others += [
                *backup.jobs,
                *backup.switches({*offered, *zip(own.line, own.side, strict=True)}),
            ]

    @property
    def jobs(self) -> list[Job]:
        upgrades = (job for ladder in self._ladders for rung in ladder.rungs for job in ladder.jobs(rung))
        return list(
            dict.fromkeys([*upgrades, *self._others, *(job for own in self._settings for job in own)])
        )

    def write(self, net: pp.pandapowerNet, horizon: Horizon | None, widenings: int) -> bool:
        """Put it into the net, and widen it where a quick plan leans on its edge.

        Returns whether that plan is valid and has a tap reset or an inverter, which the designs do without.
        """
        chosen = [(ladder, ladder.start) for ladder in self._ladders if ladder.start]
        # The windings of one transformer may ask for different sizes, of which the largest serves all.
        firsts = sorted(
            (job for ladder, rung in chosen for job in ladder.jobs(rung)), key=lambda job: job[0].cost
        )
        start = {
            *{(job[0].table, job[0].place): job for job in firsts}.values(),
            *(own[0] for own in self._settings),
        }
        built = None
        for turn in range(widenings + 1):
            if not any([ladder.widen(rung) for ladder, rung in chosen]) and turn:  # noqa: C419
                break
            drop_generated(net)
            rows = write_jobs(net, self.jobs, start, horizon.years[0] if horizon else None)
            if horizon and rows and turn < widenings:
                built = quickly_built(net, horizon, list(KINDS))
            chosen = [
                (ladder, rung)
                for ladder in (self._ladders if built else ())
                for rung in ladder.rungs
                if built and rows[ladder.jobs(rung)[0]] in built
            ]
        return any(kind in ("tap", "inverter") for kind, _ in built or ())


def _offered_lines(net: pp.pandapowerNet, kind: str) -> set[int]:
    """Return those for which the user has rows of a kind."""
    lines = numbers(net.get(f"candidate_{kind}", pd.DataFrame()), "line")
    return set(lines[np.isfinite(lines)].astype(int).tolist())


def _check_arguments(
    horizon: object, measures: Iterable[str] | None, detour_factor: float, sites: list
) -> list[str]:
    faults = Faults()
    if horizon is not None and not isinstance(horizon, Horizon):
        faults.add("horizon", None, f"must be a Horizon or None, not a {type(horizon).__name__}.")
    if not is_number(detour_factor) or detour_factor < 1:
        faults.add("detour_factor", None, f"must be a number of 1 or more, not {detour_factor!r}.")
    if measures is None:
        measures = MEASURES
    allowed = (
        list(measures) if isinstance(measures, Iterable) and not isinstance(measures, str) else [measures]
    )
    for name in allowed:
        if not isinstance(name, str) or name not in MEASURES:
            faults.add(
                "measures", None, f'"{name}" is not one of {listing(MEASURES)}.{suggestion(name, MEASURES)}'
            )
    if not all(is_whole(bus) for bus in sites):
        faults.add("sites", None, f"must be indices of net.bus, not {sites!r}.")
    elif sites and "substation" not in allowed:
        faults.add("sites", None, 'need "substation" among the measures.')
    faults.raise_any()
    return allowed


def _shortfall(tree: Tree, reference: Design, weakened: Design) -> str | None:
    """Say which limits the strongest upgrades leave broken, and which short-circuit currents the weakest sources."""
    found = [
        "the loading of {} {}".format(*tree.sections[number].members[0].element)
        for number in np.flatnonzero(reference.overloaded)
        if tree.sections[number].members
    ]
    for number in tree.of_table("ext_grid"):
        infeeds = tree.grid.infeeds[tree.nodes[number]].members
        if np.abs(reference.flow.power[number]).max() > sum(infeed.max_s_mva for infeed in infeeds):
            found.append(f"max_s_mva of ext_grid {infeeds[0].element[1]}")
    flow = reference.flow
    for what, broken in {
        "voltage": flow.off_band,
        "voltage rise": flow.breaks(RISEN),
        "short-circuit current": flow.breaks(TOO_WEAK)
        | (flow.breaks(TOO_STRONG) & weakened.flow.breaks(TOO_STRONG)),
    }.items():
        if broken.any():
            found.append(f"the {what} at bus {listing(map(tree.bus, np.flatnonzero(broken).tolist()), 5)}")
    if not found:
        return None
    return (
        f"With today's switch states, no upgrade on offer mends {listing(found)}. "
        "If plan finds no other way, check the limits and the infeed voltage, or add types or candidates."
    )


def _summary(jobs: list[Job]) -> pd.DataFrame:
    costs = {
        name: [sum(offer.cost for offer in job) for job in jobs if job[0].measure == name]
        for name in _SUMMARY
    }
    rows = {
        name: (len(own), min(own, default=np.nan), max(own, default=np.nan)) for name, own in costs.items()
    }
    summary = pd.DataFrame.from_dict(rows, orient="index", columns=["candidates", "min_cost", "max_cost"])
    return summary.round(2).rename_axis("measure")
