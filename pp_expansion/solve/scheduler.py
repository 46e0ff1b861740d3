"""Gives the engines of a method their turns, in one sequence that follows from the Problem and the Settings alone.

Each engine works on its own fork of the run, in its own thread, and always has one turn under way. The scheduler
meets them in an order that goes by the work that they have done, takes in what they have found, thins each new best
plan, and publishes an Outcome. A limit only decides which of these Outcomes is the last.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pp_expansion.core import clock, meter, threads
from pp_expansion.model.plan import Plan
from pp_expansion.solve.outcome import Outcome, Shown, StepRecord, is_telling
from pp_expansion.solve.run import Run
from pp_expansion.solve.sizes import Sizes
from pp_expansion.solve.thinning import Thinning

_TURN = 100_000
_SAVING_SHARE, _PROVING_SHARE, _IDLE_SHARE = 4, 2, 1
"""Of the work, for an engine that has lately made the plan cheaper, has raised the bound, or has done neither."""
_GAIN = 0.02
"""Share of the allowed gap that counts as progress."""
_GREAT_SAVING = 0.01
"""Share of the cost. While the plan gains so much, a proof that starts from it would have to start again."""
_HEAD_START, _LONG_HEAD_START = 2_000_000, 40_000_000
"""Work that the search may do before any proof begins. It is longer for opening steps that improve a valid plan."""
_THINNING_SHARE = 1 / 3
"""Once thinning has had more of the work, the next plan waits for it, and may be overtaken by a better one."""
_EARLY_THINNING = 1_000_000
"""Work for a first valid plan from the opening steps. If that is too little, thinning waits for a better plan."""
_PLANS_KEPT = 3


class Standing(NamedTuple):
    """What a step may wait for."""

    has_head_start: bool
    is_calm: bool
    """The opening steps are over, and the later half of all work has brought no great saving."""


class Step(NamedTuple):
    name: str
    engine: Callable[[Run, Sizes], Any]
    """The class whose one instance takes this step, after those of its steps that stand before it."""
    task: Callable[[Any], None]
    conditions: Sequence[Callable[[Any], bool]] = ()
    """Asked of the engine when its time has come. Unless all hold, it is left out."""
    may_start: Callable[[Any, Standing], bool] = lambda engine, standing: False
    """Whether it may begin while an engine that stands before its own is still at work."""
    is_filler: bool = False
    """It only uses a core that another engine leaves idle, and ends when the others do."""
    is_opening: bool = False
    """Its plans are likely to be overtaken soon, so they are worth no long proof and no long thinning."""
    is_main: bool = False
    """It finds most savings, often after long rounds without one, so it never counts as idle."""
    weight: int = 1
    """A factor on its engine's share of the work."""


class Method(NamedTuple):
    steps: Sequence[Step]
    """These end once the gap is proven."""
    closing: Sequence[Step] = ()
    """These follow for a valid plan."""
    thins: bool = True
    enough_work: float = math.inf
    """From here on, the steps end as soon as there is a valid plan."""


class _Engine:
    """The steps of one class, and how far they have got."""

    def __init__(self, run: Run, sizes: Sizes, steps: list[Step]) -> None:
        self.run, self.steps = run.fork(), deque(steps)
        self.instance = steps[0].engine(self.run, sizes)
        self.worker: threads.Worker | None = None
        self.step = steps[0]
        """The one that its worker runs."""
        self.record = -1
        """The position of its running step among the records."""
        self.position = 0.0
        """Its work over its share. The scheduler meets the engine that is furthest behind."""
        self.saved_at = self.proved_at = -math.inf
        """The run's work when it last did so."""

    @property
    def is_needed(self) -> bool:
        return self.worker is not None and not self.step.is_filler

    @property
    def is_opening(self) -> bool:
        step = self.step if self.worker else next(iter(self.steps), None)
        return step is not None and step.is_opening

    def share(self, work: int) -> int:
        if self.saved_at >= work / 2:
            return _SAVING_SHARE
        return _PROVING_SHARE if self.step.is_main or self.proved_at >= work / 2 else _IDLE_SHARE

    def dismiss(self) -> None:
        if self.worker:
            self.worker.dismiss()
        self.worker = None


class Scheduler:
    def __init__(self, run: Run, method: Method, publish: Callable[[Outcome], None]) -> None:
        """`publish` gets Outcomes of ever more work. It may raise to end the run."""
        self._run, self._method, self._publish = run, method, publish
        self._sizes, self._began = Sizes(run.problem), meter.done()
        self._plans: list[Shown] = []
        self._history: list[tuple[float, float, float]] = []
        self._records: list[StepRecord] = []
        self._thinning_work = 0
        self._too_poor: Plan | None = None
        """The first valid plan, if it has so much to lose that it could not be thinned at once."""
        self._last_great: tuple[int, float] = (0, math.inf)
        """The work and the cost at the last great saving."""

    def run(self) -> None:
        self._take(self._method.steps, until_proven=True)
        if self._run.has_plan:
            self._take(self._method.closing, until_proven=False)

    @property
    def _work(self) -> int:
        return meter.done() - self._began

    @property
    def _has_enough(self) -> bool:
        return self._run.is_finished or (self._run.has_plan and self._work >= self._method.enough_work)

    def _take(self, steps: Sequence[Step], until_proven: bool) -> None:
        classes = dict.fromkeys(step.engine for step in steps)
        engines = [
            _Engine(self._run, self._sizes, [step for step in steps if step.engine is one]) for one in classes
        ]
        try:
            while not (until_proven and self._has_enough):
                for number, engine in enumerate(engines):
                    if engine.worker is None:
                        self._begin_step(engine, engines[:number], engines)
                if not any(engine.is_needed for engine in engines):
                    break
                busy = [engine for engine in engines if engine.worker]
                self._meet(min(busy, key=lambda engine: engine.position), engines)
            for engine in engines:
                if engine.worker:
                    self._close_record(engine.record)
        finally:
            for engine in engines:
                engine.dismiss()
        self._thin()
        self._report()

    def _begin_step(self, engine: _Engine, before: list[_Engine], engines: list[_Engine]) -> None:
        work = self._work
        is_opening = any(other.is_opening for other in before)
        has_head_start = work >= (_LONG_HEAD_START if is_opening and self._run.has_plan else _HEAD_START)
        standing = Standing(
            has_head_start, not is_opening and work >= max(_HEAD_START, 2 * self._last_great[0])
        )
        is_early = any(other.is_needed for other in before)
        while engine.steps:
            self._brief(engine)
            step = engine.steps[0]
            if is_early and not step.may_start(engine.instance, standing):
                return
            if step.is_filler and not any(other.is_needed for other in engines):
                return
            engine.steps.popleft()
            if all(holds(engine.instance) for holds in step.conditions):
                engine.run.outages.learn_from(self._run.outages)
                engine.position = min((other.position for other in engines if other.worker), default=0.0)
                engine.worker, engine.step = threads.Worker(partial(step.task, engine.instance)), step
                engine.record = self._open_record(step.name)
                engine.worker.start(_TURN)
                return

    def _brief(self, engine: _Engine) -> None:
        engine.run.learn_from(self._run)
        engine.run.work = self._work

    def _meet(self, engine: _Engine, engines: list[_Engine]) -> None:
        """Wait for the end of an engine's turn, take in what it has found, and start its next turn."""
        run, worker = self._run, engine.worker
        assert worker is not None
        work = worker.meet()
        best, bound = run.best, run.bound
        run.learn_from(engine.run)
        run.outages.learn_from(engine.run.outages)
        self._note_gains(engine, best, bound)
        engine.position += work / (engine.share(self._work) * engine.step.weight)
        self._records[engine.record] = self._with_work(engine.record, work)
        is_first = run.has_plan and not self._plans
        if run.has_plan and not self._has_thinned_plan:
            self._show(run.best_plan, is_thinned=False)
        if (
            run.has_plan
            and run.best_plan.cost == 0
            and not run.settings.customise
            and run.problem.cannot_earn
        ):
            run.prove(0.0, at_fixed_demand=False)
        if worker.is_done:
            self._close_record(engine.record)
            engine.dismiss()
        self._report()
        self._thin_if_due(is_first, any(other.is_opening for other in engines))
        if engine.worker:
            self._brief(engine)
            worker.start(_TURN)

    def _note_gains(self, engine: _Engine, best_before: Plan | None, bound_before: float) -> None:
        run, least = self._run, _GAIN * self._run.allowed_gap
        if run.bound > bound_before + least:
            engine.proved_at = self._work
        if run.best is best_before:
            return
        cost = run.best_plan.cost if run.has_plan else math.inf
        if best_before is None or not best_before.is_valid or cost < best_before.cost - least:
            engine.saved_at = self._work
        self._note_great_saving()

    def _note_great_saving(self) -> None:
        cost = self._run.best_plan.cost if self._run.has_plan else math.inf
        if cost + _GREAT_SAVING * abs(cost) <= self._last_great[1]:
            self._last_great = self._work, cost

    @cached_property
    def _thinning(self) -> Thinning:
        return Thinning(self._run)

    @property
    def _has_thinned_plan(self) -> bool:
        return bool(self._plans) and self._plans[0].is_thinned

    def _thin_if_due(self, is_first: bool, is_opening: bool) -> None:
        if is_opening and is_first:
            self._thin(_EARLY_THINNING)
        elif is_opening and self._run.best is self._too_poor:
            return
        elif self._thinning_work <= _THINNING_SHARE * self._work or not self._has_thinned_plan:
            self._thin()

    def _thin(self, most_work: float = math.inf) -> None:
        """Until it is done, the plan that was thinned before stays the one to show, if there is any."""
        run = self._run
        if not (self._method.thins and run.has_plan):
            return
        if self._has_thinned_plan and not run.is_better(run.best_plan, self._plans[0].plan):
            return
        record, began, plan = self._open_record("thinning"), meter.done(), run.best_plan
        plans = self._thinning.thinner_plans(plan)
        while True:
            with meter.until(math.inf, began + most_work - meter.done()) as limited, suppress(meter.Stopped):
                thinner = next(plans, None)
            if limited.is_stopped or thinner is None:
                break
            run.offer(plan := thinner)
            if not self._has_thinned_plan:
                self._show(plan, is_thinned=False)
                self._report()
        if limited.is_stopped:
            self._too_poor = run.best
        else:
            self._show(plan, is_thinned=True)
        self._note_great_saving()
        self._thinning_work += meter.done() - began
        self._records[record] = self._with_work(record, meter.done() - began)
        self._close_record(record)
        self._report()

    def _show(self, plan: Plan, is_thinned: bool) -> None:
        others = [shown for shown in self._plans if shown.plan is not plan]
        self._plans = [Shown(plan, is_thinned), *others][:_PLANS_KEPT]

    def _figures(self) -> tuple[float, float]:
        """Return the cost of the plan to show and the bound, with the fixed cost; NaN for what there is not."""
        run = self._run
        cost = self._plans[0].plan.cost + run.problem.fixed_cost if self._plans else math.nan
        bound = run.bound + run.problem.fixed_cost
        is_shown = is_telling(cost, bound) if self._plans else 0 < bound < math.inf
        return cost, bound if is_shown else math.nan

    def _open_record(self, name: str) -> int:
        self._records.append(StepRecord(name, clock.now()))
        return len(self._records) - 1

    def _with_work(self, record: int, work: int) -> StepRecord:
        return self._records[record]._replace(work=self._records[record].work + work)

    def _close_record(self, record: int) -> None:
        cost, bound = self._figures()
        self._records[record] = self._records[record]._replace(end_s=clock.now(), cost=cost, bound=bound)

    def _report(self) -> None:
        """The checkpoint sees to it that nothing is published which a stop has cut short."""
        meter.checkpoint()
        meter.count(1)  # so that no two Outcomes have the same work
        run, figures = self._run, self._figures()
        last = self._history[-1][1:] if self._history else (math.nan, math.nan)
        if not np.array_equal(figures, last, equal_nan=True):
            self._history.append((clock.now(), *figures))
        self._publish(
            Outcome(
                self._work,
                tuple(self._plans),
                None if self._plans else run.best,
                run.bound,
                run.normal_plan,
                run.fails_normally,
                tuple(self._history),
                tuple(self._records),
            )
        )
