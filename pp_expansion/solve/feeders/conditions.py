"""What the pricing of one stage works with, under the choices that the branching has left."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.topology import Forest
from pp_expansion.solve.feeders import data
from pp_expansion.solve.feeders.busbars import Busbars
from pp_expansion.solve.feeders.data import CUSTOMERS, LOSSES, RECEIVER, RISE, SENDER, WIDTH, Stage
from pp_expansion.solve.feeders.demands import Demands
from pp_expansion.solve.feeders.intervals import times
from pp_expansion.solve.feeders.keys import flows_both_ways, keys_of
from pp_expansion.solve.feeders.memory import Lister
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.powers import factor_bounds
from pp_expansion.solve.feeders.supplies import hand_down
from pp_expansion.solve.feeders.survey import Survey
from pp_expansion.solve.feeders.without import highest_without

_SMALL_SAVING = 1e-3
"""Share of the money at stake. A label that costs so much above the cheapest may stand for twice the range."""
_PASSES = 2
"""In which the ranges of power and the supplies narrow each other."""


class Conditions:
    def __init__(self, network: Network, number: int, demands: Demands, money: float) -> None:
        """`number` is that of the stage, and `money` the size of the costs."""
        self._network, self.number, self._demands = network, number, demands
        self.cases = demands.cases[demands.cases["kind"] != CUSTOMERS]
        """Those that the master sees."""
        self.limited = demands.limited
        problem, layout, grid, cases = network.problem, network.layout, network.grid, demands.cases
        no_devices = np.zeros(len(problem.devices), bool)
        plain, _ = demands.with_devices(no_devices, no_devices)
        self._feeder_mw = plain["p"][~layout.is_busbar, :, 0]
        is_summed = np.ones((len(cases), WIDTH), bool)
        is_summed[cases["kind"] != CUSTOMERS, data.V_LOW : data.V_HIGH + 1] = False
        self.packed = Stage(
            cases=cases.copy(),
            demands=plain,
            node_costs=np.zeros(len(problem.nodes)),
            curve_numbers=demands.curves.numbers,
            curve_cuts=demands.curves.cuts(no_devices, no_devices),
            factors=factor_bounds(problem),
            stubs=np.zeros(2 * len(problem.edges), data.STUB),
            supplies=np.zeros((len(grid.subtrees), 2, len(cases)), data.SUPPLY),
            is_possible=np.zeros(len(grid.subtrees), bool),
            prices=np.zeros(len(grid.circuits)),
            head_prices=np.zeros((len(grid.heads), is_summed.size)),
            head_floors=np.zeros((len(grid.heads), is_summed.size)),
            is_summed=is_summed.ravel(),
            leeways=np.zeros(is_summed.size),
            keys=keys_of(problem, cases, plain[~layout.is_busbar]),
            small_saving=_SMALL_SAVING * money,
        )
        """For the kernels."""
        self.lister = Lister(grid, self.packed)
        self._tolls, self._usual_power = np.zeros((2, *plain.shape), complex)
        self.ruled_out = np.zeros(len(grid.circuits))
        """inf for such a choice, else 0."""
        self.surveys: list[Survey] = []
        self.constant = 0.0
        """The cost at the busbars themselves."""
        self.key = b""
        """A feeder costs the same for as long as this stays."""

    def take_as_usual(self, forest: Forest, variants: np.ndarray, devices: np.ndarray) -> None:
        """Make the cost of losses most exact near the flows of this forest, with these variants and devices.

        Each node's toll is then what one more MW or Mvar there adds to the losses above it.
        """
        problem, layout, busbars = self._network.problem, self._network.layout, self._network.head_busbars
        demands, _ = self._demands.with_devices(devices, devices)
        feeding = problem.variants[variants[forest.feeder]]
        end = slice(None) if problem.has_fixed_demand else slice(1)
        reactive = demands["q"][..., end].mean(axis=-1) - feeding["b"].sum(axis=1)[:, None]
        self._usual_power = forest.sum_behind(demands["p"][..., end].mean(axis=-1) + 1j * reactive)
        if not problem.has_fixed_demand:
            return  # the flows do not add up, and so neither would their tolls
        prices = self.packed.cases["price"]
        self._tolls = forest.sum_along(2 * prices * feeding["r"][:, None] * self._usual_power)
        if len(busbars) and not flows_both_ways(self.packed.cases, self._feeder_mw):
            # Less power is then never dearer, which keeps the lists short. Tolls that differ would undo that.
            at_heads = self._tolls[busbars]
            self._tolls[~layout.is_busbar] = at_heads.real.min(axis=0) + 1j * at_heads.imag.min(axis=0)

    def prepare(
        self, allowed: np.ndarray, standing: np.ndarray, devices: np.ndarray, bands: np.ndarray
    ) -> None:
        """Take on the masks of the choices that may be closed, and of the variants that may stand.

        `devices` has the masks of those that may and that must stand. `bands` narrows the (busbars, cases, 2) voltages.
        """
        is_busbar, stage = self._network.layout.is_busbar, self.packed
        demands, costs = self._demands.with_devices(*devices)
        stage.curve_cuts[:] = self._demands.curves.cuts(*devices)
        demands["toll"] = self._tolls
        tolls = times(demands["p"], self._tolls.real) + times(demands["q"], self._tolls.imag)
        stage.node_costs[:] = costs + tolls[..., 0].sum(axis=1)
        stage.demands[:], n_cases = demands, len(self.cases)
        voltages = stage.demands["v"][:, :n_cases]
        voltages[is_busbar, :, 0] = np.maximum(voltages[is_busbar, :, 0], bands[..., 0])
        voltages[is_busbar, :, 1] = np.minimum(voltages[is_busbar, :, 1], bands[..., 1])
        self._set_stubs(standing)
        self.ruled_out = np.where(allowed, 0.0, np.inf)

        most_l = np.full((len(self._network.problem.edges), n_cases), np.inf)
        if np.any(self.cases["kind"] == RISE):
            stage.cases["v_without"] = np.inf
            self._narrow(allowed, most_l)
            most_l = self._narrow_rises(allowed)
        self._narrow(allowed, most_l)
        self.key = devices.tobytes() + voltages[is_busbar].round(4).tobytes()

    def _narrow(self, allowed: np.ndarray, most_l: np.ndarray) -> None:
        """Work out the voltages of the busbars, and from them the supplies."""
        stage, n_cases = self.packed, len(self.cases)
        busbars = Busbars(self._network, self.number, self.cases, stage.demands[:, :n_cases], stage.stubs)
        self.surveys = busbars.survey(allowed, most_l, self._usual_power[:, :n_cases])
        self.constant = stage.node_costs[self._network.layout.is_busbar].sum() + busbars.cost_of_stubs()
        self._set_usual_voltages()
        self._find_supplies()

    def _narrow_rises(self, allowed: np.ndarray) -> np.ndarray:
        """No limit holds the voltages without generators, but the supplies do. Returns each edge's `most_l`."""
        network, stage = self._network, self.packed
        subtrees = network.grid.subtrees[stage.is_possible]
        supplies = stage.supplies[stage.is_possible, RECEIVER, : len(self.cases)]
        for case in np.flatnonzero(self.cases["kind"] == RISE):
            band = stage.demands["v"][:, case]
            highest = np.where(network.layout.is_busbar, band[:, 1], band[:, 0])
            np.maximum.at(highest, subtrees["node"], supplies["v"][:, case, 1])
            band[:, 1] = highest
            rise = stage.cases[case]
            setpoints = stage.demands["v"][:, rise["of"], 1]
            rise["v_without"] = highest_without(
                network, allowed, rise["injected"], setpoints, supplies[:, case]
            )
        most_l = np.zeros((len(network.problem.edges), len(self.cases)))
        np.maximum.at(most_l, subtrees["arc"] // 2, supplies["most_l"])
        most_l[network.layout.trunk.fed >= 0] = np.inf
        return most_l

    def _set_stubs(self, standing: np.ndarray) -> None:
        problem = self._network.problem
        for name in ("g", "b"):
            values = np.where(standing[:, None], problem.variants[f"stub_{name}"], np.nan)
            for end, extreme in enumerate((np.fmin, np.fmax)):
                self.packed.stubs[name][:, end] = extreme.reduceat(values, problem.edges["first"]).ravel()

    def _set_usual_voltages(self) -> None:
        """A label's slope changes its cost by no more than the voltage can stray from the usual one."""
        stage, is_priced = self.packed, self.packed.cases["kind"] == LOSSES
        bands, busbars = stage.demands["v"], self._network.head_busbars
        usual = bands[busbars, :, 1].mean(axis=0) if len(busbars) else 1.0
        stage.cases["v_usual"] = usual
        strays = np.stack([usual - bands[..., 0].min(axis=0), bands[..., 1].max(axis=0) - usual], axis=-1)
        leeways = 1 / np.maximum(strays[is_priced], 1e-6) / max(is_priced.sum(), 1)
        stage.leeways.reshape(-1, WIDTH)[is_priced, data.SLOPE_LOW : data.SLOPE_HIGH + 1] = leeways

    def _find_supplies(self) -> None:
        """A single label for each subtree gives the range of all that it can draw."""
        grid, stage = self._network.grid, self.packed
        supplies, subtrees = stage.supplies, grid.subtrees
        supplies["idle_v"] = supplies["p"] = -np.inf, np.inf
        supplies["r"] = supplies["x"] = 0.0
        supplies["v"][:, SENDER] = stage.demands["v"][grid.senders[subtrees["arc"]]]
        supplies["v"][:, RECEIVER] = stage.demands["v"][subtrees["node"]]
        supplies["idle_v"][grid.heads, SENDER] = supplies["v"][grid.heads, SENDER]
        stage.is_possible[:], stage.prices[:] = True, self.ruled_out
        bounds = np.zeros((len(subtrees), len(stage.is_summed)))
        for _ in range(_PASSES):
            memory = self.lister.list_labels(np.ones(len(subtrees), np.int64), bounds)
            hand_down(grid, stage, memory, bounds, np.zeros(len(subtrees), bool))

    def goes_by_voltage(self, case: int) -> bool:
        """Whether an inverter's power or a limit on the rise does, in this case with limits."""
        return bool(self.packed.curve_cuts[:, case].any() or self.cases["rises"][case].any())

    def voltages(self, nodes: int | np.ndarray) -> np.ndarray:
        """Return the (..., cases, 2) bands that the pricing assumes."""
        return self.packed.demands["v"][nodes, : len(self.cases)]
