"""Counts the work of each thread, and tells it when to pause or stop.

Work is counted in what is the same on every machine: nodes swept, rows built, iterations of a solver. Each is
weighed so that a unit takes roughly a microsecond of one core. The weights stand beside the code that they count,
and were fitted to the processor time of the benchmarks. A wrong one only shares the cores out less well.

Every thread has a meter of its own. What a thread has counted is added to its parent's meter only where the two
meet, so a choice that goes by `done()` is the same in every run. The clock is read for one thing: to stop.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pp_expansion.core import clock

THREADS = 2
"""How many threads run at a time, unless the user asks for another number."""


class Stopped(Exception):
    """Raised at a checkpoint once the time is up, or the work is no longer wanted."""


class _Cores:
    """Lets `count` threads run at a time. The thread that creates this object holds the first core."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._free = threading.Semaphore(count - 1)

    @contextmanager
    def taken(self) -> Iterator[None]:
        """Wait for a free core, and hold it for the block."""
        with self._free:
            yield

    def leave(self) -> None:
        """Give up the first thread's core for good. The threads that it has dismissed need one to end."""
        self._free.release()

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Leave this thread's core to another while it waits."""
        self._free.release()
        try:
            yield
        finally:
            self._free.acquire()


class Meter:
    """The work of one thread, and when that thread must pause or stop."""

    def __init__(self, parent: Meter | None, deadline: float = math.inf, threads: int | None = None) -> None:
        """Make a meter that shares the cores of its parent, unless it is given a number of `threads`."""
        self.parent = parent
        self.deadline = deadline
        """The time of the clock at which the thread stops. [s]"""
        self.cores: _Cores = parent.cores if parent and threads is None else _Cores(threads or THREADS)
        self.done = 0
        """The work counted so far."""
        self.most_work = math.inf
        """The value of `done` at which the thread stops."""
        self.turn_ends = math.inf
        """The value of `done` from which a checkpoint calls `pause`."""
        self.pause: Callable[[], None] = lambda: None
        self._is_stopped = False

    def stop(self) -> None:
        """Make this thread, and all that it has started, stop at their next checkpoint."""
        self._is_stopped = True

    @property
    def is_stopped(self) -> bool:
        """Whether this meter, or one above it, has been stopped or has reached its deadline or its limit of work."""
        if self.done >= self.most_work or (self.deadline < math.inf and clock.now() >= self.deadline):
            self._is_stopped = True
        return self._is_stopped or (self.parent is not None and self.parent.is_stopped)

    def lineage(self) -> Iterator[Meter]:
        """Yield this meter and all above it."""
        yield self
        if self.parent:
            yield from self.parent.lineage()

    @contextmanager
    def running(self) -> Iterator[Meter]:
        """Make this the meter of the calling thread, for the block."""
        before = _THREAD.meter
        _THREAD.meter = self
        try:
            yield self
        finally:
            _THREAD.meter = before


class _Thread(threading.local):
    def __init__(self) -> None:
        self.meter = Meter(None)


_THREAD = _Thread()


def current() -> Meter:
    """Return the meter of the calling thread."""
    return _THREAD.meter


def count(work: float) -> None:
    """Add work to the meter of the calling thread."""
    _THREAD.meter.done += int(work)


def done() -> int:
    """Return the work of this thread so far. Only the difference of two readings means anything."""
    return _THREAD.meter.done


def after(work: float) -> Callable[[], bool]:
    """Return a test of whether this thread has done so much work since now."""
    ends = done() + work
    return lambda: done() >= ends


def end_turn() -> None:
    """Have this thread pause at its next checkpoint, if it takes turns."""
    _THREAD.meter.turn_ends = 0


def must_stop() -> bool:
    """Wait for the next turn if this one is used up, and return whether to stop for good."""
    meter = _THREAD.meter
    if meter.done >= meter.turn_ends and not meter.is_stopped:
        meter.pause()
    return meter.is_stopped


def checkpoint() -> None:
    """Pause if the turn is used up, and raise Stopped if the thread must end. Never call it while holding a lock."""
    if must_stop():
        raise Stopped


def seconds_left() -> float:
    """Return the seconds until the nearest deadline. Only a solver that reaches no checkpoint may go by this."""
    return min(meter.deadline for meter in current().lineage()) - clock.now()


def run_out_of_time() -> None:
    """Treat the nearest deadline as passed, since a solver has been cut short by it."""
    min(current().lineage(), key=lambda meter: meter.deadline).stop()


@contextmanager
def uncounted() -> Iterator[None]:
    """Leave out of the count, and of the turns, work that is not done in every run or not by the same thread."""
    with Meter(current()).running():
        yield


@contextmanager
def until(deadline: float, most_work: float = math.inf) -> Iterator[Meter]:
    """Make the checkpoints in the block stop at the clock's time `deadline`, or after `most_work`."""
    meter = Meter(current(), deadline)
    meter.most_work = most_work
    try:
        with meter.running():
            yield meter
    finally:
        count(meter.done)
