"""The methods, each as a table of steps for the scheduler.

A row names a step, the engine's method that takes it, and the conditions under which it applies. Each engine goes down
its rows in order. A proof's row also says when it may start beside the search.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pp_expansion.model.problem import Problem
from pp_expansion.solve import conditions as when
from pp_expansion.solve.outcome import Outcome
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.run import Run
from pp_expansion.solve.scheduler import Method, Scheduler, SearchStatus, Step
from pp_expansion.solve.searching import Searching

PLANNING_METHODS = ("auto", "milp", "tabu", "vnd", "benders")
"""The methods that `plan` offers."""

# The methods for the package's internal questions, from the shortest. They prove nothing.
START = "start"
"""The first steps of `auto`, up to its first descent."""
DESCENT = "descent"
"""Sizes the given starts, and descends."""
QUICK = "quick"
"""Sizes the given starts, anneals briefly, and descends."""
QUICK_AND_THIN = "quick and thin"
"""QUICK, and the only one of these four that thins its plan."""

_METHODS_WITHOUT_PROOF = ("tabu", "vnd")
_NORMAL_START_WORK = 1_000_000
"""From this work on, a study with outages starts from the first valid plan without them."""

_Condition = Callable[[Any], bool]


def method_of(run: Run) -> Method:
    """Return the steps for a run: those of its method, less those that cannot serve its Problem.

    A study with outages takes the steps of `auto`, whose conditions keep what its method can do for them.
    """
    name = run.settings.method
    if run.settings.customise:  # the search, and thinning, would not see the user's constraints
        return Method(METHODS["milp"].steps, thins=False)
    method = METHODS[name]
    if run.settings.without_outages is not None:
        method = method._replace(steps=METHODS["auto"].steps)
    if name in _METHODS_WITHOUT_PROOF:
        return _without_tasks(method, _PROOFS_TO_LEAVE_OUT)
    if not run.problem.has_fixed_demand:
        return _without_tasks(method, _PROOFS_AT_FIXED_DEMAND)
    return method


def _without_tasks(method: Method, tasks: tuple[Callable[[Any], None], ...]) -> Method:
    return method._replace(steps=[step for step in method.steps if step.task not in tasks])


# The steps that run a scheduler of their own, on the study without outages. Outages only add constraints and costs,
# so a bound without them holds with them too.


def _normal_run(run: Run, problem: Problem, method: str) -> Run:
    """Return a new run with the same settings, for a Problem of normal operation alone."""
    return Run(problem, replace(run.settings, method=method, without_outages=None, starts=()))


def _solve_without_outages(run: Run, method: str, enough_work: float = math.inf) -> None:
    """Take a method's steps in normal operation alone, and hand on their plans and bounds as they go."""
    assert run.settings.without_outages is not None
    normal = _normal_run(run, run.settings.without_outages, method)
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
    if when.small_model(engine):
        engine.size_the_normal_plan()


def _prove_with_cut_sets(engine: Proving) -> None:
    """Take the proofs of normal operation, with the tightest cut sets as rules, and hand on only their bounds.

    Their incumbent is the plan with outages, and no search looks for one without.
    """
    run = engine.run
    assert run.settings.without_outages is not None
    normal = _normal_run(run, engine.with_tightest_cut_sets(run.settings.without_outages), "auto")
    normal.offer(normal.flow.run(run.best_plan.decision, run.best_plan.dispatch))
    proofs = Method([step for step in method_of(normal).steps if step.engine is Proving], thins=False)
    Scheduler(normal, proofs, lambda outcome: run.prove(outcome.bound, at_fixed_demand=False)).run()


# The rows of the tables.


def _search(name: str, task: Callable[[Searching], None], *conditions: _Condition) -> Step:
    return Step(name, Searching, task, conditions)


def _opening(name: str, task: Callable[[Searching], None], *conditions: _Condition) -> Step:
    return Step(name, Searching, task, conditions, is_opening=True)


def _main(name: str, task: Callable[[Searching], None], *conditions: _Condition) -> Step:
    return Step(name, Searching, task, conditions, is_main=True)


def _filler(name: str, task: Callable[[Searching], None], *conditions: _Condition) -> Step:
    return Step(name, Searching, task, conditions, is_filler=True)


def _proof(
    name: str,
    task: Callable[[Proving], None],
    may_start: Callable[[Proving, SearchStatus], bool],
    *conditions: _Condition,
) -> Step:
    return Step(name, Proving, task, conditions, may_start)


def _feeders(task: Callable[[Proving], None], condition: _Condition) -> Step:
    """Return a step of the master over feeders. It finds plans as well as bounds, so it gets twice the work."""
    conditions = (when.valid_plan, condition, when.feeders_fit)
    return Step("whole feeders", Proving, task, conditions, when.soon_with_valid_plan, weight=2)


_CONSTRUCT = _opening("size today's grid", Searching.construct, when.no_outages)
_SIZE_EXACTLY = _opening("backbone and exact sizing", Searching.size_backbone_and_branches, when.no_outages)
_PROMISING = _search("promising changes", Searching.improve_quickly, when.no_outages)
_UNTIL_VALID = _search("search for a valid plan", Searching.search_until_valid, when.no_valid_plan)
_LOCAL_OPTIMUM = _search("every single change", Searching.reach_local_optimum, when.valid_plan)
_UNDO_SWITCHING = _search("undo needless switching", Searching.undo_needless_switching)
_SIZE_STARTS = _search("size the starts", Searching.size_the_starts)
_DESCEND = _search("promising changes", Searching.descend_quickly)
_QUICK_STEPS = (_SIZE_STARTS, _search("search", Searching.search_briefly), _DESCEND)

_CAN_REGROW = (when.outages, when.large_model, when.valid_plan)
_HAS_CUT_SETS = (when.outages, when.valid_plan, when.ordinary_branches)
_LARGE_WITHOUT_OUTAGES = (when.no_outages, when.large_model)

_AUTO_SEARCHES = (
    _search("plan without outages", _start_without_outages, when.outages),
    _search("size for outages", Searching.size_for_outages, when.outages),
    _CONSTRUCT,
    _SIZE_EXACTLY,
    _PROMISING,
    _UNTIL_VALID,
    _opening("search", Searching.search_one_round, *_CAN_REGROW),
    _opening("regrowing", Searching.regrow_at_first, *_CAN_REGROW),
    _main("regrowing", Searching.regrow, *_CAN_REGROW),
    _search("shaking", Searching.shake, when.valid_plan, when.only_switching),
    _main("search", Searching.search, when.valid_plan, when.more_than_switching),
    _LOCAL_OPTIMUM,
    _search("small MILPs", Searching.solve_small_milps, when.no_outages, when.storage_or_no_valid_plan),
    _search("small MILPs", Searching.descend_by_milps, when.outages, when.valid_plan, when.by_vnd),
    _search("longer search for a valid plan", Searching.search_longer_until_valid,
            when.large_model, when.no_valid_plan),
    _search("longer search", Searching.search_longer, when.large_model, when.valid_plan),
    _search("small MILPs", Searching.solve_small_milps, when.closable_stages, when.no_storage),
    _filler("search beside the proof", Searching.search_beside_proof, when.large_model),
)  # fmt: skip

_AUTO_PROOFS = (
    _proof("quick bound", Proving.prove_quickly, when.soon, *_LARGE_WITHOUT_OUTAGES),
    _proof("lossless check", Proving.check_capacity, when.soon, *_LARGE_WITHOUT_OUTAGES, when.no_valid_plan),
    _proof("coarse relaxation", Proving.relax_coarsely, when.soon, when.no_outages, when.quick_coarse_grid),
    _feeders(Proving.prove_by_feeders_at_first, when.many_rings),
    _proof("open points", Proving.prove_by_open_points, when.once_stalled,
           when.no_outages, when.valid_plan, when.few_rings),
    _feeders(Proving.prove_by_feeders_at_first, when.few_rings),
    _proof("load classes", Proving.prove_by_classes, when.once_stalled, when.classes_help, when.slow_relaxation),
    _proof("conic relaxation", Proving.relax, when.once_stalled, when.no_outages, when.relaxing_helps),
    _proof("load classes", Proving.prove_by_classes, when.once_stalled, when.classes_help),
    _proof("cut sets", Proving.relax_cut_sets, when.once_stalled, *_HAS_CUT_SETS),
    _proof("bound with the cut sets", _prove_with_cut_sets, when.once_stalled, *_HAS_CUT_SETS, when.large_model),
    _proof("cut sets", Proving.close_cut_sets, when.once_stalled, *_HAS_CUT_SETS),
    _proof("bound without outages", _prove_without_outages, when.once_stalled, when.outages),
    _feeders(Proving.prove_by_feeders, when.feeders_keep_up),
    _proof("MILP of each stage", Proving.prove_by_stages, when.once_stalled_if_closable, when.stages_help),
    _proof("whole MILP", Proving.prove_by_milp, when.once_stalled_if_closable, when.milp_helps),
)  # fmt: skip

_PROOFS_AT_FIXED_DEMAND = (
    Proving.prove_quickly,
    Proving.check_capacity,
    Proving.prove_by_open_points,
    Proving.relax,
    Proving.prove_by_stages,
    Proving.prove_by_classes,
    Proving.prove_by_milp,
    Proving.relax_cut_sets,
    _prove_with_cut_sets,
    Proving.close_cut_sets,
)
"""The tasks that prove nothing where switching changes the simultaneity."""
_PROOFS_TO_LEAVE_OUT = (*_PROOFS_AT_FIXED_DEMAND, Proving.prove_by_feeders_at_first, Proving.prove_by_feeders)
"""The tasks that a method without a proof does not take."""

METHODS = {
    "auto": Method((*_AUTO_SEARCHES, *_AUTO_PROOFS), [_LOCAL_OPTIMUM, _UNDO_SWITCHING]),
    "milp": Method([_proof("whole MILP", Proving.solve_whole_model, when.soon)], [_UNDO_SWITCHING]),
    "tabu": Method([_CONSTRUCT, _search("tabu search", Searching.search_by_tabu)], [_UNDO_SWITCHING]),
    "vnd": Method(
        [
            _CONSTRUCT,
            _search("lossless MILP", Searching.start_without_losses),
            _UNTIL_VALID,
            _search("small MILPs", Searching.descend_by_milps),
        ],
        [_UNDO_SWITCHING],
    ),
    "benders": Method(
        [
            _CONSTRUCT,
            _search("search", Searching.search),
            _proof("Benders decomposition", Proving.decompose, when.once_stalled),
        ],
        [_UNDO_SWITCHING],
    ),
    START: Method([_CONSTRUCT, _SIZE_EXACTLY, _PROMISING], thins=False),
    DESCENT: Method([_SIZE_STARTS, _DESCEND], thins=False),
    QUICK: Method(_QUICK_STEPS, thins=False),
    QUICK_AND_THIN: Method(_QUICK_STEPS),
}
