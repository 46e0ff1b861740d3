"""This checkout against an earlier commit, side by side: the cost of each study at its time limit.

    python benchmarks/against.py COMMIT [--most-seconds S] [STUDY ...]

Both plan the same net and offer, one after the other. Where seed 0 ends more than 0.5 % dearer here, the medians
of three seeds are compared. The exit status is 1 if any study is then still that much dearer.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from studies import STUDIES, find_study

ROOT = Path(__file__).parents[1]
TOLERANCE = 0.005
PLAN = """
import json, math, pickle, sys
import pp_expansion as ppe

net, horizon, options = pickle.load(open(sys.argv[1], "rb"))
try:
    result = ppe.plan(net, horizon, seed=int(sys.argv[2]), inplace=False, progress=False, **options)
    print(json.dumps([result.cost, result.gap, result.seconds]))
except ppe.NoPlanFound:
    print(json.dumps([math.inf, None, options["time_limit_s"]]))
"""


def planned(checkout, study_file, seed):
    """Return the cost, the gap and the seconds."""
    command = [sys.executable, "-P", "-c", PLAN, study_file, str(seed)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def compare(name, earlier, most_seconds):
    """Print a row of the table, and return whether this checkout is as good."""
    study, study_file = find_study(name), earlier / "study.pickle"
    seconds = min(study.time_limit_s, most_seconds)
    options = {"candidates": study.candidates, "gap": study.gap, "time_limit_s": seconds}
    study_file.write_bytes(pickle.dumps((*study.make(), options)))
    runs = {checkout: [planned(checkout, study_file, 0)] for checkout in (earlier, ROOT)}
    if runs[ROOT][0][0] > (1 + TOLERANCE) * runs[earlier][0][0]:
        for checkout, by_seed in runs.items():
            by_seed += [planned(checkout, study_file, seed) for seed in (1, 2)]
    before, now = (sorted(by_seed, key=lambda run: run[0])[len(by_seed) // 2] for by_seed in runs.values())
    cells = [name, f"{seconds:g} s", str(len(runs[ROOT]))]
    for cost, gap, took in (before, now):
        cells += [f"{cost:,.0f}", "none" if gap is None else f"{gap:.2%}", f"{took:.0f} s"]
    print(f"| {' | '.join(cells)} | {now[0] / before[0] - 1:+.2%} |", flush=True)
    return now[0] <= (1 + TOLERANCE) * before[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument(
        "--most-seconds", type=float, default=float("inf"), help="cuts the longer time limits"
    )
    arguments = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", arguments.commit, "pp_expansion"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        print(
            "| study | limit | seeds | cost before | gap | took | cost now | gap | took | change |\n"
            + "|---" * 10
            + "|"
        )
        verdicts = [compare(name, Path(folder), arguments.most_seconds) for name in arguments.studies]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
