"""Tells a column of free text from one that was meant to count, but is misspelt or in another unit."""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Collection
from typing import Any

from pp_expansion.core.errors import suggestion
from pp_expansion.files.guard import unguard
from pp_expansion.files.sheet import CURRENCY, OWN, Sheet, key
from pp_expansion.files.values import is_flag, is_nothing

_TITLE = re.compile(
    r"(?:remarks?|comments?|notes?|descriptions?|(?:bemerkung|anmerkung|beschreibung)(?:en)?|kommentare?|notiz(?:en)?"
    r"|remarques?|commentaires?|observaci[oó]n(?:es)?|comentarios?)\d*"
)
_QUANTITY = re.compile(rf"(?:[-+\u2212(<>~']|ca\.|k?{CURRENCY}|\s)*[.,]?\d[\d\s.,:/'\u2019+\-]*\S*")
"""A number, date or time, with at most one word after it, such as its unit."""


def is_remark_title(title: object) -> bool:
    return bool(_TITLE.fullmatch(key(title)))


def titles(sheet: Sheet) -> list[str]:
    """Return the header, in which a second "Remarks" is "Remarks 2"."""
    repeats = (sheet.header[:at].count(title) for at, title in enumerate(sheet.header))
    return [
        f"{title} {before + 1}" if before and is_remark_title(title) and not title.startswith(OWN) else title
        for title, before in zip(sheet.header, repeats, strict=True)
    ]


def is_remark(title: str, cells: list[Any], absent: Collection[str]) -> bool:
    """Whether an unknown column is free text. `absent` are the known columns that the file lacks."""
    if is_remark_title(title):
        return True
    return not near_miss(title, absent) and not any(map(_is_value, cells))


def near_miss(title: str, absent: Collection[str]) -> str:
    """Return a hint at the column that the title may be meant for, or ""."""
    return suggestion(re.sub(r"\W+", "_", title).strip("_"), absent)


def announce(sheet: Sheet, title: str) -> None:
    """Under any other title, text may have been meant for a column such as group."""
    if not is_remark_title(title):
        message = f'column "{title}" is taken as free text, and has no effect. Call it "{OWN}{title}" if so.'
        warnings.warn(f"{sheet.name}: {message}", stacklevel=2)


def remark_text(cell: Any) -> str | None:
    """Return the cell as text, whatever type a workbook has given it."""
    if isinstance(cell, dt.date):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return None if cell is None else unguard(str(cell))


def _is_value(cell: Any) -> bool:
    if is_nothing(cell):
        return False
    return not isinstance(cell, str) or is_flag(cell) or bool(_QUANTITY.fullmatch(cell))
