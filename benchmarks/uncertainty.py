"""Risk, robustness and the replay of a year, measured. Run it alone: python benchmarks/uncertainty.py

An argument of "risk", "budget" or "year" runs that part only. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import itertools
import math
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import simbench
from thesis import MOMENTS, WIND_SHARE

import pp_expansion as ppe
from pp_expansion.analysis.assessment import assess
from pp_expansion.files.study import read_study
from pp_expansion.prepare.candidates import generate_candidates
from pp_expansion.prepare.uncertainty import violation_bound, with_risk, with_robustness

STUDY = Path(__file__).parents[1] / "networks" / "sask24"
SECONDS, SAMPLES, RISK = 6, 10_000, 0.05
DEVIATIONS = {"load": 0.2, "wind": 0.5, "price": 0.1}
GRID = "1-MV-rural--2-sw"


def distributions() -> dict[str, pd.DataFrame]:
    """Draws at the hardest allowed moments: load of mean 1.05 and variance 0.02, wind of 0.3 and 0.08."""
    random = np.random.default_rng(0)

    def two_point(p: float) -> np.ndarray:
        high = random.permutation(SAMPLES) < round(p * SAMPLES)
        return np.where(high, math.sqrt((1 - p) / p), -math.sqrt(p / (1 - p)))

    size = 0.3 * 0.7 / 0.08 - 1
    beta = random.beta(0.3 * size, 0.7 * size, SAMPLES)
    standard = {
        "normal": random.standard_normal(SAMPLES),
        "skewed": random.exponential(size=SAMPLES) - 1,
        "two-point 10 %": two_point(0.1),
        "two-point 4.5 %": two_point(0.045),
    }
    draws = {}
    for name, load in standard.items():
        wind = beta
        if name.startswith("two-point"):  # and no wind whenever the load is high
            blowing = 0.3**2 / (0.3**2 + 0.08)
            rank = np.lexsort((random.random(SAMPLES), load)).argsort()
            wind = (rank < round(blowing * SAMPLES)) * 0.3 / blowing
        draws[name] = pd.DataFrame({"load": 1.05 + math.sqrt(0.02) * load, "wind": wind / WIND_SHARE})
    return draws


def search(net: object, horizon: ppe.Horizon, seed: int = 0) -> ppe.Result:
    """The widest margin needs nearly all the capacity on offer, so a short search can find no plan."""
    options = {"method": "tabu", "time_limit_s": SECONDS, "inplace": False, "progress": False}
    try:
        return ppe.plan(net, horizon, seed=seed, **options)
    except ppe.NoPlanFound:
        if seed == 3:
            raise
        print(f"No plan with seed {seed} in {SECONDS} s; trying the next seed.")
        return search(net, horizon, seed + 1)


def rises(results: list[ppe.Result]) -> bool:
    return all(later.cost >= earlier.cost * (1 - 1e-6) for earlier, later in itertools.pairwise(results))


def show(title: str, rows: dict[str, dict[str, str]]) -> None:
    print(f"\n{title}\n{pd.DataFrame.from_dict(rows, orient='index').fillna('').to_string()}", flush=True)


def priced(result: ppe.Result) -> dict[str, str]:
    return {"cost": f"{result.cost:,.0f}", "investment": f"{result.costs.investment.sum():,.0f}"}


def risk() -> dict[str, bool]:
    net, horizon = read_study(STUDY)
    horizons = {
        "deterministic": horizon,
        "gaussian 5 %": with_risk(horizon, MOMENTS, RISK, "gaussian"),
        "any 20 %": with_risk(horizon, MOMENTS, 0.2),
        "any 10 %": with_risk(horizon, MOMENTS, 0.1),
        "any 5 %": with_risk(horizon, MOMENTS, RISK),
    }
    results = {name: search(net, horizon) for name, horizon in horizons.items()}
    rows, worst = {name: priced(result) for name, result in results.items()}, {}
    for name in ("deterministic", "gaussian 5 %", "any 5 %"):
        found = {
            shape: assess(results[name], samples=samples, time_limit_s=2, progress=False).probability
            for shape, samples in distributions().items()
        }
        rows[name] |= {shape: f"{probability:.2%}" for shape, probability in found.items()}
        worst[name] = max(found.values())
    show(f"sask24: cost, and share of {SAMPLES:,} samples that break a limit in the worse year", rows)
    return {
        "at most 5 % of the samples break a limit": worst["any 5 %"] <= RISK,
        "cost does not fall with the risk": rises([r for name, r in results.items() if "gauss" not in name]),
    }


def budget() -> dict[str, bool]:
    net, horizon = read_study(STUDY)
    budgets = (0, 0.5, 1, 2)
    horizons = [with_robustness(horizon, DEVIATIONS, size) for size in budgets]
    results = [search(net, horizon) for horizon in horizons]
    rows = {
        f"budget {size:g}": priced(result) | {"bound per limit": f"{violation_bound(DEVIATIONS, size):.1%}"}
        for size, result in zip(budgets, results, strict=True)
    }
    show(f"sask24 with deviations of {DEVIATIONS}", rows)
    return {
        "a budget of 0 changes nothing": horizons[0] == horizon,
        "cost does not fall as the budget rises": rises(results),
    }


def year() -> dict[str, bool]:
    net = simbench.get_simbench_net(GRID)
    series, started = ppe.simbench_series(net), time.monotonic()
    scenarios = ppe.scenarios_from_series(series, net=net)
    horizon = ppe.Horizon([2030], 2040, 0.05, 0.02, 0.02, loss_price_per_mwh=80, scenarios=scenarios)
    generate_candidates(net, horizon)

    result = ppe.plan(net, horizon, series=series, inplace=False, progress=False)
    planned = time.monotonic()
    found = assess(result, series, progress=False)
    planning_s, replay_s = planned - started, time.monotonic() - planned
    print(f"\n{GRID}, {len(series):,} steps: planned in {planning_s:.0f} s, replayed in {replay_s:.1f} s")
    note = next(note for note in result.notes if "series" in note)
    print(f"Cost {result.cost:,.0f} with {len(result.investments)} investments. {note}\n{found}")
    return {
        "the year is planned within 5 minutes": planning_s <= 300,
        "the year has no violation": found.violations.empty and bool(found.validation["valid"].all()),
        "the loss cost is within 2 %": abs(found.operating_cost / found.planned_cost - 1) <= 0.02,
        "the replay takes at most 5 s a year": replay_s <= 5 * (horizon.end_year - horizon.years[0]),
    }


def main() -> int:
    parts = {"risk": risk, "budget": budget, "year": year}
    targets = {name: met for part in sys.argv[1:] or parts for name, met in parts[part]().items()}
    print("", *(f"{'met   ' if met else 'MISSED'} {name}" for name, met in targets.items()), sep="\n")
    return int(not all(targets.values()))


if __name__ == "__main__":
    sys.exit(main())
