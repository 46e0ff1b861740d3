"""N-1 plans against enumeration, and against outages carried out in pandapower."""

import copy
import functools
import itertools
import math
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THIN, auto_with, built, feeder, holds, losses_mw, one_year, plan, random_study
from outages import assert_secure, least_secure_cost, ring, switch_both_ends, two_rings

import pp_expansion as ppe
from pp_expansion.solve.proving import Proving
from pp_expansion.solve.searching import Searching

SECURE = ppe.Rules(n_minus_1=True)
SAMPLES = Path(__file__).parents[1] / "samples"


def random_ring(seed):
    random = np.random.default_rng(seed)
    net = ring(random.uniform(1.6, 2.6, 3))
    for line in (0, 3):
        ppe.create_candidate_line_upgrade(net, line, "new", random.uniform(1e5, 2e5))
    ppe.create_candidate_line(net, 0, 2, 1.5, "old", random.uniform(1.5e5, 4e5))
    growth, price = random.uniform(0.02, 0.05), random.uniform(20, 80)
    return net, ppe.Horizon([2030, 2035], 2040, 0.06, growth, loss_price_per_mwh=price)


def enumerated(net, horizon):
    """The least cost over all build years and all radial states, normal and after each outage."""
    prices = net.candidate_line.cost.tolist()
    net = copy.deepcopy(net)
    net.switch["closed"] = True
    pp.create_line(net, 0, 2, 1.5, "old")
    trees = [tree for tree in itertools.combinations(range(5), 3) if set(tree) not in ({0, 1, 4}, {2, 3, 4})]

    @functools.cache
    def losses(upgraded, tree, year):
        for line in (0, 3):
            pp.change_std_type(net, line, "new" if line in upgraded else "old")
        net.line["in_service"] = net.line.index.isin(tree)
        net.load["scaling"] = (1 + horizon.load_growth) ** (year - 2030)
        return losses_mw(net) if holds(net) else math.inf

    def stage_cost(year, owned):
        upgraded = {line for line, is_built in zip((0, 3), owned, strict=False) if is_built}
        usable = [(frozenset(upgraded & set(tree)), tree) for tree in trees if owned[2] or 4 not in tree]
        good = [state for state in usable if losses(*state, year + 4) < math.inf]
        if not all(any(line not in tree for _, tree in good) for line in range(5)):
            return math.inf
        years = range(year, year + 5)
        present_mw = min(sum(losses(*state, at) / 1.06 ** (at + 1 - 2030) for at in years) for state in good)
        return present_mw * 8760 * horizon.loss_price_per_mwh

    states = list(itertools.product((0, 1), repeat=3))
    return min(
        stage_cost(2030, early)
        + stage_cost(2035, late)
        + sum(price * (a + (b - a) * 1.06**-5) for price, a, b in zip(prices, early, late, strict=True))
        for early, late in itertools.product(states, states)
        if all(a <= b for a, b in zip(early, late, strict=True))
    )


@pytest.mark.long
def test_a_ring_gets_the_enumerated_optimum_over_two_stages():
    net, horizon = random_ring(0)
    best, result = enumerated(net, horizon), plan(net, horizon, n_minus_1=True, gap=0.01)
    assert result.cost == pytest.approx(best, rel=1e-6) and result.status == "optimal"
    assert_secure(result)


@pytest.mark.quick_for(seed=[0, 1])
@pytest.mark.parametrize("seed", range(5))
def test_plan_and_bound_agree_with_all_investments_and_restorations(seed):
    net, horizon = two_rings(seed)
    steps = horizon.rules.n_minus_1.max_steps
    best = least_secure_cost(net, 8760 * horizon.loss_price_per_mwh, steps)
    if best == math.inf:
        with pytest.raises(ppe.PlanningInfeasible, match="outage of line"):
            plan(net, horizon)
        return
    result = plan(net, horizon, gap=1e-3)
    assert result.cost == pytest.approx(best, rel=1e-6, abs=1e-6)
    assert result.status == "optimal" and result.bound <= best
    assert_secure(result, steps=steps)


@pytest.mark.parametrize(("p_mw", "price", "sgen_mw"), [(3.0, 0, 0), (3.0, 60, 0), (0.1, 0, 3.2)])
def test_the_cut_sets_alone_prove_what_the_ratings_ask_for(monkeypatch, p_mw, price, sgen_mw):
    auto_with(monkeypatch, Searching.size_for_outages, Proving.relax_cut_sets, Proving.close_cut_sets)
    net = ring((p_mw,) * 3)
    pp.create_sgens(net, [1, 2, 3], sgen_mw)
    ppe.create_candidate_line_upgrades(net, [0, 1, 2, 3], "new", 1e5)
    result = plan(net, one_year(rules=SECURE, loss_price_per_mwh=price))
    assert result.investments.candidate.tolist() == [0, 3]
    assert 2e5 + 0.5 * (result.cost - 2e5) - 10 < result.bound <= result.cost


def test_emergency_limits_are_the_normal_ones_unless_given():
    net = ring()  # the whole ring loads one line to 109 %
    ppe.create_candidate_line_upgrades(net, [0, 3], "new", 1e5)
    assert len(plan(net, one_year(), n_minus_1=True).investments) == 2
    relaxed = plan(net, one_year(), n_minus_1=ppe.NMinus1(max_loading_percent=110))
    assert relaxed.investments.empty and relaxed.restorations.max_line_loading_percent.max() > 108
    assert "max_loading_percent" not in relaxed.net(2030).line
    assert_secure(relaxed, percent=110)


def test_the_emergency_voltage_band_counts():
    net = ring((1.0, 1.0, 1.0), r_ohm=5.0)
    net.bus["min_vm_pu"] = 0.95
    with pytest.raises(
        ppe.NoPlanFound, match=r"outage of line \d in the stage from 2030, bus \d would be at 0.9"
    ) as caught:
        plan(net, one_year(), n_minus_1=True)
    assert caught.value.result.status == "invalid"
    assert_secure(plan(net, one_year(), n_minus_1=ppe.NMinus1(min_vm_pu=0.9)))


def test_unmarked_loads_behind_the_outage_may_stay_dark_and_others_may_not():
    net = ring()
    net.load["needs_backup"] = [False, True, False]
    result = plan(net, one_year(), n_minus_1=True)
    dark = result.restorations.groupby("outage_index").unsupplied_mw.first()
    assert dark.max() == 2.5 and dark[1] == dark[2] == 0
    assert_secure(result)

    # Bus 3 is now on a sound feeder, and bus 1 is reached only through the unmarked bus 2.
    net.load["needs_backup"] = [True, False, False]
    with pytest.raises(ppe.NoPlanFound, match="line 0"):
        plan(net, one_year(), n_minus_1=True)


def test_one_tie_is_preferred_to_doubling_a_spur_and_is_left_open():
    net = feeder((0.5,) * 4)
    net.load["needs_backup"] = [False, False, False, True]
    ppe.create_candidate_line_upgrades(net, net.line.index, "old", 100, mode="add")
    tie = ppe.create_candidate_line(net, 0, 4, 9.0, "old", 350)
    result = plan(net, one_year(), n_minus_1=True, reconfigure=False)
    assert built(result) == [(2030, "line", tie, 1)]
    assert_secure(result)


@pytest.mark.parametrize(("p_mw", "count"), [(6.0, 0), (8.0, 1)])
def test_one_circuit_of_a_parallel_line_fails_at_a_time(p_mw, count):
    net = feeder((p_mw,))
    net.line["parallel"], net.load["needs_backup"] = 2, True
    ppe.create_candidate_line_upgrade(net, 0, "new", 1, mode="replace")  # strong, but alone
    added = ppe.create_candidate_line_upgrade(net, 0, "old", 5, mode="add")
    result = plan(net, one_year(), n_minus_1=True)
    assert built(result) == [(2030, "line", added, 1)][:count]
    assert_secure(result)


@pytest.mark.long
@pytest.mark.quick_for(seed=[3])
@pytest.mark.parametrize("seed", [0, 3])
def test_transformers_tap_changers_and_generation(seed):
    net, horizon = random_study(seed, generation=seed > 0)
    net.trafo["oltc"] = True
    ppe.create_candidate_trafo(net, 50, 3, "20 MVA", 5e5, oltc=True)
    net.candidate_trafo["oltc"] = True
    for line in (5, 6, 9):
        ppe.create_candidate_line_upgrade(net, line, THIN, 2e5, mode="add")
    ppe.create_candidate_capacitor(net, 8, 0.5, 1e3)
    net.load["needs_backup"] = True
    result = plan(net, horizon, n_minus_1=ppe.NMinus1(max_loading_percent=130, min_vm_pu=0.9), method="tabu")
    assert "trafo" in set(result.investments.kind)
    assert_secure(result, percent=130)


def test_regulators_hold_the_voltage_in_both_directions():
    net = ring((1.0, 1.0, 1.0), r_ohm=6.0)
    ppe.create_candidate_regulators(net, net.line.index, 1e4)
    horizon = ppe.Horizon([2030, 2035], 2040, 0.05, 0.02)
    result = plan(net, horizon, n_minus_1=ppe.NMinus1(max_loading_percent=120), method="tabu")
    assert set(result.investments.kind) == {"regulator"} and "set" in set(result.restorations.action)
    assert_secure(result, percent=120)


def test_a_substation_can_stand_by():
    net = feeder((2.0, 2.0))
    net.load["needs_backup"] = True
    ppe.create_candidate_substation(net, 2, 10, 1e5)
    result = plan(net, one_year(), n_minus_1=True)
    assert built(result) == [(2030, "substation", 0, 1)]
    assert_secure(result)


def test_a_point_that_binds_only_after_an_outage_is_found():
    net = ring((2.0, 2.0, 2.0), r_ohm=2.0)
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", 1e5)
    horizon = one_year({"hours": [8760, 0], "load": [1.0, 0.8], "source_vm_pu": [1.05, 0.94]})
    result = plan(net, horizon, n_minus_1=True)
    assert len(result.investments) and 1 in set(result.restorations.worst_scenario)
    assert_secure(result)


@pytest.mark.long
def test_the_budget_holds():
    net = ring((2.0, 2.0, 2.0))
    ppe.create_candidate_line_upgrades(net, [0, 3], "new", 1e5)
    horizon = functools.partial(ppe.Horizon, [2030, 2035], 2040, 0.05, 0.03)
    assert plan(net, horizon(), n_minus_1=True).investments.year.tolist() == [2035, 2035]
    assert plan(net, horizon(budget=1e5), n_minus_1=True).investments.year.tolist() == [2030, 2035]
    with pytest.raises(ppe.NoPlanFound, match="from 2035"):
        plan(net, horizon(budget=5e4), n_minus_1=True)


def test_marks_are_checked_before_the_solve():
    net = ring((1.0, 1.0))
    spur = pp.create_bus(net, 20.0)
    line = pp.create_line(net, 1, spur, 1.0, "old")
    net.load = net.load.drop(columns="needs_backup")
    pp.create_load(net, spur, 1.0, index=7)
    for marks, message in (
        (None, 'needs the column "needs_backup"'),
        (False, "True for no load"),
        (["yes", True, None], "load 0: needs_backup must be True or False"),
        (True, f"load 7: .* way round line {line}"),
    ):
        if marks is not None:
            net.load["needs_backup"] = marks
        with pytest.raises(ppe.InvalidInput, match=message):
            plan(net, one_year(), n_minus_1=True)
    expected = pd.Series([True, True, False], [0, 1, 7], name="needs_backup")
    pd.testing.assert_series_equal(ppe.can_be_backed_up(net, one_year()), expected)
    ppe.create_candidate_line_upgrade(net, line, "old", 1, mode="add", earliest_year=2035)
    assert not ppe.can_be_backed_up(net, ppe.Horizon([2030, 2035], 2040, 0.05))[7]
    assert ppe.can_be_backed_up(net, ppe.Horizon([2035], 2040, 0.05))[7]


def test_options_are_checked():
    with pytest.raises(ppe.InvalidInput, match="max_loading_percent must be from 10"):
        ppe.NMinus1(max_loading_percent=1.2)
    with pytest.raises(ppe.InvalidInput, match="n_minus_1 must be"):
        plan(ring(), one_year(), n_minus_1="yes")
    with pytest.raises(ppe.InvalidInput, match="max_steps must be a whole"):
        ppe.NMinus1(max_steps=2.5)
    with pytest.raises(ppe.InvalidInput, match=r'(?s)max_saidi_h must.*"max_step".*max_steps'):
        ppe.Rules(n_minus_1={"max_step": 3}, max_saidi_h=-1)
    with pytest.raises(ppe.InvalidInput, match="in one place"):
        plan(ring(), one_year(rules=SECURE), n_minus_1=ppe.NMinus1(max_loading_percent=120))


def test_a_limit_on_the_steps_rules_out_a_transfer_of_load():
    """The tie from bus 2 can take on bus 1 only once bus 2 has been moved to the third feeder."""
    net = feeder((4.0,))
    pp.create_buses(net, 3, 20.0)
    pp.create_lines(net, [0, 4, 0, 1, 2], [4, 2, 3, 4, 3], 1.0, "old")
    pp.create_loads(net, [2, 3], [4.0, 1.0], needs_backup=False)
    switch_both_ends(net, [4, 5])
    net.load["needs_backup"] = [True, False, False]
    ppe.create_candidate_line_upgrade(net, 1, "new", 1e5)
    for steps, cost in ((3, 0), (2, 1e5)):
        horizon = one_year(rules=ppe.Rules(n_minus_1=ppe.NMinus1(max_steps=steps)))
        result = plan(net, horizon, reconfigure=False)
        assert result.cost == cost and result.status == "optimal"
        assert_secure(result, steps=steps)


@pytest.mark.parametrize("kind", ["dg", "capacitor"])
def test_a_device_is_built_and_dispatched_for_an_outage(kind):
    net = ring((2.5, 2.5, 2.5) if kind == "dg" else (2.0, 2.0, 2.0), open_line=2)
    ppe.create_candidate_line_upgrades(net, [0, 3], "new", 1e5)
    if kind == "dg":
        ppe.create_candidate_dg(net, 2, 1.5, 5e4, "dispatchable", cost_per_mwh=200)
    else:
        net.load["q_mvar"] = 1.3
        ppe.create_candidate_capacitor(net, 2, 2.0, 5e4)
    result = plan(net, one_year(rules=SECURE), gap=1e-3)
    assert result.investments.kind.tolist() == [kind] and result.cost == pytest.approx(5e4)
    assert "after an outage of line" in result.reasons().reason[0]
    assert_secure(result)


def test_all_functions_see_the_rule_and_a_stored_result_explains_itself(tmp_path):
    net, limits = ring(open_line=2), ppe.NMinus1(max_loading_percent=105, max_steps=3)
    ppe.create_candidate_line_upgrades(net, [0, 3], "new", 1e5)
    horizon = one_year(rules=ppe.Rules(n_minus_1=limits))
    assert ppe.check_limits(net, horizon)[["element_index", "quantity"]].values.tolist() == [
        [0, "restored"],
        [3, "restored"],
    ]
    half = ppe.evaluate(net, horizon, [{"year": 2030, "kind": "line", "candidate": 0}])
    assert half.status == "invalid" and half.violations.quantity.tolist() == ["restored"]
    ppe.write_study(net, horizon, tmp_path / "study")
    assert ppe.read_study(tmp_path / "study")[1] == horizon

    plan(net, one_year(), n_minus_1=limits).save(tmp_path / "result")
    result = ppe.load_result(tmp_path / "result")
    assert result.horizon == one_year()
    pp.runpp(opened := feeder((2.5, 2.5, 2.5)))
    percent = opened.res_line.loading_percent[0] / 1.05
    assert f"line 3, line 0 would be at {percent:.1f} % of its emergency limit" in result.reasons().reason[0]
    for text in (str(result), (tmp_path / "result" / "report.html").read_text()):
        assert "emergency limits of 105 % loading, and up to 3 switching steps" in text
        assert "Security of supply costs 200,000" in text


def test_a_stored_study_with_outages_stays_readable():
    net, horizon = ppe.read_study(SAMPLES / "study_v1_outages")
    limits = ppe.NMinus1(max_loading_percent=120, max_steps=math.inf)
    assert horizon.rules == ppe.Rules(n_minus_1=limits, max_saidi_h=0.5)
    assert horizon.outage_price_per_mwh == 5000
    assert net.candidate_switch.remote.tolist() == [True] and net.switch.remote.sum() == 1


def test_restorations_that_were_stored_without_their_isolation_stay_of_use(tmp_path):
    result = ppe.load_result(SAMPLES / "result_v1_restorations")
    assert result.cost == pytest.approx(480_000) and len(result.restorations) == 14
    assert result.reasons().reason.str.contains("after an outage").all()
    # 2,100 customers are behind lines that fail 0.2 times a year together, and 40 behind one of 0.04.
    assert ppe.reliability(result).saifi[0] == pytest.approx((2100 * 0.2 + 40 * 0.04) / 2140)
    ppe.write_report(result, tmp_path / "report.html")
    assert "close line 2" in (tmp_path / "report.html").read_text()
