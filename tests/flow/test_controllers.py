"""pandapower's controllers, against run_control on the net as the user would scale it."""

import copy
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, cable, empty_net, holds, one_year, plan, station
from meshes import THREE_WINDING, q_of_u
from pandapower import control, toolbox
from pandapower.control.controller.DERController import (
    PQVArea4120V2,
    QModelCosphiPCurve,
    QModelCosphiVCurve,
)
from pandapower.control.controller.shunt_control import DiscreteShuntController

import pp_expansion as ppe
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run

LEVELS = {"hours": [3000, 500, 500], "load": [1, 0.2, 0.5], "sgen": [0, 1, 0.6]}


def assert_as_run_control(net, tolerance):
    result = plan(net, one_year(LEVELS), inplace=False)
    for scenario, (load, sgen) in enumerate(zip(LEVELS["load"], LEVELS["sgen"], strict=True)):
        stage_net, planned = copy.deepcopy(net), result.net(2030, scenario)
        stage_net.load["scaling"], stage_net.sgen["p_mw"] = load, sgen * stage_net.sgen.p_mw
        pp.runpp(stage_net, run_control=True, max_iter=100)
        pp.runpp(planned)
        assert planned.res_bus.vm_pu.to_numpy() == pytest.approx(
            stage_net.res_bus.vm_pu.to_numpy(), abs=tolerance
        )
    return result


@pytest.mark.quick_for(tap_side=["lv"])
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


@pytest.mark.quick_for(kind=["Q(U)"])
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


def with_curve(net, variable, x_values, y_values, **options):
    control.VmSetTapControl(
        net, 0, control.Characteristic(net, x_values, y_values).index, variable, **options
    )


def discrete(net, **options):
    control.DiscreteTapControl.from_tap_step_percent(net, 0, 1.0, **options)


def bank(net, q_mvar=-0.9, bus=3, vm_pu=0.985, shunt=None, **options):
    index = pp.create_shunt(net, bus, q_mvar, **({"step": 1, "max_step": 9} | (shunt or {})))
    DiscreteShuntController(net, index, vm_pu, **({"tol": 0.004} | options))


def tabled_bank(net):
    steps = {"step": range(4), "q_mvar": [0, -1.0, -2.4, -3.3], "p_mw": [0, 0.002, 0.004, 0.005]}
    net["shunt_characteristic_table"] = pd.DataFrame(steps).assign(id_characteristic=0)
    bank(net, shunt={"max_step": 3, "step_dependency_table": True, "id_characteristic_table": 0}, tol=0.006)


def cos_phi_of_p(net, **options):
    control.DERController(net, 0, q_model=QModelCosphiPCurve(OVER_POWER), **options)


def beyond_its_bounds(net):
    net.trafo["tap_min"] = -1
    control.ContinuousTapControl(net, 0, 1.05, check_tap_bounds=False)


def between_two_steps(net):
    net.trafo["tap_pos"], net.trafo["tap_min"] = 0.4, -2
    control.ContinuousTapControl(net, 0, 1.05)


SETUPS = {
    "a bank": [bank],
    "a bank with losses, watched from afar": [
        partial(bank, bus=2, bus_index=3, shunt={"p_mw": 0.01, "vn_kv": 21})
    ],
    "a reactor in double steps": [partial(bank, q_mvar=0.4, vm_pu=0.99, increment=2, reset_at_init=True)],
    "a bank without bounds": [partial(bank, shunt={"max_step": 1}, check_step_bounds=False)],
    "a bank with a table": [tabled_bank],
    "a bank and a tap": [discrete, bank],
    "a bank before a tap": [partial(discrete, level=1), bank],
    "two bands on one tap": [discrete, lambda net: control.DiscreteTapControl(net, 0, 0.97, 1.08)],
    "a tap beyond its bounds": [beyond_its_bounds],
    "a tap between two steps": [between_two_steps],
    "a setpoint by power": [discrete, lambda net: with_curve(net, "p_hv_mw", [0, 18], [1.0, 1.05])],
    "a setpoint that is asked first": [
        discrete,
        lambda net: with_curve(net, "p_lv_mw", [-18, 0], [1.05, 1.0], order=-1),
    ],
    "a setpoint by loading": [discrete, lambda net: with_curve(net, "loading_percent", [0, 70], [1.0, 1.05])],
    **{
        f"a continuous setpoint by {variable}": [
            lambda net: control.ContinuousTapControl(net, 0, 1.0),
            partial(with_curve, variable=variable, x_values=x_values, y_values=[1.0, 1.04]),
        ]
        for variable, x_values in (("i_lv_ka", [0, 0.6]), ("i_hv_ka", [0, 0.1]), ("q_hv_mvar", [0, 6]))
    },
    "Q(U) that cuts the power": [lambda net: q_of_u(net, 0, saturate_sn_mva=7.5)],
    "Q(U) and a tap": [discrete, lambda net: q_of_u(net, 0)],
    "Q(U) after a tap": [discrete, lambda net: q_of_u(net, 0, level=1)],
    "cos phi(P) and a tap": [discrete, partial(cos_phi_of_p, damping_coef=1.2)],
}
QUICK_SETUPS = [
    "a bank with losses, watched from afar",
    "a bank before a tap",
    "two bands on one tap",
    "a tap beyond its bounds",
    "a setpoint by power",
    "a continuous setpoint by i_lv_ka",
    "Q(U) that cuts the power",
]


@pytest.mark.quick_for(setup=QUICK_SETUPS)
@pytest.mark.parametrize("setup", SETUPS)
def test_our_controllers_rest_where_run_control_leaves_them(setup):
    net = station(1.03, (10, 3, 3))
    net.line["length_km"] = 5.0
    pp.create_sgen(net, 3, 8.0, 0.5, sn_mva=8.0)
    for add in SETUPS[setup]:
        add(net)
    levels = {"load": [1, 0.2], "sgen": [0, 1]}
    run = Run(read_problem(net, one_year(levels | {"hours": [1, 1]})).problem)
    ours = run.evaluate(run.untouched())
    for case, (load, sgen) in enumerate(zip(*levels.values(), strict=True)):
        theirs = copy.deepcopy(net)
        theirs.load["scaling"] = load
        theirs.sgen[["p_mw", "q_mvar"]] *= sgen
        pp.runpp(theirs, run_control=True, numba=False)
        assert np.sqrt(ours.v[case]) == pytest.approx(theirs.res_bus.vm_pu.to_numpy(), abs=2e-6)


def test_a_bank_that_keeps_the_band_saves_the_cable():
    net = station(1.03, (10, 3, 3), (0.985, 1.1))
    net.line["length_km"] = 5.0
    bank(net, vm_pu=0.993)
    assert not holds(copy.deepcopy(net)) and holds(stepped := copy.deepcopy(net), run_control=True)
    ppe.generate_candidates(net, one_year())
    result = plan(net, one_year())
    assert (result.cost, result.status) == (0, "optimal")
    assert result.net(2030).shunt.step[0] == stepped.shunt.step[0] and net.shunt.step[0] == 1


def test_a_cable_is_proven_beside_a_bank_that_runs_out_of_steps():
    net = station(1.03, (10, 3, 3), (0.995, 1.1))
    net.line["length_km"] = 5.0
    bank(net, vm_pu=1.0, shunt={"max_step": 2, "p_mw": 0.001})
    ppe.create_candidate_line_upgrades(net, [0, 1], THICK, [2e5, 1e5])
    cheaper = copy.deepcopy(net)
    pp.change_std_type(cheaper, 1, THICK)
    assert not holds(cheaper, run_control=True)
    result = plan(net, one_year())
    assert (result.cost, result.status) == (2e5, "optimal") and holds(net, run_control=True)


STALE = {
    "trafo 0, which is not": (discrete, lambda net: toolbox.reindex_elements(net, "trafo", [4])),
    "shunt 0, which is not": (bank, lambda net: toolbox.reindex_elements(net, "shunt", [4])),
    "measures at bus 3": (cos_phi_of_p, lambda net: toolbox.reindex_buses(net, {2: 3, 3: 2})),
}


@pytest.mark.parametrize("words", STALE)
def test_a_controller_that_the_toolbox_has_left_behind_is_refused(words):
    net = station()
    pp.create_sgen(net, 3, 1.0, sn_mva=1.0)
    for change in STALE[words]:
        change(net)
    with pytest.raises(ppe.InvalidInput, match=f"controller 0: .*{words}"):
        ppe.check_limits(net, one_year())


NOT_RUN = {
    "against each other on shunt 0": [bank, lambda net: DiscreteShuntController(net, 0, 1.02)],
    "has no vm_set_pu": [
        lambda net: control.DiscreteTapControl(net, 0, 0.9, 1.1),
        lambda net: with_curve(net, "p_hv_mw", [0, 18], [1.0, 1.05]),
    ],
    "must go by one of": [discrete, lambda net: with_curve(net, "pl_mw", [0, 1], [1.0, 1.05])],
}


@pytest.mark.parametrize("words", NOT_RUN)
def test_a_setup_that_is_not_modelled_is_named_with_its_reason(words):
    net = station()
    for add in NOT_RUN[words]:
        add(net)
    assert words in read_problem(net, one_year()).not_obeyed[0]
