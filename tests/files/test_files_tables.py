"""Candidate and forecast tables, saved in the ways that people, Windows and spreadsheets save them."""

import copy
import datetime as dt
import unicodedata

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from grids import empty_net

import pp_expansion as ppe
from pp_expansion.files.tables import import_table, read_frame
from pp_expansion.network.tables.schema import Column, Table

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"
CLEAN = f"""\
from_bus,to_bus,length_km,std_type,cost,name,must_build
Süd,Mühle,1.25,{CABLE},125000,Querung Süd,false
0,3,0.8,{CABLE},1200.5,Ring,true
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {
    "from_bus": [1, 0],
    "to_bus": [2, 3],
    "length_km": [1.25, 0.8],
    "std_type": [CABLE, CABLE],
    "cost": [125000.0, 1200.5],
    "name": ["Querung Süd", "Ring"],
    "must_build": [False, True],
}
HEADER = list(EXPECTED)
ROWS = [["Süd", "Mühle", 1.25, CABLE, 125000, "Querung Süd", False], [0, 3, 0.8, CABLE, 1200.5, "Ring", True]]


@pytest.fixture(scope="module")
def grid():
    net = empty_net()
    pp.create_buses(net, 4, 20, name=["Nord", "Süd", "Mühle", "Ost"])
    pp.create_loads(net, [1, 2], 1.0, name=["Bakery", "Mill"])
    pp.create_sgen(net, 2, 1.0, name="Roof")
    return net


@pytest.fixture
def net(grid):
    return copy.deepcopy(grid)


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(edit=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        if edit:
            edit(sheet)
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return write


def faults_of(*arguments, **options):
    with pytest.raises(ppe.InvalidInput) as caught:
        import_table(*arguments, **options)
    return caught.value.faults


def with_header(header):
    return header + CLEAN[CLEAN.index("\n") :]


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "declared delimiter": "sep=;\n" + GERMAN,
    "thousands with points": GERMAN.replace("125000", "125.000").replace("1200,5", "1.200,50 €"),
    "thousands with commas": CLEAN.replace("125000", '"125,000"').replace("1200.5", '"$1,200.50"'),
    "thousands with spaces": GERMAN.replace("125000", "125\xa0000").replace("1200,5", "1'200,5"),
    "title and empty rows": "Lines, draft 2\nname,cost\n\n" + CLEAN.replace("\n", "\n,,,,,,\n\n"),
    "offset by a column": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , "),
    "letter case": CLEAN.replace("Mühle", "MÜHLE").replace(CABLE, CABLE.lower()).replace("true", "TRUE"),
    "header in words": with_header("From Bus,TO_BUS,Length (km),Std Type,Cost [EUR],Name,must-build"),
    "header as comment": "# " + CLEAN,
    "header repeated": CLEAN.replace("false\n", "false\n" + ",".join(HEADER) + "\n"),
    "yes and no": CLEAN.replace("false", "Nein").replace("true", "x"),
    "index as float": CLEAN.replace("0,3,", "0.0,3.0,"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "no-break space": CLEAN.replace("Querung ", "Querung\xa0"),
    "full-width digits": CLEAN.replace("1.25", "\uff11\uff0e\uff12\uff15"),
    "unit in the cell": CLEAN.replace("1.25", "1.25 km"),
    "row of units": CLEAN.replace("\n", "\n,,km,,$,,-\n", 1),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_rows(net, save, form):
    assert import_table(net, "line", save(SAME[form])).tolist() == [0, 1]
    assert net.candidate_line[HEADER].to_dict("list") == EXPECTED


REFUSED = {
    "unknown bus": (CLEAN.replace("Mühle", "Muhle"), 'row 2: to_bus "Muhle" is not', 'Did you mean "Mühle"?'),
    "misspelt column": (CLEAN.replace("cost", "costs"), 'unknown column "costs"', 'Did you mean "cost"?'),
    "column in other unit": (CLEAN.replace("cost", "cost (kEUR)"), 'unknown column "cost (kEUR)"', "cost"),
    "cell in other unit": (CLEAN.replace("1.25", "1250 m"), "row 2: length_km must be a number", "unit"),
    "units row in other unit": (CLEAN.replace("\n", "\n,,m,,,,\n", 1), '"length_km (m)"', "length_km"),
    "missing column": (f"from_bus,to_bus,std_type\n0,1,{CABLE}\n", 'column "cost" is missing', "Add it"),
    "column twice": (CLEAN.replace("name", "COST"), 'column "COST" repeats', "delete"),
    "totals": (CLEAN + "Total,,2.05,,126200.5,,\n", "row 4: looks like a row of totals", "Delete it"),
    "spreadsheet error": (CLEAN.replace("Ring", "#REF!"), "row 3: name holds the error #REF!", "formula"),
    "dash as flag": (CLEAN.replace("true", "-"), "row 3: must_build must be yes or no", "true or false"),
    "negative": ("Title\n\n" + CLEAN.replace("0.8", "\u22120.8"), "row 5: length_km must be above 0", "-0.8"),
    "open quote": (CLEAN.replace("Querung", '"Querung'), "row 2: a quote is left open", "Close"),
    "cyrillic": (CLEAN.replace("ü", "жук").encode("cp1251"), "row 2: the encoding", "Pass encoding="),
    "one stray byte": (CLEAN.encode().replace(b"Ring", b"R\xe9ng"), "row 3: has a character", "UTF-8"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), "is an .xls", ".xlsx"),
    "damaged workbook": (b"PK\x03\x04" + bytes(100), "is not a readable Excel workbook", ".xlsx"),
    "empty": ("", "is empty", "column names"),
    "no header": (CLEAN[CLEAN.index("\n") :], "has no row of column names", "Add one"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_a_fault_is_reported_once_with_its_place_and_remedy(net, save, form):
    content, cause, remedy = REFUSED[form]
    (fault,) = faults_of(net, "candidate_line", save(content))
    assert fault.startswith("table.csv") and cause in fault and remedy in fault


def test_all_faults_come_at_once_and_the_net_is_unchanged(net, save):
    before = pp.to_json(net)
    faults = faults_of(
        net, "line", save(CLEAN.replace("1.25", "long").replace("0,3,", "0,9,") + "1,2,1,X,5\n")
    )
    assert [fault.split(" ")[2:4] for fault in faults] == [
        ["3:", "to_bus"],
        ["2:", "length_km"],
        ["4:", "std_type"],
    ]
    assert pp.to_json(net) == before


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("bus;sn_mva;cost\n1;20;1.200\n", 1.2, 1200),
        ('bus,sn_mva,cost\n1,20,"1,200"\n', 1200, 1.2),
        ("bus,sn_mva,cost\n1,20,1.200\n", 1.2, 1200),
    ],
)
def test_an_ambiguous_number_needs_the_decimal_mark(net, save, text, point, comma):
    (fault,) = faults_of(net, "substation", save(text))
    assert "row 2: cost" in fault and 'decimal="." or decimal=","' in fault
    import_table(net, "substation", save(text), decimal=".")
    import_table(net, "substation", save(text), decimal=",")
    assert net.candidate_substation.cost.tolist() == [point, comma]


def test_a_number_that_contradicts_the_option_is_refused(net, save):
    assert "is not a number with" in faults_of(net, "line", save(CLEAN), decimal=",")[0]


@pytest.mark.parametrize("row", ["load,1,2032,1,5,", "load,1,2032,1,5,0.4"])
def test_an_unquoted_decimal_comma_does_not_shift_cells(net, save, row):
    path = save(f"element,element_index,year,p_mw,q_mvar\nload,0,2032,2,\n{row}\n")
    (fault,) = faults_of(net, "forecast", path)
    assert "row 3" in fault and "needs quotes" in fault


def test_windows_1252_is_read_with_a_warning_and_other_code_pages_by_name(net, save):
    with pytest.warns(UserWarning, match='Windows-1252, which gives "Süd"'):
        import_table(net, "line", save(GERMAN.encode("cp1252")))
    assert net.candidate_line[HEADER].to_dict("list") == EXPECTED
    polish = save(CLEAN.replace("Ring", "Łódź").encode("cp1250"))
    assert "encoding" in faults_of(net, "line", polish)[0]
    import_table(net, "line", polish, encoding="cp1250")
    assert net.candidate_line.name[3] == "Łódź"


def test_a_number_that_is_an_index_and_another_name_is_not_guessed(net, save):
    net.bus["name"] = [1, 2, 3, 4]
    path = save("bus,sn_mva,cost\n2,20,5\n")
    assert 'elements_by="index" or elements_by="name"' in faults_of(net, "substation", path)[0]
    import_table(net, "substation", path, elements_by="index")
    import_table(net, "substation", path, elements_by="name")
    assert net.candidate_substation.bus.tolist() == [2, 1]


def test_a_name_that_two_buses_share_is_refused(net, save):
    net.bus.loc[3, "name"] = "Süd"
    assert "is the name of bus 1, 3" in faults_of(net, "line", save(CLEAN))[0]


def test_groups_that_differ_only_in_case_are_refused(net, save):
    path = save("bus,sn_mva,cost,group\n1,20,5,North\n2,20,5,north\n")
    assert 'row 3: group "north" is almost "North"' in faults_of(net, "substation", path)[0]


def test_rows_are_appended_with_their_index_and_own_columns(net, save):
    ppe.create_candidate_substation(net, 0, 10, 1)
    path = save("index,bus,sn_mva,cost,#remark\n7,1,20,5,surveyed\n,2,20,5,\n")
    assert import_table(net, "substation", path).tolist() == [7, 8]
    assert net.candidate_substation.remark.tolist() == [None, "surveyed", None]
    assert "row 2: index 7 is already in use" in faults_of(net, "substation", path)[0]


def test_forecasts_find_elements_by_name_and_replace_earlier_ones(net, save):
    ppe.set_forecast(net, "load", 1, 2032, 9.0)
    import_table(
        net, "forecast", save("element,element_index,year,p_mw\nLoad,mill,2032,2\nsgen,Roof,2032,3\n")
    )
    rows = net.expansion_forecast[["element", "element_index", "p_mw"]]
    assert rows.to_numpy().tolist() == [["load", 1, 2.0], ["sgen", 0, 3.0]]
    assert "row 3: repeats" in faults_of(net, "ev_demand", save("year,p_mw\n2030,1\n2030,2\n"))[0]
    (fault,) = faults_of(net, "forecast", save("element,element_index,year,p_mw\nlaod,Mill,2032,2\n"))
    assert 'Did you mean "load"?' in fault


def test_wrong_arguments_are_named(net, save):
    path = save(CLEAN)
    assert 'Did you mean "line"?' in faults_of(net, "lines", path)[0]
    assert 'Did you mean "table.csv"?' in faults_of(net, "line", path.with_name("tabel.csv"))[0]
    assert len(faults_of(net, "line", path, decimal=";", encoding="windoze")) == 2


def test_a_workbook_gives_the_same_rows(net, workbook):
    offset = [["Lines for 2027"], [], *([None, *row] for row in [HEADER, ROWS[0], [], ROWS[1]])]
    import_table(net, "line", workbook(Notes=[["Ask the surveyor"]], Draft=offset))
    assert net.candidate_line[HEADER].to_dict("list") == EXPECTED


def test_one_of_several_sheets_is_chosen_by_name(net, workbook):
    path = workbook(Low=[HEADER, ROWS[0]], High=[HEADER, *ROWS])
    assert 'sheet="Low" or sheet="High"' in faults_of(net, "line", path)[0]
    assert len(import_table(net, "line", path, sheet="high")) == 2
    assert len(import_table(net, "line", workbook(Old=[HEADER, *ROWS], Line=[HEADER, ROWS[0]]))) == 1


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("=1+1", "without a saved value"), (dt.datetime(2027, 5, 1), "is the date"), ("#DIV/0!", "the error")],
)
def test_workbook_cells_without_a_number_are_not_taken_as_empty(net, workbook, cell, cause):
    (fault,) = faults_of(
        net, "substation", workbook(S=[["bus", "sn_mva", "cost", "vm_pu"], [1, 20, 5, cell]])
    )
    assert "row 2: vm_pu" in fault and cause in fault


def test_percentages_and_merged_cells_mean_what_they_show(net, workbook):
    def edit(sheet):
        sheet["E2"].number_format = sheet["F2"].number_format = "0%"
        sheet.merge_cells("A2:A3")

    header = ["bus", "p_mw", "e_mwh", "cost", "min_soc_percent", "charge_efficiency"]
    import_table(
        net, "storage", workbook(edit, S=[header, [2, 1, 4, 5, 0.07, 0.9], [None, 2, 8, 9, "7 %", "90%"]])
    )
    shown = net.candidate_storage[["bus", "min_soc_percent", "charge_efficiency"]]
    assert shown.to_numpy().tolist() == [[2, 7, 0.9]] * 2


def test_read_frame_types_any_table_without_a_net(save):
    columns = (
        Column("item", str, "Item.", required=True, std_type_of="line"),
        Column("price", float, "Price.", minimum=0),
        Column("count", int, "Count.", default=1),
    )
    frame = read_frame(save("Item;Price\nNA;1.200,5\n007;n/a\n"), Table("prices", "Prices.", columns))
    expected = pd.DataFrame({"item": ["NA", "007"], "price": [1200.5, None], "count": [1, 1]})
    pd.testing.assert_frame_equal(frame, expected)
