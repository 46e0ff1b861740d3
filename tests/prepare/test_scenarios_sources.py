"""Wind, PV and electric vehicles."""

import numpy as np
import pandas as pd
import pytest

from pp_expansion import InvalidInput
from pp_expansion.prepare.scenarios import ev_fleet_demand, pv_output, wind_output

YEAR = pd.date_range("2023", periods=8760, freq="h")


def test_wind_follows_the_power_curve():
    speed = pd.Series([0, 3, 7.5, 12, 24.9, 25, np.nan], list("abcdefg"))
    expected = pd.Series([0, 0, 0.5, 1, 1, 0, np.nan], speed.index, name="wind")
    pd.testing.assert_series_equal(wind_output(speed), expected)


def test_pv_meets_its_data_sheet():
    # The cell is at 25 °C in the first row, and at its nominal 45 °C in the second.
    output = pv_output(pd.Series([1000, 800, -2, np.nan]), pd.Series([-6.25, 20, 5, 5]))
    np.testing.assert_allclose(output, [1, 0.8 * (1 - 0.004 * 20), 0, np.nan])


def test_the_fleet_charges_what_it_drives():
    demand = ev_fleet_demand(YEAR, 300)
    assert demand.sum() == pytest.approx(300 * 365 * 105 * 0.18 / 1000, rel=0.01)
    assert demand.min() >= 0 and 17 <= demand.groupby(YEAR.hour).mean().idxmax() <= 20
    assert "assumed" in demand.attrs["notes"][0]
    assert demand.equals(ev_fleet_demand(YEAR, 300))
    assert not demand.equals(ev_fleet_demand(YEAR, 300, seed=1))


def test_charging_follows_the_arrivals_on_the_local_clock():
    index = pd.date_range("2023-03-01", "2023-04-30", freq="15min", tz="Europe/Berlin")
    demand = ev_fleet_demand(index, 50, arrivals=[0] * 23 + [1], charger_kw=150)
    assert set(index.hour[demand > 0]) == {23, 0}
    assert demand.max() <= 50 * 0.150 and demand.attrs["notes"] == []


def test_quarter_hours_average_to_the_hours():
    quarters = ev_fleet_demand(pd.date_range("2023", periods=960, freq="15min"), 40)
    np.testing.assert_allclose(quarters.resample("h").mean(), ev_fleet_demand(YEAR[:240], 40), atol=1e-8)
    assert not ev_fleet_demand(YEAR[:48], 0).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wind_output(pd.Series([4, -999])), "speed_m_per_s 1: "),
        (lambda: wind_output(pd.Series([4]), rated_m_per_s=2), "must ascend"),
        (lambda: wind_output([4]), "Series"),
        (lambda: pv_output(pd.Series([500]), 293.0), "temperature_c 0: "),
        (lambda: pv_output(pd.Series([500]), pd.Series([5], [7])), "same index"),
        (lambda: pv_output(pd.Series([500]), power_change_per_k=-0.4), "power_change_per_k"),
        (lambda: ev_fleet_demand(2023, 10), "DatetimeIndex"),
        (lambda: ev_fleet_demand(YEAR, 2.5), "vehicles"),
        (lambda: ev_fleet_demand(YEAR, 10, arrivals=[1, 2]), "24 numbers"),
        (lambda: ev_fleet_demand(YEAR, 10, charger_kw="fast"), "charger_kw"),
        (lambda: ev_fleet_demand(YEAR, 10, battery_kwh=20), "smallest battery_kwh"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InvalidInput, match=message):
        call()
