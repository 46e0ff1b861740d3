"""Moved to flow.headroom."""

from pp_expansion.flow.headroom import NO_SOLUTION, OF_EDGES, WATCHED  # noqa: F401
