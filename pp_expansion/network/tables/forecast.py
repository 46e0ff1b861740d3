"""The table of forecasts for single elements, which override the horizon's growth. `read/demand.py` applies them."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.interrupts import uninterrupted
from pp_expansion.network.tables.rows import add_rows
from pp_expansion.network.tables.schema import Column, Table

FORECAST = Table(
    "expansion_forecast",
    "Values of single elements from a given year on, in place of the horizon's growth.",
    (
        Column("element", str, "Table of the element.", required=True, choices=("load", "sgen", "storage")),
        Column("element_index", int, "Index in that table.", required=True, refers_to="@element"),
        Column(
            "year", int, "The values hold from this year until the element's next forecast.", required=True
        ),
        Column("p_mw", float, "Replaces the element's p_mw; its scaling still applies.", "MW", required=True),
        Column("q_mvar", float, "Replaces its q_mvar. Empty keeps the element's power factor.", "Mvar"),
    ),
)


@uninterrupted()
def set_forecast(
    net: pandapowerNet, element: str, index: Any, year: Any, p_mw: Any, q_mvar: Any = None
) -> None:
    """Set an element's power from a year on, in place of the horizon's growth.

    The values hold, without growth, until the element's next forecast. A forecast for the same element
    and year is replaced.

    Parameters
    ----------
    net : pandapowerNet
        The rows go into ``net.expansion_forecast``.
    element : {"load", "sgen", "storage"}
        Table of the element.
    index : int or sequence
        Index in that table.
    year : int or sequence
        First year in which the values hold.
    p_mw : float or sequence
        Replaces the element's ``p_mw``; its ``scaling`` still applies. [MW]
    q_mvar : float or sequence, optional
        Replaces its ``q_mvar``. By default the element keeps its power factor. [Mvar]
    """
    if isinstance(element, str):
        element = element.lower()
    values = {"element": element, "element_index": index, "year": year, "p_mw": p_mw, "q_mvar": q_mvar}
    add_rows(net, FORECAST, values)
    table = net[FORECAST.name]
    outdated = table.duplicated(["element", "element_index", "year"], keep="last")
    if np.any(outdated):
        net[FORECAST.name] = table[~outdated].copy()
