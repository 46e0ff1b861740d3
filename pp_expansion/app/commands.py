"""The subcommands of `pp-expansion` beyond making and planning a study, and the options and output that all share.

Each group has a function that adds its parsers, followed by a function for each subcommand, whose docstring is its
help text.
"""

from __future__ import annotations

import argparse
import copy
import io
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.analysis.connection.options import connection_options
from pp_expansion.analysis.hosting import hosting_capacity
from pp_expansion.app.batch.many import plan_many
from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.horizon import Horizon, per_stage
from pp_expansion.files.settings import SETTINGS
from pp_expansion.files.study import read_study, write_study
from pp_expansion.files.writing import csv_bytes, write_files
from pp_expansion.prepare.adoption.placing import add_adoption
from pp_expansion.prepare.candidates import generate_candidates
from pp_expansion.present.folder import MANIFEST, load_result
from pp_expansion.present.plotting import plot_hosting_capacity
from pp_expansion.present.report import write_report
from pp_expansion.study.result import Result

AddCommand = Callable[[str, Callable[[argparse.Namespace], None]], argparse.ArgumentParser]
"""Adds a subcommand by its name and its function, and returns its parser."""

_ROWS_SHOWN = 40
"""A longer table is printed with a gap in its middle."""


# What several subcommands share.


_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_CONNECT_OPTIONS = (
    *("generation_mw", "load_mw", "year", "profile", "power_factor", "count", "vn_kv", "buses"),
    *("catalogue", "streets", "time_limit_s", "seed"),
)

_DEFAULT_DRAWS = 20


def given_options(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the options that were typed, so that the others keep the function's defaults."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def add_candidate_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what `generate_candidates` may offer."""
    parser.add_argument("--catalogue", metavar="FILE", type=Path, help="types and prices, as CSV or Excel")
    parser.add_argument(
        "--streets", metavar="FILE", type=Path, help="GeoJSON lines that new routes may follow"
    )


def _add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="a study, or a result with its plan")


def _read_source(folder: Path) -> tuple[pandapowerNet | Result, Horizon]:
    """Return the result in a folder, or else the net of the study in it, with its horizon."""
    if (folder / MANIFEST).is_file():
        result = load_result(folder)
        return result, result.horizon
    return read_study(folder)


def add_time_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--time-limit", metavar="S", dest="time_limit_s", type=float, help="in seconds")


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", type=Path, help="write the whole table to this .csv file")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is there")


def _check_output_file(option: str, path: Path | None, suffixes: tuple[str, ...], overwrite: bool) -> None:
    """Refuse before the work what writing would refuse after it."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InvalidInput(f"{option} {path}: must end in {' or '.join(suffixes)}.")
    if path.exists() and (path.is_dir() or not overwrite):
        raise InvalidInput(f"{option} {path}: exists already. Name another file, or give --overwrite.")


def _write_table(table: pd.DataFrame, path: Path | None) -> None:
    """Write the table as CSV, if a path was given. An index that has a name becomes a column."""
    if path is None:
        return
    is_unnamed = table.index.names == [None]
    _write_file(path, csv_bytes(table.reset_index(drop=is_unnamed), path.name))


def _write_file(path: Path, data: bytes) -> None:
    write_files(path.parent, {path.name: data})
    print(f"Wrote {path}.")


def print_fields(fields: Mapping[str, object]) -> None:
    """Print a line for each name and its value, with the values aligned."""
    width = max(map(len, fields))
    for name, value in fields.items():
        print(f"  {name:{width}}  {value}")


def _print_table(table: pd.DataFrame) -> None:
    print(table.to_string(max_rows=_ROWS_SHOWN, float_format=_number_text, na_rep="-"))


def _number_text(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def add_result_commands(add_command: AddCommand) -> None:
    """Add `report`, `waiting` and `advance`, which start from a saved result."""
    report = add_command("report", _report)
    waiting = add_command("waiting", _waiting)
    advance = add_command("advance", _advance)
    for parser in (report, waiting, advance):
        parser.add_argument(
            "result", metavar="RESULT", type=Path, help="the folder that plan --out has written"
        )

    report.add_argument("file", metavar="FILE", type=Path, help="ending in .html, .xlsx or .geojson")
    report.add_argument("--overwrite", action="store_true", help="replace a file that is there")

    waiting.add_argument("--jobs", metavar="NAME", nargs="+", help='only these, such as "Cable 1"')
    add_time_limit(waiting)
    _add_table_options(waiting)

    advance.add_argument("year", metavar="YEAR", type=int, help="at whose start the new study begins")
    advance.add_argument("folder", metavar="FOLDER", type=Path, help="where to put it")
    advance.add_argument("--overwrite", action="store_true", help="replace a study that is there")


def _report(arguments: argparse.Namespace) -> None:
    """Write a result as a page with a map, as a workbook, or as GeoJSON for a GIS."""
    write_report(load_result(arguments.result), arguments.file, overwrite=arguments.overwrite)
    print(f"Wrote {arguments.file}.")


def _waiting(arguments: argparse.Namespace) -> None:
    """Say what putting each job off by a year saves, and the most that flexibility may cost."""
    _check_output_file("--out", arguments.out, (".csv",), arguments.overwrite)
    result = load_result(arguments.result)
    table = result.worth_of_waiting(arguments.jobs, time_limit_s=arguments.time_limit_s)
    if table.empty:
        print("The plan builds nothing.")
    else:
        _print_table(table.drop(columns="place").set_index("name"))
    _write_table(table, arguments.out)


def _advance(arguments: argparse.Namespace) -> None:
    """Make the study of a later year, in which what a result has built until then exists."""
    net, horizon = load_result(arguments.result).advance(arguments.year)
    write_study(net, horizon, arguments.folder, overwrite=arguments.overwrite)
    print(f"Wrote the study from {arguments.year} on to {arguments.folder}.")
    if per_stage(horizon, horizon.budget)[0] == 0:
        print(f"{arguments.year} has a budget of 0. To allow building then, raise it in {SETTINGS}.")


def add_connection_commands(add_command: AddCommand) -> None:
    """Add `hosting` and `connect`, which say where something can be connected."""
    hosting = add_command("hosting", _hosting)
    connect = add_command("connect", _connect)
    for parser in (hosting, connect):
        _add_source(parser)
        parser.add_argument("--buses", metavar="BUS", nargs="+", type=int, help="only these buses")
        parser.add_argument(
            "--power-factor", metavar="PF", type=float, help="below 1 it draws reactive power"
        )
        add_time_limit(parser)
        _add_table_options(parser)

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
    add_candidate_options(connect)
    connect.add_argument("--seed", metavar="N", type=int, help="seed of the search")


def _hosting(arguments: argparse.Namespace) -> None:
    """Find how much more generation and load each bus can take."""
    _check_output_file("--out", arguments.out, (".csv",), arguments.overwrite)
    _check_output_file("--map", arguments.map, _PICTURE_SUFFIXES, arguments.overwrite)
    years = arguments.year or [None]
    if arguments.map and len(years) > 1:
        raise InvalidInput("--map: shows one year. Give one --year, or none.")
    grid, horizon = _read_source(arguments.folder)
    options = given_options(arguments, ("buses", "power_factor", "time_limit_s"))
    tables = {year: hosting_capacity(grid, horizon, year, **options) for year in years}
    table = pd.concat(tables, names=["year"]) if arguments.year else tables[None]
    _print_table(table)
    _write_table(table, arguments.out)
    if arguments.map:
        _write_hosting_map(grid, tables[years[0]], arguments.map)


def _write_hosting_map(grid: pandapowerNet | Result, capacity: pd.DataFrame, path: Path) -> None:
    """Draw the room for generation and for load side by side, into a file."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 7.5), layout="constrained")
    for ax, kind in zip(figure.subplots(1, 2), ("generation", "load"), strict=True):
        plot_hosting_capacity(grid, capacity, kind, ax)
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    _write_file(path, picture.getvalue())


def _connect(arguments: argparse.Namespace) -> None:
    """Find the best points at which to connect a plant or a load, and what each costs."""
    _check_output_file("--out", arguments.out, (".csv",), arguments.overwrite)
    grid, horizon = _read_source(arguments.folder)
    given = given_options(arguments, _CONNECT_OPTIONS)
    options = connection_options(grid, horizon, position=arguments.position, **given)
    shown = options.drop(columns="geo")
    for bus, row in zip(shown.index, shown.to_dict("records"), strict=True):
        print(f"bus {bus}")
        print_fields({name: _field_text(value) for name, value in row.items()})
    _write_table(options, arguments.out)


def _field_text(value: object) -> str:
    if pd.isna(value):
        return "-"
    return _number_text(value) if isinstance(value, float) else str(value)


def add_adoption_commands(add_command: AddCommand) -> None:
    """Add `adopt` and `spread`, which place heat pumps, wallboxes and PV in one draw, and in many."""
    adopt = add_command("adopt", _adopt)
    spread = add_command("spread", _spread)
    for parser in (adopt, spread):
        parser.add_argument("folder", metavar="FOLDER", type=Path, help="the study, which is not changed")
        parser.add_argument(
            "shares", metavar="SHARES", type=Path, help="CSV or Excel: year, heat_pump, wallbox, pv"
        )
        parser.add_argument("--seed", metavar="N", type=int, default=0, help="of the first draw")
        parser.add_argument(
            "--p-mw", metavar="DEVICE=MW", nargs="+", type=_device_size, help="peaks, such as wallbox=0.022"
        )
        parser.add_argument("--buses", metavar="BUS", nargs="+", type=int, help="the bus of each home")
        parser.add_argument(
            "--no-candidates", action="store_true", help="do not generate the candidates anew"
        )
        add_candidate_options(parser)

    adopt.add_argument("new", metavar="NEW", type=Path, help="where to put the study with the devices")
    adopt.add_argument("--overwrite", action="store_true", help="replace a study that is there")

    spread.add_argument(
        "--draws", metavar="N", type=int, default=_DEFAULT_DRAWS, help=f"by default {_DEFAULT_DRAWS}"
    )
    spread.add_argument("--time-limit", metavar="S", dest="time_limit_s", type=float, help="seconds for each")
    spread.add_argument("--gap", metavar="G", type=float, help="stop at this proven gap; 0.01 is 1 %%")
    spread.add_argument("--workers", metavar="N", type=int, help="draws to plan at once")
    spread.add_argument("--quiet", action="store_true", help="print no progress")
    _add_table_options(spread)


def _device_size(text: str) -> tuple[str, float]:
    device, _, p_mw = text.partition("=")
    try:
        return device, float(p_mw)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be like wallbox=0.022") from None


def _draw(
    net: pandapowerNet, horizon: Horizon, arguments: argparse.Namespace, seed: int
) -> tuple[pandapowerNet, pd.DataFrame]:
    """Return a copy of the net with one draw's devices and their candidates, and the table of the devices."""
    net = copy.deepcopy(net)
    candidate_options = given_options(arguments, ("catalogue", "streets"))
    if candidate_options and arguments.no_candidates:
        raise InvalidInput(f"--{next(iter(candidate_options))}: has no effect with --no-candidates.")
    sizes: dict[str, Any] | None = dict(arguments.p_mw) if arguments.p_mw else None
    placed = add_adoption(net, horizon, arguments.shares, seed=seed, p_mw=sizes, buses=arguments.buses)
    if not arguments.no_candidates:
        generate_candidates(net, horizon, **candidate_options)
    return net, placed


def _mention_placeholder_prices(arguments: argparse.Namespace) -> None:
    if not (arguments.no_candidates or arguments.catalogue):
        print("The generated candidates have placeholder prices; --catalogue takes your own.")


def _adopt(arguments: argparse.Namespace) -> None:
    """Make a study in which homes get heat pumps, wallboxes and PV by lot, from their shares in each year."""
    today, horizon = read_study(arguments.folder)
    net, placed = _draw(today, horizon, arguments, arguments.seed)
    write_study(net, horizon, arguments.new, overwrite=arguments.overwrite)
    counts = placed.groupby("device").homes.sum()
    added = ", ".join(f"{count:,} {device}" for device, count in counts.items()) or "no new device"
    print(f"Wrote a study with {added} to {arguments.new}.")
    _mention_placeholder_prices(arguments)


def _spread(arguments: argparse.Namespace) -> None:
    """Plan many such draws, and give the range of the cost and the investments that nearly all need."""
    _check_output_file("--out", arguments.out, (".csv",), arguments.overwrite)
    if arguments.draws < 1:
        raise InvalidInput(f"--draws: must be 1 or more, not {arguments.draws}.")
    today, horizon = read_study(arguments.folder)
    seeds = range(arguments.seed, arguments.seed + arguments.draws)
    studies = {seed: (_draw(today, horizon, arguments, seed)[0], horizon) for seed in seeds}
    options = given_options(arguments, ("time_limit_s", "gap", "workers"))
    spread = plan_many(studies, progress=not arguments.quiet, **options).spread()
    print(spread)
    _mention_placeholder_prices(arguments)
    _write_table(spread.investments, arguments.out)
