"""Why each investment is in the plan: what would happen if it came one stage later, or never."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_expansion.methods.dispatch import best_dispatch
from pp_expansion.methods.run import Run, Settings
from pp_expansion.problem import Decision, Problem
from pp_expansion.read.study import Study
from pp_expansion.search.flows import Plan
from pp_expansion.summary import money
from pp_expansion.write.validate import scenario_labels


def give_reasons(study: Study, decision: Decision, investments: pd.DataFrame) -> pd.DataFrame:
    problem, items = study.problem, study.investments.items
    run = Run(problem, Settings(), 0.0, math.inf)
    number_of = {(item.kind, item.row.index): at for at, item in enumerate(items) if not item.is_site}
    by_rules = run.flow.run(decision)
    planned = best_dispatch(run, by_rules)
    # Where the rules operate the plan as well as the solver does, they are good enough for its neighbours.
    needs_solver = not by_rules.is_valid or any(device.coupled for device in problem.devices)

    def without(number: int, count: int, first: int, stop: int) -> Plan:
        plan = run.flow.run(_remove(problem, decision, number, count, first, stop))
        return best_dispatch(run, plan) if needs_solver else plan

    reasons, savings, base = [], [], planned if needs_solver else by_rules
    for row in investments.itertuples():
        number, stage = number_of[row.kind, row.candidate], problem.years.index(row.year)
        never = without(number, row.units, stage, problem.n_stages)
        later = never if stage + 1 == problem.n_stages else without(number, row.units, stage, stage + 1)
        saving = never.cost - base.cost if _breach(study, base, never) is None else math.nan
        if items[number].row.must_build:
            reason = "It is marked must_build."
        elif breach := _breach(study, base, later):
            reason = f"Without it, {breach}."
        elif breach := _breach(study, base, never):
            early = later.cost - base.cost
            why = (
                f"Building it now saves {money(early)}"
                if early > 0
                else "A policy or its dates bring it forward"
            )
            reason = f"Without it, {breach}. {why}."
        elif saving > 0:
            reason = f"It saves {money(saving)} more than it costs."
        else:
            reason = f"No limit needs it, and it costs {money(-saving)} more than it saves."
        reasons.append(reason)
        savings.append(saving)
    return investments.assign(reason=pd.Series(reasons, investments.index, object), saving=np.array(savings))


def _remove(problem: Problem, decision: Decision, number: int, count: int, first: int, stop: int) -> Decision:
    """Take units out of some stages. A missing new line leaves today's switches, or the gap that it filled."""
    units, edge = decision.units.copy(), problem.investments["edge"][number]
    units[first:stop, number] -= count
    closed = decision.closed.copy()
    if edge >= 0 and problem.edges["is_new"][edge]:
        options, own = (
            problem.options_of(edge),
            slice(problem.edges["first"][edge], problem.edges["stop"][edge]),
        )
        standing = np.isin(
            units[:, options] @ (1 << np.arange(len(options))), problem.variants["built"][own][1:]
        )
        units[np.ix_(~standing, options)] = 0
        closed[~standing, edge] = False
        closed[first:stop] |= problem.edges["closed_today"] & ~standing[first:stop, None]
    return replace(decision, units=units, closed=closed)


def _breach(study: Study, base: Plan, plan: Plan) -> str | None:
    """Describe the earliest limit that `plan` breaks by more than `base` does."""
    problem, names = study.problem, study.problem.names
    new = [
        b
        for b in plan.breaches
        if b not in base.breaches and "when it must be" not in b and "exceeded" not in b
    ]
    worse = np.flatnonzero(plan.outcomes["violation"] > base.outcomes["violation"] + 1e-9)
    if new or not worse.size:
        return new[0] if new else None
    earliest = worse[problem.points["year"][worse] == problem.points["year"][worse[0]]]
    point = earliest[np.argmax(plan.outcomes["violation"][earliest])]
    year, scenario = problem.points[["year", "scenario"]][point].tolist()
    when = f"in {year}" + (
        f", scenario {scenario_labels(study)[scenario]}" if len(study.demand.scenarios) > 1 else ""
    )
    loading, vm_pu = plan.flows["loading"][point], np.sqrt(np.maximum(plan.v[point], 0))
    low, high = np.sqrt(problem.nodes["v_min"]), np.sqrt(problem.nodes["v_max"])
    beyond = np.nan_to_num(np.fmax(low - vm_pu, vm_pu - high), nan=-1)
    node, edge = int(np.argmax(beyond)), int(np.argmax(loading))
    if loading[edge] > 1 and loading[edge] - 1 >= 10 * beyond[node]:
        return f"{names['edge'][edge]} would be at {100 * loading[edge]:.1f} % of its limit {when}"
    if beyond[node] > 0:
        limit = low[node] if vm_pu[node] < low[node] else high[node]
        return (
            f"{names['node'][node]} would be at {vm_pu[node]:.4f} pu against a limit of {limit:.4g} pu {when}"
        )
    return f"an infeed would take less than its min_p_mw {when}"
