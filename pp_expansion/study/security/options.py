"""What N-1 asks for: the emergency limits, and the loads that need backup."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, suggestion
from pp_expansion.core.horizon import LIMIT_COLUMNS, is_number
from pp_expansion.network.read.columns import loading_limits, voltage_limits
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.study import Study
from pp_expansion.study.inputs import Inputs

MARK = "needs_backup"
HOW_TO_MARK = f'net.load["{MARK}"] = can_be_backed_up(net, horizon)'


@dataclass(frozen=True, kw_only=True)
class NMinus1:
    """Asks that every load with ``net.load.needs_backup`` can be restored after any single outage.

    The emergency limits hold while a line or transformer is out. Each is by default the normal limit, and
    an element whose normal limit is wider keeps that.

    Parameters
    ----------
    max_loading_percent : float, optional
        Of every line and transformer, new ones too. [%]
    min_vm_pu, max_vm_pu : float, optional
        Of every supplied bus. [pu]
    """

    max_loading_percent: float | None = None
    min_vm_pu: float | None = None
    max_vm_pu: float | None = None

    def __post_init__(self) -> None:
        faults = Faults()
        for name, low, high, unit in (
            ("max_loading_percent", 10, 1000, "%"),
            ("min_vm_pu", 0.5, 1, "pu"),
            ("max_vm_pu", 1, 1.5, "pu"),
        ):
            value = getattr(self, name)
            if value is not None and not (is_number(value) and low <= value <= high):
                faults.add("NMinus1", None, f"{name} must be from {low} to {high} {unit}, not {value!r}.")
        faults.raise_any()


def read_option(n_minus_1: object) -> NMinus1 | None:
    """Return what a value of the argument `n_minus_1` asks for."""
    if isinstance(n_minus_1, bool | np.bool_):
        return NMinus1() if n_minus_1 else None
    if n_minus_1 is None or isinstance(n_minus_1, NMinus1):
        return n_minus_1
    raise InvalidInput(f"n_minus_1 must be True, False or an NMinus1, not {n_minus_1!r}.")


def refuse_simultaneity(study: Study) -> None:
    if study.demand.customers:
        raise InvalidInput(
            "rules: outages cannot be studied with simultaneity. Give the loads their diversified power."
        )


def emergency_study(inputs: Inputs, study: Study, options: NMinus1) -> Study:
    """Read the study again with the emergency limits and all switches free. Its numbering is the same."""
    refuse_simultaneity(study)
    net = copy.deepcopy(inputs.net)
    low, high = voltage_limits(net)
    net.bus["min_vm_pu"] = np.minimum(low, options.min_vm_pu or np.inf)
    net.bus["max_vm_pu"] = np.maximum(high, options.max_vm_pu or 0)
    if percent := options.max_loading_percent:
        for table in BRANCH_TABLES:
            net[table]["max_loading_percent"] = np.maximum(loading_limits(net[table]), percent)
        for (kind, index), (_, row) in study.investments.by_row.items():
            if kind == "trafo":
                own = row.cells["max_loading_percent"]
            elif kind == "line" and (row.max_loading_percent or row.line is None):
                own = row.max_loading_percent or 100
            else:
                continue  # an upgrade without a limit takes that of its line
            net[f"candidate_{kind}"].loc[index, "max_loading_percent"] = float(max(own, percent))
    rules, scenarios = inputs.horizon.rules, inputs.horizon.scenarios
    meshed = (
        rules.meshed or not inputs.reconfigure
    )  # loops that normal operation may not open may stay closed
    horizon = replace(
        inputs.horizon,
        rules=replace(rules, meshed=meshed, max_voltage_rise_percent=None, short_circuit=False),
        scenarios=None if scenarios is None else scenarios.drop(columns=list(LIMIT_COLUMNS), errors="ignore"),
    )
    relaxed = replace(inputs, net=net, horizon=horizon, reconfigure=True).read()
    if len(relaxed.investments.items) != len(study.investments.items):
        raise InvalidInput("reconfigure: outages of a net with an end_of_life_year need it to be True.")
    # A regulator is sized by the limit of its line, and must stay the one that the plan builds.
    for item, normal in zip(relaxed.investments.items, study.investments.items, strict=True):
        if item.kind == "regulator":
            item.row.sn_mva = normal.row.sn_mva
    return relaxed


def marked_loads(loads: pd.DataFrame) -> np.ndarray:
    """Return which rows of net.load need backup."""
    if MARK not in loads:
        near = [name for name in loads.columns if suggestion(name, [MARK])]
        hint = f' Is "{near[0]}" meant to be it?' if near else ""
        raise InvalidInput(
            f'load: N-1 needs the column "{MARK}".{hint} To mark all that can have backup: {HOW_TO_MARK}'
        )
    faults, values = Faults(), loads[MARK].dropna()
    for index, value in values.items():
        if value not in (True, False):
            faults.add("load", index, f"{MARK} must be True or False, not {value!r}.")
    faults.raise_any()
    return np.asarray(loads.index.isin(values.index[values.astype(bool)]))


def drawing_loads(study: Study) -> np.ndarray:
    """Return (T, loads): whether the load is in service and has power in some case of the stage."""
    problem = study.problem
    has_power = study.demand.power("load", problem.cases) != 0
    return np.array([has_power[problem.cases_of(stage)].any(axis=0) for stage in range(problem.n_stages)])


def load_nodes(study: Study) -> np.ndarray:
    """Return the node of each load, or -1 if its bus is out of service."""
    return np.array([study.grid.node_of.get(bus, -1) for bus in study.net.load.bus], np.int64)
