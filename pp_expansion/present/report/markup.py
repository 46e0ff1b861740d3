"""The pieces of the page. All text is escaped here, unless it is marked as `Html`."""

from __future__ import annotations

import base64
import hashlib
import io
import json
from collections.abc import Callable, Iterable, Mapping
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 1000
"""The page leaves the further rows of a table to the workbook."""
_ROWS_UNFOLDED = 40
"""A long table shows so many rows, and the rest on a click."""
_MOST_ROWS_WITHOUT_FOLD = 50
"""A table of up to so many rows is shown whole."""


class Html(str):
    """Finished markup, which is not escaped again."""


def tag(name: str, *content: object, **attributes: str) -> Html:
    """Return an element, without its empty attributes. Write class as `class_`, and data-job as `data_job`."""
    named = {key.rstrip("_").replace("_", "-"): value for key, value in attributes.items() if value}
    settings = "".join(f' {key}="{escape(value)}"' for key, value in named.items())
    inner = "".join(part if isinstance(part, Html) else escape(str(part)) for part in content)
    if name == "img":
        return Html(f"<{name}{settings}>")
    return Html(f"<{name}{settings}>{inner}</{name}>")


def asset(name: str) -> str:
    """Return a file of the folder assets."""
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def document(title: str, parts: Iterable[Html], scripts: Iterable[str], body_class: str) -> str:
    """Return the page. Its policy lets it fetch nothing, and run nothing but these assets."""
    script = "\n".join(['"use strict";', *map(asset, scripts)])
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'; "
        "base-uri 'none'; form-action 'none'"
    )
    body = tag("body", *parts, tag("script", Html(script)), class_=body_class)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}\n<style>{asset('page.css')}</style></head>\n{body}\n</html>\n"
    )


def data_block(name: str, data: object) -> Html:
    """Return JSON for the script to read. Without a "<" in it, no name can end the element."""
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    return tag("script", Html(text), type="application/json", id=name)


def bullets(lines: Iterable[str]) -> Html:
    """Return the lines as a list, or nothing if there are none."""
    items = [tag("li", line) for line in lines]
    return tag("ul", *items) if items else Html()


def table(frame: pd.DataFrame, formats: Mapping[str, Callable[[Any], str]] | None = None) -> Html:
    """Return a table without its empty columns. Those with a format are aligned as numbers."""
    frame = frame.dropna(axis=1, how="all")
    numeric = formats or {}

    def cell(name: str, column: str, content: object) -> Html:
        return tag(name, content, class_="number" if column in numeric else "")

    def data_cell(column: str, value: Any) -> Html:
        if pd.isna(value):
            return cell("td", column, "")
        return cell("td", column, numeric[column](value) if column in numeric else value)

    def rows(part: pd.DataFrame) -> Html:
        head = tag("tr", *(cell("th", column, column) for column in part))
        body = [
            tag("tr", *(data_cell(column, value) for column, value in zip(part, values, strict=True)))
            for values in part.itertuples(index=False, name=None)
        ]
        return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="table")

    if len(frame) <= _MOST_ROWS_WITHOUT_FOLD:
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
        png = _as_png(figure)
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return tag("img", src=source, alt=alt, class_="wide" if wide else "")


def _as_png(figure: Any) -> bytes:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=170, metadata={"Software": None})
    return png.getvalue()


def pictures(*images: Html) -> Html:
    """Return a block of pictures, or nothing if there are none."""
    return tag("div", *images, class_="pictures") if images else Html()
