"""The judge: pandapower.runpp, in the years of a plan that decide whether it holds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from pp_expansion.model.plan import Plan
from pp_expansion.network.read.cases import outer_years
from pp_expansion.network.read.columns import active, flags, loading_limits, numbers, voltage_limits
from pp_expansion.network.read.demand import TABLES as DEMAND_TABLES
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.read.options import enforces_q_limits
from pp_expansion.network.study import Study
from pp_expansion.network.write.power_flow import converging_options, solve_in_phases
from pp_expansion.network.write.stages import StageNets

TOLERANCE = 1e-7
"""In pu of voltage or of a rating: ten times runpp's own."""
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
    notes: list[str]


def scenario_labels(study: Study) -> list[Any]:
    """The scenarios' index labels, as scalars that every file format can hold."""
    return [
        label if isinstance(label, int | float | str) else str(label)
        for label in study.demand.scenarios.index.tolist()
    ]


def deciding_cases(study: Study, plan: Plan) -> np.ndarray:
    """Return the mask of each stage's first, last and tightest year, and of the first and worst that fail."""
    problem, years = study.problem, outer_years(study.horizon, study.priced_at)
    violation = plan.outcomes["violation"]
    tightness = (plan.strain(~problem.is_infeed) * _STRAIN_WEIGHTS).max(axis=0)
    for stage in range(problem.n_stages):
        own = problem.cases_of(stage)
        chosen = [tightness[own].argmax(), violation[own].argmax(), (violation[own] > 0).argmax()]
        years |= set(problem.cases["year"][own[chosen]].tolist())
    return np.isin(problem.cases["year"], list(years))


def validate(study: Study, plan: Plan, stages: StageNets, only: np.ndarray | None = None) -> Check:
    """Run every case, or `only` the masked."""
    problem, labels = study.problem, scenario_labels(study)
    chosen = np.arange(len(problem.cases)) if only is None else np.flatnonzero(only)
    rows, violations, squared, notes = [], [], np.zeros(len(problem.cases)), set[str]()
    buses = [group[0] for group in study.grid.buses_of[: study.grid.n_outer_nodes]]
    for stage in range(problem.n_stages):
        net = stages.net(stage)
        for case in np.intersect1d(problem.cases_of(stage), chosen):
            year, scenario, hours = problem.cases[["year", "scenario", "hours"]][case].tolist()
            stages.operate(net, case, plan.dispatch)
            measures: dict[str, float] = dict.fromkeys(_MEASURES, np.nan)
            found: list[tuple] = [("net", -1, "converged", 0.0, 1.0)]
            if (options := converging_options(net, with_controllers=True)) is not None:
                if tolerance := options.get("tolerance_mva"):
                    notes.add(
                        f"runpp needs tolerance_mva={tolerance:g} on this net, as with a line of almost no length."
                    )
                found, measures = find_violations(net), _measure(net)
                measures["vm_error_pu"] = _largest(
                    np.abs(net.res_bus.vm_pu[buses] - np.sqrt(np.abs(plan.v[case, : len(buses)])))
                )
                measures["loss_error_mw"] = plan.outcomes["loss"][case] - measures["loss_mw"]
                squared[case] = (_infeed_power(net).abs() ** 2).sum() + (abs(_slack_power(net)) ** 2).sum()
                notes |= _unplanned_limits(net)
                if study.horizon.rules.three_phase:
                    found += _judge_phases(net, study.horizon.rules.max_unbalance_percent, measures)
            violations += [(year, labels[scenario], *violation) for violation in found]
            rows.append(
                {"year": year, "scenario": labels[scenario], "hours": hours, "valid": not found, **measures}
            )
    return Check(
        chosen,
        pd.DataFrame(rows),
        pd.DataFrame(violations, columns=VIOLATION_COLUMNS),
        squared[chosen],
        sorted(notes),
    )


def _compare(
    found: list[tuple], table: str, quantity: str, values: pd.Series, limits: Any, sign: int, unit: Any = 1.0
) -> None:
    limits = np.broadcast_to(limits, len(values))
    for at in np.flatnonzero(sign * (values.to_numpy() - limits) > TOLERANCE * unit):
        found.append((table, int(values.index[at]), quantity, float(values.iloc[at]), float(limits[at])))


def _judge_phases(
    net: pp.pandapowerNet, most_unbalance: float | None, measures: dict[str, float]
) -> list[tuple]:
    """Return the limits that a solved net breaks in a phase, and widen the measures to the phases' extremes."""
    if (solved := solve_in_phases(net)) is None:
        return [("net", -1, "converged", 0.0, 1.0)]
    found: list[tuple] = []
    buses, (low, high) = solved.res_bus_3ph.reindex(net.bus.index), voltage_limits(net)
    vm_pu = buses[[f"vm_{phase}_pu" for phase in "abc"]]
    _compare(found, "bus", "phase_vm_pu", vm_pu.min(axis=1), low, -1)
    _compare(found, "bus", "phase_vm_pu", vm_pu.max(axis=1), high, 1)
    _compare(found, "bus", "unbalance_percent", buses.unbalance_percent, most_unbalance or np.inf, 1, 100)
    measures["min_vm_pu"] = np.fmin(measures["min_vm_pu"], vm_pu.min().min())
    measures["max_vm_pu"] = np.fmax(measures["max_vm_pu"], vm_pu.max().max())
    for table in (table for table in ("line", "trafo") if len(net[table])):
        loading, name = (
            solved[f"res_{table}_3ph"].loading_percent.reindex(net[table].index),
            f"max_{table}_loading_percent",
        )
        _compare(found, table, "phase_loading_percent", loading, loading_limits(net[table]), 1, 100)
        measures[name] = np.fmax(measures[name], loading.max())
    return found


def find_violations(net: pp.pandapowerNet, needed_buses: list[int] | None = None) -> list[tuple]:
    """Return (element, index, quantity, value, limit) for each limit that a solved net breaks."""
    found: list[tuple] = []
    compare = partial(_compare, found)
    vm_pu, (low, high) = net.res_bus.vm_pu.reindex(net.bus.index), voltage_limits(net)
    compare("bus", "vm_pu", vm_pu, low, -1)
    compare("bus", "vm_pu", vm_pu, high, 1)
    compare("bus", "supplied", vm_pu[needed_buses or _buses_with_power(net)].notna().astype(float), 1.0, -1)
    for table in (table for table in BRANCH_TABLES if len(net[table])):
        loading = net[f"res_{table}"].loading_percent.reindex(net[table].index)
        compare(table, "loading_percent", loading, loading_limits(net[table]), 1, 100)
    power, capacity = _infeed_power(net), _per_busbar(net, "max_s_mva", np.inf)
    compare("ext_grid", "s_mva", power.abs(), capacity, 1, np.clip(capacity, 1, 1e3))
    compare(
        "ext_grid",
        "p_mw",
        pd.Series(power.to_numpy().real, power.index),
        _per_busbar(net, "min_p_mw", -np.inf),
        -1,
        10,
    )
    return found


def _buses_with_power(net: pp.pandapowerNet) -> list[int]:
    buses = set()
    for table in (table for table in DEMAND_TABLES if len(net[table])):
        powers = (
            net[table]
            .filter(regex="^(p|q|ps|qs|pn_mech|[pq]_[abc])_(mw|mvar)$")
            .astype(float)
            .abs()
            .sum(axis=1)
        )
        buses |= set(net[table].bus[active(net, table) & (powers * numbers(net[table], "scaling", 1.0) != 0)])
    return sorted(buses)


def _busbars(net: pp.pandapowerNet) -> pd.Series:
    """For each infeed in service, the first one on its busbar. Infeeds on one busbar share their limits."""
    infeeds = net.ext_grid[active(net, "ext_grid")]
    if len(infeeds) < 2:
        return infeeds.index.to_series()
    switches = net.switch[(net.switch.et == "b") & net.switch.closed & ~(numbers(net.switch, "z_ohm") > 0)]
    fused = nx.utils.UnionFind()
    for pair in switches[["bus", "element"]].to_numpy().tolist():
        fused.union(*pair)
    return infeeds.index.to_series().groupby([fused[bus] for bus in infeeds.bus]).transform("first")


def _per_busbar(net: pp.pandapowerNet, column: str, default: float) -> np.ndarray:
    return (
        pd.Series(numbers(net.ext_grid, column, default), net.ext_grid.index)
        .groupby(_busbars(net))
        .agg(lambda own: own.to_numpy().sum())
        .to_numpy()
    )


def _infeed_power(net: pp.pandapowerNet) -> pd.Series:
    power = net.res_ext_grid[["p_mw", "q_mvar"]].groupby(_busbars(net)).sum()
    return power.p_mw + 1j * power.q_mvar


def _slack_power(net: pp.pandapowerNet) -> np.ndarray:
    slacks = net.res_gen.reindex(net.gen.index[flags(net.gen, "slack") & active(net, "gen")])
    return slacks.p_mw.to_numpy(float) + 1j * slacks.q_mvar.to_numpy(float)


def _measure(net: pp.pandapowerNet) -> dict[str, float]:
    losses = sum(
        net[f"res_{table}"].pl_mw.sum() for table in (*BRANCH_TABLES, "impedance") if len(net[table])
    )
    if len(net.xward):  # what it draws beyond its load is lost in its inner resistance
        xwards, drawn = net.xward[active(net, "xward")], net.res_xward
        losses += (drawn.p_mw - xwards.ps_mw - xwards.pz_mw * drawn.vm_pu**2).sum()
    resistive = (net.switch.et == "b") & (numbers(net.switch, "z_ohm") > 0)
    if resistive.any():
        losses += net.res_switch.loc[resistive, ["p_from_mw", "p_to_mw"]].sum().sum()
    capacity = _per_busbar(net, "max_s_mva", np.inf)
    # A bus that the plan added lies inside a regulator, and serves no one.
    vm_pu = net.res_bus.vm_pu.drop(
        net.bus.index[net.bus.get("expansion_kind", pd.Series(index=net.bus.index)).notna()]
    )
    limited = np.isfinite(capacity) & (capacity > 0)
    return {
        "min_vm_pu": vm_pu.min(),
        "max_vm_pu": vm_pu.max(),
        "max_line_loading_percent": _largest(net.res_line.loading_percent),
        "max_trafo_loading_percent": np.fmax(
            _largest(net.res_trafo.loading_percent), _largest(net.res_trafo3w.loading_percent)
        ),
        "max_infeed_loading_percent": _largest(100 * _infeed_power(net).abs()[limited] / capacity[limited]),
        "import_mw": net.res_ext_grid.p_mw.sum() + _slack_power(net).real.sum(),
        "loss_mw": losses,
    }


def _largest(values: pd.Series) -> float:
    return float(values.max()) if len(values) else np.nan


def _unplanned_limits(net: pp.pandapowerNet) -> set[str]:
    """pandapower's OPF limits are not ours, but a plan that passes one should say so."""
    notes = set()
    for column, sign in (("max_p_mw", 1), ("max_q_mvar", 1), ("min_q_mvar", -1)):
        excess = sign * (
            net.res_ext_grid[column[4:]].reindex(net.ext_grid.index) - numbers(net.ext_grid, column)
        )
        for index in net.ext_grid.index[(excess > 1e-6) & active(net, "ext_grid")]:
            notes.add(f"ext_grid {index} passes its {column}, which is no planning limit. Use max_s_mva.")
    if len(net.gen) and not enforces_q_limits(net):
        q_mvar = net.res_gen.q_mvar.reindex(net.gen.index).to_numpy()
        passes = (q_mvar < numbers(net.gen, "min_q_mvar") - 1e-6) | (
            q_mvar > numbers(net.gen, "max_q_mvar") + 1e-6
        )
        if np.any(passes & active(net, "gen") & ~flags(net.gen, "slack")):
            notes.add(_Q_LIMITS_NOTE)
    return notes
