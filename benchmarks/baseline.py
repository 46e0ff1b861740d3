"""Planning by rule, as utilities do: mend the worst violation as cheaply as possible, stage by stage.

A voltage first gets whatever tap reset or inverter setting helps. Then an overload gets the cheapest upgrade that
carries it, and a voltage the upgrade on its path with the most effect for its price. Only if no upgrade helps is load
moved to another feeder. With `for_losses`, each of these prices includes the losses until the horizon's end, at the
stage's flows. A line that turns out too weak later may be swapped for a stronger one at no extra charge, which
flatters the baseline.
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

TOO_LOW, TOO_HIGH, RISEN = range(3)


def plan_by_rule(net, horizon, candidates=None, for_losses=False):
    """Return the Result of the rules, which is "invalid" if they get stuck."""
    inputs = private_inputs(net, horizon, candidates)
    study = inputs.read()
    problem, run = study.problem, Run(study.problem)
    is_setting = np.zeros(len(problem.investments), bool)
    is_setting[
        [entry[0] for (kind, _), entry in study.investments.by_row.items() if kind in ("tap", "inverter")]
    ] = True
    hours = np.bincount(problem.cases["stage"], problem.cases["weight"])
    units, closed = run.untouched().units, run.untouched().closed
    for stage in range(problem.n_stages):
        lasting = hours[stage:].sum() / hours[stage] if for_losses and hours[stage] else 0.0
        rules = _Rules(
            single_stage(problem, stage), problem.ownership_cost[stage:].sum(axis=0), is_setting, lasting
        )
        mended = rules.mend(Decision(units[stage : stage + 1], closed[stage : stage + 1]))
        edge_of, added = problem.investments["edge"], mended.units[0] > units[stage]
        for given_up in np.flatnonzero(units[stage] > mended.units[0]):
            instead = added & (edge_of == edge_of[given_up]) & (is_setting == is_setting[given_up])
            units[:, instead], units[:, given_up] = units[:, [given_up]], 0
        units[stage:], closed[stage:] = mended.units, mended.closed
    return judge(inputs, study, run.flow.run(Decision(units, closed)))[0]


class _Rules:
    def __init__(self, problem, prices, is_setting, lasting):
        """The losses of the stage count `lasting` times."""
        self.problem, self.flow, self.prices = problem, PowerFlow(problem), prices
        self.is_setting, cases = is_setting, problem.cases
        self.loss_prices = lasting * cases["weight"] * (cases["loss_price"] + cases["energy_price"])

    def mend(self, decision):
        plan, seen = self.flow.run(self._connected(decision)), set()
        while not plan.is_valid and plan.decision.key() not in seen:
            seen.add(plan.decision.key())
            plan = (
                self._setting(plan)
                or self._upgrade(plan)
                or self._transfer(plan)
                or self._transfer(plan, upgrading=True)
                or plan
            )
        return plan.decision

    def _forest(self, decision):
        return self.flow.forest(0, decision.closed[0], complete=True)

    def _linked(self, edge):
        lead = self.problem.leads[edge]
        return np.arange(lead, lead + 1 + self.problem.edges["linked_after"][lead])

    def _variants(self, edge):
        """Each way to build an edge, the cheapest first: its price, the linked edges' variants, and its units."""
        options, first = self.problem.options_of(edge), self.problem.edges["first"]
        found = []
        for number in range(first[edge], self.problem.edges["stop"][edge]):
            variant = self.problem.variants[number]
            units = variant["built"] >> np.arange(len(options)) & 1
            if variant["present"] and np.isfinite(self.flow.data.offers["cost"][0, number]):
                linked = self.problem.variants[first[self._linked(edge)] + number - first[edge]]
                found.append((self.prices[options] @ units, linked, units))
        return sorted(found, key=lambda entry: entry[0])

    def _upgrades(self, plan, edge, standing):
        """The same, with the extra price, for those that overload nothing anew and keep the settings."""
        options, linked = self.problem.options_of(edge), self._linked(edge)
        owned, old, flows = plan.decision.units[0, options], standing[linked], plan.flows[:, linked]
        needed = old["rating"] * np.minimum(flows["loading"].max(axis=0), 1)
        found = []
        for price, new, units in self._variants(edge):
            extra = price - self.prices[options] @ owned
            if (
                extra > 0
                and (new["rating"] >= needed).all()
                and (units == owned)[self.is_setting[options]].all()
            ):
                losses = flows["l"] @ (new["r"] - old["r"]) + (new["g"] - old["g"]).sum()
                found.append((extra + self.loss_prices @ losses, new, units))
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

    def _worst_voltage(self, plan):
        """Return by how much it is beyond its limit, which limit that is, its case and its node."""
        sides = [plan.voltages["too_low"], plan.voltages["too_high"], plan.rises["too_high"]]
        sides = np.nan_to_num([side for side in sides if side.size], nan=-1)
        return sides.max(), *np.unravel_index(np.argmax(sides), sides.shape)

    def _setting(self, plan):
        """Take the tap reset or the inverter setting that mends most, if any mends a hundredth of the voltages."""

        def excess(one):
            sides = one.voltages["too_low"], one.voltages["too_high"], one.rises["too_high"]
            return sum(np.nansum(np.maximum(side, 0)) for side in sides)

        problem, owned, trials = self.problem, plan.decision.units, []
        for setting in np.flatnonzero(self.is_setting & (owned[0] == 0)) if excess(plan) else ():
            units, edge = owned.copy(), problem.investments["edge"][setting]
            units[0, self.is_setting & (problem.investments["edge"] == edge) & (edge >= 0)] = 0
            units[0, setting] = 1
            if edge < 0 or (problem.without_orphaned_options(edge, units) == units).all():
                trials.append(self.flow.run(Decision(units, plan.decision.closed)))
        best = min(
            (one for one in trials if len(one.breaches) <= len(plan.breaches)), key=excess, default=plan
        )
        return best if excess(best) < 0.99 * excess(plan) else None

    def _upgrade(self, plan):
        problem, decision = self.problem, plan.decision
        standing = problem.variants[problem.variants_built(decision.units)[0]]
        loading = plan.flows["loading"].max(axis=0)
        for edge in np.argsort(-loading)[: np.count_nonzero(loading > 1)]:
            linked, at = self._linked(edge), problem.edges["linked_before"][edge]
            rating, upgrades = standing["rating"][linked], self._upgrades(plan, edge, standing)
            if stronger := [entry for entry in upgrades if entry[1]["rating"][at] > rating[at]]:
                enough = [
                    entry for entry in stronger if (entry[1]["rating"] >= rating * loading[linked]).all()
                ]
                units = (enough or [max(stronger, key=lambda entry: entry[1]["rating"][at])])[0][2]
                return self.flow.run(self._with(decision, edge, units))

        (need, side, case, node), forest, choices = self._worst_voltage(plan), self._forest(decision), []
        path, power = forest.path(node) if need > 0 else [], np.zeros(len(loading), complex)
        if side == RISEN:
            power[path] = plan.rises["lift"][case, forest.fed[path]]
        else:
            flows = plan.flows[case, path]
            power[path] = (flows["P"] + 1j * flows["Q"]) * (1 if side == TOO_LOW else -1)
        for edge in np.unique(problem.leads[path]):
            linked = self._linked(edge)
            old = standing[linked]
            for price, new, units in self._upgrades(plan, edge, standing):
                gain = 2 * (
                    (old["r"] - new["r"]) @ power[linked].real + (old["x"] - new["x"]) @ power[linked].imag
                )
                if side != RISEN:
                    gain += need * ((new["tap_end"] >= 0).sum() - (old["tap_end"] >= 0).sum())
                if gain > 1e-9:
                    choices.append((price / min(gain, need), edge, units))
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
