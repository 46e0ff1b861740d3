"""The subcommands for the planner's daily questions give what the functions give."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from grids import SITE, plan, street, two_feeders

import pp_expansion as ppe
from pp_expansion.app import commands
from pp_expansion.app.cli import main

HORIZON = ppe.Horizon([2030, 2032], 2035, 0.05, load_growth=0.1)
RISKY = "=1+1"


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root, net = tmp_path_factory.mktemp("questions"), two_feeders()
    net.bus.loc[4, "name"] = RISKY
    ppe.create_candidate_line_upgrade(net, 0, "NA2XS2Y 1x240 RM/25 12/20 kV", 1e5)
    ppe.write_study(net, HORIZON, root / "study")
    plan(net, HORIZON).save(root / "result")
    return root


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(words, folders):
    return main([str(folders / word) if word in ("study", "result") else word for word in words.split()])


def test_hosting_before_and_after_the_plan(folders, capsys):
    assert run("hosting study --year 2030 2034 --out before.csv", folders) == 0
    assert "broken already" in capsys.readouterr().err
    assert run("hosting result --year 2034 --buses 2 --out after.csv --map after.png", folders) == 0
    before, after = (pd.read_csv(f"{name}.csv").set_index(["year", "bus"]) for name in ("before", "after"))
    assert before.load_mw[2034, 2] == 0 < before.load_mw[2030, 2]
    assert after.load_mw.item() == pytest.approx(
        ppe.load_result(folders / "result").hosting_capacity(2034).load_mw[2]
    )
    assert Path("after.png").read_bytes().startswith(b"\x89PNG")


def test_connect_prints_each_point_and_keeps_names_as_text(folders, capsys):
    assert (
        run(f"connect result --position {SITE[0]} {SITE[1]} --load-mw 1 --buses 4 --out a.csv", folders) == 0
    )
    assert "connection_cost     208,000" in capsys.readouterr().out
    assert pd.read_csv("a.csv").loc[0, ["bus", "name"]].tolist() == [4, f"'{RISKY}"]
    assert run("connect result --at-bus 4 --generation-mw 1 --buses 4", folders) == 0
    assert "length_km           0.01" in capsys.readouterr().out


def test_waiting_advance_and_report(folders, capsys):
    assert run("waiting result --out waiting.csv", folders) == 0
    assert "Cable 1" in capsys.readouterr().out
    assert pd.read_csv("waiting.csv").max_payment.tolist() == pytest.approx([0.05 * 1e5])
    assert run("advance result 2032 later", folders) == 0
    net, horizon = ppe.read_study("later")
    assert horizon.years == (2032,) and net.load.p_mw[0] == pytest.approx(6 * 1.1**2)
    assert "budget of 0" not in capsys.readouterr().out
    assert run("advance result 2031 sooner", folders) == 0
    assert "2031 has a budget of 0" in capsys.readouterr().out
    assert run("report result plan.geojson", folders) == 0
    assert json.loads(Path("plan.geojson").read_text())["type"] == "FeatureCollection"


@pytest.mark.long
def test_adopt_one_draw_and_spread_several(capsys, monkeypatch):
    monkeypatch.setattr(commands, "plan_many", partial(ppe.plan_many, executor=ThreadPoolExecutor(1)))
    net, horizon = street(homes=4, p_mw=0.002), ppe.Horizon([2030], 2031, 0.05)
    ppe.write_study(net, horizon, "street")
    Path("shares.csv").write_text("year;wallbox\n2030;100 %\n")
    assert main(["adopt", "street", "shares.csv", "drawn", "--p-mw", "wallbox=0.03"]) == 0
    assert "4 wallbox" in capsys.readouterr().out
    drawn = plan(*ppe.read_study("drawn"))
    year = drawn.net(2030)
    pp.runpp(year)
    assert year.res_load.p_mw.sum() == pytest.approx(4 * 0.032) and drawn.cost > 0
    words = "spread street shares.csv --p-mw wallbox=0.03 --draws 2 --quiet --out jobs.csv"
    assert main(words.split()) == 0
    assert set(pd.read_csv("jobs.csv").share) == {1.0}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("hosting study --out there.csv", "exists already"),
        ("hosting study --out room.txt", "must end in .csv"),
        ("hosting study --year 2030 2031 --map room.png", "shows one year"),
        ("connect study --at-bus 4", "--generation-mw --load-mw"),
        ("waiting study", "result"),
        ("advance result 2050 later", "2050"),
        ("adopt study there.csv drawn --p-mw wallbox", "like wallbox=0.022"),
    ],
)
def test_faulty_input_is_status_2_and_changes_nothing(folders, capsys, words, message):
    Path("there.csv").write_text("mine")
    assert run(words, folders) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["there.csv"] and Path(
        "there.csv"
    ).read_text() == "mine"
