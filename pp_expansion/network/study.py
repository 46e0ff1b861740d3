"""Reads a net and a horizon into a Problem, and keeps what is needed to write an answer back.

`read_problem` is the way in. It checks the input, reads today's grid and the demand with the modules of `read/`,
lets each kind of asset add its candidates, and assembles the Problem's arrays. The faults of the input are
collected on the way, and raised together.
"""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.horizon import Horizon, discount, per_stage, scenario_table, year_weights
from pp_expansion.core.rules import Rules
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
from pp_expansion.network.kinds import KINDS, candidate_kinds, input_tables
from pp_expansion.network.kinds.base import Kind
from pp_expansion.network.read.ageing import (
    add_retirements,
    last_stages,
    let_emptied_corridors_open,
    read_maintenance,
)
from pp_expansion.network.read.candidates import (
    fill_lifetimes,
    find_standing,
    offered_rows,
    set_aside,
    standing_of,
    with_standing,
)
from pp_expansion.network.read.cases import make_cases, outer_years, pricing_years, stage_of
from pp_expansion.network.read.checks import check_net, check_size, mend_lines
from pp_expansion.network.read.columns import flags, numbers, texts
from pp_expansion.network.read.corridors import MAX_OPTIONS, MAX_VARIANTS, Infeed, VariantCache, make_variants
from pp_expansion.network.read.customers import has_outages, prices_outages
from pp_expansion.network.read.demand import DEMAND_TABLES, GROWN_COLUMNS, Demand
from pp_expansion.network.read.elements import read_grid
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.investments import RETIREMENT, Investments, SideRules
from pp_expansion.network.read.links import link_corridors
from pp_expansion.network.read.notes import idle_notes, miscounted_notes, not_obeyed_notes
from pp_expansion.network.read.offer import stale_offer_note
from pp_expansion.network.read.reader import Reader
from pp_expansion.network.read.rules import customer_fields, later_converters, rule_fields, with_simultaneity
from pp_expansion.network.read.topology import mark_loops, required_nodes
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.forecast import FORECAST
from pp_expansion.network.tables.rows import read_rows
from pp_expansion.network.tables.schema import START_PLAN, check_version
from pp_expansion.network.tables.toolbox import toolbox_notes

MAX_NODE_CASES = 50_000_000
"""The most nodes times cases of a Problem, several of whose arrays have that size."""
_FACTOR_COLUMNS = ("load", "sgen", "pv", "wind", "storage", "ev", "gen")
"""The scenario columns that elements follow without naming them as their profile."""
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
"""The scenario columns that have a meaning other than a factor on power."""


@dataclass(frozen=True)
class Study:
    """A Problem, and its links to the net that it was read from."""

    net: pandapowerNet
    """The net as it was read: with its lines mended, and its standing devices out of service."""
    horizon: Horizon
    """As the user gave it, for notes and reports. Planning and the AC check need only the other fields."""
    problem: Problem
    grid: Grid
    demand: Demand
    investments: Investments
    notes: list[str]
    """What the user should know about the input."""
    priced_at: dict[int, int]
    """For every year of the horizon, the year whose cases price it."""
    not_obeyed: tuple[str, ...]
    """The notes that every answer about the net must pass on. They are the first of `notes`."""
    rules: Rules
    year_weights: dict[int, float]
    """For every year of the horizon, the present value of 1 that is paid for operation in it."""
    outer_years: set[int]
    """The years whose cases stand for the first and the last year of each stage."""
    has_outages: bool
    """Whether outages bear on the study at all, through N-1 or through reliability."""
    prices_outages: bool

    def stage_of(self, year: int) -> int:
        """Return the stage that a year belongs to, or -1 for a year before the first."""
        return stage_of(self.problem.years, year)

    def operated_as(self, year: int) -> int:
        """Return the year whose cases have this year's demand, if the Problem has any that do."""
        return self.priced_at[year] if self.horizon.hold_through_stage else year


@contextmanager
def collector_paused() -> Iterator[None]:
    """Keep Python's garbage collector out of work that makes many objects, and no circles of them.

    It would go through all objects several times while a large grid is read, and find next to nothing.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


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

    `candidates` are the kinds that may be built, by default all, and `reconfigure` lets the plan change today's
    switch states. If `years` are given, only they and the first and last of each stage get cases, which is no Problem
    to plan. With `as_it_is`, nothing will be planned, so demand that cannot be supplied is no fault.
    """
    check_version(net)
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    check_size(net)

    # The input. A faulty row of our tables is left out, but pandapower's tables must be sound to read on.
    faults = Faults()
    notes: list[str] = []
    check_net(net, horizon.rules, faults)
    net_is_sound = not faults.messages
    rows = {table.name: read_rows(net, table, faults) for table in input_tables()}
    offered = offered_rows(net, horizon, candidate_kinds(), rows, candidates, faults, notes)
    toolbox_damage = toolbox_notes(net, input_tables())
    notes += fill_lifetimes(offered)
    check_names(net, horizon, faults, notes)
    if not net_is_sound:
        faults.raise_any()
    if not as_it_is:
        notes += stale_offer_note(net, horizon)

    # What stands today.
    standing = find_standing(net, rows, faults)
    offered = with_standing(offered, rows, standing, horizon)
    net = set_aside(mend_lines(net, notes), standing)
    with_outages = has_outages(net, horizon)
    grid = read_grid(net, reconfigure, horizon.rules, faults, notes, with_outages)

    # The cases and their demand.
    demand = Demand(net, horizon, rows[FORECAST.name], grid.net_controllers)
    priced_at = _priced_at(horizon, demand, rows)
    years = set(priced_at.values()) if years is None else {*years, *outer_years(horizon, priced_at)}
    _check_case_count(len(demand.scenarios), len(years), len(grid.nodes))
    cases = make_cases(horizon, priced_at, years)
    net_demand, has_power = demand.at_nodes(cases, grid.node_of, len(grid.nodes))

    # What may be built.
    investments = Investments(horizon, faults)
    reader = Reader(net, horizon, rows, grid, demand, cases, net_demand, investments, faults, notes, as_it_is)
    _read_kinds(reader, offered)
    padding = ((0, 0), (0, len(grid.nodes) - has_power.shape[1]))  # for the nodes inside candidates
    reader.net_demand = np.pad(reader.net_demand, padding)
    has_power = np.pad(has_power, padding)
    aged = {} if as_it_is else last_stages(net, horizon)
    link_corridors(grid, investments)
    add_retirements(grid, investments, aged)
    _check_corridors(reader)
    read_maintenance(reader, aged)

    # What a plan must keep.
    _limit_generation(reader)
    supply_faults = Faults() if as_it_is else faults
    required = required_nodes(reader, has_power, supply_faults)
    mark_loops(grid, horizon.rules, faults)
    let_emptied_corridors_open(grid, investments)
    rules = investments.rules()
    faults.raise_any()

    notes += idle_notes(reader)
    problem = with_simultaneity(_assemble(reader, required, rules), with_outages)
    caveats = [*toolbox_damage, *not_obeyed_notes(net, horizon.rules, grid), *miscounted_notes(reader)]
    return Study(
        net=net,
        horizon=horizon,
        problem=problem,
        grid=grid,
        demand=demand,
        investments=investments,
        notes=[*caveats, *notes],
        priced_at=priced_at,
        not_obeyed=tuple(caveats),
        rules=horizon.rules,
        year_weights=year_weights(horizon),
        outer_years=outer_years(horizon, priced_at),
        has_outages=with_outages,
        prices_outages=prices_outages(net, horizon),
    )


def check_names(net: pandapowerNet, horizon: Horizon, faults: Faults, notes: list[str]) -> None:
    """Report the names in max_sites and the scenario columns that nothing would act on, and empty cells of z_ohm."""
    labels = [*candidate_kinds(), *(name for kind in KINDS for name in kind.technologies)]
    for name in (horizon.max_sites or {}).keys() - set(labels):
        faults.add(
            "horizon", None, f'max_sites names "{name}", no kind or technology.{suggestion(name, labels)}'
        )
    _check_scenario_columns(net, horizon, faults, notes)

    switches = net.switch
    lacks_z_ohm = (switches.et == "b") & flags(switches, "closed") & np.isnan(numbers(switches, "z_ohm"))
    if lacks_z_ohm.any():
        notes.append(
            f"z_ohm is empty in switch {listing(switches.index[lacks_z_ohm])}, and is taken as 0. Set it so, "
            "since runpp treats such a switch as open when it runs without numba."
        )


def _check_scenario_columns(net: pandapowerNet, horizon: Horizon, faults: Faults, notes: list[str]) -> None:
    """Note the columns that nothing reads. One that looks like a misspelling of a missing column is a fault."""
    scenarios = scenario_table(horizon)
    columns = scenarios.columns
    factors = {*_FACTOR_COLUMNS, *HOME_DEVICES, *_profile_columns(net)}
    companions = [f"{name}{ending}" for name in factors for ending in ("_q", SPREAD)]
    unused = columns.difference(
        [*factors, *companions, *_OTHER_COLUMNS, *PRICE_MARGINS, *GROWN_COLUMNS.values()]
    )
    missing = {*_FACTOR_COLUMNS, *_OTHER_COLUMNS} - set(columns)
    for name in unused:
        if hint := suggestion(name, missing):
            faults.add("scenarios", None, f'no element follows the column "{name}".{hint}')
    for rate, name in GROWN_COLUMNS.items():
        if name in columns and (rate not in columns or (scenarios[name] <= 0).any()):
            faults.add("scenarios", None, f'{name} must be a factor above 0, beside a column "{rate}".')
    if len(unused):
        notes.append(f"No element names these scenario columns as its profile: {listing(unused)}.")


def _profile_columns(net: pandapowerNet) -> Iterator[str]:
    """Yield the names of the scenario columns that the `profile` of an element or a candidate can mean."""
    tables = [*DEMAND_TABLES, *(table.name for table in input_tables() if table.name in net)]
    for table in tables:
        for profile in set(texts(net[table], "profile")):
            yield profile
            yield f"{table}.{profile}"


def _priced_at(horizon: Horizon, demand: Demand, rows: dict[str, list[Row]]) -> dict[int, int]:
    """Return the year whose cases price each year. The forecasts of the kinds tell years apart too."""
    forecast_years = [row.year for kind in KINDS for table in kind.forecasts for row in rows[table.name]]

    def fingerprint(year: int) -> bytes:
        n_started = sum(start <= year for start in forecast_years)
        return demand.fingerprint(year) + str(n_started).encode()

    return pricing_years(horizon, fingerprint)


def _check_case_count(n_scenarios: int, n_years: int, n_nodes: int) -> None:
    if n_scenarios * n_years * n_nodes > MAX_NODE_CASES:
        raise InvalidInput(
            f"scenarios: {n_scenarios:,} rows in {n_years} years of different demand on {n_nodes:,} buses are "
            f"above the limit of {MAX_NODE_CASES:,} for their product. Use fewer scenarios."
        )


def _read_kinds(reader: Reader, offered: dict[str, list[Row]]) -> None:
    """Let each kind add its investments, devices and options."""
    for kind in KINDS:
        if reader.as_it_is and kind.name not in offered:
            # Nothing could serve the demand that this kind forecasts.
            for table in kind.forecasts:
                reader.rows[table.name] = []
        n_devices = len(reader.devices)
        kind.read(reader, offered.get(kind.name, []))
        _enlarge_standing_devices(kind, reader, n_devices)


def _enlarge_standing_devices(kind: Kind, reader: Reader, first_device: int) -> None:
    """Make the standing units of a row one device that is as large as all of them."""
    for number, device in enumerate(reader.devices[first_device:], first_device):
        if device.investment < 0:
            continue
        row = reader.investments.items[device.investment].row
        if standing_of(row) and row.max_units > 1:
            reader.devices[number] = kind.enlarged(device, row.max_units)


def _check_corridors(reader: Reader) -> None:
    """Record the corridors that have rival forced options, or too many options."""
    for corridor in reader.grid.edges:
        if len(corridor.options) < 2 or corridor.linked_before:
            continue
        for slot in corridor.slots():
            reader.investments.check_exclusive([corridor.options[bit].investment for bit in slot])
        if len(corridor.options) > MAX_OPTIONS or len(corridor.choices()) > MAX_VARIANTS:
            message = (
                f"has {len(corridor.options)} candidates; the limits are {MAX_OPTIONS}, and {MAX_VARIANTS:,} "
                "combinations. Offer fewer sizes."
            )
            if corridor.linked_after:
                message += " Those of all the lines that share a job with it count too."
            reader.faults.add(*corridor.elements[0], message)


def _limit_generation(reader: Reader) -> None:
    """Set each case's dg_room from the horizon's max_dg_share.

    What existing generators could produce counts in full, since a device takes back what is curtailed.
    """
    share = reader.horizon.max_dg_share
    if share is not None:
        consumed, generated = reader.demand.totals(reader.cases)
        reader.cases["dg_room"] = share * (consumed + sum(reader.pools.values())) - generated


def _assemble(reader: Reader, required: np.ndarray, rules: SideRules) -> Problem:
    """Freeze what has been read into a Problem."""
    grid, horizon, investments = reader.grid, reader.horizon, reader.investments
    _assign_edges(grid, investments)
    edges, variants, limits, positions = _edge_records(grid, horizon, required)
    _price_infeeds(grid, horizon, edges, variants)
    options = [option for corridor in grid.edges for option in corridor.options]
    return Problem(
        years=tuple(horizon.years),
        nodes=grid.nodes,
        edges=edges,
        variants=variants,
        limits=limits,
        options=np.array([option.investment for option in options], np.int64),
        option_shares=np.array([option.share for option in options], float),
        cases=reader.cases,
        p=reader.net_demand.real.copy(),
        q=reader.net_demand.imag.copy(),
        s_peak=np.abs(reader.net_demand),
        required=required,
        investments=_investment_records(grid, investments),
        ownership_cost=np.ascontiguousarray(investments.ownership_costs()),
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
            "investment": [item.name for item in investments.items],
            "rule": rules.names,
            "pool": list(reader.pools),
        },
        positions=positions,
        tap_controllers=grid.controllers.table,
        fixed_cost=float(investments.existing_maintenance_costs().sum()),
        later_converters=later_converters(reader.net, reader.demand, reader.cases, grid),
        **rule_fields(horizon.rules, reader.demand, reader.cases, grid),
        **customer_fields(reader.demand, reader.cases, grid),
    )


def _assign_edges(grid: Grid, investments: Investments) -> None:
    """Tell each investment that is an option its edge and its slot there. Of linked edges, the lead counts."""
    for edge, corridor in enumerate(grid.edges):
        if corridor.linked_before:
            continue
        for slot, bits in enumerate(corridor.slots()):
            for bit in bits:
                item = investments.items[corridor.options[bit].investment]
                item.edge = edge
                item.slot = slot


def _edge_records(
    grid: Grid, horizon: Horizon, required: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the Problem's edges, variants, limits and tap positions."""
    edges: list[tuple] = []
    variants: list[tuple] = []
    limits: list[tuple] = []
    positions: list[tuple] = []
    cache: VariantCache = {}
    always_supplied = np.logical_and.reduce(required).tolist()
    first_option = 0
    for corridor in grid.edges:
        first_variant = len(variants)
        variants += make_variants(corridor, limits, positions, cache, horizon.rules.short_circuit)
        stop_option = first_option + len(corridor.options)
        is_new = not corridor.members
        is_infeed = corridor.ends[0] < 0
        # Between two dead buses a closed line carries nothing without being switched.
        pays_switching = not (is_new or is_infeed) and any(always_supplied[end] for end in corridor.ends)
        is_winding = corridor.winding > 0
        edges.append(
            (
                corridor.ends,
                corridor.mode,
                corridor.closed_today,
                is_new,
                pays_switching,
                corridor.switch,
                first_variant,
                len(variants),
                first_option,
                stop_option,
                corridor.may_loop,
                is_winding,
                corridor.linked_before,
                corridor.linked_after,
            )
        )
        first_option = stop_option
    return (
        np.array(edges, EDGE),
        np.array(variants, VARIANT),
        np.array(limits, LIMIT),
        np.array(positions, VARIANT),
    )


def _investment_records(grid: Grid, investments: Investments) -> np.ndarray:
    """Return the INVESTMENT records."""
    switches = {corridor.switch for corridor in grid.edges}
    records = []
    for number, item in enumerate(investments.items):
        must_build = item.row.must_build and not item.is_site
        is_retirement = item.kind == RETIREMENT
        is_switch = item.kind == "switch" or number in switches
        in_start_plan = getattr(item.row, START_PLAN.name, False)
        records.append(
            (
                item.max_units,
                must_build,
                item.site,
                item.is_site,
                item.edge,
                item.slot,
                is_retirement,
                is_switch,
                in_start_plan,
            )
        )
    return np.array(records, INVESTMENT)


def _price_infeeds(grid: Grid, horizon: Horizon, edges: np.ndarray, variants: np.ndarray) -> None:
    """Write the operating cost and the emission rate of each infeed, or else the horizon's, into its variants."""
    grid_co2 = horizon.grid_co2_t_per_mwh
    for corridor, first, stop in zip(grid.infeeds.values(), edges["first"], edges["stop"], strict=False):
        for variant in variants[first:stop]:
            infeeds = corridor.standing_in(variant["built"])
            variant["mva_price"] = _last_rate(infeeds, "cost_per_mva2h", horizon.substation_cost_per_mva2h)
            variant["extra_co2"] = _last_rate(infeeds, "co2_t_per_mwh", grid_co2) - grid_co2


def _last_rate(infeeds: list[Infeed], name: str, default: float) -> float:
    """Return the rate of the last infeed that has one: a reinforcement's rate holds for the whole infeed."""
    for infeed in reversed(infeeds):
        rate = getattr(infeed, name)
        if rate is not None:
            return rate
    return default
