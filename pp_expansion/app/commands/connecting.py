"""`hosting` and `connect`: where something can be connected."""

from __future__ import annotations

import argparse
import io
from pathlib import Path

import pandas as pd

from pp_expansion.analysis.connection.options import connection_options
from pp_expansion.analysis.hosting import hosting_capacity
from pp_expansion.app.commands import shared
from pp_expansion.core.errors import InvalidInput
from pp_expansion.present.plotting import plot_hosting_capacity

_PICTURES = (".png", ".pdf", ".svg")
_CONNECT_OPTIONS = (
    *("generation_mw", "load_mw", "year", "profile", "power_factor", "count", "vn_kv", "buses"),
    *("catalogue", "streets", "time_limit_s", "seed"),
)


def add_commands(command: shared.Command) -> None:
    hosting, connect = command("hosting", _hosting), command("connect", _connect)
    for parser in (hosting, connect):
        shared.add_source(parser)
        parser.add_argument("--buses", metavar="BUS", nargs="+", type=int, help="only these buses")
        parser.add_argument(
            "--power-factor", metavar="PF", type=float, help="below 1 it draws reactive power"
        )
        shared.add_time_limit(parser)
        shared.add_table_options(parser)

    hosting.add_argument(
        "--year", metavar="YEAR", nargs="+", type=int, help="by default what lasts through all years"
    )
    hosting.add_argument("--map", metavar="FILE", type=Path, help="draw it into a .png, .pdf or .svg file")

    place = connect.add_mutually_exclusive_group(required=True)
    place.add_argument(
        "--position", metavar=("X", "Y"), nargs=2, type=float, help="of the site, as in bus.geo"
    )
    place.add_argument("--at-bus", metavar="BUS", dest="position", type=int, help="the bus at which it lies")
    size = connect.add_mutually_exclusive_group(required=True)
    size.add_argument("--generation-mw", metavar="MW", type=float, help="the size of a plant")
    size.add_argument("--load-mw", metavar="MW", type=float, help="the size of a load")
    connect.add_argument("--year", metavar="YEAR", type=int, help="from which it is connected")
    connect.add_argument(
        "--profile", metavar="COLUMN", help="the scenario column that it follows, such as pv"
    )
    connect.add_argument("--count", metavar="N", type=int, help="how many points to price")
    connect.add_argument("--vn-kv", metavar="KV", type=float, help="the voltage to connect at")
    shared.add_offer_options(connect)
    connect.add_argument("--seed", metavar="N", type=int, help="seed of the search")


def _hosting(arguments: argparse.Namespace) -> None:
    """Find how much more generation and load each bus can take."""
    shared.check_file("--out", arguments.out, (".csv",), arguments.overwrite)
    shared.check_file("--map", arguments.map, _PICTURES, arguments.overwrite)
    years = arguments.year or [None]
    if arguments.map and len(years) > 1:
        raise InvalidInput("--map: shows one year. Give one --year, or none.")
    grid, horizon = shared.read_source(arguments.folder)
    options = shared.given(arguments, ("buses", "power_factor", "time_limit_s"))
    tables = {year: hosting_capacity(grid, horizon, year, **options) for year in years}
    table = pd.concat(tables, names=["year"]) if arguments.year else tables[None]
    shared.print_table(table)
    shared.write_table(table, arguments.out)
    if arguments.map:
        from matplotlib.figure import Figure

        figure, picture = Figure(figsize=(15, 7.5), layout="constrained"), io.BytesIO()
        for ax, kind in zip(figure.subplots(1, 2), ("generation", "load"), strict=True):
            plot_hosting_capacity(grid, tables[years[0]], kind, ax)
        figure.savefig(picture, format=arguments.map.suffix[1:].lower(), dpi=150)
        shared.write_file(arguments.map, picture.getvalue())


def _connect(arguments: argparse.Namespace) -> None:
    """Find the best points at which to connect a plant or a load, and what each costs."""
    shared.check_file("--out", arguments.out, (".csv",), arguments.overwrite)
    grid, horizon = shared.read_source(arguments.folder)
    given = shared.given(arguments, _CONNECT_OPTIONS)
    options = connection_options(grid, horizon, position=arguments.position, **given)
    shown = options.drop(columns="geo")
    for bus, row in zip(shown.index, shown.to_dict("records"), strict=True):
        print(f"bus {bus}")
        for name, value in row.items():
            text = "-" if pd.isna(value) else shared.as_number(value) if isinstance(value, float) else value
            print(f"  {name:{max(map(len, row))}}  {text}")
    shared.write_table(options, arguments.out)
