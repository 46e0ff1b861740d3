"""Prepares the rows of the candidate tables for the kinds of asset.

`offered_rows` picks the rows that a plan may build, and `fill_lifetimes` completes them. The rows of a *job* are
built together or not at all. A device that an earlier plan has built is *standing*: it is an element of the net,
but is operated as its candidate row says. `find_standing` finds those, `set_aside` takes their elements out of
service, and `with_standing` offers them again as rows that are forced and cost nothing to buy.
"""

from __future__ import annotations

import copy
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, is_whole, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.network.read.columns import active, element_tables, flags, numbers, texts
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.schema import JOB, Table, is_generated

STANDING_UNITS = "expansion_units"
"""The column that marks a standing element, and says how many units of its candidate it is."""
_REMEDY = f"Mend that, or empty its {STANDING_UNITS} to make it a plain element."
_SAME_WITHIN_JOB = ("in_service", "earliest_year", "latest_year", "must_build", "lifetime_years", "group")
"""The columns in which the rows of a job must agree."""


def offered_rows(
    net: pandapowerNet,
    horizon: Horizon,
    tables: Mapping[str, Table],
    rows: dict[str, list[Row]],
    candidates: Iterable[str] | None,
    faults: Faults,
    notes: list[str],
) -> dict[str, list[Row]]:
    """Return, by kind, the rows that this plan may build.

    `tables` has the table of each kind, `rows` the checked rows by table name, and `candidates` the kinds that are
    allowed, or None for all.
    """
    allowed = _allowed_kinds(tables, candidates, faults)
    dead_buses = set(net.bus.index[~flags(net.bus, "in_service")])
    offered: dict[str, list[Row]] = {}
    for kind, table in tables.items():
        _check_jobs(table, rows[table.name], faults)
        in_service = [row for row in rows[table.name] if row.in_service]
        if kind not in allowed:
            if any(row.must_build for row in in_service):
                notes.append(f'{table.name} has must_build rows, but "{kind}" is not among the candidates.')
            continue
        bus_columns = [column.name for column in table.columns if column.refers_to == "bus"]
        for row in in_service:
            dead = [column for column in bus_columns if getattr(row, column) in dead_buses]
            if dead:
                faults.add(table.name, row.index, f"{dead[0]} {getattr(row, dead[0])} is out of service.")
            elif None not in (row.earliest_year, row.latest_year) and row.earliest_year > row.latest_year:
                faults.add(table.name, row.index, "earliest_year is after latest_year.")
            elif any(buildable_stages(horizon, row)):
                offered.setdefault(kind, []).append(row)
            elif row.must_build:
                message = "must_build is set, but earliest_year and latest_year leave no stage to build in."
                faults.add(table.name, row.index, message)
    return offered


def _allowed_kinds(
    tables: Mapping[str, Table], candidates: Iterable[str] | None, faults: Faults
) -> list[str]:
    """Return the argument `candidates` as a list, and record each name in it that is no kind."""
    if candidates is None:
        return list(tables)
    allowed = [candidates] if isinstance(candidates, str) else list(candidates)
    for name in allowed:
        if name not in tables:
            hint = suggestion(str(name).removeprefix("candidate_"), tables)
            faults.add("candidates", None, f'"{name}" is not one of {listing(tables, 20)}.{hint}')
    return allowed


def buildable_stages(horizon: Horizon, row: Row) -> tuple[bool, ...]:
    """Return, for each stage, whether the row may be built in it. A static plan builds only in the first."""
    return _stages_between(tuple(horizon.years), bool(horizon.static), row.earliest_year, row.latest_year)


@lru_cache(maxsize=256)
def _stages_between(
    years: tuple[int, ...], is_static: bool, earliest: int | None, latest: int | None
) -> tuple[bool, ...]:
    first = years[0] if earliest is None else earliest
    last = years[-1] if latest is None else latest
    if is_static:
        last = min(last, years[0])
    return tuple(first <= year <= last for year in years)


def job_of(row: Row) -> str | None:
    """Return the name of a row's job, or None if it has none or its table knows no jobs."""
    return getattr(row, JOB.name, None)


def job_by_job(rows: list[Row]) -> list[Row]:
    """Return the rows with those of each job next to each other."""
    groups = defaultdict(list)
    for row in rows:
        groups[job_of(row) or row.index].append(row)
    return [row for group in groups.values() for row in group]


def _check_jobs(table: Table, rows: list[Row], faults: Faults) -> None:
    """Record the rows that disagree with the first of their job, or that follow another row."""
    first_rows: dict[str, Row] = {}
    for row in rows:
        job = job_of(row)
        if job is None:
            continue
        first = first_rows.setdefault(job, row)
        for name in _SAME_WITHIN_JOB:
            if getattr(row, name) != getattr(first, name):
                faults.add(
                    table.name, row.index, f'{name} differs from that of row {first.index} in job "{job}".'
                )
        if getattr(row, "follows", None) is not None:
            faults.add(table.name, row.index, "follows must be empty in a row that has a job.")


def fill_lifetimes(offered: dict[str, list[Row]]) -> list[str]:
    """Give each row without a lifetime that of its generated rivals, and return notes on all that had none.

    Only a candidate with a lifetime is credited its unused life, so a blank can decide between rivals. Among rows
    that the user has typed, a blank is a choice, and stays.
    """
    notes = []
    still_blank = []
    for kind, rows in offered.items():
        for lifetime, indices in _copy_lifetimes_of_rivals(rows).items():
            notes.append(
                f"lifetime_years is empty in candidate_{kind} {listing(indices)}, so the {lifetime:g} years of the "
                "generated rivals are assumed."
            )
        still_blank += [f"candidate_{kind} {row.index}" for row in rows if row.lifetime_years is None]
    n_rows = sum(len(rows) for rows in offered.values())
    if 0 < len(still_blank) < n_rows:
        notes.append(
            f"lifetime_years is empty in {listing(still_blank, 4)}. Unlike the other candidates, these are neither "
            "renewed nor credited their unused life, which can decide between them. Fill it in."
        )
    return notes


def _copy_lifetimes_of_rivals(rows: list[Row]) -> dict[float, list[int]]:
    """Fill a table's blank lifetimes with the median of the generated rows at the same place, or else of all.

    Returns the indices of the filled rows, by the lifetime that they got.
    """
    by_place = defaultdict(list)
    for row in rows:
        if row.lifetime_years is not None and is_generated(row.name):
            by_place[_place_of(row)].append(row.lifetime_years)
    if not by_place:
        return {}
    anywhere = [lifetime for lifetimes in by_place.values() for lifetime in lifetimes]
    filled = defaultdict(list)
    for row in rows:
        if row.lifetime_years is None:
            row.lifetime_years = statistics.median_high(by_place.get(_place_of(row), anywhere))
            filled[row.lifetime_years].append(row.index)
    return filled


def _place_of(row: Row) -> tuple[int | None, ...]:
    """Return a key for where a row builds: its line if it names one, and else the ends of its branch."""
    line = getattr(row, "line", None)
    if line is not None:
        return (line,)
    return tuple(getattr(row, name, None) for name in ("from_bus", "to_bus", "hv_bus", "lv_bus"))


class Standing(NamedTuple):
    """An element of the net that an earlier plan has built from a candidate row."""

    table: str
    label: int
    """The element's index in that table."""
    units: int
    """How many units of the candidate it is."""


StandingUnits = dict[tuple[str, int], list[Standing]]
"""The standing elements, by the kind and index of their candidate row."""


def standing_of(row: Row) -> list[Standing]:
    """Return the elements that a row was made for by `with_standing`; none if it is an offer."""
    return getattr(row, "standing", [])


def find_standing(net: pandapowerNet, rows: dict[str, list[Row]], faults: Faults) -> StandingUnits:
    """Return the standing elements that are in service, and record those that do not fit their candidate row."""
    standing: StandingUnits = defaultdict(list)
    candidates = {(name, row.index): row for name in rows for row in rows[name]}
    has_forecast = {(row.element, row.element_index) for row in rows[FORECAST.name]}
    for table in element_tables(net):
        if STANDING_UNITS not in net[table]:
            continue
        marked = net[table][net[table][STANDING_UNITS].notna().to_numpy() & active(net, table)]
        for index, bus, kind, candidate, units in zip(
            marked.index.tolist(),
            marked.bus.tolist(),
            texts(marked, "expansion_kind"),
            numbers(marked, "expansion_candidate").tolist(),
            numbers(marked, STANDING_UNITS).tolist(),
            strict=True,
        ):
            row = candidates.get((f"candidate_{kind}", candidate))
            operated = f"it is operated as candidate_{kind} {candidate:g} says"
            if not is_whole(units) or units < 1:
                faults.add(table, index, f"{STANDING_UNITS} must be a whole number of 1 or more, or empty.")
            elif row is None:
                faults.add(table, index, f"{operated}, but that row is missing or faulty. {_REMEDY}")
            elif getattr(row, "bus", bus) != bus:
                faults.add(table, index, f"{operated}, but that row is at bus {row.bus}. {_REMEDY}")
            elif (table, index) in has_forecast:
                faults.add(table, index, f"{operated}, so it can have no forecast. {_REMEDY}")
            else:
                standing[kind, row.index].append(Standing(table, index, int(units)))
    return dict(standing)


def set_aside(net: pandapowerNet, standing: StandingUnits) -> pandapowerNet:
    """Return the net, or a shallow copy with the standing elements out of service, since devices take their place."""
    if not standing:
        return net
    labels_by_table = defaultdict(list)
    for elements in standing.values():
        for element in elements:
            labels_by_table[element.table].append(element.label)
    changed = copy.copy(net)
    for table, labels in labels_by_table.items():
        rows = net[table].copy()
        rows.loc[labels, "in_service"] = False
        if "scaling" in rows:
            rows["scaling"] = np.where(rows.index.isin(labels), 1.0, numbers(rows, "scaling"))
        changed[table] = rows
    return changed


def with_standing(
    offered: dict[str, list[Row]], rows: dict[str, list[Row]], standing: StandingUnits, horizon: Horizon
) -> dict[str, list[Row]]:
    """Return the offer, led by a row for the standing units of each candidate.

    The candidate rows are changed in place: they keep only the units that are left, and are no longer forced.
    """
    result = dict(offered)
    for kind in {kind for kind, _ in standing}:
        standing_rows = []
        used_up = set()
        for row in rows[f"candidate_{kind}"]:
            if (kind, row.index) not in standing:
                continue
            standing_row = _standing_row(row, standing[kind, row.index], horizon)
            standing_rows.append(standing_row)
            row.max_units = getattr(row, "max_units", 1) - standing_row.max_units
            row.must_build = False
            if row.max_units < 1:
                used_up.add(row.index)
        result[kind] = standing_rows + [row for row in offered.get(kind, []) if row.index not in used_up]
    return result


def _standing_row(row: Row, elements: list[Standing], horizon: Horizon) -> Row:
    """Return a copy of a candidate row for its standing units: forced in the first stage, and paid for already."""
    units = sum(element.units for element in elements)
    changes = {
        "standing": elements,
        "max_units": units,
        "maintenance_per_year": units * row.maintenance_per_year,
        "cost": 0.0,
        "lifetime_years": None,
        "group": None,
        "must_build": True,
        "earliest_year": None,
        "latest_year": horizon.years[0],
    }
    return Row(**(vars(row) | changes))
