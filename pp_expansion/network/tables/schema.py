"""The declaration of a table. It drives creation, checks, file reading and the reference page."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

ANCHOR = "anchor"
"""Column in which a row remembers which elements it pointed at; see `anchors`."""
TAG = "expansion_tag"
"""Column by which such an element is known again."""

GENERATED = "generated: "
"""Starts the name of every row that `generate_candidates` makes, and that its next call replaces."""

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Column:
    """One column. An empty cell means `default`."""

    name: str
    type: type
    meaning: str
    unit: str = ""
    default: Any = None
    required: bool = False
    minimum: float | None = None
    above: float | None = None
    maximum: float | None = None
    choices: tuple[str, ...] = ()
    refers_to: str | None = None
    """Table whose index the cell holds, or "@column" if another cell of the row names that table."""
    std_type_of: str | None = None
    is_later: bool = False
    """It came after the first release, so a stored table may have a column of the user's own with a like name."""

    @property
    def dtype(self) -> str:
        """The pandas dtype; all of them survive pandapower's JSON, Excel and SQLite files."""
        if self.type is int:
            return "int64" if self.required or self.default is not None else "Int64"
        return {float: "float64", bool: "bool", str: "object"}[self.type]

    def describe(self) -> str:
        options = (
            " One of " + ", ".join(f'"{choice}"' for choice in self.choices) + "." if self.choices else ""
        )
        return self.meaning + options


@dataclass(frozen=True)
class Table:
    """A flat DataFrame on the net."""

    name: str
    meaning: str
    columns: tuple[Column, ...]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


def is_generated(name: str | None) -> bool:
    return (name or "").startswith(GENERATED)


def without_origin(description: str) -> str:
    """Return an investment's description without the name of its candidate, if that was generated."""
    return description.partition(f" ({GENERATED}")[0]


def bus_column(name: str = "bus", meaning: str = "Bus of the asset.", required: bool = True) -> Column:
    return Column(name, int, meaning, required=required, refers_to="bus")


def site_cost_column() -> Column:
    meaning = "Paid once per bus, with the first unit there; the rows of a bus must agree on it."
    return Column("site_cost", float, meaning, "money", 0.0, minimum=0)


def max_units_column(what: str) -> Column:
    return Column("max_units", int, f"Most {what}; they can be added over the stages.", default=1, minimum=1)


SHARED_COLUMNS = (
    Column("cost", float, "Whole price of one unit.", "money", required=True, minimum=0),
    Column("name", str, "Name, passed on to the built element."),
    Column("in_service", bool, "False hides the row from planning.", default=True),
    Column("earliest_year", int, "Built only in a stage that starts in or after this year."),
    Column("latest_year", int, "Built only in a stage that starts in or before this year."),
    Column("must_build", bool, "True forces at least one unit into the plan.", default=False),
    Column("lifetime_years", float, "Renewed after this time; unused life is credited.", "years", above=0),
    Column("maintenance_per_year", float, "Yearly cost of one built unit.", "money", 0.0, minimum=0),
    Column("group", str, "Rows with the same group, in any candidate table, exclude each other."),
)


START_PLAN = Column(
    "start_plan",
    bool,
    "True for the rows that together keep all limits, as generate_candidates found. The search can start from them.",
    default=False,
    is_later=True,
)
FOLLOWS = Column(
    "follows",
    int,
    "Row of this table, at the same place, that must be built before or with this one. Rows that follow the same one "
    "exclude each other.",
    is_later=True,
)
JOB = Column(
    "job",
    str,
    "Rows of this table with the same job are built together or not at all, for the sum of their costs.",
    is_later=True,
)
COURSE = Column("course", str, "That of a new route, as GeoJSON like line.geo.", is_later=True)
"""Not "geo", since pandapower's files change every column of that name."""


def candidate_table(kind: str, meaning: str, *columns: Column) -> Table:
    """Later columns go last, so that a program that fills a CSV file by position keeps working."""
    last = [column for column in columns if column.is_later and column is not START_PLAN]
    first = [column for column in columns if column not in last]
    return Table(f"candidate_{kind}", meaning, (*first, *SHARED_COLUMNS, *last))


def documented(table: Table, plural: bool = False, without: tuple[str, ...] = ()) -> Callable[[F], F]:
    """Complete a create function's docstring with the table's columns as numpy-style parameters."""

    def decorate(function: F) -> F:
        named = list(inspect.signature(function).parameters)

        def parameter(column: Column) -> str:
            return next((column.name + end for end in ("es", "s") if column.name + end in named), column.name)

        columns = [column for column in table.columns if column.name not in without]
        columns.sort(key=lambda c: named.index(parameter(c)) if parameter(c) in named else len(named))
        lines = [inspect.cleandoc(function.__doc__ or ""), "", "Parameters", "----------"]
        lines += ["net : pandapowerNet", f"    The rows go into ``net.{table.name}``."]
        for column in columns:
            kind = column.type.__name__ + (" or sequence" if plural else "")
            default = "" if column.default is None else f", default {column.default!r}"
            unit = f" [{column.unit}]" if column.unit else ""
            lines.append(f"{parameter(column)} : {kind}{default}")
            lines.append(textwrap.indent(textwrap.fill(column.describe() + unit, 90), "    "))
        lines += [
            "index : int" + (" sequence" if plural else ""),
            "    Index to use instead of the next free.",
        ]
        returned = (
            ("numpy.ndarray", "Indices of the new rows.") if plural else ("int", "Index of the new row.")
        )
        lines += ["", "Returns", "-------", returned[0], f"    {returned[1]}"]
        function.__doc__ = "\n".join(lines)
        return function

    return decorate
