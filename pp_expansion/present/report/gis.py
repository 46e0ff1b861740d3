"""A plan as GeoJSON: its jobs, its switching and the grid, as features with flat properties."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.prepare.candidates.streets import Map
from pp_expansion.present.plotting.canvas import Locator
from pp_expansion.present.plotting.flows import idle_branches, replacements
from pp_expansion.present.plotting.layout import Layout, geodata
from pp_expansion.present.report import facts
from pp_expansion.present.report.facts import built_branches, job_of_investments, last_net
from pp_expansion.present.report.figures import Years, figures_with_plan, figures_without_plan
from pp_expansion.study.prices import has_placeholder_price
from pp_expansion.study.record import inputs_of, solution_of
from pp_expansion.study.result import Result

_MOST_DEGREES = (180, 90)
"""The largest longitude and latitude."""
_FAR_FROM_ORIGIN_KM = 1000
"""A place on the globe is further from its centre than this; one on a plane, within `_MOST_DEGREES`, is not."""
_DECIMALS = 4
"""The numbers among the properties are rounded to so many; coordinates are not."""
_DEVICE_ACTIONS = {"tap": "set", "inverter": "set", "demand_response": "contract"}
_NO_GEODATA = (
    "The net has no geodata, so the features have no geometry. Join them to your own layers by element and "
    "element_index."
)
_PROJECTED = (
    "The net's coordinates are not longitude and latitude. They are written as they are, but GeoJSON means WGS 84: "
    "in the GIS, assign the layer the net's own coordinate system."
)
_NOT_TO_SCALE = (
    "The net's coordinates are written as they are. As longitude and latitude they do not agree with its line "
    "lengths, so they may be those of a schematic drawing, or of another coordinate system."
)

Feature = dict[str, Any]


def geojson_bytes(result: Result) -> bytes:
    """Return a FeatureCollection with a feature to a line. Warns if a GIS cannot place it unaided."""
    features = _Features(result)
    notes = facts.warnings(result)
    fault = coordinate_fault(result)
    if fault:
        warnings.warn(fault, stacklevel=3)
        notes.insert(0, fault)
    head = {
        "type": "FeatureCollection",
        "title": facts.heading(result),
        "status": result.status,
        "warnings": notes,
    }
    rows = ",\n".join(
        json.dumps(feature, allow_nan=False, separators=(",", ":"))
        for feature in (*features.jobs(), *features.switching(), *features.grid())
    )
    return f'{json.dumps(head).removesuffix("}")}, "features": [\n{rows}\n]}}\n'.encode()


def coordinate_fault(result: Result) -> str | None:
    """Say why the net's coordinates are not those that GeoJSON asks for; None if they are."""
    net = solution_of(result).study.net
    buses = geodata(net, "bus", 1)
    lines = geodata(net, "line", 2)
    if not buses and not lines:
        return _NO_GEODATA
    places = np.vstack([*buses.values(), *lines.values()])
    if (np.abs(places) > _MOST_DEGREES).any():
        return _PROJECTED
    is_on_globe = np.linalg.norm(Map(net).in_km(places[:1])) > _FAR_FROM_ORIGIN_KM
    return None if is_on_globe else _NOT_TO_SCALE


class _Features:
    """Makes the features of the three layers: jobs, switching and grid."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._net = last_net(result)
        # Only the net's own places: none is made up for an element that has none.
        layout = Layout(geodata(self._net, "bus", 1), geodata(self._net, "line", 2), aspect=1.0)
        self._locator = Locator(self._net, layout)
        self._predecessors = replacements(result)
        self._builders = built_branches(result, self._net)
        names = result.projects.name
        self._job_names = {label: names[job] for label, job in job_of_investments(result).items()}

    def jobs(self) -> Iterator[Feature]:
        """Yield a feature for each investment. Only these have a cost, so the sum over all is the plan's."""
        result = self._result
        is_placeholder = has_placeholder_price(inputs_of(result).net, result.investments)
        lines = {label: index for (table, index), label in self._builders.items() if table == "line"}
        for built in result.reasons(progress=False).itertuples():
            element = (built.element, built.element_index)
            row = solution_of(result).study.investments.by_row[built.kind, built.candidate][1]
            action = _DEVICE_ACTIONS.get(built.kind, "build")
            if element in self._predecessors:
                action = "replace"
            elif built.kind == "line" and row.line is not None:
                action = "add parallel"
            yield self._feature(
                "job",
                element,
                job=self._job_names[built.Index],
                year=built.year,
                kind=built.kind,
                action=action,
                std_type=getattr(row, "std_type", None),
                units=built.units,
                length_km=self._net.line.length_km[lines[built.Index]] if built.Index in lines else None,
                cost=built.cost,
                present_cost=built.present_cost,
                currency=result.horizon.currency,
                placeholder_price=is_placeholder[built.Index],
                replaces=self._predecessors.get(element),
                description=built.description,
                reason=built.reason,
            )

    def switching(self) -> Iterator[Feature]:
        """Yield a feature for each opening and closing."""
        for change in self._result.switching.itertuples():
            element = (change.element, change.element_index)
            action = "close" if change.closed else "open"
            yield self._feature("switching", element, year=change.year, action=action)

    def grid(self) -> Iterator[Feature]:
        """Yield a feature for each bus, branch and infeed that ever stands, with its extremes over the horizon."""
        result = self._result
        net = self._net
        extremes = _extremes(figures_with_plan(result), "")
        extremes |= _extremes(figures_without_plan(result), "_nothing_built")
        years = result.investments.year
        replaced = {(new[0], old): years[self._builders[new]] for new, old in self._predecessors.items()}
        for table in (*BRANCH_TABLES, "ext_grid", "bus"):
            idle = idle_branches(net, table) if table in BRANCH_TABLES else None
            shown = net[table].reindex(columns=["name", "std_type", "length_km", "vn_kv"])
            for index, cells in shown.to_dict("index").items():
                element = (table, index)
                label = self._builders.get(element)
                yield self._feature(
                    "grid",
                    element,
                    **cells | {"name": None if pd.isna(cells["name"]) else str(cells["name"])},
                    job=None if label is None else self._job_names[label],
                    year=None if label is None else years[label],
                    replaced_in=replaced.get(element),
                    closed_at_end=None if idle is None else index not in idle,
                    **{name: by_element.get(element) for name, by_element in extremes.items()},
                )

    def _feature(self, layer: str, element: Element, **properties: Any) -> Feature:
        """Return an element's feature. Properties without a value are left out, which a GIS reads as empty."""
        properties = {"layer": layer, "element": element[0], "element_index": element[1], **properties}
        values = {name: _json_value(value) for name, value in properties.items()}
        filled = {name: value for name, value in values.items() if value is not None}
        return {"type": "Feature", "geometry": self._geometry(*element), "properties": filled}

    def _geometry(self, table: str, index: int) -> dict[str, Any] | None:
        layout = self._locator.layout
        if table != "line":
            place = layout.buses.get(index if table == "bus" else self._locator.bus_of(table, index))
            return None if place is None else {"type": "Point", "coordinates": place.tolist()}
        course = layout.lines.get(index, [layout.buses.get(bus) for bus in self._locator.ends(table, index)])
        points = [point.tolist() for point in course if point is not None]
        return {"type": "LineString", "coordinates": points} if len(points) >= 2 else None


def _extremes(years: Years, suffix: str) -> dict[str, dict[Element, float]]:
    """Return the worst figures of all years by property and element; none if a year has no solution."""
    solved = [figures for figures in years.values() if figures is not None]
    if not solved or len(solved) < len(years):
        return {}
    loading: dict[Element, float] = {}
    for figures in solved:
        for element, percent in figures.loading.items():
            loading[element] = max(percent, loading.get(element, percent))
    buses = pd.concat([figures.buses for figures in solved]).groupby(level=0)
    return {
        f"max_percent_of_limit{suffix}": loading,
        f"min_vm_pu{suffix}": {("bus", bus): vm_pu for bus, vm_pu in buses.lowest.min().items()},
        f"max_vm_pu{suffix}": {("bus", bus): vm_pu for bus, vm_pu in buses.highest.max().items()},
    }


def _json_value(value: Any) -> Any:
    """Return a value that JSON can hold, or None."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return round(value, _DECIMALS) if math.isfinite(value) else None
    return None if value is pd.NA else value
