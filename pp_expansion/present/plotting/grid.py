"""The map of a stage."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.columns import active, flags
from pp_expansion.present.plotting import style
from pp_expansion.present.plotting.flows import Flow, no_solution, replacements, when, with_plan
from pp_expansion.present.plotting.layout import Layout, layout_of
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BUSES_NUMBERED = 60


def plot_grid(
    result: Result, year: int | None = None, scenario: Hashable | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the grid of one year, with what the plan has built and switched, and any broken limit.

    Buses stand at their geodata. Without geodata they get a layout that is the same in every year.

    Parameters
    ----------
    result : Result
        Of any status.
    year : int, optional
        Any year of the horizon. The default is the last year checked, or the last that breaks a limit.
    scenario : index label, optional
        The default is the one that breaks most limits or, if none does, the one with the highest load.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.check_result(result)
    flow = with_plan(result, year, scenario)
    return draw_map(style.axes(ax, (8, 7)), result, flow, planned=True)


def draw_map(ax: Axes, result: Result, flow: Flow, planned: bool) -> Axes:
    """Draw a solved net, which is a year of the plan or else today's grid in that year."""
    built = result.investments[(result.investments.year <= flow.year) & planned]
    canvas = _Canvas(ax, flow.net, layout_of(result))
    is_latest = built.year == result.horizon.years[stage_of(result.horizon, flow.year)]
    _draw_branches(canvas, built, replacements(result))
    _draw_switching(canvas, result.switching[(result.switching.year <= flow.year) & planned])
    _draw_assets(canvas, built, replacements(result))
    if not is_latest.all():
        _highlight(canvas, built[is_latest])
    _draw_faults(canvas, flow)
    heading = f"{'The plan' if planned else 'Nothing built'} in "
    heading += when(result, flow) if len(flow.broken) or not flow.converged else str(flow.year)
    style.title(ax, heading if flow.converged else f"{heading}: {no_solution(flow)}")
    style.legend(ax, list(canvas.keys.values()), below_pt=0)
    canvas.draw_buses()
    return ax


class _Canvas:
    """Draws groups of elements at a size that suits the grid, and keeps a legend entry for each."""

    def __init__(self, ax: Axes, net: pandapowerNet, layout: Layout) -> None:
        self.ax, self.net, self.layout = ax, net, layout
        self.keys: dict[str, Any] = {}
        self.scale = float(np.clip((60 / len(net.bus)) ** 0.2, 0.45, 1))
        self.is_numbered = len(net.bus) <= _MOST_BUSES_NUMBERED
        places = np.array(list(layout.buses.values()))
        margin = (0.05 if self.is_numbered else 0.01) * (np.ptp(places, axis=0).max() or 1)
        ax.update_datalim([places.min(axis=0) - margin, places.max(axis=0) + margin])
        for route in layout.lines.values():
            ax.update_datalim(route)
        # With less than 2.5 %, matplotlib only ever zooms out while it arranges the figure.
        ax.margins(0.03)
        ax.set_aspect(layout.aspect, "datalim")
        ax.autoscale_view()
        ax.set_axis_off()

    def lines(self, label: str, lines: Iterable[int], width: float, zorder: float, **look: Any) -> None:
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
            self.keys[label] = style.key(label, linewidth=min(width, 6), **({"linestyle": "-"} | look))

    def links(self, pairs: Iterable[tuple[int, int]], **look: Any) -> None:
        """Join buses with straight lines."""
        from matplotlib.collections import LineCollection

        segments = [[self.layout.buses[bus] for bus in pair] for pair in pairs]
        self.ax.add_collection(LineCollection(segments, linewidths=1.2 * self.scale, **look), autolim=False)

    def marks(
        self,
        label: str,
        places: list[np.ndarray],
        size: float,
        zorder: float,
        shift_pt: tuple[float, float] = (0, 0),
        **look: Any,
    ) -> None:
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
            self.keys[label] = style.key(label, markersize=min(size, 9), **look)

    def bus_of(self, table: str, index: int) -> int:
        return int(self.net[table].at[index, "lv_bus" if table == "trafo" else "bus"])

    def place(self, table: str, index: int) -> np.ndarray:
        if table == "line":
            route = self.layout.lines[index]
            along = np.r_[0, np.hypot(*np.diff(route, axis=0).T).cumsum()]
            return np.array([np.interp(along[-1] / 2, along, values) for values in route.T])
        if table == "switch":
            return self.layout.buses[self.net.switch.at[index, "bus"]]
        return self.layout.buses[index if table == "bus" else self.bus_of(table, index)]

    def bearings(self, bus: int) -> list[float]:
        """Return the angles at which lines leave a bus."""
        ends = self.net.line[["from_bus", "to_bus"]].to_numpy()
        here = self.layout.buses[bus]
        offsets = [self.layout.buses[end] - here for end in ends[(ends == bus).any(axis=1)].flat]
        return [math.atan2(y, x) for x, y in offsets if x or y]

    def draw_buses(self) -> None:
        """Number the buses of a small grid, but for those too close to one that has its number."""
        buses = self.net.bus.index[flags(self.net.bus, "in_service", True)]
        places = np.array([self.layout.buses[bus] for bus in buses])
        self.ax.plot(*places.T, ".", color=style.GREY, markersize=5 * self.scale**2, mew=0, zorder=2.5)
        if not self.is_numbered:
            return
        self.ax.apply_aspect()
        taken: list[tuple[np.ndarray, float]] = []
        spots = self.ax.transData.transform(places) * 72 / self.ax.figure.dpi
        sources = set(self.net.ext_grid.bus)
        for at in np.argsort(~buses.isin(sources), kind="stable"):
            bus, reach = buses[at], 5 + 2.2 * max(2, len(str(buses[at])))
            if all(math.dist(spots[at], spot) > reach + other for spot, other in taken):
                taken.append((spots[at], reach))
                box = {"boxstyle": "round,pad=0.22", "facecolor": "white", "edgecolor": style.GREY, "lw": 0.6}
                x, y = places[at]
                self.ax.text(x, y, str(bus), ha="center", va="center", fontsize=7, bbox=box, zorder=8)


def _draw_branches(canvas: _Canvas, built: pd.DataFrame, replaced: dict[tuple[str, int], int]) -> None:
    net = canvas.net
    opened = net.switch[~flags(net.switch, "closed")]
    is_open = ~flags(net.line, "in_service") | net.line.index.isin(opened.element[opened.et == "l"])
    idle, new = set(net.line.index[is_open]), set(built.element_index[built.element == "line"])
    successors = {line for line in new if ("line", line) in replaced}
    old = set(net.line.index) - new - {replaced["line", line] for line in successors}
    canvas.lines("existing line", sorted(old - idle), 1.4, 2, color=style.GREY)
    canvas.lines("open line", sorted(old & idle), 1.2, 2, color=style.GREY, linestyle=(0, (2, 2)))
    for label, lines, colour in (
        ("new line", new - successors, style.BLUE),
        ("replaced line", successors, style.GREEN),
    ):
        canvas.lines(label, sorted(lines - idle), 3.2, 3, color=colour)
        canvas.lines(f"{label}, open", sorted(lines & idle), 2.4, 3, color=colour, linestyle=(0, (2, 1.2)))
    couplers = net.switch[(net.switch.et == "b") & flags(net.switch, "closed")]
    trafos = net.trafo[flags(net.trafo, "in_service")]
    pairs = [*couplers[["bus", "element"]].to_numpy(), *trafos[["hv_bus", "lv_bus"]].to_numpy()]
    canvas.links(pairs, color=style.GREY, zorder=2)


def _draw_switching(canvas: _Canvas, changes: pd.DataFrame) -> None:
    """Mark what stands otherwise than today: an even number of changes restores an element."""
    groups = changes.groupby(["element", "element_index"]).closed
    states = groups.last()[groups.size() % 2 == 1]
    for label, closed, face in (("opened", False, "white"), ("closed", True, style.INK)):
        places = [canvas.place(*element) for element in states.index[states == closed]]
        canvas.marks(f"{label} by the plan", places, 6.5, 5, marker="o", color=face, markeredgewidth=1.2)


def _draw_assets(canvas: _Canvas, built: pd.DataFrame, replaced: dict[tuple[str, int], int]) -> None:
    net, assets = canvas.net, built[built.element != "line"]
    infeeds = set(net.ext_grid.index[active(net, "ext_grid")])
    trafos = set(net.trafo.index[flags(net.trafo, "in_service")])
    for label, table, indices, size, marker in (
        ("infeed", "ext_grid", infeeds, 18 if canvas.is_numbered else 10, "s"),
        ("existing transformer", "trafo", trafos, 15 if canvas.is_numbered else 6, "D"),
    ):
        own = indices - set(assets.element_index[(assets.element == table) & (table == "trafo")])
        places = [canvas.place(table, index) for index in sorted(own)]
        canvas.marks(label, places, size, 6, marker=marker, color="#555555" if marker == "s" else style.PALE)

    # Symbols stand in a ring around their bus, clear of its lines and of each other.
    taken: dict[int, list[float]] = {}
    groups: dict[tuple[str, str, bool], dict[int, float]] = defaultdict(dict)
    for row in assets.itertuples():
        element = row.element, row.element_index
        bus, is_successor = canvas.bus_of(*element), element in replaced
        slots = groups[row.kind, style.symbol(row.kind).name, is_successor]
        if bus not in slots:
            if bus not in taken:
                taken[bus] = canvas.bearings(bus)
            slots[bus] = _clearest(taken[bus])
            taken[bus].append(slots[bus])
    radius = 17 if canvas.is_numbered else 11 * canvas.scale**0.7
    for (kind, name, is_successor), slots in groups.items():
        symbol = style.symbol(kind)
        label = "substation built or reinforced" if kind == "substation" else f"new {name}"
        for angle in sorted(set(slots.values())):
            canvas.marks(
                f"replaced {name}" if is_successor else label,
                [canvas.layout.buses[bus] for bus, own in slots.items() if own == angle],
                13 if symbol.marker == "*" else 10,
                7,
                (radius * math.cos(angle), radius * math.sin(angle)),
                marker=symbol.marker,
                color=style.GREEN if is_successor else symbol.colour,
            )


def _clearest(taken: list[float]) -> float:
    """Return the one of twelve directions that is furthest from all of these."""
    return max(
        (math.radians(degrees) for degrees in range(45, 405, 30)),
        key=lambda angle: min((abs(math.remainder(angle - other, math.tau)) for other in taken), default=0),
    )


def _highlight(canvas: _Canvas, latest: pd.DataFrame) -> None:
    if len(latest):
        label, others = f"built in {latest.year.iloc[0]}", latest[latest.element != "line"]
        places = [canvas.place(row.element, row.element_index) for row in others.itertuples()]
        size = 44 if canvas.is_numbered else 32
        canvas.marks(label, places, size, 1, marker="o", color="#F7EF8A", markeredgewidth=0)
        canvas.lines(label, latest.element_index[latest.element == "line"], 10, 1, color="#F7EF8A")


def _draw_faults(canvas: _Canvas, flow: Flow) -> None:
    canvas.lines("overloaded line", flow.breaking("line", "loading_percent"), 5, 4.5, color=style.RED)
    ring: dict[str, Any] = {"markerfacecolor": "none", "markeredgecolor": style.RED}
    large, small = (31, 19) if canvas.is_numbered else (21, 8 * canvas.scale**0.7)
    places = [canvas.place("trafo", index) for index in flow.breaking("trafo", "loading_percent")]
    canvas.marks("overloaded transformer", places, large, 7.5, marker="D", markeredgewidth=2, **ring)
    places = [canvas.place("ext_grid", index) for index in flow.breaking("ext_grid", "s_mva", "p_mw")]
    canvas.marks("overloaded infeed", places, large, 7.5, marker="s", markeredgewidth=2, **ring)
    places = [canvas.place("bus", bus) for bus in flow.breaking("bus", "vm_pu")]
    canvas.marks(
        "voltage outside limits", places, small, 4, marker="o", color=style.PURPLE, markeredgewidth=0
    )
    places = [canvas.place("bus", bus) for bus in flow.breaking("bus", "supplied")]
    canvas.marks("no supply", places, small + 3, 4, marker="X", color=style.RED, markeredgewidth=0)
