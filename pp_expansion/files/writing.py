"""Writes CSV text that reads back exactly, and sets of files that appear whole or not at all."""

from __future__ import annotations

import csv
import datetime as dt
import io
import numbers
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.files.guard import guard
from pp_expansion.network.tables.cells import is_empty


def csv_bytes(frame: pd.DataFrame, name: str) -> bytes:
    """Return the table `name` as a CSV file whose first column is the index."""
    titles = [str(title) for title in frame]
    rows = [["index", *(title if title.startswith("#") else guard(title) for title in titles)]]
    for label, *cells in frame.astype(object).itertuples(name=None):
        try:
            rows.append([_cell_text(value) for value in (label, *cells)])
        except ValueError as fault:
            raise InvalidInput(f"{name} {label}: {fault}") from None
    lines = []
    for row in rows:
        # The csv module quotes only the characters of its own line ending, so it is given both.
        line = io.StringIO()
        csv.writer(line, lineterminator="\r\n").writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return encode_for_excel("".join(lines))


def encode_for_excel(text: str) -> bytes:
    """Encode as UTF-8, with the byte-order mark that Excel needs for anything but ASCII."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _cell_text(value: Any) -> str:
    if isinstance(value, tuple) or np.ndim(value) > 0:
        raise ValueError(f"{value!r} cannot be written to a cell. Use a number or text.")
    if is_empty(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return repr(float(value))
    return value.isoformat() if isinstance(value, dt.date) else guard(str(value))


@uninterrupted()
def write_files(folder: Path, files: Mapping[str, bytes | None]) -> None:
    """Give the folder these files, and remove those that are None. On an error it stays as it was.

    All files are first written into a scratch folder on the same disk, and then only moved.
    """
    try:
        folder_exists = folder.is_dir()
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".writing-", dir=folder if folder_exists else folder.parent
        ) as scratch:
            new = Path(scratch, "new")
            old = Path(scratch, "old")
            new.mkdir()
            old.mkdir()
            for name, data in files.items():
                if data is not None:
                    (new / name).write_bytes(data)
            if not folder_exists:
                new.rename(folder)
                return
            moves_out = [(folder / name, old / name) for name in files if (folder / name).is_file()]
            moves_in = [(path, folder / path.name) for path in sorted(new.iterdir())]
            _move_all(moves_out + moves_in)
    except OSError as error:
        raise InvalidInput(
            f"{folder}: cannot be written ({error.strerror}), and is unchanged. "
            "Close any of its files that a spreadsheet has open, or choose another folder."
        ) from error


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Move each source to its target. If a move fails, undo those that were made."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                os.replace(target, source)
        raise
