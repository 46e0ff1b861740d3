"""The highest voltage that any feeder can have without its generators. The limit on the rise then caps that with them.

That cap is what tells how little an inverter on a Q(U) curve can help.
"""

from __future__ import annotations

import numpy as np

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import ANY_PU
from pp_expansion.solve.feeders.circuits import most_injected
from pp_expansion.solve.feeders.network import Network
from pp_expansion.solve.feeders.powers import power_ranges
from pp_expansion.solve.feeders.watched import Limit

_ANY_V = ANY_PU[1] ** 2


def is_taken_out(problem: Problem, rise: Limit) -> np.ndarray:
    """Return the mask of the devices that the flow without generators lacks."""
    is_off = problem.nodes["level"] <= rise.level
    return np.array(
        [is_off[one.node] and (one.generates or one.is_inverter) for one in problem.devices], bool
    )


def injected_at_nodes(problem: Problem, rise: Limit, devices: np.ndarray) -> np.ndarray:
    """Return the most active and reactive power that they still inject in all. `devices` are the `device_ranges`."""
    nodes, is_off = problem.nodes, problem.nodes["level"] <= rise.level
    taken_out = problem.generation[rise.case] * is_off
    drawn = power_ranges(problem, np.array([rise.case]))[0, :, :, 0] + np.stack(
        [taken_out.real, taken_out.imag], axis=1
    )
    shunts = _ANY_V * np.stack([nodes["g"], -nodes["b"]], axis=1)
    stays = ~is_taken_out(problem, rise)
    return -np.minimum(np.concatenate([drawn, shunts, devices[stays, rise.case, :, 0]]), 0).sum(axis=0)


def highest_without(
    network: Network, allowed: np.ndarray, at_nodes: np.ndarray, setpoints: np.ndarray, supplies: np.ndarray
) -> float:
    """Return it, squared; inf if a feeder has a transformer.

    `setpoints` has the highest voltage of each node with an infeed, and `supplies` those of all possible subtrees.
    """
    layout, circuits = network.layout, network.grid.circuits
    in_trunk = np.repeat(layout.trunk.fed[network.problem.edge_of_variant] >= 0, 2)
    if not circuits["is_plain"][allowed & ~in_trunk].all():
        return np.inf
    p, q = at_nodes + most_injected(network.problem, circuits, _ANY_V).sum(axis=1)
    highest = np.where(network.problem.is_infeed, setpoints, 0)
    for edge in network.trunk:
        own = circuits[edge.choices[allowed[edge.choices]]]
        lifted = highest[layout.senders[edge.arc]] * own["send"][:, 1] + 2 * (own["r"] * p + own["x"] * q)
        highest[layout.receivers[edge.arc]] = (lifted * own["receive"][:, 1]).max(initial=0)
    return float(highest.max() + 2 * (supplies["r"][:, 1] * p + supplies["x"][:, 1] * q).max(initial=0))
