"""The planning problem as frozen arrays.

The fields and units of their rows are in records.py.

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
from pp_expansion.model.topology import BlockTree, Graph


class Operating(Protocol):
    """What a device sees of the optimisation model, for one stage."""

    cases: np.ndarray
    """The CASE records in which the device runs."""
    units: Any
    """The units that stand, as a number or an expression of the model."""
    max_units: int
    p: list[Any]
    """The device's injection in each of the cases. [MW]"""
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
    """(P,) PROFILE: its range and price in each case."""
    investment: int = -1
    """The investment that builds it, or -1 if it exists already."""
    cost_item: str = "fuel"
    """The heading under which its running cost is reported."""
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
    """With a `group`, what each MW takes off the load's peak. An edge is relieved by that times its factor."""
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
        """Return the device in another grid. `nodes` has each node's number there, or -1."""
        control = self.control
        if isinstance(control, ShuntControl) and control.watched >= 0:
            control = replace(control, watched=int(nodes[control.watched]))
        return replace(self, node=int(nodes[self.node]), control=control)

    def with_profile(self, profile: np.ndarray) -> Device:
        """Return a copy with another profile, as `dataclasses.replace` would, but in a tenth of the time."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), profile=profile)
        return other

    def constrain(self, operating: Operating) -> None:
        """State what the profile cannot. Kinds override this."""


@dataclass(frozen=True)
class Problem:
    """Everything that a method needs. Shapes: T stages, N nodes, P cases, C investments, S switch states."""

    years: tuple[int, ...]
    """The first year of each stage."""
    nodes: np.ndarray
    """(N,) NODE"""
    edges: np.ndarray
    """EDGE records. Infeeds come first."""
    variants: np.ndarray
    """VARIANT records, in the order of their edges."""
    limits: np.ndarray
    """LIMIT records. Each variant has a range of them."""
    options: np.ndarray
    """The investments that can stand in each edge, in the order of the edges."""
    option_shares: np.ndarray
    """The part of each option's cost that falls to its edge. It is 1 unless that is linked to others."""
    cases: np.ndarray
    """(P,) CASE, in the order of their switch states."""
    p: np.ndarray
    """(P, N) demand less fixed generation. [MW]"""
    q: np.ndarray
    """(P, N) reactive demand less fixed generation. [Mvar]"""
    s_peak: np.ndarray
    """(P, N) largest apparent demand among the cases merged into each."""
    required: np.ndarray
    """(T, N) whether the node must be supplied."""
    investments: np.ndarray
    """(C,) INVESTMENT"""
    ownership_cost: np.ndarray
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
    """(P, pools) the demand that the devices of each pool must take between them. [MW]"""
    switching_cost: np.ndarray
    """(T,) present cost of one change at the start of the stage."""
    co2_cap: np.ndarray
    """(T,) tonnes a year."""
    grid_co2: float
    """Tonnes of CO2 per MWh bought at an infeed, apart from the `extra_co2` of its variant."""
    names: dict[str, list[str]] = field(repr=False)
    """What to call each "node", "edge", "investment", "rule" and "pool" in a message."""
    security: Security | None = None
    """What is asked of the grid when something fails, if anything is."""
    outages: np.ndarray = field(default_factory=lambda: np.zeros(0, OUTAGE))
    """The outages that have a switch state and cases. A method adds them as they bind; see outages.py."""
    needed: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    """(outages, N) whether the node must be supplied after the outage. It takes the place of `required`."""
    outage_modes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.int64))
    """(outages, edges) each edge's mode after the outage. It takes the place of `edges["mode"]`."""
    positions: np.ndarray = field(default_factory=lambda: np.zeros(0, VARIANT))
    """VARIANT records, one for each tap position of each variant that `is_tabled`."""
    tap_controllers: np.ndarray = field(default_factory=lambda: np.zeros(0, TAP_CONTROLLER))
    unbalance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 3), complex))
    """(P, N, 3) three times each phase's demand, less the node's. Empty unless limits hold per phase."""
    most_unbalance: float = np.inf
    """The limit on the ratio of negative-sequence to positive-sequence voltage."""
    phase_margin: float = 1.005
    """Factor on the estimate of what unbalance does, so that runpp_3ph does not find more."""
    generation: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), complex))
    """(P, N) the fixed generation in p and q. Empty unless the voltage rise is limited."""
    customers: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0, 3)))
    """(P, N, groups, 3) count and summed peak p and q of customers. Empty unless switching changes simultaneity."""
    factors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """(groups, counts) the simultaneity of each number of customers."""
    corrections: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), complex))
    """(P, N) the corrections for simultaneity that p and q include already; see simultaneity.py."""
    later_converters: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), complex))
    """(P, N) the part of the nodes' converter_mva or angled_current that is yet to be installed. Empty if none is."""
    fixed_cost: float = 0.0
    """Present cost that every plan has. No Plan's cost, and no bound, includes it."""

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def n_stages(self) -> int:
        return len(self.years)

    @cached_property
    def profiles(self) -> np.ndarray:
        """(devices, P) the profiles of all devices in one array."""
        # numpy would compare the fields of every two arrays that it joins.
        joined = bytearray().join(device.profile.tobytes() for device in self.devices)
        return np.frombuffer(joined, PROFILE).reshape(len(self.devices), len(self.cases))

    def devices_with(self, profiles: np.ndarray) -> tuple[Device, ...]:
        """Return the devices, each with its row of these profiles."""
        return tuple(
            device.with_profile(profile) for device, profile in zip(self.devices, profiles, strict=True)
        )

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
        """The blocks and bridges of all edges that may ever carry power."""
        return BlockTree(self.graph, self.edges["mode"] != OPEN)

    @cached_property
    def ring_switches(self) -> np.ndarray:
        """The switchable edges that may close a loop, or change places with another of a ring."""
        mode = self.edges["mode"]
        ends = self.edges["ends"]
        fixed_groups = self.graph.groups(mode == CLOSED, joined_above=True)[ends]
        can_close = self.edges["may_loop"] | (fixed_groups[:, 0] != fixed_groups[:, 1])
        is_ring_switch = (mode == SWITCHABLE) & self.blocks.on_ring & can_close
        if len(self.outages):
            on_ring = BlockTree(self.graph, (self.outage_modes != OPEN).any(axis=0)).on_ring
            is_ring_switch |= on_ring & (self.outage_modes == SWITCHABLE).any(axis=0)
        return np.flatnonzero(is_ring_switch)

    @cached_property
    def all_variants(self) -> np.ndarray:
        """The variants, and after them what outages leave of them."""
        return self.variants if self.security is None else np.append(self.variants, self.security.remains)

    def variants_in(self, state: int, numbers: np.ndarray) -> np.ndarray:
        """Return what the variants `numbers` are in a switch state, as rows of `all_variants`."""
        if state < self.n_stages or self.security is None:
            return numbers
        _, edge, circuit = self.outages[state - self.n_stages].tolist()
        has_failed = self.edge_of_variant[numbers] == edge
        return np.where(has_failed, self.security.remains_of(numbers, circuit), numbers)

    @cached_property
    def chords(self) -> np.ndarray:
        """Mask of one edge for each independent loop that may close. A fixed edge is chosen only in a fixed loop."""
        return self.graph.chords(self.edges["may_loop"] & (self.edges["mode"] != OPEN), self.edges["mode"])

    @cached_property
    def unusual_edges(self) -> np.ndarray:
        """Mask of the windings of three-winding transformers, and of edges with a tabled tap or an unusual variant."""
        variants = self.variants["is_tabled"] | is_unusual(self.variants)
        return self.edges["is_winding"] | np.logical_or.reduceat(variants, self.edges["first"])

    @cached_property
    def is_plain(self) -> bool:
        """Whether power can only flow down trees of ordinary lines and transformers."""
        return not (self.edges["may_loop"].any() or self.unusual_edges.any() or self.nodes["v_held"].any())

    @cached_property
    def n_sources(self) -> int:
        """The number of infeeds, which are the first edges."""
        return int(np.count_nonzero(self.edges["ends"][:, 0] < 0))

    @cached_property
    def limits_dg(self) -> bool:
        """Whether the generators' share of the demand is limited in any case."""
        return bool(np.isfinite(self.cases["dg_room"]).any())

    @cached_property
    def limits_faults(self) -> bool:
        """Whether any node has a limit on its short-circuit current."""
        return bool(self.nodes["fault_mva"].any())

    @cached_property
    def caps_energy(self) -> bool:
        """Whether any device has a yearly allowance of energy."""
        return any(device.is_capped for device in self.devices)

    @property
    def needs_whole_trees(self) -> bool:
        """Whether a limit or a flow in one part of a tree depends on more than the power that the rest draws."""
        return bool(self.unbalance.size or self.generation.size or self.customers.size or self.limits_faults)

    @property
    def has_fixed_demand(self) -> bool:
        """Whether each node's demand is as given, as the relaxations assume. Simultaneity may shift it by switching."""
        return not self.customers.size

    @cached_property
    def prices_co2_apart(self) -> bool:
        """Whether energy costs more at some infeeds than at others."""
        return bool(self.variants["extra_co2"].any() and self.cases["co2_price"].any())

    @property
    def has_nonnegative_cost(self) -> bool:
        """Whether no plan can cost less than nothing."""
        cases = self.cases
        profiles = self.profiles
        credits = cases["weight"] * (np.abs(cases["energy_price"]) + np.maximum(-cases["loss_price"], 0))
        payments = profiles["weight"] * profiles["price"] * np.array([profiles["p_min"], profiles["p_max"]])
        return not (
            credits.any() or np.any(payments < 0) or np.any(self.ownership_cost < 0) or self.prices_co2_apart
        )

    @property
    def edges_needing_switch(self) -> np.ndarray:
        """The edges that can be opened only once a switch is bought."""
        return np.flatnonzero(self.edges["switch"] >= 0)

    def lacks_switch(self, units: np.ndarray) -> np.ndarray:
        """Return the (T, edges) mask of the edges that need a switch to open, which the (T, C) units do not have."""
        lacking = np.zeros((len(units), len(self.edges)), bool)
        edges = self.edges_needing_switch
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
        """Return the records of the variants `numbers`. A variant with a tabled tap gives one for each position."""
        variants = self.variants[numbers]
        if not variants["is_tabled"].any():
            return variants
        taps = variants[["is_tabled", "position_0", "tap_min", "tap_max"]].tolist()
        records = []
        for row, (is_tabled, today, low, high) in enumerate(taps):
            if is_tabled:
                records.append(self.positions[today + low : today + high + 1])
            else:
                records.append(variants[row : row + 1])
        return np.concatenate(records)

    @cached_property
    def edge_of_variant(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.edges)), self.edges["stop"] - self.edges["first"])

    @cached_property
    def leads(self) -> np.ndarray:
        """For each edge its *lead*: the first of the edges that it is linked to, or itself."""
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
    def variant_shares(self) -> scipy.sparse.csr_array:
        """(variants, C) each investment's share in each variant, with which a bound may size linked edges apart."""
        return self._in_variants(self.option_shares)

    @cached_property
    def variant_units(self) -> scipy.sparse.csr_array:
        """(variants, C) 1 where a variant of a lead has the investment, so that linked edges count it once."""
        counts = self.edges["stop_option"] - self.edges["first_option"]
        leading = self.edges[(self.edges["linked_before"] == 0) & (counts > 0)]
        # The running sum of these steps is 1 over the options of each lead, and 0 elsewhere.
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
        variant, option = self.options_in_variants()
        shape = len(self.variants), len(self.investments)
        return scipy.sparse.csr_array((by_option[option], (variant, self.options[option])), shape=shape)

    def switch_states(self, units: np.ndarray, closed: np.ndarray) -> np.ndarray:
        """Return the (T, edges) mask of the edges that are switched on, given those that carry power.

        An edge that carries nothing is opened only if it has a live end. Otherwise it stays as it was.
        """
        edges = self.edges
        states = []
        state = edges["closed_today"] | edges["is_new"]
        for variants, live in zip(self.variants_built(units), closed, strict=True):
            has_live_end = np.append(self.graph.nodes_at(live), True)[edges["ends"]].any(axis=1)
            has_stood = self.variants["present"][variants] | ~edges["is_new"]
            state = np.where(has_live_end & has_stood & (edges["mode"] == SWITCHABLE), live, state)
            states.append(state)
        return np.array(states)

    def cases_of(self, state: int) -> np.ndarray:
        """Return the cases of a switch state. The state with a stage's number is that stage's normal operation."""
        return np.flatnonzero(self.cases["state"] == state)

    def secured_cases(self, stage: int) -> np.ndarray:
        """Return the cases of a stage that must hold after outages too."""
        return np.flatnonzero((self.cases["state"] == stage) & ~self.cases["is_exempt"])

    def options_of(self, edge: int) -> np.ndarray:
        """Return the investments of an edge, in the order of their bits in a variant's `built`."""
        return self.options[self.edges["first_option"][edge] : self.edges["stop_option"][edge]]

    def variants_of(self, edge: int) -> slice:
        return slice(self.edges["first"][edge], self.edges["stop"][edge])

    def without_orphaned_options(self, edge: int, units: np.ndarray) -> np.ndarray:
        """Return the (T, C) units without those options of an edge that need another option, which is missing."""
        options = self.options_of(edge)
        valid_masks = self.variants["built"][self.variants_of(edge)]
        bits = 1 << np.arange(len(options))
        units = units.copy()
        for stage_units in units:
            owned_mask = stage_units[options] @ bits
            largest_subset = valid_masks[(valid_masks & ~owned_mask) == 0].max()
            stage_units[options] = (largest_subset & bits) > 0
        return units

    @cached_property
    def _option_bits(self) -> np.ndarray:
        """For each investment on an edge, its bit in the `built` of that edge's variants."""
        bits = np.zeros(len(self.investments), np.int64)
        edges = self.edges
        counts = edges["stop_option"] - edges["first_option"]
        for bit in range(counts.max()):
            bits[self.options[edges["first_option"][counts > bit] + bit]] = 1 << bit
        return bits

    @cached_property
    def _variant_numbers(self) -> dict[tuple[int, int], int]:
        """The number of each variant, by its edge and its `built`."""
        keys = zip(self.edge_of_variant.tolist(), self.variants["built"].tolist(), strict=True)
        return {key: number for number, key in enumerate(keys)}

    def variants_built(self, units: np.ndarray) -> np.ndarray:
        """Return the (T, edges) variant that stands in each edge, given the (T, C) units built."""
        chosen = np.tile(self.edges["first"], (self.n_stages, 1))
        on_edge = self.investments["edge"]
        masks = np.zeros(chosen.shape, np.int64)
        stages, numbers = np.nonzero((units > 0) & (on_edge >= 0))
        np.add.at(masks, (stages, on_edge[numbers]), self._option_bits[numbers])
        stages, edges = np.nonzero(masks)
        keys = zip(edges.tolist(), masks[stages, edges].tolist(), strict=True)
        chosen[stages, edges] = [self._variant_numbers[key] for key in keys]
        # Linked edges take the variant at the same offset as their lead.
        return self.edges["first"] + (chosen - self.edges["first"]).take(self.leads, axis=1)
