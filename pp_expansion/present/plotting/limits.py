"""The plots that hold a year against its limits, with nothing built and with the plan: voltages and loadings."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import create_nxgraph

from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import active, flags, loading_limits, numbers, voltage_limits
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.present.plotting import style
from pp_expansion.present.plotting.flows import (
    Flow,
    before_and_after,
    infeed_buses,
    replacements,
    why_unsolved,
    year_and_scenario,
)
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BusPair = tuple[int, int]

_BUSES_AT_FULL_SIZE = 40
"""A voltage profile of more buses than this is drawn finer."""
_LEAST_SCALE = 0.3
"""The finest that a voltage profile gets, as a share of its full size."""

_MOST_ROWS = 16
"""The most elements whose loading is drawn."""
_ROW_PT = 16
"""The height that the two bars of an element need."""
_NOUNS = {
    "line": "line",
    "trafo": "transformer",
    "trafo3w": "trafo3w",
    "ext_grid": "infeed at bus",
}


def plot_voltages(
    result: Result, year: int | None = None, scenario: Hashable | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each bus's voltage over its distance from the infeed, with nothing built and with the plan.

    The distance is that of the shortest way, and the branches that close a loop are dotted. Under the rule
    `three_phase` it draws the lowest and the highest phase.

    Parameters
    ----------
    result : Result
    year : int, optional
        Any year of the horizon. The default is the last year checked, or the last that breaks a limit.
    scenario : index label, optional
        The default is peak load, or peak generation if that breaks more limits with nothing built.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.check_result(result)
    before, after = before_and_after(result, year, scenario)
    ax = style.axes(ax, (8, 5))
    if not (before.converged or after.converged):
        return style.show_message(
            ax, f"There are no voltages for {year_and_scenario(result, after)}: {why_unsolved(after)}."
        )
    keys = []
    has_loops = False
    for flow, name, colour, marker in (
        (before, "nothing built", style.ORANGE, "s"),
        (after, "with the plan", style.BLUE, "o"),
    ):
        if flow.converged:
            if _draw_profile(ax, flow, name, colour, marker):
                has_loops = True
            verdict = ", ".join(flow.voltage_faults()) or "all within limits"
            keys.append(
                style.legend_key(f"{name}: {verdict}", color=colour, marker=marker, linestyle="-", ms=4)
            )
        else:
            keys.append(style.legend_key(f"{name}: {why_unsolved(flow)}"))
    if result.horizon.rules.three_phase:
        for label, face in (("lowest phase", style.GREY), ("highest phase", "white")):
            keys.append(style.legend_key(label, marker="o", color=style.GREY, markerfacecolor=face, ms=4))
    if has_loops:
        keys.append(style.legend_key("closes a loop", color=style.GREY, linestyle=":"))
    keys.append(_draw_voltage_limits(ax, before, after))
    ax.set_xlabel("distance from the infeed [km]", fontsize=style.FONT_SIZE)
    ax.set_ylabel("voltage [pu]", fontsize=style.FONT_SIZE)
    ax.grid(color=style.PALE)
    subject = "Phase voltages" if result.horizon.rules.three_phase else "Voltages"
    style.title(ax, f"{subject} in {year_and_scenario(result, after)}")
    style.legend(ax, keys)
    return ax


def _draw_voltage_limits(ax: Axes, before: Flow, after: Flow) -> Any:
    """Draw the pair of limits that most of today's buses have, and return its legend entry."""
    limits = pd.DataFrame(np.transpose(voltage_limits(after.net)))
    counts = limits[after.net.bus.index.isin(before.net.bus.index)].value_counts()
    for limit in counts.index[0]:
        ax.axhline(limit, color=style.INK, linestyle="--", linewidth=1)
    label = "limits" if len(counts) == 1 else "limits of most buses"
    return style.legend_key(label, color=style.INK, linestyle="--", linewidth=1)


def _draw_profile(ax: Axes, flow: Flow, name: str, colour: str, marker: str) -> bool:
    """Draw one grid, and return whether it has a closed loop."""
    from matplotlib.collections import LineCollection

    graph = create_nxgraph(flow.net)
    km = nx.multi_source_dijkstra_path_length(graph, infeed_buses(flow.net))
    feeders, chords = _feeders_and_chords(graph, km, infeed_buses(flow.net))
    lowest, highest = flow.voltages()
    profiles = [(lowest, name, colour, 1.4)]
    if flow.phases is not None:
        profiles.append((highest, f"{name}, highest phase", "white", 0.7))
    for vm_pu, label, face, width in profiles:
        points = _points(flow.net, km, vm_pu.dropna().to_dict())
        scale = float(np.clip((_BUSES_AT_FULL_SIZE / len(points)) ** 0.3, _LEAST_SCALE, 1))
        for pairs, dashes in ((feeders, "-"), (chords, ":")):
            segments = [(points[start], points[end]) for start, end in pairs if {start, end} <= points.keys()]
            ax.add_collection(
                LineCollection(segments, color=colour, linewidths=width * scale, linestyle=dashes, alpha=0.8)
            )
        look: dict[str, Any] = {"mfc": face, "ms": 4.5 * scale, "mew": 0 if face == colour else scale}
        ax.plot(*np.transpose(list(points.values())), marker, color=colour, label=label, **look)
    return bool(chords)


def _feeders_and_chords(
    graph: nx.MultiGraph, km: dict[int, float], infeeds: list[int]
) -> tuple[list[BusPair], list[BusPair]]:
    """Part the live branches into the shortest ways from the infeeds, and the lines that close a loop."""
    lengths: dict[BusPair, float] = {}
    for start, end, length in graph.edges(km, data="weight"):
        lengths[start, end] = min(length, lengths.get((start, end), np.inf))
    # A branch on a shortest way is no detour. Taking those first, as in Kruskal's method, gives the feeders.
    detours = {
        (start, end): round(length - abs(km[start] - km[end]), 9) for (start, end), length in lengths.items()
    }
    feeders: list[BusPair] = []
    chords: list[BusPair] = []
    connected = nx.utils.UnionFind()
    connected.union(*infeeds)
    for start, end in sorted(detours, key=detours.__getitem__):
        if connected[start] != connected[end]:
            connected.union(start, end)
            feeders.append((start, end))
        elif lengths[start, end]:
            chords.append((start, end))
        else:
            # A loop inside a station has no length to show, and one inside a trafo3w is only in the graph.
            feeders.append((start, end))
    return feeders, chords


def _points(
    net: pandapowerNet, km: dict[int, float], vm_pu: dict[int, float]
) -> dict[int, tuple[float, float]]:
    """Return the distance and voltage at which each supplied bus is drawn."""
    points = {bus: (km[bus], vm_pu[bus]) for bus in km if bus in vm_pu}
    if "expansion_kind" in net.trafo:
        # The bus inside a regulator has no customer and no limit, so it is not shown.
        regulators = net.trafo[net.trafo.expansion_kind == "regulator"]
        for inner, bus in regulators[["hv_bus", "lv_bus"]].to_numpy():
            if bus in points:
                points[inner] = points[bus]
    return points


def plot_loading(
    result: Result, year: int | None = None, scenario: Hashable | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the most loaded lines, transformers and infeeds, with nothing built and with the plan.

    A replaced element shares a row with its successor. The legend counts the overloads of the whole grid.
    A three-winding transformer goes by its most loaded winding and, under the rule `three_phase`, every
    branch by its worst phase.

    Parameters
    ----------
    result : Result
    year : int, optional
        Any year of the horizon. The default is the last year checked, or the last that breaks a limit.
    scenario : index label, optional
        The default is peak load, or peak generation if that breaks more limits with nothing built.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib.patches import Patch

    style.check_result(result)
    before, after = before_and_after(result, year, scenario)
    ax = style.axes(ax, (8, 5.5))
    if not (before.converged or after.converged):
        return style.show_message(
            ax, f"There are no loadings for {year_and_scenario(result, after)}: {why_unsolved(after)}."
        )
    most_rows = int(np.clip(style.rows_that_fit(ax, _ROW_PT, share=0.8), 2, _MOST_ROWS))
    table = _compared(result, before, after)
    if table.empty:
        return style.show_message(ax, "The grid has no line, transformer or infeed with a rating.")
    shown = _most_loaded(table, most_rows)
    rows = np.arange(len(shown))
    keys: list[Any] = []
    for flow, column, name, colour, shift in (
        (before, "before", "nothing built", style.ORANGE, -0.19),
        (after, "after", "with the plan", style.BLUE, 0.19),
    ):
        if flow.converged:
            ax.barh(rows + shift, shown[column].fillna(0), 0.38, color=colour, label=name)
            verdict = ", ".join(flow.overloads() + flow.supply_faults()) or "no overload"
            keys.append(Patch(color=colour, label=f"{name}: {verdict}"))
        else:
            keys.append(style.legend_key(f"{name}: {why_unsolved(flow)}"))
    ax.vlines(shown.limit, rows - 0.5, rows + 0.5, color=style.INK, linewidth=1.2)
    keys.append(style.legend_key("limit", marker="|", color=style.INK, markersize=10, markeredgewidth=1.2))
    ax.set_yticks(rows, shown.label)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    in_phases = " in the worst phase" if result.horizon.rules.three_phase else ""
    ax.set_xlabel(f"loading{in_phases} [%]", fontsize=style.FONT_SIZE)
    ax.grid(axis="x", color=style.PALE)
    part = f": the highest {len(shown)} of {len(table):,}" if len(shown) < len(table) else ""
    style.title(ax, f"Loading in {year_and_scenario(result, after)}{part}")
    style.legend(ax, keys)
    return ax


def _loadings(flow: Flow) -> dict[Element, tuple[float, float]]:
    """Return the loading and its limit in percent. Infeeds are summed by bus."""
    if not flow.converged:
        return {}
    net = flow.net
    loadings = {}
    for table in BRANCH_TABLES:
        percent = flow.loading(table)
        live = flags(net[table], "in_service") & percent.notna().to_numpy()
        for (index, value), limit in zip(
            percent[live].items(), loading_limits(net[table])[live], strict=True
        ):
            loadings[table, index] = value, limit
    infeeds = net.res_ext_grid.assign(rating=numbers(net.ext_grid, "max_s_mva", np.inf), bus=net.ext_grid.bus)
    for bus, at_bus in infeeds[active(net, "ext_grid")].groupby("bus"):
        rating = at_bus.rating.sum()
        if 0 < rating < np.inf:
            loadings["ext_grid", bus] = 100 * np.hypot(at_bus.p_mw.sum(), at_bus.q_mvar.sum()) / rating, 100.0
    return loadings


def _compared(result: Result, before: Flow, after: Flow) -> pd.DataFrame:
    """Return a row for each element: its label, its loading before and after, and its limit, all in percent."""
    unmatched = _loadings(before)
    predecessors = replacements(result)
    today = {table: set(before.net[table].index) for table in BRANCH_TABLES}
    today["ext_grid"] = set(before.net.ext_grid.bus)
    rows = []
    for (table, index), (percent, limit) in _loadings(after).items():
        former = predecessors.get((table, index), index)
        label = f"{_NOUNS[table]} {former}"
        if former != index:
            label += " (replaced)"
        elif index not in today[table]:
            label += " (new)"
        percent_before, _ = unmatched.pop((table, former), (np.nan, np.nan))
        rows.append((label, percent_before, percent, limit))
    for (table, index), (percent_before, limit) in unmatched.items():
        rows.append((f"{_NOUNS[table]} {index}", percent_before, np.nan, limit))
    return pd.DataFrame(rows, columns=["label", "before", "after", "limit"])


def _most_loaded(table: pd.DataFrame, most_rows: int) -> pd.DataFrame:
    """Take the most loaded of both grids in turn, so that old overloads do not hide the plan's bottlenecks."""
    shares = table[["before", "after"]].div(table.limit, axis=0)
    ranks = shares.rank(ascending=False, method="first").min(axis=1)
    chosen = ranks.nsmallest(most_rows).index
    highest_first = shares.loc[chosen].max(axis=1).sort_values(ascending=False).index
    return table.loc[highest_first]
