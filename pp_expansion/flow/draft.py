"""Changes a draft, and keeps the journal of those changes.

Each change books its cost, goes into the journal, and marks the trees that have to be swept again. The journal lists
which records have changed, so that keeping or undoing a move costs only as much as the move touched.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.core.arrays import IntTable
from pp_expansion.core.compiling import as_flag, as_int, kernel, part, part_if
from pp_expansion.flow.data import Data, has_controllers, has_meshes
from pp_expansion.flow.limits import LEAST_VIOLATION
from pp_expansion.flow.memory import EDGE, NODE, RULE, UNITS, Draft, Journal, Work
from pp_expansion.model.plan import FEASIBILITY_TOL
from pp_expansion.model.records import SWITCHABLE

UNTOUCHED, STALE, SWEPT = range(3)
"""Values of Work.tree_status: this move has not changed the tree, has changed it, or has also swept it since."""
THIS_MOVE, SINCE_BEST = range(2)
"""The journal's pages: the changes of the current move, and all changes since the best plan."""


@kernel
def note(journal: Journal, kind: int, row: int, index: int) -> None:
    """Put a change on both pages of the journal. What is on the first is always on the second."""
    for page in range(2):
        if journal.is_noted[page, kind, row, index]:
            return
        journal.is_noted[page, kind, row, index] = True
        change = journal.changes[page, journal.counts[page]]
        change.kind = kind
        change.row = row
        change.index = index
        journal.counts[page] += 1


@kernel
def is_touched(journal: Journal, state: int, node: int) -> bool:
    """Whether this move has put a node, or a bay, into the region."""
    return journal.is_noted[THIS_MOVE, NODE, state, node]


@kernel
def clear_page(journal: Journal, page: int) -> None:
    """Empty a page. On SINCE_BEST the changes of this move stay, since it may yet be undone."""
    n_kept = 0
    for entry in range(journal.counts[page]):
        change = journal.changes[page, entry]
        if page == SINCE_BEST and journal.is_noted[THIS_MOVE, change.kind, change.row, change.index]:
            journal.changes[page, n_kept] = change
            n_kept += 1
        else:
            journal.is_noted[page, change.kind, change.row, change.index] = False
    journal.counts[page] = n_kept


@kernel
def copy_changes(states: np.ndarray, journal: Journal, page: int, source: Draft, target: Draft) -> None:
    """Make `target` equal to `source`, from which it differs only in what is on the page."""
    for entry in range(journal.counts[page]):
        change = journal.changes[page, entry]
        row = change.row
        index = change.index
        if change.kind == NODE:
            target.nodes[row, index] = source.nodes[row, index]
            for case in range(states[row].first_case, min(states[row].stop_case, len(source.equivalents))):
                target.equivalents[case, index] = source.equivalents[case, index]
        elif change.kind == EDGE:
            target.edges[row, index] = source.edges[row, index]
            if index < source.trees.shape[1]:
                target.trees[row, index] = source.trees[row, index]
        elif change.kind == UNITS:
            target.units[row, index] = source.units[row, index]
        else:
            target.rule_excess[index] = source.rule_excess[index]
    target.totals[0] = source.totals[0]
    for state in range(len(source.security)):
        target.security[state] = source.security[state]
    for stage in range(len(source.pool_capacity)):
        for pool in range(source.pool_capacity.shape[1]):
            target.pool_capacity[stage, pool] = source.pool_capacity[stage, pool]


@kernel
def other_end(edges: np.ndarray, edge: int, node: int) -> int:
    """Return the node at the other end of an edge; -1 for an infeed."""
    return edges[edge].ends[0] + edges[edge].ends[1] - node


@kernel
def mode_in(data: Data, state: int, edge: int) -> int:
    """Return an edge's mode in a switch state."""
    n_stages = len(data.required)
    return data.edges[edge].mode if state < n_stages else data.outage_modes[state - n_stages, edge]


@kernel
def variant_in(data: Data, state: int, edge: int, variant: int) -> int:
    """Return what a switch state leaves of one of an edge's variants."""
    if edge != data.states[state].failed:
        return variant
    first = data.protection.first_circuit[variant]
    stop = data.protection.first_circuit[variant + 1]
    row = min(first + data.states[state].circuit, stop - 1)
    return data.protection.circuits[row].remains if stop > first else variant


@kernel
def is_live(draft: Draft, state: int, node: int) -> bool:
    """Whether a node has supply. The grid above, node -1, always has."""
    if node < 0:
        return True
    feeder = draft.nodes[state, node].feeder
    return feeder >= 0 and draft.edges[state, feeder].live


@kernel
def is_in_forest(edges: np.ndarray, nodes: np.ndarray, state: int, edge: int) -> bool:
    """Whether an edge feeds one of its ends in a switch state."""
    first = edges[edge].ends[0]
    second = edges[edge].ends[1]
    return nodes[state, second].feeder == edge or (first >= 0 and nodes[state, first].feeder == edge)


@kernel
def _mark_security_stale(work: Work, state: int) -> None:
    """Have `update_security` look at a switch state again."""
    if len(work.outage.is_stale):
        work.outage.is_stale[state] = True


@kernel
def source_of(edges: np.ndarray, nodes: np.ndarray, state: int, node: int) -> int:
    """Return the infeed of a node's tree, or -1."""
    edge = -1
    while node >= 0 and nodes[state, node].feeder >= 0:
        edge = as_int(nodes[state, node].feeder)
        node = other_end(edges, edge, node)
    return edge


@kernel
def bay_at(edges: np.ndarray, bays: np.ndarray, edge: int, node: int) -> int:
    """Return the bay in which an edge leaves a node, or -1."""
    return bays[edge, 0 if edges[edge].ends[0] == node else 1]


@kernel
def join_region(
    edges: np.ndarray, bays: np.ndarray, journal: Journal, state: int, node: int, feeder: int
) -> None:
    """Have a node swept for the rest of this move. The node above it must be swept too."""
    note(journal, NODE, state, node)
    bay = bay_at(edges, bays, feeder, other_end(edges, feeder, node))
    if bay >= 0:
        note(journal, NODE, state, bay)


@kernel
def touch(data: Data, draft: Draft, work: Work, state: int, node: int) -> None:
    """Mark a node, and its path to the infeed, for a new sweep."""
    edge = -1
    while node >= 0 and draft.nodes[state, node].feeder >= 0:
        edge = as_int(draft.nodes[state, node].feeder)
        join_region(data.edges, data.bays, work.journal, state, node, edge)
        node = other_end(data.edges, edge, node)
    if edge >= 0:
        work.tree_status[state, edge] = STALE


@part_if(lambda problem: has_meshes(problem) or has_controllers(problem))
def touch_meshes(data: Data, draft: Draft, work: Work, state: int) -> None:
    """Mark the chords and the always_swept nodes of the stale trees, and the trees that those chords join to them."""
    status = work.tree_status[state]
    is_spreading = True
    while is_spreading:
        is_spreading = False
        for edge in data.loop_edges:
            if draft.edges[state, edge].is_chord:
                ends = data.edges[edge].ends
                first = source_of(data.edges, draft.nodes, state, ends[0])
                second = source_of(data.edges, draft.nodes, state, ends[1])
                if min(first, second) >= 0 and (status[first] == STALE or status[second] == STALE):
                    is_spreading |= status[first] != status[second]
                    touch(data, draft, work, state, ends[0])
                    touch(data, draft, work, state, ends[1])
    for node in data.always_swept:
        source = source_of(data.edges, draft.nodes, state, node)
        if source >= 0 and status[source] == STALE:
            touch(data, draft, work, state, node)


@part_if(has_meshes)
def set_chord(data: Data, draft: Draft, work: Work, state: int, edge: int, is_chord: bool) -> None:
    """Close or open an edge that is not in the forest. The next sweep switches it on."""
    note(work.journal, EDGE, state, edge)
    draft.edges[state, edge].is_chord = is_chord
    for node in data.edges[edge].ends:
        touch(data, draft, work, state, node)
    if not is_chord:
        set_live(data, draft, work, state, edge, is_chord)
        reconsider_size(data, work, edge)


@kernel
def mark_stale(work: Work) -> None:
    """Have every tree that this move has swept be swept again."""
    for state in range(work.tree_status.shape[0]):
        for source in range(work.tree_status.shape[1]):
            if work.tree_status[state, source] == SWEPT:
                work.tree_status[state, source] = STALE


@kernel
def lead_of(edges: np.ndarray, edge: int) -> int:
    return edge - edges[edge].linked_before


@kernel
def linked(edges: np.ndarray, edge: int) -> range:
    """Return the edge with all that are linked to it."""
    return range(edge - edges[edge].linked_before, edge + edges[edge].linked_after + 1)


@kernel
def reconsider_size(data: Data, work: Work, edge: int) -> None:
    """Put an edge's lead on the list of the edges that sizing looks at."""
    control = work.control[0]
    edge = lead_of(data.edges, edge)
    if not work.is_to_size[edge]:
        work.is_to_size[edge] = True
        work.to_size[control.n_to_size] = edge
        control.n_to_size += 1


@part
def set_live(data: Data, draft: Draft, work: Work, state: int, edge: int, live: bool) -> None:
    """Switch an edge, and book the switching between the stages that this adds or saves."""
    if draft.edges[state, edge].live == live:
        return
    note(work.journal, EDGE, state, edge)
    draft.edges[state, edge].live = live
    record = data.edges[edge]
    n_stages = len(data.switching_cost)
    _mark_security_stale(work, state)
    if record.switch >= 0 and not work.control[0].as_given:
        buy_switch(data, draft, work, record.switch, edge)
    if record.is_new or state >= n_stages:
        return
    earlier = draft.edges[state - 1, edge].live if state > 0 else record.closed_today
    price = data.switching_cost[state] * record.pays_switching + work.control[0].tie
    draft.totals[0].cost += price if live != earlier else -price
    if state + 1 < n_stages:
        price = data.switching_cost[state + 1] * record.pays_switching + work.control[0].tie
        draft.totals[0].cost += price if live != draft.edges[state + 1, edge].live else -price


@kernel
def _is_opened(data: Data, draft: Draft, stage: int, edge: int) -> bool:
    """Whether any switch state of a stage opens an edge, and so needs the switch that is on offer for it."""
    state = data.states[stage].next_state
    is_opened = not draft.edges[stage, edge].live
    while state >= 0 and not is_opened:
        if edge != data.states[state].failed and mode_in(data, state, edge) == SWITCHABLE:
            edge_state = draft.edges[state, edge]
            # A dead edge of the forest merely has nothing to feed, unless it is shed.
            if not edge_state.live:
                is_opened = edge_state.is_shed or not is_in_forest(data.edges, draft.nodes, state, edge)
        state = data.states[state].next_state
    return is_opened


@part
def buy_switch(data: Data, draft: Draft, work: Work, switch: int, edge: int) -> None:
    """Own a switch from the cheapest stage that is early enough, or not at all if nothing needs it.

    It is needed from the first stage that wants it for faults, or that opens `edge` unless that is -1.
    """
    n_stages = len(draft.units)
    needed_from = 0
    while needed_from < n_stages:
        is_wanted = draft.units[needed_from, switch].is_wanted
        if is_wanted or (edge >= 0 and _is_opened(data, draft, needed_from, edge)):
            break
        needed_from += 1
    must_buy = needed_from < n_stages or data.investments[switch].must_build
    bought_in = needed_from
    least_cost = np.inf if must_buy else 0.0
    cost = 0.0
    for stage in range(n_stages - 1, -1, -1):
        cost += data.ownership_cost[stage, switch]
        if stage <= needed_from and data.buildable[stage, switch] and cost < least_cost:
            bought_in = stage
            least_cost = cost
    _book_rule_excess(draft.totals, _timing_excess(data, draft, switch), as_int(-1))
    for stage in range(n_stages):
        _set_units(data, draft, work, stage, switch, as_int(stage >= bought_in))
    _book_rule_excess(draft.totals, _timing_excess(data, draft, switch), as_int(1))


@kernel
def _timing_excess(data: Data, draft: Draft, investment: int) -> float:
    """Return 1 if an investment is first owned in a stage in which it may not be built, else 0."""
    for stage in range(len(draft.units)):
        if draft.units[stage, investment].built:
            return 0.0 if data.buildable[stage, investment] else 1.0
    return 0.0


@kernel
def _book_rule_excess(totals: np.ndarray, excess: float, sign: int) -> None:
    """Add a rule's excess to the totals if the rule is broken, or with a `sign` of -1 take it out again."""
    if excess > FEASIBILITY_TOL:
        total = totals[0]
        total.broken_rules += sign
        total.rule_violation += sign * (excess + LEAST_VIOLATION)
        if total.broken_rules <= 0:
            total.rule_violation = 0.0  # or rounding errors would be left over


@part
def _set_units(data: Data, draft: Draft, work: Work, stage: int, investment: int, units: int) -> None:
    """Set the units owned in one stage, and buy or give up the sites that they need."""
    while investment >= 0:
        note(work.journal, UNITS, stage, investment)
        held = draft.units[stage, investment]
        change = units - held.built
        new_users = int(units > 0) - int(held.built > 0)
        held.built = units
        if change:
            _mark_security_stale(work, stage)
        draft.totals[0].cost += change * (data.ownership_cost[stage, investment] + work.control[0].tie)
        column = stage * len(data.investments) + investment
        for term in range(data.first_term[column], data.first_term[column + 1]):
            rule = data.terms[term].rule
            note(work.journal, RULE, as_int(0), rule)
            _book_rule_excess(draft.totals, draft.rule_excess[rule], as_int(-1))
            draft.rule_excess[rule] += change * data.terms[term].value
            _book_rule_excess(draft.totals, draft.rule_excess[rule], as_int(1))
        investment = data.investments[investment].site if new_users else -1
        if investment >= 0:
            draft.units[stage, investment].users += new_users
            units = int(draft.units[stage, investment].users > 0)


@part
def set_variant(data: Data, draft: Draft, work: Work, stage: int, edge: int, variant: int) -> None:
    """Put a variant into an edge and its linked edges, in all the switch states of one stage."""
    record = data.edges[edge]
    old = draft.edges[stage, edge].variant
    new = data.variants[variant].built
    if old == variant:
        return
    for bit in range(record.stop_option - record.first_option):
        if (data.variants[old].built ^ new) >> bit & 1:
            _set_units(data, draft, work, stage, data.options[record.first_option + bit], new >> bit & 1)
    for other in linked(data.edges, edge):
        state = stage
        while state >= 0:
            note(work.journal, EDGE, state, other)
            draft.edges[state, other].variant = variant - record.first + data.edges[other].first
            for node in data.edges[other].ends:
                if node >= 0 and (draft.edges[state, other].live or data.links[node].has_stub):
                    touch(data, draft, work, state, node)
            state = data.states[state].next_state


@part_if(lambda problem: problem.devices)
def set_device(data: Data, draft: Draft, work: Work, stage: int, number: int, units: int) -> None:
    """Set the units of device `number`'s investment in one stage, and mark the nodes whose injection changes."""
    device = data.devices[number]
    change = units - draft.units[stage, device.investment].built
    if change == 0:
        return
    _set_units(data, draft, work, stage, device.investment, units)
    first, stop = number, number + 1  # the devices of one investment come in a row
    while first > 0 and data.devices[first - 1].investment == device.investment:
        first -= 1
    while stop < len(data.devices) and data.devices[stop].investment == device.investment:
        stop += 1
    if device.pool >= 0:
        draft.pool_capacity[stage, device.pool] -= change * data.profiles[number, 0].p_min
    if device.pool >= 0 or (device.generates and data.cases[0].dg_room < np.inf):
        first, stop = 0, len(data.devices)  # all the others get another share
    state = stage
    while state >= 0:
        for other in range(first, stop):
            if data.devices[other].pool == device.pool:
                touch(data, draft, work, state, data.devices[other].node)
        state = data.states[state].next_state


@part
def load(data: Data, draft: Draft, work: Work, variants: IntTable, units: IntTable) -> None:
    """Build a plan in an empty draft. Its forests are set afterwards, and a sweep then switches their edges on."""
    for excess in draft.rule_excess:
        _book_rule_excess(draft.totals, excess, as_int(1))
    for state in range(len(data.states)):
        for edge in range(len(data.edges)):
            set_live(data, draft, work, state, edge, as_flag(False))
    for stage in range(len(units)):
        for edge in range(len(data.edges)):
            set_variant(data, draft, work, stage, edge, variants[stage, edge])
        for number in range(len(data.devices)):
            if data.devices[number].investment >= 0:
                set_device(data, draft, work, stage, number, units[stage, data.devices[number].investment])
    for switch in range(len(data.investments)):
        if data.investments[switch].is_switch:
            _load_switch(data, draft, work, switch, units)


@kernel
def _load_switch(data: Data, draft: Draft, work: Work, switch: int, units: IntTable) -> None:
    """Load the units of a switch. In a search, one that serves only to open its edge follows the switch states."""
    as_given = work.control[0].as_given
    weighs_interruptions = len(data.protection.prices) > 0
    for stage in range(len(units)):
        if as_given:
            _set_units(data, draft, work, stage, switch, units[stage, switch])
        draft.units[stage, switch].is_wanted = units[stage, switch] > 0 and weighs_interruptions
    if not as_given:
        # Every edge is open for now. When the edge of this switch closes, set_live buys the switch anew.
        buy_switch(data, draft, work, switch, data.opened_by[switch])
