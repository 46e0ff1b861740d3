"""All methods and flow models agree, and reach the known optima."""

import dataclasses
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from grids import auto_with, feeder, holds, losses_mw, one_year, plan, random_study

import pp_expansion as ppe
from pp_expansion.model.cases import ActiveCases, CoarseGrid
from pp_expansion.network.study import read_problem
from pp_expansion.solve.formulation import highs
from pp_expansion.solve.formulation.highs import Program, Request
from pp_expansion.solve.formulation.model import make_model
from pp_expansion.solve.formulation.parts import is_number
from pp_expansion.solve.formulation.scope import Scope
from pp_expansion.solve.papers import benders
from pp_expansion.solve.searching import Searching

NETWORKS = Path(__file__).parents[2] / "networks"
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


@pytest.mark.long
@pytest.mark.quick_for(study=[with_storage])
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


def test_benders_proves_infeasibility_that_only_a_subproblem_sees(monkeypatch):
    def peak_only(run):
        return CoarseGrid.of(run.problem, ActiveCases(run.problem, 1, for_bound=True))

    monkeypatch.setattr(benders, "coarse_grid", peak_only)
    net = feeder([4.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    horizon = one_year({"hours": [0, 0], "load": [1.0, 0.9], "max_loading_percent": [100, 5]})
    with pytest.raises(ppe.PlanningInfeasible):
        plan(net, horizon, method="benders")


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


@pytest.mark.long
def test_tabares24_reaches_the_best_known_cost_and_runpp_confirms_it():
    net, horizon = ppe.read_study(NETWORKS / "tabares24")
    result = plan(net, horizon, candidates=["line", "substation"], gap=1e-3)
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


def test_a_false_bound_is_withheld_and_would_fail_any_other_test(monkeypatch, false_bounds):
    def overstate(solver):
        solver.run.prove(1e9)

    auto_with(monkeypatch, Searching.construct, Searching.search, overstate)
    result = plan(*random_study(0))
    assert (result.status, result.bound) == ("feasible", None)
    assert "above the cost of a valid plan" in false_bounds.pop()


def test_one_more_kind_never_costs_more():
    costs = [plan(*many_scenarios(), candidates=kinds, gap=1e-4).cost for kinds in (["line", "trafo"], None)]
    assert costs[1] <= costs[0] * (1 + 1e-4)


@pytest.mark.quick_for(generation=[False])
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
        answer = Program(model.pyomo).solve(Request(0.0), relax=True)
        assert answer.bound > -1e-6
        model.pyomo.del_component(off)


def test_a_simplex_that_stalls_is_cut_short_and_the_interior_point_method_answers(monkeypatch):
    problem = read_problem(*random_study(0)).problem

    def relaxed():
        program = Program(make_model(problem, Scope.whole(problem)).pyomo)
        return program.solve(Request(0.0), relax=True).bound, program.highs.getInfo().ipm_iteration_count

    by_simplex, _ = relaxed()
    monkeypatch.setattr(highs, "_most_iterations", lambda _: 1)
    bound, interior_iterations = relaxed()
    assert interior_iterations > 0
    assert bound == pytest.approx(by_simplex, rel=1e-6)


@pytest.mark.long
def test_a_work_limit_ends_benders_on_a_study_whose_subproblem_stalls_the_simplex():
    net, horizon = ppe.read_study(Path(__file__).parents[2] / "networks" / "sask24")
    assert plan(net, horizon, method="benders", work_limit=8e6).stopped_by == "work_limit"
