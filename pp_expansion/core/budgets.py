"""Moved to core.scenarios."""

from pp_expansion.core.scenarios import spend  # noqa: F401
