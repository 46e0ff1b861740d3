"""Runs a method in its own thread, so that the caller's can show progress and answer Ctrl-C at once."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Callable
from enum import StrEnum

from pp_expansion.core import clock
from pp_expansion.core.wording import money
from pp_expansion.solve.run import Run

_QUIET_S, _EVERY_S, _GRACE_S = 2.0, 5.0, 0.3


class Stop(StrEnum):
    TIME_LIMIT = "the time limit"
    CTRL_C = "Ctrl-C"


def supervise(run: Run, method: Callable[[Run], None], progress: bool) -> Stop | None:
    """Run the method until it ends, or its time does. Returns what stopped it early, if anything."""
    failures: list[BaseException] = []
    ended = threading.Event()

    def work() -> None:
        try:
            method(run)
        except BaseException as failure:
            failures.append(failure)
        finally:
            ended.set()

    # A solver that overruns is left to end by itself, in the background.
    threading.Thread(target=work, name="pp_expansion").start()
    due, cause = run.started + _QUIET_S, None
    try:
        while not ended.wait(0.05) and clock.now() < run.end + _GRACE_S:
            if progress and clock.now() >= due:
                print(_progress_line(run), file=sys.stdout, flush=True)
                due = clock.now() + _EVERY_S
    except KeyboardInterrupt:
        cause = Stop.CTRL_C
    finally:
        run.interruption.set()
    ended.wait(_GRACE_S if cause else 0)
    if failures:
        raise failures[0]
    return cause or (Stop.TIME_LIMIT if clock.now() >= run.end - 0.5 else None)


def _progress_line(run: Run) -> str:
    seconds, cost, bound = run.standing()
    line = f"{seconds:5.0f} s  " + ("no valid plan yet" if math.isnan(cost) else f"best cost {money(cost)}")
    if math.isfinite(bound):
        line += f"  bound {money(bound)}"
        if cost and math.isfinite(cost):
            line += f"  gap {max(cost - bound, 0) / abs(cost):.2%}"
    return line
