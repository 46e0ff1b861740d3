"""`secure`: harden a plan against every single outage, and let runpp confirm each restoration."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pp_expansion.core import clock
from pp_expansion.core.errors import NoPlanFound
from pp_expansion.core.horizon import LIMIT_COLUMNS
from pp_expansion.model.plan import Plan
from pp_expansion.model.problem import Problem
from pp_expansion.network.study import Study
from pp_expansion.network.write.power_flow import run_power_flow
from pp_expansion.network.write.stack import copies_at_once, stack
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.tables import RESTORATION_COLUMNS
from pp_expansion.solve.run import OutOfTime, Run
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.judge import judge
from pp_expansion.study.security.backup import marked_nodes
from pp_expansion.study.security.emergency import Emergency
from pp_expansion.study.security.hardening import Hardening, Unsecured
from pp_expansion.study.security.options import NMinus1, emergency_study, refuse_simultaneity
from pp_expansion.study.security.outages import Outage
from pp_expansion.study.security.proof import Proof, Refuted, Restoration

NORMAL_SHARE = 0.25
"""Of the time limit, for the solve that comes before `secure`."""


def check_marks(inputs: Inputs, study: Study) -> None:
    """Raise InvalidInput, before any solve, if no load is marked or a marked one cannot have backup."""
    refuse_simultaneity(study)
    marked_nodes(study if inputs.reconfigure else replace(inputs, reconfigure=True).read())


def left_out(study: Study) -> tuple[str, ...]:
    """Return notes on what the outages of this study do not cover."""
    grid, found = study.grid, []
    if tables := sorted({table for table, _ in grid.corridor_of} & {"trafo3w", "impedance"}):
        found.append(f"N-1 takes it that no {' or '.join(tables)} fails.")
    if study.problem.unbalance.size:
        found.append("After an outage the limits are held with the phases summed.")
    if (
        study.problem.generation.size
        or study.problem.limits_faults
        or study.demand.scenarios.columns.isin(LIMIT_COLUMNS).any()
    ):
        found.append(
            "The scenarios' own limits, voltage rise and short circuits are held in normal operation only."
        )
    if any(device.curve for device in study.problem.devices):
        found.append("After an outage, inverters keep the reactive power of normal operation.")
    return tuple(found)


def secure(
    inputs: Inputs, study: Study, run: Run, options: NMinus1, deadline: float
) -> tuple[Plan, pd.DataFrame]:
    """Return a plan that survives every single outage, and its restorations.

    It starts from ``run.best``, which must be valid, and aims to end by `deadline`, a time of the clock. The
    power flows that confirm the restorations are never cut short. The run is not changed.
    """
    assert run.best is not None and run.best.is_valid
    relaxed = emergency_study(inputs, study, options)
    emergency = Emergency(relaxed, marked_nodes(relaxed), run.best, run.settings.seed)
    own = Run(run.problem, run.settings, run.started, deadline)
    hardening = Hardening(own, emergency, run.best)
    plan, reserve = run.best, _proof_seconds(relaxed, hardening, run.best)

    def harden(_: object) -> list[list[Restoration]]:
        nonlocal plan
        hardening.best, own.deadline = None, max(deadline, clock.now() + reserve)
        plan = hardening.construct(plan)
        own.deadline = deadline - reserve
        with contextlib.suppress(OutOfTime, KeyboardInterrupt):
            hardening.improve()
        plan = hardening.best or plan
        return _restorations(emergency, hardening, plan)

    try:
        restorations = emergency.active.until_all_hold(harden, partial(_violations, run.problem))
        return plan, _prove(emergency, hardening, plan, restorations)
    except Unsecured as failure:
        wanted = f"restores the marked loads after {_describe(study, failure.stage, failure.outage)}"
        message = (
            f"Time ran out before a plan was found that {wanted}: raise time_limit_s."
            if own.must_stop()
            else f"No plan was found that {wanted}. Offer a tie, a parallel circuit or stronger elements on the "
            "way round it, widen the emergency limits or the budget, or mark fewer loads."
        )
        raise _error(inputs, study, failure.plan, message) from None
    except Refuted as failure:
        table, index, quantity, value, limit = failure.violation
        where = _describe(study, failure.stage, failure.outage)
        message = (
            f"runpp does not confirm the restoration after {where}: "
            f"{table} {index} has {quantity} {value:.6g} against {limit:.6g}."
        )
        raise _error(inputs, study, plan, message) from None


def _proof_seconds(study: Study, hardening: Hardening, plan: Plan) -> float:
    """Estimate from one power flow what the restorations of all outages will take to confirm."""
    net = StageNets(study, plan.decision).net(0)
    counts = [len(stage.outages) for stage in hardening.stages(plan)]
    copies, began = min(copies_at_once(net), max(*counts, 1)), clock.now()
    run_power_flow(stack(net, [{}] * copies))
    return 6 * (clock.now() - began) * max(sum(counts) / copies, len(counts))


def _restorations(emergency: Emergency, hardening: Hardening, plan: Plan) -> list[list[Restoration]]:
    """Sweep each restoration in all cases of its stage. It may fail only in those that the searches did not see."""
    restorations: list[list[Restoration]] = []
    for stage in hardening.stages(plan):
        restorations.append([])
        for outage in stage.outages:
            closed = stage.best_restoration(outage)
            flows = None if closed is None else stage.sweep(outage, closed)
            if (flows is None or not flows.is_valid) and stage.holds(outage):
                flows = stage.sweep(outage, np.asarray(stage.found[outage]))
            unseen = ~emergency.active.binding[stage.cases]
            if flows is None or not (flows.is_valid or flows.outcomes["violation"][unseen].any()):
                raise Unsecured(plan, stage.number, outage)
            restorations[-1].append(Restoration(outage, flows))
    return restorations


def _violations(problem: Problem, restorations: list[list[Restoration]]) -> np.ndarray:
    """Return the worst violation of any outage in each case."""
    worst = np.zeros(len(problem.cases))
    for stage, own in enumerate(restorations):
        for one in own:
            np.maximum.at(worst, problem.cases_of(stage), one.flows.outcomes["violation"])
    return worst


def _prove(
    emergency: Emergency, hardening: Hardening, plan: Plan, restorations: list[list[Restoration]]
) -> pd.DataFrame:
    nets, rows = StageNets(emergency.study, plan.decision), []
    for stage, own in zip(hardening.stages(plan), restorations, strict=True):
        rows += Proof(emergency, plan, nets, stage).rows(own)
    table = pd.DataFrame(rows, columns=list(RESTORATION_COLUMNS))
    return table.sort_values(["year", "outage_element", "outage_index"], kind="stable", ignore_index=True)


def _describe(study: Study, stage: int, outage: Outage) -> str:
    table, index = outage.element
    return f"an outage of {table} {index} in the stage from {study.problem.years[stage]}"


def _error(inputs: Inputs, study: Study, plan: Plan, message: str) -> NoPlanFound:
    error, result = NoPlanFound(message), judge(inputs, study, plan)[0]
    error.result = replace(result, status="invalid", notes=(*result.notes, message))
    return error
