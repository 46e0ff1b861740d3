"""Forwards to app.batch.sweeps."""

from pp_expansion.app.batch.sweeps import plot_sweep  # noqa: F401
