"""The compiled loop of annealing and of tabu search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_expansion.core.arrays import Arrays, Floats, Ints, IntTable
from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.flow.data import Data
from pp_expansion.flow.draft import STALE, UNTOUCHED, mark_stale, reconsider_size, set_variant
from pp_expansion.flow.journal import SINCE_BEST, THIS_MOVE, clear_page, copy_changes, note
from pp_expansion.flow.memory import NODE, Draft, Record, Work
from pp_expansion.flow.update import totals, update
from pp_expansion.solve.search.chance import below, uniform
from pp_expansion.solve.search.memory import Choices, Walk
from pp_expansion.solve.search.moves import propose
from pp_expansion.solve.search.sizing import SIZING_ROUNDS, settle

MOVE, SWEEP_ALL, RESIZE_ALL, MEND_ALL, BACK_TO_BEST = range(5)
"""What `advance` can do. They share one entry, since each entry compiles the whole evaluator again."""
_FIRST_ROUND, _STOP_ROUND = (0, 0, 0, SIZING_ROUNDS), (2, 0, 12, 12)
"""Of sizing and mending, for the first four."""
_NOISE = 0.5
_LEAST_TABU, _TABU_SPREAD = 2, 6
"""Steps for which what a move has changed is left alone."""
_ADAPT_EVERY, _STRICTER, _MILDER = 50, 1.3, 0.9
"""Moves between two changes of the penalty, and the factors on it."""


@dataclass(frozen=True)
class Drafts(Arrays):
    trial: Draft
    """The one that the moves change."""
    accepted: Draft
    best: Draft


@part
def advance(
    data: Data, drafts: Drafts, work: Work, walk: Walk, choices: Choices, task: int, steps: int, sample: int
) -> None:
    """Do a task so many times, and keep the best plan seen.

    A step of MOVE draws one move and accepts it by the rule of annealing or, if `sample` is above 1, takes the best
    of that many that are not tabu.
    """
    draft, progress, journal, tie = drafts.trial, walk.progress[0], work.journal, work.control[0].tie
    if task == BACK_TO_BEST:
        copy_changes(data.states, journal, as_int(SINCE_BEST), drafts.best, draft)
        copy_changes(data.states, journal, as_int(SINCE_BEST), drafts.best, drafts.accepted)
        clear_page(journal, as_int(SINCE_BEST))
        return
    for _ in range(steps):
        cost, violation, _ = totals(data, draft)
        objective, threshold = cost + progress.penalty * violation, np.inf
        if task == MOVE and sample == 1:
            threshold = objective - progress.temperature * np.log(1 - uniform(walk.seed))
            threshold -= progress.least_gain
        progress.temperature *= progress.cooling
        # Tabu search undoes every move that it samples, and then makes the best again from its random numbers.
        has_choice, chosen_seed, chosen_threshold = False, walk.seed[0], threshold
        for attempt in range(sample + (sample > 1)):
            seed, is_repeat = walk.seed[0], attempt == sample
            if is_repeat and not has_choice:
                break
            if is_repeat:
                walk.seed[0], threshold = chosen_seed, chosen_threshold
            _begin_move(data, draft, work, progress, task)
            is_kept = False
            if task != MOVE or propose(data, draft, work, walk, choices):
                # A move on the trunk must first pay with all that hangs on it left as it is.
                is_screened = choices.screened > 0 and uniform(walk.seed) < choices.screened
                for screening in range(int(is_screened), -1, -1):
                    work.control[0].trusts_equivalents = screening
                    reached = settle(
                        data,
                        draft,
                        work,
                        walk,
                        threshold,
                        _FIRST_ROUND[task],
                        _STOP_ROUND[task],
                        _NOISE * (task == MOVE),
                    )
                    if not screening or reached >= threshold or abs(reached - objective) <= tie / 2:
                        break
                    mark_stale(work)
                if task != MOVE or (reached < threshold and abs(reached - objective) > tie / 2):
                    is_best, is_kept = _keep_if_best(data, drafts, work, progress), sample == 1 or is_repeat
                    until = max(walk.tabu_until[progress.changed[0]], walk.tabu_until[progress.changed[1]])
                    if is_best or until <= progress.step:
                        has_choice, chosen_seed, chosen_threshold, threshold = True, seed, threshold, reached
            if is_kept:
                copy_changes(data.states, journal, as_int(THIS_MOVE), draft, drafts.accepted)
            else:
                copy_changes(data.states, journal, as_int(THIS_MOVE), drafts.accepted, draft)
            clear_page(journal, as_int(THIS_MOVE))
            if is_repeat:
                walk.seed[0] = seed
                until = progress.step + _LEAST_TABU + below(walk.seed, as_int(_TABU_SPREAD))
                walk.tabu_until[progress.changed[0]] = walk.tabu_until[progress.changed[1]] = until
        if task == MOVE and not len(choices.trials):
            _adapt_penalty(progress, violation > 0, max(_ADAPT_EVERY // sample, 3))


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
    """Give each edge its row of variants, one for each stage, and change nothing else.

    `savings` gets what that saves, or -inf if it breaks a limit. Unless `keeps_from` is 0, those that pay are kept,
    but for edges that have changed since the move of that number.
    """
    draft, progress, journal = drafts.trial, walk.progress[0], work.journal
    for at in range(len(edges)):
        savings[at] = -np.inf
        if 0 < keeps_from <= walk.edge_marks[edges[at]].held_in:
            continue
        cost, violation, _ = totals(data, draft)
        _begin_move(data, draft, work, progress, as_int(MOVE))
        for stage in range(variants.shape[1]):
            set_variant(data, draft, work, stage, edges[at], variants[at, stage])
        update(data, draft, work)
        new_cost, new_violation, _ = totals(data, draft)
        if new_violation <= violation:
            savings[at] = cost - new_cost
        if keeps_from and savings[at] > 0:
            walk.edge_marks[edges[at]].held_in = progress.move
            copy_changes(data.states, journal, as_int(THIS_MOVE), draft, drafts.accepted)
        else:
            copy_changes(data.states, journal, as_int(THIS_MOVE), drafts.accepted, draft)
        clear_page(journal, as_int(THIS_MOVE))


@kernel
def _begin_move(data: Data, draft: Draft, work: Work, progress: Record, task: int) -> None:
    control = work.control[0]
    progress.move += 1
    for edge in work.to_size[: control.n_to_size]:
        work.is_to_size[edge] = False
    control.n_to_size = 0
    for state in range(len(data.states)):
        for source in range(work.tree_status.shape[1]):
            work.tree_status[state, source] = UNTOUCHED if task == MOVE else STALE
        for node in range(0 if task == MOVE else draft.nodes.shape[1]):
            note(work.journal, NODE, state, node)
    for edge in range(0 if task == MOVE else len(data.edges)):
        reconsider_size(data, work, edge)


@kernel
def _keep_if_best(data: Data, drafts: Drafts, work: Work, progress: Record) -> bool:
    cost, violation, _ = totals(data, drafts.trial)
    is_cheaper = violation <= progress.best_violation and cost < progress.best_cost - work.control[0].tie / 2
    if not (is_cheaper or violation < progress.best_violation - 1e-6):
        return False
    progress.best_cost, progress.best_violation = cost, violation
    copy_changes(data.states, work.journal, as_int(SINCE_BEST), drafts.trial, drafts.best)
    clear_page(work.journal, as_int(SINCE_BEST))
    return True


@kernel
def _adapt_penalty(progress: Record, is_invalid: bool, period: int) -> None:
    """Steer the walk along the edge of what is valid, where the cheapest plans lie."""
    progress.step += 1
    progress.invalid_steps += is_invalid
    if progress.step % period == 0:
        factor = _STRICTER if 2 * progress.invalid_steps > period else _MILDER
        progress.penalty = min(
            max(progress.penalty * factor, progress.least_penalty), progress.highest_penalty
        )
        progress.invalid_steps = 0
