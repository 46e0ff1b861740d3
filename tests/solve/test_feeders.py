"""The proof over whole feeders against enumeration."""

import functools
import itertools
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from feeder_nets import FIRST_DIMMED, FIRST_UNUSUAL, OFFERS, SHARES, UNUSUAL, features_of
from feeders import enumerated_study, rises_pu
from grids import feeder, one_year, two_bus_loss_mw

from pp_expansion.core import meter
from pp_expansion.core.compiling import load_parts
from pp_expansion.network.study import read_problem
from pp_expansion.solve.feeders import proof
from pp_expansion.solve.feeders.grid import layout, network
from pp_expansion.solve.feeders.master.column_generation import ColumnGeneration
from pp_expansion.solve.feeders.master.master import Master
from pp_expansion.solve.feeders.master.program import Stabilisation
from pp_expansion.solve.feeders.subproblem import pricer
from pp_expansion.solve.feeders.subproblem.watched import NO_RISE, Limit
from pp_expansion.solve.run import Run, Settings

SEEDS, QUICK_SEEDS = range(300), range(10)
UNUSUAL_SEEDS = range(FIRST_UNUSUAL, FIRST_UNUSUAL + 15 * len(UNUSUAL))
DIMMED_SEEDS = range(FIRST_DIMMED, FIRST_DIMMED + 40)
ALL_SEEDS = [*SEEDS, *UNUSUAL_SEEDS, *DIMMED_SEEDS]
ALL_QUICK_SEEDS = [*QUICK_SEEDS[:5], *UNUSUAL_SEEDS[: len(UNUSUAL) : 4], FIRST_DIMMED]
MOST_WORK = 300_000


def proven(problem, start):
    """Return the run after a proof that knows only this plan."""
    run = Run(problem, Settings(gap=1e-4))
    run.offer(run.flow.run(start.decision, start.dispatch))
    assert run.has_plan
    with suppress(meter.Stopped), meter.until(math.inf, MOST_WORK):
        list(proof.FeederProof(run, network.network_of(problem)).rounds())
    return run


@functools.cache
def proven_from_a_dear_plan(seed):
    study = enumerated_study(seed)
    return proven(study.problem, study.dear)


def assert_bound_holds(run, plan):
    assert -math.inf < run.bound <= plan.cost + 1e-7 * abs(plan.cost) + 1e-4


def without_room(problem, plan):
    """Move the limits on voltage and rise, and the rating of all that is loaded, to where the plan just keeps them."""
    nodes, limits = problem.nodes.copy(), problem.limits.copy()
    is_fed = np.isfinite(plan.v).any(axis=0) & ~problem.is_infeed
    nodes["v_min"][is_fed] = np.nanmin(plan.v[:, is_fed], axis=0) - 1e-9
    nodes["v_max"][is_fed] = np.nanmax(plan.v[:, is_fed], axis=0) + 1e-9
    if plan.rises.size:
        rises = rises_pu(problem, plan)
        nodes["most_rise"] = np.where(np.isnan(rises), nodes["most_rise"], np.maximum(rises, 0) + 1e-7)

    standing = problem.variants_built(plan.decision.units)[problem.cases["stage"]]
    loadings = np.zeros(len(problem.variants))
    np.maximum.at(loadings, standing, plan.flows["loading"])
    for variant, loading in zip(problem.variants, loadings, strict=True):
        if loading > 0.01:
            limits["terms"][variant["first_limit"] : variant["stop_limit"]] /= (loading + 1e-8) ** 2
    return replace(problem, nodes=nodes, limits=limits)


def bound_of_only(problem, plan):
    grid = network.network_of(problem)
    levels = [NO_RISE, *np.unique(problem.nodes["level"][grid.problem.nodes["most_rise"] > 0]).tolist()]
    limits = [
        [Limit(case, level) for case in problem.cases_of(number)[:4].tolist() for level in levels]
        for number in range(problem.n_stages)
    ]
    load_parts(pricer.PRICING_PARTS)
    master = Master(grid, limits, plan, money := abs(plan.cost) + 1)
    standing = np.vstack([np.minimum(plan.decision.units, 1), np.ones_like(plan.decision.units[:1])])
    starts, arcs = np.diff(standing, axis=0, prepend=0) > 0, np.repeat(plan.decision.closed, 2, axis=1)
    if not master.enter(replace(master.root, starts=starts, arcs=arcs)):
        return math.inf
    generation = ColumnGeneration(
        master, Stabilisation(master.first_duals, money, 1e-3), master.add_plan(plan), 16
    )
    return max(itertools.islice(generation.bounds(lambda value: 1e-6 * money), 8))


def test_every_feature_occurs():
    assert set().union(*map(features_of, ALL_SEEDS)) == {*SHARES, *OFFERS, *UNUSUAL}


@pytest.mark.quick_for(seed=ALL_QUICK_SEEDS)
@pytest.mark.parametrize("seed", ALL_SEEDS)
def test_the_bound_is_never_above_the_optimum(seed):
    assert_bound_holds(proven_from_a_dear_plan(seed), enumerated_study(seed).cheapest)


@pytest.mark.quick_for(seed=ALL_QUICK_SEEDS)
@pytest.mark.parametrize("seed", ALL_SEEDS)
def test_a_plan_that_meets_all_its_limits_is_not_lost(seed):
    """Any range of power or voltage that is too narrow rules it out."""
    study = enumerated_study(seed)
    run = proven(without_room(study.problem, study.cheapest), study.cheapest)
    assert_bound_holds(run, study.cheapest)


@pytest.mark.quick_for(seed=ALL_QUICK_SEEDS)
@pytest.mark.parametrize("seed", ALL_SEEDS)
def test_the_bound_of_a_single_plan_is_not_above_its_cost(seed):
    """With nothing left to choose, the ranges are narrowest, and every limit is watched."""
    study = enumerated_study(seed)
    for plan in (study.cheapest, study.dear):
        problem = without_room(study.problem, plan)
        assert bound_of_only(problem, plan) <= plan.cost + 1e-7 * abs(plan.cost) + 1e-4


@pytest.mark.quick_for(seed=QUICK_SEEDS[:4])
@pytest.mark.parametrize("seed", SEEDS[:100])
def test_the_bound_holds_when_labels_are_merged(seed, monkeypatch):
    monkeypatch.setattr(pricer, "FIRST_LABELS", 2)
    monkeypatch.setattr(proof, "FIRST_LABEL_CAP", 2)
    study = enumerated_study(seed)
    assert_bound_holds(proven(study.problem, study.dear), study.cheapest)


LV_SEEDS = [seed for seed in SEEDS if "new station" in features_of(seed)]


@pytest.mark.quick_for(seed=LV_SEEDS[:1])
@pytest.mark.parametrize("seed", LV_SEEDS)
def test_the_bound_holds_when_each_stage_sizes_the_lv_grids(seed, monkeypatch):
    monkeypatch.setattr(layout.Layout, "_edges_sized_by_stage", lambda self: self._problem.edges["is_new"])
    study = enumerated_study(seed)
    assert_bound_holds(proven(study.problem, study.dear), study.cheapest)


@pytest.mark.quick_for(seeds=[QUICK_SEEDS])
@pytest.mark.parametrize("seeds", [QUICK_SEEDS, SEEDS], ids=["few", "all"])
def test_the_optimum_is_usually_found_and_nearly_proven(seeds):
    """Both are measured in what the optimum saves on the dear plan, since energy can dwarf all other costs."""
    excesses, gaps = [], []
    for seed in seeds:
        study, run = enumerated_study(seed), proven_from_a_dear_plan(seed)
        saving = study.dear.cost - study.cheapest.cost
        excesses.append((run.best.cost - study.cheapest.cost) / saving)
        gaps.append((study.cheapest.cost - run.bound) / saving)
    assert np.quantile(excesses, 0.8) < 1e-3
    assert np.median(gaps) < 0.02


def test_rounding_in_an_inverters_power_rules_out_no_feeder():
    study = enumerated_study(next(seed for seed in SEEDS if "cos phi offer" in features_of(seed)))
    profiles = study.problem.profiles.copy()
    profiles["p_min"] = profiles["p_max"] + 1e-15
    problem = replace(study.problem, devices=study.problem.devices_with(profiles))
    assert problem.devices
    assert_bound_holds(proven(problem, study.dear), study.cheapest)


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.filterwarnings("error")
def test_limits_that_are_as_good_as_none_still_give_a_bound(seed):
    study = enumerated_study(seed)
    nodes, limits = study.problem.nodes.copy(), study.problem.limits.copy()
    nodes["v_min"], nodes["v_max"] = 1e-4, 100.0
    limits["terms"] *= 1e-12
    assert_bound_holds(proven(replace(study.problem, nodes=nodes, limits=limits), study.dear), study.cheapest)


def test_a_grid_of_busbars_alone_is_proven():
    problem = read_problem(feeder([4.0]), one_year(loss_price_per_mwh=80)).problem
    run = Run(problem)
    run = proven(problem, run.evaluate(run.untouched()))
    assert run.bound == pytest.approx(80 * 8760 * two_bus_loss_mw(4.0), rel=1e-4)
