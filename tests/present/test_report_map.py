"""The figures behind the page's map are those of runpp."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import empty_net
from meshes import THREE_WINDING, every_element
from test_plots import plan

import pp_expansion as ppe
from pp_expansion.present.folder import save_result
from pp_expansion.present.report.figures import Band
from pp_expansion.present.report.map_section import map_data

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
SCENARIOS = pd.DataFrame(
    {"hours": [100, 100], "load": [1, 0.1], "sgen": [0, 1], "max_loading_percent": [np.nan, 50]},
    ["peak", "sun"],
)


def chain(loads_mw):
    net = empty_net()
    pp.create_buses(net, len(loads_mw) + 1, 20.0, min_vm_pu=0.95, max_vm_pu=1.03)
    pp.create_ext_grid(net, 0)
    for bus, p_mw in enumerate(loads_mw, 1):
        pp.create_line(net, bus - 1, bus, 2.0, THIN, max_loading_percent=90)
        pp.create_load(net, bus, p_mw)
    return net


def growing():
    """The load overloads line 0 in the second stage, and the sun decides for line 2."""
    net = chain([3.5, 2.0, 0.5])
    pp.create_sgen(net, 3, 3.5)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 1e5)
    return net


def shown(data, grid, year):
    """Return the loadings [% of the limit] by element, the voltages [pu] and the bands, as the map reads them."""
    solved_as = next(entry["solvedAs"] for entry in data["years"] if entry["year"] == year)
    figures, branches = data["figures"][grid][solved_as], data["branches"]
    elements = zip(branches["table"], branches["index"], figures["loading"], strict=True)
    loading = {(table, index): tenths / 10 for table, index, tenths in elements if tenths is not None}
    return (
        loading,
        1 + np.array(figures["voltage"], float) / 1000,
        [Band(int(one)) for one in figures["band"]],
    )


def worst(nets):
    """Return the same from runpp, for the nets of the two SCENARIOS."""
    for net in nets:
        pp.runpp(net)
    shares = np.maximum(nets[0].res_line.loading_percent / 0.9, nets[1].res_line.loading_percent / 0.5)
    vm_pu = np.array([net.res_bus.vm_pu for net in nets])
    nearest = vm_pu[np.minimum(vm_pu - 0.95, 1.03 - vm_pu).argmin(axis=0), range(vm_pu.shape[1])]
    return {("line", line): shares[line] for line in nets[0].line.index[nets[0].line.in_service]}, nearest


@pytest.fixture(scope="module")
def grown():
    return plan(growing(), ppe.Horizon([2030, 2034], 2040, 0.05, 0.04, scenarios=SCENARIOS))


@pytest.mark.quick_for(year=[2032, 2039])
@pytest.mark.parametrize("year", [2030, 2032, 2034, 2039])
def test_the_figures_of_a_year_are_the_worst_of_runpp(grown, year):
    data = map_data(grown, year)
    today = [growing(), growing()]
    for net, (_, scenario) in zip(today, SCENARIOS.iterrows(), strict=True):
        net.load["p_mw"] *= scenario.load * 1.04 ** (year - 2030)
        net.sgen["p_mw"] *= scenario.sgen
    for grid, nets in (("plan", [grown.net(year, name) for name in SCENARIOS.index]), ("today", today)):
        (loading, vm_pu, _), (true_loading, true_vm_pu) = shown(data, grid, year), worst(nets)
        assert loading == pytest.approx(true_loading, abs=0.051)
        assert vm_pu == pytest.approx(true_vm_pu, abs=0.00051)


def test_a_replaced_line_gives_way_to_its_job(grown):
    data = map_data(grown, 2030)
    branches = pd.DataFrame(data["branches"]).query("table == 'line'")
    assert branches.states.tolist() == ["cc-", "ccc", "ccc", "--c"]
    assert branches[["job", "replaces"]].values.tolist()[-1] == [0, 0]
    assert [entry["year"] for entry in data["years"]] == list(range(2030, 2040))


def test_a_loaded_result_has_the_same_map(grown, tmp_path):
    save_result(grown, tmp_path, overwrite=False, reports=False)
    assert map_data(ppe.load_result(tmp_path), 2039) == map_data(grown, 2039)


def test_each_bus_is_held_against_its_own_limits():
    net = chain([1.0] * 5)
    pp.runpp(net)
    net.bus["min_vm_pu"] = net.res_bus.vm_pu - [0.1, 0.02, 0.005, -0.001, 0.1, 0.1]
    net.bus["max_vm_pu"] = net.res_bus.vm_pu + np.array([0.1, 0.1, 0.1, 0.1, 0.02, -0.001])
    result = ppe.evaluate(net, ppe.Horizon([2030], 2031, 0.0), [])
    assert shown(map_data(result, 2030), "plan", 2030)[2] == [
        *(Band.CLEAR, Band.NEAR_LOW, Band.CLOSE_TO_LOW),
        *(Band.TOO_LOW, Band.NEAR_HIGH, Band.TOO_HIGH),
    ]


def test_with_nothing_built_a_new_customer_has_no_supply_and_the_infeed_is_overloaded():
    net = chain([3.0])
    net.ext_grid["max_s_mva"] = 2.0
    pp.runpp(net)
    percent = 100 * np.hypot(*net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]]) / 2.0
    pp.create_load(net, pp.create_bus(net, 20.0), 1.0)
    ppe.create_candidate_line(net, 1, 2, 1.0, THIN, 5e4)
    ppe.create_candidate_substation(net, 0, 5.0, 1e5)
    data = map_data(plan(net, ppe.Horizon([2030], 2031, 0.0)), 2030)
    loading, _, bands = shown(data, "today", 2030)
    assert bands[2] == Band.NO_SUPPLY and loading["ext_grid", 0] == pytest.approx(percent, abs=0.051)
    loading, _, bands = shown(data, "plan", 2030)
    assert bands[2] != Band.NO_SUPPLY and loading["ext_grid", 0] < 100


def test_a_mesh_with_a_three_winding_transformer():
    net = every_element(3)
    net.trafo3w["max_loading_percent"] = 40.0
    net.load.loc[net.load.bus == 9, "p_mw"] = 18.0
    old = net.std_types["trafo3w"][THREE_WINDING]
    pp.create_std_type(net, old | {name: 2 * old[name] for name in old if "sn_" in name}, "big", "trafo3w")
    ppe.create_candidate_trafo3w(net, 0, "big", 1e6)
    result = plan(net, ppe.Horizon([2030], 2031, 0.0, rules=ppe.Rules(meshed=True)))
    data, planned = map_data(result, 2030), result.net(2030)
    ppe.clear_plan(net)
    for grid, solved, standing in (("plan", planned, 1), ("today", net, 0)):
        pp.runpp(solved)
        loading, vm_pu, _ = shown(data, grid, 2030)
        percent = solved.res_trafo3w.loading_percent[standing] / 0.4
        assert loading["trafo3w", standing] == pytest.approx(percent, abs=0.051)
        assert vm_pu == pytest.approx(solved.res_bus.vm_pu.to_numpy(), abs=0.00051)


def test_no_figures_are_made_up():
    collapsed = plan(chain([5000.0]), ppe.Horizon([2030], 2031, 0.0))
    assert map_data(collapsed, 2030)["figures"] == {"plan": {2030: None}, "today": {2030: None}}


def test_with_nothing_built_a_ring_that_the_plan_opens_stays_closed():
    ring = chain([1.0, 1.0])
    pp.create_switch(ring, 0, pp.create_line(ring, 0, 2, 1.0, THIN), "l")
    data = map_data(plan(ring, ppe.Horizon([2030], 2031, 0.0)), 2030)
    ppe.clear_plan(ring)
    pp.runpp(ring)
    loading, _, _ = shown(data, "today", 2030)
    assert [loading["line", line] for line in ring.line.index] == pytest.approx(
        (100 * ring.res_line.loading_percent / ring.line.max_loading_percent.fillna(100)).tolist(), abs=0.051
    )
