"""The named standards, against the factors of eDisGo's configuration files."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, THIN, cable, empty_net, plan, solved

import pp_expansion as ppe


def standard(name, **rows):
    rules, scenarios = ppe.planning_standard(name)
    for label, cells in rows.items():
        scenarios.loc[label] = cells
    return ppe.Horizon([2030], 2031, 0.05, scenarios=scenarios, rules=replace(rules, simultaneity=None))


def as_it_is(net, horizon):
    return ppe.evaluate(net, horizon, [], reconfigure=False, progress=False)


@pytest.fixture(scope="module")
def everything():
    """Each element has 0.1 MW."""
    net = cable(1.0)
    pp.create_loads(net, [1] * 5, 0.1, type=["wye", "wye", "Heat pump", "wye", "wye"])
    net.load["profile"] = [None, "H0", None, None, "wallbox"]
    net.load["simultaneity_group"] = [None, None, None, "wallbox", None]
    pp.create_sgens(net, [1] * 3, 0.1, type=["PV", "WP", "CHP"])
    pp.create_gens(net, [1] * 2, 0.1, 1.0, type=["pv", "sync"])
    pp.create_storages(net, [1] * 2, [0.1, -0.1], 1.0)
    pp.create_motor(net, 1, 0.1, 0.9)
    pp.create_asymmetric_load(net, 1, 0.1)
    pp.create_asymmetric_sgen(net, 1, 0.1)
    return net


def shares(result, scenario):
    net = solved(result.net(2030, scenario))
    tables = ("load", "sgen", "gen", "storage", "motor", "asymmetric_load", "asymmetric_sgen")
    return [(10 * net[f"res_{table}"].p_mw).round(9).tolist() for table in tables]


@pytest.mark.parametrize(
    ("name", "least", "heat_pump", "wallbox"), [("german_lv", 0.1, 1, 1), ("german_mv_rings", 0.15, 0.8, 0.2)]
)
def test_every_kind_of_element_is_set(everything, name, least, heat_pump, wallbox):
    result = as_it_is(everything, standard(name, mean={"hours": 100, "load": 0.4, "sgen": 0.2, "pv": 0.3}))
    loads = [1, 1, heat_pump, wallbox, wallbox]
    assert shares(result, "load case") == [loads, [0] * 3, [0] * 2, [1, 1], [1], [1], [0]]
    loads = [least, least, 0, 0, 0]
    assert shares(result, "feed-in case") == [loads, [0.85, 1, 1], [0.85, 1], [-1, -1], [least], [least], [1]]
    assert shares(result, "mean") == [[0.4] * 5, [0.3, 0.2, 0.2], [0.3, 1], [1, -1], [0.4], [0.4], [0.2]]
    assert result.validation.vm_error_pu.max() < 1e-8 and result.validation.loss_error_mw.abs().max() < 1e-8


def three_levels():
    """Every branch is at 55 to 100 % of its rating."""
    net = empty_net()
    pp.create_buses(net, 5, [110, 110, 20, 20, 0.4], min_vm_pu=0.8)
    pp.create_bus(net, 0.4, min_vm_pu=0.8)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.1, 0.3, 0, 0.12)
    pp.create_transformer(net, 1, 2, "25 MVA 110/20 kV")
    pp.create_line(net, 2, 3, 1.0, THIN)
    pp.create_transformer(net, 3, 4, "0.25 MVA 20/0.4 kV")
    pp.create_line(net, 4, 5, 0.02, "NAYY 4x150 SE")
    pp.create_loads(net, [2, 3, 5], [10, 5.5, 0.15])
    return net


def test_only_mv_lines_and_their_transformers_are_held_to_half():
    net, horizon = three_levels(), standard("german_mv_rings")
    flows = solved(net)
    assert pd.concat([flows.res_line, flows.res_trafo]).loading_percent.between(55, 100).all()
    broken = ppe.check_limits(net, horizon)
    assert broken[["element", "element_index", "limit"]].to_numpy().tolist() == [
        ["line", 1, 50],
        ["trafo", 0, 50],
    ]


@pytest.mark.parametrize("method", ["tabu", "milp"])
def test_a_plan_leaves_the_other_levels_alone(method):
    net = three_levels()
    ppe.create_candidate_line_upgrade(net, 1, THICK, 1.0)
    ppe.create_candidate_trafo(net, 1, 2, "40 MVA 110/20 kV", 2.0, replaces=0)
    ppe.create_candidate_trafo(net, 3, 4, "0.63 MVA 20/0.4 kV", 4.0, replaces=1)
    assert plan(net, standard("german_mv_rings"), method=method).cost == pytest.approx(3.0)


def test_the_room_ends_at_half_the_rating_in_mv_and_at_all_of_it_in_lv():
    net = three_levels()
    net.load["p_mw"] = [1, 1, 0.1]
    room = ppe.hosting_capacity(net, standard("german_mv_rings"), buses=[3, 5], progress=False).load_mw
    for bus, line, percent in ((3, 1, 50), (5, 2, 100)):
        fuller = solved(net)
        pp.create_load(fuller, bus, room[bus])
        assert solved(fuller).res_line.loading_percent[line] == pytest.approx(percent, abs=0.5)


def test_a_series_needs_none_of_the_further_columns():
    net = cable(1.0)
    pp.create_loads(net, [1, 1], [3.0, 2.0], type=["wye", "heat_pump"])
    pp.create_storage(net, 1, -0.2, 1.0)
    result = as_it_is(net, standard("german_mv_rings", mean={"hours": 100, "load": 0.4, "sgen": 0, "pv": 0}))
    series = pd.DataFrame({"load": np.tile([1.0, 0.5], 12), "pv": 0.0, "sgen": 0.0})
    series.index = pd.date_range("2030-01-01", periods=24, freq="h")
    # 4.8 MW are above half of the cable's 8.7 MVA, but would not be without the heat pumps.
    assert ppe.assess(result, series, progress=False).probability == pytest.approx(0.5)


def test_a_plan_takes_on_the_steps_of_a_series():
    net = cable(1.0)
    pp.create_load(net, 1, 4.0)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 1.0)
    series = pd.DataFrame({"load": np.tile([1.2, 0.5], 12), "pv": 0.0, "sgen": 0.0})
    series.index = pd.date_range("2030-01-01", periods=24, freq="h")
    # 4 MW are below half of the cable's 8.7 MVA, and 4.8 MW above.
    assert plan(net, standard("german_mv_rings"), series=series, method="tabu").cost == pytest.approx(1.0)


def test_a_margin_on_the_load_covers_heat_pumps_and_wallboxes():
    scenarios = ppe.with_robustness(standard("german_lv"), {"load": 0.2}, 1).scenarios
    assert scenarios[["load", "heat_pump", "wallbox"]].max().tolist() == pytest.approx([1.2] * 3)
