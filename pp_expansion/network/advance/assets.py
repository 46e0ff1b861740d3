"""Makes existing elements of what a plan has built.

Lines, transformers and the like lose their marks, and are ordinary rows to the next study. A device such as a
generator or a battery keeps a mark that points at its candidate row, which says how it is operated.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.errors import listing
from pp_expansion.model.plan import Dispatch
from pp_expansion.network.advance.past import Past
from pp_expansion.network.kinds import kinds_by_name
from pp_expansion.network.kinds.base import CANDIDATE_MARK, KIND_MARK, YEAR_MARK, set_cell
from pp_expansion.network.kinds.dg import Generation
from pp_expansion.network.kinds.inverter import Inverters
from pp_expansion.network.kinds.regulator import are_regulators
from pp_expansion.network.read.candidates import STANDING_UNITS, standing_of
from pp_expansion.network.read.checks import MAINTAINED, MAINTENANCE
from pp_expansion.network.read.columns import element_tables, numbers, texts
from pp_expansion.network.tables.schema import GENERATED, is_generated

_TABLES_THAT_KEEP_KIND = ("bus", "switch")
"""The tables in which a later study must know the rows that a plan has added.

Such a bus has no customers, and such a switch says nothing about the switches that the net does not show.
"""


def with_assets(past: Past, dispatch: Dispatch, warnings: list[str]) -> pandapowerNet:
    """Return a copy of the net with the assets and switch states of the past, and the demand of the first year."""
    net = past.stages.users_net(past.stage)
    _carry_maintenance(net, past, warnings)
    _mark_devices(net, past, warnings)
    _set_device_powers(net, past, dispatch)
    _free_new_transformers(net, past)
    _rename_generated(net)
    _clear_marks(net)
    warnings += _warnings_on_renewals(past)
    return net


def _set_cell_or_add_column(table: pd.DataFrame, index: int, column: str, value: float) -> None:
    if column not in table:
        table[column] = np.nan
    set_cell(table, index, column, value)


def _carry_maintenance(net: pandapowerNet, past: Past, warnings: list[str]) -> None:
    """Move the maintenance of each built row to one of its elements. That of a device stays in its candidate row."""
    for table in MAINTAINED:
        if MAINTENANCE in net[table]:
            for index in net[table].index.difference(past.study.net[table].index):
                set_cell(net[table], index, MAINTENANCE, 0.0)
    for number in past.built_without_device:
        for _, row, built in past.additions(number):
            if not row.maintenance_per_year:
                continue
            if built.table not in MAINTAINED:
                warnings.append(f"The maintenance of {built.table} {built.index} is no longer priced.")
                continue
            rows = net[built.table]
            before = numbers(rows.loc[[built.index]], MAINTENANCE, 0.0)[0]
            _set_cell_or_add_column(
                rows, built.index, MAINTENANCE, before + built.units * row.maintenance_per_year
            )


def _mark_devices(net: pandapowerNet, past: Past, warnings: list[str]) -> None:
    """Mark the elements of each device with its kind, candidate row and units."""
    for number in past.devices:
        for _, row, built in past.additions(number):
            rows = net[built.table]
            rows[KIND_MARK] = pd.Series(rows.get(KIND_MARK), rows.index, object)
            rows.at[built.index, KIND_MARK] = past.items[number].kind
            _set_cell_or_add_column(rows, built.index, CANDIDATE_MARK, row.index)
            _set_cell_or_add_column(rows, built.index, STANDING_UNITS, built.units)
    operated = {device.investment for device in past.study.problem.devices if device.kind != Inverters.name}
    if lost := [past.items[number].name for number in past.built_without_device if number in operated]:
        warnings.append(f"What {listing(lost)} did to existing elements is no longer operated.")


def _set_device_powers(net: pandapowerNet, past: Past, dispatch: Dispatch) -> None:
    """Give the built devices a power, which only runpp reads.

    PV and wind get their rating, like other sgens. The others get their dispatch at the peak of the last year.
    """
    problem = past.study.problem
    kinds = kinds_by_name()
    cases = np.flatnonzero(problem.cases["year"] == past.study.priced_at[past.year - 1])
    peak = cases[problem.p[cases].sum(axis=1).argmax()]
    for number, elements in past.stages.devices(past.stage):
        device = problem.devices[number]
        if device.investment < 0:
            continue
        row = past.items[device.investment].row
        if device.investment not in past.devices and not standing_of(row):
            continue
        if device.kind == Generation.name and row.technology != "dispatchable":
            p_mw = row.p_mw * row.availability * sum(element.units for element in elements)
            q_mvar = p_mw * device.profile["q_per_p"][peak]
        else:
            p_mw, q_mvar = dispatch.p[peak, number], dispatch.q[peak, number]
        kinds[device.kind].dispatch(net, device, elements, p_mw, q_mvar)


def _free_new_transformers(net: pandapowerNet, past: Past) -> None:
    """Mark the switches of transformers at new places switchable, where the plan opens them or they are ring switches.

    The plan could switch any new transformer. A later plan can only if its switches are marked.
    """
    problem = past.study.problem
    is_switched = ~np.logical_and.reduce(past.decision.closed[past.stage :])
    is_switched[problem.ring_switches] = True
    trafos = [
        index
        for edge in np.flatnonzero(is_switched & problem.edges["is_new"]).tolist()
        for table, index in past.stages.standing(edge, past.stage, boosters=False)
        if table == "trafo"
    ]
    if trafos:
        marks = pd.Series(net.switch.get("switchable"), net.switch.index, object)
        net.switch["switchable"] = marks.mask((net.switch.et == "t") & net.switch.element.isin(trafos), True)


def _rename_generated(net: pandapowerNet) -> None:
    """Rename what was built from generated candidates, or `generate_candidates` would remove such a switch."""
    for table_name in element_tables(net):
        table = net[table_name]
        if YEAR_MARK not in table:
            continue
        names = {}
        for index, year, name in zip(
            table.index, numbers(table, YEAR_MARK), texts(table, "name"), strict=True
        ):
            if np.isfinite(year) and is_generated(name):
                names[index] = f"built in {year:.0f}: {name.removeprefix(GENERATED)}"
        if names:
            table["name"] = table["name"].astype(object).mask(table.index.isin(names), pd.Series(names))


def _clear_marks(net: pandapowerNet) -> None:
    """Clear the marks of the past, so that they can show what the next plan builds, but for those that it must read."""
    for name in element_tables(net):
        table = net[name]
        is_device = np.isfinite(numbers(table, STANDING_UNITS))
        kept_rows = {
            YEAR_MARK: np.zeros(len(table), bool),
            KIND_MARK: is_device | (name in _TABLES_THAT_KEEP_KIND) | are_regulators(table),
            CANDIDATE_MARK: is_device,
        }
        for column, is_kept in kept_rows.items():
            if column not in table:
                continue
            if (is_kept & table[column].notna()).any():
                table[column] = table[column].where(is_kept, None if column == KIND_MARK else np.nan)
            else:
                del table[column]


def _warnings_on_renewals(past: Past) -> list[str]:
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
