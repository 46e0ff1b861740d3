"""The page and the workbook: their content, users' text, and how the file is written."""

import dataclasses
import html
import os
import re

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot

import pp_expansion as ppe
from pp_expansion.present.report import workbook, write_report

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
SCRIPT = "</title><script>document.title='ran'</script>"


def feeder(p_mw):
    net = pp.create_empty_network(name=SCRIPT)
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1.0, THIN)
    pp.create_load(net, 1, p_mw)
    return net


@pytest.fixture(scope="module")
def result():
    """The cable is overloaded from 2036, and is replaced in 2035."""
    net = feeder(7.0)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 123_456, name=SCRIPT + "\x07")
    scenarios = pd.DataFrame(
        {"hours": [100, 0], "load": [1, 0.4], "name": ["#N/A", SCRIPT]}, ["=1+1", "$x^$"]
    )
    horizon = ppe.Horizon([2030, 2035], 2040, 0.05, 0.04, 0, 0, 80, scenarios, budget={2035: 2e5})
    return ppe.plan(net, horizon, progress=False)


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "new folder" / "plan.html"
    write_report(result, path)
    return path


def words(path):
    source = re.sub(r"<(script|style).*?</\1>", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    return html.unescape(re.sub(r"<[^>]+>", " ", source))


def test_the_page_gives_the_decision_and_then_what_it_rests_on(result, page):
    text = words(page)
    expected = [
        "Invest 123,456 in 2035, and nothing before.",
        "Without a plan, 2039 would see 1 line overloaded in scenario =1+1.",
        result.reasons().reason[0],
        f"{result.cost:,.0f}",
        f"{result.validation.min_vm_pu.min():.3f}",
        "4 % a year",
        "2035: 200,000",
    ]
    at = 0
    for part in expected:
        assert part in text[at:]
        at = text.index(part, at)
    assert not re.search(r"\b(nan|None)\b", text)
    assert not pyplot.get_fignums()


def test_the_page_is_self_contained_and_names_stay_text(page):
    source = page.read_text(encoding="utf-8")
    targets = re.findall(r'(?:src|href)="([^"]*)"', source)
    assert targets and all(target.startswith(("data:image/png", "#")) for target in targets)
    assert source.count("<script") == source.count("</script") == 2  # the map's data, and its code
    assert words(page).count(SCRIPT) == 4


def test_the_page_lists_the_jobs_and_tells_money_spent_from_present_cost(result, page):
    # Bought in 2035 without a lifetime, so it is only discounted.
    present = 123_456 / 1.05**5
    text = " ".join(words(page).split())
    assert f"The 123,456 spent on jobs count in it as {present:,.0f}: discounted" in text
    assert f"Operation adds {result.cost - present:,.0f} (losses)." in text
    assert "1 job for 123,456 in all, with 1.000 km of lines." in text
    assert "2035 Cable 1 bus 0 to bus 1" in text and "placeholder" not in text


def test_an_invalid_plan_and_an_empty_one_say_so(tmp_path):
    horizon = ppe.Horizon([2030], 2031, 0.0, loss_price_per_mwh=80)
    with pytest.raises((ppe.PlanningInfeasible, ppe.NoPlanFound)) as error:
        ppe.plan(feeder(5000.0), horizon, progress=False)
    for result, sentence in (
        (error.value.result, "Do not carry out this plan"),
        (ppe.plan(feeder(1.0), horizon, progress=False), "Build nothing"),
    ):
        for name in ("plan.html", "plan.xlsx"):
            write_report(result, tmp_path / name, overwrite=True)
        assert sentence in words(tmp_path / "plan.html")
        assert not re.search(r"\bnan\b", words(tmp_path / "plan.html"))
        assert sentence in openpyxl.load_workbook(tmp_path / "plan.xlsx")["summary"]["B3"].value


def test_the_reports_state_the_rules_and_what_was_not_used(tmp_path):
    net = feeder(1.0)
    pp.create_impedance(net, 0, 1, 0.01, 0.01, 10)
    result = ppe.plan(net, ppe.Horizon([2030], 2031, 0.0, rules=ppe.Rules(meshed=True)), progress=False)
    for name in ("plan.html", "plan.xlsx"):
        write_report(dataclasses.replace(result, notes=("Other.", "Not used: a tie.")), tmp_path / name)
    text = words(tmp_path / "plan.html")
    assert text.count("Not used: a tie.") == 1 and text.index("Not used") < text.index("Map")
    sheets = pd.read_excel(tmp_path / "plan.xlsx", sheet_name=None, index_col=0)
    assert sheets["summary"].result["Not used"] == "a tie."
    stated = sheets["assumptions"].setting
    assert stated["Grid today"].endswith("1 infeed and 1 impedance")
    assert stated["Loops that are closed today may stay closed"] == "yes"
    assert stated["Power flow"] == "balanced AC, with closed loops"


def test_the_workbook_holds_the_tables_as_numbers_and_names_as_text(result, tmp_path):
    write_report(result, path := tmp_path / "plan.XLSX")
    sheets = pd.read_excel(path, sheet_name=None)
    for name in ("costs", "validation", "switching", "dispatch", "violations", "history"):
        pd.testing.assert_frame_equal(
            sheets[name], getattr(result, name), check_dtype=False, check_index_type=False
        )
    assert sheets["investments"].reason.tolist() == result.reasons().reason.tolist()
    book = openpyxl.load_workbook(path)
    assert {cell.data_type for sheet in book for row in sheet for cell in row} <= {"s", "n", "b"}
    assert [cell.value for cell in book["scenarios"][2]] == ["=1+1", 100, 1, "#N/A"]
    sheet = book["investments"]
    cost = next(column[1] for column in sheet.columns if column[0].value == "cost")
    assert (cost.value, cost.number_format, sheet.freeze_panes) == (123_456, "#,##0", "A2")
    assert sheet.column_dimensions[cost.column_letter].width > len("123,456")


def test_a_long_table_runs_on_over_sheets(result, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_ROWS_PER_SHEET", 5)
    write_report(result, tmp_path / "plan.xlsx")
    sheets = pd.read_excel(tmp_path / "plan.xlsx", sheet_name=["validation", "validation 2"])
    assert pd.concat(sheets).year.tolist() == result.validation.year.tolist()


def test_a_wide_table_and_a_long_text_stay_within_excels_limits(result, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_COLUMNS_PER_SHEET", 10)
    write_report(dataclasses.replace(result, notes=("😀" * 20_000,)), tmp_path / "plan.xlsx")
    sheets = pd.read_excel(tmp_path / "plan.xlsx", sheet_name=None)
    assert max(sheet.shape[1] for sheet in sheets.values()) == 10
    joined = sheets["validation"].join(sheets["validation 2"].drop(columns="year"))
    assert list(joined) == list(result.validation)
    note = sheets["summary"].result.iloc[-1]
    assert len(note.encode("utf-16-le")) <= 2 * 32_767 and note.endswith("Excel's limit]")


def test_a_file_is_replaced_only_when_asked_and_only_whole(result, tmp_path, monkeypatch):
    (path := tmp_path / "plan.xlsx").write_text("mine")
    with pytest.raises(ppe.InvalidInput, match="overwrite=True"):
        write_report(result, path)

    def locked(*_):
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(ppe.InvalidInput, match="Permission denied"):
        patch.setattr(os, "replace", locked)
        write_report(result, path, overwrite=True)
    assert path.read_text() == "mine" and list(tmp_path.iterdir()) == [path]
    write_report(dataclasses.replace(result, notes=("=A1",)), str(path), overwrite=True)
    assert pd.read_excel(path).result.iloc[-1] == "=A1" and list(tmp_path.iterdir()) == [path]


def test_a_path_that_cannot_be_a_report_is_refused(result, tmp_path):
    (tmp_path / "folder.html").mkdir()
    (tmp_path / "file").touch()
    for name, message in (
        ("a.pdf", "must end in"),
        ("folder.html", "a folder"),
        ("file/a.xlsx", "cannot be"),
    ):
        with pytest.raises(ppe.InvalidInput, match=message):
            write_report(result, tmp_path / name, overwrite=True)
    with pytest.raises(ppe.InvalidInput, match="must be the Result"):
        write_report(tmp_path / "a.html", result)
