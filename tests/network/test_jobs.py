"""Jobs of several lines, the projects of a result, and how generate_candidates makes an offer complete."""

import copy
import itertools
import json

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from grids import AUTO_AND_MILP, THIN, built, feeder, holds, losses_mw, one_year, plan, solved, street

import pp_expansion as ppe
from pp_expansion.app.cli import main

NEW_COLUMNS = ["job_cost", "trench_share", "lead_time_years", "power_factor", "control"]


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("method", AUTO_AND_MILP)
def test_overlapping_jobs_equal_enumeration(seed, method):
    random = np.random.default_rng(seed)
    net = feeder(random.uniform(0.8, 1.6, 5), r_ohm=1.5)
    net.bus["min_vm_pu"] = 1 - random.uniform(0.55, 0.9) * (1 - solved(net).res_bus.vm_pu.min())
    jobs = [[0, 1], [1, 2, 3], [3, 4], [2], [0, 1, 2, 3, 4]]
    prices, costs = [random.uniform(1, 3, len(job)) * 1e4 for job in jobs], []
    for chosen in itertools.product((False, True), repeat=len(jobs)):
        lines = [line for job in itertools.compress(jobs, chosen) for line in job]
        trial = copy.deepcopy(net)
        trial.line.loc[lines, ["r_ohm_per_km", "x_ohm_per_km"]] /= 4
        if len(set(lines)) == len(lines) and holds(trial):
            costs.append(sum(map(sum, itertools.compress(prices, chosen))) + 8760 * 20 * losses_mw(trial))
    for number, (job, price) in enumerate(zip(jobs, prices, strict=True)):
        ppe.create_candidate_line_upgrades(net, job, "new", price, job=f"job {number}")
    result = plan(net, one_year(loss_price_per_mwh=20), method=method)
    assert result.cost == pytest.approx(min(costs), rel=1e-6) and result.status == "optimal"


def two_jobs():
    net = feeder((0.5, 0.5, 6.0, 0.5))
    ppe.create_candidate_line_upgrades(
        net, [0, 1, 2], "new", [10, 20, 30], job="main road", maintenance_per_year=1
    )
    ppe.create_candidate_line_upgrade(net, 3, "new", 5)
    return net


def test_a_job_is_one_project_and_a_row_for_each_line(tmp_path):
    net = two_jobs()
    plan(net, one_year()).save(tmp_path)
    result = ppe.load_result(tmp_path)
    assert result.investments[["candidate", "cost", "element_index"]].values.tolist() == [
        [0, 10, 4],
        [1, 20, 5],
        [2, 30, 6],
    ]
    assert result.projects.drop(columns="description").values.tolist() == [
        ["Cable 1", 2030, "bus 0 to bus 3", 3.0, 60, 60, (0, 1, 2), ()]
    ]
    assert (
        result.cost == 63 and "Cable 1" in str(result) and "Cable 1" in (tmp_path / "report.html").read_text()
    )
    assert result.reasons().reason.nunique() == 1


def test_one_row_of_a_job_stands_for_all_in_evaluate():
    rows = [{"year": 2030, "kind": "line", "candidate": 1}]
    assert len(ppe.evaluate(two_jobs(), one_year(), rows).investments) == 3
    with pytest.raises(ppe.InvalidInput, match='not that of the other rows of job "main road"'):
        ppe.evaluate(two_jobs(), ppe.Horizon([2030, 2031], 2032, 0.0), [*rows, rows[0] | {"year": 2031}])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("in_service", False, "in_service differs from that of row 0"),
        ("line", 0, "another row between the same"),
    ],
)
def test_a_faulty_job_is_named(column, value, message):
    net = two_jobs()
    net.candidate_line = net.candidate_line.drop(columns="anchor")
    net.candidate_line.loc[1, column] = value
    with pytest.raises(ppe.InvalidInput, match=message):
        plan(net, one_year())


def test_a_street_gets_one_cable_of_one_size():
    net, horizon = pn.kb_extrem_landnetz_freileitung(), ppe.Horizon([2027], 2042, 0.05, 0.03)
    ppe.generate_candidates(net, horizon, measures=["larger_line", "parallel_line", "larger_trafo"])
    result = plan(net, horizon, gap=0.01)
    cables = result.projects[result.projects.length_km > 0]
    assert net.line.std_type[net.line.expansion_year.notna()].nunique() == 1 and holds(result.net(2041))
    assert len(cables) == 1 and cables.length_km.min() >= 0.03


def test_a_job_pays_its_fixed_cost_and_its_trench_once():
    net = street(3, 0.15, 0.02)
    ppe.generate_candidates(net, one_year(), measures=["larger_line", "larger_trafo"])
    per_km = ppe.default_catalogue().set_index("name").cost
    for _, job in net.candidate_line.groupby("job"):
        circuits, price = job.parallel.iloc[0], per_km[job.std_type.iloc[0]]
        assert job.cost.sum() == pytest.approx(
            2000 + 0.02 * len(job) * price * (1 + 0.4 * (circuits - 1)), abs=0.02
        )
    assert net.candidate_line.parallel.max() > 1 and net.candidate_line.job.notna().all()


def test_a_catalogue_without_the_new_columns_prices_by_the_circuit():
    catalogue = (
        ppe.default_catalogue().drop(columns=NEW_COLUMNS).query("element in ('line', 'trafo', 'switch')")
    )
    net = street(3, 0.15, 0.02)
    ppe.generate_candidates(net, one_year(), catalogue)
    rows = net.candidate_line
    km = rows.length_km.fillna(0.02)
    assert rows.cost.tolist() == pytest.approx(
        (km * rows.parallel * rows.std_type.map(catalogue.set_index("name").cost)).tolist()
    )
    assert rows.job.isna().all() and "candidate_tap" not in net


def test_a_house_connection_ends_no_run_and_a_side_street_does():
    net = street(6, 0.022, 0.02)
    for bus in (2, 3, 4, 5, 6):
        pp.create_line(net, bus, pp.create_bus(net, 0.4), 0.01, "NAYY 4x120 SE")
    pp.create_line(
        net, net.bus.index[-3], pp.create_bus(net, 0.4), 0.01, "NAYY 4x120 SE"
    )  # on from that of bus 4
    net.load.loc[5, "p_mw"] = 0.11
    ppe.generate_candidates(net, one_year(), measures=["parallel_line", "larger_trafo"])
    assert {tuple(job) for _, job in net.candidate_line.groupby("job").line} == {(0, 1, 2), (3, 4, 5)}


def test_one_transformer_of_the_right_size_is_offered():
    net, horizon = street(p_mw=0.12), ppe.Horizon([2030], 2040, 0.05, 0.03)
    ppe.generate_candidates(net, horizon)
    planned = plan(net, horizon, method="tabu").net(2039)
    assert (planned.trafo.sn_mva * planned.trafo.parallel)[planned.trafo.in_service].sum() <= 2.0


def test_every_larger_size_and_only_equal_twins_are_offered():
    net = street(1, 0.42, 0.005, "NAYY 4x150 SE")
    net.line["parallel"] = 3
    net.trafo["sn_mva"] = 0.315
    ppe.generate_candidates(net, one_year())
    rows = net.candidate_trafo
    sizes = rows.std_type.map(lambda name: net.std_types["trafo"][name]["sn_mva"]).groupby(rows.name).agg(set)
    assert sizes["generated: parallel_trafo"] == {0.315}
    assert sizes["generated: larger_trafo"] == {0.63, 1.0, 1.6}
    both = [
        {"year": 2030, "kind": "trafo", "candidate": index} for index in rows.groupby("name").head(1).index
    ]
    with pytest.raises(ppe.InvalidInput, match="cannot stand together"):
        ppe.evaluate(net, one_year(), both)


@pytest.mark.quick_for(loss_price=[100])
@pytest.mark.parametrize("loss_price", [0, 100, 400])
def test_the_plan_does_not_lean_on_the_edge_of_the_offer(loss_price):
    net, horizon = street(6, 0.022, 0.05), ppe.Horizon([2030], 2050, 0.05, loss_price_per_mwh=loss_price)
    ppe.generate_candidates(net, horizon, measures=["parallel_line"])
    rows = net.candidate_line
    r_ohm = rows.std_type.map(lambda name: net.std_types["line"][name]["r_ohm_per_km"]) / rows.parallel
    chosen = plan(net, horizon, inplace=False).investments.candidate
    assert len(chosen) and r_ohm.min() < r_ohm[chosen].min()
    lengths = rows.groupby("job").size()
    assert len(chosen) == 6 or lengths.max() > len(chosen)


def corner():
    """An LV feeder of three lines round a block of 100 m, overloaded by its last home."""
    net = street(3, 0.002, 0.1)
    net.load.loc[2, "p_mw"] = 0.11
    places = [(0, 0), (0, 0), (100, 0), (100, 100), (0, 100)]
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [4e5 + x, 5e6 + y]}) for x, y in places]
    net.line["switchable"] = [False, False, True]
    return net


def split_of(net, **options):
    ppe.generate_candidates(net, one_year(), **options)
    row = net.candidate_line[net.candidate_line.name == "generated: split"].iloc[0]
    return row.length_km, (np.array(json.loads(row.course)["coordinates"]) - (4e5, 5e6)).round(6)


def test_a_split_goes_round_the_block():
    km, points = split_of(corner())
    assert km == 0.3 and points.tolist() == [[0, 0], [100, 0], [100, 100], [0, 100]]


LANE = [(4e5, 5e6), (4e5 - 30, 5e6 + 40), (4e5 - 30, 5e6 + 60), (4e5, 5e6 + 100)]


def as_graph():
    graph = nx.path_graph(len(LANE))
    nx.set_node_attributes(graph, {at: {"x": x, "y": y} for at, (x, y) in enumerate(LANE)})
    return graph


@pytest.mark.parametrize(
    "streets",
    [
        [LANE],
        as_graph(),
        {
            "type": "FeatureCollection",
            "features": [{"type": "Feature", "geometry": {"type": "LineString", "coordinates": LANE}}],
        },
    ],
    ids=["points", "graph", "geojson"],
)
def test_a_split_takes_the_users_lane(streets):
    net = corner()
    km, points = split_of(net, streets=streets)
    assert km == pytest.approx(0.12) and [-30, 40] in points.tolist()
    plan(net, one_year())
    assert np.array(json.loads(net.line.geo.iloc[-1])["coordinates"]) - (4e5, 5e6) == pytest.approx(points)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"streets": [[(7.0, 48.0), (7.1, 48.0)]]}, "none comes near a bus"),
        ({"streets": [[(4e5, 5e6)]]}, "line 0 needs two or more points"),
        ({"streets": 3}, "has no line"),
        ({"streets": "missing.geojson"}, "cannot be read as GeoJSON"),
        ({"sites": [99]}, "bus 99 must be in net.bus"),
        ({"sites": [3]}, "no substation for bus 3"),
    ],
)
def test_faulty_streets_and_sites_are_named(options, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        ppe.generate_candidates(corner(), one_year(), **options)


def test_a_long_heavy_street_gets_a_second_station():
    net = street(8, 0.045, 0.2, "NAYY 4x150 SE")
    catalogue = ppe.default_catalogue()
    catalogue.loc[catalogue.name == "20 kV cable 150 Al", "cost"] = 30e3  # ploughed in
    ppe.generate_candidates(net, one_year(), catalogue)
    result = plan(net, one_year(), method="tabu", inplace=False)
    wires = plan(net, one_year(), method="tabu", candidates=["line", "trafo", "tap", "switch"])
    assert "station" in set(result.investments.kind) and holds(result.net(2030)) and result.cost < wires.cost


@pytest.mark.filterwarnings("ignore:With today's switch states")
def test_a_site_gets_a_primary_substation_and_its_line():
    net = feeder((3.0, 3.0))
    net.ext_grid["max_s_mva"] = 4.0
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [4e5 + x, 5e6]}) for x in (0, 1000, 2000)]
    site = pp.create_bus(net, 20.0, geodata=(4e5 + 2000, 5e6 + 500))
    ppe.generate_candidates(net, one_year(), sites=[site])
    result = plan(net, one_year())
    assert result.investments.cost.sum() == 8e3 + (5e3 + 0.65 * 100e3) + 3e6 and holds(result.net(2030))


def test_a_stale_offer_is_noticed_and_the_command_line_renews_it(tmp_path, capsys):
    net = feeder((5.0,))
    ppe.create_candidate_line(net, 0, 1, 9.0, THIN, 1e7, name="mine")
    horizon = ppe.Horizon([2030], 2035, 0.05, scenarios=pd.DataFrame({"hours": [0], "load": [1 / 3]}))
    ppe.generate_candidates(net, horizon)
    ppe.write_study(net, horizon, tmp_path)
    assert main(["check", str(tmp_path)]) == 0 and "sized before" not in capsys.readouterr().out

    (tmp_path / "scenarios.csv").write_text("hours,load\n0,4\n")
    settings = (tmp_path / "study.toml").read_text() + "# my remark\n"
    (tmp_path / "study.toml").write_text(settings)
    assert main(["plan", str(tmp_path), "--quiet"]) == 1
    assert "sized before the scenarios changed" in capsys.readouterr().err
    assert main(["generate", str(tmp_path), "--measures", "parallel_line"]) == 0
    net, horizon = ppe.read_study(tmp_path)
    result = plan(net, horizon)
    assert built(result) and not any("sized before" in note for note in result.notes)
    assert net.candidate_line.name.iloc[0] == "mine" and (tmp_path / "study.toml").read_text() == settings
    net.load["p_mw"] = 4.0
    assert any("before the demand changed" in note for note in plan(net, horizon).notes)
