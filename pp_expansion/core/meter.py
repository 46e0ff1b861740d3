"""Counts work, and shares it out among threads so that no result depends on their timing.

Work is counted in what is the same on every machine: nodes swept, rows built, iterations of a solver. Each is
weighed so that a unit takes roughly a microsecond of one core. The weights stand beside the code that they count,
and were fitted to the processor time of the benchmarks. A wrong one only shares the cores out less well.

Every thread has a meter of its own. What a thread has counted is added to its parent's meter only where the two
meet, so a choice that goes by `done()` is the same in every run. The clock is read for one thing: to stop.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from pp_expansion.core import clock

T = TypeVar("T")

THREADS = 2
"""Unless the user asks for another number."""
LANES = 2
"""Into how many shares a search deals its work, however many threads there are."""
_TURN = 400_000
"""The work of each task in a round of `in_turns`."""


class Stopped(Exception):
    """Raised at a checkpoint once the time is up, or the work is no longer wanted."""


class _Cores:
    """Lets so many threads run at a time. The thread that makes it is the first."""

    def __init__(self, count: int) -> None:
        self.count, self._free = count, threading.Semaphore(count - 1)

    @contextmanager
    def taken(self) -> Iterator[None]:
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
        """Without a number of `threads`, it shares the cores of its parent."""
        self.parent, self.deadline = parent, deadline
        self.cores: _Cores = parent.cores if parent and threads is None else _Cores(threads or THREADS)
        self.done = 0
        self.most_work = math.inf
        self.turn_ends = math.inf
        self.pause: Callable[[], None] = lambda: None
        self._is_stopped = False

    def stop(self) -> None:
        """Make this thread, and all that it has started, stop at their next checkpoint."""
        self._is_stopped = True

    @property
    def is_stopped(self) -> bool:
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
        """Make it the meter of this thread."""
        before, _THREAD.meter = _THREAD.meter, self
        try:
            yield self
        finally:
            _THREAD.meter = before


class _Thread(threading.local):
    def __init__(self) -> None:
        self.meter = Meter(None)


_THREAD = _Thread()


def current() -> Meter:
    return _THREAD.meter


def count(work: float) -> None:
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
    """Call it often, but never while holding a lock."""
    if must_stop():
        raise Stopped


def seconds_left() -> float:
    """For a solver that reaches no checkpoint. Nothing else may go by it."""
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
    """Have the checkpoints within stop at this time of the clock, or after so much work."""
    meter = Meter(current(), deadline)
    meter.most_work = most_work
    try:
        with meter.running():
            yield meter
    finally:
        count(meter.done)


def side_by_side(tasks: Iterable[Callable[[], T]]) -> list[T]:
    """Run tasks to their end on the cores that are free. No task may read what another writes."""
    checkpoint()
    tasks, parent = list(tasks), current()
    group = Meter(parent)
    meters, failures = [Meter(group) for _ in tasks], list[BaseException]()

    def attempt(task: Callable[[], T], meter: Meter) -> T | None:
        with meter.running(), meter.cores.taken():
            try:
                checkpoint()
                return task()
            except BaseException as failure:
                failures.append(failure)
                group.stop()
                return None

    with parent.cores.lent(), ThreadPoolExecutor(parent.cores.count) as pool:
        answers = list(pool.map(attempt, tasks, meters))
    if failures:
        raise failures[0]
    count(sum(meter.done for meter in meters))
    return answers  # type: ignore[return-value]


class Worker:
    """A task in a thread of its own, which runs only in the turns that it is given.

    A turn ends at the first checkpoint after its work is done. Between `meet` and the next `start`, the task
    stands still, and whatever it holds may be read and changed.
    """

    def __init__(self, task: Callable[[], object]) -> None:
        self._task, self._meter = task, Meter(current())
        self._meter.pause = self._pause
        self._may_go, self._has_paused = threading.Semaphore(0), threading.Semaphore(0)
        self._failure: BaseException | None = None
        self._counted, self._has_ended = 0, False
        self.is_done = False
        """As of the last meeting."""
        threading.Thread(target=self._run, name="pp_expansion worker").start()

    def start(self, work: float) -> None:
        """Let it take a turn of so much work, while the caller goes on."""
        self._meter.turn_ends = self._meter.done + work
        self._may_go.release()

    def meet(self) -> int:
        """Wait for the end of its turn, and return the work of that, which now counts as the caller's too."""
        with self._meter.cores.lent():
            self._has_paused.acquire()
        if self._failure:
            raise self._failure
        work, self._counted = self._meter.done - self._counted, self._meter.done
        self.is_done = self._has_ended
        count(work)
        return work

    def dismiss(self) -> None:
        """End its thread, without waiting for that. What it has done since the last meeting does not count."""
        self._meter.stop()
        self._may_go.release()

    def _run(self) -> None:
        self._may_go.acquire()
        with self._meter.running(), self._meter.cores.taken():
            try:
                checkpoint()
                self._task()
            except BaseException as failure:
                self._failure = failure
        self._has_ended = True
        self._has_paused.release()

    def _pause(self) -> None:
        with self._meter.cores.lent():
            self._has_paused.release()
            self._may_go.acquire()


def in_turns(
    tasks: Sequence[Callable[[], object]], between: Callable[[], object] = lambda: None, at_once: bool = True
) -> None:
    """Run long tasks in rounds of equal turns, and call `between` after each round, while all stand still.

    Tasks that read what another writes must not run `at_once`. They then take their turns one after the other.
    """
    workers = [Worker(task) for task in tasks]
    try:
        while left := [worker for worker in workers if not worker.is_done]:
            for together in [left] if at_once else [[worker] for worker in left]:
                checkpoint()
                for worker in together:
                    worker.start(_TURN)
                for worker in together:
                    worker.meet()
            between()
    finally:
        for worker in workers:
            worker.dismiss()
