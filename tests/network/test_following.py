"""Candidates that follow another."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from grids import AUTO_AND_MILP, built, feeder, holds, losses_mw, plan, station
from pandapower.control import DiscreteTapControl
from pandapower.toolbox import nets_equal

import pp_expansion as ppe

METHODS = pytest.mark.parametrize("method", AUTO_AND_MILP)
STAGES = ppe.Horizon([2030, 2035, 2040], 2045, 0.1)


def with_forecast(net, *loads_mw):
    for year, p_mw in zip(STAGES.years, loads_mw, strict=True):
        ppe.set_forecast(net, "load", 0, year, p_mw)
    return net


def all_stages_hold(result):
    return all(holds(result.net(year)) for year in result.horizon.years)


@METHODS
@pytest.mark.parametrize(("at_once", "expected"), [(1300, [(2030, 0), (2040, 2)]), (1200, [(2030, 1)])])
def test_a_substation_is_built_and_later_repowered(method, at_once, expected):
    net = feeder([])
    pp.create_load(net, pp.create_bus(net, 20.0), 0.0)
    small = ppe.create_candidate_substation(net, 1, 5.0, 1000.0, min_p_mw=0)
    ppe.create_candidate_substation(net, 1, 10.0, at_once)
    ppe.create_candidate_substations(net, 1, [4.0, 2.0, 2.0], [600.0, 200.0, 200.0], follows=small)
    result = plan(with_forecast(net, 4, 4, 8.5), STAGES, method=method)
    assert built(result) == [(year, "substation", row, 1) for year, row in expected]
    assert result.cost == pytest.approx(min(at_once, 1000 + 600 / 1.1**10))
    assert result.status == "optimal"
    assert all_stages_hold(result)
    assert list(net.ext_grid.max_s_mva[1:]) == [9 if len(expected) == 2 else 10]


@METHODS
def test_a_chain_can_be_built_in_one_stage(method):
    net = feeder([6.0])
    net.ext_grid["max_s_mva"] = 2.0
    ppe.create_candidate_substations(net, 0, 1.5, [1.0, 10.0, 100.0], follows=[1, 2, None])
    result = plan(net, STAGES, method=method)
    assert result.cost == pytest.approx(111)
    assert list(net.ext_grid.max_s_mva) == [6.5]


def route_in_steps(seed):
    """A new route, and what may replace or join it later. Returns the net, and each row's circuits once built."""
    random, net = np.random.default_rng(seed), feeder([], max_i_ka=0.1)
    pp.create_load(net, pp.create_bus(net, 20.0), 0.0)
    costs = 1e5 * random.uniform(0.6, 1.4, 5) * [1, 3, 2, 0.8, 1.5]
    types, follows = ["old", "new", "new", "old", "new"], [None, None, 0, 0, 3]
    modes = [None, None, "replace", "add", None]
    ppe.create_candidate_lines(
        net, [0, 0, 1, 0, 0], [1, 1, 0, 1, 1], 1.0, types, costs, follows=follows, mode=modes
    )
    states = {
        (0,): ["old"],
        (1,): ["new"],
        (0, 2): ["new"],
        (0, 3): ["old", "old"],
        (0, 3, 4): ["old", "new"],
    }
    return with_forecast(net, *random.uniform([2, 3, 5], [3.3, 6.5, 13])), states


@pytest.mark.quick_for(seed=[0])
@pytest.mark.parametrize("seed", range(4))
def test_lines_in_steps_against_enumeration(seed):
    net, states = route_in_steps(seed)
    horizon = ppe.Horizon(STAGES.years, 2045, 0.1, loss_price_per_mwh=20)

    def losses_cost(stage, types):
        trial = feeder([], max_i_ka=0.1)
        pp.create_load(trial, pp.create_bus(trial, 20.0), net.expansion_forecast.p_mw[stage])
        pp.create_lines(trial, [0] * len(types), [1] * len(types), 1.0, types)
        annuity = sum(1.1 ** -(5 * stage + year) for year in range(1, 6))
        return 8760 * 20 * annuity * losses_mw(trial) if holds(trial) else np.inf

    running = {
        (stage, rows): losses_cost(stage, types) for stage in range(3) for rows, types in states.items()
    }
    best = min(
        sum(
            running[stage, rows]
            + net.candidate_line.cost[list(set(rows) - set(before))].sum() / 1.1 ** (5 * stage)
            for stage, (before, rows) in enumerate(itertools.pairwise([(), *steps]))
        )
        for steps in itertools.product(states, repeat=3)
        if set(steps[0]) <= set(steps[1]) <= set(steps[2])
    )
    for method in ("auto", "milp", "vnd", "benders"):
        result = plan(net, horizon, method=method, inplace=False)
        assert result.cost == pytest.approx(best, rel=1e-6), method
        assert all_stages_hold(result)
    assert result.reasons().reason.str.match("Without it|It saves").all()


def upgraded_twice():
    net = with_forecast(feeder([0.0]), 4, 12, 25)
    first = ppe.create_candidate_line_upgrade(net, 0, "old", 100.0, parallel=2, maintenance_per_year=3.0)
    ppe.create_candidate_line_upgrade(net, 0, "new", 200.0, follows=first)
    return net


def test_a_replaced_candidate_leaves_the_net_and_needs_no_more_maintenance(tmp_path):
    net, untouched = upgraded_twice(), upgraded_twice()
    result = plan(net, STAGES)
    assert built(result) == [(2035, "line", 0, 1), (2040, "line", 1, 1)]
    assert result.investments.description[1] == "type new in place of candidate_line 0"
    assert list(result.costs.maintenance) == pytest.approx(
        [0, sum(3 / 1.1**year for year in range(6, 11)), 0]
    )
    assert list(net.line.in_service) == [False, False, True]
    assert list(net.line.expansion_replaces[1:]) == [0, 1]
    result.save(tmp_path)
    assert all_stages_hold(ppe.load_result(tmp_path))
    ppe.clear_plan(net)
    assert nets_equal(net, untouched)


def test_a_lifetime_that_is_cut_short_gets_a_note():
    net = upgraded_twice()
    net.candidate_line["lifetime_years"] = 40.0
    assert any("later replaces candidate_line 0" in note for note in plan(net, STAGES).notes)


def test_a_follower_alone_cannot_be_evaluated():
    with pytest.raises(ppe.InvalidInput, match="the row that one follows"):
        ppe.evaluate(upgraded_twice(), STAGES, [{"year": 2030, "kind": "line", "candidate": 1}])


@METHODS
@pytest.mark.parametrize(("mode", "in_service"), [(None, [2]), ("add", [1, 2])])
def test_a_transformer_follows_another(method, mode, in_service):
    net = with_forecast(station(loads_mw=(0, 1, 1)), 20, 33, 50)
    first = ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 100.0, replaces=0)
    ppe.create_candidate_trafo(net, 0, 1, "63 MVA 110/20 kV", 200.0, follows=first, mode=mode)
    result = plan(net, STAGES, method=method)
    assert built(result) == [(2035, "trafo", 0, 1), (2040, "trafo", 1, 1)]
    assert list(net.trafo.index[net.trafo.in_service]) == in_service
    assert all_stages_hold(result)


def test_a_controller_goes_to_the_last_replacement_and_back():
    net = with_forecast(station(loads_mw=(0, 1, 1)), 20, 33, 50)
    controller = DiscreteTapControl(net, 0, 1.0, 1.03)
    first = ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 100.0, replaces=0)
    ppe.create_candidate_trafo(net, 0, 1, "63 MVA 110/20 kV", 200.0, follows=first)
    result = plan(net, STAGES)
    assert [result.net(year).controller.object[0].element_index for year in STAGES.years] == [0, 1, 2]
    assert result.validation.vm_error_pu.max() < 1e-6
    assert controller.element_index == 2
    ppe.clear_plan(net)
    assert controller.element_index == 0


@pytest.mark.parametrize(
    ("lines", "follows", "message"),
    [
        ([0, 0], [None, 7], "follows 7 is not in net.candidate_line"),
        ([0, 0], [1, 0], "follows leads round in a circle"),
        ([0, 1], [None, 0], "follows 0 is a row at another place"),
    ],
)
def test_faulty_rows_are_named(lines, follows, message):
    net = feeder([1.0, 1.0])
    ppe.create_candidate_line_upgrades(net, lines, "new", 1.0, follows=follows)
    with pytest.raises(ppe.InvalidInput, match=f"candidate_line.* 1.*{message}"):
        plan(net, STAGES)


def test_the_follower_of_a_hidden_row_gets_a_note():
    net = feeder([1.0])
    ppe.create_candidate_line_upgrades(net, 0, "new", 1.0, follows=[None, 0], in_service=[False, True])
    assert "candidate_line 1 is not used, because row 0, which it follows" in " ".join(
        plan(net, STAGES).notes
    )


def test_a_stored_table_may_have_columns_that_only_look_like_the_later_ones():
    net = station(loads_mw=(1, 1, 1))
    ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 100.0)
    net.candidate_trafo = net.candidate_trafo.drop(columns=["mode", "follows"]).assign(model="A", follow="up")
    assert plan(net, STAGES).cost == 0
