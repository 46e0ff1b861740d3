"""The power flows behind the plots: a year of the plan, and the same year with nothing built."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.horizon import scenario_table
from pp_expansion.core.scalars import is_whole
from pp_expansion.core.scenarios import LIMIT_COLUMNS
from pp_expansion.model.topology import Forest
from pp_expansion.network.kinds.base import set_cell
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.columns import active, flags, numbers
from pp_expansion.network.read.controllers import obeyed
from pp_expansion.network.write.copies import deep_copy
from pp_expansion.network.write.limits import NetLimits
from pp_expansion.network.write.power_flow import converging_options, solve_in_phases
from pp_expansion.network.write.rules import judge_rise
from pp_expansion.network.write.simultaneity import add_corrections, set_corrections
from pp_expansion.network.write.stages import set_infeeds
from pp_expansion.network.write.validate import VIOLATION_COLUMNS, scenario_labels
from pp_expansion.present.plotting.style import counted, plain
from pp_expansion.study.result import Result, highest_load
from pp_expansion.study.solution import solution_of

TRANSFORMERS = ("trafo", "trafo3w")


@dataclass(frozen=True)
class Flow:
    """A net after runpp, and the limits that it breaks."""

    net: pandapowerNet
    year: int
    scenario: Hashable
    converged: bool
    broken: pd.DataFrame
    phases: pandapowerNet | None = None
    """The net after runpp_3ph, if the limits hold in each phase. `broken` then goes by the worst one."""
    settled: bool = True
    """False if the controllers came to no rest, so that the net was solved without them."""

    def voltages(self) -> tuple[pd.Series, pd.Series]:
        """Return each bus's lowest and highest voltage, which differ only from phase to phase."""
        vm_pu = self.net.res_bus[["vm_pu"]]
        if self.phases is not None:
            vm_pu = vm_pu.join(self.phases.res_bus_3ph[[f"vm_{phase}_pu" for phase in "abc"]])
        return vm_pu.min(axis=1), vm_pu.max(axis=1)

    def loading(self, table: str) -> pd.Series:
        """Return the loading of a table's branches in percent, in their worst phase."""
        percent = self.net[f"res_{table}"].loading_percent.reindex(self.net[table].index)
        if self.phases is None or percent.empty or table == "trafo3w":
            return percent
        return np.fmax(percent, self.phases[f"res_{table}_3ph"].loading_percent.reindex(percent.index))

    def breaking(self, element: str, *quantities: str) -> list[int]:
        rows = self.broken[(self.broken.element == element) & self.broken.quantity.isin(quantities)]
        return rows.element_index.unique().tolist()

    def voltage_faults(self) -> list[str]:
        counts = {
            "outside the voltage limits": len(self.breaking("bus", "vm_pu")),
            "with too much voltage rise": len(self.breaking("bus", "voltage_rise_percent")),
            "with too much unbalance": len(self.breaking("bus", "unbalance_percent")),
        }
        faults = [f"{counted(count, 'bus')} {fault}" for fault, count in counts.items() if count]
        return faults + self.supply_faults() + ["controllers that do not settle"] * (not self.settled)

    def supply_faults(self) -> list[str]:
        dead = len(self.breaking("bus", "supplied"))
        return [f"{counted(dead, 'bus')} without supply"] * bool(dead)

    def overloads(self) -> list[str]:
        counts = {
            "line": len(self.breaking("line", "loading_percent")),
            "transformer": sum(len(self.breaking(table, "loading_percent")) for table in TRANSFORMERS),
            "infeed": len(self.breaking("ext_grid", "s_mva", "p_mw")),
        }
        return [f"{counted(count, noun)} overloaded" for noun, count in counts.items() if count]


def infeed_buses(net: pandapowerNet) -> list[int]:
    """Return the buses of the ext_grids and slack gens that are in service."""
    slacks = net.gen.bus[active(net, "gen") & flags(net.gen, "slack")]
    return sorted({*net.ext_grid.bus[active(net, "ext_grid")], *slacks})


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
    """Solve today's grid at a year's demand.

    Its own taps and setpoints move as they do in the plan, and from there as its controllers have them.
    """
    study = solution_of(result).study
    net, scenarios = deep_copy(study.net), study.demand.scenarios
    position = scenarios.index.get_loc(scenario)
    study.demand.write(net, year, position)
    if study.demand.customers:
        today, own = study.problem.edges["closed_today"], study.problem.cases[:1].copy()
        own["year"], own["scenario"], forest = year, position, Forest(study.problem.graph, today)
        add_corrections(net, study, forest)
        set_corrections(net, study, forest, own)
    if not np.isnan(source := numbers(scenarios, "source_vm_pu")[position]):
        set_infeeds(net, study.grid, source)
    dated = result.dispatch.year
    rows = result.dispatch[dated == dated[dated <= _checked_year(result, year)].max()]
    rows = rows[rows.scenario.astype(str) == str(scenario_labels(study)[position])]
    for kind, column in (("tap", "tap_pos"), ("setpoint", "vm_pu")):
        for table, index, value in rows.loc[
            rows.kind == kind, ["element", "element_index", column]
        ].to_numpy():
            if index in net[table].index:
                set_cell(net[table], index, column, value)
    if not obeyed(net).any():
        return _solve(result, net, year, scenario)
    if (flow := _solve(result, deep_copy(net), year, scenario)).converged:
        return flow
    net.controller["in_service"] = False
    return replace(_solve(result, net, year, scenario), settled=False)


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
    rows, found = solution_of(result).study.investments.by_row, {}
    for built in result.investments[result.investments.kind.isin(["line", *TRANSFORMERS])].itertuples():
        row = rows[built.kind, built.candidate][1]
        old = row.replaces if built.kind in TRANSFORMERS else None if row.mode == "add" else row.line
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
    rules = result.horizon.rules
    unsolved = Flow(net, year, scenario, False, _table([]))
    if not infeed_buses(net):
        study = solution_of(result).study
        required = np.flatnonzero(study.problem.required[stage_of(result.horizon, year)])
        needed = [bus for node in required for bus in study.grid.buses_of[node]]
        # runpp refuses a net without an infeed, which is how a green field starts.
        return replace(unsolved, broken=_table([("bus", bus, "supplied", 0.0, 1.0) for bus in needed]))
    if converging_options(net, with_controllers=True) is None:
        return unsolved
    limits = NetLimits(net)
    scenarios = scenario_table(result.horizon)
    limits.tighten(*(numbers(scenarios, name)[scenarios.index.get_loc(scenario)] for name in LIMIT_COLUMNS))
    balanced = limits.broken() + (judge_rise(net, rules)[0] if rules.max_voltage_rise_percent else [])
    if not rules.three_phase:
        return replace(unsolved, converged=True, broken=_table(balanced))
    if (phases := solve_in_phases(net)) is None:
        return unsolved
    # Where a limit is broken in a phase too, that is the worse.
    broken = {row[:3]: row for row in balanced}
    for table, index, quantity, *values in limits.broken_in_phases(phases, rules.max_unbalance_percent):
        key = (table, index, quantity.removeprefix("phase_"))
        broken[key] = (*key, *values)
    return replace(unsolved, converged=True, phases=phases, broken=_table(list(broken.values())))


def _table(broken: list[tuple]) -> pd.DataFrame:
    return pd.DataFrame(broken, columns=VIOLATION_COLUMNS[2:])


def no_solution(flow: Flow) -> str:
    """Say why a flow has no results."""
    return "the power flow does not converge" if flow.broken.empty else "there is no infeed"
