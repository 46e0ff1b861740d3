"""The Q models and areas of DERControllers, of which pandapower's JSON keeps only the name."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput
from pp_expansion.files.exact import decode_value, encode_value
from pp_expansion.network.read.controllers import obeyed

_PARTS = ("q_model", "pqv_area")
_MODULES = [
    importlib.import_module(f"pandapower.control.controller.DERController.{name}")
    for name in ("DERBasics", "QModels", "PQVAreas")
]
_CLASSES: dict[str, Any] = {
    name: one
    for module in _MODULES
    for name, one in inspect.getmembers(module, inspect.isclass)
    if one.__module__ == module.__name__
}
"""All that a file can ask for."""


def encode_models(net: pandapowerNet) -> list[dict[str, Any]]:
    """Return the models as plain JSON. One of the user's own is a fault only if a plan obeys it."""
    stored = []
    controllers = net.controller["object"].items() if "controller" in net else ()
    for (index, controller), is_obeyed in zip(controllers, obeyed(net), strict=True):
        for part in _PARTS:
            if isinstance(model := getattr(controller, part, None), str | None):
                continue
            try:
                stored.append({"controller": int(index), "part": part, "model": _encode(model)})
            except TypeError as error:
                if is_obeyed:
                    raise InvalidInput(
                        f"controller {index}: its {part} cannot be stored, as {error} is no class of "
                        "pandapower's. Use one of those, such as QModelQVCurve or PQVAreaPOLYGON."
                    ) from None
    return stored


def restore_models(net: pandapowerNet, stored: list[dict[str, Any]]) -> None:
    """Put the models of `encode_models` in place of their names."""
    for entry in stored:
        setattr(net.controller.at[entry["controller"], "object"], entry["part"], _decode(entry["model"]))


def _encode(value: Any) -> dict[str, Any]:
    name = type(value).__name__
    if _CLASSES.get(name) is type(value):
        return {"class": name, "fields": {key: _encode(item) for key, item in vars(value).items()}}
    if name == "Polygon":
        return {"polygon": [list(corner) for corner in value.exterior.coords]}
    if isinstance(value, np.ndarray):
        return {"array": encode_value(value.tolist())}
    if value is None or np.isscalar(value) or isinstance(value, tuple | list | Mapping):
        return {"value": encode_value(value)}
    raise TypeError(name)


def _decode(stored: dict[str, Any]) -> Any:
    if "class" in stored:
        model: Any = object.__new__(_CLASSES[stored["class"]])
        vars(model).update({key: _decode(item) for key, item in stored["fields"].items()})
        return model
    if "polygon" in stored:
        # By way of pandapower, which says so if shapely is missing.
        return _CLASSES["PQAreaPOLYGON"](*zip(*stored["polygon"], strict=True)).polygon
    return np.array(decode_value(stored["array"])) if "array" in stored else decode_value(stored["value"])
