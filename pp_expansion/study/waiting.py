"""What putting a job off by one year saves, and the flexibility that would have to stand in for it."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.finance import annuity, purchase_factor, stage_annuities, year_weights
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import NOT_REACHED
from pp_expansion.flow.as_planned import units_by_case
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import broken_limits
from pp_expansion.model.changes import without_units
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.reduce import only_cases, single_stage
from pp_expansion.model.topology import Forest
from pp_expansion.model.violations import FEASIBLE, Limit
from pp_expansion.network.read.demand import ASYMMETRIC
from pp_expansion.network.study import Study
from pp_expansion.study.hosting import busbars
from pp_expansion.study.outage_reasons import OutageTrials
from pp_expansion.study.reasons import first_breach, new_breaches

COLUMNS = (
    "present_saving",
    "max_payment",
    "relief_mw",
    "relief_mwh",
    "max_price_per_mw",
    "max_price_per_mwh",
    "remark",
)
_NO_FIGURES = (math.nan,) * (len(COLUMNS) - 1)
_HALVINGS = 16
_SHARES = (1.0, *np.arange(1, 16) / 16)
"""In the order in which they are tried. All may be too much: without the load, the generators may break a limit."""
_TOO_MUCH_GENERATION = (Limit.HIGH_VOLTAGE, Limit.RISE, Limit.LEAST_POWER)


class _Relief(NamedTuple):
    """What it takes to get through the year without a job."""

    mw: np.ndarray
    """Per case: the load and the generation that are turned down."""
    added_cost: float
    """Present cost of that year's operation beyond the plan's, leaving aside the energy that is turned down."""
    remark: str


def worth_of_waiting(
    study: Study,
    decision: Decision,
    dispatch: Dispatch,
    projects: pd.DataFrame,
    investments: pd.DataFrame,
    restorations: pd.DataFrame,
    call: Progress,
) -> pd.DataFrame:
    outages = OutageTrials.of(study, decision, dispatch, restorations)
    years = {year: _Year(study, decision, dispatch, year) for year in set(projects.year)}

    def examine(job: Any) -> tuple:
        year, own = years[job.year], investments.loc[list(job.investments)]
        counts = {study.investments.by_row[row.kind, row.candidate][0]: row.units for row in own.itertuples()}
        without = decision
        for number, count in counts.items():
            without = without_units(study.problem, without, number, count, year.stage, year.stage + 1)
        relief = year.relief(without)
        if isinstance(relief, _Relief) and outages:
            breach, interruptions = outages.without(without, year.stage)
            added = relief.added_cost + interruptions * year.share_of_stage
            relief = f"Without it, {breach}." if breach else relief._replace(added_cost=added)
        if any(study.investments.items[number].row.latest_year == job.year for number in counts):
            relief = "Its latest_year does not let it wait."
        if isinstance(relief, str):
            return *_NO_FIGURES, relief
        saving = year.saving(own, counts) - relief.added_cost
        payment, mw = saving / year.weight, float(relief.mw.max())
        mwh = float(year.problem.cases["hours"] @ relief.mw)
        prices = (max(payment, 0.0) / size if size else math.nan for size in (mw, mwh))
        return saving, payment, mw, mwh, *prices, relief.remark

    rows = call.each(examine, list(projects.itertuples()), "jobs examined")
    rows += [(*_NO_FIGURES, NOT_REACHED)] * (len(projects) - len(rows))
    found = pd.DataFrame(rows, projects.index, list(COLUMNS)).astype(dict.fromkeys(COLUMNS[:-1], float))
    return projects[["name", "year", "place", "cost"]].join(found)


class _Year:
    """The first year of a stage, on its own."""

    def __init__(self, study: Study, decision: Decision, dispatch: Dispatch, year: int) -> None:
        whole, horizon = study.problem, study.horizon
        self._study, self._year, self.stage = study, year, whole.years.index(year)
        cases = np.flatnonzero(whole.cases["year"] == year)
        self.problem = single_stage(only_cases(whole, cases), self.stage)
        self.weight = annuity(horizon, year, year + 1)
        """Present value of 1 paid at its end."""
        self.share_of_stage = self.weight / stage_annuities(horizon)[self.stage]
        priced = sum(weight for own, weight in year_weights(horizon).items() if study.priced_at[own] == year)
        self._share_of_cases = self.weight / priced
        self._decision, self._dispatch = decision.in_stage(self.stage), dispatch.at(cases)
        self._flow, self._busbars = PowerFlow(self.problem), busbars(study, decision)
        self._planned = self._flow.run(self._decision, self._dispatch)
        places = whole.cases[cases], study.grid.node_of, len(whole.nodes)
        generation = study.demand.generation(*places)
        self._powers = np.array([self.problem.p + 1j * self.problem.q + generation, -generation])
        """(2, cases, N) the demand of the loads, and that of the generators. A `cut` is a share of each entry."""
        self._unbalances = [
            study.demand.unbalance(*places, (table,)) for table in ASYMMETRIC if whole.unbalance.size
        ]

    def saving(self, rows: pd.DataFrame, counts: dict[int, int]) -> float:
        """Return the present value of buying these rows of the investments a year later, with that year's upkeep."""
        horizon, investments, saved = self._study.horizon, self._study.investments, 0.0
        for row in rows.itertuples():
            lifetime = investments.by_row[row.kind, row.candidate][1].lifetime_years
            now, later = (purchase_factor(horizon, year, lifetime) for year in (self._year, self._year + 1))
            saved += row.cost * (now - later)
        upkeep = investments.maintenance_costs()[self.stage, list(counts)] @ list(counts.values())
        return saved + float(upkeep) * self.share_of_stage

    def relief(self, without: Decision) -> _Relief | str:
        """Return what must be turned down, or else why that does not help."""
        decision, cases = without.in_stage(self.stage), self.problem.cases
        plan = self._operate(decision, np.zeros(self._powers.shape))
        breach = first_breach(self._study, self.problem, self._planned, plan)
        remark = f"Without it, {breach}." if breach else "No limit needs it in this year."
        ample = None if new_breaches(self._planned, plan) else self._ample_cut(decision, plan)
        if ample is None:
            return f"{remark} Turning customers down does not mend that."
        enough, too_little = 1.0 * self._fails(plan), np.zeros(len(cases))
        for _ in range(_HALVINGS if enough.any() else 0):
            share = (enough + too_little) / 2
            fails = self._fails(self._operate(decision, share[:, None] * ample))
            enough, too_little = np.where(fails, enough, share), np.where(fails, share, too_little)
        cut = enough[:, None] * ample
        mw = (cut * self._powers.real).sum(axis=2)
        added = self._operate(decision, cut).outcomes["cost"] - self._planned.outcomes["cost"]
        added += cases["weight"] * cases["energy_price"] * mw.sum(axis=0)
        return _Relief(np.abs(mw).sum(axis=0), float(added.sum()) * self._share_of_cases, remark)

    def _ample_cut(self, decision: Decision, plan: Plan) -> np.ndarray | None:
        """Return a cut with which every case holds, if one is found."""
        ample, is_open = np.zeros(self._powers.shape), self._fails(plan)
        for customers, share in product(self._customers_to_ask(decision, plan), _SHARES):
            if (customers * self._powers)[:, is_open].any():
                holds = is_open & ~self._fails(self._operate(decision, share * customers))
                ample[:, holds], is_open = share * customers[:, holds], is_open & ~holds
        return None if is_open.any() else ample

    def _fails(self, plan: Plan) -> np.ndarray:
        return plan.outcomes["violation"] > self._planned.outcomes["violation"] + FEASIBLE

    def _operate(self, decision: Decision, cut: np.ndarray) -> Plan:
        """Turn the customers down. The devices that are left run as planned, and taps move if need be."""
        problem, planned, relief = self.problem, self._dispatch, cut * self._powers
        changed = {"p": problem.p - relief.real.sum(axis=0), "q": problem.q - relief.imag.sum(axis=0)}
        if problem.generation.size:
            changed["generation"] = problem.generation + relief[1]
        if problem.unbalance.size:
            changed["unbalance"] = problem.unbalance - (cut[..., None] * self._unbalances).sum(axis=0)
        flow = PowerFlow(replace(problem, **changed), like=self._flow)
        share = units_by_case(problem, decision) / np.maximum(units_by_case(problem, self._decision), 1)
        dispatch = Dispatch(planned.p * share, planned.q * share, planned.setting.copy())
        plan = flow.run(decision, dispatch)
        if problem.is_dispatched and (fails := self._fails(plan)).any():
            dispatch.setting[fails] = flow.run(decision, dispatch, regulate=True).dispatch.setting[fails]
            plan = flow.run(decision, dispatch)
        return plan

    def _customers_to_ask(self, decision: Decision, plan: Plan) -> list[np.ndarray]:
        """Return masks of the loads and generators that each case's broken limits may go with, the likeliest first.

        Those are the ones behind an overloaded edge, and in the feeder of a bus whose voltage is off.
        """
        problem, forest = self.problem, Forest(self.problem.graph, decision.closed[0])
        starts_feeder = self._busbars | np.append(self._busbars, True)[forest.above]
        feeder_of, on_loop = forest.feeder[forest.nearest(starts_feeder)], problem.edges["may_loop"]
        causes = np.zeros((2, *problem.p.shape), bool)
        for kind, found in broken_limits(problem, plan, np.flatnonzero(self._fails(plan))).items():
            is_edge = kind in (Limit.LOADING, Limit.LEAST_POWER)
            edges = found.where if is_edge else feeder_of[found.where]
            for case, edge in set(zip(found.case.tolist(), edges.tolist(), strict=True)):
                generates = kind in _TOO_MUCH_GENERATION or (is_edge and plan.flows["P"][case, edge] < 0)
                # In a closed loop, all that hangs on it has a part in each flow.
                sources = np.flatnonzero(on_loop & (forest.fed >= 0)).tolist() if on_loop[edge] else [edge]
                causes[int(generates), case] |= np.any([forest.behind(one) for one in sources], axis=0)
        loads_first = causes.copy()
        loads_first[1, causes[0].any(axis=1)] = False
        masks = [loads_first] + [causes] * bool((causes != loads_first).any())
        if (
            problem.unbalance.size
        ):  # a load lifts the other phases, and a generator may fill one against the sum
            near, nobody = causes.any(axis=0), np.zeros_like(causes[0])
            masks += [np.array([near, nobody]), np.array([nobody, near]), np.array([near, near])]
        return masks
