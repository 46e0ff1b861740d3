"""Keeps text from turning into a formula, number or date when a spreadsheet opens a CSV file.

Such text is *guarded*: it is written after an apostrophe, and before a second one if it ends in a space or
apostrophe. So is text that `tidy` would change on reading. Hence ``unguard(tidy(guard(text))) == text``.
"""

from __future__ import annotations

import re
import unicodedata

TOTAL = re.compile(r"(?:grand )?totals?:?|sum(?:me)?:?|gesamt:?", re.IGNORECASE)
"""What starts a row of totals."""

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CONVERTED_BY_SPREADSHEETS = re.compile(
    rf"[=+\-@#\s].*|.*\s|true|false|(?=.*\d)(?:[\d\s.,:/%()$€£'\u2019\u2212+\-etz]|[ap]m|{_MONTH})+",
    re.IGNORECASE | re.DOTALL,
)
"""Text like a formula, comment, truth value, number, date or time, and text with outer spaces."""


def tidy(cell: str) -> str:
    """Return a cell without outer spaces, and with plain spaces and accents unless it is guarded."""
    cell = cell.strip().strip("\u200b").strip()
    if cell.isascii() or cell.startswith("'"):
        return cell
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ")


def guard(text: str) -> str:
    """Return the cell to write for this text."""
    if not _needs_guard(text):
        return text
    if text[-1].isspace() or text[-1] in "'\u200b":
        return f"'{text}'"
    return f"'{text}"


def unguard(cell: str) -> str:
    """Return the text of a trimmed cell. An apostrophe that `guard` would not have added stays."""
    if not cell.startswith("'"):
        return cell
    inner = cell[1:].removesuffix("'")
    return inner if _needs_guard(inner) else cell


def _needs_guard(text: str) -> bool:
    # One letter and a number, such as T1 or E2, is a common name that no spreadsheet converts.
    if re.fullmatch(r"[A-Za-z]\d+", text):
        return False
    if _CONVERTED_BY_SPREADSHEETS.fullmatch(text) or TOTAL.fullmatch(text):
        return True
    return unguard(tidy(text)) != text
