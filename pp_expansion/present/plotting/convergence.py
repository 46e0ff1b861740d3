"""How the best cost and the bound closed in on each other."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_expansion.core.wording import with_unit
from pp_expansion.present.plotting import style
from pp_expansion.study.result import Result
from pp_expansion.study.summary import telling_bound

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax, history = style.axes(ax, (8, 4)), result.history
    is_proven = telling_bound(result) is not None
    end, curves, ends = max(result.seconds, history.seconds.max()), [], []
    for column, label, colour, dashes in (
        ("cost", "best plan", style.BLUE, "-"),
        ("bound", "proven lower bound", style.ORANGE, "--"),
    ):
        known = history[np.isfinite(history[column])].drop_duplicates(column)
        if len(known) and (column == "cost" or is_proven):
            ends.append(known[column].iloc[-1])
            curves += ax.step(
                [*known.seconds, end],
                [*known[column], ends[-1]],
                where="post",
                color=colour,
                linestyle=dashes,
                marker=".",
                markevery=slice(-1),
                label=label,
            )
    if not curves:
        return style.say(ax, "This result has no record of a search.")
    reach = max(np.ptp(ends), 0.1 * np.abs(ends).max())
    low, high = ax.get_ylim()
    low, high = max(low, min(ends) - reach), min(high, max(ends) + reach)
    margin = max(0.04 * (high - low), 1e-4 * abs(high)) or 1
    ax.set(xlim=(0, end), ylim=(low - margin, high + margin))
    ax.set_xlabel("seconds", fontsize=style.FONT_SIZE)
    ax.set_ylabel(with_unit("present cost", style.currency_of(result)), fontsize=style.FONT_SIZE)
    ax.grid(color=style.PALE)
    style.money_ticks(ax.yaxis)
    outcome = (
        f"a gap of {100 * result.gap:.2f} %"
        if is_proven and result.gap is not None
        else "no bound was proven"
    )
    style.title(ax, f"The search: {outcome} after {result.seconds:.1f} s")
    style.legend(ax, curves)
    return ax
