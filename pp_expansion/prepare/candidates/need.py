"""What the grid has to carry: the operating cases of a horizon, or of an assumed margin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.core.finance import purchase_factor
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import Rules
from pp_expansion.model.simultaneity import corrections
from pp_expansion.network.kinds.inverter import inverter_devices
from pp_expansion.network.kinds.shunt import shunt_devices
from pp_expansion.network.read.ageing import last_stages
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.cases import make_cases, stand_ins
from pp_expansion.network.read.checks import check_net, check_places
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.read.elements import read_grid
from pp_expansion.network.read.loops import mark_loops
from pp_expansion.network.read.mending import mend_lines
from pp_expansion.network.read.outage_prices import has_outages
from pp_expansion.network.read.rules import customer_fields, rule_fields
from pp_expansion.network.study import check_names
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.prepare.candidates.choices import Choice
from pp_expansion.prepare.candidates.flow import Cases
from pp_expansion.prepare.candidates.geo import Map
from pp_expansion.prepare.candidates.streets import Streets
from pp_expansion.prepare.candidates.tree import Tree

_ASSUMED = {"hours": [0.0] * 5, "load": [1, 1.4, 1, 2, 1], "sgen": [1, 1, 1.4, 1, 2]}
_ASSUMED_EARLY = 3
"""Without a horizon, so many of the assumed cases stand for the first half of one."""
_CASES_AT_ONCE = 200


@dataclass(frozen=True)
class Need:
    tree: Tree
    cases: Cases
    early: Cases
    """The cases of the horizon's first half."""
    loss_value: np.ndarray
    """Per section, the present cost of the losses in 1 pu of resistance."""
    idle_value: float
    """The present cost of losing 1 MW all the time."""
    horizon: Horizon
    cut_off: list[int]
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
        return sum(o.cost * self.purchase_factor(year, o.type.lifetime_years) for o in choice.offers)


def read_need(net: pandapowerNet, horizon: Horizon | None, courses: list[np.ndarray], detour: float) -> Need:
    """Check and read a net that holds no plan. `courses` are those of the user's streets."""
    faults, rules = Faults(), horizon.rules if horizon else Rules()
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

    assumed = horizon is None
    if horizon is None:
        dated = [row.year for row in forecasts] or [1]
        horizon = Horizon([min(dated) - 1], max(dated) + 1, 0.0, scenarios=pd.DataFrame(_ASSUMED))
    demand = Demand(net, horizon, forecasts)
    cases = make_cases(horizon, stand_ins(horizon, demand.fingerprint))
    middle = (horizon.years[0] + horizon.end_year) / 2
    is_early = cases["scenario"] < _ASSUMED_EARLY if assumed else cases["year"] <= middle
    parts = np.array_split(np.arange(len(cases)), -(-len(cases) // _CASES_AT_ONCE))

    def at_nodes(chosen: np.ndarray) -> np.ndarray:
        return demand.at_nodes(cases[chosen], grid.node_of, len(grid.nodes))[0].T

    has_power = np.any([at_nodes(part).any(axis=1) for part in parts], axis=0)
    streets = Streets(net, grid, Map(net), courses, detour)
    tree = Tree(grid, streets.positions, has_power, detour)
    adds_up = tree.node_records["is_inner"] | np.array([section.may_loop for section in tree.sections])

    def at_sections(chosen: np.ndarray) -> np.ndarray:
        power = at_nodes(chosen)[tree.nodes] * tree.is_real[:, None]
        if own := customer_fields(demand, cases[chosen], grid):
            customers = own["customers"][:, tree.nodes] * tree.is_real[:, None, None]
            power += corrections(tree.forest, adds_up, customers, own["factors"]).T
        return power

    def design_cases(chosen: np.ndarray) -> Cases:
        further = rule_fields(rules, demand, cases[chosen], grid)
        for name in further.keys() & {"unbalance", "generation"}:
            further[name] = further[name].take(tree.nodes, axis=1)
        devices = inverter_devices(net, demand, cases[chosen], grid.node_of)
        devices += shunt_devices(net, grid, cases[chosen])
        further["devices"] = tuple(
            one.renumbered(tree.section_of) for one in devices if tree.section_of[one.node] >= 0
        )
        return Cases(at_sections(chosen), cases[chosen], further)

    price = cases["weight"] * (cases["energy_price"] + cases["loss_price"])
    loss_value, kept = np.zeros(len(tree.nodes)), np.zeros(0, int)
    limits = [is_early, *(cases[name] for name in ("v_min", "v_max", "max_loading"))]
    kinds = np.unique(np.column_stack(limits), axis=0, return_inverse=True)[1].ravel()
    for part in parts:
        both = np.concatenate([kept, part])
        power = tree.forest.sum_behind(at_sections(both))
        loss_value += np.abs(power[:, len(kept) :]) ** 2 @ price[part]
        groups = [np.flatnonzero(kinds[both] == kind) for kind in np.unique(kinds[both])]
        extremes = [own[_extremes(tree, power[:, own], cases["source_v"][both[own]])] for own in groups]
        if grid.nodes["most_rise"].any():
            lifts = tree.forest.sum_behind(
                demand.generation(cases[both], grid.node_of, len(grid.nodes)).T[tree.nodes]
            )
            extremes += [own[_extremes(tree, lifts[:, own], cases["source_v"][both[own]])] for own in groups]
        kept = np.sort(both[np.concatenate(extremes)])
    cut_off = [grid.buses_of[node][0] for node in np.flatnonzero(has_power & (tree.section_of < 0))]
    cases["weight"] = 0  # so that taps move for the limits alone
    return Need(
        tree,
        design_cases(kept),
        design_cases(kept[is_early[kept]]),
        loss_value,
        float(price.sum()),
        horizon,
        cut_off,
        streets,
        {} if assumed else last_stages(net, horizon),
    )


def _extremes(tree: Tree, power: np.ndarray, source_v: np.ndarray) -> np.ndarray:
    """Return the cases at which some section's flow, or some node's estimated voltage, is at an extreme."""
    z = np.array([-1 / sum(m.y_01 for m in s.members) if s.members else 0j for s in tree.sections])
    fall = tree.forest.sum_along(2 * (z.conj()[:, None] * power).real)
    setpoints = np.array([infeed.vm_pu for infeed in tree.infeeds]) ** 2
    own = np.sqrt(setpoints.prod(axis=1))[tree.forest.nearest(tree.parent < 0), None]
    v = np.where(np.isnan(source_v), own, source_v) - fall
    return np.unique([values.argmax(axis=1) for values in (np.abs(power), v, -v, fall, -fall)])
