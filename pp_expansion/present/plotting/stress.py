"""Forwards to present.plotting.layout."""

from pp_expansion.present.plotting.layout import stress_layout  # noqa: F401
