"""The judge: pandapower.runpp, in the years of a plan that decide whether it holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_expansion.core.scenarios import LIMIT_COLUMNS
from pp_expansion.flow.findings import broken_limits
from pp_expansion.model.plan import Plan
from pp_expansion.model.violations import Limit
from pp_expansion.network.read.cases import outer_years
from pp_expansion.network.read.columns import active, flags, infeed_limits, numbers
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.read.options import enforces_q_limits
from pp_expansion.network.study import Study
from pp_expansion.network.write.agreement import disagreement
from pp_expansion.network.write.cases import solve_cases
from pp_expansion.network.write.limits import (
    NOT_CONVERGED,
    NetLimits,
    phase_loadings,
    phase_voltages,
    result_of,
)
from pp_expansion.network.write.power_flow import solve_in_phases
from pp_expansion.network.write.rules import judge_rise, judge_short_circuits
from pp_expansion.network.write.stages import StageNets

VIOLATION_COLUMNS = ["year", "scenario", "element", "element_index", "quantity", "value", "limit"]
_STRAIN_WEIGHTS = np.array([[1.0], [5.0], [5.0]])
"""0.01 pu of room to a voltage limit counts like 10 % of a rating."""
_Q_LIMITS_NOTE = (
    "A gen passes its min_q_mvar or max_q_mvar to hold its voltage, as in a plain runpp. To keep those limits, call "
    "pandapower.set_user_pf_options(net, enforce_q_lims=True) before planning."
)
_MEASURES = (
    "min_vm_pu",
    "max_vm_pu",
    "max_line_loading_percent",
    "max_trafo_loading_percent",
    "max_infeed_loading_percent",
    "import_mw",
    "loss_mw",
    "vm_error_pu",
    "loss_error_mw",
)


@dataclass(frozen=True)
class Check:
    chosen: np.ndarray
    """The cases that were run."""
    cases: pd.DataFrame
    """One row for each."""
    violations: pd.DataFrame
    squared_mva: np.ndarray
    """For each, summed over the infeeds."""
    disagreement: str | None
    """A note on the first case in which the planner's own power flow has found otherwise."""
    notes: list[str]


def scenario_labels(study: Study) -> list[Any]:
    """The scenarios' index labels, as scalars that every file format can hold."""
    return [
        label if isinstance(label, int | float | str) else str(label)
        for label in study.demand.scenarios.index.tolist()
    ]


def deciding_cases(study: Study, plan: Plan) -> np.ndarray:
    """Return the mask of each stage's first, last and tightest year, and of the first and worst that fail.

    It also has the cases that show from which year each single limit is broken.
    """
    problem, years = study.problem, outer_years(study.horizon, study.priced_at)
    violation = plan.outcomes["violation"]
    tightness = (plan.strain(~problem.is_infeed) * _STRAIN_WEIGHTS).max(axis=0)
    for stage in range(problem.n_stages):
        own = problem.cases_of(stage)
        chosen = [tightness[own].argmax(), violation[own].argmax(), (violation[own] > 0).argmax()]
        years |= set(problem.cases["year"][own[chosen]].tolist())
    is_deciding = np.isin(problem.cases["year"], list(years))
    return is_deciding if plan.is_valid else is_deciding | _first_failures(study, plan)


def _first_failures(study: Study, plan: Plan) -> np.ndarray:
    """Return the mask of the cases in which some limit is broken for the first time in a stage."""
    problem, cases = study.problem, study.problem.cases
    collapsed = np.flatnonzero(plan.outcomes["collapsed"])
    dark, node = np.nonzero(np.isnan(plan.v) & (problem.s_peak > 0))
    findings: list[tuple] = [(collapsed, 0, 0.0, False), (dark, node, problem.s_peak[dark, node], False)]
    for kind, found in broken_limits(problem, plan, np.flatnonzero(plan.outcomes["violation"] > 0)).items():
        findings.append(
            (found.case, found.where, found.excess, _stand_for_several(study, plan, kind, found.where))
        )
    is_first = np.zeros(len(cases), bool)
    for case, place, excess, is_several in findings:
        # Each element of such a place has a first year of its own, so all its failing years are needed.
        period = np.where(is_several, cases["year"][case], cases["stage"][case])
        table = pd.DataFrame(
            {"case": case, "place": place, "period": period, "year": cases["year"][case], "excess": excess}
        )
        ranked = table.sort_values(["year", "excess"], ascending=[True, False])
        is_first[ranked.drop_duplicates(["place", "period"])["case"]] = True
    if problem.unbalance.size:  # the phases are only estimated, so runpp_3ph may fail an earlier year
        return np.isin(cases["scenario"], cases["scenario"][is_first])
    return is_first


def _stand_for_several(study: Study, plan: Plan, kind: Limit, places: np.ndarray) -> np.ndarray:
    """Return which of these edges have parallel elements, or which of these nodes several buses."""
    if kind not in (Limit.LOADING, Limit.LEAST_POWER):
        return np.array([len(buses) > 1 for buses in study.grid.buses_of])[places]
    built = study.problem.variants["built"][study.problem.variants_built(plan.decision.units)]
    several = [
        edge
        for edge in np.unique(places).tolist()
        if any(len(study.grid.edges[edge].standing_in(mask)) > 1 for mask in built[:, edge])
    ]
    return np.isin(places, several)


def validate(study: Study, plan: Plan, stages: StageNets, only: np.ndarray | None = None) -> Check:
    """Run every case, or `only` the masked."""
    problem, labels = study.problem, scenario_labels(study)
    chosen = np.arange(len(problem.cases)) if only is None else np.flatnonzero(only)
    rows, violations, squared, notes = [], [], np.zeros(len(problem.cases)), set[str]()
    rules, own_limits = (
        study.horizon.rules,
        np.array([numbers(study.demand.scenarios, name) for name in LIMIT_COLUMNS]),
    )
    has_own_limits = not np.isnan(own_limits).all()
    buses = [group[0] for group in study.grid.buses_of[: study.grid.n_outer_nodes]]
    for stage in range(problem.n_stages):
        if not len(cases := np.intersect1d(problem.cases_of(stage), chosen)):
            continue
        net = stages.working_net(stage)
        limits, positions = NetLimits(net), net.bus.index.get_indexer(buses)
        faults_by_sgens: dict[bytes, list[tuple]] = {}
        for case, options in solve_cases(study, plan, stages, net, cases):
            year, scenario, hours = problem.cases[["year", "scenario", "hours"]][case].tolist()
            measures: dict[str, float] = dict.fromkeys(_MEASURES, np.nan)
            found: list[tuple] = [NOT_CONVERGED]
            if options is not None:
                if tolerance := options.get("tolerance_mva"):
                    notes.add(
                        f"runpp needs tolerance_mva={tolerance:g} on this net, as with a line of almost no length."
                    )
                if has_own_limits:
                    limits.tighten(*own_limits[:, scenario])
                found, measures = limits.broken(), _measure(net, limits)
                if rules.short_circuit:
                    later = study.demand.later_sgens(year).tobytes()
                    if later not in faults_by_sgens:
                        faults_by_sgens[later] = judge_short_circuits(net, rules)
                    found += faults_by_sgens[later]
                planned_pu = np.sqrt(np.abs(plan.v[case, : len(buses)]))
                measures["vm_error_pu"] = _largest(
                    np.abs(result_of(net, "bus", "vm_pu")[positions] - planned_pu)
                )
                measures["loss_error_mw"] = plan.outcomes["loss"][case] - measures["loss_mw"]
                squared[case] = (abs(limits.infeed_power()) ** 2).sum() + (
                    abs(limits.slack_power()) ** 2
                ).sum()
                notes |= _unplanned_limits(net, limits)
                if rules.three_phase:
                    found += _judge_phases(net, limits, rules.max_unbalance_percent, measures)
                if rules.max_voltage_rise_percent:
                    risen, measures["max_voltage_rise_percent"] = judge_rise(net, rules)
                    found += risen
            violations += [(year, labels[scenario], *violation) for violation in found]
            rows.append(
                {"year": year, "scenario": labels[scenario], "hours": hours, "valid": not found, **measures}
            )
    return Check(
        chosen,
        pd.DataFrame(rows),
        pd.DataFrame(violations, columns=VIOLATION_COLUMNS),
        squared[chosen],
        disagreement(study, plan, chosen, rows),
        sorted(notes),
    )


def _judge_phases(
    net: pp.pandapowerNet, limits: NetLimits, most_unbalance: float | None, measures: dict[str, float]
) -> list[tuple]:
    """Return the limits that a solved net breaks in a phase, and widen the measures to the phases' extremes."""
    if (solved := solve_in_phases(net)) is None:
        return [NOT_CONVERGED]
    lowest, highest = phase_voltages(solved)
    measures["min_vm_pu"] = np.fmin(measures["min_vm_pu"], -_largest(-lowest))
    measures["max_vm_pu"] = np.fmax(measures["max_vm_pu"], _largest(highest))
    for table, loading in phase_loadings(solved).items():
        name = f"max_{table}_loading_percent"
        measures[name] = np.fmax(measures[name], _largest(loading))
    return limits.broken_in_phases(solved, most_unbalance)


def _measure(net: pp.pandapowerNet, limits: NetLimits) -> dict[str, float]:
    def most_loaded(*tables: str) -> float:
        return _largest(
            np.array([_largest(result_of(net, one, "loading_percent")) for one in tables if len(net[one])])
        )

    vm_pu, capacity = result_of(net, "bus", "vm_pu"), limits.capacity
    if "expansion_kind" in net.bus:  # a bus that the plan added lies inside a regulator, and serves no one
        vm_pu = vm_pu[net.bus.expansion_kind.isna()]
    limited = np.isfinite(capacity) & (capacity > 0)
    return {
        "min_vm_pu": -_largest(-vm_pu),
        "max_vm_pu": _largest(vm_pu),
        "max_line_loading_percent": most_loaded("line"),
        "max_trafo_loading_percent": most_loaded("trafo", "trafo3w"),
        "max_infeed_loading_percent": _largest(100 * abs(limits.infeed_power())[limited] / capacity[limited]),
        "import_mw": np.nansum(result_of(net, "ext_grid", "p_mw")) + limits.slack_power().real.sum(),
        "loss_mw": _losses(net),
    }


def _losses(net: pp.pandapowerNet) -> float:
    tables = [table for table in (*BRANCH_TABLES, "impedance") if len(net[table])]
    losses = sum(np.nansum(result_of(net, table, "pl_mw")) for table in tables)
    if len(net.xward):  # what it draws beyond its load is lost in its inner resistance
        xwards, drawn = net.xward[active(net, "xward")], net.res_xward
        losses += (drawn.p_mw - xwards.ps_mw - xwards.pz_mw * drawn.vm_pu**2).sum()
    if (resistive := numbers(net.switch, "z_ohm") > 0).any():
        losses += net.res_switch.loc[resistive & (net.switch.et == "b"), ["p_from_mw", "p_to_mw"]].sum().sum()
    return losses


def _largest(values: np.ndarray) -> float:
    return float(np.fmax.reduce(values, initial=np.nan))


def _unplanned_limits(net: pp.pandapowerNet, limits: NetLimits) -> set[str]:
    """pandapower's OPF limits are not ours, but a plan that passes one should say so."""
    notes = set()
    for column, sign in (("max_p_mw", 1), ("max_q_mvar", 1), ("min_q_mvar", -1)):
        excess = sign * (result_of(net, "ext_grid", column[4:]) - infeed_limits(net.ext_grid, column))
        for index in net.ext_grid.index[(excess > 1e-6) & limits.live_infeeds]:
            notes.add(f"ext_grid {index} passes its {column}, which is no planning limit. Use max_s_mva.")
    if len(net.gen) and not enforces_q_limits(net):
        q_mvar = result_of(net, "gen", "q_mvar")
        passes = (q_mvar < numbers(net.gen, "min_q_mvar") - 1e-6) | (
            q_mvar > numbers(net.gen, "max_q_mvar") + 1e-6
        )
        if np.any(passes & active(net, "gen") & ~flags(net.gen, "slack")):
            notes.add(_Q_LIMITS_NOTE)
    return notes
