"""Each stage of a Decision as an ordinary pandapower net."""

from __future__ import annotations

import copy
from collections import defaultdict
from itertools import chain

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.model.controllers import ShuntControl
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.model.topology import Forest
from pp_expansion.network.kinds import KINDS
from pp_expansion.network.kinds.base import Build, Built, set_cell, take_out
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.checks import EMERGENCY_ONLY
from pp_expansion.network.read.columns import element_tables, flags, numbers
from pp_expansion.network.read.corridors import Booster
from pp_expansion.network.read.grid import BRANCH_TABLES, Grid
from pp_expansion.network.read.standing import UNITS, standing_of
from pp_expansion.network.study import Study
from pp_expansion.network.tables.version import SNAPSHOT
from pp_expansion.network.write.copies import deep_copy, working_copy
from pp_expansion.network.write.followers import follow_replacements
from pp_expansion.network.write.plain_dtypes import use_plain_dtypes
from pp_expansion.network.write.rows import adding_rows
from pp_expansion.network.write.simultaneity import add_corrections, set_corrections


class StageNets:
    """Builds the assets stage by stage, so that an element has the same index in every stage."""

    def __init__(self, study: Study, decision: Decision) -> None:
        self._study, self._decision = study, decision
        self._variants = study.problem.variants_built(decision.units)
        self.built: dict[int, list[tuple[int, Built]]] = defaultdict(list)
        """By investment: the stage and element of each addition, or of each row of a job."""
        self._elements: dict[Element, Element] = {}
        """What each candidate that is built has become."""
        self._nets: list[pandapowerNet] = []
        net, items, kinds = study.net, study.investments.items, {kind.name: kind for kind in KINDS}
        self._standing = {
            number: [Built(*element) for element in elements]
            for number, item in enumerate(items)
            if (elements := standing_of(item.row))
        }
        """By investment, the elements of the devices that an earlier plan has built."""
        net = working_copy(net) if self._standing else net
        for own in chain(*self._standing.values()):
            net[own.table].at[own.index, "in_service"] = True
        for stage, added in enumerate(np.diff(decision.units, axis=0, prepend=0)):
            due = [c for c in np.flatnonzero(added).tolist() if items[c].is_candidate]
            net = working_copy(net) if added.any() else net
            while due:
                due = self._build(net, stage, {c: int(added[c]) for c in due})
            for c in self.built if added.any() else ():
                kinds[items[c].kind].keep_up(net, items[c].row, self._elements)
            for table, index in (old for c in np.flatnonzero(added) for old in items[c].retires):
                take_out(net[table], [index])
            self._nets.append(net)
        self._built_taps: dict[tuple[int, Element], float] = {}
        self._forests: dict[int, Forest] = {}
        self._states = study.problem.switch_states(decision.units, decision.closed)
        self._controls = [self._find_controls(stage) for stage in range(len(self._nets))]

    @property
    def decision(self) -> Decision:
        return self._decision

    def _build(self, net: pandapowerNet, stage: int, units: dict[int, int]) -> list[int]:
        """Add these units of each investment, and return those that must wait for another of them."""
        items, year = self._study.investments.items, self._study.problem.years[stage]
        waiting = [c for c in units if items[c].follows in units]
        builds: dict[str, list[tuple[int, Build]]] = defaultdict(list)
        for c in (c for c in units if c not in waiting):
            name = items[c].kind
            for row in items[c].rows:
                earlier = (
                    self._elements[f"candidate_{name}", row.follows][1] if items[c].follows >= 0 else None
                )
                builds[name].append((c, Build(row, units[c], year, earlier)))
        with adding_rows(net):
            for kind in (kind for kind in KINDS if kind.name in builds):
                own = builds[kind.name]
                for (c, build), element in zip(
                    own, kind.build(net, [build for _, build in own]), strict=True
                ):
                    self.built[c].append((stage, Built(*element, units=build.units)))
                    self._elements[f"candidate_{kind.name}", build.row.index] = element
                    self._elements |= kind.further_elements(net, build.row, element)
        follow_replacements(net)
        return waiting

    def for_study(self, study: Study) -> StageNets:
        """Return the same nets, to be operated in the cases of another study of the same net and candidates."""
        other = copy.copy(self)
        other._study = study  # noqa: SLF001
        return other

    def element_of(self, modelled: Element) -> Element:
        """Return the row of the net that stands for an existing element, or for a candidate that is built."""
        return self._elements.get(modelled, modelled)

    def users_net(self, stage: int) -> pandapowerNet:
        """Return a copy with the stage's assets and switch states, and the user's own demand."""
        return self._switched(deep_copy(self._nets[stage]), stage)

    def switched_net(self, stage: int) -> pandapowerNet:
        """The same as a `working_copy`, which is not for the user."""
        return self._switched(working_copy(self._nets[stage]), stage)

    def net(self, stage: int) -> pandapowerNet:
        """The `users_net`, ready to `operate`. It shows one moment, and is no study to plan on from."""
        net = self._corrected(self.users_net(stage), stage)
        for table in element_tables(net):
            if UNITS in net[table]:
                del net[table][UNITS]
        net[SNAPSHOT] = pd.DataFrame({"stage": [self._study.problem.years[stage]]})
        return net

    def working_net(self, stage: int) -> pandapowerNet:
        """That as a `working_copy`, which is not for the user."""
        net = self._corrected(self.switched_net(stage), stage)
        use_plain_dtypes(net)
        return net

    def _forest(self, stage: int) -> Forest:
        if stage not in self._forests:
            self._forests[stage] = Forest(self._study.problem.graph, self._decision.closed[stage])
        return self._forests[stage]

    def _corrected(self, net: pandapowerNet, stage: int) -> pandapowerNet:
        if self._study.demand.customers:
            add_corrections(net, self._study, self._forest(stage))
        return net

    def _switched(self, net: pandapowerNet, stage: int) -> pandapowerNet:
        edges, states = self._study.problem.edges, self._states[stage]
        changed = np.flatnonzero(states != (edges["closed_today"] | edges["is_new"])).tolist()
        set_switches(
            net,
            {
                element: bool(states[edge])
                for edge in changed
                for element in self.standing(edge, stage, boosters=False)
            },
        )
        # Those that were bought for faults stay closed, so that an open line hangs as it was modelled.
        for number in self.built if changed else ():
            item = self._study.investments.items[number]
            if item.kind == "switch" and not item.row.opens and "expansion_kind" in net.switch:
                is_own = (net.switch.expansion_kind == "switch") & (
                    numbers(net.switch, "expansion_candidate") == item.row.index
                )
                net.switch.loc[is_own, "closed"] = True
        return net

    def standing(self, edge: int, stage: int, boosters: bool = True) -> list[Element]:
        """Return the elements that stand in an edge, as tables and indices of the stage's net."""
        corridor, elements = self._study.grid.edges[edge], []
        for part in corridor.standing_in(self._study.problem.variants["built"][self._variants[stage, edge]]):
            if not isinstance(part, Booster):
                elements.append(self.element_of(part.element))
            elif boosters:
                built = self.built[next(own.investment for own in corridor.options if own.adds is part)][0][1]
                elements.append((built.table, built.index))
        return list(dict.fromkeys(elements))

    def changes(self) -> list[tuple[int, int, bool]]:
        """Return (stage, edge, closed) for each change. New elements count as closed until opened."""
        edges = self._study.problem.edges
        changed = np.diff(self._states, axis=0, prepend=(edges["closed_today"] | edges["is_new"])[None])
        return [
            (stage, edge, bool(self._states[stage, edge])) for stage, edge in np.argwhere(changed).tolist()
        ]

    def switching(self) -> list[tuple[int, int, Element, bool]]:
        """The same with each element that is switched."""
        return [
            (stage, edge, element, closed)
            for stage, edge, closed in self.changes()
            for element in self.standing(edge, stage, boosters=False)
        ]

    def controls(self, stage: int) -> list[tuple[int, Element]]:
        """Return the edges whose tap or setpoint differs by case, with the elements that carry it out."""
        return self._controls[stage]

    def _find_controls(self, stage: int) -> list[tuple[int, Element]]:
        variants = self._study.problem.variants[self._variants[stage]]
        free = self._decision.closed[stage] & (
            (variants["tap_end"] >= 0) | (variants["v_low"] < variants["v_high"])
        )
        return [
            (edge, element)
            for edge in np.flatnonzero(free).tolist()
            for element in self.standing(edge, stage)
            if element[0] != "line"
        ]

    def devices(self, stage: int) -> list[tuple[int, list[Built]]]:
        """Return the devices that exist in a stage, with their elements."""
        found = []
        for number, device in enumerate(self._study.problem.devices):
            additions = self.built.get(device.investment, [])[: 1 if device.is_inverter else None]
            built = [element for at, element in additions if at <= stage]
            if built and device.is_inverter:  # of the rows of a job, only its own
                built = [Built(*self._elements[device.element])]
            built = self._standing.get(device.investment, built)
            if built or device.investment < 0:
                found.append((number, built or [Built(*device.element)]))
        return found

    def tap_position(self, stage: int, element: Element, setting: float) -> float:
        if (stage, element) not in self._built_taps:
            self._built_taps[stage, element] = float(self._nets[stage][element[0]].at[element[1], "tap_pos"])
        return self._built_taps[stage, element] + float(setting)

    def _set_controls(self, net: pandapowerNet, stage: int, settings: np.ndarray) -> None:
        taps: dict[str, dict[int, float]] = defaultdict(dict)
        for edge, (table, index) in self.controls(stage):
            if edge < self._study.problem.n_sources:
                net[table].at[index, "vm_pu"] = np.sqrt(settings[edge])
            else:
                taps[table][index] = self.tap_position(stage, (table, index), settings[edge])
        for table, positions in taps.items():
            if net[table]["tap_pos"].dtype == np.float64:
                net[table].loc[list(positions), "tap_pos"] = list(positions.values())
            else:
                for index, position in positions.items():
                    set_cell(net[table], index, "tap_pos", position)

    def before_control(self, dispatch: Dispatch) -> Dispatch:
        """Return it with today's state for all that net.controller moves, so that run_control finds its own way."""
        problem = self._study.problem
        if not (len(problem.tap_controllers) or any(device.control for device in problem.devices)):
            return dispatch
        is_controlled = problem.variants["watched"][self._variants] >= 0
        p, q = dispatch.p.copy(), dispatch.q.copy()
        for number, control in enumerate(device.control for device in problem.devices):
            if control:
                p[:, number], q[:, number] = (
                    control.powers[control.start] if isinstance(control, ShuntControl) else (0, 0)
                )
        return Dispatch(p, q, np.where(is_controlled[problem.cases["stage"]], 0.0, dispatch.setting))

    def operate(self, net: pandapowerNet, case: int, dispatch: Dispatch, only_built: bool = False) -> None:
        """Set a stage's net to a case's demand and dispatch, or with `only_built` just its new devices."""
        problem, kinds = self._study.problem, {kind.name: kind for kind in KINDS}
        stage, year, scenario, source_v = problem.cases[["stage", "year", "scenario", "source_v"]][
            case
        ].tolist()
        if not only_built:
            self._study.demand.write(net, year, scenario)
            if self._study.demand.customers:
                own = np.array([case])
                set_corrections(net, self._study, self._forest(stage), problem.cases[own], dispatch.at(own))
            net.ext_grid["vm_pu"] = numbers(self._nets[stage].ext_grid, "vm_pu")
            if len(net.gen):
                net.gen["vm_pu"] = numbers(self._nets[stage].gen, "vm_pu")
            if not np.isnan(source_v):
                set_infeeds(net, self._study.grid, np.sqrt(source_v))
            self._set_controls(net, stage, dispatch.setting[case])
        for number, elements in self.devices(stage):
            device = problem.devices[number]
            if not only_built or (device.investment in self.built and not device.is_inverter):
                kinds[device.kind].dispatch(
                    net, device, elements, dispatch.p[case, number], dispatch.q[case, number]
                )


def set_infeeds(net: pandapowerNet, grid: Grid, vm_pu: float) -> None:
    """Set the voltage of the infeeds, and of the gens on their busbars, which must share it."""
    net.ext_grid["vm_pu"] = vm_pu
    if len(net.gen):
        on_infeeds = [bus in grid.node_of and grid.has_infeed(grid.node_of[bus]) for bus in net.gen.bus]
        net.gen["vm_pu"] = np.where(on_infeeds, vm_pu, numbers(net.gen, "vm_pu"))


def set_switches(net: pandapowerNet, closed: dict[Element, bool]) -> None:
    groups = defaultdict(list)
    for (table, index), state in closed.items():
        groups[table, state].append(index)
    for (table, state), indices in groups.items():
        switches, rows = operated(net, table, indices, state)
        net.switch.loc[switches, "closed"] = state
        if len(rows):
            net[table].loc[rows, "in_service"] = state


def operated(
    net: pandapowerNet, table: str, indices: list[int], closes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of the switches that close or open these elements, and the indices whose in_service does.

    All switches of an element are operated; one that has none goes out of service instead. Of a transformer's
    switches, only those marked switchable are operated, if any is.
    """
    if table == "switch":
        return net.switch.index.isin(indices), np.zeros(0, np.int64)
    elements = net.switch.element.to_numpy()
    own = (net.switch.et.to_numpy() == BRANCH_TABLES.get(table, ("",))[0]) & np.isin(elements, indices)
    if table != "line":
        marked = own & (flags(net.switch, "switchable") | flags(net.switch, EMERGENCY_ONLY))
        own = marked | (own & ~np.isin(elements, elements[marked]))
    return own, np.array(indices) if closes else np.setdiff1d(indices, elements[own])
