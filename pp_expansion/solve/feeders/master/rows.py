"""The rows of the master that are the same at every branching node: on the feeders' choices, and on the investments.

Choices are numbered through all stages, and the *use* of one is the summed share of the columns that close it. An
investment is decided by its *start*: the stage in which it is built, or T for never. Its *unit* in a stage is the sum
of its starts up to that stage.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.grid.layout import Layout

_NO_SHARE = 1e-9
"""Added to each option's share of its price, so that options which have none still weigh alike."""


def incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """Return the matrix with a 1 at each of these places."""
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


class Rows:
    """Each row says `on_choices` @ use + `on_starts` @ starts <= `limits`, unless the table says otherwise.

    | slice | one for each stage and | says |
    |---|---|---|
    | `cover` | group of nodes | It is fed exactly once, or at most once if it needs no supply. |
    | `switching` | edge that pays for switching | Its use is as in the stage before, or the change is paid for. |
    | `building` | set of options | They are used only once their investment is built. |
    | `opening` | edge that awaits a switch | It is open only once that is bought. |
    | `rules` | (one for each rule) | The budgets and other rules hold. |

    A dual prices its row's left side less its limit, so that of a row with <= is never negative.
    """

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._problem = problem
        edges = problem.edges
        self.n_stages = problem.n_stages
        self.arcs = 2 * np.repeat(problem.edge_of_variant, 2) + np.tile([0, 1], len(problem.variants))
        """The arc of each choice."""
        self.options = incidence(
            *problem.options_in_variants(), (len(problem.variants), len(problem.options))
        )
        """(variants, options) which options each variant has."""
        self.fed_groups = np.unique(layout.groups[~problem.is_infeed])
        """The group of each cover row in a stage."""
        self.families = _families(problem, layout)
        """(families, C) investments that can replace each other, and on whose count the branching may decide."""
        self.is_sized_by_stage = np.append(layout.is_sized_by_stage, False)[problem.investments["edge"]]
        """(C,) mask of the investments whose building rows stay out of the program, and so keep their duals."""

        self._switched_edges = np.flatnonzero(
            edges["pays_switching"] & ~edges["is_new"] & problem.switching_cost.any()
        )
        self._switches = edges["switch"][problem.edges_needing_switch]
        """The investment of each opening row in a stage."""
        set_of_option = _option_sets(problem, layout)
        self._set_investments = problem.options[np.unique(set_of_option, return_index=True)[1]]
        """The investment of each building row in a stage."""
        self._set_shares = np.bincount(set_of_option, problem.option_shares)
        """The share of each set of options in the price of its investment."""

        rules, rule_limits = _rules(problem, self.families)
        blocks = self._blocks_on_choices(layout, set_of_option, len(rule_limits))
        self.on_choices = scipy.sparse.vstack(blocks, format="csr")
        """(rows, T·choices)"""
        stops = np.cumsum([block.shape[0] for block in blocks]).tolist()
        self.cover, self.switching, self.building, self.opening, self.rules = map(slice, [0, *stops], stops)
        self.n_rows: int = stops[-1]
        self.counts = slice(self.n_rows - 2 * self.n_stages * self.families.shape[0], self.n_rows)
        """The last of the rules: the least and then the most of each family that stand. Restrictions set the limits."""
        self.needing_units = slice(self.building.start, self.opening.stop)
        """The building and the opening rows."""
        first_units = len(problem.investments) * np.arange(self.n_stages)[:, None]
        self.building_units = (first_units + self._set_investments).ravel()
        """For each building row, the flat place of its unit among the (T, C)."""
        self.needed_units = np.concatenate([self.building_units, (first_units + self._switches).ravel()])
        """For each row of `needing_units`, the flat place of its unit."""

        units_of_starts = scipy.sparse.kron(
            np.tri(self.n_stages, self.n_stages + 1), scipy.sparse.eye_array(len(problem.investments))
        )
        self.on_starts = csr_array(self._on_units(rules) @ units_of_starts)
        """(rows, (T + 1)·C)"""
        self.start_costs = problem.ownership_cost.ravel() @ units_of_starts
        """((T + 1)·C,) the present cost of each start."""

        self.limits = np.zeros(self.n_rows)
        self.limits[self.cover] = 1
        self.limits[self.switching][: len(self._switched_edges)] = edges["closed_today"][self._switched_edges]
        self.limits[self.opening] = -1
        self.limits[self.rules] = rule_limits
        required = np.zeros((self.n_stages, layout.groups.max() + 1), bool)
        np.logical_or.at(required.T, layout.groups, (problem.required | layout.is_busbar).T)
        self.is_required = required[:, self.fed_groups].ravel()
        """Mask of the cover rows that are equations."""
        self._switching_costs = np.repeat(problem.switching_cost, len(self._switched_edges))
        self.lowest_duals, self.highest_duals = self._dual_ranges()
        """Only duals between these give a bound."""
        self.first_duals = self._first_duals()
        """The duals with which a feeder pays in full for all that it changes."""

    def limits_with(self, counts: np.ndarray) -> np.ndarray:
        """Return the limits of all rows, given the `Restrictions.counts`."""
        return np.concatenate([self.limits[: self.counts.start], -counts[0].ravel(), counts[1].ravel()])

    def reduced_costs_of_starts(self, duals: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return the (T + 1, C) reduced costs; inf outside the mask `starts`. Duals of further rows are ignored."""
        costs = self.start_costs + duals[: self.n_rows] @ self.on_starts
        return np.where(starts, costs.reshape(self.n_stages + 1, -1), np.inf)

    def with_raised_building_duals(self, duals: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Raise the duals of the building rows of what is best left unbuilt, as far as it stays so.

        The term of the starts in the bound stays as it is, and no feeder gets cheaper. So the bound cannot fall.
        """
        # By how much the duals from each stage on may rise in all.
        spare = np.minimum.accumulate(self.reduced_costs_of_starts(duals, starts)[:-1], axis=0)
        is_best_unbuilt = starts[-1] & (spare[-1] > 0)
        spare[:, ~is_best_unbuilt] = 0
        spare[np.isinf(spare)] = 0
        spare_later = np.append(spare[1:], np.zeros_like(spare[:1]), axis=0)
        increase = np.maximum(spare - spare_later, 0)
        raised = duals.copy()
        raised[self.building] += (increase[:, self._set_investments] * self._set_shares).ravel()
        return raised

    def _blocks_on_choices(self, layout: Layout, set_of_option: np.ndarray, n_rules: int) -> list[csr_array]:
        """Return the entries of the choices in each of the five kinds of row."""
        problem, n_choices = self._problem, len(self.arcs)
        each_stage = scipy.sparse.eye_array(self.n_stages)
        less_stage_before = each_stage - scipy.sparse.eye_array(self.n_stages, k=-1)
        edge_use = incidence(self.arcs // 2, np.arange(n_choices), (len(problem.edges), n_choices))
        # The use of a set is the mean of that of its options, weighted by their shares of the price.
        shares = problem.option_shares + _NO_SHARE
        weights = shares / np.bincount(set_of_option, shares)[set_of_option]
        shape = len(self._set_investments), len(weights)
        set_options = csr_array((weights, (set_of_option, np.arange(len(weights)))), shape)
        return [
            scipy.sparse.kron(each_stage, self._entering_groups(layout)),
            scipy.sparse.kron(less_stage_before, edge_use[self._switched_edges]),
            scipy.sparse.kron(each_stage, set_options @ self.options[np.arange(n_choices) // 2].T),
            scipy.sparse.kron(each_stage, -edge_use[problem.edges_needing_switch]),
            csr_array((n_rules, self.n_stages * n_choices)),
        ]

    def _entering_groups(self, layout: Layout) -> csr_array:
        """Return the (fed groups, choices) incidence of the choices that feed a group from outside."""
        senders, receivers = layout.senders[self.arcs], layout.receivers[self.arcs]
        is_branch = np.minimum(senders, receivers) >= 0
        entering = np.flatnonzero(is_branch & (layout.groups[senders] != layout.groups[receivers]))
        shape = layout.groups.max() + 1, len(self.arcs)
        return incidence(layout.groups[receivers[entering]], entering, shape)[self.fed_groups]

    def _on_units(self, rules: csr_array) -> csr_array:
        """Return the entries of the T·C units in all rows."""
        n_investments = len(self._problem.investments)
        blocks = [csr_array((self.switching.stop, self.n_stages * n_investments))]
        for investments in (self._set_investments, self._switches):
            needs = incidence(np.arange(len(investments)), investments, (len(investments), n_investments))
            blocks.append(scipy.sparse.kron(scipy.sparse.eye_array(self.n_stages), -needs))
        return scipy.sparse.vstack([*blocks, rules])

    def _dual_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest dual of each row. That of switching is no more than a change costs."""
        lowest, highest = np.zeros(self.n_rows), np.full(self.n_rows, np.inf)
        lowest[self.cover] = np.where(self.is_required, -np.inf, 0)
        lowest[self.switching] = -self._switching_costs
        highest[self.switching] = self._switching_costs
        return lowest, highest

    def _first_duals(self) -> np.ndarray:
        problem, unit_costs = self._problem, self._problem.ownership_cost
        duals = np.zeros(self.n_rows)
        signs = np.where(problem.edges["closed_today"][self._switched_edges], -1, 1)
        duals[self.switching] = self._switching_costs * np.tile(signs, self.n_stages)
        duals[self.building] = np.maximum(unit_costs[:, self._set_investments] * self._set_shares, 0).ravel()
        edges_per_switch = np.bincount(self._switches, minlength=len(problem.investments))[self._switches]
        duals[self.opening] = np.maximum(unit_costs[:, self._switches] / edges_per_switch, 0).ravel()
        return duals


def _option_sets(problem: Problem, layout: Layout) -> np.ndarray:
    """Return the set of each option. Those of one investment, on edges that are always closed together, share one."""
    edges = problem.edges
    edge_of_option = np.repeat(np.arange(len(edges)), edges["stop_option"] - edges["first_option"])
    from_groups, to_groups = layout.groups[edges["ends"]].T
    # The forced edges of a group share a negative number, and every other edge has its index.
    places = np.where(layout.is_forced & (from_groups == to_groups), -1 - from_groups, np.arange(len(edges)))
    return np.unique(np.stack([problem.options, places[edge_of_option]]), axis=1, return_inverse=True)[
        1
    ].ravel()


def _rules(problem: Problem, families: csr_array) -> tuple[csr_array, np.ndarray]:
    """Return the entries of the T·C units in all rules, and their limits.

    The Problem's rules come first, then one for each slot with several options, and last the counts of the families.
    """
    investments, n_stages = problem.investments, problem.n_stages
    on_edges = np.flatnonzero(investments["edge"] >= 0)
    places = np.stack([investments["edge"][on_edges], investments["slot"][on_edges]])
    _, slots, n_options = np.unique(places, axis=1, return_inverse=True, return_counts=True)
    last_units = (n_stages - 1) * len(investments) + on_edges
    one_per_slot = incidence(slots.ravel(), last_units, (len(n_options), n_stages * len(investments)))[
        n_options > 1
    ]
    rules = scipy.sparse.vstack([problem.rules, one_per_slot], format="csr")
    limits = np.append(problem.rule_limits, np.ones(one_per_slot.shape[0]))

    largest_entries = np.ones(len(limits))
    if rules.nnz:
        largest_entries = np.maximum(abs(rules).max(axis=1).toarray().ravel(), 1e-12)
    scaled = csr_array(rules.multiply(1 / largest_entries[:, None]))
    counts = scipy.sparse.kron(scipy.sparse.eye_array(n_stages), families)
    all_limits = np.append(limits / largest_entries, np.zeros(2 * counts.shape[0]))
    return scipy.sparse.vstack([scaled, -counts, counts]), all_limits


def _families(problem: Problem, layout: Layout) -> csr_array:
    """Return the (families, C) incidence of investments that can replace each other.

    They are all new routes, the new routes into one part of the grid, and the options of one edge.
    """
    edges, edge_of_investment = problem.edges, problem.investments["edge"]
    ends = edges["ends"][edge_of_investment]
    parts = layout.parts[np.where(layout.is_busbar[ends[:, 0]], ends[:, 1], ends[:, 0])]
    is_route = (edge_of_investment >= 0) & edges["is_new"][edge_of_investment]
    candidates = [tuple(np.flatnonzero(is_route))]
    candidates += [
        tuple(np.flatnonzero(is_route & (parts == number))) for number in np.unique(parts[is_route])
    ]
    candidates += [tuple(problem.options_of(edge)) for edge in np.setdiff1d(edge_of_investment, -1)]
    families = [family for family in dict.fromkeys(candidates) if len(family) > 1]
    numbers = np.repeat(np.arange(len(families)), [len(family) for family in families])
    members = np.array([investment for family in families for investment in family], np.int64)
    return incidence(numbers, members, (len(families), len(edge_of_investment)))
