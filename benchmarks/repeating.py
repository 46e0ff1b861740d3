"""Whether a run that the clock has ended comes out the same on a busy machine, and holds no idle job.

    python benchmarks/repeating.py [--seconds 10 30 60] [STUDY ...]

Each run is replayed by its work, beside a busy process for each core. The exit status is 1 if a replay differs, or
if a plan that counts as thinned has a job that `reasons()` calls idle.
"""

import argparse
import logging
import math
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager

from studies import find_study

import pp_expansion as ppe
from pp_expansion.core.wording import NOT_THINNED

TABLES = ("investments", "switching", "costs", "dispatch", "restorations")
HEADER = ("study", "limit", "took", "cost", "work", "thinned", "idle jobs", "replay under load")


@contextmanager
def busy_machine():
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count())]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def measure(name, net, horizon, seconds):
    """Print a row of the table, and return whether all is well."""
    options = {"gap": find_study(name).gap, "inplace": False, "progress": False}
    result = ppe.plan(net, horizon, time_limit_s=seconds, **options)
    with busy_machine():
        again = ppe.plan(net, horizon, time_limit_s=math.inf, work_limit=result.work, **options)
    is_same = again.bound == result.bound and all(
        getattr(again, one).equals(getattr(result, one)) for one in TABLES
    )
    is_thinned = not any(note.startswith(NOT_THINNED) for note in result.notes)
    idle = result.reasons(progress=False).reason.str.startswith("No limit needs it").sum()
    cells = (
        name,
        f"{seconds:g} s",
        f"{result.seconds:.0f} s",
        f"{result.cost:,.0f}",
        f"{result.work:,}",
        "yes" if is_thinned else "no, and says so",
        f"{idle} of {len(result.investments)}",
        f"{'the same' if is_same else 'DIFFERS'}, in {again.seconds:.0f} s",
    )
    print(f"| {' | '.join(cells)} |", flush=True)
    return is_same and not (is_thinned and idle)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=["uptake", "uptake_n1"])
    parser.add_argument("--seconds", type=float, nargs="+", default=[10, 30, 60])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    verdicts = []
    for name in arguments.studies:
        net, horizon = find_study(name).make()
        verdicts += [measure(name, net, horizon, seconds) for seconds in arguments.seconds]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
