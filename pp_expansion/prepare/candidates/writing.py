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
from pp_expansion.prepare.candidates.choices import Job

KINDS = ("line", "trafo", "trafo3w", "switch", "tap", "inverter", "station", "substation")
TABLES = tuple(f"candidate_{kind}" for kind in KINDS)
_ALWAYS_MADE = ("line", "trafo")
_WHAT_IS_BUILT = (
    *("line", "trafo", "sgen", "replaces", "side", "bus", "from_bus", "to_bus", "hv_bus", "lv_bus", "mv_bus"),
    *("std_type", "parallel", "mode", "oltc", "tap_pos", "control", "power_factor", "remote", "sn_mva"),
)
"""Two generated rows that agree in these columns are the same offer."""


def drop_generated(net: pandapowerNet) -> None:
    for name in (*TABLES, "switch"):
        if name not in net:
            continue
        if not isinstance(net[name], pd.DataFrame):
            raise InvalidInput(f"{name}: must be a DataFrame.")
        # Nets from release 0.1 hold generated switches. One that the user has opened is part of today's grid.
        net[name] = net[name][~(_are_generated(net[name]) & flags(net[name], "closed", True))].copy()


def write_jobs(
    net: pandapowerNet, jobs: list[Job], start: Collection[Job], first_year: int | None
) -> dict[Job, tuple[str, int]]:
    """Return the kind and index of each job's first row. Lead times count from `first_year`, if there is one."""
    taken = {name for table in TABLES for name in texts(net.get(table, pd.DataFrame()), JOB.name)}
    names = (name for number in count(1) if (name := f"{GENERATED}{number}") not in taken)
    rows, firsts = defaultdict[str, list[dict[str, Any]]](list), {}
    for job in jobs:
        firsts[job] = len(rows[job[0].table])
        shared = {JOB.name: next(names) if len(job) > 1 else None, START_PLAN.name: job in start}
        for offer in job:
            lead_time = math.ceil(offer.type.lead_time_years)
            own = {
                "std_type": offer.type.name,
                "parallel": offer.parallel,
                "oltc": offer.type.oltc,
                "cost": round(offer.cost, 2),
                "lifetime_years": offer.type.lifetime_years,
                "earliest_year": first_year + lead_time if lead_time and first_year is not None else None,
                "name": GENERATED + offer.measure,
            }
            rows[offer.table].append(dict(offer.place) | own | shared)
    indices = {}
    for kind in (kind for kind in KINDS if rows[kind] or kind in _ALWAYS_MADE):
        table, given = candidate_kinds()[kind], {"cost", *(name for row in rows[kind] for name in row)}
        columns = {name: [row.get(name) for row in rows[kind]] for name in table.names if name in given}
        indices[kind] = add_rows(net, table, columns).tolist()
    return {job: (job[0].table, indices[job[0].table][at]) for job, at in firsts.items()}


def keep_built(net: pandapowerNet, old: pandapowerNet, investments: pd.DataFrame) -> None:
    """Put the generated rows that a plan builds from an `old` offer among a newer one, under their old indices."""
    for kind, name in zip(KINDS, TABLES, strict=True):
        if name not in old:
            continue
        is_built = old[name].index.isin(investments.candidate[investments.kind == kind])
        kept = old[name][is_built | ~_are_generated(old[name])]
        fresh = net[name][_are_generated(net[name])]
        known = {frozenset(own) for own in _by_job(kept).values()}
        fresh = fresh.drop(
            [i for own in _by_job(fresh).values() if frozenset(own) in known for i in own.values()]
        )
        fresh.index += old[name].index.max() + 1 if len(old[name]) else 0
        if not _are_generated(old[name]).any():
            fresh["name"] = None  # or the user's rows without a lifetime would now take theirs
        if JOB.name in fresh:
            fresh[JOB.name] = [job and f"{job} renewed" for job in texts(fresh, JOB.name)]
        if START_PLAN.name in kept:
            kept = kept.assign(**{START_PLAN.name: False})
        net[name] = pd.concat([kept.astype(object), fresh.astype(object)])


def _are_generated(rows: pd.DataFrame) -> np.ndarray:
    return np.array([is_generated(text) for text in texts(rows, "name")], bool)


def _by_job(rows: pd.DataFrame) -> dict[Any, dict[tuple, int]]:
    """Return, for each job or lone row, the index of its rows by what they build."""
    found, cells = defaultdict[Any, dict[tuple, int]](dict), rows.reindex(columns=_WHAT_IS_BUILT)
    for index, job, own in zip(rows.index, texts(rows, JOB.name), cells.to_numpy(object), strict=True):
        found[job or index][tuple(None if is_empty(cell) else cell for cell in own)] = index
    return found


def used_types(jobs: list[Job]) -> set[tuple[str, str]]:
    """Return the table and name of the standard types that the rows name."""
    found = set()
    for offer in (job[0] for job in jobs):
        if offer.table == "station":
            found |= {("trafo", offer.type.name), ("line", dict(offer.place)["line_type"])}
        elif offer.table in ("line", "trafo", "trafo3w"):
            found.add((offer.table, offer.type.name))
    return found
