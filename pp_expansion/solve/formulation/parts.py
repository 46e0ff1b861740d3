"""A Pyomo model under construction, and handles on the variables that the methods read or set."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pp_expansion.core import meter
from pp_expansion.model.coarse import CoarseGrid
from pp_expansion.model.plan import Decision, Dispatch
from pp_expansion.model.problem import Problem
from pp_expansion.model.reduce import investment_nodes
from pp_expansion.solve.formulation.arcs import Arcs
from pp_expansion.solve.formulation.envelope import Envelope
from pp_expansion.solve.formulation.scope import Scope

_WORK_PER_VARIABLE, _WORK_PER_ROW = 35, 85
"""Of building a model."""


@dataclass(frozen=True)
class Anchor:
    """An AC solution in the model's cases, at which a model is corrected. Such a model proves no bound."""

    flows: np.ndarray
    v: np.ndarray
    taps: np.ndarray | None = None
    """(P, edges) positions to hold."""
    margin: float = 0.0
    """By how much to stay inside the limits, in squared voltage and squared loading."""
    exact: bool = False
    """The dispatch will be used, so steps are whole and storage does one thing at a time."""
    v_risen: np.ndarray | None = None
    """(P, N) the most that the limit on the rise allows. It holds for the anchor's taps and setpoints."""
    dispatch: Dispatch | None = None
    """The devices that follow their voltage are held at this."""


class Reference(NamedTuple):
    """A case, and the same without the generators up to a voltage level."""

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
    P: Any
    Q: Any
    l: Any  # noqa: E741
    w: Any
    scale: float
    price: float
    """Present cost per unit of l."""
    is_limited: bool
    span: tuple[complex, complex]
    """Lowest and highest P + jQ."""
    limits: list[tuple[float, ...]]
    """Loading limits not yet in the model, as factors of l, w, P, Q and on whose sum is at most 0."""
    tangents: set[tuple[float, float]] = field(default_factory=set)


@dataclass
class Stage:
    number: int
    arcs: Arcs
    envelope: Envelope
    on: list[list[Any]] = field(default_factory=list)
    """Per arc and variant: a variable, or 1."""
    arc_on: list[Any] = field(default_factory=list)
    closed: dict[int, Any] = field(default_factory=dict)
    supplied: dict[int, Any] = field(default_factory=dict)


class Model:
    """Anything that is decided is a Pyomo variable, and anything that the scope fixes is a number."""

    def __init__(
        self, problem: Problem, scope: Scope, anchor: Anchor | None, coarse: CoarseGrid | None = None
    ) -> None:
        """If `coarse` is given, the Problem is its grid."""
        self.problem, self.scope, self.anchor, self.coarse = problem, scope, anchor, coarse
        self.hourly = coarse.hourly if coarse else problem
        """The Problem in the cases that the devices run in."""
        self.pyomo = pyo.ConcreteModel()
        self.units: list[list[Any]] = scope.low.tolist()
        self.stages: list[Stage] = []
        self.flows: list[Flow] = []
        self.injections: dict[tuple[int, int], tuple[Any, Any]] = {}
        """p and q, by case and device."""
        self.setpoints: dict[tuple[int, int], Any] = {}
        self.costs: list[Any] = []
        self.running_costs: dict[int, list[Any]] = {}
        """By stage."""
        self.emissions: dict[int, list[Any]] = {}
        """Tonnes a year, by stage."""
        self.nominal_angles: dict[int, float] = {}
        self.references: list[Reference] = []
        self.is_contradictory = False
        self._lists: dict[str, Any] = {}

    @cached_property
    def tie(self) -> float:
        """A cost per MW that is too small to outweigh a real price."""
        cases, devices = self.problem.cases, self.problem.devices
        grid = cases["weight"] * (cases["energy_price"] + cases["loss_price"])
        prices = np.abs(np.concatenate([grid, *(d.profile["price"] * d.profile["weight"] for d in devices)]))
        return (
            max(1e-4 * float(np.median(prices[prices > 0])), 1e-7 * float(prices.max()))
            if prices.any()
            else 1.0
        )

    def variable(
        self, name: str, low: float | None = 0.0, high: float | None = None, integer: bool = False
    ) -> Any:
        meter.count(_WORK_PER_VARIABLE)
        variable = self._list(name, pyo.VarList).add()
        variable.lower, variable.upper = low, high
        if integer:
            variable.domain = pyo.Integers
        return variable

    def require(self, name: str, relation: Any) -> None:
        if isinstance(relation, bool | np.bool_):
            self.is_contradictory |= not relation
        else:
            meter.count(_WORK_PER_ROW)
            self._list(name, pyo.ConstraintList).add(relation)

    def between(self, name: str, low: float, value: Any, high: float, on: Any) -> None:
        """Require low·on <= value <= high·on of a fresh variable."""
        if is_number(on):
            value.lower, value.upper = low * on, max(high * on, low * on)
            self.is_contradictory |= low * on > high * on + 1e-7
            return
        value.lower, value.upper = (0.0 if low >= 0 else None), (0.0 if high <= 0 else None)
        if low:
            self.require(name, value >= low * on)
        if high:
            self.require(name, value <= high * on)

    def _list(self, name: str, kind: Any) -> Any:
        if name not in self._lists:
            self._lists[name] = kind()
            self.pyomo.add_component(name, self._lists[name])
        return self._lists[name]

    def decision(self, outside: Decision) -> Decision:
        """Read the solution, taking from `outside` what the scope does not cover."""
        units, closed = outside.units.copy(), outside.closed.copy()
        inside = self.scope.nodes[self.problem.edges["ends"][:, 1]]
        own = self.scope.nodes[investment_nodes(self.problem)]
        for stage in self.stages:
            owned = np.rint([value(number) for number in self.units[stage.number]])
            units[stage.number, own] = owned[own]
            closed[stage.number, inside] = False
            for edge, on in stage.closed.items():
                closed[stage.number, edge] = value(on) > 0.5
        return Decision(units, closed)

    def dispatch(self, start: Dispatch) -> Dispatch:
        p, q, setting = start.p.copy(), start.q.copy(), start.setting.copy()
        for key, injection in self.injections.items():
            p[key], q[key] = (value(part) for part in injection)
        for key, setpoint in self.setpoints.items():
            setting[key] = value(setpoint)
        return Dispatch(p, q, setting)

    def choices(self, decision: Decision, senders: np.ndarray) -> list[tuple[Any, float]]:
        """Return the investment and arc variables with their values in a plan; `senders` is (T, edges)."""
        values, built = list[tuple[Any, float]](), self.problem.variants_built(decision.units)
        if self.problem.chords.any():  # the plan's own tree need not be one of the model's
            return values
        for stage in self.stages:
            number, arcs = stage.number, stage.arcs
            values += zip(self.units[number], decision.units[number].tolist(), strict=True)
            used = decision.closed[number, arcs.edge] & (senders[number, arcs.edge] == arcs.sender)
            for arc, (variants, ons) in enumerate(zip(arcs.variants, stage.on, strict=True)):
                chosen = built[number, arcs.edge[arc]] if used[arc] else -1
                values += [(on, float(variant == chosen)) for variant, on in zip(variants, ons, strict=True)]
        return [(variable, number) for variable, number in values if not is_number(variable)]


def is_number(thing: Any) -> bool:
    return isinstance(thing, int | float)


def value(thing: Any) -> float:
    """The solution's value of a number, variable or expression."""
    if is_number(thing):
        return thing
    return (thing.value if thing.is_variable_type() else pyo.value(thing, exception=False)) or 0.0
