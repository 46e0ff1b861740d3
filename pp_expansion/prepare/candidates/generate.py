"""`generate_candidates`: work out the offer on a copy of the net, then put it into the net.

The *offer* is the set of all generated jobs. It is *widened* where a design or a quick plan takes the strongest,
longest or shortest upgrade of a run, since the next one might have been better still.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, is_number, is_whole, listing, suggestion
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.network.read.checks import check_size
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.customers import has_outages
from pp_expansion.network.read.offer import OFFER, offer_stamp
from pp_expansion.network.study import collector_paused, read_problem
from pp_expansion.network.tables.schema import VERSION_TABLE, check_version
from pp_expansion.network.write.copies import deep_copy
from pp_expansion.network.write.undo import clear_plan
from pp_expansion.prepare.candidates.backup import Backup
from pp_expansion.prepare.candidates.basis import DesignBasis, read_basis
from pp_expansion.prepare.candidates.catalogue import FittedCatalogue, read_catalogue
from pp_expansion.prepare.candidates.choices import MEASURES, Choices, Job
from pp_expansion.prepare.candidates.design import Design, design
from pp_expansion.prepare.candidates.flow import NodeLimit, tree_flow
from pp_expansion.prepare.candidates.routes import Routes
from pp_expansion.prepare.candidates.settings import inverter_settings, tap_resets
from pp_expansion.prepare.candidates.sites import primary_substations, secondary_stations
from pp_expansion.prepare.candidates.streets import read_streets
from pp_expansion.prepare.candidates.tree import Tree
from pp_expansion.prepare.candidates.upgrades import (
    RunOffer,
    Upgrade,
    find_runs,
    propose_upgrades,
    with_weaker_sources,
)
from pp_expansion.prepare.candidates.writing import (
    KINDS,
    TABLES,
    RowKey,
    drop_generated,
    used_types,
    write_jobs,
)
from pp_expansion.solve.entry import Limits, solve
from pp_expansion.solve.run import Settings
from pp_expansion.solve.strategy import START

_CHANGED_TABLES = (*TABLES, "bus", "line", "trafo", "trafo3w", "switch", "sgen", VERSION_TABLE)
"""The tables that the net takes over from its copy."""
_WIDENINGS = 2
"""How often at most the offer is widened around a quick plan."""
_MOST_BUSES_FOR_A_QUICK_PLAN = 1000
_MOST_BUS_CASES_FOR_A_QUICK_PLAN = 200_000
"""Buses times scenarios times years."""
_STACK_LEVEL = 4
"""Frames between a warning and the user's code."""
_SUMMARY_ROWS = (*MEASURES[: MEASURES.index("tie") + 1], "switch", *MEASURES[MEASURES.index("tie") + 1 :])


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
    warn = partial(warnings.warn, stacklevel=_STACK_LEVEL)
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
    """Do the work of `generate_candidates`, with up to so many `widenings`. Each takes a quick plan."""
    check_version(net)
    check_size(net)
    sites = list(sites) if isinstance(sites, Iterable) else [sites]
    allowed_measures = _check_arguments(horizon, measures, detour_factor, sites)
    catalogue_rows = read_catalogue(catalogue)
    copied = deep_copy(net)
    clear_plan(copied)
    drop_generated(copied)

    basis = read_basis(copied, horizon, read_streets(streets), detour_factor)
    offer = _Offer(basis, FittedCatalogue(copied, catalogue_rows), allowed_measures, sites)
    is_mended_by_settings = offer.write(copied, horizon, widenings)
    unmended = _unmended_limits(basis.tree, offer.reference, offer.with_weaker_sources)
    if unmended and not is_mended_by_settings:
        warn(
            f"With today's switch states, no upgrade on offer mends {listing(unmended)}. "
            "If plan finds no other way, check the limits and the infeed voltage, or add types or candidates."
        )
    if horizon is None and any(job[0].type.lead_time_years for job in offer.jobs):
        warn("lead_time_years has no effect without a horizon.")
    if basis.unreachable_buses:
        warn(
            f"Bus {listing(basis.unreachable_buses)} has power but no supply, and no route to it can be offered. plan "
            "needs a candidate line to it, a switch that is marked switchable, or its elements out of service."
        )

    with uninterrupted():
        clear_plan(net)
        net.update({name: copied[name] for name in _CHANGED_TABLES if name in copied})
        net[OFFER] = offer_stamp(net, horizon)
        for table, name in sorted(used_types(offer.jobs)):
            net.std_types.setdefault(table, {}).setdefault(name, copied.std_types[table][name])
    return _summary(offer.jobs)


class _Offer:
    """The jobs that are offered for a net. Only those for the runs change later, by widening."""

    def __init__(
        self, basis: DesignBasis, catalogue: FittedCatalogue, measures: list[str], sites: list[int]
    ) -> None:
        net, tree = catalogue.net, basis.tree
        choices = Choices(tree, catalogue, basis.streets, basis.aged, measures)
        today = tree_flow(tree, choices.today, basis.cases)
        resets, tap_gains = tap_resets(choices, today)
        self._inverter_jobs = inverter_settings(choices, today)

        proposals, self.reference = propose_upgrades(basis, choices, today, tap_gains)
        self.with_weaker_sources = with_weaker_sources(basis, choices, self.reference)
        backup = None
        if has_outages(net, basis.horizon):
            backup = Backup(basis, choices, self.reference, measures)
            proposals += backup.proposals
        proposed_sections = {section for proposal in proposals for section in proposal}
        early_current = tree_flow(tree, self.reference.built, basis.early_cases).peak_current
        lone_lines = _lines_with_candidates(net, "line") | _lines_with_candidates(net, "regulator")
        self._runs = [
            RunOffer(choices, run, proposals, early_current)
            for run in find_runs(choices, lone_lines)
            if not proposed_sections.isdisjoint(run)
        ]

        # A route is valued by the upgrades that it saves, whether or not those may be offered.
        if set(measures) != set(MEASURES):
            choices = Choices(tree, catalogue, basis.streets, basis.aged, MEASURES)
        routes = Routes(choices, basis, today, design(choices, basis.cases))
        if backup:
            routes.joined_nodes |= backup.joined_nodes
        self._other_jobs = routes.new_lines(measures)
        if "station" in measures:
            self._other_jobs += secondary_stations(routes)
        self._other_jobs += primary_substations(routes, sites)
        self._other_jobs += routes.switches(_lines_with_candidates(net, "switch"))
        if "renewal" in measures:
            self._other_jobs += choices.open_line_renewals()
        self._other_jobs += resets
        if backup:
            ends_with_offer = _ends_with_candidate_switch(net, self._other_jobs)
            self._other_jobs += [*backup.jobs, *backup.switches(ends_with_offer)]

    @property
    def jobs(self) -> list[Job]:
        """All jobs, each once, in the order in which they are written."""
        upgrades = [job for run in self._runs for upgrade in run.upgrades for job in run.jobs(upgrade)]
        inverters = [job for alternatives in self._inverter_jobs for job in alternatives]
        return list(dict.fromkeys([*upgrades, *self._other_jobs, *inverters]))

    def write(self, net: pp.pandapowerNet, horizon: Horizon | None, widenings: int) -> bool:
        """Put the offer into the net, widened around the reference design and then around each quick plan.

        Returns whether the last quick plan is valid and has a tap reset or an inverter, which the designs do without.
        """
        chosen = [(run, run.reference) for run in self._runs if run.reference]
        start_plan = self._start_plan(chosen)
        _widen(chosen)
        first_rows = self._write_rows(net, horizon, start_plan)
        if horizon is None or not first_rows:
            return False

        built: set[RowKey] = set()
        for _ in range(widenings):
            built = _built_by_a_quick_plan(net, horizon)
            chosen = [
                (run, upgrade)
                for run in self._runs
                for upgrade in run.upgrades
                if first_rows[run.jobs(upgrade)[0]] in built
            ]
            if not _widen(chosen):
                break
            first_rows = self._write_rows(net, horizon, start_plan)
        return any(kind in ("tap", "inverter") for kind, _ in built)

    def _start_plan(self, upgrades: list[tuple[RunOffer, Upgrade]]) -> set[Job]:
        """Return the jobs of these upgrades, and the cheapest inverter setting behind each busbar."""
        jobs = [job for run, upgrade in upgrades for job in run.jobs(upgrade)]
        # The windings of one transformer may ask for different sizes, of which the largest serves all.
        dearest_by_place = {
            (job[0].kind, job[0].place): job for job in sorted(jobs, key=lambda job: job[0].cost)
        }
        return {*dearest_by_place.values(), *(alternatives[0] for alternatives in self._inverter_jobs)}

    def _write_rows(
        self, net: pp.pandapowerNet, horizon: Horizon | None, start_plan: set[Job]
    ) -> dict[Job, RowKey]:
        drop_generated(net)
        return write_jobs(net, self.jobs, start_plan, horizon.years[0] if horizon else None)


def _widen(chosen: list[tuple[RunOffer, Upgrade]]) -> bool:
    """Widen the offer of each run around its chosen upgrade, and return whether any has grown."""
    has_grown = [run.widen(upgrade) for run, upgrade in chosen]
    return any(has_grown)


def _built_by_a_quick_plan(net: pp.pandapowerNet, horizon: Horizon) -> set[RowKey]:
    """Return the rows that a first valid plan builds; none if there is no such plan at once."""
    n_cases = len(scenario_table(horizon)) * (horizon.end_year - horizon.years[0])
    if (
        len(net.bus) > _MOST_BUSES_FOR_A_QUICK_PLAN
        or len(net.bus) * n_cases > _MOST_BUS_CASES_FOR_A_QUICK_PLAN
    ):
        return set()
    try:
        study = read_problem(net, horizon, list(KINDS))
    except InvalidInput:  # `plan` will say what is wrong with the user's own rows
        return set()
    outcome = solve(study.problem, Settings(START), Limits(threads=1))
    if not outcome.has_plan:
        return set()
    units = outcome.best.decision.units[-1]
    return {key for key, (investment, _) in study.investments.by_row.items() if units[investment]}


def _lines_with_candidates(net: pp.pandapowerNet, kind: str) -> set[int]:
    """Return the indices of the lines for which the user has candidates of a kind."""
    lines = numbers(net.get(f"candidate_{kind}", pd.DataFrame()), "line")
    return set(lines[np.isfinite(lines)].astype(int).tolist())


def _ends_with_candidate_switch(net: pp.pandapowerNet, jobs: list[Job]) -> set[tuple[int, str]]:
    """Return the line and side of each switch among the user's candidates, and among the jobs for new routes."""
    rows = (
        net.get("candidate_switch", pd.DataFrame()).reindex(columns=["line", "side"]).fillna({"side": "from"})
    )
    generated = {(dict(job[0].place)["line"], "from") for job in jobs if job[0].kind == "switch"}
    return {*generated, *zip(rows.line, rows.side, strict=True)}


def _check_arguments(
    horizon: object, measures: Iterable[str] | None, detour_factor: float, sites: list
) -> list[str]:
    """Raise the faults of the arguments, or return the allowed measures."""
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


def _unmended_limits(tree: Tree, reference: Design, weakened: Design) -> list[str]:
    """Name the limits that the reference design leaves broken.

    A short-circuit current that is too high counts only if it still is with the weaker sources of `weakened`.
    """
    flow = reference.flow
    unmended = []
    for section in np.flatnonzero(reference.overloaded).tolist():
        if members := tree.sections[section].members:
            table, index = members[0].element
            unmended.append(f"the loading of {table} {index}")
    for section in tree.of_table("ext_grid"):
        infeeds = tree.grid.infeeds[tree.nodes[section]].members
        if np.abs(flow.power[section]).max() > sum(infeed.max_s_mva for infeed in infeeds):
            unmended.append(f"max_s_mva of ext_grid {infeeds[0].element[1]}")
    stays_too_high = flow.breaks(NodeLimit.MAX_FAULT_CURRENT) & weakened.flow.breaks(
        NodeLimit.MAX_FAULT_CURRENT
    )
    broken_by_quantity = {
        "voltage": flow.off_band,
        "voltage rise": flow.breaks(NodeLimit.VOLTAGE_RISE),
        "short-circuit current": flow.breaks(NodeLimit.MIN_FAULT_CURRENT) | stays_too_high,
    }
    for quantity, is_broken in broken_by_quantity.items():
        if is_broken.any():
            buses = map(tree.bus, np.flatnonzero(is_broken).tolist())
            unmended.append(f"the {quantity} at bus {listing(buses, 5)}")
    return unmended


def _summary(jobs: list[Job]) -> pd.DataFrame:
    rows = {}
    for measure in _SUMMARY_ROWS:
        costs = [sum(row.cost for row in job) for job in jobs if job[0].measure == measure]
        rows[measure] = (len(costs), min(costs, default=np.nan), max(costs, default=np.nan))
    summary = pd.DataFrame.from_dict(rows, orient="index", columns=["candidates", "min_cost", "max_cost"])
    return summary.round(2).rename_axis("measure")
