"""Time limits and Ctrl-C cut a call short. The clock moves only when a test says so."""

import _thread
import signal
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from grids import auto_with, feeder, one_year, plan, random_study

import pp_expansion as ppe
from pp_expansion.core import meter, progress
from pp_expansion.solve.searching import Searching
from pp_expansion.study import check_time, hosting, reasons, waiting
from pp_expansion.study.series import replay


def taking(seconds, clock, function):
    def slow(*arguments, **options):
        clock.seconds += seconds
        return function(*arguments, **options)

    return slow


def overloaded(count=1):
    net = feeder([0.1] * (count - 1) + [9.0])
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", 100.0)
    return net


def test_ctrl_c_returns_the_best_plan_so_far(monkeypatch):
    def interrupt(engine):
        _thread.interrupt_main()
        while not meter.current().is_stopped:
            threading.Event().wait(0.01)

    auto_with(monkeypatch, Searching.construct, Searching.search, interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    try:
        result = plan(*random_study(0))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (result.status, result.stopped_by) == ("feasible", "ctrl_c")
    assert "Stopped by Ctrl-C." in result.notes and f"work_limit={result.work} " in str(result)


def test_the_time_limit_does_not_wait_for_a_solver_that_overruns(monkeypatch, stopped_clock):
    released, printed, lines = threading.Event(), threading.Event(), []

    def overrun(engine):
        meter.end_turn()
        meter.checkpoint()
        stopped_clock.seconds += 3
        printed.wait()
        stopped_clock.seconds += 3
        released.wait()

    auto_with(monkeypatch, Searching.construct, Searching.search, overrun)
    monkeypatch.setattr(
        progress, "print", lambda line, **_: (lines.append(line), printed.set()), raising=False
    )
    try:
        result = plan(*random_study(0), time_limit_s=5, progress=True)
    finally:
        released.set()
    assert "Stopped by the time limit." in result.notes
    assert "best cost 2,1" in lines[0]
    assert result.steps.step.iloc[-1] == "overrun" and result.steps.end_s.isna().iloc[-1]


def test_today_s_grid_is_sized_however_short_the_limit(stopped_clock):
    assert plan(overloaded(), one_year(), time_limit_s=1e-9).cost == 100


def test_lack_of_time_comes_first_and_the_candidates_are_not_blamed(monkeypatch, stopped_clock):
    def dawdle(engine):
        engine.run.offer(engine.run.flow.run(engine.run.untouched()))
        meter.checkpoint()
        stopped_clock.seconds += 100

    net = feeder([8.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 5000.0)
    auto_with(monkeypatch, dawdle)
    with pytest.raises(ppe.NoPlanFound, match=r"^Time ran out .* raise time_limit_s") as error:
        plan(net, one_year(), time_limit_s=10)
    assert "line 0 is at 11" in str(error.value) and "candidate" not in str(error.value)


@pytest.mark.parametrize(("check_s", "ends_at"), [(0, 100), (20, 80), (200, None)])
def test_the_run_leaves_the_time_that_a_sample_of_the_check_has_taken(
    monkeypatch, stopped_clock, check_s, ends_at
):
    def endless(engine):
        while True:
            stopped_clock.seconds += 1
            meter.end_turn()
            meter.checkpoint()

    auto_with(monkeypatch, Searching.construct, endless)
    monkeypatch.setattr(check_time, "validate", taking(check_s, stopped_clock, check_time.validate))
    with warnings.catch_warnings(record=True, action="always") as said:
        result = plan(overloaded(), one_year(), time_limit_s=100)
    late = [str(one.message) for one in said if "is too short" in str(one.message)]
    if ends_at:
        assert result.seconds == pytest.approx(ends_at, abs=1.1) and not late
    else:
        assert len(late) == 1 and "takes about 200 s" in late[0]


@pytest.mark.parametrize("fails_a_step", [False, True])
def test_the_first_replay_of_a_series_warns_early_and_a_later_one_is_cut(
    monkeypatch, stopped_clock, fails_a_step
):
    """The series is replayed in four parts."""
    net, times = feeder([5.0]), pd.date_range("2025-01-01", periods=96, freq="h")
    ppe.create_candidate_line_upgrade(net, 0, "new", 100.0)
    series = pd.DataFrame({"load": np.where(np.arange(96) == 10, 1 + fails_a_step, 1.0)}, times)
    monkeypatch.setattr(replay, "_CHUNK", 2 * 23)
    monkeypatch.setattr(replay, "_read_chunk", taking(20, stopped_clock, replay._read_chunk))
    horizon = one_year({"hours": [8760]})
    if fails_a_step:
        with pytest.raises(ppe.NoPlanFound, match=r"^Time ran out") as error:
            plan(net, horizon, series=series, time_limit_s=100)
        assert error.value.result.stopped_by == "time_limit" and stopped_clock.seconds < 121
    else:
        with pytest.warns(UserWarning, match="rest of the series takes about 60 s"):
            assert plan(net, horizon, series=series, time_limit_s=30).cost == 0


def test_evaluate_keeps_its_limit_and_says_so(monkeypatch, stopped_clock):
    monkeypatch.setattr(
        "pp_expansion.solve.search.rounds.Search.round",
        taking(50, stopped_clock, lambda *_: meter.checkpoint()),
    )
    jobs = [{"year": 2030, "kind": "line", "candidate": 0}]
    result = ppe.evaluate(overloaded(), one_year(), jobs, time_limit_s=10, progress=False)
    assert (result.cost, result.stopped_by) == (100, "time_limit") and "time limit ended" in result.notes[-1]


def test_reasons_stop_at_their_limit_show_progress_and_go_on_later(monkeypatch, stopped_clock, capsys):
    result = plan(overloaded(3), one_year())
    monkeypatch.setattr(reasons, "first_breach", taking(3, stopped_clock, reasons.first_breach))
    assert result.reasons(time_limit_s=5).reason.str[:12].tolist() == ["Without it, "] * 2 + ["Not examined"]
    assert "1 of 3 investments explained" in capsys.readouterr().out
    assert result.reasons(time_limit_s=1).reason.str.startswith("Without it").all()


def test_the_questions_say_what_their_limit_has_left_out(monkeypatch, stopped_clock):
    net = overloaded(2)
    result = plan(net, ppe.Horizon([2030], 2032, 0.05), inplace=False)
    monkeypatch.setattr(
        waiting, "OutageTrials", type("Slow", (), {"of": taking(9, stopped_clock, lambda *_: None)})
    )
    waited = result.worth_of_waiting(time_limit_s=5)
    assert waited.remark.str.startswith("Not examined").all() and waited.present_saving.isna().all()

    whole = result.hosting_capacity()
    monkeypatch.setattr(hosting, "_BUSES_AT_ONCE", 2)
    assert result.hosting_capacity().equals(whole)
    monkeypatch.setattr(hosting.Hosting, "rooms", taking(2, stopped_clock, hosting.Hosting.rooms))
    with pytest.warns(UserWarning, match="left 1 of 3 buses"):
        cut = ppe.hosting_capacity(result, time_limit_s=5, progress=False)
    assert cut.iloc[:2].equals(whole.iloc[:2]) and cut.load_mw.isna().tolist() == [False, False, True]


@pytest.mark.parametrize("seconds", [0, -1, "soon"])
def test_a_limit_must_be_a_time(seconds):
    with pytest.raises(ppe.InvalidInput, match="time_limit_s"):
        ppe.hosting_capacity(feeder(), one_year(), time_limit_s=seconds)
