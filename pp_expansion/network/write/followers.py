"""Controllers and groups, which follow a line or transformer to the one that replaces it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.kinds.base import REPLACES
from pp_expansion.network.read.columns import numbers, texts
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.read.transformers import SIDES

_PREFIXES = ("", "input_", "output_")
"""Of the attributes `element` and `element_index`, by which pandapower's controllers name what they act on."""


def follow_replacements(net: pandapowerNet) -> None:
    """Point them at the net's replacements. Doing it twice changes nothing."""
    if not _has_followers(net):
        return
    for table in BRANCH_TABLES:
        _move(net, table, _to_the_end({old: new for new, old in _replaced(net[table]).items()}))


def return_to_replaced(net: pandapowerNet, table: str, built: pd.Index) -> None:
    """Point them back from these rows, which are about to be taken out."""
    if _has_followers(net):
        _move(net, table, _to_the_end(_replaced(net[table].loc[built])))


def _has_followers(net: pandapowerNet) -> bool:
    return any(len(net.get(table, ())) for table in ("controller", "group"))


def _replaced(rows: pd.DataFrame) -> dict[int, int]:
    return pd.Series(numbers(rows, REPLACES), rows.index).dropna().astype(int).to_dict()


def _to_the_end(moves: dict[int, int]) -> dict[int, int]:
    """A replacement may have been replaced in turn."""
    ends = dict(moves)
    for start in moves:
        seen = {start}
        while ends[start] in moves and ends[start] not in seen:
            seen.add(ends[start])
            ends[start] = moves[ends[start]]
    return ends


def _move(net: pandapowerNet, table: str, moves: dict[int, int]) -> None:
    if not moves:
        return
    _move_groups(net, table, moves)
    # A tap controller raises on a transformer without taps, and idles on the old one, which is out of service.
    untapped = net[table].index[~np.isin(texts(net[table], "tap_side"), SIDES)]
    tapped = {one: other for one, other in moves.items() if other not in untapped}
    for controller in net.controller["object"] if "controller" in net else ():
        _move_controller(controller, table, tapped if hasattr(controller, "tap_pos") else moves)


def _move_groups(net: pandapowerNet, table: str, moves: dict[int, int]) -> None:
    """A group that names its members by a column needs nothing: a replacement takes over that cell."""
    groups = net.get("group", pd.DataFrame())
    for at, group in enumerate(groups.itertuples()):
        if group.element_type == table and pd.isna(group.reference_column):
            groups.iat[at, groups.columns.get_loc("element_index")] = _moved(group.element_index, moves)


def _move_controller(controller: Any, table: str, moves: dict[int, int]) -> None:
    for prefix in _PREFIXES:
        element, name = getattr(controller, f"{prefix}element", None), f"{prefix}element_index"
        if isinstance(element, str) and element.removeprefix("res_") == table and hasattr(controller, name):
            setattr(controller, name, _moved(getattr(controller, name), moves))
            if name in (matching := getattr(controller, "matching_params", {})):
                matching[name] = _moved(matching[name], moves)


def _moved(indices: Any, moves: dict[int, int]) -> Any:
    """Return one index, or several, in the form in which they came."""
    if np.ndim(indices) == 0:
        return type(indices)(moves[indices]) if indices in moves else indices
    moved = [moves.get(index, index) for index in indices]
    if moved == list(indices):
        return indices
    return moved if isinstance(indices, list) else np.array(moved)
