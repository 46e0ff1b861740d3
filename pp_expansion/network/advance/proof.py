"""Forwards to `advance.obstacles`."""

from pp_expansion.network.advance.obstacles import obstacles  # noqa: F401
