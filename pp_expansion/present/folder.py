"""Result folders: a CSV file per table, pandapower nets, and the *manifest*, a JSON file that describes them.

The manifest has the result's single values, the horizon, each table's layout (see `files/exact.py`), and the list of
the folder's files. Only files on that list are ever replaced.
"""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from pp_expansion.core.errors import InvalidInput, listing
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import Rules, as_n_minus_1, as_stored
from pp_expansion.files.exact import decode_table, decode_value, encode_table, encode_value
from pp_expansion.files.network import network_bytes, read_network
from pp_expansion.files.settings import changed_rules
from pp_expansion.files.writing import write_files
from pp_expansion.present.report import write_report
from pp_expansion.present.report.gis import coordinate_fault
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.record import TABLES, inputs_of, later_tables
from pp_expansion.study.result import Result, saves_results

MANIFEST = "result.json"
RESULT_VERSION = 1
_FORMAT = "pp_expansion result"
_INPUT_NET = "input_net.json"
_SERIES = "input_series"
_REPORTS = ("report.html", "plan.xlsx")
_GEOJSON = "plan.geojson"


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` or `plan_many` wrote.

    Parameters
    ----------
    folder : str or path
        Holds ``result.json`` and the files that it lists.

    Returns
    -------
    Result
        With the tables, the horizon and the nets of the one that was saved.

    Raises
    ------
    InvalidInput
        If the folder holds no result, a damaged one, or one from a later release.
    """
    folder = Path(folder)
    manifest = read_manifest(folder)
    if manifest is None:
        cause = f"has no readable {MANIFEST}" if folder.is_dir() else "is not a folder"
        raise InvalidInput(f"{folder}: {cause}. Name a folder that Result.save wrote.")
    try:
        if manifest["format_version"] > RESULT_VERSION:
            raise InvalidInput(
                f"{folder}: the result has format_version {manifest['format_version']}, and this release "
                f"reads up to {RESULT_VERSION}. Upgrade pp_expansion."
            )
        return _read_result(folder, manifest)
    except InvalidInput:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InvalidInput(f"{folder / MANIFEST}: is damaged ({error!r}). Save the result again.") from error


@saves_results
def save_result(
    result: Result, folder: str | os.PathLike[str], overwrite: bool, reports: bool = True
) -> None:
    """Write a result folder. An error leaves it unchanged, and Ctrl-C leaves it wholly old or wholly new."""
    files_to_replace(Path(folder), overwrite)
    store_result(result_files(result, reports), Path(folder), overwrite)


def result_files(result: Result, reports: bool, fingerprint: str | None = None) -> dict[str, bytes]:
    """Return the content of a result folder. `fingerprint` lets a later run recognise the same study."""
    inputs = inputs_of(result)
    files: dict[str, bytes] = {}

    def add_table(name: str, frame: pd.DataFrame) -> dict[str, Any]:
        """Add a table's file, and return its layout."""
        files[f"{name}.csv"], layout = encode_table(frame)
        return layout

    horizon, frames = _horizon_to_store(inputs.horizon)
    files[_INPUT_NET] = network_bytes(inputs.net)
    files |= {f"net_{year}.json": network_bytes(result.net(year)) for year in inputs.horizon.years}
    if reports:
        files |= _report_files(result)
    manifest = {
        "format": _FORMAT,
        "format_version": RESULT_VERSION,
        **{name: encode_value(getattr(result, name)) for name in ("status", "cost", "bound", "seconds")},
        "work": result.work,
        "stopped_by": result.stopped_by,
        "notes": list(result.notes),
        "candidates": inputs.candidates,
        "reconfigure": inputs.reconfigure,
        "n_minus_1": encode_value(as_stored(inputs.n_minus_1)),
        "fingerprint": fingerprint,
        "horizon": {name: encode_value(value) for name, value in horizon.items()},
        "input_tables": {name: add_table(f"input_{name}", frame) for name, frame in frames.items()},
        "tables": {name: add_table(name, getattr(result, name)) for name in TABLES},
    }
    if inputs.series is not None:
        manifest["series"] = add_table(_SERIES, inputs.series)
    manifest["files"] = sorted(files)
    return {MANIFEST: json.dumps(manifest, indent=1, allow_nan=False).encode() + b"\n"} | files


def _horizon_to_store(horizon: Horizon) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Return the fields of a horizon that go into the manifest, and those that are tables."""
    values = {field.name: getattr(horizon, field.name) for field in fields(Horizon)}
    frames = {name: value for name, value in values.items() if isinstance(value, pd.DataFrame)}
    settings = {name: value for name, value in values.items() if name not in frames}
    rules = changed_rules(settings.pop("rules"))
    if rules:
        settings["rules"] = rules
    if settings["currency"] is None:  # so that a release without currencies can read it
        del settings["currency"]
    return settings, frames


def store_result(files: Mapping[str, bytes], folder: Path, overwrite: bool) -> None:
    """Put the files of `result_files` in place of the folder's result, leaving all else in it."""
    old = files_to_replace(folder, overwrite)
    foreign = [name for name in files if name not in old and os.path.lexists(folder / name)]
    if foreign:
        raise InvalidInput(
            f"{folder}: {listing(foreign)} is no part of the result there, and would be replaced. "
            "Move it away, or choose another folder."
        )
    write_files(folder, dict.fromkeys(old) | dict(files))


def files_to_replace(folder: Path, overwrite: bool) -> list[str]:
    """Return the files of the result that is in the folder, or raise if no result may be written there."""
    if folder.exists() and not folder.is_dir():
        raise InvalidInput(f"{folder}: is a file. Name a folder for the result.")
    present = sorted(path.name for path in folder.glob("[!.]*"))
    if not present:
        return []
    manifest = read_manifest(folder)
    if manifest is None or not isinstance(manifest.get("files"), list):
        raise InvalidInput(
            f"{folder}: holds {listing(present, 3)} and no result, so it is never overwritten. "
            "Choose a new or empty folder."
        )
    if not overwrite:
        raise InvalidInput(
            f"{folder}: already holds a result. Choose another folder, or ask to overwrite it."
        )
    return [MANIFEST, *(name for name in present if name in manifest["files"])]


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """Return the folder's result.json, or None if it has none that this package wrote."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return None
    return manifest if isinstance(manifest, dict) and manifest.get("format") == _FORMAT else None


def _report_files(result: Result) -> dict[str, bytes]:
    """Return the page and the workbook, and the GeoJSON too if a GIS can place it unaided."""
    names = _REPORTS if coordinate_fault(result) else (*_REPORTS, _GEOJSON)
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            write_report(result, Path(scratch, name))
        return {name: Path(scratch, name).read_bytes() for name in names}


def _read_horizon(folder: Path, manifest: dict[str, Any]) -> Horizon:
    """Return the stored horizon. A setting that this release does not know is a fault."""
    settings = {name: decode_value(value) for name, value in manifest["horizon"].items()}
    layouts = manifest["input_tables"]
    known = [field.name for field in fields(Horizon)]
    for name in known:
        if name in layouts:
            settings[name] = decode_table(folder / f"input_{name}.csv", layouts[name])
    rules = settings.pop("rules", {})
    unknown = {*settings, *layouts} - set(known)
    unknown |= {f"rules.{name}" for name in rules.keys() - {field.name for field in fields(Rules)}}
    if unknown:
        raise InvalidInput(f"{folder}: its horizon sets {listing(sorted(unknown))}. Upgrade pp_expansion.")
    return Horizon(**settings, rules=Rules(**rules))


def _read_result(folder: Path, manifest: dict[str, Any]) -> Result:
    """Return the stored result. A damaged manifest raises whatever its reading runs into."""
    horizon = _read_horizon(folder, manifest)
    kinds = manifest["candidates"]
    layouts = manifest["tables"]
    inputs = Inputs(
        read_network(folder / _INPUT_NET),
        horizon,
        None if kinds is None else tuple(kinds),
        manifest["reconfigure"],
        as_n_minus_1(decode_value(manifest.get("n_minus_1"))),
        decode_table(folder / f"{_SERIES}.csv", manifest["series"]) if "series" in manifest else None,
    )
    # A result of an earlier release lacks the tables that were added since.
    tables = {name: pd.DataFrame() for name in TABLES} | later_tables()
    tables |= {
        name: decode_table(folder / f"{name}.csv", layouts[name]) for name in TABLES if name in layouts
    }
    scalars = {name: decode_value(manifest[name]) for name in ("status", "cost", "bound", "seconds")}
    scalars |= {name: manifest.get(name) for name in ("work", "stopped_by")}
    return Result(**scalars, **tables, notes=tuple(manifest["notes"]), _inputs=inputs)
