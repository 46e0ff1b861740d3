"""Closed loops, linked infeeds, and the switches of busbars and transformers."""

import copy
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, THIN, auto_with, cable, empty_net, holds, one_year, plan, station
from meshes import OVERHEAD, enumerate_small_mesh, small_mesh

import pp_expansion as ppe
from pp_expansion.solve.searching import Searching

MESHED = ppe.Rules(meshed=True)


def ring(switches=True):
    """Closed, it runs at 69 %. No way to open it holds."""
    net = cable(4.0)
    pp.create_lines(net, [0, 1], [pp.create_bus(net, 20.0)] * 2, 2.0, THIN)
    if switches:
        pp.create_switches(net, [0, 0, 1], [0, 1, 2], "l")
    pp.create_loads(net, [1, 2], [11.0, 0.5])
    return net


def generated(net, horizon, **options):
    ppe.generate_candidates(net, horizon)
    return plan(net, horizon, **options)


def not_used(result):
    return " ".join(note for note in result.notes if note.startswith("Not used"))


@pytest.mark.quick_for(seed=[2])
@pytest.mark.parametrize("seed", [2, 4, 8, 14])
def test_the_plan_equals_enumeration_and_the_bound_is_not_above_it(seed):
    net, horizon = small_mesh(seed)
    best = enumerate_small_mesh(net, horizon)
    assert 0 < best < math.inf
    result = plan(net, horizon, method="milp" if seed % 4 == 2 else "auto", gap=1e-4)
    assert result.cost == pytest.approx(best, rel=1e-6)
    assert best * (1 - 2e-4) <= result.bound <= best * (1 + 1e-7)


def test_a_ring_stays_closed_only_under_the_rule():
    opened = generated(ring(), one_year())
    assert opened.notes[0].startswith("Not used: meshed operation")
    assert f"saves {opened.cost:,.0f}" in opened.notes[0] and opened.notes[0] in str(opened).split("\n\n")[0]
    kept = generated(ring(), one_year(rules=MESHED))
    assert kept.cost == 0 and kept.switching.empty and not not_used(kept)


def test_an_infeasible_study_names_the_rule_that_would_do():
    with pytest.raises(ppe.PlanningInfeasible, match=r"meshed=True.*finds a valid plan, for 0"):
        plan(ring(), one_year())


def test_a_ring_without_switches_is_upgraded_as_it_is_run():
    net, horizon = ring(switches=False), ppe.Horizon([2030, 2035], 2040, 0.05, 0.05)
    assert ppe.check_limits(net, horizon).first_year.min() == 2038
    result = generated(net, horizon)
    assert result.status == "optimal" and set(result.investments.year) == {2035} and result.switching.empty
    assert holds(result.net(2039)) and all(
        reason.startswith("Without it") for reason in result.reasons().reason
    )
    assert ppe.evaluate(net, horizon, result.investments).cost == pytest.approx(result.cost)


def test_a_year_is_replayed_on_a_mesh():
    result = plan(ring(switches=False), one_year())
    factors = np.linspace(0.5, 1.7, 24)
    series = pd.DataFrame({"load": factors}, pd.date_range("2030-01-01", periods=24, freq="h"))
    net, broken = ring(), 0
    for net.load["scaling"] in factors:
        broken += not holds(net)
    assert 0 < broken == round(24 * ppe.assess(result, series).probability)


def test_a_tie_closes_no_new_loop_even_under_the_rule():
    net = ring()
    net.switch.loc[2, "closed"] = False
    with pytest.raises(ppe.PlanningInfeasible):
        plan(net, one_year(rules=MESHED))


def test_a_line_between_two_infeeds_carries_what_their_angles_drive():
    net = station(1.0, (1, 6, 4))
    pp.create_ext_grid(net, far := pp.create_bus(net, 110.0))
    pp.create_line(net, 0, far, 10.0, OVERHEAD)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 3e5)
    ppe.create_candidate_line_upgrade(net, 2, "679-AL1/86-ST1A 110.0", 1e6)
    assert plan(net, one_year()).cost == 3e5
    net.ext_grid.loc[1, "va_degree"] = 2.0
    result = plan(net, one_year())
    assert result.cost == 13e5 and result.status == "optimal"


def test_an_open_point_that_is_a_bus_switch_moves_once_it_is_marked():
    net = cable(3.0)
    pp.create_buses(net, 3, 20.0)
    pp.create_lines(net, [2, 0], [3, 4], 3.0, THIN)
    pp.create_switches(net, [1, 3], [2, 4], "b", closed=[True, False])
    pp.create_loads(net, [1, 3], 5.0)
    held = generated(copy.deepcopy(net), one_year())
    assert "switch.switchable" in not_used(held) and f"saves {held.cost:,.0f}" in not_used(held)
    net.switch["switchable"] = True
    result = generated(net, one_year())
    assert result.cost == 0 and net.switch.closed.tolist() == [False, True]
    assert set(result.switching.element) == {"switch"} and holds(result.net(2030))


def two_busbars(loads_mw):
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    for p_mw in loads_mw:
        pp.create_load(net, bus := pp.create_bus(net, 20.0), p_mw)
        pp.create_transformer(net, 0, bus, "25 MVA 110/20 kV")
    pp.create_switch(net, 1, 2, "b", closed=False, switchable=True)
    return net


@pytest.mark.parametrize(("shift_degree", "cost"), [(150, 0), (120, 1.2e6)])
def test_a_coupler_puts_transformers_in_parallel_if_their_phases_match(shift_degree, cost):
    net = two_busbars((28.0, 5.0))
    net.trafo.loc[1, "shift_degree"] = shift_degree
    ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 1.2e6, replaces=0)
    result = plan(net, one_year())
    assert (result.cost, result.status) == (cost, "optimal") and holds(result.net(2030))


def test_an_idle_transformer_is_switched_off_for_its_iron_losses():
    net = two_busbars((2.0, 1.0))
    pp.create_switches(net, [0, 2], [1, 1], "t")
    net.switch["switchable"] = True
    result = plan(net, one_year(loss_price_per_mwh=100))
    assert net.switch.closed.tolist() == [True, False, False] and holds(net)
    assert result.cost == pytest.approx(876_000 * net.res_trafo.pl_mw.sum(), rel=1e-6)


def test_ties_out_of_service_and_held_taps_are_named(public_net, monkeypatch):
    auto_with(monkeypatch, Searching.construct)
    result = generated(public_net("case33bw"), ppe.Horizon([2027], 2042, 0.05, 0.03))
    assert "line 32, 33, 34, 35, 36, open or out of service. Set line.switchable" in not_used(result)
    assert f"saves {result.cost:,.0f}" in not_used(result)
    result = generated(station(0.97, (2, 3, 3), (0.965, 1.055)), one_year())
    assert "trafo.oltc" in not_used(result) and f"saves {result.cost:,.0f}" in not_used(result)


def test_outages_are_restored_on_a_ring_that_stays_closed():
    net = ring(switches=False)
    net.load["needs_backup"] = True
    ppe.create_candidate_line_upgrades(net, [0, 1, 2], THICK, 1e5)
    result = plan(net, one_year(), n_minus_1=True)
    assert result.cost == 3e5
    for line in net.line.index[net.line.in_service]:
        failed = copy.deepcopy(net)
        failed.line.loc[line, "in_service"] = False
        assert holds(failed)
