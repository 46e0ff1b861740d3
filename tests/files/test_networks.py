"""The study folders under networks/ hold the figures of their sources."""

import functools
from pathlib import Path

import pytest

from pp_expansion.files.study import read_study
from pp_expansion.network.kinds import candidate_kinds
from pp_expansion.network.study import read_problem

NETWORKS = Path(__file__).parents[2] / "networks"


@functools.cache
def study(name):
    return read_study(NETWORKS / name)


@pytest.mark.parametrize("name", sorted(path.parent.name for path in NETWORKS.glob("*/study.toml")))
def test_each_study_is_sound_and_described(name):
    assert read_problem(*study(name)).notes == []
    assert (NETWORKS / name / "README.md").read_text(encoding="utf-8").startswith(f"# {name}\n")


@pytest.mark.parametrize(
    ("name", "buses", "existing", "routes", "replaceable"),
    [
        ("tabares24", 24, 7, 27, 7),
        ("homeortiz24", 24, 7, 27, 7),
        ("sask24", 24, 4, 29, 2),
        ("sask138", 138, 100, 51, 12),
    ],
)
def test_published_grids(name, buses, existing, routes, replaceable):
    net, _ = study(name)
    assert net.bus.index.tolist() == list(range(1, buses + 1))
    assert len(net.line) == existing and net.line.switchable.all()
    assert (net.candidate_line.from_bus.count(), net.candidate_line.line.count()) == (2 * routes, replaceable)
    assert (net.ext_grid.min_p_mw == 0).all() and (net.candidate_substation.min_p_mw == 0).all()
    assert (net.candidate_dg.groupby("group").bus.nunique() == 1).all()


def test_tabares24():
    net, horizon = study("tabares24")
    assert net.load.p_mw.sum() == pytest.approx(0.9 * 16.64)
    assert net.expansion_forecast.query("year == 2037").p_mw.sum() == pytest.approx(0.9 * 44.02)
    assert (horizon.years, horizon.end_year) == ((2027, 2032, 2037), 2042)
    assert horizon.max_sites == {"dispatchable": 5, "capacitor": 6, "regulator": 4}
    assert len(net.candidate_regulator) == 34 and net.candidate_capacitor.constant_q.all()


def test_homeortiz24():
    net, horizon = study("homeortiz24")
    assert net.load.p_mw[1] == 4.878
    assert horizon.scenarios.groupby("block").hours.sum().tolist() == pytest.approx([350, 2650, 3900, 1860])
    assert len(horizon.scenarios) == 36
    assert horizon.scenarios.loc[1, ["load", "wind"]].tolist() == [0.8334, 0.17965]
    assert net.ext_grid.controllable.all() and net.candidate_substation.controllable.all()


def test_sask24_builds_generators_only_where_there_is_load():
    dg = study("sask24")[0].candidate_dg
    assert set(dg.bus[dg.earliest_year.notna()]) == {13, 14, 15, 16, 17, 18, 19}


def test_sask24_day_is_one_ordered_day():
    scenarios = study("sask24_day")[1].scenarios
    assert scenarios.hours.tolist() == [365] * 24 and scenarios.day.nunique() == 1
    assert scenarios[["wind", "price"]].mean().tolist() == pytest.approx([0.45, 1.0])


def test_all_assets24_offers_every_kind_of_the_papers():
    net, _ = study("all_assets24")
    others = ("switch", "trafo3w", "tap", "inverter", "station")
    assert all(len(net[table.name]) for kind, table in candidate_kinds().items() if kind not in others)
