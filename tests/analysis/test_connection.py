"""Connection requests on small grids whose answers follow from closed forms, runpp or a plan proven anew."""

import copy
import json
import math
from dataclasses import replace

import pandapower as pp
import pandas as pd
import pytest
from grids import PLACES, SITE, holds, plan, two_feeders

import pp_expansion as ppe

pytestmark = pytest.mark.filterwarnings("ignore:The prices are the default", "ignore:Without scenarios")

HORIZON = ppe.Horizon([2030], 2070, 0.05)
"""As long as the catalogue's lifetimes, so that a price of the first year is its present cost."""
SMALL_CABLE, JOB, SWITCH = 100e3, 5e3, 8e3


def cable_cost(km):
    return km * SMALL_CABLE + JOB + SWITCH


@pytest.fixture(scope="module")
def depot():
    net = two_feeders()
    before = copy.deepcopy(net)
    options = ppe.connection_options(net, HORIZON, position=SITE, load_mw=4)
    assert pp.toolbox.nets_equal(net, before)
    return options


def test_a_further_point_with_room_beats_the_nearest(depot):
    assert depot.index.tolist()[:2] == [4, 2]
    best = depot.loc[4]
    assert best.length_km == pytest.approx(1.3 * 1.5)
    assert best.connection_cost == best.present_cost == pytest.approx(cable_cost(1.3 * 1.5))
    assert (best.reinforcement, best.reinforcement_cost, best.flexible_saving) == ("none", 0, 0)
    assert json.loads(best.geo)["coordinates"] == [list(SITE), list(PLACES[4])]
    net = two_feeders()
    pp.create_load(net, 4, 4.0)
    assert holds(net)


def test_the_reinforcement_is_that_of_a_plan_proven_with_the_request(depot):
    net = two_feeders()
    pp.create_load(net, 2, 4.0)
    assert not holds(net)
    ppe.generate_candidates(net, HORIZON)
    proven = plan(net, HORIZON)
    assert proven.status == "optimal" and proven.cost > 0
    nearest = depot.loc[2]
    assert nearest.reinforcement_cost == pytest.approx(proven.investments.cost.sum())
    assert nearest.present_cost == pytest.approx(cable_cost(0.65) + proven.cost)
    assert nearest.flexible_saving == pytest.approx(proven.cost)
    assert "from bus 4 to bus 2" in nearest.reinforcement and nearest.limit.startswith("loading: line 0")


def test_only_as_many_points_as_asked_for():
    assert ppe.connection_options(
        two_feeders(), HORIZON, position=SITE, load_mw=4, count=1
    ).index.tolist() == [4]


def test_a_flexible_plant_loses_what_does_not_fit_and_is_paid_for_it():
    scenarios = pd.DataFrame({"hours": [100, 2000, 6660], "load": [0.1, 0.1, 1.0], "pv": [1.0, 0.5, 0.0]})
    horizon = ppe.Horizon([2030], 2070, 0.05, scenarios=scenarios, curtailment_price_per_mwh=50)
    net = two_feeders()
    option = ppe.connection_options(net, horizon, position=2, generation_mw=10, profile="pv", buses=[2]).loc[
        2
    ]
    net.load["p_mw"] *= 0.1
    pp.create_sgen(net, 2, option.room_mw)
    assert holds(net)
    net.sgen["p_mw"] *= 1.002
    assert not holds(net)
    lost = 100 * (10 - option.room_mw)
    assert option.curtailed_mwh == pytest.approx(lost, rel=0.01)
    assert option.curtailed_percent == pytest.approx(100 * lost / (100 * 10 + 2000 * 5), rel=0.01)
    annuity = (1 - 1.05**-40) / 0.05
    assert option.flexible_saving == pytest.approx(option.reinforcement_cost - 50 * lost * annuity, rel=0.01)


def test_a_job_of_the_plan_is_brought_forward_and_not_charged_again():
    net = two_feeders(p_mw=5.0)
    ppe.set_forecast(net, "load", 0, 2040, 9.0)
    ppe.create_candidate_line_upgrade(net, 0, "NA2XS2Y 1x240 RM/25 12/20 kV", 100e3)
    result = plan(net, ppe.Horizon([2030, 2035, 2040], 2045, 0.05))
    assert result.investments.year.tolist() == [2040]
    option = ppe.connection_options(result, position=1, load_mw=4, year=2036, buses=[1]).loc[1]
    assert option.reinforcement_cost == 0 and option.reinforcement.endswith("brought forward to 2035")
    life_left = 1.05**-15 * (1 - 9 / 40)
    cable = cable_cost(0.01) * (1.05**-6 - life_left)
    assert option.present_cost == pytest.approx(cable + 100e3 * (1.05**-5 - 1.05**-10))


def test_losses_count_and_the_price_of_its_own_energy_does_not():
    def losses_mw(net):
        assert holds(net)
        return net.res_line.pl_mw.sum()

    net, horizon = two_feeders(), ppe.Horizon([2030], 2070, 0.05, energy_price_per_mwh=60)
    option = ppe.connection_options(
        plan(net, horizon), position=4, load_mw=2, buses=[4], power_factor=0.8
    ).loc[4]
    before = losses_mw(net)
    pp.create_load(net, 4, 2.0, 1.5)
    added = (losses_mw(net) - before) * 8760 * 60 * (1 - 1.05**-40) / 0.05
    assert option.present_cost == pytest.approx(cable_cost(0.01) + added, rel=1e-5)


def test_the_route_follows_the_streets_and_the_cable_suits_the_power():
    street = [SITE, (7000, 500), (7000, 2000), PLACES[4]]
    options = ppe.connection_options(
        two_feeders(), HORIZON, position=SITE, generation_mw=25, buses=[4], streets=[street]
    )
    assert options.length_km[4] == pytest.approx(3.5, abs=0.01)
    assert [7000, 500] in json.loads(options.geo[4])["coordinates"]
    assert options.cable[4] == "2 x 20 kV cable 240 Al" and 25 / (math.sqrt(3) * 20) < 2 * 0.42


def test_a_small_request_goes_to_lv_even_without_geodata(public_net):
    net = public_net("create_kerber_landnetz_kabel_1")
    options = ppe.connection_options(net, HORIZON, position=int(net.load.bus.iloc[-1]), load_mw=0.02)
    assert set(net.bus.vn_kv[options.index]) == {0.4} and options.index[0] == net.load.bus.iloc[-1]


def test_a_request_that_nothing_can_carry_has_no_price():
    net = two_feeders()
    net.ext_grid["max_s_mva"] = 8.0
    option = ppe.connection_options(net, HORIZON, position=SITE, load_mw=4, buses=[4]).loc[4]
    assert math.isnan(option.present_cost) and option.reinforcement.startswith("none was found")
    assert option.room_mw < 1.5 and option.curtailed_percent > 60


def test_a_budget_that_forbids_the_reinforcement_is_named():
    horizon = ppe.Horizon([2030], 2035, 0.05, budget=0)
    with pytest.warns(UserWarning, match="budget"):
        options = ppe.connection_options(two_feeders(), horizon, position=SITE, load_mw=4, buses=[2])
    assert math.isnan(options.present_cost[2])


def test_a_request_in_an_advanced_study_sees_what_has_been_built():
    net = two_feeders(p_mw=9.0)
    ppe.create_candidate_line_upgrade(net, 0, "NA2XS2Y 1x240 RM/25 12/20 kV", 100e3)
    later = plan(net, ppe.Horizon([2030, 2035], 2040, 0.05)).advance(2035)
    options = ppe.connection_options(*later, position=1, load_mw=4, buses=[1])
    assert options.reinforcement[1] == "none" and 5 < options.room_mw[1] < 0.421 * 20 * math.sqrt(3) - 9


def test_placeholders_and_missing_hours_are_said():
    horizon = ppe.Horizon([2030], 2031, 0.05, scenarios=pd.DataFrame({"hours": [0]}))
    with pytest.warns(UserWarning) as found:
        ppe.connection_options(two_feeders(), horizon, position=SITE, load_mw=1, buses=[4])
    said = " ".join(str(one.message) for one in found)
    assert "placeholders" in said and "curtailed energy is unknown" in said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"generation_mw": 1}, "either this or load_mw"),
        ({"load_mw": -1}, "load_mw: must be a number above 0"),
        ({"position": 77}, "position: must be x and y"),
        ({"position": (9e6, 0)}, "km from the grid"),
        ({"profile": "pv"}, '"pv" is no column'),
        ({"vn_kv": 10}, "vn_kv: must be one of 20"),
        ({"year": 2029}, "year: must be from 2030"),
        ({"buses": []}, "buses: "),
        ({"horizon": replace(HORIZON, hold_through_stage=False), "year": 2031}, "year: must start a stage"),
        ({"load_mw": 5000}, "No cable of the catalogue"),
    ],
)
def test_bad_requests_are_named(arguments, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        ppe.connection_options(
            two_feeders(), **{"horizon": HORIZON, "position": SITE, "load_mw": 1} | arguments
        )


def test_a_plant_gets_an_angle_for_its_fault_current_where_the_other_generators_have_one():
    net = two_feeders()
    net.ext_grid[["s_sc_max_mva", "rx_max"]] = 100.0, 0.1
    net.bus["max_ikss_ka"] = 20.0
    pp.create_sgen(net, 1, 0.1, sn_mva=0.1, k=1.2, current_angle_degree=-20.0)
    horizon = replace(HORIZON, rules=ppe.Rules(short_circuit=True))
    options = ppe.connection_options(net, horizon, position=SITE, generation_mw=3)
    assert options.present_cost.notna().all()
