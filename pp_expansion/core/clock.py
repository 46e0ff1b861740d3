"""The clock by which time limits go. It leaves out compiling."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Clock:
    """Monotonic seconds, less those in which the clock was paused."""

    def __init__(self) -> None:
        self.paused_s = 0.0
        self.paused_at: float | None = None

    def __call__(self) -> float:
        return (self.paused_at or time.monotonic()) - self.paused_s


_CLOCK = _Clock()
now: Callable[[], float] = _CLOCK


@contextmanager
def paused() -> Iterator[None]:
    """Leave out the time of compiling. One thread may do so at a time."""
    _CLOCK.paused_at = began = time.monotonic()
    try:
        yield
    finally:
        _CLOCK.paused_s = _CLOCK.paused_s + time.monotonic() - began
        _CLOCK.paused_at = None
