"""Whether the generated offer holds the best plan: each study is planned again with twice as many jobs on offer.

    python benchmarks/offer.py [--seconds 20] [STUDY ...]

The further jobs are drawn at random, at the catalogue's prices. Half are upgrades of single lines and transformers,
and half are new routes, from a busbar or between neighbours. Run this on an idle machine.
"""

import argparse
from itertools import islice
from unittest import mock

import numpy as np
from studies import STUDIES

import pp_expansion as ppe
from pp_expansion.prepare.candidates import generate
from pp_expansion.prepare.candidates.choices import Choices, as_job
from pp_expansion.prepare.candidates.flow import tree_flow

NAMES = (
    *(f"busbars:{name}" for name in ("oberrhein", "comm", "semiurb", "rural")),
    "uptake",
    "generated:1-MV-rural--2-sw",
)
MOST_DRAWS, NEIGHBOURS = 100_000, 8


class DoubledOffer(generate._Offer):
    def __init__(self, basis, catalogue, measures, sites):
        super().__init__(basis, catalogue, measures, sites)
        self.tree, self.random = basis.tree, np.random.default_rng(0)
        self.choices = Choices(basis.tree, catalogue, basis.streets, basis.aged, measures)
        current = tree_flow(basis.tree, self.choices.today, basis.cases).peak_current
        is_branch = self.tree.is_in_table("line", "trafo")
        ratings = np.array([choice.rating for choice in self.choices.today])
        self.odds = is_branch * self.tree.is_real * current / ratings
        self.odds /= self.odds.sum()
        self.joined = self.tree.joined_nodes()

    def write(self, net, horizon, widenings):
        super().write(net, horizon, widenings)
        known = set(self.jobs)
        count = len(known)
        for draw, share in ((self.upgrade, count // 2), (self.route, count - count // 2)):
            self._other_jobs += islice(self.new_jobs(draw, known), share)
        return super().write(net, horizon, 0)

    def new_jobs(self, draw, known):
        for _ in range(MOST_DRAWS):
            choices = [one for one in draw(self.random.choice(len(self.odds), p=self.odds)) if one.units == 1]
            if (
                choices
                and (job := as_job(choices[self.random.integers(len(choices))].candidates)) not in known
            ):
                known.add(job)
                yield job

    def upgrade(self, section):
        return self.choices.of(section)

    def route(self, section):
        tree, source = self.tree, self.tree.busbar[section]
        if self.random.random() < 0.5:
            distances = np.linalg.norm(tree.positions - tree.positions[section], axis=1)
            is_other = tree.is_real & (tree.vn_kv == tree.vn_kv[section])
            source = self.random.choice(np.argsort(np.where(is_other, distances, np.inf))[:NEIGHBOURS])
        ends = tree.nodes[[source, section]].tolist()
        is_new = (
            source != section
            and frozenset(ends) not in self.joined
            and tree.vn_kv[source] == tree.vn_kv[section]
        )
        return self.choices.for_new_route("tie", *ends) if is_new else ()


def planned(name, seconds):
    net, horizon = STUDIES[name].make()
    rows = sum(len(table) for key, table in net.items() if key.startswith("candidate_"))
    return rows, ppe.plan(net, horizon, time_limit_s=seconds, gap=0.005, progress=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="time limit of each plan")
    parser.add_argument("names", nargs="*", default=NAMES, metavar="STUDY")
    arguments = parser.parse_args()
    print("| study | rows | cost | rows, doubled | cost, doubled | saving |\n" + "|---" * 6 + "|")
    for name in arguments.names:
        rows, result = planned(name, arguments.seconds)
        with mock.patch.object(generate, "_Offer", DoubledOffer):
            more_rows, other = planned(name, arguments.seconds)
        figures = f"{rows:,} | {result.cost:,.0f} | {more_rows:,} | {other.cost:,.0f}"
        print(f"| {name} | {figures} | {100 * (1 - other.cost / result.cost):.1f} % |", flush=True)


if __name__ == "__main__":
    main()
