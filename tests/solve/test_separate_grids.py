"""Grids of one net that share nothing are proven one by one."""

import numpy as np
import pandapower as pp
import pytest
from feeders import cheapest_by_schedule
from grids import THICK, THIN, empty_net

import pp_expansion as ppe
from pp_expansion.core import meter
from pp_expansion.model.reduce import separate_grids
from pp_expansion.network.study import read_problem
from pp_expansion.solve.feeders import separate
from pp_expansion.solve.run import Run, Settings

N_GRIDS, BUSES = 3, 3


def add_ring(net, random):
    """Its first line is too weak for both loads, so the tie is closed or that line is replaced."""
    buses = pp.create_buses(net, BUSES, 20.0)
    pp.create_ext_grid(net, buses[0])
    lengths = random.uniform(1, 4, 3)
    lines = pp.create_lines(net, buses, np.roll(buses, -1), lengths, THIN, switchable=True)
    net.line.loc[lines[-1], "in_service"] = False
    pp.create_loads(net, buses[1:], random.uniform(4.5, 5, 2), 0.5, customers=3, simultaneity_group="homes")
    pp.create_sgen(net, buses[2], random.uniform(0.1, 0.3))
    ppe.create_candidate_line_upgrade(net, lines[0], THICK, random.uniform(2e4, 2e5))


def rings(seed, **fields):
    net, random = empty_net(), np.random.default_rng(seed)
    for _ in range(N_GRIDS):
        add_ring(net, random)
    return net, ppe.Horizon(
        [2030, 2035], 2040, 0.05, 0.01, loss_price_per_mwh=60, switching_cost=5e4, **fields
    )


def proven(problem):
    """Return the run after a proof that starts from the dearest plan, and the least cost by enumeration."""
    run = Run(problem, Settings(gap=2e-3))
    plans = cheapest_by_schedule(run.flow)
    run.offer(run.flow.run(plans[-1][1]))
    assert run.best.cost > 1.02 * plans[0][0]
    list(separate.SeparateProofs(run, separate.grids_of(problem)).rounds())
    return run, plans[0][0]


@pytest.mark.parametrize(
    "rules",
    [ppe.Rules(), ppe.Rules(simultaneity={"homes": 0.9}, max_voltage_rise_percent=3)],
    ids=["plain", "whole trees"],
)
def test_the_grids_bounds_and_plans_add_up_to_the_optimum(rules):
    run, least = proven(read_problem(*rings(0, rules=rules)).problem)
    assert run.best.is_valid and run.best.cost == pytest.approx(least, rel=2e-3)
    assert 0.99 * least < run.bound <= least


def test_a_grid_that_the_master_cannot_take_costs_the_others_nothing(monkeypatch):
    network_of, problem = separate.network_of, read_problem(*rings(1)).problem
    is_first = iter([True, False, False])
    monkeypatch.setattr(
        separate, "network_of", lambda subproblem: None if next(is_first) else network_of(subproblem)
    )
    run, least = proven(problem)
    assert 0.6 * least < run.bound <= least


@pytest.mark.long
def test_one_core_and_two_prove_the_same():
    problem, found = read_problem(*rings(2)).problem, []
    for n_threads in (1, 2):
        with meter.Meter(None, threads=n_threads).running() as counted:
            run, _ = proven(problem)
        found.append((run.best.cost, run.bound, counted.done))
    assert found[0] == found[1]


def one_group(net):
    net.candidate_line.loc[[0, 1], "group"] = "either"


def one_job(net):
    ppe.create_candidate_line_upgrades(net, [1, BUSES + 1], THICK, 1e4, job="both")


def one_setting(net):
    ppe.create_candidate_inverters(net, [0, 1], 1e3, job="both")


def a_route(net):
    ppe.create_candidate_line(net, 1, BUSES + 1, 1.0, THIN, 1e5)


def a_stub(net):
    line = pp.create_line(net, 1, BUSES + 1, 5.0, THIN, switchable=False)
    pp.create_switch(net, 1, line, "l", closed=False)


@pytest.mark.parametrize("link", [one_group, one_job, one_setting, a_route])
def test_what_two_grids_share_makes_them_one(link):
    net, horizon = rings(0)
    link(net)
    grids = separate_grids(read_problem(net, horizon).problem)
    assert sorted(map(np.count_nonzero, grids)) == [BUSES, 2 * BUSES]


def test_a_budget_makes_all_grids_one():
    assert len(separate_grids(read_problem(*rings(0, budget=1e5)).problem)) == 1


def test_an_open_line_between_two_grids_loses_none_of_its_cost():
    net, horizon = rings(0)
    a_stub(net)
    problem = read_problem(net, horizon).problem
    runs = [
        Run(subproblem) for subproblem in (problem, *(grid.problem for grid in separate.grids_of(problem)))
    ]
    whole, *parts = (run.flow.run(run.untouched()).cost for run in runs)
    assert len(parts) > 1 and sum(parts) == pytest.approx(whole, rel=1e-9)
