"""Notes on what a plan leans on, and on what its cost leaves out or overstates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.core.errors import listing
from pp_expansion.core.horizon import per_stage, prices_of
from pp_expansion.core.rules import HOURS_PER_YEAR
from pp_expansion.network.kinds.regulator import are_regulators
from pp_expansion.network.read.cases import stage_of
from pp_expansion.network.read.columns import numbers, texts
from pp_expansion.network.study import Study
from pp_expansion.network.tables.schema import SNAPSHOT, is_generated
from pp_expansion.network.write.stages import StageNets
from pp_expansion.study.missing_switches import unclosable_routes_note

SHEDDING = "Load is shed"
"""How the note on shed load starts."""
_LEAST_MW = 1e-6
_FAULT_DATA = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent"),
    "ext_grid": ("s_sc_max_mva", "s_sc_min_mva"),
}


def caveats(
    study: Study, operation: pd.DataFrame, stages: StageNets, tables: dict[str, pd.DataFrame]
) -> list[str]:
    """Return the notes on a plan. `operation` has a row for each case, and `tables` are those of its Result."""
    return [
        *_planned_on_a_snapshot(study),
        *_closed_first_stage(study),
        *_moved_taps(study, tables["dispatch"]),
        *_lost_energy(operation, "shed_mw", SHEDDING),
        *_lost_energy(operation, "curtailed_mw", "Generation is curtailed"),
        *_lost_energy(operation, "dimmed_mw", "Flexible loads are turned down"),
        *_unpriced_operation(study, operation),
        *_not_renewed(study, stages),
        *_later_co2(study, operation),
        *_peak_all_year(study),
        *_unseen_prices(study),
        *_replaced_early(study, tables["investments"]),
        *_unpriced_switching(study, tables["switching"]),
        *_assumed_fault_data(study, tables["investments"]),
        *unclosable_routes_note(study, stages.decision),
    ]


def _planned_on_a_snapshot(study: Study) -> list[str]:
    if SNAPSHOT not in study.net:
        return []
    return [
        "This net comes from result.net(year), which has the powers of one scenario and no forecasts: PV that is off "
        "there is lost here. To plan on from a later year, use net, horizon = result.advance(year)."
    ]


def _closed_first_stage(study: Study) -> list[str]:
    """Name a first budget of 0. `advance` sets one, so the planner may not know of it."""
    horizon = study.horizon
    if not isinstance(horizon.budget, dict) or horizon.budget.get(horizon.years[0]) != 0:
        return []
    return [f"The budget of {horizon.years[0]} is 0, so nothing that has a price is built in that year."]


def _moved_taps(study: Study, dispatch: pd.DataFrame) -> list[str]:
    """Name the taps that the plan moves. Importers write other things into the oltc column, so each needs a look."""
    if dispatch.empty:
        return []
    notes = []
    for table, taps in dispatch[dispatch.kind == "tap"].groupby("element"):
        trafos = study.net[table]
        today = trafos.tap_pos.reindex(taps.element_index).to_numpy(float)
        changed = set(taps.element_index[np.abs(taps.tap_pos - today) > 0])
        regulators = set(trafos.index[are_regulators(trafos)])
        moved = [
            index for index in sorted(changed - regulators) if (table, index) not in study.grid.controllers
        ]
        if moved:
            notes.append(
                f"The plan moves the tap of {table} {listing(moved, len(moved))}, since oltc is True there. Set it to "
                "False where the tap cannot move under load."
            )
    return notes


def _not_renewed(study: Study, stages: StageNets) -> list[str]:
    notes = []
    items = study.investments.items
    options = (option for edge in study.grid.edges for option in edge.options)
    replaced = {option.replaces for option in options if option.investment in stages.built}
    for year in study.horizon.years:
        gone = [old for item in items if item.row.earliest_year == year for old in item.retires]
        if names := [f"{table} {index}" for table, index in gone if (table, index) not in replaced]:
            notes.append(
                f"Retired in {year} at the end of life, with nothing in its place: {listing(names, 20)}."
            )
    return notes


def _lost_energy(operation: pd.DataFrame, column: str, what: str) -> list[str]:
    if not operation[column].max() > _LEAST_MW:
        return []
    energy = (operation[column] * operation.hours).groupby(operation.year).sum().max()
    return [f"{what}: up to {operation[column].max():.3g} MW and {energy:,.1f} MWh a year. See .dispatch."]


def _unpriced_operation(study: Study, operation: pd.DataFrame) -> list[str]:
    """Name what is done to hold a scenario without hours, since that costs nothing."""
    notes = []
    scenarios = study.problem.cases["scenario"]
    for column, what in (
        ("curtailed_mw", "of generation are curtailed"),
        ("dimmed_mw", "of load are turned down"),
        ("fuelled_mw", "come from fuel"),
    ):
        is_free = (operation.hours.to_numpy() == 0) & (operation[column].to_numpy() > _LEAST_MW)
        if is_free.any():
            labels = study.demand.scenarios.index[np.unique(scenarios[is_free])]
            notes.append(
                f"Up to {operation[column][is_free].max():.3g} MW {what} in scenario {listing(labels, 4)}, which "
                "has 0 hours, so that costs nothing here. Give it its hours to have it priced."
            )
    return notes


def _later_co2(study: Study, operation: pd.DataFrame) -> list[str]:
    horizon = study.horizon
    if horizon.co2_cap_t is None:
        return []
    tonnes = (operation.co2_t_per_h * operation.hours).groupby(operation.year).sum()
    caps = per_stage(horizon, horizon.co2_cap_t)[[stage_of(horizon.years, year) for year in tonnes.index]]
    is_above = tonnes > caps * (1 + 1e-6) + 1e-3
    excess = (tonnes - caps)[is_above & ~tonnes.index.isin(horizon.years)]
    if excess.empty:
        return []
    years = [year for year, priced_at in study.priced_at.items() if priced_at in excess.index]
    return [
        f"co2_cap_t holds in the first year of each stage only. The CO2 is above it in {listing(years, 10)}, by up "
        f"to {excess.max():,.0f} t. Shorter stages would cap those years too."
    ]


def _peak_all_year(study: Study) -> list[str]:
    """Warn of losses priced at the net's loads all year. Those are usually its peak, with several times the losses."""
    horizon = study.horizon
    cases = study.problem.cases
    priced = np.flatnonzero((cases["year"] == horizon.years[0]) & (cases["hours"] > 0))
    demand = study.problem.p[cases["year"] == horizon.years[0]].sum(axis=1)
    is_priced = any(prices_of(horizon, horizon.years[0])[:2])
    is_flat_peak = len(priced) > 0 and 0 < demand.max() <= demand[priced].min()
    if not (is_priced and is_flat_peak and cases["hours"][priced].sum() >= HOURS_PER_YEAR):
        return []
    return [
        "Losses are priced at the peak load for all 8,760 hours of a year, which overstates them unless the load "
        "is flat. Give the horizon scenarios with the hours of each load level."
    ]


def _unseen_prices(study: Study) -> list[str]:
    prices = {year: prices_of(study.horizon, year) for year in study.priced_at}
    years = [year for year, priced_at in study.priced_at.items() if prices[year] != prices[priced_at]]
    if not years:
        return []
    return [
        f"The prices of {listing(years, 10)} are not used: without hold_through_stage, a stage has those of its "
        "first year."
    ]


def _replaced_early(study: Study, investments: pd.DataFrame) -> list[str]:
    items = study.investments.items
    built = set(zip(investments.kind, investments.candidate, strict=True))
    replaced = [
        items[item.follows].name
        for item in items
        if item.replaces_predecessor
        and (item.kind, item.row.index) in built
        and items[item.follows].row.lifetime_years
    ]
    if not replaced:
        return []
    return [
        f"The plan builds and later replaces {listing(replaced, 4)}. Its renewals and unused life still count, as if "
        "it were used elsewhere."
    ]


def _unpriced_switching(study: Study, switching: pd.DataFrame) -> list[str]:
    if not len(switching):
        return []
    notes = []
    switches = study.net.switch
    if not study.horizon.switching_cost and switching.duplicated(["element", "element_index"]).any():
        notes.append("Some lines are switched more than once, since the horizon has no switching_cost.")
    is_made_up = np.array([is_generated(name) for name in texts(switches, "name")], bool)
    opened = switching.element_index[(switching.element == "line") & ~switching.closed]
    if lines := sorted(set(switches.element[is_made_up & (switches.et == "l")]) & set(opened)):
        notes.append(
            f"The plan opens line {listing(lines)} at a generated switch in net.switch, which has no price. Run "
            "generate_candidates again, and such switches become candidates."
        )
    return notes


def _assumed_fault_data(study: Study, investments: pd.DataFrame) -> list[str]:
    net = study.net
    assumed: list[str] = []
    rows = {key: row for key, (_, row) in study.investments.by_row.items()}
    columns = (investments[name].tolist() for name in ("kind", "candidate", "element", "element_index"))
    for kind, candidate, element, index in zip(*columns, strict=True):
        if kind not in ("line", "trafo", "substation"):
            continue
        table = net[element]
        std_type = getattr(rows[kind, candidate], "std_type", None)
        given = net.std_types[element][std_type] if std_type else {}
        if index not in table.index:
            assumed += [
                name
                for name in _FAULT_DATA[element]
                if name not in given and np.isfinite(numbers(table, name)).any()
            ]
    if not assumed:
        return []
    return [
        f"The built elements' {listing(dict.fromkeys(assumed), 7)} are assumed to be those of their neighbours."
    ]
