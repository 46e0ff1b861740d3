"""Charging demand of a fleet of electric vehicles (after de Lima et al., IEEE Access, 2022)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults
from pp_expansion.core.scalars import is_number, is_whole
from pp_expansion.prepare.scenarios.series import DAY, HOUR, time_step

# Percent of arrivals in each hour from midnight. Assumed, not measured: most come home in the evening.
_ASSUMED_ARRIVALS = (1, 0.5, 0.5, 0.5, 0.5, 1, 2, 3, 5, 4, 3, 3, 4, 4, 4, 5, 8, 11, 12, 10, 7, 5, 4, 2)
_LOWEST_FIRST_SOC, _RESERVE_SOC = 0.2, 0.1
_WARM_UP_DAYS = 14  # simulated before the first time, so that the first charge levels leave no trace


def ev_fleet_demand(
    index: pd.DatetimeIndex,
    vehicles: int,
    *,
    arrivals: Sequence[float] | None = None,
    battery_kwh: float | Sequence[float] = (45.0, 50.0, 60.0, 75.0),
    charger_kw: float | Sequence[float] = (7.0, 50.0, 150.0),
    distance_km: tuple[float, float] = (10.0, 200.0),
    consumption_kwh_per_km: float = 0.18,
    seed: int = 0,
) -> pd.Series:
    """Simulate the uncontrolled charging of a fleet, day by day.

    Each vehicle drives a random distance every day. If that would leave less than 10 % in its battery,
    it charges that day, to a random level between what the trip needs and full.

    Parameters
    ----------
    index : pandas.DatetimeIndex
        The times wanted, hourly or finer, such as the index of your other series.
    vehicles : int
        Size of the fleet.
    arrivals : sequence of 24 floats, optional
        Relative number of arrivals at a charger in each hour of the local clock, from midnight. The
        default is assumed, not measured, and peaks between 18:00 and 19:00.
    battery_kwh : float or sequence
        Each vehicle has one of these batteries. Repeat a value to make it more likely. [kWh]
    charger_kw : float or sequence
        Each charge uses one of these chargers. Repeat a value to make it more likely. [kW]
    distance_km : (float, float)
        Shortest and longest daily distance; all between are equally likely. [km]
    consumption_kwh_per_km : float
        Energy from the grid per distance driven. The default is assumed. [kWh/km]
    seed : int
        The same seed gives the same demand.

    Returns
    -------
    pandas.Series
        Mean power of the fleet in the step that starts at each time, named ``ev``. Give its peak to
        `set_ev_demand`, and use it divided by its peak as the ``ev`` column of a series.
        ``.attrs["notes"]`` says if the arrivals were assumed. [MW]
    """
    faults = Faults()
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans:
        faults.add("index", None, "must be a DatetimeIndex without missing times.")
    for name, value in (("vehicles", vehicles), ("seed", seed)):
        if not is_whole(value) or value < 0:
            faults.add(name, None, f"must be a whole number of 0 or more, not {value!r}.")
    shares = _numbers(_ASSUMED_ARRIVALS if arrivals is None else arrivals)
    if len(shares) != 24 or shares.min() < 0 or not shares.any():
        faults.add("arrivals", None, "must be 24 numbers of 0 or more, one for each hour, and not all 0.")
    batteries, chargers, distances = _numbers(battery_kwh), _numbers(charger_kw), _numbers(distance_km)
    for name, values in (("battery_kwh", batteries), ("charger_kw", chargers)):
        if not len(values) or values.min() <= 0:
            faults.add(name, None, "must be one or more numbers above 0.")
    if len(distances) != 2 or not 0 <= distances[0] <= distances[1]:
        faults.add(
            "distance_km", None, f"must be (shortest, longest), such as (10, 200), not {distance_km!r}."
        )
    if not is_number(consumption_kwh_per_km) or consumption_kwh_per_km <= 0:
        faults.add("consumption_kwh_per_km", None, f"must be above 0, not {consumption_kwh_per_km!r}.")
    faults.raise_any()
    trips_kwh = distances * consumption_kwh_per_km
    if trips_kwh[1] > (1 - _RESERVE_SOC) * batteries.min():
        problem = (
            f"{distances[1]:g} km take {trips_kwh[1]:g} kWh, more than 90 % of the smallest battery_kwh."
        )
        faults.add("distance_km", None, problem)
    faults.raise_any()

    step, clock = time_step(index, "index"), index.tz_localize(None)
    start = clock.min().normalize() - _WARM_UP_DAYS * DAY
    days, per_hour = (clock.max() - start) // DAY + 1, HOUR // step
    rng = np.random.default_rng(int(seed))
    capacity = rng.choice(batteries, int(vehicles))
    stored = capacity * rng.uniform(_LOWEST_FIRST_SOC, 1, len(capacity))
    changes_kw = np.zeros(days * 24 * per_hour + 2)
    for day in range(days):
        trip = rng.uniform(trips_kwh[0], trips_kwh[1], len(capacity))
        needed = trip + _RESERVE_SOC * capacity
        charging = np.flatnonzero(stored < needed)
        count = len(charging)
        energy = needed[charging] + rng.random(count) * (capacity - needed)[charging] - stored[charging]
        stored[charging] += energy
        stored -= trip
        power = rng.choice(chargers, count)
        begin = 24 * day + rng.choice(24, count, p=shares / shares.sum()) + rng.random(count)
        _switch(changes_kw, begin * per_hour, power)
        _switch(changes_kw, (begin + energy / power) * per_hour, -power)

    power_mw = np.cumsum(changes_kw).round(6).clip(0) / 1000
    demand = pd.Series(power_mw[((clock - start) // step).to_numpy()], index, name="ev")
    assumed = "The arrival times are assumed, not measured. Pass arrivals to replace them."
    demand.attrs["notes"] = [assumed] if arrivals is None else []
    return demand


def _switch(changes_kw: np.ndarray, when: np.ndarray, power_kw: np.ndarray) -> None:
    """Add power from these times on, given in steps; the step that holds a time gets its share."""
    step, late = np.divmod(np.minimum(when, len(changes_kw) - 2), 1)
    np.add.at(changes_kw, step.astype(int), power_kw * (1 - late))
    np.add.at(changes_kw, step.astype(int) + 1, power_kw * late)


def _numbers(values: Any) -> np.ndarray:
    """Return one or several finite numbers as an array, and anything else as an empty one."""
    items = np.atleast_1d(np.asarray(values, dtype=object))
    return items.astype(float) if items.ndim == 1 and all(map(is_number, items)) else np.zeros(0)
