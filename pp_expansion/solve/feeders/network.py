"""Forwards to the new place."""

from pp_expansion.solve.feeders.grid.network import network_of  # noqa: F401
