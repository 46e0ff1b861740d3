"""The map of a stage."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.columns import active, flags
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.present.plotting import style
from pp_expansion.present.plotting.canvas import Canvas, Element
from pp_expansion.present.plotting.flows import (
    TRANSFORMERS,
    Flow,
    infeed_buses,
    no_solution,
    replacements,
    when,
    with_plan,
)
from pp_expansion.present.plotting.layout import layout_of
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHED = (0, (2, 2))
_SWITCHED = {"switch": ("bus switch ", "s"), "trafo": ("transformer ", "D"), "trafo3w": ("transformer ", "D")}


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
    canvas = Canvas(ax, flow.net, layout_of(result))
    is_latest = built.year == result.horizon.years[stage_of(result.horizon, flow.year)]
    predecessors = replacements(result)
    replaced = {new: predecessors[new] for new in _elements(built) if new in predecessors}
    _draw_lines(canvas, built, replaced)
    _draw_links(canvas, replaced)
    _draw_stations(canvas, built)
    _draw_assets(canvas, built, replaced)
    _draw_switching(canvas, result.switching[(result.switching.year <= flow.year) & planned])
    if not is_latest.all():
        _highlight(canvas, built[is_latest])
    _draw_faults(canvas, flow)
    heading = f"{'The plan' if planned else 'Nothing built'} in "
    heading += when(result, flow) if len(flow.broken) or not flow.converged else str(flow.year)
    style.title(ax, heading if flow.converged else f"{heading}: {no_solution(flow)}")
    style.legend(ax, list(canvas.keys.values()), below_pt=0)
    canvas.draw_buses()
    return ax


def _elements(rows: pd.DataFrame) -> list[Element]:
    return list(zip(rows.element, rows.element_index, strict=True))


def idle_branches(net: pandapowerNet, table: str) -> set[int]:
    """Return the branches that are out of service, or have an open switch."""
    rows, opened = net[table], net.switch[~flags(net.switch, "closed")]
    is_open = rows.index.isin(opened.element[opened.et == BRANCH_TABLES[table][0]])
    return set(rows.index[is_open | ~flags(rows, "in_service")])


def _draw_lines(canvas: Canvas, built: pd.DataFrame, replaced: dict[Element, int]) -> None:
    net = canvas.net
    idle, new = idle_branches(net, "line"), set(built.element_index[built.element == "line"])
    if (built.kind == "station").any():
        new |= set(net.line.index[net.line.expansion_kind == "station"])
    successors = {line for line in new if ("line", line) in replaced}
    old = set(net.line.index) - new - {replaced["line", line] for line in successors}
    canvas.lines("existing line", sorted(old - idle), 1.4, 2, color=style.GREY)
    canvas.lines("open line", sorted(old & idle), 1.2, 2, color=style.GREY, linestyle=_DASHED)
    for label, lines, colour in (
        ("new line", new - successors, style.BLUE),
        ("replaced line", successors, style.GREEN),
    ):
        canvas.lines(label, sorted(lines - idle), 3.2, 3, color=colour)
        canvas.lines(f"{label}, open", sorted(lines & idle), 2.4, 3, color=colour, linestyle=(0, (2, 1.2)))


def _draw_links(canvas: Canvas, replaced: dict[Element, int]) -> None:
    """Draw the branches that are no lines."""
    net, retired = canvas.net, {(table, old) for (table, _), old in replaced.items()}
    couplers = net.switch[net.switch.et == "b"]
    is_closed = {
        ("switch", index): on for index, on in zip(couplers.index, flags(couplers, "closed"), strict=True)
    }
    for table in TRANSFORMERS:
        idle = idle_branches(net, table)
        is_closed |= {(table, at): at not in idle for at in net[table].index if (table, at) not in retired}
    canvas.links(None, [link for link, on in is_closed.items() if on], color=style.GREY)
    opened = [link for link, on in is_closed.items() if not on]
    canvas.links("open switch or transformer", opened, color=style.GREY, linestyle=(0, (1, 1.5)))
    impedances = [("impedance", index) for index in net.impedance.index[flags(net.impedance, "in_service")]]
    canvas.links("impedance", impedances, color=style.INK, linestyle="-.")


def _draw_stations(canvas: Canvas, built: pd.DataFrame) -> None:
    """Draw the infeeds, and the transformers and gens that the plan has not built."""
    net, new = canvas.net, set(_elements(built[built.kind != "tap"]))
    places = [canvas.place("bus", bus) for bus in infeed_buses(net)]
    canvas.marks("infeed", places, 18 if canvas.is_numbered else 10, 6, marker="s", color="#555555")
    for table, sizes in (("trafo", (6, 15)), ("trafo3w", (9, 12))):
        symbol, live = style.symbol(table), net[table].index[flags(net[table], "in_service")]
        places = [canvas.place(table, index) for index in live if (table, index) not in new]
        size = sizes[canvas.is_numbered]
        canvas.marks(f"existing {symbol.name}", places, size, 6, marker=symbol.marker, color=style.PALE)
    buses = net.gen.bus[active(net, "gen") & ~flags(net.gen, "slack")]
    canvas.marks_beside("voltage-holding generator", buses, 9, marker="^", color=style.PALE)


def _draw_assets(canvas: Canvas, built: pd.DataFrame, replaced: dict[Element, int]) -> None:
    assets = built[built.element != "line"]
    assets = assets.assign(is_successor=[element in replaced for element in _elements(assets)])
    for (kind, is_successor), own in assets.groupby(["kind", "is_successor"], sort=False):
        symbol = style.symbol(kind)
        label = "substation built or reinforced" if kind == "substation" else f"new {symbol.name}"
        label = symbol.name if kind in ("tap", "inverter") else label
        label = f"replaced {symbol.name}" if is_successor else label
        look: dict[str, Any] = {
            "marker": symbol.marker,
            "color": style.GREEN if is_successor else symbol.colour,
        }
        if kind == "trafo3w":
            canvas.marks_between(label, _elements(own), 12, **look)
        elif kind == "inverter":  # there may be one at every house
            canvas.marks(
                label, [canvas.place(*sgen) for sgen in _elements(own)], 6, 4, markeredgewidth=0, **look
            )
        else:
            buses = [canvas.bus_of(*element) for element in _elements(own)]
            canvas.marks_beside(label, buses, 13 if symbol.marker == "*" else 10, **look)


def _draw_switching(canvas: Canvas, changes: pd.DataFrame) -> None:
    """Mark what stands otherwise than today: an even number of changes restores an element."""
    groups = changes.groupby(["element", "element_index"]).closed
    states = groups.last()[groups.size() % 2 == 1].reset_index()
    for (table, closed), own in states.groupby(["element", "closed"]):
        noun, marker = _SWITCHED.get(table, ("", "o"))
        label = f"{noun}{'closed' if closed else 'opened'} by the plan"
        look: dict[str, Any] = {
            "marker": marker,
            "color": style.INK if closed else "white",
            "markeredgewidth": 1.2,
        }
        if table == "line":
            canvas.marks(label, [canvas.place(*line) for line in _elements(own)], 6.5, 5, **look)
        else:
            canvas.marks_between(label, _elements(own), 6.5, **look)


def _highlight(canvas: Canvas, latest: pd.DataFrame) -> None:
    if len(latest):
        label, others = (
            f"built in {latest.year.iloc[0]}",
            latest[(latest.element != "line") & (latest.kind != "inverter")],
        )
        places = [canvas.place(row.element, row.element_index) for row in others.itertuples()]
        size = 44 if canvas.is_numbered else 32
        canvas.marks(label, places, size, 1, marker="o", color="#F7EF8A", markeredgewidth=0)
        canvas.lines(label, latest.element_index[latest.element == "line"], 10, 1, color="#F7EF8A")


def _draw_faults(canvas: Canvas, flow: Flow) -> None:
    phase = " in a phase" * (flow.phases is not None)
    canvas.lines(f"overloaded line{phase}", flow.breaking("line", "loading_percent"), 5, 4.5, color=style.RED)
    ring: dict[str, Any] = {"markerfacecolor": "none", "markeredgecolor": style.RED}
    large, small = (31, 19) if canvas.is_numbered else (21, 8 * canvas.scale**0.7)
    for table in TRANSFORMERS:
        places = [canvas.place(table, index) for index in flow.breaking(table, "loading_percent")]
        canvas.marks(
            f"overloaded transformer{phase}", places, large, 7.5, marker="D", markeredgewidth=2, **ring
        )
    places = [canvas.place("ext_grid", index) for index in flow.breaking("ext_grid", "s_mva", "p_mw")]
    canvas.marks("overloaded infeed", places, large, 7.5, marker="s", markeredgewidth=2, **ring)
    places = [canvas.place("bus", bus) for bus in flow.breaking("bus", "vm_pu")]
    canvas.marks(
        f"voltage outside limits{phase}", places, small, 4, marker="o", color=style.PURPLE, markeredgewidth=0
    )
    places = [canvas.place("bus", bus) for bus in flow.breaking("bus", "unbalance_percent")]
    canvas.marks("too much unbalance", places, 1.35 * small, 4, marker="o", markeredgewidth=1.2, **ring)
    places = [canvas.place("bus", bus) for bus in flow.breaking("bus", "voltage_rise_percent")]
    canvas.marks("too much voltage rise", places, small, 4, marker="^", color=style.RED, markeredgewidth=0)
    places = [canvas.place("bus", bus) for bus in flow.breaking("bus", "supplied")]
    canvas.marks("no supply", places, small + 3, 4, marker="X", color=style.RED, markeredgewidth=0)
