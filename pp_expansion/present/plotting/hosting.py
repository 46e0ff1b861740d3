"""The map of the hosting capacity."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput, listing
from pp_expansion.present.plotting import style
from pp_expansion.present.plotting.canvas import Canvas
from pp_expansion.present.plotting.layout import lay_out, layout_of
from pp_expansion.study.result import Result
from pp_expansion.study.solution import solution_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = ("generation", "load")
_MOST_CLASSES = 7
_ROUND = (1, 2, 5)
"""The classes start at these, times a power of ten."""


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
        net, layout = solution_of(net).stages.net(len(net.horizon.years) - 1), layout_of(net)
    elif isinstance(net, pandapowerNet):
        layout = lay_out(net)
    else:
        raise InvalidInput(f"net must be a pandapower net or a Result, not a {type(net).__name__}.")
    mw = _room(net, capacity, kind)
    canvas = Canvas(style.axes(ax, (8, 7)), net, layout)
    canvas.lines("line", net.line.index, 1.0, 1, color=style.GREY)
    canvas.links(
        None,
        [(table, index) for table in ("trafo", "trafo3w") for index in net[table].index],
        color=style.GREY,
    )
    canvas.keys.clear()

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
        mark(_label(low, high), chosen, 4 - number / 10, marker="o", color=colours[number])
    mark("no limit", np.isinf(mw), 2, marker="s", color="white")
    style.title(canvas.ax, f"Room for more {kind}, at one bus at a time")
    style.legend(canvas.ax, list(canvas.keys.values()), below_pt=0)
    return canvas.ax


def _room(net: pandapowerNet, capacity: pd.DataFrame, kind: str) -> pd.Series:
    if kind not in _KINDS:
        raise InvalidInput(f'kind must be "generation" or "load", not {kind!r}.')
    if not isinstance(capacity, pd.DataFrame) or capacity.empty or f"{kind}_mw" not in capacity:
        raise InvalidInput(
            f'capacity must be a table from hosting_capacity, with rows and a column "{kind}_mw".'
        )
    if len(unknown := capacity.index.difference(net.bus.index)):
        raise InvalidInput(f"capacity: {listing(unknown)} is not in net.bus.")
    return capacity[f"{kind}_mw"]


def _class_bounds(mw: np.ndarray) -> list[float]:
    """Return numbers of two digits that part the buses evenly, and round ones where the rooms differ widely."""
    if not len(mw):
        return []
    shares = np.arange(1, _MOST_CLASSES) / _MOST_CLASSES
    even = np.quantile(mw, shares)
    if even[-1] > 10 * even[0]:
        steps = np.outer(10.0 ** np.arange(-5, 6), _ROUND).ravel()
        even = steps[np.abs(np.log(steps[:, None] / even)).argmin(axis=0)]
    return sorted({float(f"{bound:.2g}") for bound in even})


def _label(low: float, high: float) -> str:
    if np.isinf(high):
        return f"{low:g} MW and more"
    return f"{low:g} to {high:g} MW" if low else f"below {high:g} MW"
