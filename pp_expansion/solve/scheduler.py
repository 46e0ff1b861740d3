"""Gives the engines of a method their turns, in one sequence that follows from the Problem and the Settings alone.

Each engine works on its own fork of the run, in its own thread, and always has one turn under way. A turn is a fixed
amount of work. The scheduler *meets* the engine that is furthest behind its share of the work: it waits for the end of
that turn, takes in what the engine has found, thins a new incumbent, publishes an Outcome, and starts the next turn.
The order of the meetings goes by counted work alone, so a limit only decides which Outcome is the last.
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
from pp_expansion.solve.outcome import Outcome, PublishedPlan, StepRecord, is_informative
from pp_expansion.solve.run import Run
from pp_expansion.solve.sizes import Sizes
from pp_expansion.solve.thinning import Thinning

_TURN = 100_000
"""The work of one turn. It ends at the next checkpoint after that, or earlier with a better plan."""
_SAVING_SHARE = 4
"""The shares of the work for an engine that has made the plan cheaper in the later half of the run."""
_PROVING_SHARE = 2
"""The shares for an engine that has raised the bound in that time, or is in a main step."""
_IDLE_SHARE = 1
"""The shares for any other engine."""
_LEAST_PROGRESS = 0.02
"""The share of the allowed gap by which a turn must move the cost or the bound to count as progress."""
_GREAT_SAVING = 0.01
"""Share of the cost. While the plan gains so much, a proof that starts from it would have to start again."""
_HEAD_START = 2_000_000
"""The work that the search may do before any proof begins."""
_LONG_HEAD_START = 40_000_000
"""The head start while opening steps improve a valid plan."""
_THINNING_SHARE = 1 / 3
"""Once thinning has had more of the work, the next plan waits for it, and may be overtaken by a better one."""
_EARLY_THINNING = 1_000_000
"""The work for thinning a first valid plan of the opening steps. If that is too little, it waits for a better plan."""
_PLANS_KEPT = 3
"""The most plans in an Outcome."""


class SearchStatus(NamedTuple):
    """How far the search has got, which a proof may wait for."""

    has_had_head_start: bool
    has_stalled: bool
    """The opening steps are over, and the later half of all work has brought no great saving."""


class Step(NamedTuple):
    """One row of a method's table."""

    name: str
    """As it is shown in `Result.steps`."""
    engine: Callable[[Run, Sizes], Any]
    """The class whose one instance takes this step, after those of its steps that stand before it."""
    task: Callable[[Any], None]
    """Called with that instance."""
    conditions: Sequence[Callable[[Any], bool]] = ()
    """Asked of the instance when the step's time has come. Unless all hold, the step is left out."""
    may_start: Callable[[Any, SearchStatus], bool] = lambda engine, status: False
    """Whether the step may begin while an engine that comes earlier in the table is still at work."""
    is_filler: bool = False
    """Whether the step only uses a core that another engine leaves idle, and ends when the others do."""
    is_opening: bool = False
    """Whether its plans are likely to be overtaken soon, so that they are worth no long proof and no long thinning."""
    is_main: bool = False
    """Whether the step finds most savings, often after long rounds without one, so that it never counts as idle."""
    weight: int = 1
    """A factor on its engine's share of the work."""


class Method(NamedTuple):
    """What the scheduler is to do."""

    steps: Sequence[Step]
    """The steps that end once the gap is proven."""
    closing: Sequence[Step] = ()
    """The steps that follow if there is a valid plan, whatever the gap."""
    thins: bool = True
    enough_work: float = math.inf
    """From this work on, the steps end as soon as there is a valid plan."""


class _Engine:
    """The steps of one class, and how far they have got."""

    def __init__(self, run: Run, sizes: Sizes, steps: list[Step]) -> None:
        self.run = run.fork()
        self.instance = steps[0].engine(self.run, sizes)
        self.waiting_steps = deque(steps)
        self.worker: threads.Worker | None = None
        """The thread of the running step; None between steps."""
        self.step = steps[0]
        """The step that the worker runs."""
        self.record = -1
        """The number of that step's StepRecord."""
        self.virtual_time = 0.0
        """The engine's work over its share, as in fair queuing. The scheduler meets the engine with the least."""
        self.saved_at = -math.inf
        """The run's work when this engine last made the plan cheaper."""
        self.proved_at = -math.inf
        """The run's work when this engine last raised the bound."""

    @property
    def is_needed(self) -> bool:
        """Whether the engine runs a step that the run must wait for."""
        return self.worker is not None and not self.step.is_filler

    @property
    def is_opening(self) -> bool:
        """Whether the running step, or else the next, is an opening step."""
        if self.worker:
            return self.step.is_opening
        return bool(self.waiting_steps) and self.waiting_steps[0].is_opening

    def share(self, work: int) -> int:
        """Return the engine's shares of the work, when the run has done so much."""
        if self.saved_at >= work / 2:
            return _SAVING_SHARE * self.step.weight
        if self.step.is_main or self.proved_at >= work / 2:
            return _PROVING_SHARE * self.step.weight
        return _IDLE_SHARE * self.step.weight

    def dismiss(self) -> None:
        if self.worker:
            self.worker.dismiss()
        self.worker = None


class _Publisher:
    """Keeps the plans to hand out and the log of a run, and publishes them as Outcomes."""

    def __init__(self, run: Run, publish: Callable[[Outcome], None]) -> None:
        self._run = run
        self._publish = publish
        self._began = meter.done()
        self.plans: list[PublishedPlan] = []
        """The best first. It may lag behind the incumbent, until that is thinned."""
        self._history: list[tuple[float, float, float]] = []
        self._records: list[StepRecord] = []

    @property
    def work(self) -> int:
        """The run's work so far."""
        return meter.done() - self._began

    @property
    def has_thinned_plan(self) -> bool:
        return bool(self.plans) and self.plans[0].is_thinned

    def put_first(self, plan: Plan, is_thinned: bool) -> None:
        others = [entry for entry in self.plans if entry.plan is not plan]
        self.plans = [PublishedPlan(plan, is_thinned), *others][:_PLANS_KEPT]

    def open_record(self, name: str) -> int:
        """Log the start of a step, and return the number of its record."""
        self._records.append(StepRecord(name, clock.now()))
        return len(self._records) - 1

    def add_work(self, number: int, work: int) -> None:
        record = self._records[number]
        self._records[number] = record._replace(work=record.work + work)

    def close_record(self, number: int) -> None:
        cost, bound = self._cost_and_bound()
        self._records[number] = self._records[number]._replace(end_s=clock.now(), cost=cost, bound=bound)

    def _cost_and_bound(self) -> tuple[float, float]:
        """Return the first plan's cost and the bound, with the fixed cost; NaN for what is missing or says nothing."""
        fixed_cost = self._run.problem.fixed_cost
        bound = self._run.bound + fixed_cost
        if not self.plans:
            return math.nan, bound if 0 < bound < math.inf else math.nan
        cost = self.plans[0].plan.cost + fixed_cost
        return cost, bound if is_informative(cost, bound) else math.nan

    def publish(self) -> None:
        meter.checkpoint()  # so that nothing is published which a stop has cut short
        meter.count(1)  # so that no two Outcomes have the same work
        figures = self._cost_and_bound()
        last_figures = self._history[-1][1:] if self._history else (math.nan, math.nan)
        if not np.array_equal(figures, last_figures, equal_nan=True):
            self._history.append((clock.now(), *figures))
        run = self._run
        outcome = Outcome(
            work=self.work,
            plans=tuple(self.plans),
            closest=None if self.plans else run.best,
            bound=run.bound,
            normal_plan=run.normal_plan,
            fails_normally=run.fails_normally,
            history=tuple(self._history),
            steps=tuple(self._records),
        )
        self._publish(outcome)


class Scheduler:
    """Takes the steps of a method for one Run."""

    def __init__(self, run: Run, method: Method, publish: Callable[[Outcome], None]) -> None:
        """`publish` gets Outcomes of ever more work. It may raise to end the run."""
        self._run = run
        self._method = method
        self._sizes = Sizes(run.problem)
        self._publisher = _Publisher(run, publish)
        self._thinning_work = 0
        self._left_unthinned: Plan | None = None
        """The first valid plan, if it has so much to lose that it could not be thinned at once."""
        self._great_saving_at = 0
        """The work at the last great saving."""
        self._great_saving_cost = math.inf
        """The incumbent's cost after that saving."""

    def run(self) -> None:
        self._take_steps(self._method.steps, until_proven=True)
        if self._run.has_plan:
            self._take_steps(self._method.closing, until_proven=False)

    @property
    def _work(self) -> int:
        return self._publisher.work

    @property
    def _has_enough(self) -> bool:
        return self._run.is_finished or (self._run.has_plan and self._work >= self._method.enough_work)

    @property
    def _valid_cost(self) -> float:
        """The incumbent's cost; inf while it is not valid."""
        return self._run.best_plan.cost if self._run.has_plan else math.inf

    # Turns.

    def _take_steps(self, steps: Sequence[Step], until_proven: bool) -> None:
        """Run an engine for each class among the steps, until they have ended or, if wanted, the gap is proven."""
        engines = [
            _Engine(self._run, self._sizes, [step for step in steps if step.engine is engine_class])
            for engine_class in dict.fromkeys(step.engine for step in steps)
        ]
        try:
            while not (until_proven and self._has_enough):
                for number, engine in enumerate(engines):
                    if engine.worker is None:
                        self._begin_next_step(engine, engines[:number], engines)
                if not any(engine.is_needed for engine in engines):
                    break
                busy = [engine for engine in engines if engine.worker]
                self._meet(min(busy, key=lambda engine: engine.virtual_time), engines)
            for engine in engines:
                if engine.worker:
                    self._publisher.close_record(engine.record)
        finally:
            for engine in engines:
                engine.dismiss()
        self._thin()
        self._publisher.publish()

    def _begin_next_step(self, engine: _Engine, earlier: list[_Engine], engines: list[_Engine]) -> None:
        """Start the engine's next step that applies, unless a step before that must wait for the `earlier` engines."""
        status = self._status_of(earlier)
        has_busy_earlier = any(other.is_needed for other in earlier)
        while engine.waiting_steps:
            self._update_fork(engine)
            step = engine.waiting_steps[0]
            if has_busy_earlier and not step.may_start(engine.instance, status):
                return
            if step.is_filler and not any(other.is_needed for other in engines):
                return
            engine.waiting_steps.popleft()
            if all(holds(engine.instance) for holds in step.conditions):
                self._begin_step(engine, step, engines)
                return

    def _status_of(self, earlier: list[_Engine]) -> SearchStatus:
        is_opening = any(engine.is_opening for engine in earlier)
        head_start = _LONG_HEAD_START if is_opening and self._run.has_plan else _HEAD_START
        has_stalled = not is_opening and self._work >= max(_HEAD_START, 2 * self._great_saving_at)
        return SearchStatus(self._work >= head_start, has_stalled)

    def _begin_step(self, engine: _Engine, step: Step, engines: list[_Engine]) -> None:
        engine.run.outages.learn_from(self._run.outages)
        # An engine that has waited gets no credit for that.
        engine.virtual_time = min((other.virtual_time for other in engines if other.worker), default=0.0)
        engine.step = step
        engine.worker = threads.Worker(partial(step.task, engine.instance))
        engine.record = self._publisher.open_record(step.name)
        engine.worker.start(_TURN)

    def _update_fork(self, engine: _Engine) -> None:
        engine.run.learn_from(self._run)
        engine.run.work = self._work

    def _meet(self, engine: _Engine, engines: list[_Engine]) -> None:
        """Wait for the end of an engine's turn, take in what it has found, and start its next turn."""
        run = self._run
        publisher = self._publisher
        worker = engine.worker
        assert worker is not None
        turn_work = worker.meet()
        self._take_in(engine)
        engine.virtual_time += turn_work / engine.share(self._work)
        publisher.add_work(engine.record, turn_work)

        is_first_valid = run.has_plan and not publisher.plans
        if run.has_plan and not publisher.has_thinned_plan:
            publisher.put_first(run.best_plan, is_thinned=False)
        if self._valid_cost == 0 and not run.settings.customise and run.problem.has_nonnegative_cost:
            run.prove(0.0, at_fixed_demand=False)
        if worker.is_done:
            publisher.close_record(engine.record)
            engine.dismiss()
        publisher.publish()
        self._thin_if_due(is_first_valid, is_opening=any(other.is_opening for other in engines))

        if engine.worker:
            self._update_fork(engine)
            worker.start(_TURN)

    def _take_in(self, engine: _Engine) -> None:
        """Learn an engine's plans, bound and outages, and credit it with the progress that they bring."""
        run = self._run
        best_before = run.best
        cost_before = self._valid_cost
        bound_before = run.bound
        had_plan = run.has_plan
        run.learn_from(engine.run)
        run.outages.learn_from(engine.run.outages)

        least_progress = _LEAST_PROGRESS * run.allowed_gap
        if run.bound > bound_before + least_progress:
            engine.proved_at = self._work
        if run.best is best_before:
            return
        if not had_plan or self._valid_cost < cost_before - least_progress:
            engine.saved_at = self._work
        self._note_great_saving()

    def _note_great_saving(self) -> None:
        cost = self._valid_cost
        if cost + _GREAT_SAVING * abs(cost) <= self._great_saving_cost:
            self._great_saving_at = self._work
            self._great_saving_cost = cost

    # Thinning.

    @cached_property
    def _thinning(self) -> Thinning:
        return Thinning(self._run)

    def _thin_if_due(self, is_first_valid: bool, is_opening: bool) -> None:
        if is_opening and is_first_valid:
            self._thin(_EARLY_THINNING)
            return
        if is_opening and self._run.best is self._left_unthinned:
            return
        is_within_share = self._thinning_work <= _THINNING_SHARE * self._work
        if is_within_share or not self._publisher.has_thinned_plan:
            self._thin()

    def _thin(self, most_work: float = math.inf) -> None:
        """Thin the incumbent if it is new. Until that is done, a plan that was thinned before stays the first."""
        run = self._run
        publisher = self._publisher
        if not (self._method.thins and run.has_plan):
            return
        if publisher.has_thinned_plan and not run.is_better(run.best_plan, publisher.plans[0].plan):
            return
        record = publisher.open_record("thinning")
        began = meter.done()
        thinned = self._thinned_incumbent(most_work)
        if thinned is None:
            self._left_unthinned = run.best
        else:
            publisher.put_first(thinned, is_thinned=True)
        self._note_great_saving()
        work = meter.done() - began
        self._thinning_work += work
        publisher.add_work(record, work)
        publisher.close_record(record)
        publisher.publish()

    def _thinned_incumbent(self, most_work: float) -> Plan | None:
        """Offer ever thinner plans, and return the last; None if `most_work` or a limit cuts that short."""
        work_ends = meter.done() + most_work
        plan = self._run.best_plan
        thinner_plans = self._thinning.thinner_plans(plan)
        while True:
            with meter.until(math.inf, work_ends - meter.done()) as limited, suppress(meter.Stopped):
                thinner = next(thinner_plans, None)
            if limited.is_stopped:
                return None
            if thinner is None:
                return plan
            plan = thinner
            self._run.offer(plan)
            if not self._publisher.has_thinned_plan:
                self._publisher.put_first(plan, is_thinned=False)
                self._publisher.publish()
