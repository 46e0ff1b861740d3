"""What the reports say about a plan in any format: the decision, its certainty, the assumptions and the jobs."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.horizon import LAST_DEMAND, Horizon, scenario_table, stage_spans
from pp_expansion.core.rules import Rules, as_n_minus_1
from pp_expansion.core.wording import DISAGREES, NOT_THINNED, NOT_USED, SECURITY, money
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import flags, loading_limits, voltage_limits
from pp_expansion.network.read.controllers import obeyed
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.present.plotting.style import counted, period, symbol
from pp_expansion.study.caveats import SHEDDING
from pp_expansion.study.phrases import worst_violations
from pp_expansion.study.record import inputs_of, solution_of
from pp_expansion.study.result import Result
from pp_expansion.study.summary import emergency_limits, placeholder_prices, telling_bound, unpriced_years

_MOST_VIOLATIONS = 3
"""So many of the worst violations are named among the warnings."""
_CLOSED_GAP = 5e-5
"""Below this gap, a plan is called the cheapest."""
_RATES = ("discount_rate", "load_growth", "sgen_growth")
_ALWAYS_STATED = (
    *_RATES,
    "energy_price_per_mwh",
    "loss_price_per_mwh",
    "hold_through_stage",
    "end_of_horizon",
    "meshed",
    "three_phase",
)
"""The settings that the assumptions list even at their defaults."""
_SETTING_NAMES = {
    "sgen_growth": "Growth of existing generation",
    "energy_price_per_mwh": "Price of energy per MWh",
    "loss_price_per_mwh": "Price of losses per MWh",
    "hold_through_stage": "Every year is priced and checked",
    "switching_cost": "Price of switching a line",
    "budget": "Budget per stage",
    "max_sites": "Most sites",
    "max_dg_share": "Largest share of the demand from generators",
    "co2_price_per_t": "Price of CO2 per tonne",
    "co2_cap_t": "Most CO2 in tonnes a year",
    "grid_co2_t_per_mwh": "CO2 of bought energy in tonnes per MWh",
    "curtailment_price_per_mwh": "Price of curtailment per MWh",
    "load_shedding_price_per_mwh": "Price of unserved load per MWh",
    "substation_cost_per_mva2h": "Substation cost per hour and squared MVA",
    "end_of_horizon": "At the end of the horizon",
    "static": "Everything is built in the first year",
    "meshed": "Loops that are closed today may stay closed",
    "three_phase": "Limits hold in each phase",
    "max_unbalance_percent": "Most voltage unbalance in percent",
    "max_voltage_rise_percent": "Most voltage rise in percent",
    "simultaneity": "Simultaneity of each group of loads",
    "short_circuit": "Short-circuit currents keep their limits",
    "lv_tol_percent": "LV tolerance for short circuits in percent",
    "n_minus_1": "Marked loads are restored after any outage",
    "max_saidi_h": "Most hours without supply per customer and year",
    "outage_price_per_mwh": "Price of energy not supplied per MWh",
    "budget_carries_over": "Unspent budget carries over",
}
_CHOICE_WORDS = {
    "residual": "the unused life of assets is credited",
    "perpetual": "assets are renewed, and the last year's costs repeat for ever",
    LAST_DEMAND: "yes, and every year has the demand of the last",
}

_BRANCH_KINDS = (*BRANCH_TABLES, "station", "substation")


def heading(result: Result) -> str:
    """Return the title of a report, with the net's name and the years."""
    name = inputs_of(result).net.get("name")
    horizon = result.horizon
    subject = f" for {name.strip()}" if isinstance(name, str) and name.strip() else ""
    return f"Expansion plan{subject}, {period(horizon.years[0], horizon.end_year)}"


def joined(words: list[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def decision(result: Result) -> str:
    """Return the one sentence to take away: what to invest, and when."""
    if result.status == "invalid":
        return "Do not carry out this plan: it does not keep all limits."
    built = result.investments
    if built.empty and len(result.switching):
        return "Build nothing: switching is enough."
    if built.empty:
        return "Build nothing: the grid is enough."
    currency = result.horizon.currency
    first = built.year.min()
    total = money(built.cost.sum(), currency)
    if built.year.nunique() > 1:
        at_first = money(built.cost[built.year == first].sum(), currency)
        return f"Invest {at_first} in {first}, and {total} in all."
    if first > result.horizon.years[0]:
        return f"Invest {total} in {first}, and nothing before."
    return f"Invest {total} in {first}."


def kilometres(length_km: float) -> str:
    return f"{length_km:,.1f} km" if length_km >= 10 else f"{length_km:.3f} km"


def present_cost_explained(result: Result) -> str:
    """Explain how the present cost comes from the money that is spent."""
    horizon = result.horizon
    spent = result.investments.cost.sum()
    invested = result.costs.investment.sum()
    if horizon.end_of_horizon == "perpetual":
        span = "for ever"
        renewals = "and with their renewals"
    else:
        span = "of the horizon"
        renewals = "with any renewals, and less the life left at the end"
    text = (
        f"Plans are compared by their present cost: all costs {span}, discounted to {horizon.years[0]} at "
        f"{100 * horizon.discount_rate:g} % a year."
    )
    if spent:
        paid = money(spent, horizon.currency)
        present = money(invested, horizon.currency)
        text += f" The {paid} spent on jobs count in it as {present}"
        text += "." if math.isclose(spent, invested) else f": discounted, {renewals}."
    others = result.costs.drop(columns=["year", "investment", "total"]).sum()
    names = [name.replace("_", " ").replace("co2", "CO2") for name in others.index[others != 0]]
    if names and math.isfinite(result.cost):
        text += f" Operation adds {money(others.sum(), horizon.currency)} ({', '.join(names)})."
    return text


def warnings(result: Result) -> list[str]:
    """Return all that a reader must know before relying on the plan, the gravest first."""
    broken = [
        f"{line[0].upper()}{line[1:]}." for line in worst_violations(result.violations, _MOST_VIOLATIONS)
    ]
    notes = [note for note in result.notes if not note.startswith(SECURITY)]
    # Shed load comes first, and then what the plan was not allowed to use.
    notes.sort(key=lambda note: (not note.startswith(SHEDDING), not note.startswith(NOT_USED)))
    gravest = [note for note in notes if note.startswith((DISAGREES, NOT_THINNED))]
    notes = [note for note in notes if note not in gravest]
    return [
        *gravest,
        *broken,
        *placeholder_prices(result),
        *notes,
        *(f"{line}." for line in unpriced_years(result)),
    ]


def certainty(result: Result) -> str:
    """Say how much cheaper another plan could be."""
    if result.status == "invalid":
        return "The costs are those of a plan that is not valid."
    if result.gap is None or telling_bound(result) is None:
        return "It is the cheapest plan found; a cheaper one may exist."
    if result.gap < _CLOSED_GAP:
        return "It is proven to be the cheapest plan with these candidates."
    return f"It is proven that no plan with these candidates saves more than {gap_percent(result)}."


def gap_percent(result: Result) -> str:
    """Return the gap as text, rounded up so that it stays a true claim."""
    gap = result.gap
    return "unknown" if gap is None or math.isinf(gap) else f"{math.ceil(1e4 * gap) / 100:.2f} %"


def stages(result: Result) -> pd.DataFrame:
    """Return a row for each stage: what is built and switched, and the price of what is built."""
    rows = []
    for year in result.horizon.years:
        built = result.investments[result.investments.year == year]
        counts = built.groupby("kind", sort=False).size()
        what = [counted(count, symbol(kind).name) for kind, count in counts.items()]
        changes = result.switching.closed[result.switching.year == year]
        switched = {"close": changes.sum(), "open": (~changes).sum()}
        actions = [f"{verb} {count}" for verb, count in switched.items() if count]
        rows.append((year, joined(what) or "nothing", ", ".join(actions) or "none", built.cost.sum()))
    return pd.DataFrame(rows, columns=["year", "build", "switching", "cost"])


def assumptions(result: Result) -> list[tuple[str, str]]:
    """Return the name and value of each input that shaped the plan."""
    inputs = inputs_of(result)
    horizon = result.horizon
    net = inputs.net
    offered = Counter(kind for kind, _ in solution_of(result).study.investments.by_row)
    options = [counted(count, symbol(kind).name) for kind, count in offered.items()]
    low, high = voltage_limits(net)
    loadings = [limit for table in BRANCH_TABLES for limit in loading_limits(net[table])] or [100]
    currency = (
        f"{horizon.currency}; no price was converted" if horizon.currency else "that of the candidates' costs"
    )
    rows = [
        ("Currency", currency),
        ("Grid today", _grid_size(net)),
        ("Candidates", joined(options) or "none"),
        ("Stages", ", ".join(period(*span) for span in stage_spans(horizon))),
        ("Operating scenarios", f"{len(scenario_table(horizon)):,}"),
        ("Lowest voltage allowed", f"{_range_text(low)} pu"),
        ("Highest voltage allowed", f"{_range_text(high)} pu"),
        ("Highest loading allowed", f"{_range_text(loadings)} %"),
        ("Existing lines may be switched", _worded("reconfigure", inputs.reconfigure)),
    ]
    forecasts = solution_of(result).study.demand.forecast_years
    if forecasts:
        rows.append(("Forecasts override growth in", ", ".join(map(str, sorted(forecasts)))))
    defaults = {field.name: field.default for field in fields(Horizon)}
    for name in ("years", "end_year", "scenarios", "rules", "currency"):
        del defaults[name]
    rows += _settings(horizon, defaults)
    rows += _settings(
        inputs.ruling_horizon.rules, {field.name: getattr(Rules(), field.name) for field in fields(Rules)}
    )
    return [*rows, ("Power flow", _power_flow(result))]


def _grid_size(net: pandapowerNet) -> str:
    """Count the net's elements in words. The rarer types are named only if it has any."""
    slacks = int(flags(net.gen, "slack").sum())
    always = {
        "bus": len(net.bus),
        "line": len(net.line),
        "transformer": len(net.trafo),
        "infeed": len(net.ext_grid) + slacks,
    }
    if_any = {
        symbol("trafo3w").name: len(net.trafo3w),
        "impedance": len(net.impedance),
        "voltage-holding generator": len(net.gen) - slacks,
        "extended ward": len(net.xward),
        "obeyed controller": int(obeyed(net).sum()),
    }
    counts = always | {noun: count for noun, count in if_any.items() if count}
    return joined([counted(count, noun) for noun, count in counts.items()])


def _settings(settings: Horizon | Rules, defaults: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the name and value of each setting that differs from its default, or is always stated."""
    values = {name: getattr(settings, name) for name in defaults}
    return [
        (_SETTING_NAMES.get(name, name.replace("_", " ").capitalize()), _worded(name, value))
        for name, value in values.items()
        if value is not None and (name in _ALWAYS_STATED or value != defaults[name])
    ]


def _power_flow(result: Result) -> str:
    rules = result.horizon.rules
    model = "AC, balanced and in three phases" if rules.three_phase else "balanced AC"
    if not solution_of(result).study.problem.edges["may_loop"].any():
        return f"{model}, with the grid operated radially"
    if rules.meshed:
        return f"{model}, with closed loops"
    return f"{model}, with no closed loops but those that no switch opens and transformers in parallel"


def _range_text(values: Any) -> str:
    low, high = min(values), max(values)
    return f"{low:g} to {high:g}" if low < high else f"{low:g}"


def _worded(name: str, value: Any) -> str:
    """Return the value of the setting `name` in words."""
    if name == "n_minus_1" and (limits := as_n_minus_1(value)):
        return f"yes, with {emergency_limits(limits)}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {_worded('', item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(_worded("", item) for item in value) or "none"
    if isinstance(value, str):
        return _CHOICE_WORDS.get(value, value)
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if not isinstance(value, numbers.Real):
        return str(value)
    return f"{100 * value:g} % a year" if name in _RATES else f"{value:,.12g}"


def jobs_with_reasons(result: Result) -> pd.DataFrame:
    """Return `result.projects` with the distinct ``reasons`` of each one's investments."""
    jobs = result.projects
    reasons = result.reasons(progress=False).reason if len(jobs) else pd.Series()
    distinct = [list(dict.fromkeys(reasons[list(labels)])) for labels in jobs.investments]
    return jobs.assign(reasons=pd.Series(distinct, jobs.index, object))


def job_of_investments(result: Result) -> dict[int, int]:
    """Return the row of `result.projects` for each label of `result.investments`."""
    return {label: job for job, labels in result.projects.investments.items() for label in labels}


def last_net(result: Result) -> pandapowerNet:
    """Return the net of the last stage, which has every element that ever stands."""
    return solution_of(result).stages.working_net(len(result.horizon.years) - 1)


def built_branches(result: Result, net: pandapowerNet) -> dict[Element, int]:
    """Return the label of the investment that builds each new line, transformer and infeed of the `last_net`."""
    builders: dict[Element, int] = {}
    today = solution_of(result).study.net
    for built in result.investments[result.investments.kind.isin(_BRANCH_KINDS)].itertuples():
        if built.element_index not in today[built.element].index:  # else it only reinforces an infeed
            builders.setdefault((built.element, built.element_index), built.Index)
        if built.kind == "station":
            is_cable = (net.line.expansion_kind == "station") & (
                net.line.expansion_candidate == built.candidate
            )
            builders |= {("line", int(line)): built.Index for line in net.line.index[is_cable]}
    return builders
