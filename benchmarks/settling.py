"""Plans each study with several seeds, and prints how far apart they end and what is proven.

python benchmarks/settling.py                    # the studies of the manual; takes a quarter of an hour
python benchmarks/settling.py my_study_folder --seeds 3
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from run import measure
from studies import STUDIES, find_study

USUAL = [*(name for name in STUDIES if name.startswith("busbars:")), "uptake"]
LIMITS_S, USUAL_LIMIT_S = {"busbars:": 30, "adoption:": 30}, 60
GAP = 0.005
COLUMNS = ("study", "limit", "best known", "dearest seed", "proven gap", "total", "memory")


def span(values, form):
    least, most = (form.format(value) for value in (min(values), max(values)))
    return least if least == most else f"{least} to {most}"


def row(name, limit_s, outcomes):
    costs = [outcome["cost"] for outcome in outcomes]
    best = min(*costs, find_study(name).best_known or costs[0])
    gaps = [100 * (1 - outcome["bound"] / outcome["cost"]) for outcome in outcomes if outcome["bound"]]
    if false := [outcome["bound"] for outcome in outcomes if (outcome["bound"] or 0) > best + 1]:
        raise SystemExit(f"{name}: a bound of {max(false)} is above a plan that costs {best}.")
    return [
        name,
        f"{limit_s:g} s",
        f"{best:,.0f}",
        f"+{100 * (max(costs) / best - 1):.1f} %",
        f"{span(gaps, '{:.1f}')} %" if len(gaps) == len(outcomes) else "none",
        f"{span([outcome['seconds'] for outcome in outcomes], '{:.0f}')} s",
        f"{max(outcome['megabytes'] for outcome in outcomes):,.0f} MB",
    ]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", default=USUAL)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    print("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|", flush=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in arguments.studies:
            limit_s = next(
                (limit for kind, limit in LIMITS_S.items() if name.startswith(kind)), USUAL_LIMIT_S
            )
            options, seeds = {"time_limit_s": limit_s, "gap": GAP}, range(arguments.seeds)
            outcomes = [pool.submit(measure, name, "auto", seed, options).result() for seed in seeds]
            print("| " + " | ".join(row(name, limit_s, outcomes)) + " |", flush=True)


if __name__ == "__main__":
    main()
