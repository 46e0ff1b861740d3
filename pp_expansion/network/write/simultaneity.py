"""The correcting loads that let runpp check a study with simultaneity.

With simultaneity an edge carries less than the sum of the peaks behind it, while a power flow adds up all loads. So a
stage's net gets a marked load at each node, whose power in each case makes up the difference. The powers depend on
which customers lie behind which edge, and so on the switch state.
"""

from __future__ import annotations

import numpy as np
import pandapower as pp

from pp_expansion.model.plan import Dispatch
from pp_expansion.model.problem import Problem
from pp_expansion.model.simultaneity import adding_up, corrections, turned_down
from pp_expansion.model.topology import Forest
from pp_expansion.network.kinds.base import KIND_MARK
from pp_expansion.network.read.columns import active, numbers, texts
from pp_expansion.network.read.nodes import VOLTAGE_SHARES
from pp_expansion.network.read.rules import customer_fields
from pp_expansion.network.study import Study
from pp_expansion.network.write.rows import adding_rows

CORRECTION = "simultaneity"
"""The name and the expansion_kind of a correcting load."""


def add_corrections(net: pp.pandapowerNet, study: Study, forest: Forest) -> None:
    """Add a correcting load without power at each node that may need one.

    It has the mean voltage dependence of the loads at its bus, which leaves that of the bus as it is.
    """
    grid = study.grid
    loads = net.load[active(net, "load")]
    customer_nodes = [grid.node_of[bus] for bus in study.demand.customers.buses]
    is_needed = forest.sum_behind(np.bincount(customer_nodes, minlength=len(grid.nodes))) > 0
    if study.has_outages:  # a restoration may feed customers through any node
        is_needed[:] = True
    bus_with_load = {grid.node_of[bus]: bus for bus in loads.bus.tolist()}
    nodes = np.flatnonzero(is_needed & ~grid.nodes["is_inner"]).tolist()
    buses = [bus_with_load.get(node, grid.buses_of[node][0]) for node in nodes]
    shares = {name: numbers(loads, name, 0.0) for name in VOLTAGE_SHARES}
    means = loads[["bus"]].assign(**shares).groupby("bus").mean().reindex(buses, fill_value=0.0)
    with adding_rows(net):
        columns = {name: means[name].to_numpy() for name in VOLTAGE_SHARES}
        indices = pp.create_loads(net, buses, 0.0, name=CORRECTION, **columns) if buses else []
        net.load[KIND_MARK] = net.load.get(KIND_MARK)
        net.load.loc[indices, KIND_MARK] = CORRECTION


def set_corrections(
    net: pp.pandapowerNet, study: Study, forest: Forest, case: np.ndarray, dispatch: Dispatch | None = None
) -> None:
    """Set the powers of the correcting loads. `case` is an array of one CASE, and `dispatch` is of that case alone."""
    customers = customer_fields(study.demand, case, study.grid)["customers"]
    power = correcting_powers(study.problem, forest, customers, dispatch)
    rows, nodes = correcting_loads(net, study)
    for name, values in (("p_mw", power.real), ("q_mvar", power.imag)):
        column = numbers(net.load, name)
        column[rows] = values[nodes]
        net.load[name] = column


def correcting_powers(
    problem: Problem, forest: Forest, customers: np.ndarray, dispatch: Dispatch | None
) -> np.ndarray:
    """Return the correction at each node in complex MVA, for the customers and the dispatch of one case."""
    if dispatch:
        customers = turned_down(problem, customers, dispatch.p + 1j * dispatch.q)
    return corrections(forest, adding_up(problem, forest), customers, problem.factors)[0]


def correcting_loads(net: pp.pandapowerNet, study: Study) -> tuple[np.ndarray, list[int]]:
    """Return the mask of the correcting loads in a stage's net.load, and their nodes."""
    rows = np.isin(texts(net.load, KIND_MARK), CORRECTION)
    rows[: len(study.net.load)] = False  # those of a planned net that is planned again are plain loads
    return rows, [study.grid.node_of[bus] for bus in net.load.bus[rows].tolist()]
