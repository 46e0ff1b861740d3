"""Runs HiGHS so that its work is counted, and so that the clock can only cut it short."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import highspy

from pp_expansion.core import meter

_PER_RUN, _PER_ENTRY = 300, 0.5
"""Work of starting, and of reading and presolving each entry of the matrix."""
_PER_ITERATION, _ITERATION_PER_ENTRY = 5, 0.006
_PER_MILP, _PER_MILP_ITERATION = 10_000, 120
"""What cuts and heuristics add."""
_ROOT_PER_ENTRY, _TREE_PER_ENTRY = 3.0, 0.6
"""Work between two of the calls that HiGHS makes during a MILP: at the root, and in the tree."""
_SPARE_S = 0.5
"""HiGHS's own time limit lies this much after ours. It is for the linear programs, in which HiGHS makes no calls."""
_DEPENDENT_EQUATIONS = 1 << 10
"""A rule of presolve that gives up after a share of the time limit."""


def run_highs(highs: Any, is_mip: bool, is_enough: Callable[[float], bool] | None = None) -> None:
    """Solve the loaded program.

    A MILP that has `is_enough` counts its work as it goes, and pauses between turns. That function gets the bound,
    in HiGHS's units, and ends the solve by returning True. Any other program is counted when it is done.
    """
    entries, began = highs.getNumNz(), meter.done()

    def on_interrupt(event: Any) -> None:
        is_at_root = event.data_out.mip_node_count == 0
        meter.count(entries * (_ROOT_PER_ENTRY if is_at_root else _TREE_PER_ENTRY))
        must_end = is_enough is not None and is_enough(event.data_out.mip_dual_bound)
        event.data_in.user_interrupt = meter.must_stop() or must_end

    # The time of a linear program counts on from the runs before it.
    seconds = max(meter.seconds_left(), 0) + _SPARE_S + (0 if is_mip else highs.getRunTime())
    highs.setOptionValue("time_limit", seconds)
    highs.setOptionValue("presolve_rule_off", _DEPENDENT_EQUATIONS)
    if is_enough:
        highs.cbMipInterrupt.subscribe(on_interrupt)
    try:
        highs.run()
    finally:
        if is_enough:
            highs.cbMipInterrupt.unsubscribe(on_interrupt)
    if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
        meter.run_out_of_time()
    iterations = max(highs.getInfo().simplex_iteration_count, 0)
    work = _PER_RUN + entries * _PER_ENTRY + iterations * (_PER_ITERATION + entries * _ITERATION_PER_ENTRY)
    if is_mip:
        work += _PER_MILP + iterations * _PER_MILP_ITERATION
    meter.count(max(work - (meter.done() - began), 0))
    if meter.current().is_stopped:
        raise meter.Stopped
