"""What a map is drawn on: lines, links and symbols at the places of a net's elements."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import flags
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.present.plotting import style
from pp_expansion.present.plotting.flows import infeed_buses
from pp_expansion.present.plotting.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BUSES_NUMBERED = 60
"""A grid of up to so many buses is drawn with their numbers, and with larger symbols."""
_BUSES_AT_FULL_SIZE = 60
"""With more buses than this, lines and symbols are drawn finer."""
_LEAST_SCALE = 0.45
"""The finest that they get, as a share of their full size."""
_BUS_COLUMNS = {table: columns for table, (_, *columns) in BRANCH_TABLES.items()} | {
    "impedance": ["from_bus", "to_bus"]
}


class Locator:
    """Finds where the elements of a net stand in a layout."""

    def __init__(self, net: pandapowerNet, layout: Layout) -> None:
        self.net = net
        self.layout = layout

    def ends(self, table: str, index: int) -> list[int]:
        """Return the buses of an element."""
        rows = self.net[table]
        is_coupler = table == "switch" and rows.at[index, "et"] == "b"
        columns = ["bus", "element"] if is_coupler else _BUS_COLUMNS.get(table, ["bus"])
        return [int(rows.at[index, column]) for column in columns]

    def bus_of(self, table: str, index: int) -> int:
        """Return the bus at which an element is marked: the last of its ends, but the first of a switch."""
        return self.ends(table, index)[0 if table == "switch" else -1]

    def middle(self, table: str, index: int) -> np.ndarray:
        """Return the point halfway along a line's route, or the centre of any other element's buses."""
        if table != "line":
            return np.mean([self.layout.buses[bus] for bus in self.ends(table, index)], axis=0)
        route = self.layout.lines[index]
        along = np.r_[0, np.hypot(*np.diff(route, axis=0).T).cumsum()]
        return np.array([np.interp(along[-1] / 2, along, values) for values in route.T])

    def place(self, table: str, index: int) -> np.ndarray:
        """Return where an element's symbol stands."""
        if table in ("line", "trafo3w"):
            return self.middle(table, index)
        return self.layout.buses[index if table == "bus" else self.bus_of(table, index)]


class Canvas(Locator):
    """Draws groups of elements at a size that suits the grid, and keeps a legend entry for each."""

    def __init__(self, ax: Axes, net: pandapowerNet, layout: Layout) -> None:
        super().__init__(net, layout)
        self.ax = ax
        self.keys: dict[str, Any] = {}  # the legend's entries, by label
        self.scale = float(np.clip((_BUSES_AT_FULL_SIZE / len(net.bus)) ** 0.2, _LEAST_SCALE, 1))
        self.is_numbered = len(net.bus) <= _MOST_BUSES_NUMBERED
        places = np.array(list(layout.buses.values()))
        self._span = np.ptp(places, axis=0).max() or 1
        self._angles_taken: dict[tuple[float, ...], list[float]] = {}  # around each place
        margin = (0.05 if self.is_numbered else 0.01) * self._span
        ax.update_datalim([places.min(axis=0) - margin, places.max(axis=0) + margin])
        for route in layout.lines.values():
            ax.update_datalim(route)
        # With less than 2.5 %, matplotlib only ever zooms out while it arranges the figure.
        ax.margins(0.03)
        ax.set_aspect(layout.aspect, "datalim")
        ax.autoscale_view()
        ax.set_axis_off()

    def lines(self, label: str, lines: Iterable[int], width: float, zorder: float, **look: Any) -> None:
        """Draw rows of net.line along their routes. `look` goes to matplotlib."""
        from pandapower.plotting import create_line_collection

        routes = {line: json.dumps({"coordinates": self.layout.lines[line].tolist()}) for line in lines}
        if routes:
            collection = create_line_collection(
                self.net,
                list(routes),
                line_geodata=pd.Series(routes),
                linewidths=width * self.scale,
                zorder=zorder,
                label=label,
                capstyle="butt" if "linestyle" in look else "round",
                **look,
            )
            self.ax.add_collection(collection, autolim=False)
            self.keys[label] = style.legend_key(label, linewidth=min(width, 6), **({"linestyle": "-"} | look))

    def links(self, label: str | None, elements: Iterable[Element], **look: Any) -> None:
        """Join the buses of each element to its middle, with straight lines."""
        from matplotlib.collections import LineCollection

        segments = []
        for element in elements:
            ends = [self.layout.buses[bus] for bus in self.ends(*element)]
            if not np.ptp(ends, axis=0).any():
                continue
            if len(ends) == 2:
                segments.append(ends)
            else:
                segments += [[end, self.middle(*element)] for end in ends]
        if segments:
            collection = LineCollection(segments, linewidths=1.2 * self.scale, zorder=2, label=label, **look)
            self.ax.add_collection(collection, autolim=False)
            if label:
                self.keys[label] = style.legend_key(label, linewidth=1.2, **({"linestyle": "-"} | look))

    def marks(
        self,
        label: str,
        places: list[np.ndarray],
        size: float,
        zorder: float,
        shift_pt: tuple[float, float] = (0, 0),
        **look: Any,
    ) -> None:
        """Draw a symbol at each place, moved by `shift_pt` on the page."""
        from matplotlib.transforms import offset_copy

        if places:
            look = {"markeredgecolor": style.INK, "markeredgewidth": 0.7, **look}
            self.ax.plot(
                *np.transpose(places),
                linestyle="none",
                markersize=size * self.scale**0.7,
                zorder=zorder,
                label=label,
                transform=offset_copy(self.ax.transData, self.ax.figure, *shift_pt, units="points"),  # type: ignore[arg-type]
                **look,
            )
            self.keys[label] = style.legend_key(label, markersize=min(size, 9), **look)

    def marks_beside(self, label: str, buses: Iterable[int], size: float, **look: Any) -> None:
        """Draw a symbol on a ring around each bus, clear of its branches and of the other symbols."""
        angles = {bus: self._free_angle(bus) for bus in dict.fromkeys(buses)}
        radius = 17 if self.is_numbered else 11 * self.scale**0.7
        for angle in sorted(set(angles.values())):
            places = [self.layout.buses[bus] for bus in angles if angles[bus] == angle]
            self.marks(label, places, size, 7, (radius * math.cos(angle), radius * math.sin(angle)), **look)

    def marks_between(self, label: str, elements: Iterable[Element], size: float, **look: Any) -> None:
        """Mark the middle of each element or, where its buses stand too close for that, a place beside them."""
        least_distance = (0.05 if self.is_numbered else 0.02) * self._span
        apart, buses = [], []
        for element in elements:
            ends = [self.layout.buses[bus] for bus in self.ends(*element)]
            if np.ptp(ends, axis=0).max() > least_distance:
                apart.append(self.middle(*element))
            else:
                buses.append(self.bus_of(*element))
        self.marks(label, apart, size, 7, **look)
        self.marks_beside(label, buses, size, **look)

    def _free_angle(self, bus: int) -> float:
        """Take the clearest direction around a bus. Buses at one place, as in a station, share their directions."""
        here = self.layout.buses[bus]
        if tuple(here) not in self._angles_taken:
            self._angles_taken[tuple(here)] = self._branch_angles(here)
        taken = self._angles_taken[tuple(here)]
        angle = _clearest_angle(taken)
        taken.append(angle)
        return angle

    def _branch_angles(self, here: np.ndarray) -> list[float]:
        """Return the angles at which branches leave a place."""
        offsets = [
            (places - here).sum(axis=0)
            for branches in self._branch_ends
            for places in branches[(branches == here).all(axis=2).any(axis=1)]
        ]
        return [math.atan2(y, x) for x, y in offsets if x or y]

    @cached_property
    def _branch_ends(self) -> list[np.ndarray]:
        """For each table that has rows, the (rows, ends, 2) places of their buses."""
        tables = [self.net[table][columns].to_numpy() for table, columns in _BUS_COLUMNS.items()]
        return [
            np.array([[self.layout.buses[bus] for bus in row] for row in ends])
            for ends in tables
            if len(ends)
        ]

    def draw_buses(self) -> None:
        """Draw each bus in service as a dot, and in a small grid with its number."""
        buses = self.net.bus.index[flags(self.net.bus, "in_service", True)]
        places = np.array([self.layout.buses[bus] for bus in buses])
        self.ax.plot(*places.T, ".", color=style.GREY, markersize=5 * self.scale**2, mew=0, zorder=2.5)
        if self.is_numbered:
            self._number_buses(buses, places)

    def _number_buses(self, buses: pd.Index, places: np.ndarray) -> None:
        """Number the buses, the infeeds' first, and leave out a number that would overlap an earlier one."""
        self.ax.apply_aspect()
        points = self.ax.transData.transform(places) * style.POINTS_PER_INCH / self.ax.figure.dpi
        box = {"boxstyle": "round,pad=0.22", "facecolor": "white", "edgecolor": style.GREY, "lw": 0.6}
        drawn: list[tuple[np.ndarray, float]] = []  # the centre and radius of each number, in points
        for position in np.argsort(~buses.isin(infeed_buses(self.net)), kind="stable"):
            text = str(buses[position])
            radius = 5 + 2.2 * max(2, len(text))
            if all(math.dist(points[position], centre) > radius + other for centre, other in drawn):
                drawn.append((points[position], radius))
                x, y = places[position]
                self.ax.text(x, y, text, ha="center", va="center", fontsize=7, bbox=box, zorder=8)


def _clearest_angle(taken: list[float]) -> float:
    """Return the one of twelve directions that is furthest from all that are taken, in radians."""
    return max(
        (math.radians(degrees) for degrees in range(45, 405, 30)),
        key=lambda angle: min((abs(math.remainder(angle - other, math.tau)) for other in taken), default=0),
    )
