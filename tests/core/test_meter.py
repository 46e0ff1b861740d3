"""Work adds up alike on any number of threads, and turns end where the work says."""

import functools
import math
import threading

import pytest

from pp_expansion.core import meter, threads


def counting(steps, log=None):
    def task():
        for step in range(steps):
            meter.checkpoint()
            meter.count(10)
            if log is not None:
                log.append(step)
        return steps

    return task


@pytest.mark.parametrize("cores", [1, 2, 5])
def test_tasks_within_tasks_add_up_and_use_no_more_cores_than_they_are_given(cores):
    running, most, lock = [0], [0], threading.Lock()

    def leaf(steps):
        with lock:
            running[0] += 1
            most[0] = max(most[0], running[0])
        threading.Event().wait(0.002)
        with lock:
            running[0] -= 1
        return counting(steps)()

    def branch(count):
        return threads.side_by_side(functools.partial(leaf, steps) for steps in range(count))

    with meter.Meter(None, math.inf, cores).running():
        answers = threads.side_by_side(functools.partial(branch, count) for count in (3, 4))
        assert answers == [[0, 1, 2], [0, 1, 2, 3]] and meter.done() == 90
    assert most[0] <= cores


def test_a_worker_stands_still_at_the_first_checkpoint_after_its_work():
    log = []
    worker = threads.Worker(counting(7, log))
    worker.start(25)
    assert (worker.meet(), log, worker.is_done) == (30, [0, 1, 2], False)
    worker.start(1000)
    assert (worker.meet(), len(log), worker.is_done) == (40, 7, True)


def test_a_dismissed_worker_ends():
    ended = threading.Event()

    def task():
        try:
            counting(10**9)()
        finally:
            ended.set()

    worker = threads.Worker(task)
    worker.start(5)
    worker.meet()
    worker.dismiss()
    assert ended.wait(60)


@pytest.mark.parametrize("run", [threads.side_by_side, threads.in_turns])
def test_a_failure_reaches_the_caller_and_stops_the_other_tasks(run):
    with pytest.raises(ZeroDivisionError):
        run([lambda: 1 / 0, counting(10**12)])


def test_a_deadline_holds_in_the_threads_below_it(stopped_clock):
    def dawdle():
        while True:
            stopped_clock.seconds += 1
            meter.checkpoint()

    with pytest.raises(meter.Stopped), meter.until(stopped_clock() + 5):
        threads.side_by_side([dawdle])
    assert not meter.must_stop()
