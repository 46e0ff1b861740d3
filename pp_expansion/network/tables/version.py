"""The format version of what this package stores on a net."""

from __future__ import annotations

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput
from pp_expansion.network.tables.schema import TAG

FORMAT_VERSION = 1
VERSION_TABLE = "expansion_format"
"""A one-row table, because pandapower's Excel files keep nothing but tables."""
SNAPSHOT = "expansion_snapshot"
"""A one-row table that marks the nets of `Result.net`, with the first year of their stage."""
UNDO, WAS = "expansion_undo", "expansion_was"
"""The table and the column by which a plan is taken out of a net again."""
_LOST = "lost_tables"
"""A column of VERSION_TABLE, which keeps the loss known once the net has new tables."""


def stamp_version(net: pandapowerNet) -> None:
    """Call it before any element is tagged."""
    if VERSION_TABLE not in net:
        lost = {_LOST: [True]} if has_lost_tables(net) else {}
        net[VERSION_TABLE] = pd.DataFrame({"version": [FORMAT_VERSION], **lost})


def has_lost_tables(net: pandapowerNet) -> bool:
    """Whether the elements were taken from a net that had our tables, and those were left behind."""
    if VERSION_TABLE in net:
        return _LOST in net[VERSION_TABLE] and bool(net[VERSION_TABLE][_LOST].notna().any())
    return bool(tagged_tables(net))


def tagged_tables(net: pandapowerNet) -> list[str]:
    return [
        name
        for name, rows in net.items()
        if isinstance(rows, pd.DataFrame) and len(rows) and TAG in rows and rows[TAG].notna().any()
    ]


def check_version(net: pandapowerNet) -> None:
    """Refuse anything but a net, and a net written by a later release."""
    if not isinstance(net, pandapowerNet):
        raise InvalidInput(f"net must be a pandapower net, not a {type(net).__name__}.")
    if VERSION_TABLE in net and (version := net[VERSION_TABLE]["version"].max()) > FORMAT_VERSION:
        raise InvalidInput(
            f"{VERSION_TABLE}: the net's tables have format version {version}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade pp_expansion."
        )
