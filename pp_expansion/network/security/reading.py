"""Adds to a Study what its horizon asks of the grid when something fails."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing
from pp_expansion.core.rules import NMinus1, as_n_minus_1, most_steps
from pp_expansion.core.scalars import is_number
from pp_expansion.core.scenarios import LIMIT_COLUMNS, SECURED
from pp_expansion.model.security import Security
from pp_expansion.network.customers import (
    MARK,
    at_nodes,
    customer_counts,
    drawing_loads,
    hourly_outage_costs,
    marked_loads,
)
from pp_expansion.network.kinds.switch import REMOTE
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.outage_prices import has_outages, weighs_reliability
from pp_expansion.network.security.backup import check_marks, emergency_modes, isolation_needs
from pp_expansion.network.security.circuits import RATES, Circuits, FaultData
from pp_expansion.network.security.switchgear import NO_SWITCHES, Switchgear, offered_gear
from pp_expansion.network.study import Study

_FAULT_COLUMNS = {
    **{table: (rate, "repair_h", "switching_h") for table, rate in RATES.items()},
    "switch": ("switching_h",),
    "load": ("customers",),
}


def with_security(study: Study, to_plan: bool = True) -> Study:
    """Return the Study as it is if its horizon has no outages. `to_plan`, a backup that cannot be had is a fault."""
    horizon = study.horizon
    if not has_outages(study.net, horizon):
        return study
    options, weighs, circuits = (
        as_n_minus_1(horizon.rules.n_minus_1),
        weighs_reliability(study.net, horizon),
        Circuits(study),
    )
    if study.problem.cases["is_exempt"].all():
        raise InvalidInput(f"scenarios: {SECURED} is False in every row, so N-1 would ask for nothing.")
    if options:
        check_marks(study, circuits, to_plan)
    secured = read_security(study, circuits, options, options or NMinus1(), FaultData() if weighs else None)
    notes = [*secured.notes, *_left_out(study), *(_assumed_data(study.net) if weighs else ())]
    return replace(secured, notes=notes)


def read_security(
    study: Study, circuits: Circuits, n_minus_1: NMinus1 | None, limits: NMinus1, data: FaultData | None
) -> Study:
    """With `data`, interruptions are weighed."""
    problem, horizon, net = study.problem, study.horizon, study.net
    check_fault_data(net, data or FaultData())
    marks = marked_loads(net.load) if MARK in net.load else False
    switchgear = Switchgear(net, study.grid, data or FaultData())
    of_circuits, tables = circuits.records(data or FaultData())
    prices, customers = np.zeros((2, problem.n_stages * bool(data), len(problem.nodes)))
    if data:
        for year, costs in hourly_outage_costs(study).items():
            prices[stage_of(horizon, year)] += costs
        counts = customer_counts(study)
        customers = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    security = Security(
        is_n_minus_1=bool(n_minus_1),
        marked=at_nodes(study, drawing_loads(study) & marks) > 0,
        band=((limits.min_vm_pu or 0.0) ** 2, (limits.max_vm_pu or 0.0) ** 2),
        loading=(limits.max_loading_percent or 0.0) / 100,
        most_steps=most_steps(limits),
        modes=emergency_modes(study),
        ends=switchgear.ends(),
        gear=offered_gear(study, data or FaultData()),
        is_cut_free=np.zeros(len(problem.edges), bool),
        switch_needed_from=np.full(len(problem.investments), problem.n_stages),
        prices=prices,
        customers=customers,
        most_saidi=np.full(problem.n_stages, horizon.rules.max_saidi_h or np.inf, float),
        **of_circuits,
    )
    notes = [NO_SWITCHES] * (switchgear.has_none and len(net.line) > 0)
    if n_minus_1:
        security = replace(security, **isolation_needs(problem, security))  # type: ignore[arg-type]
        notes += _cut_free_note(study, security)
    _widen(tables["limits"], security.loading)
    cases = problem.cases.copy()
    cases["is_exempt"] &= bool(n_minus_1)
    problem = replace(problem, security=security, cases=cases, **tables)  # type: ignore[arg-type]
    return replace(study, problem=problem, notes=[*study.notes, *notes])


def _widen(limits: np.ndarray, loading: float) -> None:
    """Give the rule's emergency loading to each LIMIT that has none of its own, and is tighter."""
    is_widened = (limits["emergency_share"] == 0) & (limits["share"] > 0) & (limits["share"] < loading)
    limits["emergency_share"][is_widened] = loading


def check_fault_data(net: pandapowerNet, data: FaultData) -> None:
    faults = Faults()
    for name in (field.name for field in fields(data)):
        if not is_number(value := getattr(data, name)) or value < 0:
            faults.add(name, None, f"must be a number of 0 or more, not {value!r}.")
    for table, columns in _FAULT_COLUMNS.items():
        for column in net[table].columns.intersection(columns):
            for index, value in net[table][column].dropna().items():
                if not is_number(value) or value < 0:
                    faults.add(table, index, f"{column} must be a number of 0 or more, not {value!r}.")
    for index, value in net.switch[REMOTE].dropna().items() if REMOTE in net.switch else ():
        if value not in (True, False):
            faults.add("switch", index, f"{REMOTE} must be True or False, not {value!r}.")
    faults.raise_any()


def _cut_free_note(study: Study, security: Security) -> list[str]:
    names = [study.problem.names["edge"][edge] for edge in np.flatnonzero(security.is_cut_free)]
    note = (
        f"No switch parts {listing(names, 6)} from the way to a load that needs backup. After a fault there, that "
        "load has supply only once the line has been cut free by hand. Offer switches, as generate_candidates does."
    )
    return [note] * bool(names)


def _left_out(study: Study) -> list[str]:
    """Return notes on what the outages of this study do not cover."""
    problem, found = study.problem, []
    if tables := sorted({table for table, _ in study.grid.corridor_of} & {"trafo3w", "impedance"}):
        found.append(f"It is taken that no {' or '.join(tables)} fails.")
    if len(exempt := np.unique(problem.cases["scenario"][problem.cases["is_exempt"]])):
        found.append(f"N-1 is not asked of the scenario {listing(study.demand.scenarios.index[exempt], 6)}.")
    if problem.unbalance.size:
        found.append("After an outage the limits are held with the phases summed.")
    if (
        problem.generation.size
        or problem.limits_faults
        or study.demand.scenarios.columns.isin(LIMIT_COLUMNS).any()
    ):
        found.append(
            "The scenarios' own limits, voltage rise and short circuits are held in normal operation only."
        )
    return found


def _assumed_data(net: pandapowerNet) -> list[str]:
    lacking = [
        f"{table}.{column}"
        for table in RATES
        for column in _FAULT_COLUMNS[table]
        if np.isnan(numbers(net[table], column)).any()
    ]
    return [f"Reliability rests on assumed figures where {listing(lacking)} is empty."] * bool(lacking)
