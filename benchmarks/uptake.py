"""An MV grid's development plan with heat pumps, wallboxes and PV. All shares, factors and prices are assumed."""

import pandas as pd
import simbench

import pp_expansion as ppe

GRID = "1-MV-semiurb--0-sw"
MW_PER_HOME = 0.0025
SHARES = {
    "heat_pump": {2030: 0.12, 2042: 0.45},
    "wallbox": {2030: 0.15, 2042: 0.5},
    "pv": {2030: 0.08, 2042: 0.25},
}
DIVERSIFIED_MW = {"heat_pump": 0.003, "wallbox": 0.0022}
SCENARIOS = pd.DataFrame.from_dict(
    {
        "winter": (0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 1.035),
        "feed-in": (0, 0.15, 0.0, 0.0, 0.85, 0.85, 0.85, 1.015),
        "busy": (2000, 0.55, 0.4, 0.3, 0.05, 0.25, 0.1, 1.025),
        "rest": (6760, 0.3, 0.1, 0.1, 0.12, 0.2, 0.15, 1.025),
    },
    orient="index",
    columns=["hours", "load", "heat_pump", "wallbox", "pv", "wind", "sgen", "source_vm_pu"],
)
EMERGENCY = ppe.NMinus1(max_loading_percent=110, min_vm_pu=0.92, max_vm_pu=1.09)


def dearer_catalogue():
    """An operator who digs at a higher price, and does not stock the two largest cables."""
    catalogue = ppe.default_catalogue().query("name not in ('LV cable 300 Al', '20 kV cable 500 Al')").copy()
    lines = catalogue.element == "line"
    catalogue["cost"] *= lines.map({True: 1.6, False: 1.4})
    catalogue.loc[lines, "job_cost"] *= 2.5
    catalogue.loc[lines, "trench_share"] = 0.75
    return catalogue


def uptake(n_minus_1=False):
    net = simbench.get_simbench_net(GRID)
    del net["profiles"], net["loadcases"]
    in_lv_grids = net.load[net.load.profile.str.startswith("lv_")]
    homes = (in_lv_grids.groupby("bus").p_mw.sum() / MW_PER_HOME).round().astype(int)
    horizon = ppe.Horizon(
        [2027, 2030, 2034, 2038],
        2043,
        0.05,
        loss_price_per_mwh=90,
        switching_cost=2000,
        scenarios=SCENARIOS,
        rules=ppe.Rules(max_voltage_rise_percent={"mv": 4.0}, n_minus_1=n_minus_1 and EMERGENCY),
    )
    ppe.add_adoption(net, horizon, SHARES, buses=homes.to_dict(), p_mw=DIVERSIFIED_MW, seed=1)
    if n_minus_1:
        net.load["needs_backup"] = ppe.can_be_backed_up(net, horizon, candidates=[])
    ppe.generate_candidates(net, horizon, dearer_catalogue())
    return net, horizon
