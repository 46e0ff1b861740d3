"""What is built when."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pp_expansion.present.plotting import style
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW_PT = 15
_MOST_ROWS = 24
_LONGEST_LABEL = 44


def plot_timeline(result: Result, ax: Axes | None = None) -> Axes:
    """Draw each investment as a bar from the year it is built, with its price.

    Where the rows would not fit, investments are grouped by year and kind, or else by kind alone.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.check_result(result)
    room = _MOST_ROWS if ax is None else int(0.9 * ax.bbox.height * 72 / ax.figure.dpi / _ROW_PT)
    rows = _rows(result.investments, min(room, _MOST_ROWS))
    ax = style.axes(ax, (8, 1.3 + 0.26 * max(len(rows), 3)))
    if not rows:
        return style.say(ax, "Nothing is built.")
    years, end = result.horizon.years, result.horizon.end_year
    for at, (_, own) in enumerate(rows):
        symbol, first = style.symbol(own.kind.iloc[0]), own.year.min()
        ax.barh(at, end - first, 0.45, first, color=symbol.colour, alpha=0.45)
        built = own.year.unique()
        ax.plot(built, [at] * len(built), symbol.marker, color=symbol.colour, mec=style.INK, mew=0.6, ms=8)
        price = style.short_money(own.cost.sum())
        ax.annotate(price, (end, at), (5, 0), textcoords="offset points", va="center", size=style.FONT_SIZE)
    span, ticks = end - years[0], [years[0]]
    for year in (*years[1:], end):
        if (year - ticks[-1]) / span * style.width_pt(ax) > 70:
            ticks.append(year)
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_yticks(range(len(rows)), [label for label, _ in rows])
    ax.set(xlim=(years[0] - 0.04 * span, end), ylim=(len(rows) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="x", color=style.PALE)
    total = style.short_money(result.investments.cost.sum(), style.currency_of(result))
    style.title(ax, f"Investments, {total} in all")
    return ax


def _rows(investments: pd.DataFrame, room: int) -> list[tuple[str, pd.DataFrame]]:
    if len(investments) <= room:
        return [
            (f"{row.units} x " * (row.units > 1) + _shortened(row.description), investments.iloc[[at]])
            for at, row in enumerate(investments.itertuples())
        ]
    groups = investments.groupby(["year", "kind"], sort=False)
    if groups.ngroups > room:
        groups = investments.groupby("kind", sort=False)
    return [(style.counted(len(own), style.symbol(own.kind.iloc[0]).name), own) for _, own in groups]


def _shortened(description: str) -> str:
    """Drop the name in brackets, and then the first words: the end says where the asset goes."""
    if len(description) > _LONGEST_LABEL and description.endswith(")"):
        description = description.rpartition(" (")[0] or description
    if len(description) > _LONGEST_LABEL:
        description = "…" + description[1 - _LONGEST_LABEL :].split(" ", 1)[-1]
    return style.plain(description)
