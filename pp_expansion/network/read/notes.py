"""The notes on input that does not act as its author may think. None of them stops a study.

`not_obeyed_notes` names what a net holds for pandapower, or for a rule that is not set, and the plan ignores.
`miscounted_notes` names elements and limits that count otherwise than they seem to. Both bear on every question
about the net. `idle_notes` names the rules, design cases and policies that have nothing to act on.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import listing
from pp_expansion.core.horizon import YEARLY_PRICES, prices_of
from pp_expansion.core.rules import LEVELS, LV_KV, Rules, level_of, most_rises
from pp_expansion.core.scenarios import HOME_DEVICES, LOADING_COLUMNS, SECURED, STORAGE_CHARGING
from pp_expansion.model.records import SWITCHABLE
from pp_expansion.network.read.checks import CURTAILED_SHARE, FLEXIBILITY_PRICE
from pp_expansion.network.read.columns import (
    active,
    flags,
    has_no_range,
    loading_limits,
    mv_branches,
    numbers,
    texts,
    voltage_limits,
)
from pp_expansion.network.read.customers import SIMULTANEITY_GROUP
from pp_expansion.network.read.demand import ASYMMETRIC, GENERATORS, phase_powers
from pp_expansion.network.read.grid import BRANCH_TABLES, Grid
from pp_expansion.network.read.inverter_control import inverters
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.short_circuit import FAULT_LIMITS

IGNORED_LIMITS = {
    ("switch", "in_ka"): "No switch is checked against it.",
    ("line", "max_temperature_degree_celsius"): "Lines are held to max_i_ka and max_loading_percent.",
}
"""The limits that pandapower reports on and a plan ignores, by table and column, with what holds in their place."""
_SUPERSEDED = {"tap_dependent_impedance": "tap_dependency_table", "tap_phase_shifter": "tap_changer_type"}
"""Transformer columns of pandapower 2, which runpp still reads in a net that lacks their successor."""


_LOADS = ("load", "asymmetric_load", "motor")
_GENERATION_COLUMNS = ("sgen", "pv", "wind", "gen")
"""The scenario columns that set the generation."""


def not_obeyed_notes(net: pandapowerNet, rules: Rules, grid: Grid) -> list[str]:
    """Return the notes on controllers, columns and options that the plan does not obey."""
    return [
        *grid.net_controllers.notes(),
        *_ignored_voltage_areas(net, grid),
        *_ignored_columns(net),
        *_shared_characteristics(net, grid),
        *_columns_without_their_rule(net, rules),
        *_infeeds_without_range(net),
        *_ignored_angle_option(net, grid),
    ]


def _ignored_voltage_areas(net: pandapowerNet, grid: Grid) -> Iterator[str]:
    controlled = inverters(net, grid.net_controllers)
    sgens = [net.sgen.index[inverter.position] for inverter in controlled if inverter.has_ignored_area]
    if sgens:
        yield (
            f"The voltage part of the pqv_area of sgen {listing(sgens)} is not planned with, since its q_model does "
            "not go by the voltage. The AC check obeys it."
        )


def _ignored_columns(net: pandapowerNet) -> Iterator[str]:
    for (table, name), instead in IGNORED_LIMITS.items():
        limits = numbers(net[table], name)
        rows = net[table].index[np.isfinite(limits) & (limits > 0)]
        if len(rows):
            yield f"{table}.{name} is not obeyed, in {table} {listing(rows)}. {instead}"
    for table in ("trafo", "trafo3w"):
        for name, successor in _SUPERSEDED.items():
            if successor not in net[table] and flags(net[table], name).any():
                yield f"{table}.{name} is not planned with. Use {successor}, as in pandapower 3."


def _shared_characteristics(net: pandapowerNet, grid: Grid) -> Iterator[str]:
    """Yield notes on transformers that share a characteristic, and may stand at different steps.

    runpp looks a characteristic up by its id alone, and so gives all of them the same step.
    """
    for table in ("trafo", "trafo3w"):
        tabled = net[table][flags(net[table], "tap_dependency_table")]
        if len(tabled) < 2:
            continue
        for key, rows in tabled.groupby("id_characteristic_table"):
            is_controlled = any((table, index) in grid.controllers for index in rows.index)
            can_move = is_controlled or flags(rows, "oltc").any()
            if len(rows) > 1 and (can_move or rows.tap_pos.nunique() > 1):
                yield (
                    f"{table} {listing(rows.index)} share id_characteristic_table {key}, so runpp gives them all the "
                    "step of one, whatever their tap_pos. The plan does not: give each its own id."
                )


def _columns_without_their_rule(net: pandapowerNet, rules: Rules) -> Iterator[str]:
    """Yield notes on filled cells that are read only together with a rule or another cell, which is missing."""
    is_flexible = np.isfinite(numbers(net.load, FLEXIBILITY_PRICE))
    is_device = np.isin(
        texts(net.load, SIMULTANEITY_GROUP), HOME_DEVICES
    )  # the group names their scenario column
    needs = [
        *(("bus", name, rules.short_circuit, "Rules(short_circuit=True)") for name in FAULT_LIMITS.values()),
        ("load", SIMULTANEITY_GROUP, is_device | bool(rules.simultaneity), "Rules(simultaneity=...)"),
        ("load", CURTAILED_SHARE, is_flexible, FLEXIBILITY_PRICE),
        ("sgen", CURTAILED_SHARE, flags(net.sgen, "controllable"), "controllable=True"),
    ]
    for table, name, is_read, needed in needs:
        if name not in net[table]:
            continue
        is_filled = net[table][name].notna().to_numpy()
        if (is_filled & ~np.asarray(is_read)).any():
            yield f"{table}.{name} has no effect without {needed}."


def _infeeds_without_range(net: pandapowerNet) -> Iterator[str]:
    infeeds = net.ext_grid.index[has_no_range(net.ext_grid, "p_mw") & active(net, "ext_grid")]
    if len(infeeds):
        yield (
            f"min_p_mw and max_p_mw of ext_grid {listing(infeeds)} are both 0, as converters write them for no limit, "
            "and are not obeyed. To forbid export, keep min_p_mw and empty max_p_mw."
        )


def _ignored_angle_option(net: pandapowerNet, grid: Grid) -> Iterator[str]:
    """Yield a note if the options may leave out phase shifts. Only around a closed loop do those move any power."""
    chosen = net.get("user_pf_options", {}).get("calculate_voltage_angles", True)
    may_omit_shifts = not chosen or chosen == "auto"
    if may_omit_shifts and any(corridor.may_loop for corridor in grid.edges):
        yield f"calculate_voltage_angles={chosen!r} is not obeyed: in closed loops, phase shifts count."


def miscounted_notes(reader: Reader) -> list[str]:
    """Return the notes on elements and limits that count otherwise than they seem to."""
    checks = [
        _unscaled_generators,
        _wrong_signs,
        _gens_without_power,
        _storage_without_power,
        _overruled_storage_factor,
        _wider_loading_limits,
        _wider_voltage_limits,
    ]
    return [note for check in checks for note in check(reader)]


def idle_notes(reader: Reader) -> list[str]:
    """Return the notes on rules and policies with nothing to act on. Policies count only where a plan is made.

    The kinds must have been read, and the loops marked.
    """
    checks = [
        _missing_feed_in,
        _idle_voltage_rise,
        _idle_simultaneity,
        _idle_exemptions,
        _idle_short_circuit,
        _idle_three_phase,
    ]
    if not reader.as_it_is:
        checks += [
            _idle_meshed,
            _idle_growth,
            _idle_prices,
            _idle_generation_policies,
            _idle_building_policies,
        ]
    return [note for check in checks for note in check(reader)]


def _list_rows(reader: Reader, masks: dict[str, np.ndarray]) -> str:
    """Name the masked rows of each table, as in "sgen 0, 3 and gen 1". The text is empty if there are none."""
    indices = {table: reader.net[table].index[mask] for table, mask in masks.items()}
    return " and ".join(f"{table} {listing(rows)}" for table, rows in indices.items() if len(rows))


def _has_scaling(reader: Reader, table: str) -> np.ndarray:
    return numbers(reader.net[table], "scaling", 1.0) != 0


def _feeds_in(reader: Reader, table: str) -> np.ndarray:
    """Return which generators of a table feed in, in any year and scenario."""
    is_positive, _ = reader.demand.signs(table)
    _, largest_factor = reader.demand.factor_range(table)
    return is_positive & _has_scaling(reader, table) & (largest_factor > 0)


def _has_negative_power(reader: Reader, table: str) -> np.ndarray:
    _, is_negative = reader.demand.signs(table)
    return is_negative & _has_scaling(reader, table)


def _generator_buses(reader: Reader) -> list[int]:
    """Return the buses of the generators that feed in, and of the devices that generate."""
    existing = [bus for table in GENERATORS for bus in reader.net[table].bus[_feeds_in(reader, table)]]
    offered = [reader.grid.buses_of[device.node][0] for device in reader.devices if device.generates]
    return existing + offered


def _sets_generation(reader: Reader) -> bool:
    return any(name in reader.demand.scenarios for name in _GENERATION_COLUMNS)


def _generation_factors(reader: Reader) -> np.ndarray:
    """Return each scenario's highest factor for generation, or 0 if it has none."""
    return np.max([numbers(reader.demand.scenarios, name, 0.0) for name in _GENERATION_COLUMNS], axis=0)


def _unscaled_generators(reader: Reader) -> Iterator[str]:
    if not (_generation_factors(reader).any() or reader.horizon.rules.max_voltage_rise_percent):
        return
    unscaled = {table: reader.demand.signs(table)[0] & ~_has_scaling(reader, table) for table in GENERATORS}
    if names := _list_rows(reader, unscaled):
        yield (
            f"scaling is 0 in {names}, so nothing is fed in there in any scenario. The scenarios' factors come on "
            "top of scaling: set it to 1 to count these generators."
        )


def _missing_feed_in(reader: Reader) -> Iterator[str]:
    """Yield a note if a scenario sets the generation, and no generator follows."""
    scenarios = reader.demand.scenarios
    factors = _generation_factors(reader)
    if not any(len(reader.net[table]) for table in GENERATORS):
        # A year's profiles may well serve a net without generators, but a design case is there for a purpose.
        factors = np.where(numbers(scenarios, "hours") == 0, factors, 0.0)
    if factors.any() and not _generator_buses(reader):
        yield (
            f'Scenario "{scenarios.index[factors.argmax()]}" sets the generation, but no generator feeds in. '
            "Check their p_mw, scaling and in_service."
        )


def _wrong_signs(reader: Reader) -> Iterator[str]:
    """Yield notes on loads that generate and generators that consume, if the study tells the two apart."""
    horizon = reader.horizon
    has_rule = horizon.rules.max_voltage_rise_percent or horizon.max_dg_share is not None
    if not (has_rule or _sets_generation(reader)):
        return
    if names := _list_rows(reader, {table: _has_negative_power(reader, table) for table in _LOADS}):
        yield (
            f"The power of {names} is negative, but counts as load: the scenarios' factors for generation, "
            "max_voltage_rise_percent and max_dg_share pass it over. Enter generation as an sgen."
        )
    if names := _list_rows(reader, {table: _has_negative_power(reader, table) for table in GENERATORS}):
        yield (
            f"The power of {names} is negative, but counts as generation: a scenario without generation leaves it "
            "out. Enter consumption as a load."
        )


def _gens_without_power(reader: Reader) -> Iterator[str]:
    least_factor, _ = reader.demand.factor_range("gen")
    is_stopped = least_factor == 0
    holds_voltage = active(reader.net, "gen") & ~flags(reader.net.gen, "slack")
    if names := _list_rows(reader, {"gen": is_stopped & holds_voltage}):
        yield (
            f"Where a scenario sets the power of {names} to 0, its reactive power still holds the voltage, as in "
            "runpp. Make it an sgen if the grid must do without that."
        )


def _storage_without_power(reader: Reader) -> Iterator[str]:
    net = reader.net
    if not numbers(reader.demand.scenarios, STORAGE_CHARGING, 0.0).any():
        return
    charges, discharges = reader.demand.signs("storage")
    has_power = (charges | discharges) & _has_scaling(reader, "storage")
    is_fixed = active(net, "storage") & ~flags(net.storage, "controllable")
    if names := _list_rows(reader, {"storage": is_fixed & ~has_power}):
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


def _idle_voltage_rise(reader: Reader) -> Iterator[str]:
    limited_levels = np.flatnonzero(most_rises(reader.horizon.rules))
    if not len(limited_levels):
        return
    vn_kv = reader.grid.vn_kv
    present_levels = np.intersect1d(limited_levels, reader.grid.nodes["level"][: reader.grid.n_outer_nodes])
    generator_levels = level_of([vn_kv[bus] for bus in _generator_buses(reader)])
    if not len(present_levels):
        levels = " or ".join(LEVELS[level].upper() for level in limited_levels)
        yield f"max_voltage_rise_percent has no effect, because the net has no {levels} bus."
    elif not (generator_levels <= present_levels.max()).any():
        level = LEVELS[present_levels.max()].upper()
        yield f"max_voltage_rise_percent has nothing to limit, because no generator in {level} or below feeds in."


def _idle_simultaneity(reader: Reader) -> Iterator[str]:
    groups = np.array(texts(reader.net.load, SIMULTANEITY_GROUP), object)[active(reader.net, "load")]
    empty = [name for name in reader.horizon.rules.simultaneity or () if name not in groups]
    if empty:
        yield (
            f"The simultaneity of {listing(empty)} has no effect, because no load in service has that "
            f"{SIMULTANEITY_GROUP}."
        )


def _idle_exemptions(reader: Reader) -> Iterator[str]:
    if SECURED in reader.demand.scenarios and not reader.horizon.rules.n_minus_1:
        yield f"The scenarios' column {SECURED} has no effect without Rules(n_minus_1=True)."


def _idle_short_circuit(reader: Reader) -> Iterator[str]:
    rules = reader.horizon.rules
    buses = reader.net.bus[flags(reader.net.bus, "in_service")]
    if rules.short_circuit and not any(
        np.isfinite(numbers(buses, name)).any() for name in FAULT_LIMITS.values()
    ):
        yield "short_circuit has no effect, because only buses that are out of service have a limit."
    if rules.lv_tol_percent == Rules.lv_tol_percent:
        return
    if not rules.short_circuit:
        yield "lv_tol_percent has no effect without Rules(short_circuit=True). It does not set the voltage band."
    elif not (numbers(buses, "vn_kv") < LV_KV).any():
        yield f"lv_tol_percent has no effect, because no bus is below {LV_KV:g} kV."


def _idle_three_phase(reader: Reader) -> Iterator[str]:
    if not reader.horizon.rules.three_phase:
        return
    for table in ASYMMETRIC:
        _, largest_factor = reader.demand.factor_range(table)
        is_used = active(reader.net, table) & _has_scaling(reader, table) & (largest_factor > 0)
        if is_used.any():
            phases = phase_powers(reader.net[table][is_used])
            if not np.allclose(phases, phases[:, :1], rtol=1e-9, atol=0):
                return
    yield (
        "three_phase finds no unbalance, because no asymmetric_load or asymmetric_sgen has unequal phases. "
        "Every load and sgen counts as balanced."
    )


def _wider_loading_limits(reader: Reader) -> Iterator[str]:
    net = reader.net
    scenarios = reader.demand.scenarios
    columns = [name for name in LOADING_COLUMNS if np.isfinite(numbers(scenarios, name)).any()]
    if not columns:
        return
    limits = np.concatenate([loading_limits(net[table]) for table in BRANCH_TABLES])
    in_mv = np.concatenate([mv_branches(net, table) for table in BRANCH_TABLES])
    for name in columns:
        concerned = limits if name == "max_loading_percent" else limits[in_mv]
        if len(limits) and not len(concerned):
            yield f"{name} has no effect, because the net has no MV line and no transformer that feeds MV."
        elif len(concerned):
            # A cell of 100 is the usual way to say that a scenario tightens nothing.
            yield from _wider_limit_note(reader, name, numbers(scenarios, name) > max(concerned.max(), 100))


def _wider_voltage_limits(reader: Reader) -> Iterator[str]:
    scenarios = reader.demand.scenarios
    low, high = voltage_limits(reader.net)
    if len(low):
        yield from _wider_limit_note(reader, "min_vm_pu", numbers(scenarios, "min_vm_pu") < low.min())
        yield from _wider_limit_note(reader, "max_vm_pu", numbers(scenarios, "max_vm_pu") > high.max())


def _wider_limit_note(reader: Reader, column: str, is_wider: np.ndarray) -> Iterator[str]:
    """Yield a note on the masked scenarios, whose limit in this column is wider than all of the net's."""
    if is_wider.any():
        labels = listing(reader.demand.scenarios.index[is_wider], 4)
        yield (
            f"{column} of scenario {labels} has no effect, because a scenario can only tighten the net's limits. "
            "Widen those in the net."
        )


def _idle_meshed(reader: Reader) -> Iterator[str]:
    if reader.horizon.rules.meshed and not any(corridor.may_loop for corridor in reader.grid.edges):
        yield "meshed has no effect, because no loop is closed today. Close those that may stay closed."


def _idle_growth(reader: Reader) -> Iterator[str]:
    for rate, tables in (("load_growth", _LOADS), ("sgen_growth", ("sgen", "asymmetric_sgen"))):
        if getattr(reader.horizon, rate) and not any(active(reader.net, table).any() for table in tables):
            yield f"{rate} has no effect, because no {' or '.join(tables)} is in service."


def _idle_prices(reader: Reader) -> Iterator[str]:
    """Yield notes on prices and caps that find no energy, or no emissions, to apply to."""
    horizon = reader.horizon
    yearly_prices = [prices_of(horizon, year) for year in range(horizon.years[0], horizon.end_year)]
    is_set = dict(zip(YEARLY_PRICES, np.any(yearly_prices, axis=0), strict=True))
    is_set["co2_cap_t"] = horizon.co2_cap_t is not None
    is_set["substation_cost_per_mva2h"] = horizon.substation_cost_per_mva2h > 0
    if not reader.cases["hours"].any():
        idle = [name for name in is_set if is_set[name]]
        if idle:
            yield f"No scenario has hours, so there is no energy for {listing(idle)}. Add a scenario with hours."
    elif not _emits(reader):
        for name in ("co2_price_per_t", "co2_cap_t"):
            if is_set[name]:
                yield f"{name} has no effect, because nothing emits. Set grid_co2_t_per_mwh."


def _emits(reader: Reader) -> bool:
    """Whether the grid above, an infeed or a device emits CO2, existing or offered."""
    infeeds = [infeed for corridor in reader.grid.infeeds.values() for infeed in corridor.members]
    offered = reader.rows["candidate_substation"]
    sources = (*infeeds, *offered, *reader.devices)
    return reader.horizon.grid_co2_t_per_mwh > 0 or any(source.co2_t_per_mwh for source in sources)


def _idle_generation_policies(reader: Reader) -> Iterator[str]:
    horizon, net = reader.horizon, reader.net
    if horizon.max_dg_share is not None and not _generator_buses(reader):
        yield "max_dg_share has no effect, because no generator feeds in or is on offer."
    has_controllable_sgen = (flags(net.sgen, "controllable") & active(net, "sgen")).any()
    can_curtail = has_controllable_sgen or any(device.generates for device in reader.devices)
    if horizon.curtailment_price_per_mwh and not can_curtail:
        yield "curtailment_price_per_mwh has no effect, because no sgen is controllable."


def _idle_building_policies(reader: Reader) -> Iterator[str]:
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
