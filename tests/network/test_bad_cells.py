"""Dates, text and impossible numbers are named by table, row and column, in every column that is read."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import feeder, one_year, plan

import pp_expansion as ppe

DATE = pd.Timestamp("2041-03-01")
UNREAD = {
    "load": {"sn_mva"},
    "gen": {"controllable", "id_q_capability_characteristic"},
    "sgen": {"id_q_capability_characteristic"},
    "storage": {"soc_percent"},
}
"""All other columns of numbers and flags that `furnished` has can change a result."""


@pytest.fixture(scope="module")
def furnished():
    net = feeder([1.0])
    net.bus["max_ikss_ka"] = 99.0
    net.ext_grid = net.ext_grid.assign(
        s_sc_max_mva=300.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1, max_s_mva=9.0
    )
    net.line = net.line.assign(r0_ohm_per_km=2.0, x0_ohm_per_km=1.0, c0_nf_per_km=0.0, end_of_life_year=2077)
    pp.create_transformer(net, 1, pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV", tap_pos=1)
    zero = {"vk0_percent": 6, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
    net.trafo = net.trafo.assign(vector_group="Dyn", **zero)
    pp.create_switch(net, 0, 0, "l")
    pp.create_sgen(net, 1, 0.1, sn_mva=0.1, k=1.2, curtailment_price_per_mwh=5.0)
    pp.create_storage(net, 1, 0.0, 1.0, charge_efficiency=0.9)
    pp.create_shunt(net, 1, 0.1)
    pp.create_motor(net, 1, 0.1, 0.9, vn_kv=20, lrc_pu=5, efficiency_n_percent=90, cos_phi_n=0.9, rx=0.1)
    pp.create_gen(net, 1, 0.1, vn_kv=20, sn_mva=1, xdss_pu=0.2, rdss_ohm=0.1, cos_phi=0.9)
    return net


def faults(net, **rules):
    with pytest.raises(ppe.InvalidInput) as error:
        ppe.check_limits(net, one_year(rules=ppe.Rules(**rules)))
    return error.value.faults


@pytest.mark.parametrize("value", ["unknown", DATE, pd.Timedelta(days=1)])
def test_no_column_of_numbers_takes_anything_else(furnished, value):
    net, spoilt = copy.deepcopy(furnished), []
    for table in (
        "bus",
        "line",
        "trafo",
        "switch",
        "ext_grid",
        "gen",
        "load",
        "sgen",
        "storage",
        "shunt",
        "motor",
    ):
        for column in net[table].select_dtypes(["number", bool]).columns.difference(UNREAD.get(table, ())):
            if not column.endswith(("bus", "element")):
                net[table][column] = value
                spoilt.append(f"{table} 0: {column} must be")
    found = faults(net, short_circuit=True, three_phase=True)
    assert len(spoilt) > 100
    assert [start for start in spoilt if not any(fault.startswith(start) for fault in found)] == []


IMPOSSIBLE = [
    ("ext_grid", "s_sc_max_mva", 0.0),
    ("ext_grid", "rx_max", -0.1),
    ("ext_grid", "x0x_max", np.inf),
    ("ext_grid", "min_p_mw", np.inf),
    ("line", "r0_ohm_per_km", -2.0),
    ("line", "length_km", 1e200),
    ("line", "end_of_life_year", 20410301),
    ("trafo", "si0_hv_partial", 90),
    ("trafo", "tap_side", "primary"),
    ("trafo", "tap_changer_type", DATE),
    ("trafo", "vector_group", 5),
    ("switch", "closed", np.nan),
    ("switch", "z_ohm", -1.0),
    ("switch", "et", "line"),
    ("gen", "cos_phi", 90),
    ("sgen", "k", -1.2),
    ("motor", "cos_phi", 1.1),
    ("shunt", "vn_kv", 0.0),
    ("load", "in_service", 0.5),
    ("load", "profile", DATE),
]


def test_impossible_values_are_named(furnished):
    net = copy.deepcopy(furnished)
    for table, column, value in IMPOSSIBLE:
        net[table][column] = value
    found = faults(net, short_circuit=True, three_phase=True)
    for table, column, _ in IMPOSSIBLE:
        assert any(fault.startswith(f"{table} 0: {column} must be") for fault in found), (table, column)


def test_a_rules_columns_may_hold_placeholders_while_it_is_off(furnished):
    net = copy.deepcopy(furnished)
    net.ext_grid["s_sc_max_mva"], net.sgen["k"], net.gen["in_service"] = 0.0, -1.0, False
    assert ppe.check_limits(net, one_year()).empty


def test_an_end_of_life_of_0_is_no_year():
    net = feeder()
    net.line["end_of_life_year"] = 0
    assert faults(net) == ("line 0: end_of_life_year must be a year, or empty for none, not 0.",)


def test_sound_values_count_in_any_dtype_and_limits_may_be_infinite(furnished):
    usual = copy.deepcopy(furnished)
    usual.load["p_mw"], usual.gen["in_service"] = 9.0, False
    usual.trafo["max_loading_percent"], usual.bus["max_vm_pu"], usual.ext_grid["max_s_mva"] = (np.inf,) * 3
    net = copy.deepcopy(usual)
    net.line, net.trafo, net.switch = (
        net.line.astype(object),
        net.trafo.convert_dtypes(),
        net.switch.astype(object),
    )
    net.load = net.load.astype({"bus": float, "in_service": "category", "p_mw": str})
    pp.runpp(usual, numba=False)
    found = ppe.check_limits(net, one_year())
    assert found.worst_value.tolist() == pytest.approx([usual.res_line.loading_percent[0]])


def test_types_and_our_own_tables():
    net = feeder()
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    net.std_types["line"]["new"]["max_i_ka"], net.candidate_line["cost"], net.f_hz = "high", 1e99, "50 Hz"
    assert [fault.partition(" must be")[0] for fault in faults(net)] == [
        "net: f_hz",
        'std_types["line"] new: max_i_ka',
        "candidate_line 0: cost",
    ]


def test_preparing_a_study_checks_what_it_reads():
    net = feeder()
    net.bus["geo"] = [None, "behind the church"]
    with pytest.raises(ppe.InvalidInput, match="bus 1: geo must be"):
        ppe.generate_candidates(net, one_year())
    net.load["p_mw"] = DATE
    with pytest.raises(ppe.InvalidInput, match="load 0: p_mw must be"):
        ppe.add_adoption(net, one_year(), {"wallbox": {2030: 1}}, buses=[1], p_mw={"wallbox": 0.01})


def test_odd_arguments_of_the_questions():
    net, horizon = feeder([8.0]), one_year()
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    result = plan(net, horizon, inplace=False)
    for name, ask in (
        ("names", lambda: result.worth_of_waiting(3.5)),
        ("scenario", lambda: result.net(2030, [0])),
        ("position", lambda: ppe.connection_options(result, position=(0, -1e200), load_mw=1)),
        ("load_mw", lambda: ppe.connection_options(result, position=1, load_mw=1e200)),
        ("profile", lambda: ppe.connection_options(result, position=1, load_mw=1, profile=["a"])),
        ("candidates", lambda: ppe.can_be_backed_up(net, horizon, candidates=7)),
        ("seed", lambda: ppe.evaluate(net, horizon, [], seed=DATE)),
        ("candidate", lambda: ppe.evaluate(net, horizon, [{"year": 2030, "kind": "line", "candidate": [0]}])),
        ("index", lambda: ppe.create_candidate_line_upgrade(net, 0, "new", 1.0, index=1e200)),
    ):
        with pytest.raises(ppe.InvalidInput, match=name):
            ask()
