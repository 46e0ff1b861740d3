"""Runs the methods side by side, each in a fresh process, and prints a Markdown table.

python benchmarks/run.py                                  # everything; takes hours
python benchmarks/run.py tabares24 oberrhein --methods auto milp rule
python benchmarks/run.py my_study_folder my_file.py:make  # make() returns a net and a horizon
"""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from baseline import plan_by_rule
from studies import STUDIES, find_study

import pp_expansion as ppe
from pp_expansion.core import clock

METHODS = {
    **{name: {"method": name} for name in ("auto", "milp", "tabu", "vnd", "benders")},
    "polyhedral": {"method": "milp", "flow_model": "polyhedral"},
    "cone": {"method": "milp", "flow_model": "cone", "solver": "scip"},
    "rule": {},
    "rule+losses": {"for_losses": True},
}
HEADER = (
    "study",
    "method",
    "built",
    "cost",
    "bound",
    "gap",
    "first plan",
    "within 0.1 %",
    "total",
    "past the limit",
    "peak memory",
)


def measure(name, method, seed, overrides):
    study = find_study(name)
    net, horizon = study.make()
    options = {"gap": study.gap, "time_limit_s": study.time_limit_s} | overrides
    began, outcome = clock.now(), {"cost": np.nan, "bound": None, "history": None}
    try:
        if method.startswith("rule"):
            result = plan_by_rule(net, horizon, study.candidates, **METHODS[method])
        else:
            result = ppe.plan(
                net,
                horizon,
                candidates=study.candidates,
                progress=False,
                seed=seed,
                **options,
                **METHODS[method],
            )
        if result.status != "invalid":
            outcome = {
                "cost": result.cost,
                "bound": result.bound,
                "history": result.history,
                "built": len(result.investments),
            }
    except ppe.NoPlanFound:
        pass
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    seconds = clock.now() - began  # this clock leaves out compiling
    return outcome | {"seconds": seconds, "limit_s": options["time_limit_s"], "megabytes": megabytes}


def row(name, method, outcome, best):
    def first(limit):
        history = outcome["history"]
        reached = [] if history is None else history.seconds[history.cost <= limit]
        return f"{reached.min():.1f} s" if len(reached) else "-"

    cost, bound = outcome["cost"], outcome["bound"]
    late_s = outcome["seconds"] - outcome["limit_s"]
    return (
        name,
        method,
        str(outcome.get("built", "-")),
        "no plan" if np.isnan(cost) else f"{cost:,.0f}",
        "-" if bound is None else f"{bound:,.0f}",
        "-" if bound is None else f"{1 - bound / cost:.2%}",
        first(np.inf),
        first(best * 1.001),
        f"{outcome['seconds']:.0f} s",
        f"{late_s:.1f} s ({late_s / outcome['limit_s']:.0%})" if late_s > 0 else "-",
        f"{outcome['megabytes']:.0f} MB",
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument(
        "--methods", nargs="+", default=["auto", "milp", "tabu", "vnd", "rule"], choices=METHODS
    )
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--time-limit", type=float, help="instead of each study's own")
    parser.add_argument("--gap", type=float, help="instead of each study's own")
    arguments = parser.parse_args()
    try:
        studies = {name: find_study(name) for name in arguments.studies}
    except ValueError as error:
        parser.error(str(error))
    overrides = {"time_limit_s": arguments.time_limit, "gap": arguments.gap}
    overrides = {name: setting for name, setting in overrides.items() if setting is not None}

    print("| " + " | ".join(HEADER) + " |\n" + "|---" * len(HEADER) + "|", flush=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(measure, "case33bw", "tabu", 0, {}).result()  # fills numba's cache
        for name, study in studies.items():
            runs = [(method, seed) for method in arguments.methods for seed in range(arguments.seeds)]
            outcomes = [pool.submit(measure, name, method, seed, overrides).result() for method, seed in runs]
            costs = [outcome["cost"] for outcome in outcomes if not np.isnan(outcome["cost"])]
            best = study.best_known or min(costs, default=np.nan)
            for (method, _), outcome in zip(runs, outcomes, strict=True):
                print("| " + " | ".join(row(name, method, outcome, best)) + " |", flush=True)


if __name__ == "__main__":
    main()
