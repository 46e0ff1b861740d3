"""LV grids that get heat pumps, wallboxes and PV. The shares and the sizes are assumed."""

import numpy as np
import pandapower as pp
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


def adopt(net, seed=0, shares=SHARES):
    """Give random homes their devices, each from its year on, and return the horizon. Today's loads are diversified."""
    random, homes = np.random.default_rng(seed), net.load.bus.unique()
    homes = homes[net.bus.vn_kv[homes].to_numpy() < 1]
    net.load["simultaneity_group"] = None
    for device, by_year in shares.items():
        draws = random.random(len(homes))
        has = draws < max(by_year.values())
        years = np.array(list(by_year))[np.searchsorted(list(by_year.values()), draws[has], "right")]
        if device == "pv":
            table, added = "sgen", pp.create_sgens(net, homes[has], 0.0, sn_mva=MW[device], type="pv")
        else:
            table, added = (
                "load",
                pp.create_loads(net, homes[has], 0.0, name=device, simultaneity_group=device),
            )
        ppe.set_forecast(net, table, added, years, MW[device])
    years = list(shares["pv"])
    return ppe.Horizon(years, years[-1] + 1, 0.05, loss_price_per_mwh=80, scenarios=SCENARIOS, rules=RULES)
