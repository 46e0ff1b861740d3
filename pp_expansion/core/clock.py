"""The clock by which all deadlines go. The tests stop it, so that none depends on the speed of the machine."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_STEPS, _STEP_S = 100_000, 1.1e-7
"""Of the loop that measures the machine, and what one takes on a quick one."""
_SLOWEST = 4.0


class _Clock:
    def __init__(self) -> None:
        self.lost = 0.0
        self.paused_at: float | None = None

    def __call__(self) -> float:
        return (self.paused_at or time.monotonic()) - self.lost


_CLOCK = _Clock()
now: Callable[[], float] = _CLOCK


def slowness() -> float:
    """How many times longer than on a quick machine Python takes just now; at least 1."""
    began = now()
    sum(step * step for step in range(_STEPS))
    return min(max((now() - began) / (_STEPS * _STEP_S), 1.0), _SLOWEST)


@contextmanager
def paused() -> Iterator[None]:
    """Leave out the time of compiling. One thread may do so at a time."""
    _CLOCK.paused_at = began = time.monotonic()
    try:
        yield
    finally:
        _CLOCK.lost, _CLOCK.paused_at = _CLOCK.lost + time.monotonic() - began, None
