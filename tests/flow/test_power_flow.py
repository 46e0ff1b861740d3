"""With nothing to decide, the sweep and the MILP must both reproduce runpp."""

import numpy as np
import pandapower as pp
import pytest
from grids import THICK, THIN, feeder, losses_mw, one_year, plan

import pp_expansion as ppe
from pp_expansion.network.study import read_problem
from pp_expansion.network.write import cases
from pp_expansion.solve.formulation.cone import refine
from pp_expansion.solve.formulation.highs import Program, Request
from pp_expansion.solve.formulation.model import make_model
from pp_expansion.solve.formulation.scope import Scope


def without_limits(net):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.7, 1.3
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 500.0
    return net


def solve_model(net):
    """Return the MILP's loss in MW and its voltages in pu, by node, and the buses of the nodes."""
    study = read_problem(net, one_year(loss_price_per_mwh=1000.0), reconfigure=False)
    model = make_model(study.problem, Scope.whole(study.problem))
    program = Program(model.pyomo)
    for _ in range(5):
        answer = program.solve(Request(0.0))
        refine(model, 1e-4 * answer.objective)
    buses = [study.grid.buses_of[node][0] for node in model.stages[0].supplied]
    return answer.objective / 8760e3, np.sqrt([v.value for v in model.pyomo.v.values()]), buses


def assert_agrees_with_runpp(net):
    result = plan(net, one_year(loss_price_per_mwh=1.0), reconfigure=False, inplace=False, method="tabu")
    loss_mw, vm_pu, buses = solve_model(net)
    pp.runpp(net)
    expected = losses_mw(net) + net.res_switch[net.switch.z_ohm > 0].filter(regex="^p_").sum().sum()
    assert result.cost == pytest.approx(8760 * expected, rel=1e-7)
    assert result.validation.vm_error_pu.max() < 1e-7
    assert abs(result.validation.loss_error_mw).max() < 1e-7
    assert loss_mw == pytest.approx(expected, rel=0.01)
    assert loss_mw <= expected * (1 + 1e-6)
    np.testing.assert_allclose(vm_pu, net.res_bus.vm_pu[buses], atol=1e-3)


@pytest.mark.quick_for(name=["create_cigre_network_mv", "create_cigre_network_lv", "mv_oberrhein"])
@pytest.mark.parametrize(
    "name",
    [
        "create_cigre_network_mv",
        "create_cigre_network_lv",
        "create_kerber_dorfnetz",
        "create_kerber_landnetz_freileitung_1",
        "mv_oberrhein",
        "1-MV-rural--2-sw",
        pytest.param("1-MV-semiurb--2-sw", marks=pytest.mark.long),
    ],
)
def test_public_nets(public_net, name):
    assert_agrees_with_runpp(without_limits(public_net(name)))


def everything(seed):
    """A net with every element and switch that can be modelled."""
    random = np.random.default_rng(seed)
    net = pp.create_empty_network(sn_mva=(1, 100)[seed % 2], f_hz=(50, 60)[seed % 2])
    high = pp.create_bus(net, 110)
    a, b, c, d, e, f, dead = pp.create_buses(net, 7, 20)
    low = pp.create_bus(net, 0.4)
    net.bus.at[dead, "in_service"] = False
    pp.create_ext_grid(net, high, vm_pu=random.uniform(0.98, 1.04))
    pp.create_transformer(net, high, a, "25 MVA 110/20 kV", tap_pos=int(random.integers(-2, 3)))
    pp.create_transformer(net, high, b, "40 MVA 110/20 kV", tap_pos=int(random.integers(-2, 3)), df=0.9)
    idle = pp.create_transformer(net, high, b, "25 MVA 110/20 kV")
    pp.create_switch(net, b, idle, "t", closed=False)
    pp.create_switch(net, a, b, "b")
    pp.create_line(net, a, c, 4, THIN, parallel=2)
    pp.create_line(net, d, c, 3, THIN, df=0.8)
    pp.create_line(net, c, d, 5, THICK)
    pp.create_switch(net, d, e, "b", z_ohm=0.4)
    pp.create_line_from_parameters(net, b, f, 6, 0.3, 0.35, 10, 0.3, g_us_per_km=2)
    pp.create_switch(net, f, pp.create_line(net, e, f, 7, THICK), "l", closed=False)
    pp.create_switch(net, c, f, "b", closed=False)
    pp.create_line(net, f, dead, 5, THICK)
    pp.create_line(net, a, b, 1, THICK)
    small = pp.create_transformer(net, e, low, "0.63 MVA 20/0.4 kV", tap_pos=1, parallel=2)
    net.trafo.loc[small, ["tap_side", "tap_step_degree"]] = ("lv", "hv")[seed % 2], 10 * (seed % 3)
    pp.create_load(net, c, random.uniform(1, 3), 0.5, scaling=0.8)
    pp.create_load(net, dead, 1.0)
    pp.create_load(net, f, 9.0, in_service=False)
    pp.create_load(net, low, 0.4, 0.1, const_z_p_percent=30, const_i_p_percent=20, const_i_q_percent=50)
    pp.create_sgen(net, d, random.uniform(0, 6), -0.2, scaling=0.9)
    pp.create_storage(net, e, random.uniform(-1, 1), 2)
    pp.create_motor(net, f, 0.8, 0.85, efficiency_percent=92, loading_percent=75, scaling=1.1)
    pp.create_ward(net, f, 0.2, 0.1, 0.3, -0.1)
    pp.create_shunt(net, d, -0.3, 0.01, step=2, max_step=3, vn_kv=21)
    pp.create_asymmetric_load(net, c, 0.1, 0.2, 0.3, 0.05, 0.0, 0.02, scaling=0.7)
    pp.create_asymmetric_sgen(net, f, 0.1, 0.0, 0.1, scaling=1.2)
    return net


@pytest.mark.quick_for(seed=[0, 1])
@pytest.mark.parametrize("seed", range(6))
def test_every_element(seed):
    assert_agrees_with_runpp(without_limits(everything(seed)))


@pytest.mark.parametrize("seed", range(2))
def test_every_element_grows_and_follows_scenarios(seed):
    scenarios = one_year(
        {"hours": [10, 20], "load": [1, 0.4], "load_q": [1, 0.6], "sgen": [0.2, 1]}
    ).scenarios
    horizon = ppe.Horizon([2030], 2035, 0.05, load_growth=0.05, sgen_growth=0.1, scenarios=scenarios)
    result = plan(without_limits(everything(seed)), horizon, reconfigure=False)
    assert len(result.validation) == 4
    assert result.validation.vm_error_pu.max() < 1e-7


@pytest.mark.quick_for(index=[1])
@pytest.mark.parametrize(
    ("table", "index"), [("line", 1), ("line", 2), ("trafo", 0), ("trafo", 1), ("trafo", 3)]
)
def test_each_loading_limit_binds_where_runpp_says(table, index):
    net = without_limits(everything(1))
    pp.runpp(net)
    loading = net[f"res_{table}"].loading_percent[index]
    net[table].at[index, "max_loading_percent"] = loading * 1.0001
    assert plan(net, one_year(), reconfigure=False).cost == 0
    net[table].at[index, "max_loading_percent"] = loading * 0.9999
    with pytest.raises(ppe.PlanningInfeasible, match=f"{table} {index} is at"):
        plan(net, one_year(), reconfigure=False)


def test_a_load_far_beyond_the_grid_is_infeasible_and_not_a_crash():
    with pytest.raises(ppe.PlanningInfeasible, match="does not converge"):
        plan(feeder([500.0] * 6), one_year())


@pytest.mark.quick_for(copies_at_once=[5])
@pytest.mark.parametrize("copies_at_once", [1, 5])
def test_many_cases_are_judged_as_a_plain_runpp_judges_each(monkeypatch, copies_at_once):
    monkeypatch.setattr(cases, "copies_at_once", lambda net: copies_at_once)
    scenarios = {"hours": [10] * 8, "load": np.linspace(0.3, 1, 8), "sgen": np.linspace(1, 0, 8)}
    result = plan(without_limits(everything(0)), one_year(scenarios), reconfigure=False, method="tabu")
    for row in result.validation.itertuples():
        pp.runpp(net := result.net(row.year, row.scenario))
        assert row.min_vm_pu == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-7)
        assert row.max_line_loading_percent == pytest.approx(net.res_line.loading_percent.max(), abs=1e-4)
        assert row.import_mw == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-6)
