"""Opens a third of the rings anew, and descends from there. It leaves the deep basins in which annealing stays."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.plan import Decision
from pp_expansion.solve.search.chain import Chain
from pp_expansion.solve.search.trials import promising_exchanges

_SHAKEN, _LEAST_SHAKEN = 0.3, 3
"""The share and the least number of the rings."""
_LEAST_GAINS = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03)
"""The descent takes large gains first. These are multiples of the price of a typical change."""


def shake(chain: Chain, start: Decision, random: np.random.Generator, scale: float) -> None:
    """Leave the chain's best plan at a local optimum near `start`."""
    problem, closed = chain.flow.problem, start.closed.copy()
    switches = problem.ring_switches
    opened = switches[~closed[-1, switches]]
    count = min(max(int(_SHAKEN * len(opened)), _LEAST_SHAKEN), len(opened))
    # The chain opens the loops that this closes where the ways from the infeeds meet.
    closed[:, random.choice(opened, count, replace=False)] = True
    closed[:, random.choice(switches, random.integers(count // 2 + 1))] = False
    chain.start(Decision(start.units, closed), mend=True)

    def try_each(least_gain: float) -> bool:
        return chain.try_all(
            random.permutation(promising_exchanges(problem, chain.feeders)), True, least_gain
        )

    for gain in _LEAST_GAINS:
        try_each(gain * scale)
    while try_each(0.0):
        pass
