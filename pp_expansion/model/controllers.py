"""pandapower's controllers, which act on what they measure and are no choice of the plan.

Their voltages are in pu, and not squared. `run_control` brings the controllers of each *level* to rest, and then
goes on to the next. A field `levels` has a bit for each level in which the controller acts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from pp_expansion.model.records import record

EVERY_LEVEL = -1
DISCRETE, CONTINUOUS, SETPOINT = range(3)
"""What a TAP_CONTROLLER is. The last moves no tap, but gives another one its voltage."""
ACTIVE_POWER, REACTIVE_POWER, CURRENT = range(3)
MOST_POINTS = 32
MOST_STEPS = 30
"""pandapower gives up on a level after so many rounds."""

TAP_CONTROLLER = record(
    kind="i8",
    levels="i8",
    band="(2,)f8",  # in which it rests, until it is given a setpoint
    target="f8",  # of a continuous one
    tolerance="f8",  # half the band around a setpoint; a share of it for a continuous one
    follows_setpoint="?",
    gain="f8",  # positions per pu of excess; a discrete one goes by the sign
    low="f8",  # the positions between which it stays, counted from today's
    high="f8",
    # A setpoint is a curve over what the transformer carries:
    measures="i8",
    weights="(2,)f8",  # of that at the watched end, and at the other; of two currents the larger counts
    points=f"({MOST_POINTS},2)f8",
    n_points="i8",
)


@dataclass(frozen=True)
class InverterControl:
    """How an inverter comes to rest, where that depends on the way there. It starts at the sgen's own power."""

    levels: int
    pace: float
    """The share of the way to its curve that it goes in a round."""
    most_mva: float = math.inf
    """It gives up active power to keep this."""


@dataclass(frozen=True)
class ShuntControl:
    """Steps a shunt until a node's voltage is within a band. Steps are positions in `powers`."""

    levels: int
    watched: int
    band: tuple[float, float]
    powers: tuple[tuple[float, float], ...]
    """The p and q that it injects at 1 pu."""
    start: int
    increment: int
    """Against too high a voltage."""
    last: int
    """It stays between 0 and this."""
    first_step: int
    """What net.shunt calls position 0."""
