"""The worth of putting a job off by a year, against closed forms, `evaluate` and runpp."""

import math

import pandapower as pp
import pandas as pd
import pytest
from grids import feeder, holds, plan
from outages import ring

import pp_expansion as ppe

LEVELS = pd.DataFrame({"hours": [50, 8710], "load": [1.0, 0.5]})


def test_an_overload_needs_the_excess_turned_down_for_at_most_the_interest():
    net = feeder([0.5, 7.0])
    ppe.create_candidate_line_upgrades(net, [0, 1], "new", 1e5, maintenance_per_year=300)
    net.line.loc[1, "max_i_ka"] = 1.0
    result = plan(net, ppe.Horizon([2030], 2040, 0.05, scenarios=LEVELS), inplace=False)
    (job,) = result.worth_of_waiting().itertuples()
    assert job.max_payment == pytest.approx(0.05 * 1e5 + 300)
    assert job.present_saving == pytest.approx(job.max_payment / 1.05)
    assert job.relief_mwh == pytest.approx(50 * job.relief_mw)
    assert job.max_price_per_mw == pytest.approx(5300 / job.relief_mw)
    assert job.max_price_per_mwh == pytest.approx(5300 / job.relief_mwh)
    assert "line 0 would be at" in job.remark
    for factor, is_enough in ((1.0, True), (0.99, False)):
        net.load["scaling"] = 1 - factor * job.relief_mw / 7.5
        assert holds(net) == is_enough


def test_a_high_voltage_needs_generation_turned_down():
    net = feeder([0.1], r_ohm=4.0)
    net.bus["max_vm_pu"] = 1.03
    pp.create_sgen(net, 1, 4.0)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e5)
    job = plan(net, ppe.Horizon([2030], 2031, 0.05), inplace=False).worth_of_waiting("Cable 1").iloc[0]
    net.sgen["p_mw"] -= job.relief_mw
    assert holds(net) and net.res_bus.vm_pu[1] == pytest.approx(1.03, abs=1e-5)


@pytest.mark.parametrize("end", ["residual", "perpetual"])
def test_the_saving_is_what_evaluate_finds_for_the_later_date(end):
    net = feeder([6.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e5, lifetime_years=25, maintenance_per_year=200)
    ppe.set_forecast(net, "load", 0, 2033, 8.0)
    prices = {"loss_price_per_mwh": 20, "energy_price_per_mwh": 10, "end_of_horizon": end}
    result = plan(net, ppe.Horizon([2030], 2040, 0.06, **prices), inplace=False)
    later = ppe.evaluate(
        net, ppe.Horizon([2030, 2031], 2040, 0.06, **prices), result.investments.assign(year=2031)
    )
    job = result.worth_of_waiting().iloc[0]
    assert job.present_saving == pytest.approx(result.cost - later.cost, rel=1e-5)
    assert (job.relief_mw, job.remark) == (0, "No limit needs it in this year.")
    assert math.isnan(job.max_price_per_mw)


def a_new_customer():
    net = feeder([1.0])
    pp.create_load(net, pp.create_bus(net, 20.0), 1.0)
    ppe.create_candidate_line(net, 1, 2, 1.0, "new", 1e5)
    return net, {}, "no supply"


def a_backup():
    net = ring((2.5, 2.5, 2.5), open_line=2)
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", 1e5)
    return net, {"rules": ppe.Rules(n_minus_1=True)}, "after an outage"


def a_deadline():
    net = feeder([1.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e5, must_build=True, latest_year=2030)
    return net, {}, "latest_year"


@pytest.mark.parametrize("make", [a_new_customer, a_backup, a_deadline])
def test_some_jobs_cannot_wait(make):
    net, fields, why = make()
    jobs = plan(net, ppe.Horizon([2030], 2035, 0.05, **fields)).worth_of_waiting()
    assert len(jobs) and jobs.max_payment.isna().all() and jobs.remark.str.contains(why).all()


def test_a_plan_without_jobs_and_an_unknown_name():
    result = plan(feeder([1.0]), ppe.Horizon([2030], 2035, 0.05))
    assert result.worth_of_waiting().empty and "max_payment" in result.worth_of_waiting()
    with pytest.raises(ppe.InvalidInput, match="'Cable 9' is not in"):
        result.worth_of_waiting(["Cable 9"])
