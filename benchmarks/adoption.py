"""LV grids that get heat pumps, wallboxes and PV. The shares and the sizes are assumed."""

import numpy as np
import pandas as pd

import pp_expansion as ppe

SHARES = {
    "heat_pump": {2027: 0.15, 2031: 0.35, 2035: 0.55},
    "wallbox": {2027: 0.10, 2031: 0.30, 2035: 0.55},
    "pv": {2027: 0.15, 2031: 0.30, 2035: 0.45},
}
"""Of the homes, by year."""
MW = {"heat_pump": 0.004, "wallbox": 0.011, "pv": 0.010}
RULES = ppe.Rules(max_voltage_rise_percent=3, simultaneity={"heat_pump": 0.8, "wallbox": 0.2})
SCENARIOS = pd.DataFrame(
    {"hours": [0, 0, 3000], "load": [1.0, 0.1, 0.4], "pv": [0.0, 0.85, 0.1]},
    ["load case", "feed-in case", "mean"],
)


def adopt(net, seed=0):
    """Give homes their devices on top of today's, and return the horizon. Today's loads are diversified."""
    stages, homes = list(SHARES["pv"]), net.load.bus.unique()
    homes = homes[net.bus.vn_kv[homes].to_numpy() < 1]
    horizon = ppe.Horizon(
        stages, stages[-1] + 1, 0.05, loss_price_per_mwh=80, scenarios=SCENARIOS, rules=RULES
    )
    shares = local_shares(len(homes), seed).reindex(range(stages[0], horizon.end_year)).ffill()
    ppe.add_adoption(net, horizon, shares, seed=seed, p_mw=MW, buses=homes, count_existing=False)
    return horizon


def local_shares(homes, seed):
    """The shares that so many homes reach if each decides alone. They hold until the next stage."""
    random = np.random.default_rng(seed)
    lots = {device: random.random(homes) for device in SHARES}
    return pd.DataFrame(
        {
            device: {year: np.mean(lots[device] < share) for year, share in by_year.items()}
            for device, by_year in SHARES.items()
        }
    )
