"""The kinds of asset, and the list by which the rest of the package knows them.

Each kind has one module, with its candidate table, its model and the rows that it adds to a net. Three modules
serve them all: `base` has the interface, `inheritance` fills the optional cells of a new row, and `takeover` gives
a new line or transformer the switches, controllers and groups of an old one.
"""

from __future__ import annotations

from pp_expansion.network.kinds.base import Kind
from pp_expansion.network.kinds.capacitor import Capacitor
from pp_expansion.network.kinds.demand_response import DemandResponse
from pp_expansion.network.kinds.dg import Generation
from pp_expansion.network.kinds.evcs import ChargingStation
from pp_expansion.network.kinds.flexible_load import FlexibleLoads
from pp_expansion.network.kinds.inverter import Inverters
from pp_expansion.network.kinds.line import Line
from pp_expansion.network.kinds.load_shedding import LoadShedding
from pp_expansion.network.kinds.regulator import Regulator
from pp_expansion.network.kinds.shunt import ControlledShunts
from pp_expansion.network.kinds.station import Station
from pp_expansion.network.kinds.storage import Storage
from pp_expansion.network.kinds.substation import Substation
from pp_expansion.network.kinds.switch import Switch
from pp_expansion.network.kinds.tap import Tap
from pp_expansion.network.kinds.trafo import Trafo
from pp_expansion.network.kinds.trafo3w import Trafo3w
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.schema import Table

KINDS: list[Kind] = [
    Switch(),
    Line(),
    Substation(),
    Trafo(),
    Trafo3w(),
    Tap(),
    Station(),
    Generation(),
    Inverters(),
    ControlledShunts(),
    Storage(),
    ChargingStation(),
    Capacitor(),
    Regulator(),
    DemandResponse(),
    FlexibleLoads(),
    LoadShedding(),
]
"""Read and built in this order, so a kind may refer to those before it."""


def kinds_by_name() -> dict[str, Kind]:
    """Return the registered kinds. It is not cached, since users may append to KINDS."""
    return {kind.name: kind for kind in KINDS}


def candidate_kinds() -> dict[str, Table]:
    """Return the candidate table of each kind that has one, by the kind's name."""
    return {kind.name: kind.table for kind in KINDS if kind.table}


def input_tables() -> list[Table]:
    """Return every table that users fill, each after the tables that it refers to."""
    forecasts = [table for kind in KINDS for table in kind.forecasts]
    return [*candidate_kinds().values(), FORECAST, *forecasts]
