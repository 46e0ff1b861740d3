"""The plan as GeoJSON."""

import json

import geojson
import pandapower as pp
import pandas as pd
import pytest

import pp_expansion as ppe
from pp_expansion.present import folder

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
DEGREES = [(8.0, 48.0), (8.0, 48.009), (8.0, 48.018), None]
"""A kilometre apart."""
COURSE = [(8.0, 48.0), (8.001, 48.005), (8.0, 48.009)]


def planned(places):
    """Line 0 is replaced, and a new line supplies bus 3."""
    net = pp.create_empty_network()
    for place in places:
        pp.create_bus(net, 20.0, name="Süd <script>", geodata=place)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1.0, THIN, geodata=COURSE if places is DEGREES else None)
    pp.create_line(net, 1, 2, 1.0, THIN)
    pp.create_loads(net, [1, 2, 3], [7.0, 2.0, 1.0])
    ppe.create_candidate_line_upgrade(net, 0, THICK, 1e5)
    ppe.create_candidate_line(net, 2, 3, 0.5, THIN, 4e4)
    return ppe.plan(net, ppe.Horizon([2030], 2033, 0.05, 0.02, currency="CHF"), progress=False)


def features(path):
    """Return the properties and the geometry by layer, element and index."""
    text = path.read_text(encoding="utf-8")
    assert geojson.loads(text).is_valid  # which refuses NaN too
    rows = [
        feature["properties"] | {"geometry": feature["geometry"]} for feature in json.loads(text)["features"]
    ]
    return pd.DataFrame(rows).set_index(["layer", "element", "element_index"]).sort_index()


@pytest.fixture(scope="module")
def result():
    return planned(DEGREES)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_jobs_and_the_grid_are_features_at_their_own_places(result, tmp_path):
    ppe.write_report(result, tmp_path / "plan.geojson")
    found = features(tmp_path / "plan.geojson")
    jobs = found.loc["job"].set_index("action")
    columns = ["job", "year", "kind", "std_type", "length_km", "cost", "currency", "placeholder_price"]
    assert jobs.loc["replace", columns].tolist() == ["Cable 1", 2030, "line", THICK, 1, 1e5, "CHF", False]
    assert jobs.geometry["replace"] == {"type": "LineString", "coordinates": [list(at) for at in COURSE]}
    assert "no supply" in jobs.reason["build"] and found.cost.sum() == 1.4e5
    # Bus 3 has no geodata, and gets none.
    assert jobs.geometry["build"] is None and found.geometry["grid", "bus", 3] is None
    assert found.geometry["grid", "line", 1]["coordinates"] == [[8.0, 48.009], [8.0, 48.018]]
    assert found.name["grid", "bus", 0] == "Süd <script>" and found.replaced_in["grid", "line", 0] == 2030

    pp.runpp(last := result.net(2032))
    lines, buses = found.loc["grid", "line"], found.loc["grid", "bus"]
    expected = last.res_line.loading_percent[1:].tolist()
    assert lines.max_percent_of_limit[1:].tolist() == pytest.approx(expected, abs=1e-3)
    assert buses.min_vm_pu.tolist() == pytest.approx(last.res_bus.vm_pu.tolist(), abs=1e-4)
    assert lines.max_percent_of_limit_nothing_built[0] > 100


@pytest.mark.parametrize(
    ("places", "warning"),
    [
        ([None] * 4, "no geodata"),
        ([(400e3, 5300e3 + 1000 * bus) for bus in range(4)], "not longitude and latitude"),
        ([(0.0, 10.0 * bus) for bus in range(4)], "schematic"),
    ],
)
def test_other_coordinates_are_kept_with_a_warning_and_none_are_made_up(places, warning, tmp_path):
    with pytest.warns(UserWarning, match=warning):
        ppe.write_report(planned(places), path := tmp_path / "plan.geojson")
    written = features(path).loc["grid", "bus"].geometry
    assert [geometry and tuple(geometry["coordinates"]) for geometry in written] == places
    assert warning in json.loads(path.read_text())["warnings"][0]


def test_a_result_folder_has_it_if_a_gis_can_place_it(result, tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_REPORTS", ())  # which take long to draw
    result.save(tmp_path)
    ppe.write_report(ppe.load_result(tmp_path), tmp_path / "loaded.geojson")
    assert (tmp_path / "loaded.geojson").read_text() == (tmp_path / "plan.geojson").read_text()
    planned([None] * 4).save(tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.glob("*.geojson")] == ["loaded.geojson"]
