"""When a step applies, and when it may start. The tables of `strategy.py` are written in these words."""

from __future__ import annotations

from pp_expansion.solve.bounds.cuts.proof import can_be_cut
from pp_expansion.solve.outages import has_many_outages
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.scheduler import SearchStatus
from pp_expansion.solve.searching import Searching
from pp_expansion.solve.sizes import CLOSABLE, MOST_BRANCHED, MOST_RELAXED, QUICKLY_RELAXED, SLOWLY_RELAXED

Engine = Searching | Proving

_MOST_STAGES_AT_ONCE = 4
"""With more stages, the relaxation of them all takes longer than the MILPs of each."""


def outages(engine: Engine) -> bool:
    return engine.run.settings.without_outages is not None


def no_outages(engine: Engine) -> bool:
    return not outages(engine)


def by_vnd(engine: Engine) -> bool:
    return engine.run.settings.method == "vnd"


def valid_plan(engine: Engine) -> bool:
    return engine.run.has_plan


def no_valid_plan(engine: Engine) -> bool:
    return not engine.run.has_plan


def small_model(engine: Engine) -> bool:
    """Whether the whole MILP closes the study at once. With outages, that MILP has a grid for each."""
    if outages(engine):
        return not has_many_outages(engine.run.problem)
    return engine.sizes.is_small


def large_model(engine: Engine) -> bool:
    return not small_model(engine)


def only_switching(engine: Engine) -> bool:
    """Whether a large model without outages has nothing to build, and only open points to choose.

    Shaking then does better than annealing, and the load classes do better than the model's relaxations.
    """
    problem = engine.run.problem
    has_only_switches = not problem.buildable.any() and len(problem.ring_switches) > 0
    return no_outages(engine) and has_only_switches and large_model(engine)


def more_than_switching(engine: Engine) -> bool:
    return not only_switching(engine)


def no_storage(engine: Engine) -> bool:
    return not any(device.coupled for device in engine.run.problem.devices)


def storage_or_no_valid_plan(engine: Engine) -> bool:
    """Whether the search needs the help of MILPs early. It cannot schedule storage."""
    return not no_storage(engine) or no_valid_plan(engine)


def closable_stages(engine: Engine) -> bool:
    """Whether a large model without outages has stages whose MILPs can be closed."""
    return no_outages(engine) and large_model(engine) and engine.sizes.of_a_stage <= CLOSABLE


def quick_coarse_grid(engine: Engine) -> bool:
    return engine.sizes.coarse <= QUICKLY_RELAXED


def feeders_fit(engine: Engine) -> bool:
    """Whether the master over feeders is to take the study.

    It is left to the MILPs if they can prove anything, and close it at once or better than the master's stand-ins.
    """
    sizes = engine.sizes
    milps_can_prove = engine.run.problem.has_fixed_demand
    if outages(engine) or (milps_can_prove and small_model(engine)) or not sizes.feeders:
        return False
    takes_all_exactly = all(grid.network and not grid.network.has_stand_ins for grid in sizes.feeders)
    return takes_all_exactly or not milps_can_prove or sizes.largest > CLOSABLE


def feeders_keep_up(engine: Proving) -> bool:
    return engine.feeders_keep_up


def few_rings(engine: Engine) -> bool:
    """Whether the open points of the rings can be enumerated."""
    return engine.sizes.open_points is not None


def many_rings(engine: Engine) -> bool:
    return not few_rings(engine)


def slow_relaxation(engine: Engine) -> bool:
    return min(engine.sizes.whole, engine.sizes.coarse) > SLOWLY_RELAXED


def classes_help(engine: Proving) -> bool:
    """Whether tightening the bound by load classes is likely to raise the run's."""
    return engine.can_tighten_classes and (engine.classes_lead or only_switching(engine))


def relaxing_helps(engine: Proving) -> bool:
    """Whether the conic relaxation is affordable, may raise the bound, and is not better left to the MILPs."""
    sizes = engine.sizes
    n_stages = engine.run.problem.n_stages
    # With one stage and a valid plan, the whole MILP starts with the same relaxation.
    milp_follows = n_stages == 1 and sizes.largest <= CLOSABLE and valid_plan(engine)
    stages_are_quicker = n_stages > _MOST_STAGES_AT_ONCE and stages_help(engine)
    fits = large_model(engine) and min(sizes.whole, sizes.coarse) <= MOST_RELAXED
    return fits and engine.models_can_add and not (milp_follows or stages_are_quicker)


def stages_help(engine: Proving) -> bool:
    """Whether a MILP of each stage is affordable, and may raise the bound."""
    fits = no_outages(engine) and large_model(engine) and engine.sizes.of_a_stage <= MOST_BRANCHED
    return fits and engine.run.problem.n_stages > 1 and valid_plan(engine) and engine.models_can_add


def milp_helps(engine: Engine) -> bool:
    """Whether the whole MILP is to be attempted. Without a valid plan, a larger one is."""
    if outages(engine):
        return small_model(engine) or engine.run.settings.method == "milp"
    sizes = engine.sizes
    return sizes.whole <= MOST_RELAXED and (sizes.largest <= MOST_BRANCHED or no_valid_plan(engine))


def ordinary_branches(engine: Engine) -> bool:
    """Whether the bound by cut sets can take the grid."""
    return can_be_cut(engine.run.problem)


# When a proof may start beside the search. Else it waits until the search has ended.


def soon(engine: Proving, status: SearchStatus) -> bool:
    return status.has_had_head_start and engine.run.best is not None


def soon_with_valid_plan(engine: Proving, status: SearchStatus) -> bool:
    return status.has_had_head_start and valid_plan(engine)


def once_stalled(engine: Proving, status: SearchStatus) -> bool:
    return status.has_stalled and valid_plan(engine)


def once_stalled_if_closable(engine: Proving, status: SearchStatus) -> bool:
    """A larger MILP waits for the search's end. Its root cannot be paused, and would hold up the search."""
    return once_stalled(engine, status) and closable_stages(engine)
