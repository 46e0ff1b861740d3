"""Study folders: a pandapower net, a TOML file with the horizon, and tables that a person can edit."""

from __future__ import annotations

import difflib
import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.core.horizon import Horizon
from pp_expansion.files.decoding import Options
from pp_expansion.files.network import network_bytes, read_network
from pp_expansion.files.scenarios import load_labelled, load_scenarios
from pp_expansion.files.settings import SETTINGS, Settings, frame_fields, read_settings, settings_bytes
from pp_expansion.files.sheet import USER_PREFIX, name_key
from pp_expansion.files.tables import append_file, check_file, references_as_text, short_name
from pp_expansion.files.values import ElementFinder, check_spellings
from pp_expansion.files.writing import csv_bytes, write_files
from pp_expansion.network.kinds import input_tables
from pp_expansion.network.tables.cells import referred_table
from pp_expansion.network.tables.rows import read_rows, typed_frame
from pp_expansion.network.tables.schema import ANCHOR, TAG, VERSION_TABLE, Table, check_version
from pp_expansion.network.tables.toolbox import toolbox_notes
from pp_expansion.network.write.copies import deep_copy
from pp_expansion.network.write.undo import clear_plan

NETWORK = "network.json"
_READ_SUFFIXES = (".csv", ".xlsx")
_UNREAD_SUFFIXES = (".xls", ".xlsm", ".xlsb", ".ods", ".tsv", ".txt", ".numbers", "")
"""Files that may be meant as a table, but that cannot be read as one."""
_NAME_SIMILARITY = 0.75
"""From this ratio of difflib on, a file's name is taken for a misspelt name of a table."""


def read_study(folder: str | os.PathLike[str]) -> tuple[pandapowerNet, Horizon]:
    """Read a study folder.

    Parameters
    ----------
    folder : str or path
        Holds ``network.json``, ``study.toml``, and a .csv or .xlsx file for each table that has rows.

    Returns
    -------
    net : pandapowerNet
        With its candidates and forecasts.
    horizon : Horizon

    Raises
    ------
    InvalidInput
        Listing the faults of all files, each with its row and column.
    """
    folder = Path(folder)
    faults = Faults()
    if not (folder / SETTINGS).is_file():
        cause = f"has no {SETTINGS}" if folder.is_dir() else "is not a folder"
        raise InvalidInput(f"{folder}: {cause}. Make a study with write_study or `pp-expansion init`.")
    settings = read_settings(folder / SETTINGS, _table_names(), faults)
    paths = _find_tables(folder, faults)
    net = None
    with _recording_faults(faults):
        net = _read_net(folder / NETWORK)
    if net is not None:
        _read_tables(net, paths, settings, faults)
    horizon = _read_horizon(net, paths, settings, faults)
    faults.raise_any()
    assert net is not None and horizon is not None
    return net, horizon


def write_study(
    net: pandapowerNet, horizon: Horizon, folder: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a study folder that `read_study` reads back exactly.

    A table without rows is written as a header, to be filled in. If this raises, the folder is unchanged.

    Parameters
    ----------
    net : pandapowerNet
        Not changed. If it holds a plan, it is written without that.
    horizon : Horizon
        Its scenarios go to ``scenarios.csv``, and the rest to ``study.toml``.
    folder : str or path
        Made if it does not exist. Files in it that are no part of a study are left alone.
    overwrite : bool
        Whether to replace the files of a study that is there already.

    Raises
    ------
    InvalidInput
        If a row is faulty or stale, or if files would be replaced without `overwrite`.
    """
    check_version(net)
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    folder = Path(folder)
    faults = Faults()
    net = deep_copy(net)
    clear_plan(net)
    for note in toolbox_notes(net, input_tables()):
        warnings.warn(note, stacklevel=2)
    frames = {table.name: _frame_to_write(net, table, faults) for table in input_tables()}
    values = {field.name: getattr(horizon, field.name) for field in fields(horizon)}
    frames |= {name: value for name, value in values.items() if isinstance(value, pd.DataFrame)}
    for name, frame in frames.items():
        check_spellings(name, frame, faults)
    faults.raise_any()
    by_index = [table.name for table in input_tables() if _indices_are_ambiguous(net, table)]
    _remove_package_tables(net)

    files: dict[str, bytes | None] = {
        NETWORK: network_bytes(net),
        SETTINGS: settings_bytes(horizon, by_index),
    }
    files |= {f"{name}.csv": csv_bytes(frame, name) for name, frame in frames.items()}
    outdated = _files_to_replace(folder, overwrite)
    write_files(folder, dict.fromkeys(outdated) | files)


def update_tables(net: pandapowerNet, folder: Path, names: Collection[str]) -> None:
    """Write a net that was read from a study back into it, with these of its tables. No other file is touched."""
    faults = Faults()
    net = deep_copy(net)
    paths = _find_tables(folder, faults)
    settings = read_settings(folder / SETTINGS, _table_names(), faults)
    files: dict[str, bytes | None] = {}
    for table in input_tables():
        if table.name not in names or table.name not in net:
            continue
        path = paths.get(table.name, Path(f"{table.name}.csv"))
        frame = _frame_to_write(net, table, faults)
        check_spellings(table.name, frame, faults)
        _check_replaceable(net, table, path, settings.files[table.name], faults)
        files[path.name] = csv_bytes(frame, table.name)
    faults.raise_any()
    _remove_package_tables(net)
    write_files(folder, files | {NETWORK: network_bytes(net)})


def _check_replaceable(
    net: pandapowerNet, table: Table, path: Path, options: Options, faults: Faults
) -> None:
    """Record a fault if a table's file is a workbook, or if its options would misread the CSV that replaces it."""
    if path.suffix.lower() != ".csv":
        faults.add(
            path.name, None, "is a workbook, which is never replaced. Save it as CSV, and move it away."
        )
    elif options.decimal == "," or options.encoding or options.elements_by == "name":
        message = (
            f"is written with indices, decimal points and UTF-8, against [files.{table.name}] in {SETTINGS}."
        )
        faults.add(path.name, None, f"{message} Save it so, and remove that section.")
    elif _indices_are_ambiguous(net, table) and options.elements_by != "index":
        faults.add(
            SETTINGS, None, f'needs elements_by = "index" under [files.{table.name}] for the new rows.'
        )


@contextmanager
def _recording_faults(faults: Faults) -> Iterator[None]:
    """Record the faults of an InvalidInput instead of raising it, so that the other files are still checked."""
    try:
        yield
    except InvalidInput as error:
        faults.messages += error.faults


def _table_names() -> list[str]:
    return [*(table.name for table in input_tables()), *frame_fields()]


def _table_in(path: Path) -> str | None:
    """Return the name of the table that this file is read as."""
    names = [name for name in _table_names() if name_key(name) == name_key(path.stem)]
    return names[0] if names and path.suffix.lower() in _READ_SUFFIXES else None


def _visible_files(folder: Path) -> list[Path]:
    """Return the folder's files, but for hidden ones, lock files, and those set aside with an underscore."""
    return sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] not in ".~_")


def _find_tables(folder: Path, faults: Faults) -> dict[str, Path]:
    """Return the file of each table that has one. A file that only looks like a table's is a fault."""
    paths: dict[str, Path] = {}
    for path in _visible_files(folder):
        name = _table_in(path)
        if name in paths:
            faults.add(path.name, None, f"{paths[name].name} holds {name} too. Keep one of the two.")
        elif name:
            paths[name] = path
        elif meant := _table_meant_by(path):
            message = f"is not read. Save it as {meant}.csv or .xlsx, or set it aside as _{path.name}."
            faults.add(path.name, None, message)
    return paths


def _table_meant_by(path: Path) -> str | None:
    """Return the table for which a file with a wrong name or format, such as lines.xls, seems to be meant."""
    if path.suffix.lower() not in _READ_SUFFIXES + _UNREAD_SUFFIXES:
        return None
    stem = name_key(path.name.partition(".")[0])
    short_names = {
        name_key(short_name(table)) + end: table.name for table in input_tables() for end in ("", "s")
    }
    if stem in short_names:
        return short_names[stem]
    spellings = {name_key(name): name for name in _table_names()}
    near = [word for word in spellings if stem.startswith(word)]
    if not near:
        near = difflib.get_close_matches(stem, spellings, 1, _NAME_SIMILARITY)
    return spellings[near[0]] if near else None


def _read_net(path: Path) -> pandapowerNet:
    """Read a study's net, which must hold none of the tables that have files of their own."""
    net = read_network(path)
    clear_plan(net)
    held = [table.name for table in input_tables() if len(net.get(table.name, ()))]
    if held:
        raise InvalidInput(
            f"{path.name}: holds {listing(held)}, which a study keeps in files of their own. "
            "Make the study with write_study or `pp-expansion init`."
        )
    _remove_package_tables(net)
    return net


def _remove_package_tables(net: pandapowerNet) -> None:
    """Take this package's tables and tags out of the net."""
    for name in (VERSION_TABLE, *(table.name for table in input_tables())):
        net.pop(name, None)
    for table in net.values():
        if isinstance(table, pd.DataFrame) and TAG in table:
            del table[TAG]


def _read_tables(net: pandapowerNet, paths: dict[str, Path], settings: Settings, faults: Faults) -> None:
    """Add the rows of each table's file to the net."""
    failed: set[str] = set()
    for table in input_tables():
        if table.name not in paths:
            continue
        path = paths[table.name]
        options = settings.files[table.name]
        n_earlier_faults = len(faults.messages)
        with _recording_faults(faults):
            # References into a table that could not be read would only repeat its faults.
            if any(column.refers_to in failed for column in table.columns):
                check_file(net, references_as_text(table, failed), path, options)
            else:
                append_file(net, table, path, options)
        if len(faults.messages) > n_earlier_faults:
            failed.add(table.name)


def _read_horizon(
    net: pandapowerNet | None, paths: dict[str, Path], settings: Settings, faults: Faults
) -> Horizon | None:
    """Make the Horizon of the settings and of its tables' files; None if it cannot be made."""
    tables = [
        table for table in (net or {}).values() if isinstance(table, pd.DataFrame) and "profile" in table
    ]
    profiles = sorted({name for table in tables for name in table["profile"] if isinstance(name, str)})
    frames: dict[str, Any] = {}
    for name in frame_fields():
        if name not in paths:
            continue
        with _recording_faults(faults):
            if name == "scenarios":
                frame = load_scenarios(paths[name], settings.files[name], profiles)
            else:
                frame = load_labelled(paths[name], settings.files[name], name)
            if len(frame):
                frames[name] = frame
    if settings.horizon is None:
        return None
    for name in frames.keys() & settings.horizon.keys():
        faults.add(SETTINGS, None, f"{name} is set here and in {paths[name].name}. Keep one of the two.")
    try:
        return Horizon(**(settings.horizon | frames))
    except InvalidInput as error:
        faults.messages += [fault.replace("horizon:", f"{SETTINGS} [horizon]:", 1) for fault in error.faults]
        return None


def _frame_to_write(net: pandapowerNet, table: Table, faults: Faults) -> pd.DataFrame:
    """Return a table's checked rows, with a "#" before each column that the user has added."""
    frame = typed_frame(table, read_rows(net, table, faults))
    if len(frame) and not faults.messages:
        for name in net[table.name].columns.difference([*table.names, ANCHOR, TAG], sort=False):
            frame[f"{USER_PREFIX}{name}"] = net[table.name][name].array
    return frame


def _indices_are_ambiguous(net: pandapowerNet, table: Table) -> bool:
    """Whether an index that the table refers to could be read as the name of another element."""
    rows = net[table.name].to_dict("records") if table.name in net else []
    targets = {referred_table(column, cells) for column in table.columns for cells in rows} - {None}
    return any(ElementFinder(net, str(target), Options()).has_names_like_indices() for target in targets)


def _files_to_replace(folder: Path, overwrite: bool) -> list[str]:
    """Return the files of the study that is in the folder, if they may be replaced."""
    if folder.exists() and not folder.is_dir():
        raise InvalidInput(f"{folder}: is a file. Name a folder for the study.")
    files = _visible_files(folder) if folder.exists() else []
    study_files = [path.name for path in files if path.name.lower() in (NETWORK, SETTINGS) or _table_in(path)]
    if study_files and not overwrite:
        raise InvalidInput(
            f"{folder}: already holds {listing(study_files, 3)}. Choose another folder, or ask to overwrite them."
        )
    workbooks = [name for name in study_files if name.lower().endswith(".xlsx")]
    if workbooks:
        raise InvalidInput(
            f"{folder}: {listing(workbooks)} would clash with the CSV of the same table, and a workbook is "
            "never replaced, as it may hold more than the table. Move it away, or choose another folder."
        )
    return study_files
