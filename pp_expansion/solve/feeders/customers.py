"""Simultaneity: how much more an edge carries than the lowest power of its label, and how much less than the highest.

A label's power counts each customer's peak with the least and with the most factor that any edge can have. Those add up
along a feeder, as the true flows do not. The factor of one edge follows from the count of the customers behind it.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import kernel
from pp_expansion.flow.memory import Record
from pp_expansion.solve.feeders.data import COUNT_HIGH, COUNT_LOW, P_LOW, Q_LOW, WIDTH, Stage


@kernel
def narrowing(stage: Stage, case: Record, values: np.ndarray, row: int) -> tuple[complex, complex]:
    """Return what to add to a label's lowest power in this case, and what to take off its highest."""
    more, less, last = 0j, 0j, stage.factors.shape[1] - 1
    for number in range(case.customers[0], case.customers[1]):
        at, customers = WIDTH * number, stage.cases[number]
        fewest = min(int(values[row, at + COUNT_LOW]), last)
        most = min(int(np.ceil(-values[row, at + COUNT_HIGH])), last)
        peaks = complex(values[row, at + P_LOW], values[row, at + Q_LOW])
        more += peaks * max(stage.factors[customers.group, most, 0] - customers.factors[0], 0.0)
        less += peaks * max(customers.factors[1] - stage.factors[customers.group, fewest, 1], 0.0)
    return more, less
