"""`reliability`: how often and how long a plan's customers can expect to be without supply."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.core.rules import NMinus1, with_unlimited_steps
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.securing import EXHAUSTIVE, OutageCheck
from pp_expansion.network.customers import customer_counts, mean_demand
from pp_expansion.network.security.circuits import Circuits, FaultData
from pp_expansion.network.security.reading import read_security
from pp_expansion.network.security.restorations import read_steps
from pp_expansion.network.study import Study
from pp_expansion.study.record import inputs_of, restore_solution
from pp_expansion.study.result import Result


def reliability(
    result: Result,
    *,
    line_failures_per_km_year: float = FaultData.line_failures_per_km_year,
    trafo_failures_per_year: float = FaultData.trafo_failures_per_year,
    line_repair_h: float = FaultData.line_repair_h,
    trafo_repair_h: float = FaultData.trafo_repair_h,
    switching_h: float = FaultData.switching_h,
    remote_switching_h: float = FaultData.remote_switching_h,
    fuse_replacement_h: float = FaultData.fuse_replacement_h,
    emergency: NMinus1 | None = None,
) -> pd.DataFrame:
    """Compute SAIFI, SAIDI and the energy not supplied in each stage of a plan.

    A fault trips the nearest breaker or fuse above it, and is isolated by the nearest switches. Customers whom
    switching can restore are out for the time that it takes, and the others until the repair. **The default rates
    and times are assumed**, not measured: put in your own statistics before you quote a figure.

    These columns of the planned net override the arguments wherever they are not NaN:
    ``line.failures_per_km_year``, ``trafo.failures_per_year``, ``repair_h`` and ``switching_h`` on both, and
    ``switch.switching_h``. ``load.customers`` counts a load's customers, by default one.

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
    switching_h, remote_switching_h : float
        From the fault until a switch is operated: by hand, and where ``switch.remote`` is True. [h]
    fuse_replacement_h : float
        From the fault until a blown switch of ``type`` "fuse" carries power again. [h]
    emergency : NMinus1, optional
        The limits within which restorations are sought, by default the normal ones. Only for a plan that has no
        restorations of its own.

    Returns
    -------
    pandas.DataFrame
        A row per stage: ``year``, ``customers``, ``saifi`` [interruptions per customer and year],
        ``saidi_h`` [hours per customer and year] and ``ens_mwh`` [MWh a year, at the first year's demand].
        ``attrs["notes"]`` has what was assumed about the switches.

    Raises
    ------
    InvalidInput
        If an argument or a cell is not a number of 0 or more, or the plan is invalid.
    """
    _check_arguments(result, emergency)
    fault_data = FaultData(
        line_failures_per_km_year,
        trafo_failures_per_year,
        line_repair_h,
        trafo_repair_h,
        switching_h,
        remote_switching_h,
        fuse_replacement_h,
    )
    limits = with_unlimited_steps(emergency or NMinus1())
    study, interruptions = _interruptions(result, limits, fault_data)

    rows = []
    for year, customers, (frequency, hours) in zip(
        study.problem.years, customer_counts(study), interruptions, strict=True
    ):
        shares = customers / (customers.sum() or np.nan)
        rows.append(
            (year, customers.sum(), shares @ frequency, shares @ hours, mean_demand(study, year) @ hours)
        )
    indices = pd.DataFrame(rows, columns=["year", "customers", "saifi", "saidi_h", "ens_mwh"])
    indices.attrs["notes"] = tuple(study.notes)
    return indices


def _interruptions(result: Result, limits: NMinus1, fault_data: FaultData) -> tuple[Study, np.ndarray]:
    """Return the plan's study with its outages, and per stage how often and how long each node is out in a year.

    A plan's restorations are followed. If it has none, they are sought within the `limits`.
    """
    has_restorations = len(result.restorations) > 0
    solution = restore_solution(result, replace(inputs_of(result), n_minus_1=limits))
    without_notes = replace(solution.study, notes=[])
    circuits = Circuits(without_notes, None if has_restorations else limits)
    study = read_security(without_notes, circuits, None, limits, fault_data)
    plan = PowerFlow(study.problem).run(solution.decision, solution.dispatch)
    planned_steps = None
    if has_restorations:
        planned_steps = read_steps(study, plan.decision, solution.stages, result.restorations)
    interruptions = OutageCheck(study.problem).checked(plan, EXHAUSTIVE, planned_steps).interruptions
    assert interruptions is not None
    return study, interruptions


def _check_arguments(result: Result, emergency: object) -> None:
    if not isinstance(result, Result):
        raise InvalidInput(f"result must be a Result, not a {type(result).__name__}.")
    faults = Faults()
    if result.status == "invalid":
        faults.add("result", None, "the plan breaks its limits. See its violations.")
    if emergency is not None and not isinstance(emergency, NMinus1):
        faults.add("emergency", None, f"must be an NMinus1, not {emergency!r}.")
    elif emergency is not None and len(result.restorations):
        faults.add("emergency", None, "has no effect, because this plan has its own restorations.")
    faults.raise_any()
