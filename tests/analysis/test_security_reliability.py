"""The reliability indices against closed forms and a published system, and plans for them against enumeration."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from grids import THICK, built, empty_net, feeder, one_year, plan
from outages import switch_both_ends

import pp_expansion as ppe

DATA = {"line_failures_per_km_year": 0.1, "line_repair_h": 5.0, "switching_h": 0.5}


def two_feeders():
    """Lines and their km. Line 3 is an open tie, and bus 4 is on a spur.

    bus 0 --(0: 1)-- bus 1 --(1: 2)-- bus 2 ..(3: 1).. bus 3 --(2: 3)-- bus 0
                       '--(4: 4)-- bus 4
    """
    net = feeder((1.0, 2.0))
    net.line["length_km"] = [1.0, 2.0]
    pp.create_buses(net, 2, 20.0)
    pp.create_lines(net, [0, 2, 1], [3, 3, 4], [3.0, 1.0, 4.0], "old")
    switch_both_ends(net, [3])
    pp.create_loads(net, [3, 4], [0.5, 0.25])
    net.load["customers"] = [100, 200, 50, 50]
    return net


def indices(net, horizon=None, options=None, **data):
    result = plan(net, horizon or one_year(), reconfigure=False, **(options or {}))
    return ppe.reliability(result, **(DATA | data)).set_index("year")


def expected(times, hours, customers=(100, 200, 50, 50), loads_mw=(1.0, 2.0, 0.5, 0.25)):
    def weighted(weights, values):
        return sum(weight * value for weight, value in zip(weights, values, strict=True))

    count = sum(customers)
    return pytest.approx(
        [
            count,
            weighted(customers, times) / count,
            weighted(customers, hours) / count,
            weighted(loads_mw, hours),
        ]
    )


@pytest.mark.parametrize("secured", [False, True])
def test_two_feeders_with_a_tie(secured):
    # Lines 0, 1 and 4 fail 0.1, 0.2 and 0.4 times a year, and each trips buses 1, 2 and 4: 0.7 times.
    # All are back after 0.5 h, but bus 4 waits 5 h for line 4: 0.3 * 0.5 + 0.4 * 5 = 2.15 h.
    # Line 2 fails 0.3 times, and the tie restores bus 3: 0.15 h.
    # SAIFI = (350 * 0.7 + 50 * 0.3) / 400, SAIDI = (300 * 0.35 + 50 * 0.15 + 50 * 2.15) / 400,
    # ENS = 3 * 0.35 + 0.5 * 0.15 + 0.25 * 2.15
    net = two_feeders()
    net.load["needs_backup"] = [True, True, True, False]
    found = indices(net, options={"n_minus_1": secured})
    assert found.loc[2030].tolist() == pytest.approx([400, 0.65, 0.55, 1.6625])


def test_a_tie_that_is_too_weak_restores_nobody():
    net = two_feeders()
    net.line.at[3, "max_i_ka"] = 0.08  # 2.8 MVA: enough for bus 2 or 3, but not for 3.25 MW after line 0
    hours = [0.1 * 5 + 0.6 * 0.5, 0.1 * 5 + 0.6 * 0.5, 0.15, 0.5 * 5 + 0.2 * 0.5]
    assert indices(net).loc[2030].tolist() == expected([0.7, 0.7, 0.3, 0.7], hours)
    assert indices(net, emergency=ppe.NMinus1(max_loading_percent=125)).saidi_h[2030] == pytest.approx(0.55)


def test_a_breaker_keeps_a_spur_to_itself_and_columns_override_arguments():
    net = two_feeders()
    net.switch.loc[(net.switch.bus == 1) & (net.switch.element == 4), "type"] = "CB"
    net.line.loc[4, ["failures_per_km_year", "repair_h"]] = 0.05, 10.0
    net.line.loc[2, "switching_h"] = 0.1
    assert indices(net).loc[2030].tolist() == expected([0.3, 0.3, 0.3, 0.5], [0.15, 0.15, 0.03, 0.15 + 2])


@pytest.mark.parametrize(("parallel", "times", "hours"), [(1, 0.02, 0.02 * 100), (2, 0.0, 0.0)])
def test_a_transformer_cuts_off_all_unless_its_twin_carries_on(parallel, times, hours):
    net = feeder((2.0,))
    net.ext_grid["bus"] = pp.create_bus(net, 110.0)
    pp.create_transformer(net, 2, 0, "25 MVA 110/20 kV", parallel=parallel)
    found = indices(net, trafo_failures_per_year=0.02, trafo_repair_h=100)
    assert found.loc[2030].tolist() == expected([0.1 + times], [0.5 + hours], [1], [2.0])


def test_energy_follows_growth_and_the_hours_of_the_scenarios():
    scenarios = one_year({"hours": [2190, 6570, 0], "load": [1.0, 0.6, 1.2]}).scenarios
    found = indices(feeder((2.0,)), ppe.Horizon([2030, 2032], 2033, 0.05, 0.1, scenarios=scenarios))
    assert found.ens_mwh.tolist() == pytest.approx([0.5 * 2 * 0.7, 0.5 * 2 * 0.7 * 1.21])


def test_all_bad_data_is_named():
    net = two_feeders()
    net.line.loc[1, "repair_h"] = -1
    net.load["customers"] = [1, "many", 1, 1]
    with pytest.raises(ppe.InvalidInput) as caught:
        indices(net, switching_h=None)
    assert sorted(fault.split(":")[0] for fault in caught.value.faults) == ["line 1", "load 1", "switching_h"]


def ring_with_switches_at_the_heads():
    net = feeder((1.0, 1.0))
    pp.create_line(net, 2, 0, 1.0, "old")
    pp.create_switches(net, [0, 1, 2], [0, 1, 2], "l", closed=[True, True, False], type=["CB", "DS", "DS"])
    return net


def test_a_fault_is_isolated_only_where_there_is_a_switch():
    """Each load waits 5 h for a fault in its own section, and for switching after one in the other."""
    net = ring_with_switches_at_the_heads()
    assert indices(net, switching_h=1).saidi_h[2030] == pytest.approx(0.6)
    # With remote control between them, load 1 is back at once. Load 2 still waits for the tie.
    net.switch["remote"] = [False, True, False]
    assert indices(net, switching_h=1, remote_switching_h=0.2).saidi_h[2030] == pytest.approx(
        (0.52 + 0.6) / 2
    )
    net.switch["switching_h"] = [np.nan, np.nan, 0.3]
    assert indices(net, switching_h=1, remote_switching_h=0.2).saidi_h[2030] == pytest.approx(
        (0.52 + 0.53) / 2
    )


def test_a_net_without_switches_isolates_each_line_and_says_so():
    result = plan(feeder((1.0, 1.0)), one_year())
    found = ppe.reliability(result, **DATA)
    assert (
        found.saidi_h[0] == pytest.approx((0.55 + 1.0) / 2) and "no line switches" in found.attrs["notes"][0]
    )


def test_a_bus_switch_in_front_of_a_line_isolates_it():
    net = feeder((1.0, 1.0))
    net.line.at[1, "from_bus"] = terminal = pp.create_bus(net, 20.0)
    pp.create_switch(net, 1, terminal, "b")
    pp.create_line(net, 2, pp.create_bus(net, 20.0), 1.0, "old")
    assert indices(net).saidi_h[2030] == pytest.approx((0.6 + 1.5) / 2)


def test_a_fuse_spares_the_feeder_and_has_to_be_replaced():
    net = feeder((1.0, 1.0, 1.0))
    pp.create_switches(net, [1, 2], [1, 2], "l", type=["fuse", "LBS"])
    found = indices(net, fuse_replacement_h=2)
    assert found.loc[2030].tolist() == expected([0.1, 0.3, 0.3], [0.5, 1.2, 1.5], [1] * 3, [1.0] * 3)


# RBTS Bus 2, from Allan, Billinton, Sjarief, Goel and So, IEEE Transactions on Power Systems 6(2), 1991.
# Each feeder lists its main sections, and each of those its laterals with their load points.
_FEEDERS = (
    {1: {2: 1, 3: 2}, 4: {5: 3, 6: 4}, 7: {8: 5, 9: 6}, 10: {11: 7}},
    {12: {13: 8}, 14: {15: 9}},
    {16: {17: 10}, 18: {19: 11, 20: 12}, 21: {22: 13, 23: 14}, 24: {25: 15}},
    {26: {27: 16, 28: 17}, 29: {30: 18, 31: 19}, 32: {33: 20}, 34: {35: 21, 36: 22}},
)
_KM = dict.fromkeys(range(1, 37), 0.8)
_KM |= dict.fromkeys((2, 6, 10, 14, 17, 21, 25, 28, 30, 34), 0.6)
_KM |= dict.fromkeys((1, 4, 7, 9, 12, 16, 19, 22, 24, 27, 29, 32, 35), 0.75)
_MEAN_MW_AND_CUSTOMERS = {
    (1, 2, 3, 10, 11): (0.535, 210),
    (12, 17, 18, 19): (0.45, 200),
    (8,): (1.0, 1),
    (9,): (1.15, 1),
    (4, 5, 13, 14, 20, 21): (0.566, 1),
    (6, 7, 15, 16, 22): (0.454, 10),
}


def rbts_bus_2(disconnects):
    """The impedances are assumed, and so low that no limit binds."""
    net, ends = empty_net(), []
    pp.create_ext_grid(net, pp.create_bus(net, 11.0))
    trafo = net.std_types["trafo"]["0.63 MVA 10/0.4 kV"] | {"sn_mva": 2.0, "vn_hv_kv": 11.0}
    pp.create_std_type(net, trafo, "2 MVA", "trafo")
    loads = {point: data for points, data in _MEAN_MW_AND_CUSTOMERS.items() for point in points}

    def line(start, km, kind):
        end = pp.create_bus(net, 11.0)
        index = pp.create_line(net, start, end, km, THICK, parallel=1)
        if kind:
            pp.create_switch(net, start, index, "l", type=kind)
        return end

    for sections in _FEEDERS:
        bus = 0
        for section, laterals in sections.items():
            bus = line(bus, _KM[section], "DS" if disconnects and bus else None)
            for lateral, point in laterals.items():
                end = line(bus, _KM[lateral], "fuse")
                if point not in (8, 9):
                    pp.create_transformer(net, end, end := pp.create_bus(net, 0.4), "2 MVA")
                pp.create_load(net, end, loads[point][0], customers=loads[point][1])
        ends.append(bus)
    for one, other in (ends[:2], ends[2:]) if disconnects else ():
        pp.create_switches(
            net, [one, other], [pp.create_line(net, one, other, 0.1, THICK)] * 2, "l", closed=False
        )
    return net


@pytest.mark.parametrize(
    ("disconnects", "trafo_h", "published"),
    [(True, 200, [0.248, 3.61, 37.746]), (True, 10, [0.248, 0.77, 8.844]), (False, 200, [0.248, 4.16])],
)
def test_the_indices_of_rbts_bus_2(disconnects, trafo_h, published):
    data = {"line_failures_per_km_year": 0.065, "trafo_failures_per_year": 0.015, "switching_h": 1}
    found = indices(rbts_bus_2(disconnects), **data, trafo_repair_h=trafo_h).loc[2030]
    assert found.customers == 1908
    for value, right in zip(found[["saifi", "saidi_h", "ens_mwh"]], published, strict=False):
        # 0.77 is published to two digits.
        assert value == pytest.approx(right, rel=0.005, abs=0.005 * (right == 0.77))


def feeder_for_switches(seed):
    """Five lines in a row with no switch but the breaker, a tie on offer at the far end, and four switches."""
    random = np.random.default_rng(seed)
    net = feeder(random.uniform(0.2, 1.2, 5))
    net.line["length_km"], net.load["customers"] = random.uniform(0.5, 3, 5), random.integers(10, 300, 5)
    net.line[["failures_per_km_year", "repair_h", "switching_h"]] = 0.1, 5.0, 1.0
    pp.create_switch(net, 0, 0, "l", type="CB")
    ppe.create_candidate_switches(
        net, [1, 2, 3, 4], random.uniform(2e3, 9e3, 4), remote=[False, True, False, True]
    )
    ppe.create_candidate_line(net, 5, 0, 20.0, "old", random.uniform(2e3, 2e4))
    return net


def all_placings(net):
    """Yield the price, the SAIDI and the energy not supplied of each set of switches, without and with the tie."""
    offers = net.candidate_switch.set_index("line")
    for *bought, has_tie in itertools.product((False, True), repeat=5):
        switches = offers[bought]
        times, hours = np.full(5, np.inf), np.zeros(5)
        times[switches.index] = np.where(switches.remote, 0.1, 1.0)
        for line, load in itertools.product(range(5), repeat=2):
            between = times[min(line, load) + 1 : max(line, load) + 1].min(initial=np.inf)
            back = between if load < line else max(between, 1.0) if has_tie else np.inf
            hours[load] += 0.1 * net.line.length_km[line] * min(back, 5)
        price = switches.cost.sum() + has_tie * net.candidate_line.cost[0]
        yield price, np.average(hours, weights=net.load.customers), hours @ net.load.p_mw


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(3))
def test_switches_and_a_tie_are_placed_where_they_pay(seed):
    net = feeder_for_switches(seed)
    price, _, energy = min(all_placings(net), key=lambda placing: placing[0] + 5000 * placing[2])
    result = plan(net, one_year(outage_price_per_mwh=5000), reconfigure=False, gap=0.01)
    assert price and result.cost == pytest.approx(price + 5000 * energy) and result.bound <= result.cost
    assert result.costs.outages[0] == pytest.approx(5000 * ppe.reliability(result).ens_mwh[0])
    assert result.reasons().reason.str.contains("Interruptions would cost").all()


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(2))
def test_a_limit_on_the_saidi_is_kept_at_least_cost(seed):
    net = feeder_for_switches(seed)
    placings = list(all_placings(net))
    limit = float(np.quantile([saidi for _, saidi, _ in placings], 0.3))
    horizon = one_year(rules=ppe.Rules(max_saidi_h=limit))
    assert ppe.check_limits(net, horizon).worst_value.tolist() == pytest.approx([placings[0][1]])
    result = plan(net, horizon, reconfigure=False, method="tabu")
    assert result.cost == pytest.approx(min(price for price, saidi, _ in placings if saidi <= limit))
    assert ppe.reliability(result).saidi_h[0] <= limit


def test_generated_remote_control_is_fitted_to_existing_switches_and_cleared_again():
    net, horizon = ring_with_switches_at_the_heads(), one_year(outage_price_per_mwh=1e6)
    before = net.switch.copy()
    ppe.generate_candidates(net, horizon, measures=["remote_control"])
    result = plan(net, horizon, method="tabu", reconfigure=False)
    assert net.switch.remote[[1, 2]].all() and len(built(result)) >= 2
    assert "remote control of the switch on line 1" in str(result)
    ppe.clear_plan(net)
    assert net.switch.equals(before)
