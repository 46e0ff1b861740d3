"""Copies of a net for our own use, which cost a fraction of a deep copy."""

from __future__ import annotations

import copy
from typing import Any

import pandas as pd
from pandapower import pandapowerNet


def working_copy(net: pandapowerNet) -> pandapowerNet:
    """Return a net whose tables, controllers and lists of types are its own. What lies deeper is shared."""
    copied = copy.copy(net)
    for name, value in net.items():
        if isinstance(value, pd.DataFrame | dict) and not _is_never_changed(name, value):
            copied[name] = value.copy()
    copied["std_types"] = {table: dict(types) for table, types in net.std_types.items()}
    if len(net.get("controller", ())):
        controllers = copy.deepcopy(net.controller["object"].tolist(), {id(net): copied})
        copied.controller["object"] = pd.Series(controllers, net.controller.index, object)
    return copied


def private_copy(net: pandapowerNet) -> pandapowerNet:
    """Return a deep copy of all that the user or pandapower may change."""
    unchanging = {id(value): value for name, value in net.items() if _is_never_changed(name, value)}
    return copy.deepcopy(net, unchanging)


def _is_never_changed(name: str, value: Any) -> bool:
    """Half of a net's tables are empty ones for results. pandapower replaces them when it has rows to write."""
    return name.startswith(("res_", "_empty_res_")) and isinstance(value, pd.DataFrame) and not len(value)
