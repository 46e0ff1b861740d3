"""Devices that an earlier plan has built. Each is a row of the net, and is operated as its candidate row says."""

from __future__ import annotations

import copy
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.scalars import is_whole
from pp_expansion.network.read.columns import active, element_tables, numbers, texts
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.forecast import FORECAST

UNITS = "expansion_units"
"""The column that marks such a row, and says how many units of its candidate it is."""
_REMEDY = f"Mend that, or empty its {UNITS} to make it a plain element."


class Standing(NamedTuple):
    table: str
    label: int
    """Its index in that table."""
    units: int


StandingUnits = dict[tuple[str, int], list[Standing]]
"""By the kind and index of their candidate row."""


def standing_of(row: Row) -> list[Standing]:
    """Return the elements that a row was made for by `with_standing`; none if it is an offer."""
    return getattr(row, "standing", [])


def find_standing(net: pandapowerNet, rows: dict[str, list[Row]], faults: Faults) -> StandingUnits:
    """Return those that are in service."""
    found: StandingUnits = defaultdict(list)
    candidates = {(name, row.index): row for name, own in rows.items() for row in own}
    forecast = {(row.element, row.element_index) for row in rows[FORECAST.name]}
    for table in (table for table in element_tables(net) if UNITS in net[table]):
        marked = net[table][net[table][UNITS].notna().to_numpy() & active(net, table)]
        for index, bus, kind, candidate, units in zip(
            marked.index.tolist(),
            marked.bus.tolist(),
            texts(marked, "expansion_kind"),
            numbers(marked, "expansion_candidate").tolist(),
            numbers(marked, UNITS).tolist(),
            strict=True,
        ):
            row = candidates.get((f"candidate_{kind}", candidate))
            operated = f"it is operated as candidate_{kind} {candidate:g} says"
            if not is_whole(units) or units < 1:
                faults.add(table, index, f"{UNITS} must be a whole number of 1 or more, or empty.")
            elif row is None:
                faults.add(table, index, f"{operated}, but that row is missing or faulty. {_REMEDY}")
            elif getattr(row, "bus", bus) != bus:
                faults.add(table, index, f"{operated}, but that row is at bus {row.bus}. {_REMEDY}")
            elif (table, index) in forecast:
                faults.add(table, index, f"{operated}, so it can have no forecast. {_REMEDY}")
            else:
                found[kind, row.index].append(Standing(table, index, int(units)))
    return dict(found)


def set_aside(net: pandapowerNet, standing: StandingUnits) -> pandapowerNet:
    """Return the net, or a shallow copy in which they are out of service, since devices take their place."""
    if not standing:
        return net
    own, elements = copy.copy(net), [element for same in standing.values() for element in same]
    for table in {element.table for element in elements}:
        own[table] = rows = net[table].copy()
        labels = [element.label for element in elements if element.table == table]
        rows.loc[labels, "in_service"] = False
        if "scaling" in rows:
            rows["scaling"] = np.where(rows.index.isin(labels), 1.0, numbers(rows, "scaling"))
    return own


def with_standing(
    offered: dict[str, list[Row]], rows: dict[str, list[Row]], standing: StandingUnits, horizon: Horizon
) -> dict[str, list[Row]]:
    """Put a row for what stands before those on offer, which keep only the units that are left."""
    result = dict(offered)
    for kind in {kind for kind, _ in standing}:
        first, full = [], set()
        for row in (row for row in rows[f"candidate_{kind}"] if (kind, row.index) in standing):
            elements = standing[kind, row.index]
            units = sum(element.units for element in elements)
            paid = {"cost": 0.0, "lifetime_years": None, "group": None, "standing": elements}
            forced = {"must_build": True, "earliest_year": None, "latest_year": horizon.years[0]}
            size = {"max_units": units, "maintenance_per_year": units * row.maintenance_per_year}
            first.append(Row(**vars(row) | paid | forced | size))
            row.max_units, row.must_build = getattr(row, "max_units", 1) - units, False
            if row.max_units < 1:
                full.add(row.index)
        result[kind] = [*first, *(row for row in offered.get(kind, []) if row.index not in full)]
    return result
