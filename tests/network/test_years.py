"""Every year of a stage is priced at its own demand, and keeps its limits."""

import copy
import dataclasses
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, THIN, built, cable, holds, losses_mw, plan, random_study

import pp_expansion as ppe
from pp_expansion.model.cases import ActiveCases
from pp_expansion.network.study import read_problem


def five_years(levels=None, **fields):
    return ppe.Horizon([2030], 2035, 0.05, scenarios=levels and pd.DataFrame(levels), **fields)


def loss_cost_by_year(result):
    """The present cost of each year's losses in runpp, which must find every year within its limits."""
    horizon, costs = result.horizon, {}
    hours = {None: 8760} if horizon.scenarios is None else horizon.scenarios.hours.to_dict()
    for year in range(horizon.years[0], horizon.end_year):
        nets = {scenario: result.net(year, scenario) for scenario in hours}
        assert all(map(holds, nets.values())), year
        mwh = sum(hours[scenario] * losses_mw(net) for scenario, net in nets.items())
        costs[year] = mwh * horizon.loss_price_per_mwh / (1 + horizon.discount_rate) ** (year + 1 - 2030)
    return costs


@pytest.mark.parametrize("method", ["auto", "milp", "benders"])
def test_losses_that_grow_pay_for_a_cable(method):
    net = cable(3.0)
    pp.create_load(net, 1, 3.6)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 125e3)
    result = plan(net, ppe.Horizon([2030], 2040, 0.05, 0.04, loss_price_per_mwh=80), method=method, gap=1e-4)
    assert result.status == "optimal" and result.cost == pytest.approx(216_513, abs=1)
    assert any("peak load for all 8,760 hours" in note for note in result.notes)


def test_the_papers_convention_prices_the_first_year_and_says_so():
    net = cable(3.0)
    pp.create_load(net, 1, 3.6)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 125e3)
    result = plan(net, ppe.Horizon([2030], 2040, 0.05, 0.04, loss_price_per_mwh=80, hold_through_stage=False))
    assert holds(today := result.net(2030)) and result.investments.empty
    assert result.cost == pytest.approx(losses_mw(today) * 8760 * 80 * (1 - 1.05**-10) / 0.05)
    assert "priced at its first year only" in str(result)


def fuel():
    net = cable()
    pp.create_load(net, 1, 8.4)
    ppe.create_candidate_dg(net, 1, 2.0, 500e3, "dispatchable", cost_per_mwh=300)
    return net, five_years({"hours": [2000, 6760], "load": [1, 0.5]}, load_growth=0.05)


def curtailment():
    net = cable()
    pp.create_sgen(net, 1, 8.5, controllable=True, type="PV")
    return net, five_years(
        {"hours": [1500, 7260], "pv": [1, 0]}, sgen_growth=0.1, curtailment_price_per_mwh=100
    )


def shedding():
    net = cable()
    ppe.set_forecast(net, "load", pp.create_load(net, 1, 5.0), 2031, 9.0)
    return net, five_years({"hours": [300, 8460], "load": [1, 0.5]}, load_shedding_price_per_mwh=3000)


@pytest.mark.parametrize("study", [fuel, curtailment, shedding])
def test_what_only_later_years_need_is_paid_for(study):
    net, horizon = study()
    makeshift = plan(net, horizon, inplace=False, gap=1e-3)
    assert makeshift.yearly_costs.drop(columns=["year", "investment", "total"]).iloc[0].sum() == 0
    assert makeshift.cost > 600e3 and not any("8,760" in note for note in makeshift.notes)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 600e3)
    result = plan(net, horizon)
    assert built(result) == [(2030, "line", 0, 1)] and result.cost == pytest.approx(600e3)


def test_a_peak_inside_a_stage_is_met_and_confirmed():
    net = cable(2.0)
    pp.create_load(net, 1, 11.05)
    pp.create_sgen(net, 1, 2.5)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 200e3)
    horizon = ppe.Horizon([2030], 2041, 0.05, 0.04, 0.12)
    net_mw = {2030 + n: 11.05 * 1.04**n - 2.5 * 1.12**n for n in range(11)}

    idle = ppe.evaluate(net, horizon, [])
    assert idle.status == "invalid" and idle.violations.year.min() == 2031
    result = plan(net, horizon)
    assert result.cost == pytest.approx(200e3)
    assert result.validation.year.tolist() == [2030, max(net_mw, key=net_mw.get), 2040]


def test_a_tap_must_fit_in_the_middle_years_too():
    net = cable(0.0)
    net.bus.loc[0, "vn_kv"], net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 110.0, [0.9, 0.97], 1.0
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", oltc=True)
    pp.create_line(net, 1, pp.create_bus(net, 20.0, min_vm_pu=0.97, max_vm_pu=1.0), 4.0, THIN)
    pp.create_loads(net, [2, 1], [4.5, 6.0], [1.5, 3.0])
    ppe.create_candidate_line_upgrade(net, 0, THICK, 200e3)
    result = plan(net, ppe.Horizon([2030], 2040, 0.05, 0.03))
    assert len(result.investments) == 1 and all(holds(result.net(year)) for year in range(2030, 2040))


@pytest.mark.quick_for(seed=[2])
@pytest.mark.parametrize("seed", range(3))
def test_long_stages_cost_what_runpp_finds_year_by_year_and_no_plan_costs_less(seed):
    net, horizon = random_study(seed, generation=seed == 2)
    result = plan(net, horizon, inplace=False, gap=1e-5)
    yearly, losses = result.yearly_costs.set_index("year"), loss_cost_by_year(result)
    assert yearly.losses.to_dict() == pytest.approx(losses, rel=1e-6)
    paid = (result.investments.cost / 1.06 ** (result.investments.year - 2030)).sum()
    assert result.cost == pytest.approx(paid + sum(losses.values()), rel=1e-7)
    assert result.costs.total.tolist() == pytest.approx([yearly.total[:4].sum(), yearly.total[4:].sum()])
    assert result.status == "optimal"


def test_a_perpetual_horizon_repeats_its_last_year():
    net = cable()
    pp.create_load(net, 1, 3.0)
    result = plan(net, five_years(load_growth=0.1, loss_price_per_mwh=50, end_of_horizon="perpetual"))
    losses = loss_cost_by_year(result)
    assert result.cost == pytest.approx(sum(losses.values()) + losses[2034] / 0.05)


def test_storage_is_dispatched_in_every_year_and_its_bound_holds():
    net = cable()
    pp.create_load(net, 1, 7.8)
    ppe.create_candidate_storage(net, 1, 1.0, 4.0, 100e3, max_units=3)
    levels = {"hours": [1460, 7300], "load": [1, 0.5], "day": 0, "duration_h": [4, 20]}
    result = plan(net, five_years(levels, load_growth=0.06, loss_price_per_mwh=50), gap=1e-3)
    assert result.status == "optimal" and set(result.dispatch.year) == set(range(2030, 2035))
    assert result.cost == pytest.approx(
        result.investments.cost.sum() + sum(loss_cost_by_year(result).values())
    )


@pytest.mark.parametrize("with_storage", [False, True])
def test_merged_years_keep_all_their_weight(with_storage):
    net, horizon = random_study(0, generation=True)
    if with_storage:
        ppe.create_candidate_storage(net, 8, 1.0, 4.0, 100e3)
    problem = read_problem(net, horizon).problem
    for means, for_bound in itertools.product((1, 3), (False, True)):
        merged = ActiveCases(problem, means, for_bound).problem()
        assert merged.cases["weight"] @ merged.p == pytest.approx(problem.cases["weight"] @ problem.p)
    assert len(ActiveCases(problem, 1, True).groups()) < np.count_nonzero(problem.cases["weight"])


def test_charging_keeps_its_own_peak():
    net = cable(2.0)
    pp.create_load(net, 1, 5.0)
    ppe.set_ev_demand(net, [2030, 2033], [1.0, 2.0])
    ppe.create_candidate_evcs(net, 1, 0.5, 30e3, max_units=6)
    horizon = five_years({"hours": [4380, 4380], "load": [1, 0.4], "ev": [0.2, 1]})
    for method in ("auto", "milp"):
        assert built(plan(net, horizon, inplace=False, method=method)) == [(2030, "evcs", 0, 4)]
    assert ppe.can_be_backed_up(net, horizon, candidates=[]).tolist() == [False]


def test_curtailment_and_fuel_in_a_design_case_get_a_note():
    net = cable()
    pp.create_load(net, 1, 9.0)
    pp.create_sgen(net, 1, 10.0, controllable=True)
    ppe.create_candidate_dg(net, 1, 2.0, 1e3, "dispatchable", cost_per_mwh=300)
    levels = pd.DataFrame({"hours": 0, "load": [1, 0], "sgen": [0, 1]}, ["winter", "summer"])
    notes = " ".join(plan(net, ppe.Horizon([2030], 2031, 0.05, scenarios=levels)).notes)
    assert "curtailed in scenario summer, which has 0 hours" in notes
    assert "from fuel in scenario winter, which has 0 hours" in notes


def test_a_co2_cap_passed_in_later_years_gets_a_note():
    net = cable(0.1)
    pp.create_load(net, 1, 1.0)
    horizon = five_years(load_growth=0.1, grid_co2_t_per_mwh=0.5, co2_cap_t=0.5 * 8760 * 1.25)
    assert any("above it in 2033, 2034," in note for note in plan(net, horizon).notes)
    assert not plan(net, dataclasses.replace(horizon, load_growth=0.05)).notes


def test_a_quote_without_a_lifetime_takes_that_of_its_generated_rivals():
    net, horizon = cable(), ppe.Horizon([2030], 2040, 0.05)
    pp.create_load(net, 1, 9.5)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 300e3)
    typed = copy.deepcopy(net)
    ppe.generate_candidates(net, horizon)
    result, life = plan(net, horizon), net.candidate_line.lifetime_years.iloc[-1]
    assert built(result) == [(2030, "line", 0, 1)] and np.isnan(net.candidate_line.lifetime_years[0])
    assert result.cost == pytest.approx(300e3 * (1 - (1 - 10 / life) / 1.05**10))
    assert any("lifetime_years is empty in candidate_line 0, so the" in note for note in result.notes)

    ppe.create_candidate_line_upgrade(typed, 0, THICK, 900e3, lifetime_years=40)
    result = plan(typed, horizon)
    assert result.cost == pytest.approx(300e3) and any("nor credited" in note for note in result.notes)
