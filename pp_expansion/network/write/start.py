"""The plan's own voltages as runpp's start, which spares it most iterations.

runpp still works out every mismatch from its own model, and iterates until its own tolerance is met.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.model.plan import Plan
from pp_expansion.model.topology import Forest
from pp_expansion.network.read.columns import flags
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.study import Study
from pp_expansion.network.write.limits import result_of

_SAME_PU = 1e-5
"""The plan's voltages are runpp's to about 1e-8 pu, and another solution of the power flow lies far off."""


class Start:
    """Writes the voltages of a stage's cases over the results of its net, for ``runpp(init="results")``."""

    def __init__(self, study: Study, plan: Plan, stage: int, net: pandapowerNet) -> None:
        problem, self._plan, self._net = study.problem, plan, net
        self._forest = Forest(problem.graph, plan.decision.closed[stage])
        feeder = self._forest.feeder
        variants = problem.variants[problem.variants_built(plan.decision.units)[stage, feeder]]
        self._z = variants["r"] + 1j * variants["x"]
        self._own_end = (problem.edges["ends"][feeder, 1] == np.arange(len(feeder))).astype(int)
        self._shift = np.where(self._own_end, -variants["shift"], variants["shift"])
        self._nodes = np.array([study.grid.node_of.get(bus, -1) for bus in net.bus.index.tolist()], int)
        self._open_ends = _open_ends(net)

    def write(self, case: int) -> None:
        net = self._net
        planned = np.append(self._voltages(case), np.nan)[self._nodes]
        voltages = np.where(np.isnan(planned), _solved(net, "bus", ""), planned)
        for table, side, other, rows, other_buses in self._open_ends:
            # An open end keeps its ratio to the end that the branch hangs on.
            ends = _solved(net, table, f"_{side}")
            with np.errstate(invalid="ignore", divide="ignore"):
                moved = ends[rows] / _solved(net, table, f"_{other}")[rows] * voltages[other_buses]
            ends[rows] = np.where(np.isfinite(moved), moved, ends[rows])
            _put(net, table, f"_{side}", ends)
        _put(net, "bus", "", voltages)

    def is_confirmed(self, case: int) -> bool:
        """Whether runpp has ended at the plan's voltages."""
        planned = np.append(np.sqrt(np.abs(self._plan.v[case])), np.nan)[self._nodes]
        return not (np.abs(result_of(self._net, "bus", "vm_pu") - planned) > _SAME_PU).any()

    def _voltages(self, case: int) -> np.ndarray:
        """Return the complex voltage of each node; NaN where it is dead."""
        flows = self._plan.flows[case][self._forest.feeder]
        sent = (flows["P"] - 1j * flows["Q"]) / np.where(flows["w"] > 0, flows["w"], 1.0)
        turn = np.angle(1 - self._z * sent) * np.where(flows["sender"] == self._own_end, -1, 1)
        return np.sqrt(np.abs(self._plan.v[case])) * np.exp(1j * self._forest.sum_along(turn + self._shift))


def _open_ends(net: pandapowerNet) -> list[tuple[str, str, str, np.ndarray, np.ndarray]]:
    """Return each table and side that has open switches, with the other side, the rows and that side's buses."""
    is_open, found = ~flags(net.switch, "closed"), []
    codes, elements, buses = (net.switch[name].to_numpy()[is_open] for name in ("et", "element", "bus"))
    for table in ("line", "trafo"):
        code, *columns = BRANCH_TABLES[table]
        rows = net[table].index.get_indexer(elements[codes == code])
        for near, far in permutations(columns):
            if len(own := rows[net[table][near].to_numpy()[rows] == buses[codes == code]]):
                far_buses = net.bus.index.get_indexer(net[table][far].to_numpy()[own])
                found.append((table, near.removesuffix("_bus"), far.removesuffix("_bus"), own, far_buses))
    return found


def _solved(net: pandapowerNet, table: str, side: str) -> np.ndarray:
    degrees = result_of(net, table, f"va{side}_degree")
    return result_of(net, table, f"vm{side}_pu") * np.exp(1j * np.radians(degrees))


def _put(net: pandapowerNet, table: str, side: str, voltages: np.ndarray) -> None:
    results = net[f"res_{table}"]
    results[f"vm{side}_pu"], results[f"va{side}_degree"] = np.abs(voltages), np.angle(voltages, deg=True)
