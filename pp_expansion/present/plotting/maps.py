"""The maps: a year of the plan with what it builds, switches and breaks, and the hosting capacity of each bus."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput, listing
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.columns import active, flags
from pp_expansion.present.plotting import style
from pp_expansion.present.plotting.canvas import Canvas
from pp_expansion.present.plotting.flows import (
    TRANSFORMERS,
    Flow,
    flow_with_plan,
    idle_branches,
    infeed_buses,
    replacements,
    why_unsolved,
    year_and_scenario,
)
from pp_expansion.present.plotting.layout import lay_out, layout_of
from pp_expansion.study.record import solution_of
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHED = (0, (2, 2))
_HIGHLIGHT = "#F7EF8A"
_SWITCHED = {"switch": ("bus switch ", "s"), "trafo": ("transformer ", "D"), "trafo3w": ("transformer ", "D")}
"""The start of the label, and the marker, of a switched element that is no line."""

_CAPACITY_KINDS = ("generation", "load")
_MOST_CLASSES = 7
"""The most colours into which the hosting capacities are sorted."""
_ROUND_NUMBERS = (1, 2, 5)
"""Where the capacities differ widely, the classes start at these, times a power of ten."""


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
    flow = flow_with_plan(result, year, scenario)
    return draw_map(style.axes(ax, (8, 7)), result, flow, planned=True)


def draw_map(ax: Axes, result: Result, flow: Flow, planned: bool) -> Axes:
    """Draw a solved net, which is a year of the plan or else today's grid in that year."""
    built = result.investments[result.investments.year <= flow.year]
    switched = result.switching[result.switching.year <= flow.year]
    if not planned:
        built = built.head(0)
        switched = switched.head(0)
    canvas = Canvas(ax, flow.net, layout_of(result))
    is_latest = built.year == result.horizon.years[stage_of(result.horizon.years, flow.year)]
    predecessors = replacements(result)
    replaced = {new: predecessors[new] for new in _elements(built) if new in predecessors}
    _draw_lines(canvas, built, replaced)
    _draw_links(canvas, replaced)
    _draw_stations(canvas, built)
    _draw_assets(canvas, built, replaced)
    _draw_switching(canvas, switched)
    if not is_latest.all():
        _highlight(canvas, built[is_latest])
    _draw_faults(canvas, flow)
    style.title(ax, _map_title(result, flow, planned))
    style.legend(ax, list(canvas.keys.values()), below_pt=0)
    canvas.draw_buses()
    return ax


def _map_title(result: Result, flow: Flow, planned: bool) -> str:
    """Return the title, which names the scenario only if something fails in it."""
    subject = "The plan" if planned else "Nothing built"
    if not flow.converged:
        return f"{subject} in {year_and_scenario(result, flow)}: {why_unsolved(flow)}"
    return f"{subject} in {year_and_scenario(result, flow) if len(flow.broken) else flow.year}"


def _elements(rows: pd.DataFrame) -> list[Element]:
    return list(zip(rows.element, rows.element_index, strict=True))


def _draw_lines(canvas: Canvas, built: pd.DataFrame, replaced: dict[Element, int]) -> None:
    """Draw the existing, new and replaced lines. `replaced` gives the old index for each element built in its place."""
    net = canvas.net
    idle = idle_branches(net, "line")
    new = set(built.element_index[built.element == "line"])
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
    net = canvas.net
    retired = {(table, old) for (table, _), old in replaced.items()}
    couplers = net.switch[net.switch.et == "b"]
    is_closed = {
        ("switch", index): on for index, on in zip(couplers.index, flags(couplers, "closed"), strict=True)
    }
    for table in TRANSFORMERS:
        idle = idle_branches(net, table)
        is_closed |= {
            (table, index): index not in idle for index in net[table].index if (table, index) not in retired
        }
    canvas.links(None, [link for link, on in is_closed.items() if on], color=style.GREY)
    opened = [link for link, on in is_closed.items() if not on]
    canvas.links("open switch or transformer", opened, color=style.GREY, linestyle=(0, (1, 1.5)))
    impedances = [("impedance", index) for index in net.impedance.index[flags(net.impedance, "in_service")]]
    canvas.links("impedance", impedances, color=style.INK, linestyle="-.")


def _draw_stations(canvas: Canvas, built: pd.DataFrame) -> None:
    """Draw the infeeds, and the transformers and gens that the plan has not built."""
    net = canvas.net
    new = set(_elements(built[built.kind != "tap"]))
    places = [canvas.place("bus", bus) for bus in infeed_buses(net)]
    canvas.marks("infeed", places, 18 if canvas.is_numbered else 10, 6, marker="s", color="#555555")
    for table, plain_size, numbered_size in (("trafo", 6, 15), ("trafo3w", 9, 12)):
        symbol = style.symbol(table)
        live = net[table].index[flags(net[table], "in_service")]
        places = [canvas.place(table, index) for index in live if (table, index) not in new]
        size = numbered_size if canvas.is_numbered else plain_size
        canvas.marks(f"existing {symbol.name}", places, size, 6, marker=symbol.marker, color=style.PALE)
    buses = net.gen.bus[active(net, "gen") & ~flags(net.gen, "slack")]
    canvas.marks_beside("voltage-holding generator", buses, 9, marker="^", color=style.PALE)


def _asset_label(kind: str, is_successor: bool) -> str:
    name = style.symbol(kind).name
    if is_successor:
        return f"replaced {name}"
    if kind == "substation":
        return "substation built or reinforced"
    return name if kind in ("tap", "inverter") else f"new {name}"


def _draw_assets(canvas: Canvas, built: pd.DataFrame, replaced: dict[Element, int]) -> None:
    """Draw a symbol for each investment that is no line."""
    assets = built[built.element != "line"]
    assets = assets.assign(is_successor=[element in replaced for element in _elements(assets)])
    for (kind, is_successor), group in assets.groupby(["kind", "is_successor"], sort=False):
        symbol = style.symbol(kind)
        label = _asset_label(kind, is_successor)
        look: dict[str, Any] = {
            "marker": symbol.marker,
            "color": style.GREEN if is_successor else symbol.colour,
        }
        if kind == "trafo3w":
            canvas.marks_between(label, _elements(group), 12, **look)
        elif kind == "inverter":  # there may be one at every house
            canvas.marks(
                label, [canvas.place(*sgen) for sgen in _elements(group)], 6, 4, markeredgewidth=0, **look
            )
        else:
            buses = [canvas.bus_of(*element) for element in _elements(group)]
            canvas.marks_beside(label, buses, 13 if symbol.marker == "*" else 10, **look)


def _draw_switching(canvas: Canvas, changes: pd.DataFrame) -> None:
    """Mark what stands otherwise than today: an even number of changes restores an element."""
    groups = changes.groupby(["element", "element_index"]).closed
    states = groups.last()[groups.size() % 2 == 1].reset_index()
    for (table, closed), group in states.groupby(["element", "closed"]):
        noun, marker = _SWITCHED.get(table, ("", "o"))
        label = f"{noun}{'closed' if closed else 'opened'} by the plan"
        look: dict[str, Any] = {
            "marker": marker,
            "color": style.INK if closed else "white",
            "markeredgewidth": 1.2,
        }
        if table == "line":
            canvas.marks(label, [canvas.place(*line) for line in _elements(group)], 6.5, 5, **look)
        else:
            canvas.marks_between(label, _elements(group), 6.5, **look)


def _highlight(canvas: Canvas, latest: pd.DataFrame) -> None:
    """Put a halo under what the stage on the map has built."""
    if latest.empty:
        return
    label = f"built in {latest.year.iloc[0]}"
    others = latest[(latest.element != "line") & (latest.kind != "inverter")]
    places = [canvas.place(row.element, row.element_index) for row in others.itertuples()]
    size = 44 if canvas.is_numbered else 32
    canvas.marks(label, places, size, 1, marker="o", color=_HIGHLIGHT, markeredgewidth=0)
    canvas.lines(label, latest.element_index[latest.element == "line"], 10, 1, color=_HIGHLIGHT)


def _draw_faults(canvas: Canvas, flow: Flow) -> None:
    """Mark each element that breaks a limit."""
    phase = "" if flow.phases is None else " in a phase"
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


def plot_hosting_capacity(
    net: pandapowerNet | Result, capacity: pd.DataFrame, kind: str = "generation", ax: Axes | None = None
) -> Axes:
    """Draw the grid with each bus in the colour of its room.

    Parameters
    ----------
    net : pandapowerNet or Result
        What the capacity was found for. A result is drawn with all that it builds.
    capacity : pandas.DataFrame
        As `hosting_capacity` returns it. [MW]
    kind : {"generation", "load"}
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib import colormaps

    if isinstance(net, Result):
        result = net
        net = solution_of(result).stages.net(len(result.horizon.years) - 1)
        layout = layout_of(result)
    elif isinstance(net, pandapowerNet):
        layout = lay_out(net)
    else:
        raise InvalidInput(f"net must be a pandapower net or a Result, not a {type(net).__name__}.")
    mw = _capacity_mw(net, capacity, kind)
    canvas = Canvas(style.axes(ax, (8, 7)), net, layout)
    canvas.lines("line", net.line.index, 1.0, 1, color=style.GREY)
    canvas.links(
        None,
        [(table, index) for table in TRANSFORMERS for index in net[table].index],
        color=style.GREY,
    )
    canvas.keys.clear()  # the legend shows only the classes

    def mark(label: str, chosen: pd.Series, zorder: float, **look: Any) -> None:
        places = [layout.buses[bus] for bus in mw.index[chosen]]
        canvas.marks(
            label, places, 9 * canvas.scale**0.6, zorder, markeredgewidth=0.5 * canvas.scale**2, **look
        )

    mark("no room", mw == 0, 5, marker="X", color=style.RED)
    bounds = _class_bounds(mw[(mw > 0) & np.isfinite(mw)].to_numpy())
    colours = colormaps["viridis_r"](np.linspace(0, 0.9, len(bounds) + 1))
    for number, (low, high) in enumerate(zip([0, *bounds], [*bounds, np.inf], strict=True)):
        chosen = (mw > 0) & (mw >= low) & (mw < high)
        # Where buses overlap, the one with less room is on top.
        mark(_class_label(low, high), chosen, 4 - number / 10, marker="o", color=colours[number])
    mark("no limit", np.isinf(mw), 2, marker="s", color="white")
    style.title(canvas.ax, f"Room for more {kind}, at one bus at a time")
    style.legend(canvas.ax, list(canvas.keys.values()), below_pt=0)
    return canvas.ax


def _capacity_mw(net: pandapowerNet, capacity: pd.DataFrame, kind: str) -> pd.Series:
    """Check the arguments of `plot_hosting_capacity`, and return the capacity of each bus."""
    if kind not in _CAPACITY_KINDS:
        raise InvalidInput(f'kind must be "generation" or "load", not {kind!r}.')
    if not isinstance(capacity, pd.DataFrame) or capacity.empty or f"{kind}_mw" not in capacity:
        raise InvalidInput(
            f'capacity must be a table from hosting_capacity, with rows and a column "{kind}_mw".'
        )
    unknown = capacity.index.difference(net.bus.index)
    if len(unknown):
        raise InvalidInput(f"capacity: {listing(unknown)} is not in net.bus.")
    return capacity[f"{kind}_mw"]


def _class_bounds(mw: np.ndarray) -> list[float]:
    """Return numbers of two digits that part the buses evenly, and round ones where the rooms differ widely."""
    if not len(mw):
        return []
    shares = np.arange(1, _MOST_CLASSES) / _MOST_CLASSES
    bounds = np.quantile(mw, shares)
    if bounds[-1] > 10 * bounds[0]:
        steps = np.outer(10.0 ** np.arange(-5, 6), _ROUND_NUMBERS).ravel()
        bounds = steps[np.abs(np.log(steps[:, None] / bounds)).argmin(axis=0)]
    return sorted({float(f"{bound:.2g}") for bound in bounds})


def _class_label(low: float, high: float) -> str:
    if np.isinf(high):
        return f"{low:g} MW and more"
    return f"{low:g} to {high:g} MW" if low else f"below {high:g} MW"
