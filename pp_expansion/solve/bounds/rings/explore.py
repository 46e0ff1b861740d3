"""The depth-first branch and bound: it prunes every plan that costs at least a goal, or finds one that costs less.

A branching node is pruned once its bound reaches the goal, and is otherwise split in two. Every plan of an opening
thus ends in something that was pruned, and the least bound of those is the opening's. That also holds where the
search runs out of steps or of depth: the branching node is then pruned with the bound that it has.

The choice of what to branch on only affects the speed. It goes by a score in MVA of how much the decision would
narrow the currents. Its weights are the best that were measured on several variants of mv_oberrhein.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.arrays import Floats, Ints
from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.flow.memory import Record
from pp_expansion.solve.bounds.rings.data import Grid, Memory, dot, higher
from pp_expansion.solve.bounds.rings.ranges import narrow_ranges, start_opening, update_liveness
from pp_expansion.solve.bounds.rings.relaxation import (
    can_hold_limit,
    estimate_flow,
    fix_by_reduced_cost,
    mark_live,
    restore_multipliers,
    save_multipliers,
    solve_relaxation,
    subgradient_step,
)

_FIRST_STEP_FACTOR = 2.0
"""The first subgradient step aims this many times as far as the goal."""
_STEP_DECAY = 0.8
"""Factor on the length of the subgradient steps, after each that does not raise the bound."""
_MOMENTUM = 0.5
"""Share of the last direction that a subgradient step keeps."""
_WAVERING_DECAY = 0.5
"""Factor on each arc's `wavering_cost` in each step."""
_LEAST_PROGRESS = 0.2
"""Share of the way to the goal that a step must gain to count as progress."""
_MOST_IDLE_STEPS = 3
"""Steps in a row without progress after which a branching node is split."""
_MOST_STEPS = 21
"""Steps in all after which a branching node is split."""
_MOST_LEAF_TRIES = 5
"""How often a branching node that cannot be split is bounded. It still gains from being narrowed again."""
_PLAN_SWEEPS = 5
"""Sweeps in which the power flow of a plan settles."""

# What can be branched on.
_NOTHING, _OPEN_POINT, _VARIANT, _LIVENESS, _TAP = range(5)

# The score of a decision is the power through its arc, times a weight.
_LEAST_SCORE = 1e-9
"""Added to each score, so that a decision on an arc without power is still taken."""
_LIVENESS_WEIGHT = 1e-3
"""Weight of whether an arc that need not be live is so."""
_MOST_RATIO_SPREAD = 0.02
"""The most that the ratios of an arc's variants add to the spread of its voltage."""
_FULL_WEIGHT = 0.01
"""Added to the weight of the variants where the current limit has a multiplier."""
_WAVERING_WEIGHT = 0.1
"""The most that is added where the relaxation wavers between variants."""
_CRITICAL_TAP_WEIGHT = 0.05
"""Weight of a tap changer that is at a limit."""
_PRICED_TAP_WEIGHT = 0.002
"""Weight of a tap changer whose voltage has a price."""
_IDLE_TAP_WEIGHT = 1e-4
"""Weight of a tap changer that is at no limit, and whose voltage has no price."""
_NEARLY_FULL = 0.9
"""Share of its highest squared current from which a tap changer counts as at its limit."""
_TYPICAL_TAP_STEP = 0.03
"""What one step of a tap changer is taken to change of the squared voltage."""


@part
def explore(grid: Grid, memory: Memory, todo: Ints, opening_bounds: Floats, steps: int) -> None:
    """Go on with the openings in `todo` for about so many steps. Each that is done raises its `opening_bounds`."""
    progress = memory.progress[0]
    while progress.opening < len(todo) and steps > 0:
        opening = todo[progress.opening]
        if progress.level < 0:
            start_opening(grid, memory, grid.openings[opening])
            progress.level = progress.steps = 0
            progress.pruned_bound = np.inf
            memory.bounds[0] = -np.inf
            _propagate(grid, memory, as_int(0))
        level = progress.level
        steps_before = progress.steps
        bound = (
            memory.bounds[level] if steps_before > progress.step_limit else _raise_bound(grid, memory, level)
        )
        steps -= progress.steps - steps_before

        if bound < progress.goal and progress.steps <= progress.step_limit and level + 1 < len(memory.bounds):
            if _branch(grid, memory, level, progress.goal - bound):
                memory.bounds[level + 1] = bound
                progress.level = level + 1
                progress.leaf_tries = 0
                continue
            progress.leaf_tries += 1
            if progress.leaf_tries < _MOST_LEAF_TRIES:
                continue
            progress.goal = bound  # nothing is left to decide, so no more can be proven

        # Prune the branching node. The level below holds its sibling.
        progress.leaf_tries = 0
        progress.pruned_bound = min(progress.pruned_bound, bound)
        progress.level = level - 1
        if level == 0:
            opening_bounds[opening] = max(opening_bounds[opening], progress.pruned_bound)
            progress.opening += 1


@part
def _propagate(grid: Grid, memory: Memory, level: int) -> bool:
    """Bring the ranges up to date. Returns False if the branching node holds no plan."""
    while update_liveness(grid, memory, level):
        if not narrow_ranges(grid, memory, level):
            return True
    return False


@kernel
def _raise_bound(grid: Grid, memory: Memory, level: int) -> float:
    """Take subgradient steps in a branching node for as long as they gain much, and return its bound."""
    progress = memory.progress[0]
    best = -np.inf
    are_ranges_stale = True
    idle_steps = 0
    step_factor = _FIRST_STEP_FACTOR
    for step in range(_MOST_STEPS):
        progress.steps += 1
        if are_ranges_stale and not _propagate(grid, memory, level):
            return np.inf
        bound = solve_relaxation(grid, memory, level)
        for index in range(progress.count):
            memory.arcs[index].wavering_cost *= _WAVERING_DECAY if step else 0.0
        if bound < progress.goal:
            mark_live(grid, memory, level)
            if estimate_flow(grid, memory, level, as_int(1)) < progress.goal:
                _keep_plan(grid, memory, level)
        idle_steps = 0 if bound > best + _LEAST_PROGRESS * (progress.goal - bound) else idle_steps + 1
        if bound > best:
            best = bound
            save_multipliers(memory, level)
        else:
            step_factor *= _STEP_DECAY
        memory.bounds[level] = max(memory.bounds[level], bound)
        if memory.bounds[level] >= progress.goal:
            break
        rise = step_factor * (progress.goal - memory.bounds[level])
        subgradient_step(grid, memory, level, rise, _MOMENTUM if step else 0.0)
        are_ranges_stale = fix_by_reduced_cost(memory, level, bound)
        if idle_steps >= _MOST_IDLE_STEPS:
            break
    restore_multipliers(memory, level)
    return memory.bounds[level]


@kernel
def _keep_plan(grid: Grid, memory: Memory, level: int) -> None:
    """Keep the relaxation's solution as the best plan, if it is still below the goal once its flow has settled."""
    progress = memory.progress[0]
    cost = np.inf
    for _ in range(_PLAN_SWEEPS):
        cost = estimate_flow(grid, memory, level, as_int(0))
    if cost < progress.goal:
        progress.plan_cost = cost
        progress.goal = cost - progress.tolerance
        for edge in range(len(memory.plan)):
            memory.plan[edge] = -1
        for index in range(1, progress.count):
            arc = memory.arcs[index]
            if arc.live:
                memory.plan[arc.edge] = arc.first + memory.variant_sets[level, index].chosen


@kernel
def _choose_decision(grid: Grid, memory: Memory, level: int, gap: float) -> tuple[float, int, int, int]:
    """Return the highest score of any open decision, its kind, its ring or arc, and the case of a tap.

    `gap` is what the bound lacks of the goal.
    """
    arcs = memory.arcs
    variant_sets = memory.variant_sets[level]
    open_ranges = memory.open_ranges[level]
    best = 0.0, _NOTHING, 0, 0
    for index in range(1, memory.progress[0].count):
        arc = arcs[index]
        if not (arc.possible and arcs[arc.parent].certain):
            continue
        power = spread = 0.0  # the spread is that of the voltage drop between the variants
        for case in range(len(grid.prices)):
            farthest = higher(-memory.flows[index, case].S_low, memory.flows[index, case].S_high)
            power = max(power, dot(farthest, farthest))
            spread = max(spread, dot(arc.z_high - arc.z_low, farthest))
        power = np.sqrt(power)

        open_range = open_ranges[arc.ring]
        allowed = variant_sets[index].allowed
        decision = best
        if not arc.certain and open_range.low < open_range.high:
            decision = power + _LEAST_SCORE, _OPEN_POINT, arc.ring, 0
        elif not arc.certain:
            decision = _LIVENESS_WEIGHT * power + _LEAST_SCORE, _LIVENESS, index, 0
        elif allowed & (allowed - 1):  # more than one bit
            ratio_spread = arc.send_high * arc.receive_high / (arc.send_low * arc.receive_low) - 1
            spread += min(ratio_spread, _MOST_RATIO_SPREAD)
            wavering = min(arc.wavering_cost / gap, 1.0)
            weight = 2 * spread + _FULL_WEIGHT * arc.is_full + _WAVERING_WEIGHT * wavering
            decision = power * weight + _LEAST_SCORE, _VARIANT, index, 0
        if decision[0] > best[0]:
            best = decision

        if arc.certain and arc.is_tapped:
            for case in range(len(grid.prices)):
                state, flow = memory.state[level, index, case], memory.flows[index, case]
                weight = _tap_weight(memory.tapped[index, case], grid.buses[arc.node], state, flow, gap)
                score = power * weight + _LEAST_SCORE
                if state.tap_low < state.tap_high and score > best[0]:
                    best = score, _TAP, index, case
    for ring in range(1, len(open_ranges)):
        if open_ranges[ring].low < open_ranges[ring].high and best[1] == _NOTHING:
            best = _LEAST_SCORE, _OPEN_POINT, ring, 0
    return best


@kernel
def _tap_weight(circuit: Record, bus: Record, state: Record, flow: Record, gap: float) -> float:
    """Return the weight of branching on a tap position in one case."""
    if flow.l > _NEARLY_FULL * circuit.max_l:
        return _CRITICAL_TAP_WEIGHT
    weight = _PRICED_TAP_WEIGHT if flow.price_behind else _IDLE_TAP_WEIGHT
    if can_hold_limit(circuit, bus, state, flow.price_behind):
        # Every year has such a tap, and one whose whole steps cost little can wait.
        weight += _CRITICAL_TAP_WEIGHT * min(abs(flow.price_behind) * _TYPICAL_TAP_STEP / gap, 1.0) ** 2
    return weight


@part
def _branch(grid: Grid, memory: Memory, level: int, gap: float) -> bool:
    """Split a branching node in two. Returns False if nothing is left to decide.

    The child to try first goes on the next level, and the other takes the place of its parent.
    """
    _, kind, subject, case = _choose_decision(grid, memory, level, gap)
    if kind == _NOTHING:
        return False
    for index in range(memory.progress[0].count):
        memory.variant_sets[level + 1, index] = memory.variant_sets[level, index]
        for each_case in range(len(grid.prices)):
            memory.state[level + 1, index, each_case] = memory.state[level, index, each_case]
    for ring in range(memory.open_ranges.shape[1]):
        memory.open_ranges[level + 1, ring] = memory.open_ranges[level, ring]

    if kind == _OPEN_POINT:  # first the half with the relaxation's choice
        lower_half, upper_half = memory.open_ranges[level + 1, subject], memory.open_ranges[level, subject]
        middle = (lower_half.low + lower_half.high) // 2
        if lower_half.chosen > middle:
            lower_half, upper_half = upper_half, lower_half
        lower_half.high, upper_half.low = middle, middle + 1
    elif kind == _VARIANT:  # first the relaxation's choice alone
        variant_set = memory.variant_sets[level, subject]
        memory.variant_sets[level + 1, subject].allowed = 1 << variant_set.chosen
        variant_set.allowed &= ~(1 << variant_set.chosen)
    elif kind == _LIVENESS:  # first dead
        memory.variant_sets[level + 1, subject].allowed = 0
        memory.variant_sets[level, subject].required = True
    else:  # first the extreme tap position that the price prefers
        extreme, rest = memory.state[level + 1, subject, case], memory.state[level, subject, case]
        if memory.flows[subject, case].price_behind > 0:
            extreme.tap_high, rest.tap_low = extreme.tap_low, extreme.tap_low + 1
        else:
            extreme.tap_low, rest.tap_high = extreme.tap_high, extreme.tap_high - 1
    return True
