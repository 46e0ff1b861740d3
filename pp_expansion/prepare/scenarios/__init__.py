"""Scenario tables from load cases, time series, weather and vehicle fleets."""

from pp_expansion.prepare.scenarios.reduction import scenarios_from_series
from pp_expansion.prepare.scenarios.simbench import simbench_scenarios, simbench_series
from pp_expansion.prepare.scenarios.synthetic import ev_fleet_demand, pv_output, wind_output

__all__ = [
    "ev_fleet_demand",
    "pv_output",
    "scenarios_from_series",
    "simbench_scenarios",
    "simbench_series",
    "wind_output",
]
