"""Reads and writes pandapower's own files, for studies and results.

`pandapower.to_json` rounds floats, and keeps only the names of a DERController's Q model and area. The JSON written
here has both in full, and pandapower can still read it.
"""

from __future__ import annotations

import importlib
import inspect
import json
import warnings
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.network_structure import get_structure_dict

from pp_expansion.core.errors import InvalidInput
from pp_expansion.files.decoding import decode, read_bytes
from pp_expansion.files.exact import decode_value, encode_value
from pp_expansion.network.read.controllers import obeyed

_MODELS_KEY = "expansion_inverter_models"
"""The key of the inverter models beside the net in its JSON file. pandapower passes over it."""

_MODEL_ATTRIBUTES = ("q_model", "pqv_area")
"""The attributes of a DERController that hold its inverter models."""
_MODEL_MODULES = [
    importlib.import_module(f"pandapower.control.controller.DERController.{name}")
    for name in ("DERBasics", "QModels", "PQVAreas")
]
_MODEL_CLASSES: dict[str, Any] = {
    name: model_class
    for module in _MODEL_MODULES
    for name, model_class in inspect.getmembers(module, inspect.isclass)
    if model_class.__module__ == module.__name__
}
"""The only classes from which a stored inverter model may be rebuilt."""


def read_network(path: Path) -> pandapowerNet:
    """Read a net that pandapower saved as JSON, Excel or SQLite."""
    data = read_bytes(path)
    is_sqlite = data.startswith(b"SQLite format")
    is_excel = data.startswith(b"PK")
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
                if _MODELS_KEY in text:
                    _restore_models(net, json.loads(text).get(_MODELS_KEY, []))
        if not isinstance(net, pandapowerNet) or net.bus.empty:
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


def network_bytes(net: pandapowerNet) -> bytes:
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
    models = encode_models(net)
    if models:
        document[_MODELS_KEY] = models
    return json.dumps(document, indent=1).encode() + b"\n"


def encode_models(net: pandapowerNet) -> list[dict[str, Any]]:
    """Return the Q models and areas of the net's DERControllers as plain JSON.

    A model of a class that is not pandapower's cannot be stored. That is a fault only if a plan obeys its controller.
    """
    stored = []
    controllers = net.controller["object"].items() if "controller" in net else ()
    for (index, controller), is_obeyed in zip(controllers, obeyed(net), strict=True):
        for part in _MODEL_ATTRIBUTES:
            model = getattr(controller, part, None)
            if isinstance(model, str | None):
                continue
            try:
                stored.append({"controller": int(index), "part": part, "model": _encode_model(model)})
            except TypeError as error:
                if is_obeyed:
                    raise InvalidInput(
                        f"controller {index}: its {part} cannot be stored, as {error} is no class of "
                        "pandapower's. Use one of those, such as QModelQVCurve or PQVAreaPOLYGON."
                    ) from None
    return stored


def _restore_models(net: pandapowerNet, stored: list[dict[str, Any]]) -> None:
    """Put the models of `encode_models` in place of their names."""
    for entry in stored:
        setattr(
            net.controller.at[entry["controller"], "object"], entry["part"], _decode_model(entry["model"])
        )


def _encode_model(value: Any) -> dict[str, Any]:
    """Return a model, or one of its fields, as JSON. Raises TypeError with the name of an unknown class."""
    name = type(value).__name__
    if _MODEL_CLASSES.get(name) is type(value):
        return {"class": name, "fields": {key: _encode_model(item) for key, item in vars(value).items()}}
    if name == "Polygon":
        return {"polygon": [list(corner) for corner in value.exterior.coords]}
    if isinstance(value, np.ndarray):
        return {"array": encode_value(value.tolist())}
    if value is None or np.isscalar(value) or isinstance(value, tuple | list | Mapping):
        return {"value": encode_value(value)}
    raise TypeError(name)


def _decode_model(stored: dict[str, Any]) -> Any:
    if "class" in stored:
        model: Any = object.__new__(_MODEL_CLASSES[stored["class"]])
        vars(model).update({key: _decode_model(item) for key, item in stored["fields"].items()})
        return model
    if "polygon" in stored:
        # By way of pandapower, which says so if shapely is missing.
        return _MODEL_CLASSES["PQAreaPOLYGON"](*zip(*stored["polygon"], strict=True)).polygon
    if "array" in stored:
        return np.array(decode_value(stored["array"]))
    return decode_value(stored["value"])
