"""Costs, dates and policies against closed forms."""

import dataclasses

import numpy as np
import pandapower as pp
import pyomo.environ as pyo
import pytest
from grids import AUTO_AND_MILP, built, feeder, holds, one_year, plan, two_bus_loss_mw
from pandapower.toolbox import merge_nets

import pp_expansion as ppe

METHODS = pytest.mark.parametrize("method", AUTO_AND_MILP)
THREE_STAGES = ppe.Horizon([2030, 2033, 2038], 2045, 0.08)


def needs_upgrade_in(year, **columns):
    net = feeder([4.0])
    ppe.set_forecast(net, "load", 0, year, 9.0)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1000.0, **columns)
    return net


@METHODS
@pytest.mark.parametrize(
    ("year", "columns", "fields", "expected"),
    [
        (2038, {}, {}, 2038),
        (2037, {}, {}, 2033),
        (2037, {}, {"hold_through_stage": False}, 2038),
        (2038, {"latest_year": 2035}, {}, 2033),
        (2038, {}, {"static": True}, 2030),
        (2038, {}, {"budget": {2038: 999}}, 2033),
        (2050, {"must_build": True}, {}, 2038),
        (2050, {"must_build": True, "latest_year": 2030}, {}, 2030),
    ],
)
def test_when_it_is_built(method, year, columns, fields, expected):
    result = plan(
        needs_upgrade_in(year, **columns), dataclasses.replace(THREE_STAGES, **fields), method=method
    )
    assert built(result) == [(expected, "line", 0, 1)]
    assert result.cost == pytest.approx(1000 * 1.08 ** (2030 - expected))
    assert result.status == "optimal"


def test_a_peak_in_the_middle_of_a_stage_counts():
    net = needs_upgrade_in(2034)
    ppe.set_forecast(net, "load", 0, 2036, 4.0)
    result = plan(net, THREE_STAGES)
    assert built(result) == [(2033, "line", 0, 1)]
    assert [result.net(year).load.p_mw[0] for year in (2033, 2035, 2044)] == [4, 9, 4]


def test_growth_and_forecasts():
    net = feeder([1.0, 1.0])
    net.load["q_mvar"], net.load["scaling"] = 0.5, 0.5
    ppe.set_forecast(net, "load", 1, 2034, 2.0)
    stage = plan(net, dataclasses.replace(THREE_STAGES, load_growth=0.03)).net(2036)
    assert list(stage.load.p_mw) == pytest.approx([1.03**6, 2.0])
    assert list(stage.load.q_mvar) == pytest.approx([0.5 * 1.03**6, 1.0])
    assert list(net.load.p_mw) == [1, 1]


def test_maintenance_renewal_and_residual_value():
    result = plan(needs_upgrade_in(2033, lifetime_years=5, maintenance_per_year=30), THREE_STAGES)
    purchases = 1000 * (1.08**-3 + 1.08**-8 + 1.08**-13) - 1000 * 3 / 5 * 1.08**-15
    assert result.costs.investment.sum() == pytest.approx(purchases)
    assert result.costs.maintenance.sum() == pytest.approx(sum(30 * 1.08**-year for year in range(4, 16)))
    assert result.cost == pytest.approx(result.costs.total.sum())
    assert result.bound == pytest.approx(result.cost)


def test_the_perpetual_annuity_repeats_assets_and_the_last_stage():
    horizon = dataclasses.replace(THREE_STAGES, end_of_horizon="perpetual", loss_price_per_mwh=0.001)
    result = plan(needs_upgrade_in(2038, lifetime_years=10), horizon)
    assert result.costs.investment.sum() == pytest.approx(sum(1000 * 1.08**-y for y in range(8, 900, 10)))
    yearly = 8.76 * two_bus_loss_mw(9, 0, 0.125, 0.075)
    assert result.costs.losses.iloc[-1] == pytest.approx(sum(yearly * 1.08**-y for y in range(9, 900)))


@METHODS
def test_groups_and_site_limits(method):
    net = feeder([2.0, 2.0, 2.0])
    ppe.create_candidate_dgs(net, [1, 2, 3], 1.0, [30, 20, 10], "wind")
    ppe.create_candidate_dgs(net, [1, 2], 0.5, [50, 40], "pv", max_units=2, group="roofs")
    fields = {"energy_price_per_mwh": 100}
    result = plan(net, one_year(**fields, max_sites={"wind": 2}), method=method)
    assert built(result) == [(2030, "dg", 1, 1), (2030, "dg", 2, 1), (2030, "dg", 4, 2)]
    result = plan(net, one_year(**fields, max_sites={"dg": 1}), method=method)
    assert built(result) == [(2030, "dg", 1, 1), (2030, "dg", 4, 2)]


def clean_and_dirty():
    net = feeder([4.0], r_ohm=1e-5, x_ohm=1e-5)
    ppe.create_candidate_dg(net, 1, 4.0, 1000.0, "dispatchable", cost_per_mwh=120, co2_t_per_mwh=0.1)
    return net, {"energy_price_per_mwh": 100, "grid_co2_t_per_mwh": 0.5}


@METHODS
@pytest.mark.parametrize("price", [45, 55])
def test_a_co2_price_turns_the_merit_order(method, price):
    net, fields = clean_and_dirty()
    result = plan(net, one_year(**fields, co2_price_per_t=price), method=method)
    co2, rest = (0.1, 120 * 35040 + 1000) if price > 50 else (0.5, 100 * 35040)
    assert result.costs.co2.sum() == pytest.approx(35040 * co2 * price, rel=1e-5)
    assert result.cost == pytest.approx(rest + 35040 * co2 * price, rel=1e-6)


@METHODS
def test_a_co2_cap_is_met_exactly(method):
    net, fields = clean_and_dirty()
    result = plan(net, one_year(**fields, co2_cap_t=8760 * 1.6), method=method, gap=1e-4)
    assert result.dispatch.p_mw[0] == pytest.approx(1.0, rel=1e-4)
    assert result.validation.co2_t_per_h[0] <= 1.6
    assert result.status == "optimal"


@METHODS
def test_load_is_shed_only_if_allowed_and_is_reported(method):
    net = feeder([8.0], r_ohm=1e-5, x_ohm=1e-5)
    with pytest.raises(ppe.PlanningInfeasible):
        plan(net, one_year(), method=method)
    result = plan(net, one_year({"hours": [10]}, load_shedding_price_per_mwh=1000), method=method)
    assert result.costs.load_shedding[0] == pytest.approx(1e4 * (8 - 4 * np.sqrt(3)), rel=1e-4)
    assert "Load is shed" in str(result)
    assert holds(result.net(2030))
    with pytest.raises(ppe.PlanningInfeasible):
        plan(net, one_year({"hours": [0]}, load_shedding_price_per_mwh=1000), method=method)


@METHODS
@pytest.mark.parametrize("margin", [-0.01, 0.01])
def test_the_substation_cost_goes_with_the_square_of_its_load(method, margin):
    net = feeder([3.0, 3.0], r_ohm=1e-5, x_ohm=1e-5)
    net.line["switchable"] = True
    saving = 8760 * 2 * (36 - 9 - 9)
    ppe.create_candidate_substation(net, 2, 10.0, saving * (1 + margin))
    result = plan(net, one_year(substation_cost_per_mva2h=2), method=method)
    assert result.cost == pytest.approx(8760 * 2 * 36 + saving * min(margin, 0), rel=1e-6)
    assert len(net.ext_grid) == 1 + (margin < 0)


@METHODS
def test_a_reinforcement_raises_max_s_mva(method):
    net = feeder([6.0])
    net.ext_grid["max_s_mva"] = 4.0
    ppe.create_candidate_substations(net, 0, [1.5, 2.0, 2.1, 5.0], [1.0, 2.0, 5.0, 9.0])
    assert built(plan(net, one_year(), method=method)) == [(2030, "substation", 2, 1)]
    assert list(net.ext_grid.max_s_mva) == [6.1]


@METHODS
def test_a_controllable_infeed_keeps_the_voltage_within_limits(method):
    net = feeder([3.0], r_ohm=8.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.96, 1.04
    pp.create_sgen(net, 1, 3.0)
    horizon = one_year({"hours": [100, 100], "load": [1, 0], "sgen": [0, 1]}, loss_price_per_mwh=1)
    with pytest.raises(ppe.PlanningInfeasible):
        plan(net, horizon, method=method)
    net.ext_grid["controllable"] = True
    result = plan(net, horizon, method=method, gap=1e-3)
    for scenario in (0, 1):
        stage = result.net(2030, scenario)
        assert holds(stage)
        assert stage.res_bus.vm_pu.max() == pytest.approx(1.04, abs=1e-4)
    assert net.ext_grid.vm_pu[0] == 1.0


def ring():
    """Closing line 2 and opening line 1 cuts the losses."""
    net = feeder([1.0, 3.0])
    pp.create_line(net, 0, 2, 1.0, "old", in_service=False)
    net.line["switchable"] = True
    today, trial = feeder([1.0, 3.0]), two_bus_loss_mw(1.0) + two_bus_loss_mw(3.0)
    assert holds(today)
    return net, 876000 * (today.res_line.pl_mw.sum() - trial)


@METHODS
@pytest.mark.parametrize("margin", [-0.01, 0.01])
def test_switching_happens_only_if_it_pays(method, margin):
    net, saving = ring()
    result = plan(
        net, one_year(loss_price_per_mwh=100, switching_cost=saving / 2 * (1 + margin)), method=method
    )
    assert result.switching[["element_index", "closed"]].to_numpy().tolist() == [[1, False], [2, True]] * (
        margin < 0
    )
    assert result.costs.switching[0] == pytest.approx(saving * (1 + margin) * (margin < 0))
    assert list(net.line.in_service) == [True, margin > 0, margin < 0]


@pytest.mark.parametrize("method", ["auto", "milp", "tabu", "vnd"])
def test_among_equal_plans_todays_switches_win(method, public_net):
    net = public_net("case33bw")
    net.line["switchable"] = True
    assert plan(net, one_year(), method=method).switching.empty


def test_what_may_not_be_switched_is_not():
    net, _ = ring()
    assert plan(net, one_year(loss_price_per_mwh=100), reconfigure=False).switching.empty
    net.line = net.line.drop(columns="switchable")
    pp.create_switches(net, [1, 0], [1, 2], "l")
    assert plan(net, one_year(loss_price_per_mwh=100)).switching.empty


@METHODS
def test_transfer_buses_are_used_only_where_needed(method):
    net = feeder([1.0])
    empty, unused, town = pp.create_buses(net, 3, 20.0)
    ppe.set_forecast(net, "load", pp.create_load(net, town, 0.0), 2033, 1.0)
    ppe.create_candidate_lines(
        net, [1, empty, 1, 1], [empty, town, town, unused], 1.0, "old", [10, 10, 25, 1]
    )
    result = plan(net, THREE_STAGES, method=method)
    assert built(result) == [(2033, "line", 0, 1), (2033, "line", 1, 1)]
    assert result.switching.empty


@METHODS
def test_a_generator_cannot_hold_up_an_island(method):
    net = feeder([1.0])
    island = pp.create_buses(net, 3, 20.0)
    pp.create_loads(net, island, 0.1)
    ppe.create_candidate_dg(net, island[0], 1.0, 1.0, "dispatchable", min_q_mvar=-1, max_q_mvar=1)
    ppe.create_candidate_lines(
        net, [*island, 1], [*np.roll(island, 1), island[0]], 1.0, "old", [1, 1, 2, 1000]
    )
    result = plan(net, one_year(), method=method)
    assert (result.cost, result.status) == (1002, "optimal")


@METHODS
def test_independent_grids_add_up(method):
    net = merge_nets(feeder([9.0]), feeder([8.0, 1.0]), validate=False, net2_reindex_log_level=None)
    net.std_types = feeder().std_types
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", [10.0, 200.0, 3000.0])
    result = plan(net, one_year(), method=method)
    assert (result.cost, result.status) == (210, "optimal")


@pytest.mark.parametrize("solver", ["highs", "cbc", "appsi_highs"])
def test_constraints_of_the_users_own(solver):
    def not_before_2038(model):
        model.mine = pyo.Constraint(expr=model.built["line", 0, 2033] + model.closed[0, 2033] <= 1)

    net = needs_upgrade_in(2033)
    ppe.create_candidate_line_upgrade(net, 0, "new", 2000.0)
    assert ppe.build_model(net, THREE_STAGES).built["line", 1, 2038] is not None
    result = plan(net, THREE_STAGES, constraints=not_before_2038, solver=solver)
    assert (built(result), result.status) == ([(2033, "line", 1, 1)], "optimal")
