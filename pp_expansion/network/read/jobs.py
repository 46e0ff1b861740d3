"""Candidate rows that are built together or not at all."""

from __future__ import annotations

from collections import defaultdict

from pp_expansion.core.errors import Faults
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.schema import JOB, Table

_ALIKE = ("in_service", "earliest_year", "latest_year", "must_build", "lifetime_years", "group")


def job_of(row: Row) -> str | None:
    return getattr(row, JOB.name, None)


def check_jobs(table: Table, rows: list[Row], faults: Faults) -> None:
    first: dict[str, Row] = {}
    for row in rows:
        if (job := job_of(row)) is None:
            continue
        other = first.setdefault(job, row)
        for name in (name for name in _ALIKE if getattr(row, name) != getattr(other, name)):
            faults.add(
                table.name, row.index, f'{name} differs from that of row {other.index} in job "{job}".'
            )
        if getattr(row, "follows", None) is not None:
            faults.add(table.name, row.index, "follows must be empty in a row that has a job.")


def job_by_job(rows: list[Row]) -> list[Row]:
    """Return the rows with those of each job next to each other."""
    groups = defaultdict(list)
    for row in rows:
        groups[job_of(row) or row.index].append(row)
    return [row for group in groups.values() for row in group]
