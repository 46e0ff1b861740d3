"""pandapower's controllers, against run_control on the net as the user would scale it."""

import copy

import pandapower as pp
import pytest
from grids import THICK, cable, empty_net, holds, one_year, plan, station
from meshes import THREE_WINDING, q_of_u
from pandapower import control
from pandapower.control.controller.DERController import (
    PQVArea4120V2,
    QModelCosphiPCurve,
    QModelCosphiVCurve,
)

import pp_expansion as ppe

LEVELS = {"hours": [3000, 500, 500], "load": [1, 0.2, 0.5], "sgen": [0, 1, 0.6]}


def assert_as_run_control(net, tolerance):
    result = plan(net, one_year(LEVELS), inplace=False)
    for scenario, (load, sgen) in enumerate(zip(LEVELS["load"], LEVELS["sgen"], strict=True)):
        own, planned = copy.deepcopy(net), result.net(2030, scenario)
        own.load["scaling"], own.sgen["p_mw"] = load, sgen * own.sgen.p_mw
        pp.runpp(own, run_control=True, max_iter=100)
        pp.runpp(planned)
        assert planned.res_bus.vm_pu.to_numpy() == pytest.approx(own.res_bus.vm_pu.to_numpy(), abs=tolerance)
    return result


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
@pytest.mark.parametrize("band", [(1.0, 1.04), (1.03,)])
def test_taps_rest_where_their_controller_leaves_them(tap_side, band):
    net = station(0.97, (14, 3, 2))
    net.trafo["tap_side"] = tap_side
    (control.DiscreteTapControl if len(band) == 2 else control.ContinuousTapControl)(net, 0, *band)
    result = assert_as_run_control(net, 1e-8)
    assert result.dispatch.tap_pos.abs().min() > 1 and not result.notes


def test_a_controller_watches_another_winding_than_its_tap_is_on():
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_transformer3w(net, 0, *pp.create_buses(net, 2, [20.0, 10.0]), THREE_WINDING)
    pp.create_loads(net, [1, 2], 15.0, 8.0)
    control.DiscreteTapControl(net, 0, 1.01, 1.03, side="mv", element="trafo3w")
    assert_as_run_control(net, 1e-8)


@pytest.mark.parametrize("bands", [[(1.0, 1.03), (1.0, 1.03)], [(1.0, 1.03)]])
def test_parallel_transformers_with_one_controller_or_two(bands):
    net = station(0.99, (14, 3, 2))
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV")
    for index, band in enumerate(bands):
        control.DiscreteTapControl(net, index, *band)
    assert_as_run_control(net, 1e-8)


def test_a_working_tap_controller_is_not_bought_again():
    net = station(0.97, (2, 3, 3), (0.965, 1.055))
    control.DiscreteTapControl(net, 0, 1.0, 1.02)
    assert ppe.check_limits(net, one_year()).empty
    ppe.generate_candidates(net, one_year())
    assert plan(net, one_year()).cost == 0


def test_a_controller_is_obeyed_where_a_free_tap_would_do_better():
    net = station(1.0, (2, 4, 4), (0.96, 1.06), oltc=True)
    net.line["length_km"] = 8.0
    ppe.create_candidate_line_upgrades(net, [0, 1], THICK, [1e5, 2e5])
    assert plan(net, one_year()).cost == 0
    control.DiscreteTapControl(net, 0, 1.02, 1.04)
    result = plan(net, one_year())
    assert result.status == "optimal" and result.cost > 0 and holds(result.net(2030), run_control=True)


def test_a_replacement_is_planned_with_the_controller_that_it_takes_over():
    net = station(0.97, (22, 3, 3), (0.965, 1.055))
    control.DiscreteTapControl(net, 0, 1.0, 1.02)
    ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 1e6, replaces=0)
    assert plan(net, one_year()).cost == 1e6
    assert holds(net, run_control=True) and 1.0 < net.res_bus.vm_pu[1] < 1.02


def solar_park():
    net = cable(14.0)
    pp.create_load(net, 1, 3.0, 2.0)
    pp.create_sgen(net, 1, 7.0, sn_mva=7.5, scaling=0.9)
    return net


OVER_POWER = {"p_points_pu": [0, 0.5, 1], "cosphi_points": [1, 1, -0.9]}
OVER_VOLTAGE = {"vm_points_pu": [0.95, 1.0, 1.06], "cosphi_points": [0.95, 1, -0.9]}
INVERTERS = {
    "Q(U)": (lambda net: q_of_u(net, 0), 1e-6),
    "Q(U) in an area": (lambda net: q_of_u(net, 0, pqv_area=PQVArea4120V2()), 1e-4),
    "Q(U), saturated": (lambda net: q_of_u(net, 0, saturate_sn_mva=7.1, q_prio=False), 1e-6),
    "cos phi(P)": (lambda net: control.DERController(net, 0, q_model=QModelCosphiPCurve(OVER_POWER)), 1e-6),
    "cos phi(U)": (lambda net: control.DERController(net, 0, q_model=QModelCosphiVCurve(OVER_VOLTAGE)), 1e-5),
}


@pytest.mark.quick_for(kind=["Q(U)", "cos phi(P)", "cos phi(U)"])
@pytest.mark.parametrize("kind", INVERTERS)
def test_inverters_rest_where_their_controller_leaves_them(kind):
    net, (add, tolerance) = solar_park(), INVERTERS[kind]
    add(net)
    assert_as_run_control(net, tolerance)


def test_q_of_u_saves_a_cable():
    net = solar_park()
    net.bus["max_vm_pu"] = 1.057
    horizon = one_year({"hours": [0], "load": [0.2]})
    ppe.generate_candidates(net, horizon)
    assert plan(net, horizon, inplace=False).cost > 0
    q_of_u(net, 0)
    assert plan(net, horizon).cost == 0


def test_other_controllers_are_named_and_not_run():
    net = solar_park()
    control.CharacteristicControl(net, "sgen", "p_mw", 0, "res_bus", "vm_pu", 1, 0)
    assert "Controller 0 (CharacteristicControl) is not run" in plan(net, one_year()).notes[0]


@pytest.mark.long
def test_a_controller_that_never_comes_to_rest_is_named_as_the_cause():
    net = station(1.0, (2, 3, 3))
    control.DiscreteTapControl(net, 0, 1.0, 1.002)
    with pytest.raises(pp.auxiliary.ControllerNotConverged):
        pp.runpp(copy.deepcopy(net), run_control=True)
    with pytest.raises(ppe.ExpansionError, match="band narrower than a tap step"):
        plan(net, one_year())


def test_a_model_that_pandapowers_json_has_lost_is_named():
    net = solar_park()
    q_of_u(net, 0)
    assert "is not run" in plan(pp.from_json_string(pp.to_json(net)), one_year()).notes[0]
