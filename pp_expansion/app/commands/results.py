"""`report`, `waiting` and `advance`: what can be done with a saved result."""

from __future__ import annotations

import argparse
from pathlib import Path

from pp_expansion.app.commands import shared
from pp_expansion.core.horizon import per_stage
from pp_expansion.files.settings import SETTINGS
from pp_expansion.files.study import write_study
from pp_expansion.present.folder import load_result
from pp_expansion.present.report import write_report


def add_commands(command: shared.Command) -> None:
    report, waiting, advance = (
        command("report", _report),
        command("waiting", _waiting),
        command("advance", _advance),
    )
    for parser in (report, waiting, advance):
        parser.add_argument(
            "result", metavar="RESULT", type=Path, help="the folder that plan --out has written"
        )

    report.add_argument("file", metavar="FILE", type=Path, help="ending in .html, .xlsx or .geojson")
    report.add_argument("--overwrite", action="store_true", help="replace a file that is there")

    waiting.add_argument("--jobs", metavar="NAME", nargs="+", help='only these, such as "Cable 1"')
    shared.add_time_limit(waiting)
    shared.add_table_options(waiting)

    advance.add_argument("year", metavar="YEAR", type=int, help="at whose start the new study begins")
    advance.add_argument("folder", metavar="FOLDER", type=Path, help="where to put it")
    advance.add_argument("--overwrite", action="store_true", help="replace a study that is there")


def _report(arguments: argparse.Namespace) -> None:
    """Write a result as a page with a map, as a workbook, or as GeoJSON for a GIS."""
    write_report(load_result(arguments.result), arguments.file, overwrite=arguments.overwrite)
    print(f"Wrote {arguments.file}.")


def _waiting(arguments: argparse.Namespace) -> None:
    """Say what putting each job off by a year saves, and the most that flexibility may cost."""
    shared.check_file("--out", arguments.out, (".csv",), arguments.overwrite)
    table = load_result(arguments.result).worth_of_waiting(
        arguments.jobs, time_limit_s=arguments.time_limit_s
    )
    if table.empty:
        print("The plan builds nothing.")
    else:
        shared.print_table(table.drop(columns="place").set_index("name"))
    shared.write_table(table, arguments.out)


def _advance(arguments: argparse.Namespace) -> None:
    """Make the study of a later year, in which what a result has built until then exists."""
    net, horizon = load_result(arguments.result).advance(arguments.year)
    write_study(net, horizon, arguments.folder, overwrite=arguments.overwrite)
    print(f"Wrote the study from {arguments.year} on to {arguments.folder}.")
    if per_stage(horizon, horizon.budget)[0] == 0:
        print(f"{arguments.year} has a budget of 0. To allow building then, raise it in {SETTINGS}.")
