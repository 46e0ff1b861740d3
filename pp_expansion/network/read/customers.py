"""The loads that have a simultaneity_group."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing, suggestion
from pp_expansion.core.rules import Rules, simultaneity_factors
from pp_expansion.network.read.columns import active, numbers, texts

GROUP = "simultaneity_group"
_MOST_AT_ONE_LOAD = 1_000_000


def check_groups(net: pandapowerNet, rules: Rules, faults: Faults) -> None:
    groups, loads = rules.simultaneity or {}, net.load
    if GROUP not in loads:
        faults.add("load", None, f'simultaneity needs the column "{GROUP}".')
        return
    named = loads[GROUP].notna() & (loads[GROUP] != "")
    for index, name in loads[GROUP][named & ~loads[GROUP].isin(list(groups))].drop_duplicates().items():
        hint = suggestion(name, groups) or " Give it a factor, such as 1, or leave the cell empty."
        faults.add("load", index, f'{GROUP} "{name}" is not among the rules\' {listing(groups)}.{hint}')
    counts = numbers(loads, "customers")
    is_wrong = ~((counts >= 1) & (counts <= _MOST_AT_ONE_LOAD))
    for index, count in loads["customers"][named & is_wrong].dropna().items() if "customers" in loads else ():
        faults.add("load", index, f"customers must be from 1 to {_MOST_AT_ONE_LOAD:,}, not {count!r}.")


class Customers:
    """Those of the groups that have any."""

    def __init__(self, net: pandapowerNet, rules: Rules) -> None:
        curves, names = rules.simultaneity or {}, np.array(texts(net.load, GROUP), object)
        members = {name: (names == name) & active(net, "load") for name in curves}
        self._members = [mask for mask in members.values() if mask.any()]
        self._counts, self._buses = numbers(net.load, "customers", 1.0), net.load.bus.to_numpy()
        totals = [int(np.ceil(self._counts[mask].sum())) for mask in self._members]
        steps = np.arange(max(totals, default=0) + 2)
        used = [curves[name] for name, mask in members.items() if mask.any()]
        self.factors = np.array([simultaneity_factors(curve, steps) for curve in used]).reshape(
            -1, len(steps)
        )
        self.least_factors = np.ones(len(net.load))
        """Per load, the least share of its power that any edge carries."""
        self._groups = np.full(len(net.load), -1)
        for group, (mask, table, total) in enumerate(zip(self._members, self.factors, totals, strict=True)):
            self.least_factors[mask] = least = table[: total + 1].min()
            self._groups[mask] = group if least < table[1 : total + 1].max() else -1

    def turning_down(self, position: int) -> dict[str, Any]:
        """Return the fields of a Device that turns down this row of net.load. Its power is that at the least factor."""
        if self._groups[position] < 0:
            return {}
        return {"group": int(self._groups[position]), "peak_per_mw": 1 / self.least_factors[position]}

    @property
    def buses(self) -> list[int]:
        return [bus for mask in self._members for bus in self._buses[mask].tolist()]

    def __bool__(self) -> bool:
        return bool(self._members)

    def at_nodes(self, power: np.ndarray, node_of: dict[int, int], n_nodes: int) -> np.ndarray:
        """Return them as a Problem has them, given the loads' (cases, rows) power. A load counts while it has any."""
        found = np.zeros((n_nodes, len(self._members), 3, len(power)))
        for group, mask in enumerate(self._members):
            own, nodes = power[:, mask].T, [node_of[bus] for bus in self._buses[mask].tolist()]
            values = np.stack([(own != 0) * self._counts[mask, None], own.real, own.imag], axis=1)
            np.add.at(found[:, group], nodes, values)
        return np.ascontiguousarray(np.moveaxis(found, -1, 0))
