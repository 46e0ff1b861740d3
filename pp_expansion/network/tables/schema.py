"""Declares what this package stores on a net: tables, their columns, and the version of that format.

A `Table` is declared once. The declaration drives the create functions and their docstrings, the checks in
`cells.py`, the reading of files and the reference page.
"""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput

ANCHOR = "anchor"
"""Column of our tables, in which a row remembers which elements it pointed at; see `toolbox.py`."""
TAG = "expansion_tag"
"""Column of pandapower's tables, by which an element that a row points at is recognised after reindexing."""

GENERATED = "generated: "
"""Starts the name of every row that `generate_candidates` makes, and that its next call replaces."""

FORMAT_VERSION = 1
"""The version that this release writes, and the highest that it reads."""
VERSION_TABLE = "expansion_format"
"""Holds a net's version. It is a one-row table, because pandapower's Excel files keep nothing but tables."""
_LOST_COLUMN = "lost_tables"
"""A column of VERSION_TABLE. It remembers that our tables were once lost, even after the net has got new ones."""
SNAPSHOT = "expansion_snapshot"
"""A one-row table that marks the nets of `Result.net`, with the first year of their stage."""
UNDO_TABLE = "expansion_undo"
"""The table by which a plan is taken out of a net again."""
WAS_COLUMN = "expansion_was"
"""The column on pandapower's tables that goes with UNDO_TABLE."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Column:
    """One column of one of our tables: what it means, and what its cells may hold."""

    name: str
    type: type
    """One of bool, int, float and str."""
    meaning: str
    """A sentence for docstrings and the reference page."""
    unit: str = ""
    default: Any = None
    """What an empty cell stands for."""
    required: bool = False
    """Whether an empty cell is a fault."""
    minimum: float | None = None
    above: float | None = None
    """A lower limit that, unlike `minimum`, is not allowed itself."""
    maximum: float | None = None
    choices: tuple[str, ...] = ()
    """The texts that are allowed, in lower case. Empty allows any."""
    refers_to: str | None = None
    """Table whose index the cell holds, or "@column" if another cell of the row names that table."""
    std_type_of: str | None = None
    """The library in net.std_types, such as "line", that must have the cell's text."""
    is_later: bool = False
    """Whether the column came after the first release. A stored table may then lack it, and have a user's column
    with a similar name.
    """

    @property
    def dtype(self) -> str:
        """The pandas dtype; all of them survive pandapower's JSON, Excel and SQLite files."""
        if self.type is int:
            return "int64" if self.required or self.default is not None else "Int64"
        return {float: "float64", bool: "bool", str: "object"}[self.type]

    def describe(self) -> str:
        """Return the column's meaning, followed by its choices if it has any."""
        if not self.choices:
            return self.meaning
        choices = ", ".join(f'"{choice}"' for choice in self.choices)
        return f"{self.meaning} One of {choices}."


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
    """Whether a row's name or group was given by `generate_candidates`."""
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
"""The columns that every candidate table has."""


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
"""The column is not called "geo", since pandapower's files change every column of that name."""


def candidate_table(kind: str, meaning: str, *columns: Column) -> Table:
    """Declare the table `candidate_<kind>`, with these columns and the SHARED_COLUMNS.

    Later columns go last, so that a program that fills a CSV file by position keeps working.
    """
    last = [column for column in columns if column.is_later and column is not START_PLAN]
    first = [column for column in columns if column not in last]
    return Table(f"candidate_{kind}", meaning, (*first, *SHARED_COLUMNS, *last))


def documented(
    table: Table, plural: bool = False, without: tuple[str, ...] = ()
) -> Callable[[_Function], _Function]:
    """Complete a create function's docstring with the table's columns as numpy-style parameters.

    `plural` is for a function that takes sequences. The columns in `without` are left out.
    """

    def decorate(function: _Function) -> _Function:
        arguments = list(inspect.signature(function).parameters)
        columns = [column for column in table.columns if column.name not in without]
        lines = [inspect.cleandoc(function.__doc__ or ""), "", "Parameters", "----------"]
        lines += ["net : pandapowerNet", f"    The rows go into ``net.{table.name}``."]
        lines += _parameter_lines(columns, arguments, plural)
        lines += ["index : int sequence" if plural else "index : int"]
        lines += ["    Index to use instead of the next free.", "", "Returns", "-------"]
        if plural:
            lines += ["numpy.ndarray", "    Indices of the new rows."]
        else:
            lines += ["int", "    Index of the new row."]
        function.__doc__ = "\n".join(lines)
        return function

    return decorate


def _parameter_lines(columns: list[Column], arguments: list[str], plural: bool) -> list[str]:
    """Describe the columns in the order of a function's `arguments`. Columns that it does not name come last."""

    def argument_of(column: Column) -> str:
        for plural_name in (f"{column.name}es", f"{column.name}s"):
            if plural_name in arguments:
                return plural_name
        return column.name

    def position(column: Column) -> int:
        argument = argument_of(column)
        return arguments.index(argument) if argument in arguments else len(arguments)

    lines = []
    for column in sorted(columns, key=position):
        type_name = column.type.__name__ + (" or sequence" if plural else "")
        default = "" if column.default is None else f", default {column.default!r}"
        unit = f" [{column.unit}]" if column.unit else ""
        lines.append(f"{argument_of(column)} : {type_name}{default}")
        lines.append(textwrap.indent(textwrap.fill(column.describe() + unit, 90), "    "))
    return lines


def stamp_version(net: pandapowerNet) -> None:
    """Give the net a VERSION_TABLE if it has none.

    Call this before any element is tagged, since tags without that table are taken for a sign of lost tables.
    """
    if VERSION_TABLE not in net:
        lost = {_LOST_COLUMN: [True]} if has_lost_tables(net) else {}
        net[VERSION_TABLE] = pd.DataFrame({"version": [FORMAT_VERSION], **lost})


def has_lost_tables(net: pandapowerNet) -> bool:
    """Whether the elements were taken from a net that had our tables, and those were left behind."""
    if VERSION_TABLE in net:
        return _LOST_COLUMN in net[VERSION_TABLE] and bool(net[VERSION_TABLE][_LOST_COLUMN].notna().any())
    return bool(tagged_tables(net))


def tagged_tables(net: pandapowerNet) -> list[str]:
    """Return the names of the tables in which some element has a TAG."""
    return [
        name
        for name, rows in net.items()
        if isinstance(rows, pd.DataFrame) and len(rows) and TAG in rows and rows[TAG].notna().any()
    ]


def check_version(net: pandapowerNet) -> None:
    """Refuse anything but a net, and a net written by a later release."""
    if not isinstance(net, pandapowerNet):
        raise InvalidInput(f"net must be a pandapower net, not a {type(net).__name__}.")
    if VERSION_TABLE not in net:
        return
    version = net[VERSION_TABLE]["version"].max()
    if version > FORMAT_VERSION:
        raise InvalidInput(
            f"{VERSION_TABLE}: the net's tables have format version {version}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade pp_expansion."
        )
