"""The power flows behind the plots: a year of the plan, and the same year with nothing built."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import is_whole
from pp_expansion.core.horizon import scenario_table
from pp_expansion.core.scenarios import LIMIT_COLUMNS
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.columns import active, flags, numbers
from pp_expansion.network.read.controllers import obeyed
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.write.copies import deep_copy
from pp_expansion.network.write.limits import NetLimits, judge_flow_rules
from pp_expansion.network.write.power_flow import converging_options, solve_in_phases
from pp_expansion.network.write.validate import VIOLATION_COLUMNS, scenario_labels
from pp_expansion.present.plotting.style import counted, plain
from pp_expansion.study.record import highest_load, nothing_built_of, solution_of
from pp_expansion.study.result import Result

TRANSFORMERS = ("trafo", "trafo3w")


@dataclass(frozen=True)
class Flow:
    """A net after runpp in one year and scenario, and the limits that it breaks."""

    net: pandapowerNet
    year: int
    scenario: Hashable
    """The label of a row of the horizon's scenarios."""
    converged: bool
    broken: pd.DataFrame
    """A row for each broken limit, as in `Result.violations` but without the year and scenario."""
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
        """Return the rows of a table that break their limit on any of these quantities."""
        rows = self.broken[(self.broken.element == element) & self.broken.quantity.isin(quantities)]
        return rows.element_index.unique().tolist()

    def voltage_faults(self) -> list[str]:
        """Return a phrase for each way in which voltages fail, such as "3 buses outside the voltage limits"."""
        counts = {
            "outside the voltage limits": len(self.breaking("bus", "vm_pu")),
            "with too much voltage rise": len(self.breaking("bus", "voltage_rise_percent")),
            "with too much unbalance": len(self.breaking("bus", "unbalance_percent")),
        }
        faults = [f"{counted(count, 'bus')} {fault}" for fault, count in counts.items() if count]
        faults += self.supply_faults()
        if not self.settled:
            faults.append("controllers that do not settle")
        return faults

    def supply_faults(self) -> list[str]:
        """Return a phrase on the buses without supply, if there are any."""
        n_unsupplied = len(self.breaking("bus", "supplied"))
        return [f"{counted(n_unsupplied, 'bus')} without supply"] if n_unsupplied else []

    def overloads(self) -> list[str]:
        """Return a phrase for each type of overloaded element, such as "2 lines overloaded"."""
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


def idle_branches(net: pandapowerNet, table: str) -> set[int]:
    """Return the branches that are out of service, or have an open switch."""
    rows = net[table]
    open_switches = net.switch[~flags(net.switch, "closed")]
    is_open = rows.index.isin(open_switches.element[open_switches.et == BRANCH_TABLES[table][0]])
    return set(rows.index[is_open | ~flags(rows, "in_service")])


def year_and_scenario(result: Result, flow: Flow) -> str:
    """Name the year, and the scenario if there is more than one."""
    study = solution_of(result).study
    labels = scenario_labels(study)
    if len(labels) == 1:
        return str(flow.year)
    label = labels[study.demand.scenarios.index.get_loc(flow.scenario)]
    return f"{flow.year}, scenario {plain(label, 24)}"


def flow_with_plan(result: Result, year: int | None = None, scenario: Hashable | None = None) -> Flow:
    """Solve a year of the plan: by default the last one checked, or the last that breaks a limit."""
    study = solution_of(result).study
    broken = result.violations
    if year is None:
        year = int((broken if len(broken) else result.validation).year.max())
    if scenario is None and is_whole(year):
        failing = broken.scenario[broken.year == year].astype(str)
        if len(failing):
            labels = [str(label) for label in scenario_labels(study)]
            scenario = study.demand.scenarios.index[labels.index(failing.value_counts().idxmax())]
        else:
            scenario, _ = _extreme_scenarios(result, year)
    return _solve(result, result.net(year, scenario), int(year), scenario)


def flow_without_plan(result: Result, year: int, scenario: Hashable) -> Flow:
    """Solve the grid with nothing built at a year's demand. Its controllers start from today's state."""
    solution = nothing_built_of(result, year)
    study = solution.study
    years_cases = np.flatnonzero(study.problem.cases["year"] == study.operated_as(year))
    case = years_cases[study.demand.scenarios.index.get_loc(scenario)]
    net = solution.stages.net(study.problem.cases["stage"][case])
    solution.stages.operate(net, case, solution.stages.before_control(solution.dispatch))
    if not obeyed(net).any():
        return _solve(result, net, year, scenario)
    controlled = _solve(result, deep_copy(net), year, scenario)
    if controlled.converged:
        return controlled
    net.controller["in_service"] = False
    return replace(_solve(result, net, year, scenario), settled=False)


def before_and_after(
    result: Result, year: int | None = None, scenario: Hashable | None = None
) -> tuple[Flow, Flow]:
    """Solve both grids; by default at peak load, or at peak generation if today's grid fares worse then."""
    after = flow_with_plan(result, year, scenario)
    before = flow_without_plan(result, after.year, after.scenario)
    if scenario is not None or not before.converged or not after.broken.empty:
        return before, after
    _, peak_generation = _extreme_scenarios(result, after.year)
    if peak_generation != after.scenario:
        alternative = flow_without_plan(result, after.year, peak_generation)
        if not alternative.converged or len(alternative.broken) > len(before.broken):
            return alternative, flow_with_plan(result, after.year, peak_generation)
    return before, after


def replacements(result: Result) -> dict[Element, int]:
    """Return, for each line or transformer built in place of an old one, the old one's index."""
    candidates = solution_of(result).study.investments.by_row
    branches = result.investments[result.investments.kind.isin(["line", *TRANSFORMERS])]
    predecessors = {}
    for built in branches.itertuples():
        row = candidates[built.kind, built.candidate][1]
        if built.kind == "line" and row.mode == "add":
            continue
        old = row.line if built.kind == "line" else row.replaces
        if old is not None:
            predecessors[built.element, built.element_index] = int(old)
    return predecessors


def _checked_year(result: Result, year: int) -> int:
    """Return the year whose cases stand for this one."""
    priced_at = solution_of(result).study.priced_at
    return priced_at.get(int(year), min(priced_at))  # `Result.net` refuses a year outside the horizon


def _extreme_scenarios(result: Result, year: int) -> tuple[Hashable, Hashable]:
    """Return the scenarios with the highest load and with the lowest net demand."""
    study = solution_of(result).study
    cases = study.problem.cases
    labels = study.demand.scenarios.index
    year_cases = np.flatnonzero(cases["year"] == _checked_year(result, year))
    lowest = year_cases[study.problem.p[year_cases].sum(axis=1).argmin()]
    return labels[cases["scenario"][highest_load(study, year_cases)]], labels[cases["scenario"][lowest]]


def _solve(result: Result, net: pandapowerNet, year: int, scenario: Hashable) -> Flow:
    """Run the power flows that the rules ask for on the net itself, and find the limits that it breaks."""
    rules = result.horizon.rules
    unsolved = Flow(net, year, scenario, converged=False, broken=_violation_table([]))
    if not infeed_buses(net):
        study = solution_of(result).study
        required = np.flatnonzero(study.problem.required[stage_of(result.horizon.years, year)])
        needed = [bus for node in required for bus in study.grid.buses_of[node]]
        # runpp refuses a net without an infeed, which is how a green field starts.
        return replace(
            unsolved, broken=_violation_table([("bus", bus, "supplied", 0.0, 1.0) for bus in needed])
        )
    if converging_options(net, with_controllers=True) is None:
        return unsolved
    limits = NetLimits(net)
    scenarios = scenario_table(result.horizon)
    limits.tighten(*(numbers(scenarios, name)[scenarios.index.get_loc(scenario)] for name in LIMIT_COLUMNS))
    balanced = limits.broken() + judge_flow_rules(net, rules)[0]
    if not rules.three_phase:
        return replace(unsolved, converged=True, broken=_violation_table(balanced))
    phases = solve_in_phases(net)
    if phases is None:
        return unsolved
    # Where a limit is broken in a phase too, that is the worse.
    broken = {row[:3]: row for row in balanced}
    for table, index, quantity, *values in limits.broken_in_phases(phases, rules.max_unbalance_percent):
        key = (table, index, quantity.removeprefix("phase_"))
        broken[key] = (*key, *values)
    return replace(unsolved, converged=True, phases=phases, broken=_violation_table(list(broken.values())))


def _violation_table(broken: list[tuple]) -> pd.DataFrame:
    return pd.DataFrame(broken, columns=VIOLATION_COLUMNS[2:])


def why_unsolved(flow: Flow) -> str:
    """Say why a flow has no results."""
    return "the power flow does not converge" if flow.broken.empty else "there is no infeed"
