"""A result in a few lines, for a terminal and for a notebook."""

from __future__ import annotations

import html
import math
from typing import TYPE_CHECKING

import pandas as pd

from pp_expansion.core.errors import listing
from pp_expansion.core.rules import NMinus1, as_n_minus_1, most_steps
from pp_expansion.core.wording import DISAGREES, NOT_THINNED, NOT_USED, SECURITY, TO_REPEAT, money, with_unit
from pp_expansion.network.security.failures import RESTORED
from pp_expansion.network.tables.schema import JOB
from pp_expansion.solve.outcome import is_telling
from pp_expansion.study.prices import placeholder_note

if TYPE_CHECKING:
    from pp_expansion.study.result import Result

_ROWS_SHOWN = 25
_NOTES_SHOWN = 8
_UNITS = {
    "vm_pu": "pu",
    "loading_percent": "%",
    "s_mva": "MVA",
    "p_mw": "MW",
    "phase_vm_pu": "pu in one phase",
    "phase_loading_percent": "% in one phase",
    "unbalance_percent": "% unbalance",
    "voltage_rise_percent": "% voltage rise",
    "max_ikss_ka": "kA in a short circuit",
    "min_ikss_ka": "kA in a short circuit",
}


def headline(result: Result) -> list[str]:
    """The cost, how good it is, and the AC check."""
    horizon, checks = result.horizon, result.validation
    parts = result.costs.drop(columns=["year", "total"]).sum()
    shares = ", ".join(f"{name.replace('_', ' ')} {money(cost)}" for name, cost in parts.items() if cost)
    lines = [
        f"Plan for {horizon.years[0]} to {horizon.end_year - 1}: {result.status}, after {result.seconds:.1f} s",
        f"Present cost {money(result.cost, horizon.currency)}" + (f" ({shares})" if shares else ""),
    ]
    if abs((paid := result.investments.cost.sum()) - parts["investment"]) > 1e-3 * paid:
        lines.append(
            f"The investments come to {money(paid, horizon.currency)} before discounting, renewals and any life "
            "left at the end"
        )
    if result.status != "invalid":
        lines.append(proof(result))
    loadings = checks.filter(regex="^max_.*_loading_percent$").max().dropna()
    extremes = [f"voltage {checks.min_vm_pu.min():.3f} to {checks.max_vm_pu.max():.3f} pu"]
    extremes += [f"{name.split('_')[1]}s up to {percent:.0f} %" for name, percent in loadings.items()]
    extremes += [f"rise up to {rise:.2f} %" for rise in checks.filter(like="voltage_rise").max().dropna()]
    verdict = (
        f"passed in all {len(checks)}"
        if checks.valid.all()
        else f"FAILED in {(~checks.valid).sum()} of {len(checks)}"
    )
    in_phases = ", in each phase too" * horizon.rules.three_phase
    in_phases += ", and in short circuits" * horizon.rules.short_circuit
    lines.append(f"AC check {verdict} power flows{in_phases}: {', '.join(extremes)}")
    return lines + security_lines(result) + unpriced_years(result)


def telling_bound(result: Result) -> float | None:
    """An earlier release may have stored one that says nothing."""
    return result.bound if result.bound is not None and is_telling(result.cost, result.bound) else None


def proof(result: Result) -> str:
    if (bound := telling_bound(result)) is None:
        return "No bound was proven, so a cheaper plan may exist"
    if abs(bound) < 0.005:
        return "Proven: no plan costs less"
    return (
        f"Proven: no plan costs less than {money(bound, result.horizon.currency)}, a gap of {result.gap:.3%}"
    )


def unpriced_years(result: Result) -> list[str]:
    """The warning, if a stage has years that were not priced at their own demand."""
    horizon = result.horizon
    if len(horizon.years) == horizon.end_year - horizon.years[0] or covers_every_year(result):
        return []
    cause = (
        "by the release that saved this; plan again"
        if horizon.hold_through_stage
        else "as hold_through_stage is False"
    )
    return [f"Each stage was priced at its first year only, {cause}"]


def placeholder_prices(result: Result) -> list[str]:
    """The warning, if the plan builds at the default catalogue's prices."""
    return placeholder_note(result._inputs.net, result.investments, result.horizon.currency)  # noqa: SLF001


def security_lines(result: Result) -> list[str]:
    """The outages that were checked, their limits, the load that they leave dark, and what that has cost."""
    table, lines = result.restorations, []
    if limits := as_n_minus_1(result._inputs.ruling_horizon.rules.n_minus_1):  # noqa: SLF001
        lines.append(f"N-1 with {emergency_limits(limits)}")
    if len(table) and "isolates" in table:
        outages = outage_table(table)
        loading = table[["max_line_loading_percent", "max_trafo_loading_percent"]].max().max()
        lines.append(
            f"{len(outages):,} outages checked in AC: voltage down to {table.min_vm_pu.min():.3f} pu, loading up to "
            f"{loading:.0f} %, at most {_steps(outages.steps.max())}"
        )
        if (worst := outages.loc[outages.unsupplied_mw.fillna(0).idxmax()]).unsupplied_mw > 0:
            lines.append(
                f"Load waits for the repair after {(outages.unsupplied_mw > 0).sum():,} of them, at most "
                f"{worst.unsupplied_mw:.3g} MW ({worst.outage_element} {worst.outage_index}, from {worst.year})"
            )
    return lines + [note for note in result.notes if note.startswith(SECURITY)]


def emergency_limits(limits: NMinus1) -> str:
    given = {
        "{:g} % loading": limits.max_loading_percent,
        "at least {:g} pu": limits.min_vm_pu,
        "at most {:g} pu": limits.max_vm_pu,
    }
    words = ", ".join(text.format(value) for text, value in given.items() if value)
    steps = most_steps(limits)
    most = "any number of switching steps" if math.isinf(steps) else f"up to {_steps(steps)}"
    twins = "" if limits.parallel_is_backup else ", parallel circuits failing together"
    return f"{f'emergency limits of {words}' if words else 'the normal limits'}{twins}, and {most}"


def _steps(count: float) -> str:
    return f"{count:g} switching step{'s' * int(count != 1)}"


def outage_table(restorations: pd.DataFrame) -> pd.DataFrame:
    """Return the first row of each outage, with its number of ``steps``."""
    is_first = restorations.action == "fail"
    if "step" in restorations:
        return restorations[is_first].assign(
            steps=restorations.step.groupby(is_first.cumsum()).max().to_numpy()
        )
    # Older results do not say which rows are one step.
    is_step = restorations.action.isin(["open", "close"]) & ~restorations.isolates.astype(bool)
    return restorations[is_first].assign(steps=is_step.groupby(is_first.cumsum()).sum().to_numpy())


def covers_every_year(result: Result) -> bool:
    """Whether each year was priced and checked at its own demand. A result without yearly costs is from before that."""
    return result.horizon.hold_through_stage and not result.yearly_costs.empty


def worst_violations(
    violations: pd.DataFrame, most: int = 6, built: dict[tuple[str, int], str] | None = None
) -> list[str]:
    """One sentence for each of the elements that break a limit by most, with the year in which it starts.

    `built` describes the elements that the plan adds.
    """
    if violations.empty:
        return []
    weight = violations.quantity.map({"vm_pu": 10.0, "phase_vm_pu": 10.0}).fillna(1.0)
    is_above = violations.value > violations.limit
    ranked = violations.assign(
        excess=weight * (violations.value - violations.limit).abs() / violations.limit.abs().clip(lower=1),
        since=violations.groupby(["element", "element_index", "quantity", is_above]).year.transform("min"),
    ).sort_values("excess", ascending=False, kind="stable")
    ranked = ranked.drop_duplicates(["element", "element_index", "quantity"])
    # One of each quantity first, so that many low voltages do not hide an overload.
    ranked = ranked.iloc[ranked.groupby(["element", "quantity"]).cumcount().argsort(kind="stable")]
    lines = []
    for row in ranked.head(most).itertuples():
        when = f"{row.year}, scenario {row.scenario}" + (
            f" (first in {row.since})" if row.since < row.year else ""
        )
        if row.quantity == "converged":
            lines.append(
                f"the power flow does not converge in {when}, which points to a load far beyond what the grid can carry"
            )
        elif row.quantity == RESTORED:
            lines.append(
                f"no switching restores the supply after an outage of {row.element} {row.element_index} in {when}"
            )
        elif row.quantity == "supplied":
            lines.append(f"bus {row.element_index} has no supply in {when}")
        else:
            name = f"{row.element} {row.element_index}"
            name += f" (new: {what})" if (what := (built or {}).get((row.element, row.element_index))) else ""
            unit, digits = (
                _UNITS[row.quantity],
                {"vm_pu": 4, "loading_percent": 1}.get(row.quantity.removeprefix("phase_"), 3),
            )
            limit = f"{row.limit:g} {unit.split()[0]}"
            lines.append(f"{name} is at {row.value:.{digits}f} {unit} against a limit of {limit} in {when}")
    return lines + ([f"and {len(ranked) - most} more elements"] if len(ranked) > most else [])


def has_jobs(result: Result) -> bool:
    """Whether some of its investments are rows of one job."""
    net, built = result._inputs.net, result.investments  # noqa: SLF001
    return any(
        net[f"candidate_{kind}"].reindex(index=own, columns=[JOB.name])[JOB.name].dropna().duplicated().any()
        for kind, own in built.candidate.groupby(built.kind)
    )


def _shown(result: Result) -> tuple[str, pd.DataFrame]:
    """Return the name and the columns of the table to print: the projects, if a job takes several rows."""
    if has_jobs(result):
        projects = result.projects
        km = projects.length_km.map(lambda km: f"{km:.3f}" if km else "")
        return "projects", projects[["year", "name"]].assign(
            km=km, cost=projects.cost, description=projects.description
        )
    return "investments", result.investments[["year", "kind", "candidate", "units", "cost", "description"]]


def _investment_table(result: Result) -> pd.DataFrame:
    shown = _shown(result)[1].head(_ROWS_SHOWN)
    title = with_unit("cost", result.horizon.currency)
    return shown.assign(cost=shown.cost.map(money)).rename(columns={"cost": title})


def _closing(result: Result) -> list[str]:
    name, table = _shown(result)
    lines = [f"... and {len(table) - _ROWS_SHOWN} more in .{name}"] * (len(table) > _ROWS_SHOWN)
    for year, changes in result.switching.groupby("year"):
        names = changes.element + " " + changes.element_index.astype(str)
        actions = [
            f"{verb} {listing(names[changes.closed == closed], 6)}"
            for verb, closed in (("close", True), ("open", False))
            if (changes.closed == closed).any()
        ]
        lines.append(f"Switching in {year}: {'; '.join(actions)}")
    lines += [f"Broken: {line}" for line in worst_violations(result.violations)]
    notes = [
        note
        for note in result.notes
        if not note.startswith((DISAGREES, NOT_THINNED, NOT_USED, SECURITY, TO_REPEAT))
    ]
    lines += [f"Note: {note}" for note in notes[:_NOTES_SHOWN]]
    return lines + [f"... and {len(notes) - _NOTES_SHOWN} more in .notes"] * (len(notes) > _NOTES_SHOWN)


def _opening(result: Result) -> list[str]:
    def notes(start: str) -> list[str]:
        return [note for note in result.notes if note.startswith(start)]

    return [
        *headline(result),
        *notes(DISAGREES),
        *notes(NOT_THINNED),
        *notes(TO_REPEAT),
        *placeholder_prices(result),
        *notes(NOT_USED),
    ]


def as_text(result: Result) -> str:
    table = _investment_table(result)
    if table.empty:
        body = ["Nothing is built."]
    else:
        figures = table.drop(columns="description").to_string(index=False).splitlines()
        body = [f"{row}  {text}" for row, text in zip(figures, ["what", *table.description], strict=True)]
    return "\n".join([*_opening(result), "", *body, *_closing(result)])


def as_html(result: Result) -> str:
    def paragraph(lines: list[str]) -> str:
        return "<p>" + "<br>".join(html.escape(line) for line in lines) + "</p>"

    title, *lines = _opening(result)
    table = _investment_table(result)
    body = "<p>Nothing is built.</p>" if table.empty else table.to_html(index=False, border=0, escape=True)
    return f"<div><strong>{html.escape(title)}</strong>{paragraph(lines)}{body}{paragraph(_closing(result))}</div>"
