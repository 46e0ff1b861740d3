"""The thesis's studies of uncertainty, on networks/sask138 and networks/sask24_day."""

from pathlib import Path

import pp_expansion as ppe

NETWORKS = Path(__file__).parents[1] / "networks"
RISK = 0.05
WIND_SHARE = 0.45
MOMENTS = {
    "load": {"mean": (0.95, 1.05), "std": 0.02**0.5},
    "wind": {
        "mean": (0.3 / WIND_SHARE, 0.5 / WIND_SHARE),
        "std": 0.08**0.5 / WIND_SHARE,
        "max": 1 / WIND_SHARE,
    },
}
"""Section 3.5.1, with the upper ends of its variances. Wind is a multiple of the studies' constant share."""
DEVIATIONS = {"load": 0.1, "wind": 0.3, "price": 0.2}
"""Assumed: the thesis only plots its own."""
METERED_BUSES = (1, 3, 7, 12, 15, 22, 27, 30, 38, 49, 54, 60, 66, 75, 83, 91, 102, 109, 114, 125, 132)
METER_COST_PER_MW = 400 / 0.01
"""Tables 5.3 and 5.5: $400 a meter, and a customer per 10 kW."""


def with_chance_constraints(name, risk=0.1):
    net, horizon = ppe.read_study(NETWORKS / name)
    return net, ppe.with_risk(horizon, MOMENTS, risk, per_bus=True)


def robust(horizon):
    budget, hours = ppe.budget_for(DEVIATIONS, RISK), ppe.budget_for(24, RISK)
    return ppe.with_robustness(horizon, DEVIATIONS, budget, price_hours=hours)


def sask138_day():
    """Section 5.4.3, with the assumed day, the plants and the stages of five years of sask24_day."""
    (net, yearly), (like, horizon) = (ppe.read_study(NETWORKS / name) for name in ("sask138", "sask24_day"))
    for table, column in (("expansion_forecast", "year"), ("candidate_dg", "earliest_year")):
        net[table][column] = net[table][column].replace(yearly.years[1], horizon.years[1])
    net.candidate_dg["availability"] = 1.0
    forecasts = net.expansion_forecast.set_index("element_index").p_mw
    peak_mw = net.load.p_mw.combine(forecasts, max, 0).set_axis(net.load.bus)
    first_year = {
        bus: horizon.years[int(p_mw == 0)] for bus, p_mw in zip(net.load.bus, net.load.p_mw, strict=True)
    }

    plants = like.candidate_storage[like.candidate_storage.bus == 1]
    plants = plants.drop(columns=["bus", "name", "group", "earliest_year", "anchor"]).to_dict("list")
    for bus in net.candidate_dg.bus.unique():
        cells = {"group": f"Storage at bus {bus}", "earliest_year": first_year[bus]}
        ppe.create_candidate_storages(net, bus, **plants, **cells)
    for bus in METERED_BUSES:
        costs = [share * peak_mw[bus] * METER_COST_PER_MW for share in (0.4, 0.6)]
        ppe.create_candidate_demand_responses(net, bus, [0.4, 0.6], costs, earliest_year=first_year[bus])
    return net, horizon


def robust_sask138_day():
    net, horizon = sask138_day()
    return net, robust(horizon)
