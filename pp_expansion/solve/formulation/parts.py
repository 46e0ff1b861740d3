"""A Pyomo model under construction, and handles on the variables that the methods read or set."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pp_expansion.core import meter
from pp_expansion.model.cases import CoarseGrid
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import investment_nodes
from pp_expansion.solve.formulation.arcs import Arcs
from pp_expansion.solve.formulation.envelope import Envelope
from pp_expansion.solve.formulation.scope import Scope

_WORK_PER_VARIABLE = 35
"""Work of adding a variable to a model."""
_WORK_PER_ROW = 85
"""Work of adding a constraint."""


@dataclass(frozen=True)
class Anchor:
    """An AC solution in the model's cases, at which a model is corrected. Such a model proves no bound."""

    flows: np.ndarray
    """(P, edges) FLOW records."""
    v: np.ndarray
    """(P, N) squared voltages."""
    taps: np.ndarray | None = None
    """(P, edges) positions to hold."""
    margin: float = 0.0
    """By how much to stay inside the limits, in squared voltage and squared loading."""
    exact: bool = False
    """The dispatch will be used, so steps are whole and storage does one thing at a time."""
    v_rise_limit: np.ndarray | None = None
    """(P, N) the most that the limit on the rise allows. It holds for the anchor's taps and setpoints."""
    dispatch: Dispatch | None = None
    """The devices that follow their voltage are held at this."""


class Reference(NamedTuple):
    """The numbers of a case and of its copy without the generators up to a voltage level, for the voltage rise."""

    case: int
    without: int
    level: int


@dataclass
class Flow:
    """One variant of one arc in one case. P, Q and l are in units of `scale` MVA."""

    case: int
    edge: int
    sender: int
    on: Any
    """1 while this variant carries power this way. While it is 0, so are the next four."""
    P: Any
    """Active power into the series impedance."""
    Q: Any
    l: Any  # noqa: E741
    """Squared series current."""
    w: Any
    """Squared voltage where the power enters the series impedance."""
    scale: float
    price: float
    """Present cost per unit of l."""
    is_limited: bool
    """Whether a loading limit can bind."""
    power_range: tuple[complex, complex]
    """Lowest and highest P + jQ."""
    limits: list[tuple[float, ...]]
    """Loading limits not yet in the model, as factors of l, w, P, Q and on whose sum is at most 0."""
    tangents: set[tuple[float, float]] = field(default_factory=set)
    """The rounded points (P/w, Q/w) at which its cone has a tangent."""


@dataclass
class Stage:
    """The switch state of one stage in the model."""

    number: int
    arcs: Arcs
    envelope: Envelope
    on: list[list[Any]] = field(default_factory=list)
    """Per arc and variant: a variable, or 1."""
    arc_on: list[Any] = field(default_factory=list)
    """Per arc: the sum of `on` over its variants."""
    closed: dict[int, Any] = field(default_factory=dict)
    """By edge that has an arc: the sum of `arc_on` over its arcs."""
    supplied: dict[int, Any] = field(default_factory=dict)
    """By node that an arc can feed: 1 while it is fed."""


class Model:
    """A Pyomo model with handles on its parts. What is decided is a variable, and what the scope fixes is a number."""

    def __init__(
        self, problem: Problem, scope: Scope, anchor: Anchor | None, coarse: CoarseGrid | None = None
    ) -> None:
        """If `coarse` is given, the Problem is its grid."""
        self.problem = problem
        self.scope = scope
        self.anchor = anchor
        self.coarse = coarse
        self.hourly = coarse.hourly if coarse else problem
        """The Problem in the cases that the devices run in."""
        self.pyomo = pyo.ConcreteModel()
        self.units: list[list[Any]] = scope.low.tolist()
        """(T, C) the units owned."""
        self.stages: list[Stage] = []
        self.flows: list[Flow] = []
        self.injections: dict[tuple[int, int], tuple[Any, Any]] = {}
        """p and q, by case and device."""
        self.setpoints: dict[tuple[int, int], Any] = {}
        """The squared voltage of an infeed that may choose it, by case and edge."""
        self.costs: list[Any] = []
        """The terms of the objective that belong to no case."""
        self.running_costs: dict[int, list[Any]] = {}
        """The terms of the objective that the cases add, by stage."""
        self.emissions: dict[int, list[Any]] = {}
        """Tonnes a year, by stage."""
        self.nominal_angles: dict[int, float] = {}
        """By node of a loop: the angle that the phase shifts alone give it, in radians."""
        self.references: list[Reference] = []
        self.is_contradictory = False
        """Whether a constraint is broken by fixed numbers alone, so that the model is infeasible."""
        self._lists: dict[str, Any] = {}

    @property
    def is_exact(self) -> bool:
        """Whether the dispatch will be used; see `Anchor.exact`."""
        return bool(self.anchor and self.anchor.exact)

    @property
    def margin(self) -> float:
        """By how much to stay inside the limits; 0 unless the model is corrected."""
        return self.anchor.margin if self.anchor else 0.0

    @cached_property
    def tie_breaker(self) -> float:
        """A cost per MW that is too small to outweigh a real price."""
        cases, devices = self.problem.cases, self.problem.devices
        grid = cases["weight"] * (cases["energy_price"] + cases["loss_price"])
        of_devices = [device.profile["price"] * device.profile["weight"] for device in devices]
        prices = np.abs(np.concatenate([grid, *of_devices]))
        if not prices.any():
            return 1.0
        return max(1e-4 * float(np.median(prices[prices > 0])), 1e-7 * float(prices.max()))

    def variable(
        self, name: str, low: float | None = 0.0, high: float | None = None, integer: bool = False
    ) -> Any:
        """Add a variable to the Pyomo component of this name, and return it."""
        meter.count(_WORK_PER_VARIABLE)
        variable = self._list(name, pyo.VarList).add()
        variable.lower, variable.upper = low, high
        if integer:
            variable.domain = pyo.Integers
        return variable

    def require(self, name: str, relation: Any) -> None:
        """Add a constraint to the Pyomo component of this name. A relation between numbers is checked at once."""
        if isinstance(relation, bool | np.bool_):
            self.is_contradictory |= not relation
        else:
            meter.count(_WORK_PER_ROW)
            self._list(name, pyo.ConstraintList).add(relation)

    def between(self, name: str, low: float, variable: Any, high: float, on: Any) -> None:
        """Require low·on <= variable <= high·on of a variable that has no other bounds."""
        if is_number(on):
            variable.lower, variable.upper = low * on, max(high * on, low * on)
            self.is_contradictory |= low * on > high * on + 1e-7
            return
        variable.lower = 0.0 if low >= 0 else None
        variable.upper = 0.0 if high <= 0 else None
        if low:
            self.require(name, variable >= low * on)
        if high:
            self.require(name, variable <= high * on)

    def _list(self, name: str, kind: Any) -> Any:
        if name not in self._lists:
            self._lists[name] = kind()
            self.pyomo.add_component(name, self._lists[name])
        return self._lists[name]

    def decision(self, outside: Decision) -> Decision:
        """Read the solution, taking from `outside` what the scope does not cover."""
        units, closed = outside.units.copy(), outside.closed.copy()
        edges_inside = self.scope.nodes[self.problem.edges["ends"][:, 1]]
        is_decided = self.scope.nodes[investment_nodes(self.problem)]
        for stage in self.stages:
            owned = np.rint([value(number) for number in self.units[stage.number]])
            units[stage.number, is_decided] = owned[is_decided]
            closed[stage.number, edges_inside] = False
            for edge, on in stage.closed.items():
                closed[stage.number, edge] = value(on) > 0.5
        return Decision(units, closed)

    def dispatch(self, start: Dispatch) -> Dispatch:
        """Read the solution's dispatch, taking from `start` what the model does not cover."""
        p, q, setting = start.p.copy(), start.q.copy(), start.setting.copy()
        for key, injection in self.injections.items():
            p[key], q[key] = (value(part) for part in injection)
        for key, setpoint in self.setpoints.items():
            setting[key] = value(setpoint)
        return Dispatch(p, q, setting)

    def choices(self, decision: Decision, senders: np.ndarray) -> list[tuple[Any, float]]:
        """Return the investment and arc variables with their values in a plan; `senders` is (T, edges)."""
        built = self.problem.variants_built(decision.units)
        if self.problem.chords.any():  # the plan's own tree need not be one of the model's
            return []
        values: list[tuple[Any, float]] = []
        for stage in self.stages:
            number, arcs = stage.number, stage.arcs
            values += zip(self.units[number], decision.units[number].tolist(), strict=True)
            used = decision.closed[number, arcs.edge] & (senders[number, arcs.edge] == arcs.sender)
            for arc, (variants, ons) in enumerate(zip(arcs.variants, stage.on, strict=True)):
                chosen = built[number, arcs.edge[arc]] if used[arc] else -1
                values += [(on, float(variant == chosen)) for variant, on in zip(variants, ons, strict=True)]
        return [(variable, number) for variable, number in values if not is_number(variable)]


def is_number(term: Any) -> bool:
    """Return whether a term is fixed, and no Pyomo variable or expression."""
    return isinstance(term, int | float)


def value(term: Any) -> float:
    """Return the solution's value of a number, variable or expression; 0 if it has none."""
    if is_number(term):
        return term
    return (term.value if term.is_variable_type() else pyo.value(term, exception=False)) or 0.0
