"""Exact sizing holds at the flows that it starts from. This repeats it until it holds at its own."""

from __future__ import annotations

from collections.abc import Callable

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.exact_sizing import ExactSizing, can_be_sized

_MOST_TURNS, _STEADY = 4, 0.01
"""The turns end once one moves the cost by less than this share."""
_NEARLY_VALID = 1.0
"""With more violation than this, a plan is sized again before it is mended."""


class SizingTurns:
    """Remembers the switch states that it has sized."""

    def __init__(
        self, run: Run, means: Callable[[Decision], PowerFlow], mend: Callable[[Decision], Plan]
    ) -> None:
        """`means` gives the flow in the cases that the search goes by now, around a Decision."""
        self._run, self._means, self._mend = run, means, mend
        self._sizing: ExactSizing | None = None
        self._sized = set[bytes]()

    def is_sized(self, decision: Decision) -> bool:
        """Whether there is nothing more to gain for these switch states and devices."""
        return not can_be_sized(self._run.problem) or self._layout(decision) in self._sized

    def size(self, start: Decision, with_earners: bool = False) -> Plan:
        """Choose all sizes and years for these switch states at once. `with_earners`, generators are placed too."""
        run, plans = self._run, list[Plan]()
        self._sized.add(self._layout(start))
        last = run.evaluate(start)
        for turn in range(_MOST_TURNS):
            plan = self._turn(last.decision, with_earners and turn == 0)
            is_steady = abs(plan.cost - last.cost) <= _STEADY * abs(last.cost)
            is_worse = bool(plans) and run.rank(plan) >= run.rank(last)
            plans.append(last := plan)
            if is_steady or is_worse:
                break
            run.offer(plan)
        return min(plans, key=run.rank)

    def _turn(self, start: Decision, with_earners: bool) -> Plan:
        sized = self._size(start, with_earners)
        on_means = self._means(sized).run(sized)
        if on_means.violation >= _NEARLY_VALID:
            sized = self._size(sized, False)
        # Mending sizes edge by edge, which would undo some of what is exact.
        if on_means.is_valid and (plan := self._run.evaluate(sized)).is_valid:
            return plan
        return self._mend(sized)

    def _size(self, start: Decision, with_earners: bool) -> Decision:
        flow = self._means(start)
        if self._sizing is None or self._sizing.flow is not flow:
            self._sizing = ExactSizing(self._run, flow)
        return self._sizing.size(flow.run(start), with_earners)

    def _layout(self, decision: Decision) -> bytes:
        is_device = self._run.problem.investments["edge"] < 0
        steps = [decision.steps.get(outage) for outage in self._run.outages.cases]
        return Decision(decision.units[:, is_device], decision.closed).key() + repr(steps).encode()
