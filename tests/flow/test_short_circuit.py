"""Limits on short-circuit currents. pandapower's calc_sc judges each."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from grids import THIN, built, one_year, plan, station, street
from pandapower.shortcircuit import calc_sc

import pp_expansion as ppe
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.study.result import solution_of

pytestmark = pytest.mark.filterwarnings("ignore:Calculation does not support")
HORIZON = one_year(rules=ppe.Rules(short_circuit=True))


def with_fault_data(net):
    net.ext_grid[["s_sc_max_mva", "rx_max", "s_sc_min_mva", "rx_min"]] = 250.0, 0.1, 150.0, 0.2
    net.line["endtemp_degree"] = 160.0
    return net


def currents_ka(net, case):
    net = copy.deepcopy(net)
    calc_sc(net, case=case)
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
    own = PowerFlow(solution.study.problem).run(solution.decision).faults["mva"][0, : len(net.bus)]
    for extreme, case in enumerate(("max", "min")):
        expected = currents_ka(result.net(2030), case)[net.bus.index] * 3**0.5 * net.bus.vn_kv
        assert own[:, extreme] == pytest.approx(expected.to_numpy(), rel=1e-7)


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
