"""An answer to a Problem: what is built and switched, how it is operated, what flows then, and what is violated.

The shapes are those of a Problem: T stages, N nodes, P cases and C investments.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum, auto

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import record
from pp_expansion.model.security import Outage, Restoration, Steps

VOLTAGE = record(
    v="f8",  # squared voltage in pu
    too_low="f8",  # by how much v is below its limit; negative where it has room
    too_high="f8",  # by how much v is above its limit; negative where it has room
)
# Symbols are those of docs/internals/formulation.md.
FLOW = record(
    P="f8",  # power into the series impedance
    Q="f8",
    l="f8",  # squared current in it
    w="f8",  # squared voltage at its sending side
    loading="f8",  # share of the limit
    shortfall="f8",  # by how much an infeed takes less than its least power
    sender="i8",  # the end that is nearer to the infeed
)
RISE = record(
    too_high="f8",  # by how much the squared voltage is above what the limit on its rise allows
    lift="c16",  # the power that the generators take off the edge that feeds the node
)
FAULT_LEVEL = record(
    mva="(2,)f8",  # the HIGHEST and the LOWEST short-circuit current, in pu
    excess="(2,)f8",  # as a share of each one's limit; negative where it has room
)
OUTCOME = record(
    cost="f8",  # present cost
    violation="f8",  # a measure of all broken limits; 0 if and only if the case holds
    loss="f8",  # MW
    co2="f8",  # tonnes an hour
    collapsed="?",  # the grid cannot carry the load, so the flows mean little
)


FEASIBILITY_TOL = 1e-9
"""By how much a limit may be passed and still hold."""
FEASIBILITY_TOL_MW = 1e-6
"""By how many MW a sum of powers that a linear program has dispatched may pass its limit and still hold."""
_BREACH_WEIGHT = 0.1
"""The least that a broken rule adds to a plan's violation: as much as 10 % of overload."""


class Limit(IntEnum):
    """The kinds of Violation. The comment on each says what its `where` is the number of."""

    LOADING = auto()  # edge
    LOW_VOLTAGE = auto()  # node
    HIGH_VOLTAGE = auto()  # node
    RISE = auto()  # node
    HIGH_FAULT_LEVEL = auto()  # node
    LOW_FAULT_LEVEL = auto()  # node
    LEAST_POWER = auto()  # infeed
    SUPPLY = auto()  # node
    RULE = auto()  # rule
    CO2 = auto()  # stage
    DG_SHARE = auto()  # case
    CURTAILED_ENERGY = auto()  # device
    SHARED_DEMAND = auto()  # pool
    BUILD_YEAR = auto()  # investment
    NOT_BUILT = auto()  # always 0
    OUTAGE = auto()  # edge
    SAIDI = auto()  # stage


@dataclass(frozen=True)
class Violation:
    """One broken limit or rule."""

    kind: Limit
    where: int
    """The node, edge or other thing at which it is broken; see Limit."""
    year: int = 0
    value: float = 0.0
    """The quantity as a planner gives it: in percent of the limit, pu, MW or tonnes."""
    limit: float = 0.0
    """In the unit of `value`."""
    excess: float = 0.0
    """How far the value is beyond the limit: in pu for a voltage, MW for a power, and else as a share."""

    @property
    def weight(self) -> float:
        """What this adds to a Plan's violation if it is one of its `breaches`."""
        return _BREACH_WEIGHT + self.excess

    def is_among(self, others: Iterable[Violation]) -> bool:
        """Whether one of the others is the same breach, to the digits that a planner is told."""
        return any(self.as_reported == other.as_reported for other in others)

    @property
    def as_reported(self) -> tuple[Limit, int, int, float]:
        """The kind, place, year and rounded value."""
        value = round(self.value) if self.kind == Limit.CO2 else float(f"{self.value:.3g}")
        return self.kind, self.where, self.year, value

    def describe(self, problem: Problem) -> str:
        """Put one of a Plan's breaches into words."""
        names = problem.names
        match self.kind:
            case Limit.SUPPLY:
                return f"{names['node'][self.where]} has no supply in {self.year}"
            case Limit.RULE:
                return f"{names['rule'][self.where]} is exceeded"
            case Limit.CO2:
                return (
                    f"the CO2 of {self.year} is {self.value:,.0f} t against a co2_cap_t of {self.limit:,.0f}"
                )
            case Limit.DG_SHARE:
                return f"generators supply {self.value:.3g} MW more than max_dg_share allows in {self.year}"
            case Limit.CURTAILED_ENERGY:
                table, index = problem.devices[self.where].element
                return f"{table} {index} loses {self.value:.3g} MWh more than max_curtailed_share allows in {self.year}"
            case Limit.SHARED_DEMAND:
                return f"{self.value:.3g} MW of {names['pool'][self.where]} find no charger in {self.year}"
            case Limit.OUTAGE:
                return f"no switching restores the supply after an outage of {names['edge'][self.where]} in {self.year}"
            case Limit.SAIDI:
                return f"the SAIDI from {self.year} is {self.value:.4g} h against a max_saidi_h of {self.limit:g}"
            case Limit.BUILD_YEAR:
                return f"{names['investment'][self.where]} is not built when it must be"
        return "a line, transformer, substation or switch is needed before it is built"


@dataclass(frozen=True)
class Decision:
    """What is built, and which edges carry power."""

    units: np.ndarray
    """(T, C) units built by the stage."""
    closed: np.ndarray
    """(T, edges) whether the edge is closed in normal operation."""
    steps: Mapping[Outage, Steps] = field(default_factory=dict)
    """The switching after outages, as far as it is known. It is where a search for restorations starts."""

    def in_stage(self, stage: int) -> Decision:
        """Return the Decision of one stage alone, without its steps."""
        return Decision(self.units[stage : stage + 1], self.closed[stage : stage + 1])

    def key(self) -> bytes:
        """Return bytes that are equal for Decisions with the same units and closed edges."""
        return self.units.astype(np.int64).tobytes() + self.closed.astype(bool).tobytes()


@dataclass(frozen=True)
class Dispatch:
    """How a Decision is operated in each case."""

    p: np.ndarray
    """(P, devices) injection. [MW]"""
    q: np.ndarray
    """(P, devices) injection. [Mvar]"""
    setting: np.ndarray
    """(P, edges) tap position, or squared voltage of an infeed."""

    def at(self, cases: np.ndarray) -> Dispatch:
        """Return the dispatch of some cases."""
        return Dispatch(self.p[cases], self.q[cases], self.setting[cases])

    def put(self, cases: np.ndarray, part: Dispatch) -> None:
        """Overwrite the dispatch of some cases, in place."""
        self.p[cases], self.q[cases] = part.p, part.q
        self.setting[cases] = part.setting


@dataclass(frozen=True)
class Plan:
    """A Decision with a dispatch and its exact AC power flows."""

    decision: Decision
    dispatch: Dispatch
    cost: float
    """Present cost."""
    breaches: tuple[Violation, ...]
    """What is wrong with the plan, apart from the limits of single cases, which count in `outcomes`."""
    outcomes: np.ndarray
    """(P,) OUTCOME"""
    voltages: np.ndarray
    """(P, N) VOLTAGE; NaN where the node is dead."""
    flows: np.ndarray
    """(P, edges) FLOW"""
    changes: int
    """Switching operations and units owned, summed over the stages. Of two equal plans, fewer wins."""
    rises: np.ndarray
    """(P, N) RISE. Without columns unless the rise is limited."""
    faults: np.ndarray
    """(P, N) FAULT_LEVEL. Without columns unless short-circuit currents are limited."""
    restorations: Mapping[Outage, Restoration] | None = None
    """The restoration after each outage. None until an OutageCheck has checked the plan."""
    interruptions: np.ndarray | None = None
    """(T, 2, N) how often and for how many hours a year each node is without supply, where that is weighed."""

    @property
    def v(self) -> np.ndarray:
        """(P, N) squared voltages."""
        return self.voltages["v"]

    @property
    def violation(self) -> float:
        """A measure of all that is broken. It is 0 if and only if the plan is valid."""
        return float(self.outcomes["violation"].sum()) + sum(breach.weight for breach in self.breaches)

    @property
    def is_valid(self) -> bool:
        return self.violation == 0

    def limit_excess(self, nodes: np.ndarray | bool = True, edges: np.ndarray | bool = True) -> np.ndarray:
        """Return (3, P): how far the masked parts go beyond a rating, a lower and an upper voltage limit.

        A fault level counts with the first, and a rise with the last.
        """

        def worst(values: np.ndarray, mask: np.ndarray | bool) -> np.ndarray:
            return np.fmax.reduce(values, axis=1, initial=-1.0, where=mask if values.size else True)

        overload = np.maximum(
            worst(self.flows["loading"] - 1, edges), worst(self.faults["excess"].max(axis=2), nodes)
        )
        too_high = np.maximum(worst(self.voltages["too_high"], nodes), worst(self.rises["too_high"], nodes))
        return np.array([overload, worst(self.voltages["too_low"], nodes), too_high])
