"""What putting a job off by one year saves, and the flexibility that would have to stand in for it."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_expansion.core.horizon import annuity, purchase_factor, stage_annuities, year_weights
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import NOT_REACHED
from pp_expansion.flow.evaluator import PowerFlow, units_by_case
from pp_expansion.flow.findings import broken_limits
from pp_expansion.model.changes import without_units
from pp_expansion.model.plan import Decision, Dispatch, Limit, Plan
from pp_expansion.model.reduce import only_cases, single_stage
from pp_expansion.model.topology import Forest
from pp_expansion.network.read.demand import ASYMMETRIC
from pp_expansion.network.study import Study
from pp_expansion.study.hosting import busbars, feeder_heads
from pp_expansion.study.reasons import OutageTrials, first_breach, is_worse, new_breaches
from pp_expansion.study.record import ResultRecord, solution_of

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
_BISECTIONS = 16
_SHARES = (1.0, *np.arange(1, 16) / 16)
"""The shares to turn down, as they are tried. All can be too much: without load, generators may break a limit."""
_TOO_MUCH_GENERATION = (Limit.HIGH_VOLTAGE, Limit.RISE, Limit.LEAST_POWER)


class _Relief(NamedTuple):
    """What it takes to get through the year without a job."""

    mw: np.ndarray
    """Per case: the load and the generation that are turned down."""
    added_cost: float
    """Present cost of that year's operation beyond the plan's, leaving aside the energy that is turned down."""
    remark: str


def worth_of_waiting(result: ResultRecord, projects: pd.DataFrame, call: Progress) -> pd.DataFrame:
    """Return the table of `Result.worth_of_waiting` for these rows of its projects."""
    solution = solution_of(result)
    outages = OutageTrials.of(result)
    years = {
        year: _Year(solution.study, solution.decision, solution.dispatch, year) for year in set(projects.year)
    }

    def examine(job: Any) -> tuple:
        return _put_off(result, job, years[job.year], outages)

    rows = call.each(examine, list(projects.itertuples()), "jobs examined")
    rows += [(*_NO_FIGURES, NOT_REACHED)] * (len(projects) - len(rows))
    answers = pd.DataFrame(rows, projects.index, list(COLUMNS)).astype(dict.fromkeys(COLUMNS[:-1], float))
    return projects[["name", "year", "place", "cost"]].join(answers)


def _put_off(result: ResultRecord, job: Any, year: _Year, outages: OutageTrials | None) -> tuple:
    """Return the COLUMNS for one job."""
    study = solution_of(result).study
    rows = result.investments.loc[list(job.investments)]
    units = {study.investments.by_row[row.kind, row.candidate][0]: row.units for row in rows.itertuples()}
    if any(study.investments.items[investment].row.latest_year == job.year for investment in units):
        return *_NO_FIGURES, "Its latest_year does not let it wait."

    without = solution_of(result).decision
    for investment, count in units.items():
        without = without_units(study.problem, without, investment, count, year.stage, year.stage + 1)
    relief = year.relief(without)
    if isinstance(relief, str):
        return *_NO_FIGURES, relief
    added_cost = relief.added_cost
    if outages:
        breach, interruptions = outages.without(without, year.stage)
        if breach:
            return *_NO_FIGURES, f"Without it, {breach}."
        added_cost += interruptions * year.share_of_stage

    saving = year.saving(rows, units) - added_cost
    payment = saving / year.weight
    mw = float(relief.mw.max())
    mwh = float(year.problem.cases["hours"] @ relief.mw)
    price_per_mw = max(payment, 0.0) / mw if mw else math.nan
    price_per_mwh = max(payment, 0.0) / mwh if mwh else math.nan
    return saving, payment, mw, mwh, price_per_mw, price_per_mwh, relief.remark


class _Year:
    """The first year of a stage, on its own."""

    def __init__(self, study: Study, decision: Decision, dispatch: Dispatch, year: int) -> None:
        whole = study.problem
        horizon = study.horizon
        self._study = study
        self._year = year
        self.stage = whole.years.index(year)
        cases = np.flatnonzero(whole.cases["year"] == year)
        self.problem = single_stage(only_cases(whole, cases), self.stage)
        self.weight = annuity(horizon, year, year + 1)
        """Present value of 1 paid at the end of the year."""
        self.share_of_stage = self.weight / stage_annuities(horizon)[self.stage]
        # Later years of the same demand have added their weight to this year's cases.
        weight_of_cases = sum(
            weight for priced, weight in year_weights(horizon).items() if study.priced_at[priced] == year
        )
        self._share_of_cases = self.weight / weight_of_cases
        self._decision = decision.in_stage(self.stage)
        self._dispatch = dispatch.at(cases)
        self._flow = PowerFlow(self.problem)
        self._busbars = busbars(study, decision)
        self._planned = self._flow.run(self._decision, self._dispatch)
        at_nodes = whole.cases[cases], study.grid.node_of, len(whole.nodes)
        generation = study.demand.generation(*at_nodes)
        self._powers = np.array([self.problem.p + 1j * self.problem.q + generation, -generation])
        """(2, cases, N) the demand of the loads, and that of the generators. A `cut` is a share of each entry."""
        self._unbalances = []
        if whole.unbalance.size:
            self._unbalances = [study.demand.unbalance(*at_nodes, (table,)) for table in ASYMMETRIC]

    def saving(self, rows: pd.DataFrame, units: dict[int, int]) -> float:
        """Return the present value of buying these rows of the investments a year later, with that year's upkeep."""
        horizon = self._study.horizon
        investments = self._study.investments
        saved = 0.0
        for row in rows.itertuples():
            lifetime = investments.by_row[row.kind, row.candidate][1].lifetime_years
            now = purchase_factor(horizon, self._year, lifetime)
            later = purchase_factor(horizon, self._year + 1, lifetime)
            saved += row.cost * (now - later)
        upkeep = investments.maintenance_costs()[self.stage, list(units)] @ list(units.values())
        return saved + float(upkeep) * self.share_of_stage

    def relief(self, without: Decision) -> _Relief | str:
        """Return what must be turned down, or else why that does not help."""
        decision = without.in_stage(self.stage)
        cases = self.problem.cases
        plan = self._operate(decision, np.zeros(self._powers.shape))
        breach = first_breach(self._study, self.problem, self._planned, plan)
        remark = f"Without it, {breach}." if breach else "No limit needs it in this year."
        ample = None if new_breaches(self._planned, plan) else self._ample_cut(decision, plan)
        if ample is None:
            return f"{remark} Turning customers down does not mend that."
        cut = self._least_share(decision, ample, self._fails(plan))[:, None] * ample
        mw = (cut * self._powers.real).sum(axis=2)
        added = self._operate(decision, cut).outcomes["cost"] - self._planned.outcomes["cost"]
        added += cases["weight"] * cases["energy_price"] * mw.sum(axis=0)
        return _Relief(np.abs(mw).sum(axis=0), float(added.sum()) * self._share_of_cases, remark)

    def _least_share(self, decision: Decision, ample: np.ndarray, is_failing: np.ndarray) -> np.ndarray:
        """Bisect, in all failing cases at once, for the least share of an ample cut with which each holds."""
        enough = is_failing.astype(float)
        if not is_failing.any():
            return enough
        too_little = np.zeros(len(enough))
        for _ in range(_BISECTIONS):
            share = (enough + too_little) / 2
            fails = self._fails(self._operate(decision, share[:, None] * ample))
            enough = np.where(fails, enough, share)
            too_little = np.where(fails, share, too_little)
        return enough

    def _ample_cut(self, decision: Decision, plan: Plan) -> np.ndarray | None:
        """Return a cut with which every case holds, if one is found."""
        ample = np.zeros(self._powers.shape)
        is_failing = self._fails(plan)
        for customers, share in product(self._customers_to_ask(decision, plan), _SHARES):
            if (customers * self._powers)[:, is_failing].any():
                is_mended = is_failing & ~self._fails(self._operate(decision, share * customers))
                ample[:, is_mended] = share * customers[:, is_mended]
                is_failing = is_failing & ~is_mended
        return None if is_failing.any() else ample

    def _fails(self, plan: Plan) -> np.ndarray:
        return is_worse(plan, self._planned)

    def _operate(self, decision: Decision, cut: np.ndarray) -> Plan:
        """Turn the customers down. The devices that are left run as planned, and taps move if need be."""
        problem = self.problem
        planned = self._dispatch
        relief = cut * self._powers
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
        problem = self.problem
        forest = Forest(problem.graph, decision.closed[0])
        feeder_of = forest.feeder[feeder_heads(forest, self._busbars)]
        may_loop = problem.edges["may_loop"]
        causes = np.zeros((2, *problem.p.shape), bool)
        for kind, broken in broken_limits(problem, plan, np.flatnonzero(self._fails(plan))).items():
            is_edge = kind in (Limit.LOADING, Limit.LEAST_POWER)
            edges = broken.where if is_edge else feeder_of[broken.where]
            for case, edge in set(zip(broken.case.tolist(), edges.tolist(), strict=True)):
                generates = kind in _TOO_MUCH_GENERATION or (is_edge and plan.flows["P"][case, edge] < 0)
                # In a closed loop, all that hangs on it has a part in each flow.
                sources = np.flatnonzero(may_loop & (forest.fed >= 0)).tolist() if may_loop[edge] else [edge]
                causes[int(generates), case] |= np.any([forest.behind(source) for source in sources], axis=0)

        loads_first = causes.copy()
        loads_first[1, causes[0].any(axis=1)] = False
        masks = [loads_first]
        if (causes != loads_first).any():
            masks.append(causes)
        if problem.unbalance.size:
            # A load lifts the other phases, and a generator may fill one against the sum.
            near = causes.any(axis=0)
            nobody = np.zeros_like(near)
            masks += [np.array([near, nobody]), np.array([nobody, near]), np.array([near, near])]
        return masks
