"""The most loaded elements, with and without the plan."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_expansion.network.read.columns import active, flags, loading_limits, numbers
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.present.plotting import style
from pp_expansion.present.plotting.flows import Flow, before_and_after, no_solution, replacements, when
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 16
_ROW_PT = 16
_NOUNS = {
    "line": "line",
    "trafo": "transformer",
    "trafo3w": "trafo3w",
    "ext_grid": "infeed at bus",
}

Element = tuple[str, int]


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
        return style.say(ax, f"There are no loadings for {when(result, after)}: {no_solution(after)}.")
    room = int(np.clip(0.8 * ax.bbox.height * 72 / ax.figure.dpi / _ROW_PT, 2, _MOST_ROWS))
    table = _compared(result, before, after)
    if table.empty:
        return style.say(ax, "The grid has no line, transformer or infeed with a rating.")
    shown = _most_loaded(table, room)
    rows, keys = np.arange(len(shown)), list[Any]()
    for flow, column, name, colour, shift in (
        (before, "before", "nothing built", style.ORANGE, -0.19),
        (after, "after", "with the plan", style.BLUE, 0.19),
    ):
        if flow.converged:
            ax.barh(rows + shift, shown[column].fillna(0), 0.38, color=colour, label=name)
            verdict = ", ".join(flow.overloads() + flow.supply_faults()) or "no overload"
            keys.append(Patch(color=colour, label=f"{name}: {verdict}"))
        else:
            keys.append(style.key(f"{name}: {no_solution(flow)}"))
    ax.vlines(shown.limit, rows - 0.5, rows + 0.5, color=style.INK, linewidth=1.2)
    keys.append(style.key("limit", marker="|", color=style.INK, markersize=10, markeredgewidth=1.2))
    ax.set_yticks(rows, shown.label)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    in_phases = " in the worst phase" * result.horizon.rules.three_phase
    ax.set_xlabel(f"loading{in_phases} [%]", fontsize=style.FONT_SIZE)
    ax.grid(axis="x", color=style.PALE)
    part = f": the highest {len(shown)} of {len(table):,}" * (len(shown) < len(table))
    style.title(ax, f"Loading in {when(result, after)}{part}")
    style.legend(ax, keys)
    return ax


def _loadings(flow: Flow) -> dict[Element, tuple[float, float]]:
    """Return the loading and its limit in percent. Infeeds are summed by bus."""
    net, found = flow.net, {}
    if not flow.converged:
        return {}
    for table in BRANCH_TABLES:
        percent = flow.loading(table)
        live = flags(net[table], "in_service") & percent.notna().to_numpy()
        for (index, value), limit in zip(
            percent[live].items(), loading_limits(net[table])[live], strict=True
        ):
            found[table, index] = value, limit
    infeeds = net.res_ext_grid.assign(rating=numbers(net.ext_grid, "max_s_mva", np.inf), bus=net.ext_grid.bus)
    for bus, own in infeeds[active(net, "ext_grid")].groupby("bus"):
        if 0 < (rating := own.rating.sum()) < np.inf:
            found["ext_grid", bus] = 100 * np.hypot(own.p_mw.sum(), own.q_mvar.sum()) / rating, 100.0
    return found


def _compared(result: Result, before: Flow, after: Flow) -> pd.DataFrame:
    old, predecessors, rows = _loadings(before), replacements(result), []
    today = {table: set(before.net[table].index) for table in BRANCH_TABLES}
    today["ext_grid"] = set(before.net.ext_grid.bus)
    for (table, index), (percent, limit) in _loadings(after).items():
        former = predecessors.get((table, index), index)
        remark = " (replaced)" if former != index else "" if index in today[table] else " (new)"
        was = old.pop((table, former), (np.nan,))[0]
        rows.append((f"{_NOUNS[table]} {former}{remark}", was, percent, limit))
    rows += [(f"{_NOUNS[table]} {index}", was, np.nan, limit) for (table, index), (was, limit) in old.items()]
    return pd.DataFrame(rows, columns=["label", "before", "after", "limit"])


def _most_loaded(table: pd.DataFrame, room: int) -> pd.DataFrame:
    """Take the highest of both grids in turn, so that old overloads do not hide the plan's tight spots."""
    shares = table[["before", "after"]].div(table.limit, axis=0)
    ranks = shares.rank(ascending=False, method="first").min(axis=1)
    return table.loc[shares.loc[ranks.nsmallest(room).index].max(axis=1).sort_values(ascending=False).index]
