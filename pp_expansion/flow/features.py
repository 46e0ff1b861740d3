"""What a Problem has that needs a compiled part of its own."""

from __future__ import annotations

from pp_expansion.model.problem import Problem
from pp_expansion.model.records import has_free_tap

LARGE_GRID = 300
"""Nodes. Up to here a tree is swept whole for each move; above, only what the move touches."""
LARGE_WITH_OUTAGES = 60
"""The same where another size is swept in the switch states of many outages."""


def is_large(problem: Problem) -> bool:
    return len(problem.nodes) > (LARGE_WITH_OUTAGES if problem.security else LARGE_GRID)


def has_meshes(problem: Problem) -> bool:
    """Whether a region may have to be solved in phasors."""
    return bool(
        problem.edges["may_loop"].any() or problem.nodes["v_held"].any() or problem.variants["skew"].any()
    )


def has_security(problem: Problem) -> bool:
    return problem.security is not None


def has_controls(problem: Problem) -> bool:
    """Whether the plan may move a tap or a setpoint."""
    variants = problem.variants
    return bool((has_free_tap(variants) | (variants["v_low"] < variants["v_high"])).any())


def has_controllers(problem: Problem) -> bool:
    return bool(
        (problem.variants["watched"] >= 0).any() or any(device.is_controlled for device in problem.devices)
    )
