"""`reliability`: how often and how long a plan's customers can expect to be without supply."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.core.horizon import is_number
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.network.read.columns import numbers, texts
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.study.result import Result, inputs_of, solution_of
from pp_expansion.study.security.emergency import Emergency
from pp_expansion.study.security.options import (
    MARK,
    NMinus1,
    drawing_loads,
    emergency_study,
    load_nodes,
    marked_loads,
)
from pp_expansion.study.security.outages import Outage
from pp_expansion.study.security.proof import switch_states
from pp_expansion.study.security.restoration import Stage

_RATE = {"line": "failures_per_km_year", "trafo": "failures_per_year"}


def reliability(
    result: Result,
    *,
    line_failures_per_km_year: float = 0.02,
    trafo_failures_per_year: float = 0.01,
    line_repair_h: float = 8.0,
    trafo_repair_h: float = 48.0,
    switching_h: float = 1.0,
    emergency: NMinus1 | None = None,
) -> pd.DataFrame:
    """Compute SAIFI, SAIDI and the energy not supplied in each stage of a plan.

    A fault trips the nearest breaker above it. Customers whom switching can restore are out for the
    switching time, and the others until the repair. **The default rates and times are assumed**, not
    measured: put in your own statistics before you quote a figure.

    These columns of the planned net override the arguments wherever they are not NaN:
    ``line.failures_per_km_year``, ``trafo.failures_per_year``, and ``repair_h`` and ``switching_h`` on both.
    ``load.customers`` counts a load's customers, by default one.

    Parameters
    ----------
    result : Result
        From `plan` or `evaluate`.
    line_failures_per_km_year : float
        Of one circuit. [1/(km·a)]
    trafo_failures_per_year : float
        Of one transformer. [1/a]
    line_repair_h, trafo_repair_h : float
        From the fault until the element is back. [h]
    switching_h : float
        From the fault until it is isolated and the switching is done. [h]
    emergency : NMinus1, optional
        The limits within which restorations are sought, by default the normal ones. Only for a plan made
        without N-1; any other has its own restorations.

    Returns
    -------
    pandas.DataFrame
        A row per stage: ``year``, ``customers``, ``saifi`` [interruptions per customer and year],
        ``saidi_h`` [hours per customer and year] and ``ens_mwh`` [MWh a year, at the first year's demand].

    Raises
    ------
    InvalidInput
        If an argument or a cell is not a number of 0 or more, or the plan is invalid.
    """
    defaults = {
        "line": {
            _RATE["line"]: line_failures_per_km_year,
            "repair_h": line_repair_h,
            "switching_h": switching_h,
        },
        "trafo": {
            _RATE["trafo"]: trafo_failures_per_year,
            "repair_h": trafo_repair_h,
            "switching_h": switching_h,
        },
    }
    table = getattr(result, "restorations", pd.DataFrame())
    _check(result, defaults, emergency, len(table) > 0)
    solution = solution_of(result)
    study, nets, problem = solution.study, solution.stages, solution.study.problem
    plan = PowerFlow(problem).run(solution.decision, solution.dispatch)
    drawing, nodes, marked = drawing_loads(study), load_nodes(study), np.zeros(problem.required.shape, bool)
    if MARK in study.net.load:
        stages, loads = np.nonzero(drawing & marked_loads(study.net.load))
        marked[stages, nodes[loads]] = True
    grid = Emergency(emergency_study(inputs_of(result), study, emergency or NMinus1()), marked, plan, 0)

    rows = []
    for number, variants in enumerate(problem.variants_built(plan.decision.units)):
        stage, net, year = Stage(grid, plan, number, variants), nets.net(number), problem.years[number]
        switching = _from_table(study, nets, stage, table[table.year == year]) if len(table) else None
        times, hours = _interruptions(grid, nets, stage, net, defaults, switching)
        customers = numbers(study.net.load, "customers", 1.0) * drawing[number]
        shares = customers / (customers.sum() or np.nan)
        energy = _mean_demand(study, year) @ hours[nodes]
        rows.append((year, customers.sum(), shares @ times[nodes], shares @ hours[nodes], energy))
    return pd.DataFrame(rows, columns=["year", "customers", "saifi", "saidi_h", "ens_mwh"])


def _check(
    result: Result, defaults: dict[str, dict[str, float]], emergency: object, is_secured: bool
) -> None:
    if not isinstance(result, Result):
        raise InvalidInput(f"result must be a Result, not a {type(result).__name__}.")
    faults, net = Faults(), inputs_of(result).net
    if result.status == "invalid":
        faults.add("result", None, "the plan breaks its limits before anything fails. See its violations.")
    if emergency is not None and not isinstance(emergency, NMinus1):
        faults.add("emergency", None, f"must be an NMinus1, not {emergency!r}.")
    elif emergency is not None and is_secured:
        faults.add("emergency", None, "has no effect, because this plan has its own restorations.")
    for table, columns in {**defaults, "load": {"customers": 1.0}}.items():
        for column, value in columns.items():
            if not is_number(value) or value < 0:
                argument = column if column == "switching_h" else f"{table}_{column}"
                faults.add(argument, None, f"must be a number of 0 or more, not {value!r}.")
            for index, cell in net[table][column].dropna().items() if column in net[table] else ():
                if not is_number(cell) or cell < 0:
                    faults.add(table, index, f"{column} must be a number of 0 or more, not {cell!r}.")
    faults.raise_any()


def _mean_demand(study: Study, year: int) -> np.ndarray:
    """Return each load's MW over the scenarios' hours, or over the scenarios if none has hours."""
    cases = study.problem.cases[study.problem.cases["year"] == year]
    power = np.maximum(study.demand.power("load", cases).real, 0)
    return np.average(power, axis=0, weights=cases["hours"] if cases["hours"].any() else None)


def _interruptions(
    grid: Emergency,
    nets: StageNets,
    stage: Stage,
    net: pandapowerNet,
    defaults: dict[str, dict[str, float]],
    switching: dict[tuple[str, int], np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's interruptions and hours without supply, a year."""
    problem, circuits = grid.study.problem, grid.circuits
    data = {
        table: pd.DataFrame(
            {name: numbers(net[table], name, value) for name, value in own.items()}, net[table].index
        )
        for table, own in defaults.items()
    }
    data["line"][_RATE["line"]] *= net.line.length_km
    tripped = _breakers(grid.study, nets, stage, net)
    times, hours = np.zeros(len(problem.nodes)), np.zeros(len(problem.nodes))
    for outage in stage.outages:
        if not stage.closed[outage.edge]:
            continue
        table, index = nets.element_of(outage.element)
        rate, repair_h, switching_h = data[table].loc[index]
        rate *= circuits.count[outage.element]
        is_alone = circuits.in_variant(outage.edge, stage.variants[outage.edge]) == 1
        closed = _found(stage, outage) if switching is None else switching[table, index].copy()
        closed[outage.edge] &= not is_alone
        dark = problem.graph.nodes_at(stage.closed) & ~problem.graph.supplied(closed)
        if is_alone:
            hit = stage.forest.behind(tripped[outage.edge])
        else:
            # The other circuits carry on, unless that takes switching: then they are overloaded, and trip.
            hit = stage.forest.behind(outage.edge) & bool(np.any(stage.closed & ~closed))
        times += rate * (hit | dark)
        hours += rate * np.where(dark, repair_h, hit * min(switching_h, repair_h))
    return times, hours


def _found(stage: Stage, outage: Outage) -> np.ndarray:
    """Search for a restoration. Without one, all that is behind the fault waits for the repair."""
    closed = stage.best_restoration(outage)
    return stage.closed & (np.arange(len(stage.closed)) != outage.edge) if closed is None else closed.copy()


def _from_table(
    study: Study, nets: StageNets, stage: Stage, table: pd.DataFrame
) -> dict[tuple[str, int], np.ndarray]:
    """Return, by failed element, the edges that are switched on once its restoration is carried out."""
    problem = study.problem
    normal = switch_states(problem, nets, stage.number) & problem.variants["present"][stage.variants]
    edge_of = {element: edge for edge in range(len(normal)) for element in nets.standing(edge, stage.number)}
    states: dict[tuple[str, int], np.ndarray] = defaultdict(normal.copy)
    for row in table[table.action.isin(["open", "close"])].itertuples():
        states[row.outage_element, row.outage_index][edge_of[row.element, row.element_index]] = (
            row.action == "close"
        )
    return states


def _breakers(study: Study, nets: StageNets, stage: Stage, net: pandapowerNet) -> dict[int, int]:
    """Return, for each edge that carries power, the edge behind which a fault on it cuts the supply."""
    forest, tables = stage.forest, {code: table for table, (code, *_) in BRANCH_TABLES.items()}
    breakers_at = defaultdict(set)
    for switch in net.switch[
        np.isin(texts(net.switch, "type"), "CB") & net.switch.et.isin(list(tables))
    ].itertuples():
        breakers_at[tables[switch.et], switch.element].add(study.grid.node_of.get(switch.bus))
    tripped: dict[int, int] = {}
    beyond: dict[int, int | None] = {-1: None}
    # `beyond` has, by node, the edge that trips for a fault on a line leaving it. None at a station's busbar.
    for node in forest.order.tolist():
        edge = int(forest.feeder[node])
        above, elements = int(forest.above[node]), nets.standing(edge, stage.number, boosters=False)
        breakers = set().union(*(breakers_at[element] for element in elements))
        is_station, upper = above < 0 or elements[0][0] in ("trafo", "trafo3w"), beyond[above]
        tripped[edge] = edge if is_station or above in breakers or upper is None else upper
        beyond[node] = None if is_station else edge if breakers else tripped[edge]
    return tripped
