"""Limits in each phase, against runpp_3ph."""

import copy

import numpy as np
import pandapower as pp
import pytest
from grids import empty_net, one_year, plan

import pp_expansion as ppe
from pp_expansion.network.read.rules import rule_fields
from pp_expansion.network.study import read_problem
from pp_expansion.solve.run import Run

PHASES = ppe.Rules(three_phase=True)
VM_PU = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
FAULT_LEVEL = {"s_sc_max_mva": 100, "rx_max": 0.1, "x0x_max": 1, "r0x0_max": 0.1}
ZERO = {"r0_ohm_per_km": 2.5, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}


def one_phase_load(p_mw=0.045):
    net = empty_net()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0, **FAULT_LEVEL)
    pp.create_line_from_parameters(net, 0, 1, 0.1, 0.64, 0.08, 200, 0.142, **ZERO)
    pp.create_asymmetric_load(net, 1, p_a_mw=p_mw)
    return net


def street(seed, vector_group="Dyn", types=("wye", "wye", "delta")):
    random, net = np.random.default_rng(seed), empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0), **FAULT_LEVEL)
    buses = pp.create_buses(net, 6, 0.4)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    zero = {
        "vk0_percent": 6.0,
        "vkr0_percent": 1.44,
        "mag0_percent": 100,
        "mag0_rx": 0,
        "si0_hv_partial": 0.9,
    }
    net.trafo = net.trafo.assign(
        vector_group=vector_group,
        **zero,
    )
    for bus in buses[1:]:
        pp.create_line_from_parameters(
            net, random.integers(max(bus - 2, 1), bus), bus, 0.05, 0.64, 0.08, 200, 0.142, **ZERO
        )
        p_mw = random.uniform(0, 0.007, 3) * [2, 1, 0.5]
        pp.create_asymmetric_load(net, bus, *p_mw, *(0.2 * p_mw), type=random.choice(types))
    pp.create_asymmetric_sgen(net, 6, p_c_mw=0.005)
    pp.create_load(net, 3, 0.01)
    return net


def in_phases(net):
    pp.runpp_3ph(net)
    return net.res_bus_3ph


@pytest.mark.parametrize(
    ("group", "cells", "sn_mva"),
    [
        ("Dyn", {}, 1.0),
        ("Yzn", {}, 1.0),
        ("Yzn", {}, 0.2),
        ("Dyn", {"rn_ohm": 0.1, "xn_ohm": 0.05}, 10.0),
        ("Dyn", {"vk0_percent": 0.0, "vkr0_percent": 0.0}, 1.0),
    ],
)
def test_the_estimate_is_close_to_runpp_3ph(group, cells, sn_mva):
    net = street(ord(group[0]), group, ["wye"])
    net.trafo, net.sn_mva = net.trafo.assign(**cells), sn_mva
    run = Run(read_problem(net, one_year(rules=PHASES)).problem)
    found, buses = run.flow.run(run.untouched()), in_phases(net)
    lowest = np.sqrt(0.81 - found.voltages["too_low"][0])
    assert (np.sqrt(found.v[0]) - lowest).max() > 0.015
    assert lowest == pytest.approx(buses[VM_PU].min(axis=1).to_numpy(), abs=1e-3)
    assert 100 * found.flows["loading"][0, 1:6] == pytest.approx(
        net.res_line_3ph.loading_percent.to_numpy(), rel=0.01
    )


def test_a_load_on_one_phase_is_named_or_planned_for():
    net = one_phase_load()
    assert "three_phase=True" in plan(net, one_year(), inplace=False).notes[0]
    horizon = one_year(rules=PHASES)
    assert set(ppe.check_limits(net, horizon).quantity) == {"phase_vm_pu", "phase_loading_percent"}
    ppe.generate_candidates(net, horizon)
    result = plan(net, horizon)
    planned = result.net(2030)
    assert in_phases(planned).vm_a_pu.min() >= 0.9 and planned.res_line_3ph.loading_percent.max() <= 100
    assert result.validation.min_vm_pu[0] == pytest.approx(planned.res_bus_3ph.vm_a_pu.min())
    # The sum of the phases needs nothing, so nothing is proven of the cable.
    assert result.status == "feasible" and any("with the phases summed" in note for note in result.notes)


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(3))
def test_unbalance_is_kept_below_its_limit(seed):
    net = street(seed)
    most = 0.7 * in_phases(copy.deepcopy(net)).unbalance_percent.max()
    horizon = one_year(rules=ppe.Rules(three_phase=True, max_unbalance_percent=most))
    ppe.generate_candidates(net, horizon)
    buses = in_phases(plan(net, horizon).net(2030))
    assert 0.5 * most < buses.unbalance_percent.max() <= most and buses[VM_PU].min().min() >= 0.9


def test_what_runpp_3ph_would_pass_over_is_counted():
    net = one_phase_load(0.02)
    assert ppe.check_limits(net, one_year(rules=PHASES)).empty
    pp.create_storage(net, 1, 0.02, 1.0)
    pp.create_load(net, 1, 0.02, type="heat pump")
    assert ppe.check_limits(net, one_year(rules=PHASES)).quantity.tolist() == ["phase_loading_percent"]


def test_missing_zero_sequence_data_is_named():
    net = one_phase_load()
    net.line["r0_ohm_per_km"] = np.nan
    for call in (ppe.check_limits, ppe.generate_candidates, plan):
        with pytest.raises(ppe.InvalidInput, match="line 0: three_phase needs r0_ohm_per_km"):
            call(net, one_year(rules=PHASES))


def test_an_impedance_needs_its_zero_sequence():
    net = one_phase_load(0.01)
    pp.create_impedance(net, 1, pp.create_bus(net, 0.4), 0.01, 0.02, 0.1)
    with pytest.raises(ppe.InvalidInput, match=r"impedance.*three_phase needs.*rft0_pu"):
        ppe.check_limits(net, one_year(rules=PHASES))
    net.impedance = net.impedance.iloc[:0]
    pp.create_impedance(net, 1, 2, 0.01, 0.02, 0.1, rft0_pu=0.03, xft0_pu=0.06, gf0_pu=0.0, bf0_pu=0.0)
    assert ppe.check_limits(net, one_year(rules=PHASES)).empty


def test_an_estimate_that_is_too_low_is_widened_until_runpp_3ph_agrees(monkeypatch):
    net = one_phase_load(0.0295)
    assert in_phases(copy.deepcopy(net)).vm_a_pu.min() > 0.9
    net.bus["min_vm_pu"] = in_phases(copy.deepcopy(net)).vm_a_pu.min() + 0.002
    ppe.create_candidate_line_upgrade(net, 0, "NAYY 4x150 SE", 1e3)
    monkeypatch.setattr(
        "pp_expansion.network.study.rule_fields", lambda *given: rule_fields(*given) | {"phase_margin": 0.5}
    )
    result = plan(net, one_year(rules=PHASES))
    assert result.cost == 1e3 and result.history.cost.min() == 0
