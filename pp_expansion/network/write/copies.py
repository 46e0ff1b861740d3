"""Copies of a net for our own use, which cost a fraction of a deep copy."""

from __future__ import annotations

import copy

import pandas as pd
from pandapower import pandapowerNet

_TEMPLATES = "_empty_res_"
"""pandapower only makes copies of these tables."""


def working_copy(net: pandapowerNet) -> pandapowerNet:
    """Return a net whose tables, controllers and lists of types are its own. What lies deeper is shared."""
    own = copy.copy(net)
    for name, value in net.items():
        if isinstance(value, pd.DataFrame | dict) and not name.startswith(_TEMPLATES):
            own[name] = value.copy()
    own["std_types"] = {table: dict(types) for table, types in net.std_types.items()}
    if len(net.get("controller", ())):
        controllers = copy.deepcopy(net.controller["object"].tolist(), {id(net): own})
        own.controller["object"] = pd.Series(controllers, net.controller.index, object)
    return own
