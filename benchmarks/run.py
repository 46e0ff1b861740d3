"""Runs the methods side by side, each in a fresh process, and prints a Markdown table.

python benchmarks/run.py                                  # every study; takes an hour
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
COLUMNS = (
    "study",
    "method",
    "published",
    "best known",
    "cost",
    "proven gap",
    "first",
    "near",
    "total",
    "limit",
    "memory",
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
            outcome = {"cost": result.cost, "bound": result.bound, "history": result.history}
    except ppe.NoPlanFound:
        pass
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    seconds = clock.now() - began  # this clock leaves out compiling
    return outcome | {"seconds": seconds, "limit_s": options["time_limit_s"], "megabytes": megabytes}


def row(name, study, method, outcome, best, columns):
    def first(limit):
        history = outcome["history"]
        reached = [] if history is None else history.seconds[history.cost <= limit]
        return f"{reached.min():.1f} s" if len(reached) else "-"

    cost, bound = outcome["cost"], outcome["bound"]
    cells = {
        "study": name,
        "method": method,
        "published": study.published and f"{study.published:,.0f}",
        "best known": study.best_known and f"{study.best_known:,.0f}",
        "cost": "no plan" if np.isnan(cost) else f"{cost:,.0f}",
        "proven gap": "none" if bound is None else f"{100 * (1 - bound / cost):.2f} %",
        "first": first(np.inf),
        "near": first(best * 1.001),
        "total": f"{outcome['seconds']:.0f} s",
        "limit": f"{outcome['limit_s']:g} s",
        "memory": f"{outcome['megabytes']:,.0f} MB",
    }
    return [cells[column] or "" for column in columns]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--methods", nargs="+", default=["auto"], choices=METHODS)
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

    is_shown = {
        "method": arguments.methods != ["auto"],
        "published": any(study.published for study in studies.values()),
        "best known": any(study.best_known for study in studies.values()),
    }
    columns = [column for column in COLUMNS if is_shown.get(column, True)]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|", flush=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(measure, "case33bw", "tabu", 0, {}).result()  # fills numba's cache
        for name, study in studies.items():
            runs = [(method, seed) for method in arguments.methods for seed in range(arguments.seeds)]
            outcomes = [pool.submit(measure, name, method, seed, overrides).result() for method, seed in runs]
            costs = [outcome["cost"] for outcome in outcomes if not np.isnan(outcome["cost"])]
            best = study.best_known or min(costs, default=np.nan)
            for (method, _), outcome in zip(runs, outcomes, strict=True):
                print("| " + " | ".join(row(name, study, method, outcome, best, columns)) + " |", flush=True)


if __name__ == "__main__":
    main()
