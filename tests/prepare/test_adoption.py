"""add_adoption, read back through the nets that a plan gives for each year."""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import feeder, plan, street

import pp_expansion as ppe

CASES = pd.DataFrame({"hours": 0, "load": [1.0, 0.1], "pv": [0.0, 0.8]}, ["winter", "summer"])
RULES = ppe.Rules(simultaneity={"heat_pump": 1.0, "wallbox": 0.2})
HALF = {2030: 0.5}
STREET = street(homes=10, p_mw=0.002, km=0.01)


def horizon(scenarios=CASES, rules=RULES, **fields):
    return ppe.Horizon([2030], 2035, 0.0, scenarios=scenarios, rules=rules, **fields)


@pytest.fixture
def net():
    return copy.deepcopy(STREET)


def by_year(placed):
    return placed.groupby("year").homes.sum().reindex(range(2030, 2035), fill_value=0).cumsum().tolist()


@pytest.mark.parametrize(
    ("shares", "homes"),
    [
        ({2030: 0.1, 2034: 0.9}, [1, 3, 5, 7, 9]),
        ({2032: 0.4}, [0, 2, 4, 4, 4]),
        ({2040: 1.0, 2020: 0.0}, [5, 6, 6, 7, 7]),
        ({2025: 1.0}, [10] * 5),
        ({2030: 0.0}, [0] * 5),
    ],
)
def test_each_year_has_its_share(net, shares, homes):
    assert by_year(ppe.add_adoption(net, horizon(), {"pv": shares})) == homes


def test_seeds_move_the_devices_and_higher_shares_only_add_homes(net):
    wins = np.zeros(12)
    for seed in range(12):
        few = ppe.add_adoption(net, horizon(), {"pv": HALF}, seed=seed)
        more = ppe.add_adoption(net, horizon(), {"wallbox": HALF, "pv": {2030: 0.7}}, seed=seed)
        assert set(few.bus) < set(more.bus[more.device == "pv"])
        wins[few.bus] += 1
    assert wins[2:].min() > 0 and wins.max() < 12


def test_devices_follow_their_scenarios_and_do_not_grow(net):
    study = horizon(CASES.assign(heat_pump=[0.5, 0.0]), load_growth=0.1, sgen_growth=0.1)
    ppe.add_adoption(net, study, {"heat_pump": HALF, "pv": {2034: 0.4}}, p_mw={"pv": 0.005})
    result = plan(net, study)
    assert result.net(2030, "summer").sgen.p_mw.sum() == 0
    winter, summer = result.net(2034, "winter"), result.net(2034, "summer")
    assert winter.sgen.p_mw.sum() == 0 and summer.sgen.p_mw.sum() == pytest.approx(4 * 0.005 * 0.8)
    assert winter.load.p_mw.sum() == pytest.approx(10 * 0.002 * 1.1**4 + 5 * 0.004 * 0.5)


def test_the_wallboxes_of_an_mv_load_have_their_simultaneity():
    net = feeder([1.0])
    with pytest.raises(ppe.InvalidInput, match="no load at low voltage"):
        ppe.add_adoption(net, horizon(), {"wallbox": HALF})
    placed = ppe.add_adoption(net, horizon(), {"wallbox": HALF}, buses={1: 162})
    assert placed[["bus", "homes"]].to_numpy().tolist() == [[1, 81]]
    peak = plan(net, horizon()).net(2030, "winter").load.p_mw.sum()
    assert peak == pytest.approx(1.0 + 81 * 0.011 * (0.2 + 0.8 / 27))


def test_devices_are_no_customers_of_the_saidi(net):
    study = horizon(rules=ppe.Rules())
    with pytest.warns(UserWarning, match="11 kW at the same time"):
        ppe.add_adoption(net, study, {"wallbox": HALF})
    assert ppe.reliability(plan(net, study)).customers.tolist() == [10]


def test_the_users_own_columns_keep_their_cells(net):
    net.load["needs_backup"], net.load["customers"], net.load["controllable"] = True, 1, False
    pp.create_sgen(net, 1, 0.01)
    net.sgen["surveyed"] = True
    ppe.add_adoption(net, horizon(), {"wallbox": HALF, "pv": HALF})
    assert net.load.needs_backup.dropna().to_dict() == dict.fromkeys(range(10), True) and len(net.load) == 15
    assert net.sgen.surveyed.isna().tolist() == [False] + [True] * 5 and net.sgen.in_service.all()
    assert net.load.controllable.tolist() == [False] * 15 and net.load.customers.tolist() == [1] * 15


def test_homes_are_counted_from_the_lv_loads(net):
    net.load["customers"] = [4, 0, *[np.nan] * 8]
    net.load.loc[2, "in_service"] = False
    net.load.loc[3, "p_mw"] = 0.1
    pp.create_load(net, 0, 0.001)
    pp.create_asymmetric_load(net, 1, p_a_mw=0.002)
    with pytest.warns(UserWarning, match="load 3: above 35 kW"):
        placed = ppe.add_adoption(net, horizon(), {"pv": {2030: 1}})
    assert dict(zip(placed.bus, placed.homes, strict=True)) == {1: 1, 2: 4} | dict.fromkeys(range(5, 12), 1)


def test_the_shares_include_todays_devices(net):
    pp.create_sgens(net, [2, 3], 0.005, type="PV")
    pp.create_sgen(net, 4, 0.005)
    pp.create_load(net, 5, 0.011, simultaneity_group="wallbox")
    with pytest.warns(UserWarning, match="sgen 2: at a home, but not counted as PV"):
        placed = ppe.add_adoption(net, horizon(), {"pv": {2034: 1}, "wallbox": {2030: 1}})
    pv, wallboxes = placed[placed.device == "pv"], placed[placed.device == "wallbox"]
    assert by_year(pv) == [0, 2, 4, 6, 8] and set(pv.bus) == set(range(4, 12))
    assert set(wallboxes.bus) == set(range(2, 12)) - {5}
    assert len(ppe.add_adoption(net, horizon(), {"pv": {2030: 1}}, count_existing=False)) == 10


def test_another_call_replaces_the_devices_through_a_plan_and_a_study_folder(net, tmp_path):
    shares = {"heat_pump": HALF, "pv": HALF}
    ppe.set_forecast(net, "load", 0, 2032, 0.003)
    fresh = copy.deepcopy(net)
    expected = ppe.add_adoption(fresh, horizon(), shares, seed=1)
    ppe.add_adoption(net, horizon(), shares | {"wallbox": HALF})
    ppe.create_candidate_dg(net, 2, 0.001, 10.0, "pv", must_build=True)
    plan(net, horizon())
    ppe.write_study(net, horizon(), tmp_path)
    for stored in (net, ppe.read_study(tmp_path)[0]):
        pd.testing.assert_frame_equal(ppe.add_adoption(stored, horizon(), shares, seed=1), expected)
        assert (len(stored.load), len(stored.sgen), len(stored.expansion_forecast)) == (15, 5, 11)
        assert plan(stored, horizon()).net(2032).load.p_mw.sum() == pytest.approx(0.021 + 5 * 0.004)


def test_the_devices_of_a_stored_study_are_known_as_such():
    """It has four homes, of which two have a wallbox and one has PV."""
    net, study = ppe.read_study(Path(__file__).parents[1] / "samples" / "study_v1_adoption")
    assert (len(net.load), len(net.sgen)) == (6, 1)
    ppe.add_adoption(net, study, {"heat_pump": {2030: 0.25}})
    assert (len(net.load), len(net.sgen), len(net.expansion_forecast)) == (5, 0, 1)


def test_inverter_candidates_last_as_long_as_their_generators(net):
    study = horizon(rules=ppe.Rules())
    ppe.add_adoption(net, study, {"pv": HALF})
    ppe.create_candidate_inverters(net, net.sgen.index, 100.0, must_build=True)
    ppe.add_adoption(net, study, {"pv": HALF})
    assert plan(net, study).cost == 500
    with pytest.warns(UserWarning, match="candidate_inverter 0, 1, 2, 3, 4: removed"):
        ppe.add_adoption(net, study, {"pv": HALF}, seed=1)
    assert plan(net, study).cost == 0


def test_shares_as_a_table_or_a_file(net, tmp_path):
    expected = ppe.add_adoption(net, horizon(), {"heat_pump": {2030: 0.2, 2034: 0.6}, "pv": {2034: 0.4}})
    table = pd.DataFrame({"pv": [np.nan, 0.4], "heat_pump": [0.2, 0.6]}, [2030, 2034])
    (tmp_path / "shares.csv").write_text("Year;Heat pump;PV\n2030;20 %;\n2034;0,6;40%\n")
    for shares in (table, table.reset_index(names="year"), tmp_path / "shares.csv"):
        pd.testing.assert_frame_equal(ppe.add_adoption(net, horizon(), shares), expected)


def test_a_load_column_that_hides_the_peak_is_named(net):
    with pytest.warns(UserWarning, match="never draws more than 40%"):
        ppe.add_adoption(net, horizon(CASES.assign(load=0.4)), {"wallbox": HALF})


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"shares": {"heatpump": HALF}}, 'Did you mean "heat_pump"'),
        ({"shares": {"pv": {2030: 30}}}, "shares 2030: pv must be from 0 to 1"),
        ({"shares": {"pv": {2030: "30 %"}}}, "shares 2030: pv must be a finite number"),
        ({"shares": {"pv": {2030: 0.3, 2031: 0.1}}}, "shares 2031: pv falls"),
        ({"shares": {}}, "there are none"),
        ({"shares": {"pv": 0.3}}, "shares must be like"),
        ({"shares": pd.DataFrame({"pv": [0.3]})}, "0 is not a year"),
        ({"shares": pd.DataFrame({"pv": [0.3, 0.4]}, [2030, 2030])}, "used twice"),
        ({"p_mw": {"wallbox": 11}}, "0.011 is 11 kW"),
        ({"seed": None}, "seed must be"),
        ({"buses": [2, 99]}, "99 is not the index of a bus"),
        ({"buses": [True, False]}, "True is not the index of a bus"),
        ({"buses": {2: 1.5}}, "buses 2: the homes must be a whole number"),
        ({"buses": pd.Series([2, 3])}, "could hold buses or numbers of homes"),
        ({"horizon": horizon(None)}, 'PV needs a column "pv"'),
        ({"horizon": horizon(rules=ppe.Rules(simultaneity={"home": 0.1}))}, "no factor for wallbox"),
    ],
)
def test_faulty_input_leaves_the_net(net, changes, fault):
    arguments = {"horizon": horizon(), "shares": {"pv": HALF, "wallbox": HALF}}
    with pytest.raises(ppe.InvalidInput, match=fault):
        ppe.add_adoption(net, **arguments | changes)
    assert net.load.equals(STREET.load) and net.sgen.empty
