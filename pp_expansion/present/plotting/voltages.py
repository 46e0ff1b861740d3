"""The voltage along the feeders, with and without the plan."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph

from pp_expansion.network.read.columns import active, voltage_limits
from pp_expansion.present.plotting import style
from pp_expansion.present.plotting.flows import Flow, before_and_after, no_solution, when
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_voltages(
    result: Result, year: int | None = None, scenario: Hashable | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each bus's voltage over its distance from the infeed, with nothing built and with the plan.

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
    keys = []
    for flow, name, colour, marker in (
        (before, "nothing built", style.ORANGE, "s"),
        (after, "with the plan", style.BLUE, "o"),
    ):
        if flow.converged:
            _draw_profile(ax, flow, name, colour, marker)
            verdict = ", ".join(flow.voltage_faults()) or "all within limits"
            keys.append(style.key(f"{name}: {verdict}", color=colour, marker=marker, linestyle="-", ms=4))
        else:
            keys.append(style.key(f"{name}: {no_solution(flow)}"))
    limits = pd.DataFrame(np.transpose(voltage_limits(after.net)))
    limits = limits[after.net.bus.index.isin(before.net.bus.index)].value_counts()
    for limit in limits.index[0]:
        ax.axhline(limit, color=style.INK, linestyle="--", linewidth=1)
    label = "limits" if len(limits) == 1 else "limits of most buses"
    keys.append(style.key(label, color=style.INK, linestyle="--", linewidth=1))
    ax.set_xlabel("distance from the infeed [km]", fontsize=style.FONT_SIZE)
    ax.set_ylabel("voltage [pu]", fontsize=style.FONT_SIZE)
    ax.grid(color=style.PALE)
    style.title(ax, f"Voltages in {when(result, after)}")
    style.legend(ax, keys)
    return ax


def _draw_profile(ax: Axes, flow: Flow, name: str, colour: str, marker: str) -> None:
    from matplotlib.collections import LineCollection

    net, vm_pu = flow.net, flow.net.res_bus.vm_pu.dropna().to_dict()
    graph = create_nxgraph(net)
    km = nx.multi_source_dijkstra_path_length(graph, set(net.ext_grid.bus[active(net, "ext_grid")]))
    points = {bus: (km[bus], vm_pu[bus]) for bus in km if bus in vm_pu}
    if "expansion_kind" in net.trafo:
        # The bus inside a regulator has no customer and no limit, so it is not shown.
        regulators = net.trafo[net.trafo.expansion_kind == "regulator"]
        for inner, bus in regulators[["hv_bus", "lv_bus"]].to_numpy():
            if bus in points:
                points[inner] = points[bus]
    segments = [
        (points[one], points[other]) for one, other in graph.edges() if one in points and other in points
    ]
    scale = float(np.clip((40 / len(points)) ** 0.3, 0.3, 1))
    ax.add_collection(LineCollection(segments, color=colour, linewidths=1.4 * scale, alpha=0.8))
    ax.plot(*np.transpose(list(points.values())), marker, color=colour, ms=4.5 * scale, mew=0, label=name)
