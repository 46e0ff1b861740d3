"""N-1 plans for five MV grids with generated candidates: how soon they come, how the seeds differ, and their gap.

    python benchmarks/security.py [--seeds 3] [STUDY ...]

Seed 0 runs for the longer limit. Its cost at the shorter one is read from its history. Run this on an idle machine.
"""

import argparse

from studies import STUDIES

import pp_expansion as ppe

NAMES = ("uptake_n1", "rural_n1", *(name for name in STUDIES if name.startswith("n_minus_1:")))
SETTLING_S, PROVING_S = 60, 120
COLUMNS = (
    "study",
    "outages",
    "first",
    "best known",
    f"seeds at {SETTLING_S} s",
    f"cost at {PROVING_S} s",
    "proven gap",
)


def measure(name, n_seeds):
    net, horizon = STUDIES[name].make()

    def planned(seed, seconds):
        return ppe.plan(
            net, horizon, time_limit_s=seconds, gap=0.01, seed=seed, inplace=False, progress=False
        )

    result = planned(0, PROVING_S)
    history = result.history.dropna(subset="cost")
    costs = [history.cost[history.seconds <= SETTLING_S].min()]
    costs += [planned(seed, SETTLING_S).cost for seed in range(1, n_seeds)]
    best = min(STUDIES[name].best_known, result.cost, *costs)
    return (
        name,
        f"{(result.restorations.action == 'fail').sum()}",
        f"{history.seconds.min():.0f} s",
        f"{best:,.0f}",
        ", ".join(f"{100 * (cost / best - 1):+.1f}" for cost in costs) + " %",
        f"{result.cost:,.0f}",
        "none" if result.gap is None else f"{100 * result.gap:.0f} %",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("names", nargs="*", default=NAMES, metavar="STUDY")
    arguments = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n" + "|---" * len(COLUMNS) + "|")
    for name in arguments.names:
        print(f"| {' | '.join(measure(name, arguments.seeds))} |", flush=True)


if __name__ == "__main__":
    main()
