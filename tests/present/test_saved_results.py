"""Result.save and load_result."""

import dataclasses
import datetime as dt
import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, feeder, holds, one_year, plan, random_study
from meshes import THREE_WINDING, every_element
from pandapower.control import DiscreteTapControl

import pp_expansion as ppe
from pp_expansion.present.folder import load_result, save_result
from pp_expansion.study.record import TABLES, inputs_of

SAMPLE = Path(__file__).parents[1] / "samples" / "result_v1"
TEXTS = ["=1+1", "007", "", " a ", "nan", "true", "'x", "'=1'", 'a,"b"\r\nc', "Größe", "1-2", "\ufeffz", "@x"]


@pytest.fixture(scope="module")
def result():
    net, horizon = random_study(1)
    net.candidate_line["name"] = net.candidate_trafo["name"] = '=HYPERLINK("x"), Süd'
    net.line["max_loading_percent"] = 100 / 1.1
    net.ext_grid["max_p_mw"] = np.inf
    ppe.create_candidate_dg(net, 8, 1.0, 1e4, "pv")
    ppe.create_candidate_line(net, 3, pp.create_bus(net, 20.0, name="007"), 1.0, THICK, 1e6)
    ppe.set_forecast(net, "load", 0, 2034, 4.1, 1.0)
    scenarios = pd.DataFrame(
        {"hours": [4000, 4760, 0], "load": [0.7, 1 / 3, 1], "pv": [1, 0, 0]}, ["01", 1.5, 7]
    )
    horizon = dataclasses.replace(horizon, scenarios=scenarios, budget={2034: 9e6}, max_sites={"pv": 1})
    return plan(net, horizon, candidates=["line", "trafo", "dg"], reconfigure=False, gap=0.01)


def assert_same_tables(one, other):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True, obj=name)


def assert_same_net(one, other):
    names = [name for name, table in one.items() if isinstance(table, pd.DataFrame) and name[0] != "_"]
    for name in (name for name in names if len(one[name]) or len(other[name])):
        pd.testing.assert_frame_equal(one[name], other[name], check_exact=True, obj=name)
    assert one.std_types == other.std_types


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit_manifest(folder, edit):
    manifest = json.loads((folder / "result.json").read_text())
    edit(manifest)
    (folder / "result.json").write_text(json.dumps(manifest))


@pytest.fixture(scope="module")
def template(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    save_result(result, folder, False, reports=False)
    return folder


@pytest.fixture
def saved(template, tmp_path):
    return shutil.copytree(template, tmp_path / "out")


def test_round_trip_is_exact(result, saved):
    loaded = load_result(saved)
    assert len(result.dispatch) and len(result.investments) and result.violations.empty
    assert_same_tables(loaded, result)
    for name in ("status", "cost", "bound", "gap", "notes", "seconds", "horizon"):
        assert getattr(loaded, name) == getattr(result, name)
    assert (inputs_of(loaded).candidates, inputs_of(loaded).reconfigure) == (("line", "trafo", "dg"), False)
    assert repr(loaded) == repr(result)
    for year, scenario in ((2030, None), (2034, "01"), (2036, 1.5)):
        assert_same_net(loaded.net(year, scenario), result.net(year, scenario))


def test_rules_and_every_element_survive_a_study_folder_and_a_result_folder(tmp_path):
    net, horizon = every_element(2), one_year(rules=ppe.Rules(meshed=True))
    pp.create_std_type(net, net.std_types["trafo3w"][THREE_WINDING] | {"sn_lv_mva": 50}, "own", "trafo3w")
    ppe.create_candidate_trafo3w(net, 0, "own", 1e6, must_build=True)
    pp.create_switch(net, 5, 0, "t", switchable=True)
    DiscreteTapControl(net, 0, 0.99, 1.03)
    ppe.write_study(net, horizon, tmp_path / "study")
    result = plan(*ppe.read_study(tmp_path / "study"), method="vnd")
    save_result(result, tmp_path / "result", False, reports=False)
    loaded = load_result(tmp_path / "result")
    stored = json.loads((tmp_path / "result" / "result.json").read_text())["horizon"]["rules"]
    assert loaded.horizon == horizon and stored == {"mapping": [["meshed", True]]}
    assert_same_net(built := loaded.net(2030), result.net(2030))
    assert built.trafo3w.sn_lv_mva.tolist() == [38, 50] and built.switch.switchable.tolist() == [True]
    assert built.controller.object[0].vm_lower_pu == 0.99
    pd.testing.assert_frame_equal(built.trafo_characteristic_table, net.trafo_characteristic_table)


def test_a_horizon_that_was_pickled_before_it_had_rules_has_the_default_ones():
    horizon = one_year()
    del vars(horizon)["rules"]
    assert pickle.loads(pickle.dumps(horizon)) == one_year()


def test_nets_open_in_pandapower_and_the_input_plans_again(result, saved):
    assert all(holds(pp.from_json(str(saved / f"net_{year}.json"))) for year in (2030, 2034))
    net = pp.from_json(str(saved / "input_net.json"))
    again = plan(net, load_result(saved).horizon, reconfigure=False, gap=0.01)
    assert again.cost == pytest.approx(result.cost)


def test_save_writes_the_reports(result, tmp_path):
    result.save(tmp_path / "a" / "b")
    assert "<html" in (tmp_path / "a/b/report.html").read_text(encoding="utf-8")
    assert pd.read_excel(tmp_path / "a/b/plan.xlsx", sheet_name=None)
    save_result(result, tmp_path / "a/b", True, reports=False)
    assert not (tmp_path / "a/b/report.html").exists()


def test_any_column_survives_and_text_stays_text(result, tmp_path):
    n = len(TEXTS)
    mixed = [1, "1", 1.0, True, None, np.nan, pd.NA, (1, "a"), dt.date(2030, 1, 2), pd.Timestamp(0), -np.inf]
    table = pd.DataFrame(
        {
            "=text": TEXTS,
            "mixed": mixed + [pd.Timedelta("90min")] * (n - len(mixed)),
            "small": np.arange(n, dtype="float32") / 3,
            "count": pd.array([None, *range(n - 1)], "Int64"),
            "string": pd.array([None, *TEXTS[1:]], "string"),
            "category": pd.Categorical(["b"] * n, ["z", "b"], ordered=True),
            "when": pd.date_range("2030-03-25", periods=n, tz="Europe/Berlin"),
            2030: [2**62 + 1] * n,
        }
    ).set_axis(pd.Index(TEXTS, name="label"))
    odd = dataclasses.replace(result, history=table, violations=table.iloc[:0], cost=np.nan, bound=None)
    save_result(odd, tmp_path, False, reports=False)
    loaded = load_result(tmp_path)
    assert_same_tables(loaded, odd)
    assert list(map(type, loaded.history.mixed)) == list(map(type, table.mixed))
    assert np.isnan(loaded.cost) and loaded.bound is None
    cells = pd.read_csv(tmp_path / "history.csv", dtype=str, keep_default_na=False)
    assert list(cells["'=text"][:2]) == ["'=1+1", "'007"]


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2030-01-01", periods=2, freq="h", name="time"),
        pd.MultiIndex.from_tuples([("winter", 1), ("summer", 1)], names=["season", None]),
    ],
)
def test_scenario_labels_still_select_a_net(labels, tmp_path):
    scenarios = pd.DataFrame({"hours": [10, 20], "load": [1.0, 0.5]}, labels)
    result = plan(feeder(), ppe.Horizon([2030], 2031, 0.0, scenarios=scenarios))
    save_result(result, tmp_path, False, reports=False)
    loaded = load_result(tmp_path)
    assert_same_tables(loaded, result)
    assert loaded.horizon == result.horizon and loaded.horizon.scenarios.index.names == labels.names
    assert_same_net(loaded.net(2030, labels[1]), result.net(2030, labels[1]))


def test_the_closest_plan_of_an_error_can_be_saved(tmp_path):
    with pytest.raises(ppe.PlanningInfeasible) as caught:
        plan(feeder([9.0]), one_year())
    save_result(caught.value.result, tmp_path, False, reports=False)
    assert load_result(tmp_path).status == "invalid"
    assert_same_tables(load_result(tmp_path), caught.value.result)


def test_a_table_that_an_older_folder_lacks_is_empty(saved):
    edit_manifest(saved, lambda manifest: manifest["tables"].pop("history"))
    (saved / "history.csv").unlink()
    assert load_result(saved).history.empty


def test_overwrite_replaces_the_result_and_nothing_else(saved):
    other = plan(feeder(), one_year())
    (saved / "minutes.txt").write_text("mine")
    (saved.parent / "outside.txt").write_text("mine")
    edit_manifest(saved, lambda manifest: manifest["files"].append("../outside.txt"))
    with pytest.raises(ppe.InvalidInput, match="already holds a result"):
        other.save(saved)
    save_result(other, saved, True, reports=False)
    assert load_result(saved).horizon == other.horizon and not (saved / "net_2034.json").exists()
    assert (saved / "minutes.txt").exists() and (saved.parent / "outside.txt").exists()


def test_files_of_the_user_are_never_replaced(result, saved, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "result.json").write_text('{"files": ["result.json"]}')
    (saved / "net_2031.json").write_text("mine")
    before = contents(tmp_path)
    for folder, message in (("own", "no result"), ("own/result.json", "is a file")):
        with pytest.raises(ppe.InvalidInput, match=message):
            result.save(tmp_path / folder, overwrite=True)
    with pytest.raises(ppe.InvalidInput, match=r"net_2031\.json is no part"):
        save_result(plan(feeder(), ppe.Horizon([2031], 2032, 0.0)), saved, True, reports=False)
    assert contents(tmp_path) == before


def test_a_write_that_fails_leaves_the_old_result(result, saved, monkeypatch):
    before, replace, calls = contents(saved), os.replace, iter(range(1000))

    def fail_once(source, target):
        if next(calls) == len(before) + 3:
            raise PermissionError(13, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_once)
    with pytest.raises(ppe.InvalidInput, match="unchanged"):
        save_result(dataclasses.replace(result, costs=result.costs * 2), saved, True, reports=False)
    assert contents(saved) == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "is not a folder"),
        (lambda folder: (folder / "result.json").write_text("{"), "no readable result.json"),
        (lambda folder: (folder / "costs.csv").unlink(), "costs.csv: there is no such file"),
        (lambda folder: (folder / "costs.csv").write_text("year\n"), "costs.csv: was changed"),
        (lambda folder: edit_manifest(folder, lambda m: m.pop("cost")), "is damaged"),
        (lambda folder: edit_manifest(folder, lambda m: m.update(format_version=2)), "Upgrade"),
        (lambda folder: edit_manifest(folder, lambda m: m["horizon"].update(novel=1)), "novel. Upgrade"),
        (
            lambda folder: edit_manifest(
                folder, lambda m: m["horizon"].update(rules={"mapping": [["x", 1]]})
            ),
            "rules.x. Upgrade",
        ),
    ],
)
def test_a_folder_that_cannot_be_read_says_why(saved, damage, message):
    damage(saved)
    with pytest.raises(ppe.InvalidInput, match=message):
        load_result(saved)


def test_a_folder_of_format_1_still_opens():
    """The sample stands for the folders that users have, so it is never written again."""
    result = load_result(SAMPLE)
    assert (result.status, result.horizon.budget) == ("optimal", {2030: 5000})
    assert result.cost == pytest.approx(result.costs.total.sum()) and result.costs.investment.sum() == 1100
    assert list(result.investments.kind) == ["line", "dg"]
    assert list(result.validation.scenario.unique()) == ["=peak", "007"]
    net = result.net(2031, "007")
    assert holds(net) and net.sgen.p_mw.tolist() == pytest.approx([0.5])
    assert net.load.p_mw.tolist() == pytest.approx([9 * 0.5 * 1.02])


def test_a_result_from_before_the_steps_were_recorded_has_an_empty_table_of_them(result):
    stored = load_result(Path(__file__).parents[1] / "samples" / "result_v1")
    state = {
        name: value
        for name, value in result.__getstate__().items()
        if name not in ("steps", "work", "stopped_by")
    }
    unpickled = object.__new__(pickle.loads(b"cpp_expansion.result\nResult\n."))
    unpickled.__setstate__(state)
    for old in (stored, unpickled):
        assert old.steps.empty and old.steps.columns.equals(result.steps.columns)
        assert old.work is None and old.stopped_by is None


def test_a_stored_result_with_its_work_still_opens():
    stored = load_result(SAMPLE.with_name("result_v1_work"))
    assert (stored.cost, stored.work, stored.stopped_by) == (1000, 57065, "nothing_left")
    assert 0 < stored.steps.work.sum() <= stored.work and holds(stored.net(2030))


def test_a_result_that_priced_first_years_keeps_its_figures_and_says_so():
    stored = load_result(SAMPLE)
    assert (
        stored.cost == json.loads((SAMPLE / "result.json").read_text())["cost"] and stored.yearly_costs.empty
    )
    assert "priced at its first year only" in str(stored)


def test_years_that_a_stored_dispatch_lacks_are_dispatched_afresh():
    net = feeder([7.0])
    ppe.create_candidate_dg(net, 1, 2.0, 1e3, "dispatchable", cost_per_mwh=300)
    result = plan(net, ppe.Horizon([2030], 2033, 0.05, 0.05), gap=0.01)
    outer = {name: getattr(result, name).query("year != 2031") for name in ("dispatch", "validation")}
    middle = dataclasses.replace(result, **outer).net(2031)
    assert holds(middle) and middle.sgen.p_mw[0] == pytest.approx(result.net(2031).sgen.p_mw[0], abs=1e-3)
