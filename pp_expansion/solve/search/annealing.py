"""The compiled loop of simulated annealing and of tabu search.

Both minimise the *objective*: the cost, plus a penalty times the violation of the limits. A move is made on the trial
draft, and the journal notes what it changes. That much is then copied to the accepted draft, or copied back from it.

Annealing accepts a move by the Metropolis rule. Its random number is drawn before the move, as a *threshold* that the
objective must stay under, so that a hopeless move can be given up half way. At a temperature of 0 this is a descent.
Tabu search samples several moves, and makes the best that is not tabu, whether or not it improves the plan.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_expansion.core.arrays import Arrays, Floats, Ints, IntTable
from pp_expansion.core.compiling import as_flag, as_int, kernel, part
from pp_expansion.flow.data import Data
from pp_expansion.flow.draft import (
    SINCE_BEST,
    STALE,
    THIS_MOVE,
    UNTOUCHED,
    clear_page,
    copy_changes,
    mark_stale,
    note,
    reconsider_size,
    set_variant,
)
from pp_expansion.flow.memory import NODE, Draft, Record, Work
from pp_expansion.flow.update import totals, update
from pp_expansion.solve.search.memory import Choices, Walk, random_index, uniform
from pp_expansion.solve.search.moves import propose
from pp_expansion.solve.search.sizing import SIZING_PASSES, complete_move

# The tasks of `advance`.
MAKE_MOVES = 0
"""Take steps of annealing or of tabu search."""
SWEEP_ALL = 1
"""Solve the power flow of the whole plan, and change nothing."""
RESIZE_ALL = 2
"""Size every edge for its flows, and mend the voltages."""
MEND_ALL = 3
"""Resize only the edges that break a limit, and mend the voltages."""
BACK_TO_BEST = 4
"""Make the best plan the current one."""

_PASSES_AFTER_MOVE = 2
"""The most passes of sizing and mending that follow a move."""
_PASSES_OVER_ALL = 12
"""The number of the pass at which sizing and mending the whole plan stops."""
_PRICE_NOISE = 0.5
"""After a move, each upgrade that could mend a voltage looks dearer by a random share of up to this."""
_LEAST_TENURE = 2
"""The least number of steps for which what a move has changed is tabu."""
_TENURE_SPREAD = 6
"""A random number of steps below this is added to the tabu tenure."""
_PENALTY_PERIOD = 50
"""Moves between two changes of the penalty."""
_LEAST_PENALTY_PERIOD = 3
"""The least steps between two changes of the penalty, where each step samples many moves."""
_PENALTY_RISE = 1.3
"""Factor on the penalty after a period in which most plans were invalid."""
_PENALTY_FALL = 0.9
"""Factor on the penalty after any other period."""
_LEAST_RELIEF = 1e-6
"""A plan becomes the best, whatever it costs, if its violation is lower by more than this."""


@dataclass(frozen=True)
class Drafts(Arrays):
    """The three plans of a chain."""

    trial: Draft
    """The plan that the moves change. Between two moves it equals the accepted one."""
    accepted: Draft
    """The plan after the last accepted move."""
    best: Draft
    """The least violating plan so far, and of those the cheapest."""


@part
def advance(
    data: Data, drafts: Drafts, work: Work, walk: Walk, choices: Choices, task: int, steps: int, sample: int
) -> None:
    """Do a task `steps` times, and keep the best plan seen.

    A step of MAKE_MOVES is one of annealing if `sample` is 1, and else one of tabu search among `sample` moves.
    """
    if task == BACK_TO_BEST:
        copy_changes(data.states, work.journal, as_int(SINCE_BEST), drafts.best, drafts.trial)
        copy_changes(data.states, work.journal, as_int(SINCE_BEST), drafts.best, drafts.accepted)
        clear_page(work.journal, as_int(SINCE_BEST))
        return
    progress = walk.progress[0]
    for _ in range(steps):
        cost, violation, _ = totals(data, drafts.trial)
        objective = cost + progress.penalty * violation
        if task != MAKE_MOVES:
            _rework_whole_plan(data, drafts, work, walk, task)
        elif sample == 1:
            _annealing_step(data, drafts, work, walk, choices, objective)
        else:
            _tabu_step(data, drafts, work, walk, choices, objective, sample)
        progress.temperature *= progress.cooling
        if task == MAKE_MOVES and not len(choices.listed):
            _adapt_penalty(progress, violation > 0, max(_PENALTY_PERIOD // sample, _LEAST_PENALTY_PERIOD))


@kernel
def _annealing_step(
    data: Data, drafts: Drafts, work: Work, walk: Walk, choices: Choices, objective: float
) -> None:
    """Make one move, and accept a rise of the objective with the probability exp(-rise / temperature)."""
    progress = walk.progress[0]
    threshold = objective - progress.temperature * np.log(1 - uniform(walk.seed))
    threshold -= progress.least_gain
    _move_if_acceptable(data, drafts, work, walk, choices, objective, threshold)


@kernel
def _tabu_step(
    data: Data, drafts: Drafts, work: Work, walk: Walk, choices: Choices, objective: float, sample: int
) -> None:
    """Try `sample` moves and undo each. Then make the best that is not tabu again, from the same random numbers."""
    progress = walk.progress[0]
    threshold = np.inf
    has_choice = False
    chosen_seed = walk.seed[0]
    chosen_threshold = threshold
    for _ in range(sample):
        seed = walk.seed[0]
        reached = _try_move(data, drafts.trial, work, walk, choices, objective, threshold)
        if _is_acceptable(work, reached, objective, threshold):
            is_best = _keep_if_best(data, drafts, work, progress)
            tabu_until = max(walk.tabu_until[progress.changed[0]], walk.tabu_until[progress.changed[1]])
            if is_best or tabu_until <= progress.step:  # aspiration: a new best plan is never tabu
                has_choice = True
                chosen_seed = seed
                chosen_threshold = threshold
                threshold = reached
        _end_move(data, drafts, work, as_flag(False))
    if not has_choice:
        return

    unused_seed = walk.seed[0]
    walk.seed[0] = chosen_seed
    _move_if_acceptable(data, drafts, work, walk, choices, objective, chosen_threshold)
    walk.seed[0] = unused_seed
    tabu_until = progress.step + _LEAST_TENURE + random_index(walk.seed, as_int(_TENURE_SPREAD))
    walk.tabu_until[progress.changed[0]] = tabu_until
    walk.tabu_until[progress.changed[1]] = tabu_until


@kernel
def _move_if_acceptable(
    data: Data, drafts: Drafts, work: Work, walk: Walk, choices: Choices, objective: float, threshold: float
) -> None:
    reached = _try_move(data, drafts.trial, work, walk, choices, objective, threshold)
    is_accepted = _is_acceptable(work, reached, objective, threshold)
    if is_accepted:
        _keep_if_best(data, drafts, work, walk.progress[0])
    _end_move(data, drafts, work, is_accepted)


@kernel
def _is_acceptable(work: Work, reached: float, objective: float, threshold: float) -> bool:
    """Whether a move from `objective` to `reached` stays under the threshold, and makes any difference."""
    return reached < threshold and abs(reached - objective) > work.control[0].tie / 2


@kernel
def _try_move(
    data: Data, draft: Draft, work: Work, walk: Walk, choices: Choices, objective: float, threshold: float
) -> float:
    """Make a move and complete it. Returns the objective that it reaches, or inf if it is given up."""
    control = work.control[0]
    _begin_move(work, walk.progress[0])
    if not propose(data, draft, work, walk, choices):
        return np.inf
    if choices.screened_share > 0 and uniform(walk.seed) < choices.screened_share:
        # The move must first pay with all that hangs on its paths left as it is.
        control.trusts_equivalents = True
        reached = complete_move(data, draft, work, walk, threshold, 0, _PASSES_AFTER_MOVE, _PRICE_NOISE)
        if reached >= threshold or abs(reached - objective) <= control.tie / 2:
            return reached
        mark_stale(work)
    control.trusts_equivalents = False
    return complete_move(data, draft, work, walk, threshold, 0, _PASSES_AFTER_MOVE, _PRICE_NOISE)


@kernel
def _rework_whole_plan(data: Data, drafts: Drafts, work: Work, walk: Walk, task: int) -> None:
    """Do SWEEP_ALL, RESIZE_ALL or MEND_ALL, as a move that touches everything and is always accepted."""
    progress = walk.progress[0]
    _begin_move(work, progress)
    for state in range(len(data.states)):
        for source in range(work.tree_status.shape[1]):
            work.tree_status[state, source] = STALE
        for node in range(drafts.trial.nodes.shape[1]):
            note(work.journal, NODE, state, node)
    for edge in range(len(data.edges)):
        reconsider_size(data, work, edge)
    work.control[0].trusts_equivalents = False
    first_pass = SIZING_PASSES if task == MEND_ALL else 0
    stop_pass = 0 if task == SWEEP_ALL else _PASSES_OVER_ALL
    complete_move(data, drafts.trial, work, walk, np.inf, first_pass, stop_pass, 0.0)
    _keep_if_best(data, drafts, work, progress)
    _end_move(data, drafts, work, as_flag(True))


@part
def try_sizes(
    data: Data,
    drafts: Drafts,
    work: Work,
    walk: Walk,
    edges: Ints,
    variants: IntTable,
    savings: Floats,
    keeps_from: int,
) -> None:
    """Give each of the edges in turn its row of `variants`, one for each stage, and change nothing else.

    `savings` gets the money that each row saves, or -inf if it adds to the violation. With a `keeps_from` of 0, every
    change is undone. Else the changes that pay are kept, and an edge whose size has been set since the move of that
    number is skipped, with a saving of -inf.
    """
    draft = drafts.trial
    progress = walk.progress[0]
    for row in range(len(edges)):
        edge = edges[row]
        savings[row] = -np.inf
        if 0 < keeps_from <= walk.edge_marks[edge].held_in:
            continue
        cost, violation, _ = totals(data, draft)
        _begin_move(work, progress)
        for stage in range(variants.shape[1]):
            set_variant(data, draft, work, stage, edge, variants[row, stage])
        update(data, draft, work)
        new_cost, new_violation, _ = totals(data, draft)
        if new_violation <= violation:
            savings[row] = cost - new_cost
        is_kept = keeps_from != 0 and savings[row] > 0
        if is_kept:
            walk.edge_marks[edge].held_in = progress.move
        _end_move(data, drafts, work, is_kept)


@kernel
def _begin_move(work: Work, progress: Record) -> None:
    """Number the next move, and forget which edges and trees the last one has touched."""
    control = work.control[0]
    progress.move += 1
    for edge in work.to_size[: control.n_to_size]:
        work.is_to_size[edge] = False
    control.n_to_size = 0
    for state in range(work.tree_status.shape[0]):
        for source in range(work.tree_status.shape[1]):
            work.tree_status[state, source] = UNTOUCHED


@kernel
def _end_move(data: Data, drafts: Drafts, work: Work, is_accepted: bool) -> None:
    """Accept or undo the move. Either way, the trial draft and the accepted one are equal again."""
    if is_accepted:
        copy_changes(data.states, work.journal, as_int(THIS_MOVE), drafts.trial, drafts.accepted)
    else:
        copy_changes(data.states, work.journal, as_int(THIS_MOVE), drafts.accepted, drafts.trial)
    clear_page(work.journal, as_int(THIS_MOVE))


@kernel
def _keep_if_best(data: Data, drafts: Drafts, work: Work, progress: Record) -> bool:
    """Make the trial draft the best if it is better, and return whether it is."""
    cost, violation, _ = totals(data, drafts.trial)
    is_cheaper = violation <= progress.best_violation and cost < progress.best_cost - work.control[0].tie / 2
    violates_less = violation < progress.best_violation - _LEAST_RELIEF
    if not (is_cheaper or violates_less):
        return False
    progress.best_cost = cost
    progress.best_violation = violation
    copy_changes(data.states, work.journal, as_int(SINCE_BEST), drafts.trial, drafts.best)
    clear_page(work.journal, as_int(SINCE_BEST))
    return True


@kernel
def _adapt_penalty(progress: Record, is_invalid: bool, period: int) -> None:
    """Count a step, and steer the walk along the boundary of the valid plans, where the cheapest lie."""
    progress.step += 1
    if is_invalid:
        progress.invalid_steps += 1
    if progress.step % period == 0:
        factor = _PENALTY_RISE if 2 * progress.invalid_steps > period else _PENALTY_FALL
        penalty = max(progress.penalty * factor, progress.least_penalty)
        progress.penalty = min(penalty, progress.highest_penalty)
        progress.invalid_steps = 0
