"""plan_many on real processes: its own, a process pool's and a Dask cluster's."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest
from grids import built, feeder, one_year, plan, random_study
from pandapower.control.basic_controller import Controller

import pp_expansion as ppe
from pp_expansion.app.batch.many import plan_many
from pp_expansion.app.batch.workers import LocalPool
from pp_expansion.network.kinds import KINDS
from pp_expansion.present.folder import load_result

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


def study(cost, year=2030):
    net = feeder([9.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", cost)
    return net, ppe.Horizon([year], year + 1, 0.0)


def killer(marker):
    """Return a `constraints` function that kills the first worker to plan the year 2040."""
    test_process = os.getpid()

    def kill_own_process(model):
        if ("line", 0, 2040) in model.built and not marker.exists() and os.getpid() != test_process:
            marker.touch()
            os.kill(os.getpid(), KILL)

    return kill_own_process


@pytest.mark.long
def test_a_killed_worker_loses_nothing(tmp_path):
    studies, others = [study(1.0), study(2.0, 2040), study(3.0)], set(multiprocessing.active_children())
    results = plan_many(studies, workers=2, folder=tmp_path, constraints=killer(tmp_path / "killed"))
    assert (tmp_path / "killed").exists()
    assert list(results.summary.cost) == [load_result(tmp_path / name).cost for name in "012"] == [1, 2, 3]
    assert set(multiprocessing.active_children()) <= others


@pytest.mark.long
def test_classes_from_a_notebook_reach_the_worker_and_come_back(tmp_path, monkeypatch):
    cell = """
class Idle(Controller):
    def is_converged(self, net):
        return True

class Renamed(Line):
    def describe(self, row):
        return "from the notebook"
"""
    names = {"__name__": "__main__", "Controller": Controller, "Line": type(KINDS[1])}
    exec(cell, names)
    monkeypatch.setattr(sys.modules["__main__"], "Idle", names["Idle"], raising=False)
    net, horizon = study(1.0)
    names["Idle"](net)
    line, KINDS[1] = KINDS[1], names["Renamed"]()
    try:
        result = plan_many([(net, horizon)], workers=1, folder=tmp_path)[0]
    finally:
        KINDS[1] = line
    assert result.investments.description.tolist() == ["from the notebook"]
    assert isinstance(result.net(2030).controller.object[0], names["Idle"])
    assert load_result(tmp_path / "0").cost == 1


@pytest.mark.long
def test_a_broken_process_pool_loses_nothing(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        results = plan_many([study(1.0), study(2.0, 2040)], executor, constraints=killer(tmp_path / "killed"))
    assert (tmp_path / "killed").exists() and list(results.summary.cost) == [1, 2]


def test_a_task_that_kills_every_worker_is_given_up():
    with LocalPool(1) as pool, pytest.raises(ppe.ExpansionError, match="died 2 times"):
        pool.submit(os._exit, 9).result()


@pytest.mark.long
def test_dask_gives_the_same_plans(tmp_path):
    distributed = pytest.importorskip("distributed")
    studies = {"a": random_study(0), "twin": random_study(0), "weak": (feeder([9.0]), one_year())}
    with distributed.Client(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path / "dask"),
    ) as client:
        results = plan_many(studies, client, folder=tmp_path / "out", gap=1e-6)
        assert client.status == "running"
    alone = plan(*random_study(0))
    assert built(results["a"]) == built(results["twin"]) == built(alone) != []
    assert load_result(tmp_path / "out" / "a").cost == pytest.approx(alone.cost)
    assert isinstance(results["weak"], ppe.PlanningInfeasible)


def run_script(folder, *lines):
    imports = ("from grids import feeder, one_year", "from pp_expansion import plan_many")
    (folder / "script.py").write_text("\n".join([*imports, *lines, ""]))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.run(
        [sys.executable, folder / "script.py"], env=environment, capture_output=True, text=True
    )


@pytest.mark.long
def test_a_script_needs_no_guard(tmp_path):
    ended = run_script(tmp_path, "print(plan_many([(feeder(), one_year())], progress=False)[0].status)")
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "optimal\n", "")


@pytest.mark.long
def test_an_unguarded_script_with_a_pool_of_its_own_is_told_what_to_do(tmp_path):
    start = "multiprocessing.get_context('spawn').Process(target=print, args=['started']).start()"
    ended = run_script(tmp_path, "import multiprocessing", "plan_many([], progress=False)", start)
    assert ended.stdout == "" and ended.stderr.count('if __name__ == "__main__":') == 1
