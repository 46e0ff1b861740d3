"""The settings of pandapower's controllers, which act on what they measure and are no choice of the plan.

Their voltages are in pu, and not squared. `run_control` brings the controllers of each *level* to rest, and then
goes on to the next. A field `levels` has a bit for each level in which the controller acts. `flow/controllers.py`
runs them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from pp_expansion.model.records import record

EVERY_LEVEL = -1
"""The value of `levels` in which all bits are set."""
DISCRETE, CONTINUOUS, SETPOINT = range(3)
"""The kinds of TAP_CONTROLLER. A SETPOINT controller moves no tap, but gives another controller its target."""
ACTIVE_POWER, REACTIVE_POWER, CURRENT = range(3)
"""What a SETPOINT controller measures."""
MOST_POINTS = 32
"""The most points in the curve of a SETPOINT controller."""
MOST_STEPS = 30
"""pandapower gives up on a level after so many rounds."""

TAP_CONTROLLER = record(
    kind="i8",  # DISCRETE, CONTINUOUS or SETPOINT
    levels="i8",
    band="(2,)f8",  # the voltages between which it is at rest, until it is given a setpoint
    target="f8",  # the voltage at which a continuous controller aims
    tolerance="f8",  # half the band around a setpoint; a share of the setpoint for a continuous controller
    follows_setpoint="?",  # a SETPOINT controller of the same tap replaces its band and target
    gain="f8",  # positions per pu of excess; a discrete controller goes by the sign
    low="f8",  # the positions between which it stays, counted from today's
    high="f8",
    # A setpoint is a curve over what the transformer carries:
    measures="i8",  # ACTIVE_POWER, REACTIVE_POWER or CURRENT
    weights="(2,)f8",  # of that quantity at the watched end, and at the other; of two currents the larger counts
    points=f"({MOST_POINTS},2)f8",  # the quantity and the setpoint; the first n_points rows are used
    n_points="i8",
)


@dataclass(frozen=True)
class InverterControl:
    """How an inverter comes to rest, where that depends on the way there. It starts at the sgen's own power."""

    levels: int
    pace: float
    """The share of the way to its curve that it goes in a round."""
    most_mva: float = math.inf
    """The apparent power that it keeps by giving up active power."""


@dataclass(frozen=True)
class ShuntControl:
    """Steps a shunt until a node's voltage is within a band. Steps are positions in `powers`."""

    levels: int
    watched: int
    """The node whose voltage it measures."""
    band: tuple[float, float]
    powers: tuple[tuple[float, float], ...]
    """For each step, the p and q that the shunt injects at 1 pu."""
    start: int
    """Today's step."""
    increment: int
    """The change of step with which it answers too high a voltage."""
    last: int
    """The highest step that it takes. The lowest is 0."""
    first_step: int
    """The step in net.shunt that position 0 stands for."""
