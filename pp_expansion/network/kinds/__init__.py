"""The kinds of asset. Each module holds one kind's columns, model and write-back."""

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


def candidate_kinds() -> dict[str, Table]:
    return {kind.name: kind.table for kind in KINDS if kind.table}


def input_tables() -> list[Table]:
    """Every table that users fill, each after those that it refers to."""
    return [*candidate_kinds().values(), FORECAST, *(table for kind in KINDS for table in kind.forecasts)]
