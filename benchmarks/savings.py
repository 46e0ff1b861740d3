"""What `plan` saves against the better of the two ways of planning by rule, on every grid with generated candidates.

python benchmarks/savings.py [--seconds S] [STUDY ...]
"""

import argparse
import logging
import statistics
import warnings

from baseline import plan_by_rule
from studies import STUDIES, find_study

import pp_expansion as ppe
from pp_expansion.core import clock


def compare(name, seconds):
    """Print a row of the table, and return the saving, or None if neither rule finds a valid plan."""
    study = find_study(name)
    net, horizon = study.make()
    by_rule = [plan_by_rule(net, horizon, for_losses=for_losses) for for_losses in (False, True)]
    costs = [None if one.status == "invalid" else one.cost for one in by_rule]
    began = clock.now()
    result = ppe.plan(net, horizon, gap=study.gap, time_limit_s=seconds, inplace=False, progress=False)
    took = clock.now() - began
    saving = 1 - result.cost / min(filter(None, costs)) if any(costs) else None
    cells = [
        name,
        f"{len(net.bus):,}",
        *("stuck" if cost is None else f"{cost:,.0f}" for cost in (*costs, result.cost)),
        *("none" if share is None else f"{100 * share:.1f} %" for share in (saving, result.gap)),
        f"{took:.0f} s",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return saving


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "studies",
        nargs="*",
        default=[name for name in STUDIES if name.startswith(("generated:", "adoption:"))],
    )
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print(
        "| study | buses | by rule | sized for losses | `auto` | saving | proven gap | total |\n"
        + "|---" * 8
        + "|"
    )
    savings = [compare(name, options.seconds) for name in options.studies]
    known = [saving for saving in savings if saving is not None]
    print(f"\nThe median saving on {len(known)} grids is {100 * statistics.median(known):.1f} %.")


if __name__ == "__main__":
    main()
