"""Scenario tables from load cases, time series, weather and vehicle fleets."""

from pp_expansion.scenarios.simbench import simbench_scenarios

__all__ = ["simbench_scenarios"]
