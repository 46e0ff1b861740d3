"""The power flows behind the plots: a year of the plan, and the same year with nothing built."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.horizon import is_whole
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.columns import active, numbers
from pp_expansion.network.write.power_flow import run_power_flow
from pp_expansion.network.write.validate import VIOLATION_COLUMNS, find_violations, scenario_labels
from pp_expansion.present.plotting.style import counted, plain
from pp_expansion.study.result import Result, highest_load, inputs_of, solution_of


@dataclass(frozen=True)
class Flow:
    """A net after runpp, and the limits that it breaks."""

    net: pandapowerNet
    year: int
    scenario: Hashable
    converged: bool
    broken: pd.DataFrame

    def breaking(self, element: str, *quantities: str) -> list[int]:
        rows = self.broken[(self.broken.element == element) & self.broken.quantity.isin(quantities)]
        return rows.element_index.unique().tolist()

    def voltage_faults(self) -> list[str]:
        outside = len(self.breaking("bus", "vm_pu"))
        return [f"{counted(outside, 'bus')} outside the voltage limits"] * bool(
            outside
        ) + self.supply_faults()

    def supply_faults(self) -> list[str]:
        dead = len(self.breaking("bus", "supplied"))
        return [f"{counted(dead, 'bus')} without supply"] * bool(dead)

    def overloads(self) -> list[str]:
        counts = {
            "line": len(self.breaking("line", "loading_percent")),
            "transformer": len(self.breaking("trafo", "loading_percent")),
            "infeed": len(self.breaking("ext_grid", "s_mva", "p_mw")),
        }
        return [f"{counted(count, noun)} overloaded" for noun, count in counts.items() if count]


def when(result: Result, flow: Flow) -> str:
    """Name the year, and the scenario if there is more than one."""
    study = solution_of(result).study
    labels = scenario_labels(study)
    label = labels[study.demand.scenarios.index.get_loc(flow.scenario)]
    return f"{flow.year}" + f", scenario {plain(label, 24)}" * (len(labels) > 1)


def with_plan(result: Result, year: int | None = None, scenario: Hashable | None = None) -> Flow:
    """Solve a year of the plan: by default the last one checked, or the last that breaks a limit."""
    study, broken = solution_of(result).study, result.violations
    if year is None:
        year = int((broken if len(broken) else result.validation).year.max())
    if scenario is None and is_whole(year):
        failing = broken.scenario[broken.year == year].astype(str)
        if len(failing):
            labels = [str(label) for label in scenario_labels(study)]
            scenario = study.demand.scenarios.index[labels.index(failing.value_counts().idxmax())]
        else:
            scenario = _extremes(result, year)[0]
    return _solve(result, result.net(year, scenario), int(year), scenario)


def without_plan(result: Result, year: int, scenario: Hashable) -> Flow:
    """Solve today's grid at a year's demand. Its own taps and setpoints move as they do in the plan."""
    study, net = solution_of(result).study, copy.deepcopy(inputs_of(result).net)
    scenarios = study.demand.scenarios
    position = scenarios.index.get_loc(scenario)
    study.demand.write(net, year, position)
    if not np.isnan(source := numbers(scenarios, "source_vm_pu")[position]):
        net.ext_grid["vm_pu"] = source
    dated = result.dispatch.year
    rows = result.dispatch[dated == dated[dated <= _checked_year(result, year)].max()]
    rows = rows[rows.scenario.astype(str) == str(scenario_labels(study)[position])]
    for kind, table, column in (("tap", "trafo", "tap_pos"), ("setpoint", "ext_grid", "vm_pu")):
        own = rows[(rows.kind == kind) & rows.element_index.isin(net[table].index)]
        if len(own):
            net[table].loc[own.element_index, column] = own[column].to_numpy()
    return _solve(result, net, year, scenario)


def before_and_after(
    result: Result, year: int | None = None, scenario: Hashable | None = None
) -> tuple[Flow, Flow]:
    """Solve both grids; by default at peak load, or at peak generation if today's grid fares worse then."""
    after = with_plan(result, year, scenario)
    before = without_plan(result, after.year, after.scenario)
    if scenario is None and before.converged and after.broken.empty:
        generation = _extremes(result, after.year)[1]
        if generation != after.scenario:
            other = without_plan(result, after.year, generation)
            if not other.converged or len(other.broken) > len(before.broken):
                return other, with_plan(result, after.year, generation)
    return before, after


def replacements(result: Result) -> dict[tuple[str, int], int]:
    """Return, for each line or transformer built in place of an old one, the old one's index."""
    items = solution_of(result).study.investments.items
    rows = {(item.kind, item.row.index): item.row for item in items if not item.is_site}
    found = {}
    for built in result.investments[result.investments.kind.isin(["line", "trafo"])].itertuples():
        row = rows[built.kind, built.candidate]
        old = row.replaces if built.kind == "trafo" else None if row.mode == "add" else row.line
        if old is not None:
            found[built.element, built.element_index] = int(old)
    return found


def _checked_year(result: Result, year: int) -> int:
    priced_at = solution_of(result).study.priced_at
    return priced_at.get(int(year), min(priced_at))  # `Result.net` refuses a year outside the horizon


def _extremes(result: Result, year: int) -> tuple[Hashable, Hashable]:
    """Return the scenarios with the highest load and with the lowest net demand."""
    study = solution_of(result).study
    cases, labels = study.problem.cases, study.demand.scenarios.index
    own = np.flatnonzero(cases["year"] == _checked_year(result, year))
    lowest = own[study.problem.p[own].sum(axis=1).argmin()]
    return labels[cases["scenario"][highest_load(study, own)]], labels[cases["scenario"][lowest]]


def _solve(result: Result, net: pandapowerNet, year: int, scenario: Hashable) -> Flow:
    if active(net, "ext_grid").any():
        converged = run_power_flow(net)
        broken = find_violations(net) if converged else []
    else:
        study = solution_of(result).study
        required = np.flatnonzero(study.problem.required[stage_of(result.horizon, year)])
        needed = [bus for node in required for bus in study.grid.buses_of[node]]
        # runpp refuses a net without an infeed, which is how a green field starts.
        converged, broken = False, [("bus", bus, "supplied", 0.0, 1.0) for bus in needed]
    return Flow(net, year, scenario, converged, pd.DataFrame(broken, columns=VIOLATION_COLUMNS[2:]))


def no_solution(flow: Flow) -> str:
    """Say why a flow has no results."""
    return "the power flow does not converge" if flow.broken.empty else "there is no infeed"
