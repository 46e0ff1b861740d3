"""Runs a method in its own thread, so that the caller's can show progress and answer Ctrl-C at once."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Callable

from pp_expansion.core.wording import money
from pp_expansion.solve.run import OutOfTime, Run

_QUIET_S, _EVERY_S, _GRACE_S = 2.0, 5.0, 0.3


def supervise(run: Run, method: Callable[[Run], None], progress: bool) -> str | None:
    """Run the method until it ends, or its time does. Returns what stopped it early, if anything."""
    failures: list[BaseException] = []
    ended = threading.Event()

    def work() -> None:
        try:
            method(run)
        except OutOfTime:
            pass
        except BaseException as failure:
            failures.append(failure)
        finally:
            ended.set()

    # A solver that overruns is left to end by itself, in the background.
    threading.Thread(target=work, name="pp_expansion").start()
    due, cause = run.started + _QUIET_S, None
    try:
        while not ended.wait(0.05) and run.seconds_left > -_GRACE_S:
            if progress and time.monotonic() >= due:
                print(_progress_line(run), file=sys.stdout, flush=True)
                due = time.monotonic() + _EVERY_S
    except KeyboardInterrupt:
        cause = "Ctrl-C"
    finally:
        run.interruption.set()
    ended.wait(_GRACE_S if cause else 0)
    if failures:
        raise failures[0]
    return cause or ("the time limit" if run.seconds_left <= 0.5 else None)


def _progress_line(run: Run) -> str:
    best, line = run.best, f"{time.monotonic() - run.started:5.0f} s  "
    line += f"best cost {money(best.cost)}" if best and best.is_valid else "no valid plan yet"
    if math.isfinite(run.bound):
        line += f"  bound {money(run.bound)}"
        if best and best.is_valid and best.cost:
            line += f"  gap {max(best.cost - run.bound, 0) / abs(best.cost):.2%}"
    return line
