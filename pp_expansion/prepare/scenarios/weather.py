"""Output of wind turbines and PV modules from the weather (de Lima et al., IEEE Access, 2022)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput
from pp_expansion.core.scalars import is_number

_STC_W_PER_M2, _STC_C = 1000.0, 25.0  # standard test conditions, at which a module is rated
_NOCT_W_PER_M2, _NOCT_AIR_C = 800.0, 20.0  # the conditions that define the nominal cell temperature
# Wide enough for any weather; they catch other units and codes for missing values, such as -999.
_SPEEDS, _IRRADIANCES, _TEMPERATURES = (0.0, 120.0), (-50.0, 2000.0), (-90.0, 70.0)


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
    speed = _measured(speed_m_per_s, "speed_m_per_s", _SPEEDS)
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
    irradiance = _measured(irradiance_w_per_m2, "irradiance_w_per_m2", _IRRADIANCES).clip(lower=0)
    if is_number(temperature_c):
        temperature_c = pd.Series(temperature_c, irradiance.index)
    air = _measured(temperature_c, "temperature_c", _TEMPERATURES)
    if not air.index.equals(irradiance.index):
        raise InvalidInput("temperature_c: must have the same index as irradiance_w_per_m2.")
    cell = air + (noct_c - _NOCT_AIR_C) / _NOCT_W_PER_M2 * irradiance
    output = irradiance / _STC_W_PER_M2 * (1 + power_change_per_k * (cell - _STC_C))
    return output.clip(lower=0).rename("pv")


def _measured(series: pd.Series, name: str, plausible: tuple[float, float]) -> pd.Series:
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
