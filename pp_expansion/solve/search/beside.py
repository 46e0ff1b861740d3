"""Searches on the cores that a proof leaves idle."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from itertools import repeat

from pp_expansion.model.plan import Plan
from pp_expansion.solve.run import OutOfTime, Run
from pp_expansion.solve.search.rounds import Search

_EFFORT, _PATIENCE = 60, 30
_WAIT_S = 0.05


def search_beside(run: Run, prove: Callable[[], None]) -> list[Plan]:
    """Return the plans found until `prove` ends.

    How far the search gets depends on the clock, so they are offered here only if time runs out.
    """
    found, done = list[Plan](), threading.Event()

    def is_over() -> bool:
        return done.is_set() or run.must_stop()

    def prove_and_tell() -> None:
        try:
            prove()
        finally:
            done.set()

    def search() -> None:
        beside = Search(run, stop=is_over, threads=run.settings.threads - 1, stream=1)
        with suppress(OutOfTime):
            beside.converge(repeat(_EFFORT), _PATIENCE, found.append)
        while not is_over():
            done.wait(_WAIT_S)
        for plan in found if run.must_stop() else []:
            run.offer(plan)

    run.in_parallel([prove_and_tell, search] if run.settings.threads > 1 else [prove_and_tell])
    return found
