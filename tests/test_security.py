"""N-1 plans against enumeration, and against outages carried out in pandapower."""

import copy
import functools
import itertools
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import THICK, THIN, built, feeder, holds, losses_mw, one_year, plan, random_study

import pp_expansion as ppe
from pp_expansion.study.security.hardening import Hardening


def take_out(net, table, index):
    if net[table].parallel[index] > 1:
        net[table].at[index, "parallel"] -= 1
    else:
        net[table].at[index, "in_service"] = False


def switch(net, table, index, closed):
    own = (net.switch.et == {"line": "l", "trafo": "t"}.get(table)) & (net.switch.element == index)
    net.switch.loc[own, "closed"] = closed
    if closed or not own.any():
        net[table].at[index, "in_service"] = closed


def is_radial(net):
    """In a solved net: every supplied bus has exactly one way to an infeed."""
    graph = pp.topology.create_nxgraph(net).subgraph(net.res_bus.vm_pu.dropna().index)
    return len({frozenset(ends) for ends in graph.edges()}) == len(graph) - net.ext_grid.in_service.sum()


def assert_secure(result, percent=100, min_vm_pu=0.9):
    """Take out every line and transformer of every stage, and do what the table says."""
    table = result.restorations
    for year in result.horizon.years:
        normal, nets = result.net(year), {}
        assert holds(normal)
        for element in ("line", "trafo"):
            regulators = normal[element].get("vkr_percent", 1) == 0
            for index in normal[element].index[normal[element].in_service & np.logical_not(regulators)]:
                rows = table[
                    (table.year == year) & (table.outage_element == element) & (table.outage_index == index)
                ]
                first = rows.iloc[0]
                assert (first.action, first.element, first.element_index) == ("fail", element, index)
                point = (first.worst_year, first.worst_scenario)
                net = nets[point] = nets.get(point) or result.net(*point)
                saved = {name: net[name].copy() for name in ("line", "trafo", "switch", "ext_grid")}
                take_out(net, element, index)
                for row in rows.iloc[1:].itertuples():
                    if row.action == "set":
                        column = "tap_pos" if row.element == "trafo" else "vm_pu"
                        net[row.element].at[row.element_index, column] = row.setting
                    else:
                        switch(net, row.element, row.element_index, row.action == "close")
                pp.runpp(net, numba=False)
                vm_pu, marked = net.res_bus.vm_pu, net.load.needs_backup.eq(True)
                assert vm_pu[net.load.bus[marked]].notna().all() and is_radial(net), rows
                customers = vm_pu[net.load.bus]
                assert min_vm_pu - 1e-6 <= customers.min() <= customers.max() <= 1.1 + 1e-6, rows
                assert first.min_vm_pu <= vm_pu.min() + 1e-6
                for name in ("line", "trafo"):
                    worst = net[f"res_{name}"].loading_percent.max()
                    assert not worst > min(percent, first[f"max_{name}_loading_percent"]) + 1e-4, rows
                net.update(saved)


def ring(loads_mw=(2.5, 2.5, 2.5), **line):
    """A feeder whose far end has an open tie, the last line, back to the infeed."""
    net = feeder(loads_mw, **line)
    pp.create_line(net, len(loads_mw), 0, 1.0, "old")
    for index, bus in net.line.from_bus.items():
        pp.create_switch(net, bus, index, "l", closed=index < len(loads_mw))
    net.load["needs_backup"] = True
    return net


def random_ring(seed):
    random = np.random.default_rng(seed)
    net = ring(random.uniform(1.6, 2.6, 3))
    for line in (0, 3):
        ppe.create_candidate_line_upgrade(net, line, "new", random.uniform(1e5, 2e5))
    ppe.create_candidate_line(net, 0, 2, 1.5, "old", random.uniform(1.5e5, 4e5))
    growth, price = random.uniform(0.02, 0.05), random.uniform(20, 80)
    return net, ppe.Horizon([2030, 2035], 2040, 0.06, growth, loss_price_per_mwh=price)


def enumerated(net, horizon):
    """The least cost over all build years and all radial states, normal and after each outage."""
    prices = net.candidate_line.cost.tolist()
    net = copy.deepcopy(net)
    net.switch["closed"] = True
    pp.create_line(net, 0, 2, 1.5, "old")
    trees = [tree for tree in itertools.combinations(range(5), 3) if set(tree) not in ({0, 1, 4}, {2, 3, 4})]

    @functools.cache
    def losses(upgraded, tree, year):
        for line in (0, 3):
            pp.change_std_type(net, line, "new" if line in upgraded else "old")
        net.line["in_service"] = net.line.index.isin(tree)
        net.load["scaling"] = (1 + horizon.load_growth) ** (year - 2030)
        return losses_mw(net) if holds(net) else math.inf

    def stage_cost(year, owned):
        upgraded = {line for line, is_built in zip((0, 3), owned, strict=False) if is_built}
        usable = [(frozenset(upgraded & set(tree)), tree) for tree in trees if owned[2] or 4 not in tree]
        good = [state for state in usable if losses(*state, year + 4) < math.inf]
        if not all(any(line not in tree for _, tree in good) for line in range(5)):
            return math.inf
        years = range(year, year + 5)
        present_mw = min(sum(losses(*state, at) / 1.06 ** (at + 1 - 2030) for at in years) for state in good)
        return present_mw * 8760 * horizon.loss_price_per_mwh

    states = list(itertools.product((0, 1), repeat=3))
    return min(
        stage_cost(2030, early)
        + stage_cost(2035, late)
        + sum(price * (a + (b - a) * 1.06**-5) for price, a, b in zip(prices, early, late, strict=True))
        for early, late in itertools.product(states, states)
        if all(a <= b for a, b in zip(early, late, strict=True))
    )


@pytest.mark.parametrize("seed", [0, 6])
def test_a_ring_gets_the_enumerated_optimum(seed):
    net, horizon = random_ring(seed)
    best, normal = enumerated(net, horizon), plan(net, horizon, inplace=False)
    if best == math.inf:
        with pytest.raises(ppe.NoPlanFound, match="outage of line"):
            plan(net, horizon, n_minus_1=True)
        return
    result = plan(net, horizon, n_minus_1=True)
    assert result.cost == pytest.approx(best, rel=1e-6)
    assert normal.cost < result.cost
    assert_secure(result)


def test_mv_oberrhein_survives_the_outage_of_every_line_and_transformer(public_net, monkeypatch):
    monkeypatch.setattr(
        Hardening, "improve", lambda self: None
    )  # the small grids test that, in far less time
    net, horizon = public_net("mv_oberrhein"), one_year(loss_price_per_mwh=80)
    net.load["needs_backup"] = ppe.can_be_backed_up(net, horizon)
    ppe.create_candidate_line_upgrades(net, net.line.index, THICK, net.line.length_km * 1e5, mode="add")
    ppe.create_candidate_trafos(net, net.trafo.hv_bus, net.trafo.lv_bus, "25 MVA 110/20 kV", 1e6)
    limits = ppe.NMinus1(max_loading_percent=120)
    result = plan(net, horizon, n_minus_1=limits, method="tabu")
    assert net.load.needs_backup.sum() > 100 and len(result.investments)
    assert_secure(result, percent=120)


def test_emergency_limits_are_the_normal_ones_unless_given():
    net = ring()  # the whole ring loads one line to 109 %
    ppe.create_candidate_line_upgrades(net, [0, 3], "new", 1e5)
    assert len(plan(net, one_year(), n_minus_1=True).investments) == 2
    relaxed = plan(net, one_year(), n_minus_1=ppe.NMinus1(max_loading_percent=110))
    assert relaxed.investments.empty and relaxed.restorations.max_line_loading_percent.max() > 108
    assert "max_loading_percent" not in relaxed.net(2030).line
    assert_secure(relaxed, percent=110)


def test_the_emergency_voltage_band_counts():
    net = ring((1.0, 1.0, 1.0), r_ohm=5.0)
    net.bus["min_vm_pu"] = 0.95
    with pytest.raises(ppe.NoPlanFound, match=r"outage of line \d in the stage from 2030") as caught:
        plan(net, one_year(), n_minus_1=True)
    assert caught.value.result.status == "invalid"
    assert_secure(plan(net, one_year(), n_minus_1=ppe.NMinus1(min_vm_pu=0.9)))


def test_unmarked_loads_behind_the_outage_may_stay_dark_and_others_may_not():
    net = ring()
    net.load["needs_backup"] = [False, True, False]
    result = plan(net, one_year(), n_minus_1=True)
    dark = result.restorations.groupby("outage_index").unsupplied_mw.first()
    assert dark.max() == 2.5 and dark[1] == dark[2] == 0
    assert_secure(result)

    # Bus 3 is now on a sound feeder, and bus 1 is reached only through the unmarked bus 2.
    net.load["needs_backup"] = [True, False, False]
    with pytest.raises(ppe.NoPlanFound, match="line 0"):
        plan(net, one_year(), n_minus_1=True)


def test_one_tie_is_preferred_to_doubling_a_spur_and_is_left_open():
    net = feeder((0.5,) * 4)
    net.load["needs_backup"] = [False, False, False, True]
    ppe.create_candidate_line_upgrades(net, net.line.index, "old", 100, mode="add")
    tie = ppe.create_candidate_line(net, 0, 4, 9.0, "old", 350)
    result = plan(net, one_year(), n_minus_1=True, reconfigure=False)
    assert built(result) == [(2030, "line", tie, 1)]
    assert_secure(result)


@pytest.mark.parametrize(("p_mw", "count"), [(6.0, 0), (8.0, 1)])
def test_one_circuit_of_a_parallel_line_fails_at_a_time(p_mw, count):
    net = feeder((p_mw,))
    net.line["parallel"], net.load["needs_backup"] = 2, True
    ppe.create_candidate_line_upgrade(net, 0, "new", 1, mode="replace")  # strong, but alone
    added = ppe.create_candidate_line_upgrade(net, 0, "old", 5, mode="add")
    result = plan(net, one_year(), n_minus_1=True)
    assert built(result) == [(2030, "line", added, 1)][:count]
    assert_secure(result)


@pytest.mark.parametrize("seed", [0, 3])
def test_transformers_tap_changers_and_generation(seed):
    net, horizon = random_study(seed, generation=seed > 0)
    net.trafo["oltc"] = True
    ppe.create_candidate_trafo(net, 50, 3, "20 MVA", 5e5, oltc=True)
    net.candidate_trafo["oltc"] = True
    for line in (5, 6, 9):
        ppe.create_candidate_line_upgrade(net, line, THIN, 2e5, mode="add")
    ppe.create_candidate_capacitor(net, 8, 0.5, 1e3)
    net.load["needs_backup"] = True
    result = plan(net, horizon, n_minus_1=ppe.NMinus1(max_loading_percent=130, min_vm_pu=0.9), method="tabu")
    assert "trafo" in set(result.investments.kind)
    assert_secure(result, percent=130)


def test_regulators_hold_the_voltage_in_both_directions():
    net = ring((1.0, 1.0, 1.0), r_ohm=6.0)
    ppe.create_candidate_regulators(net, net.line.index, 1e4)
    horizon = ppe.Horizon([2030, 2035], 2040, 0.05, 0.02)
    result = plan(net, horizon, n_minus_1=ppe.NMinus1(max_loading_percent=120), method="tabu")
    assert set(result.investments.kind) == {"regulator"} and "set" in set(result.restorations.action)
    assert_secure(result, percent=120)


def test_a_substation_can_stand_by():
    net = feeder((2.0, 2.0))
    net.load["needs_backup"] = True
    ppe.create_candidate_substation(net, 2, 10, 1e5)
    result = plan(net, one_year(), n_minus_1=True)
    assert built(result) == [(2030, "substation", 0, 1)]
    assert_secure(result)


def test_a_point_that_binds_only_after_an_outage_is_found():
    net = ring((2.0, 2.0, 2.0), r_ohm=2.0)
    ppe.create_candidate_line_upgrades(net, net.line.index, "new", 1e5)
    horizon = one_year({"hours": [8760, 0], "load": [1.0, 0.8], "source_vm_pu": [1.05, 0.94]})
    result = plan(net, horizon, n_minus_1=True)
    assert len(result.investments) and 1 in set(result.restorations.worst_scenario)
    assert_secure(result)


def test_the_budget_holds():
    net = ring((2.0, 2.0, 2.0))
    ppe.create_candidate_line_upgrades(net, [0, 3], "new", 1e5)
    horizon = functools.partial(ppe.Horizon, [2030, 2035], 2040, 0.05, 0.03)
    assert plan(net, horizon(), n_minus_1=True).investments.year.tolist() == [2035, 2035]
    assert plan(net, horizon(budget=1e5), n_minus_1=True).investments.year.tolist() == [2030, 2035]
    with pytest.raises(ppe.NoPlanFound, match="from 2035"):
        plan(net, horizon(budget=5e4), n_minus_1=True)


def test_marks_are_checked_before_the_solve():
    net = ring((1.0, 1.0))
    spur = pp.create_bus(net, 20.0)
    line = pp.create_line(net, 1, spur, 1.0, "old")
    net.load = net.load.drop(columns="needs_backup")
    pp.create_load(net, spur, 1.0, index=7)
    for marks, message in (
        (None, 'needs the column "needs_backup"'),
        (False, "True for no load"),
        (["yes", True, None], "load 0: needs_backup must be True or False"),
        (True, f"load 7: .* way round line {line}"),
    ):
        if marks is not None:
            net.load["needs_backup"] = marks
        with pytest.raises(ppe.InvalidInput, match=message):
            plan(net, one_year(), n_minus_1=True)
    expected = pd.Series([True, True, False], [0, 1, 7], name="needs_backup")
    pd.testing.assert_series_equal(ppe.can_be_backed_up(net, one_year()), expected)
    ppe.create_candidate_line_upgrade(net, line, "old", 1, mode="add", earliest_year=2035)
    assert not ppe.can_be_backed_up(net, ppe.Horizon([2030, 2035], 2040, 0.05))[7]
    assert ppe.can_be_backed_up(net, ppe.Horizon([2035], 2040, 0.05))[7]


def test_options_are_checked():
    with pytest.raises(ppe.InvalidInput, match="max_loading_percent must be from 10"):
        ppe.NMinus1(max_loading_percent=1.2)
    with pytest.raises(ppe.InvalidInput, match="n_minus_1 must be"):
        plan(ring(), one_year(), n_minus_1="yes")
