"""Notes on rules, design cases and policies that have nothing to act on, or miss a part of what they are meant for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_expansion.core.errors import listing
from pp_expansion.core.horizon import YEARLY_PRICES, prices_of
from pp_expansion.core.rules import LEVELS, LV_KV, Rules, level_of, most_rises
from pp_expansion.core.scenarios import LOADING_COLUMNS, SECURED, STORAGE_CHARGING
from pp_expansion.model.records import SWITCHABLE
from pp_expansion.network.read.columns import (
    active,
    flags,
    loading_limits,
    mv_branches,
    numbers,
    texts,
    voltage_limits,
)
from pp_expansion.network.read.customers import GROUP
from pp_expansion.network.read.demand import ASYMMETRIC, GENERATORS, phase_powers
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.short_circuit import LIMITS

_LOADS = ("load", "asymmetric_load", "motor")
_GENERATION_COLUMNS = ("sgen", "pv", "wind", "gen")


def miscounted_notes(reader: Reader) -> list[str]:
    """Return those on elements and limits that count otherwise than they seem to. They bear on every question."""
    checks = [
        _unscaled_generators,
        _wrong_signs,
        _gens_without_power,
        _storage_without_power,
        _overruled_storage_factor,
        _loading_limits,
        _voltage_limits,
    ]
    return [note for check in checks for note in check(reader)]


def idle_notes(reader: Reader) -> list[str]:
    """Return the others, for a net whose kinds and loops have been read. Policies count only where a plan is made."""
    checks = [_missing_feed_in, _voltage_rise, _simultaneity, _exemptions, _short_circuits, _phases]
    if not reader.as_it_is:
        checks += [_loops, _growth, _prices, _generation_policies, _building_policies]
    return [note for check in checks for note in check(reader)]


def _named(reader: Reader, masks: dict[str, np.ndarray]) -> str:
    """Return the masked rows of each table, as in "sgen 0, 3 and gen 1"."""
    found = {table: reader.net[table].index[mask] for table, mask in masks.items()}
    return " and ".join(f"{table} {listing(rows)}" for table, rows in found.items() if len(rows))


def _is_scaled(reader: Reader, table: str) -> np.ndarray:
    return numbers(reader.net[table], "scaling", 1.0) != 0


def _feeding(reader: Reader, table: str) -> np.ndarray:
    """Return which generators of a table feed in, in any year and scenario."""
    demand = reader.demand
    return demand.signs(table)[0] & _is_scaled(reader, table) & (demand.factor_range(table)[1] > 0)


def _generator_buses(reader: Reader) -> list[int]:
    """Return the buses of those that feed in, and of those on offer."""
    existing = [bus for table in GENERATORS for bus in reader.net[table].bus[_feeding(reader, table)]]
    offered = [reader.grid.buses_of[device.node][0] for device in reader.devices if device.generates]
    return existing + offered


def _sets_generation(reader: Reader) -> bool:
    return any(name in reader.demand.scenarios for name in _GENERATION_COLUMNS)


def _generation_factors(reader: Reader) -> np.ndarray:
    """Return the highest that each scenario gives."""
    return np.max([numbers(reader.demand.scenarios, name, 0.0) for name in _GENERATION_COLUMNS], axis=0)


def _unscaled_generators(reader: Reader) -> Iterator[str]:
    if not (_generation_factors(reader).any() or reader.horizon.rules.max_voltage_rise_percent):
        return
    unscaled = {table: reader.demand.signs(table)[0] & ~_is_scaled(reader, table) for table in GENERATORS}
    if names := _named(reader, unscaled):
        yield (
            f"scaling is 0 in {names}, so nothing is fed in there in any scenario. The scenarios' factors come on "
            "top of scaling: set it to 1 to count these generators."
        )


def _missing_feed_in(reader: Reader) -> Iterator[str]:
    scenarios, factors = reader.demand.scenarios, _generation_factors(reader)
    if not any(len(reader.net[table]) for table in GENERATORS):
        # A year's profiles may well serve a net without generators, but a design case is there for a purpose.
        factors = factors * (numbers(scenarios, "hours") == 0)
    if factors.any() and not _generator_buses(reader):
        yield (
            f'Scenario "{scenarios.index[factors.argmax()]}" sets the generation, but no generator feeds in. '
            "Check their p_mw, scaling and in_service."
        )


def _wrong_signs(reader: Reader) -> Iterator[str]:
    horizon, signs = reader.horizon, reader.demand.signs
    has_rule = horizon.rules.max_voltage_rise_percent or horizon.max_dg_share is not None
    if not (has_rule or _sets_generation(reader)):
        return
    if names := _named(reader, {table: signs(table)[1] & _is_scaled(reader, table) for table in _LOADS}):
        yield (
            f"The power of {names} is negative, but counts as load: the scenarios' factors for generation, "
            "max_voltage_rise_percent and max_dg_share pass it over. Enter generation as an sgen."
        )
    if names := _named(reader, {table: signs(table)[1] & _is_scaled(reader, table) for table in GENERATORS}):
        yield (
            f"The power of {names} is negative, but counts as generation: a scenario without generation leaves it "
            "out. Enter consumption as a load."
        )


def _gens_without_power(reader: Reader) -> Iterator[str]:
    is_stopped = reader.demand.factor_range("gen")[0] == 0
    holds_voltage = active(reader.net, "gen") & ~flags(reader.net.gen, "slack")
    if names := _named(reader, {"gen": is_stopped & holds_voltage}):
        yield (
            f"Where a scenario sets the power of {names} to 0, its reactive power still holds the voltage, as in "
            "runpp. Make it an sgen if the grid must do without that."
        )


def _storage_without_power(reader: Reader) -> Iterator[str]:
    net = reader.net
    if not numbers(reader.demand.scenarios, STORAGE_CHARGING, 0.0).any():
        return
    charges, discharges = reader.demand.signs("storage")
    has_power = (charges | discharges) & _is_scaled(reader, "storage")
    is_fixed = active(net, "storage") & ~flags(net.storage, "controllable")
    if names := _named(reader, {"storage": is_fixed & ~has_power}):
        yield (
            f"{STORAGE_CHARGING} has no effect on {names}, whose p_mw or scaling is 0. Set p_mw to the rated power."
        )


def _overruled_storage_factor(reader: Reader) -> Iterator[str]:
    scenarios = reader.demand.scenarios
    differs = abs(numbers(scenarios, "storage") - abs(numbers(scenarios, STORAGE_CHARGING))) > 1e-9
    if differs.any() and len(reader.net.storage):
        yield (
            f'The column "storage" has no effect in scenario {listing(scenarios.index[differs], 4)}, because '
            f"{STORAGE_CHARGING} goes before it. Change or drop that column."
        )


def _voltage_rise(reader: Reader) -> Iterator[str]:
    limited = np.flatnonzero(most_rises(reader.horizon.rules))
    if not len(limited):
        return
    vn_kv = reader.grid.vn_kv
    present = np.intersect1d(limited, reader.grid.nodes["level"][: reader.grid.n_outer_nodes])
    generating = level_of([vn_kv[bus] for bus in _generator_buses(reader)])
    if not len(present):
        levels = " or ".join(LEVELS[level].upper() for level in limited)
        yield f"max_voltage_rise_percent has no effect, because the net has no {levels} bus."
    elif not (generating <= present.max()).any():
        level = LEVELS[present.max()].upper()
        yield f"max_voltage_rise_percent has nothing to limit, because no generator in {level} or below feeds in."


def _simultaneity(reader: Reader) -> Iterator[str]:
    groups = np.array(texts(reader.net.load, GROUP), object)[active(reader.net, "load")]
    if empty := [name for name in reader.horizon.rules.simultaneity or () if name not in groups]:
        yield f"The simultaneity of {listing(empty)} has no effect, because no load in service has that {GROUP}."


def _exemptions(reader: Reader) -> Iterator[str]:
    if SECURED in reader.demand.scenarios and not reader.horizon.rules.n_minus_1:
        yield f"The scenarios' column {SECURED} has no effect without Rules(n_minus_1=True)."


def _short_circuits(reader: Reader) -> Iterator[str]:
    rules, buses = reader.horizon.rules, reader.net.bus[flags(reader.net.bus, "in_service")]
    if rules.short_circuit and not any(np.isfinite(numbers(buses, name)).any() for name in LIMITS.values()):
        yield "short_circuit has no effect, because only buses that are out of service have a limit."
    if rules.lv_tol_percent == Rules.lv_tol_percent:
        return
    if not rules.short_circuit:
        yield "lv_tol_percent has no effect without Rules(short_circuit=True). It does not set the voltage band."
    elif not (numbers(buses, "vn_kv") < LV_KV).any():
        yield f"lv_tol_percent has no effect, because no bus is below {LV_KV:g} kV."


def _phases(reader: Reader) -> Iterator[str]:
    if not reader.horizon.rules.three_phase:
        return
    for table in ASYMMETRIC:
        counts = active(reader.net, table) & _is_scaled(reader, table)
        counts &= reader.demand.factor_range(table)[1] > 0
        if counts.any():
            phases = phase_powers(reader.net[table][counts])
            if not np.allclose(phases, phases[:, :1], rtol=1e-9, atol=0):
                return
    yield (
        "three_phase finds no unbalance, because no asymmetric_load or asymmetric_sgen has unequal phases. "
        "Every load and sgen counts as balanced."
    )


def _loading_limits(reader: Reader) -> Iterator[str]:
    net, scenarios = reader.net, reader.demand.scenarios
    if not (columns := [name for name in LOADING_COLUMNS if np.isfinite(numbers(scenarios, name)).any()]):
        return
    limits = np.concatenate([loading_limits(net[table]) for table in BRANCH_TABLES])
    in_mv = np.concatenate([mv_branches(net, table) for table in BRANCH_TABLES])
    for name in columns:
        concerned = limits if name == "max_loading_percent" else limits[in_mv]
        if len(limits) and not len(concerned):
            yield f"{name} has no effect, because the net has no MV line and no transformer that feeds MV."
        elif len(concerned):
            # A cell of 100 is the usual way to say that a scenario tightens nothing.
            yield from _only_tightens(reader, name, numbers(scenarios, name) > max(concerned.max(), 100))


def _voltage_limits(reader: Reader) -> Iterator[str]:
    scenarios, (low, high) = reader.demand.scenarios, voltage_limits(reader.net)
    if len(low):
        yield from _only_tightens(reader, "min_vm_pu", numbers(scenarios, "min_vm_pu") < low.min())
        yield from _only_tightens(reader, "max_vm_pu", numbers(scenarios, "max_vm_pu") > high.max())


def _only_tightens(reader: Reader, column: str, is_wider: np.ndarray) -> Iterator[str]:
    if is_wider.any():
        labels = listing(reader.demand.scenarios.index[is_wider], 4)
        yield (
            f"{column} of scenario {labels} has no effect, because a scenario can only tighten the net's limits. "
            "Widen those in the net."
        )


def _loops(reader: Reader) -> Iterator[str]:
    if reader.horizon.rules.meshed and not any(corridor.may_loop for corridor in reader.grid.edges):
        yield "meshed has no effect, because no loop is closed today. Close those that may stay closed."


def _growth(reader: Reader) -> Iterator[str]:
    for rate, tables in (("load_growth", _LOADS), ("sgen_growth", ("sgen", "asymmetric_sgen"))):
        if getattr(reader.horizon, rate) and not any(active(reader.net, table).any() for table in tables):
            yield f"{rate} has no effect, because no {' or '.join(tables)} is in service."


def _prices(reader: Reader) -> Iterator[str]:
    horizon = reader.horizon
    is_priced = np.any(
        [prices_of(horizon, year) for year in range(horizon.years[0], horizon.end_year)], axis=0
    )
    given = dict(zip(YEARLY_PRICES, is_priced, strict=True))
    given["co2_cap_t"] = horizon.co2_cap_t is not None
    given["substation_cost_per_mva2h"] = horizon.substation_cost_per_mva2h > 0
    if not reader.cases["hours"].any():
        if idle := [name for name in given if given[name]]:
            yield f"No scenario has hours, so there is no energy for {listing(idle)}. Add a scenario with hours."
    elif not _emits(reader):
        for name in (name for name in ("co2_price_per_t", "co2_cap_t") if given[name]):
            yield f"{name} has no effect, because nothing emits. Set grid_co2_t_per_mwh."


def _emits(reader: Reader) -> bool:
    infeeds = [infeed for corridor in reader.grid.infeeds.values() for infeed in corridor.members]
    offered = reader.rows["candidate_substation"]
    sources = (*infeeds, *offered, *reader.devices)
    return reader.horizon.grid_co2_t_per_mwh > 0 or any(source.co2_t_per_mwh for source in sources)


def _generation_policies(reader: Reader) -> Iterator[str]:
    horizon, net = reader.horizon, reader.net
    if horizon.max_dg_share is not None and not _generator_buses(reader):
        yield "max_dg_share has no effect, because no generator feeds in or is on offer."
    can_curtail = (flags(net.sgen, "controllable") & active(net, "sgen")).any()
    if horizon.curtailment_price_per_mwh and not (
        can_curtail or any(one.generates for one in reader.devices)
    ):
        yield "curtailment_price_per_mwh has no effect, because no sgen is controllable."


def _building_policies(reader: Reader) -> Iterator[str]:
    horizon, investments = reader.horizon, reader.investments
    everything = range(len(investments.items))
    for label in horizon.max_sites or ():
        if not investments.sites_among(label, everything):
            yield f'max_sites["{label}"] has no effect, because no such site is on offer.'
    if horizon.budget_carries_over and horizon.budget is None:
        yield "budget_carries_over has no effect without a budget."
    can_switch = any(
        corridor.members and (corridor.mode == SWITCHABLE or corridor.switch >= 0)
        for corridor in reader.grid.corridors
    )
    if horizon.switching_cost and not can_switch:
        yield "switching_cost has no effect, because nothing that stands today may be switched."
