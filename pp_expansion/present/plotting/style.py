"""What all plots share: colours, symbols, titles and legends.

The colours are Okabe and Ito's, which stay apart under the common kinds of colour blindness.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from pp_expansion.core.errors import InvalidInput
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

BLUE = "#0072B2"
SKY = "#56B4E9"
GREEN = "#009E73"
YELLOW = "#F0E442"
ORANGE = "#E69F00"
RED = "#D55E00"
PURPLE = "#CC79A7"
INK = "#222222"
GREY = "#8C8C8C"
PALE = "#E3E3E3"

FONT_SIZE = 9
POINTS_PER_INCH = 72
_LEGEND_KEY_PT = 36
"""The width allowed for a legend entry's symbol and spacing."""
_CHARACTER_WIDTH = 0.53
"""The width allowed for a character in a legend, as a share of the font size."""


class Symbol(NamedTuple):
    """How a kind of asset is named and drawn."""

    name: str
    colour: str
    marker: str


_SYMBOLS = {
    "line": Symbol("line", BLUE, "o"),
    "substation": Symbol("substation", ORANGE, "s"),
    "trafo": Symbol("transformer", PURPLE, "D"),
    "trafo3w": Symbol("three-winding transformer", PURPLE, "d"),
    "dg": Symbol("generator", GREEN, "^"),
    "storage": Symbol("storage unit", SKY, "P"),
    "evcs": Symbol("charging station", YELLOW, "p"),
    "capacitor": Symbol("capacitor", PURPLE, "v"),
    "regulator": Symbol("voltage regulator", SKY, "h"),
    "switch": Symbol("switch", GREEN, "X"),
    "demand_response": Symbol("demand response scheme", ORANGE, "*"),
    "tap": Symbol("tap reset", YELLOW, ">"),
    "inverter": Symbol("inverter setting", ORANGE, "."),
    "station": Symbol("station", GREEN, "s"),
}


def symbol(kind: str) -> Symbol:
    """Return the name and look of a kind of asset. A custom kind is a grey octagon."""
    return _SYMBOLS.get(kind, Symbol(kind.replace("_", " "), GREY, "8"))


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 bus" and "2 buses"."""
    if count == 1:
        return f"1 {noun}"
    ending = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{ending}"


def period(first: int, end: int) -> str:
    """Name the years from `first` until before `end`."""
    return str(first) if end == first + 1 else f"{first} to {end - 1}"


def with_count(units: int, description: str) -> str:
    """Put the number of units before a description, as in "2 x", if there are several."""
    return f"{units} x {description}" if units > 1 else description


def plain(text: object, most: int = 48) -> str:
    """Return a user's text as one short line that matplotlib does not read as mathtext."""
    line = " ".join("".join(char if char.isprintable() else " " for char in str(text)).split())
    if len(line) > most:
        line = line[: most - 1] + "…"
    return line.replace("$", r"\$")


def short_money(amount: float, currency: str | None = None) -> str:
    """Return an amount to three digits, as in 1.25 M EUR."""
    rounded = float(f"{amount:.3g}") + 0.0  # adding 0.0 turns -0.0 into 0.0
    unit = f" {currency}" if currency else ""
    for size, suffix in ((1e9, " bn"), (1e6, " M"), (1e3, " k")):
        if abs(rounded) >= size:
            return f"{rounded / size:g}{suffix}{unit}"
    return f"{rounded:g}{unit}"


def currency_of(result: Result) -> str | None:
    """Return the horizon's currency as matplotlib must be given it."""
    currency = result.horizon.currency
    return currency and plain(currency)


def money_ticks(axis: Any) -> None:
    """Label an axis in thousands or millions, with as many digits as tell its ticks apart."""

    def label(amount: float, _: object) -> str:
        largest = abs(axis.get_view_interval()).max()
        if largest >= 1e6:
            size, suffix = 1e6, " M"
        elif largest >= 1e4:
            size, suffix = 1e3, " k"
        else:
            size, suffix = 1, ""
        return f"{amount / size:,.9g}{suffix}" if amount else "0"

    axis.set_major_formatter(label)
    axis.get_major_locator().set_params(nbins=5)


def check_result(result: object) -> None:
    """Raise InvalidInput unless the argument is a Result."""
    if not isinstance(result, Result):
        raise InvalidInput(f"result must be the Result that plan returns, not a {type(result).__name__}.")


def axes(ax: Axes | None, size: tuple[float, float] = (8, 4.5)) -> Axes:
    """Return the caller's axes, or those of a new figure, in the common style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=FONT_SIZE)
    ax.set_axisbelow(True)
    return ax


def width_pt(ax: Axes) -> float:
    """Return the width of the axes in points."""
    return ax.bbox.width * POINTS_PER_INCH / ax.figure.dpi


def rows_that_fit(ax: Axes, row_pt: float, share: float) -> int:
    """Return how many rows of this height fit into a share of the axes' height."""
    return int(share * ax.bbox.height * POINTS_PER_INCH / ax.figure.dpi / row_pt)


def title(ax: Axes, text: str) -> None:
    """Set a title that is wrapped to the width of the axes."""
    ax.set_title(textwrap.fill(text, max(24, int(width_pt(ax) / 6.5))), loc="left", fontsize=FONT_SIZE + 2)


def show_message(ax: Axes, text: str) -> Axes:
    """Put a sentence in place of a plot that has nothing to show."""
    ax.set_axis_off()
    lines = textwrap.fill(text, max(20, int(width_pt(ax) / 7)))
    ax.text(0.5, 0.5, lines, ha="center", va="center", fontsize=FONT_SIZE + 2, transform=ax.transAxes)
    return ax


def legend_key(label: str, **style: Any) -> Artist:
    """Return a legend entry; it is a bare marker unless it has a line style."""
    from matplotlib.lines import Line2D

    style.setdefault("linestyle", "none")
    return Line2D([], [], label=label, **style)


def _columns_that_fit(widths: list[float], available: float) -> int:
    """Return the most columns in which entries of these widths fit, if each column is filled before the next."""
    for columns in range(len(widths), 1, -1):
        rows = math.ceil(len(widths) / columns)
        column_widths = [max(widths[start : start + rows]) for start in range(0, len(widths), rows)]
        if sum(column_widths) <= available:
            return len(column_widths)
    return min(len(widths), 1)


def legend(ax: Axes, handles: Sequence[Any], below_pt: float = 34) -> None:
    """Put a legend under the axes, where it hides no data, in as many columns as fit."""
    from matplotlib.transforms import ScaledTranslation

    widths = [_LEGEND_KEY_PT + _CHARACTER_WIDTH * FONT_SIZE * len(handle.get_label()) for handle in handles]
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes
        + ScaledTranslation(0, -below_pt / POINTS_PER_INCH, ax.figure.dpi_scale_trans),
        ncols=_columns_that_fit(widths, width_pt(ax)),
        frameon=False,
        fontsize=FONT_SIZE,
        columnspacing=1.4,
    )
