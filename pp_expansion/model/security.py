"""What is asked of the grid when a line or transformer fails, and the circuits and switchgear that deal with it.

`network/security/` reads these records, and `outages.py` applies them to a plan.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_expansion.model.records import record
from pp_expansion.model.topology import Graph

BY_HAND = -1.0
"""In place of a switch's hours: it is operated by hand, which takes the switching_h of the failed circuit."""

CIRCUIT = record(
    rate="f8",  # failures a year, of all circuits of its element
    repair_h="f8",  # from its fault until it is back in service
    switching_h="f8",  # from its fault until the switches that go BY_HAND are operated
    remains="i8",  # what its variant is without it, among the Problem's all_variants
)
END = record(
    hours="f8",  # from a fault until the switch at this end of an edge is operated; inf if it has none
    trips="?",  # it is a breaker or a fuse
    reset_h="f8",  # until it can carry power again after that
    is_listed="?",  # it is a row of net.switch, so that opening it leaves no stub
)
GEAR = record(investment="i8", edge="i8", end="i8", hours="f8")
"""A switch on offer, or remote control for one. Owning the investment sets the `hours` of that END."""


class Outage(NamedTuple):
    """The failure of one circuit of an edge in one stage. It has the fields of an OUTAGE record."""

    stage: int
    edge: int
    circuit: int = 0


Steps = tuple[int, ...]
"""The edges that a restoration closes, and as ~edge those that it opens."""


class Restoration(NamedTuple):
    """The best switching that was found for an outage."""

    steps: Steps
    violation: float
    """0 if it keeps the emergency limits and supplies all that it must."""
    worst_case: int
    """The case that adds most to the violation."""
    is_final: bool = False
    """Whether it fails and the search had nothing left to try."""


class Sections(NamedTuple):
    """Labels of nodes and edges. Those with the same label form a section, which no switch divides."""

    nodes: np.ndarray
    edges: np.ndarray


@dataclass(frozen=True)
class Security:
    """The demands on security of supply, and the protection. Shapes: T stages, N nodes, V variants."""

    is_n_minus_1: bool
    """Whether every outage must be restorable. Otherwise they only count as interruptions."""
    marked: np.ndarray
    """(T, N) the nodes that need backup."""
    band: tuple[float, float]
    """The emergency limits of the squared voltage, as in a CASE's emergency_band."""
    loading: float
    """The share of its rating that an element may then carry, unless it has a figure of its own; 0 for none."""
    most_steps: float
    """The most switching steps of a restoration, or inf."""
    modes: np.ndarray
    """(edges,) each edge's mode in an emergency."""
    circuits: np.ndarray
    """CIRCUIT, one for each element of each variant, the strongest first."""
    first_circuit: np.ndarray
    """(V + 1,) where each variant's rows of `circuits` start."""
    remains: np.ndarray
    """VARIANT records of what outages leave, numbered on from the Problem's variants."""
    ends: np.ndarray
    """(edges, 2) END"""
    gear: np.ndarray
    """GEAR"""
    is_cut_free: np.ndarray
    """Per edge: no switch can part it from a load that needs backup, so for N-1 it is taken to be cut free by hand."""
    switch_needed_from: np.ndarray
    """Per investment, the stage from which a load needs that switch for its backup, or T."""
    prices: np.ndarray
    """(T, N) present cost of an hour a year without supply. Without rows unless interruptions are weighed."""
    customers: np.ndarray
    """(T, N) each node's share of all customers. Without rows unless interruptions are weighed."""
    most_saidi: np.ndarray
    """(T,) the limit on SAIDI in hours, or inf."""

    @property
    def weighs_interruptions(self) -> bool:
        """Whether interruptions have a price or a limit."""
        return len(self.prices) > 0

    @property
    def times(self) -> np.ndarray:
        """All the hours that a switch takes, but for those that go BY_HAND."""
        hours = np.concatenate([self.ends["hours"].ravel(), self.ends["reset_h"].ravel(), self.gear["hours"]])
        return np.unique(hours[np.isfinite(hours) & (hours >= 0)])

    def count(self, variants: np.ndarray) -> np.ndarray:
        """Return how many circuits can fail in each of the variants."""
        return self.first_circuit[variants + 1] - self.first_circuit[variants]

    def can_fail(self, edges: np.ndarray) -> np.ndarray:
        """Return the mask of the edges in which a circuit can fail, in any of their variants."""
        return np.maximum.reduceat(np.diff(self.first_circuit), edges["first"]) > 0

    def row(self, variants: np.ndarray, circuit: int) -> np.ndarray:
        """Return each variant's row of `circuits` for this circuit, or -1 if it has no circuits."""
        counts = self.count(variants)
        return np.where(counts > 0, self.first_circuit[variants] + np.minimum(circuit, counts - 1), -1)

    def remains_of(self, variants: np.ndarray, circuit: int) -> np.ndarray:
        """Return what each variant is without this circuit, as a row of the Problem's all_variants."""
        rows = self.row(variants, circuit)
        return np.where(rows >= 0, np.append(self.circuits["remains"], -1)[rows], variants)

    def _with_gear(self, has_switch: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return the (edges, 2) mask `has_switch` with the switches added that the (C,) units own."""
        has_switch = has_switch.copy()
        owned = self.gear[units[self.gear["investment"]] > 0]
        has_switch[owned["edge"], owned["end"]] = True
        return has_switch

    def parted(self, units: np.ndarray, closed: np.ndarray) -> np.ndarray:
        """Return (edges, 2): where an edge that is closed in a stage with these units leaves no stub once opened."""
        return self._with_gear(self.ends["is_listed"], units) & closed[:, None]

    def sections(self, graph: Graph, units: np.ndarray) -> Sections:
        """Return the sections of a stage that owns these (C,) units."""
        has_switch = self._with_gear(np.isfinite(self.ends["hours"]), units)
        # Each edge becomes a node, joined to those of its ends that have no switch.
        edges, ends = np.nonzero(~has_switch)
        links = np.column_stack([graph.ends[edges, ends], graph.n_nodes + edges])
        labels = Graph(links, graph.n_nodes + len(graph.ends)).groups(np.ones(len(links), bool))
        return Sections(labels[: graph.n_nodes], labels[graph.n_nodes :])
