"""What outages add to the offer: stronger ways round, second circuits, ties, couplers and switches.

A *link* is a branch outside the tree that closes a loop: one of today's, or a new tie or coupler. For each side of its
loop, the first line is taken to fail, and the power that it carried is moved round the loop. That estimates the
currents and the voltage drop on the way round without a power flow. What lies on no loop, or only on a weak one, is
offered second circuits too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pp_expansion.core.rules import LV_KV, NMinus1, as_n_minus_1
from pp_expansion.model.records import OPEN
from pp_expansion.model.security import BY_HAND
from pp_expansion.network.customers import NEEDS_BACKUP, marked_loads
from pp_expansion.network.read.columns import EMERGENCY_LOADING, numbers
from pp_expansion.network.read.corridors import Corridor
from pp_expansion.network.read.customers import weighs_reliability
from pp_expansion.network.security.circuits import FaultData, Switchgear
from pp_expansion.prepare.candidates.basis import DesignBasis
from pp_expansion.prepare.candidates.choices import Candidate, Choice, Choices, Job, as_job, undominated
from pp_expansion.prepare.candidates.design import Design
from pp_expansion.prepare.candidates.flow import NodeLimit
from pp_expansion.prepare.candidates.streets import LENGTH_ALLOWANCE
from pp_expansion.prepare.candidates.upgrades import Proposal

_CURRENT_PER_MVA = 1.1
"""The current in pu per MVA after an outage. It is above 1 for the lower voltages and higher losses."""
_MOST_VOLTAGE_USE = 0.7
"""A way round is offered lower impedances once it uses more than this share of the room to a voltage limit."""
_LEAST_VOLTAGE_ROOM = 1e-3
"""The room to a voltage limit is taken to be at least this. [pu²]"""
_HEAVY_SHARE = 0.25
"""Lower impedances go to the sections that carry this share of the highest current on the way round."""
_LEAST_IMPEDANCE_SHARE = 0.3
"""No impedance is asked to be below this share of that in the reference design."""
_SECOND_CIRCUIT_RESERVE = 1.02
"""What is left of parallel circuits after an outage must carry their current times this."""
_IMPEDANCE_ALLOWANCE = 1.05
"""What is left of them may have so many times the impedance that the reference design builds."""
_MOST_TIES_PER_SPUR = 3
"""Ties are offered to so many ends of a spur, the farthest."""
_SAME_STATION_KM = 0.2
"""Transformers within this distance stand in one station."""
_SHORTEST_COUPLER_KM = 0.02


class Link(NamedTuple):
    """Two sections whose nodes can be joined after an outage."""

    ends: tuple[int, int]
    corridor: Corridor | None
    """None if it is yet to be built."""


class Backup:
    """Works out what outages add to the offer, from the flows of the reference design."""

    def __init__(
        self, basis: DesignBasis, choices: Choices, reference: Design, measures: Collection[str]
    ) -> None:
        tree = basis.tree
        self._tree = tree
        self._choices = choices
        self._reference = reference
        self._measures = measures
        self._net = choices.catalogue.net
        self._weighs_reliability = weighs_reliability(self._net, basis.horizon)
        self._limits = as_n_minus_1(basis.horizon.rules.n_minus_1) or NMinus1()
        self._emergency_factor = self._least_emergency_factor()
        self._peak_current = reference.flow.peak_current
        self._needs_backup = tree.forest.sum_behind(self._has_marked_load().astype(int)) > 0
        """Per section, whether it feeds a load that counts."""
        self._is_on_loop = np.zeros(len(tree.sections), bool)
        self._has_weak_backup = np.zeros(len(tree.sections), bool)
        """Per section, whether a way round it is overloaded, or near a voltage limit."""

        self.joined_nodes = tree.joined_nodes()
        """The pairs of nodes that have a branch between them, or an offer of one."""
        self.proposals: list[Proposal] = []
        """Upgrades of sections."""
        self.jobs: list[Job] = []
        """New lines, and upgrades of the links."""

        for link in self._existing_links():
            self._size_loop(link)
        is_bridge = ~self._is_on_loop
        for link in [*self._offer_couplers(), *self._offer_ties(is_bridge)]:
            self._size_loop(link)
        self._propose_second_circuits(
            self._needs_backup & (is_bridge | tree.is_in_table("trafo") | self._has_weak_backup)
        )

    def _least_emergency_factor(self) -> float:
        """Return the factor on its rating that every line may carry after an outage; 1 or more."""
        general_percent = self._limits.max_loading_percent or 0
        percents = numbers(self._net.line, EMERGENCY_LOADING, general_percent)
        least_percent = percents.min() if len(percents) else general_percent
        return max(least_percent / 100, 1)

    def _has_marked_load(self) -> np.ndarray:
        """Return the mask of the sections with a load that counts. All do for reliability, or if none is marked yet."""
        tree, loads = self._tree, self._net.load
        counts = loads.in_service.to_numpy(bool)
        if NEEDS_BACKUP in loads and not self._weighs_reliability:
            counts = counts & marked_loads(loads)
        nodes = [tree.grid.node_of.get(bus, -1) for bus in loads.bus[counts]]
        return np.isin(tree.nodes, nodes) & tree.is_real

    def _existing_links(self) -> Iterator[Link]:
        tree = self._tree
        in_tree = {
            member.element
            for section in np.flatnonzero(tree.is_real)
            for member in tree.sections[section].members
        }
        for corridor in tree.grid.corridors:
            start, end = tree.section_of[list(corridor.ends)].tolist()
            can_close = corridor.mode != OPEN or corridor.is_held
            if can_close and min(start, end) >= 0 and corridor.members[0].element not in in_tree:
                yield Link((start, end), corridor)

    def _offer_couplers(self) -> list[Link]:
        """Offer short cables between the busbars of transformers that stand in one station."""
        if "coupler" not in self._measures:
            return []
        tree = self._tree
        # Busbars of one voltage can be coupled; in LV only if their transformers hang on the same node.
        groups = defaultdict(list)
        for section in tree.of_table("trafo"):
            if tree.is_real[section] and self._needs_backup[section]:
                vn_kv = tree.vn_kv[section]
                groups[vn_kv, tree.parent[section] if vn_kv <= LV_KV else None].append(section)
        links = []
        for busbars in groups.values():
            for start, end in combinations(busbars, 2):
                km = float(np.linalg.norm(tree.positions[start] - tree.positions[end]))
                in_one_station = (
                    tree.parent[start] == tree.parent[end] if np.isnan(km) else km <= _SAME_STATION_KM
                )
                current = self._peak_current[[start, end]].max()
                if in_one_station and self._offer_route(
                    "coupler", start, end, current, max(_SHORTEST_COUPLER_KM, km)
                ):
                    links.append(Link((start, end), None))
        return links

    def _offer_ties(self, is_bridge: np.ndarray) -> list[Link]:
        """Offer lines from the far ends of each spur to the nearest bus outside it. A bridge lies on no loop."""
        if "tie" not in self._measures:
            return []
        tree = self._tree
        on_spur = is_bridge & tree.is_in_table("line") & self._needs_backup & tree.is_real
        parent_on_spur = np.append(on_spur, False)[tree.parent]
        spur_head = tree.forest.nearest(on_spur & ~parent_on_spur)
        is_end = on_spur & ~np.isin(np.arange(len(tree.sections)), tree.parent[on_spur])
        links = []
        for head in np.unique(spur_head[on_spur]).tolist():
            ends = np.flatnonzero(is_end & (spur_head == head))
            is_outside = tree.is_real & (tree.vn_kv == tree.vn_kv[head]) & ~tree.forest.behind(head)
            spur_km = tree.distance_km[ends].max() - tree.distance_km[tree.parent[head]]
            km_to_node, nearest_node = self._choices.streets.nearest(
                tree.nodes[is_outside], LENGTH_ALLOWANCE * spur_km
            )
            farthest_first = ends[np.argsort(-tree.distance_km[ends], kind="stable")]
            for end in farthest_first[:_MOST_TIES_PER_SPUR].tolist():
                node = tree.nodes[end]
                if not np.isfinite(km_to_node[node]):
                    continue
                source = int(tree.section_of[nearest_node[node]])
                if self._offer_route("tie", source, end, self._peak_current[head]):
                    links.append(Link((source, end), None))
        return links

    def _offer_route(
        self, measure: str, start: int, end: int, current: float, straight_km: float | None = None
    ) -> bool:
        """Offer the cheapest line between two sections that carries a current, and each dearer type that is stiffer.

        Returns whether there is one.
        """
        start_node, end_node = self._tree.nodes[[start, end]].tolist()
        nodes = frozenset((start_node, end_node))
        if nodes in self.joined_nodes or start == end:
            return False
        lines = self._choices.for_new_route(measure, start_node, end_node, straight_km=straight_km)
        sufficient = [
            line for line in lines if line.rating * self._emergency_factor >= _CURRENT_PER_MVA * current
        ]
        if not sufficient:
            return False
        sufficient.sort(key=lambda line: line.cost)
        as_many_circuits = [line for line in sufficient if line.units == sufficient[0].units]
        self.jobs += [as_job(line.candidates) for line in undominated(as_many_circuits)]
        self.joined_nodes.add(nodes)
        return True

    def _size_loop(self, link: Link) -> None:
        """Size each side of a link's loop for an outage on the other."""
        start, end = link.ends
        start_side, end_side = self._side_of_loop(start, end), self._side_of_loop(end, start)
        self._is_on_loop[start_side + end_side] = True
        for failing, helping, source in ((start_side, end_side, end), (end_side, start_side, start)):
            if not failing:
                continue
            # The first line fails or, on a side without lines, the last section.
            lines = [section for section in failing if self._tree.sections[section].table == "line"]
            failed = lines[0] if lines else failing[-1]
            if self._needs_backup[failed]:
                self._size_way_round(link, failing[failing.index(failed) :], helping, source)

    def _side_of_loop(self, end: int, other_end: int) -> list[int]:
        """Return the sections down to one end of a link that do not feed its other end, without an infeed."""
        tree = self._tree
        other_path = tree.path(other_end)
        return [
            section for section in tree.path(end) if section not in other_path and tree.parent[section] >= 0
        ]

    def _size_way_round(self, link: Link, failing: list[int], helping: list[int], source: int) -> None:
        """Size for an outage of the first section in `failing`.

        All behind it is then fed through `helping`, the link from the section `source`, and the rest of `failing`
        backwards.
        """
        tree, flow, built = self._tree, self._reference.flow, self._reference.built
        moved = flow.power[failing[0]]
        way_round = [*helping, *failing[1:]]
        backward_power = moved - flow.power[failing[1:]]
        peak_mva = np.abs(np.vstack([flow.power[helping] + moved, backward_power])).max(axis=1)
        ratings = (_CURRENT_PER_MVA * peak_mva / self._emergency_factor).tolist()
        needed_rating = dict(zip(way_round, ratings, strict=True))
        self._propose_for_loading(needed_rating, is_parallel=True)
        self._propose_for_loading(needed_rating, is_parallel=False)

        # The source's voltage has the drop of the helping side's own load in it already.
        added_power = np.vstack([moved[None].repeat(len(helping), 0), backward_power])
        z = np.array([built[section].z for section in way_round])[:, None]
        drop = 2 * (z.conj() * added_power).real.sum(axis=0)
        room_down, room_up = self._voltage_rooms(source)
        voltage_use = max((drop / room_down).max(), (-drop / room_up).max())
        if voltage_use > _MOST_VOLTAGE_USE:
            for impedance_share in {1.0, max(_MOST_VOLTAGE_USE / voltage_use, _LEAST_IMPEDANCE_SHARE)}:
                self._propose_lower_impedances(needed_rating, impedance_share)
            self._propose(
                [int(tree.busbar[source])],
                lambda busbar, choice: choice.has_tap and choice.rating >= self._peak_current[busbar],
            )

        moved_mva = float(np.abs(moved).max())
        is_link_weak = self._upgrade_link(link, moved_mva)
        is_overloaded = any(needed_rating[section] > built[section].rating for section in way_round)
        if is_link_weak or is_overloaded or voltage_use > _MOST_VOLTAGE_USE:
            self._has_weak_backup[failing] = True
            far_end = link.ends[1] if link.ends[0] == source else link.ends[0]
            if "split" in self._measures and tree.sections[far_end].table == "line":
                self._offer_route("split", int(tree.busbar[far_end]), far_end, moved_mva)

    def _voltage_rooms(self, section: int) -> np.ndarray:
        """Return (2, cases): how far a section's squared voltage may fall, and rise, in an emergency."""
        flow, limits = self._reference.flow, self._limits
        v = flow.v[section]
        down = np.maximum(-flow.excess[NodeLimit.MIN_VOLTAGE][section], v - (limits.min_vm_pu or np.inf) ** 2)
        up = np.maximum(-flow.excess[NodeLimit.MAX_VOLTAGE][section], (limits.max_vm_pu or 0) ** 2 - v)
        return np.maximum([down, up], _LEAST_VOLTAGE_ROOM)

    def _upgrade_link(self, link: Link, mva: float) -> bool:
        """Offer upgrades of an existing line that is too weak as a link for this power, and return whether it is."""
        members = link.corridor.members if link.corridor else []
        if not members or members[0].element[0] != "line":
            return False
        needed_rating = _CURRENT_PER_MVA * mva / self._emergency_factor
        is_weak = Choice(members).rating < needed_rating
        if is_weak:
            sufficient = [
                choice for choice in self._choices.for_open_line(members) if choice.rating >= needed_rating
            ]
            cheapest_by_measure = {choice.measure: choice for choice in reversed(sufficient)}
            self.jobs += [as_job(choice.candidates) for choice in cheapest_by_measure.values()]
        return is_weak

    def _propose_for_loading(self, needed_rating: dict[int, float], is_parallel: bool) -> None:
        """Propose units beside, or in place of, the sections that lack their needed rating today."""
        today = self._choices.today
        self._propose(
            [section for section, rating in needed_rating.items() if rating > today[section].rating],
            lambda section, choice: (
                choice.rating >= needed_rating[section] and choice.is_parallel == is_parallel
            ),
        )

    def _propose_lower_impedances(self, needed_rating: dict[int, float], share: float) -> None:
        """Propose, for the heavily loaded sections, impedances clearly below this share of the reference design's."""
        built = self._reference.built
        least_heavy = _HEAVY_SHARE * max(needed_rating.values())

        def suits(section: int, choice: Choice) -> bool:
            return choice.rating >= needed_rating[section] and abs(choice.z) < 0.99 * share * abs(
                built[section].z
            )

        self._propose([section for section, rating in needed_rating.items() if rating >= least_heavy], suits)

    def _propose_second_circuits(self, is_wanted: np.ndarray) -> None:
        """Propose, for a mask of sections, circuits side by side of which any one may fail."""
        today = self._choices.today
        weak = [
            section
            for section in np.flatnonzero(is_wanted).tolist()
            if not self._is_redundant(section, today[section])
        ]
        self._propose(weak, self._is_redundant)
        self._propose(weak, lambda section, choice: choice.has_tap and self._is_redundant(section, choice))
        # A second circuit may be enough once some load has been moved away.
        self._propose(weak, lambda _, choice: choice.is_parallel)

    def _is_redundant(self, section: int, choice: Choice) -> bool:
        """Whether a choice still does a section's job after its strongest circuit has failed."""
        built = self._reference.built[section]
        remainder = choice.after_worst_outage(self._tree.grid.rows)
        if not remainder.z:  # no circuit is left
            return False
        carries = (
            remainder.rating * self._emergency_factor >= _SECOND_CIRCUIT_RESERVE * self._peak_current[section]
        )
        is_stiff = not built.candidates or abs(remainder.z) <= _IMPEDANCE_ALLOWANCE * abs(built.z)
        return bool(carries and is_stiff)

    def _propose(self, sections: Iterable[int], suits: Callable[[int, Choice], bool]) -> None:
        """Add a proposal with the cheapest choice that suits each section."""
        proposal = {}
        for section in sections:
            for choice in self._choices.of(section):
                if suits(section, choice):
                    proposal[section] = choice
                    break
        self.proposals.append(proposal)

    def switches(self, ends_with_offer: Collection[tuple[int, str]]) -> list[Job]:
        """Return switches for the line ends that lack one and, for reliability, remote control.

        `ends_with_offer` has the lines and sides that have a candidate switch already.
        """
        grid, catalogue = self._tree.grid, self._choices.catalogue
        switchgear = Switchgear(self._net, grid, FaultData())
        relevant_nodes = set(self._tree.nodes[self._needs_backup | self._is_on_loop].tolist())
        remotes = catalogue.of_element("remote")
        offers_remotes = bool(remotes) and self._weighs_reliability and "remote_control" in self._measures
        jobs: list[Job] = []
        for corridor in grid.corridors:
            lines = [member.element for member in corridor.members if member.element[0] == "line"]
            if not lines:
                continue
            index = lines[0][1]
            for side, bus in zip(("from", "to"), grid.branch_of[lines[0]].buses, strict=True):
                if (index, side) in ends_with_offer or grid.node_of[bus] not in relevant_nodes:
                    continue
                switching_h, _, _, is_listed = switchgear.at(lines[0], bus)
                place = (("line", index), ("side", side))
                switch = catalogue.switch(grid.vn_kv[bus])
                if switching_h == np.inf:
                    jobs.append((Candidate("switch", "switch", place, switch, 1, switch.price(len(lines))),))
                if offers_remotes and switching_h in (BY_HAND, np.inf) and grid.vn_kv[bus] > LV_KV:
                    _, remote = remotes[0]
                    cost = remote.price(len(lines))
                    if not is_listed:  # net.switch has none here that could be fitted with it
                        cost += switch.price(len(lines))
                    jobs.append(
                        (Candidate("remote_control", "switch", (*place, ("remote", True)), remote, 1, cost),)
                    )
        return jobs
