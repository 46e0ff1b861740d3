"""The sequence of work follows from the study and the seed. Limits only cut it, and threads do not change it."""

import itertools
import math
import threading

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, THIN, empty_net, feeder, holds, ladder, one_year, plan, random_study
from outages import two_rings
from rings import region

import pp_expansion as ppe
from pp_expansion.core import clock
from pp_expansion.solve import scheduler, sizes
from pp_expansion.solve.search import rounds

TABLES = ("investments", "switching", "costs", "dispatch", "restorations")


def assert_same(one, other):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)
    assert (one.work, one.bound, one.status) == (other.work, other.bound, other.status)
    assert one.steps[["step", "work"]].equals(other.steps[["step", "work"]])


def two_grids(seed):
    random, net = np.random.default_rng(seed), empty_net()
    for _ in range(2):
        buses = pp.create_buses(net, 5, 20.0)
        pp.create_ext_grid(net, buses[0])
        lines = pp.create_lines(net, buses, np.roll(buses, 1), random.uniform(1, 5, 5), THIN, switchable=True)
        net.line.at[lines[1], "in_service"] = False
        pp.create_loads(net, buses[1:], random.uniform(2, 3.4))
        ppe.create_candidate_line_upgrades(net, lines, THICK, 1.5e5)
    return net, ppe.Horizon([2030, 2035], 2040, 0.05, 0.03, loss_price_per_mwh=90)


def ladder_in_stages(seed):
    return ladder(6 + seed)[0], ppe.Horizon([2030, 2035], 2040, 0.05, 0.05, loss_price_per_mwh=100)


@pytest.fixture
def crowded(monkeypatch):
    """Small studies take the steps of large ones, and the engines work side by side from the start."""
    monkeypatch.setattr(sizes, "SMALL", 0)
    monkeypatch.setattr(scheduler, "_HEAD_START", 0)
    monkeypatch.setattr(scheduler, "_TURN", 20_000)


@pytest.mark.quick_for(method=["auto"])
@pytest.mark.parametrize(
    ("make", "seed", "method"),
    [
        pytest.param(random_study, 0, "auto", marks=pytest.mark.long),
        (ladder_in_stages, 1, "auto"),
        (two_grids, 2, "auto"),
        (two_rings, 1, "auto"),
        (random_study, 1, "milp"),
        (ladder_in_stages, 0, "vnd"),
        (random_study, 4, "benders"),
    ],
)
def test_a_replay_gives_the_same_plan_and_more_work_never_a_dearer_one(crowded, make, seed, method):
    net, horizon = make(seed)

    def planned(work_limit, threads):
        return plan(
            net, horizon, method=method, seed=seed, work_limit=work_limit, threads=threads, inplace=False
        )

    longest = planned(700_000, 2)
    assert_same(planned(longest.work, 1), longest)
    first = longest.steps.work.cumsum()[longest.steps.cost.notna()].iloc[0]
    costs = [longest.cost]
    for limit in sorted(np.random.default_rng(seed).integers(first, longest.work, 2), reverse=True):
        try:
            shorter = planned(int(limit), 3)
        except ppe.NoPlanFound as error:
            assert "work_limit" in str(error)
            break
        assert shorter.stopped_by == "work_limit" and shorter.work <= limit
        assert shorter.history.cost.dropna().isin(longest.history.cost).all()
        costs.append(shorter.cost)
    assert all(more <= less * (1 + 1e-7) for more, less in itertools.pairwise(costs))


def test_the_master_over_feeders_repeats_itself(crowded, monkeypatch):
    monkeypatch.setattr(sizes.Sizes, "open_points", None)
    net, horizon = two_grids(2)
    first = plan(net, horizon, work_limit=1_500_000, threads=2, inplace=False)
    assert first.steps.set_index("step").work["whole feeders"].sum() > 50_000
    assert_same(plan(net, horizon, work_limit=first.work, threads=1, inplace=False), first)


@pytest.mark.quick_for(readings=[300])
@pytest.mark.parametrize("readings", [300, 500])
def test_a_run_that_the_clock_has_ended_says_how_to_repeat_it(crowded, monkeypatch, readings):
    net, horizon = ladder_in_stages(3)
    with monkeypatch.context() as patch:
        ticks = itertools.count()
        patch.setattr(clock, "now", lambda: next(ticks) * 100 / readings)
        cut = plan(net, horizon, time_limit_s=100, inplace=False)
    assert cut.stopped_by == "time_limit" and f"work_limit={cut.work} " in str(cut)
    again = plan(net, horizon, work_limit=cut.work, threads=1, inplace=False)
    assert_same(again, cut)
    assert again.stopped_by == "work_limit" and "work_limit=" not in str(again)


def test_the_path_for_very_large_grids_repeats_itself(monkeypatch):
    monkeypatch.setattr(rounds, "VAST_GRID", 100)
    monkeypatch.setattr(scheduler, "_EARLY_THINNING", 1)
    monkeypatch.setattr(rounds, "stands_alone", lambda problem, backbone: True)
    mended, mend = [], rounds.Search._mend_sized
    monkeypatch.setattr(rounds.Search, "_mend_sized", lambda *arguments: mended.append(1) or mend(*arguments))
    net, horizon = region(0)
    one, other = (plan(net, horizon, work_limit=3_000_000, threads=count, inplace=False) for count in (1, 2))
    assert_same(one, other)
    assert mended and one.history.cost.nunique() > 1 and holds(one.net(2039))


def test_no_thread_outlives_a_run_that_is_cut_short_on_one_core(crowded):
    before = set(threading.enumerate())
    assert plan(*ladder_in_stages(3), work_limit=300_000, threads=1).stopped_by == "work_limit"
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()


def test_a_series_is_replayed_by_its_work_too():
    net, horizon = feeder([5]), one_year({"hours": [8760]}, loss_price_per_mwh=1)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)
    times = pd.date_range("2025-01-01", periods=48, freq="h")
    series = pd.DataFrame({"load": np.where(np.arange(48) == 10, 1.5, 1.0)}, times)
    first = plan(net, horizon, series=series, inplace=False)
    assert len(first.investments) == 1 and first.stopped_by == "gap"
    assert_same(plan(net, horizon, series=series, work_limit=first.work, inplace=False), first)
    with pytest.raises(ppe.NoPlanFound, match="work_limit"):
        plan(net, horizon, series=series, work_limit=first.work - 1, inplace=False)


def test_the_work_and_the_cause_of_the_stop_are_stored(tmp_path):
    result = plan(*random_study(0), method="tabu")
    assert result.stopped_by == "nothing_left" and result.work >= result.steps.work.sum() > 0
    result.save(tmp_path)
    loaded = ppe.load_result(tmp_path)
    assert (loaded.work, loaded.stopped_by) == (result.work, "nothing_left")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("threads", 0),
        ("threads", 1.5),
        ("threads", "all"),
        ("work_limit", -1),
        ("work_limit", "much"),
        ("work_limit", math.nan),
    ],
)
def test_threads_and_work_must_be_counts(name, value):
    with pytest.raises(ppe.InvalidInput, match=rf"{name}.*must be a"):
        plan(feeder(), one_year(), **{name: value})
