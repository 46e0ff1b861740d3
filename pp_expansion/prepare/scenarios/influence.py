"""How much each column of a series matters to the grid, and the time steps that stress it most."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon
from pp_expansion.model.records import CASE
from pp_expansion.network.read.demand import TABLES, Demand

_GENERATION = ("sgen", "pv", "wind")
_CONSUMPTION = ("load", "ev")
_NOT_POWER = ("price", "source_vm_pu")
_FOLLOWED_BY_CANDIDATES = ("pv", "wind", "ev")
_UNFOLLOWED_WEIGHT = 0.2  # of the heaviest column, so that prices and candidates' profiles still count
_MAJOR_SHARE = 0.1  # of the summed ranges of power, from which a column's own peak is kept


@dataclass(frozen=True)
class Influence:
    """Per column and unit of its factor: MW if a net was given, else plain numbers."""

    load: np.ndarray
    generation: np.ndarray  # with storage, which counts as negative generation while it charges
    weight: np.ndarray  # above 0, and makes the columns comparable
    major: np.ndarray  # whether the column's own peak is an extreme

    @property
    def net_load(self) -> np.ndarray:
        return self.load - self.generation


def influence_of(frame: pd.DataFrame, net: pandapowerNet | None, notes: list[str]) -> Influence:
    """Weigh the columns by the power that follows them in `net`, or all alike without one."""
    names, peaks = frame.columns, frame.abs().max().to_numpy()
    peaks = np.where(peaks > 0, peaks, 1.0)
    if net is not None:
        load, generation, size = _followers(names, net)
        if size.any():
            swing = (np.abs(load) + np.abs(generation)) * np.ptp(frame.to_numpy(), axis=0)
            weight = np.where(size > 0, size, _UNFOLLOWED_WEIGHT * (size * peaks).max() / peaks)
            major = (swing > _MAJOR_SHARE * swing.sum()) | names.isin(_FOLLOWED_BY_CANDIDATES)
            return Influence(load, generation, weight, major)
        notes.append("No element of the net follows a column of the series, so all columns count alike.")
    major = ~names.isin(_NOT_POWER) & ~names.str.endswith("_q")
    return Influence(names.isin(_CONSUMPTION) * 1.0, names.isin(_GENERATION) * 1.0, 1 / peaks, major)


def extreme_steps(frame: pd.DataFrame, influence: Influence, *, by_column: bool) -> dict[str, int]:
    """Return the position of each extreme by its label; a step that is several has the first label."""
    values = frame.to_numpy()
    net_load = values @ influence.net_load
    # Each extreme is a quantity and a tie-break: of many steps at rated wind, that with the least load.
    measures = {}
    if influence.net_load.any():
        measures["max_net_load"] = (net_load, net_load)
        measures["min_net_load"] = (-net_load, net_load)
    if influence.load.any():
        measures["max_load"] = (values @ influence.load, net_load)
    if by_column or not measures:
        if influence.generation.any():
            measures["max_generation"] = (values @ influence.generation, -net_load)
        for at in np.flatnonzero(influence.major & (np.ptp(values, axis=0) > 0)):
            name = frame.columns[at]
            feeds = influence.net_load[at] < 0 or name in _GENERATION
            label = f"max_{name}_factor" if f"max_{name}" in measures else f"max_{name}"
            measures[label] = (values[:, at], -net_load if feeds else net_load)
    labels: dict[int, str] = {}
    for label, (quantity, tie_break) in measures.items():
        highest = np.flatnonzero(quantity == quantity.max())
        labels.setdefault(int(highest[np.argmax(tie_break[highest])]), label)
    return {label: step for step, label in labels.items()}


def _followers(names: pd.Index, net: pandapowerNet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return per column the MW of load, the MW of generation and the MVA of all that follow it.

    Power is linear in the factors, so a scenario per column with only that one at 1 measures it.
    """
    factors = np.flatnonzero(~names.isin(_NOT_POWER))
    probes = pd.DataFrame(np.eye(len(factors) + 1, len(factors), k=-1), columns=names[factors])
    demand = Demand(net, Horizon([0], 1, 0.0, scenarios=probes.assign(hours=0.0)), [])
    cases = np.zeros(len(probes), CASE)
    cases["scenario"] = np.arange(len(probes))
    load, generation, size = np.zeros((3, len(names)))
    for table, (sign, _, default) in TABLES.items():
        power = demand.power(table, cases)
        response = power[1:] - power[0]
        size[factors] += np.abs(response).sum(axis=1)
        if default == "load":
            load[factors] += response.real.sum(axis=1)
        else:
            generation[factors] -= sign * response.real.sum(axis=1)
    return load, generation, size
