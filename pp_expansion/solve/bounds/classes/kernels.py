"""The compiled dynamic programmes over the load classes.

A table has a row for each arc of a ring, and a column for each class. The last class stands for all loads from there
up. The value of an arc in class c is the least of all trees that hang on it and weigh c: its step, plus the value of
what its end feeds in the class c less that end's weight. Where an end can feed several arcs, further rows hold their
sums two by two, as a (min, +) convolution over the classes.

The trees may feed a node twice or not at all, which is what makes this quick. They include those of every radial
plan, so their least value is a lower bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from pp_expansion.core.arrays import Arrays, Flags, Floats, FloatTable, Ints, IntTable
from pp_expansion.core.compiling import kernel, part
from pp_expansion.model.records import record

ROW = record(
    # An arc of a ring, or the sum of two rows. The arcs come first, and the last row, -1, is the empty tree.
    left="i8",  # the first of the two rows; for an arc, the row of all that its end can feed
    right="i8",  # the second, or -1 for an arc. The other fields are only for arcs
    weight="i8",  # of the arc's end, in classes
    is_optional="?",  # it may be off
    is_root="?",  # it starts where its block is entered
    first_feeder="i8",  # the arcs that can feed it are feeders[first_feeder:stop_feeder]
    stop_feeder="i8",
    first_arc_variant="i8",  # its range among the arc variants of the rings
    stop_arc_variant="i8",
)
SUMMARY = record(
    # What `least_total` finds for a row.
    best="f8",  # the least value of any class but the last
    best_class="i8",
    overflow="f8",  # the least value with which lower classes of the rows below add up to the last
    last_assumed="f8",  # what the last class is taken to cost; an arc gains no more by it than by `best`
    last_derived="f8",  # what the last class costs, if that assumption holds in the rows below
)
_MOST_SWEEPS = 100
"""The last class can feed itself round a ring, so its values are iterated, at most so often."""


@dataclass(frozen=True)
class Rings(Arrays):
    """The tables of the dynamic programmes for all rings of one stage."""

    rows: Annotated[np.ndarray, ROW, 1]
    order: Ints
    """The rows in such an order that, within a class, each comes after the rows that it needs."""
    feeders: Ints
    """The arcs that can feed each arc, arc by arc."""
    values: FloatTable
    """(rows, classes) the least of all trees that hang on each."""
    steps: FloatTable
    """(arcs, classes) what each adds itself; inf where it cannot carry the class."""


@part
def sum_over_tree(
    order: Ints, above: Ints, factors: FloatTable, optional: Flags, steps: Floats, sums: Floats
) -> None:
    """Add to each node's sum what the nodes that hang on it hand up: their sums and steps, times a factor.

    `factors` is (2, N), for a total that is negative and one that is positive. An optional node may hand up nothing.
    """
    for node in order[::-1]:
        total = sums[node] + steps[node]
        total *= factors[int(total > 0), node]
        if above[node] >= 0:
            sums[above[node]] += min(total, 0.0) if optional[node] else total


@part
def cap_along_tree(order: Ints, above: Ints, gains: Floats, rises: Floats, highest: Floats) -> None:
    """Lower the highest value of each listed node to what the node above can hand on."""
    for node in order:
        start = highest[above[node]] if above[node] >= 0 else 0.0
        highest[node] = min(highest[node], gains[node] * start + rises[node])


@part
def fill_values(rings: Rings, at_ends: Floats, factors: Floats) -> None:
    """Fill in the values of all classes but the last.

    An arc's value is its factor times the sum of its step, its entry in `at_ends` and the value of what its end feeds.
    """
    rows, values, steps = rings.rows, rings.values, rings.steps
    count = values.shape[1] - 1
    values[:] = np.inf
    values[-1, 0] = 0.0
    for load_class in range(count):
        for index in rings.order:
            row = rows[index]
            if row.right >= 0:
                _add_pairs(values[row.left], values[row.right], values[index, load_class:count], load_class)
                continue
            value = np.inf
            if load_class >= row.weight:
                value = values[row.left, load_class - row.weight] + at_ends[index] + steps[index, load_class]
            if value < np.inf:
                value *= factors[index]
            if load_class == 0 and row.is_optional:
                value = min(value, 0.0)
            values[index, load_class] = value


@kernel
def _add_pairs(left: np.ndarray, right: np.ndarray, sums: np.ndarray, load_class: int) -> None:
    """Enter all pairs whose larger class is `load_class` into the convolution. `sums` starts at that class."""
    large_left, large_right = left[load_class], right[load_class]
    if large_left < np.inf or large_right < np.inf:
        for smaller in range(min(load_class + 1, len(sums))):
            first, second = large_left + right[smaller], large_right + left[smaller]
            known = sums[smaller]
            least = first if first < second else second
            sums[smaller] = least if least < known else known


@part
def highest_voltages(rings: Rings, gains: FloatTable, limits: FloatTable, starts: FloatTable) -> None:
    """Fill `starts` with the highest voltage at the start of each arc and class.

    An arc multiplies the voltage by its gain and adds its step. `limits` is (2, arcs), for their starts and ends.
    `rings.values` gets the highest voltage at the end, in that class or any above. If the last class does not settle,
    its arcs start at their limits.
    """
    rows, values = rings.rows, rings.values
    last = values.shape[1] - 1
    values[:] = -np.inf
    for sweep in range(_MOST_SWEEPS + 1):
        has_risen = False
        for index in rings.order[::-1]:
            if rows[index].right < 0:
                before = values[index, last]
                _hand_on(rings, gains, limits, starts, index, last, sweep == _MOST_SWEEPS)
                has_risen |= values[index, last] > before
        if not has_risen:
            break
    for load_class in range(last - 1, -1, -1):
        for index in rings.order[::-1]:
            if rows[index].right < 0:
                _hand_on(rings, gains, limits, starts, index, load_class, rows[index].is_root)


@kernel
def _hand_on(
    rings: Rings,
    gains: np.ndarray,
    limits: np.ndarray,
    starts: np.ndarray,
    index: int,
    load_class: int,
    at_limit: bool,
) -> None:
    """Hand the highest voltage of its feeders through one arc in one class, or with `at_limit` its start's limit."""
    row, values = rings.rows[index], rings.values
    last = values.shape[1] - 1
    start = np.inf if at_limit or row.is_root else -np.inf
    for feeder in rings.feeders[row.first_feeder : row.stop_feeder]:
        start = max(start, values[feeder, min(load_class + rings.rows[feeder].weight, last)])
    start = min(start, limits[0, index])
    starts[index, load_class] = start
    end = -np.inf
    if start > -np.inf:
        end = min(gains[index, load_class] * start + rings.steps[index, load_class], limits[1, index])
    values[index, load_class] = max(end, values[index, min(load_class + 1, last)])


@part
def price_steps(rings: Rings, terms: FloatTable, prices: Floats) -> None:
    """Set the step of each arc and class to the least term plus price of its variants."""
    for index in range(len(rings.steps)):
        steps = rings.steps[index]
        steps[:] = np.inf
        for arc_variant in range(rings.rows[index].first_arc_variant, rings.rows[index].stop_arc_variant):
            by_class, price = terms[arc_variant], prices[arc_variant]
            for load_class in range(len(steps)):
                cost = by_class[load_class] + price
                known = steps[load_class]
                steps[load_class] = cost if cost < known else known


@part
def least_total(rings: Rings, summaries: Annotated[np.ndarray, SUMMARY, 1]) -> float:
    """Return a bound on the cost of all trees, once `fill_values` has run with zero `at_ends` and factors of 1.

    The last class can feed itself round a ring, so no order of the rows gives its value. It gets an assumed cost
    instead. Wherever the cost derived from that proves lower, the difference is taken off the total. Once is enough,
    since a plan uses no arc twice.
    """
    rows, values = rings.rows, rings.values
    last = values.shape[1] - 1
    for index in range(len(rows)):
        summary = summaries[index]
        summary.best = summary.overflow = summary.last_assumed = np.inf
        summary.best_class = 0
        for load_class in range(last):
            if values[index, load_class] < summary.best:
                summary.best, summary.best_class = values[index, load_class], load_class
        if index < len(rows) - 1 and (rows[index].right >= 0 or rings.steps[index, last] < np.inf):
            summary.overflow = _overflow(rings, index)[0]

    for sweep in range(_MOST_SWEEPS):
        has_changed = False
        for index in rings.order:
            summary = summaries[index]
            cost = _derive_last(rings, summaries, index)
            if rows[index].right < 0:
                if sweep == 0 and rings.steps[index, last] != np.inf:  # start from below
                    cost = -np.inf
                cost = max(cost, min(summary.best, 0.0))
            has_changed |= cost != summary.last_assumed
            summary.last_assumed = cost
        if not has_changed:
            break

    total = 0.0
    for index in range(len(rings.steps)):
        summary = summaries[index]
        summary.last_derived = _derive_last(rings, summaries, index)
        if summary.last_derived < summary.last_assumed:
            total += summary.last_derived - summary.last_assumed
        if rows[index].is_root:
            total += min(summary.best, summary.last_assumed)
    return total


@kernel
def _overflow(rings: Rings, index: int) -> tuple[float, int, int]:
    """Return the least value with which lower classes of a row's left and right reach the last, and those classes."""
    row, values = rings.rows[index], rings.values
    last = values.shape[1] - 1
    least, left_class, right_class = np.inf, 0, 0
    # The least value of the right row in any class that makes up what the left one lacks. An arc has no right row.
    partner = 0.0 if row.right < 0 else np.inf
    partner_class = 0
    lowest = max(last - row.weight, 0) if row.right < 0 else 1
    for load_class in range(lowest, last):
        if row.right >= 0 and values[row.right, last - load_class] < partner:
            partner, partner_class = values[row.right, last - load_class], last - load_class
        if values[row.left, load_class] + partner < least:
            least = values[row.left, load_class] + partner
            left_class, right_class = load_class, partner_class
    return least, left_class, right_class


@kernel
def _derive_last(rings: Rings, summaries: np.ndarray, index: int) -> float:
    """Return the cost of a row's last class, given what is assumed for the rows below."""
    row, overflow = rings.rows[index], summaries[index].overflow
    left, right = summaries[row.left], summaries[row.right]
    if row.right < 0:
        return min(overflow, left.last_assumed) + rings.steps[index, -1]
    return min(
        overflow, left.last_assumed + min(right.best, right.last_assumed), left.best + right.last_assumed
    )


@part
def count_uses(
    rings: Rings,
    summaries: Annotated[np.ndarray, SUMMARY, 1],
    terms: FloatTable,
    prices: Floats,
    stack: IntTable,
    uses: Floats,
) -> None:
    """Trace the cheapest trees back, and count in `uses` how often they use each arc variant.

    This only gives the subgradient, so it may stop short, after as many steps as the stack is long. An entry of
    the stack is a row, its class, and how often it counts. The class after the last is the last at its derived cost.
    """
    rows = rings.rows
    last = rings.values.shape[1] - 1
    size = 0
    for index in range(len(rings.steps)):
        summary = summaries[index]
        if rows[index].is_root:
            size = _push(
                stack, size, index, summary.best_class if summary.best <= summary.last_assumed else last, 1
            )
        if summary.last_derived < summary.last_assumed:
            size = _push(stack, size, index, summary.best_class if summary.best < 0 else -1, -1)
            size = _push(stack, size, index, last + 1, 1)
    for _ in range(len(stack)):
        if size == 0:
            break
        size -= 1
        index, load_class, times = stack[size, 0], stack[size, 1], stack[size, 2]
        row, summary = rows[index], summaries[index]
        if row.right >= 0:
            left_class, right_class = _split(rings, summaries, index, load_class)
            size = _push(stack, size, row.left, left_class, times)
            size = _push(stack, size, row.right, right_class, times)
        elif index == len(rows) - 1 or (load_class == 0 and row.is_optional and rings.values[index, 0] == 0):
            continue  # the empty tree, or an arc that is off
        elif load_class == last and summary.last_derived < summary.last_assumed:
            size = _push(stack, size, index, summary.best_class if summary.best < 0 else -1, times)
        else:
            load_class = min(load_class, last)
            best = row.first_arc_variant
            for other in range(row.first_arc_variant, row.stop_arc_variant):
                if terms[other, load_class] + prices[other] < terms[best, load_class] + prices[best]:
                    best = other
            uses[best] += times
            if load_class < last:
                class_below = load_class - row.weight
            elif summaries[row.left].last_assumed < summary.overflow:
                class_below = last
            else:
                class_below = _overflow(rings, index)[1]
            size = _push(stack, size, row.left, class_below, times)


@kernel
def _push(stack: np.ndarray, size: int, row: int, load_class: int, times: int) -> int:
    """Push an entry unless the stack is full or the class is -1, and return the new size."""
    if size < len(stack) and load_class >= 0:
        stack[size, 0], stack[size, 1], stack[size, 2] = row, load_class, times
        return size + 1
    return size


@kernel
def _split(rings: Rings, summaries: np.ndarray, index: int, load_class: int) -> tuple[int, int]:
    """Return the classes of the two rows that give a sum its value."""
    row, values = rings.rows[index], rings.values
    last = values.shape[1] - 1
    left, right, summary = summaries[row.left], summaries[row.right], summaries[index]
    if load_class < last:
        for share in range(load_class + 1):
            if values[row.left, share] + values[row.right, load_class - share] <= values[index, load_class]:
                return share, load_class - share
        return -1, -1
    if summary.overflow <= summary.last_assumed:
        return _overflow(rings, index)[1:]
    if left.best + right.last_assumed <= summary.last_assumed:
        return left.best_class, last
    return last, right.best_class if right.best <= right.last_assumed else last


PARTS = (sum_over_tree, cap_along_tree, fill_values, highest_voltages, price_steps, least_total, count_uses)
