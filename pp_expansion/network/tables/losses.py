"""Names what pandapower's toolbox has done to our tables, where no single row shows it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import listing
from pp_expansion.network.tables.anchors import pointed_at
from pp_expansion.network.tables.cells import is_empty
from pp_expansion.network.tables.schema import JOB, TAG, Table
from pp_expansion.network.tables.version import UNDO, VERSION_TABLE, WAS, has_lost_tables, tagged_tables


def toolbox_notes(net: pandapowerNet, tables: Sequence[Table]) -> list[str]:
    present = [table for table in tables if isinstance(net.get(table.name), pd.DataFrame)]
    return [
        *_lost_rows(net, present),
        *_lost_plan(net),
        *_merged_jobs(net, present),
        *_merged_years(net, present),
    ]


def _lost_rows(net: pandapowerNet, tables: list[Table]) -> list[str]:
    if not has_lost_tables(net):
        return []
    with_rows = {element for table in tables for element in pointed_at(net, table)}
    bereft = []
    for name in tagged_tables(net):
        tags = net[name][TAG].items()
        if indices := [index for index, tag in tags if not is_empty(tag) and (name, index) not in with_rows]:
            bereft.append(f"{name} {listing(indices, 4)}")
    if not bereft:
        return []
    return [
        f"The forecasts or candidates of {'; '.join(bereft)} are lost, as after select_subnet, and are not counted. "
        f"Copy their rows from the whole net, or drop the column {TAG} there if they are not wanted."
    ]


def _lost_plan(net: pandapowerNet) -> list[str]:
    marked = [
        name
        for name, rows in net.items()
        if UNDO not in net and isinstance(rows, pd.DataFrame) and WAS in rows and rows[WAS].notna().any()
    ]
    note = (
        "The net holds a plan that cannot be cleared, as after select_subnet, so what it has built counts as "
        f"standing today. Call clear_plan on the whole net first, or drop the column {WAS} of "
        f"{listing(marked)} if that is meant."
    )
    return [note] * bool(marked)


def _merged_years(net: pandapowerNet, tables: list[Table]) -> list[str]:
    """A zone's demand is not tied to an element, so each of two nets may bring one for the same zone."""
    if len(net.get(VERSION_TABLE, ())) < 2:
        return []
    notes = []
    for table in (table for table in tables if {"year", "zone"} <= set(table.names)):
        rows = net[table.name].reindex(columns=["year", "zone"])
        if rows.duplicated().any():
            notes.append(
                f"{table.name}: the net was merged, and row {listing(rows.index[rows.duplicated()], 4)} has the year "
                "and zone of an earlier one, which it replaces. If they come from two nets, add them up."
            )
    return notes


def _merged_jobs(net: pandapowerNet, tables: list[Table]) -> list[str]:
    """merge_nets puts one net's rows after the other's, so a name that both use comes in two runs."""
    if len(net.get(VERSION_TABLE, ())) < 2:
        return []
    notes = []
    for table in (table for table in tables if JOB.name in net[table.name]):
        jobs = [None if is_empty(job) else str(job) for job in net[table.name][JOB.name].tolist()]
        runs = pd.Series([job for job, _ in groupby(jobs) if job], dtype=object)
        if len(repeated := runs[runs.duplicated()].unique()):
            notes.append(
                f"{table.name}: the net was merged, and rows that lie apart share the job {listing(repeated, 4)}, so "
                "they are built together. If they come from two nets, rename one job, or generate the candidates again."
            )
    return notes
