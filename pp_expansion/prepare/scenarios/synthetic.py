"""Series for those who have no measurements: wind and PV from the weather, and the charging of a fleet of vehicles.

All three follow de Lima et al., IEEE Access, 2022.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, is_number, is_whole
from pp_expansion.prepare.scenarios.series import DAY, HOUR, time_step

# The standard test conditions, at which a module is rated.
_STC_W_PER_M2 = 1000.0
_STC_C = 25.0
# The conditions that define the nominal operating cell temperature.
_NOCT_W_PER_M2 = 800.0
_NOCT_AIR_C = 20.0
# These ranges are wide enough for any weather. They catch other units, and codes for missing values such as -999.
_PLAUSIBLE_M_PER_S = (0.0, 120.0)
_PLAUSIBLE_W_PER_M2 = (-50.0, 2000.0)
_PLAUSIBLE_C = (-90.0, 70.0)

_ASSUMED_ARRIVALS = (1, 0.5, 0.5, 0.5, 0.5, 1, 2, 3, 5, 4, 3, 3, 4, 4, 4, 5, 8, 11, 12, 10, 7, 5, 4, 2)
"""Percent of arrivals in each hour from midnight. Assumed, not measured: most come home in the evening."""
_LOWEST_FIRST_SOC = 0.2
"""The vehicles start with a random state of charge between this and full."""
_RESERVE_SOC = 0.1
"""A vehicle charges if its trip would leave less than this in its battery."""
_WARM_UP_DAYS = 14
"""Simulated before the first time, so that the first charge levels leave no trace."""


def wind_output(
    speed_m_per_s: pd.Series,
    *,
    cut_in_m_per_s: float = 3.0,
    rated_m_per_s: float = 12.0,
    cut_out_m_per_s: float = 25.0,
) -> pd.Series:
    """Return a wind turbine's output per unit of its rating, on a linear power curve.

    Parameters
    ----------
    speed_m_per_s : pandas.Series
        Wind speed at hub height. Missing values stay missing. [m/s]
    cut_in_m_per_s, rated_m_per_s, cut_out_m_per_s : float
        Output rises from 0 at the first speed to 1 at the second, and is 0 from the third on. [m/s]

    Returns
    -------
    pandas.Series
        Named ``wind``, on the same index. [pu]
    """
    speeds = (cut_in_m_per_s, rated_m_per_s, cut_out_m_per_s)
    if not all(map(is_number, speeds)) or not 0 <= cut_in_m_per_s < rated_m_per_s < cut_out_m_per_s:
        raise InvalidInput(
            f"cut_in_m_per_s, rated_m_per_s and cut_out_m_per_s must ascend from 0 or more, but are {speeds}."
        )
    speed = _measured(speed_m_per_s, "speed_m_per_s", _PLAUSIBLE_M_PER_S)
    output = ((speed - cut_in_m_per_s) / (rated_m_per_s - cut_in_m_per_s)).clip(0, 1)
    return output.mask(speed >= cut_out_m_per_s, 0.0).rename("wind")


def pv_output(
    irradiance_w_per_m2: pd.Series,
    temperature_c: pd.Series | float = 20.0,
    *,
    noct_c: float = 45.0,
    power_change_per_k: float = -0.004,
) -> pd.Series:
    """Return a PV module's output per unit of its rating, corrected for the cell temperature.

    Parameters
    ----------
    irradiance_w_per_m2 : pandas.Series
        On the plane of the module. Missing values stay missing. [W/m²]
    temperature_c : pandas.Series or float
        Of the air; a Series needs the same index. [°C]
    noct_c : float
        Nominal operating cell temperature, from the data sheet. [°C]
    power_change_per_k : float
        Temperature coefficient of power; -0.004 is -0.4 % per kelvin. [1/K]

    Returns
    -------
    pandas.Series
        Named ``pv``, on the same index. It can exceed 1 in cold, bright weather; use ``.clip(upper=...)``
        for an inverter's limit. [pu]
    """
    faults = Faults()
    if not is_number(noct_c) or not _NOCT_AIR_C <= noct_c <= 100:
        faults.add("noct_c", None, f"must be between 20 and 100 °C, not {noct_c!r}.")
    if not is_number(power_change_per_k) or not -0.02 <= power_change_per_k <= 0:
        problem = f"must be between -0.02 and 0 (-0.004 is -0.4 % per kelvin), not {power_change_per_k!r}."
        faults.add("power_change_per_k", None, problem)
    faults.raise_any()
    irradiance = _measured(irradiance_w_per_m2, "irradiance_w_per_m2", _PLAUSIBLE_W_PER_M2).clip(lower=0)
    if is_number(temperature_c):
        temperature_c = pd.Series(temperature_c, irradiance.index)
    air = _measured(temperature_c, "temperature_c", _PLAUSIBLE_C)
    if not air.index.equals(irradiance.index):
        raise InvalidInput("temperature_c: must have the same index as irradiance_w_per_m2.")
    cell_c = air + (noct_c - _NOCT_AIR_C) / _NOCT_W_PER_M2 * irradiance
    output = irradiance / _STC_W_PER_M2 * (1 + power_change_per_k * (cell_c - _STC_C))
    return output.clip(lower=0).rename("pv")


def _measured(series: pd.Series, name: str, plausible: tuple[float, float]) -> pd.Series:
    """Return an argument as floats, or refuse it if a value lies outside the plausible range."""
    if not isinstance(series, pd.Series):
        raise InvalidInput(f"{name}: must be a pandas Series, not a {type(series).__name__}.")
    values = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    low, high = plausible
    wrong = np.flatnonzero(series.notna().to_numpy() & ~((values >= low) & (values <= high)))
    if len(wrong):
        raise InvalidInput(
            f"{name} {series.index[wrong[0]]}: must be a number between {low:g} and {high:g}, "
            f"not {series.iloc[wrong[0]]}. Check the unit, and mark missing values as NaN."
        )
    return pd.Series(values, series.index)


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
    arrival_weights = _as_array(_ASSUMED_ARRIVALS if arrivals is None else arrivals)
    if len(arrival_weights) != 24 or arrival_weights.min() < 0 or not arrival_weights.any():
        faults.add("arrivals", None, "must be 24 numbers of 0 or more, one for each hour, and not all 0.")
    batteries = _as_array(battery_kwh)
    chargers = _as_array(charger_kw)
    distances = _as_array(distance_km)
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

    step = time_step(index, "index")
    clock = index.tz_localize(None)
    start = clock.min().normalize() - _WARM_UP_DAYS * DAY
    rng = np.random.default_rng(int(seed))
    power_mw = _simulate_charging(
        rng,
        capacity_kwh=rng.choice(batteries, int(vehicles)),
        trips_kwh=trips_kwh,
        chargers_kw=chargers,
        arrival_shares=arrival_weights / arrival_weights.sum(),
        days=(clock.max() - start) // DAY + 1,
        steps_per_hour=HOUR // step,
    )
    demand = pd.Series(power_mw[((clock - start) // step).to_numpy()], index, name="ev")
    assumed = "The arrival times are assumed, not measured. Pass arrivals to replace them."
    demand.attrs["notes"] = [assumed] if arrivals is None else []
    return demand


def _simulate_charging(
    rng: np.random.Generator,
    capacity_kwh: np.ndarray,
    trips_kwh: np.ndarray,
    chargers_kw: np.ndarray,
    arrival_shares: np.ndarray,
    days: int,
    steps_per_hour: int,
) -> np.ndarray:
    """Return the fleet's mean MW in each step. `trips_kwh` has the energy of the shortest and the longest trip."""
    n_vehicles = len(capacity_kwh)
    stored_kwh = capacity_kwh * rng.uniform(_LOWEST_FIRST_SOC, 1, n_vehicles)
    changes_kw = np.zeros(days * 24 * steps_per_hour + 2)
    for day in range(days):
        trip_kwh = rng.uniform(trips_kwh[0], trips_kwh[1], n_vehicles)
        needed_kwh = trip_kwh + _RESERVE_SOC * capacity_kwh
        charging = np.flatnonzero(stored_kwh < needed_kwh)
        count = len(charging)
        target_kwh = needed_kwh[charging] + rng.random(count) * (capacity_kwh - needed_kwh)[charging]
        charged_kwh = target_kwh - stored_kwh[charging]
        stored_kwh[charging] += charged_kwh
        stored_kwh -= trip_kwh
        power_kw = rng.choice(chargers_kw, count)
        arrival_h = 24 * day + rng.choice(24, count, p=arrival_shares) + rng.random(count)
        _add_power_from(changes_kw, arrival_h * steps_per_hour, power_kw)
        _add_power_from(changes_kw, (arrival_h + charged_kwh / power_kw) * steps_per_hour, -power_kw)
    return np.cumsum(changes_kw).round(6).clip(0) / 1000


def _add_power_from(changes_kw: np.ndarray, when: np.ndarray, power_kw: np.ndarray) -> None:
    """Add power from these times on, given in steps; the step that holds a time gets its share."""
    step, fraction = np.divmod(np.minimum(when, len(changes_kw) - 2), 1)
    np.add.at(changes_kw, step.astype(int), power_kw * (1 - fraction))
    np.add.at(changes_kw, step.astype(int) + 1, power_kw * fraction)


def _as_array(values: Any) -> np.ndarray:
    """Return one or several finite numbers as an array, and anything else as an empty one."""
    items = np.atleast_1d(np.asarray(values, dtype=object))
    return items.astype(float) if items.ndim == 1 and all(map(is_number, items)) else np.zeros(0)
