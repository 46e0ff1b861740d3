"""Where each investment of a plan stands, in terms that do not depend on its candidate's index."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

from pandapower import pandapowerNet
from pandapower.topology import connected_components, create_nxgraph

from pp_expansion.network.read.columns import cell, label


class Place(NamedTuple):
    """An element of today's net, and for a new route the bus at its other end."""

    element: str
    element_index: int
    to_bus: int | None = None


class Places:
    """Those of the candidates of one net."""

    def __init__(self, net: pandapowerNet) -> None:
        self._net = net

    def of(self, kind: str, candidate: int) -> Place:
        cells = self._net[f"candidate_{kind}"].loc[candidate].to_dict()

        def given(column: str) -> Any:
            return None if (value := cell(cells, column, "")) == "" else int(value)

        if (earlier := given("follows")) is not None:
            return self.of(kind, earlier)
        if (route := given("route")) is not None:
            return self.of("line", route)
        if kind == "inverter":
            bus = int(self._net.sgen.bus[given("sgen")])
            return Place("bus", self._busbars.get(bus, bus))
        if kind == "trafo":
            return self._transformer(given("hv_bus"), given("lv_bus"))
        for column, table in (("line", "line"), ("trafo", "trafo"), ("replaces", kind)):
            if (index := given(column)) is not None:
                return Place(table, index)
        if given("from_bus") is not None:
            return Place("bus", *sorted((given("from_bus"), given("to_bus"))))
        for column in ("bus", "lv_bus"):
            if (index := given(column)) is not None:
                return Place("bus", index)
        return Place(f"candidate_{kind}", candidate)

    def name(self, place: Place) -> str:
        table, index, to_bus = place
        names = self._net[table].get("name", {})
        return " to ".join(label(table, at, names.get(at)) for at in (index, to_bus) if at is not None)

    def _transformer(self, hv_bus: int, lv_bus: int) -> Place:
        """One beside a transformer and one in its place are answers to the same need."""
        trafos = self._net.trafo
        there = trafos.index[(trafos.hv_bus == hv_bus) & (trafos.lv_bus == lv_bus)]
        return Place("trafo", int(there.min())) if len(there) else Place("bus", hv_bus, lv_bus)

    @cached_property
    def _busbars(self) -> dict[int, int]:
        """The bus at which today's grid around each bus is fed."""
        net, found = self._net, dict[int, int]()
        fed = {*net.trafo.lv_bus, *net.trafo3w.mv_bus, *net.trafo3w.lv_bus, *net.ext_grid.bus}
        for buses in connected_components(create_nxgraph(net, include_trafos=False, include_trafo3ws=False)):
            found |= dict.fromkeys(map(int, buses), int(min(buses & fed or buses)))
        return found
