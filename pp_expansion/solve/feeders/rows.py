"""The rows of the master that are the same throughout: on the choices of the feeders, and on the investments.

Choices are numbered through all stages. An investment is decided by its *start*: the stage in which it is built, or
T for never.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from pp_expansion.model.problem import Problem
from pp_expansion.solve.feeders.layout import Layout

_NO_SHARE = 1e-9


def incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def parcels(problem: Problem, layout: Layout) -> np.ndarray:
    """Number the options so that those of one investment, on edges that are always closed together, are alike."""
    edges = problem.edges
    on_edge = np.repeat(np.arange(len(edges)), edges["stop_option"] - edges["first_option"])
    first, second = layout.groups[edges["ends"]].T
    places = np.where(layout.is_forced & (first == second), -1 - first, np.arange(len(edges)))
    return np.unique(np.stack([problem.options, places[on_edge]]), axis=1, return_inverse=True)[1].ravel()


def side_rules(problem: Problem) -> tuple[csr_array, np.ndarray]:
    """Return the Problem's rules, and one for each slot that has several options."""
    investments, n_stages = problem.investments, problem.n_stages
    on_edge = np.flatnonzero(investments["edge"] >= 0)
    places = np.stack([investments["edge"][on_edge], investments["slot"][on_edge]])
    _, slots, counts = np.unique(places, axis=1, return_inverse=True, return_counts=True)
    last_stage = (n_stages - 1) * len(investments) + on_edge
    exclusive = incidence(slots.ravel(), last_stage, (len(counts), n_stages * len(investments)))[counts > 1]
    rules = scipy.sparse.vstack([problem.rules, exclusive], format="csr")
    limits = np.append(problem.rule_limits, np.ones(exclusive.shape[0]))
    sizes = np.maximum(abs(rules).max(axis=1).toarray().ravel(), 1e-12) if rules.nnz else np.ones(len(limits))
    return csr_array(rules.multiply(1 / sizes[:, None])), limits / sizes


def families(problem: Problem, layout: Layout) -> csr_array:
    """Return the (families, C) incidence of investments that can stand in for each other.

    They are the options of one edge, the new routes into one part of the grid, and all new routes.
    """
    edges, on_edge = problem.edges, problem.investments["edge"]
    ends = edges["ends"][on_edge]
    part = layout.parts[np.where(layout.is_busbar[ends[:, 0]], ends[:, 1], ends[:, 0])]
    is_route = (on_edge >= 0) & edges["is_new"][on_edge]
    masks = [is_route, *(is_route & (part == one) for one in np.unique(part[is_route]))]
    members = [tuple(np.flatnonzero(mask)) for mask in masks]
    members += [tuple(problem.options_of(edge)) for edge in np.setdiff1d(on_edge, -1)]
    members = [one for one in dict.fromkeys(members) if len(one) > 1]
    numbers = np.repeat(np.arange(len(members)), [len(one) for one in members])
    return incidence(
        numbers, np.array([at for one in members for at in one], np.int64), (len(members), len(on_edge))
    )


class Rows:
    """Each says `on_choices` @ use + `on_starts` @ starts <= `limits`, or = for the first two kinds.

    | kind | one for each stage and | says |
    |---|---|---|
    | cover | group of nodes | It is fed once, or not at all if it needs no supply. |
    | switching | edge that pays for that | Its use changes only at a price. |
    | owning | parcel of options | It is used only once its investment is built. |
    | opening | edge that awaits a switch | It is open only once that is bought. |
    | rule | (one for each rule) | |
    """

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._problem, edges, n_stages = problem, problem.edges, problem.n_stages
        self.n_stages = n_stages
        n_choices, n_investments = 2 * len(problem.variants), len(problem.investments)
        self.arcs = 2 * np.repeat(problem.edge_of_variant, 2) + np.tile([0, 1], len(problem.variants))
        """Of each choice."""
        uses = incidence(self.arcs // 2, np.arange(n_choices), (len(edges), n_choices))
        self.options = incidence(
            *problem.options_in_variants(), (len(problem.variants), len(problem.options))
        )
        """(variants, options)"""
        in_parcel = parcels(problem, layout)
        self._shares = np.bincount(in_parcel, problem.option_shares)
        """Of each parcel, in the price of its investment."""
        owners = problem.options[np.unique(in_parcel, return_index=True)[1]]
        weights = (problem.option_shares + _NO_SHARE) / np.bincount(
            in_parcel, problem.option_shares + _NO_SHARE
        )[in_parcel]
        parcel_options = csr_array(
            (weights, (in_parcel, np.arange(len(weights)))), (len(owners), len(weights))
        )
        self._owners = owners
        self.fed_groups = np.unique(layout.groups[~problem.is_infeed])
        self.paying = np.flatnonzero(
            edges["pays_switching"] & ~edges["is_new"] & problem.switching_cost.any()
        )
        awaiting = problem.awaiting_switches
        self.families = families(problem, layout)
        rules, rule_limits = side_rules(problem)
        counted = scipy.sparse.kron(scipy.sparse.eye_array(n_stages), self.families)
        rules = scipy.sparse.vstack([rules, -counted, counted])
        rule_limits = np.append(rule_limits, np.zeros(2 * counted.shape[0]))

        each, change = (
            scipy.sparse.eye_array(n_stages),
            scipy.sparse.eye_array(n_stages) - scipy.sparse.eye_array(n_stages, k=-1),
        )
        on_choices = [
            scipy.sparse.kron(each, self._covers(layout)),
            scipy.sparse.kron(change, uses[self.paying]),
            scipy.sparse.kron(each, parcel_options @ self.options[np.arange(n_choices) // 2].T),
            scipy.sparse.kron(each, -uses[awaiting]),
            csr_array((len(rule_limits), n_stages * n_choices)),
        ]
        stops = np.cumsum([block.shape[0] for block in on_choices]).tolist()
        self.cover, self.switching, self.owning, self.opening, self.rules = map(slice, [0, *stops], stops)
        self.counts = slice(stops[-1] - 2 * counted.shape[0], stops[-1])
        """The last of the rules: the least and then the most of each family that stand. A scope has their limits."""
        self.on_choices = scipy.sparse.vstack(on_choices, format="csr")

        rented = [owners, edges["switch"][awaiting]]
        on_units = [
            csr_array((self.switching.stop, n_stages * n_investments)),
            *(
                scipy.sparse.kron(each, -incidence(np.arange(len(part)), part, (len(part), n_investments)))
                for part in rented
            ),
            rules,
        ]
        built_by = scipy.sparse.kron(np.tri(n_stages, n_stages + 1), scipy.sparse.eye_array(n_investments))
        self.on_starts = csr_array(scipy.sparse.vstack(on_units) @ built_by)
        self.start_costs = problem.own_cost.ravel() @ built_by
        self.rents = slice(self.owning.start, self.opening.stop)
        first_units = n_investments * np.arange(n_stages)[:, None]
        self.rented = np.concatenate([(first_units + part).ravel() for part in rented])
        """For each of those rows, the place of its stage and its investment among the (T, C) units."""
        self.owned = self.rented[: self.owning.stop - self.owning.start]

        self.is_minor = np.append(layout.is_minor, False)[problem.investments["edge"]]
        """Mask of the investments whose rent in each stage stays what it costs to own them then."""

        self.limits = np.zeros(stops[-1])
        self.limits[self.cover], self.limits[self.opening], self.limits[self.rules] = 1, -1, rule_limits
        self.limits[self.switching][: len(self.paying)] = edges["closed_today"][self.paying]
        required = np.zeros((n_stages, layout.groups.max() + 1), bool)
        np.logical_or.at(required.T, layout.groups, (problem.required | layout.is_busbar).T)
        self.is_required = required[:, self.fed_groups].ravel()
        self.switching_costs = np.repeat(problem.switching_cost, len(self.paying))
        self.lowest, self.highest = np.zeros(stops[-1]), np.full(stops[-1], np.inf)
        """Of the multipliers."""
        self.lowest[self.cover] = np.where(self.is_required, -np.inf, 0)
        self.lowest[self.switching], self.highest[self.switching] = (
            -self.switching_costs,
            self.switching_costs,
        )

        self.first_multipliers = np.zeros(stops[-1])
        """The multipliers with which a feeder pays in full for all that it changes."""
        self.first_multipliers[self.switching] = self.switching_costs * np.tile(
            1 - 2 * edges["closed_today"][self.paying], n_stages
        )
        self.first_multipliers[self.owning] = np.maximum(
            problem.own_cost[:, owners] * self._shares, 0
        ).ravel()
        shared_by = np.bincount(rented[1], minlength=n_investments)[rented[1]]
        self.first_multipliers[self.opening] = np.maximum(
            problem.own_cost[:, rented[1]] / shared_by, 0
        ).ravel()

    def _covers(self, layout: Layout) -> csr_array:
        senders, receivers = layout.senders[self.arcs], layout.receivers[self.arcs]
        enters = np.flatnonzero(
            (np.minimum(senders, receivers) >= 0) & (layout.groups[senders] != layout.groups[receivers])
        )
        shape = layout.groups.max() + 1, len(self.arcs)
        return incidence(layout.groups[receivers[enters]], enters, shape)[self.fed_groups]

    def limits_with(self, counts: np.ndarray) -> np.ndarray:
        return np.concatenate([self.limits[: self.counts.start], -counts[0].ravel(), counts[1].ravel()])

    def costs_of_starts(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the (T + 1, C) reduced costs."""
        return (self.start_costs + multipliers @ self.on_starts).reshape(self._problem.n_stages + 1, -1)

    def with_full_rents(self, multipliers: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Raise the rents of what is best left unbuilt, as far as it stays so. That never lowers the bound."""
        raised = multipliers.copy()
        spare = np.where(starts, self.costs_of_starts(multipliers), np.inf)[:-1]
        spare = np.minimum.accumulate(spare, axis=0)
        spare[:, ~starts[-1] | (spare[-1] <= 0)] = 0
        spare[np.isinf(spare)] = 0
        more = np.maximum(spare - np.append(spare[1:], np.zeros_like(spare[:1]), axis=0), 0)
        raised[self.owning] += (more[:, self._owners] * self._shares).ravel()
        return raised
