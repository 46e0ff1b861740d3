"""The methods, each as a table of steps for the scheduler."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pp_expansion.solve import conditions as when
from pp_expansion.solve.outcome import Outcome
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.run import Run
from pp_expansion.solve.scheduler import Method, Scheduler, Step
from pp_expansion.solve.searching import Searching

PLANNING_METHODS = ("auto", "milp", "tabu", "vnd", "benders")
"""Those that `plan` offers."""
START, DESCENT, QUICK, QUICK_AND_THIN = "start", "descent", "quick", "quick and thin"
"""Those for the package's own questions, from the shortest. They prove nothing, and only the last thins."""

_WITHOUT_PROOF = ("tabu", "vnd")
_NORMAL_START_WORK = 1_000_000
"""For the plan without outages from which a study with them starts."""


def method_of(run: Run) -> Method:
    """A study with outages takes the steps of `auto`, and those of its method that can see them."""
    name = run.settings.method
    if run.settings.customise:  # the search, and thinning, would not see the user's constraints
        return Method(METHODS["milp"].steps, thins=False)
    method = METHODS[name]
    if run.settings.without_outages is not None:
        method = method._replace(steps=METHODS["auto"].steps)
    if name not in _WITHOUT_PROOF and run.problem.has_fixed_demand:
        return method
    useless = _ONLY_PROVING if name in _WITHOUT_PROOF else _AT_FIXED_DEMAND
    return method._replace(steps=[step for step in method.steps if step.task not in useless])


def _solve_without_outages(run: Run, method: str, enough_work: float = math.inf) -> None:
    """Take a method's steps in normal operation alone, and hand on what they find as they go."""
    assert run.settings.without_outages is not None
    normal = Run(
        run.settings.without_outages, replace(run.settings, method=method, without_outages=None, starts=())
    )
    if run.normal_plan:
        normal.offer(run.normal_plan)

    def hand_on(outcome: Outcome) -> None:
        run.normal_plan = normal.best
        run.fails_normally = outcome.bound == math.inf
        run.prove(outcome.bound, at_fixed_demand=False)

    Scheduler(normal, method_of(normal)._replace(thins=False, enough_work=enough_work), hand_on).run()


def _start_without_outages(engine: Searching) -> None:
    _solve_without_outages(engine.run, START, _NORMAL_START_WORK)


def _prove_without_outages(engine: Proving) -> None:
    _solve_without_outages(engine.run, engine.run.settings.method)
    if when.small(engine):
        engine.size_the_normal_plan()


def _prove_within_borders(engine: Proving) -> None:
    """The plan with outages is the start, and nothing looks for one without them."""
    run = engine.run
    assert run.settings.without_outages is not None
    settings = replace(run.settings, method="auto", without_outages=None, starts=())
    normal = Run(engine.within_borders(run.settings.without_outages), settings)
    normal.offer(normal.flow.run(run.best_plan.decision, run.best_plan.dispatch))
    proofs = [step for step in method_of(normal).steps if step.engine is Proving]

    def hand_on(outcome: Outcome) -> None:
        run.prove(outcome.bound, at_fixed_demand=False)

    Scheduler(normal, Method(proofs, thins=False), hand_on).run()


def _search(name: str, task: Callable[[Searching], None], *conditions: Callable[[Any], bool]) -> Step:
    return Step(name, Searching, task, conditions)


def _opening(name: str, task: Callable[[Searching], None], *conditions: Callable[[Any], bool]) -> Step:
    return Step(name, Searching, task, conditions, is_opening=True)


def _proof(
    name: str, task: Callable[[Proving], None], may_start: Any, *conditions: Callable[[Any], bool]
) -> Step:
    return Step(name, Proving, task, conditions, may_start)


def _feeders(task: Callable[[Proving], None], *conditions: Callable[[Any], bool]) -> Step:
    """It finds plans as well as bounds, so it gets more of the work than another proof."""
    step = _proof("whole feeders", task, when.soon_with_plan, when.plan, *conditions, when.feeders_fit)
    return step._replace(weight=2)


_CONSTRUCT = _opening("size today's grid", Searching.construct, when.no_outages)
_SIZE_EXACTLY = _opening("trunk and exact sizing", Searching.size_trunk_and_branches, when.no_outages)
_PROMISING = _search("promising changes", Searching.improve_quickly, when.no_outages)
_UNTIL_VALID = _search("search for a valid plan", Searching.search_until_valid, when.no_plan)
_SETTLE = _search("every single change", Searching.settle, when.plan)
_UNDO_SWITCHING = _search("undo needless switching", Searching.keep_todays_switches)
_SIZE_STARTS = _search("size the starts", Searching.size_the_starts)
_DESCEND = _search("promising changes", Searching.descend_quickly)
_QUICK = (_SIZE_STARTS, _search("search", Searching.search_briefly), _DESCEND)

_HAS_BORDERS = (when.outages, when.plan, when.ordinary_branches)

_AUTO = (
    _search("plan without outages", _start_without_outages, when.outages),
    _search("size for outages", Searching.size_for_outages, when.outages),
    _CONSTRUCT,
    _SIZE_EXACTLY,
    _PROMISING,
    _UNTIL_VALID,
    _opening("search", Searching.search_one_round, when.outages, when.large, when.plan),
    _opening("regrowing", Searching.regrow_at_first, when.outages, when.large, when.plan),
    _search("regrowing", Searching.regrow, when.outages, when.large, when.plan)._replace(is_main=True),
    _search("shaking", Searching.shake, when.plan, when.only_switching),
    _search("search", Searching.search, when.plan, when.more_than_switching)._replace(is_main=True),
    _SETTLE,
    _search("small MILPs", Searching.descend, when.no_outages, when.storage_or_no_plan),
    _search("small MILPs", Searching.descend_fully, when.outages, when.plan, when.by_vnd),
    _search("longer search for a valid plan", Searching.search_on_until_valid, when.large, when.no_plan),
    _search("longer search", Searching.search_on, when.large, when.plan),
    _search("small MILPs", Searching.descend, when.closable_stages, when.no_storage),
    _search("search beside the proof", Searching.search_beside, when.large)._replace(is_filler=True),

    _proof("quick bound", Proving.prove_quickly, when.soon, when.no_outages, when.large),
    _proof("lossless check", Proving.check_capacity, when.soon, when.no_outages, when.large, when.no_plan),
    _proof("coarse relaxation", Proving.relax_coarsely, when.soon, when.no_outages, when.quick_coarse_grid),
    _feeders(Proving.prove_by_feeders_at_first, when.many_rings),
    _proof("open points", Proving.prove_by_open_points, when.once_calm, when.no_outages, when.plan, when.few_rings),
    _feeders(Proving.prove_by_feeders_at_first, when.few_rings),
    _proof("load classes", Proving.prove_by_classes, when.once_calm, when.classes_help, when.slow_relaxation),
    _proof("conic relaxation", Proving.relax, when.once_calm, when.no_outages, when.relaxing_helps),
    _proof("load classes", Proving.prove_by_classes, when.once_calm, when.classes_help),
    _proof("borders", Proving.relax_borders, when.once_calm, *_HAS_BORDERS),
    _proof("bound within borders", _prove_within_borders, when.once_calm, *_HAS_BORDERS, when.large),
    _proof("borders", Proving.close_borders, when.once_calm, *_HAS_BORDERS),
    _proof("bound without outages", _prove_without_outages, when.once_calm, when.outages),
    _feeders(Proving.prove_by_feeders, when.feeders_keep_up),
    _proof("MILP of each stage", Proving.prove_by_stages, when.once_calm_if_closable, when.stages_help),
    _proof("whole MILP", Proving.prove_by_milp, when.once_calm_if_closable, when.milp_helps),
)  # fmt: skip

_AT_FIXED_DEMAND = (
    Proving.prove_quickly,
    Proving.check_capacity,
    Proving.prove_by_open_points,
    Proving.relax,
    Proving.prove_by_stages,
    Proving.prove_by_classes,
    Proving.prove_by_milp,
    Proving.relax_borders,
    _prove_within_borders,
    Proving.close_borders,
)
"""These prove nothing where switching changes the simultaneity."""
_ONLY_PROVING = (*_AT_FIXED_DEMAND, Proving.prove_by_feeders_at_first, Proving.prove_by_feeders)

METHODS = {
    "auto": Method(_AUTO, [_SETTLE, _UNDO_SWITCHING]),
    "milp": Method([_proof("whole MILP", Proving.solve_whole_model, when.soon)], [_UNDO_SWITCHING]),
    "tabu": Method([_CONSTRUCT, _search("tabu search", Searching.search_by_tabu)], [_UNDO_SWITCHING]),
    "vnd": Method(
        [
            _CONSTRUCT,
            _search("lossless MILP", Searching.start_without_losses),
            _UNTIL_VALID,
            _search("small MILPs", Searching.descend_fully),
        ],
        [_UNDO_SWITCHING],
    ),
    "benders": Method(
        [
            _CONSTRUCT,
            _search("search", Searching.search),
            _proof("Benders decomposition", Proving.decompose, when.once_calm),
        ],
        [_UNDO_SWITCHING],
    ),
    START: Method([_CONSTRUCT, _SIZE_EXACTLY, _PROMISING], thins=False),
    DESCENT: Method([_SIZE_STARTS, _DESCEND], thins=False),
    QUICK: Method(_QUICK, thins=False),
    QUICK_AND_THIN: Method(_QUICK),
}
