"""Each stage of a Decision as an ordinary pandapower net."""

from __future__ import annotations

import copy
from collections import defaultdict
from contextlib import nullcontext

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.model.problem import SWITCHABLE
from pp_expansion.network.kinds import KINDS
from pp_expansion.network.kinds.base import Build, Built, set_cell
from pp_expansion.network.read.branches import Element
from pp_expansion.network.read.columns import flags, numbers
from pp_expansion.network.read.corridors import Booster
from pp_expansion.network.read.grid import BRANCH_TABLES
from pp_expansion.network.study import Study
from pp_expansion.network.write.followers import follow_replacements
from pp_expansion.network.write.rows import adding_rows


class StageNets:
    """Builds the assets stage by stage, so that an element has the same index in every stage."""

    def __init__(self, study: Study, decision: Decision) -> None:
        self._study, self._decision = study, decision
        self._variants = study.problem.variants_built(decision.units)
        self.built: dict[int, list[tuple[int, Built]]] = defaultdict(list)
        """By investment: the stage and element of each addition."""
        self._nets: list[pandapowerNet] = []
        net, items = study.net, study.investments.items
        for stage, added in enumerate(np.diff(decision.units, axis=0, prepend=0)):
            net = copy.deepcopy(net) if added.any() else net
            with adding_rows(net) if added.any() else nullcontext():
                for kind in KINDS:
                    chosen = [
                        c
                        for c in np.flatnonzero(added).tolist()
                        if items[c].kind == kind.name and not items[c].is_site
                    ]
                    builds = [Build(items[c].row, int(added[c]), study.problem.years[stage]) for c in chosen]
                    for c, element in zip(chosen, kind.build(net, builds) if builds else [], strict=True):
                        self.built[c].append((stage, Built(*element, int(added[c]))))
            if added.any():
                follow_replacements(net)
            self._nets.append(net)
        self._states = self._switch_states()

    def net(self, stage: int) -> pandapowerNet:
        """Return a copy with the stage's assets and switch states, and the user's own demand."""
        net, edges = copy.deepcopy(self._nets[stage]), self._study.problem.edges
        for edge in np.flatnonzero(self._states[stage] != (edges["closed_today"] | edges["is_new"])).tolist():
            for element in self.standing(edge, stage, boosters=False):
                set_switches(net, element, bool(self._states[stage, edge]))
        return net

    def standing(self, edge: int, stage: int, boosters: bool = True) -> list[Element]:
        """Return the elements that stand in an edge, as tables and indices of the stage's net."""
        corridor = self._study.grid.edges[edge]
        options = [option for option in corridor.options if self._decision.units[stage, option.investment]]
        replaced = {option.replaces for option in options}
        elements = [member.element for member in corridor.members if member.element not in replaced]
        for option in options:
            built = self.built[option.investment][0][1]
            if boosters or not isinstance(option.adds, Booster):
                elements.append((built.table, built.index))
        return list(dict.fromkeys(elements))

    def switching(self) -> list[tuple[int, int, Element, bool]]:
        """Return (stage, edge, element, closed) for each change. New elements count as closed until opened."""
        edges = self._study.problem.edges
        changed = np.diff(self._states, axis=0, prepend=(edges["closed_today"] | edges["is_new"])[None])
        return [
            (stage, edge, element, bool(self._states[stage, edge]))
            for stage, edge in np.argwhere(changed).tolist()
            for element in self.standing(edge, stage, boosters=False)
        ]

    def _switch_states(self) -> np.ndarray:
        """(T, edges) An edge that carries nothing is opened only if one of its ends is live."""
        problem, closed = self._study.problem, self._decision.closed
        edges, states = problem.edges, []
        state = edges["closed_today"] | edges["is_new"]
        for stage in range(problem.n_stages):
            live = np.zeros(len(problem.nodes) + 1, bool)
            live[edges["ends"][closed[stage]]] = live[-1] = True
            matters = live[edges["ends"]].any(axis=1) & problem.variants["present"][self._variants[stage]]
            state = np.where(matters & (edges["mode"] == SWITCHABLE), closed[stage], state)
            states.append(state)
        return np.array(states)

    def controls(self, stage: int) -> list[tuple[int, Element]]:
        """Return the edges whose tap or setpoint differs by case, with the elements that carry it out."""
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
            built = [element for at, element in self.built.get(device.investment, []) if at <= stage]
            if built or device.investment < 0:
                found.append((number, built or [Built(*device.element)]))
        return found

    def tap_position(self, stage: int, element: Element, setting: float) -> float:
        return float(self._nets[stage][element[0]].at[element[1], "tap_pos"] + setting)

    def _on_infeeds(self, net: pandapowerNet) -> np.ndarray:
        """Which gens stand on the busbar of an infeed, whose setpoint they must share."""
        grid = self._study.grid
        return np.array([bus in grid.node_of and grid.has_infeed(grid.node_of[bus]) for bus in net.gen.bus])

    def operate(self, net: pandapowerNet, case: int, dispatch: Dispatch, only_built: bool = False) -> None:
        """Set a stage's net to a case's demand and dispatch, or with `only_built` just its new devices."""
        problem, kinds = self._study.problem, {kind.name: kind for kind in KINDS}
        stage, year, scenario, source_v = problem.cases[["stage", "year", "scenario", "source_v"]][
            case
        ].tolist()
        if not only_built:
            self._study.demand.write(net, year, scenario)
            own = numbers(self._nets[stage].ext_grid, "vm_pu")
            net.ext_grid["vm_pu"] = own if np.isnan(source_v) else np.sqrt(source_v)
            if len(net.gen):
                is_set = ~np.isnan(source_v) & self._on_infeeds(net)
                net.gen["vm_pu"] = np.where(
                    is_set, np.sqrt(source_v), numbers(self._nets[stage].gen, "vm_pu")
                )
            for edge, (table, index) in self.controls(stage):
                setting = dispatch.setting[case, edge]
                if edge < problem.n_sources:
                    net[table].at[index, "vm_pu"] = np.sqrt(setting)
                else:
                    set_cell(net[table], index, "tap_pos", self.tap_position(stage, (table, index), setting))
        for number, elements in self.devices(stage):
            device = problem.devices[number]
            if device.investment >= 0 or not only_built:
                kinds[device.kind].dispatch(
                    net, device, elements, dispatch.p[case, number], dispatch.q[case, number]
                )


def set_switches(net: pandapowerNet, element: Element, closed: bool) -> None:
    """Close or open all switches of an element; one that has none goes out of service instead.

    Of a transformer's switches, only those marked switchable are operated, if any is.
    """
    table, index = element
    if table == "switch":
        net.switch.at[index, "closed"] = closed
        return
    own = (net.switch.et == BRANCH_TABLES.get(table, ("",))[0]) & (net.switch.element == index)
    if table != "line" and (marked := own & flags(net.switch, "switchable")).any():
        own = marked
    net.switch.loc[own, "closed"] = closed
    if closed or not own.any():
        net[table].at[index, "in_service"] = closed
