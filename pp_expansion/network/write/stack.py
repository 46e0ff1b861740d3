"""Unconnected copies of a net in one net. runpp solves them at once, in a fraction of the time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.columns import element_tables
from pp_expansion.network.write.copies import working_copy
from pp_expansion.network.write.plain_dtypes import use_plain_dtypes

State = dict[tuple[str, str], np.ndarray]
"""The values of some columns, by table and column."""
Tables = dict[str, pd.DataFrame]

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_BUSES_AT_ONCE = 6000


def copies_at_once(net: pandapowerNet) -> int:
    return max(_BUSES_AT_ONCE // len(net.bus), 1)


def stack(net: pandapowerNet, states: list[State]) -> pandapowerNet:
    """Return one copy for each state. Row i of a table with n rows has index k·n + i in the kth copy."""
    stacked = _copies(net, len(states), {})
    for table, column in states[0]:
        stacked[table][column] = np.concatenate([state[table, column] for state in states])
    return stacked


def stack_tables(net: pandapowerNet, versions: list[Tables]) -> pandapowerNet:
    """The same for versions of whole tables, which have the rows and buses of the net's."""
    joined = {name: pd.concat([own[name] for own in versions], ignore_index=True) for name in versions[0]}
    return _copies(net, len(versions), joined)


def unstack(net: pandapowerNet, solved: pandapowerNet) -> Iterator[Tables]:
    """Yield the results of each copy in a solved stack, with the net's indices."""
    names = [name for name in element_tables(net) if len(net[name])]
    results = {name: solved[f"res_{name}"].reindex(solved[name].index) for name in names}
    for number in range(len(solved.bus) // len(net.bus)):
        yield {
            f"res_{name}": rows.iloc[number * len(net[name]) : (number + 1) * len(net[name])].set_axis(
                net[name].index
            )
            for name, rows in results.items()
        }


def _copies(net: pandapowerNet, count: int, joined: Tables) -> pandapowerNet:
    use_plain_dtypes(net)  # once, and not in each copy
    stacked = working_copy(net)

    def renumbered(table: str, indices: pd.Series) -> np.ndarray:
        return net[table].index.get_indexer(indices) + len(net[table]) * np.arange(count)[:, None]

    for name in {*element_tables(net), "switch"}:
        rows = net[name]
        if not len(rows):
            continue
        if name in joined:
            stacked[name] = joined[name]
        else:
            stacked[name] = rows.iloc[np.tile(np.arange(len(rows)), count)].reset_index(drop=True)
        for column in rows.columns.intersection(_BUS_COLUMNS):
            stacked[name][column] = renumbered("bus", rows[column]).ravel()
    elements = np.zeros((count, len(net.switch)), np.int64)
    for code, table in _SWITCHED.items():
        own = (net.switch.et == code).to_numpy()
        elements[:, own] = renumbered(table, net.switch.element[own])
    stacked.switch["element"] = elements.ravel()
    return stacked
