"""N-1: the section of a fault, and the switches and couplers that limit it."""

import pandapower as pp
import pytest
from grids import built, one_year, plan
from outages import assert_secure, ring, two_busbars

import pp_expansion as ppe

SECURE = ppe.Rules(n_minus_1=True)


def bare_ring():
    """Each line has a switch at its first end only."""
    net = ring((1.0, 1.0, 1.0))
    net.switch = net.switch.iloc[:4].copy()
    return net


def test_the_section_of_a_fault_waits_for_the_repair():
    net = bare_ring()
    net.load["needs_backup"] = [False, False, True]
    pp.create_switch(net, 3, 2, "l")
    result = plan(net, one_year(rules=SECURE), reconfigure=False)
    rows = result.restorations.query("outage_index == 0")
    assert rows[["action", "element_index", "isolates"]].values.tolist()[1:] == [
        ["open", 1, True],
        ["close", 3, False],
    ]
    assert (rows.unsupplied_mw == 1).all() and "at most 1 MW" in str(result)
    assert_secure(result)


def test_a_marked_load_gets_the_switches_that_it_needs_or_a_note():
    net = bare_ring()
    net.load["needs_backup"] = [False, True, False]
    assert any("No switch parts line 1 from" in note for note in plan(net, one_year(rules=SECURE)).notes)
    ppe.create_candidate_switches(net, [0, 1, 2], 8e3, side="to")
    result = plan(net, one_year(rules=SECURE))
    assert built(result) == [(2030, "switch", 1, 1)] and result.status == "optimal"
    assert not any("No switch parts" in note for note in result.notes)
    assert "after an outage of line 1, bus 2 would have no supply" in result.reasons().reason[0]
    assert_secure(result)


def test_an_open_coupler_backs_up_a_transformer_unless_it_is_held():
    net = two_busbars()
    pp.create_switch(net, 1, 2, "b", closed=False)
    result = plan(net, one_year(rules=SECURE))
    assert result.restorations.query("action == 'close'").element.tolist() == ["switch"] * 2
    assert_secure(result)
    net.switch["switchable"] = False
    with pytest.raises(ppe.InvalidInput, match="way round trafo 0"):
        plan(net, one_year(rules=SECURE))
