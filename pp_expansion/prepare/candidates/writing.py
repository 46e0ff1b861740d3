"""Puts generated jobs into the candidate tables, and takes earlier ones out."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput
from pp_expansion.network.kinds import candidate_kinds
from pp_expansion.network.read.columns import flags, texts
from pp_expansion.network.tables.cells import is_empty
from pp_expansion.network.tables.rows import add_rows
from pp_expansion.network.tables.schema import GENERATED, JOB, START_PLAN, is_generated
from pp_expansion.prepare.candidates.choices import Candidate, Job

KINDS = ("line", "trafo", "trafo3w", "switch", "tap", "inverter", "station", "substation")
"""The kinds of candidates that are generated."""
TABLES = tuple(f"candidate_{kind}" for kind in KINDS)
_ALWAYS_MADE = ("line", "trafo")
"""The tables of these kinds are made even if they get no row."""
_WHAT_IS_BUILT = (
    *("line", "trafo", "sgen", "replaces", "side", "bus", "from_bus", "to_bus", "hv_bus", "lv_bus", "mv_bus"),
    *("std_type", "parallel", "mode", "oltc", "tap_pos", "control", "power_factor", "remote", "sn_mva"),
)
"""Two generated rows that agree in these columns are the same candidate."""

RowKey = tuple[str, int]
"""The kind of a candidate, and its index in the table of that kind."""


def drop_generated(net: pandapowerNet) -> None:
    """Take the rows of an earlier offer out of the net."""
    for name in (*TABLES, "switch"):
        if name not in net:
            continue
        if not isinstance(net[name], pd.DataFrame):
            raise InvalidInput(f"{name}: must be a DataFrame.")
        # Nets from release 0.1 hold generated switches. One that the user has opened is part of today's grid.
        net[name] = net[name][~(_are_generated(net[name]) & flags(net[name], "closed", True))].copy()


def write_jobs(
    net: pandapowerNet, jobs: list[Job], start_plan: Collection[Job], first_year: int | None
) -> dict[Job, RowKey]:
    """Add the rows of the jobs, and return each job's first. Lead times count from `first_year`, if there is one."""
    taken_names = {name for table in TABLES for name in texts(net.get(table, pd.DataFrame()), JOB.name)}
    numbered_names = (f"{GENERATED}{number}" for number in count(1))
    free_names = (name for name in numbered_names if name not in taken_names)
    rows: dict[str, list[dict[str, Any]]] = {kind: [] for kind in KINDS}
    first_positions = {}
    for job in jobs:
        first_positions[job] = len(rows[job[0].kind])
        job_cells = {JOB.name: next(free_names) if len(job) > 1 else None, START_PLAN.name: job in start_plan}
        for candidate in job:
            rows[candidate.kind].append(_cells(candidate, first_year) | job_cells)

    indices = {}
    for kind in KINDS:
        if rows[kind] or kind in _ALWAYS_MADE:
            table = candidate_kinds()[kind]
            given = {"cost", *(name for row in rows[kind] for name in row)}
            columns = {name: [row.get(name) for row in rows[kind]] for name in table.names if name in given}
            indices[kind] = add_rows(net, table, columns).tolist()
    return {job: (job[0].kind, indices[job[0].kind][position]) for job, position in first_positions.items()}


def _cells(candidate: Candidate, first_year: int | None) -> dict[str, Any]:
    """Return a candidate's cells. Its table takes those for which it has a column."""
    lead_time = math.ceil(candidate.type.lead_time_years)
    return dict(candidate.place) | {
        "std_type": candidate.type.name,
        "parallel": candidate.parallel,
        "oltc": candidate.type.oltc,
        "cost": round(candidate.cost, 2),
        "lifetime_years": candidate.type.lifetime_years,
        "earliest_year": first_year + lead_time if lead_time and first_year is not None else None,
        "name": GENERATED + candidate.measure,
    }


def used_types(jobs: list[Job]) -> set[tuple[str, str]]:
    """Return the table and name of the standard types that the rows name."""
    types = set()
    for job in jobs:
        first = job[0]
        if first.kind == "station":
            types.add(("trafo", first.type.name))
            types.add(("line", dict(first.place)["line_type"]))
        elif first.kind in ("line", "trafo", "trafo3w"):
            types.add((first.kind, first.type.name))
    return types


def keep_built(net: pandapowerNet, old: pandapowerNet, investments: pd.DataFrame) -> None:
    """Put the generated rows that a plan builds from an `old` offer among a newer one, under their old indices."""
    for kind, name in zip(KINDS, TABLES, strict=True):
        if name not in old:
            continue
        old_rows = old[name]
        is_built = old_rows.index.isin(investments.candidate[investments.kind == kind])
        kept = old_rows[is_built | ~_are_generated(old_rows)]
        fresh = _without_jobs_of(net[name][_are_generated(net[name])], kept)
        if len(old_rows):
            fresh.index += old_rows.index.max() + 1
        if not _are_generated(old_rows).any():
            fresh["name"] = None  # or the user's rows without a lifetime would now take theirs
        if JOB.name in fresh:
            fresh[JOB.name] = [f"{job} renewed" if job else job for job in texts(fresh, JOB.name)]
        if START_PLAN.name in kept:
            kept = kept.assign(**{START_PLAN.name: False})
        net[name] = pd.concat([kept.astype(object), fresh.astype(object)])


def _are_generated(rows: pd.DataFrame) -> np.ndarray:
    return np.array([is_generated(text) for text in texts(rows, "name")], bool)


def _without_jobs_of(rows: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Return the rows, less the jobs that build just what a job among the `others` builds."""
    known_jobs = {frozenset(job) for job in _jobs_in(others)}
    repeated = [index for job in _jobs_in(rows) if frozenset(job) in known_jobs for index in job.values()]
    return rows.drop(repeated)


def _jobs_in(rows: pd.DataFrame) -> list[dict[tuple, int]]:
    """Return, for each job or lone row, the index of its rows by what they build."""
    jobs: dict[Any, dict[tuple, int]] = defaultdict(dict)
    all_cells = rows.reindex(columns=_WHAT_IS_BUILT).to_numpy(object)
    for index, job, cells in zip(rows.index, texts(rows, JOB.name), all_cells, strict=True):
        what_is_built = tuple(None if is_empty(cell) else cell for cell in cells)
        jobs[job or index][what_is_built] = index
    return list(jobs.values())
