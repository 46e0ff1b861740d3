"""Tables as CSV and values as JSON, in a form that reads back exactly."""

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


def encode_table(frame: pd.DataFrame) -> tuple[bytes, dict[str, Any]]:
    """Return a table as a CSV file and the layout that reads it back."""
    index = frame.index
    is_plain = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(frame))) and not index.name
    levels = [] if is_plain else [index.get_level_values(level) for level in range(index.nlevels)]
    layouts, texts = [], []
    for column in (*levels, *(frame.iloc[:, at] for at in range(frame.shape[1]))):
        cells = [_to_text(value) for value in column.tolist()]
        types = [kind for kind, _ in cells]
        layout = {"name": encode_value(column.name), "dtype": str(column.dtype)}
        layout["cells"] = types[0] if len(set(types)) == 1 else " ".join(types)
        if isinstance(column.dtype, pd.CategoricalDtype):
            layout |= {
                "categories": encode_value(list(column.dtype.categories)),
                "ordered": column.dtype.ordered,
            }
        layouts.append(layout)
        title = "index" if column.name is None else str(column.name)
        texts.append([guard(title), *(guard(text) if kind == "text" else text for kind, text in cells)])
    csv.writer(stream := io.StringIO()).writerows(zip(*texts, strict=True))
    text = stream.getvalue()
    # Excel takes a file for UTF-8 only if it has the byte-order mark.
    data = text.encode("ascii" if text.isascii() else "utf-8-sig")
    return data, {"rows": len(frame), "index": layouts[: len(levels)], "columns": layouts[len(levels) :]}


def decode_table(path: Path, layout: dict[str, Any]) -> pd.DataFrame:
    data, specs, n_rows = read_bytes(path), [*layout["index"], *layout["columns"]], layout["rows"]
    try:
        header, *rows = list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline=""))) or [[]]
        if specs and len(rows) != n_rows:
            raise ValueError(f"it has {len(rows)} rows, not {n_rows}")
        columns = zip(specs, zip(header, *rows, strict=True), strict=True)
        series = [_read_column(spec, cells[1:]) for spec, cells in columns]
    except (ValueError, KeyError, csv.Error) as error:
        raise InvalidInput(
            f"{path}: was changed after it was saved ({error}). Restore it, or save the result again."
        ) from error
    levels, series = series[: len(layout["index"])], series[len(layout["index"]) :]
    frame = pd.DataFrame(dict(enumerate(series)), index=pd.RangeIndex(n_rows))
    frame.columns = [column.name for column in series] or frame.columns
    if levels:
        frame.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return frame


def _read_column(spec: dict[str, Any], cells: tuple[str, ...]) -> pd.Series:
    types, dtype = spec["cells"].split(), spec["dtype"]
    pairs = zip(types * len(cells) if len(types) == 1 else types, cells, strict=True)
    values = [_FROM_TEXT[kind](unguard(cell) if kind == "text" else cell) for kind, cell in pairs]
    if dtype == "category":
        dtype = pd.CategoricalDtype(decode_value(spec["categories"]), spec["ordered"])
    column = pd.Series(values, dtype=object, name=decode_value(spec["name"]))
    return (pd.to_datetime(column, utc=True) if ", " in spec["dtype"] else column).astype(dtype)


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
    if isinstance(stored, list):
        return [decode_value(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    containers: dict[str, Any] = {"mapping": dict, "tuple": tuple}
    return containers[kind](decode_value(content)) if kind in containers else _FROM_TEXT[kind](content)
