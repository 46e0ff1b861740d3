"""What a plan does to the user's net, and that all of it can be stored and undone."""

import copy
import dataclasses
import pickle
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, built, feeder, holds, one_year, plan, random_study
from pandapower.toolbox import reindex_elements

import pp_expansion as ppe

SAMPLES = Path(__file__).parents[1] / "samples"
QUICKLY = {"method": "milp", "gap": 0.02}
"""For `every_kind`, where the search takes twice as long to the same plan."""


def assert_same_net(one, other):
    assert set(one) == set(other)
    for name, table in one.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(table, other[name], check_exact=True, obj=name)


def every_kind():
    net, horizon = random_study(0)
    net.line["inspected"], net.sgen["mine"], net.trafo["built_in"] = True, False, 1987
    net.ext_grid["max_s_mva"] = 30
    forced = {"must_build": True, "latest_year": 2030}
    ppe.create_candidate_substation(net, 50, 10.0, 1.0, **forced)
    ppe.create_candidate_line_upgrade(net, 6, THICK, 1.0, must_build=True)
    ppe.create_candidate_line_upgrade(net, 9, THICK, 1.0, must_build=True)
    ppe.create_candidate_dg(net, 8, 1.0, 1.0, "dispatchable", name="<b>works</b>", **forced)
    ppe.create_candidate_storage(net, 8, 0.2, 1.0, 1.0, **forced)
    ppe.create_candidate_capacitor(net, 7, 0.3, 1.0, **forced)
    ppe.create_candidate_regulator(net, 9, 1.0, side="from", **forced)
    ppe.create_candidate_demand_response(net, 7, 0.5, 1.0, **forced)
    ppe.create_candidate_evcs(net, 12, 0.1, 1.0)
    ppe.set_ev_demand(net, 2034, 0.05)
    ppe.set_forecast(net, "load", 0, 2036, 2.0)
    return net, horizon


@pytest.fixture(scope="module")
def planned():
    net, horizon = every_kind()
    before = copy.deepcopy(net)
    return before, net, horizon, plan(net, horizon, **QUICKLY)


def test_assets_become_marked_rows_and_demand_stays(planned):
    before, net, _, result = planned
    for row in result.investments[result.investments.kind != "substation"].itertuples():
        marks = net[row.element].loc[
            row.element_index, ["expansion_year", "expansion_kind", "expansion_candidate"]
        ]
        assert list(marks) == [row.year, row.kind, row.candidate]
    assert result.investments.kind.nunique() == 9
    assert list(net.load.p_mw[:3]) == list(before.load.p_mw)
    pd.testing.assert_frame_equal(net.res_expansion_investments, result.investments)
    assert list(net.switch.closed) == list(result.net(2039).switch.closed)
    assert all(holds(result.net(year)) for year in range(2030, 2040))
    assert "<b>" not in result._repr_html_()
    assert "<b>works</b>" in str(result)


def test_clear_plan_restores_the_net_exactly(planned):
    before, net, _, _ = planned
    net = copy.deepcopy(net)
    for _ in range(2):
        ppe.clear_plan(net)
        assert_same_net(net, before)


def test_planning_twice_gives_the_same_net(planned):
    _, net, horizon, _ = planned
    again = copy.deepcopy(net)
    plan(again, horizon, **QUICKLY)
    assert_same_net(again, net)


def test_clear_plan_keeps_later_edits_and_survives_reindexing(planned):
    before, net, _, _ = planned
    net = copy.deepcopy(net)
    pp.create_load(net, 7, 0.123)
    net.line.at[5, "length_km"] = 9.9
    reindex_elements(net, "switch", net.switch.index + 100)
    ppe.clear_plan(net)
    assert (net.load.p_mw.iloc[-1], net.line.length_km[5]) == (0.123, 9.9)
    assert list(net.switch.closed) == list(before.switch.closed)


@pytest.mark.quick_for(suffix=["json"])
@pytest.mark.parametrize("suffix", ["json", "excel", "sqlite"])
def test_a_stored_net_can_be_cleared_and_planned_again(planned, tmp_path, suffix):
    before, net, horizon, result = planned
    path = str(tmp_path / f"net.{'xlsx' if suffix == 'excel' else suffix}")
    getattr(pp, f"to_{suffix}")(copy.deepcopy(net), path)
    loaded = getattr(pp, f"from_{suffix}")(path)
    assert built(plan(loaded, horizon, **QUICKLY)) == built(result)
    ppe.clear_plan(loaded)
    for table in ("bus", "line", "trafo", "switch", "load", "sgen"):
        assert list(loaded[table].index) == list(before[table].index)
    assert list(loaded.line.to_bus) == list(before.line.to_bus)


@pytest.mark.long
def test_a_planned_net_opens_without_this_package(planned, tmp_path):
    pp.to_json(planned[1], str(tmp_path / "net.json"))
    script = (
        "import sys; sys.modules['pp_expansion'] = None; import pandapower as pp; "
        "net = pp.from_json('net.json'); pp.runpp(net, numba=False); print(len(net.res_expansion_investments))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True, text=True
    )
    assert int(printed.stdout) == len(planned[3].investments)


def test_a_net_of_format_1_still_opens():
    net = pp.from_json(str(SAMPLES / "planned_net_v1.json"))
    stored, (original, horizon) = net.res_expansion_costs.total.sum(), every_kind()
    horizon = dataclasses.replace(horizon, hold_through_stage=False)  # as format 1 was priced
    assert plan(net, horizon, gap=0.02).cost == pytest.approx(stored, rel=0.02)
    ppe.clear_plan(net)
    for table in ("line", "switch", "trafo", "candidate_line", "candidate_dg"):
        columns = original[table].select_dtypes(["number", "bool"]).columns
        columns = columns.drop(["start_plan", "follows"], errors="ignore")
        pd.testing.assert_frame_equal(net[table][columns], original[table][columns], check_dtype=False)


def test_a_later_format_is_refused():
    net, horizon = random_study(0)
    net.expansion_format["version"] = 2
    with pytest.raises(ppe.InvalidInput, match="Upgrade pp_expansion"):
        plan(net, horizon)


def test_a_failed_plan_leaves_the_net_as_it_was(planned):
    _, net, horizon, _ = planned
    trial = copy.deepcopy(net)
    with pytest.raises(ppe.PlanningInfeasible):
        plan(trial, dataclasses.replace(horizon, load_growth=0.3), **QUICKLY)
    with pytest.raises(ppe.InvalidInput):
        plan(trial, horizon, candidates=["lines"])
    plan(trial, horizon, inplace=False, **QUICKLY)
    assert_same_net(trial, net)


def test_a_result_is_independent_of_the_net_and_can_be_pickled():
    net = feeder([8.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    result = plan(net, one_year({"hours": [1, 2, 3], "load": [0.2, 1.0, 0.5]}))
    net.load["p_mw"] = 0.0
    result.net(2030).load["p_mw"] = 0.0
    assert pickle.loads(pickle.dumps(result)).net(2030).load.p_mw[0] == 8.0
    for arguments, words in (((2031,), "from 2030 to 2030"), ((2030, "x"), "not one of 0, 1, 2")):
        with pytest.raises(ppe.InvalidInput, match=words):
            result.net(*arguments)


def test_a_stage_net_can_be_the_start_of_another_study():
    net = feeder([8.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    stage = plan(net, one_year()).net(2030)
    ppe.create_candidate_dg(stage, 1, 1.0, 1.0, "pv", must_build=True)
    before = copy.deepcopy(stage)
    plan(stage, one_year())
    ppe.clear_plan(stage)
    assert_same_net(stage, before)


def test_a_parallel_transformer_takes_its_neighbours_shift_and_tap(public_net):
    net = public_net("mv_oberrhein")
    pp.create_std_type(
        net, net.std_types["trafo"]["40 MVA 110/20 kV"] | {"shift_degree": 0}, "other", "trafo"
    )
    ppe.create_candidate_trafo(net, 58, 39, "other", 1.0, must_build=True)
    plan(net, one_year(), reconfigure=False)
    assert list(net.trafo.iloc[-1][["shift_degree", "tap_pos"]]) == [150, -2]
    assert holds(net)
