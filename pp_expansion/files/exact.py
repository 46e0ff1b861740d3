"""Tables as CSV and values as JSON, in a form that reads back exactly. Result folders are stored this way.

CSV has no types, so each table comes with a *layout* that JSON can hold: the number of ``rows``, and an entry for
each level of the ``index`` and each of the ``columns``. An entry has the ``name``, the ``dtype``, and under ``cells``
the Python type of the cells: one word if all have the same, or else a word for each.
"""

from __future__ import annotations

import csv
import datetime as dt
import io
import json
import math
import numbers
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import InvalidInput
from pp_expansion.files.decoding import read_bytes
from pp_expansion.files.guard import guard, unguard
from pp_expansion.files.writing import encode_for_excel


def encode_table(frame: pd.DataFrame) -> tuple[bytes, dict[str, Any]]:
    """Return a table as a CSV file and the layout that reads it back."""
    levels = _levels_to_store(frame.index)
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    encoded = [_encode_column(column) for column in (*levels, *columns)]
    stream = io.StringIO()
    csv.writer(stream).writerows(zip(*(texts for texts, _ in encoded), strict=True))
    entries = [entry for _, entry in encoded]
    layout = {"rows": len(frame), "index": entries[: len(levels)], "columns": entries[len(levels) :]}
    return encode_for_excel(stream.getvalue()), layout


def _levels_to_store(index: pd.Index) -> list[pd.Index]:
    """Return the levels of an index, or none if it only counts the rows."""
    if isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index))) and not index.name:
        return []
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _encode_column(column: pd.Series | pd.Index) -> tuple[list[str], dict[str, Any]]:
    """Return a column's title and cells as text, and its entry in the layout."""
    cells = [_to_text(value) for value in column.tolist()]
    types = [kind for kind, _ in cells]
    entry = {"name": encode_value(column.name), "dtype": str(column.dtype)}
    entry["cells"] = types[0] if len(set(types)) == 1 else " ".join(types)
    if isinstance(column.dtype, pd.CategoricalDtype):
        entry["categories"] = encode_value(list(column.dtype.categories))
        entry["ordered"] = column.dtype.ordered
    title = "index" if column.name is None else str(column.name)
    texts = [guard(text) if kind == "text" else text for kind, text in cells]
    return [guard(title), *texts], entry


def decode_table(path: Path, layout: dict[str, Any]) -> pd.DataFrame:
    """Read a file of `encode_table`. Raises InvalidInput if it no longer fits its layout."""
    data = read_bytes(path)
    entries = [*layout["index"], *layout["columns"]]
    n_rows = layout["rows"]
    try:
        lines = list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline="")))
        header, *rows = lines or [[]]
        if entries and len(rows) != n_rows:
            raise ValueError(f"it has {len(rows)} rows, not {n_rows}")
        by_column = zip(header, *rows, strict=True)
        series = [_decode_column(entry, cells[1:]) for entry, cells in zip(entries, by_column, strict=True)]
    except (ValueError, KeyError, csv.Error) as error:
        raise InvalidInput(
            f"{path}: was changed after it was saved ({error}). Restore it, or save the result again."
        ) from error
    n_levels = len(layout["index"])
    levels, columns = series[:n_levels], series[n_levels:]
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(n_rows))
    if columns:
        frame.columns = [column.name for column in columns]
    if levels:
        frame.index = pd.MultiIndex.from_arrays(levels) if n_levels > 1 else pd.Index(levels[0])
    return frame


def _decode_column(entry: dict[str, Any], cells: tuple[str, ...]) -> pd.Series:
    """Return the column that an entry of the layout describes, from its cells under the title."""
    types = entry["cells"].split()
    if len(types) == 1:
        types *= len(cells)
    values = [
        _FROM_TEXT[kind](unguard(cell) if kind == "text" else cell)
        for kind, cell in zip(types, cells, strict=True)
    ]
    dtype = entry["dtype"]
    if dtype == "category":
        dtype = pd.CategoricalDtype(decode_value(entry["categories"]), entry["ordered"])
    column = pd.Series(values, dtype=object, name=decode_value(entry["name"]))
    if ", " in entry["dtype"]:  # a time zone, as in "datetime64[ns, UTC]"
        column = pd.to_datetime(column, utc=True)
    return column.astype(dtype)


# Single values.

_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "text": str,
    "int": int,
    "float": lambda text: float(text or "nan"),
    "bool": lambda text: {"true": True, "false": False}[text.lower()],
    "none": lambda _: None,
    "na": lambda _: pd.NA,
    "nat": lambda _: pd.NaT,
    "timestamp": pd.Timestamp,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "json": lambda text: decode_value(json.loads(text)),
}


def _to_text(value: Any) -> tuple[str, str]:
    """Return the value's key in _FROM_TEXT and its text. An object of any other class becomes its text."""
    if isinstance(value, str):
        return "text", value
    if isinstance(value, bool | np.bool_):
        return "bool", "true" if value else "false"
    if isinstance(value, numbers.Integral):
        return "int", str(int(value))
    if isinstance(value, numbers.Real):
        return "float", "" if math.isnan(value) else repr(float(value))
    for kind, missing in (("none", None), ("na", pd.NA), ("nat", pd.NaT)):
        if value is missing:
            return kind, ""
    for kind, cls in (("timestamp", dt.datetime), ("date", dt.date), ("time", dt.time)):
        if isinstance(value, cls):
            return kind, value.isoformat()  # type: ignore[attr-defined]
    if isinstance(value, dt.timedelta):
        return "timedelta", pd.Timedelta(value).isoformat()
    if isinstance(value, tuple | list | Mapping):
        return "json", json.dumps(encode_value(value))
    return "text", str(value)


def encode_value(value: Any) -> Any:
    """Return the value as plain JSON or, where JSON lacks its type, as ``{type: content}``."""
    if isinstance(value, Mapping):
        return {"mapping": [[encode_value(key), encode_value(item)] for key, item in value.items()]}
    if isinstance(value, tuple | list | np.ndarray):
        items = [encode_value(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    kind, text = _to_text(value)
    is_plain = kind in ("text", "int", "bool", "none") or (kind == "float" and math.isfinite(value))
    return _FROM_TEXT[kind](text) if is_plain else {kind: text}


def decode_value(stored: Any) -> Any:
    """Return the value that `encode_value` was given. An array comes back as a list."""
    if isinstance(stored, list):
        return [decode_value(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    containers: dict[str, Any] = {"mapping": dict, "tuple": tuple}
    return containers[kind](decode_value(content)) if kind in containers else _FROM_TEXT[kind](content)
