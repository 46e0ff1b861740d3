"""Measures the tables of docs/internals/benchmarks.md, and writes them into it.

    python benchmarks/page.py [TABLE ...]

Without names it takes all that were not measured on this machine with this commit's code, so a run that was
interrupted goes on where it stopped. All of them take about an hour and a half. Run it on an idle machine.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path

from studies import STUDIES

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "internals" / "benchmarks.md"
CODE = ("pp_expansion", "networks")
PUBLISHED = [name for name in STUDIES if name.startswith(("tabares24", "homeortiz24"))]
OTHER_METHODS = ("milp", "tabu", "vnd", "benders")
TABLES = {
    "published": ["run.py", *PUBLISHED, "sask24", "sask138", "sask24_day"],
    "papers": ["run.py", "grid182", "sask138:risk", "sask138_day:robust"],
    "static": ["papers.py", "static"],
    "thesis": ["papers.py", "thesis24", "thesis138"],
    "de_lima": ["papers.py", "de_lima"],
    "de_lima_savings": ["papers.py", "de_lima_savings"],
    "real": ["run.py", "oberrhein", "oberrhein:yearly", "simbench_rural"],
    "settling": ["settling.py"],
    "repeating": ["repeating.py"],
    "levels": ["savings.py", *(name for name in STUDIES if name.startswith("levels:"))],
    "savings": ["savings.py"],
    "large": ["run.py", "simbench_mvlv", "region_5k", "region_50k"],
    "public": ["public_nets.py", "--seconds", "20"],
    "outages": ["security.py"],
    "offer": ["offer.py"],
    "questions": ["questions.py"],
    "moves": ["moves.py"],
    "methods": ["run.py", "case33bw", "tabares24", "sask24", "--time-limit", "30", "--methods", *OTHER_METHODS],
    "uncertainty": ["uncertainty.py"],
    "many": ["many.py"],
}  # fmt: skip
BLOCK = re.compile(r"<!-- (?P<name>\w+): (?P<stamp>.*?) -->\n(?P<text>.*?)<!-- end -->", re.S)
SUMMARY = "measured"


def git(*arguments):
    return subprocess.run(
        ["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout.strip()


def stamp():
    """Name the last commit that has changed the code, and the machine."""
    if git("status", "--porcelain", "--", *CODE):
        sys.exit("Commit first: the page names the commit that it was measured with.")
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    machine = f"{os.cpu_count()} cores of an {named[1] if named else platform.machine()}"
    versions = f"Python {platform.python_version()}, pandapower {version('pandapower')} and HiGHS {version('highspy')}"
    return f"commit {git('log', '-1', '--format=%h', '--', *CODE)}, on {machine}, with {versions}"


def measured(name):
    """Return what a table's script prints, as Markdown. A script that misses a figure ends the run."""
    script, *arguments = TABLES[name]
    command = [sys.executable, Path(__file__).with_name(script), *arguments]
    ended = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if ended.returncode:
        sys.exit(f"{ended.stdout}\n{script} has failed, so the table {name} stays as it was.")
    text = "\n".join(line for line in ended.stdout.strip().splitlines() if not line.startswith("Compiling"))
    return f"{text}\n" if "|---" in text else f"```text\n{text}\n```\n"


def with_block(page, name, measured_with, text):
    block = f"<!-- {name}: {measured_with} -->\n\n{text}\n<!-- end -->"
    return BLOCK.sub(lambda found: block if found["name"] == name else found[0], page)


def with_summary(page):
    """Say at the top what the tables were measured with, and which if they differ."""
    names = defaultdict(list)
    for found in BLOCK.finditer(page):
        if found["name"] != SUMMARY:
            names[found["stamp"]].append(f"`{found['name']}`")
    lines = [
        f"- {', '.join(tables)}: measured with {measured_with}.\n" for measured_with, tables in names.items()
    ]
    text = f"All tables were measured with {next(iter(names))}.\n" if len(names) == 1 else "".join(lines)
    return with_block(page, SUMMARY, "written by benchmarks/page.py", text)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    asked, measured_with = parser.parse_args().tables, stamp()
    if unknown := set(asked) - set(TABLES):
        parser.error(f"there is no table {', '.join(sorted(unknown))}")
    stamps = {found["name"]: found["stamp"] for found in BLOCK.finditer(PAGE.read_text(encoding="utf-8"))}
    for name in asked or [name for name in TABLES if stamps[name] != measured_with]:
        print(f"Measuring {name}", flush=True)
        text = measured(name)
        page = with_block(PAGE.read_text(encoding="utf-8"), name, measured_with, text)
        PAGE.write_text(with_summary(page), encoding="utf-8")


if __name__ == "__main__":
    main()
