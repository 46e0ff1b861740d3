"""What the subcommands have in common: their options, their sources and their tables."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.horizon import Horizon
from pp_expansion.files.study import read_study
from pp_expansion.files.writing import csv_bytes, write_files
from pp_expansion.present.folder import MANIFEST, load_result
from pp_expansion.study.result import Result

Command = Callable[[str, Callable[[argparse.Namespace], None]], argparse.ArgumentParser]
"""Adds a subcommand by its name and its function, and returns its parser."""

_ROWS_SHOWN = 40


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the options that were typed, so that the others keep the function's defaults."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def add_offer_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--catalogue", metavar="FILE", type=Path, help="types and prices, as CSV or Excel")
    parser.add_argument(
        "--streets", metavar="FILE", type=Path, help="GeoJSON lines that new routes may follow"
    )


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="a study, or a result with its plan")


def read_source(folder: Path) -> tuple[pandapowerNet | Result, Horizon]:
    if (folder / MANIFEST).is_file():
        return (result := load_result(folder)), result.horizon
    return read_study(folder)


def add_time_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--time-limit", metavar="S", dest="time_limit_s", type=float, help="in seconds")


def add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", type=Path, help="write the whole table to this .csv file")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is there")


def check_file(option: str, path: Path | None, suffixes: tuple[str, ...], overwrite: bool) -> None:
    """Refuse before the work what writing would refuse after it."""
    if path is not None and path.suffix.lower() not in suffixes:
        raise InvalidInput(f"{option} {path}: must end in {' or '.join(suffixes)}.")
    if path is not None and path.exists() and (path.is_dir() or not overwrite):
        raise InvalidInput(f"{option} {path}: exists already. Name another file, or give --overwrite.")


def write_table(table: pd.DataFrame, path: Path | None) -> None:
    if path is not None:
        write_file(path, csv_bytes(table.reset_index(drop=table.index.names == [None]), path.name))


def write_file(path: Path, data: bytes) -> None:
    write_files(path.parent, {path.name: data})
    print(f"Wrote {path}.")


def print_table(table: pd.DataFrame) -> None:
    print(table.to_string(max_rows=_ROWS_SHOWN, float_format=as_number, na_rep="-"))


def as_number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
