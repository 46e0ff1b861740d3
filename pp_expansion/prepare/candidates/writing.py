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
from pp_expansion.network.tables.rows import add_rows
from pp_expansion.network.tables.schema import GENERATED, JOB, START_PLAN, is_generated
from pp_expansion.prepare.candidates.choices import Job

KINDS = ("line", "trafo", "trafo3w", "switch", "tap", "inverter", "station", "substation")
TABLES = tuple(f"candidate_{kind}" for kind in KINDS)
_ALWAYS_MADE = ("line", "trafo")


def drop_generated(net: pandapowerNet) -> None:
    for name in (*TABLES, "switch"):
        if name not in net:
            continue
        if not isinstance(net[name], pd.DataFrame):
            raise InvalidInput(f"{name}: must be a DataFrame.")
        ours = np.array([is_generated(text) for text in texts(net[name], "name")], bool)
        # Nets from release 0.1 hold generated switches. One that the user has opened is part of today's grid.
        net[name] = net[name][~(ours & flags(net[name], "closed", True))].copy()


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


def used_types(jobs: list[Job]) -> set[tuple[str, str]]:
    """Return the table and name of the standard types that the rows name."""
    found = set()
    for offer in (job[0] for job in jobs):
        if offer.table == "station":
            found |= {("trafo", offer.type.name), ("line", dict(offer.place)["line_type"])}
        elif offer.table in ("line", "trafo", "trafo3w"):
            found.add((offer.table, offer.type.name))
    return found
