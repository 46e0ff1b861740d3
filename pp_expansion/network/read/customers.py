"""The loads as customers: how many of them draw at the same time, and what an interruption costs them.

A load with a simultaneity_group stands for `customers` members of that group. The more of them an edge supplies,
the smaller the share of their summed peaks that it carries; `model/simultaneity.py` applies that.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import Rules, simultaneity_factors
from pp_expansion.network.read.columns import active, numbers, texts

SIMULTANEITY_GROUP = "simultaneity_group"
OUTAGE_PRICE = "outage_price_per_mwh"
_MAX_CUSTOMERS_PER_LOAD = 1_000_000
"""The highest count that is accepted. The table of factors has an entry for each customer of a group."""


def check_groups(net: pandapowerNet, rules: Rules, faults: Faults) -> None:
    """Record the simultaneity groups that the rules do not know, and impossible counts of customers."""
    loads = net.load
    if SIMULTANEITY_GROUP not in loads:
        faults.add("load", None, f'simultaneity needs the column "{SIMULTANEITY_GROUP}".')
        return
    known = rules.simultaneity or {}
    groups = loads[SIMULTANEITY_GROUP]
    has_group = groups.notna() & (groups != "")
    for index, name in groups[has_group & ~groups.isin(list(known))].drop_duplicates().items():
        hint = suggestion(name, known) or " Give it a factor, such as 1, or leave the cell empty."
        faults.add(
            "load", index, f'{SIMULTANEITY_GROUP} "{name}" is not among the rules\' {listing(known)}.{hint}'
        )
    if "customers" not in loads:
        return
    counts = numbers(loads, "customers")
    is_possible = (counts >= 1) & (counts <= _MAX_CUSTOMERS_PER_LOAD)
    for index, count in loads["customers"][has_group & ~is_possible].dropna().items():
        faults.add("load", index, f"customers must be from 1 to {_MAX_CUSTOMERS_PER_LOAD:,}, not {count!r}.")


class Customers:
    """The simultaneity groups that have a load in service. It is false if there is none."""

    def __init__(self, net: pandapowerNet, rules: Rules) -> None:
        self._counts = numbers(net.load, "customers", 1.0)
        self._buses = net.load.bus.to_numpy()
        self._members: list[np.ndarray] = []
        """For each group, the mask of its loads."""
        names = np.array(texts(net.load, SIMULTANEITY_GROUP), object)
        curves = []
        for name, curve in (rules.simultaneity or {}).items():
            is_member = (names == name) & active(net, "load")
            if is_member.any():
                self._members.append(is_member)
                curves.append(curve)

        totals = [int(np.ceil(self._counts[is_member].sum())) for is_member in self._members]
        counts = np.arange(max(totals, default=0) + 2)
        factors = [simultaneity_factors(curve, counts) for curve in curves]
        self.factors = np.array(factors).reshape(-1, len(counts))
        """(groups, counts) the simultaneity factor of each number of customers, from 0."""
        self.least_factors = np.ones(len(net.load))
        """Per load, the least share of its power that any edge carries."""
        self._varying_group = np.full(len(net.load), -1)
        """Per load, its group if the factor of that can differ between edges, and else -1."""
        for group, (is_member, total) in enumerate(zip(self._members, totals, strict=True)):
            least = self.factors[group, : total + 1].min()
            self.least_factors[is_member] = least
            if least < self.factors[group, 1 : total + 1].max():
                self._varying_group[is_member] = group

    def curtailment_fields(self, position: int) -> dict[str, Any]:
        """Return the simultaneity fields of a Device that curtails the load at this position of net.load.

        The device's power is that at the load's least factor.
        """
        group = int(self._varying_group[position])
        if group < 0:
            return {}
        return {"group": group, "peak_per_mw": 1 / self.least_factors[position]}

    @property
    def buses(self) -> list[int]:
        """The bus of each load that is in a group."""
        return [bus for is_member in self._members for bus in self._buses[is_member].tolist()]

    def __bool__(self) -> bool:
        return bool(self._members)

    def at_nodes(self, power: np.ndarray, node_of: dict[int, int], n_nodes: int) -> np.ndarray:
        """Return (cases, nodes, groups, 3): the number of customers, and their summed p and q.

        `power` is the (cases, loads) complex MVA. A load's customers count only in the cases in which it has power.
        """
        sums = np.zeros((n_nodes, len(self._members), 3, len(power)))
        for group, is_member in enumerate(self._members):
            nodes = [node_of[bus] for bus in self._buses[is_member].tolist()]
            group_power = power[:, is_member].T
            counts = np.where(group_power != 0, self._counts[is_member, None], 0.0)
            np.add.at(sums[:, group], nodes, np.stack([counts, group_power.real, group_power.imag], axis=1))
        return np.ascontiguousarray(np.moveaxis(sums, -1, 0))


def outage_prices(net: pandapowerNet, horizon: Horizon) -> np.ndarray:
    """Return the price of a MWh that is not supplied, for each row of net.load."""
    return numbers(net.load, OUTAGE_PRICE, float(horizon.outage_price_per_mwh))


def prices_outages(net: pandapowerNet, horizon: Horizon) -> bool:
    """Whether the horizon, or any load in service, puts a price on interruptions."""
    has_priced_load = OUTAGE_PRICE in net.load and np.any(
        outage_prices(net, horizon)[active(net, "load")] > 0
    )
    return bool(horizon.outage_price_per_mwh > 0 or has_priced_load)


def weighs_reliability(net: pandapowerNet, horizon: Horizon) -> bool:
    """Whether interruptions have a price or a limit."""
    return prices_outages(net, horizon) or horizon.rules.max_saidi_h is not None


def has_outages(net: pandapowerNet, horizon: Horizon) -> bool:
    """Whether outages bear on the study at all, through N-1 or through reliability."""
    return bool(horizon.rules.n_minus_1) or weighs_reliability(net, horizon)
