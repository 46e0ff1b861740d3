"""How much more generation or load each bus of a planned or unplanned grid can take."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core import meter
from pp_expansion.core.errors import Faults, listing
from pp_expansion.core.horizon import Horizon, year_fault
from pp_expansion.core.progress import Progress
from pp_expansion.core.scalars import is_number, is_whole
from pp_expansion.core.wording import NOT_REACHED
from pp_expansion.flow.additions import NO_SOLUTION, OF_EDGES, WATCHED
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.headroom import ROOM, Addition, Headroom
from pp_expansion.flow.phase_findings import limits_unbalance, without_unbalance_limit
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.topology import Forest
from pp_expansion.model.violations import Limit
from pp_expansion.network.kinds.dg import CONVERTER_K
from pp_expansion.network.read.columns import active
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.study import Study
from pp_expansion.study.outage_rooms import AfterOutage, RoomAfterOutages, Rooms
from pp_expansion.study.phrases import case_in_words

_WORDS = {
    Limit.LOADING: "loading",
    Limit.LEAST_POWER: "min_p_mw",
    Limit.LOW_VOLTAGE: "min_vm_pu",
    Limit.HIGH_VOLTAGE: "max_vm_pu",
    Limit.RISE: "voltage rise",
    Limit.HIGH_FAULT_LEVEL: "max_ikss_ka",
}
_UNANSWERED = {
    "generation_mw": math.nan,
    "load_mw": math.nan,
    "generation_limit": None,
    "generation_where": NOT_REACHED,
    "load_limit": None,
    "load_where": NOT_REACHED,
}
_BUSES_AT_ONCE = 500
"""A time limit loses the answers for so many."""


@dataclass(frozen=True)
class Newcomer:
    """A load or generator that is not in the net yet."""

    generates: bool
    power_factor: float = 1.0
    """Below 1 it draws reactive power, also if it generates."""
    profile: str | None = None

    def demand(self, study: Study) -> np.ndarray:
        """Return, per case, what one MW of it draws. It follows the scenarios as a row of the net would. [MVA]"""
        table = "sgen" if self.generates else "load"
        column = study.demand.first_column(f"{table}.{self.profile}", self.profile, table)
        p = study.demand.factor(column) * (-1 if self.generates else 1)
        q = study.demand.factor(f"{column}_q", column) * math.tan(math.acos(self.power_factor))
        return (p + 1j * q)[study.problem.cases["scenario"]]


class Hosting:
    """A plan, or a grid with nothing built, that is asked what else it can take."""

    def __init__(self, study: Study, decision: Decision, dispatch: Dispatch) -> None:
        if study.horizon.rules.n_minus_1 and not study.problem.security:
            study = with_security(study, to_plan=False)
        self.study, self._problem = study, study.problem
        self.plan = PowerFlow(self._problem).run(decision, dispatch)
        self.busbars = busbars(study, self.plan.decision)
        self._normal = Headroom(
            without_unbalance_limit(self._problem), self.plan.decision, dispatch, self.busbars
        )
        self._with_unbalance = None
        """It is asked second, since it cannot tell that limit from those on the voltage."""
        if limits_unbalance(self._problem):
            self._with_unbalance = Headroom(self._problem, self.plan.decision, dispatch, self.busbars)

    def rooms(self, newcomer: Newcomer, most_mw: np.ndarray, cases: np.ndarray) -> Rooms:
        """Return what fits in all these cases, and after every outage of N-1, up to the (N,) `most_mw`."""
        found = self.in_normal_operation(newcomer, most_mw, cases)
        if self.study.horizon.rules.n_minus_1:
            cases = cases[~self._problem.cases["is_exempt"][cases]]
            demand = newcomer.demand(self.study)
            narrowing = partial(self._narrow_after, demand, newcomer)
            self._restorations.narrow(found, _hardest_first(self.plan, demand, cases), narrowing)
        return found

    def _narrow_after(
        self, demand: np.ndarray, newcomer: Newcomer, found: Rooms, state: AfterOutage, case: int
    ) -> None:
        after = f", after an outage of {self._problem.names['edge'][state.outage.edge]}"
        addition = self._addition(newcomer, demand[case])
        self._narrow(found, state.headroom, state.rows[case], addition, self._when(case) + after)

    def in_normal_operation(self, newcomer: Newcomer, most_mw: np.ndarray, cases: np.ndarray) -> Rooms:
        problem, demand = self._problem, newcomer.demand(self.study)
        found = Rooms(most_mw.astype(float), *np.full((2, len(most_mw)), None, object))
        is_dark = np.isnan(self.plan.v[cases]).any(axis=0)
        found.mw[is_dark], found.limit[is_dark] = 0.0, "no supply"
        generated = self.plan.dispatch.p @ np.array([own.generates for own in problem.devices], float)
        for case in _hardest_first(self.plan, demand, cases).tolist():
            if newcomer.generates:
                allowed = max(problem.cases["dg_room"][case] - generated[case], 0.0) / -demand[case].real
                above = found.mw > allowed
                found.mw[above], found.limit[above] = allowed, "max_dg_share"
                found.where[above] = f"the whole grid{self._when(case)}"
            addition = self._addition(newcomer, demand[case])
            self._narrow(found, self._normal, case, addition, self._when(case))
            if self._with_unbalance:
                shrunk = self._narrow(found, self._with_unbalance, case, addition, self._when(case))
                found.limit[shrunk] = "max_unbalance_percent"
        if not demand[cases].real.any():
            self._narrow_by_rating(found, newcomer, cases)
        return found

    def by_rating_alone(self, newcomer: Newcomer, most_mw: np.ndarray, cases: np.ndarray) -> Rooms:
        """Return what fits even if it is turned down to nothing. A generator still feeds a fault by its rating."""
        found = Rooms(most_mw.astype(float), *np.full((2, len(most_mw)), None, object))
        self._narrow_by_rating(found, newcomer, cases)
        return found

    def _narrow_by_rating(self, found: Rooms, newcomer: Newcomer, cases: np.ndarray) -> None:
        if newcomer.generates and self._problem.limits_faults:
            for case in cases[np.unique(self._problem.cases["stage"][cases], return_index=True)[1]].tolist():
                self._narrow(found, self._normal, case, self._addition(newcomer, 0j), self._when(case))

    def _addition(self, newcomer: Newcomer, demand: complex) -> Addition:
        if newcomer.generates:
            return Addition(demand, CONVERTER_K / newcomer.power_factor, np.ones(len(self._problem.nodes)))
        return Addition(demand, 0.0, self._zip_kept)

    @cached_property
    def _zip_kept(self) -> np.ndarray:
        """runpp takes the plain mean of the shares of a bus's loads, and a new one has constant power."""
        net, node_of = self.study.net, self.study.grid.node_of
        nodes = np.array([node_of[bus] for bus in net.load.bus[active(net, "load")]], int)
        counts = np.bincount(nodes, minlength=len(self._problem.nodes))
        return np.where(counts > 0, counts / (counts + 1), 1.0)

    def _narrow(
        self, found: Rooms, headroom: Headroom, case: int, addition: Addition, when: str
    ) -> np.ndarray:
        """Lower the rooms to what fits in a case, and return the nodes whose room has shrunk."""
        meter.checkpoint()
        rooms, names = np.zeros(len(found.mw), ROOM), self._problem.names
        rooms["mw"] = found.mw
        shrunk = np.flatnonzero(headroom.narrow(rooms, case, addition))
        for node in shrunk.tolist():
            found.mw[node], limit, where, was_broken = rooms[node].tolist()
            found.limit[node] = "no solution" if limit == NO_SOLUTION else _WORDS[WATCHED[limit]]
            place = names["edge" if 0 <= limit < OF_EDGES else "node"][where]
            found.where[node] = place + when + ", broken already" * was_broken
        return shrunk

    def _when(self, case: int) -> str:
        return f" {case_in_words(self.study, self._problem.cases[case])}"

    @cached_property
    def _restorations(self) -> RoomAfterOutages:
        return RoomAfterOutages(self._problem, self.plan, self.busbars)

    def notes(self, cases: np.ndarray) -> list[str]:
        horizon, notes = self.study.horizon, []
        fails_outages = horizon.rules.n_minus_1 and any(
            own.violation > 0 and outage.stage in self._problem.cases["stage"][cases]
            for outage, own in (self._restorations.plan.restorations or {}).items()
        )
        if fails_outages or self.plan.outcomes["violation"][cases].any():
            notes.append(
                "Some limits are broken already; check_limits lists them. A bus has no room for what would make one "
                "worse in its own feeder or on its way to the infeed. For other buses, those limits are left aside."
            )
        idle = {"co2_cap_t": horizon.co2_cap_t, "max_saidi_h": horizon.rules.max_saidi_h}
        return notes + [f"{name} does not limit the room." for name, own in idle.items() if own is not None]

    def table(
        self, years: Collection[int], buses: pd.Index, power_factor: float, call: Progress
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return the answer of `hosting_capacity`, and its warnings."""
        cases = np.flatnonzero(np.isin(self._problem.cases["year"], list(years)))
        newcomers = {name: Newcomer(name == "generation", power_factor) for name in ("generation", "load")}
        notes = self.notes(cases)
        for name, newcomer in newcomers.items():
            if not newcomer.demand(self.study).real.any():
                notes.append(f"Every scenario scales new {name} by 0, so that its power meets no limit.")
        groups = [buses[at : at + _BUSES_AT_ONCE] for at in range(0, len(buses) or 1, _BUSES_AT_ONCE)]
        parts = call.each(partial(self._rows, newcomers, cases), groups, "groups of buses")
        if len(missed := buses[len(parts) * _BUSES_AT_ONCE :]):
            notes.append(
                f"The time limit has left {len(missed):,} of {len(buses):,} buses without an answer."
            )
            parts.append(pd.DataFrame(_UNANSWERED, missed))
        return pd.concat(parts or [pd.DataFrame(_UNANSWERED, buses)]).rename_axis("bus"), notes

    def _rows(self, newcomers: dict[str, Newcomer], cases: np.ndarray, buses: pd.Index) -> pd.DataFrame:
        nodes = np.array([self.study.grid.node_of.get(bus, -1) for bus in buses], int)
        most_mw = np.where(np.isin(np.arange(len(self._problem.nodes)), nodes), np.inf, 0.0)
        columns = dict[str, Any]()
        for name, newcomer in newcomers.items():
            rooms = self.rooms(newcomer, most_mw, cases)
            # A bus that is out of service has no node.
            for column, values, dead in zip(
                ("mw", "limit", "where"), rooms, (0.0, "no supply", None), strict=True
            ):
                columns[f"{name}_{column}"] = np.append(values, np.array([dead], values.dtype))[nodes]
        return pd.DataFrame(columns, buses)[list(_UNANSWERED)]


def busbars(study: Study, decision: Decision) -> np.ndarray:
    """Return the mask of the nodes at which feeders start: the infeeds, and what a transformer feeds."""
    graph, grid = study.problem.graph, study.grid
    forest = Forest(graph, np.logical_or.reduce(decision.closed))
    vn_kv = np.array([grid.vn_kv[buses[0]] for buses in grid.buses_of] + [np.nan])
    return (forest.feeder >= 0) & (vn_kv[:-1] != vn_kv[forest.above])


def _hardest_first(plan: Plan, demand: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Return those in which the newcomer has power. The sooner its room is small, the fewer flows are needed."""
    cases = cases[demand[cases].real != 0]
    drawn = (plan.flows["P"][cases] * np.sign(demand[cases].real)[:, None]).sum(axis=1)
    return cases[np.lexsort((-drawn, -np.abs(demand[cases])))]


def check_question(
    net: pandapowerNet, horizon: Horizon, year: object, buses: object, power_factor: object, faults: Faults
) -> pd.Index:
    """Return the buses that are asked for."""
    if year is not None and (fault := year_fault(horizon, year)):
        faults.add("year", None, fault)
    if not (is_number(power_factor) and 0 < power_factor <= 1):  # type: ignore[operator]
        faults.add("power_factor", None, f"must be above 0 and at most 1, not {power_factor!r}.")
    if buses is None:
        return net.bus.index
    asked = list(buses) if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]
    if unknown := [bus for bus in asked if not is_whole(bus) or bus not in net.bus.index]:
        faults.add("buses", None, f"must be indices of net.bus, which {listing(map(repr, unknown))} is not.")
        return net.bus.index
    return pd.Index(asked, dtype="int64").unique()
