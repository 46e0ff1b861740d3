"""Has runpp solve many cases of one stage, in less time than a plain call for each would take.

A small net is solved in stacks: one net that holds an unconnected copy for each case. A large net gets a warm start
from the plan's voltages, from which runpp still works out every mismatch with its own model, until its own tolerance
is met. Either counts only where it ends at the plan's voltages. Every other case gets a plain runpp.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.model.plan import Plan
from pp_expansion.model.topology import Forest
from pp_expansion.network.read.columns import element_tables, flags
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.study import Study
from pp_expansion.network.write.copies import working_copy
from pp_expansion.network.write.limits import result_of
from pp_expansion.network.write.power_flow import converging_options, may_start_anywhere, use_plain_dtypes
from pp_expansion.network.write.stages import StageNets

_LEAST_STACKED = 3
"""With fewer copies, making the stack takes as long as it saves."""
_SAME_IN_ALL_CASES = ("bus", "line", "switch")

Solved = Iterator[tuple[int, dict[str, Any] | None]]
"""Yields each case with its `converging_options`, while the net holds that case and its results."""

State = dict[tuple[str, str], np.ndarray]
"""The values of some columns, by table and column."""
Tables = dict[str, pd.DataFrame]
"""Some tables of a net, by name."""

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_TABLE_OF_SWITCH_TYPE = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_BUSES_PER_STACK = 6000
"""How many buses the copies in a stack may have together."""

SAME_PU = 1e-5
"""How far runpp may end from the plan's voltages. They agree to about 1e-8 pu, and another solution lies far off."""


def solve_cases(study: Study, plan: Plan, stages: StageNets, net: pandapowerNet, cases: np.ndarray) -> Solved:
    """Solve some cases of one stage on its working net, one after the other as far as the caller can tell."""
    if len(cases) == 1 or not may_start_anywhere(net):
        yield from _one_by_one(plan, stages, net, cases.tolist(), None)
        return
    stage = int(study.problem.cases["stage"][cases[0]])
    start = _WarmStart(study, plan, stage, net)
    stack_size = copies_at_once(net)
    if min(stack_size, len(cases)) < _LEAST_STACKED or plan.outcomes["collapsed"][cases].any():
        yield from _one_by_one(plan, stages, net, cases.tolist(), start)
        return
    for batch in np.array_split(cases, math.ceil(len(cases) / stack_size)):
        yield from _in_a_stack(plan, stages, net, batch.tolist(), start)


def _in_a_stack(
    plan: Plan, stages: StageNets, net: pandapowerNet, cases: list[int], start: _WarmStart
) -> Solved:
    """Solve the cases together. `start` only tells whether a case has ended at the plan's voltages."""
    operated = [name for name in element_tables(net) if len(net[name]) and name not in _SAME_IN_ALL_CASES]
    versions = []
    for case in cases:
        stages.operate(net, case, plan.dispatch)
        versions.append({name: net[name].copy() for name in operated})
    stacked = _stack_tables(net, versions)
    options = converging_options(stacked)
    if options is None:
        yield from _one_by_one(plan, stages, net, cases, None)
        return
    for case, tables, results in zip(cases, versions, _unstack(net, stacked), strict=True):
        net.update(tables | results)
        yield case, options if start.is_confirmed(case) else converging_options(net)


def _one_by_one(
    plan: Plan, stages: StageNets, net: pandapowerNet, cases: list[int], start: _WarmStart | None
) -> Solved:
    """Solve each case by itself.

    A case that should hold gets the warm start if runpp solved the case before it with its default options. Once a
    warm start has ended elsewhere than at the plan's voltages, no case gets one.
    """
    dispatch = stages.before_control(plan.dispatch)
    options = None
    for case in cases:
        stages.operate(net, case, dispatch)
        if start and options == {} and plan.outcomes["violation"][case] == 0:
            start.write(case)
            options = converging_options(net, with_controllers=True, from_results=True)
            if start.is_confirmed(case):
                yield case, options
                continue
            start = None
        options = converging_options(net, with_controllers=True)
        yield case, options


def copies_at_once(net: pandapowerNet) -> int:
    """Return how many copies of a net go into one stack; at least 1."""
    return max(_BUSES_PER_STACK // len(net.bus), 1)


def stack(net: pandapowerNet, states: list[State]) -> pandapowerNet:
    """Return a net with one unconnected copy of `net` for each state.

    Row i of a table with n rows has the index k·n + i in copy k.
    """
    stacked = _replicate(net, len(states), {})
    for table, column in states[0]:
        stacked[table][column] = np.concatenate([state[table, column] for state in states])
    return stacked


def _stack_tables(net: pandapowerNet, versions: list[Tables]) -> pandapowerNet:
    """Return a stack with one copy for each version of some tables, which have the rows and buses of the net's."""
    joined = {
        name: pd.concat([tables[name] for tables in versions], ignore_index=True) for name in versions[0]
    }
    return _replicate(net, len(versions), joined)


def _unstack(net: pandapowerNet, solved: pandapowerNet) -> Iterator[Tables]:
    """Yield the result tables of each copy in a solved stack, with the net's indices."""
    names = [name for name in element_tables(net) if len(net[name])]
    results = {name: solved[f"res_{name}"].reindex(solved[name].index) for name in names}
    for number in range(len(solved.bus) // len(net.bus)):
        tables = {}
        for name, rows in results.items():
            size = len(net[name])
            tables[f"res_{name}"] = rows.iloc[number * size : (number + 1) * size].set_axis(net[name].index)
        yield tables


def _replicate(net: pandapowerNet, count: int, given: Tables) -> pandapowerNet:
    """Return a stack of `count` copies. The tables that are `given` have the rows of all copies already."""
    use_plain_dtypes(net)  # once, and not in each copy
    stacked = working_copy(net)

    def renumbered(table: str, indices: pd.Series) -> np.ndarray:
        return net[table].index.get_indexer(indices) + len(net[table]) * np.arange(count)[:, None]

    for name in {*element_tables(net), "switch"}:
        rows = net[name]
        if not len(rows):
            continue
        if name in given:
            stacked[name] = given[name]
        else:
            stacked[name] = rows.iloc[np.tile(np.arange(len(rows)), count)].reset_index(drop=True)
        for column in rows.columns.intersection(_BUS_COLUMNS):
            stacked[name][column] = renumbered("bus", rows[column]).ravel()
    elements = np.zeros((count, len(net.switch)), np.int64)
    for code, table in _TABLE_OF_SWITCH_TYPE.items():
        is_of_type = (net.switch.et == code).to_numpy()
        elements[:, is_of_type] = renumbered(table, net.switch.element[is_of_type])
    stacked.switch["element"] = elements.ravel()
    return stacked


class _OpenEnds(NamedTuple):
    """The branches of one table that have an open switch on one side."""

    table: str
    open_side: str
    """As in the names of result columns: "from", "to", "hv" or "lv"."""
    other_side: str
    rows: np.ndarray
    """Their positions in the table."""
    other_buses: np.ndarray
    """The position in net.bus of the bus on the other side of each."""


class _WarmStart:
    """Writes the plan's voltages over the results of a stage's net, for ``runpp(init="results")``."""

    def __init__(self, study: Study, plan: Plan, stage: int, net: pandapowerNet) -> None:
        problem = study.problem
        self._plan = plan
        self._net = net
        self._forest = Forest(problem.graph, plan.decision.closed[stage])
        # The next three describe, for each node, the edge that feeds it.
        feeder = self._forest.feeder
        variants = problem.variants[problem.variants_built(plan.decision.units)[stage, feeder]]
        self._impedance = variants["r"] + 1j * variants["x"]
        self._end_at_node = (problem.edges["ends"][feeder, 1] == np.arange(len(feeder))).astype(int)
        self._shift = np.where(self._end_at_node, -variants["shift"], variants["shift"])
        self._node_of_bus = np.array([study.grid.node_of.get(bus, -1) for bus in net.bus.index.tolist()], int)
        self._open_ends = _open_ends(net)

    def write(self, case: int) -> None:
        """Write the voltages of a case. A bus for which the plan has none keeps its last result."""
        net = self._net
        planned = self._at_buses(self._voltages(case))
        voltages = np.where(np.isnan(planned), _read_voltages(net, "bus", ""), planned)
        for table, open_side, other_side, rows, other_buses in self._open_ends:
            # An open end keeps its ratio to the end that the branch hangs on.
            ends = _read_voltages(net, table, f"_{open_side}")
            with np.errstate(invalid="ignore", divide="ignore"):
                ratios = ends[rows] / _read_voltages(net, table, f"_{other_side}")[rows]
                moved = ratios * voltages[other_buses]
            ends[rows] = np.where(np.isfinite(moved), moved, ends[rows])
            _write_voltages(net, table, f"_{open_side}", ends)
        _write_voltages(net, "bus", "", voltages)

    def is_confirmed(self, case: int) -> bool:
        """Return whether the net's results have the plan's voltages."""
        planned = self._at_buses(np.sqrt(np.abs(self._plan.v[case])))
        return not (np.abs(result_of(self._net, "bus", "vm_pu") - planned) > SAME_PU).any()

    def _at_buses(self, by_node: np.ndarray) -> np.ndarray:
        """Return the value of each bus's node; NaN for a bus that has none."""
        return np.append(by_node, np.nan)[self._node_of_bus]

    def _voltages(self, case: int) -> np.ndarray:
        """Return the complex voltage of each node; NaN where it is dead.

        The plan has no angles. Over a series impedance z, the receiving voltage is the sending one times
        1 - z·conj(S)/w, with the power S and the squared voltage w at the sending end.
        """
        flows = self._plan.flows[case][self._forest.feeder]
        admittance = (flows["P"] - 1j * flows["Q"]) / np.where(flows["w"] > 0, flows["w"], 1.0)
        direction = np.where(flows["sender"] == self._end_at_node, -1, 1)
        angle_steps = np.angle(1 - self._impedance * admittance) * direction
        angles = self._forest.sum_along(angle_steps + self._shift)
        return np.sqrt(np.abs(self._plan.v[case])) * np.exp(1j * angles)


def _open_ends(net: pandapowerNet) -> list[_OpenEnds]:
    is_open = ~flags(net.switch, "closed")
    codes, elements, buses = (net.switch[name].to_numpy()[is_open] for name in ("et", "element", "bus"))
    open_ends = []
    for table in ("line", "trafo"):
        code, *columns = BRANCH_TABLES[table]
        switched = net[table].index.get_indexer(elements[codes == code])
        for near, far in permutations(columns):
            rows = switched[net[table][near].to_numpy()[switched] == buses[codes == code]]
            if len(rows):
                far_buses = net.bus.index.get_indexer(net[table][far].to_numpy()[rows])
                open_ends.append(
                    _OpenEnds(table, near.removesuffix("_bus"), far.removesuffix("_bus"), rows, far_buses)
                )
    return open_ends


def _read_voltages(net: pandapowerNet, table: str, side: str) -> np.ndarray:
    """Return the complex voltages in a table's results. `side` is "" for buses, and such as "_from" for branches."""
    degrees = result_of(net, table, f"va{side}_degree")
    return result_of(net, table, f"vm{side}_pu") * np.exp(1j * np.radians(degrees))


def _write_voltages(net: pandapowerNet, table: str, side: str, voltages: np.ndarray) -> None:
    results = net[f"res_{table}"]
    results[f"vm{side}_pu"] = np.abs(voltages)
    results[f"va{side}_degree"] = np.angle(voltages, deg=True)
