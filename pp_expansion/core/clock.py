"""The clock by which time limits go. It leaves out compiling."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Clock:
    def __init__(self) -> None:
        self.lost = 0.0
        self.paused_at: float | None = None

    def __call__(self) -> float:
        return (self.paused_at or time.monotonic()) - self.lost


_CLOCK = _Clock()
now: Callable[[], float] = _CLOCK


@contextmanager
def paused() -> Iterator[None]:
    """Leave out the time of compiling. One thread may do so at a time."""
    _CLOCK.paused_at = began = time.monotonic()
    try:
        yield
    finally:
        _CLOCK.lost, _CLOCK.paused_at = _CLOCK.lost + time.monotonic() - began, None
