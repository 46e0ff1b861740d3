"""The errors of this package, and the collector that lets all input faults be reported at once."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable
from typing import Any

_FAULTS_SHOWN = 40


class ExpansionError(Exception):
    """Base class of every error that this package raises on purpose."""


class InvalidInput(ExpansionError, ValueError):
    """The net, a table or an argument cannot be used.

    Attributes
    ----------
    faults : tuple of str
        Every fault found, each naming its table, row and column.
    """

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return self.faults[0]
        lines = [f"{len(self.faults)} faults in the input:"]
        lines += [f"- {fault}" for fault in self.faults[:_FAULTS_SHOWN]]
        if len(self.faults) > _FAULTS_SHOWN:
            lines.append(f"... and {len(self.faults) - _FAULTS_SHOWN} more, all in this error's .faults.")
        return "\n".join(lines)


class _NoPlan(ExpansionError):
    result: Any = None


class PlanningInfeasible(_NoPlan):
    """It is proven that no plan with these candidates keeps the limits.

    Attributes
    ----------
    result : Result
        The plan that came closest, with its ``violations``.
    """


class NoPlanFound(_NoPlan):
    """No valid plan was found in the time allowed. One may still exist.

    Attributes
    ----------
    result : Result
        The plan that came closest, with its ``violations``.
    """


class SecurityInfeasible(PlanningInfeasible, NoPlanFound):
    """That proof, where outages may be the cause. Callers of N-1 are promised a NoPlanFound, so it is both."""


class Faults:
    """Collects input faults, to be raised together."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, table: str, index: object, message: str) -> None:
        """Record a fault of one row, or of the whole table if `index` is None."""
        self.messages.append(f"{table}: {message}" if index is None else f"{table} {index}: {message}")

    def raise_any(self) -> None:
        if self.messages:
            raise InvalidInput(*dict.fromkeys(self.messages))


def suggestion(word: object, known: Iterable[object]) -> str:
    """Return ' Did you mean "…"?' for the known word nearest to `word`, or '' if none is near."""
    names = {str(name).lower(): str(name) for name in known}
    typed = str(word).lower()
    near = [name for name in names if name.startswith(typed)] or difflib.get_close_matches(typed, names, 1)
    return f' Did you mean "{names[near[0]]}"?' if near else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def warn_of(notes: Iterable[str]) -> None:
    """Pass notes on to the caller of a public function that returns a plain table."""
    for note in notes:
        warnings.warn(note, stacklevel=3)
