"""Moved to model.plan."""

from pp_expansion.model.plan import FEASIBLE, Limit, Violation  # noqa: F401
