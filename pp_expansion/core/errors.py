"""The errors of this package, and the tools for checking input: tests of numbers, and a collector of faults."""

from __future__ import annotations

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

LARGEST = 1e15
"""The largest number that input may hold. No power, price or length is larger, and sums would lose whole units."""
_FAULTS_SHOWN = 40
"""The most faults that the message of an InvalidInput lists."""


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
    """Base of the errors that carry the closest plan."""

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
    """It is proven that no plan keeps the limits, and outages may be the cause.

    Callers of N-1 are promised a NoPlanFound, so this error is of both kinds.
    """


class Faults:
    """Collects input faults, to be raised together."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, table: str, index: object, message: str) -> None:
        """Record a fault of one row, or of the whole table if `index` is None."""
        self.messages.append(f"{table}: {message}" if index is None else f"{table} {index}: {message}")

    def raise_any(self) -> None:
        """Raise an InvalidInput with each distinct fault, if there is any."""
        if self.messages:
            raise InvalidInput(*dict.fromkeys(self.messages))


def suggestion(word: object, known: Iterable[object]) -> str:
    """Return ' Did you mean "…"?' for the known word nearest to `word`, or '' if none is near."""
    names = {str(name).lower(): str(name) for name in known}
    typed = str(word).lower()
    completions = [name for name in names if name.startswith(typed)]
    near = completions or difflib.get_close_matches(typed, names, 1)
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


def is_number(value: object) -> bool:
    """Whether a value is a finite real number. True and False do not count."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def is_whole(value: Any) -> bool:
    return is_number(value) and value == int(value)


def check_seed(seed: Any, faults: Faults) -> None:
    if not is_whole(seed) or seed < 0:
        faults.add("seed", None, f"must be a whole number of 0 or more, not {seed!r}.")
