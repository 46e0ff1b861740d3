"""The time limit of a call, and the lines that it prints while it takes long."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from pp_expansion.core import clock, meter
from pp_expansion.core.errors import Faults, is_number

T = TypeVar("T")
U = TypeVar("U")

_FIRST_LINE_S = 2.0
"""Seconds before the first line is printed."""
_LINE_INTERVAL_S = 5.0
"""Seconds between two lines."""
_TOLERATED_SHARE = 0.1
"""An overrun of up to this share of the time limit gives no warning."""
_TOLERATED_S = 2.0
"""An overrun of up to so many seconds gives no warning."""


class Progress:
    """The deadline of one call of a public function, and its progress lines."""

    def __init__(self, is_shown: bool, time_limit_s: float = math.inf, started: float | None = None) -> None:
        """Count the seconds from now, or from the clock's time `started`."""
        self.is_shown = is_shown
        self.started = clock.now() if started is None else started
        self.deadline = self.started + time_limit_s
        self._has_warned = False
        self._next_line_at = self.started + _FIRST_LINE_S if is_shown else math.inf

    @classmethod
    def checked(cls, is_shown: bool, time_limit_s: float | None) -> Progress:
        """Check the arguments of a public function, in which None is no limit, and return their Progress."""
        faults = Faults()
        if time_limit_s is not None:
            check_time_limit(time_limit_s, faults)
        faults.raise_any()
        return cls(is_shown, time_limit_s or math.inf)

    @property
    def seconds(self) -> float:
        """The time since the call started."""
        return clock.now() - self.started

    def show(self, line: Callable[[], str]) -> None:
        """Print the line, if one is due."""
        if clock.now() >= self._next_line_at:
            print(f"{self.seconds:5.0f} s  {line()}", flush=True)
            self._next_line_at = clock.now() + _LINE_INTERVAL_S

    def warn_if_late(self, what: str, seconds: float) -> None:
        """Warn once if the step `what`, which takes `seconds` and is not cut short, will overrun the limit."""
        limit_s = self.deadline - self.started
        total_s = self.seconds + seconds
        if total_s - limit_s > max(_TOLERATED_SHARE * limit_s, _TOLERATED_S) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"time_limit_s={limit_s:g} is too short for this study. {what} takes about {seconds:.0f} s and is "
                f"never cut short, so this call will take about {total_s:.0f} s.",
                stacklevel=1,
            )

    def each(self, task: Callable[[T], U], items: Sequence[T], what: str) -> list[U]:
        """Run `task` on as many items as there is time for, and return its answers. `what` names the items."""
        answers: list[U] = []
        with suppress(meter.Stopped), meter.until(self.deadline) as limited:
            limited.turn_ends = 0  # so that every checkpoint calls `pause`
            limited.pause = lambda: self.show(lambda: f"{len(answers):,} of {len(items):,} {what}")
            for item in items:
                meter.checkpoint()
                answers.append(task(item))
        return answers


def check_time_limit(time_limit_s: float, faults: Faults) -> None:
    if not (is_number(time_limit_s) or time_limit_s == math.inf) or time_limit_s <= 0:
        faults.add("time_limit_s", None, f"must be a number of seconds above 0, not {time_limit_s!r}.")
