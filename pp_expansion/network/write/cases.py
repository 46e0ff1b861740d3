"""Has runpp solve many cases of one stage, at less than the cost of a plain call for each.

A small net is solved in stacks of copies, and a large one from the plan's voltages. Either counts only where it
ends at the plan's voltages. Every other case gets a plain runpp of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.model.plan import Plan
from pp_expansion.network.read.columns import element_tables
from pp_expansion.network.study import Study
from pp_expansion.network.write.power_flow import converging_options, may_start_anywhere
from pp_expansion.network.write.stack import copies_at_once, stack_tables, unstack
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.start import Start

_LEAST_STACKED = 3
"""With fewer copies, making the stack takes as long as it saves."""
_SAME_IN_ALL_CASES = ("bus", "line", "switch")

Solved = Iterator[tuple[int, dict[str, Any] | None]]
"""Each case with its `converging_options`, while the net holds that case and its results."""


def solve_cases(study: Study, plan: Plan, stages: StageNets, net: pandapowerNet, cases: np.ndarray) -> Solved:
    """`net` is the working net of the stage that all these cases are in."""
    stage, size = int(study.problem.cases["stage"][cases[0]]), copies_at_once(net)
    start = Start(study, plan, stage, net) if len(cases) > 1 and may_start_anywhere(net) else None
    if start and min(size, len(cases)) >= _LEAST_STACKED and not plan.outcomes["collapsed"][cases].any():
        for part in np.array_split(cases, -(-len(cases) // size)):
            yield from _in_a_stack(plan, stages, net, part.tolist(), start)
    else:
        yield from _one_by_one(plan, stages, net, cases.tolist(), start)


def _in_a_stack(plan: Plan, stages: StageNets, net: pandapowerNet, cases: list[int], start: Start) -> Solved:
    operated = [name for name in element_tables(net) if len(net[name]) and name not in _SAME_IN_ALL_CASES]
    versions = []
    for case in cases:
        stages.operate(net, case, plan.dispatch)
        versions.append({name: net[name].copy() for name in operated})
    stacked = stack_tables(net, versions)
    if (options := converging_options(stacked)) is None:
        yield from _one_by_one(plan, stages, net, cases, None)
        return
    for case, tables, results in zip(cases, versions, unstack(net, stacked), strict=True):
        net.update(tables | results)
        yield case, options if start.is_confirmed(case) else converging_options(net)


def _one_by_one(
    plan: Plan, stages: StageNets, net: pandapowerNet, cases: list[int], start: Start | None
) -> Solved:
    """Once runpp has solved the net unaided, it gets the `start` in the cases that should hold."""
    options = None
    for case in cases:
        stages.operate(net, case, plan.dispatch)
        is_aided = start is not None and options == {} and plan.outcomes["violation"][case] == 0
        if start and is_aided:
            start.write(case)
        options = converging_options(net, with_controllers=True, from_results=is_aided)
        if start and is_aided and not start.is_confirmed(case):
            start, options = None, converging_options(net, with_controllers=True)
        yield case, options
