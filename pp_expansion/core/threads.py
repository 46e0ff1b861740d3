"""Shares work out among threads, so that no result depends on their timing.

`side_by_side` runs short tasks to their end. `in_turns` and `Worker` run long ones in turns that are measured in
counted work, so that each task is at the same point after a turn in every run.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pp_expansion.core.meter import Meter, checkpoint, count, current

T = TypeVar("T")

SEARCH_TASKS = 2
"""Into how many tasks a search splits its work. It is fixed, so that results do not depend on the threads."""
_WORK_PER_TURN = 400_000
"""The work of each task in a round of `in_turns`."""


def side_by_side(tasks: Iterable[Callable[[], T]]) -> list[T]:
    """Run tasks to their end on the cores that are free. No task may read what another writes."""
    checkpoint()
    tasks = list(tasks)
    parent = current()
    group = Meter(parent)
    meters = [Meter(group) for _ in tasks]
    failures = list[BaseException]()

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
        self._task = task
        self._meter = Meter(current())
        self._meter.pause = self._pause
        self._may_go = threading.Semaphore(0)
        self._has_paused = threading.Semaphore(0)
        self._failure: BaseException | None = None
        self._counted = 0
        self._has_ended = False
        self.is_done = False
        """Whether the task had ended at the last `meet`."""
        threading.Thread(target=self._run, name="pp_expansion worker").start()

    def start(self, work: float) -> None:
        """Let the task take a turn of so much work, while the caller goes on."""
        self._meter.turn_ends = self._meter.done + work
        self._may_go.release()

    def meet(self) -> int:
        """Wait for the end of the turn, and return its work, which now counts as the caller's too."""
        with self._meter.cores.lent():
            self._has_paused.acquire()
        if self._failure:
            raise self._failure
        work = self._meter.done - self._counted
        self._counted = self._meter.done
        self.is_done = self._has_ended
        count(work)
        return work

    def dismiss(self) -> None:
        """End the thread, without waiting for that. Work since the last `meet` does not count."""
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
        while unfinished := [worker for worker in workers if not worker.is_done]:
            if at_once:
                _take_turn(unfinished)
            else:
                for worker in unfinished:
                    _take_turn([worker])
            between()
    finally:
        for worker in workers:
            worker.dismiss()


def _take_turn(workers: list[Worker]) -> None:
    checkpoint()
    for worker in workers:
        worker.start(_WORK_PER_TURN)
    for worker in workers:
        worker.meet()
