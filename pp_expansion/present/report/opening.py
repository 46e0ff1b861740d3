"""The first screen of the page: the decision, its price, and every warning."""

from __future__ import annotations

import math

from pp_expansion.core.horizon import scenario_table
from pp_expansion.core.wording import money, with_unit
from pp_expansion.present.plotting.flows import Flow, no_solution
from pp_expansion.present.plotting.style import counted, short_money
from pp_expansion.present.report import facts
from pp_expansion.present.report.markup import Html, bullets, table, tag
from pp_expansion.study.result import Result
from pp_expansion.study.summary import security_lines, telling_bound

_MOST_STAGES = 6
_WARNINGS_UNFOLDED = 5


def opening(result: Result, before: Flow) -> list[Html]:
    cost = with_unit("Cost", result.horizon.currency)
    stages = facts.stages(result).rename(columns=str.capitalize).rename(columns={"Cost": cost})
    if len(stages) > _MOST_STAGES:
        stages = stages[(stages.Build != "nothing") | (stages.Switching != "none")]
    return [
        tag("h1", facts.heading(result)),
        tag("p", facts.decision(result), class_="decision"),
        _warnings(result),
        _cards(result),
        tag("p", facts.two_costs(result)),
        tag("p", _if_nothing_is_built(result, before), " ", facts.certainty(result)),
        bullets(security_lines(result)),
        table(stages, {cost: money}) if len(stages) else Html(),
    ]


def _warnings(result: Result) -> Html:
    lines = facts.warnings(result)
    shown = len(lines) if len(lines) <= _WARNINGS_UNFOLDED + 1 else _WARNINGS_UNFOLDED
    parts = [bullets(lines[:shown])]
    if rest := lines[shown:]:
        parts.append(tag("details", tag("summary", f"{len(rest)} more warnings"), bullets(rest)))
    return tag("div", *parts, id="warnings", role="note", aria_label="Warnings") if lines else Html()


def _cards(result: Result) -> Html:
    checks, jobs, currency = result.validation.valid, result.projects, result.horizon.currency
    cost = short_money(result.cost, currency) if math.isfinite(result.cost) else "unknown"
    route = f", with {facts.kilometres(km)} of lines" if (km := jobs.length_km.sum()) else ""
    cards = [
        (short_money(jobs.cost.sum(), currency), f"spent on {counted(len(jobs), 'job')}{route}"),
        (cost, "present cost, with operation"),
        ("Passed", f"the AC check of {counted(len(checks), 'power flow')}")
        if checks.all()
        else ("Failed", f"the AC check in {(~checks).sum():,} of {counted(len(checks), 'power flow')}"),
    ]
    if telling_bound(result) is not None:
        cards.append((facts.gap_percent(result), "at most could still be saved"))
    return tag(
        "div", *(tag("div", tag("b", a), tag("span", b), class_="card") for a, b in cards), class_="cards"
    )


def _if_nothing_is_built(result: Result, before: Flow) -> str:
    if not before.converged:
        return f"Without a plan the grid cannot carry the demand of {before.year}: {no_solution(before)}."
    if faults := before.overloads() + before.voltage_faults():
        scenario = f" in scenario {before.scenario}" * (len(scenario_table(result.horizon)) > 1)
        return f"Without a plan, {before.year} would see {facts.joined(faults)}{scenario}."
    return f"Without a plan, the grid keeps its limits at the peak of {before.year}."
