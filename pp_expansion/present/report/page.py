"""The HTML report: the decision first, then what it rests on."""

from __future__ import annotations

from functools import partial

import pandas as pd

from pp_expansion.core import VERSION
from pp_expansion.core.errors import listing
from pp_expansion.core.scenarios import LABEL_COLUMNS
from pp_expansion.core.wording import money, with_unit
from pp_expansion.present import plotting
from pp_expansion.present.plotting.dispatch import dispatched_quantity
from pp_expansion.present.plotting.flows import Flow, before_and_after
from pp_expansion.present.plotting.style import counted, symbol
from pp_expansion.present.report import facts
from pp_expansion.present.report.jobs import job_of_investments, jobs_with_reasons
from pp_expansion.present.report.map_section import SCRIPTS, map_section
from pp_expansion.present.report.markup import Html, bullets, document, picture, pictures, table, tag
from pp_expansion.present.report.opening import opening
from pp_expansion.study.result import Result
from pp_expansion.study.summary import covers_every_year, outage_table, worst_violations

_MOST_OUTAGES = 4
"""Of each kind."""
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


def page_bytes(result: Result) -> bytes:
    before, after = before_and_after(result)
    sections = {
        "Map": map_section(result, before, after),
        "Jobs": [*_jobs(result), *_parts_of_jobs(result), *_switching(result)],
        "Costs": _costs(result),
        "AC check": _check(result, before, after),
        **({"Outages": _outages(result)} if len(result.restorations) else {}),
        "Assumptions": _assumptions(result),
    }
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    links = tag("nav", *(tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items()))
    body = [
        tag("header", *opening(result, before), links, id="decision"),
        *(tag("section", tag("h2", name), *parts, id=anchors[name]) for name, parts in sections.items()),
        tag("footer", f"Planned with pp_expansion {VERSION} and checked with pandapower."),
    ]
    page = document(facts.heading(result), body, SCRIPTS, "invalid" * (result.status == "invalid"))
    return page.encode(errors="replace")


def _jobs(result: Result) -> list[Html]:
    jobs, currency = jobs_with_reasons(result), result.horizon.currency
    if jobs.empty:
        return [tag("p", "Nothing is built.")]
    price = with_unit("Price", currency)
    links = [tag("a", name, href="#map", data_job=str(at)) for at, name in enumerate(jobs.name)]
    shown = pd.DataFrame(
        {
            "Year": jobs.year,
            "Job": pd.Series(links, dtype=object),
            "Place": jobs.place,
            "What": jobs.description + jobs.switches.map(_with_switches),
            "Length [km]": jobs.length_km.where(jobs.length_km > 0),
            price: jobs.cost,
            "Reason": [
                first + f" Its parts have {counted(len(others), 'further reason')}." * bool(others)
                for first, *others in jobs.reasons
            ],
        }
    )
    route = f", with {facts.kilometres(km)} of lines" if (km := jobs.length_km.sum()) else ""
    total = f"{counted(len(jobs), 'job')} for {money(jobs.cost.sum(), currency)} in all{route}."
    return [
        tag("p", tag("b", total), " Prices are those of the year of building."),
        tag("div", table(shown, {price: money, "Length [km]": "{:,.3f}".format}), id="job-list"),
    ]


def _with_switches(buses: tuple[int, ...]) -> str:
    switches = "a switch" if len(buses) == 1 else f"{len(buses)} switches"
    return f"; with {switches} at bus {listing(dict.fromkeys(buses), 4)}" if buses else ""


def _parts_of_jobs(result: Result) -> list[Html]:
    """Every investment with its own reason, if a job has several."""
    jobs, currency = result.projects, result.horizon.currency
    if len(jobs) == len(result.investments):
        return []
    built, price, saving = (
        result.reasons(progress=False),
        with_unit("Price", currency),
        with_unit("Saving", currency),
    )
    shown = pd.DataFrame(
        {
            "Year": built.year,
            "Job": built.index.map(job_of_investments(result)).map(jobs.name),
            "Kind": [symbol(kind).name for kind in built.kind],
            "What": [f"{n} x " * (n > 1) + text for n, text in built[["units", "description"]].values],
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
    rows = [
        (year, *(listing(names[own.index][own.closed == closed], 60) for closed in (True, False)))
        for year, own in changes.groupby("year")
    ]
    return [tag("h3", "Switching"), table(pd.DataFrame(rows, columns=["Year", "Close", "Open"]))]


def _cost_table(costs: pd.DataFrame, period: str) -> Html:
    costs = costs.set_index("year")
    costs = costs.loc[:, costs.fillna(0).ne(0).any() | (costs.columns == "total")]
    costs.loc["All"] = costs.sum(skipna=False)
    costs = costs.rename(columns=lambda name: name.replace("_", " ").capitalize().replace("Co2", "CO2"))
    return table(costs.reset_index(names=period), dict.fromkeys(costs, money))


def _costs(result: Result) -> list[Html]:
    n_items = int(result.costs.drop(columns=["year", "total"]).fillna(0).ne(0).any().sum())
    images, has_long_stages = [], len(result.yearly_costs) > len(result.costs)
    if len(result.investments):
        built = result.investments
        rows = len(built) if len(built) <= 12 else min(built.groupby(["year", "kind"]).ngroups, 12)
        height = 1.2 + 0.3 * max(rows, 4)
        images.append(picture(partial(plotting.plot_timeline, result), "Investments over time", height))
    if n_items:
        images.append(picture(partial(plotting.plot_costs, result), "Present cost", 2.15 + 0.35 * n_items))
    unit = f" in {result.horizon.currency}" if result.horizon.currency else ""
    return [
        tag("p", f"Present values{unit} at the start of {result.horizon.years[0]}, by stage."),
        _cost_table(result.costs, "Stage"),
        pictures(*images),
        *([tag("h3", "By year"), _cost_table(result.yearly_costs, "Year")] if has_long_stages else []),
    ]


def _check(result: Result, before: Flow, after: Flow) -> list[Html]:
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
    return [
        tag(
            "p",
            "pandapower ran an AC power flow of the plan for every scenario in each of these years."
            + _OTHER_YEARS * covers_every_year(result)
            + _IN_PHASES * result.horizon.rules.three_phase,
        ),
        table(extremes.reset_index(names="Year"), {name: form.format for name, _, form in _CHECKS.values()}),
        bullets(line[0].upper() + line[1:] for line in worst_violations(result.violations, 12)),
        pictures(*images),
    ]


def _outages(result: Result) -> list[Html]:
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
    if (scenarios := result.horizon.scenarios) is not None:
        shown = scenarios.rename(columns=str)
        formats = {name: "{:,.6g}".format for name in shown if name not in LABEL_COLUMNS}
        shown.insert(0, "Scenario" + " " * ("Scenario" in shown), [str(label) for label in scenarios.index])
        parts += [tag("h3", "Scenarios"), table(shown, formats)]
    return parts
