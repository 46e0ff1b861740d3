"""The map's part of the page: its controls and data, and the pictures that stand in for it on paper."""

from __future__ import annotations

from functools import partial

from pp_expansion.present.plotting.flows import Flow
from pp_expansion.present.plotting.grid import draw_map
from pp_expansion.present.plotting.layout import layout_of
from pp_expansion.present.report.map_data import map_data
from pp_expansion.present.report.markup import Html, asset, data_block, picture, pictures, tag
from pp_expansion.study.result import Result

SCRIPTS = ("map_model.js", "map_view.js", "map_paint.js", "map_words.js", "map.js")
"""The page runs them as one, in this order."""
_MOST_BUSES_SIDE_BY_SIDE = 500


def map_section(result: Result, before: Flow, after: Flow) -> list[Html]:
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
    if data["figures"]["today"] is None:
        notes.append(
            "The grid with nothing built is not shown, since it has loops that the rules do not allow."
        )
    schematic = "The net has too little geodata, so the layout is automatic and not to scale."
    return [
        tag("div", Html(asset("map.html")), tag("p", " ".join(notes), class_="hint"), class_="live"),
        data_block("map-data", data),
        tag("div", pictures(*stills), class_="stills"),
        Html() if layout_of(result).is_mapped else tag("p", schematic, class_="hint"),
    ]
