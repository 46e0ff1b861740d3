"""The picture of a sweep."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from pp_expansion.app.batch.sweeps import Sweep
from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.scalars import is_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the palette of Okabe and Ito. Each series has its own marker too.
_BLUE, _ORANGE, _VERMILION = "#0072B2", "#E69F00", "#D55E00"
_MOST_TICKS = 8


def plot_sweep(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """Draw the present cost and the investment against the values of a sweep.

    A band under the cost reaches down to the proven bound, and a cross marks each value without a plan.
    If any value is not a number, such as None for no cap, the values are spaced evenly in their order.

    Parameters
    ----------
    sweep : Sweep
        From `sweep`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    import matplotlib.pyplot as plt
    from matplotlib.ticker import FuncFormatter

    if not isinstance(sweep, Sweep):
        raise InvalidInput(f"plot_sweep takes what sweep returns, not a {type(sweep).__name__}.")
    if ax is None:
        _, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    table, numbers = sweep.summary, FuncFormatter(lambda value, _: _text(value))
    if all(is_number(value) for value in table["value"]):
        table = table.sort_values("value")
        x = table["value"].to_numpy(float)
        ax.xaxis.set_major_formatter(numbers)
        ax.locator_params(axis="x", nbins=6)
    else:
        x = np.arange(len(table))
        ax.set_xticks(x, [_text(value) for value in table["value"]], rotation=90 * (len(x) > _MOST_TICKS))

    cost, gap = table["cost"].to_numpy(), table["gap"].to_numpy()
    ax.plot(x, cost, "o-", color=_BLUE, label="Total cost", markersize=7)
    if (gap > 0.002).any():
        bound = cost - gap * np.abs(cost)
        ax.fill_between(x, bound, cost, color=_BLUE, alpha=0.2, label="Down to the proven bound")
    ax.plot(x, table["investment"], "s--", color=_ORANGE, label="Investment", markersize=4.5)
    if (missing := np.isnan(cost)).any():
        ax.plot(
            x[missing],
            np.zeros(missing.sum()),
            "X",
            color=_VERMILION,
            markersize=9,
            label="No plan",
            transform=ax.get_xaxis_transform(),
            clip_on=False,
            zorder=3,
        )
    ax.set_ylim(bottom=None if (cost < 0).any() else 0)
    ax.yaxis.set_major_formatter(numbers)
    ax.set_xlabel(sweep.parameter, parse_math=False)
    ax.set_ylabel("Present value")
    ax.grid(axis="y", color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")
    return ax


def _text(value: object) -> str:
    if is_number(value):
        return f"{round(value, 12) + 0:,.10g}"  # type: ignore[call-overload]
    return textwrap.fill(str(value), 14, max_lines=3, placeholder="...").replace("$", r"\$")
