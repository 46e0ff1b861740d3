"""A rule or policy with nothing to act on gets a note, and loses it once it has something."""

import copy

import pandapower as pp
import pytest
from grids import THIN, cable, one_year

import pp_expansion as ppe
from pp_expansion.network.study import read_problem

SUNNY = {"hours": [0, 0], "load": [1, 0.1], "sgen": [0, 1]}
RISE = ppe.Rules(max_voltage_rise_percent=2)


@pytest.fixture(scope="module")
def loaded():
    net = cable()
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 100, 0.1, 1, 0.1
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 1.0, 0.5, 100
    pp.create_load(net, 1, 1.0, simultaneity_group="home")
    return net


def nothing(net):
    pass


def sgen(p_mw=1.0, **cells):
    return lambda net: pp.create_sgen(net, 1, p_mw, **cells)


def forecast(table, p_mw):
    def add(net):
        index = getattr(pp, f"create_{table}")(net, 1, 0.0)
        ppe.set_forecast(net, table, [index], [2030], [p_mw])

    return add


def limited_bus(**cells):
    return lambda net: pp.create_bus(net, **({"vn_kv": 20.0, "max_ikss_ka": 10.0} | cells))


def at_low_voltage(net):
    net.bus["vn_kv"] = 0.4


def ring(net):
    pp.create_lines(net, [0, 1], [pp.create_bus(net, 20.0)] * 2, 1.0, THIN)


def rules(**fields):
    return {"rules": ppe.Rules(**fields)}


def scenario(**cells):
    return {"scenarios": {"hours": [0]} | cells}


# The words of the note, the horizon, a change to the net with which it is due, and one with which it is not.
CASES = [
    ("no generator feeds in", {"scenarios": SUNNY}, nothing, sgen()),
    ("no generator feeds in", {"scenarios": SUNNY}, sgen(0.0), forecast("sgen", 1.0)),
    ("scaling is 0 in sgen 0", {"scenarios": SUNNY}, sgen(scaling=0.0), sgen(scaling=0.5)),
    ("load 1 is negative", {"rules": RISE}, forecast("load", -1.0), forecast("load", 1.0)),
    ("sgen 0 is negative", {"scenarios": SUNNY}, sgen(-1.0), sgen(-1.0, in_service=False)),
    ("nothing to limit", {"rules": RISE}, nothing, lambda net: ppe.create_candidate_dg(net, 1, 1, 1, "pv")),
    ("has no LV bus", rules(max_voltage_rise_percent={"lv": 3}), nothing, at_low_voltage),
    ("gen 0 to 0", scenario(gen=0), lambda net: pp.create_gen(net, 1, 1.0), nothing),
    (
        "no effect on storage 0",
        scenario(storage_charging=1),
        lambda net: pp.create_storage(net, 1, 0.0, 1.0),
        lambda net: pp.create_storage(net, 1, -0.1, 1.0),
    ),
    (
        '"storage" has no',
        scenario(storage=0, storage_charging=1),
        lambda net: pp.create_storage(net, 1, 1, 1),
        nothing,
    ),
    (
        "simultaneity of shop has",
        rules(simultaneity={"home": 0.1, "shop": 0.5}),
        nothing,
        lambda net: pp.create_load(net, 1, 0.1, simultaneity_group="shop"),
    ),
    ("short_circuit has no effect", rules(short_circuit=True), limited_bus(in_service=False), limited_bus()),
    ("no bus is below", rules(short_circuit=True, lv_tol_percent=6), limited_bus(), limited_bus(vn_kv=0.4)),
    (
        "finds no unbalance",
        rules(three_phase=True),
        lambda net: pp.create_asymmetric_load(net, 1, 0.1, 0.1, 0.1),
        lambda net: pp.create_asymmetric_load(net, 1, 0.1),
    ),
    ("meshed has no effect", rules(meshed=True), nothing, ring),
    ("no MV line", scenario(max_mv_loading_percent=50), at_low_voltage, nothing),
    (
        "max_loading_percent of scenario 0",
        scenario(max_loading_percent=120),
        nothing,
        lambda net: net.line.insert(0, "max_loading_percent", 130),
    ),
    ("min_vm_pu of", scenario(min_vm_pu=0.85), nothing, lambda net: net.bus.insert(0, "min_vm_pu", 0.8)),
    ("sgen_growth has no effect", {"sgen_growth": 0.1}, nothing, sgen()),
    ("nothing emits", {"co2_cap_t": 5}, nothing, lambda net: net.ext_grid.insert(0, "co2_t_per_mwh", 0.4)),
    ("max_dg_share has no effect", {"max_dg_share": 0.5}, nothing, sgen(0.1)),
    ("no sgen is controllable", {"curtailment_price_per_mwh": 50}, sgen(), sgen(controllable=True)),
    (
        'max_sites["capacitor"]',
        {"max_sites": {"capacitor": 2}},
        nothing,
        lambda net: ppe.create_candidate_capacitor(net, 1, 0.3, 1.0),
    ),
    ("switching_cost has", {"switching_cost": 10}, nothing, lambda net: pp.create_switch(net, 0, 0, "l")),
]


def is_noted(words, net, **fields):
    return any(words in note for note in read_problem(net, one_year(**fields)).notes)


@pytest.mark.parametrize(("words", "fields", "idle", "active"), CASES, ids=[case[0] for case in CASES])
def test_the_note_follows_the_net(loaded, words, fields, idle, active):
    for change in (idle, active):
        change(net := copy.deepcopy(loaded))
        assert is_noted(words, net, **fields) == (change is idle)


@pytest.mark.parametrize(
    ("words", "idle", "further"),
    [
        ("no energy for loss_price_per_mwh", scenario() | {"loss_price_per_mwh": 80}, {"scenarios": None}),
        ("budget_carries_over has no effect", {"budget_carries_over": True}, {"budget": 1e3}),
        ("lv_tol_percent has no effect", rules(lv_tol_percent=6), rules()),
    ],
)
def test_the_note_follows_the_horizon(loaded, words, idle, further):
    assert is_noted(words, loaded, **idle) and not is_noted(words, loaded, **(idle | further))
