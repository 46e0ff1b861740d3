"""The exact power flow, cost and violations of a Decision at every case."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_expansion.flow.control import KEEP_DEVICES, KEEP_SETTINGS
from pp_expansion.flow.data import OUTCOME, Data, empty_state, empty_work, pack
from pp_expansion.flow.sweep import FEASIBLE
from pp_expansion.model.problem import Decision, Dispatch, Problem
from pp_expansion.model.topology import grow_forest
from pp_expansion.solve.search.walk import FLOW, Replay, load, replay


@dataclass(frozen=True)
class Plan:
    """A Decision with a dispatch and its exact AC power flows."""

    decision: Decision
    dispatch: Dispatch
    cost: float
    """Present cost."""
    breaches: tuple[str, ...]
    """The broken rules that belong to no single case."""
    outcomes: np.ndarray
    """(P,) OUTCOME"""
    v: np.ndarray
    """(P, N) NaN where the node is dead."""
    flows: np.ndarray
    """(P, edges) FLOW"""
    excess: float
    """By how much those rules are broken, as shares of their limits."""
    changes: int
    """Switching operations and units owned, summed over the stages. Of two equal plans, fewer wins."""

    @property
    def violation(self) -> float:
        return float(self.outcomes["violation"].sum()) + 0.1 * len(self.breaches) + self.excess

    @property
    def is_valid(self) -> bool:
        return self.violation == 0


class PowerFlow:
    """Evaluates Decisions on one Problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.data: Data = pack(problem)

    def run(self, decision: Decision, dispatch: Dispatch | None = None, regulate: bool = False) -> Plan:
        """Operate by rules, or as `dispatch` says. With `regulate`, taps and setpoints go by rules anyway."""
        problem, data = self.problem, self.data
        state, work = empty_state(problem), empty_work(problem)
        work.control["as_given"], work.control["tolerance"] = True, 1e-11
        for stage, closed in enumerate(decision.closed):
            state.parent[stage] = grow_forest(problem, data, stage, closed, complete=False)
        variants = problem.variants_built(decision.units)
        load(data, state, work, variants, decision.units.astype(np.int64))

        shapes = [
            (len(problem.cases), len(items)) for items in (problem.devices, problem.edges, problem.nodes)
        ]
        start = dispatch or Dispatch(np.zeros(shapes[0]), np.zeros(shapes[0]), np.zeros(shapes[1]))
        out = Replay(
            np.array(start.p, float, order="C"),
            np.array(start.q, float, order="C"),
            np.array(start.setting, float, order="C"),
            np.full(shapes[2], np.nan),
            np.zeros(shapes[1], FLOW),
            np.zeros(len(problem.cases), OUTCOME),
        )
        replay(
            data,
            state,
            work,
            out,
            0 if dispatch is None else KEEP_DEVICES | (0 if regulate else KEEP_SETTINGS),
        )

        # Closed edges that no infeed reaches carry nothing, and count as open.
        live, units = state.edges["live"].copy(), state.units["built"].astype(np.int64)
        switched = (
            np.diff(live, axis=0, prepend=problem.edges["closed_today"][None]) & ~problem.edges["is_new"]
        )
        cost = (problem.own_cost * units).sum() + out.outcomes["cost"].sum()
        cost += problem.switching_cost @ (switched & problem.edges["pays_switching"]).sum(axis=1)
        breaches = self._breaches(state.parent, state.rule_excess, out)
        wrong = (problem.investments["must_build"] & (units[-1] == 0)) | (
            (np.diff(units, axis=0, prepend=0) > 0) & ~problem.buildable
        ).any(axis=0)
        breaches += [
            f"{problem.names['investment'][c]} is not built when it must be" for c in np.flatnonzero(wrong)
        ]
        if not problem.variants["present"][variants][live].all():
            breaches.append("a line, transformer or substation is needed before it may be built")
        return Plan(
            Decision(units, live),
            Dispatch(out.p, out.q, out.setting),
            float(cost),
            tuple(breaches),
            out.outcomes,
            out.v,
            out.flows,
            self._excess(state.rule_excess, out) if breaches else 0.0,
            int(switched.sum() + units.sum()),
        )

    def _co2(self, out: Replay) -> np.ndarray:
        cases = self.problem.cases
        yearly = out.outcomes["co2"] * cases["hours"] * (cases["weight"] > 0)
        return np.bincount(cases["stage"], yearly, self.problem.n_stages)

    def _excess(self, rule_excess: np.ndarray, out: Replay) -> float:
        co2 = self._co2(out)
        above = np.maximum(co2 - self.problem.co2_cap, 0) / np.maximum(co2, 1e-9)
        return float(np.maximum(rule_excess, 0).sum() + above.sum())

    def _breaches(self, parent: np.ndarray, rule_excess: np.ndarray, out: Replay) -> list[str]:
        problem, names, cases = self.problem, self.problem.names, self.problem.cases
        breaches = [f"{names['rule'][rule]} is exceeded" for rule in np.flatnonzero(rule_excess > FEASIBLE)]
        for stage, node in np.argwhere(problem.required & (parent < 0)):
            breaches.append(f"{names['node'][node]} has no supply in {problem.years[stage]}")
        for year, co2, cap in zip(problem.years, self._co2(out), problem.co2_cap, strict=True):
            if co2 > cap * (1 + FEASIBLE) + FEASIBLE:
                breaches.append(f"the CO2 of {year} is {co2:,.0f} t against a co2_cap_t of {cap:,.0f}")
        for pool, name in enumerate(names["pool"]):
            unmet = problem.pool_demand[:, pool] + out.p[:, self.data.devices["pool"] == pool].sum(axis=1)
            if np.abs(unmet).max() > 1e-6:
                breaches.append(
                    f"{unmet.max():.3g} MW of {name} find no charger in {cases['year'][unmet.argmax()]}"
                )
        return breaches
