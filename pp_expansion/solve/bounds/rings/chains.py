"""Forwards to the modules that now hold these names."""

from pp_expansion.solve.bounds.rings.pack import merge_chains, openings  # noqa: F401
