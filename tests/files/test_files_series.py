"""Scenario tables and time series from files."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from pp_expansion import InvalidInput
from pp_expansion.files.scenarios import read_scenarios
from pp_expansion.files.series import read_series

SCENARIOS = "scenario,hours,load,Shop,block\npeak,120,1.0,0.5,winter\nnight,8640,0.4,0.125,winter\n"


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return tmp_path / "data.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        SCENARIOS,
        SCENARIOS.replace("scenario", ""),
        "Load cases\n\nScenario;Hours (h);LOAD;Shop;Block;#Why\npeak;120;100%;0,5;winter;cold\n"
        "night;8.640;40 %;0,125;winter;\n",
    ],
)
def test_scenarios(save, text):
    columns = {"hours": [120.0, 8640.0], "load": [1.0, 0.4], "Shop": [0.5, 0.125], "block": "winter"}
    pd.testing.assert_frame_equal(read_scenarios(save(text)), pd.DataFrame(columns, ["peak", "night"]))


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("0.4", "-0.4", "data.csv, row 3: load must not be negative"),
        ("0.4", "", "data.csv, row 3: load is empty"),
        ("8640", "9000", "data.csv: hours add up to 9,120"),
        ("hours", "hour", 'the column "hours" is missing. Is it "hour"?'),
        ("night", "peak", "row 3: the label peak is used twice"),
        ("0.5,winter", "0.5,Winter", 'row 3: block "winter" is almost "Winter"'),
        ("load", "load (MW)", "must be a factor, not in MW"),
        ("block", "blok", 'unknown column "blok" holds text. Did you mean "block"?'),
    ],
)
def test_faulty_scenarios(save, old, new, fault):
    with pytest.raises(InvalidInput) as caught:
        read_scenarios(save(SCENARIOS.replace(old, new)))
    assert len(caught.value.faults) == 1 and fault in caught.value.faults[0]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2027-02-01 00:00", "2027-02-13 18:15"),
        ("2027-02-01T00:00:00", "2027-02-13T18:15:00.000"),
        ("01.02.2027 00:00", "13.02.27 18:15"),
        ("31.01.2027 24:00", "13.2.2027 18:15"),
        ("01/02/2027", "13/02/2027 18:15"),
        ("2/1/2027 12:00 AM", "2/13/2027 6:15 PM"),
        ("1-Feb-27", "Saturday, February 13, 2027 18:15"),
        ("20270201", "20270213T1815"),
        ("46419", "46431.7604166667"),
    ],
)
def test_stamps(save, first, second):
    series = read_series(save(f"Meter;4711\nLoad\n\nZeit;Haus\n{first};0,5\n{second};1,5\n"))
    assert series.index.tolist() == [dt.datetime(2027, 2, 1), dt.datetime(2027, 2, 13, 18, 15)]
    assert series.to_dict("list") == {"Haus": [0.5, 1.5]}


def test_day_and_month_are_not_guessed(save):
    path = save("time,load\n01/01/2027 00:00,1\n01/02/2027 00:00,1\n")
    with pytest.raises(InvalidInput, match=r"row 3: time .* is ambiguous.*dayfirst=True or dayfirst=False"):
        read_series(path)
    assert read_series(path, dayfirst=True).index[1] == dt.datetime(2027, 2, 1)
    assert read_series(path, dayfirst=False).index[1] == dt.datetime(2027, 1, 2)


def test_repeats_gaps_and_order_stay(save):
    series = read_series(save("PV,Date,Time\n1,31.10.2027,02:00\nn/a,31.10.2027,02:00\n3,30.10.2027,05:00\n"))
    assert series.index.strftime("%d %H").tolist() == ["31 02", "31 02", "30 05"]
    np.testing.assert_array_equal(series["pv"], [1, np.nan, 3])


def test_utc_offsets(save):
    text = "time,load\n2027-10-31 02:00:00+02:00,1\n2027-10-31 02:00:00+01:00,1\n"
    assert read_series(save(text)).index.strftime("%H %z").tolist() == ["00 +0000", "01 +0000"]
    west = read_series(save("time,load\n2027-10-31 02:00:00-05:00,1\n"))
    assert west.index.strftime("%H %z").tolist() == ["02 -0500"]


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ("13/01/2027,1\n01/13/2027,1", "row 3: time .* is no date with the day first"),
        ("2027-02-30,1", "row 2: time .* is not a date"),
        ("1,0.5\n2,0.5", "row 2: time .* is not a date"),
        ("2027-01-01 25:00,1", "no possible time of day"),
        ("2027-01-01 00:00-01:00,1", "Give only its start"),
        ("2027-01-01 00:00Z,1\n2027-01-01 01:00,1", "row 3: time .* has no UTC offset"),
        ("2027-01-01,about 1", "row 2: load must be a number"),
        ("", "has no rows"),
    ],
)
def test_faulty_series(save, rows, fault):
    with pytest.raises(InvalidInput, match=fault):
        read_series(save(f"time,load\n{rows}\n"))


@pytest.mark.parametrize("method", ["to_csv", "to_excel"])
def test_what_pandas_saves(tmp_path, method):
    stamps = pd.DatetimeIndex(pd.date_range("2027-01-01", periods=200, freq="15min"), freq=None)
    series = pd.DataFrame({"load": np.arange(200) / 8}, stamps)
    path = tmp_path / ("a.csv" if method == "to_csv" else "a.xlsx")
    for saved in (series, series.rename_axis("Zeit").reset_index()):
        getattr(saved, method)(path)
        pd.testing.assert_frame_equal(read_series(path), series)
