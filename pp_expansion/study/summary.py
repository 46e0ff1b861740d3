"""A result in a few lines, for a terminal and for a notebook. The report takes some of the same sentences."""

from __future__ import annotations

import html
import math

import pandas as pd

from pp_expansion.core.errors import listing
from pp_expansion.core.rules import NMinus1, as_n_minus_1, most_steps
from pp_expansion.core.wording import DISAGREES, NOT_THINNED, NOT_USED, SECURITY, TO_REPEAT, money, with_unit
from pp_expansion.network.tables.schema import JOB
from pp_expansion.solve.outcome import is_informative
from pp_expansion.study.phrases import worst_violations
from pp_expansion.study.prices import placeholder_note
from pp_expansion.study.record import ResultRecord, inputs_of

_ROWS_SHOWN = 25
_NOTES_SHOWN = 8
_OPENING_NOTES = (DISAGREES, NOT_THINNED, NOT_USED, SECURITY, TO_REPEAT)
"""How the notes start that stand above the table. The others stand below it."""


def as_text(result: ResultRecord) -> str:
    table = _printed_table(result)
    if table.empty:
        body = ["Nothing is built."]
    else:
        figures = table.drop(columns="description").to_string(index=False).splitlines()
        body = [f"{row}  {text}" for row, text in zip(figures, ["what", *table.description], strict=True)]
    return "\n".join([*_opening(result), "", *body, *_closing(result)])


def as_html(result: ResultRecord) -> str:
    def paragraph(lines: list[str]) -> str:
        return "<p>" + "<br>".join(html.escape(line) for line in lines) + "</p>"

    title, *lines = _opening(result)
    table = _printed_table(result)
    body = "<p>Nothing is built.</p>" if table.empty else table.to_html(index=False, border=0, escape=True)
    return f"<div><strong>{html.escape(title)}</strong>{paragraph(lines)}{body}{paragraph(_closing(result))}</div>"


def _opening(result: ResultRecord) -> list[str]:
    return [
        *headline(result),
        *_notes_starting(result, DISAGREES),
        *_notes_starting(result, NOT_THINNED),
        *_notes_starting(result, TO_REPEAT),
        *placeholder_prices(result),
        *_notes_starting(result, NOT_USED),
    ]


def _notes_starting(result: ResultRecord, start: str) -> list[str]:
    return [note for note in result.notes if note.startswith(start)]


def headline(result: ResultRecord) -> list[str]:
    """Return the lines on the cost, how good it is, and the AC check."""
    horizon = result.horizon
    lines = [
        f"Plan for {horizon.years[0]} to {horizon.end_year - 1}: {result.status}, after {result.seconds:.1f} s",
        *_cost_lines(result),
    ]
    if result.status != "invalid":
        lines.append(proof(result))
    return [*lines, _ac_check_line(result), *security_lines(result), *unpriced_years(result)]


def _cost_lines(result: ResultRecord) -> list[str]:
    currency = result.horizon.currency
    parts = result.costs.drop(columns=["year", "total"]).sum()
    shares = ", ".join(f"{name.replace('_', ' ')} {money(cost)}" for name, cost in parts.items() if cost)
    total = f"Present cost {money(result.cost, currency)}"
    lines = [f"{total} ({shares})" if shares else total]
    paid = result.investments.cost.sum()
    if abs(paid - parts["investment"]) > 1e-3 * paid:
        lines.append(
            f"The investments come to {money(paid, currency)} before discounting, renewals and any life "
            "left at the end"
        )
    return lines


def _ac_check_line(result: ResultRecord) -> str:
    checks = result.validation
    if checks.valid.all():
        verdict = f"passed in all {len(checks)} power flows"
    else:
        verdict = f"FAILED in {(~checks.valid).sum()} of {len(checks)} power flows"
    if result.horizon.rules.three_phase:
        verdict += ", in each phase too"
    if result.horizon.rules.short_circuit:
        verdict += ", and in short circuits"

    loadings = checks.filter(regex="^max_.*_loading_percent$").max().dropna()
    extremes = [f"voltage {checks.min_vm_pu.min():.3f} to {checks.max_vm_pu.max():.3f} pu"]
    extremes += [f"{name.split('_')[1]}s up to {percent:.0f} %" for name, percent in loadings.items()]
    extremes += [f"rise up to {rise:.2f} %" for rise in checks.filter(like="voltage_rise").max().dropna()]
    return f"AC check {verdict}: {', '.join(extremes)}"


def telling_bound(result: ResultRecord) -> float | None:
    """Return the bound, unless it is too low to say anything. An earlier release may have stored such a one."""
    if result.bound is None or not is_informative(result.cost, result.bound):
        return None
    return result.bound


def proof(result: ResultRecord) -> str:
    bound = telling_bound(result)
    if bound is None:
        return "No bound was proven, so a cheaper plan may exist"
    if abs(bound) < 0.005:
        return "Proven: no plan costs less"
    return (
        f"Proven: no plan costs less than {money(bound, result.horizon.currency)}, a gap of {result.gap:.3%}"
    )


def unpriced_years(result: ResultRecord) -> list[str]:
    """Return the warning, if a stage has years that were not priced at their own demand."""
    horizon = result.horizon
    has_yearly_stages = len(horizon.years) == horizon.end_year - horizon.years[0]
    if has_yearly_stages or covers_every_year(result):
        return []
    if horizon.hold_through_stage:
        return ["Each stage was priced at its first year only, by the release that saved this; plan again"]
    return ["Each stage was priced at its first year only, as hold_through_stage is False"]


def covers_every_year(result: ResultRecord) -> bool:
    """Whether each year was priced and checked at its own demand. The release that kept no yearly costs did not."""
    return result.horizon.hold_through_stage and not result.yearly_costs.empty


def placeholder_prices(result: ResultRecord) -> list[str]:
    """Return the warning, if the plan builds at the default catalogue's prices."""
    return placeholder_note(inputs_of(result).net, result.investments, result.horizon.currency)


def security_lines(result: ResultRecord) -> list[str]:
    """Return the lines on the outages that were checked, their limits, the load left dark, and what that has cost."""
    lines = []
    if limits := as_n_minus_1(inputs_of(result).ruling_horizon.rules.n_minus_1):
        lines.append(f"N-1 with {emergency_limits(limits)}")
    if len(result.restorations) and "isolates" in result.restorations:
        lines += _outage_lines(result.restorations)
    return lines + _notes_starting(result, SECURITY)


def _outage_lines(restorations: pd.DataFrame) -> list[str]:
    outages = outage_table(restorations)
    loading = restorations[["max_line_loading_percent", "max_trafo_loading_percent"]].max().max()
    lines = [
        f"{len(outages):,} outages checked in AC: voltage down to {restorations.min_vm_pu.min():.3f} pu, loading up "
        f"to {loading:.0f} %, at most {_switching_steps(outages.steps.max())}"
    ]
    worst = outages.loc[outages.unsupplied_mw.fillna(0).idxmax()]
    if worst.unsupplied_mw > 0:
        lines.append(
            f"Load waits for the repair after {(outages.unsupplied_mw > 0).sum():,} of them, at most "
            f"{worst.unsupplied_mw:.3g} MW ({worst.outage_element} {worst.outage_index}, from {worst.year})"
        )
    return lines


def emergency_limits(limits: NMinus1) -> str:
    """Put the limits that hold after an outage into words."""
    templates = {
        "{:g} % loading": limits.max_loading_percent,
        "at least {:g} pu": limits.min_vm_pu,
        "at most {:g} pu": limits.max_vm_pu,
    }
    given = ", ".join(template.format(value) for template, value in templates.items() if value)
    words = f"emergency limits of {given}" if given else "the normal limits"
    if not limits.parallel_is_backup:
        words += ", parallel circuits failing together"
    steps = most_steps(limits)
    if math.isinf(steps):
        return f"{words}, and any number of switching steps"
    return f"{words}, and up to {_switching_steps(steps)}"


def _switching_steps(count: float) -> str:
    return "1 switching step" if count == 1 else f"{count:g} switching steps"


def outage_table(restorations: pd.DataFrame) -> pd.DataFrame:
    """Return the first row of each outage, with its number of ``steps``."""
    is_first = restorations.action == "fail"
    outage = is_first.cumsum()
    if "step" in restorations:
        steps = restorations.step.groupby(outage).max()
    else:  # older results do not say which rows are one step
        is_step = restorations.action.isin(["open", "close"]) & ~restorations.isolates.astype(bool)
        steps = is_step.groupby(outage).sum()
    return restorations[is_first].assign(steps=steps.to_numpy())


def has_jobs(result: ResultRecord) -> bool:
    """Whether some of the plan's investments are rows of one job."""
    net = inputs_of(result).net
    for kind, built in result.investments.candidate.groupby(result.investments.kind):
        jobs = net[f"candidate_{kind}"].reindex(index=built, columns=[JOB.name])[JOB.name]
        if jobs.dropna().duplicated().any():
            return True
    return False


def _table_to_show(result: ResultRecord) -> tuple[str, pd.DataFrame]:
    """Return the name and the columns of the table to print: the projects, if a job takes several rows."""
    if not has_jobs(result):
        return "investments", result.investments[
            ["year", "kind", "candidate", "units", "cost", "description"]
        ]
    projects = result.projects
    projects["km"] = projects.length_km.map(lambda km: f"{km:.3f}" if km else "")
    return "projects", projects[["year", "name", "km", "cost", "description"]]


def _printed_table(result: ResultRecord) -> pd.DataFrame:
    _, table = _table_to_show(result)
    shown = table.head(_ROWS_SHOWN)
    title = with_unit("cost", result.horizon.currency)
    return shown.assign(cost=shown.cost.map(money)).rename(columns={"cost": title})


def _closing(result: ResultRecord) -> list[str]:
    lines = []
    name, table = _table_to_show(result)
    if len(table) > _ROWS_SHOWN:
        lines.append(f"... and {len(table) - _ROWS_SHOWN} more in .{name}")
    lines += [_switching_line(year, changes) for year, changes in result.switching.groupby("year")]
    lines += [f"Broken: {line}" for line in worst_violations(result.violations)]
    notes = [note for note in result.notes if not note.startswith(_OPENING_NOTES)]
    lines += [f"Note: {note}" for note in notes[:_NOTES_SHOWN]]
    if len(notes) > _NOTES_SHOWN:
        lines.append(f"... and {len(notes) - _NOTES_SHOWN} more in .notes")
    return lines


def _switching_line(year: int, changes: pd.DataFrame) -> str:
    names = changes.element + " " + changes.element_index.astype(str)
    actions = []
    for verb, closed in (("close", True), ("open", False)):
        switched = names[changes.closed == closed]
        if len(switched):
            actions.append(f"{verb} {listing(switched, 6)}")
    return f"Switching in {year}: {'; '.join(actions)}"
