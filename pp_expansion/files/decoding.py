"""From the bytes of a file to its text."""

from __future__ import annotations

import codecs
import re
import warnings
from pathlib import Path

from pp_expansion.core.errors import InvalidInput, suggestion
from pp_expansion.files.options import Options

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = "cp1250 is Central European, cp1251 Cyrillic, cp1252 Western, cp932 Japanese and gbk Chinese"
_WESTERN_LETTERS = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüßœ")
_WESTERN_SIGNS = set("€£°²³µ§±\xd7\xa0\u2013\u2014\u2018\u2019\u201c\u201d\u201e")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        near = suggestion(path.name, [p.name for p in path.parent.glob("*")])
        raise InvalidInput(f"{path}: there is no such file.{near}") from None
    except OSError as error:
        raise InvalidInput(f"{path}: cannot be read: {error.strerror}.") from None


def decode(data: bytes, name: str, options: Options | None = None) -> str:
    """Return the text of the file `name`, without byte-order marks. Without options it must be Unicode."""
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    encoding = marked or (options.encoding if options else None) or _unmarked_utf16(data)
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
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) * 4 <= len(data[:400]):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", "replace")
    return len(re.findall(r"[^\0-\x7f\ufffd]", text)) > 2 * text.count("\ufffd")


def _decode_code_page(data: bytes, name: str, options: Options) -> str:
    """No file says which code page it has. Only the commonest is assumed, and never in silence."""
    text = data.decode("cp1252", "replace")
    words = list(re.finditer(r"[A-Za-z]*[^\0-\x7f](?:[A-Za-z]|[^\0-\x7f])*", text))
    odd = [word for word in words if not _looks_western(word[0])]
    if odd:
        line = text.count("\n", 0, odd[0].start()) + 1
        raise InvalidInput(
            f'{name}, row {line}: the encoding is not UTF-8, and Windows-1252 gives "{odd[0][0]}". '
            f'{options.remedy("encoding", "...")} ({_CODE_PAGES}), or save the file as "CSV UTF-8".'
        )
    if spelt := [word[0] for word in words if set(word[0].lower()) & _WESTERN_LETTERS]:
        warnings.warn(
            f'{name} is not UTF-8 and was read as Windows-1252, which gives "{spelt[0]}". '
            f"{options.remedy('encoding', 'cp1252')} to confirm that, or name another encoding.",
            stacklevel=2,
        )
    return text


def _looks_western(word: str) -> bool:
    """Text in another code page shows as stray signs, runs of accents or capitals inside a word."""
    return all(
        c.isascii() or c.lower() in _WESTERN_LETTERS or c in _WESTERN_SIGNS for c in word
    ) and not re.search(r"[À-ÿ]{3}|[a-z][À-ÖØ-Þ]|[A-Za-z][£³§±\u201c\u201d\u201e][a-z]|[£§][A-Za-zÀ-ÿ]", word)
