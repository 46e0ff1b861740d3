"""Forwards to the new place."""

from pp_expansion.solve.feeders.subproblem.pricer import FIRST_LABELS  # noqa: F401
from pp_expansion.solve.feeders.subproblem.pricer import PRICING_PARTS as PARTS  # noqa: F401
