"""Mending of time series, and their reduction to scenarios."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import empty_net

from pp_expansion import Horizon, InvalidInput
from pp_expansion.prepare.scenarios import scenarios_from_series
from pp_expansion.prepare.scenarios.series import clean_series

METHODS = ["kmeans", "levels", "days"]


def year(seed=0, start="2023-01-01", days=365, per_hour=1, tz=None):
    rng = np.random.default_rng(seed)
    index = pd.date_range(start, periods=days * 24 * per_hour, freq=f"{60 // per_hour}min", tz=tz)
    sun = np.sin((index.hour.to_numpy() - 6) / 12 * np.pi).clip(0).round(9)
    winter = np.cos(index.dayofyear.to_numpy() / 365 * 2 * np.pi)
    clouds, gusts = rng.random((2, days)).repeat(24 * per_hour, axis=1)
    load = 0.5 + 0.2 * sun + 0.1 * winter + 0.1 * rng.random(len(index))
    columns = {"load": load, "pv": sun * clouds * (0.7 - 0.3 * winter), "wind": (1.3 * gusts**2).clip(0, 1)}
    return pd.DataFrame(columns | {"price": 2 * load - gusts}, index)


def feeder():
    net = empty_net()
    buses = pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines(net, buses[:2], buses[1:], 4, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, buses[1], 3, 1)
    pp.create_sgen(net, buses[2], 5, type="PV")
    pp.create_sgen(net, buses[2], 1, type="WP", scaling=0.5)
    pp.create_sgen(net, buses[2], 90, type="WP", in_service=False)
    return net


def net_load(table):
    return 3 * table["load"] - 5 * table["pv"] - 0.5 * table["wind"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_energy_hours_and_extremes_are_kept(method, seed):
    rng = np.random.default_rng(seed)
    per_hour, n = [1, 4][seed % 2], [1, 2, 3, 7, 20, 50][seed]
    start = pd.Timestamp("2023-01-01") + pd.Timedelta(hours=int(rng.integers(8000)))
    series = year(seed, start, per_hour=per_hour, tz=[None, "UTC", "Europe/Berlin"][seed % 3])
    table = scenarios_from_series(series, n, method, net=feeder(), seed=seed)

    Horizon([2030], 2031, 0.05, scenarios=table)
    assert table["hours"].sum() == pytest.approx(8760)
    assert (table["hours"] > 0).sum() <= n * (24 if method == "days" else 1)
    np.testing.assert_allclose(table["hours"] @ table[series.columns], series.sum() / per_hour, rtol=1e-10)
    assert table["load"].max() == series["load"].max()
    assert net_load(table).max() == pytest.approx(net_load(series).max())
    assert net_load(table).min() == pytest.approx(net_load(series).min())
    assert (table[series.columns] >= series.min()).all(axis=None)
    assert (table[series.columns] <= series.max()).all(axis=None)


@pytest.mark.parametrize("method", METHODS)
def test_correlations_and_squared_flows_are_kept(method):
    series = year()
    table = scenarios_from_series(series, method=method, net=feeder())
    covariance = np.cov(table[series.columns].T, aweights=table["hours"], ddof=0)
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(covariance / np.outer(spread, spread), series.corr(), atol=0.03)
    assert table["hours"] @ net_load(table) ** 2 == pytest.approx((net_load(series) ** 2).sum(), rel=0.005)


def test_extremes_without_a_net_are_real_steps():
    series = year()
    table = scenarios_from_series(series)
    for label, time in table.attrs["extremes"].items():
        assert table.at[label, "hours"] == 0
        assert table.loc[label, series.columns].tolist() == series.loc[time].tolist()
    assert table[["load", "pv", "wind"]].max().equals(series[["load", "pv", "wind"]].max())


def test_kmeans_keeps_each_season_and_dark_nights():
    series = year()
    series.loc[(series.index.hour < 7) | (series.index.hour > 18), "pv"] = 0
    table = scenarios_from_series(series)
    summer = table[table["block"] == "apr_sep"]
    assert summer["hours"].sum() == pytest.approx(183 * 24)
    assert summer["hours"] @ summer["pv"] == pytest.approx(series.loc["2023-04":"2023-09", "pv"].sum())
    assert not table.filter(like="night", axis=0)["pv"].any()
    assert table.equals(scenarios_from_series(series))


def test_levels_have_the_hours_in_which_they_occur_together():
    index = pd.date_range("2023", periods=8760, freq="h")
    series = pd.DataFrame(np.tile([[1, 0], [1, 1], [0.5, 1], [0.5, 1]], (2190, 1)), index, ["load", "wind"])
    table = scenarios_from_series(series, 9, "levels").query("hours > 0")
    assert table[["load", "wind", "hours"]].to_numpy().tolist() == [
        [1, 1, 2190],
        [1, 0, 2190],
        [0.5, 1, 4380],
    ]


def test_days_recover_weekdays_and_weekends_in_order():
    index = pd.date_range("2023-01-01 05:00", periods=8760, freq="h")
    load = np.where(index.dayofweek < 5, 1, 0.5) * (index.hour.to_numpy() + 1) / 24
    load[-5:] /= 2  # these hours complete the first day, a Sunday
    table = scenarios_from_series(pd.DataFrame({"load": load}, index), 5, "days").query("hours > 0")
    assert table["day"].tolist() == ["day_1"] * 24 + ["day_2"] * 24
    np.testing.assert_allclose(table["load"], np.r_[1:25, np.arange(1, 25) / 2] / 24)
    np.testing.assert_allclose(table["hours"], [260] * 24 + [105] * 24)


def test_extreme_days_are_real_days():
    series = year(per_hour=4)
    day = scenarios_from_series(series, 2, "days", net=feeder()).query("day == 'min_net_load'")
    np.testing.assert_array_equal(day["pv"], series.loc[str(net_load(series).idxmin().date()), "pv"])
    assert day["duration_h"].sum() == 24


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("columns", [{"load": 0.7}, {"load": 0.0, "pv": 0.0}, {"price": 0.7}])
def test_a_constant_series_is_one_scenario(method, columns):
    table = scenarios_from_series(pd.DataFrame(columns, year().index), method=method)
    assert len(table[list(columns)].drop_duplicates()) == 1
    assert table["hours"].sum() == pytest.approx(8760)


@pytest.mark.filterwarnings("error")
def test_a_leap_year_keeps_its_hours():
    table = scenarios_from_series(year(start="2024", days=366, tz="Europe/Berlin"), 4)
    assert table["hours"].sum() == pytest.approx(8784)
    assert "leap year" in table.attrs["notes"][0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("days", [1, 30, 730])
def test_other_lengths_are_weighted_to_a_year(days, method):
    series = year(days=days)
    with pytest.warns(UserWarning, match=f"covers {days} days"):
        table = scenarios_from_series(series, method=method)
    assert table["hours"] @ table["load"] == pytest.approx(8760 * series["load"].mean())


def test_clock_changes_without_a_time_zone_are_mended():
    series = year(tz="Europe/Berlin").tz_localize(None)
    frame, step_h, notes = clean_series(series)
    assert frame.index.equals(year().index) and step_h == 1
    spring, autumn = "2023-03-26 0{}:00".format, "2023-10-29 02:00"
    assert frame.at[spring(2), "load"] == pytest.approx(series["load"][[spring(1), spring(3)]].mean())
    assert frame.at[autumn, "load"] == pytest.approx(series.loc[autumn, "load"].mean())
    assert len(notes) == 2 and autumn in notes[0] and spring(2) in notes[1]


def test_order_copies_gaps_and_noise_are_mended():
    true = year(per_hour=4)
    series = true.copy()
    series.loc["2023-05-10":"2023-05-11", "load"] = np.nan
    series.loc["2023-01-01 00:00", "pv"] = -0.001
    series = pd.concat([series, series.iloc[[500]]]).sample(frac=1, random_state=0)
    before = series.copy()
    frame, step_h, notes = clean_series(series)
    true.loc["2023-05-10":"2023-05-11", "load"] = true.loc["2023-05-03":"2023-05-04", "load"].to_numpy()
    pd.testing.assert_frame_equal(frame, true)
    assert step_h == 0.25 and len(notes) == 4 and series.equals(before)


def changed(rows, value):
    series = year().astype(object)
    series.loc[rows, "load"] = value
    return series


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: changed("2023-02-01 10:00", "n/a"), 'series 2023-02-01 10:00:00: load .* not "n/a"'),
        (lambda: changed("2023-02-01 10:00", np.inf), "2023-02-01 10:00:00: load must be a number"),
        (lambda: changed("2023-02-01 10:00", -999), "2023-02-01 10:00:00: load must not be negative"),
        (lambda: changed("2023-02", np.nan), "2023-02-01 00:00:00: load is missing from here for 28 days"),
        (lambda: changed(np.arange(8760) % 2 == 0, np.nan), "load is missing here and in 50 %"),
        (lambda: pd.concat([year(), year(1).iloc[[12]]]), "12:00:00: this time occurs more than once"),
        (lambda: pd.concat([year(), year().iloc[:1].shift(freq="7min")]), "00:07:00: this time lies between"),
        (lambda: year().reset_index(drop=True), "DatetimeIndex"),
        (lambda: year().resample("D").mean(), "time step"),
        (lambda: year().iloc[:5], "whole day"),
        (lambda: year().assign(hours=1), '"hours" is not a factor'),
        (lambda: [1, 2], "must be a DataFrame"),
    ],
)
def test_what_cannot_be_mended_is_refused(make, message):
    with pytest.raises(InvalidInput, match=message):
        scenarios_from_series(make())


def test_all_faulty_arguments_are_listed():
    with pytest.raises(InvalidInput, match='Did you mean "kmeans"') as error:
        scenarios_from_series(year(), 0, "k-means", net="grid", seed=-1)
    assert len(error.value.faults) == 4
