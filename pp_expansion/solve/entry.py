"""The way into this layer: `solve`, and `compile_kernels`, which prepares for it.

The scheduler knows only work. `solve` adds all that goes by the clock: the time limit, the progress line and Ctrl-C.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

from pp_expansion.core import clock, meter
from pp_expansion.core.compiling import load_parts
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import money
from pp_expansion.flow.evaluator import EVALUATOR_PARTS
from pp_expansion.flow.restoring import RESTORER_PARTS
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.solve.bounds.classes.kernels import PARTS
from pp_expansion.solve.bounds.rings.explore import explore
from pp_expansion.solve.feeders.subproblem.pricer import PRICING_PARTS
from pp_expansion.solve.outcome import Outcome, Stop
from pp_expansion.solve.run import Run, Settings
from pp_expansion.solve.scheduler import Scheduler
from pp_expansion.solve.search.annealing import advance, try_sizes
from pp_expansion.solve.strategy import method_of

LEAST_S = 1.0
"""However short the time limit, a first valid plan is sought for so many seconds."""
_POLL_S = 0.05
"""Seconds between two looks of the calling thread at the deadline and the progress."""


@dataclass(frozen=True)
class Limits:
    """Where the sequence of work is cut, and on how many cores it runs. None of this changes the sequence."""

    work: float = math.inf
    """The most work that the returned Outcome may have."""
    deadline: float = math.inf
    """The time of the clock by which the caller must be done."""
    threads: int = meter.THREADS
    enough_work: float = math.inf
    """From this work on, the run ends as soon as it has a thinned plan."""
    seconds_after: Callable[[Plan], float] = lambda plan: 0.0
    """How long the caller will need for a plan like this one. The run ends so much before the deadline."""
    ends_on_ctrl_c: bool = False
    """Whether Ctrl-C is one more limit. Else it is raised."""


def compile_kernels(progress: bool, problem: Problem | None = None) -> None:
    """Load the kernels that every plan of a Problem needs or, without one, all that there are.

    Compiling them in one go keeps all cores busy. With `progress`, a line is printed if any must be compiled.
    """
    parts = [*EVALUATOR_PARTS, advance, try_sizes]
    if problem is None:
        parts += [explore, *PARTS, *PRICING_PARTS]
    if problem is None or problem.security is not None:
        parts += RESTORER_PARTS
    load_parts(parts, problem, progress)


def solve(
    problem: Problem, settings: Settings, limits: Limits | None = None, progress: Progress | None = None
) -> Outcome:
    """Return the last Outcome within the limits. If the run has met no plan at all, its `closest` is the start."""
    run = Run(problem, settings)
    outcome = _Supervisor(limits or Limits()).watch(run, progress or Progress(is_shown=False))
    if not outcome.has_plan and outcome.closest is None:
        start = settings.starts[0] if settings.starts else run.untouched()
        # The scheduler's thread may still be at work on `run`.
        outcome = replace(outcome, closest=Run(problem).evaluate(start))
    return outcome


class _Supervisor:
    """Runs the scheduler in another thread, so that the caller never waits for a solver that overruns."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._latest = Outcome()
        """The last Outcome within the limits."""
        self._least_deadline = clock.now() + LEAST_S
        self._meter = meter.Meter(None, max(limits.deadline, self._least_deadline), limits.threads)
        self._stopped_by: Stop | None = None
        """None while the scheduler runs, and if the clock has stopped it."""
        self._failure: BaseException | None = None
        """What the scheduler's thread has raised, to be raised again in the caller's."""
        self._ended = threading.Event()

    def watch(self, run: Run, progress: Progress) -> Outcome:
        """Start the scheduler, and show its progress until it ends or a limit is reached."""
        try:
            threading.Thread(target=self._schedule, args=[run], name="pp_expansion").start()
            while not self._ended.wait(_POLL_S) and not self._meter.is_stopped:
                progress.show(lambda: _progress_line(self._latest))
            stopped_by = self._stopped_by or Stop.TIME_LIMIT
        except KeyboardInterrupt:
            if not self._limits.ends_on_ctrl_c:
                raise
            stopped_by = Stop.CTRL_C
        finally:
            self._meter.stop()
        if self._failure:
            raise self._failure
        return replace(self._latest, stopped_by=stopped_by)

    def _schedule(self, run: Run) -> None:
        try:
            with self._meter.running():
                Scheduler(run, method_of(run), self._receive).run()
            self._stopped_by = Stop.GAP if run.is_finished else Stop.NOTHING_LEFT
        except meter.Stopped:
            pass
        except BaseException as failure:
            self._failure = failure
        finally:
            self._meter.cores.leave()
            self._ended.set()

    def _receive(self, outcome: Outcome) -> None:
        """Keep an Outcome or end the run by its work, and leave the caller time before the deadline for its plan."""
        limits = self._limits
        if outcome.work > limits.work:
            self._stopped_by = Stop.WORK_LIMIT
            raise meter.Stopped
        self._latest = outcome
        is_thinned = outcome.has_plan and outcome.plans[0].is_thinned
        if is_thinned and outcome.work >= limits.enough_work:
            self._stopped_by = Stop.ENOUGH
            raise meter.Stopped
        if limits.deadline < math.inf and (outcome.has_plan or outcome.closest):
            with meter.uncounted():
                deadline = limits.deadline - limits.seconds_after(outcome.best)
            self._meter.deadline = deadline if is_thinned else max(deadline, self._least_deadline)


def _progress_line(outcome: Outcome) -> str:
    _, cost, bound = outcome.history[-1] if outcome.history else (0.0, math.nan, math.nan)
    line = "no valid plan yet" if math.isnan(cost) else f"best cost {money(cost)}"
    if math.isfinite(bound):
        line += f"  bound {money(bound)}"
        if cost and math.isfinite(cost):
            line += f"  gap {max(cost - bound, 0) / abs(cost):.2%}"
    return line
