"""Which Problems the master can take, and their grid as all its stages see it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED
from pp_expansion.solve.feeders.data import Grid
from pp_expansion.solve.feeders.layout import Layout
from pp_expansion.solve.feeders.trunk import TrunkEdge, trunk_edges
from pp_expansion.solve.feeders.unfolding import TooMeshed, unfold
from pp_expansion.solve.feeders.watched import loss_prices


@dataclass(frozen=True)
class Network:
    problem: Problem
    layout: Layout
    grid: Grid
    trunk: list[TrunkEdge]

    @cached_property
    def head_busbars(self) -> np.ndarray:
        """The node at which each head starts."""
        return self.grid.senders[self.grid.subtrees["arc"][self.grid.heads]]


def _branches_inside(problem: Problem) -> bool:
    """At such a node the flows add up, with no further diversity."""
    n_edges = np.bincount(problem.edges["ends"].ravel() + 1)[1:]
    return bool(np.any(problem.nodes["is_inner"] & ((n_edges > 2) | problem.customers.any(axis=(0, 2, 3)))))


def why_not(problem: Problem) -> str:
    """Return what the master cannot take of a Problem; nothing if it can take all."""
    infeeds, investments = problem.edges[: problem.n_sources], problem.investments
    nodes, branches = problem.nodes, problem.variants[problem.edge_of_variant >= problem.n_sources]
    has_other_devices = any(not device.is_inverter or device.is_shunt for device in problem.devices)
    obstacles = {
        "loops, generators that hold a voltage, or unusual branches": not problem.is_plain,
        "outages": problem.security is not None,
        "simultaneity that branches inside an element": not problem.has_fixed_demand
        and _branches_inside(problem),
        "loads that depend on the voltage": nodes["has_zip"].any(),
        "devices other than inverters": has_other_devices or problem.profiles["price"].any(),
        "infeeds to choose": np.any((infeeds["mode"] != CLOSED) | (infeeds["stop"] - infeeds["first"] > 1)),
        "infeeds with prices of their own": problem.variants["mva_price"].any() or problem.prices_co2_apart,
        "sites, or several units of a candidate": investments["is_site"].any()
        or np.any(investments["max_units"] > 1),
        "voltages of 0 or without an upper limit": not np.all(
            (nodes["v_min"] > 0) & np.isfinite(nodes["v_max"])
        ),
        "branches with no impedance": np.any((branches["r"] == 0) & (branches["x"] == 0)),
        "losses that earn money": np.any(loss_prices(problem) < 0),
    }
    return ", ".join(name for name, applies in obstacles.items() if applies)


def network_of(problem: Problem) -> Network | None:
    """Return None if the master cannot take the Problem, or its grid has too many paths."""
    if not why_not(problem):
        with suppress(TooMeshed):
            layout = Layout(problem)
            return Network(problem, layout, unfold(problem, layout), trunk_edges(problem, layout))
    return None
