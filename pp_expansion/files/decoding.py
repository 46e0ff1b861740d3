"""The first step of reading any file: from its path to its text, and the `Options` that settle what it leaves open.

The encoding is that of a byte-order mark, or else the one in the options, or else it is guessed.
"""

from __future__ import annotations

import codecs
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pp_expansion.core.errors import Faults, InvalidInput, suggestion

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGE_HELP = (
    "cp1250 is Central European, cp1251 Cyrillic, cp1252 Western, cp932 Japanese and gbk Chinese"
)
_WESTERN_LETTERS = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüßœ")
_WESTERN_SIGNS = set("€£°²³µ§±\xd7\xa0\u2013\u2014\u2018\u2019\u201c\u201d\u201e")


_NON_ASCII_WORD = re.compile(r"[A-Za-z]*[^\0-\x7f](?:[A-Za-z]|[^\0-\x7f])*")
_GARBLED = re.compile(r"[À-ÿ]{3}|[a-z][À-ÖØ-Þ]|[A-Za-z][£³§±\u201c\u201d\u201e][a-z]|[£§][A-Za-zÀ-ÿ]")
"""How another code page shows in Windows-1252: a run of accents, or a capital or sign inside a word."""
_UTF16_SAMPLE_BYTES = 400
"""So much of a file without a byte-order mark is searched for the zero bytes of UTF-16."""


@dataclass(frozen=True)
class Options:
    """How to read one file. An option that is None is inferred from the file's content."""

    encoding: str | None = None
    """The name of a Python codec, for a CSV file."""
    decimal: str | None = None
    """The decimal mark: "." or ","."""
    sheet: str | None = None
    """The sheet to read from a workbook."""
    elements_by: str | None = None
    """Whether cells refer to the net's elements by "index" or by "name"."""
    dayfirst: bool | None = None
    """Whether 01/02/2027 is in February."""
    toml_section: str | None = None
    """The section of study.toml that sets these options; None if they are arguments of a function."""

    def __post_init__(self) -> None:
        faults = Faults()
        where = f"study.toml [{self.toml_section}]" if self.toml_section else "options"
        choices: dict[str, tuple[Any, ...]] = {
            "decimal": (".", ","),
            "elements_by": ("index", "name"),
            "dayfirst": (True, False),
        }
        for name, (first, second) in choices.items():
            value = getattr(self, name)
            if value not in (None, first, second):
                faults.add(where, None, f"{name} must be {first!r} or {second!r}, not {value!r}.")
        if self.sheet is not None and not isinstance(self.sheet, str):
            faults.add(where, None, f"sheet must be the name of a sheet, not {self.sheet!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                faults.add(where, None, f'encoding {self.encoding!r} is unknown. Try "utf-8" or "cp1252".')
        faults.raise_any()

    def remedy(self, name: str, *values: object) -> str:
        """Say how to set an option to one of these values, in the place where this file's options are set."""
        literals = [f'"{value}"' if isinstance(value, str) else value for value in values]
        settings = " or ".join(f"{name}={literal}" for literal in literals)
        if self.toml_section:
            return f"Set {settings} under [{self.toml_section}] in study.toml"
        return f"Pass {settings}"


def read_bytes(path: Path) -> bytes:
    """Return a file's content, or raise InvalidInput with the reason why it cannot be read."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        near = suggestion(path.name, [p.name for p in path.parent.glob("*")])
        raise InvalidInput(f"{path}: there is no such file.{near}") from None
    except OSError as error:
        raise InvalidInput(f"{path}: cannot be read: {error.strerror}.") from None


def decode(data: bytes, name: str, options: Options | None = None) -> str:
    """Return the text of the file `name`, without byte-order marks. Without options it must be Unicode."""
    encoding = next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if not encoding and options:
        encoding = options.encoding
    if not encoding:
        encoding = _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or options is None or _is_mostly_utf8(data):
            line = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
            raise InvalidInput(
                f"{name}, row {line}: has a character that is not {encoding or 'UTF-8'}. "
                "Type it again, and save the file as UTF-8."
            ) from None
        text = _decode_code_page(data, name, options)
    # DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InvalidInput(f"{name}: is not a text file. Save it as CSV or as an Excel workbook (.xlsx).")
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark, in which every other byte of ASCII text is zero."""
    sample = data[:_UTF16_SAMPLE_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) * 4 <= len(sample):
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _is_mostly_utf8(data: bytes) -> bool:
    """Whether the data is UTF-8 with a few damaged characters, rather than text in a code page."""
    text = data.decode("utf-8", "replace")
    return len(re.findall(r"[^\0-\x7f\ufffd]", text)) > 2 * text.count("\ufffd")


def _decode_code_page(data: bytes, name: str, options: Options) -> str:
    """Decode as Windows-1252, the commonest code page, since no file says which one it has.

    Text that then looks garbled is refused, and accented letters bring a warning.
    """
    text = data.decode("cp1252", "replace")
    words = list(_NON_ASCII_WORD.finditer(text))
    garbled = next((word for word in words if not _looks_western(word[0])), None)
    if garbled:
        line = text.count("\n", 0, garbled.start()) + 1
        raise InvalidInput(
            f'{name}, row {line}: the encoding is not UTF-8, and Windows-1252 gives "{garbled[0]}". '
            f'{options.remedy("encoding", "...")} ({_CODE_PAGE_HELP}), or save the file as "CSV UTF-8".'
        )
    accented = [word[0] for word in words if set(word[0].lower()) & _WESTERN_LETTERS]
    if accented:
        warnings.warn(
            f'{name} is not UTF-8 and was read as Windows-1252, which gives "{accented[0]}". '
            f"{options.remedy('encoding', 'cp1252')} to confirm that, or name another encoding.",
            stacklevel=2,
        )
    return text


def _looks_western(word: str) -> bool:
    """Whether a word that was decoded as Windows-1252 could belong to a Western European language."""
    has_usual_characters = all(
        char.isascii() or char.lower() in _WESTERN_LETTERS or char in _WESTERN_SIGNS for char in word
    )
    return has_usual_characters and not _GARBLED.search(word)
