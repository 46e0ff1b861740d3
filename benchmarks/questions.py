"""Hosting capacity against bisection in runpp, and a connection request against two full plans.

    python benchmarks/questions.py [hosting] [connection]

Run this on an idle machine.
"""

from __future__ import annotations

import copy
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench

import pp_expansion as ppe

GRIDS = ("mv_oberrhein", "lv_schutterwald", "1-MV-rural--2-sw")
BUSES_COMPARED, HALVINGS = 15, 16
ONE_YEAR = ppe.Horizon([2030], 2031, 0.05)
LEVELS = pd.DataFrame({"hours": [300, 4400, 4060], "load": [1.0, 0.6, 0.35]})
"""Assumed."""
REQUEST = {"position": (7.87, 48.41), "load_mw": 6, "year": 2029}
FULL_PLAN_S = 60


def broken(net: pp.pandapowerNet) -> np.ndarray:
    """Return which limits runpp finds broken: all of them if it does not converge."""
    try:
        pp.runpp(net)
    except pp.LoadflowNotConverged:
        return np.ones(1, bool)
    band = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).fillna({"min_vm_pu": 0.9, "max_vm_pu": 1.1})
    loadings = [
        net[f"res_{table}"].loading_percent > net[table].get("max_loading_percent", 100)
        for table in ("line", "trafo")
    ]
    return np.concatenate([net.res_bus.vm_pu < band.min_vm_pu, net.res_bus.vm_pu > band.max_vm_pu, *loadings])


def bisect(net: pp.pandapowerNet, table: str, bus: int) -> float:
    """Return the most MW at which no limit breaks that holds today."""
    net, before = copy.deepcopy(net), broken(net)
    index = pp.create_load(net, bus, 0.0) if table == "load" else pp.create_sgen(net, bus, 0.0)

    def fits(p_mw: float) -> bool:
        net[table].loc[index, "p_mw"] = p_mw
        return not (broken(net) & ~before).any()

    low, high = 0.0, 1e-3
    while fits(high):
        low, high = high, 2 * high
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


def hosting() -> None:
    print("| grid | buses | time | figures compared | largest difference |\n|---|---|---|---|---|")
    for name in GRIDS:
        net = simbench.get_simbench_net(name) if name.startswith("1-") else getattr(pn, name)()
        ppe.hosting_capacity(net, ONE_YEAR, buses=[net.load.bus.iloc[0]], progress=False)  # compiles
        start = time.perf_counter()
        room = ppe.hosting_capacity(net, ONE_YEAR, 2030, progress=False)
        seconds, differences = time.perf_counter() - start, []
        for table, column in (("sgen", "generation_mw"), ("load", "load_mw")):
            mw = room[column][np.isfinite(room[column]) & (room[column] > 0)]
            for bus, p_mw in mw.sample(min(BUSES_COMPARED, len(mw)), random_state=0).items():
                differences.append(p_mw / bisect(net, table, bus) - 1)
        worst = max(differences, key=abs)
        print(f"| {name} | {len(net.bus):,} | {seconds:.1f} s | {len(differences)} | {100 * worst:+.2f} % |")


def full_plan_cost(net: pp.pandapowerNet, horizon: ppe.Horizon, bus: int | None) -> float:
    net = copy.deepcopy(net)
    if bus is not None:
        ppe.set_forecast(net, "load", pp.create_load(net, bus, 0.0), REQUEST["year"], REQUEST["load_mw"])
    ppe.generate_candidates(net, horizon)
    return ppe.plan(net, horizon, method="tabu", time_limit_s=FULL_PLAN_S, progress=False).cost


def connection() -> None:
    net, years = pn.mv_oberrhein(), [2027, 2032, 2037]
    horizon = ppe.Horizon(
        years, 2042, 0.05, 0.02, loss_price_per_mwh=80, scenarios=LEVELS, switching_cost=2000
    )
    without = full_plan_cost(net, horizon, None)
    ppe.hosting_capacity(net, horizon, years[0], [0], progress=False)  # compiles
    start = time.perf_counter()
    options = ppe.connection_options(net, horizon, **REQUEST, progress=False)
    print(f"\nAnswered in {time.perf_counter() - start:.0f} s. The plan without it costs {without:,.0f}.\n")
    print("| bus | km | room | added present cost, without the cable | the same by two full plans |")
    print("|---|---|---|---|---|")
    life_left = 1 - (horizon.end_year - REQUEST["year"]) / 40
    cable_factor = 1.05 ** (years[0] - REQUEST["year"]) - life_left * 1.05 ** (years[0] - horizon.end_year)
    for row in options.itertuples():
        added, full = (
            row.present_cost - cable_factor * row.connection_cost,
            full_plan_cost(net, horizon, row.Index),
        )
        print(
            f"| {row.Index} | {row.length_km:.1f} | {row.room_mw:.1f} MW | {added:,.0f} | {full - without:,.0f} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("hosting", "connection"):
        {"hosting": hosting, "connection": connection}[name]()
