"""Forwards to the new place."""

from pp_expansion.solve.feeders.master.program import Stabilisation as Anchor  # noqa: F401
