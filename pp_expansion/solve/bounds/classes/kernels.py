"""Dynamic programmes over the load classes. A table has a column for each class, and the last is for all above."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pp_expansion.core.arrays import Arrays, Flags, Floats, FloatTable, Ints, IntTable
from pp_expansion.core.compiling import kernel, part
from pp_expansion.model.records import record

ROW = record(
    # An arc of a ring, or the sum of two rows. The arcs come first, and the last row stands for nothing.
    left="i8",  # for an arc, all that its end can feed
    right="i8",
    weight="i8",  # of the arc's end, in classes
    is_optional="?",
    is_root="?",  # it starts where its block is entered
    first_feeder="i8",  # the arcs that can feed it are feeders[first_feeder:stop_feeder]
    stop_feeder="i8",
    first_way="i8",  # its variants are the ways from first_way to stop_way
    stop_way="i8",
)
SUMMARY = record(
    best="f8",  # the least value of any class but the last
    best_class="i8",
    spill="f8",  # the least with which those of the rows below add up to the last
    over="f8",  # what the last class is taken to cost; an arc gains no more by it than by `best`
    reached="f8",  # what it costs if that holds below
)
_MOST_SWEEPS = 100


@dataclass(frozen=True)
class Rings(Arrays):
    rows: Annotated[np.ndarray, ROW, 1]
    order: Ints
    """Of the rows, such that within a class each comes after those that it needs."""
    feeders: Ints
    values: FloatTable
    """(rows, classes) the least of all trees that hang on each."""
    steps: FloatTable
    """(arcs, classes) what each adds itself; inf where it cannot carry the class."""


@part
def sum_up(
    order: Ints, above: Ints, factors: FloatTable, optional: Flags, steps: Floats, sums: Floats
) -> None:
    """Add to each node's sum those of the nodes on it, each with its step and its factor for that sign."""
    for node in order[::-1]:
        total = sums[node] + steps[node]
        total *= factors[int(total > 0), node]
        if above[node] >= 0:
            sums[above[node]] += min(total, 0.0) if optional[node] else total


@part
def walk_down(order: Ints, above: Ints, gains: Floats, rises: Floats, highest: Floats) -> None:
    """Lower the highest value of each listed node to what the node above can hand on."""
    for node in order:
        start = highest[above[node]] if above[node] >= 0 else 0.0
        highest[node] = min(highest[node], gains[node] * start + rises[node])


@part
def add_up(rings: Rings, own: Floats, factors: Floats) -> None:
    """Fill in the values, but for the last class. An arc has `own` at its end, and hands on its factor of all."""
    rows, values, steps = rings.rows, rings.values, rings.steps
    count = values.shape[1] - 1
    values[:] = np.inf
    values[-1, 0] = 0.0
    for load in range(count):
        for at in rings.order:
            row = rows[at]
            if row.right >= 0:
                _add_pairs(values[row.left], values[row.right], values[at, load:count], load)
                continue
            value = np.inf
            if load >= row.weight:
                value = values[row.left, load - row.weight] + own[at] + steps[at, load]
            if value < np.inf:
                value *= factors[at]
            values[at, load] = min(value, 0.0) if load == 0 and row.is_optional else value


@kernel
def _add_pairs(left: np.ndarray, right: np.ndarray, sums: np.ndarray, load: int) -> None:
    """Enter all pairs whose larger class is `load`. `sums` starts at that class."""
    one, other = left[load], right[load]
    if one < np.inf or other < np.inf:
        for smaller in range(min(load + 1, len(sums))):
            first, second, known = one + right[smaller], other + left[smaller], sums[smaller]
            first = first if first < second else second
            sums[smaller] = first if first < known else known


@part
def hand_down(rings: Rings, gains: FloatTable, limits: FloatTable, starts: FloatTable) -> None:
    """Find the highest value at the start of each arc and class, if an arc multiplies it by its gain and adds its step.

    `limits` holds for the arcs' starts and ends. `values` gets the highest at the end, in that class or any above.
    """
    rows, values, last = rings.rows, rings.values, rings.values.shape[1] - 1
    values[:] = -np.inf
    for sweep in range(_MOST_SWEEPS + 1):
        has_risen = False
        for at in rings.order[::-1]:
            if rows[at].right < 0:
                before = values[at, last]
                _hand_on(rings, gains, limits, starts, at, last, sweep == _MOST_SWEEPS)
                has_risen |= values[at, last] > before
        if not has_risen:
            break
    for load in range(last - 1, -1, -1):
        for at in rings.order[::-1]:
            if rows[at].right < 0:
                _hand_on(rings, gains, limits, starts, at, load, rows[at].is_root)


@kernel
def _hand_on(
    rings: Rings,
    gains: np.ndarray,
    limits: np.ndarray,
    starts: np.ndarray,
    at: int,
    load: int,
    at_limit: bool,
) -> None:
    row, values, last = rings.rows[at], rings.values, rings.values.shape[1] - 1
    start = np.inf if at_limit or row.is_root else -np.inf
    for feeder in rings.feeders[row.first_feeder : row.stop_feeder]:
        start = max(start, values[feeder, min(load + rings.rows[feeder].weight, last)])
    start = starts[at, load] = min(start, limits[0, at])
    end = min(gains[at, load] * start + rings.steps[at, load], limits[1, at]) if start > -np.inf else -np.inf
    values[at, load] = max(end, values[at, min(load + 1, last)])


@part
def price_steps(rings: Rings, terms: FloatTable, prices: Floats) -> None:
    """Give each arc and class its cheapest way."""
    for at in range(len(rings.steps)):
        steps = rings.steps[at]
        steps[:] = np.inf
        for way in range(rings.rows[at].first_way, rings.rows[at].stop_way):
            own, price = terms[way], prices[way]
            for load in range(len(steps)):
                cost, known = own[load] + price, steps[load]
                steps[load] = cost if cost < known else known


@part
def least_total(rings: Rings, summaries: Annotated[np.ndarray, SUMMARY, 1]) -> float:
    """Return the least cost of all trees, once `add_up` has run without `own` and factors.

    The last class can feed itself round a ring. So it gets a price, and whatever proves cheaper is taken off once.
    """
    rows, values, last = rings.rows, rings.values, rings.values.shape[1] - 1
    for at in range(len(rows)):
        own, row = summaries[at], rows[at]
        own.best, own.best_class, own.spill, own.over = np.inf, 0, np.inf, np.inf
        for load in range(last):
            if values[at, load] < own.best:
                own.best, own.best_class = values[at, load], load
        if at < len(rows) - 1 and (row.right >= 0 or rings.steps[at, last] < np.inf):
            own.spill = _spill(rings, at)[0]
    for sweep in range(_MOST_SWEEPS):
        has_risen = False
        for at in rings.order:
            own, price = summaries[at], _reached(rings, summaries, at)
            if rows[at].right < 0:
                price = max(
                    price if sweep or rings.steps[at, last] == np.inf else -np.inf, min(own.best, 0.0)
                )
            has_risen |= price != own.over
            own.over = price
        if not has_risen:
            break
    total = 0.0
    for at in range(len(rings.steps)):
        own = summaries[at]
        own.reached = _reached(rings, summaries, at)
        total += own.reached - own.over if own.reached < own.over else 0.0
        total += min(own.best, own.over) if rows[at].is_root else 0.0
    return total


@kernel
def _spill(rings: Rings, at: int) -> tuple[float, int, int]:
    """Return the least value of classes that add up to the last, and those classes."""
    row, values, last = rings.rows[at], rings.values, rings.values.shape[1] - 1
    least, left, right, other, other_class = np.inf, 0, 0, 0.0 if row.right < 0 else np.inf, 0
    for load in range(max(last - row.weight, 0) if row.right < 0 else 1, last):
        if row.right >= 0 and values[row.right, last - load] < other:
            other, other_class = values[row.right, last - load], last - load
        if values[row.left, load] + other < least:
            least, left, right = values[row.left, load] + other, load, other_class
    return least, left, right


@kernel
def _reached(rings: Rings, summaries: np.ndarray, at: int) -> float:
    row, spill = rings.rows[at], summaries[at].spill
    left, right = summaries[row.left], summaries[row.right]
    if row.right < 0:
        return min(spill, left.over) + rings.steps[at, -1]
    return min(spill, left.over + min(right.best, right.over), left.best + right.over)


@part
def trace(
    rings: Rings,
    summaries: Annotated[np.ndarray, SUMMARY, 1],
    terms: FloatTable,
    prices: Floats,
    stack: IntTable,
    uses: Floats,
) -> None:
    """Count how often the cheapest trees use each way. It only steers the multipliers, so it may stop short."""
    rows, last, size = rings.rows, rings.values.shape[1] - 1, 0
    for at in range(len(rings.steps)):
        own = summaries[at]
        if rows[at].is_root:
            size = _push(stack, size, at, own.best_class if own.best <= own.over else last, 1)
        if own.reached < own.over:
            size = _push(stack, size, at, own.best_class if own.best < 0 else -1, -1)
            size = _push(stack, size, at, last + 1, 1)
    for _ in range(len(stack)):
        if size == 0:
            break
        size -= 1
        at, load, times = stack[size, 0], stack[size, 1], stack[size, 2]
        row, own = rows[at], summaries[at]
        if row.right >= 0:
            left, right = _split(rings, summaries, at, load)
            size = _push(stack, _push(stack, size, row.left, left, times), row.right, right, times)
        elif at == len(rows) - 1 or (load == 0 and row.is_optional and rings.values[at, 0] == 0):
            continue
        elif load == last and own.reached < own.over:
            size = _push(stack, size, at, own.best_class if own.best < 0 else -1, times)
        else:
            load, best = min(load, last), row.first_way
            for way in range(row.first_way, row.stop_way):
                if terms[way, load] + prices[way] < terms[best, load] + prices[best]:
                    best = way
            uses[best] += times
            below = load - row.weight
            if load == last:
                below = last if summaries[row.left].over < own.spill else _spill(rings, at)[1]
            size = _push(stack, size, row.left, below, times)


@kernel
def _push(stack: np.ndarray, size: int, row: int, load: int, times: int) -> int:
    if size < len(stack) and load >= 0:
        stack[size, 0], stack[size, 1], stack[size, 2] = row, load, times
        return size + 1
    return size


@kernel
def _split(rings: Rings, summaries: np.ndarray, at: int, load: int) -> tuple[int, int]:
    """Return the classes of the two rows that give a sum its value."""
    row, values, last = rings.rows[at], rings.values, rings.values.shape[1] - 1
    left, right, own = summaries[row.left], summaries[row.right], summaries[at]
    if load < last:
        for share in range(load + 1):
            if values[row.left, share] + values[row.right, load - share] <= values[at, load]:
                return share, load - share
        return -1, -1
    if own.spill <= own.over:
        return _spill(rings, at)[1:]
    if left.best + right.over <= own.over:
        return left.best_class, last
    return last, right.best_class if right.best <= right.over else last


PARTS = (sum_up, walk_down, add_up, hand_down, price_steps, least_total, trace)
