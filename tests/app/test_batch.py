"""plan_many: outcomes, saving and resuming. The workers are threads, which start at once."""

import copy
import dataclasses
import os
from concurrent.futures import ThreadPoolExecutor

import pandapower as pp
import pytest
from grids import built, feeder, one_year, plan
from pandapower.control.controller.DERController import DERController, QModelConstQ

import pp_expansion as ppe
from pp_expansion.app.batch import many
from pp_expansion.app.batch.many import plan_many
from pp_expansion.app.batch.resume import fingerprint, folder_names
from pp_expansion.files.study import write_study
from pp_expansion.present.folder import load_result


def study(cost=100.0, load_mw=9.0):
    net = feeder([load_mw])
    ppe.create_candidate_line_upgrade(net, 0, "new", cost)
    return net, one_year()


def run(studies, **options):
    with ThreadPoolExecutor(1) as executor:
        return plan_many(studies, executor, **({"progress": False} | options))


def test_each_study_gets_its_result_or_its_error(tmp_path, capsys):
    faulty = study()
    faulty[0].candidate_line["cost"] = -1.0
    studies = {
        "faulty": faulty,
        ("good", 1): study(),
        "weak": (feeder([9.0]), one_year()),
        "gone": tmp_path / "nowhere",
        "half": feeder(),
    }
    before = pp.to_json(studies["good", 1][0])
    results = run(studies, progress=True)
    assert list(results) == list(results.summary.index) == list(studies)
    assert list(results.summary.status) == ["failed", "optimal", "infeasible", "failed", "failed"]
    assert built(results["good", 1]) == built(plan(*study())) == [(2030, "line", 0, 1)]
    assert results.summary.cost.iloc[1] == results.summary.investment.iloc[1] == 100
    assert isinstance(results["faulty"], ppe.InvalidInput) and "cost" in results.summary.error["faulty"]
    assert len(results["weak"].result.violations)
    assert pp.to_json(studies["good", 1][0]) == before
    printed = capsys.readouterr().out
    assert "5/5" in printed and "weak: infeasible" in printed and "3 failed, 1 optimal" in printed


def test_a_list_names_folders_and_numbers_pairs(tmp_path):
    write_study(*study(7.0), tmp_path / "north")
    results = run([tmp_path / "north", study(8.0)], candidates=(kind for kind in ["line"]))
    assert results.summary.cost.to_dict() == {"north": 7, 1: 8}
    assert plan_many([], progress=False).summary.empty


def test_a_rerun_plans_only_what_changed_or_failed(tmp_path):
    studies = {name: study() for name in ("same", "net", "horizon", "damaged")} | {
        "failed": study(load_mw=40)
    }
    first = run(studies, folder=tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["damaged", "horizon", "net", "same"]
    assert not list(tmp_path.glob("*/report.html"))
    studies["net"][0].candidate_line["cost"] = 50.0
    studies["horizon"] = (studies["horizon"][0], one_year(loss_price_per_mwh=1))
    studies["failed"] = study()
    (tmp_path / "damaged" / "costs.csv").unlink()
    second = run(studies, folder=tmp_path)
    assert list(second.summary.query("resumed").index) == ["same"]
    assert set(second.summary.status) == {"optimal"} and second["same"].seconds == first["same"].seconds
    assert load_result(second.summary.folder["net"]).cost == 50
    assert not run({"same": studies["same"]}, folder=tmp_path, seed=1).summary.resumed.any()


def test_only_input_counts_as_a_change():
    net, horizon = study()
    digest = fingerprint(net, horizon, {})
    used = copy.deepcopy(net)
    plan(used, horizon)
    pp.runpp(used)
    assert fingerprint(used, dataclasses.replace(horizon, load_growth=0), {"time_limit_s": 120.0}) == digest
    used.std_types["line"]["new"]["max_i_ka"] += 1e-12
    net.load["p_mw"] += 1e-13
    assert digest not in (fingerprint(used, horizon, {}), fingerprint(net, horizon, {}))
    assert len({fingerprint(net, horizon, {"constraints": print}) for _ in range(2)}) == 2


def test_names_are_safe_and_distinct_as_folders():
    names = [
        "../up",
        "a/b",
        "a\\b",
        "a_b",
        "A_B",
        "",
        ".",
        "..",
        "NUL",
        "x" * 300,
        1,
        "1",
        ("a", 1),
        "Süd",
        0.5,
    ]
    folders = folder_names(names)
    assert len({text.casefold() for text in folders.values()}) == len(names)
    assert all(
        0 < len(text) < 80 and text[0] != "." and not set(text) & set("/\\:") for text in folders.values()
    )
    assert (folders["Süd"], folders[0.5]) == ("Süd", "0.5") and folders["NUL"].startswith("_NUL")


def test_a_folder_of_the_user_is_left_alone(tmp_path):
    (tmp_path / "north").mkdir()
    (tmp_path / "north" / "costs.csv").write_text("mine")
    results = run({"north": study(), "south": study()}, folder=tmp_path)
    assert "no result" in str(results["north"]) and results["south"].cost == 100
    assert (tmp_path / "north" / "costs.csv").read_text() == "mine"


def test_a_result_that_cannot_be_saved_is_still_returned(tmp_path):
    with pytest.warns(UserWarning, match="planned, but not saved"):
        results = run({"a": study()}, folder=tmp_path, constraints=lambda model: (tmp_path / "a").touch())
    assert results["a"].cost == 100 and results.summary.folder["a"] == ""


def test_an_unforeseen_error_keeps_its_traceback():
    def mistaken(model):
        return 1 / 0

    error = run([study()], constraints=mistaken)[0]
    assert isinstance(error, ZeroDivisionError) and "in mistaken" in error.__notes__[0]


def test_ctrl_c_returns_what_has_finished(tmp_path, monkeypatch):
    def interrupt(line, **_):
        if line.startswith("1/3"):
            raise KeyboardInterrupt

    monkeypatch.setattr(many, "print", interrupt, raising=False)
    results = run([study(), study(), study()], folder=tmp_path, progress=True)
    assert results[0].cost == load_result(tmp_path / "0").cost == 100
    assert "Ctrl-C" in str(results[2])


@pytest.mark.parametrize(
    ("studies", "options", "message"),
    [
        (study(), {}, "For a single study"),
        ("folder", {}, "must be a list or a mapping"),
        (["a/grid", "b/grid"], {}, "several folders are called grid"),
        ([], {"time_limit": 3}, 'Did you mean "time_limit_s"'),
        ([], {"inplace": True}, "never changed"),
        ([], {"workers": 0}, "1 or more"),
        ([], {"executor": "dask"}, r"pp_expansion\[dask\]"),
        ([], {"executor": ThreadPoolExecutor(1), "workers": 2}, "one of the two"),
        ([], {"folder": __file__}, "path of a folder"),
    ],
)
def test_faulty_arguments_are_refused(studies, options, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        plan_many(studies, **options)


def test_rules_and_the_settings_of_a_controller_count_as_a_change():
    net = feeder()
    controller = DERController(net, pp.create_sgen(net, 1, 1.0, sn_mva=1.0), q_model=QModelConstQ(0.1))
    digests = [fingerprint(net, one_year(), {}) for _ in range(2)]
    digests.append(fingerprint(net, one_year(rules=ppe.Rules(meshed=True)), {}))
    controller.q_model.q_pu = 0.2
    digests.append(fingerprint(net, one_year(), {}))
    controller.q_prio = False
    assert len({*digests, fingerprint(net, one_year(), {})}) == 4
