"""What the scheduler publishes of a run after each turn, and `solve` returns in the end."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

from pp_expansion.model.plan import Plan


class Stop(StrEnum):
    """Why a run has ended: the values of `Result.stopped_by`."""

    GAP = "gap"
    NOTHING_LEFT = "nothing_left"
    WORK_LIMIT = "work_limit"
    TIME_LIMIT = "time_limit"
    CTRL_C = "ctrl_c"
    ENOUGH = "enough"
    """Only between the solves for a series: the work that was asked for is done."""


def is_informative(cost: float, bound: float) -> bool:
    """Whether a bound says anything of a plan: its gap is below 100 %, to a tenth of a percent."""
    return math.isfinite(bound) and cost - bound <= 0.999 * abs(cost)


class StepRecord(NamedTuple):
    """A row of `Result.steps`. The end, the cost and the bound are NaN until the step has ended."""

    step: str
    start_s: float
    """The time of the clock."""
    end_s: float = math.nan
    cost: float = math.nan
    """The published plan's cost at the step's end, with the fixed cost."""
    bound: float = math.nan
    """The bound at the step's end, with the fixed cost."""
    work: int = 0


class PublishedPlan(NamedTuple):
    """A valid plan that may be handed out."""

    plan: Plan
    is_thinned: bool


@dataclass(frozen=True)
class Outcome:
    """The state of a run after some work. But for its times, it follows from the Problem, the Settings and `work`."""

    work: int = 0
    plans: tuple[PublishedPlan, ...] = ()
    """The last few valid plans, the best first. The others are for the case that runpp does not confirm it."""
    closest: Plan | None = None
    """The least violating plan, for as long as there is no valid one."""
    bound: float = -math.inf
    """The bound, without the fixed cost. It is inf if it is proven that there is no plan."""
    normal_plan: Plan | None = None
    """The best plan without outages, in a study that has them."""
    fails_normally: bool = False
    """Whether it is proven that there is no plan even without outages."""
    history: tuple[tuple[float, float, float], ...] = ()
    """The time of the clock, the best plan's cost and the bound, with the fixed cost; NaN for what is missing."""
    steps: tuple[StepRecord, ...] = ()
    stopped_by: Stop = Stop.NOTHING_LEFT

    @property
    def has_plan(self) -> bool:
        """Whether there is a valid plan."""
        return bool(self.plans)

    @property
    def best(self) -> Plan:
        """The best valid plan or else the closest. What `solve` returns has one of them."""
        plan = self.plans[0].plan if self.plans else self.closest
        assert plan is not None
        return plan

    def without_proof(self) -> Outcome:
        """Return the Outcome with every bound withdrawn."""
        return replace(
            self,
            bound=-math.inf,
            fails_normally=False,
            history=tuple((seconds, cost, math.nan) for seconds, cost, _ in self.history),
            steps=tuple(step._replace(bound=math.nan) for step in self.steps),
            stopped_by=Stop.NOTHING_LEFT if self.stopped_by == Stop.GAP else self.stopped_by,
        )
