"""N-1 plans for three MV grids with generated candidates, over three stages: cost, gap and time.

    python benchmarks/security.py [--seconds 20 120] [--grids mv_oberrhein]

Run this on an idle machine.
"""

from __future__ import annotations

import argparse
import time

import pandapower as pp
from studies import secured

import pp_expansion as ppe

GRIDS = ("mv_oberrhein", "1-MV-urban--2-sw", "1-MV-semiurb--2-sw")


def measure(net: pp.pandapowerNet, horizon: ppe.Horizon, seconds: float) -> str:
    start = time.perf_counter()
    result = ppe.plan(net, horizon, time_limit_s=seconds, gap=0.05, inplace=False, progress=False)
    took, first = time.perf_counter() - start, result.history.dropna(subset="cost").seconds.min()
    outages = (result.restorations.action == "fail").sum()
    gap = "none" if result.gap is None else f"{100 * result.gap:.0f} %"
    return f"{outages} | {seconds:g} s | {first:.0f} s | {took:.0f} s | {result.cost:,.0f} | {gap}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, nargs="+", default=[20, 120], help="time limits")
    parser.add_argument("--grids", nargs="+", default=GRIDS, help="mv_oberrhein or SimBench codes")
    arguments = parser.parse_args()
    print("| grid | outages | limit | first | took | cost | proven gap |\n" + "|---" * 7 + "|")
    for name in arguments.grids:
        study = secured(name)
        for seconds in arguments.seconds:
            print(f"| {name} | {measure(*study, seconds)} |", flush=True)


if __name__ == "__main__":
    main()
