"""The methods, each as a table of steps for the scheduler."""

from __future__ import annotations

import math
from dataclasses import replace

from pp_expansion.flow.features import is_large
from pp_expansion.solve.bounds.cuts.proof import can_be_cut
from pp_expansion.solve.outcome import Outcome
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.run import Run
from pp_expansion.solve.scheduler import Method, Scheduler, Standing, Step
from pp_expansion.solve.searching import Searching
from pp_expansion.solve.sizes import CLOSABLE, QUICKLY_RELAXED

Engine = Searching | Proving

PLANNING_METHODS = ("auto", "milp", "tabu", "vnd", "benders")
"""Those that `plan` offers."""
START, DESCENT, QUICK, QUICK_AND_THIN = "start", "descent", "quick", "quick and thin"
"""Those for the package's own questions, from the shortest. They prove nothing, and only the last thins."""
_WITHOUT_PROOF = ("tabu", "vnd")
_NORMAL_START_WORK = 1_000_000
"""For the plan without outages from which a study with them starts."""


def method_of(run: Run) -> Method:
    """A study with outages takes the steps of `auto`, whatever its method."""
    name = run.settings.method
    if run.settings.customise:  # the search, and thinning, would not see the user's constraints
        return Method(METHODS["milp"].steps, thins=False)
    method = METHODS[name]
    if run.settings.without_outages is not None:
        method = method._replace(steps=METHODS["auto"].steps)
    if name in _WITHOUT_PROOF or not run.problem.has_fixed_demand:
        method = method._replace(steps=[step for step in method.steps if step.task not in _ONLY_PROVING])
    return method


def _solve_without_outages(run: Run, method: str, enough_work: float = math.inf) -> None:
    """Take a method's steps in normal operation alone, and hand on what they find as they go."""
    assert run.settings.without_outages is not None
    normal = Run(run.settings.without_outages, replace(run.settings, method=method, without_outages=None))
    if run.normal_plan:
        normal.offer(run.normal_plan)

    def hand_on(outcome: Outcome) -> None:
        run.normal_plan = normal.best
        run.fails_normally = outcome.bound == math.inf
        run.prove(outcome.bound)

    Scheduler(normal, method_of(normal)._replace(thins=False, enough_work=enough_work), hand_on).run()


def _start_without_outages(engine: Searching) -> None:
    _solve_without_outages(engine.run, START, _NORMAL_START_WORK)


def _prove_without_outages(engine: Proving) -> None:
    _solve_without_outages(engine.run, engine.run.settings.method)
    if _fits_the_milp(engine):
        engine.size_the_normal_plan()


# When a step applies.


def _has_outages(engine: Engine) -> bool:
    return engine.run.settings.without_outages is not None


def _is_normal(engine: Engine) -> bool:
    return not _has_outages(engine)


def _has_plan(engine: Engine) -> bool:
    return engine.run.has_plan


def _lacks_plan(engine: Engine) -> bool:
    return not engine.run.has_plan


def _is_large(engine: Engine) -> bool:
    """Whether its model is, in a study without outages."""
    return _is_normal(engine) and not engine.sizes.is_small


def _fits_the_milp(engine: Engine) -> bool:
    """With a grid for each outage, the model of a large study proves less than the borders do."""
    return _has_outages(engine) and not is_large(engine.run.problem)


def _needs_long_search(engine: Engine) -> bool:
    return not _fits_the_milp(engine) if _has_outages(engine) else not engine.sizes.is_small


def _shakes(engine: Searching) -> bool:
    return _is_normal(engine) and engine.gains_by_shaking


def _needs_small_milps(engine: Searching) -> bool:
    """The search cannot schedule storage."""
    return _is_normal(engine) and (engine.has_storage or _lacks_plan(engine))


def _gains_by_small_milps(engine: Searching) -> bool:
    return _is_large(engine) and not engine.has_storage and engine.sizes.of_a_stage <= CLOSABLE


# When a proof may start beside the search. Else it waits until that has ended.


def _soon(engine: Proving, standing: Standing) -> bool:
    return standing.has_head_start and engine.run.best is not None


def _once_calm(engine: Proving, standing: Standing) -> bool:
    return standing.is_calm and engine.run.has_plan


def _once_calm_if_closable(engine: Proving, standing: Standing) -> bool:
    """The root of a larger MILP cannot be paused, and would hold up the search."""
    return _once_calm(engine, standing) and _is_large(engine) and engine.sizes.of_a_stage <= CLOSABLE


_CONSTRUCT = Step("size today's grid", Searching, Searching.construct, _is_normal)
_PROMISING = Step("promising changes", Searching, Searching.improve_quickly, _is_normal)
_UNTIL_VALID = Step("search for a valid plan", Searching, Searching.search_until_valid, _lacks_plan)
_SETTLE = Step("every single change", Searching, Searching.settle, _has_plan)
_UNDO_SWITCHING = Step("undo needless switching", Searching, Searching.keep_todays_switches)
_SIZE_STARTS = Step("size the starts", Searching, Searching.size_the_starts)
_DESCEND = Step("promising changes", Searching, Searching.descend_quickly)
_QUICK = (_SIZE_STARTS, Step("search", Searching, Searching.search_briefly), _DESCEND)

_AUTO = (
    Step("plan without outages", Searching, _start_without_outages, _has_outages),
    Step("size for outages", Searching, Searching.size_for_outages, _has_outages),
    _CONSTRUCT,
    _PROMISING,
    _UNTIL_VALID,
    Step("shaking", Searching, Searching.shake, _shakes),
    Step("search", Searching, Searching.search, lambda e: _has_plan(e) and not _shakes(e)),
    _SETTLE,
    Step("small MILPs", Searching, Searching.descend, _needs_small_milps),
    Step("longer search for a valid plan", Searching, Searching.search_on_until_valid, lambda e: _needs_long_search(e) and _lacks_plan(e)),
    Step("longer search", Searching, Searching.search_on, lambda e: _needs_long_search(e) and _has_plan(e)),
    Step("small MILPs", Searching, Searching.descend, _gains_by_small_milps),
    Step("search beside the proof", Searching, Searching.search_beside, _needs_long_search, is_filler=True),

    Step("quick bound", Proving, Proving.prove_quickly, _is_large, _soon),
    Step("lossless check", Proving, Proving.check_capacity, lambda e: _is_large(e) and _lacks_plan(e), _soon),
    Step("coarse relaxation", Proving, Proving.relax_coarsely, lambda e: _is_normal(e) and e.sizes.coarse <= QUICKLY_RELAXED, _soon),
    Step("open points", Proving, Proving.prove_by_open_points, lambda e: _is_normal(e) and _has_plan(e) and e.sizes.open_points is not None, _once_calm),
    Step("load classes", Proving, Proving.prove_by_classes, lambda e: e.gains_by_classes and min(e.sizes.whole, e.sizes.coarse) > 3 * QUICKLY_RELAXED, _once_calm),
    Step("conic relaxation", Proving, Proving.relax, lambda e: _is_normal(e) and e.gains_by_relaxing, _once_calm),
    Step("load classes", Proving, Proving.prove_by_classes, lambda e: e.gains_by_classes, _once_calm),
    Step("borders", Proving, Proving.prove_by_cuts, lambda e: _has_outages(e) and _has_plan(e) and can_be_cut(e.run.problem), _once_calm),
    Step("bound without outages", Proving, _prove_without_outages, _has_outages, _once_calm),
    Step("MILP of each stage", Proving, Proving.prove_by_stages, lambda e: _is_normal(e) and e.gains_by_stages, _once_calm_if_closable),
    Step("whole MILP", Proving, Proving.prove_by_milp, lambda e: e.gains_by_milp if _is_normal(e) else _fits_the_milp(e), _once_calm_if_closable),
)  # fmt: skip

_ONLY_PROVING = (
    Proving.prove_quickly,
    Proving.check_capacity,
    Proving.prove_by_open_points,
    Proving.relax,
    Proving.prove_by_stages,
    Proving.prove_by_classes,
    Proving.prove_by_milp,
    Proving.prove_by_cuts,
)

METHODS = {
    "auto": Method(_AUTO, [_SETTLE, _UNDO_SWITCHING]),
    "milp": Method([Step("whole MILP", Proving, Proving.solve_whole_model)], [_UNDO_SWITCHING]),
    "tabu": Method([_CONSTRUCT, Step("tabu search", Searching, Searching.search_by_tabu)], [_UNDO_SWITCHING]),
    "vnd": Method(
        [
            _CONSTRUCT,
            Step("lossless MILP", Searching, Searching.start_without_losses),
            _UNTIL_VALID,
            Step("small MILPs", Searching, Searching.descend_fully),
        ],
        [_UNDO_SWITCHING],
    ),
    "benders": Method(
        [
            _CONSTRUCT,
            Step("search", Searching, Searching.search),
            Step("Benders decomposition", Proving, Proving.decompose, may_start=_once_calm),
        ],
        [_UNDO_SWITCHING],
    ),
    START: Method([_CONSTRUCT, _PROMISING], thins=False),
    DESCENT: Method([_SIZE_STARTS, _DESCEND], thins=False),
    QUICK: Method(_QUICK, thins=False),
    QUICK_AND_THIN: Method(_QUICK),
}
