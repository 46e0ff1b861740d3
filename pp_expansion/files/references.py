"""Cells that point at an element, by its index or by its name, and labels that rows share."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing, suggestion
from pp_expansion.files.options import Options
from pp_expansion.files.values import is_nothing, read_text
from pp_expansion.network.tables.cells import is_empty

_SHARED_LABELS = ["group", "zone", "block", "day"]


def folded(name: str) -> str:
    """Return a name without its differences in letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def check_spellings(where: str, frame: pd.DataFrame, faults: Faults) -> None:
    """Record labels that tie rows together, and that differ from another only as a slip of typing would."""
    for name in frame.columns.intersection(_SHARED_LABELS):
        first: dict[str, str] = {}
        for row, label in frame[name].items():
            if (
                isinstance(label, str)
                and (other := first.setdefault(folded(label).rstrip("."), label)) != label
            ):
                faults.add(
                    where, row, f'{name} "{label}" is almost "{other}". Spell them alike, or clearly apart.'
                )


class Elements:
    """Finds the rows of one table of the net."""

    def __init__(self, net: pandapowerNet, table: str, options: Options) -> None:
        self._table, self._options = table, options
        rows = net.get(table)
        self._indices = set() if rows is None else set(rows.index)
        names = {} if rows is None or "name" not in rows else rows["name"].to_dict()
        self._names = {
            index: name if isinstance(name, str) else re.sub(r"\.0$", "", str(name))
            for index, name in names.items()
            if not is_empty(name)
        }
        self._by_name: dict[str, list[int]] = defaultdict(list)
        for index, name in self._names.items():
            self._by_name[folded(name)].append(index)

    def has_names_like_indices(self) -> bool:
        """Whether some number is the index of one row and the name of another."""
        return any(self._by_name.get(str(index), [index]) != [index] for index in self._indices)

    def find(self, cell: Any) -> int | None:
        """Return the index that a cell means, or raise ValueError."""
        text, by = read_text(cell), self._options.elements_by
        if text is None:
            return None
        whole = re.fullmatch(r"(-?\d+)(?:[.,]0{1,2})?", text)
        number = int(whole[1]) if whole and by != "name" else None
        named = self._by_name.get(folded(whole[1] if whole else text), []) if by != "index" else []
        named = [index for index in named if self._names[index] == text] or named
        if number in self._indices:
            if named and named != [number]:
                raise ValueError(
                    f"{text} is ambiguous: it is the index of one {self._table}, and the name of "
                    f"{self._table} {listing(named)}. {self._options.remedy('elements_by', 'index', 'name')}."
                )
            return number
        if len(named) > 1:
            raise ValueError(
                f'"{text}" is the name of {self._table} {listing(named)}. Give the index instead.'
            )
        if named:
            return int(named[0])
        if is_nothing(cell):
            return None
        what = {"index": "an index", "name": "a name"}.get(by or "", "an index or a name")
        near = "" if whole or by == "index" else suggestion(text, self._names.values())
        raise ValueError(f'"{text}" is not {what} in net.{self._table}.{near}')
