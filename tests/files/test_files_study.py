"""Study folders: exact round trips, editing by hand, and safe writing."""

import copy
import csv
import os
import random
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import empty_net
from pandapower.control.controller.DERController import DERController, PQVArea4120V2, QModelQVCurve
from pandapower.toolbox import reindex_buses

import pp_expansion as ppe
from pp_expansion.files.study import read_study, write_study

SAMPLE = Path(__file__).parents[1] / "samples" / "study_v1"
CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"
HORIZON = ppe.Horizon([2027, 2032], 2037, 0.05)
CONVERTED = ["007", "=1+1", "+49", "-x", "@sum", "1e5", "1-2", "2027-01-01", "TRUE", "1 May", "#N/A"]
TEXTS = [
    *CONVERTED,
    "NA",
    "nan",
    " a ",
    "'s-Hertogenbosch",
    "'007",
    'a,"b";c',
    "a\r\nb",
    "Łódź",
    "a\xa0b",
    "Total",
]


@pytest.fixture(scope="module")
def grid():
    net = empty_net()
    pp.create_buses(net, 3, 20, index=[4, 9, 11], name=["Source", "Mill", "Farm"])
    pp.create_ext_grid(net, 4)
    pp.create_line(net, 4, 9, 0.1 + 0.2, CABLE, index=3)
    pp.create_loads(net, [9, 11], [1 / 3, 1e-7 / 3])
    ppe.create_candidate_line(net, 9, 11, 3.885, CABLE, 1e5 / 3, index=5, earliest_year=2027)
    ppe.create_candidate_line_upgrade(net, 3, CABLE, 1200, mode="add", index=2)
    ppe.create_candidate_regulator(net, None, 8000, route=5)
    ppe.set_forecast(net, "load", 1, 2032, 2 / 3)
    return net


@pytest.fixture
def net(grid):
    return copy.deepcopy(grid)


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "study"))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def faults_of(folder):
    with pytest.raises(ppe.InvalidInput) as caught:
        read_study(folder)
    return caught.value.faults


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same_tables(one, other):
    names = [[k for k, v in net.items() if isinstance(v, pd.DataFrame) and len(v)] for net in (one, other)]
    assert sorted(names[0]) == sorted(names[1])
    for name in names[0]:
        frames = (
            net[name].drop(columns=["anchor", "expansion_tag"], errors="ignore") for net in (one, other)
        )
        pd.testing.assert_frame_equal(*frames, check_exact=True, obj=name)


def test_round_trip_is_exact(net, tmp_path):
    ppe.create_candidate_capacitors(net, 9, 0.3, 900, name=TEXTS)
    net.candidate_line["survey"] = [1.5, 2.25]
    scenarios = pd.DataFrame({"hours": 100, "load": 1 / 7, "name": TEXTS}, TEXTS)
    horizon = replace(HORIZON, scenarios=scenarios, budget={2032: 1e6 / 3}, max_sites={"dg": 2}, static=True)
    before = pp.to_json(net)
    write_study(net, horizon, tmp_path)
    read, read_horizon = read_study(tmp_path)
    assert pp.to_json(net) == before
    assert_same_tables(net, read)
    assert read_horizon == horizon

    with open(tmp_path / "candidate_capacitor.csv", encoding="utf-8-sig", newline="") as file:
        names = [row["name"] for row in csv.DictReader(file)]
    assert names[: len(CONVERTED)] == ["'" + text for text in CONVERTED]
    for data in contents(tmp_path).values():
        assert b"anchor" not in data and b"expansion_tag" not in data
    assert "candidate_line" not in pp.from_json(tmp_path / "network.json")


def test_any_text_survives(net, tmp_path):
    draw = random.Random(0)
    names = [
        "".join(draw.choices("'\" ,;=#1.e-aN\n\r\t\xa0\u200b\u0301", k=draw.randint(1, 5)))
        for _ in range(800)
    ]
    ppe.create_candidate_capacitors(net, 9, 0.3, 900, name=names)
    write_study(net, HORIZON, tmp_path)
    assert read_study(tmp_path)[0].candidate_capacitor.name.tolist() == names


@pytest.mark.parametrize(
    "labels", [[7, 3], ["7", 7], pd.to_datetime(["2027-01-01 06:00", "2027-01-02 00:00"])]
)
def test_scenario_labels_keep_their_type(grid, tmp_path, labels):
    horizon = replace(HORIZON, scenarios=pd.DataFrame({"hours": 1.0, "day": labels}, labels))
    write_study(grid, horizon, tmp_path)
    pd.testing.assert_frame_equal(read_study(tmp_path)[1].scenarios, horizon.scenarios)


def test_names_that_look_like_indices_do_not_confuse_a_round_trip(net, tmp_path):
    net.bus["name"] = [9, 11, 4]
    write_study(net, HORIZON, tmp_path)
    assert read_study(tmp_path)[0].candidate_line.from_bus[5] == 9


def test_a_plan_is_left_out(grid, net, tmp_path):
    ppe.plan(net, HORIZON, method="vnd", progress=False)
    write_study(net, HORIZON, tmp_path)
    assert len(net.line) > 1
    assert_same_tables(grid, read_study(tmp_path)[0])


def test_stale_rows_are_refused_also_after_reading(folder, tmp_path):
    net, horizon = read_study(folder)
    reindex_buses(net, {9: 11, 11: 9})
    with pytest.raises(ppe.InvalidInput, match="stale"):
        write_study(net, horizon, tmp_path / "copy")
    assert not (tmp_path / "copy").exists()


def test_a_study_of_format_1_stays_readable():
    net, horizon = read_study(SAMPLE)
    scenarios = pd.DataFrame({"hours": [0.0, 8760.0], "load": [1.0, 0.5]}, ["peak", "007"])
    assert horizon == ppe.Horizon(
        [2027, 2032], 2037, 0.05, 0.02, loss_price_per_mwh=80, scenarios=scenarios, budget={2027: 500000}
    )
    assert net.bus.name.to_dict() == {4: "Source", 9: "Mill", 11: "Farm"}
    assert net.candidate_line.cost.to_dict() == {5: 100000.0, 6: 150000.0}
    assert net.candidate_line.name.tolist() == ["=short", "Long way"]
    assert net.candidate_regulator.route.tolist() == [5]
    assert net.expansion_forecast.p_mw.tolist() == [2.5]


def test_a_study_with_rules_and_an_inverter_stays_readable():
    net, horizon = read_study(SAMPLE.with_name("study_v1_rules"))
    assert horizon.rules == ppe.Rules(meshed=True, three_phase=True, max_unbalance_percent=2)
    assert net.controller.object[0].q_model.step(vm_pu=np.array([1.025])) == pytest.approx([-0.15])


def test_a_study_with_a_standards_columns_and_a_tolerance_stays_readable(tmp_path):
    shutil.copytree(SAMPLE.with_name("study_v1_standard"), tmp_path, dirs_exist_ok=True)
    shutil.copy(SAMPLE.with_name("study_v1_rules") / "network.json", tmp_path)
    net, horizon = read_study(tmp_path)
    assert horizon.rules.lv_tol_percent == 6
    assert horizon.scenarios.loc["mean", ["gen", "heat_pump", "wallbox"]].tolist() == [1, 0.4, 0.4]
    assert horizon.scenarios.max_mv_loading_percent["load case"] == 50
    write_study(net, horizon, tmp_path / "again")
    assert read_study(tmp_path / "again")[1] == horizon


def test_rules_are_written_with_their_defaults_as_comments(grid, tmp_path):
    horizon = replace(HORIZON, rules=ppe.Rules(meshed=True))
    write_study(grid, horizon, tmp_path)
    rules = (tmp_path / "study.toml").read_text().partition("[rules]")[2]
    assert (
        "\nmeshed = true\n" in rules and "\n# three_phase = false\n" in rules and "## If true, loops" in rules
    )
    assert read_study(tmp_path)[1] == horizon


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        ("[rules]\nmesh = true", '[rules]: unknown key "mesh". Did you mean "meshed"?'),
        ('[rules]\nmeshed = "yes"', "[rules]: meshed must be true or false, without quotes, not 'yes'."),
        ("[rules]\nstatic = true", "[rules]: static belongs under [horizon]."),
        ("meshed = true", "[horizon]: meshed belongs under [rules]."),
        ("rules = { meshed = true }", "[horizon]: rules must be a section of its own, headed [rules]."),
    ],
)
def test_faulty_rules(folder, lines, fault):
    edit(folder / "study.toml", "# Where a table", f"{lines}\n# Where a table")
    assert list(faults_of(folder)) == [f"study.toml {fault}"]


def test_an_inverter_keeps_its_curve_and_area_and_a_model_of_ones_own_is_refused(net, tmp_path):
    curve = {"vm_points_pu": (0.95, 1.05), "q_points_pu": np.array([1 / 3, -1 / 3])}
    sgen = pp.create_sgen(net, 9, 1.0, sn_mva=1.0)
    controller = DERController(net, sgen, q_model=QModelQVCurve(curve), pqv_area=PQVArea4120V2())
    write_study(net, HORIZON, tmp_path)
    read = read_study(tmp_path)[0].controller.object[0]
    assert read.q_model.step(vm_pu=np.array([0.9])).tolist() == [1 / 3]
    assert vars(read.pqv_area.pq_area) == vars(controller.pqv_area.pq_area)
    assert len(pp.from_json(tmp_path / "network.json").controller) == 1
    controller.q_model = type("Mine", (QModelQVCurve,), {})(curve)
    with pytest.raises(ppe.InvalidInput, match="q_model cannot be stored, as Mine"):
        write_study(net, HORIZON, tmp_path, overwrite=True)


def test_a_table_may_be_a_workbook_but_not_both(folder):
    rows = pd.DataFrame({"Element": ["load"], "Element index": [0], "Year": [2030], "p_mw (MW)": [4.0]})
    rows.to_excel(folder / "Expansion_Forecast.xlsx", index=False)
    assert "Keep one of the two" in faults_of(folder)[0]
    (folder / "expansion_forecast.csv").unlink()
    net, horizon = read_study(folder)
    assert net.expansion_forecast.p_mw.tolist() == [4.0]
    with pytest.raises(ppe.InvalidInput, match="a workbook is never replaced"):
        write_study(net, horizon, folder, overwrite=True)


def test_stray_files_that_look_like_tables_are_reported(folder):
    meant = {
        "candidate_lines.csv": "candidate_line",
        "candidate_dg.xls": "candidate_dg",
        "forecast.csv": "expansion_forecast",
        "scenarios.csv.csv": "scenarios",
        "senarios.xlsx": "scenarios",
    }
    for name in [*meant, "notes.txt", "prices.xlsx", "_candidate_line.csv", "~$scenarios.xlsx"]:
        (folder / name).touch()
    assert {fault.split(":")[0]: fault.split(" ")[7] for fault in faults_of(folder)} == {
        name: f"{table}.csv" for name, table in meant.items()
    }


def test_the_faults_of_all_files_come_at_once_and_only_once(folder):
    edit(folder / "study.toml", "load_growth = 0.02", "load_groth = 0.02")
    edit(folder / "study.toml", "discount_rate = 0.05", "discount_rate = 5")
    edit(folder / "candidate_line.csv", "100000.0", "dear")
    edit(folder / "scenarios.csv", "0.5", "half")
    assert [fault[:42] for fault in faults_of(folder)] == [
        'study.toml [horizon]: unknown key "load_gr',
        "candidate_line.csv, row 2: cost must be a ",
        "scenarios.csv, row 3: load must be a numbe",
        "study.toml [horizon]: discount_rate must b",
    ]


def test_the_settings_settle_an_ambiguous_file(folder):
    (folder / "candidate_substation.csv").write_text("bus;sn_mva;cost\nFarm;20;900.000\n")
    assert 'decimal="," under [files.candidate_substation] in study.toml' in faults_of(folder)[0]
    # Saved with a byte-order mark, old Mac line ends and a pasted no-break space.
    text = (folder / "study.toml").read_text() + '[files.candidate_substation]\ndecimal\xa0= ","\n'
    (folder / "study.toml").write_bytes(text.replace("\n", "\r").encode("utf-8-sig"))
    assert read_study(folder)[0].candidate_substation.cost.tolist() == [900000]


@pytest.mark.parametrize(
    ("name", "old", "new", "fault"),
    [
        ("study.toml", "format_version = 1", "format_version = 2", "Upgrade pp_expansion"),
        ("study.toml", "format_version = 1", "", "must be format_version = 1"),
        ("study.toml", "= 0.05", "= 0,05", "without a comma"),
        ("study.toml", "end_year = 2037", "", "needs end_year"),
        ("network.json", "{", "", "is not a net that pandapower can read"),
    ],
)
def test_damaged_files(folder, name, old, new, fault):
    edit(folder / name, old, new)
    assert fault in faults_of(folder)[0]


def test_candidates_inside_the_network_file_are_not_dropped_in_silence(grid, folder):
    pp.to_json(grid, str(folder / "network.json"))
    assert "holds candidate_line" in faults_of(folder)[0]


def test_files_are_replaced_only_on_request(grid, folder):
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    with pytest.raises(ppe.InvalidInput, match="already holds"):
        write_study(grid, HORIZON, folder)
    assert contents(folder) == before
    write_study(grid, HORIZON, folder, overwrite=True)
    assert read_study(folder)[1] == HORIZON
    assert (folder / "notes.txt").read_text() == "mine"


def test_a_failed_write_changes_nothing(grid, folder, monkeypatch):
    before, move = contents(folder), os.replace

    def locked(source, target):
        if Path(target) == folder / "candidate_trafo.csv":
            raise PermissionError(13, "Permission denied")
        move(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(ppe.InvalidInput, match="cannot be written"):
        write_study(grid, HORIZON, folder, overwrite=True)
    assert contents(folder) == before
