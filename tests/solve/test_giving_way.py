"""When the master over feeders leaves the proof to the other relaxations, and when it goes on after them."""

import pytest
from grids import feeder, one_year

from pp_expansion.core import meter
from pp_expansion.network.study import read_problem
from pp_expansion.solve import proving
from pp_expansion.solve.run import Run
from pp_expansion.solve.sizes import Sizes

REVIEW = proving._FIRST_REVIEW
MOST_ROUNDS = 16


def engine_whose_master_has(monkeypatch, gap_after):
    """Each of its rounds is as much work as the first review waits for, and leaves `gap_after(rounds so far)`."""
    problem = read_problem(feeder([4.0]), one_year(loss_price_per_mwh=80)).problem
    run = Run(problem)
    run.offer(run.evaluate(run.untouched()))
    taken = []

    class Master:
        def __init__(self, run, network):
            self.bound = 0.0

        def rounds(self):
            for number in range(1, MOST_ROUNDS + 1):
                meter.count(REVIEW)
                taken.append(number)
                self.bound = run.best.cost * (1 - gap_after(number))
                run.prove(self.bound)
                yield

    monkeypatch.setattr(proving, "FeederProof", Master)
    return proving.Proving(run, Sizes(problem)), taken


@pytest.mark.parametrize(
    ("gap_after", "n_rounds"),
    [(lambda n: 0.1, MOST_ROUNDS), (lambda n: 0.9 / n, MOST_ROUNDS), (lambda n: 0.6 - 0.01 * n, 2)],
    ids=["narrow", "closing", "wide and slow"],
)
def test_it_gives_way_only_if_a_wide_gap_closes_slowly(monkeypatch, gap_after, n_rounds):
    engine, taken = engine_whose_master_has(monkeypatch, gap_after)
    engine.prove_by_feeders_at_first()
    assert len(taken) == n_rounds
    engine.prove_by_feeders()
    assert taken == list(range(1, MOST_ROUNDS + 1))


@pytest.mark.parametrize(("others_gap", "goes_on"), [(0.14, True), (0.05, False)])
def test_it_gives_way_to_a_better_bound_and_goes_on_unless_that_is_far_ahead(
    monkeypatch, others_gap, goes_on
):
    engine, taken = engine_whose_master_has(monkeypatch, lambda n: 0.15)
    engine.run.prove(engine.run.best.cost * (1 - others_gap))
    engine.prove_by_feeders_at_first()
    assert taken == [1]
    assert engine.feeders_keep_up == goes_on
