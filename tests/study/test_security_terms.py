"""Outages in an operator's terms: emergency ratings, prices by load, twins on one breaker, and what fails."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import built, feeder, one_year, plan
from outages import assert_secure, ring, switch_both_ends, take_out, two_busbars

import pp_expansion as ppe

RATED = "max_loading_percent_nminus1"
TOGETHER = ppe.Rules(n_minus_1=ppe.NMinus1(parallel_is_backup=False))
SAMPLE = Path(__file__).parents[1] / "samples" / "study_v1_twins"


def secure(**limits):
    return one_year(rules=ppe.Rules(n_minus_1=ppe.NMinus1(**limits)))


def after_outage(net, line):
    take_out(net, "line", line)
    net.switch["closed"] = True
    pp.runpp(net)
    return net


@pytest.mark.parametrize(
    ("percents", "rule", "upgraded"),
    [([120, 120, 120, 120], None, []), ([120, None, None, None], None, [3]), ([105, 0, 0, None], 120, [0])],
)
def test_an_elements_own_emergency_rating_goes_before_the_rule(percents, rule, upgraded):
    """After the outage of one end of the ring, the other is at 109 %."""
    net = ring(open_line=2)
    net.line[RATED] = np.array(percents, float)
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", 1e5)
    result = plan(net, secure(max_loading_percent=rule))
    assert result.investments.candidate.tolist() == upgraded and result.status == "optimal"
    assert_secure(result, percent=120)


def test_what_is_built_takes_on_the_emergency_rating():
    """The new tie, and the new transformer that is left alone, are at 108 and 123 %."""
    net = feeder((7.4,))
    pp.create_line(net, 0, pp.create_bus(net, 20.0), 0.1, "new")
    net.line.loc[0, "parallel"], net.line[RATED], net.load["needs_backup"] = 2, 115.0, True
    ppe.create_candidate_line(net, 2, 1, 1.0, "old", 1e5)
    result = plan(net, one_year(rules=TOGETHER))
    assert result.net(2030).line[RATED].tolist() == [115] * 3
    assert 100 < result.restorations.max_line_loading_percent.max() < 115

    net = two_busbars()
    net.load["p_mw"], net.load["needs_backup"], net.trafo[RATED] = [30.0, 1.0], [True, False], 140.0
    ppe.create_candidate_trafo(net, 0, 1, "25 MVA 110/20 kV", 1e6)
    result = plan(net, secure())
    assert result.net(2030).trafo[RATED].tolist() == [140] * 3
    assert 120 < result.restorations.max_trafo_loading_percent.max() < 140


def twin_cables(as_rows):
    """A load on twin cables, with a way round on offer."""
    net = feeder((3.0,))
    pp.create_line(net, 0, pp.create_bus(net, 20.0), 1.0, "old")
    if as_rows:
        pp.create_line(net, 0, 1, 1.0, "old")
    else:
        net.line.loc[0, "parallel"] = 2
    switch_both_ends(net)
    net.load["needs_backup"] = True
    ppe.create_candidate_line_upgrade(net, 0, "old", 1e4, mode="add")
    ppe.create_candidate_line(net, 2, 1, 1.0, "old", 1e5)
    return net


@pytest.mark.parametrize("as_rows", [False, True])
def test_twins_on_one_breaker_need_a_way_round(as_rows):
    net = twin_cables(as_rows)
    assert plan(net, secure(), inplace=False).cost == 0
    assert not ppe.can_be_backed_up(net, one_year(rules=TOGETHER), candidates=[]).any()
    result = plan(net, one_year(rules=TOGETHER))
    assert built(result) == [(2030, "line", 1, 1)] and "failing together" in str(result)
    assert result.projects.switches.tolist() == [(2, 1)]
    rows = result.restorations.query("outage_element == 'line' and outage_index == 0")
    assert set(rows[rows.isolates].element_index) == {2 if as_rows else 0}
    assert_secure(result)


def test_transformers_of_two_rows_have_breakers_of_their_own():
    net = two_busbars()
    net.trafo.loc[0, "parallel"], net.load["needs_backup"] = 2, [True, False]
    ppe.create_candidate_trafo(net, 0, 1, "25 MVA 110/20 kV", 1e6)
    result = plan(net, one_year(rules=TOGETHER))
    assert result.cost == 1e6
    assert_secure(result)
    assert ppe.assess(
        result, pd.DataFrame({"load": [1.0, 3.0] * 12}, pd.date_range("2025", periods=24, freq="h"))
    ).probability == pytest.approx(0.5)


def test_a_stored_study_with_twins_opens():
    net, horizon = ppe.read_study(SAMPLE)
    assert horizon.rules == TOGETHER and net.load.outage_price_per_mwh.tolist() == [1000]
    assert built(plan(net, horizon)) == [(2030, "line", 1, 1)]


@pytest.mark.parametrize(("usual", "load_prices"), [(0, [4000, None]), (1000, [0, None])])
def test_each_load_pays_its_own_price_for_interruptions(usual, load_prices):
    """Each line fails 0.02 times a year for 8 h. A fault behind a load's bus costs it the hour that switching takes."""
    net = feeder((1.0, 2.0))
    switch_both_ends(net)
    net.load["outage_price_per_mwh"] = load_prices
    result = plan(net, one_year(outage_price_per_mwh=usual))
    mwh = np.array([1.0 * 0.02 * (8 + 1), 2.0 * 0.02 * (8 + 8)])
    assert result.costs.outages.sum() == pytest.approx(mwh @ [load_prices[0], usual])
    assert result.cost == pytest.approx(result.costs.outages.sum())


def test_a_price_below_0_is_named():
    net = feeder()
    net.load["outage_price_per_mwh"] = -1.0
    with pytest.raises(ppe.InvalidInput, match="load 0: outage_price_per_mwh"):
        plan(net, one_year())
    with pytest.raises(ppe.InvalidInput, match="parallel_is_backup must be True or False"):
        ppe.NMinus1(parallel_is_backup="no")


def test_a_failed_outage_has_the_overload_that_runpp_finds():
    found = ppe.check_limits(ring(open_line=2), secure(max_loading_percent=105))
    assert found[["element_index", "quantity", "breaks", "limit", "where", "feeder"]].values.tolist() == [
        [0, "restored", "loading_percent", 105, "line 3", "line 0"],
        [3, "restored", "loading_percent", 105, "line 0", "line 3"],
    ]
    expected = after_outage(ring(), 0).res_line.loading_percent[3]
    assert found.worst_value[0] == pytest.approx(expected, rel=1e-6)
    assert f"Without line 0, line 3 is at {expected:.0f} % against 105 % in 2030" in repr(found)
    assert "Feeder of line 3" in found._repr_html_() and type(found.head(1)) is pd.DataFrame


def test_a_failed_outage_has_the_voltage_or_the_load_that_it_leaves():
    net = ring((1.5, 1.5, 1.5), open_line=2, r_ohm=5.0)
    found = ppe.check_limits(net, secure()).set_index("element_index")
    assert found.loc[0, ["breaks", "limit", "where"]].tolist() == ["vm_pu", 0.9, "bus 1"]
    assert found.worst_value[0] == pytest.approx(after_outage(net, 0).res_bus.vm_pu[1], rel=1e-6)

    net = feeder((1.0, 2.0, 0.5))
    net.load["needs_backup"] = True
    found = ppe.check_limits(net, secure())
    assert found.worst_value.tolist() == [3.5, 2.5, 0.5] and set(found.breaks) == {"unsupplied_mw"}
    assert len(str(found).splitlines()) == 2 and "3 outages fail from 2030" in str(found)


def test_lines_side_by_side_are_one_step():
    net = ring((1.0, 1.0, 1.0), open_line=2)
    ppe.create_candidate_line_upgrade(net, 2, "old", 1.0, mode="add", must_build=True)
    result = plan(net, secure(max_steps=1))
    assert (result.restorations.query("outage_index == 0").step == 1).sum() == 2
    assert "at most 1 switching step" in str(result)
