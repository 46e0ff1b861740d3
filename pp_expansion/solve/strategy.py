"""The methods that `plan` offers, put together from the search, the descent and the proofs."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, repeat

import numpy as np

from pp_expansion.flow.evaluator import Plan
from pp_expansion.model.problem import Decision
from pp_expansion.model.reduce import Selection, independent_grids
from pp_expansion.solve.bounds.open_points import OpenPoints
from pp_expansion.solve.bounds.proof import Proof, model_size
from pp_expansion.solve.bounds.stagewise import Stagewise, close_by_milp
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.papers.benders import benders
from pp_expansion.solve.papers.descent import Descent
from pp_expansion.solve.run import Run, total_bound
from pp_expansion.solve.search.rounds import Search

# Sizes of models, as model_size counts them.
_SMALL = 130
"""The solver closes it at once."""
_SOLVABLE_PER_SECOND = 8
"""Per second of the time limit: branch and bound gets beyond its root."""
_RELAXABLE_PER_SECOND = 300
"""Per second of the time limit: it can be built, and its relaxation solved."""
_SEARCHED_QUICKLY = 1000
"""Nodes. In a larger grid the time goes to the plan first, and what is left to its proof."""
_LEAST_SECONDS = 60
"""With a shorter limit the same steps are tried, as far as they get."""


def tabu(run: Run) -> None:
    search = Search(run, tabu=True)
    _start(run, search)
    search.converge(_efforts(), 10, run.offer)


def vnd(run: Run) -> None:
    search = Search(run)
    run.offer(search.finish(search.construct(run.untouched())))
    for effort in (2, 4, 8, 16, 32):  # one neighbourhood alone can rarely make an invalid plan valid
        if not run.has_plan and run.best:
            run.offer(search.finish(search.round(run.best.decision, effort, 0.0 if effort < 8 else None)))
    descent = Descent(run, lambda plan: search.finish(search.construct(plan.decision)))
    descent.descend([descent.loops, descent.sizes, descent.devices])


def milp(run: Run) -> None:
    Proof(run, Scope.whole(run.problem), 1.0, run.prove).close()


def auto(run: Run) -> None:
    """Search finds the plan and small MILPs improve it. Its open points, or else the relaxed model, prove it."""
    if run.settings.customise:
        milp(run)
        return
    problem, search, grids = run.problem, Search(run), independent_grids(run.problem)
    sizes, seconds = [_size(run, nodes) for nodes in grids], max(run.deadline - run.started, _LEAST_SECONDS)
    size, relaxable = max(sizes), sum(sizes) < _RELAXABLE_PER_SECOND * (run.deadline - run.started)
    solvable = relaxable and size < _SOLVABLE_PER_SECOND * seconds
    stages_solvable = (
        relaxable and len(grids) == 1 and size / problem.n_stages < _SOLVABLE_PER_SECOND * seconds
    )
    has_storage, descent = any(device.coupled for device in problem.devices), Descent(run, search.mend)

    def descend() -> None:
        descent.descend([descent.devices, descent.sizes], passes=1, seconds=0.2 * run.seconds_left)

    def relax() -> None:
        if len(grids) > 1:
            _prove(run, grids, branch=False)
        else:
            Proof(run, Scope.whole(problem), 1.0, run.prove).relax().branch(8 if stages_solvable else 200)

    def search_on() -> None:
        search.converge(repeat(40), 3 if run.has_plan else 12, run.offer, 0.7 * run.seconds_left)

    def open_rings() -> None:
        if rings:
            Stagewise(run, rings.close, least_share=0.05).prove()

    def is_wide_open() -> bool:
        """Whether the model's relaxations stand a chance against the bound that there is."""
        return not (rings_first and run.best and run.best.cost - run.bound < 0.03 * abs(run.best.cost))

    _start(run, search)
    large, staged = size >= _SMALL, problem.n_stages > 1
    share = 0.01 if solvable else 0.15 if stages_solvable else 0.4
    rings = OpenPoints.if_few(problem, grids, share * seconds) if large else None
    rings_first = rings is not None and len(problem.nodes) < _SEARCHED_QUICKLY
    quick = not large or (rings_first and rings is not None and rings.seconds < 3)
    search.converge(_efforts(), 2 if quick else 4, run.offer, 0.3 * run.seconds_left)
    rings_first &= run.has_plan
    # The search cannot schedule storage, so small MILPs go first where there is any.
    steps: list[tuple[Callable[[], bool], Callable[[], None]]] = [
        (lambda: has_storage or not run.has_plan, descend),
        (lambda: rings_first, open_rings),
        (
            lambda: large and relaxable and is_wide_open() and (staged or not solvable or not run.has_plan),
            relax,
        ),
        (lambda: large and not run.has_plan, search_on),
        (
            lambda: large and staged and stages_solvable and run.has_plan and is_wide_open(),
            lambda: Stagewise(run, close_by_milp, least_share=0.3).prove(),
        ),
        (lambda: large and stages_solvable and not has_storage, descend),
        (lambda: solvable or (relaxable and not run.has_plan), lambda: _prove(run, grids, branch=True)),
        (lambda: not solvable, search_on),
        (lambda: not rings_first and run.has_plan, open_rings),
    ]
    for is_worthwhile, step in steps:
        if not run.is_finished and is_worthwhile():
            step()


METHODS: dict[str, Callable[[Run], None]] = {
    "auto": auto,
    "milp": milp,
    "tabu": tabu,
    "vnd": vnd,
    "benders": benders,
}


def _size(run: Run, nodes: np.ndarray) -> int:
    scope = Scope.whole(run.problem).within(nodes)
    return model_size(run.problem, scope, Selection(run.problem, 1, for_bound=True).groups())


def _start(run: Run, search: Search) -> None:
    run.offer(search.construct(run.untouched()))
    if run.has_plan and run.best and run.best.cost == 0 and _costs_are_positive(run):
        run.prove(0.0)


def _efforts() -> Iterable[float]:
    return chain((2, 8, 15), repeat(30))


def _costs_are_positive(run: Run) -> bool:
    cases = run.problem.cases
    credits = cases["weight"] * (np.abs(cases["energy_price"]) + np.maximum(-cases["loss_price"], 0))
    return not credits.any() and bool(np.all(run.problem.own_cost >= 0))


def _prove(run: Run, grids: list[np.ndarray], branch: bool) -> None:
    """Relax each independent grid and, with `branch`, close its gap. A lone grid leaves a core to the search."""
    bounds, whole, done = [-math.inf] * len(grids), Scope.whole(run.problem), threading.Event()
    lock, mender = threading.Lock(), Search(run)

    def on_bound(number: int, bound: float) -> None:
        bounds[number] = max(bounds[number], bound)
        run.prove(total_bound(bounds))

    def mend(plan: Plan) -> Plan:
        with lock:
            return mender.mend(plan)

    def close(number: int) -> None:
        proof = Proof(run, whole.within(grids[number]), grids[number].mean(), partial(on_bound, number))
        try:
            if branch:
                proof.close(run.seconds_left * min(2 / (len(grids) - number), 1), mend)
            else:
                proof.relax()
        finally:
            done.set()

    tasks: list[Callable[[], None]] = [partial(close, number) for number in range(len(grids))]
    found: list[Plan] = []
    if branch and len(grids) == 1 and _size(run, grids[0]) >= _SMALL:
        beside = Search(run, stop=lambda: done.is_set() or run.must_stop(), threads=1, stream=1)
        tasks.append(partial(beside.converge, repeat(60), 30, found.append))
    run.in_parallel(tasks)
    # How far that search got depends on the clock, so it counts only if the gap is still open.
    for plan in found if not run.is_finished else []:
        run.offer(plan)


def keep_todays_switches(run: Run) -> None:
    """Undo switching that saves nothing, which the solver has no reason to avoid."""
    edges = run.problem.edges
    for stages in range(run.problem.n_stages, 0, -1) if not run.settings.customise else ():
        if run.has_plan and run.best:
            decision = run.best.decision
            closed = decision.closed.copy()
            closed[:stages] = np.where(edges["is_new"], closed[:stages], edges["closed_today"])
            if (closed != decision.closed).any():
                run.offer(run.flow.run(Decision(decision.units, closed)))
    if run.has_plan and run.best and not run.settings.customise and not run.must_stop():
        search = Search(run)
        plan = search.round(run.best.decision, 2, heat=0.0)
        if plan.changes < run.best.changes:
            run.offer(search.finish(plan))
