"""The HTML report: the decision first, and then a section for each thing that it rests on."""

from __future__ import annotations

import math
from functools import partial

import pandas as pd

from pp_expansion.core import VERSION
from pp_expansion.core.errors import listing
from pp_expansion.core.horizon import scenario_table
from pp_expansion.core.scenarios import LABEL_COLUMNS
from pp_expansion.core.wording import money, with_unit
from pp_expansion.present import plotting
from pp_expansion.present.plotting.dispatch import dispatched_quantity
from pp_expansion.present.plotting.flows import Flow, before_and_after, why_unsolved
from pp_expansion.present.plotting.style import counted, short_money, symbol, with_count
from pp_expansion.present.report import facts
from pp_expansion.present.report.facts import job_of_investments, jobs_with_reasons
from pp_expansion.present.report.map_section import SCRIPTS, map_section
from pp_expansion.present.report.markup import Html, bullets, document, picture, pictures, table, tag
from pp_expansion.study.phrases import worst_violations
from pp_expansion.study.result import Result
from pp_expansion.study.summary import covers_every_year, outage_table, security_lines, telling_bound

_MOST_OUTAGES = 4
"""So many outages are listed for each way of being the hardest."""
_MOST_VIOLATIONS = 12
"""So many of the worst violations are listed under the AC check."""
_MOST_TIMELINE_ROWS = 12
"""The picture of the timeline grows with its rows up to so many."""
_OTHER_YEARS = " They are the first, last and tightest of each stage, by an exact power flow of every year."
_IN_PHASES = " Each was run in three phases too, and voltages and loadings are those of the worst phase."
_CHECKS = {
    "min_vm_pu": ("Lowest voltage [pu]", "min", "{:.3f}"),
    "max_vm_pu": ("Highest voltage [pu]", "max", "{:.3f}"),
    "max_line_loading_percent": ("Line loading [%]", "max", "{:.1f}"),
    "max_trafo_loading_percent": ("Transformer loading [%]", "max", "{:.1f}"),
    "max_infeed_loading_percent": ("Infeed loading [%]", "max", "{:.1f}"),
    "loss_mw": ("Peak losses [MW]", "max", "{:.3g}"),
}
"""For columns of `Result.validation`: the title, how a year's scenarios are summed up, and the format."""

_MOST_STAGES = 6
"""With more stages than this, the opening leaves out those in which nothing happens."""
_WARNINGS_UNFOLDED = 5
"""The opening shows so many warnings, and the rest on a click, unless that is only one."""


def page_bytes(result: Result) -> bytes:
    """Return the whole page, as UTF-8."""
    before, after = before_and_after(result)
    sections = {
        "Map": map_section(result, before, after),
        "Jobs": [*_jobs(result), *_parts_of_jobs(result), *_switching(result)],
        "Costs": _costs(result),
        "AC check": _ac_check(result, before, after),
    }
    if len(result.restorations):
        sections["Outages"] = _outages(result)
    sections["Assumptions"] = _assumptions(result)
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    links = tag("nav", *(tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items()))
    body = [
        tag("header", *_opening(result, before), links, id="decision"),
        *(tag("section", tag("h2", name), *parts, id=anchors[name]) for name, parts in sections.items()),
        tag("footer", f"Planned with pp_expansion {VERSION} and checked with pandapower."),
    ]
    page = document(facts.heading(result), body, SCRIPTS, "invalid" if result.status == "invalid" else "")
    return page.encode(errors="replace")


def _jobs(result: Result) -> list[Html]:
    """Return the table of jobs, in which each name is a link into the map."""
    jobs = jobs_with_reasons(result)
    currency = result.horizon.currency
    if jobs.empty:
        return [tag("p", "Nothing is built.")]
    price = with_unit("Price", currency)
    links = [tag("a", name, href="#map", data_job=str(position)) for position, name in enumerate(jobs.name)]
    shown = pd.DataFrame(
        {
            "Year": jobs.year,
            "Job": pd.Series(links, dtype=object),
            "Place": jobs.place,
            "What": jobs.description + jobs.switches.map(_with_switches),
            "Length [km]": jobs.length_km.where(jobs.length_km > 0),
            price: jobs.cost,
            "Reason": [_first_reason(reasons) for reasons in jobs.reasons],
        }
    )
    total = f"{counted(len(jobs), 'job')} for {money(jobs.cost.sum(), currency)} in all{_with_lines(jobs)}."
    return [
        tag("p", tag("b", total), " Prices are those of the year of building."),
        tag("div", table(shown, {price: money, "Length [km]": "{:,.3f}".format}), id="job-list"),
    ]


def _first_reason(reasons: list[str]) -> str:
    first, *others = reasons
    return f"{first} Its parts have {counted(len(others), 'further reason')}." if others else first


def _with_switches(buses: tuple[int, ...]) -> str:
    switches = "a switch" if len(buses) == 1 else f"{len(buses)} switches"
    return f"; with {switches} at bus {listing(dict.fromkeys(buses), 4)}" if buses else ""


def _parts_of_jobs(result: Result) -> list[Html]:
    """Return a folded table of every investment with its reason, if any job has several investments."""
    jobs = result.projects
    if len(jobs) == len(result.investments):
        return []
    built = result.reasons(progress=False)
    price = with_unit("Price", result.horizon.currency)
    saving = with_unit("Saving", result.horizon.currency)
    shown = pd.DataFrame(
        {
            "Year": built.year,
            "Job": built.index.map(job_of_investments(result)).map(jobs.name),
            "Kind": [symbol(kind).name for kind in built.kind],
            "What": [with_count(units, text) for units, text in built[["units", "description"]].values],
            price: built.cost,
            "Reason": built.reason,
            saving: built.saving,
        }
    )
    text = "A saving is a present value, and is left empty where a limit is the reason."
    return [
        tag(
            "details",
            tag("summary", f"The {len(built):,} parts of these jobs, each with its reason"),
            tag("p", text) if built.saving.notna().any() else Html(),
            table(shown, {price: money, saving: money}),
        )
    ]


def _switching(result: Result) -> list[Html]:
    changes = result.switching
    if changes.empty:
        return []
    names = changes.element + " " + changes.element_index.astype(str)
    rows = []
    for year, in_year in changes.groupby("year"):
        switched = names[in_year.index]
        rows.append((year, listing(switched[in_year.closed], 60), listing(switched[~in_year.closed], 60)))
    return [tag("h3", "Switching"), table(pd.DataFrame(rows, columns=["Year", "Close", "Open"]))]


def _cost_table(costs: pd.DataFrame, period: str) -> Html:
    """Return costs by stage or by year, with a row of sums and without the components that are zero throughout."""
    costs = costs.set_index("year")
    costs = costs.loc[:, costs.fillna(0).ne(0).any() | (costs.columns == "total")]
    costs.loc["All"] = costs.sum(skipna=False)
    costs = costs.rename(columns=lambda name: name.replace("_", " ").capitalize().replace("Co2", "CO2"))
    return table(costs.reset_index(names=period), dict.fromkeys(costs, money))


def _cost_pictures(result: Result) -> Html:
    """Return the timeline and the bars of the present cost, each as tall as its rows need."""
    images = []
    built = result.investments
    if len(built):
        n_rows = len(built)
        if n_rows > _MOST_TIMELINE_ROWS:
            n_rows = min(built.groupby(["year", "kind"]).ngroups, _MOST_TIMELINE_ROWS)
        height = 1.2 + 0.3 * max(n_rows, 4)
        images.append(picture(partial(plotting.plot_timeline, result), "Investments over time", height))
    components = result.costs.drop(columns=["year", "total"])
    n_bars = int(components.fillna(0).ne(0).any().sum())
    if n_bars:
        images.append(picture(partial(plotting.plot_costs, result), "Present cost", 2.15 + 0.35 * n_bars))
    return pictures(*images)


def _costs(result: Result) -> list[Html]:
    unit = f" in {result.horizon.currency}" if result.horizon.currency else ""
    parts = [
        tag("p", f"Present values{unit} at the start of {result.horizon.years[0]}, by stage."),
        _cost_table(result.costs, "Stage"),
        _cost_pictures(result),
    ]
    has_long_stages = len(result.yearly_costs) > len(result.costs)
    if has_long_stages:
        parts += [tag("h3", "By year"), _cost_table(result.yearly_costs, "Year")]
    return parts


def _ac_check(result: Result, before: Flow, after: Flow) -> list[Html]:
    """Return what pandapower's check found in each year, with the plots of voltages, loading and dispatch."""
    by_year = result.validation.groupby("year")
    extremes = by_year.agg(**{name: (column, how) for column, (name, how, _) in _CHECKS.items()})
    passed = by_year.valid.sum().astype(str) + " of " + by_year.size().astype(str)
    extremes.insert(0, "Scenarios passed", passed)
    images = []
    if before.converged or after.converged:
        for plot, alt in ((plotting.plot_voltages, "Voltages"), (plotting.plot_loading, "Loading")):
            images.append(picture(partial(plot, result, after.year, after.scenario), alt, 5))
    last = result.dispatch[result.dispatch.year == result.horizon.years[-1]]
    if last.scenario.nunique() > 1 and dispatched_quantity(last):
        images.append(picture(partial(plotting.plot_dispatch, result, None), "Dispatch", 5))
    text = "pandapower ran an AC power flow of the plan for every scenario in each of these years."
    if covers_every_year(result):
        text += _OTHER_YEARS
    if result.horizon.rules.three_phase:
        text += _IN_PHASES
    return [
        tag("p", text),
        table(extremes.reset_index(names="Year"), {name: form.format for name, _, form in _CHECKS.values()}),
        bullets(line[0].upper() + line[1:] for line in worst_violations(result.violations, _MOST_VIOLATIONS)),
        pictures(*images),
    ]


def _outages(result: Result) -> list[Html]:
    """Return a table of the hardest outages, with the switching that restores the supply."""
    rows = result.restorations
    outages = outage_table(rows if "isolates" in rows else rows.assign(isolates=False))
    outages["loading"] = outages[["max_line_loading_percent", "max_trafo_loading_percent"]].max(axis=1)
    hardest = [outages.nlargest(_MOST_OUTAGES, name) for name in ("loading", "unsupplied_mw", "steps")]
    outages = pd.concat([*hardest, outages.nsmallest(_MOST_OUTAGES, "min_vm_pu")])
    outages = outages[~outages.index.duplicated()].sort_index()
    switching = rows[rows.action.isin(["open", "close"])]
    words = switching.action + " " + switching.element + " " + switching.element_index.astype(str)
    keys = ["year", "outage_element", "outage_index"]
    steps = words.groupby([switching[key] for key in keys]).agg(", ".join).to_dict()
    shown = pd.DataFrame(
        {
            "From": outages.year,
            "Outage": outages.outage_element + " " + outages.outage_index.astype(str),
            "Switching": [
                steps.get(key, "none") for key in zip(*(outages[key] for key in keys), strict=True)
            ],
            "Loading [%]": outages.loading,
            "Lowest voltage [pu]": outages.min_vm_pu,
            "Left dark [MW]": outages.unsupplied_mw,
        }
    )
    text = "The outages that load the grid most, lower its voltage most, leave most load dark or take most steps."
    formats = {
        "Loading [%]": "{:.1f}".format,
        "Lowest voltage [pu]": "{:.3f}".format,
        "Left dark [MW]": "{:.3g}".format,
    }
    return [tag("p", f"{text} The workbook has all."), table(shown, formats)]


def _assumptions(result: Result) -> list[Html]:
    parts = [table(pd.DataFrame(facts.assumptions(result), columns=["Input", "Value"]))]
    scenarios = result.horizon.scenarios
    if scenarios is not None:
        shown = scenarios.rename(columns=str)
        formats = {name: "{:,.6g}".format for name in shown if name not in LABEL_COLUMNS}
        title = "Scenario " if "Scenario" in shown else "Scenario"  # the user may have a column of that name
        shown.insert(0, title, [str(label) for label in scenarios.index])
        parts += [tag("h3", "Scenarios"), table(shown, formats)]
    return parts


def _opening(result: Result, before: Flow) -> list[Html]:
    """Return the first screen of the page: the decision, its price, and every warning."""
    cost = with_unit("Cost", result.horizon.currency)
    stages = facts.stages(result).rename(columns=str.capitalize).rename(columns={"Cost": cost})
    if len(stages) > _MOST_STAGES:
        stages = stages[(stages.Build != "nothing") | (stages.Switching != "none")]
    return [
        tag("h1", facts.heading(result)),
        tag("p", facts.decision(result), class_="decision"),
        _warnings(result),
        _cards(result),
        tag("p", facts.present_cost_explained(result)),
        tag("p", _if_nothing_is_built(result, before), " ", facts.certainty(result)),
        bullets(security_lines(result)),
        table(stages, {cost: money}) if len(stages) else Html(),
    ]


def _warnings(result: Result) -> Html:
    lines = facts.warnings(result)
    if not lines:
        return Html()
    shown = len(lines) if len(lines) <= _WARNINGS_UNFOLDED + 1 else _WARNINGS_UNFOLDED
    parts = [bullets(lines[:shown])]
    rest = lines[shown:]
    if rest:
        parts.append(tag("details", tag("summary", f"{len(rest)} more warnings"), bullets(rest)))
    return tag("div", *parts, id="warnings", role="note", aria_label="Warnings")


def _cards(result: Result) -> Html:
    """Return the headline figures, each with its caption."""
    jobs = result.projects
    currency = result.horizon.currency
    cost = short_money(result.cost, currency) if math.isfinite(result.cost) else "unknown"
    cards = [
        (short_money(jobs.cost.sum(), currency), f"spent on {counted(len(jobs), 'job')}{_with_lines(jobs)}"),
        (cost, "present cost, with operation"),
    ]
    is_valid = result.validation.valid
    power_flows = counted(len(is_valid), "power flow")
    if is_valid.all():
        cards.append(("Passed", f"the AC check of {power_flows}"))
    else:
        cards.append(("Failed", f"the AC check in {(~is_valid).sum():,} of {power_flows}"))
    if telling_bound(result) is not None:
        cards.append((facts.gap_percent(result), "at most could still be saved"))
    boxes = [tag("div", tag("b", figure), tag("span", caption), class_="card") for figure, caption in cards]
    return tag("div", *boxes, class_="cards")


def _with_lines(jobs: pd.DataFrame) -> str:
    length_km = jobs.length_km.sum()
    return f", with {facts.kilometres(length_km)} of lines" if length_km else ""


def _if_nothing_is_built(result: Result, before: Flow) -> str:
    if not before.converged:
        return f"Without a plan the grid cannot carry the demand of {before.year}: {why_unsolved(before)}."
    faults = before.overloads() + before.voltage_faults()
    if faults:
        scenario = f" in scenario {before.scenario}" if len(scenario_table(result.horizon)) > 1 else ""
        return f"Without a plan, {before.year} would see {facts.joined(faults)}{scenario}."
    return f"Without a plan, the grid keeps its limits at the peak of {before.year}."
