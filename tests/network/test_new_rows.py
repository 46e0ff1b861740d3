"""A new row is empty wherever it has no value, whatever the dtype of the column."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import feeder, one_year, plan

import pp_expansion as ppe
from pp_expansion.network.write.rows import adding_rows

LONG_NUMBER = 2**60 + 1
COLUMNS = {
    "int64": 7,
    "uint8": 7,
    "Int32": 7,
    "bool": True,
    "boolean": True,
    "float32": 0.5,
    "category": "north",
    "string": "north",
    "datetime64[ns]": pd.Timestamp("1999-09-09"),
    "timedelta64[ns]": pd.Timedelta(days=3),
}


def furnish(table):
    for dtype, value in COLUMNS.items():
        table[dtype] = pd.Series([value] * len(table), table.index, dtype)
    table["asset"] = LONG_NUMBER


def assert_only_old_rows_are_filled(table, count):
    assert len(table) > count
    for column, value in (COLUMNS | {"asset": LONG_NUMBER}).items():
        assert table[column].iloc[:count].tolist() == [value] * count, column
        assert table[column].iloc[count:].isna().all(), column


@pytest.mark.filterwarnings("error:The advanced study")
def test_built_devices_also_in_a_table_without_rows_and_in_the_next_study():
    net = feeder([1.0])
    furnish(net.load)
    furnish(net.sgen)
    ppe.create_candidate_dg(net, 1, 0.5, 1.0, "pv", must_build=True, latest_year=2030)
    ppe.create_candidate_demand_response(net, 1, 0.1, 1.0, must_build=True, latest_year=2030)
    before = copy.deepcopy(net)
    later, _ = plan(net, ppe.Horizon([2030, 2031], 2032, 0.0)).advance(2031)
    for grown in (net, later):
        assert_only_old_rows_are_filled(grown.load, 1)
        assert_only_old_rows_are_filled(grown.sgen, 0)
    ppe.clear_plan(net)
    pd.testing.assert_frame_equal(net.load, before.load)


def test_a_renewed_cable_has_no_end_of_life():
    net = feeder([1.0])
    net.line["end_of_life_year"] = np.uint16(2030)
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    plan(net, one_year())
    assert net.line.end_of_life_year.tolist() == [2030, None]  # which pandapower's GeoJSON export can write


def test_adopted_devices_are_not_flexible_for_free():
    net = feeder([1.0])
    pp.create_sgen(net, 1, 0.1, type="pv")
    furnish(net.load)
    furnish(net.sgen)
    net.load["flexibility_price_per_mwh"], net.load["name"] = 90, np.nan
    horizon = one_year({"hours": [1], "pv": [1]})
    ppe.add_adoption(
        net, horizon, {"pv": {2030: 1}, "wallbox": {2030: 1}}, buses={1: 3}, p_mw={"wallbox": 0.01}
    )
    assert_only_old_rows_are_filled(net.load, 1)
    assert_only_old_rows_are_filled(net.sgen, 1)
    np.testing.assert_array_equal(net.load.flexibility_price_per_mwh, [90, np.nan])


def test_candidates_and_forecasts():
    net = feeder([1.0])
    for year in (2030, 2031):
        ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
        ppe.set_forecast(net, "load", 0, year, 2.0)
        for table in (net.candidate_line, net.expansion_forecast) if year == 2030 else ():
            furnish(table)
    assert_only_old_rows_are_filled(net.candidate_line, 1)
    assert_only_old_rows_are_filled(net.expansion_forecast, 1)


@pytest.mark.parametrize("dtype", ["bool", "int64"])
def test_pandapowers_own_flags_are_off_and_ours_are_empty(dtype):
    net = feeder([1.0])
    net.load[["controllable", "needs_backup"]] = np.ones((1, 2), dtype)
    with adding_rows(net):
        pp.create_load(net, 1, 1.0)
    assert (net.load.controllable.tolist(), net.load.controllable.dtype) == ([True, False], dtype)
    assert net.load.needs_backup.isna().tolist() == [False, True]
