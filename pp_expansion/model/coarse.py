"""Moved to model.cases."""

from pp_expansion.model.cases import CoarseGrid  # noqa: F401
