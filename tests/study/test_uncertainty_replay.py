"""The replay of a plan and the feedback of violated steps, against closed forms."""

import dataclasses

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import built, feeder, one_year, plan, station, two_bus_loss_mw
from scipy.optimize import brentq
from scipy.stats import binomtest

import pp_expansion as ppe
from pp_expansion.analysis.assessment import assess
from pp_expansion.core.progress import Progress
from pp_expansion.prepare.uncertainty import with_futures
from pp_expansion.solve.entry import Limits
from pp_expansion.study.record import solution_of, with_solution
from pp_expansion.study.series import planning, replay
from pp_expansion.study.series.planning import plan_until_it_holds
from pp_expansion.study.series.screening import uncleared_steps
from pp_expansion.study.steps import steps_of_series

FULL_MW = brentq(lambda p: two_bus_loss_mw(p) - 3 * 0.2**2 * 0.5, 1, 10)
"""The load at which the feeder's line carries its 0.2 kA."""


def hourly(**columns):
    frame = pd.DataFrame(columns)
    return frame.set_axis(pd.date_range("2025-01-01", periods=len(frame), freq="h"))


def until_it_holds(net, horizon, series, **options):
    return plan(net, horizon, series=series, inplace=False, **options)


def stubbed(plan_once, horizon, series):
    return plan_until_it_holds(plan_once, horizon, series, Limits(), Progress(is_shown=False))


def as_unfinished(result):
    """As a solve ends that has done the work that it was asked for."""
    return with_solution(dataclasses.replace(result, stopped_by="enough"), solution_of(result))


def with_battery(e_mwh):
    net = feeder([5])
    efficiencies = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}
    pp.create_storage(net, 1, 0, e_mwh, sn_mva=2, controllable=True, **efficiencies)
    return net


@pytest.fixture(scope="module")
def plain():
    return plan(feeder([5]), one_year(loss_price_per_mwh=10))


def test_a_year_in_chunks(plain, monkeypatch):
    monkeypatch.setattr(replay, "_CHUNK", 5000)
    random = np.random.default_rng(0)
    series = hourly(load=random.uniform(0, 1.5, 8760), price=random.uniform(0, 2, 8760))
    found, over = assess(plain, series), series.index[5 * series["load"] > FULL_MW]
    assert found.violations["step"].tolist() == over.tolist()
    assert found.probability == pytest.approx(len(over) / 8760)
    assert found.interval[0] < found.probability < found.interval[1]
    assert found.operating_cost == pytest.approx(10 * series["price"] @ two_bus_loss_mw(5 * series["load"]))
    assert found.planned_cost == pytest.approx(87600 * two_bus_loss_mw(5))
    (place,) = found.places.itertuples()
    assert (place.element, place.element_index, place.worst_step) == ("line", 0, series["load"].idxmax())
    assert place.hours == pytest.approx(len(over))
    assert place.worst_value == pytest.approx(found.validation["max_line_loading_percent"].max())
    assert found.validation["agrees"].all() and "line 0" in repr(found)


def test_whole_days_of_violation_count_as_single_trials(plain):
    found = assess(plain, hourly(load=np.repeat(np.where(np.arange(365) < 10, 1.5, 1.0), 24)))
    assert found.interval == pytest.approx(tuple(binomtest(10, 365).proportion_ci()))


@pytest.mark.parametrize("high", [0, 37, 1000])
def test_samples_get_the_exact_binomial_interval(plain, high):
    found = assess(plain, samples=pd.DataFrame({"load": np.where(np.arange(1000) < high, 1.5, 1.0)}))
    assert found.probability == pytest.approx(high / 1000)
    assert found.interval == pytest.approx(tuple(binomtest(high, 1000).proportion_ci()))
    assert repr(found)


def test_samples_multiply_the_scenarios_by_their_hours():
    horizon = one_year({"hours": [6000, 2000, 0], "load": [0.5, 1, 1.3]}, loss_price_per_mwh=1)
    result, samples = plan(feeder([5]), horizon), pd.DataFrame({"load": [1.5] * 101})
    found = assess(result, samples=samples)
    assert found.probability == pytest.approx(0.25)
    assert found.operating_cost == pytest.approx(6000 * two_bus_loss_mw(3.75) + 2000 * two_bus_loss_mw(7.5))
    peak = assess(result, samples=samples / 1.25, scenario=2)
    assert peak.probability == pytest.approx(1) and np.isnan(peak.operating_cost)
    with pytest.raises(ppe.InvalidInput, match='"load" is missing'):
        assess(result, hourly(pv=np.ones(24)))


def test_each_future_and_any_year():
    futures = {"slow": {"probability": 0.75}, "fast": {"probability": 0.25, "load_growth": 0.1}}
    result = plan(feeder([5]), with_futures(ppe.Horizon([2030], 2033, 0.0), futures))
    series = hourly(load=np.full(24, 1.2))
    found = assess(result, series)
    assert found.years["probability"].to_dict() == pytest.approx({2030: 0, 2031: 0, 2032: 0.25})
    assert set(found.violations["future"]) == {"fast"}
    assert assess(result, series, year=2031).years["probability"].to_dict() == {2031: 0}


def test_every_kind_of_violation_has_its_place():
    net = feeder([1], max_i_ka=10)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.ext_grid["min_p_mw"] = 0.99, 1.01, -2.0
    pp.create_sgen(net, 1, 1)
    pp.create_load(net, pp.create_bus(net, 20), 1, profile="new")
    ppe.create_candidate_line(net, 1, 2, 1, "old", 1)
    result = plan(net, one_year({"hours": [1], "new": [0]}))
    samples = hourly(load=[1, 12, 1, 1, 900, 1] * 4, sgen=[1, 1, 4, 12, 1, 1] * 4, new=[0, 0, 0, 0, 0, 1] * 4)
    places = assess(result, samples).places.set_index(["element", "quantity", "limit"])
    assert (places["probability"] * 6).round(6).to_dict() == {
        ("bus", "vm_pu", 0.99): 1,
        ("bus", "vm_pu", 1.01): 1,
        ("ext_grid", "p_mw", -2): 2,
        ("net", "converged", 1): 1,
        ("bus", "supplied", 1): 1,
    }


def test_a_generator_and_shedding_are_dispatched_anew():
    net, samples = feeder([5]), pd.DataFrame({"load": [1, 1.5, 1.7, 1.9]})
    ppe.create_candidate_dg(net, 1, 2, 1, "dispatchable", cost_per_mwh=100, must_build=True)
    assert assess(plan(net, one_year()), samples=samples).violations["step"].tolist() == [3]
    shedding = assess(plan(net, one_year(load_shedding_price_per_mwh=1000)), samples=samples)
    assert shedding.probability == 0
    assert shedding.years["shed_mwh"][2030] == pytest.approx(2190 * (7.5 - FULL_MW), rel=1e-3)


def test_storage_covers_a_short_peak_but_not_a_long_one():
    load = np.full(48, 0.5)
    load[18:20] = load[40:46] = (FULL_MW + 1) / 5
    result = plan(with_battery(3), one_year({"hours": [365] * 24, "day": 1, "load": 0.5}))
    found = assess(result, hourly(load=load))
    assert set(found.violations["step"].dt.day) == {2} and found.validation["agrees"].all()
    sampled = assess(result, samples=pd.DataFrame({"load": [1, 2 * (FULL_MW + 1) / 5]}))
    assert sampled.violations["step"].tolist() == [1]


def test_optimised_storage_earns_the_price_spread():
    price = np.repeat([0.5, 1.5], 12)
    horizon = one_year({"hours": [365] * 24, "day": 1, "load": 0.0, "price": price}, energy_price_per_mwh=10)
    found = assess(plan(with_battery(3), horizon), hourly(price=price), optimise=True)
    assert found.operating_cost == pytest.approx(-365 * 3 * 10, rel=2e-3)


def test_demand_response_sees_the_whole_year_in_every_chunk(monkeypatch):
    monkeypatch.setattr(replay, "_CHUNK", 50)
    net, price = feeder([4]), np.repeat([0.5, 1.5], 24)
    ppe.create_candidate_demand_response(
        net, 1, 1.0, 1, self_elasticity=-0.2, cross_elasticity=0, must_build=True
    )
    horizon = one_year({"hours": [4380] * 2, "price": [0.5, 1.5]}, loss_price_per_mwh=1)
    expected = 4380 * (0.5 * two_bus_loss_mw(4.4) + 1.5 * two_bus_loss_mw(3.6))
    assert assess(plan(net, horizon), hourly(price=price)).operating_cost == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either series or samples"),
        ({"samples": pd.DataFrame({"load": [1, -1]})}, "samples 1: load"),
        ({"samples": pd.DataFrame({"lod": [1]})}, 'mean "load"'),
        ({"samples": [1, 2]}, "must be a DataFrame"),
        ({"samples": pd.DataFrame({"load": [1]}), "year": 2050}, "from 2030 to 2030"),
        ({"samples": pd.DataFrame({"load": [1]}), "scenario": "peak"}, "not one of"),
        ({"series": pd.DataFrame({"load": [1]})}, "DatetimeIndex"),
    ],
)
def test_bad_input(plain, arguments, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        assess(plain, **arguments)


@pytest.mark.quick_for(is_long=[True])
@pytest.mark.parametrize("is_long", [False, True])
def test_a_missed_peak_is_fed_back(monkeypatch, is_long):
    if is_long:
        monkeypatch.setattr(planning, "_REPLAYED_AT_ONCE", 0)
    net, series = feeder([5]), hourly(load=np.where(np.arange(8760) == 100, 1.3, 1.0))
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)
    horizon = ppe.Horizon([2030, 2031], 2033, 0.05, 0.04, scenarios=pd.DataFrame({"hours": [8760]}))
    result = until_it_holds(net, horizon, series)
    assert built(result) == [(2031, "line", 0, 1)]
    assert result.horizon.scenarios.index.tolist() == [0, "2025-01-05 04:00:00"]
    first = plan(net, horizon, inplace=False)
    with pytest.raises(ppe.NoPlanFound, match=r"^The work_limit .* 1 of 8,760 steps") as caught:
        until_it_holds(net, horizon, series, work_limit=first.work + 1)
    assert caught.value.result.status == "invalid"
    assert caught.value.result.violations["scenario"].tolist() == ["2025-01-05 04:00:00"]
    made = until_it_holds(net, one_year(), series * 1.1)
    assert made.cost == 1e6 and made.horizon.scenarios["hours"].sum() == pytest.approx(8760)


@pytest.mark.parametrize("later", ["finds nothing", "is interrupted", "proves it"])
def test_a_plan_that_holds_all_year_comes_before_the_proof_and_is_kept(later):
    net, horizon, given = feeder([5]), one_year({"hours": [8760]}), []
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)

    def plan_once(round_horizon, limits, starts):
        given.append(limits.enough_work)
        if len(given) <= 2:
            return as_unfinished(plan(net, round_horizon, method="tabu", inplace=False))
        if later == "proves it":
            return plan(net, round_horizon, inplace=False)
        raise KeyboardInterrupt if later == "is interrupted" else ppe.NoPlanFound("Nothing in time.")

    result = stubbed(plan_once, horizon, hourly(load=np.where(np.arange(48) == 10, 1.5, 1.0), price=1.0))
    assert built(result) == [(2030, "line", 0, 1)] and "hold at all 48 steps" in result.notes[-1]
    assert sum(given[:2]) < given[2]
    assert result.status == ("optimal" if later == "proves it" else "feasible")


def test_a_cheaper_plan_that_fails_a_step_gives_only_its_bound():
    net, calls = feeder([5]), []
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e4)

    def plan_once(round_horizon, limits, starts):
        calls.append(limits)
        net.candidate_line["must_build"] = len(calls) == 1
        if len(calls) > 2:
            raise ppe.NoPlanFound("Nothing in time.")
        return as_unfinished(
            plan(net, round_horizon, method="tabu" if len(calls) == 1 else "auto", inplace=False)
        )

    series = hourly(load=np.where(np.arange(48) == 10, 1.5, 1.0))
    result = stubbed(plan_once, one_year({"hours": [8760]}, loss_price_per_mwh=1), series)
    assert built(result) == [(2030, "line", 0, 1)] and len(calls) == 3
    assert result.bound == pytest.approx(8760 * two_bus_loss_mw(5), rel=1e-4)


@pytest.mark.parametrize("oltc", [False, True])
def test_the_screen_clears_most_steps_and_none_that_breaks_a_limit(oltc):
    net, random = station(loads_mw=(9, 3, 2), band=(0.95, 1.05), oltc=oltc), np.random.default_rng(0)
    net.load["profile"] = ["load", "load", "farm"]
    pp.create_sgen(net, 3, 5)
    weather = np.repeat(random.uniform(0, 1, (90, 4)) ** 3, 24, axis=0) * random.uniform(0.7, 1, (2160, 4))
    series = hourly(**dict(zip(("load", "load_q", "farm", "sgen"), (weather * (2, 3, 3, 2)).T, strict=True)))
    scenarios = series.iloc[:1].assign(hours=8760).reset_index(drop=True) * [0, 0, 0, 0, 1]
    result = plan(net, ppe.Horizon([2030, 2033], 2036, 0.05, 0.04, 0.02, scenarios=scenarios), method="tabu")
    doubtful = series.index[uncleared_steps(result, steps_of_series(result.horizon, series))]
    broken = assess(result, series).violations["step"]
    assert len(broken) and broken.isin(doubtful).all() and len(doubtful) < 0.6 * len(series)


def test_storage_gets_whole_days_fed_back():
    net, load = with_battery(3), np.full(48, 0.5)
    load[40:46] = (FULL_MW + 1) / 5
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e6)
    result = until_it_holds(net, one_year({"hours": [8760]}), hourly(load=load))
    assert result.cost == 1e6 and len(result.horizon.scenarios) == 25
    with pytest.raises(ppe.NoPlanFound, match='method="days"'):
        until_it_holds(net, one_year({"hours": [8760], "block": ["all"]}), hourly(load=load))
