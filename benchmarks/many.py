"""Twenty LV grids through plan_many: the same plans everywhere, and the time on one worker against two.

    python benchmarks/many.py [--grids 20]

A worker is a process that plans one grid at a time with the default options. `plan` uses a second thread
for parts of its work, so a lone worker may take more than one core; the column "cores" is the processor
time over the elapsed time. Where the system can pin processes, one more run holds the lone worker to one
core, as on a machine where each worker has a core to itself. Times include starting the workers, but not
compiling the search or starting the Dask cluster. Run this on an idle machine.
"""

from __future__ import annotations

import argparse
import os
import random
import sys
import time
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_expansion as ppe

Studies = dict[str, tuple[pp.pandapowerNet, ppe.Horizon]]

GRIDS = {
    "rural overhead": (pn.create_kerber_landnetz_freileitung_1, [2027, 2032, 2037]),
    "rural cable": (pn.create_kerber_landnetz_kabel_2, [2027, 2031, 2035, 2039]),
}
CABLE, CABLE_COST_PER_KM = "NAYY 4x150 SE", 90_000
TRANSFORMER_COSTS = {"0.25 MVA 10/0.4 kV": 9_000, "0.4 MVA 10/0.4 kV": 12_000, "0.63 MVA 10/0.4 kV": 16_000}


def make_studies(count: int) -> Studies:
    """Kerber grids whose households differ, with second cables and larger transformers on offer."""
    studies = {}
    for number in range(count):
        name, (create, years) = list(GRIDS.items())[number % len(GRIDS)]
        # pandapower draws the house connections of Kerber grids from the global generator.
        random.seed(number)
        net, draw = create(), np.random.default_rng(number)
        net.load["p_mw"] *= draw.uniform(0.8, 1.4, len(net.load))
        net.bus["min_vm_pu"] = 0.92
        mains = net.line[net.line.max_i_ka > 0.2]
        costs = mains.length_km * CABLE_COST_PER_KM * draw.uniform(0.8, 1.2, len(mains))
        ppe.create_candidate_line_upgrades(net, mains.index, CABLE, costs.to_numpy(), mode="add")
        old = net.trafo.iloc[0]
        for std_type, cost in TRANSFORMER_COSTS.items():
            ppe.create_candidate_trafo(net, old.hv_bus, old.lv_bus, std_type, cost, replaces=old.name)
        growth = draw.uniform(0.02, 0.04)
        horizon = ppe.Horizon(years, 2042, 0.05, load_growth=growth, loss_price_per_mwh=30)
        studies[f"{number + 1:02} {name}"] = (net, horizon)
    return studies


def measure(studies: Studies, **how: Any) -> tuple[dict[str, float], dict[Any, Any]]:
    """Return the figures of one run, and what each plan builds."""
    started, used = time.perf_counter(), sum(os.times()[:4])
    results = ppe.plan_many(studies, progress=False, **how)
    seconds, used = time.perf_counter() - started, sum(os.times()[:4]) - used
    plans = {}
    for name, result in results.items():
        if isinstance(result, Exception):
            sys.exit(f"{name}: {result}")
        plans[name] = result.investments[["year", "kind", "candidate", "units"]].to_numpy().tolist()
    figures = {
        "seconds": seconds,
        # The system reports the processor time only of processes that have ended.
        "cores": np.nan if "executor" in how else used / seconds,
        "s per plan": results.summary.seconds.mean(),
        "optimal": (results.summary.status == "optimal").sum(),
        "investments": sum(map(len, plans.values())),
    }
    return figures, plans


def main() -> None:
    from distributed import Client

    parser = argparse.ArgumentParser(description="Time plan_many on LV grids.")
    parser.add_argument("--grids", type=int, default=20)
    studies = make_studies(parser.parse_args().grids)
    ppe.plan(*next(iter(studies.values())), inplace=False, progress=False)

    runs = {"1 worker": measure(studies, workers=1), "2 workers": measure(studies, workers=2)}
    if hasattr(os, "sched_setaffinity"):
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(cores)})
        runs["1 worker on 1 core"] = measure(studies, workers=1)
        os.sched_setaffinity(0, cores)
    with Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as client:
        runs["2 Dask workers"] = measure(studies, executor=client)

    table = pd.DataFrame.from_dict({name: figures for name, (figures, _) in runs.items()}, orient="index")
    table["same plans"] = [plans == runs["1 worker"][1] for _, plans in runs.values()]
    print(f"{len(studies)} grids\n{table.round(2).to_string()}")
    for name in table.index[table.index.str.startswith("1 worker")]:
        print(
            f"2 workers are {table.seconds[name] / table.seconds['2 workers']:.2f} times as fast as {name}."
        )
    if not table["same plans"].all():
        sys.exit("The plans differ.")


if __name__ == "__main__":
    main()
