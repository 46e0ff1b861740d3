"""What a new line or transformer takes over from the one that it replaces or is added to.

It gets copies of that element's switches when it is built. Controllers and groups are pointed at it afterwards, by the
column REPLACES, and are pointed back when the plan is taken out of the net.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.kinds.base import REPLACES, Build, Kind, retire
from pp_expansion.network.kinds.inheritance import Cells, fill_rows, passed_on
from pp_expansion.network.read.columns import numbers, records, texts
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.read.transformers import SIDES

_PREFIXES = ("", "input_", "output_")
"""The prefixes of `element` and `element_index`, the attributes by which a controller names what it acts on."""


def take_over(
    kind: Kind,
    net: pandapowerNet,
    table: str,
    indices: Sequence[int],
    predecessors: list[int | None],
    builds: list[Build],
) -> None:
    """Give new lines or transformers their switches, and retire the elements that they replace.

    `predecessors` has for each new index the element that it replaces or is added to, or None at a new place.
    """
    additions = list(zip(indices, predecessors, builds, strict=True))
    _add_switches(kind, net, table, additions)
    successors = {
        old: new
        for new, old, build in additions
        if old is not None and getattr(build.row, "mode", None) != "add"  # candidate_trafo3w has no mode
    }
    retire(net, table, successors)


def _add_switches(
    kind: Kind, net: pandapowerNet, table: str, additions: list[tuple[int, int | None, Build]]
) -> None:
    """Give each new element copies of its predecessor's switches, or without a predecessor a breaker at each end."""
    code, *bus_columns = BRANCH_TABLES[table]
    on_predecessor = net.switch.element.isin([old for _, old, _ in additions if old is not None])
    switches_of = defaultdict(list)
    for cells in records(net.switch[(net.switch.et == code) & on_predecessor]):
        switches_of[cells["element"]].append(passed_on(cells))
    switches: list[Cells] = []
    builds = []
    for new, old, build in additions:
        if old is None:
            templates = [
                {"bus": net[table].at[new, end], "closed": True, "type": "CB"} for end in bus_columns
            ]
        else:
            templates = switches_of[old]
        for cells in templates:
            switches.append(cells | {"element": new})
            builds.append(build)
    if not switches:
        return
    buses = [switch["bus"] for switch in switches]
    elements = [switch["element"] for switch in switches]
    names = [kind.label(build) for build in builds]
    if code == "t3":  # which create_switches does not know
        indices = [
            pp.create_switch(net, bus, element, code, name=name)
            for bus, element, name in zip(buses, elements, names, strict=True)
        ]
    else:
        indices = list(pp.create_switches(net, buses, elements, code, name=names))
    fill_rows(net.switch, indices, switches)
    kind.mark(net, "switch", indices, builds)


def follow_replacements(net: pandapowerNet) -> None:
    """Point controllers and groups from replaced elements at their successors. Doing it twice changes nothing."""
    if not _has_controllers_or_groups(net):
        return
    for table in BRANCH_TABLES:
        successors = {old: new for new, old in _replaced(net[table]).items()}
        _move(net, table, _ends_of_chains(successors))


def return_to_replaced(net: pandapowerNet, table: str, built: pd.Index) -> None:
    """Point controllers and groups back from the `built` rows, which are about to be removed."""
    if _has_controllers_or_groups(net):
        _move(net, table, _ends_of_chains(_replaced(net[table].loc[built])))


def _has_controllers_or_groups(net: pandapowerNet) -> bool:
    return any(len(net.get(table, ())) for table in ("controller", "group"))


def _replaced(rows: pd.DataFrame) -> dict[int, int]:
    """Return the index of the element that each row has replaced, by the row's index."""
    return pd.Series(numbers(rows, REPLACES), rows.index).dropna().astype(int).to_dict()


def _ends_of_chains(moves: dict[int, int]) -> dict[int, int]:
    """Return where each chain of moves ends, since a replacement may have been replaced in turn."""
    ends = dict(moves)
    for start in moves:
        seen = {start}
        while ends[start] in moves and ends[start] not in seen:
            seen.add(ends[start])
            ends[start] = moves[ends[start]]
    return ends


def _move(net: pandapowerNet, table: str, moves: dict[int, int]) -> None:
    """Point controllers and groups from each key of `moves` at its value. Both are indices of the table."""
    if not moves:
        return
    _move_groups(net, table, moves)
    if "controller" not in net:
        return
    # A tap controller raises on a transformer without taps, and idles on the old one, which is out of service.
    untapped = net[table].index[~np.isin(texts(net[table], "tap_side"), SIDES)]
    moves_to_tapped = {source: target for source, target in moves.items() if target not in untapped}
    for controller in net.controller["object"]:
        _move_controller(controller, table, moves_to_tapped if hasattr(controller, "tap_pos") else moves)


def _move_groups(net: pandapowerNet, table: str, moves: dict[int, int]) -> None:
    """Change the members of the groups that name them by index. `retire` sees to those that name them by a column."""
    groups = net.get("group", pd.DataFrame())
    for position, group in enumerate(groups.itertuples()):
        if group.element_type == table and pd.isna(group.reference_column):
            groups.iat[position, groups.columns.get_loc("element_index")] = _moved(group.element_index, moves)


def _move_controller(controller: Any, table: str, moves: dict[int, int]) -> None:
    for prefix in _PREFIXES:
        element = getattr(controller, f"{prefix}element", None)
        attribute = f"{prefix}element_index"
        acts_on_table = isinstance(element, str) and element.removeprefix("res_") == table
        if not acts_on_table or not hasattr(controller, attribute):
            continue
        setattr(controller, attribute, _moved(getattr(controller, attribute), moves))
        matching = getattr(controller, "matching_params", {})
        if attribute in matching:
            matching[attribute] = _moved(matching[attribute], moves)


def _moved(indices: Any, moves: dict[int, int]) -> Any:
    """Return one index or several after the moves, in the form in which they came."""
    if np.ndim(indices) == 0:
        return type(indices)(moves[indices]) if indices in moves else indices
    moved = [moves.get(index, index) for index in indices]
    if moved == list(indices):
        return indices
    return moved if isinstance(indices, list) else np.array(moved)
