"""The format version of what this package stores on a net."""

from __future__ import annotations

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput

FORMAT_VERSION = 1
VERSION_TABLE = "expansion_format"
"""A one-row table, because pandapower's Excel files keep nothing but tables."""
SNAPSHOT = "expansion_snapshot"
"""A one-row table that marks the nets of `Result.net`, with the first year of their stage."""


def stamp_version(net: pandapowerNet) -> None:
    if VERSION_TABLE not in net:
        net[VERSION_TABLE] = pd.DataFrame({"version": [FORMAT_VERSION]})


def check_version(net: pandapowerNet) -> None:
    """Refuse anything but a net, and a net written by a later release."""
    if not isinstance(net, pandapowerNet):
        raise InvalidInput(f"net must be a pandapower net, not a {type(net).__name__}.")
    if VERSION_TABLE in net and (version := net[VERSION_TABLE]["version"].max()) > FORMAT_VERSION:
        raise InvalidInput(
            f"{VERSION_TABLE}: the net's tables have format version {version}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade pp_expansion."
        )
