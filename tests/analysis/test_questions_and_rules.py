"""The questions keep what a plan keeps: a series, phases, short circuits, outages and ends of life."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import empty_net, feeder, holds, one_year, plan
from pandapower.shortcircuit import calc_sc

import pp_expansion as ppe

pytestmark = pytest.mark.filterwarnings("ignore:The prices are the default", "ignore:Without scenarios")

TIMES = pd.date_range("2031-03-01", periods=240, freq="h", tz="Europe/Berlin")
UPGRADE = [{"year": 2030, "kind": "line", "candidate": 0}]


def is_the_most(net, change, mw, margin=0.01):
    """Whether runpp holds with `change(net, mw)`, and not with a little more."""
    verdicts = []
    for factor in (1.0, 1.0 + margin):
        change(trial := copy.deepcopy(net), mw * factor)
        verdicts.append(holds(trial))
    return verdicts == [True, False]


@pytest.fixture(scope="module")
def year_long():
    """The peak of the load is at step 100. Step 7 has neither the most sun nor the least load, but the least room."""
    random = np.random.default_rng(3)
    series = pd.DataFrame({"load": random.uniform(0.5, 0.8, 240), "sgen": random.uniform(0, 0.6, 240)}, TIMES)
    series.iloc[[100, 7, 8, 9]] = [1.5, 0.0], [0.2, 0.9], [0.9, 0.95], [0.1, 0.5]
    net = feeder([4.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e3, must_build=True)
    net.std_types["line"]["new"]["max_i_ka"] = 0.25
    net.line["max_i_ka"] = 0.15
    horizon = one_year({"hours": [8760], "load": [0.6], "sgen": [0.3]})
    return plan(net, horizon, series=series, method="tabu"), net


def test_the_room_after_a_series_fits_at_its_worst_steps(year_long):
    result, net = year_long
    room = result.hosting_capacity().loc[1]

    def at_the_peak(net, mw):
        net.load["p_mw"] = 1.5 * (4.0 + mw)

    def in_the_sun(net, mw):
        net.load["p_mw"] = 0.2 * 4.0 - 0.9 * mw

    assert is_the_most(net, at_the_peak, room.load_mw) and is_the_most(net, in_the_sun, room.generation_mw)


@pytest.mark.long
def test_a_saved_result_keeps_its_series(year_long, tmp_path):
    year_long[0].save(tmp_path)
    assert ppe.load_result(tmp_path).hosting_capacity().equals(year_long[0].hosting_capacity())


def test_a_stored_series_counts_and_a_missing_one_is_named():
    stored = ppe.load_result(Path(__file__).parents[1] / "samples" / "result_v1_series")
    room_mw = stored.hosting_capacity().load_mw[1]
    assert is_the_most(feeder([6.0]), lambda net, mw: pp.create_load(net, 1, 1.5 * mw), room_mw, 0.02)
    with pytest.warns(UserWarning, match="saved without its series"):
        replace(stored, _inputs=replace(stored._inputs, series=None)).hosting_capacity()


def test_waiting_after_a_series_needs_relief_at_its_peak(year_long):
    relief_mw = year_long[0].worth_of_waiting().relief_mw[0]
    net = feeder([6.0], max_i_ka=0.15)
    assert is_the_most(net, lambda net, mw: net.load.update({"p_mw": [mw]}), 6.0 - relief_mw)


def test_what_is_gone_at_its_end_of_life_gives_no_room():
    net = feeder([2.0, 1.0])
    pp.create_line(net, 0, 1, 1.0, "old")
    net.line["end_of_life_year"] = [2032, 2034, np.nan]
    horizon = ppe.Horizon([2030], 2036, 0.05)
    with pytest.warns(UserWarning, match="end of life: line 0 in 2032"):
        one_left, throughout = (ppe.hosting_capacity(net, horizon, year) for year in (2033, None))
    alone = feeder([2.0, 1.0])
    assert is_the_most(alone, lambda net, mw: pp.create_load(net, 1, mw), one_left.load_mw[1])
    assert throughout.load_mw[1] == pytest.approx(one_left.load_mw[1], rel=1e-3)
    assert (throughout.load_mw[2], throughout.load_limit[2]) == (0, "no supply")
    assert ppe.hosting_capacity(net, horizon, 2031).load_mw[2] > 1.2 * one_left.load_mw[2]


def test_turning_all_load_down_is_not_the_only_share_that_is_tried():
    net = feeder([16.0])
    pp.create_sgen(net, 1, 8.0)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e3)
    relief_mw = ppe.evaluate(net, one_year(), UPGRADE).worth_of_waiting().relief_mw[0]
    assert is_the_most(net, lambda net, mw: net.load.update({"p_mw": [8.0 + mw]}), 8.0 - relief_mw)


def lopsided(p_mw, create=pp.create_asymmetric_load):
    net = empty_net()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0, s_sc_max_mva=80, rx_max=0.2, x0x_max=1, r0x0_max=0.2)
    zero = {"r0_ohm_per_km": 1.8, "x0_ohm_per_km": 0.35, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, 0, 1, 0.08, 0.45, 0.08, 0, 0.1, **zero)
    create(net, 1, p_b_mw=p_mw)
    return net


def in_phases(net):
    pp.runpp_3ph(net)
    return net


@pytest.mark.quick_for(create=[pp.create_asymmetric_load])
@pytest.mark.parametrize("create", [pp.create_asymmetric_load, pp.create_asymmetric_sgen])
def test_the_relief_of_one_phase_is_what_runpp_3ph_needs(create):
    net = lopsided(0.03, create)
    ppe.create_candidate_line_upgrade(net, 0, "NAYY 4x150 SE", 1e3)
    result = ppe.evaluate(net, one_year(rules=ppe.Rules(three_phase=True)), UPGRADE)
    relieved = in_phases(lopsided(0.03 - result.worth_of_waiting().relief_mw[0], create))
    assert relieved.res_line_3ph.loading_percent[0] == pytest.approx(100, abs=0.5)


def test_a_replay_and_the_room_name_the_limit_of_the_phases_that_binds():
    net = lopsided(0.01)
    net.bus["min_vm_pu"] = 0.98
    result = ppe.evaluate(net, one_year(rules=ppe.Rules(three_phase=True, max_unbalance_percent=0.27)), [])
    series = pd.DataFrame({"load": [1.0] * 23 + [2.0]}, TIMES[:24])
    places = ppe.assess(result, series).places.set_index("quantity")
    expected = in_phases(lopsided(0.02)).res_bus_3ph.loc[1]
    assert places.limit.to_dict() == {"phase_vm_pu": 0.98, "unbalance_percent": 0.27}
    assert places.worst_value["phase_vm_pu"] == pytest.approx(expected.vm_b_pu, abs=1e-3)
    assert places.worst_value["unbalance_percent"] == pytest.approx(expected.unbalance_percent, rel=0.03)

    today = in_phases(lopsided(0.01)).res_bus_3ph.unbalance_percent[1]
    tight = one_year(rules=ppe.Rules(three_phase=True, max_unbalance_percent=1.005 * today))
    assert ppe.hosting_capacity(lopsided(0.01), tight).load_limit[1] == "max_unbalance_percent"


def flexible(net, horizon, monkeypatch, **request):
    """The row of a request at bus 1, whose reinforcement is taken as found."""
    found = ppe.analysis.connection.reinforcing.Reinforcement(1e4, 1e4, "a job")
    monkeypatch.setattr(ppe.analysis.connection.options, "reinforce", lambda *_: found)
    return ppe.connection_options(ppe.evaluate(net, horizon, []), position=1, buses=[1], **request).loc[1]


def test_a_flexible_connection_says_what_it_loses_in_a_design_case(monkeypatch):
    horizon = one_year({"hours": [0, 8760], "load": [1.2, 0.4]})
    with pytest.warns(UserWarning, match="see most_curtailed_mw"):
        row = flexible(feeder([5.0]), horizon, monkeypatch, load_mw=2.5)
    assert row.curtailed_mwh == 0
    assert is_the_most(feeder([6.0]), lambda net, mw: pp.create_load(net, 1, mw), 3.0 - row.most_curtailed_mw)


def test_a_flexible_connection_says_what_it_loses_after_an_outage(monkeypatch):
    net = feeder([5.0])
    pp.create_line(net, 0, 1, 1.0, "old")
    net.load["needs_backup"] = True
    with pytest.warns(UserWarning, match="see most_curtailed_mw"):
        row = flexible(net, one_year(rules=ppe.Rules(n_minus_1=True)), monkeypatch, load_mw=3.0)
    assert is_the_most(feeder([5.0]), lambda net, mw: pp.create_load(net, 1, mw), 3.0 - row.most_curtailed_mw)


def test_a_plant_that_is_turned_down_still_feeds_a_fault(monkeypatch):
    net = feeder([1.0])
    net.ext_grid[["s_sc_max_mva", "rx_max"]] = 150.0, 0.1
    with_plant = copy.deepcopy(net)
    pp.create_sgen(with_plant, 1, 0.0, sn_mva=2.0, k=1.2)
    calc_sc(with_plant)
    net.bus["max_ikss_ka"] = [np.nan, with_plant.res_bus_sc.ikss_ka[1]]
    rules = ppe.Rules(short_circuit=True)
    with pytest.warns(UserWarning, match="does not keep max_ikss_ka"):
        row = flexible(net, one_year(rules=rules), monkeypatch, generation_mw=3.0)
    assert row[["flexible_saving", "curtailed_mwh", "most_curtailed_mw"]].isna().all()
    with pytest.warns(UserWarning, match="scales new generation by 0"):
        at_night = ppe.hosting_capacity(net, one_year({"hours": [10], "sgen": [0.0]}, rules=rules))
    assert at_night.generation_mw[1] == pytest.approx(2.0, rel=2e-3)
