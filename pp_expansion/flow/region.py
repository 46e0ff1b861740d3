"""Lists the part of a tree that has to be swept.

In a small grid that is the whole tree. In a large one it is what the move has touched, with the paths to the infeed.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.compiling import as_int, kernel, part
from pp_expansion.flow.data import BAY_SIZE, Data
from pp_expansion.flow.draft import (
    bay_at,
    join_region,
    mode_in,
    other_end,
    reconsider_size,
    set_live,
    source_of,
    variant_in,
)
from pp_expansion.flow.journal import is_touched
from pp_expansion.flow.memory import Draft, Work
from pp_expansion.flow.short_circuit import weigh_faults
from pp_expansion.flow.taps import set_circuit
from pp_expansion.model.records import CLOSED


@part
def list_region(data: Data, draft: Draft, work: Work, state: int, source: int) -> None:
    """Put the region's live nodes into work.buses, and their devices into work.active.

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
            one, other = data.edges[edge].ends[0], data.edges[edge].ends[1]
            if draft.edges[state, edge].is_chord and _is_listed(work, one) != _is_listed(work, other):
                joined = source_of(data.edges, draft.nodes, state, other if _is_listed(work, one) else one)
                if joined < 0 or _is_listed(work, data.edges[joined].ends[1]):
                    continue
                if joined < source and draft.edges[state, joined].live:
                    control.n_buses = 0
                    return
                before = control.n_buses
                _list_tree(data, draft, work, state, joined)
                is_growing |= control.n_buses > before
    _list_chords(data, draft, work, state, source)
    _describe(data, draft, work, state)
    if len(work.faults) and control.n_buses:
        weigh_faults(data, work, as_int(-1))
        is_emergency = data.cases[data.states[state].first_case].is_emergency
        for fault in work.faults[: control.n_buses * is_emergency]:
            fault.violation, fault.room[0], fault.room[1] = 0.0, np.inf, np.inf


@kernel
def _is_listed(work: Work, node: int) -> bool:
    return work.place[node] < work.control[0].n_buses and work.buses[work.place[node]].node == node


@kernel
def _list_tree(data: Data, draft: Draft, work: Work, state: int, source: int) -> None:
    control, buses = work.control[0], work.buses
    first = control.n_buses
    count = _descend(data, draft, work, state, source)
    for at in range(count - 1, first, -1):
        buses[buses[at].up].is_needed |= buses[at].is_needed

    # A node that is not needed stays dead, unless a line that is closed anyway joins it.
    for at in range(first, count):
        node, edge, is_needed = buses[at].node, buses[at].edge, buses[at].is_needed
        up = buses[buses[at].up].position if at > first else 0 if first else -1
        now = draft.edges[state, edge]
        is_joined = data.edges[edge].closed_today if data.states[state].failed < 0 else not now.is_shed
        is_joined |= mode_in(data, state, edge) == CLOSED
        is_joined &= data.variants[variant_in(data, state, edge, as_int(now.variant))].present
        live = is_needed or (is_joined and (at == first or up >= 0))
        if len(draft.equivalents):
            join_region(data.edges, data.bays, work.journal, state, node, edge)
            draft.nodes[state, node].is_needed = is_needed
        if draft.edges[state, edge].live != live:
            set_live(data, draft, work, state, edge, live)
            reconsider_size(data, work, edge)
        buses[at].position = control.n_buses if live else -1
        if live:
            kept = buses[control.n_buses]
            kept.node, kept.edge, kept.up = node, edge, up
            work.place[node] = control.n_buses
            control.n_buses += 1


@kernel
def _list_chords(data: Data, draft: Draft, work: Work, state: int, source: int) -> None:
    """A chord carries power while both its ends are live."""
    control, count = work.control[0], work.control[0].n_buses
    for edge in data.loop_edges:
        one, other = data.edges[edge].ends[0], data.edges[edge].ends[1]
        if not draft.edges[state, edge].is_chord:
            continue
        live = _is_listed(work, one) and _is_listed(work, other)
        is_ours = live or _is_listed(work, one) or source_of(data.edges, draft.nodes, state, one) == source
        if is_ours and draft.edges[state, edge].live != live:
            set_live(data, draft, work, state, edge, live)
            reconsider_size(data, work, edge)
        if live:
            cut = work.buses[count]
            cut.node, cut.edge, cut.up = other, edge, work.place[one]
            work.phasors[count].twin, count = work.place[other], count + 1
    control.n_chords, control.n_buses = count - control.n_buses, count


@kernel
def _descend(data: Data, draft: Draft, work: Work, state: int, source: int) -> int:
    """List a tree's part of the region, live or dead, after the buses so far. Returns where it ends."""
    buses, stage, is_whole = work.buses, data.states[state].stage, len(draft.equivalents) == 0
    at, outage = work.control[0].n_buses, state - len(data.required)
    buses[at].node, buses[at].edge, buses[at].up = data.edges[source].ends[1], source, -1
    count = at + 1
    while at < count:
        bus = buses[at]
        node, link = bus.node, data.links[bus.node]
        bus.is_needed = data.required[stage, node] if outage < 0 else data.needed[outage, node]
        bus.is_needed |= work.control[0].as_given
        for entry in range(link.first_device, link.stop_device if outage < 0 else 0):
            investment = data.devices[data.devices_by_node[entry]].investment
            bus.is_needed |= investment < 0 or draft.units[stage, investment].built > 0
        entry = link.first_edge
        while entry < link.stop_edge:
            edge = data.incident[entry]
            bay = -1 if is_whole else bay_at(data.edges, data.bays, edge, node)
            if bay >= 0 and not is_touched(work.journal, state, bay):
                entry += BAY_SIZE
                continue
            below, entry = other_end(data.edges, edge, node), entry + 1
            if draft.nodes[state, below].feeder != edge:
                continue
            if is_whole or is_touched(work.journal, state, below) or not draft.nodes[state, below].is_needed:
                buses[count].node, buses[count].edge, buses[count].up = below, edge, at
                count += 1
            else:
                bus.is_needed = True
        at += 1
    return count


@kernel
def _describe(data: Data, draft: Draft, work: Work, state: int) -> None:
    """Give each bus what is the same in all cases."""
    control, stage = work.control[0], data.states[state].stage
    control.has_controls = control.has_controllers = control.is_factored = False
    control.is_meshed = control.n_chords > 0
    for at in range(control.n_buses):
        bus = work.buses[at]
        node, link = data.nodes[bus.node], data.links[bus.node]
        bus.variant = variant_in(data, state, bus.edge, as_int(draft.edges[state, bus.edge].variant))
        variant = data.variants[bus.variant]
        bus.sender = 0 if data.edges[bus.edge].ends[1] == bus.node else 1
        bus.is_infeed, bus.shares_zone, bus.phase_loading = data.edges[bus.edge].ends[0] < 0, False, 0.0
        set_circuit(bus, variant)
        bus.path_r = 0.0 if bus.is_infeed else variant.r + work.buses[bus.up].path_r
        bus.path_x = 0.0 if bus.is_infeed else variant.x + work.buses[bus.up].path_x
        bus.has_tap = variant.tap_end >= 0
        control.has_controls |= (bus.has_tap and variant.watched < 0) or variant.v_low < variant.v_high
        control.has_controllers |= variant.watched >= 0
        control.is_meshed |= variant.skew != 0 or (node.v_held > 0 and not bus.is_infeed)
        if at >= control.n_buses - control.n_chords:
            bus.g_fixed, bus.b_fixed, bus.g_lost, bus.has_zip = 0.0, 0.0, 0.0, False
            continue
        bus.g_fixed, bus.b_fixed, bus.g_lost = node.g, node.b, node.g_lost
        # runpp ignores it in what an infeed on the same bus delivers.
        bus.has_zip = node.has_zip and not bus.is_infeed
        for entry in range(link.first_edge, link.stop_edge if link.has_stub else 0):
            edge = data.incident[entry]
            now, end = draft.edges[state, edge], 0 if data.edges[edge].ends[0] == bus.node else 1
            if not now.live and not now.is_parted[end]:
                hanging = data.variants[variant_in(data, state, edge, as_int(now.variant))]
                bus.g_fixed += hanging.stub_g[end]
                bus.g_lost += hanging.stub_g[end]
                bus.b_fixed += hanging.stub_b[end]
        for entry in range(link.first_device, link.stop_device):
            device = data.devices_by_node[entry]
            investment = data.devices[device].investment
            units = 1 if investment < 0 else draft.units[stage, investment].built
            if units > 0:
                active = work.active[control.n_active]
                active.device, active.bus, active.units, active.year = device, at, units, -1
                control.n_active += 1
                control.has_controllers |= data.devices[device].is_controlled
