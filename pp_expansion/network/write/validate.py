"""The AC check of a plan with pandapower.runpp, in the years that decide whether it holds.

The check reads limits and results from the stage's pandapower net alone, so it is independent of the planner's own
power flow. It also compares the two, since a proof holds only if the planner has seen the grid as pandapower does.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_expansion.core.scenarios import LIMIT_COLUMNS
from pp_expansion.core.wording import DISAGREES
from pp_expansion.flow.data import has_controllers
from pp_expansion.flow.findings import broken_limits
from pp_expansion.model.plan import Limit, Plan
from pp_expansion.network.read.columns import active, flags, infeed_limits, numbers
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.read.options import enforces_q_limits
from pp_expansion.network.study import Study
from pp_expansion.network.write.cases import SAME_PU, solve_cases
from pp_expansion.network.write.limits import (
    LOADING_PER_PU,
    NOT_CONVERGED,
    BrokenLimit,
    NetLimits,
    judge_flow_rules,
    judge_short_circuits,
    phase_loadings,
    phase_voltages,
    result_of,
)
from pp_expansion.network.write.power_flow import solve_in_phases
from pp_expansion.network.write.stages import StageNets

VIOLATION_COLUMNS = ["year", "scenario", "element", "element_index", "quantity", "value", "limit"]
_EXCESS_WEIGHTS = np.array([[1.0], [LOADING_PER_PU / 2], [LOADING_PER_PU / 2]])
"""Weights for the rows of `Plan.limit_excess`. Its voltages are squared, which doubles their excess."""
_OPF_LIMIT_TOLERANCE = 1e-6
"""By how many MW or Mvar one of pandapower's OPF limits may be passed without a note."""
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
"""The columns of `Check.cases` that every study has, and that are NaN where runpp finds no solution."""

_SAME_WITH_CONTROLLERS_PU = 2e-4
"""How far they may be apart in a net with controllers, since pandapower's stop within a tolerance."""
_SAME_LOSS_SHARE = 0.01
"""The share by which the losses of the two power flows may differ."""
_SAME_LOSS_MW = 1e-4
"""What the losses may differ by on top of that share."""
_NEAR_COLLAPSE_PU = 0.75
"""Below this voltage two sound power flows may differ, so they are not compared."""


@dataclass(frozen=True)
class Check:
    """What runpp has found for a plan."""

    chosen: np.ndarray
    """The numbers of the cases that were run."""
    cases: pd.DataFrame
    """One row for each of them: its year, scenario and hours, whether it is valid, and its measures."""
    violations: pd.DataFrame
    """One row of VIOLATION_COLUMNS for each limit that a case breaks."""
    squared_mva: np.ndarray
    """For each case that was run, the sum of the squared apparent powers of the infeeds, in MVA²."""
    disagreement: str | None
    """A note on the first case in which the planner's own power flow has found otherwise."""
    notes: list[str]
    """For the user: tolerances that runpp needed, and OPF limits that the plan passes."""


def scenario_labels(study: Study) -> list[Any]:
    """Return the scenarios' index labels, as scalars that every file format can hold."""
    return [
        label if isinstance(label, int | float | str) else str(label)
        for label in study.demand.scenarios.index.tolist()
    ]


def deciding_cases(study: Study, plan: Plan) -> np.ndarray:
    """Return the mask of each stage's first, last and tightest year, and of the first and worst that fail.

    It also has the cases that show from which year each single limit is broken.
    """
    problem = study.problem
    years = study.outer_years
    tightness = (plan.limit_excess(~problem.is_infeed) * _EXCESS_WEIGHTS).max(axis=0)
    for stage in range(problem.n_stages):
        cases = problem.cases_of(stage)
        violation = plan.outcomes["violation"][cases]
        deciding = cases[[tightness[cases].argmax(), violation.argmax(), (violation > 0).argmax()]]
        years.update(problem.cases["year"][deciding].tolist())
    is_deciding = np.isin(problem.cases["year"], list(years))
    return is_deciding if plan.is_valid else is_deciding | _first_failures(study, plan)


def _first_failures(study: Study, plan: Plan) -> np.ndarray:
    """Return the mask of the cases in which some limit is broken for the first time in a stage."""
    problem = study.problem
    cases = problem.cases
    collapsed = np.flatnonzero(plan.outcomes["collapsed"])
    unsupplied, nodes = np.nonzero(np.isnan(plan.v) & (problem.s_peak > 0))
    # For each kind of failure: the cases, places and excesses, and whether a place stands for several elements.
    failures: list[tuple] = [
        (collapsed, 0, 0.0, False),
        (unsupplied, nodes, problem.s_peak[unsupplied, nodes], False),
    ]
    failing = np.flatnonzero(plan.outcomes["violation"] > 0)
    for kind, broken in broken_limits(problem, plan, failing).items():
        failures.append(
            (broken.case, broken.where, broken.excess, _stand_for_several(study, plan, kind, broken.where))
        )
    is_first = np.zeros(len(cases), bool)
    for case, place, excess, is_several in failures:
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
    """Run every case of a plan through runpp, or `only` the masked cases."""
    problem = study.problem
    labels = scenario_labels(study)
    chosen = np.arange(len(problem.cases)) if only is None else np.flatnonzero(only)
    rows = []
    violations = []
    squared_mva = np.zeros(len(problem.cases))
    notes: set[str] = set()
    for stage in range(problem.n_stages):
        cases = np.intersect1d(problem.cases_of(stage), chosen)
        if not len(cases):
            continue
        net = stages.working_net(stage)
        checker = _CaseChecker(study, plan, net)
        for case, options in solve_cases(study, plan, stages, net, cases):
            broken = [NOT_CONVERGED]
            measures: dict[str, float] = dict.fromkeys(_MEASURES, np.nan)
            if options is not None:
                broken, measures = checker.check(case)
                squared_mva[case] = checker.squared_mva()
                notes |= checker.notes(options)
            year, scenario, hours = problem.cases[["year", "scenario", "hours"]][case].tolist()
            violations += [(year, labels[scenario], *limit) for limit in broken]
            rows.append(
                {"year": year, "scenario": labels[scenario], "hours": hours, "valid": not broken, **measures}
            )
    return Check(
        chosen,
        pd.DataFrame(rows),
        pd.DataFrame(violations, columns=VIOLATION_COLUMNS),
        squared_mva[chosen],
        _disagreement(study, plan, chosen, rows),
        sorted(notes),
    )


class _CaseChecker:
    """Reads the results that the working net of a stage holds, case after case."""

    def __init__(self, study: Study, plan: Plan, net: pp.pandapowerNet) -> None:
        self._study = study
        self._plan = plan
        self._net = net
        self._limits = NetLimits(net)
        self._scenario_limits = np.array([numbers(study.demand.scenarios, name) for name in LIMIT_COLUMNS])
        """(LIMIT_COLUMNS, scenarios), NaN where a scenario sets none."""
        self._has_scenario_limits = not np.isnan(self._scenario_limits).all()
        first_buses = [buses[0] for buses in study.grid.buses_of[: study.grid.n_outer_nodes]]
        self._bus_of_node = net.bus.index.get_indexer(first_buses)
        """The position in net.bus of one bus of each outer node."""
        self._short_circuits: dict[bytes, list[BrokenLimit]] = {}
        """By the mask of the sgens that are still to come. One calculation serves all cases with the same mask."""

    def check(self, case: int) -> tuple[list[BrokenLimit], dict[str, float]]:
        """Return the limits that the net breaks in the case that it was solved for, and the case's measures."""
        net, limits, rules = self._net, self._limits, self._study.rules
        year, scenario = self._study.problem.cases[["year", "scenario"]][case].tolist()
        if self._has_scenario_limits:
            limits.tighten(*self._scenario_limits[:, scenario])
        broken = limits.broken()
        measures = _measure(net, limits)
        if rules.short_circuit:
            later_sgens = self._study.demand.later_sgens(year).tobytes()
            if later_sgens not in self._short_circuits:
                self._short_circuits[later_sgens] = judge_short_circuits(net, rules)
            broken += self._short_circuits[later_sgens]
        planned_pu = np.sqrt(np.abs(self._plan.v[case, : len(self._bus_of_node)]))
        solved_pu = result_of(net, "bus", "vm_pu")[self._bus_of_node]
        measures["vm_error_pu"] = _largest(np.abs(solved_pu - planned_pu))
        measures["loss_error_mw"] = self._plan.outcomes["loss"][case] - measures["loss_mw"]
        if rules.three_phase:
            broken += _judge_phases(net, limits, rules.max_unbalance_percent, measures)
        by_rules, rule_measures = judge_flow_rules(net, rules)
        return broken + by_rules, measures | rule_measures

    def squared_mva(self) -> float:
        """Return the sum of the squared apparent powers of the infeeds and slack gens."""
        return (abs(self._limits.infeed_power()) ** 2).sum() + (abs(self._limits.slack_power()) ** 2).sum()

    def notes(self, options: dict[str, Any]) -> set[str]:
        """Return the notes on the case at hand, for which runpp needed these options."""
        notes = _notes_on_opf_limits(self._net, self._limits)
        if tolerance := options.get("tolerance_mva"):
            notes.add(
                f"runpp needs tolerance_mva={tolerance:g} on this net, as with a line of almost no length."
            )
        return notes


def _judge_phases(
    net: pp.pandapowerNet, limits: NetLimits, most_unbalance: float | None, measures: dict[str, float]
) -> list[BrokenLimit]:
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
    """Return the extreme voltages and loadings of a solved net, and its import and losses."""

    def most_loaded(*tables: str) -> float:
        loadings = [_largest(result_of(net, table, "loading_percent")) for table in tables if len(net[table])]
        return _largest(np.array(loadings))

    vm_pu = result_of(net, "bus", "vm_pu")
    capacity = limits.capacity
    if "expansion_kind" in net.bus:  # a bus that the plan added lies inside an asset, and serves no one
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
    """Return the MW that a solved net loses in its branches, extended wards and bus switches."""
    tables = [table for table in (*BRANCH_TABLES, "impedance") if len(net[table])]
    losses = sum(np.nansum(result_of(net, table, "pl_mw")) for table in tables)
    if len(net.xward):  # what it draws beyond its load is lost in its inner resistance
        xwards = net.xward[active(net, "xward")]
        drawn = net.res_xward
        losses += (drawn.p_mw - xwards.ps_mw - xwards.pz_mw * drawn.vm_pu**2).sum()
    resistive = numbers(net.switch, "z_ohm") > 0
    if resistive.any():
        losses += net.res_switch.loc[resistive & (net.switch.et == "b"), ["p_from_mw", "p_to_mw"]].sum().sum()
    return losses


def _largest(values: np.ndarray) -> float:
    """Return the largest of the values that are not NaN, or NaN if there is none."""
    return float(np.fmax.reduce(values, initial=np.nan))


def _notes_on_opf_limits(net: pp.pandapowerNet, limits: NetLimits) -> set[str]:
    """Return a note for each of pandapower's OPF limits that a solved net passes. They do not bind a plan."""
    notes = set()
    for column, result, sign in (
        ("max_p_mw", "p_mw", 1),
        ("max_q_mvar", "q_mvar", 1),
        ("min_q_mvar", "q_mvar", -1),
    ):
        excess = sign * (result_of(net, "ext_grid", result) - infeed_limits(net.ext_grid, column))
        for index in net.ext_grid.index[(excess > _OPF_LIMIT_TOLERANCE) & limits.live_infeeds]:
            notes.add(f"ext_grid {index} passes its {column}, which is no planning limit. Use max_s_mva.")
    if len(net.gen) and not enforces_q_limits(net):
        q_mvar = result_of(net, "gen", "q_mvar")
        too_low = q_mvar < numbers(net.gen, "min_q_mvar") - _OPF_LIMIT_TOLERANCE
        too_high = q_mvar > numbers(net.gen, "max_q_mvar") + _OPF_LIMIT_TOLERANCE
        if np.any((too_low | too_high) & active(net, "gen") & ~flags(net.gen, "slack")):
            notes.add(_Q_LIMITS_NOTE)
    return notes


def _disagreement(study: Study, plan: Plan, cases: np.ndarray, rows: list[dict[str, Any]]) -> str | None:
    """Return a note on the first case in which our power flow and pandapower's differ. `rows` has one for each case."""
    if any(breach.kind == Limit.NOT_BUILT for breach in plan.breaches):
        return None  # our flow goes through an element that is not in the net
    same_pu = _SAME_WITH_CONTROLLERS_PU if has_controllers(study.problem) else SAME_PU
    # Other breaches count in our verdict on a case, but are no matter of the power flow.
    can_compare_verdicts = all(breach.kind == Limit.OUTAGE for breach in plan.breaches)
    for outcome, cells in zip(plan.outcomes[cases], rows, strict=True):
        row = SimpleNamespace(**cells)
        difference = _difference_in_flow(outcome, row, same_pu)
        if can_compare_verdicts and not difference:
            difference = _difference_in_verdict(outcome, row, study.rules.three_phase)
        if difference:
            return f"{DISAGREES} in {row.year}, scenario {row.scenario}: {difference}."
    return None


def _difference_in_flow(outcome: np.void, row: SimpleNamespace, same_pu: float) -> str | None:
    """Say how our outcome of a case and pandapower's row differ in convergence, voltages or losses, if they do."""
    if outcome["collapsed"]:
        return "only pandapower finds a solution" if row.valid else None
    if not row.min_vm_pu > _NEAR_COLLAPSE_PU:
        return None
    if row.vm_error_pu > same_pu:
        return f"their voltages are up to {row.vm_error_pu:.2g} pu apart"
    if abs(row.loss_error_mw) > _SAME_LOSS_SHARE * abs(row.loss_mw) + _SAME_LOSS_MW:
        return f"their losses are {abs(row.loss_error_mw):.2g} MW apart"
    return None


def _difference_in_verdict(outcome: np.void, row: SimpleNamespace, in_phases: bool) -> str | None:
    """Say which of the two power flows alone finds that the limits of a case hold, if one does.

    With limits in each phase, runpp_3ph may find more than our estimate. That is no disagreement: a search with wider
    margins follows.
    """
    if row.valid and outcome["violation"] > 0:
        return "only pandapower finds that the limits hold"
    is_solved = np.isfinite(row.min_vm_pu)
    if is_solved and not row.valid and outcome["violation"] == 0 and not in_phases:
        return "only pandapower finds that a limit is broken"
    return None
