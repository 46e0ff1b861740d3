"""The pp-expansion command."""

import contextlib
import os
import shutil
import types
from pathlib import Path

import pandapower as pp
import pytest

from pp_expansion import NoPlanFound
from pp_expansion.app import cli
from pp_expansion.app.cli import main

SAMPLE = Path(__file__).parents[1] / "samples" / "study_v1"


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    shutil.copytree(SAMPLE, tmp_path / "study")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def calls(monkeypatch):
    """The options that reach `plan`, which then finds nothing."""
    seen = []

    def plan(net, horizon, **options):
        seen.append(options)
        raise NoPlanFound("Nothing in time.")

    monkeypatch.setattr(cli, "plan", plan)
    return seen


def test_plan_prints_and_saves_the_result(capsys):
    assert main(["plan", "study", "--out", "out", "--candidates", "line", "--method", "vnd", "--quiet"]) == 0
    # The farm can only be reached by a new line, and the one from the mill is the cheaper.
    assert "from bus 9 to bus 11" in capsys.readouterr().out
    assert any(Path("out").iterdir())


def test_options_reach_plan_and_no_plan_is_status_1(calls, capsys):
    options = "--time-limit 5 --gap 0.01 --method milp --solver cbc --candidates line dg --seed 0 --threads 3 --quiet"
    options += " --work-limit 7"
    assert main(["plan", "study", *options.split()]) == 1
    expected = {"time_limit_s": 5, "gap": 0.01, "method": "milp", "solver": "cbc", "seed": 0, "threads": 3}
    assert calls == [
        expected | {"work_limit": 7, "candidates": ["line", "dg"], "progress": False, "inplace": False}
    ]
    assert capsys.readouterr().err == "error: Nothing in time.\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("old", "holds a.txt"),
        ("old --overwrite", "never overwritten"),
        ("old/a.txt/new", "is a file"),
        ("study --overwrite", "holds the study"),
    ],
)
def test_a_bad_destination_is_refused_before_planning(calls, capsys, arguments, cause):
    Path("old").mkdir()
    Path("old/a.txt").touch()
    assert main(["plan", "study", "--out", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err and not calls


@pytest.mark.quick_for(name=["net.xlsx"])
@pytest.mark.parametrize(
    ("save", "name"), [(pp.to_json, "net.json"), (pp.to_excel, "net.xlsx"), (pp.to_sqlite, "net.db")]
)
def test_init_makes_a_study_to_fill_in(capsys, save, name):
    net = pp.from_json(SAMPLE / "network.json")
    if save is pp.to_excel:
        pytest.importorskip("xlsxwriter")
    save(net, name)
    assert main(["init", name, "new", "--no-candidates"]) == 0
    assert main(["check", "new"]) == 2
    assert "bus 11 needs supply" in capsys.readouterr().err
    with open("new/candidate_substation.csv", "a") as file:
        file.write(",Farm,10,,,,500000\n")
    assert main(["init", name, "new"]) == 2
    assert main(["check", "new"]) == 0


def test_check_summarises_a_study(capsys):
    assert main(["check", "study"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    for fact in ("3 bus, 1 line", "2027, 2032, until the end of 2036", "8,760 hours", "candidate_line 2"):
        assert fact in out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("check nowhere", "is not a folder"),
        ("check .", "has no study.toml"),
        ("init study/scenarios.csv new", "is not a net"),
        ("init nothing.db new", "no such file"),
        ("plan study --method tabuu", 'Did you mean "tabu"?'),
        ("plan study --gap wide", "invalid float"),
        ("", "COMMAND"),
    ],
)
def test_errors_are_plain(capsys, arguments, cause):
    assert main(arguments.split()) == 2
    assert cause in capsys.readouterr().err


def test_a_net_of_ones_own_becomes_a_report(public_net, capsys):
    pp.to_json(public_net("create_cigre_network_mv"), "grid.json")
    assert main(["init", "grid.json", "own"]) == 0
    assert main(["plan", "own", "--out", "answer", "--gap", "0.05", "--work-limit", "300000"]) == 0
    assert "AC check passed" in capsys.readouterr().out
    assert "would be at" in Path("answer/report.html").read_text(encoding="utf-8")


def test_a_reader_that_has_left_stops_nothing(monkeypatch, capsys):
    reading, writing = os.pipe()
    os.close(reading)
    monkeypatch.setattr(
        cli, "plan", lambda *_, **__: types.SimpleNamespace(save=lambda out, **_: out.mkdir())
    )
    with open(writing, "w", buffering=1) as pipe, contextlib.redirect_stdout(pipe):
        assert main(["plan", "study", "--out", "out"]) == 0
    assert Path("out").is_dir() and not capsys.readouterr().err
