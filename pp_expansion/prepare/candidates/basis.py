"""The design basis: today's grid, and the operating cases that it has to carry.

The cases are those of the horizon or, without one, of an assumed margin. A design runs many power flows, so only
the cases are kept in which the flow or the estimated voltage of some section is at an extreme.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.core.horizon import Horizon, purchase_factor
from pp_expansion.core.rules import Rules
from pp_expansion.model.simultaneity import corrections
from pp_expansion.network.kinds.inverter import inverter_devices
from pp_expansion.network.kinds.shunt import shunt_devices
from pp_expansion.network.read.ageing import last_stages
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.cases import make_cases, pricing_years
from pp_expansion.network.read.checks import check_net, check_places, mend_lines
from pp_expansion.network.read.customers import has_outages
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.read.elements import read_grid
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.rules import customer_fields, rule_fields
from pp_expansion.network.read.topology import mark_loops
from pp_expansion.network.study import check_names
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.prepare.candidates.choices import Choice
from pp_expansion.prepare.candidates.flow import DesignCases
from pp_expansion.prepare.candidates.streets import Map, Streets
from pp_expansion.prepare.candidates.tree import Tree

_ASSUMED_SCENARIOS = {"hours": [0.0] * 5, "load": [1, 1.4, 1, 2, 1], "sgen": [1, 1, 1.4, 1, 2]}
"""What is sized for without a horizon: today, and up to twice the load or twice the generation."""
_ASSUMED_EARLY_SCENARIOS = 3
"""So many of the assumed scenarios stand for the first half of a horizon."""
_CASES_AT_ONCE = 200
"""The demand of at most so many cases is worked out together, which bounds the memory."""


@dataclass(frozen=True)
class DesignBasis:
    """All that the offer is sized and priced for."""

    tree: Tree
    cases: DesignCases
    """The extreme cases of the whole horizon."""
    early_cases: DesignCases
    """The extreme cases of the horizon's first half."""
    loss_value: np.ndarray
    """Per section, the present cost of the losses in 1 pu of resistance. [money]"""
    no_load_value: float
    """The present cost of losing 1 MW all the time. [money]"""
    horizon: Horizon
    """The user's, or the assumed one."""
    unreachable_buses: list[int]
    """Buses that have power, and that no switch or route can reach."""
    streets: Streets
    aged: dict[Element, int]
    """The stages at which elements reach their end of life."""

    @cached_property
    def purchase_factor(self) -> Callable[[int, float | None], float]:
        """Returns the present cost of buying for 1, by year and lifetime."""
        return cache(partial(purchase_factor, self.horizon))

    def present_cost(self, choice: Choice) -> float:
        """Return the cost of building in the first year, less the life that is left at the end."""
        year = self.horizon.years[0]
        return sum(
            row.cost * self.purchase_factor(year, row.type.lifetime_years) for row in choice.candidates
        )


def read_basis(
    net: pandapowerNet, horizon: Horizon | None, street_courses: list[np.ndarray], detour: float
) -> DesignBasis:
    """Check and read a net that holds no plan."""
    rules = horizon.rules if horizon else Rules()
    net, grid, forecasts = _read_checked(net, horizon, rules)
    is_assumed = horizon is None
    if horizon is None:
        years = [row.year for row in forecasts] or [1]
        horizon = Horizon([min(years) - 1], max(years) + 1, 0.0, scenarios=pd.DataFrame(_ASSUMED_SCENARIOS))
    demand = Demand(net, horizon, forecasts)
    cases = make_cases(horizon, pricing_years(horizon, demand.fingerprint))
    if is_assumed:
        is_early = cases["scenario"] < _ASSUMED_EARLY_SCENARIOS
    else:
        is_early = cases["year"] <= (horizon.years[0] + horizon.end_year) / 2

    has_power = np.zeros(len(grid.nodes), bool)
    for batch in _batches(cases):
        has_power |= _demand_at_nodes(demand, grid, cases[batch]).any(axis=1)
    streets = Streets(net, grid, Map(net), street_courses, detour)
    tree = Tree(grid, streets.positions, has_power, detour)
    unreachable_nodes = np.flatnonzero(has_power & (tree.section_of < 0))

    tree_demand = _TreeDemand(net, rules, demand, tree)
    loss_prices = cases["weight"] * (cases["energy_price"] + cases["loss_price"])
    extremes, loss_value = _scan_cases(tree_demand, cases, is_early, loss_prices)
    cases["weight"] = 0  # so that taps move for the limits alone
    return DesignBasis(
        tree=tree,
        cases=tree_demand.design_cases(cases[extremes]),
        early_cases=tree_demand.design_cases(cases[extremes[is_early[extremes]]]),
        loss_value=loss_value,
        no_load_value=float(loss_prices.sum()),
        horizon=horizon,
        unreachable_buses=[grid.buses_of[node][0] for node in unreachable_nodes],
        streets=streets,
        aged={} if is_assumed else last_stages(net, horizon),
    )


def _read_checked(
    net: pandapowerNet, horizon: Horizon | None, rules: Rules
) -> tuple[pandapowerNet, Grid, list[Row]]:
    """Return the mended net, its grid and the rows of its forecast, or raise their faults."""
    faults = Faults()
    check_net(net, rules, faults)
    check_places(net, faults)
    forecasts = read_rows(net, FORECAST, faults)
    if horizon is not None:
        check_names(net, horizon, faults, [])
    faults.raise_any()
    net = mend_lines(net, [])
    grid = read_grid(net, True, rules, faults, [], horizon is not None and has_outages(net, horizon))
    mark_loops(grid, rules, faults)
    faults.raise_any()
    if not grid.infeeds:
        raise InvalidInput("ext_grid: none is in service, so there is no grid to reinforce.")
    return net, grid, forecasts


def _batches(cases: np.ndarray) -> list[np.ndarray]:
    return np.array_split(np.arange(len(cases)), math.ceil(len(cases) / _CASES_AT_ONCE))


def _demand_at_nodes(demand: Demand, grid: Grid, cases: np.ndarray) -> np.ndarray:
    """Return (nodes, cases) complex MVA."""
    return demand.at_nodes(cases, grid.node_of, len(grid.nodes))[0].T


@dataclass(frozen=True)
class _TreeDemand:
    """The net's demand by section. Its methods take CASE records."""

    net: pandapowerNet
    rules: Rules
    demand: Demand
    tree: Tree

    def at_sections(self, cases: np.ndarray) -> np.ndarray:
        """Return (sections, cases) complex MVA, corrected for simultaneity."""
        tree = self.tree
        power = _demand_at_nodes(self.demand, tree.grid, cases)[tree.nodes] * tree.is_real[:, None]
        fields = customer_fields(self.demand, cases, tree.grid)
        if fields:
            adds_up = tree.node_records["is_inner"] | np.array(
                [section.may_loop for section in tree.sections]
            )
            customers = fields["customers"][:, tree.nodes] * tree.is_real[:, None, None]
            power += corrections(tree.forest, adds_up, customers, fields["factors"]).T
        return power

    def generation(self, cases: np.ndarray) -> np.ndarray:
        """Return the (sections, cases) power of the generators alone. [MVA]"""
        grid = self.tree.grid
        return self.demand.generation(cases, grid.node_of, len(grid.nodes)).T[self.tree.nodes]

    def design_cases(self, cases: np.ndarray) -> DesignCases:
        tree, grid = self.tree, self.tree.grid
        fields = rule_fields(self.rules, self.demand, cases, grid)
        for name in fields.keys() & {"unbalance", "generation"}:
            fields[name] = fields[name].take(tree.nodes, axis=1)
        devices = inverter_devices(self.net, self.demand, cases, grid.node_of)
        devices += shunt_devices(self.net, grid, cases)
        fields["devices"] = tuple(
            device.renumbered(tree.section_of) for device in devices if tree.section_of[device.node] >= 0
        )
        return DesignCases(self.at_sections(cases), cases, fields)


def _scan_cases(
    demand: _TreeDemand, cases: np.ndarray, is_early: np.ndarray, loss_prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the extreme cases, and each section's `DesignBasis.loss_value`.

    Each batch competes with the extremes so far. Cases compete only within a group that has the same limits and
    lies in the same half of the horizon. `loss_prices` has the present cost of losing 1 MW in each case.
    """
    tree = demand.tree
    traits = np.column_stack([is_early, cases["v_min"], cases["v_max"], cases["max_loading"]])
    group_of = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    loss_value = np.zeros(len(tree.nodes))
    extremes = np.zeros(0, int)
    for batch in _batches(cases):
        competing = np.concatenate([extremes, batch])
        power = tree.forest.sum_behind(demand.at_sections(cases[competing]))
        loss_value += np.abs(power[:, len(extremes) :]) ** 2 @ loss_prices[batch]

        flows = [power]
        if tree.grid.nodes["most_rise"].any():
            flows.append(tree.forest.sum_behind(demand.generation(cases[competing])))
        winners = []
        for group in np.unique(group_of[competing]):
            in_group = np.flatnonzero(group_of[competing] == group)
            source_v = cases["source_v"][competing[in_group]]
            winners += [in_group[_extreme_cases(tree, flow[:, in_group], source_v)] for flow in flows]
        extremes = np.sort(competing[np.concatenate(winners)])
    return extremes, loss_value


def _extreme_cases(tree: Tree, power: np.ndarray, source_v: np.ndarray) -> np.ndarray:
    """Return the columns of `power` in which some section's flow, or its estimated voltage, is at an extreme."""
    z = np.array(
        [
            -1 / sum(member.y_01 for member in section.members) if section.members else 0j
            for section in tree.sections
        ]
    )
    drop = tree.forest.sum_along(2 * (z.conj()[:, None] * power).real)
    setpoint_ranges = np.array([infeed.vm_pu for infeed in tree.infeeds]) ** 2
    middle_setpoints = np.sqrt(setpoint_ranges.prod(axis=1))
    infeed_v = middle_setpoints[tree.forest.nearest(tree.parent < 0), None]
    v = np.where(np.isnan(source_v), infeed_v, source_v) - drop
    return np.unique([values.argmax(axis=1) for values in (np.abs(power), v, -v, drop, -drop)])
