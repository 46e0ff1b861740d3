"""The map's section of the page, and the data from which the scripts in assets/ draw it.

map_model.js reads that data. Its tables go by column, and its figures are whole numbers, which keeps the page of a
large grid small.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.wording import money
from pp_expansion.network.kinds.regulator import are_regulators
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.columns import active, flags
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.present.plotting.canvas import Locator
from pp_expansion.present.plotting.flows import Flow, idle_branches, replacements
from pp_expansion.present.plotting.layout import Layout, layout_of
from pp_expansion.present.plotting.maps import draw_map
from pp_expansion.present.report import facts
from pp_expansion.present.report.facts import built_branches, job_of_investments, jobs_with_reasons, last_net
from pp_expansion.present.report.figures import (
    CLOSE_PU,
    NEAR_PU,
    Band,
    Years,
    figures_with_plan,
    figures_without_plan,
)
from pp_expansion.present.report.markup import Html, asset, data_block, picture, pictures, tag
from pp_expansion.study.record import solution_of
from pp_expansion.study.result import Result

SCRIPTS = ("map_model.js", "map_view.js", "map_paint.js", "map_words.js", "map.js")
"""The map's scripts. The page runs them as one, in this order."""
_MOST_BUSES_SIDE_BY_SIDE = 500
"""The two pictures of a larger grid each take the page's whole width."""

# The states of a branch, as map_model.js knows them.
_ABSENT = "-"
_OPEN = "o"
_CLOSED = "c"

_STEPS_ACROSS = 500_000
"""Places are rounded to whole steps, of which the map's longer side has so many."""


def map_section(result: Result, before: Flow, after: Flow) -> list[Html]:
    """Return the interactive map, and the pictures of both flows that stand in for it on paper or without scripts."""
    data = map_data(result, after.year)
    wide = len(before.net.bus) > _MOST_BUSES_SIDE_BY_SIDE
    stills = [
        picture(partial(draw_map, result=result, flow=flow, planned=planned), alt, 9 if wide else 6, wide)
        for flow, planned, alt in (
            (before, False, f"Nothing built in {before.year}"),
            (after, True, f"The plan in {after.year}"),
        )
    ]
    notes = ["Figures are those of each element's worst scenario in the year, against its own limits."]
    if result.horizon.rules.three_phase:
        notes.append(
            "Loadings and colours go by an estimate of the worst phase; voltages are the balanced ones."
        )
    schematic = "The net has too little geodata, so the layout is automatic and not to scale."
    return [
        tag("div", Html(asset("map.html")), tag("p", " ".join(notes), class_="hint"), class_="live"),
        data_block("map-data", data),
        tag("div", pictures(*stills), class_="stills"),
        Html() if layout_of(result).is_mapped else tag("p", schematic, class_="hint"),
    ]


def map_data(result: Result, first_shown: int) -> dict[str, Any]:
    """Return all that the map needs, as plain lists and dicts. It opens at the year `first_shown`."""
    study = solution_of(result).study
    layout = layout_of(result)
    locator = Locator(last_net(result), layout)
    projection = _Projection(layout)
    buses = study.net.bus[flags(study.net.bus, "in_service", True)]
    states = _states(result)
    return {
        "years": [
            {"year": year, "stage": stage_of(result.horizon.years, year), "solvedAs": solved_as}
            for year, solved_as in sorted(study.priced_at.items())
        ],
        "firstShown": first_shown,
        "margins": [CLOSE_PU, NEAR_PU],
        "inPhases": bool(result.horizon.rules.three_phase),
        "buses": {
            "index": buses.index.tolist(),
            "name": _texts(buses, "name"),
            "kv": buses.vn_kv.astype(float).tolist(),
            "place": [projection.points(layout.buses[bus]) for bus in buses.index],
        },
        "branches": _branches(result, locator, projection, states, buses.index),
        "jobs": _jobs(result, locator, projection),
        "figures": {
            "plan": _figures(figures_with_plan(result), list(states), buses.index),
            "today": _figures(figures_without_plan(result), list(states), buses.index),
        },
    }


class _Projection:
    """Turns the places of a layout into whole numbers, to scale, with north at the top."""

    def __init__(self, layout: Layout) -> None:
        stretch = np.array([1.0, -layout.aspect])
        places = np.vstack([*layout.buses.values(), *layout.lines.values()]) * stretch
        steps = _STEPS_ACROSS / (np.ptp(places, axis=0).max() or 1.0)
        self._factor = stretch * steps
        self._corner = places.min(axis=0) * steps

    def points(self, places: Any) -> list[int]:
        """Return places as one flat list: x, y, x, y and so on."""
        return np.rint(np.asarray(places) * self._factor - self._corner).astype(int).ravel().tolist()


def _texts(rows: pd.DataFrame, column: str) -> list[str]:
    return ["" if pd.isna(cell) else str(cell) for cell in rows.get(column, [""] * len(rows))]


def _states(result: Result) -> dict[Element, str]:
    """Return for each branch and infeed a letter for today, and then one for each stage."""
    solution = solution_of(result)
    predecessors = replacements(result)
    by_stage = [_states_in(solution.study.net)]
    for stage in range(len(result.horizon.years)):
        states = _states_in(solution.stages.working_net(stage))
        replaced = {(new[0], old) for new, old in predecessors.items() if new in states}
        by_stage.append(states | dict.fromkeys(replaced & states.keys(), _ABSENT))
    return {element: "".join(states.get(element, _ABSENT) for states in by_stage) for element in by_stage[-1]}


def _states_in(net: pandapowerNet) -> dict[Element, str]:
    """Return whether each branch and infeed of a net is open or closed."""
    is_closed: dict[Element, bool] = {}
    for table in BRANCH_TABLES:
        idle = idle_branches(net, table)
        # A regulator's transformer has both ends at one place, where its job is marked.
        indices = net[table].index[~are_regulators(net[table])]
        is_closed |= {(table, index): index not in idle for index in indices.tolist()}
    couplers = net.switch[net.switch.et == "b"]
    slacks = flags(net.gen, "slack")
    for table, indices, closed in (
        ("switch", couplers.index, flags(couplers, "closed")),
        ("impedance", net.impedance.index, flags(net.impedance, "in_service")),
        ("ext_grid", net.ext_grid.index, active(net, "ext_grid")),
        ("gen", net.gen.index[slacks], active(net, "gen")[slacks]),
    ):
        is_closed |= {(table, index): on for index, on in zip(indices.tolist(), closed, strict=True)}
    return {element: _CLOSED if on else _OPEN for element, on in is_closed.items()}


def _branches(
    result: Result, locator: Locator, projection: _Projection, states: dict[Element, str], buses: pd.Index
) -> dict[str, list[Any]]:
    """Return the table of branches and infeeds, by column. ``job`` and ``replaces`` are -1 for none."""
    net = locator.net
    tables = {table for table, _ in states}
    builders = built_branches(result, net)
    jobs = job_of_investments(result)
    predecessors = replacements(result)
    position = {bus: number for number, bus in enumerate(buses.tolist())}
    ends = {element: locator.ends(*element) for element in states}

    def column(name: str) -> list[str]:
        cells = {
            table: dict(zip(net[table].index, _texts(net[table], name), strict=True)) for table in tables
        }
        return [cells[table][index] for table, index in states]

    def route(table: str, index: int) -> Any:
        if table == "line":
            return locator.layout.lines[index]
        places = [locator.layout.buses[bus] for bus in ends[table, index]]
        if table == "trafo3w":
            return [point for place in places for point in (locator.middle(table, index), place)]
        return places

    return {
        "table": [table for table, _ in states],
        "index": [index for _, index in states],
        "name": column("name"),
        "type": column("std_type"),
        "states": list(states.values()),
        "buses": [[position[bus] for bus in branch_ends if bus in position] for branch_ends in ends.values()],
        "route": [projection.points(route(*element)) for element in states],
        "job": [jobs[builders[element]] if element in builders else -1 for element in states],
        "replaces": [predecessors.get(element, -1) for element in states],
    }


def _jobs(result: Result, locator: Locator, projection: _Projection) -> list[dict[str, Any]]:
    """Return each job as its card shows it, with the places of its markers."""
    jobs = []
    for job in jobs_with_reasons(result).itertuples():
        built = result.investments.loc[list(job.investments)]
        elements = list(zip(built.element, built.element_index, strict=True))
        lines = [index for table, index in elements if table == "line"]
        if lines:  # a job with lines is marked once, on the longest
            elements = [("line", locator.net.line.length_km[lines].idxmax())]
        markers = dict.fromkeys(tuple(projection.points(locator.place(*element))) for element in elements)
        jobs.append(
            {
                "name": job.name,
                "year": job.year,
                "stage": stage_of(result.horizon.years, job.year),
                "place": job.place,
                "what": job.description,
                "length": facts.kilometres(job.length_km) if job.length_km else "",
                "price": money(job.cost, result.horizon.currency),
                "reasons": job.reasons,
                "markers": list(markers),
            }
        )
    return jobs


def _figures(years: Years, branches: list[Element], buses: pd.Index) -> dict[int, Any]:
    """Return each year's figures as lists: loadings in tenths of a percent, voltages in thousandths of a pu above 1."""
    packed: dict[int, Any] = dict.fromkeys(years)
    for year, figures in years.items():
        if figures is not None:
            voltages = figures.buses.reindex(buses)
            packed[year] = {
                "loading": _rounded([10 * figures.loading.get(element, math.nan) for element in branches]),
                "voltage": _rounded((1000 * (voltages.nearest - 1)).tolist()),
                "voltageRange": pd.Series([voltages.lowest.min(), voltages.highest.max()])
                .dropna()
                .round(3)
                .tolist(),
                "band": "".join(voltages.band.fillna(Band.UNUSED).astype(int).astype(str)),
            }
    return packed


def _rounded(values: list[float]) -> list[int | None]:
    return [round(value) if math.isfinite(value) else None for value in values]
