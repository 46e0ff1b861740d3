"""Each neighbourhood of the descent, alone, mends a plan that is wrong in its way."""

import pandapower as pp
import pytest
from grids import feeder, one_year

import pp_expansion as ppe
from pp_expansion.network.study import read_problem
from pp_expansion.solve.papers.descent import Descent, Neighbourhoods, lossless_start
from pp_expansion.solve.run import Run, Settings


def descended(net, horizon, name, built=(), closed=None):
    """Return the costs before and after, from a plan with these investments and, by name, closed edges."""
    study = read_problem(net, horizon)
    run = Run(study.problem, Settings(gap=1e-6))
    start = run.untouched()
    start.units[:, list(built)] = 1
    if closed:
        start.closed[0] = [edge.name.startswith(closed) for edge in study.grid.edges]
    run.offer(before := run.flow.run(start))
    Descent(run).descend([getattr(Neighbourhoods(run), name)])
    assert before.is_valid and run.best.is_valid
    return before.cost, run.best.cost


def village_with_routes():
    """Bus 3 can be fed from any other, at 300, 200 or 100."""
    net = feeder([1.0, 1.0])
    pp.create_load(net, pp.create_bus(net, 20.0), 1.0)
    ppe.create_candidate_lines(net, [0, 1, 2], 3, 1.0, "old", [300.0, 200.0, 100.0])
    return net


@pytest.mark.parametrize("name", ["loops", "branches"])
def test_a_dear_route_gives_way_to_a_cheap_one(name):
    closed = ("ext_grid", "line", "candidate_line 0")
    assert descended(village_with_routes(), one_year(), name, [0], closed) == pytest.approx((300, 100))


def test_a_generator_of_one_kind_gives_way_to_a_device_of_another():
    net = feeder([7.5], r_ohm=1e-3, x_ohm=1e-3)
    ppe.create_candidate_dg(net, 1, 1.0, 500.0, "dispatchable")
    ppe.create_candidate_storage(net, 1, 1.0, 4.0, 200.0)
    assert descended(net, one_year({"hours": [0]}), "devices", [0]) == pytest.approx((500, 200))


def test_a_substation_gets_the_size_that_it_needs():
    net = feeder([6.0])
    net.ext_grid["max_s_mva"] = 4.0
    ppe.create_candidate_substations(net, 0, [10.0, 3.0, 1.0], [900.0, 400.0, 100.0])
    assert descended(net, one_year(), "sizes", [0]) == pytest.approx((900, 400))


def site_behind_a_route(cost):
    """A second substation halves the load of the first, and so saves 8,760 times 18."""
    net = feeder([3.0, 3.0], r_ohm=0.02, x_ohm=0.02)
    net.line["switchable"] = True
    site = pp.create_bus(net, 20.0)
    ppe.create_candidate_line(net, 2, site, 1.0, "old", 100.0)
    ppe.create_candidate_substation(net, site, 10.0, cost)
    return net, one_year(substation_cost_per_mva2h=1)


def test_a_substation_is_built_with_its_line():
    costs = descended(*site_behind_a_route(1000.0), "new_substations")
    assert costs == pytest.approx((8760 * 36, 8760 * 18 + 1100), rel=1e-3)


def test_a_substation_is_dropped_with_its_line():
    closed = ("ext_grid", "line 0", "candidate")
    costs = descended(*site_behind_a_route(2e5), "fewer_substations", [0, 1], closed)
    assert costs == pytest.approx((8760 * 18 + 200_100, 8760 * 36), rel=1e-3)


def test_the_start_sees_ratings_but_no_losses_or_voltages():
    net = feeder([4.0, 4.0], r_ohm=20.0)
    ppe.create_candidate_line_upgrades(net, [0, 1], "new", 100.0)
    start = lossless_start(Run(read_problem(net, one_year(loss_price_per_mwh=1000)).problem))
    assert start.units.tolist() == [[1, 0]]
