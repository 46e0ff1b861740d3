"""Chooses how to split a scope, and learns what each kind of split is worth."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from pp_expansion.model.plan import Plan
from pp_expansion.solve.feeders.lists import MOST_LABELS
from pp_expansion.solve.feeders.master import Master
from pp_expansion.solve.feeders.settling import Settling
from pp_expansion.solve.feeders.splitting import Split, split_by_band, split_by_switching, splits_of

FIRST_CAP = 256
"""On the length of a list of labels. It is doubled whenever that promises more than a split."""
_LEAST_GAIN = 0.01
"""Share of the gap. If no split promises it, a band or the switching is split."""
_FIRST_TRUST, _USUAL_TRUST = {"voltage": 0.1}, 0.3
_WEAKEST, _MEMORY = 0.85, 0.7
"""The weight of a split's weakest part in its worth, and that of the trust so far."""


@dataclass
class Trial:
    """A split whose parts are being worked on."""

    split: Split
    bound: float
    gains: list[float] = field(default_factory=list)


class Choosing:
    def __init__(self) -> None:
        self._trust = defaultdict(lambda: _USUAL_TRUST, _FIRST_TRUST)
        """Of each kind of split: the share of its guess that it has lately gained."""

    def learn(self, trial: Trial, bound: float) -> None:
        """`bound` is what one of its parts has reached."""
        trial.gains.append(bound - trial.bound)
        if trial.split.guess and len(trial.gains) == len(trial.split.parts):
            gain = _WEAKEST * min(trial.gains) + (1 - _WEAKEST) * float(np.median(trial.gains))
            kind = trial.split.kind
            self._trust[kind] = _MEMORY * self._trust[kind] + (1 - _MEMORY) * min(gain / trial.split.guess, 1)

    def best(self, master: Master, settling: Settling, plan: Plan, gap: float, cap: int) -> Split | None:
        """`plan` is the rounded solution, and `gap` what the scope has left to prove."""
        solution = settling.solution
        assert solution is not None
        splits = list(splits_of(master, solution, gap))
        if cap < MOST_LABELS and (error := settling.pricing_error(gap)):
            splits.append(Split("labels", error * (FIRST_CAP / cap) ** 2, (master.scope,)))
        best = max(splits, key=self._promise, default=None)
        if best and self._promise(best) >= _LEAST_GAIN * gap:
            return best
        return split_by_band(master, solution, plan) or split_by_switching(master, solution, plan) or best

    def _promise(self, split: Split) -> float:
        return split.guess * self._trust[split.kind]
