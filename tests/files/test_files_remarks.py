"""Columns of free text are carried along, and misspelt ones are not."""

import datetime as dt
import warnings

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, feeder, one_year, plan

import pp_expansion as ppe
from pp_expansion.app.cli import main

TEXTS = ["007", "=1+1", "2027-05-01", 'dig "later", or; never', "1,5", "true", "Süd\nzwei", None]


@pytest.fixture
def net():
    net = feeder([8.0])
    net.line["name"] = "High Street"
    return net


def saved(folder, rows, name="table.csv"):
    pd.DataFrame(rows[1:], columns=rows[0]).to_csv(folder / name, index=False)
    return folder / name


def test_remarks_stay_text_through_a_study_its_generated_candidates_and_a_result(net, tmp_path):
    study = tmp_path / "study"
    ppe.write_study(net, one_year(), study)
    rows = [["line", "std_type", "cost", "Remarks"], *([0, THICK, 100, text] for text in TEXTS)]
    saved(study, rows, "candidate_line.csv")
    saved(study, [["hours", "Comment", "name", "Notes"], [0, "cold", "peak", "007"]], "scenarios.csv")
    assert main(["generate", str(study)]) == 0
    ppe.write_study(*ppe.read_study(study), tmp_path / "copy")
    plan(*ppe.read_study(tmp_path / "copy")).save(tmp_path / "result")
    stored = pp.from_json(str(tmp_path / "result" / "input_net.json"))
    assert stored.candidate_line.Remarks[: len(TEXTS)].tolist() == TEXTS
    assert ppe.load_result(tmp_path / "result").horizon.scenarios["name"].tolist() == ["peak; cold; 007"]


def test_a_workbook_s_typed_cells_become_text(net, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Bemerkung", "Element", "Element index", "Year", "p_mw"])
    for year, cell in enumerate([dt.datetime(2027, 5, 1), 12, 0.1, "new estate"], 2030):
        book.active.append([cell, "load", 0, year, 1.5])
    book.save(tmp_path / "table.xlsx")
    with warnings.catch_warnings(action="error", category=UserWarning):
        ppe.import_table(net, "forecast", tmp_path / "table.xlsx")
    assert net.expansion_forecast.Bemerkung.tolist() == ["2027-05-01", "12", "0.1", "new estate"]


def test_text_under_another_title_is_kept_with_a_warning(net, tmp_path):
    path = saved(tmp_path, [["year", "p_mw", "Asked by"], [2030, 1, "the bus depot"], [2031, 2, "n/a"]])
    with pytest.warns(UserWarning, match='table.csv: column "Asked by" is taken as free text'):
        ppe.import_table(net, "ev_demand", path)
    assert net.expansion_ev_demand["Asked by"].tolist() == ["the bus depot", "n/a"]


@pytest.mark.parametrize(
    ("title", "cell", "hint"),
    [
        ("lenght_km", "about two", '"length_km"'),
        ("must_biuld", "yes", '"must_build"'),
        ("must_biuld", None, '"must_build"'),
        ("Gruppe", "north", '"group"'),
        ("Action", "Add", '"mode"'),
        ("Old cable", "high street", '"line"'),
        ("p_kw", 400, "The table has"),
        ("Mandatory", "x", "The table has"),
        ("Upkeep", "€ 1.200", "The table has"),
        ("Durability", "40 years", "The table has"),
        ("Ready", "01.05.2031", "The table has"),
    ],
)
def test_a_column_that_may_be_meant_to_count_is_a_fault(net, tmp_path, title, cell, hint):
    with pytest.raises(ppe.InvalidInput, match=f'unknown column "{title}".*{hint}'):
        ppe.import_table(net, "line", saved(tmp_path, [["std_type", "cost", title], [THICK, 100, cell]]))


def test_no_remark_overwrites_another(net, tmp_path):
    rows = [["year", "p_mw", "Remarks", "Remarks"], [2030, 1, "a", "b"]]
    ppe.import_table(net, "ev_demand", saved(tmp_path, rows))
    assert net.expansion_ev_demand.loc[0, ["Remarks", "Remarks 2"]].tolist() == ["a", "b"]
    rows[0][-1] = "#Remarks"
    with pytest.raises(ppe.InvalidInput, match="repeats the column Remarks"):
        ppe.import_table(net, "ev_demand", saved(tmp_path, rows))


def test_series_leave_remarks_out_but_not_a_factor_with_a_slip(tmp_path):
    rows = [
        ["time", "load", "Remarks"],
        ["2027-01-01 00:00", 0.5, "meter changed"],
        ["2027-01-01 01:00", 0.6, 3],
    ]
    assert ppe.read_series(saved(tmp_path, rows)).to_dict("list") == {"load": [0.5, 0.6]}
    rows[0][2] = "shop"
    with pytest.raises(ppe.InvalidInput, match="row 2: shop must be a number"):
        ppe.read_series(saved(tmp_path, rows))


def test_a_catalogue_may_have_remarks(net, tmp_path):
    catalogue = ppe.default_catalogue().rename(columns={"note": "Notes"})
    catalogue.to_csv(tmp_path / "prices.csv", index=False)
    expected = ppe.generate_candidates(net, one_year())
    for given in (catalogue, tmp_path / "prices.csv"):
        pd.testing.assert_frame_equal(ppe.generate_candidates(net, one_year(), given), expected)
