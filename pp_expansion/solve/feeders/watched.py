"""Forwards to the new place."""

from pp_expansion.solve.feeders.subproblem.watched import NO_RISE, Limit  # noqa: F401
