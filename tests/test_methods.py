"""All methods and flow models agree, keep their limits, and repeat themselves."""

import _thread
import dataclasses
import signal
import threading
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from grids import auto_with, feeder, holds, losses_mw, one_year, plan, random_study

import pp_expansion as ppe
from pp_expansion.core import clock
from pp_expansion.network.study import read_problem
from pp_expansion.solve import strategy, supervise
from pp_expansion.solve.formulation.highs import Program, Request
from pp_expansion.solve.formulation.model import make_model
from pp_expansion.solve.formulation.parts import is_number
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.run import Run
from pp_expansion.solve.search.rounds import Search
from pp_expansion.solve.steps import Solver

NETWORKS = Path(__file__).parents[1] / "networks"
WAYS = [
    {"method": "milp"},
    {"method": "benders"},
    {"method": "benders", "solver": "cbc"},
    {"method": "milp", "flow_model": "polyhedral", "accuracy": 10},
    {"method": "milp", "flow_model": "cone", "solver": "scip"},
]


def many_scenarios():
    net, horizon = random_study(1)
    ppe.create_candidate_dg(net, 8, 2.0, 1e5, "wind", min_power_factor=0.9)
    scenarios = pd.DataFrame({"hours": 1400, "load": [1, 1, 0.7, 0.7, 0.4, 0.4], "wind": [0, 0.6] * 3})
    return net, dataclasses.replace(horizon, scenarios=scenarios, hold_through_stage=False)


def with_storage():
    net = feeder([3.0, 4.3])
    ppe.create_candidate_line_upgrades(net, [0, 1], "new", [3e5, 1e5])
    ppe.create_candidate_storages(net, [1, 2], 0.5, 4.0, [9e4, 9.5e4], max_units=2)
    day = {
        "hours": [2190] * 4,
        "day": 1,
        "duration_h": 6,
        "load": [0.4, 0.7, 1, 0.6],
        "price": [0.5, 1, 1.6, 0.9],
    }
    return net, one_year(day, energy_price_per_mwh=60)


@pytest.mark.parametrize(
    "study", [lambda: random_study(0), lambda: random_study(4, True), many_scenarios, with_storage]
)
def test_benders_the_flow_models_and_the_whole_model_agree(study):
    reference = plan(*study(), gap=1e-4)
    assert reference.status == "optimal"
    # SCIP needs minutes for the exact cones of six scenarios.
    for way in WAYS[: -1 if study is many_scenarios else None]:
        result = plan(*study(), gap=1e-3, **way)
        assert result.status == "optimal", way
        assert result.cost == pytest.approx(reference.cost, rel=1e-3), way
        assert result.bound <= reference.cost, way


def test_benders_proves_infeasibility():
    net = feeder([30.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    with pytest.raises(ppe.PlanningInfeasible):
        plan(net, one_year(), method="benders")


@pytest.mark.parametrize("method", ["auto", "tabu"])
def test_case33bw_reaches_the_known_minimum_loss(public_net, method):
    # 139.55 kW with lines 7, 9, 14, 32 and 37 open, counted from 1, is the optimum by enumeration.
    net = public_net("case33bw")
    net.line["switchable"] = True
    result = plan(net, one_year(loss_price_per_mwh=100), method=method, gap=0.01)
    assert holds(net)
    assert 1000 * losses_mw(net) == pytest.approx(139.55, abs=0.005)
    assert list(net.line.index[~net.line.in_service] + 1) == [7, 9, 14, 32, 37]
    assert result.status == ("optimal" if method == "auto" else "feasible")


def test_tabares24_reaches_the_best_known_cost_and_runpp_confirms_it():
    net, horizon = ppe.read_study(NETWORKS / "tabares24")
    result = plan(net, horizon, candidates=["line", "substation"], gap=1e-3, time_limit_s=180)
    assert result.status == "optimal"
    assert result.bound <= 83_133_085 <= result.cost + 1 <= 83_133_085 * 1.0005
    recomputed = 0.0
    for number, year in enumerate(horizon.years):
        stage, rows = result.net(year), result.investments[result.investments.year == year]
        assert holds(stage)
        yearly = 4380 * 100 * stage.res_ext_grid.p_mw.sum()
        prices = [net[f"candidate_{row.kind}"].cost[row.candidate] for row in rows.itertuples()]
        recomputed += (sum(prices) + yearly * (1 - 1.1**-5) / 0.1) * 1.1 ** (-5 * number)
    assert result.cost == pytest.approx(recomputed, rel=1e-8)


def test_the_same_seed_gives_the_same_plan():
    net, horizon = ppe.read_study(NETWORKS / "sask24")
    one, other = (plan(net, horizon, method="tabu", seed=3, time_limit_s=600) for _ in range(2))
    pd.testing.assert_frame_equal(one.investments, other.investments)
    pd.testing.assert_frame_equal(one.switching, other.switching)


def test_ctrl_c_returns_the_best_plan_so_far(monkeypatch):
    def interrupt(solver):
        _thread.interrupt_main()
        solver._run.interruption.wait()

    auto_with(monkeypatch, Solver.construct, Solver.search, interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    try:
        result = plan(*random_study(0))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert result.status == "feasible"
    assert "Stopped by Ctrl-C." in result.notes


def test_the_time_limit_does_not_wait_for_a_solver_that_overruns(monkeypatch, stopped_clock):
    released, printed, lines = threading.Event(), threading.Event(), []

    def overrun(solver):
        stopped_clock.seconds += 3
        printed.wait()
        stopped_clock.seconds += 3
        released.wait()

    auto_with(monkeypatch, Solver.construct, Solver.search, overrun)
    monkeypatch.setattr(
        supervise, "print", lambda line, **_: (lines.append(line), printed.set()), raising=False
    )
    try:
        result = plan(*random_study(0), time_limit_s=5, progress=True)
    finally:
        released.set()
    assert "Stopped by the time limit." in result.notes
    assert "best cost 2,1" in lines[0]
    assert result.steps.step.iloc[-1] == "overrun" and result.steps.end_s.isna().iloc[-1]


def test_a_step_ends_at_its_deadline_and_the_next_one_runs(monkeypatch, stopped_clock):
    def endless(solver):
        while True:
            stopped_clock.seconds += 1
            solver._run.checkpoint()

    steps = [strategy.AUTO[0], strategy.Step("endless", endless, 0.25), *strategy.METHODS["milp"]]
    monkeypatch.setitem(strategy.METHODS, "auto", steps)
    net, horizon = random_study(0)
    net.trafo["tap_side"] = None  # or some time is kept back to try the tap
    result = plan(net, horizon, time_limit_s=101, gap=1e-3)
    taken = result.steps.set_index("step")
    assert taken.index.tolist()[:3] == ["size today's grid", "endless", "whole MILP"]
    assert taken.deadline_s["endless"] <= taken.start_s["whole MILP"] == pytest.approx(26, abs=0.1)
    assert result.status == "optimal" and taken.bound["whole MILP"] == pytest.approx(result.bound)


def test_today_s_grid_is_sized_however_short_the_limit():
    net = feeder([9.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    result = plan(net, one_year(), time_limit_s=1e-9)
    assert (result.cost, result.steps.step.tolist()) == (1.0, ["size today's grid"])


def test_a_false_bound_is_withheld_and_would_fail_any_other_test(monkeypatch, false_bounds):
    def overstate(solver):
        solver._run.prove(1e9)

    auto_with(monkeypatch, Solver.construct, Solver.search, overstate)
    result = plan(*random_study(0))
    assert (result.status, result.bound) == ("feasible", None)
    assert "above the cost of a valid plan" in false_bounds.pop()


def test_one_more_kind_never_costs_more():
    costs = [plan(*many_scenarios(), candidates=kinds, gap=1e-4).cost for kinds in (["line", "trafo"], None)]
    assert costs[1] <= costs[0] * (1 + 1e-4)


@pytest.mark.parametrize("generation", [False, True])
def test_no_power_passes_an_arc_that_is_off(generation):
    net, horizon = random_study(1, generation)
    net.trafo["oltc"], net.load["q_mvar"] = True, 0.0
    problem = read_problem(net, horizon).problem
    model = make_model(problem, Scope.whole(problem))
    switched = [flow for flow in model.flows if not is_number(flow.on)][::7]
    assert switched
    for flow in switched:
        off = pyo.Constraint(expr=flow.on == 0)
        model.pyomo.add_component("off", off)
        model.pyomo.present_cost.set_value(-flow.P - flow.Q)
        answer = Program(model.pyomo).solve(Request(60, 0.0), relax=True)
        assert answer.bound > -1e-6
        model.pyomo.del_component(off)


@pytest.mark.parametrize(("slowness", "more_kept_s"), [(1.0, 0.0), (3.0, 0.42)])
def test_a_slow_machine_keeps_more_time_for_the_ac_check(monkeypatch, slowness, more_kept_s):
    """One power flow on a few buses gets 0.21 s on a quick machine."""
    monkeypatch.setattr(clock, "slowness", lambda: slowness)
    net = feeder([9.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 100.0)
    steps = plan(net, one_year(), time_limit_s=10).steps
    assert steps.deadline_s.max() == pytest.approx(10 - 0.21 - more_kept_s, abs=0.01)


@pytest.mark.parametrize(("costs", "rounds"), [((90, 80, 70, 70, 60), 4), ((100, 90), 1)])
def test_an_overdue_search_goes_on_only_while_it_improves(monkeypatch, costs, rounds):
    run = Run(read_problem(feeder(), one_year()).problem)
    start = dataclasses.replace(run.flow.run(run.untouched()), cost=100.0)
    found = [dataclasses.replace(start, cost=float(cost)) for cost in costs]
    monkeypatch.setattr(run.flow, "run", lambda decision: start)
    monkeypatch.setattr(Search, "round", lambda *_: found.pop(0))
    monkeypatch.setattr(Search, "finish", lambda _, plan: plan)
    run.offer(start)
    Search(run).converge([1] * len(costs), 10, run.offer, due=0.0)
    assert len(costs) - len(found) == rounds
