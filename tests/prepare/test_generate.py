"""generate_candidates and the catalogue. Plans are judged by runpp."""

import copy
import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from grids import built, feeder, holds, one_year

import pp_expansion as ppe
from pp_expansion.prepare.candidates import default_catalogue, generate_candidates

pytestmark = pytest.mark.filterwarnings("error:With today's switch states")
GROWTH = ppe.Horizon([2027, 2032, 2037], 2042, 0.05, load_growth=0.04, loss_price_per_mwh=80)


def planned(net, horizon):
    result = ppe.plan(net, horizon, method="tabu", progress=False)
    for scenario in [None] if horizon.scenarios is None else horizon.scenarios.index:
        assert holds(result.net(horizon.end_year - 1, scenario))
    return result


def assert_same(one, other):
    assert one.keys() == other.keys()
    assert one.std_types == other.std_types
    for name, table in one.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(table, other[name], obj=name)


def named(net, measure):
    return net.candidate_line[net.candidate_line.name == f"generated: {measure}"]


def village(hv_kv=20.0, lv_kv=0.4, p_mw=0.05, vm_pu=1.0, **trafo):
    """A 0.25 MVA transformer, 200 m of cable and one load, with no standard types."""
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 3, [hv_kv, lv_kv, lv_kv])
    pp.create_ext_grid(net, 0, vm_pu=vm_pu)
    pp.create_transformer_from_parameters(net, 0, 1, 0.25, hv_kv, lv_kv, 1.2, 4, 0.5, 0.3, 150, **trafo)
    pp.create_line_from_parameters(net, 1, 2, 0.2, 0.2, 0.08, 0, 0.27)
    pp.create_load(net, 2, p_mw)
    return net


def horseshoe(place=lambda x, y: (1000 * x + 4e5, 1000 * y + 5e6)):
    """Five overloaded lines of 1 km. Bus 5, with most of the load, is 1 km from the infeed."""
    net = feeder((0.1, 0.1, 3.0, 0.1, 5.5))
    corners = [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)]
    net.bus["geo"] = [place and json.dumps({"type": "Point", "coordinates": place(*xy)}) for xy in corners]
    return net


def test_a_net_with_room_to_spare_gets_nothing():
    net = feeder((0.5, 0.5))
    assert generate_candidates(net, GROWTH).candidates.sum() == 0
    assert planned(net, GROWTH).investments.empty


def test_every_job_starts_at_the_overloaded_line_and_is_at_the_catalogue_price():
    net = feeder((7.0, 1.0))  # the lines are rated 6.9 MVA
    net.line["length_km"] = 2.0
    summary = generate_candidates(net, one_year(), measures=["larger_line", "parallel_line"])
    assert set(net.candidate_line.groupby("job").line.min()) == {0}
    assert set(net.candidate_line["mode"]) == {"add", "replace"}
    assert summary.min_cost["larger_line"] == 5_000 + 2 * 100_000


def test_without_a_horizon_the_offer_carries_twice_the_load():
    net = feeder((3.0, 3.0))
    generate_candidates(net)
    planned(net, one_year({"hours": [0], "load": [2.0]}))


def test_a_feeder_that_would_collapse_can_be_mended():
    net = feeder((30.0, 30.0, 30.0), r_ohm=2.0)
    net.line["switchable"] = False
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net)
    generate_candidates(net, one_year())
    assert net.candidate_line.parallel.max() >= 5  # 2.6 kA on cables of at most 0.61 kA
    assert net.candidate_line.groupby("line").size().max() <= 12
    planned(net, one_year())


def test_overvoltage_in_one_scenario_can_be_mended():
    net = feeder((0.5, 0.5, 0.5), r_ohm=2.0, vm_pu=1.05)
    pp.create_sgen(net, 3, 6.0)
    horizon = one_year({"hours": [8000, 0], "load": [1, 0.1], "sgen": [0, 1]})
    generate_candidates(net, horizon)
    assert len(planned(net, horizon).investments)


def test_the_worst_of_many_scenarios_is_found():
    net, load = feeder((4.0,)), np.linspace(0.2, 1, 500)
    load[333] = 6
    generate_candidates(net, one_year({"hours": np.zeros(500), "load": load}))
    planned(net, one_year({"hours": [0], "load": [6.0]}))


def test_a_forecast_counts():
    net = feeder((1.0,))
    ppe.set_forecast(net, "load", 0, 2035, 15.0, 0.0)
    for horizon in (None, GROWTH):
        generate_candidates(net, horizon)
        assert planned(net, GROWTH).investments.year.tolist() == [2032]


def test_a_low_infeed_voltage_gets_a_tap_changer():
    net = village(vm_pu=0.94)
    net.bus["min_vm_pu"] = [0.9, 0.97, 0.97]
    generate_candidates(net, one_year())
    planned(net, one_year())
    assert net.trafo.oltc[net.trafo.in_service].tolist() == [True]


@pytest.mark.quick_for(hv_kv=[13.8])
@pytest.mark.parametrize(
    ("hv_kv", "lv_kv", "p_mw"), [(11.0, 0.415, 0.4), (13.8, 0.48, 3.0), (33.0, 6.6, 9.0)]
)
def test_any_voltage_level_without_standard_types(hv_kv, lv_kv, p_mw):
    net = village(hv_kv, lv_kv, p_mw)
    generate_candidates(net, one_year())
    types = [net.std_types["trafo"][name] for name in net.candidate_trafo.std_type]
    assert {(one["vn_hv_kv"], one["vn_lv_kv"]) for one in types} == {(hv_kv, lv_kv)}
    planned(net, one_year())


def test_a_unit_beside_a_tap_changer_gets_its_steps():
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -5, "tap_max": 5}
    net = village(p_mw=0.3, vm_pu=0.92, oltc=True, tap_step_percent=1.7, tap_changer_type="Ratio", **tap)
    generate_candidates(net, one_year(), measures=["parallel_trafo", "parallel_line"])
    assert {net.std_types["trafo"][name]["tap_step_percent"] for name in net.candidate_trafo.std_type} == {
        1.7
    }
    planned(net, one_year())


@pytest.mark.parametrize(
    ("place", "km"),
    [
        (lambda x, y: (1000 * x + 4e5, 1000 * y + 5e6), 1.5),
        (lambda x, y: (10 + x / 55.6, 60 + y / 111.2), 1.5),  # km per degree at 60° north
        (lambda x, y: (x, y), 1.5),
        (lambda x, y: (30 * x, 30 * y), 5.0),
        (None, 5.0),
    ],
    ids=["metres", "degrees", "km", "drawing", "none"],
)
def test_the_length_of_a_split(place, km):
    net = horseshoe(place)
    net.load["p_mw"] = [0.1, 0.1, 0.1, 0.1, 8.0]
    net.line["switchable"] = [False, False, False, False, True]
    generate_candidates(net, one_year(), detour_factor=1.5)
    split = named(net, "split").iloc[0]
    assert (split.from_bus, split.to_bus) == (0, 5)
    assert split.length_km == pytest.approx(km, rel=0.01)


def test_a_split_brings_its_switch_and_leaves_todays_flow():
    net = horseshoe()
    pp.runpp(net)
    before = net.res_bus.copy()
    summary = generate_candidates(net, one_year())
    pp.runpp(net)
    pd.testing.assert_frame_equal(net.res_bus, before)
    assert summary.candidates["switch"] == len(net.candidate_switch) > 0 and net.switch.empty
    assert planned(net, one_year()).cost == pytest.approx(
        (5_000 + 1.3 * 100_000 + 8_000) / 40
    )  # one year of 40


def test_splits_against_a_low_voltage_come_in_every_size_and_beside_the_best_place():
    net = horseshoe()
    net.load["p_mw"], net.bus["min_vm_pu"] = 1.2, 0.99
    generate_candidates(net, one_year())
    sizes = named(net, "split").groupby("to_bus").std_type.nunique()
    assert sizes.min() >= 3 and 1 in np.diff(sizes.index)


def test_a_line_that_may_not_be_switched_gets_no_switch():
    net = horseshoe()
    net.line["switchable"] = False
    generate_candidates(net, one_year())
    assert net.switch.empty
    assert named(net, "split").empty


def test_a_tie_reaches_a_neighbour_with_room():
    net = horseshoe()
    neighbour = pp.create_bus(net, 20.0, geodata=(4e5, 5e6 + 800))
    pp.create_line(net, 0, neighbour, 0.8, "new")
    generate_candidates(net, one_year())
    tie = named(net, "tie").iloc[0]
    assert (tie.from_bus, tie.to_bus, tie.length_km) == (neighbour, 5, pytest.approx(0.2 * 1.3))
    assert built(planned(net, one_year())) == [(2030, "switch", 0, 1), (2030, "line", tie.name, 1)]


def test_a_load_without_supply_is_connected():
    net = horseshoe()
    pp.create_load(net, pp.create_bus(net, 20.0, geodata=(4e5 + 3000, 5e6)), 12.0)
    generate_candidates(net, one_year())
    planned(net, one_year())


def test_running_again_gives_the_same_net_and_keeps_the_users_rows():
    net = horseshoe()
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6, name="mine")
    pp.create_switch(net, 0, 0, "l")
    generate_candidates(net, GROWTH)
    first = copy.deepcopy(net)
    generate_candidates(net, GROWTH)
    assert_same(net, first)
    planned(net, GROWTH)
    generate_candidates(net, GROWTH)
    assert_same(net, first)

    net = pp.from_json_string(pp.to_json(net))
    net.load["scaling"] = 0.01
    generate_candidates(net, GROWTH)
    assert net.candidate_line.name.tolist() == ["mine"]
    assert net.switch.element.tolist() == [0]


def test_a_users_type_of_the_same_name_is_kept():
    net = feeder((8.0,))
    cable = dict(net.std_types["line"]["old"])
    pp.create_std_type(net, cable, "20 kV cable 150 Al")
    generate_candidates(net, one_year())
    assert net.std_types["line"]["20 kV cable 150 Al"] == cable
    assert "20 kV cable 150 Al (2)" in set(net.candidate_line.std_type)


def test_a_catalogue_file_gives_the_same_as_its_table(tmp_path):
    catalogue = default_catalogue().assign(cost=lambda table: 2 * table.cost)
    catalogue.to_csv(tmp_path / "prices.csv", sep=";", decimal=",", index=False)
    nets = village(p_mw=0.4), village(p_mw=0.4)
    generate_candidates(nets[0], GROWTH, catalogue)
    generate_candidates(nets[1], GROWTH, tmp_path / "prices.csv")
    assert_same(*nets)


def test_what_cannot_be_mended_is_named():
    catalogue = default_catalogue()
    with pytest.warns(UserWarning, match="the loading of trafo 0"):
        generate_candidates(village(p_mw=0.3), one_year(), catalogue[catalogue.element == "line"])
    with pytest.warns(UserWarning, match="the voltage at bus 0"):
        generate_candidates(feeder(vm_pu=1.15), one_year())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 2030}, "must be a Horizon"),
        ({"detour_factor": 0.5}, "detour_factor"),
        ({"measures": ["splits"]}, 'Did you mean "split"'),
        ({"catalogue": {}}, "DataFrame or a path"),
        ({"catalogue": "missing.csv"}, "missing.csv"),
        ({"catalogue": default_catalogue().iloc[:0]}, "no line and no trafo"),
        ({"catalogue": default_catalogue().drop(columns="cost")}, '"cost" is missing'),
        ({"catalogue": default_catalogue().assign(cost=-1)}, "cost must be 0 or more"),
        ({"catalogue": default_catalogue().assign(max_i_ka=np.nan)}, "a line needs max_i_ka"),
        ({"catalogue": pd.concat([default_catalogue()] * 2)}, "used twice"),
    ],
)
def test_bad_input_leaves_the_net_unchanged(arguments, message):
    net = feeder((8.0,))
    before = copy.deepcopy(net)
    with pytest.raises(ppe.InvalidInput, match=message):
        generate_candidates(net, **arguments)
    assert_same(net, before)


def test_a_faulty_net_keeps_its_plan_and_candidates():
    net = horseshoe()
    generate_candidates(net, one_year())
    planned(net, one_year())
    net.line.loc[0, "length_km"] = -1
    before = copy.deepcopy(net)
    with pytest.raises(ppe.InvalidInput, match="line 0: length_km"):
        generate_candidates(net)
    assert_same(net, before)


@pytest.mark.quick_for(make=[pn.case33bw])
@pytest.mark.parametrize("make", [pn.case33bw, pn.create_cigre_network_lv])
def test_pandapowers_own_nets_get_a_valid_plan(make):
    net = make()
    generate_candidates(net, GROWTH)
    assert net.candidate_line.job.nunique() + net.candidate_line.job.isna().sum() < 3 * len(net.line)
    planned(net, GROWTH)
