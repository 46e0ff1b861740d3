"""Hosting capacity: the room that it gives holds in pandapower, and one percent more does not."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import (
    THICK,
    THIN,
    cable,
    copy_of,
    empty_net,
    feeder,
    holds,
    one_year,
    plan,
    random_study,
    station,
    street,
)
from matplotlib.figure import Figure
from meshes import every_element, q_of_u
from outages import ring, switch_both_ends
from pandapower.control import DiscreteTapControl

import pp_expansion as ppe

MORE = 1.01
DESIGN_CASES = {"hours": [0, 0], "load": [1.0, 0.2], "sgen": [0.0, 0.85]}


def with_added(net, kind, bus, p_mw, power_factor=1.0):
    net, q_mvar = copy.deepcopy(net), p_mw * np.tan(np.arccos(power_factor))
    if kind == "load":
        pp.create_load(net, bus, p_mw, q_mvar)
    else:
        pp.create_sgen(net, bus, p_mw, -q_mvar, sn_mva=p_mw / power_factor, k=1.2)
    return net


def assert_exact(net, table, is_valid, kinds=("generation", "load"), power_factor=1.0):
    assert len(table)
    for kind in kinds:
        for bus, p_mw in table[f"{kind}_mw"].items():
            assert 0 < p_mw < np.inf
            assert is_valid(with_added(net, kind, bus, p_mw, power_factor)), (kind, bus)
            assert not is_valid(with_added(net, kind, bus, MORE * p_mw, power_factor)), (kind, bus)


def keeps(horizon):
    """Judge by the rules as pandapower sees them."""
    return lambda net: ppe.check_limits(net, horizon).empty


def test_room_for_generation_ends_where_the_voltage_meets_its_limit():
    net = cable(min_vm_pu=0.95, max_vm_pu=1.02)
    room = ppe.hosting_capacity(net, ppe.Horizon([2030], 2035, 0.05))
    pp.create_sgen(net, 1, room.generation_mw[1])
    pp.runpp(net)
    assert 1.02 - 2e-5 < net.res_bus.vm_pu[1] <= 1.02 + 1e-8
    assert room.loc[1, ["generation_limit", "generation_where"]].tolist() == ["max_vm_pu", "bus 1 in 2030"]
    assert room.loc[1, ["load_limit", "load_where"]].tolist() == ["loading", "line 0 in 2030"]
    assert room.loc[0].tolist() == [np.inf, np.inf, None, None, None, None]


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(3))
def test_random_rings_agree_with_runpp(seed):
    net = random_study(seed)[0]
    net.load["scaling"], power_factor = 0.5, (1.0, 0.9, 0.95)[seed]
    room = ppe.hosting_capacity(net, one_year(), buses=[3, 8, 12], power_factor=power_factor)
    assert_exact(net, room, holds, power_factor=power_factor)


@pytest.mark.quick_for(name=["create_kerber_dorfnetz"])
@pytest.mark.parametrize("name", ["mv_oberrhein", "create_kerber_dorfnetz"])
def test_real_grids_agree_with_runpp(public_net, name):
    net = public_net(name)
    buses = np.random.default_rng(0).choice(net.load.bus, 2, replace=False)
    assert_exact(net, ppe.hosting_capacity(net, one_year(), buses=buses), holds)


def test_a_mesh_agrees_with_runpp():
    net, horizon = every_element(2), one_year(rules=ppe.Rules(meshed=True))
    assert_exact(net, ppe.hosting_capacity(net, horizon, buses=[6, 7]), keeps(horizon))


def test_the_room_of_a_year_is_what_growth_leaves_and_by_default_the_least():
    net, horizon = feeder([4.0]), ppe.Horizon([2030], 2035, 0.05, load_growth=0.1)
    first, third, always = (ppe.hosting_capacity(net, horizon, year).loc[1] for year in (2030, 2032, None))
    assert first.load_mw - third.load_mw == pytest.approx(4 * (1.1**2 - 1), abs=0.005)
    assert first.load_mw - always.load_mw == pytest.approx(4 * (1.1**4 - 1), abs=0.005)
    assert (always.load_where, always.generation_where) == ("line 0 in 2034", "line 0 in 2030")


def test_a_plan_makes_room_from_its_year_on(tmp_path):
    net = feeder([5.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e5)
    horizon = ppe.Horizon([2030, 2033], 2036, 0.05, load_growth=0.1)
    result = plan(net, horizon)
    assert result.investments.year.tolist() == [2033]
    for year in (2031, 2035):
        assert_exact(result.net(year), result.hosting_capacity(year, [1]), holds)
    with pytest.warns(UserWarning, match="broken already"):
        assert ppe.hosting_capacity(net, horizon, 2035).load_mw[1] == 0
    result.save(tmp_path / "result")
    loaded = ppe.hosting_capacity(ppe.load_result(tmp_path / "result"), year=2035)
    pd.testing.assert_frame_equal(loaded, result.hosting_capacity(2035))


def test_an_overload_takes_the_room_only_of_what_would_add_to_it():
    net = station(loads_mw=(1, 1, 9))
    other = pp.create_bus(net, 20.0)
    pp.create_line(net, 1, other, 4.0, THIN)
    with pytest.warns(UserWarning, match="broken already"):
        room = ppe.hosting_capacity(net, one_year())
    assert room.load_mw[[2, 3]].tolist() == [0, 0] and room.load_where[3].endswith("broken already")
    assert_exact(net, room.loc[[3]], holds, ["generation"])
    net.line.loc[[0, 1], "max_loading_percent"] = 200
    assert_exact(net, room.loc[[other]], holds)


def test_a_low_voltage_takes_the_room_only_of_its_own_feeder():
    net = station(loads_mw=(1, 1, 6))
    net.bus.loc[3, "min_vm_pu"] = 1.0
    other = pp.create_bus(net, 20.0)
    pp.create_line(net, 1, other, 4.0, THIN)
    with pytest.warns(UserWarning, match="broken already"):
        room = ppe.hosting_capacity(net, one_year())
    assert room.load_mw[[2, 3]].tolist() == [0, 0] and room.load_limit[2] == "min_vm_pu"
    net.bus.loc[3, "min_vm_pu"] = 0.9
    assert_exact(net, room.loc[[other]], holds)


def test_buses_without_supply_and_grids_without_a_solution_have_no_room():
    net = feeder([400.0])
    lone, off = pp.create_bus(net, 20.0), pp.create_bus(net, 20.0, in_service=False)
    with pytest.warns(UserWarning, match="broken already"):
        room = ppe.hosting_capacity(net, one_year())
    assert room.load_limit[[1, lone, off]].tolist() == ["no solution", "no supply", "no supply"]
    assert not room.loc[[1, lone, off], ["generation_mw", "load_mw"]].to_numpy().any()


def rise_and_simultaneity():
    net = street(p_mw=0.01, km=0.05)
    net.load["simultaneity_group"] = "home"
    rules = ppe.Rules(max_voltage_rise_percent=3, simultaneity={"home": 0.3})
    return net, one_year(DESIGN_CASES, rules=rules), 6, "voltage rise"


def short_circuit():
    net = cable()
    net.ext_grid[["s_sc_max_mva", "rx_max"]], net.bus["max_ikss_ka"] = (200.0, 0.1), 5.9
    return net, one_year(rules=ppe.Rules(short_circuit=True)), 1, "max_ikss_ka"


def no_export():
    net = feeder([3.0])
    net.ext_grid["min_p_mw"] = 0.0
    return net, one_year(DESIGN_CASES), 1, "min_p_mw"


def scenario_limits():
    return feeder([2.0]), one_year(DESIGN_CASES | {"max_loading_percent": [50, None]}), 1, "loading"


def free_tap():
    net = station(loads_mw=(1, 1, 1), band=(0.99, 1.02), oltc=True)
    return net, one_year(), 3, "max_vm_pu"


def tap_controller():
    net = station(loads_mw=(1, 1, 1), band=(0.97, 1.03))
    DiscreteTapControl(net, 0, 0.99, 1.01)
    return net, one_year(), 3, "max_vm_pu"


def inverter_curve():
    net = cable(max_vm_pu=1.02)
    q_of_u(net, [pp.create_sgen(net, 1, 2.0, sn_mva=4.0)])
    return net, one_year(), 1, "max_vm_pu"


def outages():
    return ring((1.5, 1.5, 1.5), open_line=2), one_year(rules=ppe.Rules(n_minus_1=True)), 2, "loading"


@pytest.mark.parametrize(
    "make",
    [
        rise_and_simultaneity,
        short_circuit,
        no_export,
        scenario_limits,
        free_tap,
        tap_controller,
        inverter_curve,
        outages,
    ],
)
def test_the_rules_and_the_controls_count(make):
    net, horizon, bus, limit = make()
    room = ppe.hosting_capacity(net, horizon, buses=bus)
    assert room.generation_limit[bus] == limit
    assert_exact(net, room, keeps(horizon))
    assert ("after an outage" in room.load_where[bus]) == (make is outages)


def test_limits_in_each_phase_leave_less_room_and_that_holds():
    net = cable(0)
    net.bus["vn_kv"] = 0.4
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 100, 0.1, 1, 0.1
    zero = {"r0_ohm_per_km": 2.5, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}
    pp.create_line_from_parameters(net, 0, 1, 0.1, 0.64, 0.08, 200, 0.142, **zero)
    pp.create_asymmetric_load(net, 1, p_a_mw=0.015)
    horizon = one_year(rules=ppe.Rules(three_phase=True))
    p_mw = ppe.hosting_capacity(net, horizon).load_mw[1]
    assert keeps(horizon)(with_added(net, "load", 1, p_mw))
    assert not keeps(horizon)(with_added(net, "load", 1, 1.03 * p_mw))


def test_the_share_of_generation_is_a_limit():
    net = feeder([4.0])
    pp.create_sgen(net, 1, 0.25)
    room = ppe.hosting_capacity(net, one_year(max_dg_share=0.25))
    assert room.generation_mw.tolist() == pytest.approx([0.75, 0.75])
    assert set(room.generation_limit) == {"max_dg_share"}


def test_what_has_no_bearing_is_said():
    horizon = one_year({"hours": [8760], "sgen": [0.0]}, co2_cap_t=1e9)
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        assert ppe.hosting_capacity(cable(), horizon).generation_mw[1] == np.inf
    said = " ".join(str(one.message) for one in found)
    assert "co2_cap_t" in said and "scales new generation by 0" in said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"year": 2031}, "year: must be from 2030 to 2030"),
        ({"buses": [1, 7, "a"]}, "buses: .* 7, 'a'"),
        ({"power_factor": 95}, "power_factor"),
        ({"horizon": None}, "horizon must be a Horizon"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        ppe.hosting_capacity(cable(), **{"horizon": one_year()} | arguments)


def test_the_net_is_not_changed():
    net = cable()
    ppe.create_candidate_line_upgrade(net, 0, THICK, 1e5)
    before = copy.deepcopy(net)
    ppe.hosting_capacity(net, one_year())
    assert pp.toolbox.nets_equal(net, before)


def test_the_map_puts_each_bus_into_the_class_of_its_room():
    net = station(loads_mw=(1, 1, 9))
    capacity = pd.DataFrame({"load_mw": [np.inf, 12.0, 0.3, 0.0]})
    for bus in net.bus.index:
        net.bus.loc[bus, "geo"] = f'{{"coordinates": [{bus}, {bus % 2}], "type": "Point"}}'
    ax = ppe.plot_hosting_capacity(net, capacity, "load", Figure().subplots())
    label_of = {int(x): line.get_label() for line in ax.lines for x in line.get_xdata()}
    assert (label_of[0], label_of[3]) == ("no limit", "no room")
    assert float(label_of[1].removesuffix(" MW and more")) <= 12
    assert float(label_of[2].removeprefix("below ").removesuffix(" MW")) > 0.3
    with pytest.raises(ppe.InvalidInput, match="generation_mw"):
        ppe.plot_hosting_capacity(net, capacity)


def test_the_room_under_outages_may_use_another_restoration():
    """Bus 1 can be fed through bus 2 or through bus 3, so each of those has the room of its own line."""
    net = empty_net()
    pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0, 0, 1, 1], [1, 2, 3, 2, 3], 2.0, THIN)
    switch_both_ends(net, [3, 4])
    pp.create_loads(net, [1, 2, 3], [4.0, 4.3, 4.3])
    net.load["needs_backup"] = [True, False, False]
    horizon = one_year(rules=ppe.Rules(n_minus_1=True))
    rooms = ppe.hosting_capacity(net, horizon).load_mw
    for bus in (1, 2, 3):
        for share, is_secure in ((1.0, True), (1.02, False)):
            more = copy_of(net)
            more.load.loc[bus - 1, "p_mw"] += share * rooms[bus]
            assert ppe.check_limits(more, horizon).empty == is_secure
    assert rooms[2] == pytest.approx(rooms[3], rel=1e-3) and rooms[2] > 4
