"""What the user asks for is kept, refused or noted, and never dropped."""

import logging
import types

import pandapower as pp
import pyomo.environ as pyo
import pytest
from grids import THICK, built, cable, one_year, plan
from pyomo.opt import SolverResults

import pp_expansion as ppe
from pp_expansion.core import meter
from pp_expansion.solve.formulation import highs, solvers


def two_upgrades():
    """Each pays for itself in losses."""
    net = cable()
    pp.create_line(net, 1, pp.create_bus(net, 20.0), 3.0, net.line.std_type[0])
    pp.create_load(net, 2, 5.0)
    ppe.create_candidate_line_upgrades(net, [0, 1], THICK, 10.0)
    return net, one_year(loss_price_per_mwh=50)


def at_most_one(model):
    model.chosen = pyo.Var([0, 1], bounds=(0, 1))
    model.same = pyo.Constraint([0, 1], rule=lambda m, c: m.chosen[c] == m.built["line", c, 2030])
    model.inner = pyo.Block()
    model.inner.one = pyo.SOSConstraint(var=model.chosen, sos=1)


def logical(model):
    model.flag = pyo.BooleanVar()
    model.must = pyo.LogicalConstraint(expr=model.flag)


def penalty(model):
    model.present_cost.expr += 1e6 * model.built["line", 0, 2030]


def other_objective(model):
    model.count = pyo.Objective(expr=model.built["line", 0, 2030])


def even_numbers(model):
    model.even = pyo.Var(domain=pyo.RangeSet(0, 4, 2))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (at_most_one, r'inner.one is a SOSConstraint, which solver "highs" would not see'),
        (logical, "must is a LogicalConstraint"),
        (penalty, "objective must stay"),
        (other_objective, "objective must stay"),
        (even_numbers, "the domain of even"),
    ],
)
def test_components_that_the_solver_would_not_see_are_refused(constraints, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        plan(*two_upgrades(), constraints=constraints)


def test_scip_keeps_a_special_ordered_set():
    assert built(plan(*two_upgrades(), constraints=at_most_one, solver="scip", gap=1e-3)) == [
        (2030, "line", 0, 1)
    ]


@pytest.mark.parametrize("options", [{"ac": False}, {"mode": "dc"}, {"distributed_slack": True}])
def test_power_flow_options_that_change_the_flow_are_refused(options):
    net, horizon = two_upgrades()
    pp.set_user_pf_options(net, **options)
    with pytest.raises(ppe.InvalidInput, match=f"user_pf_options: {next(iter(options))}="):
        plan(net, horizon)


def test_enforced_reactive_limits_clip_an_sgen_as_in_runpp():
    net, horizon = two_upgrades()
    pp.create_sgen(net, 1, 1.0, q_mvar=2.0, max_q_mvar=0.1)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    result = plan(net, horizon)
    assert result.validation.vm_error_pu.max() < 1e-9 and result.net(2030).sgen.q_mvar[0] == 0.1


def test_numerical_options_cannot_weaken_the_check():
    net, horizon = two_upgrades()
    expected = plan(net, horizon, inplace=False).cost
    pp.runpp(net)
    options = {"tolerance_mva": 10.0, "init": "results", "only_v_results": True, "enforce_q_lims": True}
    pp.set_user_pf_options(net, **options)
    result = plan(net, horizon)
    assert result.cost == pytest.approx(expected, rel=1e-9) and result.net(2030).user_pf_options == options


def test_options_without_effect_get_a_note():
    notes = " ".join(plan(*two_upgrades(), method="tabu", solver="scip", accuracy=4).notes)
    assert 'solver="scip" has no effect' in notes and "accuracy has no effect" in notes


@pytest.mark.parametrize(("name", "option"), [("gurobi", "TimeLimit"), ("cplex_direct", "timelimit")])
def test_a_solver_gets_the_time_limit_in_its_own_option(monkeypatch, stopped_clock, name, option):
    asked = {}

    def solve(model, **arguments):
        asked.update(arguments)
        return SolverResults()

    monkeypatch.setattr(solvers, "_pyomo_solver", lambda name: types.SimpleNamespace(solve=solve))
    with meter.until(stopped_clock() + 20):
        solvers.solve(name, None, None, highs.Request(gap=1.0))
    assert 10 < asked["options"][option] <= 20


def test_a_valid_plan_overrules_a_solver_that_says_infeasible(monkeypatch, false_bounds):
    monkeypatch.setattr(highs.Program, "solve", lambda *_, **__: highs.INFEASIBLE)
    result = plan(*two_upgrades(), method="milp")
    assert result.status == "feasible" and result.bound is None and len(result.investments) == 2
    assert any("called this study infeasible" in note for note in result.notes) and false_bounds
    false_bounds.clear()


def test_the_users_logging_is_left_alone(caplog):
    logging.disable(logging.INFO)
    try:
        with pytest.raises(ppe.InvalidInput, match="not installed"):
            plan(*two_upgrades(), solver="baron")
        assert logging.root.manager.disable == logging.INFO and not logging.getLogger("pyomo.opt").filters
        assert not caplog.records
    finally:
        logging.disable(logging.NOTSET)
