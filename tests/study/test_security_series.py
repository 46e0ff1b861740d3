"""N-1 at every step of a series, against outages carried out in pandapower."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import holds, plan
from outages import ring

import pp_expansion as ppe
from pp_expansion.study.series import outages, planning

SECURE = ppe.Rules(n_minus_1=True)
PROFILES = ["one", "two", "three"]


def study(load=1.0, **fields):
    net = ring((2.0, 2.0, 2.0), open_line=2)
    net.load["profile"] = PROFILES
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", 1e5)
    scenarios = pd.DataFrame({"hours": [8760], **dict.fromkeys(PROFILES, load)})
    return net, ppe.Horizon([2030], 2031, 0.0, scenarios=scenarios, rules=SECURE, **fields)


def series_of(factors):
    return pd.DataFrame(factors, pd.date_range("2025-01-01", periods=len(factors), freq="h"), PROFILES)


def with_peak(n_steps=48, peak=1.35):
    series = series_of(np.full((n_steps, 3), 0.3))
    series.iloc[18] = peak
    return series


def survives(net, factors):
    """Whether the ring holds when it is fed from either end, which its worst outages ask for."""
    net.load["p_mw"], net.load["scaling"], net.switch["closed"] = 2.0, np.asarray(factors), True
    verdicts = []
    for line in net.line.index[net.line.in_service & net.line[["from_bus", "to_bus"]].eq(0).any(axis=1)]:
        net.line.loc[line, "in_service"] = False
        verdicts.append(holds(net))
        net.line.loc[line, "in_service"] = True
    assert len(verdicts) == 2
    return all(verdicts)


@pytest.mark.quick_for(is_screened=[True])
@pytest.mark.parametrize("is_screened", [False, True])
def test_a_plan_for_a_series_survives_the_outages_at_its_peak(monkeypatch, is_screened):
    """The peak keeps every limit in normal operation, with room to spare."""
    if is_screened:
        monkeypatch.setattr(planning, "_REPLAYED_AT_ONCE", 0)
    result = plan(*study(), series=with_peak(480))
    assert result.cost == pytest.approx(2e5) and result.status == "optimal"
    assert survives(result.net(2030), [1.35] * 3)
    assert any(note.endswith("for that.") and "also after each outage" in note for note in result.notes)


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(2))
def test_assess_finds_just_the_steps_at_which_an_outage_fails(seed):
    random = np.random.default_rng(seed)
    factors = np.r_[random.uniform(0.1, 0.7, (312, 3)), random.uniform(0.9, 1.4, (24, 3))]
    series, result = series_of(random.permutation(factors)), plan(*study())
    found = ppe.assess(result, series)
    net, may_fail = result.net(2030), series[series.sum(axis=1) > 2.1]
    failing = [step for step, row in may_fail.iterrows() if not survives(net, row)]
    assert 0 < len(failing) < len(may_fail)
    assert found.violations.step.tolist() == failing
    assert found.probability == pytest.approx(len(failing) / len(series))
    assert found.validation.agrees.all()
    assert set(found.places.element_index) == {0, 3}
    assert set(found.places.quantity) == {"percent_of_limit after its outage"}


def test_an_inverter_setting_counts_when_steps_are_cleared():
    """Its reactive power alone overloads the ring, which is far from its limit without it."""
    net, horizon = study(load=0.1)
    pp.create_sgen(net, 2, 6.0, sn_mva=9.0)
    ppe.create_candidate_inverters(net, [0], 1.0, power_factor=0.8, must_build=True)
    result = plan(net, replace(horizon, scenarios=horizon.scenarios.assign(sgen=0.5)))
    found = ppe.assess(result, series_of(np.full((48, 3), 0.02)).assign(sgen=1.0))
    assert found.probability == 1 and found.places.quantity.str.endswith("outage").any()
    assert ppe.assess(result, series_of(np.full((48, 3), 0.02)).assign(sgen=0.8)).probability == 0


def test_steps_far_from_the_limits_are_cleared_in_groups(monkeypatch):
    uncleared_runs, shares = outages.PlannedOutages.uncleared_runs, []

    def counting(*arguments):
        shares.append((found := uncleared_runs(*arguments)).mean())
        return found

    monkeypatch.setattr(outages.PlannedOutages, "uncleared_runs", counting)
    assert len(ppe.assess(plan(*study()), with_peak(480)).violations) == 1
    assert 0 < max(shares) < 0.05


def test_a_saved_result_and_one_year_of_several_stages_replay_the_outages(tmp_path):
    net, horizon = study()
    result = plan(net, ppe.Horizon([2030, 2032], 2034, 0.0, 0.01, scenarios=horizon.scenarios, rules=SECURE))
    result.save(tmp_path / "result")
    found = ppe.assess(ppe.load_result(tmp_path / "result"), with_peak(), year=2033)
    assert found.violations.year.tolist() == [2033]


def test_samples_replay_the_outages_and_a_low_voltage_is_named():
    net, horizon = study()
    net.line["max_i_ka"], net.line["length_km"], net.bus["min_vm_pu"] = 1.0, 3.0, 0.95
    samples = pd.DataFrame({name: [0.5, 1.3] for name in PROFILES})
    found = ppe.assess(plan(net, horizon), samples=samples)
    assert found.probability == pytest.approx(0.5)
    net.load["scaling"], net.switch["closed"], net.line["in_service"] = 1.3, True, net.line.index != 0
    pp.runpp(net)
    worst = found.places.iloc[0]
    assert worst.quantity == "vm_pu after its outage"
    assert worst.worst_value == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-6)


def test_a_step_that_is_like_an_exempt_scenario_is_exempt():
    net, _ = study()
    scenarios = pd.DataFrame(
        {"hours": [8000, 10], **{name: [0.3, 1.3] for name in PROFILES}, "n_minus_1": [1, 0]}
    )
    result = plan(net, ppe.Horizon([2030], 2031, 0.0, scenarios=scenarios, rules=SECURE), series=with_peak())
    assert result.cost == 0
    assert any("n_minus_1 of the scenario that is most like it" in note for note in result.notes)


def test_assess_says_that_an_invalid_plan_has_no_restorations():
    net, horizon = study(load=1.35)
    found = ppe.assess(ppe.evaluate(net, horizon, []), with_peak())
    assert any("No outage is replayed" in note for note in found.notes)
