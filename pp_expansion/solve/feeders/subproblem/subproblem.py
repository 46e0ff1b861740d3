"""The data of one stage's pricing problem, narrowed to what a branching node has left.

Branching rules out variants, arcs, devices and voltages. That narrows the ranges of demand, then the voltages of the
busbars, and then the supply of each subtree. Narrower ranges make the labels more exact, and so the bound closer.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.model.topology import Forest
from pp_expansion.solve.feeders.grid.network import Network
from pp_expansion.solve.feeders.grid.node_ranges import factor_bounds
from pp_expansion.solve.feeders.intervals import times
from pp_expansion.solve.feeders.labelling.data import (
    CUSTOMERS,
    LOSSES,
    RECEIVER,
    RISE,
    SENDER,
    SLOPE_HIGH,
    SLOPE_LOW,
    STUB,
    SUPPLY,
    V_HIGH,
    V_LOW,
    WIDTH,
    StageArrays,
)
from pp_expansion.solve.feeders.labelling.dynamic_programme import Labeller
from pp_expansion.solve.feeders.labelling.supplies import propagate_supplies
from pp_expansion.solve.feeders.subproblem.demands import Demands
from pp_expansion.solve.feeders.subproblem.keys import flows_both_ways, keys_of
from pp_expansion.solve.feeders.subproblem.trunk import StageTrunk, highest_v_without_generators
from pp_expansion.solve.feeders.subproblem.trunk_bounds import TrunkBounds

_DOUBLING_COST = 1e-3
"""`StageArrays.doubling_cost`, as a share of the cost scale."""
_SUPPLY_PASSES = 2
"""The passes in which the ranges of power and the supplies narrow each other."""
_SIGNATURE_DECIMALS = 4
"""Busbar voltages that agree to so many decimals leave the costs of the known feeders as they are."""


class Subproblem:
    """The pricing problem of one stage, but for the duals."""

    def __init__(self, network: Network, stage: int, demands: Demands, cost_scale: float) -> None:
        """`cost_scale` is about the cost of a plan."""
        self._network = network
        self._demands = demands
        self.stage = stage
        self.cases = demands.cases[demands.cases["kind"] != CUSTOMERS]
        """The CASE of each power flow and rise. The master sees only these."""
        self.limited_cases = demands.limited_cases
        """The Problem's case for each case with limits."""
        self.arrays = _new_arrays(network, demands, cost_scale)
        """What the kernels read."""
        self.labeller = Labeller(network.grid, self.arrays)
        self._feeder_mw = self.arrays.demands["p"][~network.layout.is_busbar, :, 0]
        """The least demand of each node on a feeder in each case, without devices."""
        self._nodal_prices = np.zeros(self.arrays.demands.shape, complex)
        """(N, cases) for each MW and Mvar."""
        self._reference_power = np.zeros(self.arrays.demands.shape, complex)
        """(N, cases) that flows into each node in the reference plan."""

        # `restrict` sets the rest.
        self.ruled_out = np.zeros(len(network.grid.circuits))
        """(choices,) inf for one that the branching has ruled out, else 0."""
        self.trunk_bounds: list[TrunkBounds] = []
        """One for each edge of the trunk."""
        self.busbar_cost = 0.0
        """The least cost at the busbars themselves, which is in no feeder."""
        self.signature = b""
        """The known feeders keep their costs for as long as this stays the same."""

    def set_reference_flows(self, forest: Forest, variants: np.ndarray, devices: np.ndarray) -> None:
        """Make the cost of losses most exact near the flows of this forest, with these variants and devices.

        Each node gets a *nodal price*: what one more MW or Mvar there adds to the cost of the losses above it. A node
        pays that for its demand, and an edge buys at its sender's price and sells at its receiver's. These payments
        cancel in every plan, so any prices give a valid bound. With good ones an edge's cost is flat near its reference
        flow, so that little is lost by taking the least over a range of power.
        """
        problem, layout = self._network.problem, self._network.layout
        demands, _ = self._demands.with_devices(devices, devices)
        feeding = problem.variants[variants[forest.feeder]]
        # The middle of each range, or with simultaneity its lower end.
        ends = slice(None) if problem.has_fixed_demand else slice(1)
        active = demands["p"][..., ends].mean(axis=-1)
        reactive = demands["q"][..., ends].mean(axis=-1) - feeding["b"].sum(axis=1)[:, None]
        self._reference_power = forest.sum_behind(active + 1j * reactive)
        if not problem.has_fixed_demand:
            return  # the flows do not add up, and so the payments would not cancel

        prices = self.arrays.cases["price"]
        self._nodal_prices = forest.sum_along(2 * prices * feeding["r"][:, None] * self._reference_power)
        busbars = self._network.head_busbars
        if len(busbars) and not flows_both_ways(self.arrays.cases, self._feeder_mw):
            # Less power is then never dearer, which keeps the lists short. Prices that differ would undo that.
            at_heads = self._nodal_prices[busbars]
            self._nodal_prices[~layout.is_busbar] = at_heads.real.min(axis=0) + 1j * at_heads.imag.min(axis=0)

    def restrict(
        self, allowed: np.ndarray, standing: np.ndarray, devices: np.ndarray, bands: np.ndarray
    ) -> None:
        """Narrow the problem to a branching node.

        `allowed` is the mask of the choices that may be closed, and `standing` that of the variants that may stand.
        `devices` has two masks: of those that may stand, and of those that must. `bands` are the (busbars, cases, 2)
        squared voltages.
        """
        is_busbar = self._network.layout.is_busbar
        self._set_demands(*devices)
        voltages = self.arrays.demands["v"][:, : len(self.cases)]
        voltages[is_busbar, :, 0] = np.maximum(voltages[is_busbar, :, 0], bands[..., 0])
        voltages[is_busbar, :, 1] = np.minimum(voltages[is_busbar, :, 1], bands[..., 1])
        self._set_stubs(standing)
        self.ruled_out = np.where(allowed, 0.0, np.inf)

        most_l = np.full((len(self._network.problem.edges), len(self.cases)), np.inf)
        if np.any(self.cases["kind"] == RISE):
            # The rises need bounds on the currents and on the voltages without generators, which a first pass gives.
            self.arrays.cases["v_without_generators"] = np.inf
            self._narrow_voltages(allowed, most_l)
            self._narrow_rises(allowed)
            most_l = self._most_squared_currents()
        self._narrow_voltages(allowed, most_l)
        self.signature = devices.tobytes() + voltages[is_busbar].round(_SIGNATURE_DECIMALS).tobytes()

    def goes_by_voltage(self, case: int) -> bool:
        """Whether an inverter's power or a limit on the rise depends on the voltage, in this case with limits."""
        return bool(self.arrays.curve_narrowing[:, case].any() or self.cases["rises"][case].any())

    def voltages(self, nodes: int | np.ndarray) -> np.ndarray:
        """Return the (..., cases, 2) bands that the pricing assumes."""
        return self.arrays.demands["v"][nodes, : len(self.cases)]

    def _set_demands(self, may_stand: np.ndarray, must_stand: np.ndarray) -> None:
        arrays, nodal_prices = self.arrays, self._nodal_prices
        demands, energy_costs = self._demands.with_devices(may_stand, must_stand)
        demands["nodal_price"] = nodal_prices
        payments = times(demands["p"], nodal_prices.real) + times(demands["q"], nodal_prices.imag)
        arrays.node_costs[:] = energy_costs + payments[..., 0].sum(axis=1)
        arrays.demands[:] = demands
        arrays.curve_narrowing[:] = self._demands.curves.narrowing(may_stand, must_stand)

    def _set_stubs(self, standing: np.ndarray) -> None:
        """Give each arc the range of the stubs of the variants that may stand."""
        problem = self._network.problem
        for name in ("g", "b"):
            values = np.where(standing[:, None], problem.variants[f"stub_{name}"], np.nan)
            for end, extreme in enumerate((np.fmin, np.fmax)):
                self.arrays.stubs[name][:, end] = extreme.reduceat(values, problem.edges["first"]).ravel()

    def _narrow_voltages(self, allowed: np.ndarray, most_l: np.ndarray) -> None:
        """Work out the voltages of the busbars, and from them the supplies."""
        arrays, n_cases = self.arrays, len(self.cases)
        trunk = StageTrunk(self._network, self.stage, self.cases, arrays.demands[:, :n_cases], arrays.stubs)
        self.trunk_bounds = trunk.narrow_busbars(allowed, most_l, self._reference_power[:, :n_cases])
        self.busbar_cost = arrays.node_costs[self._network.layout.is_busbar].sum() + trunk.cost_of_stubs()
        self._set_reference_voltages()
        self._find_supplies()

    def _set_reference_voltages(self) -> None:
        """Linearise the losses at the mean of the heads' highest voltages, and set the trade-offs of the slopes.

        A slope changes a label's cost by no more than its size times the furthest that a voltage can lie from the
        reference. So a saving in cost makes up for a worse slope.
        """
        arrays = self.arrays
        bands, busbars = arrays.demands["v"], self._network.head_busbars
        reference = bands[busbars, :, 1].mean(axis=0) if len(busbars) else 1.0
        arrays.cases["v_reference"] = reference
        furthest = np.stack(
            [reference - bands[..., 0].min(axis=0), bands[..., 1].max(axis=0) - reference], axis=-1
        )
        is_priced = arrays.cases["kind"] == LOSSES
        trade_offs = 1 / np.maximum(furthest[is_priced], 1e-6) / max(is_priced.sum(), 1)
        arrays.trade_offs.reshape(-1, WIDTH)[is_priced, SLOPE_LOW : SLOPE_HIGH + 1] = trade_offs

    def _find_supplies(self) -> None:
        """Start from the nodes' bands alone, and narrow the supplies by the range of all that each subtree can draw."""
        grid, arrays = self._network.grid, self.arrays
        supplies, subtrees = arrays.supplies, grid.subtrees
        supplies["no_load_v"] = supplies["p"] = -np.inf, np.inf
        supplies["r"] = supplies["x"] = 0.0
        supplies["v"][:, SENDER] = arrays.demands["v"][grid.senders[subtrees["arc"]]]
        supplies["v"][:, RECEIVER] = arrays.demands["v"][subtrees["node"]]
        supplies["no_load_v"][grid.heads, SENDER] = supplies["v"][grid.heads, SENDER]
        arrays.is_possible[:] = True
        arrays.choice_prices[:] = self.ruled_out
        single_labels = np.ones(len(subtrees), np.int64)
        node_values = np.zeros((len(subtrees), len(arrays.is_summed)))
        for _ in range(_SUPPLY_PASSES):
            memory = self.labeller.list_labels(single_labels, node_values)
            propagate_supplies(grid, arrays, memory, node_values, np.zeros(len(subtrees), bool))

    def _narrow_rises(self, allowed: np.ndarray) -> None:
        """Bound the voltages without generators from above. No limit does that, but the supplies do."""
        network, arrays = self._network, self.arrays
        nodes = network.grid.subtrees["node"][arrays.is_possible]
        for number in np.flatnonzero(self.cases["kind"] == RISE):
            supplies = arrays.supplies[arrays.is_possible, RECEIVER, number]
            band = arrays.demands["v"][:, number]
            highest = np.where(network.layout.is_busbar, band[:, 1], band[:, 0])
            np.maximum.at(highest, nodes, supplies["v"][:, 1])
            band[:, 1] = highest
            rise = arrays.cases[number]
            setpoints = arrays.demands["v"][:, rise["flow_case"], 1]
            rise["v_without_generators"] = highest_v_without_generators(
                network, allowed, rise["injected"], setpoints, supplies
            )

    def _most_squared_currents(self) -> np.ndarray:
        """Return the (edges, cases) most that the supplies allow; inf in the trunk."""
        network, arrays = self._network, self.arrays
        edges = network.grid.subtrees["arc"][arrays.is_possible] // 2
        most_l = np.zeros((len(network.problem.edges), len(self.cases)))
        np.maximum.at(
            most_l, edges, arrays.supplies["most_l"][arrays.is_possible, RECEIVER, : len(self.cases)]
        )
        most_l[network.layout.trunk.fed >= 0] = np.inf
        return most_l


def _new_arrays(network: Network, demands: Demands, cost_scale: float) -> StageArrays:
    """Return the arrays of a stage with no device standing, and with zeros for what a branching node or a dual sets."""
    problem, grid, cases = network.problem, network.grid, demands.cases
    no_devices = np.zeros(len(problem.devices), bool)
    without_devices, _ = demands.with_devices(no_devices, no_devices)
    is_summed = np.ones((len(cases), WIDTH), bool)
    is_summed[cases["kind"] != CUSTOMERS, V_LOW : V_HIGH + 1] = False
    return StageArrays(
        cases=cases.copy(),
        demands=without_devices,
        node_costs=np.zeros(len(problem.nodes)),
        curve_numbers=demands.curves.numbers,
        curve_narrowing=demands.curves.narrowing(no_devices, no_devices),
        factors=factor_bounds(problem),
        stubs=np.zeros(2 * len(problem.edges), STUB),
        supplies=np.zeros((len(grid.subtrees), 2, len(cases)), SUPPLY),
        is_possible=np.zeros(len(grid.subtrees), bool),
        choice_prices=np.zeros(len(grid.circuits)),
        head_prices=np.zeros((len(grid.heads), is_summed.size)),
        head_floors=np.zeros((len(grid.heads), is_summed.size)),
        is_summed=is_summed.ravel(),
        trade_offs=np.zeros(is_summed.size),
        keys=keys_of(problem, cases, without_devices[~network.layout.is_busbar]),
        doubling_cost=_DOUBLING_COST * cost_scale,
    )
