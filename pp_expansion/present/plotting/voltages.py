"""The voltage along the feeders, with and without the plan."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import create_nxgraph

from pp_expansion.network.read.columns import voltage_limits
from pp_expansion.present.plotting import style
from pp_expansion.present.plotting.flows import Flow, before_and_after, infeed_buses, no_solution, when
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Pair = tuple[int, int]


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
        return style.say(ax, f"There are no voltages for {when(result, after)}: {no_solution(after)}.")
    keys, has_loops = [], False
    for flow, name, colour, marker in (
        (before, "nothing built", style.ORANGE, "s"),
        (after, "with the plan", style.BLUE, "o"),
    ):
        if flow.converged:
            has_loops |= _draw_profile(ax, flow, name, colour, marker)
            verdict = ", ".join(flow.voltage_faults()) or "all within limits"
            keys.append(style.key(f"{name}: {verdict}", color=colour, marker=marker, linestyle="-", ms=4))
        else:
            keys.append(style.key(f"{name}: {no_solution(flow)}"))
    if result.horizon.rules.three_phase:
        for label, face in (("lowest phase", style.GREY), ("highest phase", "white")):
            keys.append(style.key(label, marker="o", color=style.GREY, markerfacecolor=face, ms=4))
    if has_loops:
        keys.append(style.key("closes a loop", color=style.GREY, linestyle=":"))
    limits = pd.DataFrame(np.transpose(voltage_limits(after.net)))
    limits = limits[after.net.bus.index.isin(before.net.bus.index)].value_counts()
    for limit in limits.index[0]:
        ax.axhline(limit, color=style.INK, linestyle="--", linewidth=1)
    label = "limits" if len(limits) == 1 else "limits of most buses"
    keys.append(style.key(label, color=style.INK, linestyle="--", linewidth=1))
    ax.set_xlabel("distance from the infeed [km]", fontsize=style.FONT_SIZE)
    ax.set_ylabel("voltage [pu]", fontsize=style.FONT_SIZE)
    ax.grid(color=style.PALE)
    style.title(
        ax, f"{'Phase voltages' if result.horizon.rules.three_phase else 'Voltages'} in {when(result, after)}"
    )
    style.legend(ax, keys)
    return ax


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
        scale = float(np.clip((40 / len(points)) ** 0.3, 0.3, 1))
        for pairs, dashes in ((feeders, "-"), (chords, ":")):
            segments = [(points[one], points[other]) for one, other in pairs if {one, other} <= points.keys()]
            ax.add_collection(
                LineCollection(segments, color=colour, linewidths=width * scale, linestyle=dashes, alpha=0.8)
            )
        look: dict[str, Any] = {"mfc": face, "ms": 4.5 * scale, "mew": 0 if face == colour else scale}
        ax.plot(*np.transpose(list(points.values())), marker, color=colour, label=label, **look)
    return bool(chords)


def _feeders_and_chords(
    graph: nx.MultiGraph, km: dict[int, float], infeeds: list[int]
) -> tuple[list[Pair], list[Pair]]:
    """Part the live branches into the shortest ways from the infeeds, and the lines that close a loop."""
    lengths: dict[Pair, float] = {}
    for one, other, length in graph.edges(km, data="weight"):
        lengths[one, other] = min(length, lengths.get((one, other), np.inf))
    detours = {(a, b): round(length - abs(km[a] - km[b]), 9) for (a, b), length in lengths.items()}
    joined, feeders, chords = nx.utils.UnionFind(), list[Pair](), list[Pair]()
    joined.union(*infeeds)
    for one, other in sorted(detours, key=detours.__getitem__):
        if joined[one] != joined[other]:
            joined.union(one, other)
            feeders.append((one, other))
        else:
            # A loop inside a station has no length to show, and one inside a trafo3w is only in the graph.
            (chords if lengths[one, other] else feeders).append((one, other))
    return feeders, chords


def _points(
    net: pandapowerNet, km: dict[int, float], vm_pu: dict[int, float]
) -> dict[int, tuple[float, float]]:
    points = {bus: (km[bus], vm_pu[bus]) for bus in km if bus in vm_pu}
    if "expansion_kind" in net.trafo:
        # The bus inside a regulator has no customer and no limit, so it is not shown.
        regulators = net.trafo[net.trafo.expansion_kind == "regulator"]
        for inner, bus in regulators[["hv_bus", "lv_bus"]].to_numpy():
            if bus in points:
                points[inner] = points[bus]
    return points
