"""Makes existing elements of what a plan has built."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import listing
from pp_expansion.model.plan import Dispatch
from pp_expansion.network.advance.past import Past
from pp_expansion.network.kinds import KINDS
from pp_expansion.network.kinds.base import MARKS, Built, set_cell
from pp_expansion.network.kinds.dg import Generation
from pp_expansion.network.kinds.inverter import Inverters
from pp_expansion.network.kinds.regulator import are_regulators
from pp_expansion.network.read.checks import MAINTAINED, MAINTENANCE
from pp_expansion.network.read.columns import element_tables, numbers, texts
from pp_expansion.network.read.standing import UNITS, standing_of
from pp_expansion.network.tables.schema import GENERATED, is_generated

_YEAR, _KIND, _CANDIDATE = MARKS
_KNOWN_BY_KIND = ("bus", "switch")
"""A later study must know which of these a plan has added: the buses have no customers, and the switches say
nothing about those that the net does not show."""


def with_assets(past: Past, dispatch: Dispatch, warnings: list[str]) -> pandapowerNet:
    """Return a copy of the net with the assets and switch states of the past, and the demand of the first year."""
    net = past.stages.users_net(past.stage)
    _carry_maintenance(net, past, warnings)
    _mark_devices(net, past, warnings)
    _set_device_powers(net, past, dispatch)
    _free_new_transformers(net, past)
    _rename_generated(net)
    _clear_marks(net)
    warnings += _renewals(past)
    return net


def _put(table: pd.DataFrame, index: int, column: str, value: float) -> None:
    if column not in table:
        table[column] = np.nan
    set_cell(table, index, column, value)


def _carry_maintenance(net: pandapowerNet, past: Past, warnings: list[str]) -> None:
    """Each row's goes to one element. That of a device stays in its candidate row."""
    for table in (table for table in MAINTAINED if MAINTENANCE in net[table]):
        for index in net[table].index.difference(past.study.net[table].index):
            set_cell(net[table], index, MAINTENANCE, 0.0)
    for number in (number for number in past.built if number not in past.devices):
        for _, row, built in (own for own in past.additions(number) if own[1].maintenance_per_year):
            if built.table in MAINTAINED:
                before = numbers(net[built.table].loc[[built.index]], MAINTENANCE, 0.0)[0]
                _put(
                    net[built.table],
                    built.index,
                    MAINTENANCE,
                    before + built.units * row.maintenance_per_year,
                )
            else:
                warnings.append(f"The maintenance of {built.table} {built.index} is no longer priced.")


def _mark_devices(net: pandapowerNet, past: Past, warnings: list[str]) -> None:
    for number in past.devices:
        for _, row, built in past.additions(number):
            rows = net[built.table]
            rows[_KIND] = pd.Series(rows.get(_KIND), rows.index, object)
            rows.at[built.index, _KIND] = past.items[number].kind
            _put(rows, built.index, _CANDIDATE, row.index)
            _put(rows, built.index, UNITS, built.units)
    operated = {device.investment for device in past.study.problem.devices if device.kind != Inverters.name}
    if lost := [past.items[number].name for number in past.built if number in operated - past.devices]:
        warnings.append(f"What {listing(lost)} did to existing elements is no longer operated.")


def _set_device_powers(net: pandapowerNet, past: Past, dispatch: Dispatch) -> None:
    """They are for runpp alone: the rating of PV and wind, as of other sgens, and else the last peak's dispatch."""
    problem, kinds = past.study.problem, {kind.name: kind for kind in KINDS}
    cases = np.flatnonzero(problem.cases["year"] == past.study.priced_at[past.year - 1])
    peak = cases[problem.p[cases].sum(axis=1).argmax()]
    for number, elements in past.stages.devices(past.stage):
        device = problem.devices[number]
        if device.investment < 0:
            continue
        row, p_mw, q_mvar = (
            past.items[device.investment].row,
            dispatch.p[peak, number],
            dispatch.q[peak, number],
        )
        if device.kind == Generation.name and row.technology != "dispatchable":
            p_mw = row.p_mw * row.availability * _units(elements)
            q_mvar = p_mw * device.profile["q_per_p"][peak]
        if device.investment in past.devices or standing_of(row):
            kinds[device.kind].dispatch(net, device, elements, p_mw, q_mvar)


def _units(elements: list[Built]) -> int:
    return sum(element.units for element in elements)


def _free_new_transformers(net: pandapowerNet, past: Past) -> None:
    """The plan could switch one at a new place. A later plan can only if its switches are marked."""
    problem = past.study.problem
    is_decided = ~np.logical_and.reduce(past.decision.closed[past.stage :])
    is_decided[problem.ring_switches] = True
    trafos = [
        index
        for edge in np.flatnonzero(is_decided & problem.edges["is_new"]).tolist()
        for table, index in past.stages.standing(edge, past.stage, boosters=False)
        if table == "trafo"
    ]
    if trafos:
        marks = pd.Series(net.switch.get("switchable"), net.switch.index, object)
        net.switch["switchable"] = marks.mask((net.switch.et == "t") & net.switch.element.isin(trafos), True)


def _rename_generated(net: pandapowerNet) -> None:
    """`generate_candidates` would take a switch that is named like its candidate for its own, and remove it."""
    for table in (net[name] for name in element_tables(net) if _YEAR in net[name]):
        names = {
            index: f"built in {year:.0f}: {name.removeprefix(GENERATED)}"
            for index, year, name in zip(
                table.index, numbers(table, _YEAR), texts(table, "name"), strict=True
            )
            if np.isfinite(year) and is_generated(name)
        }
        if names:
            table["name"] = table["name"].astype(object).mask(table.index.isin(names), pd.Series(names))


def _clear_marks(net: pandapowerNet) -> None:
    """They are to show what the next plan builds, so only those stay that it has to read."""
    for name in element_tables(net):
        table = net[name]
        is_device = np.isfinite(numbers(table, UNITS))
        is_known = is_device | (name in _KNOWN_BY_KIND) | are_regulators(table)
        for column, is_kept in (
            (_YEAR, np.zeros(len(table), bool)),
            (_KIND, is_known),
            (_CANDIDATE, is_device),
        ):
            if column in table and (is_kept & table[column].notna()).any():
                table[column] = table[column].where(is_kept, None if column == _KIND else np.nan)
            elif column in table:
                del table[column]


def _renewals(past: Past) -> list[str]:
    due = [
        past.items[number].name
        for number in past.built
        for year, row, _ in past.additions(number)
        if row.lifetime_years and year + row.lifetime_years < past.study.horizon.end_year
    ]
    if not due:
        return []
    return [
        f"The life of what was built from {listing(dict.fromkeys(due), 4)} ends within the horizon. It is taken to be "
        "renewed as the first plan has priced it, and the cost of the next plan leaves that out."
    ]
