"""Copies of a net, which cost a fraction of what copy.deepcopy does.

From the cheapest to the dearest: a `working_copy` is for changing cells and running power flows. A `private_copy`
shares nothing that we change, and a `deep_copy` nothing that a user would.
"""

from __future__ import annotations

import copy
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

_TEMPLATES = "_empty_res_"
"""The prefix of the templates for result tables, which pandapower copies and never changes."""


def working_copy(net: pandapowerNet) -> pandapowerNet:
    """Return a net with copies of the tables, controllers and lists of types. What lies deeper is shared."""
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
    """Return a deep copy that shares only the templates for results with the net. It may go to the user."""
    return _deep_copy_without(net, {name for name in net if name.startswith(_TEMPLATES)})


def private_copy(net: pandapowerNet) -> pandapowerNet:
    """Return a deep copy that also shares the empty result tables with the net, and so is not for the user."""
    return _deep_copy_without(net, {name for name, value in net.items() if _is_never_changed(name, value)})


def _deep_copy_without(net: pandapowerNet, not_copied: set[str]) -> pandapowerNet:
    copied = copy.copy(net)
    memo = {id(net): copied}
    for name, value in net.items():
        if name in not_copied:
            continue
        if not isinstance(value, pd.DataFrame):
            copied[name] = copy.deepcopy(value, memo)
        elif len(value):  # only a net's deepcopy knows the cells that hold objects
            copied[name] = copy.deepcopy(pandapowerNet({name: value}), memo)[name]
        else:
            copied[name] = value.copy()
    return copied


def _is_never_changed(name: str, value: Any) -> bool:
    """Return whether an entry of a net is an empty result table, which pandapower replaces when it writes results."""
    return name.startswith(("res_", _TEMPLATES)) and isinstance(value, pd.DataFrame) and not len(value)
