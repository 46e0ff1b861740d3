"""Limits on short-circuit currents. pandapower's calc_sc judges each."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THIN, built, empty_net, one_year, plan, station, street
from pandapower.shortcircuit import calc_sc

import pp_expansion as ppe
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run
from pp_expansion.study.record import solution_of

pytestmark = pytest.mark.filterwarnings("ignore:Calculation does not support")
HORIZON = one_year(rules=ppe.Rules(short_circuit=True))


def with_fault_data(net):
    net.ext_grid[["s_sc_max_mva", "rx_max", "s_sc_min_mva", "rx_min"]] = 250.0, 0.1, 150.0, 0.2
    net.line["endtemp_degree"] = 160.0
    return net


def currents_ka(net, case, **options):
    net = copy.deepcopy(net)
    calc_sc(net, case=case, **options)
    return net.res_bus_sc.ikss_ka


def full_station():
    net = with_fault_data(street(1, 0.3, 0.005, "NAYY 4x150 SE"))
    net.line["parallel"], net.bus["max_ikss_ka"] = 2, 11.0
    return net


def test_one_larger_transformer_keeps_the_current_that_a_second_one_breaks():
    net = full_station()
    ppe.create_candidate_trafo(net, 0, 1, "0.25 MVA 20/0.4 kV", 8e3)
    ppe.create_candidate_trafo(net, 0, 1, "0.4 MVA 20/0.4 kV", 12e3, replaces=0)
    second = ppe.evaluate(net, HORIZON, [{"year": 2030, "kind": "trafo", "candidate": 0}])
    assert second.violations.value.max() == pytest.approx(currents_ka(second.net(2030), "max")[1])
    assert set(second.violations.quantity) == {"max_ikss_ka"}
    result = plan(net, HORIZON)
    assert (result.cost, result.status) == (12e3, "optimal")
    assert currents_ka(result.net(2030), "max").max() <= 11


def test_the_offer_has_a_transformer_that_the_switchgear_bears():
    net = full_station()
    net.bus["max_ikss_ka"] = 14.0
    ppe.generate_candidates(net, HORIZON)
    assert currents_ka(plan(net, HORIZON).net(2030), "max").max() <= 14


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(3))
def test_the_lowest_current_is_reached_as_cheaply_as_by_enumeration(seed):
    random = np.random.default_rng(seed)
    net, prices = with_fault_data(street(3, 0.002, random.uniform(0.1, 0.3, 3))), random.uniform(1, 3, 3)
    least = random.uniform(1.2, 2.2) * currents_ka(net, "min")[4]
    costs = []
    for chosen in itertools.product((False, True), repeat=3):
        trial = copy.deepcopy(net)
        for line in np.flatnonzero(chosen):
            pp.change_std_type(trial, line, "NAYY 4x150 SE")
        costs += [prices @ chosen] * bool(currents_ka(trial, "min")[4] >= least)
    net.bus["min_ikss_ka"] = [np.nan] * 4 + [least]
    assert ppe.check_limits(net, HORIZON).quantity.tolist() == ["min_ikss_ka"]
    ppe.create_candidate_line_upgrades(net, range(3), "NAYY 4x150 SE", prices)
    result = plan(net, HORIZON)
    assert result.cost == pytest.approx(min(costs)) and result.status == "optimal"
    assert "of its min_ikss_ka" in result.reasons().reason[0]


def test_the_offer_reaches_the_current_that_protection_needs():
    net = with_fault_data(street(8, 0.002, 0.1))
    net.bus["min_ikss_ka"] = 0.7
    assert currents_ka(net, "min").min() < 0.4
    ppe.generate_candidates(net, HORIZON)
    assert currents_ka(plan(net, HORIZON, method="tabu").net(2030), "min").min() >= 0.7


def converters(net):
    pp.create_sgens(net, [2, 3], 1.0, sn_mva=[2.0, 3.0], k=1.2)
    ppe.create_candidate_dg(net, 3, 1.0, 1.0, "pv", must_build=True)


def machines(net):
    pp.create_gen(net, 2, 1.0, 1.0, sn_mva=3, vn_kv=21, xdss_pu=0.2, rdss_ohm=0.5, cos_phi=0.9, pg_percent=5)
    pp.create_motor(net, 3, 0.5, 0.9, lrc_pu=5, vn_kv=20, rx=0.2, cos_phi_n=0.85, efficiency_n_percent=95)


def loops(net):
    pp.create_lines(net, [1, 1], [3, 2], [4.0, 1.0], THIN)
    pp.create_line(net, 3, pp.create_bus(net, 20.0), 2.0, THIN)
    pp.create_ext_grid(net, 4, 1.0, va_degree=-150)
    converters(net)


def transformers(net):
    net.trafo[["vn_lv_kv", "tap_pos"]] = 21.0, 2
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV")
    pp.create_transformer3w(
        net, 0, pp.create_bus(net, 20.0), pp.create_bus(net, 10.0), "63/25/38 MVA 110/20/10 kV"
    )
    pp.create_transformer(net, 3, pp.create_bus(net, 0.4), "0.63 MVA 20/0.4 kV", parallel=2)


def candidates(net):
    ppe.create_candidate_regulator(net, 1, 1.0, must_build=True)
    ppe.create_candidate_line_upgrade(net, 0, THIN, 1.0, "add", must_build=True)
    ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 1.0, replaces=0, must_build=True)


@pytest.mark.parametrize("change", [converters, machines, loops, transformers, candidates])
def test_the_planners_own_currents_are_those_of_calc_sc(change):
    net = station(1.0, (2, 1, 1))
    change(net)
    with_fault_data(net).bus[["min_ikss_ka", "max_ikss_ka"]] = 0.01, 100.0
    result = plan(net, HORIZON, method="tabu", inplace=False)
    solution = solution_of(result)
    planned_mva = PowerFlow(solution.study.problem).run(solution.decision).faults["mva"][0, : len(net.bus)]
    for extreme, case in enumerate(("max", "min")):
        expected = currents_ka(result.net(2030), case)[net.bus.index] * 3**0.5 * net.bus.vn_kv
        assert planned_mva[:, extreme] == pytest.approx(expected.to_numpy(), rel=1e-7)


def random_net(seed):
    """Three voltage levels with every element that calc_sc reads, and some that it passes over."""
    random, net = np.random.default_rng(seed), empty_net()
    between, net.sn_mva = random.uniform, random.choice([1.0, 10.0])
    pp.create_buses(net, 11, [110, 20, 20, 20, 20, 20, 10, 10, 0.4, 0.4, 0.4], min_vm_pu=0.5, max_vm_pu=1.5)
    for bus, mva in ((0, 2000), (0, 500), (10, 3)):
        most = between(0.5, 2) * mva
        pp.create_ext_grid(
            net, bus, s_sc_max_mva=most, s_sc_min_mva=0.6 * most, rx_max=between(0, 0.4), rx_min=0.3
        )
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=1)
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV", tap_pos=random.integers(-3, 4))
    pp.create_transformer(net, 3, 8, "0.4 MVA 20/0.4 kV", parallel=random.integers(1, 3))
    pp.create_transformer3w(net, 0, 5, 6, "63/25/38 MVA 110/20/10 kV", tap_pos=random.integers(-3, 4))
    net.trafo["vn_lv_kv"] *= between(0.97, 1.05, 3)
    net.trafo["shift_degree"], net.trafo["power_station_unit"] = 0.0, random.random(3) < 0.3
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": [0], "step": 1, "voltage_ratio": 1.02, "angle_deg": 0.0, "vkr_percent": 0.3}
    ).assign(vk_percent=between(9, 16))
    net.trafo["tap_dependency_table"], net.trafo["id_characteristic_table"] = [True, False, False], 0
    pp.create_lines(
        net, [1, 2, 1, 4], [2, 3, 3, 5], between(0.5, 4, 4), THIN, parallel=random.integers(1, 3, 4)
    )
    pp.create_lines(net, [8, 9], [9, 10], between(0.05, 0.3, 2), "NAYY 4x150 SE")
    net.line["endtemp_degree"] = between(20, 250, 6)
    pp.create_switch(net, 3, 2, "l", closed=random.random() < 0.5)
    pp.create_switch(net, 3, 4, "b", z_ohm=random.choice([0, 0.2]))
    for ends in ((6, 7), (7, 6), (3, 4)):
        shunts = dict(zip(("gf_pu", "bf_pu", "gt_pu", "bt_pu"), between(0, 0.1, 4), strict=True))
        pp.create_impedance(net, *ends, between(0, 0.02), between(0.02, 0.1), 5, **shunts)
    for bus, sn_mva in ((3, 3), (4, 5), (3, 2), (9, 0.1)):
        vn_kv = net.bus.vn_kv[bus] * between(1, 1.05)
        machine = {
            "xdss_pu": between(0.1, 0.3),
            "rdss_ohm": 0.01 * vn_kv**2 / sn_mva,
            "cos_phi": between(0.8, 1),
        }
        pp.create_gen(net, bus, 0.01, sn_mva=sn_mva, vn_kv=vn_kv, pg_percent=between(0, 5), **machine)
    net.gen["in_service"] = random.random(4) < 0.8
    for bus in (2, 9):
        vn_kv = net.bus.vn_kv[bus] * between(0.95, 1)
        pp.create_motor(
            net, bus, 0.05, 0.9, lrc_pu=6, vn_kv=vn_kv, rx=0.3, cos_phi_n=0.8, efficiency_n_percent=92
        )
    pp.create_sgens(net, [2, 2, 7, 9], 0.01, sn_mva=between(0.5, 1, 4) * [4, 4, 4, 0.1], k=between(1, 1.5, 4))
    if seed % 4 > 1:
        net.sgen["current_angle_degree"] = between(-100, 0, 4)
    pp.create_shunt(net, 2, -1.0)
    pp.create_storage(net, 2, 0.5, 1.0, sn_mva=1.0)
    pp.create_asymmetric_sgen(net, 9, 0.01, sn_mva=0.02)
    net.bus[["min_ikss_ka", "max_ikss_ka"]] = 0.01, 1e3
    return net


def assert_currents_agree(study, plan, net, count, lv_tol_percent):
    """In the first so many buses."""
    mva = plan.faults["mva"][0, [study.grid.node_of[bus] for bus in range(count)]]
    for extreme, case in enumerate(("max", "min")):
        expected = currents_ka(net, case, lv_tol_percent=lv_tol_percent) * 3**0.5 * net.bus.vn_kv
        assert mva[:, extreme] == pytest.approx(expected[:count].to_numpy(), rel=1e-7)


@pytest.mark.quick_for(seed=[0, 1])
@pytest.mark.parametrize("seed", range(40))
def test_random_nets_have_the_currents_of_calc_sc(seed):
    net, tolerance = random_net(seed), (10, 6)[seed % 2]
    rules = ppe.Rules(short_circuit=True, meshed=True, lv_tol_percent=tolerance)
    study = read_problem(net, one_year(rules=rules))
    run = Run(study.problem)
    assert_currents_agree(study, run.flow.run(run.untouched()), net, len(net.bus), tolerance)


def test_what_is_built_has_the_currents_of_calc_sc_with_angles_and_the_lower_tolerance():
    net = with_fault_data(street(2, 0.002))
    net.bus[["min_ikss_ka", "max_ikss_ka"]], net.trafo["power_station_unit"] = (0.01, 100.0), True
    pp.create_sgen(net, 2, 0.01, sn_mva=0.1, k=1.2, current_angle_degree=-20.0)
    ppe.create_candidate_dg(net, 3, 0.05, 1.0, "pv")
    ppe.create_candidate_regulator(net, 1, 1.0)
    ppe.create_candidate_trafo(net, 0, 1, "0.4 MVA 20/0.4 kV", 1.0)
    horizon = one_year({"hours": [0], "pv": 0.1}, rules=ppe.Rules(short_circuit=True, lv_tol_percent=6))
    everything = [{"year": 2030, "kind": kind, "candidate": 0} for kind in ("dg", "regulator", "trafo")]
    result = ppe.evaluate(net, horizon, everything, reconfigure=False, progress=False)
    solution = solution_of(result)
    found = PowerFlow(solution.study.problem).run(solution.decision)
    assert_currents_agree(solution.study, found, result.net(2030), len(net.bus), 6)


def test_the_check_keeps_the_tolerance_and_the_angles():
    net = with_fault_data(street(1, 0.002))
    pp.create_sgens(net, [1, 2], 0.01, sn_mva=0.1, k=1.2, current_angle_degree=[-90.0, 10.0])
    net.bus["max_ikss_ka"] = [np.nan, 1.0, np.nan]
    broken = ppe.check_limits(net, one_year(rules=ppe.Rules(short_circuit=True, lv_tol_percent=6)))
    assert broken.worst_value.tolist() == pytest.approx([currents_ka(net, "max", lv_tol_percent=6)[1]])
    with pytest.raises(ppe.InvalidInput, match="lv_tol_percent must be 6 or 10, not 8"):
        ppe.Rules(lv_tol_percent=8)


def test_what_cannot_be_modelled_in_a_fault_is_refused_by_name():
    net = with_fault_data(station())
    net.bus["max_ikss_ka"] = 20.0
    pp.create_switch(net, 3, pp.create_bus(net, 20.0), "b", closed=False, switchable=True)
    pp.create_gens(net, [3, 4], 1.0, sn_mva=3, vn_kv=20, xdss_pu=[0.1, 0.2], rdss_ohm=0.5, cos_phi=0.9)
    with pytest.raises(ppe.InvalidInput, match="switchable coupler between gen 0, 1"):
        read_problem(net, HORIZON)
    pp.create_impedance(net, 2, pp.create_bus(net, 20.0), 0.01, 0.05, 10, xtf_pu=0.06)
    pp.create_sgens(net, [2, 3], 1.0, sn_mva=2.0, k=1.2, current_angle_degree=[-80.0, np.nan])
    with pytest.raises(
        ppe.InvalidInput, match=r"(?s)sgen 1: .* current_angle_degree.*impedance 0: .* xtf_pu"
    ):
        read_problem(net, HORIZON)


def test_an_impedance_that_moves_with_the_tap_is_noted():
    net = with_fault_data(station())
    net.bus["max_ikss_ka"] = 20.0
    net.trafo = net.trafo.assign(
        tap_dependency_table=True, id_characteristic_table=0, tap_min=0, tap_max=1, oltc=True
    )
    steps = pd.DataFrame({"step": [0, 1], "voltage_ratio": [1, 1.02], "vkr_percent": 0.3, "angle_deg": 0.0})
    for vk_percent, count in (([12, 12], 0), ([12, 13], 1)):
        net["trafo_characteristic_table"] = steps.assign(id_characteristic=0, vk_percent=vk_percent)
        assert sum("today's tap_pos of trafo 0" in note for note in read_problem(net, HORIZON).notes) == count


@pytest.mark.parametrize(("most_ka", "is_hopeless"), [(9.0, False), (3.0, True)])
def test_the_offer_warns_only_of_a_current_that_no_transformer_keeps(most_ka, is_hopeless, recwarn):
    net = with_fault_data(station(1.0, (27, 1, 1)))
    net.ext_grid["s_sc_max_mva"], net.bus["max_ikss_ka"] = 2500.0, [np.nan, most_ka, np.nan, np.nan]
    ppe.generate_candidates(net, HORIZON)
    assert any("short-circuit current" in str(warning.message) for warning in recwarn) == is_hopeless


def test_a_generator_that_would_pass_the_limit_is_not_built():
    net = with_fault_data(station(1.0, (8, 3, 2)))
    net.bus["max_ikss_ka"] = [np.nan, currents_ka(net, "max")[1] + 0.1, np.nan, np.nan]
    ppe.create_candidate_dgs(net, [1, 1], [2.0, 4.0], 1.0, "dispatchable")
    horizon = one_year(rules=HORIZON.rules, energy_price_per_mwh=50)
    assert built(plan(net, horizon, gap=0.01)) == [(2030, "dg", 0, 1)]  # 1.2 x 2 MVA add 0.07 kA


def test_missing_data_is_named():
    net = street(1)
    with pytest.raises(ppe.InvalidInput, match="needs a limit in the column max_ikss_ka or min_ikss_ka"):
        plan(net, HORIZON)
    net.bus[["max_ikss_ka", "min_ikss_ka"]] = 11.0, -1.0
    pp.create_sgen(net, 1, 0.01)
    with pytest.raises(ppe.InvalidInput) as error:
        plan(net, HORIZON)
    for words in (
        "bus 0: min_ikss_ka must be above 0",
        "s_sc_max_mva",
        "endtemp_degree",
        "sgen 0: short_circuit needs sn",
    ):
        assert words in str(error.value)
