"""Unconnected copies of a net in one net. runpp solves them at once, in a fraction of the time."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.columns import element_tables

State = dict[tuple[str, str], np.ndarray]
"""The values of some columns, by table and column."""

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def stack(net: pandapowerNet, states: list[State]) -> pandapowerNet:
    """Return one copy for each state. Row i of a table with n rows has index k·n + i in the kth copy."""
    stacked, count = copy.deepcopy(net), len(states)

    def renumbered(table: str, indices: pd.Series) -> np.ndarray:
        return net[table].index.get_indexer(indices) + len(net[table]) * np.arange(count)[:, None]

    for name in {*element_tables(net), "switch"}:
        rows = net[name]
        if not len(rows):
            continue
        stacked[name] = rows.iloc[np.tile(np.arange(len(rows)), count)].reset_index(drop=True)
        for column in rows.columns.intersection(_BUS_COLUMNS):
            stacked[name][column] = renumbered("bus", rows[column]).ravel()
    elements = np.zeros((count, len(net.switch)), np.int64)
    for code, table in _SWITCHED.items():
        own = (net.switch.et == code).to_numpy()
        elements[:, own] = renumbered(table, net.switch.element[own])
    stacked.switch["element"] = elements.ravel()
    for table, column in states[0]:
        stacked[table][column] = np.concatenate([state[table, column] for state in states])
    return stacked
