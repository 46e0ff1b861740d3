"""The plots of money: what the cost is made of, when it is invested, and how it fell during the search."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_expansion.core.horizon import stage_spans
from pp_expansion.core.wording import with_unit
from pp_expansion.present.plotting import style
from pp_expansion.study.result import Result
from pp_expansion.study.summary import telling_bound

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COST_NAMES = {"co2": "CO2", "substation": "substation operation", "load_shedding": "load shedding"}

_ROW_PT = 15
"""The height that a row of the timeline needs."""
_MOST_ROWS = 24
"""With more investments than this, the timeline groups them."""
_LONGEST_LABEL = 44
"""A longer description of an investment is shortened, in characters."""
_LEAST_TICK_SPACING_PT = 70
"""A year is left off the axis unless it is further than this from the one before."""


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
    components = result.costs.drop(columns=["year", "total"])
    is_complete = components.notna().all(axis=None)
    components = components.loc[:, components.notna().all() & components.ne(0).any()]
    components = components[components.sum().sort_values(ascending=False).index]
    ax = style.axes(ax, (8, 1.9 + 0.35 * components.shape[1]))
    unknown = "operating costs are unknown, as a power flow does not converge"
    if components.empty:
        return style.show_message(
            ax, "The plan costs nothing." if is_complete else f"Nothing is bought, and {unknown}."
        )
    # Rows are given by name, so that plots which share their axis agree on them.
    names = [_COST_NAMES.get(name, name) for name in components]
    ax.yaxis.update_units(names)
    rows = np.asarray(ax.yaxis.convert_units(names))
    # Costs stack to the right of zero, and earnings to the left.
    paid, earned = np.zeros(len(rows)), np.zeros(len(rows))
    bars = []
    colours = colormaps["cividis"](np.linspace(0.1, 0.9, len(components)))
    for (first, end), costs, colour in zip(
        stage_spans(result.horizon), components.values, colours, strict=True
    ):
        starts = np.where(costs < 0, earned, paid)
        bars.append(ax.barh(rows, costs, 0.6, starts, color=colour, label=style.period(first, end)))
        paid = paid + costs.clip(min=0)
        earned = earned + costs.clip(max=0)
    for row, total in enumerate(components.sum()):
        text = style.short_money(total)
        end_of_bar = (paid[row], rows[row])
        ax.annotate(text, end_of_bar, (4, 0), textcoords="offset points", va="center", size=style.FONT_SIZE)
    ax.set(xlim=(1.03 * earned.min(), paid.max() + 0.12 * (paid.max() - earned.min())))
    ax.set_ylim(len(ax.get_yticks()) - 0.4, -0.6)
    ax.grid(axis="x", color=style.PALE)
    style.money_ticks(ax.xaxis)
    currency = style.currency_of(result)
    if currency:
        ax.set_xlabel(currency, fontsize=style.FONT_SIZE)
    total = f", {style.short_money(result.cost, currency)} in all" if is_complete else f"; {unknown}"
    style.title(ax, f"Present cost{total}")
    style.legend(ax, bars, below_pt=34 if currency else 18)
    return ax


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
    most_rows = _MOST_ROWS if ax is None else style.rows_that_fit(ax, _ROW_PT, share=0.9)
    rows = _timeline_rows(result.investments, min(most_rows, _MOST_ROWS))
    ax = style.axes(ax, (8, 1.3 + 0.26 * max(len(rows), 3)))
    if not rows:
        return style.show_message(ax, "Nothing is built.")
    years = result.horizon.years
    end = result.horizon.end_year
    for position, (_, group) in enumerate(rows):
        symbol = style.symbol(group.kind.iloc[0])
        first = group.year.min()
        ax.barh(position, end - first, 0.45, first, color=symbol.colour, alpha=0.45)
        built = group.year.unique()
        ax.plot(
            built, [position] * len(built), symbol.marker, color=symbol.colour, mec=style.INK, mew=0.6, ms=8
        )
        price = style.short_money(group.cost.sum())
        ax.annotate(
            price, (end, position), (5, 0), textcoords="offset points", va="center", size=style.FONT_SIZE
        )
    span = end - years[0]
    ticks = [years[0]]
    for year in (*years[1:], end):
        if (year - ticks[-1]) / span * style.width_pt(ax) > _LEAST_TICK_SPACING_PT:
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


def _timeline_rows(investments: pd.DataFrame, most_rows: int) -> list[tuple[str, pd.DataFrame]]:
    """Return the label and the investments of each row of the timeline."""
    if len(investments) <= most_rows:
        return [
            (style.with_count(row.units, _shortened(row.description)), investments.iloc[[position]])
            for position, row in enumerate(investments.itertuples())
        ]
    groups = investments.groupby(["year", "kind"], sort=False)
    if groups.ngroups > most_rows:
        groups = investments.groupby("kind", sort=False)
    return [(style.counted(len(group), style.symbol(group.kind.iloc[0]).name), group) for _, group in groups]


def _shortened(description: str) -> str:
    """Drop the name in brackets, and then the first words: the end says where the asset goes."""
    if len(description) > _LONGEST_LABEL and description.endswith(")"):
        description = description.rpartition(" (")[0] or description
    if len(description) > _LONGEST_LABEL:
        description = "…" + description[1 - _LONGEST_LABEL :].split(" ", 1)[-1]
    return style.plain(description)


def plot_convergence(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the cost of the best plan and the proven bound over the seconds of the solve.

    Early values that are far from the final ones are cut off, so that the last steps can be seen.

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
    ax = style.axes(ax, (8, 4))
    history = result.history
    is_proven = telling_bound(result) is not None
    end = max(result.seconds, history.seconds.max())
    curves, final_values = [], []
    for column, label, colour, dashes in (
        ("cost", "best plan", style.BLUE, "-"),
        ("bound", "proven lower bound", style.ORANGE, "--"),
    ):
        known = history[np.isfinite(history[column])].drop_duplicates(column)
        if len(known) and (column == "cost" or is_proven):
            final_values.append(known[column].iloc[-1])
            curves += ax.step(
                [*known.seconds, end],
                [*known[column], final_values[-1]],
                where="post",
                color=colour,
                linestyle=dashes,
                marker=".",
                markevery=slice(-1),
                label=label,
            )
    if not curves:
        return style.show_message(ax, "This result has no record of a search.")
    ax.set(xlim=(0, end), ylim=_range_around(final_values, *ax.get_ylim()))
    ax.set_xlabel("seconds", fontsize=style.FONT_SIZE)
    ax.set_ylabel(with_unit("present cost", style.currency_of(result)), fontsize=style.FONT_SIZE)
    ax.grid(color=style.PALE)
    style.money_ticks(ax.yaxis)
    outcome = "no bound was proven"
    if is_proven and result.gap is not None:
        outcome = f"a gap of {100 * result.gap:.2f} %"
    style.title(ax, f"The search: {outcome} after {result.seconds:.1f} s")
    style.legend(ax, curves)
    return ax


def _range_around(final_values: list[float], low: float, high: float) -> tuple[float, float]:
    """Narrow the range of an axis to the neighbourhood of the final cost and bound."""
    reach = max(np.ptp(final_values), 0.1 * np.abs(final_values).max())
    low = max(low, min(final_values) - reach)
    high = min(high, max(final_values) + reach)
    margin = max(0.04 * (high - low), 1e-4 * abs(high)) or 1
    return low - margin, high + margin
