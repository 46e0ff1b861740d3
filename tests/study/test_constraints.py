"""The user's constraints on what is built are kept by every method, and by its bound."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from grids import built, feeder, one_year, plan
from outages import ring

import pp_expansion as ppe
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.study import read_problem
from pp_expansion.solve import sizes
from pp_expansion.solve.bounds.capacity import lacks_capacity
from pp_expansion.solve.bounds.cuts.proof import CutProof
from pp_expansion.solve.formulation.user_rules import with_user_rules
from pp_expansion.solve.run import Run, Settings

YEARS = [2030, 2033]


def with_random_constraints(seed):
    """Return a ring with five offers, two constraints with any signs, and the function that tests a plan for them."""
    random = np.random.default_rng(seed)
    net = ring(random.uniform(2.8, 3.6, 3), open_line=2, r_ohm=random.choice([0.5, 3.0]))
    ppe.create_candidate_line_upgrades(net, [0, 0, 1, 3], "new", random.uniform(2e4, 2e5, 4))
    ppe.create_candidate_line(net, 0, 2, 1.0, "old", random.uniform(5e4, 2e5))
    weights = random.integers(-1, 2, (2, 5, 2)) * (random.random((2, 5, 2)) < 0.5)
    weights[:, 0, 1], limits = random.choice([-1, 1], 2), random.integers(-1, 2, 2)

    def add(model):
        model.mine = pyo.ConstraintList()
        for row, limit in zip(weights.tolist(), limits.tolist(), strict=True):
            terms = (
                row[at][stage] * model.built["line", at, YEARS[stage]] for at in range(5) for stage in (0, 1)
            )
            model.mine.add(sum(terms) <= limit)

    def keeps(years):
        standing = np.array([[bool(year) and year <= start for start in YEARS] for year in years])
        return ((weights * standing).sum(axis=(1, 2)) <= limits).all()

    return net, add, keeps


@pytest.mark.quick_for(seed=[])
@pytest.mark.parametrize("seed", range(30))
def test_the_plan_is_the_cheapest_that_keeps_them(seed, monkeypatch):
    if seed % 3 == 0:  # the master over feeders and the other bounds of large grids
        monkeypatch.setattr(sizes, "SMALL", 0)
    net, add, keeps = with_random_constraints(seed)
    horizon, least = ppe.Horizon(YEARS, 2035, 0.05, 0.03, loss_price_per_mwh=30 * (seed % 2)), np.inf
    prices = net.candidate_line.cost.to_numpy()
    timelines = [
        timeline
        for timeline in itertools.product([0, *YEARS], repeat=5)
        if keeps(timeline) and not (timeline[0] and timeline[1])
    ]
    for years in sorted(timelines, key=lambda timeline: prices @ np.sign(timeline)):
        if prices @ np.sign(years) / 1.05**3 < least:
            rows = [{"year": year, "kind": "line", "candidate": at} for at, year in enumerate(years) if year]
            result = ppe.evaluate(net, horizon, rows)
            least = min(least, np.inf if result.status == "invalid" else result.cost)
    if least == np.inf:
        with pytest.raises((ppe.PlanningInfeasible, ppe.NoPlanFound)):
            plan(net, horizon, constraints=add)
        return
    result = plan(net, horizon, constraints=add)
    years = dict(zip(result.investments.candidate, result.investments.year, strict=True))
    assert keeps([years.get(at, 0) for at in range(5)])
    assert result.cost == pytest.approx(least, rel=1e-5) and result.gap < 1e-3


def at_least_the_second(model):
    model.wanted = pyo.Constraint(expr=model.built["line", 1, 2030] >= 1)


def test_a_method_without_a_model_keeps_them_or_says_that_it_cannot():
    net = feeder((4.0, 4.0))
    ppe.create_candidate_line_upgrades(net, [0, 1], "new", 1e5)
    result = plan(net, one_year(), constraints=at_least_the_second, method="tabu")
    assert built(result) == [(2030, "line", 0, 1), (2030, "line", 1, 1)]

    def always_closed(model):
        model.closed_line = pyo.Constraint(expr=model.closed[0, 2030] == 1)

    with pytest.raises(ppe.InvalidInput, match='method "tabu" keeps only linear constraints'):
        plan(net, one_year(), constraints=always_closed, method="tabu")


def test_the_constraint_that_leaves_no_plan_is_named():
    def forbid(model):
        model.not_the_cable = pyo.Constraint(expr=model.built["line", 0, 2030] == 0)

    net = feeder((8.0,))
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e5)
    with pytest.raises(ppe.PlanningInfeasible, match="your constraint not_the_cable"):
        plan(net, one_year(), constraints=forbid)


def only_with_a_generator(model):
    model.both = pyo.Constraint(expr=model.built["line", 0, 2030] <= model.built["dg", 0, 2030])


def test_a_cable_that_may_come_only_with_a_device_is_no_proof_that_the_ratings_cannot_do():
    net = feeder((8.0,))
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e5)
    ppe.create_candidate_dg(net, 1, 0.01, 1e3, "pv")
    problem = with_constraints(read_problem(net, one_year()), only_with_a_generator)
    assert not lacks_capacity(Run(problem))


def two_of_the_three(model):
    model.two = pyo.Constraint(expr=sum(model.built["line", row, 2030] for row in range(3)) >= 2)


@pytest.mark.parametrize(
    ("constraints", "least"), [(only_with_a_generator, 101e3), (two_of_the_three, 210e3)]
)
def test_the_cut_sets_prove_no_more_than_the_cheapest_plan_that_keeps_them(constraints, least):
    """Without line 3 the ring overloads line 0 alone, which has a cheap and a dear upgrade on offer."""
    net = ring((3.3, 2.3, 2.5), open_line=2)
    net.line.loc[3, "max_i_ka"] = 1.0
    ppe.create_candidate_line_upgrades(net, [0, 1, 2, 0], "new", [1e5, 1.1e5, 1.2e5, 5e5])
    ppe.create_candidate_dg(net, 1, 0.01, 1e3, "pv")
    horizon = one_year(rules=ppe.Rules(n_minus_1=True))
    run = Run(with_constraints(with_security(read_problem(net, horizon)), constraints), Settings(gap=1e-6))
    run.offer(run.evaluate(run.untouched()))
    proof = CutProof(run)
    proof.relax()
    proof.close()
    assert 0.99e5 < run.bound <= least
    assert plan(net, horizon, constraints=constraints).cost == pytest.approx(least)


def with_constraints(study, constraints):
    investments = {key: number for key, (number, _) in study.investments.by_row.items()}
    return with_user_rules(study.problem, investments, {}, constraints)
