"""What all plots share: colours, symbols, titles and legends.

The colours are Okabe and Ito's, which stay apart under the common kinds of colour blindness.
"""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from pp_expansion.core.errors import InvalidInput
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

BLUE, SKY, GREEN, YELLOW = "#0072B2", "#56B4E9", "#009E73", "#F0E442"
ORANGE, RED, PURPLE = "#E69F00", "#D55E00", "#CC79A7"
INK, GREY, PALE = "#222222", "#8C8C8C", "#E3E3E3"
FONT_SIZE = 9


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
    return _SYMBOLS.get(kind, Symbol(kind.replace("_", " "), GREY, "8"))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s")


def plain(text: object, most: int = 48) -> str:
    """Return a user's text as one short line that matplotlib does not read as mathtext."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    return (line if len(line) <= most else line[: most - 1] + "…").replace("$", r"\$")


def short_money(amount: float, currency: str | None = None) -> str:
    """Return an amount to three digits, as in 1.25 M EUR."""
    rounded, unit = float(f"{amount:.3g}") + 0.0, f" {currency}" if currency else ""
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
        size, suffix = (1e6, " M") if largest >= 1e6 else (1e3, " k") if largest >= 1e4 else (1, "")
        return f"{amount / size:,.9g}{suffix}" if amount else "0"

    axis.set_major_formatter(label)
    axis.get_major_locator().set_params(nbins=5)


def check_result(result: object) -> None:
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
    return ax.bbox.width * 72 / ax.figure.dpi


def title(ax: Axes, text: str) -> None:
    ax.set_title(textwrap.fill(text, max(24, int(width_pt(ax) / 6.5))), loc="left", fontsize=FONT_SIZE + 2)


def say(ax: Axes, text: str) -> Axes:
    """Put a sentence in place of a plot that has nothing to show."""
    ax.set_axis_off()
    lines = textwrap.fill(text, max(20, int(width_pt(ax) / 7)))
    ax.text(0.5, 0.5, lines, ha="center", va="center", fontsize=FONT_SIZE + 2, transform=ax.transAxes)
    return ax


def key(label: str, **style: Any) -> Artist:
    """Return a legend entry; it is a bare marker unless it has a line style."""
    from matplotlib.lines import Line2D

    style.setdefault("linestyle", "none")
    return Line2D([], [], label=label, **style)


def legend(ax: Axes, handles: Sequence[Any], below_pt: float = 34) -> None:
    """Put a legend under the axes, where it hides no data, in as many columns as fit."""
    from matplotlib.transforms import ScaledTranslation

    widths = [36 + 0.53 * FONT_SIZE * len(handle.get_label()) for handle in handles]
    columns = len(widths)
    while columns > 1:
        rows = -(-len(widths) // columns)
        if sum(max(widths[at : at + rows]) for at in range(0, len(widths), rows)) <= width_pt(ax):
            columns = -(-len(widths) // rows)
            break
        columns -= 1
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -below_pt / 72, ax.figure.dpi_scale_trans),
        ncols=columns,
        frameon=False,
        fontsize=FONT_SIZE,
        columnspacing=1.4,
    )
