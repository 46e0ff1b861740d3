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
from pp_expansion.core.errors import Faults, is_number, is_whole, listing
from pp_expansion.core.horizon import Horizon, year_fault
from pp_expansion.core.progress import Progress
from pp_expansion.core.wording import NOT_REACHED
from pp_expansion.flow.evaluator import PowerFlow
from pp_expansion.flow.findings import limits_unbalance, without_unbalance_limit
from pp_expansion.flow.headroom import N_EDGE_LIMITS, NO_SOLUTION, ROOM, TRIAL_LIMITS, Addition, Headroom
from pp_expansion.model.plan import Decision, Dispatch, Plan
from pp_expansion.model.topology import Forest
from pp_expansion.network.kinds.dg import CONVERTER_K
from pp_expansion.network.read.columns import active
from pp_expansion.network.security.reading import with_security
from pp_expansion.network.study import Study
from pp_expansion.study.outage_rooms import AfterOutage, RoomAfterOutages, Rooms
from pp_expansion.study.phrases import LIMIT_TERMS, case_in_words, failed_in_words

_UNANSWERED = {
    "generation_mw": math.nan,
    "load_mw": math.nan,
    "generation_limit": None,
    "generation_where": NOT_REACHED,
    "load_limit": None,
    "load_where": NOT_REACHED,
}
_BUSES_AT_ONCE = 500
"""Buses are answered in groups of this size. A time limit loses the group that it interrupts."""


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
        if study.rules.n_minus_1 and not study.problem.security:
            study = with_security(study, to_plan=False)
        self.study = study
        self._problem = study.problem
        self.plan = PowerFlow(self._problem).run(decision, dispatch)
        self.busbars = busbars(study, self.plan.decision)
        self._normal = Headroom(
            without_unbalance_limit(self._problem), self.plan.decision, dispatch, self.busbars
        )
        self._with_unbalance = None
        """The headroom under the limit on unbalance. It is asked second, as it takes that for a voltage limit."""
        if limits_unbalance(self._problem):
            self._with_unbalance = Headroom(self._problem, self.plan.decision, dispatch, self.busbars)

    def rooms(self, newcomer: Newcomer, most_mw: np.ndarray, cases: np.ndarray) -> Rooms:
        """Return what fits in all these cases, and after every outage of N-1, up to the (N,) `most_mw`."""
        rooms = self.in_normal_operation(newcomer, most_mw, cases)
        if self.study.rules.n_minus_1:
            cases = cases[~self._problem.cases["is_exempt"][cases]]
            demand = newcomer.demand(self.study)
            narrowing = partial(self._narrow_after, demand, newcomer)
            self._restorations.narrow(rooms, _hardest_first(self.plan, demand, cases), narrowing)
        return rooms

    def _narrow_after(
        self, demand: np.ndarray, newcomer: Newcomer, rooms: Rooms, state: AfterOutage, case: int
    ) -> None:
        after = f", after an outage of {failed_in_words(self._problem, self.plan.decision, state.outage)}"
        addition = self._addition(newcomer, demand[case])
        self._narrow(rooms, state.headroom, state.rows[case], addition, self._when(case) + after)

    def in_normal_operation(self, newcomer: Newcomer, most_mw: np.ndarray, cases: np.ndarray) -> Rooms:
        """Return what fits in all these cases with no outage, up to the (N,) `most_mw`."""
        demand = newcomer.demand(self.study)
        rooms = Rooms.up_to(most_mw)
        is_unsupplied = np.isnan(self.plan.v[cases]).any(axis=0)
        rooms.mw[is_unsupplied] = 0.0
        rooms.limit[is_unsupplied] = "no supply"
        for case in _hardest_first(self.plan, demand, cases).tolist():
            if newcomer.generates:
                self._narrow_by_dg_share(rooms, case, -demand[case].real)
            addition = self._addition(newcomer, demand[case])
            self._narrow(rooms, self._normal, case, addition, self._when(case))
            if self._with_unbalance:
                shrunk = self._narrow(rooms, self._with_unbalance, case, addition, self._when(case))
                rooms.limit[shrunk] = "max_unbalance_percent"
        if not demand[cases].real.any():
            self._narrow_by_rating(rooms, newcomer, cases)
        return rooms

    def by_rating_alone(self, newcomer: Newcomer, most_mw: np.ndarray, cases: np.ndarray) -> Rooms:
        """Return what fits even if it is turned down to nothing. A generator still feeds a fault by its rating."""
        rooms = Rooms.up_to(most_mw)
        self._narrow_by_rating(rooms, newcomer, cases)
        return rooms

    def _narrow_by_rating(self, rooms: Rooms, newcomer: Newcomer, cases: np.ndarray) -> None:
        if not (newcomer.generates and self._problem.limits_faults):
            return
        _, first_of_stage = np.unique(self._problem.cases["stage"][cases], return_index=True)
        for case in cases[first_of_stage].tolist():
            self._narrow(rooms, self._normal, case, self._addition(newcomer, 0j), self._when(case))

    def _narrow_by_dg_share(self, rooms: Rooms, case: int, output_per_mw: float) -> None:
        allowed_mw = max(self._problem.cases["dg_room"][case] - self._generated_mw[case], 0.0) / output_per_mw
        is_above = rooms.mw > allowed_mw
        rooms.mw[is_above] = allowed_mw
        rooms.limit[is_above] = "max_dg_share"
        rooms.where[is_above] = f"the whole grid{self._when(case)}"

    @cached_property
    def _generated_mw(self) -> np.ndarray:
        """What the plan's generators feed in, in each case."""
        return self.plan.dispatch.p @ np.array([device.generates for device in self._problem.devices], float)

    def _addition(self, newcomer: Newcomer, demand: complex) -> Addition:
        if newcomer.generates:
            return Addition(demand, CONVERTER_K / newcomer.power_factor, np.ones(len(self._problem.nodes)))
        return Addition(demand, 0.0, self._zip_kept)

    @cached_property
    def _zip_kept(self) -> np.ndarray:
        """The factor on each node's ZIP shares once it has one more load, of constant power.

        runpp takes the plain mean of the shares of a bus's loads.
        """
        net = self.study.net
        node_of = self.study.grid.node_of
        nodes = np.array([node_of[bus] for bus in net.load.bus[active(net, "load")]], int)
        counts = np.bincount(nodes, minlength=len(self._problem.nodes))
        return np.where(counts > 0, counts / (counts + 1), 1.0)

    def _narrow(
        self, rooms: Rooms, headroom: Headroom, case: int, addition: Addition, when: str
    ) -> np.ndarray:
        """Lower the rooms to what fits in a case, and return the nodes whose room has shrunk."""
        meter.checkpoint()
        records = np.zeros(len(rooms.mw), ROOM)
        records["mw"] = rooms.mw
        shrunk = np.flatnonzero(headroom.narrow(records, case, addition))
        for node in shrunk.tolist():
            mw, limit, where, was_broken = records[node].tolist()
            place = self._problem.names["edge" if 0 <= limit < N_EDGE_LIMITS else "node"][where]
            rooms.mw[node] = mw
            rooms.limit[node] = (
                "no solution" if limit == NO_SOLUTION else LIMIT_TERMS[TRIAL_LIMITS[limit]].setting
            )
            rooms.where[node] = f"{place}{when}, broken already" if was_broken else f"{place}{when}"
        return shrunk

    def _when(self, case: int) -> str:
        return f" {case_in_words(self.study, self._problem.cases[case])}"

    @cached_property
    def _restorations(self) -> RoomAfterOutages:
        return RoomAfterOutages(self._problem, self.plan, self.busbars)

    def notes(self, cases: np.ndarray) -> list[str]:
        """Return the warnings on the rooms in these cases."""
        notes = []
        horizon = self.study.horizon
        fails_outages = horizon.rules.n_minus_1 and any(
            restoration.violation > 0 and outage.stage in self._problem.cases["stage"][cases]
            for outage, restoration in (self._restorations.plan.restorations or {}).items()
        )
        if fails_outages or self.plan.outcomes["violation"][cases].any():
            notes.append(
                "Some limits are broken already; check_limits lists them. A bus has no room for what would make one "
                "worse in its own feeder or on its way to the infeed. For other buses, those limits are left aside."
            )
        for name, limit in (("co2_cap_t", horizon.co2_cap_t), ("max_saidi_h", horizon.rules.max_saidi_h)):
            if limit is not None:
                notes.append(f"{name} does not limit the room.")
        return notes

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
        missed = buses[len(parts) * _BUSES_AT_ONCE :]
        if len(missed):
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
            # A bus that is out of service has the node -1, and so gets the value that is appended.
            columns[f"{name}_mw"] = np.append(rooms.mw, 0.0)[nodes]
            columns[f"{name}_limit"] = np.append(rooms.limit, np.array(["no supply"], object))[nodes]
            columns[f"{name}_where"] = np.append(rooms.where, np.array([None]))[nodes]
        return pd.DataFrame(columns, buses)[list(_UNANSWERED)]


def busbars(study: Study, decision: Decision) -> np.ndarray:
    """Return the mask of the nodes at which feeders start: the infeeds, and what a transformer feeds."""
    forest = Forest(study.problem.graph, np.logical_or.reduce(decision.closed))
    vn_kv = np.array([study.grid.vn_kv[buses[0]] for buses in study.grid.buses_of] + [np.nan])
    return (forest.feeder >= 0) & (vn_kv[:-1] != vn_kv[forest.above])


def feeder_heads(forest: Forest, is_busbar: np.ndarray) -> np.ndarray:
    """Return for each node the first node of its feeder, or -1 if it has no supply. A busbar is its own."""
    hangs_on_busbar = np.append(is_busbar, True)[forest.above]
    return forest.nearest(is_busbar | hangs_on_busbar)


def _hardest_first(plan: Plan, demand: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Order the cases in which the newcomer has power. The sooner its room is small, the fewer flows are needed."""
    cases = cases[demand[cases].real != 0]
    drawn = (plan.flows["P"][cases] * np.sign(demand[cases].real)[:, None]).sum(axis=1)
    return cases[np.lexsort((-drawn, -np.abs(demand[cases])))]


def check_question(
    net: pandapowerNet, horizon: Horizon, year: object, buses: object, power_factor: object, faults: Faults
) -> pd.Index:
    """Check the arguments of `hosting_capacity`, and return the buses that are asked for."""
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
