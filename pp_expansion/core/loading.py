"""Moved to core.compiling."""

from pp_expansion.core.compiling import cores, load_parts  # noqa: F401
