"""The reliability indices against cases worked out on paper."""

import pandapower as pp
import pytest
from grids import feeder, one_year, plan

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
    pp.create_switch(net, 2, 3, "l", closed=False)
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
    pp.create_switch(net, 1, 4, "l", type="CB")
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
