"""What each stage must carry, with every doubt about voltages, losses and devices settled in its favour."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.draws import SLACK
from pp_expansion.model.outages import security_of, with_emergency_limits
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import OPEN
from pp_expansion.solve.bounds.capacity import least_draws, most_currents
from pp_expansion.solve.bounds.cuts.borders import Duty

_ANGLES = 5
"""So many are tried, up to that of the demand. Charging cables take more off the reactive power than off the active."""


def find_duties(problem: Problem) -> list[Duty]:
    """Return those of each stage's highest demand and highest generation."""
    security, duties = security_of(problem), []
    states = [(problem, problem.edges["mode"], problem.required, False)]
    states += [
        (with_emergency_limits(problem), security.modes, security.marked, True)
    ] * security.is_n_minus_1
    numbers, edge_of = np.arange(len(problem.variants)), problem.edge_of_variant
    for own, modes, needed, may_fail in states:
        is_usable = modes[edge_of] != OPEN
        capacity, losses = _capacities(own, numbers) * is_usable
        left, left_losses = _capacities(own, security.left_of(numbers, 0)) * is_usable
        for stage in range(problem.n_stages):
            cases = problem.secured_cases(stage) if may_fail else problem.cases_of(stage)
            demand = problem.p[cases].sum(axis=1)
            peak, trough = int(cases[demand.argmax()]), int(cases[demand.argmin()])
            angle = np.arctan2(problem.q[peak].sum(), demand.max()) * (not problem.nodes["v_held"].any())
            angles = np.linspace(0, np.clip(angle, 0, np.pi / 2), _ANGLES)
            drawn = max((least_draws(own, peak, one, needed[stage]) for one in angles), key=np.sum)
            fed_in = least_draws(own, trough, np.pi, needed[stage])
            for needs, absorbed in ((drawn, 0 * losses), (fed_in, np.maximum(losses, left_losses))):
                if needs.max() > 0:
                    duties.append(Duty(stage, needs, capacity, left if may_fail else None, absorbed))
    return duties


def _capacities(problem: Problem, numbers: np.ndarray) -> np.ndarray:
    """Return the most MVA that each of these variants carries, and its most losses."""
    variants, everything = problem.all_variants[numbers], 10 * problem.s_peak.sum(axis=1).max()
    everything += 10 * sum(
        own.profile["s_peak"].max() * problem.investments["max_units"].max(initial=1)
        for own in problem.devices
    )
    current, v = most_currents(problem, variants)
    current = np.minimum(current, 1 / SLACK)
    capacity = np.minimum(current * np.sqrt(v) * (1 + SLACK), everything)
    return np.array([capacity, np.minimum(variants["r"] * current**2, everything)]) * variants["present"]
