"""What a solve has to show after some amount of work."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

from pp_expansion.model.plan import Plan


class Stop(StrEnum):
    """The values of `Result.stopped_by`."""

    GAP = "gap"
    NOTHING_LEFT = "nothing_left"
    WORK_LIMIT = "work_limit"
    TIME_LIMIT = "time_limit"
    CTRL_C = "ctrl_c"
    ENOUGH = "enough"
    """Only between the solves for a series: the work that was asked for is done."""


def is_telling(cost: float, bound: float) -> bool:
    """Whether a bound says anything of a plan: its gap is below 100 %, to a tenth of a percent."""
    return math.isfinite(bound) and cost - bound <= 0.999 * abs(cost)


class StepRecord(NamedTuple):
    """Times are those of the clock. Cost and bound are those at the step's end, with the fixed cost."""

    step: str
    start_s: float
    end_s: float = math.nan
    cost: float = math.nan
    bound: float = math.nan
    work: int = 0


class Shown(NamedTuple):
    """A valid plan that may be handed out."""

    plan: Plan
    is_thinned: bool


@dataclass(frozen=True)
class Outcome:
    """But for its times, it follows from the Problem, the Settings and `work`."""

    work: int = 0
    plans: tuple[Shown, ...] = ()
    """The best first. The others are for the case that runpp does not confirm it."""
    closest: Plan | None = None
    """The least violating plan, for as long as there is no valid one."""
    bound: float = -math.inf
    """inf if it is proven that there is no plan."""
    normal_plan: Plan | None = None
    fails_normally: bool = False
    """This and the last are those of the Run."""
    history: tuple[tuple[float, float, float], ...] = ()
    """The time of the clock, the best plan's cost and the bound, with the fixed cost; NaN for what is missing."""
    steps: tuple[StepRecord, ...] = ()
    stopped_by: Stop = Stop.NOTHING_LEFT

    @property
    def has_plan(self) -> bool:
        return bool(self.plans)

    def without_proof(self) -> Outcome:
        return replace(
            self,
            bound=-math.inf,
            fails_normally=False,
            history=tuple((seconds, cost, math.nan) for seconds, cost, _ in self.history),
            steps=tuple(step._replace(bound=math.nan) for step in self.steps),
            stopped_by=Stop.NOTHING_LEFT if self.stopped_by == Stop.GAP else self.stopped_by,
        )

    @property
    def best(self) -> Plan:
        """The best valid plan or else the closest. What `solve` returns has one of them."""
        plan = self.plans[0].plan if self.plans else self.closest
        assert plan is not None
        return plan
