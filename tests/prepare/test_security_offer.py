"""N-1: what generate_candidates offers for outages."""

import pandapower as pp
import pytest
from grids import THICK, THIN, empty_net, feeder, plan
from outages import assert_secure, switch_both_ends, two_busbars

import pp_expansion as ppe

SECURE = ppe.Rules(n_minus_1=True)


def weak_ring_behind_two_transformers():
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_buses(net, 4, 20.0)
    pp.create_transformers(net, [0, 0], [1, 1], "25 MVA 110/20 kV")
    pp.create_lines(net, [1, 2, 3, 4], [2, 3, 4, 1], 2.0, THIN)
    pp.create_switches(net, [1, 2, 3, 4], [0, 1, 2, 3], "l", closed=[True, True, False, True])
    pp.create_loads(net, [1, 2, 3, 4], [18.0, 3.0, 3.0, 4.0], needs_backup=True)
    return net


def spur():
    net = feeder((1.0, 1.0, 1.0))
    switch_both_ends(net)
    net.load["needs_backup"] = True
    return net


@pytest.mark.parametrize(
    ("make", "measures"),
    [
        (weak_ring_behind_two_transformers, {"switch", "parallel_trafo"}),
        (two_busbars, {"coupler"}),
        (spur, {"tie"}),
    ],
)
def test_the_generator_offers_what_outages_need(make, measures):
    net, horizon = make(), ppe.Horizon([2030], 2035, 0.05, rules=SECURE)
    ppe.generate_candidates(net, horizon)
    result = plan(net, horizon, gap=0.01)
    assert all(result.investments.description.str.contains(name).any() for name in measures)
    assert result.status == "optimal"
    assert_secure(result)


def test_a_tie_comes_in_every_size_that_may_win():
    """The thinnest tie fails on voltage, and the thickest is more than is needed."""
    net = empty_net()
    pp.create_buses(net, 9, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_lines(net, range(8), range(1, 9), 2.1, THICK)
    pp.create_loads(net, range(1, 9), 0.95, needs_backup=True)
    horizon = ppe.Horizon([2030], 2035, 0.05, rules=ppe.Rules(n_minus_1=True))
    ppe.generate_candidates(net, horizon, measures=["tie"])
    ties = net.candidate_line.sort_values("cost").index
    holding = [
        tie
        for tie in ties
        if ppe.evaluate(net, horizon, [{"year": 2030, "kind": "line", "candidate": tie}]).status == "feasible"
    ]
    assert holding[0] not in (ties[0], ties[-1])
    assert plan(net, horizon).investments.candidate.tolist() == [holding[0]]
