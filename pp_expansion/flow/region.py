"""Lists the *region*: the part of a tree that has to be swept.

In a small grid that is the whole tree. In a large one it is what the move has touched, with the paths to the infeed.
Listing also decides which edges of the forest are live, since a branch that nothing needs stays dead.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.flow.data import BAY_SIZE, Data
from pp_expansion.flow.draft import (
    bay_at,
    is_touched,
    join_region,
    mode_in,
    other_end,
    reconsider_size,
    set_live,
    source_of,
    variant_in,
)
from pp_expansion.flow.memory import Draft, Record, Work
from pp_expansion.flow.short_circuit import check_short_circuits
from pp_expansion.flow.taps import set_circuit
from pp_expansion.model.records import CLOSED


@part
def list_region(data: Data, draft: Draft, work: Work, state: int, source: int) -> None:
    """Put the live nodes of the region of the infeed `source` into work.buses, and their devices into work.active.

    Trees that chords join are one region, which goes by their first infeed. That of the others is empty.
    """
    control = work.control[0]
    control.n_buses = control.n_chords = control.n_active = 0
    if draft.nodes[state, data.edges[source].ends[1]].feeder != source:
        return
    _list_tree(data, draft, work, state, source)
    is_growing = len(data.loop_edges) > 0
    while is_growing:
        is_growing = False
        for edge in data.loop_edges:
            joined = _tree_across(data, draft, work, state, edge)
            if joined < 0:
                continue
            if joined < source and draft.edges[state, joined].live:
                control.n_buses = 0
                return
            n_before = control.n_buses
            _list_tree(data, draft, work, state, joined)
            is_growing |= control.n_buses > n_before
    _list_chords(data, draft, work, state, source)
    _describe_buses(data, draft, work, state)
    if len(work.faults) and control.n_buses:
        check_short_circuits(data, work, as_int(-1))
        if data.cases[data.states[state].first_case].is_emergency:  # then their limits do not hold
            for fault in work.faults[: control.n_buses]:
                fault.violation = 0.0
                fault.room[0] = fault.room[1] = np.inf


@kernel
def _tree_across(data: Data, draft: Draft, work: Work, state: int, edge: int) -> int:
    """Return the infeed of the unlisted tree that an edge, as a chord, joins to the listed buses; else -1."""
    start, end = data.edges[edge].ends[0], data.edges[edge].ends[1]
    if not draft.edges[state, edge].is_chord or _is_listed(work, start) == _is_listed(work, end):
        return -1
    source = source_of(data.edges, draft.nodes, state, end if _is_listed(work, start) else start)
    if source < 0 or _is_listed(work, data.edges[source].ends[1]):
        return -1
    return source


@kernel
def _is_listed(work: Work, node: int) -> bool:
    return (
        work.bus_of_node[node] < work.control[0].n_buses and work.buses[work.bus_of_node[node]].node == node
    )


@kernel
def _list_tree(data: Data, draft: Draft, work: Work, state: int, source: int) -> None:
    """Add the live nodes of one tree to the buses, and switch its edges on or off to match."""
    control = work.control[0]
    buses = work.buses
    first = control.n_buses
    stop = _descend(data, draft, work, state, source)
    for at in range(stop - 1, first, -1):
        buses[buses[at].up].is_needed |= buses[at].is_needed

    # A node that is not needed stays dead, unless a line that is closed anyway joins it.
    for at in range(first, stop):
        node = buses[at].node
        edge = buses[at].edge
        is_needed = buses[at].is_needed
        if at > first:
            up = buses[buses[at].up].position
        elif first > 0:
            up = 0  # a further infeed hangs on the first bus
        else:
            up = -1
        edge_state = draft.edges[state, edge]
        is_joined = data.edges[edge].closed_today if data.states[state].failed < 0 else not edge_state.is_shed
        is_joined |= mode_in(data, state, edge) == CLOSED
        is_joined &= data.variants[variant_in(data, state, edge, as_int(edge_state.variant))].present
        live = is_needed or (is_joined and (at == first or up >= 0))
        if len(draft.equivalents):
            join_region(data.edges, data.bays, work.journal, state, node, edge)
            draft.nodes[state, node].is_needed = is_needed
        if draft.edges[state, edge].live != live:
            set_live(data, draft, work, state, edge, live)
            reconsider_size(data, work, edge)
        buses[at].position = control.n_buses if live else -1
        if live:
            bus = buses[control.n_buses]
            bus.node = node
            bus.edge = edge
            bus.up = up
            work.bus_of_node[node] = control.n_buses
            control.n_buses += 1


@kernel
def _list_chords(data: Data, draft: Draft, work: Work, state: int, source: int) -> None:
    """List a bus for each live chord, after those of the trees. A chord is live while both its ends are."""
    control = work.control[0]
    count = work.control[0].n_buses
    for edge in data.loop_edges:
        start, end = data.edges[edge].ends[0], data.edges[edge].ends[1]
        if not draft.edges[state, edge].is_chord:
            continue
        live = _is_listed(work, start) and _is_listed(work, end)
        is_of_this_region = (
            live or _is_listed(work, start) or source_of(data.edges, draft.nodes, state, start) == source
        )
        if is_of_this_region and draft.edges[state, edge].live != live:
            set_live(data, draft, work, state, edge, live)
            reconsider_size(data, work, edge)
        if live:
            bus = work.buses[count]
            bus.node = end
            bus.edge = edge
            bus.up = work.bus_of_node[start]
            work.phasors[count].twin = work.bus_of_node[end]
            count += 1
    control.n_chords = count - control.n_buses
    control.n_buses = count


@kernel
def _descend(data: Data, draft: Draft, work: Work, state: int, source: int) -> int:
    """List a tree's part of the region, live or dead, after the buses so far. Returns where it ends."""
    buses = work.buses
    stage = data.states[state].stage
    is_whole = len(draft.equivalents) == 0
    at = work.control[0].n_buses
    outage = state - len(data.required)
    buses[at].node = data.edges[source].ends[1]
    buses[at].edge = source
    buses[at].up = -1
    count = at + 1
    while at < count:
        bus = buses[at]
        node = bus.node
        link = data.links[bus.node]
        bus.is_needed = data.required[stage, node] if outage < 0 else data.needed[outage, node]
        bus.is_needed |= work.control[0].as_given
        if outage < 0:
            for entry in range(link.first_device, link.stop_device):
                bus.is_needed |= _units_of(data, draft, stage, data.devices_by_node[entry]) > 0
        entry = link.first_edge
        while entry < link.stop_edge:
            edge = data.incident[entry]
            bay = -1 if is_whole else bay_at(data.edges, data.bays, edge, node)
            if bay >= 0 and not is_touched(work.journal, state, bay):
                entry += BAY_SIZE
                continue
            below = other_end(data.edges, edge, node)
            entry += 1
            if draft.nodes[state, below].feeder != edge:
                continue
            if is_whole or is_touched(work.journal, state, below) or not draft.nodes[state, below].is_needed:
                buses[count].node = below
                buses[count].edge = edge
                buses[count].up = at
                count += 1
            else:
                bus.is_needed = True
        at += 1
    return count


@kernel
def _describe_buses(data: Data, draft: Draft, work: Work, state: int) -> None:
    """Give each bus what is the same in all cases, and list its devices."""
    control = work.control[0]
    stage = data.states[state].stage
    control.has_controls = control.has_controllers = control.is_factored = False
    control.is_meshed = control.n_chords > 0
    for at in range(control.n_buses):
        bus = work.buses[at]
        node = data.nodes[bus.node]
        link = data.links[bus.node]
        bus.variant = variant_in(data, state, bus.edge, as_int(draft.edges[state, bus.edge].variant))
        variant = data.variants[bus.variant]
        bus.sender = 0 if data.edges[bus.edge].ends[1] == bus.node else 1
        bus.is_infeed = data.edges[bus.edge].ends[0] < 0
        bus.shares_loop = False
        bus.phase_loading = 0.0
        set_circuit(bus, variant)
        bus.path_r = 0.0 if bus.is_infeed else variant.r + work.buses[bus.up].path_r
        bus.path_x = 0.0 if bus.is_infeed else variant.x + work.buses[bus.up].path_x
        bus.has_tap = variant.tap_end >= 0
        control.has_controls |= (bus.has_tap and variant.watched < 0) or variant.v_low < variant.v_high
        control.has_controllers |= variant.watched >= 0
        control.is_meshed |= variant.skew != 0 or (node.v_held > 0 and not bus.is_infeed)
        if at >= control.n_buses - control.n_chords:
            bus.g_fixed = 0.0
            bus.b_fixed = 0.0
            bus.g_lost = 0.0
            bus.has_zip = False
            continue
        bus.g_fixed = node.g
        bus.b_fixed = node.b
        bus.g_lost = node.g_lost
        # runpp ignores the voltage dependence of a load in what an infeed on the same bus delivers.
        bus.has_zip = node.has_zip and not bus.is_infeed
        if link.has_stub:
            _add_stubs(data, draft, state, bus)
        for entry in range(link.first_device, link.stop_device):
            device = data.devices_by_node[entry]
            units = _units_of(data, draft, stage, device)
            if units > 0:
                active = work.active[control.n_active]
                active.device = device
                active.bus = at
                active.units = units
                active.year = -1
                control.n_active += 1
                control.has_controllers |= data.devices[device].is_controlled


@kernel
def _add_stubs(data: Data, draft: Draft, state: int, bus: Record) -> None:
    """Add the admittance of the open lines that still hang on a bus."""
    link = data.links[bus.node]
    for entry in range(link.first_edge, link.stop_edge):
        edge = data.incident[entry]
        edge_state = draft.edges[state, edge]
        end = 0 if data.edges[edge].ends[0] == bus.node else 1
        if not edge_state.live and not edge_state.is_parted[end]:
            stub = data.variants[variant_in(data, state, edge, as_int(edge_state.variant))]
            bus.g_fixed += stub.stub_g[end]
            bus.g_lost += stub.stub_g[end]
            bus.b_fixed += stub.stub_b[end]


@kernel
def _units_of(data: Data, draft: Draft, stage: int, device: int) -> int:
    """Return the units of a device that stand in a stage. An existing device is one."""
    investment = data.devices[device].investment
    return 1 if investment < 0 else draft.units[stage, investment].built
