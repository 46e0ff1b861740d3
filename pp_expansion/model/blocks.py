"""Moved to model.topology."""

from pp_expansion.model.topology import BlockTree  # noqa: F401
