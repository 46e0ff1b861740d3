"""The plots show the plan's own numbers, and stay legible."""

import dataclasses
import itertools
import json

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import empty_net, station
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from meshes import THREE_WINDING, every_element
from pandapower.control import DiscreteTapControl
from scipy.spatial import KDTree

import pp_expansion as ppe
from pp_expansion.present import plotting
from pp_expansion.present.plotting.flows import before_and_after
from pp_expansion.present.plotting.layout import stress_layout

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
PLOTS = [getattr(plotting, name) for name in plotting.__all__ if name != "plot_hosting_capacity"]
NOT_MATH = r"$\nothing{$ _x"


def chain(loads_mw, geodata=False):
    """A 20 kV feeder whose thin cables carry 8.7 MVA."""
    net = empty_net()
    for bus in range(len(loads_mw) + 1):
        pp.create_bus(net, 20.0, geodata=(100.0 * bus, 50.0 * (bus % 2)) if geodata else None)
    pp.create_ext_grid(net, 0)
    for bus, p_mw in enumerate(loads_mw, 1):
        pp.create_line(net, bus - 1, bus, 1.0, THIN)
        pp.create_load(net, bus, p_mw)
    return net


def plan(net, horizon):
    try:
        return ppe.plan(net, horizon, progress=False)
    except (ppe.PlanningInfeasible, ppe.NoPlanFound) as error:
        return error.result


def one_year(**fields):
    return ppe.Horizon([2030], 2031, 0.0, **fields)


def fresh():
    return Figure((8, 6), layout="constrained").add_subplot()


def artist(ax, label):
    return next(child for child in ax.get_children() if child.get_label() == label)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def grown():
    """Line 0 is replaced in 2030. In 2035 bus 4 gets a load and a line, and bus 2 a generator."""
    net = chain([5.0, 2.0, 2.5])
    new = pp.create_bus(net, 20.0)
    ppe.set_forecast(net, "load", pp.create_load(net, new, 0.0), 2035, 1.0, 0.0)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 1e5, name="North")
    ppe.create_candidate_line(net, 3, new, 1.0, THIN, 5e4)
    ppe.create_candidate_dg(net, 2, 0.5, 2e4, "pv", name=NOT_MATH, must_build=True, earliest_year=2035)
    scenarios = pd.DataFrame({"hours": [760, 8000], "load": [1, 0.4]}, [NOT_MATH, "night"])
    return plan(net, ppe.Horizon([2030, 2035], 2040, 0.05, energy_price_per_mwh=50, scenarios=scenarios))


@pytest.fixture(scope="module")
def stored():
    """A battery must shave the last of three two-hour steps."""
    net = chain([9.2], geodata=True)
    ppe.create_candidate_storage(net, 1, 1.0, 4.0, 1e5, charge_efficiency=0.8, min_soc_percent=10)
    day = pd.DataFrame({"hours": 2920, "load": [0.5, 0.6, 1], "day": "a", "duration_h": 2.0})
    return plan(net, one_year(energy_price_per_mwh=50, scenarios=day))


@pytest.fixture(scope="module")
def idle():
    return plan(chain([1.0]), one_year())


@pytest.fixture(scope="module")
def overloaded():
    return plan(chain([6.0, 4.0]), one_year())


@pytest.fixture(scope="module")
def collapsed():
    return plan(chain([5000.0]), one_year(loss_price_per_mwh=50))


def mesh():
    """The three-winding transformer is beyond its limit, and the other one has a tap changer."""
    net = every_element(3)
    net.trafo3w["max_loading_percent"], net.trafo["oltc"] = 40.0, True
    net.load.loc[net.load.bus == 9, "p_mw"] = 18.0
    old = net.std_types["trafo3w"][THREE_WINDING]
    pp.create_std_type(net, old | {name: 2 * old[name] for name in old if "sn_" in name}, "big", "trafo3w")
    ppe.create_candidate_trafo3w(net, 0, "big", 1e6)
    return net


@pytest.fixture(scope="module")
def meshed():
    return plan(mesh(), one_year(rules=ppe.Rules(meshed=True)))


@pytest.mark.quick_for(name=["grown", "stored", "collapsed"])
@pytest.mark.parametrize("name", ["grown", "stored", "idle", "overloaded", "collapsed"])
def test_every_plot_shows_something_and_no_texts_overlap(name, request):
    result = request.getfixturevalue(name)
    for plot in PLOTS:
        ax = fresh()
        assert plot(result, ax=ax) is ax
        ax.figure.draw_without_rendering()
        assert ax.has_data() or ax.texts[0].get_text().endswith("."), plot.__name__
        texts = [*ax.texts, *(child for child in ax.get_children() if isinstance(child, Text))]
        texts += ax.get_legend().get_texts() if ax.get_legend() else []
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
            texts += [axis.label, *(label for at, label in ticks if low <= at <= high)]
        boxes = [(text.get_text(), text.get_window_extent()) for text in set(texts) if text.get_text()]
        for text, box in boxes:
            assert all(ax.figure.bbox.contains(*corner) for corner in box.corners()), (plot.__name__, text)
        for (one, box), (other, other_box) in itertools.combinations(boxes, 2):
            assert not box.overlaps(other_box), (plot.__name__, one, other)


def test_the_map_tells_old_new_and_replaced_apart_and_keeps_its_layout(grown):
    early, late = (plotting.plot_grid(grown, year, ax=fresh()) for year in (2030, 2037))
    replaced, new = grown.investments.query("kind == 'line'").element_index
    assert artist(late, "existing line").indices.tolist() == [1, 2]
    assert artist(late, "replaced line").indices.tolist() == [replaced]
    assert artist(late, "new line").indices.tolist() == [new]
    assert {"new line", "new generator", "built in 2035"} == set(legend(late)) - set(legend(early))
    places = [{text.get_text(): text.get_position() for text in ax.texts} for ax in (early, late)]
    assert places[0] == places[1] and len(set(places[0].values())) == 5
    assert tuple(artist(late, "new generator").get_xydata()[0]) == places[1]["2"]


def test_the_map_shows_what_the_plan_switches():
    net = chain([5.0, 2.0, 4.0])
    tie = pp.create_line(net, 0, 3, 1.0, THIN)
    pp.create_switch(net, 0, tie, "l", closed=False)
    pp.create_switch(net, 2, 2, "l")
    ax = plotting.plot_grid(plan(net, one_year()), ax=fresh())
    assert artist(ax, "open line").indices.tolist() == [2]
    for label, line in (("opened by the plan", artist(ax, "open line")), ("closed by the plan", None)):
        route = (line or artist(ax, "existing line")).get_segments()[-1]
        assert artist(ax, label).get_xydata()[0] == pytest.approx(route.mean(axis=0))


def test_the_map_of_an_invalid_plan_shows_the_fault(overloaded, collapsed):
    assert overloaded.status == collapsed.status == "invalid"
    assert artist(plotting.plot_grid(overloaded, ax=fresh()), "overloaded line").indices.tolist() == [0]
    assert "does not converge" in plotting.plot_grid(collapsed, ax=fresh()).get_title("left")


def test_geodata_is_kept_and_its_gaps_are_filled():
    net = chain([1.0, 1.0, 1.0], geodata=True)
    net.bus.at[2, "geo"] = None
    net.line.at[0, "geo"] = json.dumps({"type": "LineString", "coordinates": [[0, 0], [0, 50], [100, 50]]})
    ax = plotting.plot_grid(plan(net, one_year()), ax=fresh())
    routes = [route.tolist() for route in artist(ax, "existing line").get_segments()]
    assert routes == [[[0, 0], [0, 50], [100, 50]], [[100, 50], [200, 50]], [[200, 50], [300, 50]]]


@pytest.mark.parametrize(
    "graph", [nx.random_labeled_tree(1000, seed=1), nx.cycle_graph(40), nx.path_graph(3)]
)
def test_the_automatic_layout_spreads_the_buses_and_keeps_lines_short(graph):
    places = stress_layout(graph)
    points = np.array(list(places.values()))
    assert np.median(KDTree(points).query(points, 2)[0][:, 1]) > 0.4
    assert max(np.hypot(*(places[one] - places[other])) for one, other in graph.edges) < 3
    assert np.array_equal(points, list(stress_layout(graph).values()))


def test_before_and_after_are_the_power_flows_of_that_year(grown):
    before, after = chain([5.0, 2.0, 2.5]), grown.net(2035)
    for net in (before, after):
        pp.runpp(net)
    ax = plotting.plot_voltages(grown, ax=fresh())
    assert artist(ax, "nothing built").get_ydata() == pytest.approx(before.res_bus.vm_pu.values)
    assert artist(ax, "with the plan").get_ydata() == pytest.approx(after.res_bus.vm_pu.values)
    assert artist(ax, "with the plan").get_xdata().tolist() == [0, 1, 2, 3, 4]
    assert "nothing built: 1 bus without supply" in legend(ax)

    ax = plotting.plot_loading(grown, ax=fresh())
    assert ax.get_yticklabels()[0].get_text() == "line 0 (replaced)"
    successor = grown.investments.element_index[0]
    expected = [before.res_line.loading_percent[0], after.res_line.loading_percent[successor]]
    assert [bars[0].get_width() for bars in ax.containers] == pytest.approx(expected)
    assert legend(ax)[:2] == [
        "nothing built: 1 line overloaded, 1 bus without supply",
        "with the plan: no overload",
    ]


def test_with_nothing_built_the_taps_serve_todays_grid_and_not_the_plan():
    net = station(vm_pu=1.0, loads_mw=(2, 2, 6), band=(0.98, 1.06), oltc=True)
    net.line["length_km"] = 5.0
    ppe.create_candidate_line_upgrades(
        net, [0, 1], "NA2XS2Y 1x240 RM/25 12/20 kV", 1.0, parallel=3, must_build=True
    )
    result = ppe.plan(net, one_year(), inplace=False, progress=False)
    before, after = before_and_after(result)
    assert ppe.check_limits(net, one_year()).empty
    assert before.broken.empty

    net.trafo["tap_pos"] = after.net.trafo.tap_pos
    pp.runpp(net)
    assert net.res_bus.vm_pu.min() < 0.98 <= before.net.res_bus.vm_pu.min()


def test_a_mesh_with_a_three_winding_transformer(meshed):
    ax = plotting.plot_grid(meshed, ax=fresh())
    at = {int(text.get_text()): np.array(text.get_position()) for text in ax.texts}
    assert artist(ax, "replaced three-winding transformer").get_xydata()[0] == pytest.approx(
        (at[3] + at[8] + at[9]) / 3
    )
    assert artist(ax, "impedance").get_segments()[0].sum(axis=0) == pytest.approx(at[1] + at[3])
    assert artist(ax, "infeed").get_xydata() == pytest.approx(np.array([at[0], at[4]]))
    assert "voltage-holding generator" in legend(ax) and "existing three-winding transformer" not in legend(
        ax
    )

    today = mesh()
    today.trafo["tap_pos"] = meshed.net(2030).trafo.tap_pos
    pp.runpp(today)
    ax = plotting.plot_loading(meshed, ax=fresh())
    assert ax.get_yticklabels()[0].get_text() == "trafo3w 0 (replaced)"
    assert ax.containers[0][0].get_width() == pytest.approx(today.res_trafo3w.loading_percent[0])
    assert legend(ax)[0] == "nothing built: 1 transformer overloaded"
    assert "closes a loop" in legend(plotting.plot_voltages(meshed, ax=fresh()))


def test_a_station_with_a_slack_gen_a_controller_and_a_line_of_no_length():
    net = station(loads_mw=(24, 3, 2))
    net.ext_grid = net.ext_grid.iloc[:0]
    pp.create_gen(net, 0, 0.0, 1.0, slack=True)
    spare = pp.create_transformer(net, 0, pp.create_bus(net, 20.0), "25 MVA 110/20 kV")
    pp.create_switches(net, [1, 4], [4, spare], ["b", "t"], closed=False, switchable=True)
    net.line.loc[1, "length_km"] = 0.0
    DiscreteTapControl(net, 0, 0.99, 1.02)
    result = plan(net, one_year())
    ax = plotting.plot_grid(result, ax=fresh())
    at = {int(text.get_text()): np.array(text.get_position()) for text in ax.texts}
    for name, bus in (("bus switch", 1), ("transformer", 0)):
        assert artist(ax, f"{name} closed by the plan").get_xydata()[0] == pytest.approx(
            (at[bus] + at[4]) / 2
        )
    busbar = artist(plotting.plot_voltages(result, ax=fresh()), "nothing built").get_ydata()[1]
    assert 0.99 <= busbar <= 1.02


def test_with_three_phase_the_worst_phase_is_shown():
    net = chain([1.0])
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 1000.0, 0.1, 1.0, 0.1
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 1.2, 0.5, 100.0
    pp.create_asymmetric_load(net, 1, p_b_mw=3.0)
    result = plan(net, one_year(rules=ppe.Rules(three_phase=True, max_unbalance_percent=0.1)))
    pp.runpp_3ph(net)
    ax = plotting.plot_loading(result, ax=fresh())
    assert ax.containers[0][0].get_width() == pytest.approx(net.res_line_3ph.loading_b_percent[0])
    assert "worst phase" in ax.get_xlabel()
    ax = plotting.plot_voltages(result, ax=fresh())
    assert artist(ax, "nothing built").get_ydata()[1] == pytest.approx(net.res_bus_3ph.vm_b_pu[1])
    assert {"overloaded line in a phase", "too much unbalance"} <= set(
        legend(plotting.plot_grid(result, ax=fresh()))
    )


def test_the_default_scenario_is_peak_generation_where_that_is_the_trouble():
    net = chain([2.0])
    pp.create_sgen(net, 1, 10.0)
    ppe.create_candidate_line_upgrade(net, 0, THICK, 1e5)
    scenarios = pd.DataFrame({"hours": 0, "load": [1, 0.1], "sgen": [0, 1]}, ["dark", "sunny"])
    ax = plotting.plot_loading(plan(net, one_year(scenarios=scenarios)), ax=fresh())
    assert "sunny" in ax.get_title("left") and "nothing built: 1 line overloaded" in legend(ax)


def test_a_grid_that_collapses_with_nothing_built_is_said_to():
    net = chain([5000.0])
    ppe.create_candidate_substation(net, 1, 6000, 1e6)
    net.line["switchable"] = True
    result = plan(net, one_year())
    for plot in (plotting.plot_voltages, plotting.plot_loading):
        ax = plot(result, ax=fresh())
        assert ax.has_data() and "nothing built: the power flow does not converge" in legend(ax)


def test_costs_add_up_and_the_search_ends_at_the_result(grown):
    bars = plotting.plot_costs(grown, ax=fresh()).containers
    assert [sum(bar.get_width() for bar in stage) for stage in bars] == pytest.approx(list(grown.costs.total))
    ax = plotting.plot_convergence(grown, ax=fresh())
    assert artist(ax, "best plan").get_ydata()[-1] == pytest.approx(grown.cost, rel=1e-4)
    assert artist(ax, "proven lower bound").get_ydata()[-1] == pytest.approx(grown.bound, rel=1e-4)


def test_the_timeline_groups_what_would_not_fit(grown):
    ax = plotting.plot_timeline(grown, ax=fresh())
    assert [bar.get_x() for bar in ax.patches] == [2030, 2035, 2035]
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels[0].endswith("in place of line 0") and NOT_MATH.replace("$", r"\$") in labels[2]
    many = dataclasses.replace(grown, investments=pd.concat([grown.investments] * 40, ignore_index=True))
    ax = plotting.plot_timeline(many, ax=fresh())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["40 lines", "40 lines", "40 generators"]
    assert [text.get_text() for text in ax.texts] == ["4 M", "2 M", "800 k"]


def test_the_state_of_charge_follows_the_dispatch_and_its_efficiencies(stored):
    ax = plotting.plot_dispatch(stored, ax=fresh())
    p_mw = stored.dispatch.p_mw.to_numpy()
    assert p_mw[2] > 0.4
    assert sum(np.array([bar.get_height() for bar in bars]) for bars in ax.containers) == pytest.approx(p_mw)
    percent = artist(ax.figure.axes[1], "state of charge").get_ydata()
    assert np.diff(percent) == pytest.approx(-np.where(p_mw > 0, p_mw / 0.95, p_mw * 0.8) * 2 / 4 * 100)
    assert (percent[0], percent[-1]) == pytest.approx((10, 10), abs=1e-3)


def test_nothing_to_show_is_said_in_words(idle):
    plots = (plotting.plot_timeline, plotting.plot_costs, plotting.plot_dispatch)
    assert [plot(idle, ax=fresh()).texts[0].get_text() for plot in plots] == [
        "Nothing is built.",
        "The plan costs nothing.",
        "Nothing is dispatched in 2030.",
    ]


def test_without_axes_a_plot_opens_one_figure(grown):
    pyplot.switch_backend("agg")
    for plot in PLOTS:
        figure = plot(grown).figure
        assert pyplot.get_fignums() == [figure.number]
        pyplot.close(figure)


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plotting.plot_grid, {"year": 2040}, "from 2030 to 2039"),
        (plotting.plot_loading, {"year": "2030"}, "from 2030 to 2039"),
        (plotting.plot_voltages, {"scenario": "nigth"}, 'Did you mean "night"'),
        (plotting.plot_dispatch, {"year": 2031}, "2030, 2035"),
    ],
)
def test_a_wrong_year_or_scenario_is_named(grown, plot, options, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        plot(grown, **options)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("plot", PLOTS)
def test_a_net_is_no_result(plot):
    with pytest.raises(ppe.InvalidInput, match="must be the Result"):
        plot({"bus": []})
