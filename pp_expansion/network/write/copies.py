"""Copies of a net, which cost a fraction of what copy.deepcopy does."""

from __future__ import annotations

import copy
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

_TEMPLATES = "_empty_res_"
"""pandapower only makes copies of these tables."""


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


def deep_copy(net: pandapowerNet) -> pandapowerNet:
    """Return what copy.deepcopy does, but for the templates. It may go to the user."""
    return _deep_copy_without(net, {name for name in net if name.startswith(_TEMPLATES)})


def private_copy(net: pandapowerNet) -> pandapowerNet:
    """The same for our own use."""
    return _deep_copy_without(net, {name for name, value in net.items() if _is_never_changed(name, value)})


def _deep_copy_without(net: pandapowerNet, not_copied: set[str]) -> pandapowerNet:
    copied = copy.copy(net)
    copies = {id(net): copied}
    for name, value in net.items():
        if name in not_copied:
            continue
        if not isinstance(value, pd.DataFrame):
            copied[name] = copy.deepcopy(value, copies)
        elif len(value):  # only a net's deepcopy knows the cells that hold objects
            copied[name] = copy.deepcopy(pandapowerNet({name: value}), copies)[name]
        else:
            copied[name] = value.copy()
    return copied


def _is_never_changed(name: str, value: Any) -> bool:
    """Half of a net's tables are empty ones for results. pandapower replaces them when it has rows to write."""
    return name.startswith(("res_", _TEMPLATES)) and isinstance(value, pd.DataFrame) and not len(value)
