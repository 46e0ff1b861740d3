"""What the cost is made of."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_expansion.core.horizon import stage_spans
from pp_expansion.present.plotting import style
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = {"co2": "CO2", "substation": "substation operation", "load_shedding": "load shedding"}


def plot_costs(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the present cost as one bar for each component, divided by stage.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib import colormaps

    style.check_result(result)
    parts = result.costs.drop(columns=["year", "total"])
    is_whole = parts.notna().all(axis=None)
    parts = parts.loc[:, parts.notna().all() & parts.ne(0).any()]
    parts = parts[parts.sum().sort_values(ascending=False).index]
    ax = style.axes(ax, (8, 1.9 + 0.35 * parts.shape[1]))
    unknown = "operating costs are unknown, as a power flow does not converge"
    if parts.empty:
        return style.say(ax, "The plan costs nothing." if is_whole else f"Nothing is bought, and {unknown}.")
    # Rows are given by name, so that plots which share their axis agree on them.
    names, bars = [_NAMES.get(name, name) for name in parts], []
    ax.yaxis.update_units(names)
    rows = np.asarray(ax.yaxis.convert_units(names))
    paid, earned = np.zeros(len(rows)), np.zeros(len(rows))
    colours = colormaps["cividis"](np.linspace(0.1, 0.9, len(parts)))
    for (first, end), costs, colour in zip(stage_spans(result.horizon), parts.values, colours, strict=True):
        label = str(first) if end == first + 1 else f"{first} to {end - 1}"
        bars.append(ax.barh(rows, costs, 0.6, np.where(costs < 0, earned, paid), color=colour, label=label))
        paid, earned = paid + costs.clip(min=0), earned + costs.clip(max=0)
    for row, total in enumerate(parts.sum()):
        text, end_of_bar = style.short_money(total), (paid[row], rows[row])
        ax.annotate(text, end_of_bar, (4, 0), textcoords="offset points", va="center", size=style.FONT_SIZE)
    ax.set(xlim=(1.03 * earned.min(), paid.max() + 0.12 * (paid.max() - earned.min())))
    ax.set_ylim(len(ax.get_yticks()) - 0.4, -0.6)
    ax.grid(axis="x", color=style.PALE)
    style.money_ticks(ax.xaxis)
    if currency := style.currency_of(result):
        ax.set_xlabel(currency, fontsize=style.FONT_SIZE)
    total = f", {style.short_money(result.cost, currency)} in all" if is_whole else f"; {unknown}"
    style.title(ax, f"Present cost{total}")
    style.legend(ax, bars, below_pt=34 if currency else 18)
    return ax
