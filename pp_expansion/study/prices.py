"""Which of a plan's prices are the default catalogue's placeholders.

A candidate does not record where its price came from. So each generated one that is built is priced again from the
default catalogue, and counts as a placeholder if that gives the price that it has.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.wording import money
from pp_expansion.network.tables.schema import JOB, is_generated
from pp_expansion.prepare.candidates.catalogue import FittedCatalogue, PricedType, read_catalogue

_EURO = ("EUR", "€", "EURO")
_ROUNDING = 0.006
"""Generated prices are rounded to two decimals."""
_LENGTH_ROUNDING_KM = 5e-5
_MOST_CIRCUITS_SWITCHED = 4
_COLUMNS = (
    *("name", "cost", JOB.name, "std_type", "line_type", "parallel", "length_km"),
    *("line", "replaces", "from_bus", "hv_bus", "lv_bus"),
)


def placeholder_note(net: pandapowerNet, investments: pd.DataFrame, currency: str | None) -> list[str]:
    """Return the warning, if any of the investments has a placeholder for its price."""
    is_placeholder = has_placeholder_price(net, investments)
    if not is_placeholder.any():
        return []
    amount, total = investments.cost[is_placeholder].sum(), investments.cost.sum()
    share = "Every investment" if is_placeholder.all() else f"{money(amount)} of the {money(total)} invested"
    note = f"Prices are placeholders. {share} is priced from the default catalogue; put in your own prices."
    if currency is not None and currency.upper() not in _EURO:
        note += f" The placeholders are in euros, and were not converted to {currency}."
    return [note]


def has_placeholder_price(net: pandapowerNet, investments: pd.DataFrame) -> pd.Series:
    """Return a flag for each investment. `net` holds the candidates, and no plan."""
    generated = {
        kind: rows
        for kind, indices in investments.candidate.groupby(investments.kind)
        if (rows := _generated_rows(net, kind, indices.unique()))
    }
    placeholders = set()
    if generated:
        defaults = _DefaultPrices(net)
        placeholders = {
            (kind, row.index) for kind, rows in generated.items() for row in defaults.among(kind, rows)
        }
    keys = zip(investments.kind, investments.candidate, strict=True)
    return pd.Series([key in placeholders for key in keys], investments.index, bool)


def _generated_rows(net: pandapowerNet, kind: str, indices: Iterable[int]) -> list[Any]:
    """Return those of the candidates that `generate_candidates` has made, with None for an empty cell."""
    table = net[f"candidate_{kind}"].reindex(index=indices, columns=list(_COLUMNS))
    cells = table.astype(object).where(table.notna(), None).to_dict("index")
    return [
        SimpleNamespace(index=index, **row) for index, row in cells.items() if is_generated(str(row["name"]))
    ]


class _DefaultPrices:
    """What the default catalogue would ask for the candidates of a net."""

    def __init__(self, net: pandapowerNet) -> None:
        self._net = net
        # A FittedCatalogue adds the types that it hands out to its net.
        self._stock = FittedCatalogue(
            pandapowerNet({"std_types": copy.deepcopy(net.std_types)}), read_catalogue(None)
        )

    def among(self, kind: str, rows: list[Any]) -> list[Any]:
        """Return the rows whose cost is one that the default catalogue gives."""
        if kind == "line":
            jobs: dict[Any, list[Any]] = {}
            for row in rows:
                jobs.setdefault(row.job or row.index, []).append(row)
            return [row for job in jobs.values() for row in self._among_lines(job)]
        if kind == "station":
            return [row for row in rows if self._is_default_station(row)]
        return [row for row in rows if any(_is_same(row.cost, price) for price in self._prices(kind, row))]

    def _among_lines(self, job: list[Any]) -> list[Any]:
        """Return the job's lines that have default prices. They share its fixed cost in proportion to those."""
        priced = []
        for row in job:
            old = None if row.line is None else self._net.line.loc[row.line]
            bus = row.from_bus if old is None else old.from_bus
            km = row.length_km or (0.0 if old is None else old.length_km)
            for cable in _named(self._stock.lines(self._net.bus.vn_kv[bus]), row.std_type):
                priced.append((row, cable.price(km, row.parallel or 1, with_job=False), cable.job_cost))
        total = sum(price for _, price, _ in priced)
        return [
            row
            for row, price, fixed in priced
            if _is_same(row.cost, price + fixed * (price / total if total else 1 / len(priced)))
        ]

    def _is_default_station(self, row: Any) -> bool:
        cables = _named(self._stock.lines(self._net.bus.vn_kv[row.hv_bus]), row.line_type)
        return any(
            _is_same(
                row.cost,
                building + trafo.price() + cable.price(row.length_km),
                cable.cost * _LENGTH_ROUNDING_KM,
            )
            for building in self._listed("station")
            for _, trafo in self._stock.of_element("trafo")
            if row.std_type.startswith(trafo.name)
            for cable in cables
        )

    def _prices(self, kind: str, row: Any) -> list[float]:
        """Return the default prices that a row could have."""
        if kind == "trafo":
            return [offered.cost * (row.parallel or 1) for offered in _named(self._trafos(row), row.std_type)]
        if kind == "trafo3w":
            sizes = self._stock.three_windings(self._net.trafo3w.loc[row.replaces].to_dict(), is_aged=True)
            return [offered.cost for offered in _named(sizes, row.std_type)]
        if kind == "switch":
            switches = self._listed("switch")
            remotes = self._listed("remote")
            units = [*switches, *remotes, *(switch + remote for switch in switches for remote in remotes)]
            return [price * count for price in units for count in range(1, _MOST_CIRCUITS_SWITCHED + 1)]
        return self._listed(kind)

    def _trafos(self, row: Any) -> list[PricedType]:
        """Return the types that are offered between the buses of a row."""
        trafos = self._net.trafo
        types = []
        for old in trafos[(trafos.hv_bus == row.hv_bus) & (trafos.lv_bus == row.lv_bus)].to_dict("records"):
            types += self._stock.trafos(old, False) + self._stock.twins(old, False)
            if pd.notna(old["tap_step_percent"]):  # also with the taps of the old one
                types += self._stock.trafos(old, True) + self._stock.twins(old, True)
        return types

    def _listed(self, element: str) -> list[float]:
        return [offered.price() for _, offered in self._stock.of_element(element)]


def _named(types: list[PricedType], name: str) -> list[PricedType]:
    return [offered for offered in types if offered.name == name]


def _is_same(cost: float, price: float, slack: float = 0.0) -> bool:
    return math.isclose(cost, price, abs_tol=_ROUNDING + slack)
