"""Faults are named by table, row and column, all at once, before any solve."""

import copy
import dataclasses

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, feeder, one_year, plan, random_study
from pandapower.toolbox import drop_buses, fuse_buses, merge_nets, reindex_buses, reindex_elements

import pp_expansion as ppe


def faults(net, horizon=None, **options):
    with pytest.raises(ppe.InvalidInput) as error:
        plan(net, horizon or one_year(), **options)
    return str(error.value)


def test_all_faults_come_at_once():
    net, horizon = random_study(0)
    ppe.create_candidate_lines(net, [3, 3, 3, 3, 50], 12, 1.0, THICK, 1.0)
    for row, column, value in (
        (2, "to_bus", 99),
        (3, "std_type", "NA2XS2Y 1x240"),
        (4, "cost", np.nan),
        (5, "length_km", -1),
    ):
        net.candidate_line.at[row, column] = value
    net.candidate_line.at[0, "line"] = 77
    pp.create_load(net, pp.create_bus(net, 20.0), 1.0)
    message = faults(net, horizon)
    for words in (
        "7 faults",
        "candidate_line 0: line 77 is not in net.line",
        "candidate_line 2: to_bus 99 is not in net.bus",
        'candidate_line 3: std_type "NA2XS2Y 1x240" is not in net.std_types["line"]. Did you mean "NA2XS2Y 1x240 RM',
        "candidate_line 4: cost is empty or NaN",
        "candidate_line 5: length_km must be above 0",
        "candidate_line 6: from_bus 50 (110 kV) and to_bus 12 (20 kV) are on different voltage levels",
        "load 3: bus 51 needs supply in 2030",
    ):
        assert words in message


@pytest.mark.parametrize(
    ("table", "column", "value", "words"),
    [
        ("line", "length_km", -1.0, "must be 0 or more"),
        ("line", "x_ohm_per_km", np.nan, "must be a number"),
        ("line", "max_i_ka", np.nan, "must be above 0"),
        ("line", "to_bus", 9, "is not in net.bus"),
        ("line", "switchable", "maybe", "must be True or False"),
        ("line", "max_loading_percent", -5.0, "must be 0 or more"),
        ("load", "p_mw", np.nan, "must be a number"),
        ("ext_grid", "max_s_mva", "big", "must be a number"),
        ("bus", "min_vm_pu", 1.2, "is above max_vm_pu"),
    ],
)
def test_the_nets_own_values(table, column, value, words):
    net = feeder()
    net[table][column] = value
    message = faults(net)
    assert f"{table} 0: {column}" in message
    assert words in message


@pytest.mark.parametrize(
    ("table", "create"),
    [
        ("dcline", lambda net: pp.create_dcline(net, 1, 2, 1.0, 0, 0, 1.0, 1.0)),
        ("svc", lambda net: pp.create_svc(net, 1, 1, -10, 1.0, 90)),
        ("xward", lambda net: pp.create_xward(net, 1, 1, 1, 1, 1, 1, 0, 1.0)),
        ("impedance", lambda net: pp.create_impedance(net, 0, 1, 0.1, 0.0, 1.0)),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(table, create):
    net = feeder([1.0, 1.0])
    create(net)
    assert f"{table} 0: " in faults(net)
    net[table]["in_service"] = False
    assert plan(net, one_year()).status == "optimal"


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"meshed": "yes"}, "meshed must be True or False"),
        ({"three_phase": True, "max_unbalance_percent": 0}, "must be above 0"),
        ({"max_unbalance_percent": 2}, "needs three_phase"),
    ],
)
def test_rules_are_checked_on_creation(fields, words):
    with pytest.raises(ppe.InvalidInput, match=words):
        ppe.Rules(**fields)


def with_candidates():
    net = feeder([1.0, 1.0, 1.0])
    ppe.create_candidate_line(net, 0, 2, 1.0, "new", 1.0)
    ppe.create_candidate_line_upgrade(net, 1, "new", 1.0)
    ppe.set_forecast(net, "load", 2, 2030, 1.0)
    return net


def test_stale_rows_are_found_and_can_be_mended():
    net = with_candidates()
    reindex_buses(net, {2: 3, 3: 2})
    assert (
        "candidate_line 0: to_bus 2 is stale after reindexing or merging: that bus now has index 3"
        in faults(net)
    )
    ppe.create_candidate_dg(net, 2, 1.0, 1.0, "pv")
    assert "stale" in faults(net)
    net.candidate_line.at[0, "to_bus"] = 3
    assert plan(net, one_year()).status == "optimal"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: reindex_elements(net, "line", [2, 0, 1]), "candidate_line 1: line 1 is stale"),
        (
            lambda net: reindex_elements(net, "load", [2, 0, 1]),
            "expansion_forecast 0: element_index 2 is stale",
        ),
        (lambda net: fuse_buses(net, 1, [2]), "candidate_line 0: to_bus 2 is not in net.bus"),
        (lambda net: (drop_buses(net, [2]), pp.create_bus(net, 20.0, index=2)), "to_bus 2 is stale"),
    ],
)
def test_other_ways_to_go_stale(change, words):
    net = with_candidates()
    change(net)
    assert words in faults(net)


def test_merged_nets_do_not_pass_silently():
    one, other = feeder([1.0] * 4), with_candidates()
    merged = merge_nets(one, other, validate=False, net2_reindex_log_level=None)
    merged.candidate_line, merged.std_types = other.candidate_line, other.std_types
    assert "stale" in faults(merged)


def test_creation_checks_its_arguments_and_loses_nothing():
    net = with_candidates()
    before = copy.deepcopy(net.candidate_line)
    for call, words in (
        (lambda: ppe.create_candidate_line(net, 0, 9, 1.0, "new", 1.0), "to_bus 9 is not in net.bus"),
        (lambda: ppe.create_candidate_line(net, 0, 1, 1.0, "new", 1.0, lifetime=9), '"lifetime_years"'),
        (lambda: ppe.create_candidate_line(net, 0, 1, 1.0, "new", 1.0, index=0), "already in use"),
        (lambda: ppe.create_candidate_lines(net, [0, 1], [1, 2, 3], 1.0, "new", 1.0), "differ in length"),
        (lambda: ppe.create_candidate_line_upgrade(net, 0, "new", 1.0, mode="ad"), 'Did you mean "add"'),
        (lambda: ppe.create_candidate_line_upgrade(net, [0, 1], "new", 1.0), "plural"),
    ):
        with pytest.raises(ppe.InvalidInput, match=words):
            call()
    pd.testing.assert_frame_equal(net.candidate_line, before)
    assert list(ppe.create_candidate_lines(net, 0, pd.Series([2, 3], [7, 5]), 1.0, "new", 1.0)) == [2, 3]


def test_options_that_exclude_each_other_cannot_both_be_forced():
    net = feeder()
    ppe.create_candidate_line_upgrades(net, [0, 0], "new", 1.0, must_build=True)
    assert "exclude each other" in faults(net)


def test_a_horizon_is_checked_and_immutable():
    with pytest.raises(ppe.InvalidInput) as error:
        ppe.Horizon(
            [2035, 2030], 2040, 5, load_growth=4, scenarios=pd.DataFrame({"hours": [-1], "load": [np.nan]})
        )
    assert len(error.value.faults) == 5
    scenarios = pd.DataFrame({"hours": [8760.0]})
    horizon = ppe.Horizon([2030], 2031, 0.0, scenarios=scenarios)
    scenarios["hours"] = horizon.scenarios["hours"] = 1.0
    assert horizon.scenarios.hours[0] == 8760
    assert horizon == dataclasses.replace(horizon) != one_year()
    with pytest.raises(dataclasses.FrozenInstanceError):
        horizon.end_year = 2050


@pytest.mark.parametrize(
    ("horizon", "options", "words"),
    [
        (one_year({"hours": [1], "laod": [1]}), {}, 'Did you mean "load"'),
        (one_year(max_sites={"capacitors": 1}), {}, 'Did you mean "capacitor"'),
        (None, {"candidates": ["candidate_line"]}, 'Did you mean "line"'),
        (None, {"method": "MILP "}, 'Did you mean "milp"'),
        (None, {"solver": "hihgs"}, 'Did you mean "highs"'),
        (None, {"solver": "xpress"}, "not installed"),
        (None, {"gap": 5, "time_limit_s": 0}, "2 faults"),
        (None, {"flow_model": "cone"}, "conic solver"),
    ],
)
def test_nothing_is_ignored_silently(horizon, options, words):
    assert words in faults(feeder(), horizon, **options)


def test_a_net_beyond_the_size_limit_is_refused():
    net = feeder()
    pp.create_buses(net, 50_000, 20.0)
    assert "the limit is 50,000" in faults(net)
