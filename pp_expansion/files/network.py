"""pandapower's own files."""

from __future__ import annotations

import json
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.network_structure import get_structure_dict

from pp_expansion.core.errors import InvalidInput
from pp_expansion.files.decoding import decode, read_bytes
from pp_expansion.files.inverters import encode_models, restore_models

_MODELS = "expansion_inverter_models"
"""A key beside the net in its JSON file, which pandapower passes over."""


def read_network(path: Path) -> pp.pandapowerNet:
    """Read a net that pandapower saved as JSON, Excel or SQLite."""
    data = read_bytes(path)
    is_sqlite, is_excel = data.startswith(b"SQLite format"), data.startswith(b"PK")
    text = "" if is_sqlite or is_excel else decode(data, path.name)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            if is_sqlite:
                net = pp.from_sqlite(str(path))
            elif is_excel:
                net = pp.from_excel(str(path))
            else:
                net = pp.from_json_string(_without_blank_tables(text), convert=True)
                if _MODELS in text:
                    restore_models(net, json.loads(text).get(_MODELS, []))
        if not isinstance(net, pp.pandapowerNet) or net.bus.empty:
            raise ValueError("it has no buses")
    except Exception as error:  # pandapower's readers raise whatever their parsers do.
        cause = "" if isinstance(error, AttributeError | KeyError) else f" ({error})"
        raise InvalidInput(
            f"{path.name}: is not a net that pandapower can read{cause}. "
            "Save it with pandapower.to_json, to_excel or to_sqlite."
        ) from error
    return net


def _without_blank_tables(text: str) -> str:
    """Leave out the tables that are just as in a new net. pandapower makes those anyway, and is slow to read them."""
    document = json.loads(text)
    is_net = isinstance(document, dict) and document.get("_class") == "pandapowerNet"
    if not is_net or not isinstance(document.get("_object"), dict):
        return text
    blank = _blank_tables()
    document["_object"] = {
        name: stored
        for name, stored in document["_object"].items()
        if name not in blank or stored != blank[name]
    }
    return json.dumps(document)


@cache
def _blank_tables() -> dict[str, dict[str, Any]]:
    """Return each table of a new net as `to_json` stores it."""
    blank = {}
    for name, columns in get_structure_dict().items():
        if isinstance(columns, dict):
            blank[name.removeprefix("_empty_")] = {
                "_module": "pandas.core.frame",
                "_class": "DataFrame",
                "_object": json.dumps(
                    {"columns": list(columns), "index": [], "data": []}, separators=(",", ":")
                ),
                "orient": "split",
                "dtype": {column: str(pd.api.types.pandas_dtype(dtype)) for column, dtype in columns.items()},
                "is_multiindex": False,
                "is_multicolumn": False,
            }
    return blank


def network_bytes(net: pp.pandapowerNet) -> bytes:
    """Return the net as pandapower's JSON, with the digits and the inverter models that `to_json` drops."""
    document = json.loads(pp.to_json(net))
    for name, stored in document["_object"].items():
        table = net[name]
        if not isinstance(table, pd.DataFrame) or table.empty or stored.get("orient") != "split":
            continue
        split = json.loads(stored["_object"])
        for position in range(table.shape[1]):
            for row, value in zip(split["data"], table.iloc[:, position].tolist(), strict=True):
                if isinstance(value, float) and not np.isnan(value):
                    row[position] = value
        stored["_object"] = json.dumps(split, separators=(",", ":"))
    if models := encode_models(net):
        document[_MODELS] = models
    return json.dumps(document, indent=1).encode() + b"\n"
