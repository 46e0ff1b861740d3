"""`assess`: how often a plan breaks a limit over a year or over samples, and what it costs to run.

`study/series/replay.py` runs the power flows. This module turns their outcomes into probabilities, tables and text.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from pp_expansion.core.errors import Faults, InvalidInput, check_seed, is_number
from pp_expansion.core.horizon import per_stage, year_fault
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import money
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.solve.dispatch import flexible_stages
from pp_expansion.study.questions import notes_on_the_net
from pp_expansion.study.record import checked_years, solution_of
from pp_expansion.study.result import Result
from pp_expansion.study.series.limits import AFTER_OUTAGE, PLACE
from pp_expansion.study.series.outages import replays_outages
from pp_expansion.study.series.replay import Replayed, needs_whole_cycles, replay
from pp_expansion.study.steps import Steps, steps_of_samples, steps_of_series

_CONFIDENCE = 0.95
"""Of the interval around a probability."""
_PLACES_SHOWN = 6
"""So many broken limits are named in the summary."""
_YEARLY_SUMS = ["loss_mwh", "curtailed_mwh", "shed_mwh", "co2_t"]


@dataclass(frozen=True, repr=False, eq=False)
class Assessment:
    """A plan replayed over series or samples. `assess` makes it; print it for a summary.

    A *step* is a time of the series, or the label of a sample.

    Attributes
    ----------
    probability : float
        That some limit is broken at a step, in the worst of the replayed years.
    interval : tuple of float
        Its 95 % confidence interval. For series it allows for the likeness of the steps of a day.
    operating_cost, planned_cost : float
        Present cost of operation in the replay and in the plan, over the replayed years and those that they
        price; NaN if they price none. Investment, maintenance and switching are left out.
    years : pandas.DataFrame
        By year: ``probability`` with ``low`` and ``high``, ``hours`` with a violation, ``loss_mwh``,
        ``curtailed_mwh``, ``shed_mwh``, ``co2_t``, and the ``operating_cost`` and ``planned_cost`` of the years
        that it prices: itself, and the later ones of its stage with the same demand.
    violations : pandas.DataFrame
        A row per year and step that breaks a limit, with the limit that it breaks by most.
    places : pandas.DataFrame
        A row per year and broken limit, worst first: ``probability``, ``hours``, ``worst_value`` and
        ``worst_step``.
    validation : pandas.DataFrame
        What runpp found at the hardest steps of each year, and whether its verdict ``agrees``.
    notes : tuple of str
        What the user should know, such as gaps that were filled in the series.
    """

    probability: float
    interval: tuple[float, float]
    operating_cost: float
    planned_cost: float
    years: pd.DataFrame
    violations: pd.DataFrame
    places: pd.DataFrame
    validation: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(_summary_lines(self))


def assess(
    result: Result,
    series: pd.DataFrame | None = None,
    *,
    samples: pd.DataFrame | None = None,
    scenario: Hashable | None = None,
    year: int | None = None,
    optimise: bool = False,
    time_limit_s: float = 60,
    seed: int = 0,
    progress: bool = True,
) -> Assessment:
    """Replay a plan over a year of series or over random samples, with exact AC power flows.

    Assets and switch states stay as planned. Flexible assets are dispatched anew by rules, storage day by
    day, and by linear programs where the rules break a limit. The hardest steps are confirmed with runpp.
    Under N-1, a step also fails if the planned restoration of any outage breaks an emergency limit.

    Parameters
    ----------
    result : Result
    series : pandas.DataFrame, optional
        Factors on a DatetimeIndex, as for `scenarios_from_series`. They take the place of the scenarios,
        in each of the horizon's futures.
    samples : pandas.DataFrame, optional
        In place of `series`: a row per draw, with multipliers on factor columns as in `with_risk`. The
        draws are dealt out to the scenarios in proportion to their hours.
    scenario : index label, optional
        Apply all samples to this one scenario, such as a design case. No costs are given then.
    year : int, optional
        Any one year of the horizon. By default all years of different demand in which the limits must hold.
    optimise : bool
        Whether to find the cheapest dispatch at every priced step too, which is far slower.
    time_limit_s : float
        For the linear programs. Steps that they do not reach keep the dispatch by rules. [s]
    seed : int
        For dealing out the samples.
    progress : bool
        Whether to print how far it has got, if it takes long.

    Returns
    -------
    Assessment
    """
    reporter = Progress(progress)
    _check_arguments(result, year, time_limit_s, seed)
    if (series is None) == (samples is None):
        raise InvalidInput("Give either series or samples.")
    if series is None:
        steps = steps_of_samples(result.horizon, samples, scenario, needs_whole_cycles(result), int(seed))
    elif scenario is not None:
        raise InvalidInput("scenario goes with samples. A series takes the place of all scenarios.")
    else:
        steps = steps_of_series(result.horizon, series)
    years = checked_years(result) if year is None else [int(year)]

    def show(share: float) -> None:
        reporter.show(lambda: f"{share:.0%} of the steps replayed")

    replayed = replay(result, steps, years, bool(optimise), time_limit_s, on_share=show)
    return _summarise(result, steps, replayed, bool(optimise))


def _check_arguments(result: Result, year: int | None, time_limit_s: float, seed: int) -> None:
    if not isinstance(result, Result):
        raise InvalidInput(f"result must be what plan or evaluate returned, not a {type(result).__name__}.")
    faults = Faults()
    if year is not None and (fault := year_fault(result.horizon, year)):
        faults.add("year", None, fault)
    if not (is_number(time_limit_s) or time_limit_s == math.inf) or time_limit_s < 0:
        faults.add("time_limit_s", None, f"must be a number of seconds, 0 or more, not {time_limit_s!r}.")
    check_seed(seed, faults)
    faults.raise_any()


def _summarise(result: Result, steps: Steps, replayed: Replayed, optimised: bool) -> Assessment:
    years = _yearly_table(result, steps, replayed)
    worst = years.loc[years["probability"].idxmax()]

    def labelled(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        """Return these columns after the year and any future, with the step's label for its position."""
        rows = table["row"].to_numpy(int)
        future = {"future": steps.table["future"].to_numpy()[rows]} if "future" in steps.table else {}
        named = table.reset_index(drop=True).assign(step=steps.labels[rows], **future)
        return named[["year", *future, *columns]]

    broken = replayed.cases.dropna(subset="excess").astype({"element_index": int})
    places = replayed.places.assign(hours=replayed.places["probability"] * steps.hours)
    places = labelled(places, [*PLACE, "probability", "hours", "value", "step"])
    return Assessment(
        probability=float(worst["probability"]),
        interval=(float(worst["low"]), float(worst["high"])),
        operating_cost=float(years["operating_cost"].sum(min_count=1)),
        planned_cost=float(years["planned_cost"].sum(min_count=1)),
        years=years,
        violations=labelled(broken, ["step", *PLACE, "value"]),
        places=places.rename(columns={"value": "worst_value", "step": "worst_step"}),
        validation=labelled(replayed.checked, ["step", *replayed.checked.columns.drop(["year", "row"])]),
        notes=(*steps.notes, *_notes(result, replayed, years, optimised)),
    )


def _yearly_table(result: Result, steps: Steps, replayed: Replayed) -> pd.DataFrame:
    """Return the table `Assessment.years`."""
    solution = solution_of(result)
    problem = solution.study.problem
    outcomes = PowerFlow(problem).run(solution.decision, solution.dispatch).outcomes
    planned_cost = pd.Series(outcomes["cost"]).groupby(problem.cases["year"]).sum()
    operating_cost = replayed.cases.groupby("year")["cost"].sum(min_count=1)
    rows = {}
    for year, cases in replayed.cases.groupby("year"):
        violated = cases["row"][cases["excess"].notna()].to_numpy()
        probability, low, high = _violation_probability(steps, violated)
        sums = cases[_YEARLY_SUMS].sum(min_count=1)
        is_priced = year in planned_cost.index and math.isfinite(steps.hours)
        costs = (operating_cost[year], planned_cost[year]) if is_priced else (np.nan, np.nan)
        rows[year] = (probability, low, high, probability * steps.hours, *sums, *costs)
    columns = ["probability", "low", "high", "hours", *_YEARLY_SUMS, "operating_cost", "planned_cost"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("year")


def _violation_probability(steps: Steps, violated: np.ndarray) -> tuple[float, float, float]:
    """Return the probability p of the `violated` rows, and the ends of Clopper and Pearson's interval for it.

    That interval is for n independent trials, but the steps of a day are alike. So n is the number of independent
    steps whose estimate would have the variance, p (1 - p) / n, that the scatter between the days shows.
    """
    trial_shares = np.bincount(steps.trial, steps.share)
    violated_shares = np.bincount(steps.trial[violated], steps.share[violated], len(trial_shares))
    p = min(float(violated_shares.sum() / trial_shares.sum()), 1.0)
    variance = float(((violated_shares - p * trial_shares) ** 2).sum())
    n = float(len(trial_shares))
    if variance > 1e-20:
        n = min(p * (1 - p) / variance, float(steps.counted.sum()))
    tail = (1 - _CONFIDENCE) / 2
    low = betaincinv(n * p, n * (1 - p) + 1, tail) if p > 0 else 0.0
    high = betaincinv(n * p + 1, n * (1 - p), 1 - tail) if p < 1 - 1e-12 else 1.0
    return p, float(low), float(high)


def _notes(result: Result, replayed: Replayed, years: pd.DataFrame, optimised: bool) -> list[str]:
    cases = replayed.cases
    horizon = result.horizon
    solution = solution_of(result)
    notes = [*replayed.notes, *notes_on_the_net(result), *_outage_notes(result, replayed)]
    if untried := int((cases["excess"].notna() & ~cases["tried"]).sum()):
        notes.append(
            f"{untried:,} of the violations were dispatched by rules alone. An optimal dispatch may avoid "
            "some, so the probability errs on the high side."
        )
    costs_more = years["operating_cost"].sum() > years["planned_cost"].sum()
    if costs_more and not optimised and flexible_stages(solution.study.problem, solution.decision).any():
        notes.append("Part of the added cost may come from dispatching by rules. optimise=True avoids that.")
    if years["shed_mwh"].max() > 1e-6:
        notes.append(f"Up to {years['shed_mwh'].max():,.1f} MWh a year are shed: a cost, not a violation.")
    if replayed.timed_out:
        notes.append("time_limit_s ended the linear programs early.")
    if unsolved := int((cases["quantity"] == "converged").sum()):
        notes.append(
            f"{unsolved:,} power flows have no solution. They count as violations, and cost nothing."
        )
    for year, cap in zip(horizon.years, per_stage(horizon, horizon.co2_cap_t), strict=True):
        if years["co2_t"].get(year, 0) > cap * (1 + 1e-6):
            notes.append(
                f"The replay does not dispatch for co2_cap_t: {year} emits {years['co2_t'][year]:,.0f} t "
                f"against {cap:,.0f}."
            )
    return notes


def _outage_notes(result: Result, replayed: Replayed) -> list[str]:
    if not solution_of(result).study.rules.n_minus_1:
        return []
    if not replays_outages(result):
        return ["No outage is replayed, since this plan has no restorations: it breaks its limits already."]
    note = "Each outage is replayed with its planned restoration, by the package's own power flow."
    if replayed.places["quantity"].str.endswith(AFTER_OUTAGE).any():
        note += " A step counts if an outage would break a limit then, however rare that is. Other switching may hold."
    return [note]


def _summary_lines(assessment: Assessment) -> list[str]:
    years, places, checks = assessment.years, assessment.places, assessment.validation
    worst_year = years["probability"].idxmax()
    low, high = assessment.interval
    verdict = "no limit is broken"
    if len(places):
        hours = years["hours"][worst_year]
        verdict = f"a limit is broken with a probability of {assessment.probability:.3%} in {worst_year}"
        if math.isfinite(hours):
            verdict += f", {hours:,.1f} hours a year"
    lines = [
        f"Replay of {', '.join(map(str, years.index))}: {verdict}",
        f"95 % confidence interval of the probability of a violation: {low:.3%} to {high:.3%}",
    ]
    if abs(assessment.planned_cost) > 0:
        change = (assessment.operating_cost - assessment.planned_cost) / abs(assessment.planned_cost)
        lines.append(
            f"Present operating cost {money(assessment.operating_cost)}, against "
            f"{money(assessment.planned_cost)} planned ({change:+.2%})"
        )
    elif math.isfinite(assessment.operating_cost):
        lines.append(f"Present operating cost {money(assessment.operating_cost)}")
    agreeing = int(checks["agrees"].sum())
    if agreeing == len(checks):
        lines.append(f"runpp confirms the {len(checks)} hardest power flows")
    else:
        lines.append(f"runpp DISAGREES in {len(checks) - agreeing} of the {len(checks)} hardest power flows")
    for row in places.head(_PLACES_SHOWN).itertuples():
        where = row.element if row.element_index < 0 else f"{row.element} {row.element_index}"
        lines.append(
            f"- {row.year}, {where}: {row.quantity} reaches {row.worst_value:.4g} against {row.limit:.4g} "
            f"at step {row.worst_step}; broken {row.probability:.3%} of the time"
        )
    if len(places) > _PLACES_SHOWN:
        lines.append(f"... and {len(places) - _PLACES_SHOWN} more in .places")
    return [*lines, *(f"Note: {note}" for note in assessment.notes)]
