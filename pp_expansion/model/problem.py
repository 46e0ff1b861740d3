"""The planning problem as frozen arrays.

Their rows and units are in records.py.
An *edge* is a corridor between two nodes, or an infeed. Its *variants* are the combinations of lines or
transformers that can stand in it. The closed edges form a forest, but for loops made only of edges that `may_loop`.

A *stage* is a date at which things may be built. A *switch state* says which edges carry power: there is one
for the normal operation of each stage, and one for each outage. A *case* is a year and a scenario in one switch
state, with its own limits and its weight in the cost. All cases of a stage share what is built.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
import scipy.sparse

from pp_expansion.model.blocks import BlockTree
from pp_expansion.model.controllers import TAP_CONTROLLER, InverterControl, ShuntControl
from pp_expansion.model.records import (
    CLOSED,
    OPEN,
    OUTAGE,
    PROFILE,
    SWITCHABLE,
    VARIANT,
    has_free_tap,
    is_unusual,
)
from pp_expansion.model.security import Security
from pp_expansion.model.topology import Graph


class Operating(Protocol):
    """What a device sees of the optimisation model, for one stage."""

    cases: np.ndarray
    units: Any
    max_units: int
    p: list[Any]
    exact: bool
    """True when the dispatch will be used, False when a relaxation is enough."""

    def variable(self, high: float, integer: bool = False) -> Any: ...

    def require(self, relation: Any) -> None: ...

    def prefer_less(self, power: Any) -> None:
        """Break ties of an exact dispatch towards less of this power."""


@dataclass(frozen=True)
class Device:
    """Something at a node whose injection is built, dispatched or both."""

    kind: str
    element: tuple[str, int]
    """The candidate, or the existing element, as table and index."""
    node: int
    profile: np.ndarray
    investment: int = -1
    cost_item: str = "fuel"
    capability: tuple[tuple[float, float, float], ...] = ()
    """Rows (a, b, c) of a·p + b·q <= c·units."""
    q_step: float = 0.0
    """If above 0, q comes in whole steps of this size."""
    is_shunt: bool = False
    """q is given at 1 pu, and goes with the squared voltage."""
    co2_t_per_mwh: float = 0.0
    cycling_prices: tuple[float, float] = (0.0, 0.0)
    """Per MWh drawn and per MWh delivered, beside the profile's price. Neither is negative."""
    generates: bool = False
    """Its injection counts against each case's dg_room."""
    is_inverter: bool = False
    """It is the reactive power of an existing generator, which follows a setting and is no choice."""
    is_capped: bool = False
    """The energy that it moves in a year must keep its profile's allowance. It only injects, or only draws."""
    converter_mva: float = 0.0
    """The short-circuit current of one unit."""
    pool: int = -1
    """Devices of a pool share out its demand."""
    group: int = -1
    """The simultaneity group of the load that it turns down, if the edges above that can differ in their factor."""
    peak_per_mw: float = 1.0
    """Each MW of it then takes this much off the load's peak, and off an edge that times the edge's factor."""
    is_frozen: bool = False
    """The search must leave its units as they are."""
    curve: tuple[tuple[float, float], ...] = ()
    """If given, q is no choice: it follows these points of a voltage in pu and a share, within its range."""
    control: InverterControl | ShuntControl | None = None
    """Its controller in net.controller, where the way from today's state to the rest counts."""

    coupled: ClassVar[bool] = False
    """True if `constrain` ties the cases of a cycle together."""

    @property
    def label(self) -> str:
        """Its kind in the result's dispatch table."""
        return self.kind if self.cost_item == "fuel" else self.cost_item

    @property
    def is_controlled(self) -> bool:
        """Whether its power follows the voltage."""
        return bool(self.curve) or self.control is not None

    @property
    def is_dispatched(self) -> bool:
        """Whether the plan has any say in its power."""
        return not (self.is_inverter or self.is_controlled)

    def renumbered(self, nodes: np.ndarray) -> Device:
        """Return it in a grid in which each node has this number, or -1."""
        control = self.control
        if isinstance(control, ShuntControl) and control.watched >= 0:
            control = replace(control, watched=int(nodes[control.watched]))
        return replace(self, node=int(nodes[self.node]), control=control)

    def with_profile(self, profile: np.ndarray) -> Device:
        """The same as `dataclasses.replace`, in a tenth of the time."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), profile=profile)
        return other

    def constrain(self, operating: Operating) -> None:
        """State what the profile cannot. Kinds override this."""


@dataclass(frozen=True)
class Problem:
    """Everything that a method needs. Shapes: T stages, N nodes, P cases, C investments, S switch states."""

    years: tuple[int, ...]
    nodes: np.ndarray
    edges: np.ndarray
    """Infeeds come first."""
    variants: np.ndarray
    limits: np.ndarray
    options: np.ndarray
    option_shares: np.ndarray
    """The part of each option's cost that falls to its edge. It is 1 unless that is linked to others."""
    cases: np.ndarray
    """In order of their switch state."""
    p: np.ndarray
    """(P, N) demand less fixed generation."""
    q: np.ndarray
    s_peak: np.ndarray
    """(P, N) largest apparent demand among the cases merged into each."""
    required: np.ndarray
    """(T, N) whether the node must be supplied."""
    investments: np.ndarray
    own_cost: np.ndarray
    """(T, C) present cost of owning a unit in the stage; building in t costs the sum from t on."""
    buildable: np.ndarray
    """(T, C) whether units may be added in the stage."""
    rules: scipy.sparse.csr_array
    """Side constraints: rules @ units.ravel() <= rule_limits."""
    rule_limits: np.ndarray
    is_policy: np.ndarray
    """Per rule, whether it is a choice of the horizon, such as a budget, and not a fact about the candidates."""
    devices: tuple[Device, ...]
    pool_demand: np.ndarray
    """(P, pools)"""
    switching_cost: np.ndarray
    """(T,) present cost of one change at the start of the stage."""
    co2_cap: np.ndarray
    """(T,) tonnes a year."""
    grid_co2: float
    names: dict[str, list[str]] = field(repr=False)
    """What to call each "node", "edge", "investment", "rule" and "pool" in a message."""
    security: Security | None = None
    """What is asked of the grid when something fails, if anything is."""
    outages: np.ndarray = field(default_factory=lambda: np.zeros(0, OUTAGE))
    """Those that have a switch state and cases here. A method takes them on as they bind; see outages.py."""
    needed: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    """(outages, N) whether the node must be supplied."""
    outage_modes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.int64))
    """(outages, edges) in place of the edges' own."""
    positions: np.ndarray = field(default_factory=lambda: np.zeros(0, VARIANT))
    """Variants at one position of their tap."""
    tap_controllers: np.ndarray = field(default_factory=lambda: np.zeros(0, TAP_CONTROLLER))
    unbalance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 3), complex))
    """(P, N, 3) three times each phase's demand, less the node's. Empty unless limits hold per phase."""
    most_unbalance: float = np.inf
    """Negative-sequence voltage over positive."""
    phase_margin: float = 1.005
    """Factor on the estimate of what unbalance does, so that runpp_3ph does not find more."""
    generation: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), complex))
    """(P, N) the fixed generation in p and q. Empty unless the voltage rise is limited."""
    customers: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0, 3)))
    """(P, N, groups, 3) their number, and their summed p and q. Empty unless switching changes their simultaneity."""
    factors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """(groups, counts) the simultaneity of each number of customers."""
    corrections: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), complex))
    """(P, N) what p and q hold for that already; see simultaneity.py."""
    later_converters: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), complex))
    """(P, N) the part of the nodes' converter_mva or angled_current that is yet to be installed. Empty if none is."""
    fixed_cost: float = 0.0
    """Present cost that every plan has. No Plan's cost, and no bound, includes it."""

    def __post_init__(self) -> None:
        for item in fields(self):
            if isinstance(value := getattr(self, item.name), np.ndarray):
                value.flags.writeable = False

    @property
    def n_stages(self) -> int:
        return len(self.years)

    @cached_property
    def profiles(self) -> np.ndarray:
        """(devices, P) their profiles in one array."""
        # numpy would compare the fields of every two arrays that it joins.
        joined = bytearray().join(device.profile.tobytes() for device in self.devices)
        return np.frombuffer(joined, PROFILE).reshape(len(self.devices), len(self.cases))

    def devices_with(self, profiles: np.ndarray) -> tuple[Device, ...]:
        """Return the devices, each with its row of these profiles."""
        return tuple(device.with_profile(own) for device, own in zip(self.devices, profiles, strict=True))

    def device_units(self, units: np.ndarray) -> np.ndarray:
        """Return the (..., devices) units that stand, given the (..., C) built. An existing device is one."""
        with_existing = np.append(units, np.ones((*units.shape[:-1], 1), units.dtype), axis=-1)
        return with_existing[..., [device.investment for device in self.devices]]

    @property
    def state_stages(self) -> np.ndarray:
        """The stage of each switch state."""
        return np.append(np.arange(self.n_stages), self.outages["stage"])

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.edges["ends"], len(self.nodes))

    @cached_property
    def blocks(self) -> BlockTree:
        """Of all edges that may ever carry power."""
        return BlockTree(self.graph, self.edges["mode"] != OPEN)

    @cached_property
    def ring_switches(self) -> np.ndarray:
        """The switchable edges that may close a loop, or change places with another of a ring."""
        mode, ends = self.edges["mode"], self.edges["ends"]
        fused = self.graph.groups(mode == CLOSED, joined_above=True)[ends]
        can_close = self.edges["may_loop"] | (fused[:, 0] != fused[:, 1])
        found = (mode == SWITCHABLE) & self.blocks.on_ring & can_close
        if len(self.outages):
            on_ring = BlockTree(self.graph, (self.outage_modes != OPEN).any(axis=0)).on_ring
            found |= on_ring & (self.outage_modes == SWITCHABLE).any(axis=0)
        return np.flatnonzero(found)

    @cached_property
    def all_variants(self) -> np.ndarray:
        """The variants, and after them what outages leave of them."""
        return self.variants if self.security is None else np.append(self.variants, self.security.remains)

    def variants_in(self, state: int, numbers: np.ndarray) -> np.ndarray:
        """Return what these variants are in a switch state, as rows of `all_variants`."""
        if state < self.n_stages or self.security is None:
            return numbers
        _, edge, circuit = self.outages[state - self.n_stages].tolist()
        return np.where(
            self.edge_of_variant[numbers] == edge, self.security.left_of(numbers, circuit), numbers
        )

    @cached_property
    def chords(self) -> np.ndarray:
        """Mask of edges without which no loop can close: one for each, and a fixed one only in a fixed loop."""
        return self.graph.chords(self.edges["may_loop"] & (self.edges["mode"] != OPEN), self.edges["mode"])

    @cached_property
    def unusual_edges(self) -> np.ndarray:
        """Mask of those that are no ordinary line or transformer."""
        variants = self.variants["is_tabled"] | is_unusual(self.variants)
        return self.edges["is_winding"] | np.logical_or.reduceat(variants, self.edges["first"])

    @cached_property
    def is_plain(self) -> bool:
        """Whether power can only flow down trees of ordinary lines and transformers."""
        return not (self.edges["may_loop"].any() or self.unusual_edges.any() or self.nodes["v_held"].any())

    @cached_property
    def n_sources(self) -> int:
        return int(np.count_nonzero(self.edges["ends"][:, 0] < 0))

    @cached_property
    def limits_dg(self) -> bool:
        return bool(np.isfinite(self.cases["dg_room"]).any())

    @cached_property
    def limits_faults(self) -> bool:
        return bool(self.nodes["fault_mva"].any())

    @cached_property
    def caps_energy(self) -> bool:
        return any(device.is_capped for device in self.devices)

    @property
    def needs_whole_trees(self) -> bool:
        """Whether a limit or a flow in one part of a tree depends on more than the power that the rest draws."""
        return bool(self.unbalance.size or self.generation.size or self.customers.size or self.limits_faults)

    @property
    def has_fixed_demand(self) -> bool:
        """The relaxations take each node's demand as given, but simultaneity may shift it with the switching."""
        return not self.customers.size

    @cached_property
    def prices_co2_apart(self) -> bool:
        """Whether energy costs more at some infeeds than at others."""
        return bool(self.variants["extra_co2"].any() and self.cases["co2_price"].any())

    @property
    def cannot_earn(self) -> bool:
        """Whether no plan can cost less than nothing."""
        cases, profiles = self.cases, self.profiles
        credits = cases["weight"] * (np.abs(cases["energy_price"]) + np.maximum(-cases["loss_price"], 0))
        payments = profiles["weight"] * profiles["price"] * np.array([profiles["p_min"], profiles["p_max"]])
        return not (
            credits.any() or np.any(payments < 0) or np.any(self.own_cost < 0) or self.prices_co2_apart
        )

    @property
    def awaiting_switches(self) -> np.ndarray:
        """The edges that can be opened only once a switch is bought."""
        return np.flatnonzero(self.edges["switch"] >= 0)

    def lacks_switch(self, units: np.ndarray) -> np.ndarray:
        """Return the (T, edges) mask of those among them whose switch is not in the (T, C) units."""
        lacking, edges = np.zeros((len(units), len(self.edges)), bool), self.awaiting_switches
        lacking[:, edges] = units[:, self.edges["switch"][edges]] == 0
        return lacking

    @property
    def is_infeed(self) -> np.ndarray:
        """Mask of the nodes that have, or can get, an infeed."""
        return self.graph.nodes_at(self.edges["ends"][:, 0] < 0)

    @property
    def is_dispatched(self) -> bool:
        """Whether a plan has more to choose than investments and switches."""
        variants = self.variants
        return bool(
            any(device.is_dispatched for device in self.devices)
            or np.any(has_free_tap(variants) | (variants["v_low"] < variants["v_high"]))
        )

    def at_positions(self, numbers: list[int]) -> np.ndarray:
        """Return the records of these variants, where one with a tabled tap gives one for each position."""
        variants = self.variants[numbers]
        if not variants["is_tabled"].any():
            return variants
        spans = variants[["is_tabled", "position_0", "tap_min", "tap_max"]].tolist()
        return np.concatenate(
            [
                self.positions[today + low : today + high + 1] if is_tabled else variants[at : at + 1]
                for at, (is_tabled, today, low, high) in enumerate(spans)
            ]
        )

    @cached_property
    def edge_of_variant(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.edges)), self.edges["stop"] - self.edges["first"])

    @cached_property
    def leads(self) -> np.ndarray:
        """For each edge, the first of those that it is linked to, or itself."""
        return np.arange(len(self.edges)) - self.edges["linked_before"]

    @cached_property
    def lead_variants(self) -> np.ndarray:
        """For each variant, the one that stands in its edge's lead at the same time."""
        first = self.edges["first"]
        return np.arange(len(self.variants)) + (first[self.leads] - first)[self.edge_of_variant]

    def summed_in_leads(self, costs: np.ndarray) -> np.ndarray:
        """Move the (..., variants) costs of linked edges to their leads."""
        total = np.zeros_like(costs)
        np.add.at(total.T, self.lead_variants, costs.T)
        return total

    @cached_property
    def variant_parts(self) -> scipy.sparse.csr_array:
        """(variants, C) the share of each investment in each. A bound may size linked edges apart with these."""
        return self._in_variants(self.option_shares)

    @cached_property
    def variant_units(self) -> scipy.sparse.csr_array:
        """The same, but an investment counts in full in its lead."""
        counts = self.edges["stop_option"] - self.edges["first_option"]
        leading = self.edges[(self.edges["linked_before"] == 0) & (counts > 0)]
        steps = np.zeros(len(self.options) + 1)
        steps[leading["first_option"]] += 1
        steps[leading["stop_option"]] -= 1
        return self._in_variants(np.cumsum(steps))

    def options_in_variants(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair of a variant and an option that it has built. The second is a place in `options`."""
        edges = self.edges
        bits = np.arange((edges["stop_option"] - edges["first_option"]).max())
        variant, bit = np.nonzero(self.variants["built"][:, None] >> bits & 1)
        return variant, edges["first_option"][self.edge_of_variant[variant]] + bit

    def _in_variants(self, by_option: np.ndarray) -> scipy.sparse.csr_array:
        variant, at = self.options_in_variants()
        shape = len(self.variants), len(self.investments)
        return scipy.sparse.csr_array((by_option[at], (variant, self.options[at])), shape=shape)

    def switch_states(self, units: np.ndarray, closed: np.ndarray) -> np.ndarray:
        """Return (T, edges) which are switched on. One that carries nothing is opened only if it has a live end."""
        edges, states = self.edges, []
        state = edges["closed_today"] | edges["is_new"]
        for variants, own in zip(self.variants_built(units), closed, strict=True):
            is_near = np.append(self.graph.nodes_at(own), True)[edges["ends"]].any(axis=1)
            has_stood = self.variants["present"][variants] | ~edges["is_new"]
            state = np.where(is_near & has_stood & (edges["mode"] == SWITCHABLE), own, state)
            states.append(state)
        return np.array(states)

    def cases_of(self, state: int) -> np.ndarray:
        """Return the cases of a switch state. Those of a stage's number are its normal operation."""
        return np.flatnonzero(self.cases["state"] == state)

    def secured_cases(self, stage: int) -> np.ndarray:
        """Return those of a stage that must hold after outages too."""
        return np.flatnonzero((self.cases["state"] == stage) & ~self.cases["is_exempt"])

    def options_of(self, edge: int) -> np.ndarray:
        return self.options[self.edges["first_option"][edge] : self.edges["stop_option"][edge]]

    def variants_of(self, edge: int) -> slice:
        return slice(self.edges["first"][edge], self.edges["stop"][edge])

    def able_to_stand(self, edge: int, units: np.ndarray) -> np.ndarray:
        """Return the (T, C) units without those options of an edge that need another, which is missing."""
        options, known = self.options_of(edge), self.variants["built"][self.variants_of(edge)]
        bits, units = 1 << np.arange(len(options)), units.copy()
        for owned in units:
            owned[options] = known[known & ~(owned[options] @ bits) == 0].max() & bits > 0
        return units

    @cached_property
    def _option_bits(self) -> np.ndarray:
        """For each investment on an edge, its bit in the `built` of that edge's variants."""
        bits, edges = np.zeros(len(self.investments), np.int64), self.edges
        counts = edges["stop_option"] - edges["first_option"]
        for bit in range(counts.max()):
            bits[self.options[edges["first_option"][counts > bit] + bit]] = 1 << bit
        return bits

    @cached_property
    def _variant_numbers(self) -> dict[tuple[int, int], int]:
        """By their edge and their `built`."""
        keys = zip(self.edge_of_variant.tolist(), self.variants["built"].tolist(), strict=True)
        return {key: number for number, key in enumerate(keys)}

    def variants_built(self, units: np.ndarray) -> np.ndarray:
        """Return the (T, edges) variant that stands in each edge, given the (T, C) units built."""
        chosen = np.tile(self.edges["first"], (self.n_stages, 1))
        on_edge, masks = self.investments["edge"], np.zeros(chosen.shape, np.int64)
        stages, numbers = np.nonzero((units > 0) & (on_edge >= 0))
        np.add.at(masks, (stages, on_edge[numbers]), self._option_bits[numbers])
        stages, edges = np.nonzero(masks)
        keys = zip(edges.tolist(), masks[stages, edges].tolist(), strict=True)
        chosen[stages, edges] = [self._variant_numbers[key] for key in keys]
        return self.edges["first"] + (chosen - self.edges["first"]).take(self.leads, axis=1)
