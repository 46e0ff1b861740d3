"""Forwards to the new place."""

from pp_expansion.solve.feeders.grid.layout import Layout  # noqa: F401
