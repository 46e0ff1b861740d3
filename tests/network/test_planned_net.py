"""Whatever ran on the given net runs on the planned one, and its old rows are as they were."""

import copy
import json
import os

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, cable, holds, one_year, plan, station
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.plotting.geo import dump_to_geojson
from pandapower.shortcircuit import calc_sc

import pp_expansion as ppe

TABLES = ("bus", "line", "trafo", "switch", "ext_grid", "load", "sgen", "storage", "shunt")


def offered(net):
    ppe.create_candidate_line_upgrade(net, 0, THICK, 300e3)
    ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 1e6, replaces=0)
    return net


def one_of_each(net):
    """Force a new row into every table of `station`."""
    forced = {"must_build": True}
    ppe.create_candidate_line_upgrade(net, 0, THICK, 1.0, **forced)
    ppe.create_candidate_line(net, 1, 3, 4.0, THICK, 1.0, max_loading_percent=90, **forced)
    ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 1.0, replaces=0, oltc=True, **forced)
    ppe.create_candidate_switch(net, 1, 1.0, **forced)
    ppe.create_candidate_regulator(net, 1, 1.0, **forced)
    ppe.create_candidate_substation(net, 3, 5.0, 1.0, **forced)
    ppe.create_candidate_dg(net, 2, 0.5, 1.0, "pv", curtailable=False, **forced)
    ppe.create_candidate_storage(net, 2, 0.5, 1.0, 1.0, **forced)
    ppe.create_candidate_capacitor(net, 2, 0.3, 1.0, switched=False, **forced)
    ppe.create_candidate_capacitor(net, 3, 0.3, 1.0, switched=False, constant_q=True, **forced)
    ppe.create_candidate_demand_response(net, 2, 0.5, 1.0, **forced)
    return net


def test_built_elements_take_optional_cells_from_their_type_or_else_from_the_old_one():
    net = station(
        loads_mw=(20, 4, 3), leakage_resistance_ratio_hv=0.3, leakage_reactance_ratio_hv=0.6, df=0.9
    )
    net.line[["df", "endtemp_degree", "alpha"]], net.line["asset_id"] = (0.7, 80.0, 1.0), ["A", "B"]
    pp.create_switch(net, 1, 0, "l", in_ka=0.63)
    result = plan(offered(net), one_year())
    line, trafo = net.line.loc[2], net.trafo.loc[1]
    assert (line.df, line.endtemp_degree, line.asset_id) == (0.7, 80, None)
    assert line.alpha == net.std_types["line"][THICK]["alpha"] and net.switch.in_ka.tolist() == [0.63, 0.63]
    assert (trafo.df, trafo.leakage_resistance_ratio_hv, trafo.leakage_reactance_ratio_hv) == (0.9, 0.3, 0.6)
    assert result.cost == pytest.approx(1.3e6) and result.validation.vm_error_pu.max() < 1e-8


def test_a_derated_line_is_offered_cables_that_are_enough_when_derated_too():
    net = cable()
    net.line["df"] = 0.5
    pp.create_load(net, 1, 9.0)
    ppe.generate_candidates(net, one_year(), measures=["larger_line"])
    planned = plan(net, one_year()).net(2030)
    assert (planned.line.df == 0.5).all() and holds(planned)


def test_empty_flags_stay_empty():
    net = station()
    pp.create_transformer(net, 3, pp.create_bus(net, 0.4), "0.63 MVA 20/0.4 kV")
    net.trafo["oltc"] = net.trafo["tap_dependency_table"] = np.nan
    plan(offered(net), one_year())
    assert len(net.trafo) == 3 and net.trafo[["oltc", "tap_dependency_table"]].isna().all(axis=None)


def test_three_phases_short_circuits_and_geojson_still_run():
    net = station(loads_mw=(3, 2, 1))
    net.bus[["name", "zone"]] = None
    net.bus["geo"] = [json.dumps({"coordinates": [x, 0], "type": "Point"}) for x in range(4)]
    net.ext_grid[["s_sc_max_mva", "s_sc_min_mva"]] = 2000.0, 1000.0
    net.ext_grid[["rx_max", "rx_min", "x0x_max", "x0x_min", "r0x0_max", "r0x0_min"]] = 0.1
    net.trafo[["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]] = (
        12,
        0.3,
        100,
        0,
        0.9,
    )
    net.trafo["vector_group"] = "Dyn"
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "endtemp_degree"]] = 0.8, 0.3, 100.0, 80.0

    def run_all(net):
        json.dumps(dump_to_geojson(net, buses=True, lines=True, switches=True, trafos=True), allow_nan=False)
        pp.runpp_3ph(unbalanced := copy.deepcopy(net), numba=False)
        assert unbalanced.res_bus_3ph.vm_a_pu.between(0.9, 1.1).all()
        for options in ({"case": "min"}, {"case": "max"}, {"fault": "1ph"}):
            calc_sc(faulted := copy.deepcopy(net), **options)
            assert (faulted.res_bus_sc.ikss_ka > 0).all()

    run_all(net)
    ppe.create_candidate_line_upgrade(net, 1, THICK, 1.0, "add", must_build=True, earliest_year=2031)
    net = one_of_each(net)
    net.candidate_line.loc[1, "latest_year"] = 2030
    result = plan(net, ppe.Horizon([2030, 2031], 2032, 0.05), method="tabu")
    run_all(net)
    assert any("r0_ohm_per_km" in note and "assumed" in note for note in result.notes)


def test_controllers_and_groups_follow_a_replacement_and_come_back():
    net = station()
    net.line["name"] = ["north", "south"]
    one, several = (
        DiscreteTapControl(net, 0, 1.02, 1.04),
        ContinuousTapControl(net, [0], 1.0, in_service=False),
    )
    pp.create_group(net, ["line", "trafo"], [[0, 1], [0]])
    pp.create_group(net, "line", [["north"]], reference_columns="name")
    result = plan(offered(net), one_year())
    for planned in (result.net(2030), copy.deepcopy(net)):
        pp.runpp(planned, run_control=True, numba=False)
        assert 1.02 <= planned.res_bus.vm_pu[1] <= 1.04
        assert list(pp.group_element_index(planned, 0, "line")) == [2, 1]
        assert 2 in pp.group_element_index(planned, 1, "line")
    assert one.element_index == 1 and list(several.element_index) == [1]
    ppe.clear_plan(net)
    assert one.element_index == 0 and net.group.element_index.tolist() == [[0, 1], [0], ["north"]]


def test_clearing_a_second_plan_leaves_a_controller_on_the_first_ones_transformer():
    net = station()
    DiscreteTapControl(net, 0, 1.02, 1.04)
    net = plan(offered(net), one_year()).net(2030)
    ppe.create_candidate_trafo(net, 0, 1, "63 MVA 110/20 kV", 1.0, replaces=1, must_build=True)
    ppe.create_candidate_switch(net, 2, 1.0, must_build=True)
    plan(net, one_year())
    assert net.controller.object[0].element_index == 2
    ppe.clear_plan(net)
    assert net.controller.object[0].element_index == 1


def test_a_tap_controller_stays_behind_where_the_new_transformer_has_no_taps():
    net = station()
    DiscreteTapControl(net, 0, 1.02, 1.04)
    data = net.std_types["trafo"]["40 MVA 110/20 kV"]
    net.std_types["trafo"]["40 MVA 110/20 kV"] = {key: data[key] for key in data if not key.startswith("tap")}
    plan(offered(net), one_year())
    pp.runpp(net, run_control=True, numba=False)
    assert np.isnan(net.trafo.tap_step_percent[1])


def test_a_bus_switch_with_an_empty_impedance_is_closed():
    net = station()
    net.load.loc[2, "bus"] = bus = pp.create_bus(net, 20.0)
    pp.create_switch(net, 3, bus, "b", z_ohm=np.nan)
    result = plan(offered(net), one_year())
    assert result.cost == pytest.approx(1.3e6) and np.isnan(net.switch.z_ohm[0])
    assert any("z_ohm is empty in switch 0" in note for note in result.notes)


def test_a_jumper_gets_the_tolerance_that_it_needs():
    net = station()
    net.line.loc[1, "length_km"] = 1e-8
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(copy.deepcopy(net), numba=False)
    assert any("tolerance_mva" in note for note in plan(offered(net), one_year()).notes)


# Random columns, cells and dtypes.

OWN_COLUMNS = [
    ([1999, 2**60 + 1], "int64"),
    ([7, None], "Int64"),
    ([0.1, np.nan], "float32"),
    ([True, False], "bool"),
    ([True, None], "boolean"),
    (["north", None], "string"),
    (["north", None], "category"),
    (["2020-01-01", None], "datetime64[ns]"),
    ([[1, 2], np.nan], "object"),
    ([np.nan, np.nan], "float64"),
]
OPTIONAL = {
    "bus": {"zone": "a", "max_vm_pu": 1.1},
    "line": {
        "max_loading_percent": 100.0,
        "r0_ohm_per_km": 0.8,
        "tdpf": False,
        "temperature_degree_celsius": 20.0,
    },
    "trafo": {
        "oltc": False,
        "vector_group": "Dyn",
        "max_loading_percent": 100.0,
        "tap_dependency_table": False,
    },
    "switch": {"in_ka": 0.63},
    "ext_grid": {"controllable": False, "max_s_mva": 90.0, "s_sc_max_mva": 1000.0},
    "load": {"controllable": False, "sn_mva": 5.0},
    "sgen": {"controllable": False, "reactive_capability_curve": False, "current_source": True, "k": 1.1},
    "storage": {"controllable": False},
    "shunt": {"step_dependency_table": False},
}
SPARE = ["name", "geo", "type", "zone", "std_type", "in_ka", "soc_percent"]


def disturb(table, optional, random):
    """Change one column in a way that importers and users do."""
    kind = random.integers(4)
    if kind == 0:
        values, dtype = OWN_COLUMNS[random.integers(len(OWN_COLUMNS))]
        table[f"own {dtype}"] = pd.Series([values[at % 2] for at in range(len(table))], table.index, dtype)
    elif kind == 1:
        name = random.choice(list(optional))
        cells = [[optional[name], np.nan, None][at] for at in random.integers(3, size=len(table))]
        table[name] = pd.Series(cells, table.index, object if random.random() < 0.5 else None)
    elif kind == 2:
        table.drop(columns=random.choice(SPARE), errors="ignore", inplace=True)
    else:
        for name in random.choice(table.columns, 4):
            column = table[name]
            dtypes = {
                "f": ["float32", "Float64", "object"],
                "b": ["boolean", "object"],
                "O": ["category", "string"],
            }
            choices = dtypes.get(column.dtype.kind, ["int32", "int64", "Int64"] * (column.dtype.kind in "iu"))
            choices += ["int64"] * (column.dtype == float and bool((column % 1 == 0).all()))
            is_text = all(isinstance(value, str) for value in column.dropna())
            if choices and not name.startswith("own") and (is_text or column.dtype.kind != "O"):
                table[name] = column.astype(random.choice(choices))


@pytest.fixture(scope="module")
def furnished():
    net = station(loads_mw=(3, 2, 1))
    pp.create_transformer(net, 3, pp.create_bus(net, 0.4), "0.63 MVA 20/0.4 kV")
    pp.create_switches(net, [1, 0], [0, 0], ["l", "t"])
    pp.create_sgens(net, [2, 3], 1.0)
    pp.create_storage(net, 2, 0.0, 1.0)
    pp.create_shunt(net, 2, 0.0)
    return net


@pytest.mark.quick_for(seed=[0])
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(int(os.environ.get("PLANNED_NET_SEEDS", "4"))))
def test_random_columns_that_runpp_accepts_are_planned_and_kept(furnished, seed):
    random, net = np.random.default_rng(seed), copy.deepcopy(furnished)
    for name in TABLES:
        for count in (6, 3, 1, 1):
            kept = net[name].copy()
            try:
                for _ in range(count):
                    disturb(net[name], OPTIONAL[name], random)
                pp.runpp(net, numba=False)
                break
            except Exception:
                net[name] = kept
    given = copy.deepcopy(one_of_each(net))
    plan(net, one_year(), method="tabu")
    assert holds(copy.deepcopy(net), numba=False)

    planned = {"line": ["in_service", "to_bus"], "trafo": ["in_service"], "switch": ["closed"]}
    for name in TABLES:
        old = given[name].drop(columns=planned.get(name, []))
        now = net[name].loc[old.index, old.columns]
        # A dtype gives way only to what it cannot hold: a fraction, an empty cell, a text or a new category.
        widened = [
            column
            for column in old
            if old[column].dtype.kind in "biu" and now[column].dtype != old[column].dtype
        ]
        for column in widened:
            assert net[name][column].hasnans or (net[name][column] % 1 != 0).any(), column
        assert now.select_dtypes("category").columns.equals(old.select_dtypes("category").columns)
        widened += list(now.select_dtypes(object).columns.intersection(old.select_dtypes(float).columns))
        widened += list(old.select_dtypes("category"))
        pd.testing.assert_frame_equal(now.astype(old.dtypes[widened]), old, check_exact=True)
        assert len(net[name]) > len(old)
    ppe.clear_plan(net)
    for name in TABLES:
        pd.testing.assert_frame_equal(net[name], given[name], check_exact=True)
