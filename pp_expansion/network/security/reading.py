"""Adds to a Study what its horizon asks of the grid when something fails."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, is_number, listing
from pp_expansion.core.rules import NMinus1, as_n_minus_1, most_steps
from pp_expansion.core.scenarios import LIMIT_COLUMNS, SECURED
from pp_expansion.model.security import Security
from pp_expansion.network.customers import (
    NEEDS_BACKUP,
    at_nodes,
    customer_counts,
    drawing_loads,
    hourly_outage_costs,
    marked_loads,
)
from pp_expansion.network.kinds.switch import REMOTE
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.customers import weighs_reliability
from pp_expansion.network.security.backup import check_marks, emergency_modes, with_isolation_needs
from pp_expansion.network.security.circuits import (
    RATES,
    Circuits,
    FaultData,
    Switchgear,
    offered_gear,
)
from pp_expansion.network.study import Study

_FAULT_COLUMNS = {
    **{table: (rate, "repair_h", "switching_h") for table, rate in RATES.items()},
    "switch": ("switching_h",),
    "load": ("customers",),
}
"""The columns with data on faults, by table. Each holds numbers of 0 or more."""
_NO_SWITCHES_NOTE = (
    "The net has no line switches, so a faulted line is taken to be isolated at both its ends."
)
_NEARLY_ZERO = 1e-300
"""Stands for the number of customers in a stage that has none, so that their shares are 0 and not NaN."""


def with_security(study: Study, to_plan: bool = True) -> Study:
    """Return the study with a Security if its horizon has outages, and else as it is.

    With `to_plan`, a marked load that no plan can back up raises InvalidInput.
    """
    if not study.has_outages:
        return study
    n_minus_1 = as_n_minus_1(study.rules.n_minus_1)
    data = FaultData() if weighs_reliability(study.net, study.horizon) else None
    circuits = Circuits(study)
    if study.problem.cases["is_exempt"].all():
        raise InvalidInput(f"scenarios: {SECURED} is False in every row, so N-1 would ask for nothing.")
    if n_minus_1:
        check_marks(study, circuits, to_plan)
    secured = read_security(study, circuits, n_minus_1, n_minus_1 or NMinus1(), data)
    notes = [*secured.notes, *_notes_on_scope(study)]
    if data:
        notes += _notes_on_assumed_data(study.net)
    return replace(secured, notes=notes)


def read_security(
    study: Study, circuits: Circuits, n_minus_1: NMinus1 | None, limits: NMinus1, data: FaultData | None
) -> Study:
    """Return the study with a Security, whatever its horizon asks.

    With `n_minus_1`, every outage must be restorable. `limits` are those that hold during a restoration. With `data`,
    interruptions are weighed.
    """
    problem, net = study.problem, study.net
    assumed = data or FaultData()
    _check_fault_data(net, assumed)
    marks = marked_loads(net.load) if NEEDS_BACKUP in net.load else False
    switchgear = Switchgear(net, study.grid, assumed)
    records = circuits.records(assumed)
    if data:
        prices, customers = _interruption_weights(study)
    else:
        prices, customers = np.zeros((2, 0, len(problem.nodes)))
    security = Security(
        is_n_minus_1=bool(n_minus_1),
        marked=at_nodes(study, drawing_loads(study) & marks) > 0,
        band=((limits.min_vm_pu or 0.0) ** 2, (limits.max_vm_pu or 0.0) ** 2),
        loading=(limits.max_loading_percent or 0.0) / 100,
        most_steps=most_steps(limits),
        modes=emergency_modes(study),
        circuits=records.circuits,
        first_circuit=records.first_circuit,
        remains=records.remains,
        ends=switchgear.ends(),
        gear=offered_gear(study, assumed),
        is_cut_free=np.zeros(len(problem.edges), bool),
        switch_needed_from=np.full(len(problem.investments), problem.n_stages),
        prices=prices,
        customers=customers,
        most_saidi=np.full(problem.n_stages, study.rules.max_saidi_h or np.inf, float),
    )
    notes = list(study.notes)
    if switchgear.has_no_line_switches and len(net.line) > 0:
        notes.append(_NO_SWITCHES_NOTE)
    cases = problem.cases.copy()
    if n_minus_1:
        security = with_isolation_needs(problem, security)
        notes += _notes_on_cutting_free(study, security)
    else:
        cases["is_exempt"] = False
    _widen(records.limits, security.loading)
    problem = replace(
        problem, security=security, cases=cases, limits=records.limits, positions=records.positions
    )
    return replace(study, problem=problem, notes=notes)


def _interruption_weights(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Return (stages, nodes) the present cost of an hour a year without supply, and the share of the customers."""
    prices = np.zeros((study.problem.n_stages, len(study.problem.nodes)))
    for year, costs in hourly_outage_costs(study).items():
        prices[study.stage_of(year)] += costs
    counts = customer_counts(study)
    return prices, counts / np.maximum(counts.sum(axis=1, keepdims=True), _NEARLY_ZERO)


def _widen(limits: np.ndarray, loading: float) -> None:
    """Give the rule's emergency loading to each LIMIT that has none of its own, and is tighter."""
    is_widened = (limits["emergency_share"] == 0) & (limits["share"] > 0) & (limits["share"] < loading)
    limits["emergency_share"][is_widened] = loading


def _check_fault_data(net: pandapowerNet, data: FaultData) -> None:
    """Raise InvalidInput for rates, times and marks that cannot be used, in the net or among the assumed data."""
    faults = Faults()
    for field in fields(data):
        value = getattr(data, field.name)
        if not is_number(value) or value < 0:
            faults.add(field.name, None, f"must be a number of 0 or more, not {value!r}.")
    for table, columns in _FAULT_COLUMNS.items():
        for column in net[table].columns.intersection(columns):
            for index, value in net[table][column].dropna().items():
                if not is_number(value) or value < 0:
                    faults.add(table, index, f"{column} must be a number of 0 or more, not {value!r}.")
    if REMOTE in net.switch:
        for index, value in net.switch[REMOTE].dropna().items():
            if value not in (True, False):
                faults.add("switch", index, f"{REMOTE} must be True or False, not {value!r}.")
    faults.raise_any()


def _notes_on_cutting_free(study: Study, security: Security) -> list[str]:
    names = [study.problem.names["edge"][edge] for edge in np.flatnonzero(security.is_cut_free)]
    if not names:
        return []
    return [
        f"No switch parts {listing(names, 6)} from the way to a load that needs backup. After a fault there, that "
        "load has supply only once the line has been cut free by hand. Offer switches, as generate_candidates does."
    ]


def _notes_on_scope(study: Study) -> list[str]:
    """Return notes on what the outages of this study do not cover."""
    problem = study.problem
    scenarios = study.demand.scenarios
    notes = []
    tables = {table for table, _ in study.grid.corridor_of}
    if never_failing := sorted(tables & {"trafo3w", "impedance"}):
        notes.append(f"It is taken that no {' or '.join(never_failing)} fails.")
    exempt = np.unique(problem.cases["scenario"][problem.cases["is_exempt"]])
    if len(exempt):
        notes.append(f"N-1 is not asked of the scenario {listing(scenarios.index[exempt], 6)}.")
    if problem.unbalance.size:
        notes.append("After an outage the limits are held with the phases summed.")
    if problem.generation.size or problem.limits_faults or scenarios.columns.isin(LIMIT_COLUMNS).any():
        notes.append(
            "The scenarios' own limits, voltage rise and short circuits are held in normal operation only."
        )
    return notes


def _notes_on_assumed_data(net: pandapowerNet) -> list[str]:
    lacking = [
        f"{table}.{column}"
        for table in RATES
        for column in _FAULT_COLUMNS[table]
        if np.isnan(numbers(net[table], column)).any()
    ]
    if not lacking:
        return []
    return [f"Reliability rests on assumed figures where {listing(lacking)} is empty."]
