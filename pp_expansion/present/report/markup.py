"""The pieces of the page. All text is escaped here, unless it is marked as `Html`."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 1000
_ROWS_UNFOLDED = 40
_STYLE = """
body { margin: 0 auto; max-width: 1080px; padding: 20px 24px 48px; color: #222; background: #fff;
  font: 15px/1.45 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; overflow-wrap: break-word }
h1 { font-size: 17px; font-weight: 600; color: #555; margin: 0 }
h2 { font-size: 21px; margin: 36px 0 10px; padding-top: 14px; border-top: 1px solid #ccc }
h3 { font-size: 16px; margin: 22px 0 6px }
p, ul { margin: 8px 0 }
a { color: #0072b2; margin-right: 20px }
nav { margin-top: 16px }
.decision { font-size: 28px; line-height: 1.2; font-weight: 700; margin: 6px 0 14px }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)); gap: 12px;
  margin-bottom: 14px }
.card { background: #f1f6fa; border-top: 3px solid #0072b2; padding: 8px 14px }
.card b { display: block; font-size: 22px }
.card span, footer { color: #555; font-size: 13px }
.invalid .decision { color: #a84300 }
.invalid .card { background: #fdf2ea; border-color: #d55e00 }
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 440px), 1fr));
  gap: 18px; align-items: start; margin: 12px 0 }
img { width: 100%; break-inside: avoid }
.wide { grid-column: 1 / -1 }
.table { overflow-x: auto; margin: 8px 0 }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 5px 10px; text-align: left; vertical-align: top; border-bottom: 1px solid #e3e3e3 }
th { border-color: #888; vertical-align: bottom }
.number { text-align: right }
td.number { white-space: nowrap }
summary { cursor: pointer; color: #0072b2 }
footer { margin-top: 32px }
@media print { nav { display: none } h2, h3 { break-after: avoid } tr { break-inside: avoid }
  .pictures { grid-template-columns: 1fr 1fr } details::details-content { content-visibility: visible } }
"""


class Html(str):
    """Finished markup, which is not escaped again."""


def tag(name: str, *content: object, **attributes: str) -> Html:
    """Return an element. Write the attribute class as `class_`."""
    settings = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items() if value)
    inner = "".join(part if isinstance(part, Html) else escape(str(part)) for part in content)
    return Html(f"<{name}{settings}>" + ("" if name == "img" else f"{inner}</{name}>"))


def document(title: str, body: Html) -> str:
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}\n<style>{_STYLE}</style></head>\n{body}\n</html>\n"
    )


def bullets(lines: Iterable[str]) -> Html:
    items = [tag("li", line) for line in lines]
    return tag("ul", *items) if items else Html()


def table(frame: pd.DataFrame, formats: Mapping[str, Callable[[Any], str]] | None = None) -> Html:
    """Return a table without its empty columns. Those with a format are aligned as numbers."""
    frame, numeric = frame.dropna(axis=1, how="all"), formats or {}

    def cell(name: str, column: str, text: object) -> Html:
        return tag(name, text, class_="number" * (column in numeric))

    def rows(part: pd.DataFrame) -> Html:
        head = tag("tr", *(cell("th", column, column) for column in part))
        body = [
            tag(
                "tr",
                *(
                    cell("td", column, "" if pd.isna(value) else numeric.get(column, str)(value))
                    for column, value in zip(part, values, strict=True)
                ),
            )
            for values in part.itertuples(index=False, name=None)
        ]
        return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="table")

    if len(frame) <= _ROWS_UNFOLDED + 10:
        return rows(frame)
    rest = frame.iloc[_ROWS_UNFOLDED:_MOST_ROWS]
    folded = [tag("summary", f"{len(rest):,} more rows"), rows(rest)]
    if len(frame) > _MOST_ROWS:
        folded.append(tag("p", f"The workbook has all {len(frame):,} rows."))
    return tag("div", rows(frame.head(_ROWS_UNFOLDED)), tag("details", *folded))


def picture(draw: Callable[[Axes], object], alt: str, height: float, wide: bool = False) -> Html:
    """Draw on a figure that pyplot does not know, in the default style, and embed it."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context("default"):
        figure = Figure((11 if wide else 6.2, height), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(png := io.BytesIO(), format="png", dpi=170, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return tag("img", src=source, alt=alt, class_="wide" * wide)


def pictures(*images: Html) -> Html:
    return tag("div", *images, class_="pictures") if images else Html()
