"""The time limit of a call, and the lines that it prints while it takes long."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from pp_expansion.core import clock, meter
from pp_expansion.core.errors import Faults
from pp_expansion.core.scalars import is_number

T = TypeVar("T")
U = TypeVar("U")

_QUIET_S, _EVERY_S = 2.0, 5.0
_TOLERATED_SHARE, _TOLERATED_S = 0.1, 2.0
"""A call that will overrun its limit by more than both says so."""


class Progress:
    def __init__(self, is_shown: bool, time_limit_s: float = math.inf, started: float | None = None) -> None:
        """Its seconds count from now, unless the call has `started` earlier."""
        self.is_shown, self.started = is_shown, clock.now() if started is None else started
        self.deadline = self.started + time_limit_s
        self._has_warned = False
        self._due = self.started + _QUIET_S if is_shown else math.inf

    @classmethod
    def checked(cls, is_shown: bool, time_limit_s: float | None) -> Progress:
        """Make one from the arguments of a public function, for which None is no limit."""
        faults = Faults()
        if time_limit_s is not None:
            check_time_limit(time_limit_s, faults)
        faults.raise_any()
        return cls(is_shown, time_limit_s or math.inf)

    @property
    def seconds(self) -> float:
        return clock.now() - self.started

    def show(self, line: Callable[[], str]) -> None:
        """Print the line, if one is due."""
        if clock.now() >= self._due:
            print(f"{self.seconds:5.0f} s  {line()}", flush=True)
            self._due = clock.now() + _EVERY_S

    def warn_if_late(self, what: str, seconds: float) -> None:
        """Say once if something that takes so many more seconds, and is not cut short, will overrun the limit."""
        limit_s, total_s = self.deadline - self.started, self.seconds + seconds
        if total_s - limit_s > max(_TOLERATED_SHARE * limit_s, _TOLERATED_S) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"time_limit_s={limit_s:g} is too short for this study. {what} takes about {seconds:.0f} s and is "
                f"never cut short, so this call will take about {total_s:.0f} s.",
                stacklevel=1,
            )

    def each(self, task: Callable[[T], U], items: Sequence[T], what: str) -> list[U]:
        """Return the answers for as many of the items as there is time for."""
        answers: list[U] = []
        with suppress(meter.Stopped), meter.until(self.deadline) as limited:
            limited.turn_ends = 0  # so that it comes here at every checkpoint
            limited.pause = lambda: self.show(lambda: f"{len(answers):,} of {len(items):,} {what}")
            for item in items:
                meter.checkpoint()
                answers.append(task(item))
        return answers


def check_time_limit(time_limit_s: float, faults: Faults) -> None:
    if not (is_number(time_limit_s) or time_limit_s == math.inf) or time_limit_s <= 0:
        faults.add("time_limit_s", None, f"must be a number of seconds above 0, not {time_limit_s!r}.")
