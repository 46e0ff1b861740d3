"""What the page's map is drawn from. map_model.js reads it.

Tables go by column, and figures are whole numbers, which keeps the page of a large grid small.
"""

from __future__ import annotations

import math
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
from pp_expansion.present.plotting.flows import replacements
from pp_expansion.present.plotting.grid import idle_branches
from pp_expansion.present.plotting.layout import Layout, layout_of
from pp_expansion.present.report import facts
from pp_expansion.present.report.figures import (
    CLOSE_PU,
    NEAR_PU,
    Band,
    Years,
    figures_with_plan,
    figures_without_plan,
)
from pp_expansion.present.report.jobs import built_branches, job_of_investments, jobs_with_reasons, last_net
from pp_expansion.study.result import Result
from pp_expansion.study.solution import solution_of

_ABSENT, _OPEN, _CLOSED = "-", "o", "c"
_STEPS_ACROSS = 500_000
"""Places are rounded to this share of the map's longer side."""


def map_data(result: Result, first_shown: int) -> dict[str, Any]:
    """Return all that the map needs, as plain lists and dicts."""
    study, net, layout = solution_of(result).study, last_net(result), layout_of(result)
    locator, frame = Locator(net, layout), _Frame(layout)
    buses = study.net.bus[flags(study.net.bus, "in_service", True)]
    states = _states(result)
    today = figures_without_plan(result)
    return {
        "years": [
            {"year": year, "stage": stage_of(result.horizon, year), "solvedAs": solved_as}
            for year, solved_as in sorted(study.priced_at.items())
        ],
        "firstShown": first_shown,
        "margins": [CLOSE_PU, NEAR_PU],
        "inPhases": bool(result.horizon.rules.three_phase),
        "buses": {
            "index": buses.index.tolist(),
            "name": _texts(buses, "name"),
            "kv": buses.vn_kv.astype(float).tolist(),
            "place": [frame.points(layout.buses[bus]) for bus in buses.index],
        },
        "branches": _branches(result, locator, frame, states, buses.index),
        "jobs": _jobs(result, locator, frame),
        "figures": {
            "plan": _figures(figures_with_plan(result), list(states), buses.index),
            "today": today and _figures(today, list(states), buses.index),
        },
    }


class _Frame:
    """Turns the places of a layout into whole numbers, to scale, with north at the top."""

    def __init__(self, layout: Layout) -> None:
        stretch = np.array([1.0, -layout.aspect])
        places = np.vstack([*layout.buses.values(), *layout.lines.values()]) * stretch
        steps = _STEPS_ACROSS / (np.ptp(places, axis=0).max() or 1.0)
        self._factor, self._corner = stretch * steps, places.min(axis=0) * steps

    def points(self, places: Any) -> list[int]:
        """Return x, y, x, y and so on."""
        return np.rint(np.asarray(places) * self._factor - self._corner).astype(int).ravel().tolist()


def _texts(rows: pd.DataFrame, column: str) -> list[str]:
    return ["" if pd.isna(cell) else str(cell) for cell in rows.get(column, [""] * len(rows))]


def _states(result: Result) -> dict[Element, str]:
    """Return for each branch and infeed a letter for today, and then one for each stage."""
    solution, predecessors = solution_of(result), replacements(result)
    by_stage = [_states_in(solution.study.net)]
    for stage in range(len(result.horizon.years)):
        own = _states_in(solution.stages.working_net(stage))
        replaced = {(new[0], old) for new, old in predecessors.items() if new in own}
        by_stage.append(own | dict.fromkeys(replaced & own.keys(), _ABSENT))
    return {element: "".join(own.get(element, _ABSENT) for own in by_stage) for element in by_stage[-1]}


def _states_in(net: pandapowerNet) -> dict[Element, str]:
    is_closed: dict[Element, bool] = {}
    for table in BRANCH_TABLES:
        idle = idle_branches(net, table)
        # A regulator's transformer has both ends on one spot, where its job is marked.
        indices = net[table].index[~are_regulators(net[table])]
        is_closed |= {(table, index): index not in idle for index in indices.tolist()}
    couplers, slacks = net.switch[net.switch.et == "b"], flags(net.gen, "slack")
    for table, indices, closed in (
        ("switch", couplers.index, flags(couplers, "closed")),
        ("impedance", net.impedance.index, flags(net.impedance, "in_service")),
        ("ext_grid", net.ext_grid.index, active(net, "ext_grid")),
        ("gen", net.gen.index[slacks], active(net, "gen")[slacks]),
    ):
        is_closed |= {(table, index): on for index, on in zip(indices.tolist(), closed, strict=True)}
    return {element: _CLOSED if on else _OPEN for element, on in is_closed.items()}


def _branches(
    result: Result, locator: Locator, frame: _Frame, states: dict[Element, str], buses: pd.Index
) -> dict[str, list[Any]]:
    net, tables = locator.net, {table for table, _ in states}
    builders, jobs, successors = built_branches(result, net), job_of_investments(result), replacements(result)
    position = {bus: at for at, bus in enumerate(buses.tolist())}
    ends = {element: locator.ends(*element) for element in states}

    def column(name: str) -> list[str]:
        cells = {
            table: dict(zip(net[table].index, _texts(net[table], name), strict=True)) for table in tables
        }
        return [cells[table][index] for table, index in states]

    def course(table: str, index: int) -> Any:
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
        "buses": [[position[bus] for bus in own if bus in position] for own in ends.values()],
        "course": [frame.points(course(*element)) for element in states],
        "job": [jobs[builders[element]] if element in builders else -1 for element in states],
        "replaces": [successors.get(element, -1) for element in states],
    }


def _jobs(result: Result, locator: Locator, frame: _Frame) -> list[dict[str, Any]]:
    jobs = []
    for job in jobs_with_reasons(result).itertuples():
        built = result.investments.loc[list(job.investments)]
        elements = list(zip(built.element, built.element_index, strict=True))
        if lines := [index for table, index in elements if table == "line"]:
            elements = [("line", locator.net.line.length_km[lines].idxmax())]
        spots = dict.fromkeys(tuple(frame.points(locator.place(*element))) for element in elements)
        jobs.append(
            {
                "name": job.name,
                "year": job.year,
                "stage": stage_of(result.horizon, job.year),
                "place": job.place,
                "what": job.description,
                "length": facts.kilometres(job.length_km) if job.length_km else "",
                "price": money(job.cost, result.horizon.currency),
                "reasons": job.reasons,
                "spots": list(spots),
            }
        )
    return jobs


def _figures(years: Years, branches: list[Element], buses: pd.Index) -> dict[int, Any]:
    """Loadings are in tenths of a percent, and voltages in thousandths of a pu above 1."""
    packed: dict[int, Any] = dict.fromkeys(years)
    for year, figures in years.items():
        if figures is not None:
            own = figures.buses.reindex(buses)
            packed[year] = {
                "loading": _whole([10 * figures.loading.get(element, math.nan) for element in branches]),
                "voltage": _whole((1000 * (own.nearest - 1)).tolist()),
                "voltageRange": pd.Series([own.lowest.min(), own.highest.max()]).dropna().round(3).tolist(),
                "band": "".join(own.band.fillna(Band.UNUSED).astype(int).astype(str)),
            }
    return packed


def _whole(values: list[float]) -> list[int | None]:
    return [round(value) if math.isfinite(value) else None for value in values]
