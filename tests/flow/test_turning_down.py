"""Loads of a simultaneity group that are turned down, and converters that come later."""

import numpy as np
import pandapower as pp
import pytest
from grids import built, empty_net, holds, one_year, plan
from pandapower.shortcircuit import calc_sc

import pp_expansion as ppe

PEAK_MW, FLOOR_MW = 0.011, 0.0042


def factor(customers):
    return 0.2 + 0.8 * customers**-0.75


def wallboxes(behind_weak_cable, rating_mw):
    """Some on a weak cable from bus 1 to bus 2, and fifty more on a strong one."""
    net = empty_net()
    pp.create_buses(net, 4, [20.0, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_line_from_parameters(net, 1, 2, 0.001, 0.64, 0.08, 0, rating_mw / 0.4 / 3**0.5)
    pp.create_line(net, 1, 3, 0.02, "NAYY 4x150 SE")
    pp.create_loads(net, [2] * behind_weak_cable + [3] * 50, PEAK_MW, simultaneity_group="wallbox")
    ppe.create_candidate_line_upgrade(net, 0, "NAYY 4x150 SE", 1e4)
    return net


@pytest.mark.parametrize(("count", "room"), [(1, 1.03), (3, 1.03), (3, 0.97)])
def test_wallboxes_reach_their_floor_and_go_no_further(count, room):
    net = wallboxes(count, room * count * factor(count) * FLOOR_MW)
    net.load["min_p_mw"], net.load["flexibility_price_per_mwh"] = FLOOR_MW, 300.0
    result = plan(net, one_year({"hours": [10]}, rules=ppe.Rules(simultaneity={"wallbox": 0.2})))
    assert len(result.investments) == (room < 1)
    stage = result.net(2030)
    assert holds(stage)
    peaks = stage.load.p_mw[: count + 50].to_numpy()
    assert peaks.min() >= FLOOR_MW - 1e-9 and np.allclose(peaks[count:], PEAK_MW)
    cable = stage.line.index[stage.line.in_service & (stage.line.to_bus == 2)][0]
    assert -stage.res_line.p_to_mw[cable] == pytest.approx(factor(count) * peaks[:count].sum(), rel=1e-5)
    behind_trafo = -stage.res_trafo.p_lv_mw[0] - stage.res_line.pl_mw.sum()
    assert behind_trafo == pytest.approx(factor(count + 50) * peaks.sum(), rel=1e-5)
    assert result.bound is None or result.bound <= result.cost


def test_a_wallbox_is_shed_as_far_as_its_own_cable_needs():
    horizon = one_year(
        {"hours": [10]}, rules=ppe.Rules(simultaneity={"wallbox": 0.2}), load_shedding_price_per_mwh=1000
    )
    result = plan(wallboxes(1, 0.002), horizon)
    assert result.investments.empty and result.net(2030).load.p_mw[0] == pytest.approx(0.002, rel=0.02)


@pytest.mark.parametrize("angle", [None, -80.0])
def test_a_generator_feeds_no_fault_before_its_year(angle):
    """The busbar bears 0.2 kA more than today. The PV adds 0.35 kA, and a smaller transformer makes room."""
    net = empty_net()
    pp.create_buses(net, 2, [20.0, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=250, rx_max=0.1)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, 1, 0.02)
    calc_sc(net)
    net.bus["max_ikss_ka"] = [np.nan, (today_ka := net.res_bus_sc.ikss_ka[1]) + 0.2]
    pp.create_sgen(net, 1, 0.0, sn_mva=0.2, k=1.2, **({"current_angle_degree": angle} if angle else {}))
    ppe.set_forecast(net, "sgen", 0, 2036, 0.2)
    ppe.create_candidate_trafo(net, 0, 1, "0.25 MVA 20/0.4 kV", 1e4, replaces=0)
    horizon = ppe.Horizon([2030, 2035], 2038, 0.05, rules=ppe.Rules(short_circuit=True))
    assert ppe.check_limits(net, horizon).first_year.tolist() == [2036]
    result = plan(net, horizon)
    assert built(result) == [(2035, "trafo", 0, 1)] and net.sgen.k.tolist() == [1.2]
    calc_sc(before := result.net(2034))
    assert before.res_bus_sc.ikss_ka[1] == pytest.approx(today_ka)
    assert result.net(2036).sgen.k.tolist() == [1.2]
