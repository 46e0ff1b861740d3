"""Runs: the lines in a row between two junctions, which get one conductor size in one job."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

from pp_expansion.core.rules import LV_KV
from pp_expansion.prepare.candidates.choices import Choices
from pp_expansion.prepare.candidates.tree import Tree

SHORTEST_JOB_KM = 0.03
"""No shorter stretch is offered, or left over, unless it is a whole run."""


def find_runs(choices: Choices, apart: Collection[int]) -> list[list[int]]:
    """Return every section in one run, from the infeed outwards. Lines in `apart` stand alone.

    So does each line whose types have no job_cost, since nothing is then gained by joining them.
    """
    tree, below = choices.tree, defaultdict(list)
    for number, parent in enumerate(tree.parent.tolist()):
        below[parent].append(number)

    def can_join(number: int) -> bool:
        section = tree.sections[number]
        is_own = section.table == "line" and tree.is_real[number]
        is_free = is_own and not any(member.element[1] in apart for member in section.members)
        return bool(is_free) and choices.stock.has_jobs(tree.vn_kv[number])

    run_of: dict[int, list[int]] = {}
    runs = []
    for number in range(len(tree.sections)):
        if number not in run_of:
            runs.append(run_of.setdefault(number, [number]))
        onward = _onward(tree, number, below)
        if onward is not None and can_join(number) and can_join(onward) and choices.age_alike(number, onward):
            run_of[onward] = run_of[number]
            run_of[number].append(onward)
    return runs


def _onward(tree: Tree, number: int, below: dict[int, list[int]]) -> int | None:
    """Return the section that goes on from one, unless there is a junction between them.

    In LV a single line that feeds nothing further is a house connection, and makes none. Above LV, a switch does.
    """
    branches = below.get(number, [])
    if tree.vn_kv[number] > LV_KV:
        is_plain = len(branches) == 1 and not any(
            tree.sections[own].switchable for own in (number, *branches)
        )
        return branches[0] if is_plain else None
    mains = [own for own in branches if own in below] or [
        own for own in branches if _is_alike(tree, number, own)
    ]
    return mains[0] if len(mains) == 1 else None


def _is_alike(tree: Tree, one: int, other: int) -> bool:
    ratings = [[member.max_current[0] for member in tree.sections[own].members] for own in (one, other)]
    return ratings[0] == ratings[1]
