"""The cut sets of a study with outages, as rules for the bounds of normal operation."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from grids import one_year
from outages import least_secure_cost, ring, two_rings

import pp_expansion as ppe
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.study import read_problem
from pp_expansion.solve import strategy
from pp_expansion.solve.bounds.cuts.cut_sets import Cut, with_cuts
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.run import Run, Settings
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.sizes import Sizes


def bounds(net, horizon):
    """Return that of the cut sets alone, that within them, and the cost of the plan that they start from."""
    study = read_problem(net, horizon)
    run = Run(with_security(study).problem, Settings(gap=1e-5, without_outages=study.problem))
    Search(run).converge([10] * 4, 4)
    assert run.has_plan
    engine = Proving(run, Sizes(run.problem))
    engine.relax_cut_sets()
    alone = run.bound
    strategy._prove_with_cut_sets(engine)
    return alone, run.bound, run.best.cost


def test_the_jobs_for_outages_and_the_exact_losses_add_up():
    net = ring((3.0,) * 3, open_line=2)
    ppe.create_candidate_line_upgrades(net, [0, 1, 2, 3], "new", 1e5)
    alone, within, cost = bounds(net, one_year(rules=ppe.Rules(n_minus_1=True), loss_price_per_mwh=300))
    assert alone < 0.97 * cost and within == pytest.approx(cost, rel=1e-4)


@pytest.mark.quick_for(seed=[])
@pytest.mark.parametrize("seed", range(0, 16, 2))
def test_the_bound_is_never_above_the_best_secure_plan(seed):
    net, horizon = two_rings(seed)
    least = least_secure_cost(net, 8760 * horizon.loss_price_per_mwh, horizon.rules.n_minus_1.max_steps)
    assert least == np.inf or bounds(net, horizon)[1] <= least * (1 + 1e-6)


def test_a_plan_that_keeps_a_cut_keeps_its_rule():
    net, random = ring(), np.random.default_rng(0)
    ppe.create_candidate_line_upgrades(net, [0, 1], "new", 1e5, job="both")
    ppe.create_candidate_line_upgrades(net, [0, 2, 2], "old", 1e5, mode="add")
    ppe.create_candidate_line_upgrade(net, 2, "new", 1e5)
    problem = read_problem(net, one_year()).problem
    problem = replace(problem, rules=problem.rules[:0], rule_limits=np.zeros(0), is_policy=np.zeros(0, bool))
    n_cut_off = 0
    for _ in range(30):
        weights = random.random(len(problem.variants)) * np.where(problem.variants["built"], 0.8, 0.1)
        ruled = with_cuts(problem, [Cut(0, weights)])
        for bits in itertools.product([0, 1], repeat=len(problem.investments)):
            units = np.array([bits])
            if all(
                np.array_equal(problem.without_orphaned_options(edge, units), units)
                for edge in range(len(problem.edges))
            ):
                is_kept = (ruled.rules @ units[0] <= ruled.rule_limits).all()
                assert is_kept or weights[problem.variants_built(units)].sum() < 1
                n_cut_off += not is_kept
    assert n_cut_off > 30
