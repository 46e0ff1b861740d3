"""Points the candidates that are left at the lines and transformers that stand now."""

from __future__ import annotations

from pandapower import pandapowerNet

from pp_expansion.network.advance.past import Past
from pp_expansion.network.kinds import line, regulator, switch, tap, trafo, trafo3w
from pp_expansion.network.kinds.base import REPLACES
from pp_expansion.network.kinds.inheritance import Cells
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.schema import Table

_ENDS = ("from_bus", "to_bus")
_OTHER_SIDE = {"from": "to", "to": "from"}


class Places:
    """`rows` are all candidates, and `gone` those that are known to go. The net holds the assets of the past."""

    def __init__(self, net: pandapowerNet, past: Past, rows: dict[Element, Row], gone: set[Element]) -> None:
        self._net, self._past, self._rows, self._gone = net, past, rows, gone
        self._replaced_by = {
            (table, int(old)): (table, new)
            for table in BRANCH_TABLES
            for new, old in zip(net[table].index.tolist(), numbers(net[table], REPLACES, -1), strict=True)
            if old >= 0
        }
        self._moved_ends = {
            element: {rows[built].bus: int(net.trafo.at[index, "hv_bus"])}
            for built, (_, index) in past.elements.items()
            if built[0] == regulator.TABLE.name
            for element in rows[built].lines
        }
        """Of each line and candidate behind a regulator: the bus at which it ended, and that inside the regulator."""

    def changes(self, table: Table, row: Row) -> Cells | None:
        """Return the cells that change, or None if the row has lost its place."""
        own = {
            line.TABLE.name: self._line,
            trafo.TABLE.name: self._trafo,
            trafo3w.TABLE.name: self._trafo3w,
            switch.TABLE.name: self._on_line,
            regulator.TABLE.name: self._regulator,
            tap.TABLE.name: self._tap,
        }
        return own[table.name](row) if table.name in own else self._any(table, row)

    def _any(self, table: Table, row: Row) -> Cells | None:
        cells: Cells = (
            {"follows": None} if (table.name, getattr(row, "follows", None)) in self._past.elements else {}
        )
        for column in table.columns:
            if column.refers_to in BRANCH_TABLES and (index := getattr(row, column.name)) is not None:
                if (now := self._successor((column.refers_to, index))) is None:
                    return None
                cells[column.name] = now
        return cells

    def _successor(self, element: Element) -> int | None:
        """Return the element itself, or else the one in its place, or else one that stood beside it."""
        standing = self._past.standing_with(element)
        while element not in standing and element in self._replaced_by:
            element = self._replaced_by[element]
        return element[1] if element in standing else standing[0][1] if standing else None

    def _last_built(self, table: str, row: Row) -> int | None:
        """Return the element of the nearest built row among those that this one follows in turn."""
        for _ in self._rows:  # rows that were not offered may follow each other in a circle
            earlier = (table, row.follows)
            if earlier in self._past.elements:
                return self._past.elements[earlier][1]
            if earlier not in self._rows:
                break
            row = self._rows[earlier]
        return None

    def _line(self, row: Row) -> Cells | None:
        name, lines = line.TABLE.name, self._net.line
        if (built := self._last_built(name, row)) is not None:
            cells = _own_limit(row) | dict.fromkeys((*_ENDS, "course")) | {"line": built}
            is_next = (name, row.follows) in self._past.elements
            return cells | {"follows": None, "mode": row.mode or "replace"} if is_next else cells
        if row.line is None or not self._past.is_gone(("line", row.line)):
            moved = self._moved_ends.get((name, row.index) if row.line is None else ("line", row.line), {})
            return {end: moved[getattr(row, end)] for end in _ENDS if getattr(row, end) in moved}
        if ("line", row.line) in self._replaced_by:
            return None
        # The renewal of a line that has been retired is a new route.
        route = {end: int(lines.at[row.line, end]) for end in _ENDS}
        length_km = row.length_km or float(lines.at[row.line, "length_km"])
        mode = None if row.follows is None else row.mode
        return _own_limit(row) | route | {"line": None, "length_km": length_km, "mode": mode}

    def _trafo(self, row: Row) -> Cells | None:
        if built := self._past.elements.get((trafo.TABLE.name, row.follows)):
            # An addition and a replacement exclude each other only by a group.
            rivals = {"group": row.group or f"next step of trafo {built[1]}"}
            replaces = None if row.mode == "add" else built[1]
            return _own_limit(row) | rivals | {"follows": None, "mode": None, "replaces": replaces}
        if row.replaces is None or not self._past.is_gone(("trafo", row.replaces)):
            return {}
        return None if ("trafo", row.replaces) in self._replaced_by else _own_limit(row) | {"replaces": None}

    def _trafo3w(self, row: Row) -> Cells | None:
        return None if self._past.is_gone(("trafo3w", row.replaces)) else {}

    def _on_line(self, row: Row) -> Cells | None:
        if (now := self._successor(("line", row.line))) is None:
            return None
        return self._at_same_end(row, int(self._net.line.at[row.line, "from_bus"]), now)

    def _at_same_end(self, row: Row, from_bus: int, now: int) -> Cells:
        is_reversed = self._net.line.at[now, "to_bus"] == from_bus
        return {"line": now, "side": _OTHER_SIDE[row.side] if is_reversed else row.side}

    def _regulator(self, row: Row) -> Cells | None:
        cells = self._on_route(row) if row.line is None else self._on_line(row)
        if cells is not None and hasattr(row, "x_pu"):  # the default goes by the grid of the day
            cells["x_ohm"] = row.x_ohm or row.x_pu * self._past.study.grid.vn_kv[row.bus] ** 2
        return cells

    def _on_route(self, row: Row) -> Cells | None:
        route = self._rows.get((line.TABLE.name, row.route))
        if route is None:
            return {}
        if route.line is not None:
            return (
                {"route": None} | own
                if (own := self._on_line(Row(**vars(row) | {"line": route.line})))
                else None
            )
        alike = [
            element
            for element, other in self._rows.items()
            if element[0] == line.TABLE.name
            and {other.from_bus, other.to_bus} == {route.from_bus, route.to_bus}
        ]
        for element in (element for element in alike if element in self._past.elements):
            if standing := self._past.standing_with(element):
                return {"route": None} | self._at_same_end(row, route.from_bus, standing[0][1])
        left = [index for name, index in alike if (name, index) not in self._gone]
        if row.route in left or not left:
            return {} if left else None
        is_reversed = self._rows[line.TABLE.name, left[0]].from_bus != route.from_bus
        return {"route": left[0], "side": _OTHER_SIDE[row.side] if is_reversed else row.side}

    def _tap(self, row: Row) -> Cells | None:
        if not self._past.is_gone(("trafo", row.trafo)):
            return {}
        standing = self._past.standing_with(("trafo", row.trafo))
        for element, cells in getattr(row, "settings", {}).items():
            if (now := self._past.elements.get(element, element)) in standing:
                return {"trafo": now[1], "tap_pos": cells["tap_pos"]}
        return None


def _own_limit(row: Row) -> Cells:
    """An empty cell means the limit of a neighbour, which is another one now."""
    return {"max_loading_percent": row.cells["max_loading_percent"]} if hasattr(row, "cells") else {}
