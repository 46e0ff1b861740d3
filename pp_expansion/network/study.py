"""Reads a net and a horizon into a Problem, and keeps what is needed to write an answer back."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.finance import discount
from pp_expansion.core.horizon import Horizon, per_stage, scenario_table
from pp_expansion.core.scenarios import (
    HOME_DEVICES,
    LABEL_COLUMNS,
    LIMIT_COLUMNS,
    PRICE_MARGINS,
    SECURED,
    SPREAD,
    STORAGE_CHARGING,
)
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import EDGE, INVESTMENT, LIMIT, VARIANT
from pp_expansion.network.collector import collector_paused
from pp_expansion.network.kinds import KINDS, candidate_kinds, input_tables
from pp_expansion.network.kinds.base import Kind
from pp_expansion.network.read.ageing import free_the_emptied, last_stages, retire_the_aged
from pp_expansion.network.read.cases import make_cases, outer_years, stand_ins
from pp_expansion.network.read.checks import check_net, check_size
from pp_expansion.network.read.columns import flags, numbers, texts
from pp_expansion.network.read.corridors import MAX_OPTIONS, MAX_VARIANTS, Known, make_variants
from pp_expansion.network.read.demand import GROWN, Demand
from pp_expansion.network.read.demand import TABLES as DEMAND_TABLES
from pp_expansion.network.read.elements import read_grid
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.idle import idle_notes, miscounted_notes
from pp_expansion.network.read.infeeds import price_infeeds
from pp_expansion.network.read.investments import RETIREMENT, Investments, SideRules, buildable_stages
from pp_expansion.network.read.jobs import check_jobs
from pp_expansion.network.read.lifetimes import settle_lifetimes
from pp_expansion.network.read.links import link_corridors
from pp_expansion.network.read.loops import mark_loops
from pp_expansion.network.read.maintenance import read_maintenance
from pp_expansion.network.read.mending import mend_lines
from pp_expansion.network.read.not_obeyed import not_obeyed
from pp_expansion.network.read.offer import stale_offer_note
from pp_expansion.network.read.outage_prices import has_outages
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.rules import customer_fields, later_converters, rule_fields, with_simultaneity
from pp_expansion.network.read.standing import find_standing, set_aside, standing_of, with_standing
from pp_expansion.network.read.topology import required_nodes
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.losses import toolbox_notes
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.network.tables.schema import START_PLAN
from pp_expansion.network.tables.version import check_version

MAX_NODE_CASES = 50_000_000
_FACTOR_COLUMNS = ("load", "sgen", "pv", "wind", "storage", "ev", "gen")
_OTHER_COLUMNS = (
    "hours",
    "price",
    "source_vm_pu",
    "duration_h",
    "load_growth",
    "sgen_growth",
    SECURED,
    STORAGE_CHARGING,
    *LABEL_COLUMNS,
    *LIMIT_COLUMNS,
)


@dataclass(frozen=True)
class Study:
    """A Problem, and its links to the net that it was read from."""

    net: pandapowerNet
    horizon: Horizon
    problem: Problem
    grid: Grid
    demand: Demand
    investments: Investments
    notes: list[str]
    priced_at: dict[int, int]
    """For every year of the horizon, the year whose cases price it."""
    not_obeyed: tuple[str, ...]
    """Those of the notes that every answer about the net must pass on."""

    def operated_as(self, year: int) -> int:
        """Return the year whose cases have this year's demand, if the Problem has any that do."""
        return self.priced_at[year] if self.horizon.hold_through_stage else year


@collector_paused()
def read_problem(
    net: pandapowerNet,
    horizon: Horizon,
    candidates: Iterable[str] | None = None,
    reconfigure: bool = True,
    years: Iterable[int] | None = None,
    as_it_is: bool = False,
) -> Study:
    """Check and translate a net that holds no plan.

    If `years` are given, only they and the first and last of each stage get cases, which is no Problem to plan.
    With `as_it_is`, nothing will be planned, so demand that cannot be supplied is no fault.
    """
    check_version(net)
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    check_size(net)
    faults, notes = Faults(), list[str]()
    check_net(net, horizon.rules, faults)
    net_is_sound = not faults.messages
    rows = {table.name: read_rows(net, table, faults) for table in input_tables()}
    offered = _offered_rows(net, horizon, rows, candidates, faults, notes)
    lost = toolbox_notes(net, input_tables())
    notes += settle_lifetimes(offered)
    check_names(net, horizon, faults, notes)
    if not net_is_sound:
        faults.raise_any()

    notes += stale_offer_note(net, horizon) if not as_it_is else []
    standing = find_standing(net, rows, faults)
    offered = with_standing(offered, rows, standing, horizon)
    net = set_aside(mend_lines(net, notes), standing)
    grid = read_grid(net, reconfigure, horizon.rules, faults, notes, has_outages(net, horizon))
    demand = Demand(net, horizon, rows[FORECAST.name], grid.net_controllers)
    priced_at = _stand_ins(horizon, demand, rows)
    years = set(priced_at.values()) if years is None else {*years, *outer_years(horizon, priced_at)}
    _check_count(len(demand.scenarios), len(years), len(grid.nodes))
    cases = make_cases(horizon, priced_at, years)
    net_demand, has_power = demand.at_nodes(cases, grid.node_of, len(grid.nodes))
    investments = Investments(horizon, faults)
    reader = Reader(net, horizon, rows, grid, demand, cases, net_demand, investments, faults, notes, as_it_is)
    for kind in KINDS:
        if as_it_is and kind.name not in offered:
            rows.update({table.name: [] for table in kind.forecasts})
        _read_kind(kind, reader, offered.get(kind.name, []))
    inside_candidates = ((0, 0), (0, len(grid.nodes) - has_power.shape[1]))
    reader.net_demand, has_power = (np.pad(own, inside_candidates) for own in (reader.net_demand, has_power))
    aged = {} if as_it_is else last_stages(net, horizon)
    link_corridors(grid, investments)
    retire_the_aged(grid, investments, aged)
    _check_corridors(reader)
    read_maintenance(reader, aged)
    _limit_generation(reader)
    required = required_nodes(reader, has_power, Faults() if as_it_is else faults)
    mark_loops(grid, horizon.rules, faults)
    free_the_emptied(grid, investments)
    rules = investments.rules()
    faults.raise_any()
    notes += idle_notes(reader)
    problem = with_simultaneity(_assemble(reader, required, rules), has_outages(net, horizon))
    named = [*lost, *not_obeyed(net, horizon.rules, grid), *miscounted_notes(reader)]
    return Study(net, horizon, problem, grid, demand, investments, [*named, *notes], priced_at, tuple(named))


def _read_kind(kind: Kind, reader: Reader, rows: list[Row]) -> None:
    """The units of a row that stand already are one device, as large as all of them."""
    first = len(reader.devices)
    kind.read(reader, rows)
    for number, device in enumerate(reader.devices[first:], first):
        row = reader.investments.items[device.investment].row if device.investment >= 0 else None
        if row and standing_of(row) and row.max_units > 1:
            reader.devices[number] = kind.enlarged(device, row.max_units)


def _offered_rows(
    net: pandapowerNet,
    horizon: Horizon,
    rows: dict[str, list[Row]],
    candidates: Iterable[str] | None,
    faults: Faults,
    notes: list[str],
) -> dict[str, list[Row]]:
    """Return, by kind, the rows that this plan may build."""
    tables = candidate_kinds()
    allowed = list(
        tables if candidates is None else [candidates] if isinstance(candidates, str) else candidates
    )
    for name in allowed:
        if name not in tables:
            hint = suggestion(str(name).removeprefix("candidate_"), tables)
            faults.add("candidates", None, f'"{name}" is not one of {listing(tables, 20)}.{hint}')
    dead_buses = set(net.bus.index[~flags(net.bus, "in_service")])
    offered: dict[str, list[Row]] = {}
    for name, table in tables.items():
        check_jobs(table, rows[table.name], faults)
        in_service = [row for row in rows[table.name] if row.in_service]
        if name not in allowed:
            if any(row.must_build for row in in_service):
                notes.append(f'{table.name} has must_build rows, but "{name}" is not among the candidates.')
            continue
        bus_columns = [column.name for column in table.columns if column.refers_to == "bus"]
        for row in in_service:
            dead = [column for column in bus_columns if getattr(row, column) in dead_buses]
            if dead:
                faults.add(table.name, row.index, f"{dead[0]} {getattr(row, dead[0])} is out of service.")
            elif None not in (row.earliest_year, row.latest_year) and row.earliest_year > row.latest_year:
                faults.add(table.name, row.index, "earliest_year is after latest_year.")
            elif any(buildable_stages(horizon, row)):
                offered.setdefault(name, []).append(row)
            elif row.must_build:
                message = "must_build is set, but earliest_year and latest_year leave no stage to build in."
                faults.add(table.name, row.index, message)
    return offered


def check_names(net: pandapowerNet, horizon: Horizon, faults: Faults, notes: list[str]) -> None:
    """Find names that nothing would act on."""
    labels = [*candidate_kinds(), *(name for kind in KINDS for name in kind.technologies)]
    for name in (horizon.max_sites or {}).keys() - set(labels):
        faults.add(
            "horizon", None, f'max_sites names "{name}", no kind or technology.{suggestion(name, labels)}'
        )
    columns = scenario_table(horizon).columns
    tables = [*DEMAND_TABLES, *(table.name for table in input_tables() if table.name in net)]
    factors = {
        *_FACTOR_COLUMNS,
        *HOME_DEVICES,
        *(
            f"{prefix}{name}"
            for table in tables
            for name in set(texts(net[table], "profile"))
            for prefix in ("", f"{table}.")
        ),
    }
    further = [f"{name}{ending}" for name in factors for ending in ("_q", SPREAD)]
    unused = columns.difference([*factors, *further, *_OTHER_COLUMNS, *PRICE_MARGINS, *GROWN.values()])
    for name in unused:
        if hint := suggestion(name, {*_FACTOR_COLUMNS, *_OTHER_COLUMNS} - set(columns)):
            faults.add("scenarios", None, f'no element follows the column "{name}".{hint}')
    for rate, name in GROWN.items():
        if name in columns and (rate not in columns or (scenario_table(horizon)[name] <= 0).any()):
            faults.add("scenarios", None, f'{name} must be a factor above 0, beside a column "{rate}".')
    if len(unused):
        notes.append(f"No element names these scenario columns as its profile: {listing(unused)}.")
    is_open_to_doubt = (
        (net.switch.et == "b") & flags(net.switch, "closed") & np.isnan(numbers(net.switch, "z_ohm", np.nan))
    )
    if is_open_to_doubt.any():
        notes.append(
            f"z_ohm is empty in switch {listing(net.switch.index[is_open_to_doubt])}, and is taken as 0. Set it so, "
            "since runpp treats such a switch as open when it runs without numba."
        )


def _stand_ins(horizon: Horizon, demand: Demand, rows: dict[str, list[Row]]) -> dict[int, int]:
    dated = [row.year for kind in KINDS for table in kind.forecasts for row in rows[table.name]]
    return stand_ins(
        horizon, lambda year: demand.fingerprint(year) + str(sum(start <= year for start in dated)).encode()
    )


def _limit_generation(reader: Reader) -> None:
    """What existing generators could produce counts in full, since a device takes back what is curtailed."""
    if (share := reader.horizon.max_dg_share) is not None:
        consumed, generated = reader.demand.totals(reader.cases)
        reader.cases["dg_room"] = share * (consumed + sum(reader.pools.values())) - generated


def _check_count(n_scenarios: int, n_years: int, n_nodes: int) -> None:
    if n_scenarios * n_years * n_nodes > MAX_NODE_CASES:
        raise InvalidInput(
            f"scenarios: {n_scenarios:,} rows in {n_years} years of different demand on {n_nodes:,} buses are "
            f"above the limit of {MAX_NODE_CASES:,} for their product. Use fewer scenarios."
        )


def _check_corridors(reader: Reader) -> None:
    for corridor in (
        corridor for corridor in reader.grid.edges if len(corridor.options) > 1 and not corridor.linked_before
    ):
        for slot in corridor.slots():
            reader.investments.check_exclusive([corridor.options[bit].investment for bit in slot])
        if len(corridor.options) > MAX_OPTIONS or len(corridor.choices()) > MAX_VARIANTS:
            message = (
                f"has {len(corridor.options)} candidates; the limits are {MAX_OPTIONS}, and {MAX_VARIANTS:,} "
                "combinations. Offer fewer sizes."
                + " Those of all the lines that share a job with it count too."
                * bool(corridor.linked_after)
            )
            reader.faults.add(*corridor.elements[0], message)


def _assemble(reader: Reader, required: np.ndarray, rules: SideRules) -> Problem:
    grid, horizon, investments = reader.grid, reader.horizon, reader.investments
    edges, variants, limits, options = [], list[tuple](), list[tuple](), list[int]()
    positions: list[tuple] = []
    known: Known = {}
    always_live = np.logical_and.reduce(required).tolist()
    for number, corridor in enumerate(grid.edges):
        first, first_option = len(variants), len(options)
        variants += make_variants(corridor, limits, positions, known, horizon.rules.short_circuit)
        options += [option.investment for option in corridor.options]
        for slot, bits in enumerate(corridor.slots()):
            for bit in bits if corridor.linked_before == 0 else ():
                item = investments.items[corridor.options[bit].investment]
                item.edge, item.slot = number, slot
        is_new = not corridor.members
        # Between two dead buses a closed line carries nothing without being switched.
        pays = not is_new and corridor.ends[0] >= 0 and any(always_live[end] for end in corridor.ends)
        state = (corridor.ends, corridor.mode, corridor.closed_today, is_new, pays, corridor.switch)
        edges.append(
            (
                *state,
                first,
                len(variants),
                first_option,
                len(options),
                corridor.may_loop,
                corridor.winding > 0,
                corridor.linked_before,
                corridor.linked_after,
            )
        )
    items, opening = investments.items, {corridor.switch for corridor in reader.grid.edges}
    decisions = [
        (
            i.max_units,
            i.row.must_build and not i.is_site,
            i.site,
            i.is_site,
            i.edge,
            i.slot,
            i.kind == RETIREMENT,
            i.kind == "switch" or number in opening,
            getattr(i.row, START_PLAN.name, False),
        )
        for number, i in enumerate(items)
    ]
    edge_records, variant_records = np.array(edges, EDGE), np.array(variants, VARIANT)
    price_infeeds(grid, horizon, edge_records, variant_records)
    return Problem(
        years=tuple(horizon.years),
        nodes=grid.nodes,
        edges=edge_records,
        variants=variant_records,
        limits=np.array(limits, LIMIT),
        options=np.array(options, np.int64),
        option_shares=np.array(
            [option.share for corridor in grid.edges for option in corridor.options], float
        ),
        cases=reader.cases,
        p=reader.net_demand.real.copy(),
        q=reader.net_demand.imag.copy(),
        s_peak=np.abs(reader.net_demand),
        required=required,
        investments=np.array(decisions, INVESTMENT),
        own_cost=np.ascontiguousarray(investments.own_costs()),
        buildable=investments.buildable(),
        rules=rules.matrix,
        rule_limits=rules.limits,
        is_policy=rules.is_policy,
        devices=tuple(reader.devices),
        pool_demand=np.array(list(reader.pools.values())).reshape(-1, len(reader.cases)).T.copy(),
        switching_cost=np.array([horizon.switching_cost * discount(horizon, year) for year in horizon.years]),
        co2_cap=per_stage(horizon, horizon.co2_cap_t),
        grid_co2=float(horizon.grid_co2_t_per_mwh),
        names={
            "node": [grid.label("bus", buses[0]) for buses in grid.buses_of],
            "edge": [grid.describe(corridor) for corridor in grid.edges],
            "investment": [item.name for item in items],
            "rule": rules.names,
            "pool": list(reader.pools),
        },
        positions=np.array(positions, VARIANT),
        tap_controllers=grid.controllers.table,
        fixed_cost=float(investments.existing_maintenance_costs().sum()),
        later_converters=later_converters(reader.net, reader.demand, reader.cases, grid),
        **rule_fields(horizon.rules, reader.demand, reader.cases, grid),
        **customer_fields(reader.demand, reader.cases, grid),
    )
