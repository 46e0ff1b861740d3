"""Planning by rule, as utilities do: mend the worst violation as cheaply as possible, stage by stage.

An overload gets the cheapest upgrade that carries it, and a voltage the upgrade on its path with the most
effect for its price. Only if no upgrade helps is load moved to another feeder. A line that turns out too
weak later may be swapped for a stronger one at no extra charge, which flatters the baseline.
"""

import math

import numpy as np

from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.model.plan import Decision
from pp_expansion.model.records import SWITCHABLE
from pp_expansion.model.reduce import single_stage
from pp_expansion.solve.run import Run
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.judge import judge


def plan_by_rule(net, horizon, candidates=None):
    """Return the Result of the rules, which is "invalid" if they get stuck."""
    inputs = private_inputs(net, horizon, candidates)
    study = inputs.read()
    run = Run(study.problem)
    units, closed = run.untouched().units, run.untouched().closed
    for stage in range(study.problem.n_stages):
        rules = _Rules(single_stage(study.problem, stage), study.problem.own_cost[stage:].sum(axis=0))
        mended = rules.mend(Decision(units[stage : stage + 1], closed[stage : stage + 1]))
        edge_of, added = study.problem.investments["edge"], mended.units[0] > units[stage]
        for given_up in np.flatnonzero(units[stage] > mended.units[0]):
            units[:, added & (edge_of == edge_of[given_up])], units[:, given_up] = units[:, [given_up]], 0
        units[stage:], closed[stage:] = mended.units, mended.closed
    return judge(inputs, study, run.flow.run(Decision(units, closed)))[0]


class _Rules:
    def __init__(self, problem, prices):
        self.problem, self.flow, self.prices = problem, PowerFlow(problem), prices

    def mend(self, decision):
        plan = self.flow.run(self._connected(decision))
        while not plan.is_valid:
            better = self._upgrade(plan) or self._transfer(plan) or self._transfer(plan, upgrading=True)
            if better is None:
                break
            plan = better
        return plan.decision

    def _forest(self, decision):
        return self.flow.forest(0, decision.closed[0], complete=True)

    def _variants(self, edge):
        """The variants that can stand in an edge, with their units and price, the cheapest first."""
        options, edges = self.problem.options_of(edge), self.problem.edges
        found = []
        for number in range(edges["first"][edge], edges["stop"][edge]):
            variant = self.problem.variants[number]
            units = variant["built"] >> np.arange(len(options)) & 1
            if variant["present"] and np.isfinite(self.flow.data.offers["cost"][0, number]):
                found.append((self.prices[options] @ units, variant, units))
        return sorted(found, key=lambda entry: entry[0])

    def _with(self, decision, edge, units):
        changed = decision.units.copy()
        changed[0, self.problem.options_of(edge)] = units
        return Decision(changed, decision.closed)

    def _connected(self, decision):
        """Supply each new load by the shortest way, with the cheapest conductor."""
        forest, closed = self._forest(decision), np.zeros_like(decision.closed)
        closed[0, forest.feeder[forest.sum_behind(1.0 * self.problem.required[0]) > 0]] = True
        empty = ~self.problem.variants["present"][self.problem.variants_built(decision.units)[0]]
        for edge in np.flatnonzero(closed[0] & empty):
            decision = self._with(decision, edge, self._variants(edge)[0][2])
        return Decision(decision.units, closed)

    def _upgrade(self, plan):
        problem, decision = self.problem, plan.decision
        standing = problem.variants[problem.variants_built(decision.units)[0]]
        loading = plan.flows["loading"].max(axis=0)
        for edge in np.argsort(-loading)[: np.count_nonzero(loading > 1)]:
            stronger = [
                entry for entry in self._variants(edge) if entry[1]["rating"] > standing["rating"][edge]
            ]
            enough = [
                entry for entry in stronger if entry[1]["rating"] >= standing["rating"][edge] * loading[edge]
            ]
            if stronger:
                units = (enough or [max(stronger, key=lambda entry: entry[1]["rating"])])[0][2]
                return self.flow.run(self._with(decision, edge, units))

        sides = np.nan_to_num(np.array([plan.voltages["too_low"], plan.voltages["too_high"]]), nan=-1)
        side, case, node = np.unravel_index(np.argmax(sides), sides.shape)
        need, choices = sides[side, case, node], []
        for edge in self._forest(decision).path(node) if need > 0 else []:
            old, flow = standing[edge], plan.flows[case, edge]
            spent = self.prices[problem.options_of(edge)] @ decision.units[0, problem.options_of(edge)]
            for price, new, units in self._variants(edge):
                gain = (
                    2
                    * (1 - 2 * side)
                    * ((old["r"] - new["r"]) * flow["P"] + (old["x"] - new["x"]) * flow["Q"])
                )
                gain += need * (int(new["tap_end"] >= 0) - int(old["tap_end"] >= 0))
                if gain > 1e-9 and price > spent and new["rating"] >= old["rating"] * min(loading[edge], 1):
                    choices.append(((price - spent) / min(gain, need), edge, units))
        return self.flow.run(self._with(decision, *min(choices, key=lambda c: c[0])[1:])) if choices else None

    def _transfer(self, plan, upgrading=False):
        """Close one open route or infeed and open another line of its loop: the most relief for the money.

        With `upgrading`, each transfer is judged together with the upgrades that it calls for.
        """
        problem, forest, best = self.problem, self._forest(plan.decision), (math.inf, None)
        tree = forest.fed >= 0
        for edge in np.flatnonzero((problem.edges["mode"] == SWITCHABLE) & ~tree):
            one, other = (set(forest.path(node)) for node in problem.edges["ends"][edge])
            for opened in (opened for opened in one ^ other if problem.edges["mode"][opened] == SWITCHABLE):
                closed = tree.copy()
                closed[[edge, opened]] = True, False
                units = plan.decision.units.copy()
                if (switch := problem.edges["switch"][opened]) >= 0:
                    units[0, switch] = 1
                trial = self.flow.run(self._connected(Decision(units, closed[None])))
                while upgrading and (upgraded := self._upgrade(trial)):
                    trial = upgraded
                price = self.prices @ (trial.decision.units - plan.decision.units)[0]
                if trial.violation < plan.violation - 1e-6:
                    best = min(
                        best, ((price + 1) / (plan.violation - trial.violation), trial), key=lambda b: b[0]
                    )
        return best[1]
