"""When a step applies, and when it may start. The tables of `strategy.py` are written in these words."""

from __future__ import annotations

from pp_expansion.flow.features import is_large
from pp_expansion.solve.bounds.cuts.proof import can_be_cut
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.scheduler import Standing
from pp_expansion.solve.searching import Searching
from pp_expansion.solve.sizes import CLOSABLE, MOST_BRANCHED, MOST_RELAXED, QUICKLY_RELAXED, SLOWLY_RELAXED

Engine = Searching | Proving

_MOST_STAGES_AT_ONCE = 4
"""With more, the relaxation of them all takes longer than the MILPs of each."""


def outages(engine: Engine) -> bool:
    return engine.run.settings.without_outages is not None


def no_outages(engine: Engine) -> bool:
    return not outages(engine)


def by_vnd(engine: Engine) -> bool:
    return engine.run.settings.method == "vnd"


def plan(engine: Engine) -> bool:
    return engine.run.has_plan


def no_plan(engine: Engine) -> bool:
    return not engine.run.has_plan


def small(engine: Engine) -> bool:
    """Whether the whole MILP closes the study at once. With outages, that has a grid for each."""
    return not is_large(engine.run.problem) if outages(engine) else engine.sizes.is_small


def large(engine: Engine) -> bool:
    return not small(engine)


def only_switching(engine: Engine) -> bool:
    """Shaking then does better than annealing, and the load classes than the model's relaxations."""
    problem = engine.run.problem
    has_only_switches = not problem.buildable.any() and len(problem.ring_switches) > 0
    return no_outages(engine) and has_only_switches and large(engine)


def more_than_switching(engine: Engine) -> bool:
    return not only_switching(engine)


def storage_or_no_plan(engine: Engine) -> bool:
    """The search cannot schedule storage."""
    return not no_storage(engine) or no_plan(engine)


def no_storage(engine: Engine) -> bool:
    return not any(device.coupled for device in engine.run.problem.devices)


def closable_stages(engine: Engine) -> bool:
    return no_outages(engine) and large(engine) and engine.sizes.of_a_stage <= CLOSABLE


def quick_coarse_grid(engine: Engine) -> bool:
    return engine.sizes.coarse <= QUICKLY_RELAXED


def feeders_fit(engine: Engine) -> bool:
    """A study is left to the MILPs if they can prove anything, and close it at once or better than stand-ins could."""
    sizes, has_milps = engine.sizes, engine.run.problem.has_fixed_demand
    if outages(engine) or (has_milps and small(engine)) or not sizes.feeders:
        return False
    takes_all = all(grid.network and not grid.network.has_stand_ins for grid in sizes.feeders)
    return takes_all or not has_milps or sizes.largest > CLOSABLE


def feeders_keep_up(engine: Proving) -> bool:
    return engine.feeders_keep_up


def few_rings(engine: Engine) -> bool:
    return engine.sizes.open_points is not None


def many_rings(engine: Engine) -> bool:
    return not few_rings(engine)


def slow_relaxation(engine: Engine) -> bool:
    return min(engine.sizes.whole, engine.sizes.coarse) > SLOWLY_RELAXED


def classes_help(engine: Proving) -> bool:
    return engine.can_tighten_classes and (engine.classes_lead or only_switching(engine))


def relaxing_helps(engine: Proving) -> bool:
    """With one stage and a plan, the MILP that follows starts with the same relaxation."""
    sizes, n_stages = engine.sizes, engine.run.problem.n_stages
    is_next_anyway = n_stages == 1 and sizes.largest <= CLOSABLE and plan(engine)
    is_next_anyway |= n_stages > _MOST_STAGES_AT_ONCE and stages_help(engine)
    fits = large(engine) and min(sizes.whole, sizes.coarse) <= MOST_RELAXED
    return fits and engine.is_wide_open and not is_next_anyway


def stages_help(engine: Proving) -> bool:
    fits = no_outages(engine) and large(engine) and engine.sizes.of_a_stage <= MOST_BRANCHED
    return fits and engine.run.problem.n_stages > 1 and plan(engine) and engine.is_wide_open


def milp_helps(engine: Engine) -> bool:
    if outages(engine):
        return small(engine) or engine.run.settings.method == "milp"
    return engine.sizes.whole <= MOST_RELAXED and (engine.sizes.largest <= MOST_BRANCHED or no_plan(engine))


def ordinary_branches(engine: Engine) -> bool:
    return can_be_cut(engine.run.problem)


# When a proof may start beside the search. Else it waits until that has ended.


def soon(engine: Proving, standing: Standing) -> bool:
    return standing.has_head_start and engine.run.best is not None


def soon_with_plan(engine: Proving, standing: Standing) -> bool:
    return standing.has_head_start and plan(engine)


def once_calm(engine: Proving, standing: Standing) -> bool:
    return standing.is_calm and plan(engine)


def once_calm_if_closable(engine: Proving, standing: Standing) -> bool:
    """The root of a larger MILP cannot be paused, and would hold up the search."""
    return once_calm(engine, standing) and closable_stages(engine)
