"""Every AC element of pandapower, as runpp has it."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from grids import THICK, auto_with, cable, empty_net, holds, one_year, plan, station
from meshes import THREE_WINDING, add_characteristic, every_element

import pp_expansion as ppe
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.solve.searching import Searching

FIVE_YEARS = ppe.Horizon([2030], 2035, 0.05, 0.02)


@pytest.mark.quick_for(seed=range(3))
@pytest.mark.parametrize("seed", range(12))
def test_the_evaluator_agrees_with_runpp_on_a_mesh_of_every_element(seed):
    net = every_element(seed)
    study = read_problem(net, one_year())
    run = Run(study.problem)
    found = run.flow.run(run.untouched())
    pp.runpp(net, tolerance_mva=1e-10)
    nodes = [study.grid.node_of[bus] for bus in net.bus.index]
    assert np.sqrt(found.v[0, nodes]) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)
    imported = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack].sum()
    assert found.flows["P"][0, : study.problem.n_sources].sum() == pytest.approx(imported, abs=1e-7)
    for table in ("line", "trafo", "trafo3w"):
        for index, percent in net[f"res_{table}"].loading_percent.items():
            edges = [at for at, edge in enumerate(study.grid.edges) if edge.elements == [(table, index)]]
            assert not edges or 100 * found.flows["loading"][0, edges].max() == pytest.approx(
                percent, abs=1e-5
            )


@pytest.mark.quick_for(name=["example_simple"])
@pytest.mark.parametrize(("name", "growth"), [("example_simple", 0.03), ("example_multivoltage", 0.02)])
def test_pandapowers_own_examples_are_planned(name, growth, monkeypatch):
    auto_with(monkeypatch, Searching.construct)
    net, horizon = getattr(pn, name)(), ppe.Horizon([2030], 2040, 0.05, growth)
    ppe.generate_candidates(net, horizon)
    result = plan(net, horizon)
    assert holds(result.net(2030)) and holds(result.net(2039))
    assert result.validation.vm_error_pu.max() < 1e-8


@pytest.mark.parametrize("enforced", [False, True])
def test_reactive_limits_hold_where_runpp_is_told_to_keep_them(enforced):
    """Unlimited, the generator holds its bus. At its limit the voltage sags, and the cable is needed."""
    net = cable(12.0, min_vm_pu=0.95)
    pp.create_load(net, 1, 5.5)
    pp.create_gen(net, 1, 0.0, 0.951, min_q_mvar=-0.1, max_q_mvar=0.1)
    pp.set_user_pf_options(net, enforce_q_lims=enforced)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 3e5)
    result = plan(net, one_year())
    assert result.cost == 3e5 * enforced and holds(result.net(2030))
    assert any("enforce_q_lims" in note for note in result.notes) != enforced


def test_a_gen_can_be_the_only_slack():
    net = cable()
    net.ext_grid.drop(0, inplace=True)
    pp.create_gen(net, 0, 3.0, 1.02, slack=True)
    pp.create_load(net, 1, 10.0)
    horizon = one_year({"hours": [100], "source_vm_pu": [1.04]}, energy_price_per_mwh=50)
    ppe.generate_candidates(net, horizon)
    result = plan(net, horizon)
    planned = result.net(2030)
    assert holds(planned) and planned.res_bus.vm_pu[0] == pytest.approx(1.04)
    assert result.costs.energy[0] == pytest.approx(5000 * planned.res_gen.p_mw[0])


def test_an_impedance_may_stand_for_a_transformer():
    net = station(loads_mw=(9, 6, 4))
    net.trafo.drop(0, inplace=True)
    pp.create_impedance(net, 0, 1, 0.008, 0.16, 40)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 3e5)
    assert plan(net, one_year()).cost == 3e5


def three_windings(mv_mw, **columns):
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    buses = pp.create_buses(net, 2, [20.0, 10.0], min_vm_pu=0.98, max_vm_pu=1.03)
    pp.create_transformer3w(net, 0, *buses, THREE_WINDING)
    net.trafo3w = net.trafo3w.assign(tap_step_degree=0.0, **columns)
    pp.create_switch(net, 1, 0, "t3")
    pp.create_loads(net, buses, [mv_mw, 20.0], [8.0, 8.0])
    return net


@pytest.mark.quick_for(at_star=[True])
@pytest.mark.parametrize("at_star", [False, True])
@pytest.mark.parametrize("tabled", [False, True])
def test_the_plan_moves_the_tap_of_three_windings(at_star, tabled):
    net = three_windings(20.0, oltc=True, tap_at_star_point=at_star)
    if tabled:
        add_characteristic(net, "trafo3w", 0, np.random.default_rng(0), steady=True)
    assert not holds(copy.deepcopy(net))
    result = plan(net, one_year(loss_price_per_mwh=50))
    losses = []
    for position in range(-8, 1):
        net.trafo3w["tap_pos"] = position
        losses += [net.res_trafo3w.pl_mw[0]] if holds(net) else []
    assert result.bound <= result.cost == pytest.approx(8760 * 50 * min(losses), rel=1e-7)
    assert any("moves the tap of trafo3w 0" in note for note in result.notes)


def test_three_windings_are_replaced_as_one_and_put_back():
    net = three_windings(22.0, oltc=True)
    before = net.trafo3w.copy()
    horizon = ppe.Horizon([2030, 2033], 2036, 0.05, 0.025)
    ppe.generate_candidates(net, horizon)
    result = plan(net, horizon)
    assert result.status == "optimal"
    assert result.investments[["year", "kind"]].to_numpy().tolist() == [[2033, "trafo3w"]]
    planned = result.net(2035)
    assert holds(planned) and planned.res_trafo3w.loading_percent.max() < 100
    assert planned.trafo3w.in_service.tolist() == [False, True] and planned.switch.element.tolist() == [0, 1]
    assert "trafo3w 0 would be at" in result.reasons().reason[0]
    ppe.clear_plan(net)
    assert net.trafo3w[before.columns].equals(before) and len(net.switch) == 1


@pytest.mark.parametrize("column", ["length_km", "x_ohm_per_km"])
def test_a_line_that_runpp_cannot_solve_is_mended(column):
    net = station(loads_mw=(2, 6, 4))
    net.line.loc[1, column] = 0.0
    assert ppe.check_limits(net, FIVE_YEARS).element_index.tolist() == [0]
    ppe.generate_candidates(net, FIVE_YEARS)
    result = plan(net, FIVE_YEARS)
    assert holds(result.net(2034))
    assert any(f"{column} is 0 in line 1" in note for note in result.notes)
    ppe.clear_plan(net)
    assert net.line.loc[1, column] == 0


def test_the_generator_says_which_bus_plan_will_refuse():
    net = cable()
    pp.create_load(net, pp.create_bus(net, 20.0), 1.0)
    with pytest.warns(UserWarning, match="Bus 2 has power but no supply"):
        ppe.generate_candidates(net, FIVE_YEARS)
    with pytest.raises(ppe.InvalidInput, match="bus 2 needs supply"):
        plan(net, FIVE_YEARS)
