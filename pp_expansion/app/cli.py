"""The `pp-expansion` command, and its subcommands that make and plan a study. The others are in `commands.py`.

The docstring of a subcommand's function is its help text.
"""

from __future__ import annotations

import argparse
import datetime as dt
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.app import commands
from pp_expansion.core.errors import ExpansionError, InvalidInput, listing
from pp_expansion.core.horizon import Horizon, scenario_table
from pp_expansion.files.network import read_network
from pp_expansion.files.settings import SETTINGS, changed_rules
from pp_expansion.files.study import read_study, update_tables, write_study
from pp_expansion.network.kinds import candidate_kinds, input_tables
from pp_expansion.network.study import read_problem
from pp_expansion.prepare.candidates import generate_candidates
from pp_expansion.prepare.candidates.choices import MEASURES
from pp_expansion.prepare.candidates.writing import TABLES
from pp_expansion.present.folder import files_to_replace
from pp_expansion.study.planning import plan

# Exit statuses.
_NO_PLAN = 1
_BAD_INPUT = 2
_INTERRUPTED = 130

_EXAMPLE_SCENARIOS = {
    "peak load": (300.0, 1.0, 0.0),
    "day": (4400.0, 0.6, 0.3),
    "night": (3760.0, 0.35, 0.05),
    "peak generation": (300.0, 0.3, 1.0),
}
"""Assumed hours, and factors on the loads and generators. The losses of a year are about 28 % of those at the peak."""
_ALWAYS_COUNTED = ("bus", "line", "trafo", "ext_grid", "load", "sgen")
_COUNTED_IF_ANY = ("trafo3w", "impedance", "gen", "xward", "controller")
_GENERATE_OPTIONS = ("catalogue", "measures", "streets", "sites")
_PLAN_OPTIONS = ("time_limit_s", "work_limit", "gap", "method", "solver", "candidates", "seed", "threads")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name. By default those of this process.

    Returns
    -------
    int
        The exit status: 0 on success, 1 if there is no plan, 2 for faulty input, 130 if interrupted.
    """
    with _ignoring_closed_pipes():
        return _run(argv)


def _run(argv: Sequence[str] | None) -> int:
    """Run the subcommand, print its warnings and errors, and return the exit status."""
    try:
        arguments = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except ExpansionError as error:
        print(f"error: {error}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InvalidInput) else _NO_PLAN
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pp-expansion", description="Least-cost expansion planning for pandapower distribution grids."
    )
    parser.add_argument("--version", action="version", version=version("pp_expansion"))
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(name: str, run: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        summary = inspect.getdoc(run)
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(run=run)
        return subparser

    _add_study_commands(add_command)
    _add_plan_command(add_command)
    commands.add_result_commands(add_command)
    commands.add_connection_commands(add_command)
    commands.add_adoption_commands(add_command)
    return parser


def _add_study_commands(add_command: commands.AddCommand) -> None:
    """Add `init`, `check` and `generate`."""
    init = add_command("init", _init)
    init.add_argument("net", metavar="NET", type=Path, help="a pandapower JSON, Excel or SQLite file")
    init.add_argument("folder", metavar="FOLDER", type=Path, help="where to put the study")
    init.add_argument("--no-candidates", action="store_true", help="leave the candidate tables as they are")

    check = add_command("check", _check)
    check.add_argument("folder", metavar="FOLDER", type=Path, help="the study")

    generate = add_command("generate", _generate)
    generate.add_argument("folder", metavar="FOLDER", type=Path, help="the study")
    commands.add_candidate_options(generate)
    generate.add_argument(
        "--measures", metavar="NAME", nargs="+", help=f"offer only these of: {listing(MEASURES, 20)}"
    )
    generate.add_argument(
        "--sites", metavar="BUS", nargs="+", type=int, help="buses for new primary substations"
    )


def _add_plan_command(add_command: commands.AddCommand) -> None:
    parser = add_command("plan", _plan)
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="the study")
    parser.add_argument("--out", metavar="DIR", type=Path, help="save the result in this new or empty folder")
    parser.add_argument("--overwrite", action="store_true", help="replace a result that is in DIR")
    commands.add_time_limit(parser)
    parser.add_argument(
        "--work-limit", metavar="N", type=int, help="the work of an earlier run gives its plan again"
    )
    parser.add_argument("--gap", metavar="G", type=float, help="stop at this proven gap; 0.001 is 0.1 %%")
    parser.add_argument("--method", metavar="M", help="such as auto, milp or tabu")
    parser.add_argument("--solver", metavar="S", help="highs, cbc, or another that Pyomo knows")
    parser.add_argument(
        "--candidates",
        metavar="KIND",
        nargs="+",
        help=f"build only these of: {listing(candidate_kinds(), 20)}",
    )
    parser.add_argument("--seed", metavar="N", type=int, help="seed of the search")
    parser.add_argument("--threads", metavar="N", type=int, help="cores to use")
    parser.add_argument("--quiet", action="store_true", help="print the result but no progress")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _has_candidate_tables(net: pandapowerNet) -> bool:
    return any(table.name in net for table in candidate_kinds().values())


def _init(arguments: argparse.Namespace) -> None:
    """Make an editable study from a pandapower file."""
    net = read_network(arguments.net)
    year = dt.date.today().year + 1
    horizon = Horizon(
        years=[year, year + 5, year + 10],
        end_year=year + 15,
        discount_rate=0.05,
        load_growth=0.02,
        loss_price_per_mwh=80.0,
        scenarios=pd.DataFrame.from_dict(
            _EXAMPLE_SCENARIOS, orient="index", columns=["hours", "load", "sgen"]
        ),
        switching_cost=1000.0,
    )
    step = "List what may be built in the candidate_*.csv files."
    if not arguments.no_candidates and not _has_candidate_tables(net):
        try:
            generate_candidates(net, horizon)
            step = "Edit the candidate_*.csv files. Their rows are proposals for that growth, at indicative prices."
            step += " `pp-expansion generate` renews them."
        except InvalidInput as error:
            warnings.warn(f"no candidates were proposed: {error}", stacklevel=1)
    write_study(net, horizon, arguments.folder)
    print(f"Wrote a study of {len(net.bus):,} buses to {arguments.folder}. Next:")
    print(f"1. Replace the example years, rates and prices in {arguments.folder / SETTINGS}.")
    print("2. Check the assumed hours and factors in scenarios.csv. They take the net's powers as its peaks.")
    print(f"3. {step}")
    print(f"4. Run: pp-expansion check {arguments.folder}")


def _check(arguments: argparse.Namespace) -> None:
    """Report every fault of a study, without planning."""
    net, horizon = read_study(arguments.folder)
    study = read_problem(net, horizon)
    scenarios = scenario_table(horizon)
    tables = [*_ALWAYS_COUNTED, *(name for name in _COUNTED_IF_ANY if len(net.get(name, ())))]
    summary = {
        "net": ", ".join(f"{len(net[name]):,} {name}" for name in tables),
        "stages": f"{listing(horizon.years, 20)}, until the end of {horizon.end_year - 1}",
        "scenarios": f"{len(scenarios):,}, for {scenarios['hours'].sum():,.0f} hours a year",
    }
    rules = changed_rules(horizon.rules)
    if rules:
        summary["rules"] = ", ".join(f"{name}={value}" for name, value in rules.items())
    summary |= {table.name: f"{len(net[table.name]):,}" for table in input_tables() if table.name in net}
    print(f"{arguments.folder}: no faults found.")
    commands.print_fields(summary)
    notes = list(study.notes)
    if not _has_candidate_tables(net):
        notes.append("There are no candidates, so a plan can only switch and dispatch what exists.")
    for note in notes:
        print(f"note: {note}")


def _generate(arguments: argparse.Namespace) -> None:
    """Replace the generated candidates of a study by those that it needs now. Your own rows stay."""
    net, horizon = read_study(arguments.folder)
    offered = generate_candidates(net, horizon, **commands.given_options(arguments, _GENERATE_OPTIONS))
    update_tables(net, arguments.folder, TABLES)
    if offered.candidates.any():
        print(offered[offered.candidates > 0].to_string())
    else:
        print("Nothing needs to be offered.")
    prices = "" if arguments.catalogue else " Their prices are indicative; --catalogue takes your own."
    print(f"Wrote the candidates to {arguments.folder}.{prices}")


def _plan(arguments: argparse.Namespace) -> None:
    """Plan a study and print the result."""
    if arguments.out is not None:
        _check_destination(arguments.out, arguments.folder, arguments.overwrite)
    net, horizon = read_study(arguments.folder)
    given = commands.given_options(arguments, _PLAN_OPTIONS)
    result = plan(net, horizon, inplace=False, progress=not arguments.quiet, **given)
    print(result)
    if arguments.out is not None:
        result.save(arguments.out, overwrite=arguments.overwrite)
        print(f"Saved to {arguments.out}.")


def _check_destination(out: Path, study: Path, overwrite: bool) -> None:
    """Refuse before a long solve what saving would refuse after it."""
    if study.resolve().is_relative_to(out.resolve()):
        raise InvalidInput(
            f"--out {out}: holds the study itself. Name another folder, such as {study / 'result'}."
        )
    nearest = next(path for path in (out, *out.resolve().parents) if path.exists())
    if not nearest.is_dir():
        raise InvalidInput(f"--out {out}: {nearest} is a file. Name a folder.")
    if not os.access(nearest, os.W_OK):
        raise InvalidInput(f"--out {out}: {nearest} may not be written to. Name another folder.")
    files_to_replace(out, overwrite)


@contextmanager
def _ignoring_closed_pipes() -> Iterator[None]:
    """Drop what is printed into a closed pipe, such as that to `head`, so that the command still writes its files."""
    out: Any = sys.stdout and _PipeSafeStream(sys.stdout)
    errors: Any = sys.stderr and _PipeSafeStream(sys.stderr)
    with redirect_stdout(out), redirect_stderr(errors):
        try:
            yield
        finally:
            for stream in filter(None, (out, errors)):
                stream.flush()


class _PipeSafeStream:
    """A text stream that goes on into the null device once its reader has closed the pipe."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._until_closed():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._until_closed():
            self._stream.flush()

    @contextmanager
    def _until_closed(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            # Python flushes the stream once more as it exits, and would complain then.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
