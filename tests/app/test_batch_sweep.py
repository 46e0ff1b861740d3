"""sweep and plot_sweep, on a feeder whose plans can be worked out by hand."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pytest
from grids import feeder, one_year, two_bus_loss_mw
from matplotlib.figure import Figure

import pp_expansion as ppe
from pp_expansion.app.batch import plot_sweep, sweep


def overloaded():
    """Line 0 must be replaced. Line 1 needs that too, or a generator behind it."""
    net = feeder([5.0, 8.0])
    ppe.create_candidate_line_upgrades(net, [0, 1], "new", 100.0)
    ppe.create_candidate_dg(net, 2, 2.0, 500.0, "dispatchable")
    return net


def run(net, horizon, parameter, values):
    with ThreadPoolExecutor(1) as executor:
        return sweep(net, horizon, parameter, values, executor=executor, progress=False)


@pytest.fixture(scope="module")
def budgets():
    return run(overloaded(), one_year(), "budget", [None, {2030: 300}, 50])


def test_a_column_is_replaced_and_common_investments_are_found():
    net = overloaded()
    before = pp.to_json(net)
    prices = run(net, one_year(), "candidate_dg.cost", np.array([150, 40]))
    assert prices.summary[["value", "cost", "investment"]].to_numpy().tolist() == [
        [150, 200, 200],
        [40, 140, 140],
    ]
    assert prices.investments.drop(columns="description").to_dict("index") == {
        ("line", 0): {"in_every_plan": True, 150: 1, 40: 1},
        ("line", 1): {"in_every_plan": False, 150: 1, 40: 0},
        ("dg", 0): {"in_every_plan": False, 150: 0, 40: 1},
    }
    assert prices.results[40].cost == 140 and pp.to_json(net) == before
    ax = plot_sweep(prices, Figure().subplots())
    assert ax.lines[0].get_xydata().tolist() == [[40, 140], [150, 200]]
    assert ax.get_xlabel() == "candidate_dg.cost"


def test_a_rule_is_swept():
    net = feeder([4.0, 4.0])  # a line carries 6.9 MVA, and only line 2 has a switch
    pp.create_switch(net, 2, pp.create_line(net, 0, 2, 1.0, "old"), "l")
    ppe.create_candidate_line_upgrade(net, 0, "new", 100.0)
    rings = run(net, one_year(), "rules.meshed", [False, True])
    assert rings.summary.cost.tolist() == [100, 0]
    assert rings.results[True].horizon.rules.meshed and rings.investments[False].tolist() == [1]
    assert [label.get_text() for label in plot_sweep(rings, Figure().subplots()).get_xticklabels()] == [
        "False",
        "True",
    ]


def test_a_value_without_a_plan_is_a_row(budgets):
    assert list(budgets.summary.value) == [None, "{2030: 300}", 50]
    assert list(budgets.summary.status) == ["optimal", "optimal", "infeasible"]
    assert budgets.results[None].horizon.budget is None
    assert budgets.investments.in_every_plan.all() and budgets.investments[50].isna().all()
    assert "every plan: 2" in repr(budgets)


def test_the_plot_marks_a_value_without_a_plan(budgets):
    ax = plot_sweep(budgets, Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["None", "{2030: 300}", "50"]
    assert {line.get_label(): list(line.get_xdata()) for line in ax.lines}["No plan"] == [2]


def test_a_function_changes_a_fresh_copy_each_time():
    def factor(net, horizon, value):
        net.load.p_mw *= value
        return dataclasses.replace(horizon, grid_co2_t_per_mwh=0.5)

    loads = run(feeder([2.0]), one_year(), factor, [2, 3])
    assert loads.parameter == "factor" and loads.investments.empty
    assert list(loads.summary.co2_t_per_year) == pytest.approx(
        [4380 * (p + two_bus_loss_mw(p)) for p in (4, 6)]
    )


@pytest.mark.parametrize(
    ("parameter", "values", "message"),
    [
        ("co2_cap", [1], 'Did you mean "co2_cap_t"'),
        ("candidate_dg.costs", [1], 'Did you mean "candidate_dg.cost"'),
        ("candidate_storage.cost", [1], "has rows"),
        ("candidate_dg.cost", [[1, 2]], "single values"),
        ("discount_rate", [0.05, 5], "not 5"),
        ("budget", [], "at least one"),
        ("budget", 5, "must be a list"),
        ("budget", [1, 1.0], "each once"),
        (lambda net, horizon, value: net, [1], "returned a pandapowerNet"),
    ],
)
def test_faulty_arguments_are_refused(parameter, values, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        sweep(overloaded(), one_year(), parameter, values)
