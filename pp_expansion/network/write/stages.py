"""Each stage of a Decision as an ordinary pandapower net.

The Problem speaks of edges, investments and devices, and a net of rows. `StageNets` has the kinds build each stage's
assets, remembers which rows stand for what, and so can switch a net and operate it in any case.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from itertools import chain, cycle

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.model.controllers import ShuntControl
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.model.problem import Device
from pp_expansion.model.topology import Forest
from pp_expansion.network.kinds import KINDS, kinds_by_name
from pp_expansion.network.kinds.base import Build, Built, set_cell, take_out
from pp_expansion.network.kinds.takeover import follow_replacements
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.candidates import STANDING_UNITS, standing_of
from pp_expansion.network.read.checks import EMERGENCY_ONLY
from pp_expansion.network.read.columns import element_tables, flags, numbers
from pp_expansion.network.read.corridors import Booster
from pp_expansion.network.read.grid import BRANCH_TABLES, Grid
from pp_expansion.network.study import Study
from pp_expansion.network.tables.cells import Row
from pp_expansion.network.tables.schema import SNAPSHOT
from pp_expansion.network.write.copies import deep_copy, working_copy
from pp_expansion.network.write.power_flow import use_plain_dtypes
from pp_expansion.network.write.rows import adding_rows
from pp_expansion.network.write.simultaneity import add_corrections, set_corrections


class StageNets:
    """Builds the assets stage by stage, so that an element has the same index in every stage."""

    def __init__(self, study: Study, decision: Decision) -> None:
        self._study = study
        self._decision = decision
        self._variants = study.problem.variants_built(decision.units)
        """(stages, edges) the variant that stands."""
        self.built: dict[int, list[tuple[int, Built]]] = defaultdict(list)
        """By investment: the stage and element of each addition, or of each row of a job."""
        self._elements: dict[Element, Element] = {}
        """What each candidate that is built has become."""
        self._built_earlier = {
            number: [Built(*element) for element in elements]
            for number, item in enumerate(study.investments.items)
            if (elements := standing_of(item.row))
        }
        """By investment, the elements of the devices that an earlier plan has built."""
        self._nets = self._build_stages()
        """The assets of each stage, with today's switch states. A stage that adds nothing shares the net before it."""
        self._built_taps: dict[tuple[int, Element], float] = {}
        self._forests: dict[int, Forest] = {}
        self._states = study.problem.switch_states(decision.units, decision.closed)
        """(stages, edges) which are switched on."""
        self._controls = [
            self.controls_among(stage, decision.closed[stage]) for stage in range(len(self._nets))
        ]

    @property
    def decision(self) -> Decision:
        return self._decision

    def _build_stages(self) -> list[pandapowerNet]:
        net = self._study.net
        if self._built_earlier:  # the study has them out of service, since devices take their place
            net = working_copy(net)
            for element in chain(*self._built_earlier.values()):
                net[element.table].at[element.index, "in_service"] = True
        nets = []
        for stage, added in enumerate(np.diff(self._decision.units, axis=0, prepend=0)):
            if added.any():
                net = working_copy(net)
                self._build_stage(net, stage, added)
            nets.append(net)
        return nets

    def _build_stage(self, net: pandapowerNet, stage: int, added: np.ndarray) -> None:
        """Add the units that each investment gains in a stage, and take out what is retired in it."""
        items = self._study.investments.items
        changed = np.flatnonzero(added).tolist()
        due = {number: int(added[number]) for number in changed if items[number].is_candidate}
        while due:
            # An investment that follows another needs the element of that one, so it waits for the next round.
            ready = {number: units for number, units in due.items() if items[number].follows not in due}
            self._build_at_once(net, stage, ready)
            due = {number: units for number, units in due.items() if number not in ready}
        kinds = kinds_by_name()
        for number in self.built:
            kinds[items[number].kind].keep_up(net, items[number].row, self._elements)
        for number in changed:
            for table, index in items[number].retires:
                take_out(net[table], [index])

    def _build_at_once(self, net: pandapowerNet, stage: int, units_of: dict[int, int]) -> None:
        """Add these units of each investment, with one call of each kind."""
        year = self._study.problem.years[stage]
        orders: dict[str, list[tuple[int, Build]]] = defaultdict(list)
        for number, units in units_of.items():
            item = self._study.investments.items[number]
            for row in item.rows:
                earlier = None
                if item.follows >= 0:
                    _, earlier = self._elements[f"candidate_{item.kind}", row.follows]
                orders[item.kind].append((number, Build(row, units, year, earlier)))
        with adding_rows(net):
            for kind in KINDS:
                if kind.name not in orders:
                    continue
                elements = kind.build(net, [build for _, build in orders[kind.name]])
                for (number, build), element in zip(orders[kind.name], elements, strict=True):
                    self.built[number].append((stage, Built(*element, units=build.units)))
                    self._elements[f"candidate_{kind.name}", build.row.index] = element
                    self._elements |= kind.further_elements(net, build.row, element)
        follow_replacements(net)

    def additions(self, investment: int) -> list[tuple[int, Row, Built]]:
        """Return the stage, candidate row and element of each addition to an investment, or of each row of a job."""
        rows = cycle(self._study.investments.items[investment].rows)
        return [
            (stage, row, built) for (stage, built), row in zip(self.built[investment], rows, strict=False)
        ]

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
        """Return what `users_net` does as a cheaper `working_copy`, which is not for the user."""
        return self._switched(working_copy(self._nets[stage]), stage)

    def net(self, stage: int) -> pandapowerNet:
        """Return the `users_net`, ready to `operate`. It shows one moment, and is no study to plan on from."""
        net = self._with_corrections(self.users_net(stage), stage)
        for table in element_tables(net):
            if STANDING_UNITS in net[table]:
                del net[table][STANDING_UNITS]
        net[SNAPSHOT] = pd.DataFrame({"stage": [self._study.problem.years[stage]]})
        return net

    def working_net(self, stage: int) -> pandapowerNet:
        """Return a net to `operate` and to solve, as a `working_copy`, which is not for the user."""
        net = self._with_corrections(self.switched_net(stage), stage)
        use_plain_dtypes(net)
        return net

    def _forest(self, stage: int) -> Forest:
        if stage not in self._forests:
            self._forests[stage] = Forest(self._study.problem.graph, self._decision.closed[stage])
        return self._forests[stage]

    def _with_corrections(self, net: pandapowerNet, stage: int) -> pandapowerNet:
        if self._study.demand.customers:
            add_corrections(net, self._study, self._forest(stage))
        return net

    def _switched(self, net: pandapowerNet, stage: int) -> pandapowerNet:
        """Give a copy of a stage's net the stage's switch states, and return it."""
        states = self._states[stage]
        changed = np.flatnonzero(states != self._initial_states()).tolist()
        if not changed:
            return net
        closed = {
            element: bool(states[edge])
            for edge in changed
            for element in self.standing(edge, stage, boosters=False)
        }
        _set_switches(net, closed)
        # Switches that were bought for outages stay closed, so that an open line hangs as it was modelled.
        for number in self.built:
            item = self._study.investments.items[number]
            if item.kind == "switch" and not item.row.opens and "expansion_kind" in net.switch:
                is_of_row = numbers(net.switch, "expansion_candidate") == item.row.index
                net.switch.loc[(net.switch.expansion_kind == "switch") & is_of_row, "closed"] = True
        return net

    def _initial_states(self) -> np.ndarray:
        """Return the mask of the edges that are closed before any switching: today's, and all new ones."""
        edges = self._study.problem.edges
        return edges["closed_today"] | edges["is_new"]

    def standing(self, edge: int, stage: int, boosters: bool = True) -> list[Element]:
        """Return the elements of a stage's net that stand in an edge; its regulators only with `boosters`."""
        corridor = self._study.grid.edges[edge]
        built_options = self._study.problem.variants["built"][self._variants[stage, edge]]
        elements = []
        for part in corridor.standing_in(built_options):
            if not isinstance(part, Booster):
                elements.append(self.element_of(part.element))
            elif boosters:
                investment = next(option.investment for option in corridor.options if option.adds is part)
                _, regulator = self.built[investment][0]
                elements.append((regulator.table, regulator.index))
        return list(dict.fromkeys(elements))

    def changes(self) -> list[tuple[int, int, bool]]:
        """Return (stage, edge, closed) for each change. New elements count as closed until opened."""
        changed = np.diff(self._states, axis=0, prepend=self._initial_states()[None])
        return [
            (stage, edge, bool(self._states[stage, edge])) for stage, edge in np.argwhere(changed).tolist()
        ]

    def switching(self) -> list[tuple[int, int, Element, bool]]:
        """Return (stage, edge, element, closed) for each element that one of the `changes` switches."""
        return [
            (stage, edge, element, closed)
            for stage, edge, closed in self.changes()
            for element in self.standing(edge, stage, boosters=False)
        ]

    def controls(self, stage: int) -> list[tuple[int, Element]]:
        """Return the edges whose tap or setpoint differs by case, with the elements that carry it out."""
        return self._controls[stage]

    def controls_among(self, stage: int, closed: np.ndarray) -> list[tuple[int, Element]]:
        """Return the `controls` of a stage in another switch state, given the mask of its closed edges."""
        variants = self._study.problem.variants[self._variants[stage]]
        is_adjustable = (variants["tap_end"] >= 0) | (variants["v_low"] < variants["v_high"])
        return [
            (edge, element)
            for edge in np.flatnonzero(closed & is_adjustable).tolist()
            for element in self.standing(edge, stage)
            if element[0] != "line"
        ]

    def devices(self, stage: int) -> list[tuple[int, list[Built]]]:
        """Return the number of each device that exists in a stage, with its elements."""
        existing = []
        for number, device in enumerate(self._study.problem.devices):
            if elements := self._elements_of_device(device, stage):
                existing.append((number, elements))
        return existing

    def _elements_of_device(self, device: Device, stage: int) -> list[Built]:
        if device.investment < 0:
            return [Built(*device.element)]
        if device.investment in self._built_earlier:
            return self._built_earlier[device.investment]
        elements = [built for built_in, built in self.built.get(device.investment, []) if built_in <= stage]
        if elements and device.is_inverter:  # each row of a job has its own device
            return [Built(*self._elements[device.element])]
        return elements

    def tap_position(self, stage: int, element: Element, setting: float) -> float:
        """Return the tap_pos of a transformer whose setting in a Dispatch counts steps from where it was built."""
        if (stage, element) not in self._built_taps:
            self._built_taps[stage, element] = float(self._nets[stage][element[0]].at[element[1], "tap_pos"])
        return self._built_taps[stage, element] + float(setting)

    def _set_controls(self, net: pandapowerNet, stage: int, settings: np.ndarray) -> None:
        """Set the infeeds' setpoints and the taps, given the setting of each edge in one case."""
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
        """Return a dispatch with today's state for all that net.controller moves, for run_control to start from."""
        problem = self._study.problem
        if not (len(problem.tap_controllers) or any(device.control for device in problem.devices)):
            return dispatch
        p, q = dispatch.p.copy(), dispatch.q.copy()
        for number, device in enumerate(problem.devices):
            if isinstance(device.control, ShuntControl):
                p[:, number], q[:, number] = device.control.powers[device.control.start]
            elif device.control:
                p[:, number] = q[:, number] = 0
        is_controlled = problem.variants["watched"][self._variants] >= 0
        return Dispatch(p, q, np.where(is_controlled[problem.cases["stage"]], 0.0, dispatch.setting))

    def operate(self, net: pandapowerNet, case: int, dispatch: Dispatch, only_built: bool = False) -> None:
        """Set a stage's net to a case's demand and dispatch, or with `only_built` just its new devices."""
        problem = self._study.problem
        stage = int(problem.cases["stage"][case])
        if not only_built:
            self._set_demand(net, stage, case, dispatch)
            self._set_source_voltages(net, stage, case)
            self._set_controls(net, stage, dispatch.setting[case])
        kinds = kinds_by_name()
        for number, elements in self.devices(stage):
            device = problem.devices[number]
            is_new = device.investment in self.built and not device.is_inverter
            if is_new or not only_built:
                kinds[device.kind].dispatch(
                    net, device, elements, dispatch.p[case, number], dispatch.q[case, number]
                )

    def _set_demand(self, net: pandapowerNet, stage: int, case: int, dispatch: Dispatch) -> None:
        cases = self._study.problem.cases
        year, scenario = cases[["year", "scenario"]][case].tolist()
        self._study.demand.write(net, year, scenario)
        if self._study.demand.customers:
            only_case = np.array([case])
            set_corrections(net, self._study, self._forest(stage), cases[only_case], dispatch.at(only_case))

    def _set_source_voltages(self, net: pandapowerNet, stage: int, case: int) -> None:
        """Give infeeds and gens their setpoints as built, and then the infeeds that of the case, if it has one."""
        net.ext_grid["vm_pu"] = numbers(self._nets[stage].ext_grid, "vm_pu")
        if len(net.gen):
            net.gen["vm_pu"] = numbers(self._nets[stage].gen, "vm_pu")
        squared_pu = float(self._study.problem.cases["source_v"][case])
        if not np.isnan(squared_pu):
            set_infeeds(net, self._study.grid, np.sqrt(squared_pu))


def set_infeeds(net: pandapowerNet, grid: Grid, vm_pu: float) -> None:
    """Set the voltage of the infeeds, and of the gens on their busbars, which must share it."""
    net.ext_grid["vm_pu"] = vm_pu
    if len(net.gen):
        on_infeeds = [bus in grid.node_of and grid.has_infeed(grid.node_of[bus]) for bus in net.gen.bus]
        net.gen["vm_pu"] = np.where(on_infeeds, vm_pu, numbers(net.gen, "vm_pu"))


def _set_switches(net: pandapowerNet, closed: dict[Element, bool]) -> None:
    """Close or open each of these elements."""
    groups = defaultdict(list)
    for (table, index), state in closed.items():
        groups[table, state].append(index)
    for (table, state), indices in groups.items():
        switches, rows = switched_by(net, table, indices, state)
        net.switch.loc[switches, "closed"] = state
        if len(rows):
            net[table].loc[rows, "in_service"] = state


def switched_by(
    net: pandapowerNet, table: str, indices: list[int], closes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask of the switches that close or open these elements, and the indices whose in_service does.

    All switches of an element are operated; one that has none goes out of service instead. Of a transformer's
    switches, only those marked switchable are operated, if any is.
    """
    if table == "switch":
        return net.switch.index.isin(indices), np.zeros(0, np.int64)
    code = BRANCH_TABLES[table][0] if table in BRANCH_TABLES else ""
    elements = net.switch.element.to_numpy()
    is_operated = (net.switch.et.to_numpy() == code) & np.isin(elements, indices)
    if table != "line":
        is_marked = is_operated & (flags(net.switch, "switchable") | flags(net.switch, EMERGENCY_ONLY))
        is_operated = is_marked | (is_operated & ~np.isin(elements, elements[is_marked]))
    if closes:
        return is_operated, np.array(indices)
    return is_operated, np.setdiff1d(indices, elements[is_operated])
