"""Moved to flow.evaluator."""

from pp_expansion.flow.evaluator import AsPlanned, units_by_case  # noqa: F401
