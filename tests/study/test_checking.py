"""The check before planning, typed plans, reasons, and errors that explain themselves."""

import copy
import dataclasses
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import AUTO_AND_MILP, built, feeder, holds, one_year, plan, random_study, station, two_bus_loss_mw

import pp_expansion as ppe
from pp_expansion.study import districts

HORIZON = ppe.Horizon([2030, 2035], 2040, 0.1, load_growth=0.05)


def test_check_limits_tells_today_from_growth():
    net = feeder([1.0, 4.0], r_ohm=0.01, x_ohm=0.01)
    net.line["max_i_ka"] = np.array([4.9, 5.0]) / (20 * np.sqrt(3))
    ppe.set_forecast(net, "load", pp.create_load(net, pp.create_bus(net, 20.0), 0.0), 2038, 1.0)
    found = ppe.check_limits(net, HORIZON)
    assert found[["element", "element_index", "quantity", "first_year", "cause"]].to_numpy().tolist() == [
        ["line", 0, "loading_percent", 2030, "today"],
        ["line", 1, "loading_percent", 2035, "growth"],  # 4 x 1.05^5 is the first above 5
        ["bus", 3, "supplied", 2038, "growth"],
    ]
    assert found.worst_value[1] == pytest.approx(80 * 1.05**9, rel=1e-3)
    assert ppe.check_limits(feeder([1.0]), HORIZON).empty


def test_evaluate_prices_a_typed_plan():
    net = feeder([5.0])
    ppe.create_candidate_line_upgrades(net, [0, 0], "new", [1000.0, 700.0])
    early = ppe.evaluate(net, HORIZON, [{"year": 2030, "kind": "line", "candidate": 0}])
    assert (early.status, early.cost, built(early)) == ("feasible", 1000, [(2030, "line", 0, 1)])
    nothing = ppe.evaluate(net, HORIZON, [])
    assert nothing.status == "invalid"
    assert list(nothing.violations.year) == [2037, 2039]
    assert "FAILED" in str(nothing)
    assert len(net.line) == 1


@pytest.mark.quick_for(seed=[3])
@pytest.mark.parametrize("seed", [0, 3, 4])
def test_evaluate_agrees_with_plan_on_its_own_plan(seed):
    net, horizon = random_study(seed, seed > 2)
    result = plan(net, horizon)
    assert ppe.evaluate(net, horizon, result.investments).cost == pytest.approx(result.cost, rel=1e-9)


def test_evaluate_lists_all_faults():
    net = feeder([5.0])
    ppe.create_candidate_line_upgrades(net, [0, 0], "new", 1.0)
    rows = [(2031, "line", 0), (2030, "lines", 0), (2030, "line", 9), (2030, "line", 0), (2035, "line", 1)]
    with pytest.raises(ppe.InvalidInput) as error:
        ppe.evaluate(net, HORIZON, pd.DataFrame(rows, columns=["year", "kind", "candidate"]))
    for fault, words in zip(
        error.value.faults, ("year 2031", '"line"?', "candidate 9", "together"), strict=True
    ):
        assert words in fault


def test_the_reasons_of_a_large_grid_come_from_each_district(monkeypatch):
    monkeypatch.setattr(districts, "_LEAST_NODES", 0)
    net = station(loads_mw=(3, 1, 1))
    for bus, p_mw in ((2, 0.12), (3, 0.09)):
        near, far = pp.create_buses(net, 2, 0.4)
        pp.create_transformer(net, bus, near, "0.25 MVA 20/0.4 kV")
        line = pp.create_line(net, near, far, 0.05, "NAYY 4x50 SE")
        pp.create_load(net, far, p_mw)
        ppe.create_candidate_line_upgrade(net, line, "NAYY 4x150 SE", 100.0)
    pp.runpp(before := copy.deepcopy(net))
    result = plan(net, one_year(loss_price_per_mwh=100), method="tabu")
    reasons = result.reasons()
    assert f"line 2 would be at {before.res_line.loading_percent[2]:.1f} %" in reasons.reason[0]
    pp.runpp(after := result.net(2030))
    saved_mw = before.res_line.pl_mw[3] - after.res_line.pl_mw.iloc[-1]
    assert reasons.saving[1] == pytest.approx(8760 * 100 * saved_mw - 100, rel=0.03)


def test_reasons_name_the_limit_or_the_saving():
    net = feeder([2.0, 4.0])
    ppe.set_forecast(net, "load", 0, 2035, 5.0)
    pp.create_load(net, pp.create_bus(net, 20.0), 0.1)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)
    ppe.create_candidate_line(net, 0, 3, 1.0, "old", 10.0)
    ppe.create_candidate_dg(net, 0, 1.0, 1000.0, "dispatchable", cost_per_mwh=0.5)
    horizon = ppe.Horizon([2030, 2035], 2040, 0.0, energy_price_per_mwh=1)
    horizon = dataclasses.replace(horizon, discount_rate=0.05)
    reasons = plan(net, horizon).reasons().set_index(["kind", "candidate"])
    stage = feeder([5.0, 4.0])
    assert not holds(stage)
    assert (
        f"line 0 would be at {stage.res_line.loading_percent[0]:.1f} % of its limit in 2035"
        in reasons.reason["line", 0]
    )
    assert "bus 3 has no supply in 2030" in reasons.reason["line", 1]
    assert reasons.saving["dg", 0] == pytest.approx(4380 * (1 - 1.05**-10) / 0.05 - 1000)
    assert reasons.saving["line"].isna().all()


def failure(net, horizon, **options):
    with pytest.raises(ppe.PlanningInfeasible) as error:
        plan(net, horizon, **options)
    assert error.value.result.status == "invalid"
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)
    return str(error.value)


@pytest.mark.parametrize("method", AUTO_AND_MILP)
def test_infeasible_by_capacity(method):
    net = feeder([4.0, 2.0])
    ppe.create_candidate_line_upgrade(net, 1, "new", 1.0)
    message = failure(net, HORIZON, method=method)
    assert "line 0 is at 13" in message
    assert "2039, scenario 0 (first in 2033)" in message
    assert "more capacity, or relief: it has no allowed candidate" in message
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0, earliest_year=2035)
    assert "earliest_year of candidate_line 1 is too late for 2030" in failure(net, HORIZON, method=method)


def test_infeasible_by_voltage():
    net = feeder([1.0, 3.0], r_ohm=8.0)
    net.bus["min_vm_pu"] = 0.95
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    message = failure(net, one_year())
    assert "bus 2 is at 0.91" in message
    assert "changes most along line 1: it has no allowed candidate" in message
    net.ext_grid["vm_pu"] = 1.2
    assert "The infeed holds bus 0 outside its limits" in failure(net, one_year())


def test_infeasible_by_budget():
    net = feeder([8.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 5000.0)
    assert "the budget of 2030 is 3,000, and that plan needs 5,000" in failure(net, one_year(budget=3000))


def test_a_search_alone_does_not_claim_infeasibility():
    with pytest.raises(ppe.NoPlanFound, match="not proven"):
        plan(feeder([8.0]), one_year(), method="tabu")


def test_the_closed_form_is_runpps():
    net = feeder([4.0])
    assert holds(net)
    assert two_bus_loss_mw(4.0) == pytest.approx(net.res_line.pl_mw[0])
