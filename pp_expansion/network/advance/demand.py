"""Forwards to `advance.horizon`."""

from pp_expansion.network.advance.horizon import grow  # noqa: F401
